"""The paths along a moderator, and in each condition of the treatment."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtr

from cma_neuro.arrays import Array
from cma_neuro.mediation import noise_corrected
from cma_neuro.mediation.adjustment import (
    MIN_RESIDUAL_DF,
    AdjustedTrials,
    DesignTerm,
    select_trials,
)
from cma_neuro.mediation.background import (
    CONTROL_DF,
    CONTROL_SCALE,
    BackgroundSlopes,
    RegionSlopes,
    calibrate,
    calibrate_search,
)
from cma_neuro.mediation.inference import STEP, Confounding
from cma_neuro.mediation.mixed_model import (
    Estimates,
    OneWay,
    Scheme,
    Variances,
    effects,
    fit_variances,
    jackknife_covariance,
    jackknife_se,
    weighted_sums,
    whole_and_jackknife_weights,
)
from cma_neuro.mediation.moments import (
    DELTA_EDGE,
    M,
    R,
    RunFits,
    RunMoments,
    Z,
    delta_from_tau,
    tau_from_delta,
)
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS
from cma_neuro.mediation.run_comparison import solve_ratio
from cma_neuro.mediation.sample import Sample

# The population's paths as a function of a moderator, before any δ is applied.
#
# Such a function is held as coefficients on the first axis: a mean for each level or, for a numeric
# moderator, the value at its mean and the slope. A *point* is a row of weights on these.

_REFITS = 3
#: Beyond this ratio of ψ² to λ² the weights no longer change, but rounding error would.
_LARGEST_RATIO = 1e6


class Grouping(NamedTuple):
    """Where each run lies on the moderator. Arrays end in (run, participant)."""

    #: (group, ...): the runs of each level, or of a numeric moderator's lower and upper half.
    member: Array
    position: Array | None = None  #: a numeric moderator's value, less its mean

    def coefficients(
        self, values: Array, present: Array, weights: Array, ratios: Array | None = None
    ) -> Array:
        """Fit (coefficient, ..., replicate), at `ratios` that come from `variance_ratios`."""
        ratios = np.zeros(len(self.member)) if ratios is None else ratios
        if self.position is not None:
            return _line(values, present, self.position, weights, ratios[0])
        return np.stack(
            [
                mixed_mean(values, present & runs, weights, ratio)
                for runs, ratio in zip(self.member, ratios, strict=True)
            ]
        )

    def variance_ratios(self, values: Array, present: Array) -> Array:
        """Estimate ψ² / λ² in each level, or about the line. Replicates keep these weights."""
        if self.position is None:
            return np.array([variance_ratio(values, present & runs) for runs in self.member])
        everyone, ratio = np.ones((1, present.shape[-1])), 0.0
        for _ in range(_REFITS):
            slope = _line(values, present, self.position, everyone, ratio)[1]
            ratio = variance_ratio(values - slope * self.position, present)
        return np.array([ratio])

    def people(self, present: Array) -> Array:
        """Mark who has a run in each group, shaped (group, participant)."""
        return np.asarray((self.member & present).any(axis=1))

    def by_participant(self, present: Array) -> "Grouping":
        """Pool each participant's runs of a group into one, in the order of the groups."""
        member, position = np.eye(len(self.member), dtype=bool)[:, :, None], self.position
        if position is not None:
            runs = self.member & present
            position = (runs * position).sum(axis=1) / np.maximum(runs.sum(axis=1), 1)
        return Grouping(member, position)

    def effective_size(self, point: Array, present: Array) -> float:
        """Count the equally weighted participants who would be as good a sample for `point`.

        It is about the size of the smaller group where groups are very unequal, and so gives an
        interval the right degrees of freedom (Bell and McCaffrey, 2002).
        """
        has = self.people(present)
        position = self.by_participant(present).position
        design = np.eye(len(has))[:, :, None] * has if position is None else [has, has * position]
        inverse = np.linalg.pinv(np.einsum("agn,bgn->ab", design, design))
        shares = np.square(np.einsum("a,agn->gn", point @ inverse, design)).sum(axis=0)
        return max(float(shares.sum() ** 2 / np.square(shares).sum()), 2.0)


class Paths(NamedTuple):
    """Least-squares slopes, each shaped (coefficient, replicate); see `RunFits`."""

    a: Array
    b: Array
    k: Array  #: the scale ratio, by which δ biases b
    c: Array
    x: Array  #: k times a, by which δ biases c
    total: Array

    @classmethod
    def from_runs(cls, fits: RunFits, grouping: Grouping, weights: Array) -> "Paths":
        """Fit a mixed model of each coefficient, with the moderator as its fixed effect."""
        present, k = fits.present > 0, fits.scale_ratio
        found = []
        # A slope and its bias must be weighed alike.
        for alike in ([fits.a], [fits.b, k], [fits.c, k * fits.a], [fits.total]):
            ratios = grouping.variance_ratios(alike[0], present)
            found += [grouping.coefficients(each, present, weights, ratios) for each in alike]
        return cls(*found)

    def at(self, points: Array) -> "Paths":
        """Return the paths at these points, which then are the first axis."""
        return Paths(*(points @ values for values in self))

    def tau_at(self, b: Array) -> Array:
        """Return the τ at which B is `b`."""
        return (self.b - b) / self.k

    def effects(self, tau: Array | float) -> Estimates:
        """Return the effects of paths at some points (Theorems 1 and 2)."""
        b, c = self.b - tau * self.k, self.c + tau * self.x
        return effects(delta_from_tau(tau), self.a, b, c, self.total)


def variance_ratio(values: Array, present: Array) -> float:
    """Estimate ψ² / λ² from one value of each run, by restricted maximum likelihood."""
    if present.sum(axis=0).max() <= 1:
        return 0.0
    model = OneWay.from_runs(values, present, np.ones((1, present.shape[-1])))
    psi2, lambda2 = fit_variances(model, reml=True)
    return min((psi2 / lambda2).item(), _LARGEST_RATIO)


def mixed_mean(values: Array, present: Array, weights: Array, ratio: float) -> Array:
    """Return the population's mean for each row of `weights`, where ψ² / λ² is `ratio`."""
    return OneWay.from_runs(values, present, weights).mean(Variances(np.array(ratio), np.ones(())))


def _line(values: Array, present: Array, position: Array, weights: Array, ratio: float) -> Array:
    """Fit the intercept and the slope, by generalised least squares."""
    one = np.ones(())
    pairs = [(one, one), (one, position), (position, position), (values, one), (values, position)]
    n, w, ww, y, wy = (_product(u, v, present, weights, ratio) for u, v in pairs)
    spread = n * ww - w * w
    slope = (n * wy - w * y) / np.where(spread > 1e-10 * n * ww, spread, np.nan)
    return np.stack([(y - slope * w) / n, slope])


def _product(
    u: Array | float, v: Array | float, present: Array, weights: Array, ratio: float
) -> Array:
    """Return u′ V⁻¹ v, where V = I + ratio 11′ is the covariance of a participant's runs."""
    first, second = np.where(present, u, 0), np.where(present, v, 0)
    shrinkage = ratio / (1 + ratio * present.sum(axis=-2))
    terms = (first * second).sum(axis=-2) - shrinkage * first.sum(axis=-2) * second.sum(axis=-2)
    return weighted_sums(terms, weights)


#: δ is shared unless its test gives less than this. A chance difference in δ shows as one in B, so
#: this is also about how many false differences the choice adds.
SEPARATE_P = 0.005


class ModeratedTau(NamedTuple):
    """τ as a function of the moderator."""

    confounding: Confounding  #: with a source for each group
    loadings: Array  #: (coefficient, source): turns their τ into coefficients, as in `Paths`
    p_same: float  #: of the test that all groups have one δ; NaN where a group is too small


def fit_moderated_tau(
    moments: RunMoments, grouping: Grouping, weights: Array, scheme: Scheme
) -> ModeratedTau:
    """Solve nc's equation along a moderator, which must be among the covariates of `moments`.

    The first row of `weights` is the whole sample.
    """
    groups = [Sample(moments.drop_runs(~runs)) for runs in grouping.member]
    p_same, loadings = _same_delta_p(groups), np.eye(len(groups))
    if not p_same < SEPARATE_P:
        groups = [Sample(moments)] * len(groups)
        loadings = loadings[[0] * len(groups)]
        if grouping.position is not None:
            loadings[1] = 0
    elif grouping.position is not None:  # the line through the two halves
        middles = [grouping.position[each.moments.n > 0].mean() for each in groups]
        loadings = np.linalg.inv(np.column_stack([np.ones(2), middles]))

    numerator, denominator = _equations(groups, weights)[:, :, None]
    tau = solve_ratio(numerator[..., 0], denominator[..., 0])
    sizes = np.array([[noise_corrected.count_compared(group)] for group in groups])
    confounding = Confounding.from_equations(tau, numerator, denominator, scheme, sizes)
    return ModeratedTau(confounding, loadings, p_same)


def _equations(groups: list[Sample], weights: Array) -> Array:
    """Return τ's numerator and denominator, shaped (2, group, replicate)."""
    equations = (noise_corrected.levels(group.resampled(weights)).combine() for group in groups)
    return np.stack([[top[0], bottom[0, 0]] for top, bottom in equations], axis=1)


def _same_delta_p(groups: list[Sample]) -> float:
    """Compare how far each group's equation misses the common τ, as Hansen's test does."""
    smallest = min(int(group.moments.n_participants) for group in groups)
    if smallest < MIN_PARTICIPANTS:
        return np.nan
    numerators, denominators = _equations(groups, groups[0].jackknife.weights)
    common = solve_ratio(numerators[:, 0].sum(), denominators[:, 0].sum())
    # Misses in proportion to the denominators would only mean another common τ.
    contrasts = np.linalg.svd(denominators[:, :1].T)[2][1:] @ (numerators - common * denominators)
    covariance = jackknife_covariance(contrasts[:, None, 1:], contrasts[:, 1:])
    if not np.isfinite(covariance).all():
        return np.nan
    statistic = contrasts[:, 0] @ np.linalg.pinv(covariance) @ contrasts[:, 0]
    return float(fdtrc(len(contrasts), smallest - 1, statistic / len(contrasts)))


# Each run's paths and their slopes, for a numeric moderator W that changes from trial to trial.
#
#     M ~ W + Z + ZW,    R ~ W + Z + ZW + M + MW
#
# W is centred within the run, so that only differences between its trials count.


def run_interactions(
    variables: Array,
    covariates: Array,
    terms: list[DesignTerm],
    cell: Array,
    shape: tuple[int, int],
) -> tuple[Paths, Array]:
    """Fit each run's paths, shaped (value or slope, run, participant); mark the runs with any.

    `variables` are Z, M, R and W of complete trials, and `covariates` include W.
    """
    means = np.stack([np.bincount(cell, row) for row in variables])[:, cell]
    z, m, r, w = variables - means / np.bincount(cell)[cell]
    columns = {Z: z, "ZW": z * w, M: m, "MW": m * w, R: r}
    trials = AdjustedTrials.from_columns(
        columns, covariates, cell, shape, center=True, design=terms, n_effects=2
    )
    products = np.moveaxis(trials.run_sums(trials.values * trials.values[:, None]), -1, 0)
    leverage = np.square(trials.basis).sum(axis=0)

    design = products[:, :-1, :-1]
    norms = np.sqrt(np.einsum("raa->ra", design))
    norms[norms == 0] = 1
    usable = np.linalg.eigvalsh(design / norms[:, None] / norms[..., None])[:, 0] > 1e-9
    usable &= trials.sizes - trials.run_sums(leverage).round() - 4 >= MIN_RESIDUAL_DF
    products[~usable] = np.eye(len(columns))

    def regress(target: str, n_predictors: int) -> tuple[Array, Array, Array]:
        """Return the slopes, the residual variance, and the slope of its logarithm on W."""
        index, predictors = trials.columns.index(target), trials.values[:n_predictors]
        inverse = np.linalg.inv(products[:, :n_predictors, :n_predictors])
        slopes = np.einsum("rab,rb->ar", inverse, products[:, :n_predictors, index])
        residual = trials.values[index] - (slopes.repeat(trials.sizes, 1) * predictors).sum(axis=0)
        own = np.einsum("at,tab,bt->t", predictors, inverse.repeat(trials.sizes, 0), predictors)
        # A trial at an extreme of W is fitted more closely, which is no sign of less noise.
        free, squares = 1 - leverage - own, residual**2
        variance = trials.run_sums(squares) / trials.run_sums(free)
        offset = w - (trials.run_sums(free * w) / trials.run_sums(free)).repeat(trials.sizes)
        change = trials.run_sums(squares * offset) / trials.run_sums(free * offset**2)
        return slopes, variance, change / np.where(variance > 0, variance, np.inf)

    (a, noise_m, change_m), (total, *_) = regress(M, 2), regress(R, 2)
    slopes, noise_r, change_r = regress(R, 4)
    k = np.sqrt(noise_r / noise_m) * np.stack([np.ones(len(usable)), (change_r - change_m) / 2])
    x = np.stack([k[0] * a[0], k[0] * a[1] + k[1] * a[0]])
    paths = (a, slopes[2:], k, slopes[:2], x, total)
    on_grid = (trials.on_grid(np.where(usable, values, 0)) for values in paths)
    return Paths(*on_grid), trials.on_grid(usable) > 0


def population_paths(runs: Paths, present: Array, weights: Array) -> Paths:
    """Fit a mixed model of each value and slope. A slope and its bias are weighed alike."""

    def means(values: Array, weighed_as: Array) -> Array:
        pairs = zip(values, weighed_as, strict=True)
        return np.stack(
            [mixed_mean(x, present, weights, variance_ratio(y, present)) for x, y in pairs]
        )

    return Paths(*map(means, runs, runs._replace(k=runs.b, x=runs.c)))


# Whether the outcome's slope on the mediator is the same under a high and a low treatment.
#
# Least squares finds B + τ k, and k is a ratio of two noises. So under confounding, conditions that
# differ in noise have different slopes with one B. The test therefore allows for the gap that any δ
# could leave, whether the conditions share δ or the covariance of their errors.

#: With fewer degrees of freedom in a condition, a participant's slope there has wild tails.
_MIN_DF = 4


class Slopes(NamedTuple):
    values: Array  #: under the low treatment, under the high one, and the second less the first
    se: Array
    n_units: int
    beyond_noise: float  #: the part of the difference that unequal noise cannot account for
    p_beyond_noise: float


def slopes_by_condition(
    columns: Array,
    covariates: Array,
    design: list[DesignTerm],
    run: Array,
    unit: Array,
    delta: float | None,
) -> Slopes | None:
    """Estimate B in each condition; None if too few units have enough trials in both.

    Parameters
    ----------
    columns : (3, trial) array
        The treatment, the mediator and the outcome. A run is split at its mean treatment.
    covariates : (covariate, trial) array
    design : list of DesignTerm
    run, unit : (trial,) array
        The indices of each trial's run and of its participant.
    delta : float or None
        The δ that the user assumes. Without one, slopes are given at 0, and any δ is allowed for.
    """
    sums = _residual_sums(columns, covariates, design, run, unit)
    df, mm, mr, rr = sums[..., ((sums[0] >= _MIN_DF) & (sums[1] > 0)).all(axis=0)]
    if (n := df.shape[-1]) < MIN_PARTICIPANTS:
        return None
    weights = whole_and_jackknife_weights(n)
    weights = weights.T / weights.sum(axis=1)
    slopes, of_m = mr / mm @ weights, mm / df @ weights
    k = np.sqrt(np.maximum(rr - mr**2 / mm, 0) / (df - 1) @ weights / of_m)
    # The bias of each slope per unit of τ: with one δ, and with one covariance.
    biases = np.stack([k, k.mean(axis=0) * of_m.mean(axis=0) / of_m])
    gaps = biases[:, 1] - biases[:, 0]
    # Less one standard error, so that a gap by chance costs the test little power.
    gap = np.sign(gaps[:, 0]) * np.maximum(abs(gaps[:, 0]) - jackknife_se(gaps[:, 1:]), 0)
    deltas = [-DELTA_EDGE, DELTA_EDGE] if delta is None else [0, delta]
    explained = np.outer(tau_from_delta(np.array(deltas)), gap)

    slopes = slopes - tau_from_delta(delta or 0.0) * k.mean(axis=0)
    values = np.vstack([slopes, slopes[1] - slopes[0]])
    se, difference = jackknife_se(values[:, 1:]), values[2, 0]
    beyond = difference - np.clip(difference, explained.min(), explained.max())
    return Slopes(values[:, 0], se, n, beyond, 2 * stdtr(n - 1, -abs(beyond / se[2])))


def _residual_sums(
    columns: Array, covariates: Array, design: list[DesignTerm], run: Array, unit: Array
) -> Array:
    """Return the degrees of freedom, M'M, M'R and R'R, shaped (4, condition, unit).

    Each half of a run has its own curve in the treatment, or a dose that acts on both variables
    in a curve would pass for a change of slope.
    """
    z = columns[0] - (np.bincount(run, columns[0]) / np.maximum(np.bincount(run), 1))[run]
    half = 2 * run + (z > 0)
    order = np.argsort(half, kind="stable")
    halves = AdjustedTrials.from_columns(
        {M: columns[1, order], R: columns[2, order]},
        np.vstack([z, z * z, covariates])[:, order],
        half[order],
        (run.max() + 1, 2),
        center=True,
        design=select_trials(design, order),
        n_effects=0,
    )
    m, r = halves.values
    terms = (1 - np.square(halves.basis).sum(axis=0), m * m, m * r, r * r)
    n_units = unit.max() + 1
    place = (half % 2 * n_units + unit)[order]
    sums = np.stack([np.bincount(place, term, 2 * n_units) for term in terms])
    sums[0] = sums[0].round()
    return sums.reshape(4, 2, n_units)


@dataclass(frozen=True)
class ModeratedSlopes:
    """Every region's slopes by one method, for each group of runs."""

    method: str
    found: RegionSlopes  #: with slopes and units shaped (region, group, participant)
    grouping: Grouping  #: of those pooled runs
    is_control: Array
    distance: Array | None
    searched: bool  #: every region is a candidate; otherwise the first is the mediator
    _calibrated: dict[bytes, BackgroundSlopes] = field(default_factory=dict)

    def estimate_b(
        self, region: int, points: Array, weights: Array
    ) -> tuple[Array, Array, Confounding]:
        """Estimate a region's B at one point or two. Row 0 of `weights` is the whole sample.

        Returns B by (point, replicate), B with each source of error one step higher by (point,
        source), and those sources.
        """
        slopes = self.found.standardised[region] * self.found.units[region]
        coefficients = self.grouping.coefficients(slopes, np.isfinite(slopes), weights)
        # Two points share much of their error, so their difference is calibrated in its own right.
        turn = np.array([[-1, 1], [0.5, 0.5]]) if len(points) == 2 else np.eye(1)
        every = [self.calibrated(point) for point in turn @ points]
        own = [each[region] for each in every]
        means = turn @ points @ coefficients
        b = np.stack([each.replicate_b(row) for each, row in zip(own, means, strict=True)])
        shifted = b[:, :1] + STEP * np.diag([each.spread for each in own])

        errors = np.stack([each.relative[self.is_control] for each in every])
        correlation = np.atleast_2d(np.corrcoef(errors[:, np.isfinite(errors).all(axis=0)]))
        offset = np.array([[each.offset] for each in own])
        df, scale = CONTROL_DF[self.method], CONTROL_SCALE[self.method]
        sources = Confounding.from_controls(offset, df, scale, correlation[..., None])
        return np.linalg.solve(turn, b), np.linalg.solve(turn, shifted), sources

    def calibrated(self, point: Array) -> BackgroundSlopes:
        """Judge every region at a point. Jackknife pseudo-values stand in for the slopes."""
        if point.tobytes() not in self._calibrated:
            # Noise that differs between levels changes the units, and so what an error amounts to.
            units = self.found.units if self.searched else self.found.units[:1]
            slopes = self.found.standardised * units
            known, weights = np.isfinite(slopes), whole_and_jackknife_weights(slopes.shape[-1])
            typical = np.where(known, units, 0).sum(axis=(1, 2)) / known.sum(axis=(1, 2))
            values = np.tensordot(point, self.grouping.coefficients(slopes, known, weights), 1)
            whole, rest = np.split(values / typical[:, None], [1], axis=1)
            pseudo = whole - (rest.shape[1] - 1) * (rest - rest.mean(axis=1, keepdims=True))
            found = self.found._replace(standardised=pseudo, units=typical[:, None])
            judge = calibrate_search if self.searched else calibrate
            self._calibrated[point.tobytes()] = judge(found, self.is_control, self.distance)
        return self._calibrated[point.tobytes()]
