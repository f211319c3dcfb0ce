"""How much the data say about δ.

δ shows only in how C moves with A from run to run. If A varies no more than its sampling noise,
every estimator of δ still returns a number, and the number means nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.inference import percentile
from cma_neuro.mediation.core.moments import DELTA_EDGE, RunMoments, delta_from_tau, on_edge
from cma_neuro.mediation.core.resampling import jackknife_covariance
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators import noise_corrected
from cma_neuro.mediation.estimators.levels import Levels, solve

#: Fewer participants leave no degree of freedom to estimate δ with.
MIN_PARTICIPANTS = 3
#: Indexed by the codes that `verdict_code` returns.
VERDICTS = ("none", "weak", "strong")

STRONG_P, WEAK_P = 0.01, 0.05
STRONG_WIDTH, WEAK_WIDTH = 0.5, 1.2
STRONG_PARTICIPANTS = 10


def n_compared(moments: RunMoments) -> Array:
    """Count the participants that δ rests on: those with trials and with their covariates."""
    compared = (moments.n > 0) & ~moments.lacks_covariate
    return compared.any(axis=-2).sum(axis=-1)


def fieller_interval(
    numerator: Array, denominator: Array, n_participants: Array | int
) -> tuple[Array, Array]:
    """The 95% interval of δ, where τ is a ratio.

    The last axis holds the whole sample, then the sample without each participant. Where the
    denominator cannot be told from 0, the interval is the whole range.
    """
    top, bottom = numerator[..., 1:], denominator[..., 1:]
    pairs = ((bottom, bottom), (top, bottom), (top, top))
    variances = tuple(jackknife_covariance(*pair) for pair in pairs)
    return fieller_bounds(numerator[..., 0], denominator[..., 0], variances, n_participants)


def fieller_bounds(
    numerator: Array, denominator: Array, variances: tuple[Array, ...], n_participants: Array | int
) -> tuple[Array, Array]:
    """`variances` are the denominator's, its covariance with the numerator, and the numerator's."""
    critical = stdtrit(np.maximum(n_participants - 1, 1), 0.975) ** 2
    products = (denominator**2, numerator * denominator, numerator**2)
    square, cross, top = (x - critical * y for x, y in zip(products, variances, strict=True))
    bounded = (square > 0) & (denominator > 0)
    with np.errstate(all="ignore"):
        root = np.sqrt(np.maximum(cross**2 - square * top, 0))
        lower, upper = (delta_from_tau((cross + side * root) / square) for side in (-1, 1))
    return (
        np.where(bounded, np.clip(lower, -DELTA_EDGE, DELTA_EDGE), -DELTA_EDGE),
        np.where(bounded, np.clip(upper, -DELTA_EDGE, DELTA_EDGE), DELTA_EDGE),
    )


def verdict_code(p_value: Array, delta: Array, width: Array, n_participants: Array | int) -> Array:
    """An index into `VERDICTS`, from the test that A varies and the width of δ's interval."""
    weak = (p_value < WEAK_P) & (width <= WEAK_WIDTH)
    strong = (p_value < STRONG_P) & (width <= STRONG_WIDTH) & ~on_edge(delta)
    return weak.astype(int) + (strong & (n_participants >= STRONG_PARTICIPANTS))


class RunEvidence(NamedTuple):
    """What the verdict rests on. δ and its interval are those of nc."""

    verdict: Array
    p_a_varies: Array
    reliability_within: Array
    reliability_between: Array
    delta: Array
    delta_lower: Array
    delta_upper: Array


def assess(sample: Sample, bootstrap_weights: Array | None = None) -> RunEvidence:
    """Without a bootstrap, δ's interval is Fieller's, from a jackknife."""
    levels = noise_corrected.levels(sample.jackknife)
    n_participants = n_compared(sample.moments)
    numerator, denominator = levels.combined(levels.first_replicate().best_weights())
    delta = delta_from_tau(solve(numerator[..., 0], denominator[..., 0]))
    if bootstrap_weights is None:
        lower, upper = fieller_interval(numerator, denominator, n_participants)
    else:
        deltas = noise_corrected.levels(sample.resampled(bootstrap_weights)).delta()
        _, lower, upper, _ = percentile(deltas, n_participants)
    p_value = noise_corrected.a_varies_p(sample)
    within, between = np.where(levels.df > 0, levels.reliability, np.nan)[..., 0]
    verdict = verdict_code(p_value, delta, upper - lower, n_participants)
    return RunEvidence(verdict, p_value, within, between, delta, lower, upper)


def level_disagreement(levels: Levels) -> Array:
    """The t statistic of δ within participants against δ between them, from a jackknife.

    It compares how far each level's equation misses the common τ (Hansen's test), which stays
    well behaved where a denominator is near 0.
    """
    whole = levels.first_replicate()
    misses = levels.numerator - solve(*whole.combined(whole.best_weights())) * levels.denominator
    contrast = misses[0] * whole.denominator[1] - misses[1] * whole.denominator[0]
    return contrast[..., 0] / np.sqrt(jackknife_covariance(contrast[..., 1:], contrast[..., 1:]))
