"""The background regions of `cma_neuro.simulate`, as bg and quiet see them in a huge study."""

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.background.scores import Regions, Scores
from cma_neuro.mediation.core.drawn_studies import Design, Truth
from cma_neuro.planning.drawn_background import Brain, Brains
from cma_neuro.simulate.networks import N_NETWORKS, background_errors

#: The simulator draws the regions' loadings anew for each study. A plan uses this many draws.
_BRAINS = 20


def simulated_brains(truth: Truth, design: Design, n_regions: int, seed: int) -> list[Brains]:
    rng = np.random.default_rng(seed)
    return [_brains(truth, design, n_regions, rng) for _ in range(_BRAINS)]


def _brains(truth: Truth, design: Design, n_regions: int, rng: np.random.Generator) -> Brains:
    """Draw one brain. Rows of an identity matrix stand in for noise, for exact covariances."""
    # Besides the regions' own: the pair's errors twice, B's variation, and the shared activity.
    sources = iter(np.eye(n_regions + 6 + N_NETWORKS))

    def draw(count: int) -> Array:
        return np.array([next(sources) for _ in range(count)])

    errors = np.linalg.cholesky([[1, truth.delta], [truth.delta, 1]]) @ draw(2)
    regions = np.vstack([errors[0], background_errors(errors, truth.delta, n_regions, rng, draw)])
    # Runs are pooled, so to a control's slope the variation of B between them is noise.
    of_b = np.sqrt(truth.lambda2[1] * (1 - 1 / design.runs)) * draw(1)[0]
    outcome = truth.sigma[0] * (truth.B * errors[0] + of_b) + truth.sigma[1] * errors[1]
    # How much a region responds is independent of its errors, so any half is like the quiet one.
    quiet = _brain(truth, design, regions[: 1 + n_regions // 2], outcome)
    return {
        "bg": _brain(truth, design, regions, outcome),
        "quiet": quiet._replace(likeness=np.zeros_like(quiet.likeness), correlation=None),
    }


def _brain(truth: Truth, design: Design, regions: Array, outcome: Array) -> Brain:
    """Find the confounding that the scores leave in each region's slope, and its noise."""
    in_background = np.arange(len(regions)) > 0
    df = np.array([design.runs * (design.trials - 2)])
    study = Regions(np.vstack([regions, outcome]), np.array([len(outcome)]), np.maximum(df, 5))
    scores = Scores(study, in_background)
    found = scores.slopes(held=[0])

    scale = np.linalg.norm(outcome) / truth.sigma[0] / truth.spread_ratio
    leftover = found.standardised[:, 0] * scale - ~in_background * truth.B / truth.spread_ratio
    precision = np.linalg.inv(regions @ regions.T)
    unexplained = outcome - outcome @ regions.T @ precision @ regions
    noise = np.diag(precision) * (unexplained @ unexplained) / (outcome @ outcome) * scale**2
    b_variance = truth.psi2[1] + truth.lambda2[1] / design.runs
    return Brain(
        leftover, noise, found.likeness, None, b_variance, scores.correlations_beyond(0)[1:]
    )
