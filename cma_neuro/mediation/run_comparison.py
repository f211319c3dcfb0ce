"""How runs differ from their participant's mean, and participants from each other.

Each difference is a residual of a weighted regression on the runs' labels and covariates, and
comes with the covariance that sampling noise alone would give it.

In a blocked design a run's own residuals cannot show that noise: through the trial model, the
contrast of blocks has up to twice the variance of any other. Runs are independent, though, so their
scatter measures the noise in a participant's mean. Only participants are compared then.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.inference import TAU_EDGE
from cma_neuro.mediation.mixed_model import Scheme, replicate_covariance
from cma_neuro.mediation.moments import RunFits, RunMoments

#: The first variables: the slopes a and c, and x = k a. The slopes of further columns follow.
#: With several mediators in one model, each has an a and an x: all a, then c, then all x.
A, C, X = range(3)
#: More covariates than this would cost more degrees of freedom than their products are worth.
_MOST_INTERACTIONS = 3
_TINY = 1e-300

_REWEIGHTINGS = 3
# Keeps the weights defined where A varies at neither level.
_MIN_RELIABILITY = 1e-3
#: Another mediator's τ is eliminated by half where its denominator's squared t statistic is this.
_DAMPING = 4.0
_NEAR_ZERO = 1e-300


class Deviations(NamedTuple):
    """Arrays end in (run, participant). Between participants there is one "run"."""

    values: Array  #: (variable, ...)
    noise: Array  #: (variable, variable, ...): the sampling covariance before the regression
    weight: Array
    freedom: Array  #: 1 less the leverage: the share of its noise that a residual keeps
    a_noise: Array  #: a steadier measure of a's noise, which holds for independent trials
    noise_df: Array
    spent: Array  #: degrees of freedom spent on adjustments beyond the mean; no last two axes


class _Precision(NamedTuple):
    weight: Array
    variances: Array  #: of a and of c: true variation and sampling noise together
    #: The percentage by which the weight falls when a's noise is estimated 1% higher.
    elasticity: Array


def uses_scatter(moments: RunMoments) -> bool:
    """Say whether the design is blocked, and most participants have two runs to compare."""
    if not moments.blocked:
        return False
    n_runs = np.count_nonzero(moments.n, axis=-2)
    return bool(2 * np.sum(n_runs > 1) > np.sum(n_runs > 0))


def compare_runs(
    moments: RunMoments, *each: RunFits, inflation: Sequence[Array | float] = (1.0,)
) -> tuple[Deviations, Deviations]:
    """Return the deviations within participants, and those between them.

    With several mediators, those after the first are the columns that follow R. `each` then holds
    every mediator's fits given the others, and `inflation` its variance over its variance there.
    """
    if (lacking := moments.lacks_covariate).any():
        moments, each = moments.drop_runs(lacking), tuple(x.drop_runs(lacking) for x in each)
    fits, n_slopes = each[0], len(each) + 1
    present = fits.present
    labels, covariates = _design(moments, present)
    values, noise, noise_df = _variables(moments, each, covariates)
    of_a = [one.a_noise * factor for one, factor in zip(each, inflation, strict=True)]
    steady_noise = np.stack([*of_a, fits.rss_r / (fits.df * fits.zz) * present])
    a_noise = _mean_over_mediators(steady_noise)

    runs = _precision(values[:n_slopes], steady_noise, a_noise, present, axis=-2)
    share = runs.weight / (runs.weight.sum(axis=-2, keepdims=True) + _TINY)
    mean, variance_of_mean = partial(_sum_over_runs, share), partial(_sum_over_runs, share**2)

    design = np.concatenate([labels, covariates])
    mean_values, mean_design = mean(values), mean(design)
    residuals, leverage, slopes = _regress(values - mean_values, design - mean_design, runs.weight)
    run_elasticity = runs.elasticity * (1 - share)
    within = Deviations(
        residuals,
        _unbiased(noise, run_elasticity, fits.df, inflation),
        runs.weight,
        np.maximum(present - share - leverage, 0),
        a_noise,
        noise_df,
        leverage.sum(axis=(-2, -1)),
    )

    means = mean_values - np.einsum("...vd,d...kn->v...kn", slopes, mean_design)
    n_runs, by_scatter = present.sum(axis=-2, keepdims=True), uses_scatter(moments)
    anyone = 1.0 * (n_runs >= (2 if by_scatter else 1))
    variances, mean_a_noise = variance_of_mean(runs.variances), variance_of_mean(a_noise)
    people = _precision(means[:n_slopes], variances, mean_a_noise, anyone, axis=-1)
    # Labels that never differ within a participant can only be compared between participants.
    design = np.concatenate([anyone[None], mean_design[len(labels) if n_runs.max() > 1 else 0 :]])
    residuals, leverage, _ = _regress(means, design, people.weight)
    elasticity = 2 * run_elasticity + people.elasticity * share
    between = Deviations(
        residuals,
        variance_of_mean(_unbiased(noise, elasticity, fits.df, inflation)),
        people.weight,
        np.maximum(anyone - leverage, 0),
        mean_a_noise,
        np.maximum((noise_df * present).sum(axis=-2, keepdims=True), 1),
        leverage.sum(axis=(-2, -1)) - 1,
    )
    if by_scatter:
        scaled = within.values / np.sqrt(np.where(within.freedom > 1e-6, within.freedom, np.inf))
        between = between._replace(
            noise=variance_of_mean(scaled * scaled[:, None]),
            a_noise=variance_of_mean(_mean_over_mediators(runs.variances)),
            noise_df=np.maximum(n_runs - 1, 1),
        )
        within = within._replace(weight=0 * present, freedom=0 * present)
    return within, between


def _sum_over_runs(weights: Array, per_run: Array) -> Array:
    """Return each participant's weighted sum over their runs."""
    return np.einsum("...kn,...kn->...n", weights, per_run)[..., None, :]


def _variables(
    moments: RunMoments, each: Sequence[RunFits], covariates: Array
) -> tuple[Array, Array, Array]:
    """Return the runs' slopes, their noise and its df. A gain scales the covariates' too."""
    slopes, noise, noise_df = moments.slopes()
    factors = [1, *covariates] if len(covariates) <= _MOST_INTERACTIONS else [1]

    def convert(rows: Array) -> Array:
        mediators, direct, scaled = [rows[0], *rows[2 : len(each) + 1]], rows[1], []
        for fits, mediator in zip(each, mediators, strict=True):
            direct = direct - fits.b * mediator
            scaled.append(fits.scale_ratio * mediator)
        further = [factor * row for factor in factors for row in rows[len(each) + 1 :]]
        return np.stack([*mediators, direct, *scaled, *further])

    return convert(slopes), convert(convert(noise).swapaxes(0, 1)), noise_df


def _design(moments: RunMoments, present: Array) -> tuple[Array, Array]:
    """Return a column for each label, and the covariates on a common scale."""
    numbers = np.arange(1, moments.label.max() + 1)
    labels = np.equal.outer(numbers, moments.label).astype(float)
    count = present.sum(axis=(-2, -1), keepdims=True)
    centre = (moments.covariates * present).sum(axis=(-2, -1), keepdims=True) / count
    centred = (moments.covariates - centre) * present
    size = abs(centred).max(axis=(-2, -1), keepdims=True)
    return labels, centred / np.where(size > 1e-12 * abs(centre), size, np.inf)


def _precision(
    values: Array, noise: Array, a_noise: Array, present: Array, axis: int
) -> _Precision:
    """Weigh by 1 / (variance of a × variance of c), the precision of their deviations' product.

    Their true variances come from the deviations along `axis`, with noisy ones counting less.
    """

    def total(weights: Array, terms: Array) -> Array:
        return np.einsum("...kn,...kn->...", weights, terms)[..., None, None]

    noise = noise + (1 - present)  # an absent run's is 1, and has no weight
    typical = np.exp(total(present, np.log(noise)) / total(present, present))
    trust = present * typical / (noise + typical)
    share = trust / (trust.sum(axis=axis, keepdims=True) + _TINY)
    deviations = values - (share * values).sum(axis=axis, keepdims=True)
    weights, freedom = trust**2, 1 - share
    excess = total(weights, deviations**2 - freedom * noise)
    true = np.maximum(excess, 0) / np.maximum(total(weights, freedom), 1e-9)
    variances = true + noise
    relative = (true + typical) / variances
    weight = present * _mean_over_mediators(relative) * relative[-1]
    return _Precision(
        weight, variances, a_noise / _mean_over_mediators(variances) / (len(values) - 1)
    )


def _mean_over_mediators(values: Array) -> Array:
    """Return the geometric mean of the values for each a, without the last, which is c's."""
    return values[0] if len(values) == 2 else np.prod(values[:-1] ** (1 / len(values[1:])), axis=0)


def _unbiased(
    noise: Array, elasticity: Array, df: Array, inflation: Sequence[Array | float]
) -> Array:
    """Add back the noise that is hidden as runs with too low an estimate of it count more.

    By Stein's identity that hides a share 2 elasticity / df of the noise, and 1 / df more in x.
    """
    corrected = noise * (1 + 2 * elasticity / df)
    for a, factor in enumerate(inflation):
        x = a + len(inflation) + 1
        corrected[a, x] = corrected[x, a] = corrected[a, x] + noise[a, x] / (df * factor)
    return corrected


def _regress(values: Array, design: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Fit by weighted least squares: residuals, leverages and slopes (..., variable, column).

    A trace of ridge lets the design hold columns that are constant or repeat each other.
    """

    def matrix(arrays: Array) -> Array:
        return np.moveaxis(arrays, 0, -3).reshape(*weight.shape[:-2], len(arrays), rows.shape[-1])

    rows = weight.reshape(*weight.shape[:-2], 1, -1)
    columns = matrix(design)
    weighted = columns * rows
    ridge = 1e-9 * rows.sum(axis=-1, keepdims=True) * np.eye(len(design))
    solver = np.linalg.inv(weighted @ columns.swapaxes(-1, -2) + ridge) @ weighted
    slopes = matrix(values) @ solver.swapaxes(-1, -2)
    fitted = np.moveaxis(slopes @ columns, -2, 0).reshape(values.shape)
    return values - fitted, (solver * columns).sum(axis=-2).reshape(weight.shape), slopes


@dataclass(frozen=True)
class Levels:
    """The moment equation at both levels: within participants first, then between them.

    Least squares gives each run c = C − τ k A. True A and C vary independently, so with x = k Â

        (cov(Â, x) − sampling noise) τ = −(cov(Â, c) − sampling noise).

    Left in, the noise would shrink δ toward 0 by Â's reliability. With several mediators in one
    model, c = C − Σ τ_j k_j A_j, and there is one such equation for each (Reardon and Raudenbush,
    2013, with runs for sites). They settle τ_j only if A_j varies in a way that the other
    mediators' A do not.

    After the axes that are named here, arrays are shaped (level, ..., replicate).
    """

    df: Array
    numerator: Array  #: (mediator)
    denominator: Array  #: (mediator, mediator)
    reliability: Array  #: (mediator): the share of Â's variance that is not sampling noise
    products: Array  #: (variable, variable): of the deviations of c, and then of each x

    def combine(self) -> tuple[Array, Array]:
        """Return the numerator and the denominator of τ, with each level at its best weight."""
        numerator, denominator = self._combine_at(np.zeros_like(self.numerator[:, 0]))
        for _ in range(_REWEIGHTINGS):
            numerator, denominator = self._combine_at(solve_tau(numerator, denominator))
        return numerator, denominator

    def _combine_at(self, tau: Array) -> tuple[Array, Array]:
        """Weigh each level by A's reliability over the variance that C has there at this τ."""
        to_c = np.concatenate([np.ones_like(tau[:1]), tau])
        squares = np.einsum("a...,abl...,b...->l...", to_c, self.products, to_c)
        squares = np.maximum(squares, 1e-12 * squares.sum(axis=0) + _NEAR_ZERO)
        weights = np.maximum(self.reliability.mean(axis=0), _MIN_RELIABILITY) * self.df / squares
        weights = weights / weights.sum(axis=0)
        return (weights * self.numerator).sum(axis=1), (weights * self.denominator).sum(axis=2)


def solve_ratio(numerator: Array, denominator: Array) -> Array:
    """Return one mediator's τ. It runs to an edge as the denominator falls to 0 or below."""
    return numerator / np.maximum(denominator, abs(numerator) / TAU_EDGE + _NEAR_ZERO)


def solve_tau(numerator: Array, denominator: Array) -> Array:
    """Return each mediator's τ. Along a direction in which A does not vary, it runs to an edge."""
    if len(numerator) == 1:  # its own singular value, and far quicker for many voxels
        return solve_ratio(numerator, denominator[0])
    failed = ~np.isfinite(denominator.sum(axis=(0, 1)))
    left, sizes, directions = np.linalg.svd(np.where(failed, 0, denominator).transpose(2, 0, 1))
    sign = np.sign(np.einsum("rak,rka->rk", left, directions))
    along = sign * np.einsum("rak,ar->rk", left, numerator)
    smallest = abs(along) * abs(directions).max(axis=-1) / TAU_EDGE + _NEAR_ZERO
    tau = np.einsum("rk,rka->ar", along / np.maximum(sign * sizes, smallest), directions)
    return np.where(failed, np.nan, np.clip(tau, -TAU_EDGE, TAU_EDGE))


def separate_equations(
    numerator: Array, denominator: Array, tau: Array, scheme: Scheme, size: Array
) -> tuple[Array, Array]:
    """Return a ratio for each mediator's τ alone, with the other mediators' eliminated.

    The equations end in the axes (model, replicate), and only one model can have several mediators.
    Replicate 0 is the whole sample of `size` participants, whose solution is `tau`.
    """
    if len(numerator) == 1:
        return numerator, denominator[0]
    matrix, replicates = denominator[:, :, 0, 0], denominator[:, :, 0, 1:]
    rows = np.eye(len(matrix))
    for own, others in enumerate(rows == 0):
        block, varied = (x[np.ix_(others, others)] for x in (matrix, replicates))
        noise = replicate_covariance(varied[:, None], varied, scheme, size).sum(axis=-1)
        # Where the others' A hardly vary, eliminating them would add noise and remove nothing.
        damped = np.nan_to_num(block @ block.T + _DAMPING * noise)
        rows[own, others] = -matrix[own, others] @ block.T @ np.linalg.pinv(damped)
    misses = numerator - np.einsum("ab...,b...->a...", denominator, tau)
    slopes = np.einsum("ab,ba...->a...", rows, denominator)
    return np.tensordot(rows, misses, 1) + slopes * tau, slopes
