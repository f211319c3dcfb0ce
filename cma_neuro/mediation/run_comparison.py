"""nc's moment equation for δ, from how runs differ within participants and between them.

Whatever moves both regions' responses together looks like mediation to that equation. So runs are
compared only after their label, their covariates and the background regions' response are taken
out, and precise runs count for more. These adjustments are fitted once: to first order their
errors do not reach the equation, so replicates need only reweigh each participant's terms.

In a blocked design a run's own residuals cannot show the sampling noise: through the trial model,
the contrast of blocks has up to twice the variance of any other. Runs are independent, though, so
their scatter measures the noise in a participant's mean. Only participants are compared then.

The variables are each mediator's slope a, the direct slope c, each mediator's x = k a, and then
the slopes of the background.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from cma_neuro.arrays import Array
from cma_neuro.mediation.inference import TAU_EDGE
from cma_neuro.mediation.mixed_model import Scheme, replicate_covariance, weighted_sums
from cma_neuro.mediation.moments import RunFits, RunMoments

#: More covariates than this would cost more degrees of freedom than their products are worth.
_MOST_INTERACTIONS = 3
#: A direction in which the background's true variance is under so many standard errors is left
#: alone: adjusting for it would add noise and remove nothing.
_EVIDENT = 2.0
#: In a single blocked run, Â may have this many times the noise that the residuals show.
_BLOCK_MARGIN = 3.0
_REWEIGHTINGS = 3
#: This keeps the levels' weights defined where A varies at neither.
_MIN_RELIABILITY = 1e-3
#: Another mediator's τ is eliminated by half where its denominator's squared t statistic is this.
_DAMPING = 4.0
_TINY = 1e-300


class Deviations(NamedTuple):
    """One level's residuals. Arrays end in (run, participant); between those there is one "run"."""

    values: Array  #: (variable, ...)
    #: (variable, variable, ...): what sampling noise adds to the weighted products of the values.
    #: It is summed over each participant's runs.
    noise: Array
    weight: Array
    freedom: Array  #: 1 less the leverage: the share of its noise that a residual keeps
    a_noise: Array  #: a steadier measure of a's noise, which holds for independent trials
    noise_df: Array
    spent: Array  #: degrees of freedom spent on adjustments beyond the mean; no last two axes

    def select(self, variables: Sequence[int]) -> "Deviations":
        """Keep these variables."""
        rows = list(variables)
        return self._replace(values=self.values[rows], noise=self.noise[np.ix_(rows, rows)])


#: Within participants, and between them.
BothLevels = tuple[Deviations, Deviations]


class _Precision(NamedTuple):
    weight: Array
    variances: Array  #: of a and of c: true variation and sampling noise together
    #: The percentage by which the weight falls when a's noise is estimated 1% higher.
    elasticity: Array


def count_compared(moments: RunMoments) -> Array:
    """Count the participants that δ rests on: those with trials and with their covariates."""
    compared = (moments.n > 0) & ~moments.lacks_covariate
    return compared.any(axis=-2).sum(axis=-1)


def uses_scatter(moments: RunMoments) -> bool:
    """Say whether the design is blocked, and most participants have two runs to compare."""
    if not moments.blocked:
        return False
    n_runs = np.count_nonzero(moments.n, axis=-2)
    return bool(2 * np.sum(n_runs > 1) > np.sum(n_runs > 0))


def compare_runs(
    moments: RunMoments, *each: RunFits, inflation: Sequence[Array | float] = (1.0,)
) -> BothLevels:
    """Return the deviations within participants, and those between them.

    With several mediators, those after the first are the columns that follow R. `each` then holds
    every mediator's fits given the others, and `inflation` its variance over its variance there.
    """
    lacking = moments.lacks_covariate
    if lacking.any():
        moments, each = moments.drop_runs(lacking), tuple(x.drop_runs(lacking) for x in each)
    fits, n_slopes = each[0], len(each) + 1
    present = fits.present
    labels, covariates = _make_design(moments, present)
    slopes = _RunSlopes(moments, each, covariates, inflation)
    of_a = [one.a_noise * factor for one, factor in zip(each, inflation, strict=True)]
    steady_noise = np.stack([*of_a, fits.rss_r / (fits.df * fits.zz) * present])
    a_noise = _average_mediators(steady_noise)

    runs = _weigh(slopes.values[:n_slopes], steady_noise, a_noise, present, axis=-2)
    share = runs.weight / (runs.weight.sum(axis=-2, keepdims=True) + _TINY)
    mean, variance_of_mean = partial(_sum_over_runs, share), partial(_sum_over_runs, share**2)
    design = np.concatenate([labels, covariates])
    means, mean_design = mean(slopes.values), mean(design)
    residuals, leverage, fitted = _regress(slopes.values - means, design - mean_design, runs.weight)
    freedom = np.maximum(present - share - leverage, 0)
    run_elasticity = runs.elasticity * (1 - share)
    noise = slopes.sum_noise(runs.weight * freedom, run_elasticity)
    spent = leverage.sum(axis=(-2, -1))
    within = Deviations(residuals, noise, runs.weight, freedom, a_noise, slopes.noise_df, spent)

    means = means - np.einsum("...vd,d...kn->v...kn", fitted, mean_design)
    n_runs, by_scatter = present.sum(axis=-2, keepdims=True), uses_scatter(moments)
    anyone = 1.0 * (n_runs >= (2 if by_scatter else 1))
    variances, a_noise = variance_of_mean(runs.variances), variance_of_mean(a_noise)
    people = _weigh(means[:n_slopes], variances, a_noise, anyone, axis=-1)
    # Labels that never differ within a participant can only be compared between participants.
    design = np.concatenate([anyone[None], mean_design[len(labels) if n_runs.max() > 1 else 0 :]])
    residuals, leverage, _ = _regress(means, design, people.weight)
    freedom = np.maximum(anyone - leverage, 0)
    of_noise = share**2 * people.weight * freedom
    if by_scatter:
        per_freedom = of_noise / np.where(within.freedom > 1e-6, within.freedom, np.inf)
        noise = _sum_products(per_freedom, within.values)
        a_noise = variance_of_mean(_average_mediators(runs.variances))
        noise_df = np.maximum(n_runs - 1, 1)
        within = within._replace(noise=0 * noise, weight=0 * present, freedom=0 * present)
    else:
        noise = slopes.sum_noise(of_noise, 2 * run_elasticity + people.elasticity * share)
        noise_df = np.maximum(_sum_over_runs(present, slopes.noise_df), 1)
    spent = leverage.sum(axis=(-2, -1)) - 1
    return within, Deviations(residuals, noise, people.weight, freedom, a_noise, noise_df, spent)


def _sum_over_runs(weights: Array, per_run: Array) -> Array:
    """Return each participant's weighted sum over their runs."""
    return np.einsum("...kn,...kn->...n", weights, per_run)[..., None, :]


def _sum_products(weights: Array, values: Array) -> Array:
    """Return that sum for the product of each pair of variables."""
    return _sum_over_runs(weights * values, values[:, None])


class _RunSlopes:
    """Each run's variables, and their sampling noise.

    A gain on all responses scales the covariates' effects too, so the background's slopes also
    enter times each covariate.
    """

    def __init__(
        self,
        moments: RunMoments,
        each: Sequence[RunFits],
        covariates: Array,
        inflation: Sequence[Array | float],
    ) -> None:
        self._each, self._inflation = each, inflation
        slopes, noise, self.noise_df = moments.slopes()
        slopes = self._convert(slopes)
        self._noise = self._convert(self._convert(noise).swapaxes(0, 1))
        is_background = np.arange(len(slopes)) > 2 * len(each)
        if len(covariates) > _MOST_INTERACTIONS or not is_background.any():
            covariates = covariates[:0]
        covariates = covariates[[each.any() for each in covariates]]
        self._factors = np.concatenate([np.ones((1, *moments.n.shape)), covariates])
        #: The factor and the slope that each variable is the product of.
        self._factor, self._slope = np.nonzero(np.c_[: len(self._factors)] * ~is_background == 0)
        self.values = self._factors[self._factor] * slopes[self._slope]

    def _convert(self, slopes: Array) -> Array:
        """Turn the slopes of the moments' columns on Z into each a, c, each x and the rest."""
        count = len(self._each)
        mediators, direct, scaled = [slopes[0], *slopes[2 : count + 1]], slopes[1], []
        for fits, mediator in zip(self._each, mediators, strict=True):
            direct = direct - fits.b * mediator
            scaled.append(fits.scale_ratio * mediator)
        return np.stack([*mediators, direct, *scaled, *slopes[count + 1 :]])

    def sum_noise(self, weights: Array, elasticity: Array) -> Array:
        """Sum the variables' sampling covariance over each participant's runs, by `weights`.

        Runs whose noise is estimated too low count more. By Stein's identity that hides a share
        2 elasticity / df of the noise, and 1 / df more in x, which is added back.
        """
        df, factors = self._each[0].df, self._factors
        of_pairs = weights * (1 + 2 * elasticity / df) * factors * factors[:, None]
        sums = _sum_over_runs(of_pairs[:, :, None, None], self._noise)
        noise = sums[self._factor[:, None], self._factor, self._slope[:, None], self._slope]
        for a, factor in enumerate(self._inflation):
            x = a + len(self._each) + 1
            noise[a, x] += _sum_over_runs(weights / (df * factor), self._noise[a, x])
            noise[x, a] = noise[a, x]
        return noise


def _make_design(moments: RunMoments, present: Array) -> tuple[Array, Array]:
    """Return a column for each label, and the covariates on a common scale."""
    numbers = np.arange(1, moments.label.max() + 1)
    labels = np.equal.outer(numbers, moments.label).astype(float)
    count = present.sum(axis=(-2, -1), keepdims=True)
    centre = (moments.covariates * present).sum(axis=(-2, -1), keepdims=True) / count
    centred = (moments.covariates - centre) * present
    size = abs(centred).max(axis=(-2, -1), keepdims=True)
    return labels, centred / np.where(size > 1e-12 * abs(centre), size, np.inf)


def _weigh(values: Array, noise: Array, a_noise: Array, present: Array, axis: int) -> _Precision:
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
    weight = present * _average_mediators(relative) * relative[-1]
    return _Precision(
        weight, variances, a_noise / _average_mediators(variances) / (len(values) - 1)
    )


def _average_mediators(values: Array) -> Array:
    """Return the geometric mean of the values for each a, without the last, which is c's."""
    return values[0] if len(values) == 2 else np.prod(values[:-1] ** (1 / len(values[1:])), axis=0)


def _regress(values: Array, design: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Fit by weighted least squares: residuals, leverages and slopes (..., variable, column).

    A trace of ridge lets the design hold columns that are constant or repeat each other. The
    equations are then solved, since an inverse would keep only half of its digits.
    """

    def matrix(arrays: Array) -> Array:
        return np.moveaxis(arrays, 0, -3).reshape(*weight.shape[:-2], len(arrays), rows.shape[-1])

    rows = weight.reshape(*weight.shape[:-2], 1, -1)
    columns = matrix(design)
    weighted = columns * rows
    ridge = 1e-9 * rows.sum(axis=-1, keepdims=True) * np.eye(len(design))
    solver = np.linalg.solve(weighted @ columns.swapaxes(-1, -2) + ridge, weighted)
    slopes = matrix(values) @ solver.swapaxes(-1, -2)
    fitted = np.moveaxis(slopes @ columns, -2, 0).reshape(values.shape)
    return values - fitted, (solver * columns).sum(axis=-2).reshape(weight.shape), slopes


def remove_responses(runs: Deviations, people: Deviations, n_own: int = 3) -> BothLevels:
    """Take the true responses of all variables after the first `n_own` out of those first ones."""
    if len(runs.values) > n_own:
        slopes, n_fitted = _fit_responses(people, n_own)
        people = _subtract_responses(people, slopes, n_fitted)
        # People differ more than a person's runs, so their slopes are the better first guess.
        runs = _subtract_responses(runs, slopes, 0)
        runs = _subtract_responses(runs, *_fit_responses(runs, n_own))
    return runs, people


def _fit_responses(level: Deviations, n_own: int) -> tuple[Array, Array]:
    """Regress a, c and x on the background's true responses, and count those directions."""
    own, background = slice(None, n_own), slice(n_own, None)
    observed = np.einsum("a...kn,b...kn->...ab", level.values * level.weight, level.values)
    noise = np.einsum("ab...kn->...ab", level.noise)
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


def _subtract_responses(level: Deviations, slopes: Array, n_fitted: Array | int) -> Deviations:
    n_own = slopes.shape[-2]

    def subtract(rows: Array) -> Array:
        predicted = np.einsum("...ab,b...kn->a...kn", slopes, rows[n_own:])
        return np.concatenate([rows[:n_own] - predicted, rows[n_own:]])

    noise = subtract(subtract(level.noise).swapaxes(0, 1))
    return level._replace(values=subtract(level.values), noise=noise, spent=level.spent + n_fitted)


class Terms(NamedTuple):
    """Each participant's share of the sums, shaped (..., level, data set, participant)."""

    #: Weighted products of the deviations of each a, of c and of each x, on two further first axes.
    observed: Array
    noise: Array  #: what sampling noise adds to them
    df: Array
    weight: Array
    widening: Array  #: gives the terms back the spread that fitting the adjustments took from them
    p_levels: Array  #: of each level's test that the first mediator's A varies; no last axis

    @classmethod
    def from_levels(cls, both: BothLevels, moments: RunMoments, n_own: int = 3) -> "Terms":
        """Sum the products of the first `n_own` variables."""
        margin = _BLOCK_MARGIN if moments.blocked and not uses_scatter(moments) else 1
        within, between = (_sum_level(level.select(range(n_own)), margin) for level in both)
        axes = (2, 2, 0, 0, 0, 0)
        return cls(*map(np.stack, zip(within, between, strict=True), axes))

    def equation(self, weights: Array) -> "Equation":
        """Sum the terms into the moment equation, for each row of participant `weights`."""
        count = len(self.observed) // 2
        a, c_and_x, own = slice(count), slice(count, None), np.arange(count)
        true = self.observed[a, c_and_x] - self.noise[a, c_and_x]
        mean = true.mean(axis=-1, keepdims=True)
        equation = weighted_sums(mean + self.widening * (true - mean), weights)
        df = weighted_sums(self.df, weights) * (self.df.sum(axis=-1, keepdims=True) > 0.5)
        spread, noise = (weighted_sums(x[own, own], weights) for x in (self.observed, self.noise))
        return Equation(
            df=df,
            numerator=-equation[:, 0],
            denominator=equation[:, 1:],
            reliability=np.maximum(spread - noise, 0) / np.maximum(spread, _TINY),
            products=weighted_sums(self.observed[c_and_x, c_and_x], weights),
        )

    def reliability(self) -> Array:
        """Return that of the first mediator's Â at each level; NaN at one that has no runs."""
        whole = self.equation(np.ones((1, self.df.shape[-1])))
        return np.where(whole.df > 0, whole.reliability[0], np.nan)[..., 0]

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


def _sum_level(level: Deviations, margin: float) -> Terms:
    """Sum one level's terms. Its test that A varies allows for `margin` times the noise."""
    free = level.weight * level.freedom
    observed, noise = _sum_products(level.weight, level.values)[..., 0, :], level.noise[..., 0, :]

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


class Equation(NamedTuple):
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
        squares = np.maximum(squares, 1e-12 * squares.sum(axis=0) + _TINY)
        weights = np.maximum(self.reliability.mean(axis=0), _MIN_RELIABILITY) * self.df / squares
        weights = weights / weights.sum(axis=0)
        return (weights * self.numerator).sum(axis=1), (weights * self.denominator).sum(axis=2)


def solve_ratio(numerator: Array, denominator: Array) -> Array:
    """Return one mediator's τ. It runs to an edge as the denominator falls to 0 or below."""
    return numerator / np.maximum(denominator, abs(numerator) / TAU_EDGE + _TINY)


def solve_tau(numerator: Array, denominator: Array) -> Array:
    """Return each mediator's τ. Along a direction in which A does not vary, it runs to an edge."""
    if len(numerator) == 1:  # its own singular value, and far quicker for many voxels
        return solve_ratio(numerator, denominator[0])
    failed = ~np.isfinite(denominator.sum(axis=(0, 1)))
    left, sizes, directions = np.linalg.svd(np.where(failed, 0, denominator).transpose(2, 0, 1))
    sign = np.sign(np.einsum("rak,rka->rk", left, directions))
    along = sign * np.einsum("rak,ar->rk", left, numerator)
    smallest = abs(along) * abs(directions).max(axis=-1) / TAU_EDGE + _TINY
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
