"""How often the methods find the indirect effect: the real estimators, on many drawn studies.

For bg and quiet, a region's slope on the outcome is a part that no sample removes, plus sampling
error. Slopes are drawn for each participant, in standardised units, and go through the methods'
own calibration.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.group.findings import GRADES, grade
from cma_neuro.mediation.background import (
    CONTROL_DF,
    BackgroundSlopes,
    Regions,
    RegionSlopes,
    Scores,
    calibrate,
    n_components,
    stands_out,
)
from cma_neuro.mediation.inference import CRITICAL_Z, Draws, critical_t, path_z
from cma_neuro.mediation.methods import Sample, draw_method
from cma_neuro.mediation.mixed_model import MAX_JACKKNIFE
from cma_neuro.mediation.noise_corrected import VERDICTS, assess
from cma_neuro.planning.population import Design, Truth, draw_moments
from cma_neuro.simulate.trial_tables import N_NETWORKS, background_errors


class Brain(NamedTuple):
    """Arrays hold the mediator first, then the background regions."""

    leftover: Array  #: the confounding that stays in each slope, however large the study
    noise: Array  #: a slope's sampling variance, times its degrees of freedom
    likeness: Array  #: see `RegionSlopes`
    distance: Array | None  #: from the outcome
    b_variance: float  #: of the participants' true B, in the outcome's units
    #: Of the background regions with the mediator, beyond the scores; None if that is unknown.
    correlation: Array | None = None
    #: The test of direction depends on the pair, and little on the sample. Simulated pairs pass.
    fits_direction: bool = True


#: One set of background regions, as each method sees it.
Brains = dict[str, Brain]


def slope_df(runs: float, trials: float, n_regions: int) -> float:
    """Count the degrees of freedom that the treatment and the scores leave a participant."""
    df = runs * (trials - 2)
    return max(df - min(n_components(n_regions), df // 4) - 2, 1)


def draw_slopes(
    brain: Brain, truth: Truth, design: Design, n_studies: int, rng: np.random.Generator
) -> tuple[BackgroundSlopes, Array]:
    """Draw the mediator's calibrated slopes in some studies, and whether it stands out.

    The studies share one draw of the controls.
    """
    n_controls, units = len(brain.leftover) - 1, truth.spread_ratio
    rows = np.r_[np.zeros(n_studies, int), 1 : n_controls + 1]
    is_control = rows > 0
    variance = brain.noise[rows] / slope_df(design.runs, design.trials, n_controls)
    variance += ~is_control * brain.b_variance / units**2
    mean = brain.leftover[rows] + ~is_control * truth.B / units
    slopes = (mean + np.sqrt(variance) * rng.standard_normal((design.participants, len(rows)))).T
    found = RegionSlopes(slopes, np.full(slopes.shape, units), brain.likeness[rows])
    distance = None if brain.distance is None else brain.distance[rows]
    own, controls = np.split(slopes.mean(axis=1), [n_studies])
    apart = np.zeros(n_studies, bool)
    if brain.correlation is not None:
        apart = stands_out(own, controls, brain.correlation)
    return calibrate(found, is_control, distance)[:n_studies], apart


def detectable_b(brain: Brain, truth: Truth, rng: np.random.Generator) -> tuple[float, float]:
    """Find the values of B between which bg's interval holds 0 even in an endless study."""
    endless = Design(2, 1, 10**12)
    found, _ = draw_slopes(brain._replace(b_variance=0.0), truth._replace(B=0.0), endless, 1, rng)
    margins = np.array([-1, 1]) * critical_t(CONTROL_DF["bg"])
    lower, upper = found.spread * (margins - found.offset) - found.b
    return float(lower), float(upper)


#: So many studies share one draw of the controls. With 10, the power was no more precise.
_SHARING = 25
#: A batch has about so many runs and replicates, which keeps its arrays in the processor's cache.
_BATCH_SIZE = 50_000


def chances(
    truth: Truth, brains: Sequence[Brains], design: Design, n_studies: int, seed: int
) -> dict[str, float]:
    """Estimate the share of studies with each result. They take the `brains` in turn."""
    rng = np.random.default_rng([seed, *design])
    size = design.participants * design.runs + min(design.participants, MAX_JACKKNIFE)
    batch = max(_BATCH_SIZE // size // _SHARING, 1) * _SHARING
    results = []
    with np.errstate(all="ignore"):
        for first in range(0, n_studies, batch):
            count = min(batch, n_studies - first)
            turns = [study // _SHARING for study in range(first, first + count, _SHARING)]
            own = [brains[turn % len(brains)] for turn in turns] if brains else []
            results.append(_draw_results(truth, own, design, count, rng))
    return {
        name: float(np.concatenate([each[name] for each in results]).mean()) for name in results[0]
    }


def _draw_results(
    truth: Truth, brains: list[Brains], design: Design, n_studies: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Draw some studies, and say of each whether it has each result."""
    moments = draw_moments(truth, design, n_studies, rng)
    set_aside = rng.normal(0, truth.a_set_aside**0.5, (n_studies, design.participants))
    background, stands_out = {}, np.zeros(n_studies, bool)
    # quiet has a random stream of its own, so that it changes no other method's draws.
    for method, stream in {"bg": rng, "quiet": rng.spawn(1)[0]}.items():
        if brains and method in brains[0]:
            drawn = [draw_slopes(each[method], truth, design, _SHARING, stream) for each in brains]
            background[method] = BackgroundSlopes.concatenate([x for x, _ in drawn])[:n_studies]
            stands_out |= np.concatenate([each for _, each in drawn])[:n_studies]
    sample = Sample(moments, background=background, effects_only=True)
    draws = {x: draw_method(sample, sample.jackknife, x) for x in ("kkb", *background, "nc")}

    weights = sample.jackknife.weights
    more_a = set_aside @ weights.T / weights.sum(axis=1)
    without_b = path_z(_shift(draws["kkb"], A=more_a, B=np.full_like(more_a, -truth.B)))
    responds = abs(without_b["A"]) > CRITICAL_Z
    results = {
        f"power_{method}": responds & (abs(path_z(each)["B"]) > CRITICAL_Z)
        for method, each in draws.items()
    }
    verdict = assess(sample).verdict
    results |= {
        "false_positives_kkb": responds & (abs(without_b["B"]) > CRITICAL_Z),
        "identified": verdict == VERDICTS.index("strong"),
        "at_least_weakly": verdict >= VERDICTS.index("weak"),
    }
    by_runs = results["identified"] & results["power_nc"]
    by_bg, by_quiet = (results.get(f"power_{method}", False) for method in ("bg", "quiet"))
    sound, passes = by_runs | (by_bg & stands_out), by_runs | by_bg | by_quiet
    sound &= all(each["bg"].fits_direction for each in brains)
    grades = np.vectorize(grade)(responds, sound, passes, results["power_kkb"])
    return results | {name: grades == name for name in GRADES[:-1]}


def _shift(draws: Draws, **by_path: Array) -> Draws:
    """Add values to each path: their first column to the estimates, the rest to the replicates."""
    paths, values = draws.only(list(by_path)), np.stack(list(by_path.values()))
    estimates, replicates = paths.estimates + values[..., 0], paths.replicates + values[..., 1:]
    return replace(paths, estimates=estimates, replicates=replicates)


#: The simulator draws the regions' loadings anew for each study. A plan uses this many draws.
_BRAINS = 20


def simulated_brains(truth: Truth, design: Design, n_regions: int, seed: int) -> list[Brains]:
    rng = np.random.default_rng(seed)
    return [_draw_brains(truth, design, n_regions, rng) for _ in range(_BRAINS)]


def _draw_brains(truth: Truth, design: Design, n_regions: int, rng: np.random.Generator) -> Brains:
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
    quiet = _measure_brain(truth, design, regions[: 1 + n_regions // 2], outcome)
    return {
        "bg": _measure_brain(truth, design, regions, outcome),
        "quiet": quiet._replace(likeness=np.zeros_like(quiet.likeness), correlation=None),
    }


def _measure_brain(truth: Truth, design: Design, regions: Array, outcome: Array) -> Brain:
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
        leftover, noise, found.likeness, None, b_variance, scores.correlations_beyond(0)[0, 1:-1]
    )
