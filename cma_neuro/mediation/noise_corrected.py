"""What nc's equation says of δ: its estimate, its uncertainty, and whether it is identified."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation import two_stage
from cma_neuro.mediation.inference import TAU_EDGE, Confounding, Ratio, critical_t
from cma_neuro.mediation.mixed_model import Estimates, jackknife_covariance, replicate_covariance
from cma_neuro.mediation.moments import RunMoments, delta_from_tau, is_on_edge
from cma_neuro.mediation.run_comparison import Terms, remove_responses, solve_tau
from cma_neuro.mediation.sample import Sample

#: Fewer participants leave no degree of freedom to estimate δ with.
MIN_PARTICIPANTS = 3
#: Indexed by the codes that `verdict_code` returns.
VERDICTS = ("none", "weak", "strong")

STRONG_P, WEAK_P = 0.01, 0.05
STRONG_WIDTH, WEAK_WIDTH = 0.5, 1.2
STRONG_PARTICIPANTS = 10

#: Another mediator's τ is eliminated by half where its denominator's squared t statistic is this.
_DAMPING = 4.0


def estimate(sample: Sample, delta: Array | float | None) -> Estimates:
    """Estimate the effects at `delta`, or at the δ that solves the moment equation."""
    return two_stage.estimate(sample, estimate_delta(sample) if delta is None else delta)


def estimate_delta(sample: Sample) -> Array:
    """Solve the moment equation for each mediator and replicate."""
    tau = solve_tau(*sample.equation.combine())
    return delta_from_tau(tau if sample.together else tau[0])


def measure_confounding(whole: Sample, resampled: Sample) -> Confounding:
    """Describe the uncertainty of each mediator's τ, from the replicates of the equation."""
    count = whole.n_joint
    size = np.reshape(count_compared(whole.together or whole.moments), (1, -1))
    numerator, denominator = resampled.equation.combine()
    if resampled.scheme != "jackknife":  # whose first replicate is the whole sample already
        top, bottom = whole.equation.combine()
        numerator = np.append(top, numerator.reshape(*top.shape[:-1], -1), axis=-1)
        denominator = np.append(bottom, denominator.reshape(*bottom.shape[:-1], -1), axis=-1)
    tau = solve_tau(numerator[..., :1], denominator[..., :1]).reshape(count, size.size, 1)
    numerator = numerator.reshape(count, size.size, -1)
    denominator = denominator.reshape(count, count, size.size, -1)
    # Each τ gets a ratio of its own, in which the other mediators' are eliminated.
    rows = _eliminate_others(denominator[:, :, 0], resampled, size)
    misses = numerator - np.einsum("ab...,b...->a...", denominator, tau)
    denominator = np.einsum("ab,ba...->a...", rows, denominator)
    numerator = np.tensordot(rows, misses, 1) + denominator * tau
    return Confounding.from_equations(tau[..., 0], numerator, denominator, resampled.scheme, size)


def _eliminate_others(denominator: Array, resampled: Sample, size: Array) -> Array:
    """Return, for each mediator of a model, the sum of equations that is free of the others' τ."""
    matrix, replicates = denominator[..., 0], denominator[..., 1:]
    rows = np.eye(len(matrix))
    for own, others in enumerate(rows == 0 if len(rows) > 1 else ()):
        block, varied = (x[np.ix_(others, others)] for x in (matrix, replicates))
        noise = replicate_covariance(varied[:, None], varied, resampled.scheme, size).sum(axis=-1)
        # Where the others' A hardly vary, eliminating them would add noise and remove nothing.
        damped = np.nan_to_num(block @ block.T + _DAMPING * noise)
        rows[own, others] = -matrix[own, others] @ block.T @ np.linalg.pinv(damped)
    return rows


def count_compared(moments: RunMoments) -> Array:
    """Count the participants that δ rests on: those with trials and with their covariates."""
    compared = (moments.n > 0) & ~moments.lacks_covariate
    return compared.any(axis=-2).sum(axis=-1)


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
    confounding = measure_confounding(sample, sample.jackknife)
    n_participants = count_compared(sample.together or sample.moments)
    delta = delta_from_tau(confounding.value).ravel()
    lower, upper = (x.ravel() for x in delta_interval(confounding.ratio, confounding.df))
    terms = sample.once(_list_own_terms)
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
    levels = sample.once(_list_own_terms)[mediator].equation(sample.jackknife.weights)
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
