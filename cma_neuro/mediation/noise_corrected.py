"""The method nc: the moment equation for δ, made to hold up against what real brains do.

Whatever moves both regions' responses together looks like mediation to that equation. So runs are
compared only after their label, their covariates and the background regions' response are taken
out, and precise runs count for more. These adjustments are fitted once: to first order their
errors do not reach the equation, so replicates need only reweigh each participant's terms.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from cma_neuro.arrays import Array
from cma_neuro.mediation import two_stage
from cma_neuro.mediation.inference import TAU_EDGE, Confounding, Ratio, critical_t
from cma_neuro.mediation.mixed_model import Estimates, jackknife_covariance, weighted_sums
from cma_neuro.mediation.moments import (
    RunMoments,
    delta_from_tau,
    is_on_edge,
)
from cma_neuro.mediation.run_comparison import (
    Deviations,
    Levels,
    compare_runs,
    separate_equations,
    solve_tau,
    uses_scatter,
)
from cma_neuro.mediation.sample import Sample

#: A direction in which the background's true variance is under so many standard errors is left
#: alone: adjusting for it would add noise and remove nothing.
_EVIDENT = 2.0
#: In a single blocked run, Â may have this many times the noise that the residuals show.
_BLOCK_MARGIN = 3.0
_TINY = 1e-300

#: Fewer participants leave no degree of freedom to estimate δ with.
MIN_PARTICIPANTS = 3
#: Indexed by the codes that `verdict_code` returns.
VERDICTS = ("none", "weak", "strong")

STRONG_P, WEAK_P = 0.01, 0.05
STRONG_WIDTH, WEAK_WIDTH = 0.5, 1.2
STRONG_PARTICIPANTS = 10

#: Within participants, and between them.
BothLevels = tuple[Deviations, Deviations]


class Terms(NamedTuple):
    """Each participant's share of the sums, shaped (..., level, data set, participant)."""

    #: Weighted products of the deviations of each a, of c and of each x, on two further first axes.
    observed: Array
    noise: Array  #: what sampling noise adds to them
    df: Array
    weight: Array
    widening: Array  #: gives the terms back the spread that fitting the adjustments took from them
    p_levels: Array  #: of each level's test that the first mediator's A varies; no last axis

    def levels(self, weights: Array) -> Levels:
        """Sum the terms into the moment equation, for each row of participant `weights`."""
        count = len(self.observed) // 2
        a, c_and_x, own = slice(count), slice(count, None), np.arange(count)
        true = self.observed[a, c_and_x] - self.noise[a, c_and_x]
        mean = true.mean(axis=-1, keepdims=True)
        equation = weighted_sums(mean + self.widening * (true - mean), weights)
        df = weighted_sums(self.df, weights) * (self.df.sum(axis=-1, keepdims=True) > 0.5)
        spread, noise = (weighted_sums(x[own, own], weights) for x in (self.observed, self.noise))
        return Levels(
            df=df,
            numerator=-equation[:, 0],
            denominator=equation[:, 1:],
            reliability=np.maximum(spread - noise, 0) / np.maximum(spread, _TINY),
            products=weighted_sums(self.observed[c_and_x, c_and_x], weights),
        )

    def reliability(self) -> Array:
        """Return that of the first mediator's Â at each level; NaN at one that has no runs."""
        levels = self.levels(np.ones((1, self.df.shape[-1])))
        return np.where(levels.df > 0, levels.reliability[0], np.nan)[..., 0]

    def p_a_varies(self) -> Array:
        """Combine the two levels' tests, which are independent, by Fisher's rule."""
        evidence = -2 * np.nansum(np.log(np.maximum(self.p_levels, _TINY)), axis=0)
        n_tests = np.isfinite(self.p_levels).sum(axis=0)
        return np.nan_to_num(chdtrc(2 * n_tests, evidence), nan=1.0)

    def true_covariance(self, n_runs: Array) -> Array:
        """Return the variables' covariance over all runs, without sampling noise."""
        by_level = (self.observed - self.noise).sum(axis=-1) / self.weight.sum(axis=-1)
        # A participant's mean holds a share of the variance between their runs already.
        return np.nan_to_num(by_level[:, :, 0]) * (1 - 1 / n_runs) + by_level[:, :, 1]


class TippingPoints(NamedTuple):
    """What would produce the whole of each mediator's indirect effect without any mediation."""

    gain: Array  #: a gain on both responses, as a coefficient of variation; NaN if none would
    correlation: Array  #: of A with C over runs; NaN if A or C shows no true variation


def estimate(sample: Sample, delta: Array | float | None) -> Estimates:
    """Estimate the effects at `delta`, or at the δ that solves the moment equation."""
    return two_stage.estimate(sample, estimate_delta(sample) if delta is None else delta)


def estimate_delta(sample: Sample) -> Array:
    """Solve the moment equation for each mediator and replicate."""
    tau = solve_tau(*levels(sample).combine())
    return delta_from_tau(tau.reshape(*sample.moments.n.shape[:-2], -1))


def levels(sample: Sample) -> Levels:
    """Return the moment equation of each replicate."""
    equation = sample.once(_terms).levels(sample.weights)
    if sample.together is None:
        return equation
    # In these units the matrix is all but symmetric, and free of the mediators' own units.
    units = sample.fits.scale_ratio.sum(axis=(-2, -1))[:, None, None]
    numerator, denominator = units * equation.numerator, units[:, None] * equation.denominator
    return replace(equation, numerator=numerator, denominator=denominator)


def measure_confounding(whole: Sample, resampled: Sample) -> Confounding:
    """Describe the uncertainty of each mediator's τ, from the replicates of the equation."""
    count = whole.n_joint
    size = np.reshape(count_compared(whole.together or whole.moments), (1, -1))
    numerator, denominator = levels(resampled).combine()
    if resampled.scheme != "jackknife":  # whose first replicate is the whole sample already
        top, bottom = levels(whole).combine()
        numerator = np.append(top, numerator.reshape(*top.shape[:-1], -1), axis=-1)
        denominator = np.append(bottom, denominator.reshape(*bottom.shape[:-1], -1), axis=-1)
    tau = solve_tau(numerator[..., :1], denominator[..., :1]).reshape(count, size.size, 1)
    numerator, denominator = separate_equations(
        numerator.reshape(count, size.size, -1),
        denominator.reshape(count, count, size.size, -1),
        tau,
        resampled.scheme,
        size,
    )
    return Confounding.from_equations(tau[..., 0], numerator, denominator, resampled.scheme, size)


def count_compared(moments: RunMoments) -> Array:
    """Count the participants that δ rests on: those with trials and with their covariates."""
    compared = (moments.n > 0) & ~moments.lacks_covariate
    return compared.any(axis=-2).sum(axis=-1)


def own_terms(sample: Sample) -> list[Terms]:
    """Return the terms of each of a model's mediators, with the others' A taken out of them."""
    count = sample.n_joint
    if count == 1:
        return [sample.once(_terms)]
    return [_own_terms(sample, index, np.delete(range(count), index)) for index in range(count)]


@np.errstate(all="ignore")
def p_a_varies_at_all(sample: Sample) -> Array:
    """Test whether each mediator's true A varies between runs, whatever the others' A do."""
    if sample.n_joint == 1:
        return np.ravel(sample.once(_terms).p_a_varies())
    return np.array([_own_terms(sample, index, []).p_a_varies() for index in range(sample.n_joint)])


@np.errstate(all="ignore")
def tipping_points(sample: Sample) -> TippingPoints:
    """Find those of one model's mediators, each with its own B at 0 and the others as estimated.

    If T is then the direct effect, a gain g makes cov(A, T) = g² A T.
    """
    count, moments, sums = sample.n_joint, sample.together or sample.moments, sample.totals.between
    true = sample.once(_terms).true_covariance(np.count_nonzero(moments.n) / moments.n_participants)
    true = true.reshape(true.shape[:2])
    null_tau = sums["b"].sum(axis=0) / sums["k"].sum(axis=0)
    tau = np.where(np.eye(count), null_tau, solve_tau(*levels(sample).combine()).ravel())
    to_direct = np.column_stack([np.ones(count), tau])
    covariance = (true[:count, count:] * to_direct).sum(axis=1)
    variance = (to_direct @ true[count:, count:] * to_direct).sum(axis=1)
    effects = sample.estimate("nc")
    direct = effects["C"] + effects["AB_difference"]
    return TippingPoints(
        np.sqrt(covariance / (effects["A"] * direct).ravel()),
        np.clip(covariance / (np.sqrt(true.diagonal()[:count]) * np.sqrt(variance)), -1, 1),
    )


def remove_responses(runs: Deviations, people: Deviations, n_own: int = 3) -> BothLevels:
    """Take the true responses of all variables after the first `n_own` out of those first ones."""
    if len(runs.values) > n_own:
        slopes, n_fitted = _background_slopes(people, n_own)
        people = _subtract_background(people, slopes, n_fitted)
        # People differ more than a person's runs, so their slopes are the better first guess.
        runs = _subtract_background(runs, slopes, 0)
        runs = _subtract_background(runs, *_background_slopes(runs, n_own))
    return runs, people


def _deviations(sample: Sample) -> BothLevels:
    moments, fits, count = sample.together, sample.fits, sample.n_joint
    if moments is None:
        return remove_responses(*compare_runs(sample.moments, fits))
    columns = [1, *range(3, count + 2)]
    squares = moments.products[columns, columns] - fits.a * moments.products[0, columns]
    alone = squares / (np.maximum(moments.n - moments.absorbed - 1, 1) * fits.zz)
    inflation = np.where(fits.present > 0, alone / (fits.a_noise + _TINY), 1)
    both = compare_runs(moments, *(fits[x] for x in range(count)), inflation=list(inflation))
    return remove_responses(*both, 2 * count + 1)


def _terms(sample: Sample) -> Terms:
    both = sample.once(_deviations)
    return _sum_terms(both, sample.together or sample.moments, 2 * sample.n_joint + 1)


def _own_terms(sample: Sample, index: int, others: Iterable[int]) -> Terms:
    """Return one mediator's terms in a joint model, without the responses of the `others`."""
    rows = [index, sample.n_joint, sample.n_joint + 1 + index, *others]
    runs, people = (
        level._replace(values=level.values[rows], noise=level.noise[rows][:, rows])
        for level in sample.once(_deviations)
    )
    return _sum_terms(remove_responses(runs, people), sample.together or sample.moments, 3)


def _sum_terms(both: BothLevels, moments: RunMoments, n_own: int) -> Terms:
    margin = _BLOCK_MARGIN if moments.blocked and not uses_scatter(moments) else 1
    within, between = (_level_terms(level, margin, n_own) for level in both)
    axes = (2, 2, 0, 0, 0, 0)
    return Terms(*map(np.stack, zip(within, between, strict=True), axes))


def _level_terms(level: Deviations, margin: float, n_own: int) -> Terms:
    """Sum one level's terms. Its test that A varies allows for `margin` times the noise."""
    free, own = level.weight * level.freedom, level.values[:n_own]
    observed = np.einsum("a...kn,b...kn->ab...n", own * level.weight, own)
    noise = np.einsum("ab...kn,...kn->ab...n", level.noise[:n_own, :n_own], free)

    def total(values: Array) -> Array:
        return values.sum(axis=(-2, -1))

    # Both sums weigh squares unequally, so their degrees of freedom are Satterthwaite's.
    shares = free * level.a_noise
    df_observed = total(shares) ** 2 / total(shares * level.weight * level.a_noise)
    df_noise = total(shares) ** 2 / total(shares**2 / level.noise_df)
    ratio = observed[0, 0].sum(axis=-1) / (margin * noise[0, 0].sum(axis=-1))
    p_value = np.where(total(level.freedom) > 0.5, fdtrc(df_observed, df_noise, ratio), np.nan)
    widening = np.sqrt(1 + level.spent / np.maximum(total(level.freedom), 1))[..., None]
    return Terms(observed, noise, level.freedom.sum(axis=-2), free.sum(axis=-2), widening, p_value)


def _background_slopes(level: Deviations, n_own: int) -> tuple[Array, Array]:
    """Regress a, c and x on the background's true responses, and count those directions."""
    own, background = slice(None, n_own), slice(n_own, None)
    observed = np.einsum("a...kn,b...kn->...ab", level.values * level.weight, level.values)
    noise = np.einsum("ab...kn,...kn->...ab", level.noise, level.weight * level.freedom)
    true, df = observed - noise, level.freedom.sum(axis=(-2, -1))[..., None]

    # In units of the background's noise, the standard error of a variance is sqrt(2 / df).
    sizes, axes = np.linalg.eigh(noise[..., background, background])
    sizes = np.where(sizes > 1e-10 * sizes[..., -1:], sizes, np.inf)
    whitening = axes / np.sqrt(sizes)[..., None, :]
    variances, axes = np.linalg.eigh(
        whitening.swapaxes(-1, -2) @ true[..., background, background] @ whitening
    )
    floor = _EVIDENT * np.sqrt(2 / np.maximum(df, 1))
    variances = np.maximum(variances, floor)
    trust = 1 - (floor / variances) ** 4
    root = whitening @ axes * np.sqrt(trust / variances)[..., None, :]
    return true[..., own, background] @ root @ root.swapaxes(-1, -2), trust.sum(axis=-1)


def _subtract_background(level: Deviations, slopes: Array, n_fitted: Array | int) -> Deviations:
    change = np.zeros((*slopes.shape[:-2], 1, 1)) + np.eye(len(level.values))
    n_own = slopes.shape[-2]
    change[..., :n_own, n_own:] = -slopes
    half = np.einsum("...ab,bc...kn->ac...kn", change, level.noise)
    return level._replace(
        spent=level.spent + n_fitted,
        values=np.einsum("...ab,b...kn->a...kn", change, level.values),
        noise=np.einsum("ac...kn,...dc->ad...kn", half, change),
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
    terms = sample.once(own_terms)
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
    levels = sample.once(own_terms)[mediator].levels(sample.jackknife.weights)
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
