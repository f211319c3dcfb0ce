"""From trials to run moments, without the covariates, the design's terms and far-out trials."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cma_neuro.arrays import Array
from cma_neuro.mediation.items import ItemModel, fit_items
from cma_neuro.mediation.moments import MIN_RESIDUAL_DF, RunMoments

#: A sum of squares that falls to this share of what it was is rounding error.
NEGLIGIBLE = 1e-20

#: The shortest run that can be fitted, and the trials beyond it that each further slope takes.
_SHORTEST_RUN, _TRIALS_PER_SLOPE = MIN_RESIDUAL_DF + 3, 3
_RUNS_PER_SHARED_SLOPE = 2
#: A trend that leaves less than this share of the treatment's variance is confounded with it.
#: A design of two halves keeps a quarter. One run may fall to the second share by chance, and to
#: leave its drift in A for that would bias the mean.
_KEPT_IN_DESIGN, _KEPT_IN_RUN = 1 / 3, 0.05

#: The fewest and the most shams of a run. More are steadier, but stray from its spectrum.
_SHAMS, _TRIALS_PER_SHAM = (4, 10), 8

#: In robust standard deviations. Normal noise does not reach the first. A column that passes it
#: on more than a share of its trials has smaller spikes too, and is held to the second.
FAR, FAR_AMONG_SPIKES, _SPIKY_SHARE = 5.0, 3.0, 0.002
_TAIL = 0.1

#: So many columns are worked on together. More would add to the peak of memory.
COLUMNS_AT_ONCE = 50


def batches(n_columns: int) -> list[slice]:
    """Cut an atlas's columns into parts that are small enough to copy."""
    return [slice(first, first + COLUMNS_AT_ONCE) for first in range(0, n_columns, COLUMNS_AT_ONCE)]


def run_starts(cell: Array) -> Array:
    """Find each run's first trial, among trials that are sorted by their run's `cell`."""
    return np.flatnonzero(np.concatenate([cell[:1] >= 0, cell[1:] != cell[:-1]]))


def run_sums(values: Array, starts: Array) -> Array:
    """Sum the last axis within each run."""
    return np.add.reduceat(values, starts, axis=-1)


def run_ranges(values: Array, starts: Array) -> tuple[Array, Array]:
    """Find each run's lowest and highest value, which are NaN if it has none."""
    return np.fmin.reduceat(values, starts, axis=-1), np.fmax.reduceat(values, starts, axis=-1)


def repeat_for_trials(per_run: Array, starts: Array, n_trials: int) -> Array:
    """Repeat a value of each run for its trials."""
    return per_run.repeat(np.append(starts[1:], n_trials) - starts, axis=-1)


def mark_varying_runs(values: Array, starts: Array) -> Array:
    """Mark the trials of the runs in which the values change."""
    lowest, highest = run_ranges(values, starts)
    return repeat_for_trials(highest > lowest, starts, values.shape[-1])


def centre_within_runs(values: Array, starts: Array) -> Array:
    """Subtract each run's mean, which also stands in for a missing value."""
    known = np.isfinite(values)
    means = run_sums(np.where(known, values, 0), starts) / np.maximum(run_sums(known, starts), 1)
    return np.where(known, values - repeat_for_trials(means, starts, values.shape[-1]), 0)


def normalise(values: Array, starts: Array) -> Array:
    """Scale each run to a norm of 1. A run of zeros stays so."""
    norm = np.sqrt(run_sums(values * values, starts))
    return values / repeat_for_trials(np.where(norm > 0, norm, 1), starts, values.shape[-1])


def project_out(values: Array, basis: Iterable[Array], starts: Array) -> Array:
    """Return the residuals within runs: exactly 0 in a run where only rounding error is left."""
    n_trials = values.shape[-1]
    before = run_sums(values * values, starts)
    for direction in basis:
        slope = run_sums(values * direction, starts)
        values = values - direction * repeat_for_trials(slope, starts, n_trials)
    vanished = run_sums(values * values, starts) <= NEGLIGIBLE * before
    return values * repeat_for_trials(~vanished, starts, n_trials) if vanished.any() else values


def orthonormalise(columns: Iterable[Array], basis: Sequence[Array], starts: Array) -> list[Array]:
    """Return the directions that `columns` add to `basis`. One that adds nothing in a run is 0."""
    added: list[Array] = []
    for column in columns:
        added.append(normalise(project_out(column, [*basis, *added], starts), starts))
    return added


def count_directions(basis: Iterable[Array], starts: Array) -> Array:
    """Count the directions of an orthonormal `basis` that each run has."""
    squares = (run_sums(direction**2, starts) for direction in basis)
    return sum(squares, np.zeros(len(starts))).round()


class DesignTerm(NamedTuple):
    """Columns that a run takes all or none of, so that their coding does not matter."""

    columns: Array  #: (column, trial)
    #: A trend has one column, and adjusts A too. Other terms are made orthogonal to the treatment.
    is_trend: bool = False


def select_trials(terms: Sequence[DesignTerm], trials: Array | slice) -> list[DesignTerm]:
    return [term._replace(columns=term.columns[:, trials]) for term in terms]


def demote_confounded(
    terms: Sequence[DesignTerm], treatment: Array, starts: Array
) -> list[DesignTerm]:
    """Keep as trends only those that the design can tell from the centred `treatment`."""
    sizes = np.diff(starts, append=len(treatment))
    mean = orthonormalise([np.ones(len(treatment))], [], starts)
    varies = run_sums(treatment**2, starts) > 0
    trends: list[Array] = []
    judged = []
    for term in terms:
        if term.is_trend:
            trends += orthonormalise(term.columns, [*mean, *trends], starts)
            kept = _variance_kept(treatment, mean, trends, starts)
            by_chance = 1 - count_directions(trends, starts) / np.maximum(sizes - 1, 1)
            if kept @ varies < _KEPT_IN_DESIGN * (by_chance @ varies):
                term = term._replace(is_trend=False)
        judged.append(term)
    return judged


def design_directions(
    terms: Sequence[DesignTerm], effects: Sequence[Array], basis: Sequence[Array], starts: Array
) -> tuple[list[Array], Array]:
    """Turn the design's terms into orthonormal directions to project out.

    Whatever the mediator and the outcome both follow makes their residuals correlate: habituation,
    the last trial's treatment, or conditions that the contrast pools. A run gets its own slopes on
    as many of these terms as it can afford. Runs that are too short for a term share one slope on
    it.

    Parameters
    ----------
    terms
        The most important first.
    effects
        The columns whose slopes are wanted: the treatment, and any interaction with it.
    basis
        The mean and the covariates, orthonormal within each run.

    Returns
    -------
    own : list of (trial,) arrays
        The directions that runs have their own slopes on, orthonormal within each run.
    shared : (direction, trial) array
        Those that the short runs have one slope on, orthonormal over the study.
    """
    n_trials = len(basis[0])
    sizes = np.diff(starts, append=n_trials)
    spare = sizes - count_directions(basis, starts) - 2 - MIN_RESIDUAL_DF
    room = np.clip(np.minimum((sizes - _SHORTEST_RUN) // _TRIALS_PER_SLOPE, spare), 0, None)
    own: list[Array] = []
    left_over = []
    for term in terms:
        taken = [*basis, *own]
        directions = orthonormalise(
            term.columns, [*taken, *orthonormalise(effects, taken, starts)], starts
        )
        if term.is_trend and len(effects):
            (trend,) = orthonormalise(term.columns, taken, starts)
            is_apart = _variance_kept(effects[0], basis, [*own, trend], starts) >= _KEPT_IN_RUN
            directions = [
                np.where(repeat_for_trials(is_apart, starts, n_trials), trend, *directions)
            ]
        needed = count_directions(directions, starts)
        fits = needed <= room
        room -= needed * fits
        kept = (x * repeat_for_trials(fits, starts, n_trials) for x in directions)
        own += [direction for direction in kept if direction.any()]
        shares = repeat_for_trials(~fits & (spare >= 0), starts, n_trials)
        if shares.any():
            left_over.append(term._replace(columns=term.columns * shares))
    return own, _shared_directions(left_over, effects, [*basis, *own], starts)


def _variance_kept(
    treatment: Array, basis: Sequence[Array], further: Sequence[Array], starts: Array
) -> Array:
    """Give the share of the treatment's variance beyond `basis` that is beyond `further` too."""
    before = project_out(treatment, basis, starts)
    after = project_out(before, further, starts)
    return run_sums(after**2, starts) / np.maximum(run_sums(before**2, starts), 1e-300)


def _shared_directions(
    terms: Sequence[DesignTerm], effects: Sequence[Array], basis: Sequence[Array], starts: Array
) -> Array:
    """Span each of the `terms` that enough runs share."""
    shared = np.empty((0, len(basis[0])))
    if not terms:
        return shared
    protected = [*basis, *orthonormalise(effects, basis, starts)]
    for term in terms:
        columns = project_out(term.columns, basis if term.is_trend else protected, starts)
        widened = _span(shared, columns)
        n_runs = np.count_nonzero(run_sums(abs(widened).sum(axis=0), starts))
        if n_runs >= _RUNS_PER_SHARED_SLOPE * len(widened):
            shared = widened
    return shared


def _span(directions: Array, columns: Array) -> Array:
    """Return orthonormal rows that span both, and are exactly 0 on the trials where both are."""
    rows = np.vstack([directions, columns / max(np.linalg.norm(columns), 1e-300)])
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    return axes[sizes > 1e-9 * sizes.max()] * rows.any(axis=0)


@dataclass(frozen=True)
class AdjustedTrials:
    """Complete trials, sorted by run, with the means, covariates and design's terms taken out."""

    columns: tuple[str, ...]
    values: Array  #: (column, trial)
    basis: Array  #: (direction, trial): what was taken out, orthonormal within each run
    shared: Array  #: (direction, trial): the same for short runs together, orthonormal over them
    weights: Array  #: of each trial's residuals. They change B, and not A or the total effect
    shams: Array  #: (sham, trial): see `_shams`; none if the order of the trials is not known
    starts: Array  #: each run's first trial
    cells: Array  #: each run's flat position in the (run, participant) grid
    shape: tuple[int, int]
    #: If the stimuli are a sample: what the last of the `shared` directions say of them.
    items: ItemModel | None = field(default=None, kw_only=True)

    @classmethod
    def from_columns(
        cls,
        columns: Mapping[str, Array],
        covariates: Array,
        cell: Array,
        shape: tuple[int, int],
        *,
        center: bool,
        ordered: bool = False,
        design: Sequence[DesignTerm] = (),
        n_effects: int = 1,
        share_slopes: bool = True,
        equal_weights: bool = False,
        items: Array | None = None,
    ) -> "AdjustedTrials":
        """Project the covariates out of all columns within each run, which is Theorem C.1.

        The first column is Z. `ordered` says that each run's trials are in the order of time.
        Covariates are centred even where the columns are not, or their coding would matter.
        The terms of the `design` go too, but spare the slopes on the first `n_effects` columns.
        Without `share_slopes`, a run that is too short for a term keeps it.
        With `equal_weights`, both values of Z count alike in B, however rare one of them is.
        `items` numbers the stimuli that participants share, whose effects go with the slopes.
        """
        starts = run_starts(cell)
        raw = list(columns.values())
        basis = orthonormalise([np.ones(len(cell)), *covariates], [], starts)
        own, shared = design_directions(design, raw[:n_effects], basis, starts)
        basis += own
        shared = shared if share_slopes else shared[:0]
        of_items = None
        if items is not None and share_slopes:
            shared, of_items = fit_items(raw, items, cell, cell % shape[1], basis, shared)
        weights = np.ones(len(cell))
        if equal_weights:
            with_treatment = [*basis, *orthonormalise(raw[:1], basis, starts)]
            weights = _equal_weights(raw[0], with_treatment, starts)
        if not center:
            del basis[0]
        # Column by column, the work stays in the processor's cache.
        values = np.stack([project_out(column, basis, starts) for column in raw])
        _remove_shared(values, shared, starts)
        return cls(
            columns=tuple(columns),
            values=values,
            basis=np.array(basis).reshape(len(basis), len(cell)),
            shared=shared,
            weights=weights,
            shams=_shams(values[0], basis, starts) if ordered else values[:0],
            starts=starts,
            cells=cell[starts],
            shape=shape,
            items=of_items,
        )

    def adjust(self, values: Array, *, treatment: bool = False, in_place: bool = False) -> Array:
        """Take the same out of many further columns, and if asked the treatment too.

        A column with gaps is adjusted on the trials that it has, and is NaN on the others.
        """
        adjusted = values if in_place else values.astype(float)
        if len(self.shared):
            for rows in self._runs:
                adjusted[:, rows] = residuals(adjusted[:, rows], self.basis[:, rows])
            _remove_shared(adjusted, self.shared, self.starts)
        basis = self._with_treatment if treatment else self.basis
        for rows in self._runs:
            adjusted[:, rows] = residuals(adjusted[:, rows], basis[:, rows])
        return adjusted

    def reduce(self, candidates: Array) -> Array:
        """Return `RunDirections.products` of centred trials, with the runs on a last axis.

        The (column, trial) `candidates` have no gaps, and are overwritten.
        """
        if len(self.shared):
            self.adjust(candidates, in_place=True)
        products = []
        for rows, run in zip(self._runs, self._directions, strict=True):
            block = candidates[:, rows] - candidates[:, rows.start, None]  # a mean costs digits
            products.append(run.products(run.stacked @ block.T, np.square(block) @ run.weights))
        return np.stack(products, axis=-1)

    def run_sums(self, values: Array) -> Array:
        """Sum the last axis within each run."""
        return run_sums(values, self.starts)

    def of_run(self, cell: int) -> "RunDirections":
        """Return what to project the candidate mediators of one run on."""
        return self._directions[np.searchsorted(self.cells, cell)]

    @cached_property
    def errors(self) -> Array:
        """The values without the treatment."""
        direction = self._with_treatment[:1]
        others = [project_out(column, direction, self.starts) for column in self.values[1:]]
        return np.stack([np.zeros(len(self.weights)), *others])

    @cached_property
    def _runs(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise([*self.starts.tolist(), len(self.weights)])]

    @cached_property
    def _with_treatment(self) -> Array:
        return np.vstack([normalise(self.values[0], self.starts), self.basis])

    @cached_property
    def _directions(self) -> list["RunDirections"]:
        basis, weights = self._with_treatment, self.weights
        weighted = self.values + project_out(self.errors * (weights - 1), basis, self.starts)
        stacked = np.vstack([weighted, self.shams, basis, basis * weights])
        return [
            RunDirections(
                stacked=stacked[:, rows],
                basis=basis[:, rows],
                shared=self.shared[:, rows],
                weights=weights[rows],
                along_shams=self.values[:, rows] @ self.shams[:, rows].T,
                overlap=basis[:, rows] * weights[rows] @ basis[:, rows].T,
            )
            for rows in self._runs
        ]

    @cached_property
    def sizes(self) -> Array:
        """The number of trials in each run."""
        return np.diff(self.starts, append=self.values.shape[1])

    def on_grid(self, per_run: Array) -> Array:
        """Place a value of each run on the (run, participant) grid, with 0 for an absent run."""
        grid = np.zeros((*per_run.shape[:-1], self.shape[0] * self.shape[1]))
        grid[..., self.cells] = per_run
        return grid.reshape(*per_run.shape[:-1], *self.shape)

    def per_trial(self, grid: Array) -> Array:
        """Repeat a value of each run for its trials."""
        return np.repeat(grid.ravel()[self.cells], self.sizes)

    def rows_of(self, cell: int) -> Array:
        """List the trials of one run."""
        run = np.searchsorted(self.cells, cell)
        return self.starts[run] + np.arange(self.sizes[run])

    def moments(self, label: Array, covariates: Array) -> RunMoments:
        """Sum each run's cross-products. `label` and `covariates` are as in `RunMoments`."""
        absorbed, n_shams = (count_directions(x, self.starts) for x in (self.basis, self.shams))
        slopes = self.run_sums(self.values * self._with_treatment[0])
        products = slopes * slopes[:, None]
        for row, column in combinations_with_replacement(range(1, len(self.columns)), 2):
            products[row, column] += self.run_sums(
                self.weights * self.errors[row] * self.errors[column]
            )
            products[column, row] = products[row, column]
        along = self.run_sums(self.values[:, None] * self.shams)
        sham_products = np.einsum("asr,bsr->abr", along, along)
        lag = self._treatment_autocorrelation() * products[0, 0]
        per_run = (self.sizes, absorbed, products, sham_products, n_shams, lag)
        return RunMoments(self.columns, *[*map(self.on_grid, per_run), label, covariates])

    def _treatment_autocorrelation(self) -> Array:
        """Measure it in each run, about Z's mean; 0 if the order of the trials is unknown."""
        if not len(self.shams):
            return np.zeros(len(self.starts))
        means = np.repeat(self.run_sums(self.values[0]) / self.sizes, self.sizes)
        centred = normalise(self.values[0] - means, self.starts)
        following = np.roll(centred, -1)
        following[self.starts - 1] = 0
        return self.run_sums(centred * following)


class RunDirections(NamedTuple):
    """What to project a run's candidate mediators on, be they regions or voxels."""

    #: The columns with their residuals weighted, the shams, the basis, and the basis weighted.
    stacked: Array
    basis: Array  #: the treatment's direction, and then what was taken out
    shared: Array  #: its part of the directions that must be taken out of a candidate beforehand
    weights: Array
    along_shams: Array  #: (column, sham)
    overlap: Array  #: the weighted products of the basis

    def products(self, sums: Array, squares: Array) -> Array:
        """Return the candidates' row of the products and of the sham products.

        `sums` are their projections on the `stacked` directions, and `squares` their sums of
        squares, by the `weights`. The result is shaped (2, column, candidate).
        """
        n_columns, n_basis = len(self.along_shams), len(self.basis)
        row, along = sums[:n_columns], sums[n_columns : -2 * n_basis]
        slopes, weighted_slopes = sums[-2 * n_basis : -n_basis], sums[-n_basis:]
        # The weighted squares of the residuals, multiplied out so that one pass is enough.
        taken_out = slopes * (2 * weighted_slopes - self.overlap @ slopes)
        spread = squares - taken_out.sum(axis=0) + slopes[0] ** 2
        rows = np.array([row, self.along_shams @ along])
        rows[0, 1] = spread * (spread > NEGLIGIBLE**0.5 * squares)
        rows[1, 1] = np.square(along).sum(axis=0)
        return rows


def residuals(block: Array, directions: Array) -> Array:
    """Take orthonormal `directions` out of one run's (column, trial) `block`. Gaps stay NaN."""
    before = np.einsum("ct,ct->c", block, block)
    gappy = np.flatnonzero(~np.isfinite(before))
    with np.errstate(invalid="ignore"):
        rest = block - np.dot(block @ directions.T, directions)  # `@` is slow for one direction
    if len(gappy):
        known = np.isfinite(block[gappy])
        values = np.where(known, block[gappy], 0)
        # On a column's own trials the directions are no longer orthonormal, and some may vanish.
        products = (known[:, None] * directions) @ directions.T + 1e-13 * np.eye(len(directions))
        slopes = np.linalg.solve(products, (values @ directions.T)[..., None])[..., 0]
        rest[gappy] = known * (values - slopes @ directions)
        before[gappy] = np.square(values).sum(axis=1)
    rest[np.einsum("ct,ct->c", rest, rest) <= NEGLIGIBLE * before] = 0
    if len(gappy):
        rest[gappy] = np.where(known, rest[gappy], np.nan)
    return rest


def _shams(treatment: Array, basis: list[Array], starts: Array) -> Array:
    """Make contrasts in which no effect can show, but noise shows as in the treatment.

    Each is the treatment times a slow cosine. It weighs the same trials and has much the same
    spectrum, so it measures a slope's noise under autocorrelation and unequal variances too.
    """
    n_trials = len(treatment)
    sizes = repeat_for_trials(np.diff(starts, append=n_trials), starts, n_trials)
    phase = (
        np.pi * (np.arange(n_trials) - repeat_for_trials(starts, starts, n_trials) + 0.5) / sizes
    )
    counts = np.clip(sizes // _TRIALS_PER_SHAM, *_SHAMS)
    orders = np.arange(1, counts.max() + 1)[:, None]
    waves = treatment * np.cos(orders * phase) * (orders <= counts)
    beyond = project_out(waves, [*basis, normalise(treatment, starts)], starts)
    return np.array(orthonormalise(beyond, [], starts))


def _remove_shared(columns: Array, shared: Array, starts: Array) -> None:
    """Take the `shared` directions out of the columns, in place. A run of zeros stays so."""
    if not len(shared):
        return
    for part in batches(len(columns)):
        known = np.nan_to_num(columns[part])
        varies = repeat_for_trials(run_sums(known**2, starts) > 0, starts, known.shape[1])
        columns[part] -= known @ shared.T @ shared * varies


def _equal_weights(treatment: Array, taken: Sequence[Array], starts: Array) -> Array:
    """Weigh the residuals so that each condition has half of a run's degrees of freedom."""
    free = 1 - np.square(taken).sum(axis=0)
    is_high = treatment == treatment.max()
    low, high = (
        repeat_for_trials(run_sums(free * side, starts), starts, len(free))
        for side in (~is_high, is_high)
    )
    # A condition with a single trial has no slope to give a weight to.
    has_both = np.minimum(low, high) > 1e-6
    own = np.where(is_high, high, low)
    return np.divide(low + high, 2 * own, out=np.ones(len(free)), where=has_both)


class Peers:
    """The trials of each run and condition, among which a value may be far out.

    A spike that the mediator and the outcome share passes for B. Choosing trials by the mediator
    does not bias B, whereas choosing them by the outcome would. Condition −1 is never judged.
    """

    def __init__(self, run: Array, condition: Array) -> None:
        self.counts = condition >= 0
        self.runs, self.conditions = _Groups(run), _Groups(condition + 1)
        self.cells = _Groups(self.runs.group * len(self.conditions.sizes) + self.conditions.group)

    @np.errstate(divide="ignore", invalid="ignore")
    def find_far_out(self, column: Array) -> Array:
        """Mark the values that are far from the median of their condition in their run.

        None is in a column with few distinct values, or on the long side of a skewed one, where A
        would suffer.
        """
        column = np.where(self.counts & np.isfinite(column), column, np.nan)
        deviations = column - self.cells.quantile(column, 0.5)[self.cells.group]
        spreads = self.runs.quantile(abs(deviations), 0.5) / ndtri(0.75)
        measured = spreads[np.isfinite(spreads)]
        # A short run's own spread may be small by chance.
        spreads = np.maximum(spreads, np.median(measured) if len(measured) else 0)
        scores = deviations / np.where(spreads > 0, spreads, np.nan)[self.runs.group]
        if not np.any(abs(scores) > FAR):  # the tails can only widen the limit
            return np.zeros(len(column), bool)
        tails = np.abs([self.conditions.quantile(scores, level) for level in (_TAIL, 1 - _TAIL)])
        tails /= ndtri(1 - _TAIL)
        skew = np.maximum(tails / tails[::-1], 1)
        reach_below, reach_above = np.maximum(tails * skew, 1)[:, self.conditions.group]
        distance = np.maximum(-scores / reach_below, scores / reach_above)
        is_spiky = np.mean(distance > FAR) > _SPIKY_SHARE
        return distance > (FAR_AMONG_SPIKES if is_spiky else FAR)


class _Groups:
    """Trials side by side in their groups. One sort of those is many times quicker than pandas."""

    def __init__(self, labels: Array) -> None:
        sizes = np.bincount(labels)
        self.group = (np.cumsum(sizes > 0) - 1)[labels]  #: of each trial, from 0
        self.sizes = sizes[sizes > 0]

    @cached_property
    def members(self) -> Array:
        """Each group's trials, padded with the position after the last trial."""
        places = np.arange(self.sizes.max()) < self.sizes[:, None]
        members = np.full(places.shape, len(self.group))
        narrow = self.group.astype(np.min_scalar_type(len(self.sizes)))  # these sort by radix
        members[places] = np.argsort(narrow, kind="stable")
        return members

    def quantile(self, column: Array, level: float) -> Array:
        """Take a quantile of each group's known values. It is infinite if there are none."""
        ordered = np.fmin(np.append(column, np.inf), np.inf)[self.members]  # NaN sorts slowly
        ordered.sort()
        place = level * np.maximum(np.count_nonzero(ordered < np.inf, axis=1) - 1, 0)
        groups = np.arange(len(ordered))
        lower, upper = (ordered[groups, side(place).astype(int)] for side in (np.floor, np.ceil))
        return (lower + upper) / 2
