"""How much the data say about δ.

δ shows only in how C moves with A from run to run. If A varies no more than its sampling noise,
every estimator of δ still returns a number, and the number means nothing.
"""

from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.confounding import TAU_EDGE, Ratio
from cma_neuro.mediation.core.inference import critical_t
from cma_neuro.mediation.core.moments import delta_from_tau, is_on_edge
from cma_neuro.mediation.core.resampling import jackknife_covariance
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators import noise_corrected
from cma_neuro.mediation.estimators.levels import solve_tau

#: Fewer participants leave no degree of freedom to estimate δ with.
MIN_PARTICIPANTS = 3
#: Indexed by the codes that `verdict_code` returns.
VERDICTS = ("none", "weak", "strong")

STRONG_P, WEAK_P = 0.01, 0.05
STRONG_WIDTH, WEAK_WIDTH = 0.5, 1.2
STRONG_PARTICIPANTS = 10


class RunEvidence(NamedTuple):
    """What the verdict rests on, with one value for each mediator. δ and its interval are nc's."""

    verdict: Array
    p_a_varies: Array
    reliability_within: Array
    reliability_between: Array
    delta: Array
    delta_lower: Array
    delta_upper: Array


@np.errstate(all="ignore")
def assess(sample: Sample) -> RunEvidence:
    """Judge each mediator. In a joint model, only what the others leave of its A counts."""
    confounding = noise_corrected.measure_confounding(sample, sample.jackknife)
    n_participants = noise_corrected.count_compared(sample)
    delta = delta_from_tau(confounding.value).ravel()
    lower, upper = (x.ravel() for x in delta_interval(confounding.ratio, confounding.df))
    terms = sample.once(noise_corrected.own_terms)
    beyond_others = np.ravel([each.p_a_varies() for each in terms])
    p_value = np.maximum(beyond_others, noise_corrected.p_a_varies_at_all(sample))
    within, between = np.hstack([each.reliability().reshape(2, -1) for each in terms])
    verdict = verdict_code(p_value, delta, upper - lower, n_participants)
    return RunEvidence(verdict, p_value, within, between, delta, lower, upper)


def delta_interval(tau: Ratio, df: Array | int) -> tuple[Array, Array]:
    """Return δ's 95% interval. It is the whole range where τ's denominator may be 0."""
    lower, upper = delta_from_tau(np.clip(tau.limits(critical_t(df)), -TAU_EDGE, TAU_EDGE))
    return lower, upper


def verdict_code(p_value: Array, delta: Array, width: Array, n_participants: Array | int) -> Array:
    """Return an index into `VERDICTS`, from the test that A varies and δ's interval."""
    weak = (p_value < WEAK_P) & (width <= WEAK_WIDTH)
    strong = (p_value < STRONG_P) & (width <= STRONG_WIDTH) & ~is_on_edge(delta)
    return weak.astype(int) + (strong & (n_participants >= STRONG_PARTICIPANTS))


@np.errstate(all="ignore")
def level_disagreement(sample: Sample, mediator: int = 0) -> Array:
    """Return the t statistic of δ within participants against δ between them.

    It compares how far each level's equation misses the common τ (Hansen's test), which stays
    well behaved where a denominator is near 0.
    """
    levels = sample.once(noise_corrected.own_terms)[mediator].levels(sample.jackknife.weights)
    numerator, denominator = levels.numerator[0], levels.denominator[0, 0]
    misses = numerator - solve_tau(*levels.combine())[0, ..., :1] * denominator
    contrast = misses[0] * denominator[1, ..., :1] - misses[1] * denominator[0, ..., :1]
    return contrast[..., 0] / np.sqrt(jackknife_covariance(contrast[..., 1:], contrast[..., 1:]))
