"""Whether runs identify δ by nc's equation, and what else could explain its answer."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.inference import TAU_EDGE, Ratio, critical_t
from cma_neuro.mediation.methods import Sample, measure_tau
from cma_neuro.mediation.mixed_model import jackknife_covariance
from cma_neuro.mediation.moments import delta_from_tau, is_on_edge
from cma_neuro.mediation.run_comparison import Terms, count_compared, remove_responses, solve_tau

#: Fewer participants leave no degree of freedom to estimate δ with.
MIN_PARTICIPANTS = 3
#: Indexed by the codes that `verdict_code` returns.
VERDICTS = ("none", "weak", "strong")

STRONG_P, WEAK_P = 0.01, 0.05
STRONG_WIDTH, WEAK_WIDTH = 0.5, 1.2
STRONG_PARTICIPANTS = 10


def _list_own_terms(sample: Sample) -> list[Terms]:
    """Return the terms of each of a model's mediators, with the others' A taken out of them."""
    count = sample.n_joint
    if count == 1:
        return [sample.terms]
    return [_sum_own_terms(sample, index, np.delete(range(count), index)) for index in range(count)]


def _sum_own_terms(sample: Sample, index: int, others: Iterable[int]) -> Terms:
    """Return one mediator's terms in a model, without the responses of the `others`."""
    variables = [index, sample.n_joint, sample.n_joint + 1 + index, *others]
    runs, people = (level.select(variables) for level in sample.deviations)
    return Terms.from_levels(remove_responses(runs, people), sample.together or sample.moments)


@np.errstate(all="ignore")
def p_a_varies_at_all(sample: Sample) -> Array:
    """Test whether each mediator's true A varies between runs, whatever the others' A do."""
    if sample.n_joint == 1:
        return np.ravel(sample.terms.p_a_varies())
    return np.array([_sum_own_terms(sample, x, []).p_a_varies() for x in range(sample.n_joint)])


class TippingPoints(NamedTuple):
    """What would produce the whole of each mediator's indirect effect without any mediation."""

    gain: Array  #: a gain on both responses, as a coefficient of variation; NaN if none would
    correlation: Array  #: of A with C over runs; NaN if A or C shows no true variation


@np.errstate(all="ignore")
def tipping_points(sample: Sample) -> TippingPoints:
    """Find those of one model's mediators, each with its own B at 0 and the others as estimated.

    If T is then the direct effect, a gain g makes cov(A, T) = g² A T.
    """
    count, moments, sums = sample.n_joint, sample.together or sample.moments, sample.totals.between
    true = sample.terms.true_covariance(np.count_nonzero(moments.n) / moments.n_participants)
    true = true.reshape(true.shape[:2])
    null_tau = sums["b"].sum(axis=0) / sums["k"].sum(axis=0)
    tau = np.where(np.eye(count), null_tau, solve_tau(*sample.equation.combine()).ravel())
    to_direct = np.column_stack([np.ones(count), tau])
    covariance = (true[:count, count:] * to_direct).sum(axis=1)
    variance = (to_direct @ true[count:, count:] * to_direct).sum(axis=1)
    effects = sample.estimate("nc")
    direct = effects["C"] + effects["AB_difference"]
    return TippingPoints(
        np.sqrt(covariance / (effects["A"] * direct).ravel()),
        np.clip(covariance / (np.sqrt(true.diagonal()[:count]) * np.sqrt(variance)), -1, 1),
    )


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
    """Judge how much the data say about each mediator's δ.

    δ shows only in how C moves with A from run to run. If A varies no more than its sampling noise,
    every estimator of δ still returns a number, and the number means nothing. In a joint model,
    only what the other mediators leave of its A counts.
    """
    confounding = measure_tau(sample, sample.jackknife)
    n_participants = count_compared(sample.together or sample.moments)
    delta = delta_from_tau(confounding.value).ravel()
    lower, upper = (x.ravel() for x in delta_interval(confounding.ratio, confounding.df))
    terms = _list_own_terms(sample)
    beyond_others = np.ravel([each.p_a_varies() for each in terms])
    p_value = np.maximum(beyond_others, p_a_varies_at_all(sample))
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
    levels = _list_own_terms(sample)[mediator].equation(sample.jackknife.weights)
    numerator, denominator = levels.numerator[0], levels.denominator[0, 0]
    misses = numerator - solve_tau(*levels.combine())[0, ..., :1] * denominator
    contrast = misses[0] * denominator[1, ..., :1] - misses[1] * denominator[0, ..., :1]
    return contrast[..., 0] / np.sqrt(jackknife_covariance(contrast[..., 1:], contrast[..., 1:]))


def variance_inflation(covariance: Array) -> Array:
    """Return each variable's variance over what is left of it given the others."""
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spread, spread)
    return np.diag(np.linalg.inv(correlation + 1e-13 * np.eye(len(spread))))


def error_correlation(covariance: Array) -> Array:
    """Return the correlation of the errors in the slopes on variables with this covariance."""
    precision = np.linalg.inv(covariance)
    return precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))


def error_widening(correlation: Array, residual: Array) -> Array:
    """Return how many times a control's error each mediator's standardised slope is to have.

    A slope rests on the part of its mediator that the others do not predict. That part's size is
    measured with the background in it, as a control's is, and without; the smaller counts.
    `residual` is the mediators' covariance beyond the background.
    """
    precision = np.linalg.inv(residual)
    parts = precision / precision.diagonal()
    with_background = np.einsum("aj,ab,bj->j", parts, correlation, parts)
    return np.sqrt(np.maximum(1 / with_background, variance_inflation(residual)))
