"""The population's paths, and their confounding, as functions of a moderator.

Such a function is held as coefficients on the first axis: a mean for each level or, for a numeric
moderator, the value at its mean and the slope. A *point* is a row of weights on these.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from cma_neuro.arrays import Array
from cma_neuro.mediation.adjustment import (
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
from cma_neuro.mediation.methods import Sample
from cma_neuro.mediation.mixed_model import (
    Estimates,
    OneWay,
    Scheme,
    Variances,
    effects,
    fit_variances,
    jackknife_covariance,
    weighted_sums,
    whole_and_jackknife_weights,
)
from cma_neuro.mediation.moments import (
    MIN_RESIDUAL_DF,
    R,
    RunFits,
    RunMoments,
    Z,
    delta_from_tau,
)
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS
from cma_neuro.mediation.run_comparison import count_compared, solve_ratio

_REFITS = 3
#: Beyond this ratio of ψ² to λ² the weights no longer change, but rounding error would.
_LARGEST_RATIO = 1e6
#: δ is shared unless its test gives less than this. A chance difference in δ shows as one in B, so
#: this is also about how many false differences the choice adds.
SEPARATE_P = 0.005


class Term(NamedTuple):
    """The effects at one point of the moderator, or their change from one point to a second."""

    label: str | float
    points: Array  #: (point, coefficient)
    distance: float = 1.0  #: between the two, in the moderator's units

    @property
    def is_change(self) -> bool:
        """Whether it compares two points."""
        return len(self.points) == 2

    @property
    def weights(self) -> Array:
        """What turns values at its points into the term's value."""
        return np.array([-1, 1]) / self.distance if self.is_change else np.ones(1)

    def combine(self, at_points: Estimates) -> Array:
        """Turn the effects at its points into the term's own, with the effects on a first axis."""
        return np.array([np.tensordot(self.weights, each, 1) for each in at_points.values()])


class Grouping(NamedTuple):
    """Where each run lies on the moderator. Arrays end in (run, participant)."""

    #: (group, ...): the runs of each level, or of a numeric moderator's lower and upper half.
    member: Array
    position: Array | None = None  #: a numeric moderator's value, less its mean

    def coefficients(
        self, values: Array, present: Array, weights: Array, ratios: Array | None = None
    ) -> Array:
        """Fit (coefficient, ..., replicate), at `ratios` that come from `variance_ratios`."""
        if ratios is None:
            ratios = np.zeros((len(self.member), 1))
        if self.position is not None:
            return _line(values, present, self.position, weights, ratios[0])
        return np.stack(
            [
                mixed_mean(values, present & runs, weights, ratios[group])
                for group, runs in enumerate(self.member)
            ]
        )

    def variance_ratios(self, values: Array, present: Array) -> Array:
        """Estimate ψ² / λ² in each level, or about the line. Replicates keep these weights."""
        if self.position is None:
            return np.array([variance_ratio(values, present & runs) for runs in self.member])
        everyone, ratio = np.ones((1, present.shape[-1])), np.zeros(1)
        for _ in range(_REFITS):
            slope = _line(values, present, self.position, everyone, ratio)[1]
            ratio = variance_ratio(values - slope[..., None] * self.position, present)
        return ratio[None]

    def people(self, present: Array) -> Array:
        """Mark who has a run in each group, shaped (..., group, participant)."""
        return np.asarray((self.member & present[..., None, :, :]).any(axis=-2))

    def by_participant(self, present: Array) -> "Grouping":
        """Pool each participant's runs of a group into one, in the order of the groups."""
        member, position = np.eye(len(self.member), dtype=bool)[:, :, None], self.position
        if position is not None:
            runs = self.member & present[..., None, :, :]
            position = (runs * position).sum(axis=-2) / np.maximum(runs.sum(axis=-2), 1)
        return Grouping(member, position)

    def locate_groups(self, present: Array) -> Array:
        """Return the point of each level, or each half's middle: (..., group, coefficient)."""
        if self.position is None:
            return np.eye(len(self.member))
        runs = self.member & present[..., None, :, :]
        middles = (runs * self.position).sum(axis=(-2, -1)) / runs.sum(axis=(-2, -1))
        return middles[..., None] ** np.arange(2)

    def effective_size(self, point: Array, present: Array) -> Array:
        """Count the equally weighted participants who would be as good a sample for `point`.

        It is about the size of the smaller group where groups are very unequal, and so gives an
        interval the right degrees of freedom (Bell and McCaffrey, 2002).
        """
        has, (member, position) = self.people(present), self.by_participant(present)
        columns = member if position is None else (1.0, position)
        design = np.array([has * column for column in columns], float)
        inverse = np.linalg.pinv(np.einsum("a...gn,b...gn->...ab", design, design))
        shares = np.square(np.einsum("...a,a...gn->...gn", point @ inverse, design)).sum(axis=-2)
        return np.maximum(shares.sum(axis=-1) ** 2 / np.square(shares).sum(axis=-1), 2.0)


class Paths(NamedTuple):
    """Least-squares slopes, each shaped (coefficient, mediator, replicate); see `RunFits`."""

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

    @classmethod
    def from_interactions(cls, runs: "Paths", present: Array, weights: Array) -> "Paths":
        """Fit a mixed model of each value and slope that `run_interactions` gives."""
        weighed_as = np.array(runs._replace(k=runs.b, x=runs.c))
        everywhere = np.broadcast_to(present, weighed_as.shape)
        ratios = variance_ratio(weighed_as, everywhere)
        return cls(*mixed_mean(np.array(runs), everywhere, weights, ratios))

    def at(self, points: Array) -> "Paths":
        """Return the paths at these points, which then are the first axis."""
        return Paths(*(np.tensordot(points, values, 1) for values in self))

    @property
    def whole(self) -> "Paths":
        """The paths of the whole sample, which is the first replicate."""
        return Paths(*(values[..., :1] for values in self))

    def tau_at(self, b: Array) -> Array:
        """Return the τ at which B is `b`."""
        return (self.b - b) / self.k

    def effects(self, tau: Array | float) -> Estimates:
        """Return the effects of paths at some points (Theorems 1 and 2)."""
        b, c = self.b - tau * self.k, self.c + tau * self.x
        return effects(delta_from_tau(tau), self.a, b, c, self.total)


def variance_ratio(values: Array, present: Array) -> Array:
    """Estimate ψ² / λ² from one value of each run by REML, shaped (..., 1)."""
    model = OneWay.from_runs(values, present, np.ones((1, present.shape[-1])))
    psi2, lambda2 = fit_variances(model, reml=True)
    return np.minimum(psi2 / lambda2, _LARGEST_RATIO)


def mixed_mean(values: Array, present: Array, weights: Array, ratio: Array) -> Array:
    """Return the population's mean for each row of `weights`, where ψ² / λ² is `ratio`."""
    return OneWay.from_runs(values, present, weights).mean(Variances(ratio, np.ones(())))


def _line(values: Array, present: Array, position: Array, weights: Array, ratio: Array) -> Array:
    """Fit the intercept and the slope, by generalised least squares."""
    one = np.ones(())
    pairs = [(one, one), (one, position), (position, position), (values, one), (values, position)]
    n, w, ww, y, wy = (_product(u, v, present, weights, ratio) for u, v in pairs)
    spread = n * ww - w * w
    slope = (n * wy - w * y) / np.where(spread > 1e-10 * n * ww, spread, np.nan)
    return np.stack([(y - slope * w) / n, slope])


def _product(u: Array, v: Array, present: Array, weights: Array, ratio: Array) -> Array:
    """Return u′ V⁻¹ v, where V = I + ratio 11′ is the covariance of a participant's runs."""
    first, second = np.where(present, u, 0), np.where(present, v, 0)
    shrinkage = ratio / (1 + ratio * present.sum(axis=-2))
    terms = (first * second).sum(axis=-2) - shrinkage * first.sum(axis=-2) * second.sum(axis=-2)
    return weighted_sums(terms, weights)


class ModeratedTau(NamedTuple):
    """Each mediator's τ as a function of the moderator."""

    confounding: Confounding  #: with a source for each group
    loadings: Array  #: (coefficient, mediator, source): turns their τ into coefficients
    p_same: Array  #: of the test that all groups have one δ; NaN where a group is too small

    def at(self, points: Array) -> tuple[Array, Array, Confounding]:
        """Return τ at some points, τ with each source of error one step higher, and the sources."""
        loadings = np.tensordot(points, self.loadings, 1)
        tau = (loadings * self.confounding.value.T).sum(axis=-1, keepdims=True)
        return tau, tau + STEP * loadings, self.confounding


def fit_moderated_tau(
    moments: RunMoments, grouping: Grouping, weights: Array, scheme: Scheme
) -> ModeratedTau:
    """Solve nc's equation along a moderator, which must be among the covariates of `moments`.

    Those have the mediators on their first axis. The first row of `weights` is the whole sample.
    """
    groups = [_Group.from_runs(moments, runs) for runs in grouping.member]
    p_same = np.full(len(moments.n), np.nan)
    smallest = np.min([group.moments.n_participants for group in groups], axis=0)
    tested = smallest >= MIN_PARTICIPANTS
    if tested.any():
        jackknife = whole_and_jackknife_weights(moments.n.shape[-1])
        equations = np.stack([group.sum_equation(tested, jackknife) for group in groups], axis=2)
        p_same[tested] = _test_same_delta(equations, smallest[tested])

    # Where δ is shared, every source has the equation of all runs, and the first one serves.
    equations = np.stack([_sum_equation(moments, weights)] * len(groups), axis=1)
    sizes = np.tile(count_compared(moments), (len(groups), 1))
    loadings = np.zeros((len(moments.n), len(groups), len(groups)))
    loadings[..., 0] = 1 if grouping.position is None else (1, 0)
    differs = p_same < SEPARATE_P
    if differs.any():
        for source, group in enumerate(groups):
            equations[:, source, differs] = group.sum_equation(differs, weights)
            sizes[source, differs] = count_compared(group.moments)[differs]
        loadings[differs] = np.linalg.inv(grouping.locate_groups(moments.n[differs] > 0))

    numerator, denominator = equations
    tau = solve_ratio(numerator[..., 0], denominator[..., 0])
    confounding = Confounding.from_equations(tau, numerator, denominator, scheme, sizes)
    return ModeratedTau(confounding, loadings.swapaxes(0, 1), p_same)


class _Group(NamedTuple):
    """The runs of one level or half, and the participants who have any."""

    moments: RunMoments
    people: Array

    @classmethod
    def from_runs(cls, moments: RunMoments, runs: Array) -> "_Group":
        """Keep the `runs`, on as small a grid as holds them."""
        runs = runs & moments.n.any(axis=0)
        rows, people = runs.sum(axis=1) > 0, runs.sum(axis=0) > 0
        kept = moments.map(lambda values: values.compress(rows, -2)).select_participants(people)
        return cls(kept.drop_runs(~runs[rows][:, people]), people)

    def sum_equation(self, mediators: Array, weights: Array) -> Array:
        """Return the equation of some mediators, for `weights` of all participants."""
        chosen = self.moments if mediators.all() else self.moments[mediators]
        return _sum_equation(chosen, weights[:, self.people])


def _sum_equation(moments: RunMoments, weights: Array) -> Array:
    """Return τ's numerator and denominator, shaped (2, mediator, replicate)."""
    numerator, denominator = Sample(moments).resampled(weights).equation.combine()
    return np.stack([numerator[0], denominator[0, 0]])


def _test_same_delta(equations: Array, smallest: Array) -> Array:
    """Compare how far each group's equation misses the common τ, as Hansen's test does.

    `equations` is shaped (2, mediator, group, replicate), and `smallest` counts participants.
    """
    df = equations.shape[2] - 1
    is_known = np.isfinite(equations).all(axis=(0, 2, 3))
    numerators, denominators = equations = np.nan_to_num(equations)
    common = solve_ratio(*equations[..., :1].sum(axis=2, keepdims=True))
    # Misses in proportion to the denominators would only mean another common τ.
    across = np.linalg.svd(denominators[:, None, :, 0])[2][:, 1:]
    contrasts = across @ (numerators - common * denominators)
    whole, replicates = contrasts[..., 0], contrasts[..., 1:]
    precision = np.linalg.pinv(jackknife_covariance(replicates[:, None], replicates[:, :, None]))
    statistic = np.einsum("ma,mab,mb->m", whole, precision, whole) / df
    return np.where(is_known, fdtrc(df, smallest - 1, statistic), np.nan)


def run_interactions(
    mediators: Array,
    variables: Array,
    covariates: Array,
    terms: list[DesignTerm],
    cell: Array,
    shape: tuple[int, int],
) -> Array:
    """Fit each run's `Paths`, shaped (path, value or slope, mediator, cell); NaN where it has none.

    This is for a numeric moderator W that changes from trial to trial::

        M ~ W + Z + ZW,    R ~ W + Z + ZW + M + MW

    `variables` are Z, R and W, and `covariates` include W. It is centred within the run, so that
    only differences between a run's trials count. Only the `mediators` may have gaps.
    """

    def adjust(rows: Array) -> tuple[AdjustedTrials, Array]:
        (z, r, w), run = variables[:, rows], cell[rows]
        w = w - np.bincount(run, w)[run] / np.bincount(run)[run]
        columns, design = {Z: z, "ZW": z * w, R: r}, select_trials(terms, rows)
        trials = AdjustedTrials.from_columns(
            columns, covariates[:, rows], run, shape, center=True, design=design, n_effects=2
        )
        return trials, w

    known = np.isfinite(mediators)
    trials, w = adjust(np.ones(len(cell), bool))
    paths = np.full((len(Paths._fields), 2, len(mediators), np.prod(shape)), np.nan)
    paths[..., trials.cells] = _fit_interactions(trials, w, np.where(known, mediators, 0))
    for index in np.flatnonzero(~known.all(axis=1)):
        # A run with a gap is fitted anew, and where runs share slopes, all are.
        redone = np.isin(cell, cell[~known[index]]) | bool(len(trials.shared))
        paths[:, :, index, np.unique(cell[redone])] = np.nan
        rows = redone & known[index]
        if rows.any():
            own, w = adjust(rows)
            found = _fit_interactions(own, w, mediators[None, index, rows])
            paths[:, :, index, own.cells] = found[:, :, 0]
    return paths


def _fit_interactions(trials: AdjustedTrials, w: Array, mediators: Array) -> Array:
    """Fit the runs of `trials` from their products, weighted by 1, by W and by its square."""
    powers = w ** np.arange(3)[:, None]
    freedom = trials.run_sums((1 - np.square(trials.basis).sum(axis=0)) * powers)[:, None]
    adjusted = trials.adjust(mediators), trials.adjust(mediators * w)
    products = np.empty((3, len(mediators), len(trials.starts), 5, 5))
    for run, (start, size) in enumerate(zip(trials.starts, trials.sizes, strict=True)):
        rows = slice(start, start + size)
        columns = np.empty((len(mediators), 5, size))  # Z, ZW, M, MW and R
        columns[:, [0, 1, 4]] = trials.values[:, rows]
        columns[:, 2], columns[:, 3] = (each[:, rows] for each in adjusted)
        products[:, :, run] = columns * powers[:, None, None, rows] @ columns.swapaxes(1, 2)

    design = products[0, ..., :4, :4]
    usable = np.linalg.det(design) > 1e-9 * np.einsum("...aa->...a", design).prod(axis=-1)
    usable &= freedom[0].round() - 4 >= MIN_RESIDUAL_DF
    products[:, ~usable] = np.eye(5)

    def regress(target: int, count: int) -> tuple[Array, Array, Array]:
        """Return the slopes, the residual variance, and the slope of its logarithm on W."""
        of_predictors, shared = products[..., :count, :count], products[..., :count, target]
        inverse = np.linalg.inv(of_predictors[0])
        slopes = np.einsum("mrab,mrb->mra", inverse, shared[0])
        fitted = np.einsum("pmrab,mrb->pmra", of_predictors, slopes)
        squares = products[..., target, target] + ((fitted - 2 * shared) * slopes).sum(axis=-1)
        # A trial at an extreme of W is fitted more closely, which is no sign of less noise.
        free = freedom - np.einsum("mrab,pmrab->pmr", inverse, of_predictors)
        variance, middle = np.maximum(squares[0], 0) / free[0], free[1] / free[0]
        change = (squares[1] - middle * squares[0]) / (free[2] - middle * free[1])
        return np.moveaxis(slopes, -1, 0), variance, np.where(variance > 0, change / variance, 0)

    (a, noise_m, change_m), (slopes, noise_r, change_r) = regress(2, 2), regress(4, 4)
    k = np.sqrt(noise_r / noise_m) * np.stack([np.ones(usable.shape), (change_r - change_m) / 2])
    x = np.stack([k[0] * a[0], k[0] * a[1] + k[1] * a[0]])
    return np.where(usable, Paths(a, slopes[2:], k, slopes[:2], x, regress(4, 2)[0]), np.nan)


@dataclass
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
        self, regions: Array, points: Array, weights: Array
    ) -> tuple[Array, Array, Confounding]:
        """Estimate some regions' B at one point or two. Row 0 of `weights` is the whole sample.

        Returns B by (point, region, replicate), B with each source of error one step higher by
        (point, region, source), and those sources.
        """
        slopes = self.found.standardised[regions] * self.found.units[regions]
        coefficients = self.grouping.coefficients(slopes, np.isfinite(slopes), weights)
        # Two points share much of their error, so their difference is calibrated in its own right.
        turn = np.array([[-1, 1], [0.5, 0.5]]) if len(points) == 2 else np.eye(1)
        every = list(map(self._calibrate, turn @ points))
        own = [each[regions] for each in every]
        means = np.tensordot(turn @ points, coefficients, 1)
        b = np.stack([each.replicate_b(row) for each, row in zip(own, means, strict=True)])
        spreads = np.array([each.spread for each in own])
        shifted = b[..., :1] + STEP * spreads[..., None] * np.eye(len(own))[:, None]

        errors = np.stack([each.relative[self.is_control] for each in every])
        correlation = np.atleast_2d(np.corrcoef(errors[:, np.isfinite(errors).all(axis=0)]))
        offsets = np.array([each.offset for each in own])
        df, scale = CONTROL_DF[self.method], CONTROL_SCALE[self.method]
        sources = Confounding.from_controls(offsets, df, scale, correlation[..., None])
        b, shifted = (np.tensordot(np.linalg.inv(turn), values, 1) for values in (b, shifted))
        return b, shifted, sources

    def _calibrate(self, point: Array) -> BackgroundSlopes:
        """Judge every region at a point, once for all batches of a search."""
        if point.tobytes() not in self._calibrated:
            pseudo_values, units = self._pseudo_values
            found = RegionSlopes(np.tensordot(point, pseudo_values, 1), units, self.found.likeness)
            judge = calibrate_search if self.searched else calibrate
            self._calibrated[point.tobytes()] = judge(found, self.is_control, self.distance)
        return self._calibrated[point.tobytes()]

    @cached_property
    def _pseudo_values(self) -> tuple[Array, Array]:
        """The coefficients' jackknife pseudo-values, which stand in for slopes, and their units."""
        # Noise that differs between levels changes the units, and so what an error amounts to.
        units = self.found.units if self.searched else self.found.units[:1]
        slopes = self.found.standardised * units
        known, weights = np.isfinite(slopes), whole_and_jackknife_weights(slopes.shape[-1])
        typical = (np.where(known, units, 0).sum(axis=(1, 2)) / known.sum(axis=(1, 2)))[:, None]
        values = self.grouping.coefficients(slopes, known, weights) / typical
        whole, rest = values[..., :1], values[..., 1:]
        return whole - (rest.shape[-1] - 1) * (rest - rest.mean(axis=-1, keepdims=True)), typical
