"""From trials to run moments, without the covariates, the design's terms and far-out trials."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import ndtri

from cma_neuro.arrays import Array
from cma_neuro.mediation.items import ItemModel, fit_items
from cma_neuro.mediation.moments import M, R, RunFits, RunMoments, Z, equalise_noise

#: A sum of squares that falls to this share of what it was is rounding error.
NEGLIGIBLE = 1e-20
#: A run needs this many residual degrees of freedom in the outcome's regression.
MIN_RESIDUAL_DF = 3

#: The shortest run that can be fitted, and the trials beyond it that each further slope takes.
_SHORTEST_RUN, _TRIALS_PER_SLOPE = MIN_RESIDUAL_DF + 3, 3
_RUNS_PER_SHARED_SLOPE = 2
#: A trend that leaves less than this share of the treatment's variance is confounded with it.
#: A design of two halves keeps a quarter. One run may fall to the second share by chance, and to
#: leave its drift in A for that would bias the mean.
_KEPT_IN_DESIGN, _KEPT_IN_RUN = 1 / 3, 0.05

#: The fewest and the most shams of a run. More are steadier, but stray from its spectrum.
_SHAMS, _TRIALS_PER_SHAM = (4, 10), 8

#: Why a run cannot be used, by the code that `run_problems` returns.
RUN_PROBLEMS = (
    "",
    "too few usable trials",
    "the treatment does not vary",
    "the mediator is constant or fixed by the treatment",
    "the outcome is constant or fixed by the treatment and the mediator",
    "a mediator is constant or fixed by the treatment and the other mediators",
)
FIXED_TREATMENT, FIXED_MEDIATOR, FIXED_OUTCOME, FIXED_BY_OTHERS = range(2, 6)

#: In robust standard deviations. Normal noise does not reach the first. A column that passes it
#: on more than a share of its trials has smaller spikes too, and is held to the second.
FAR, FAR_AMONG_SPIKES, _SPIKY_SHARE = 5.0, 3.0, 0.002
_TAIL = 0.1


def run_sums(values: Array, starts: Array) -> Array:
    return np.add.reduceat(values, starts, axis=-1)


def repeat_for_trials(per_run: Array, starts: Array, n_trials: int) -> Array:
    return per_run.repeat(np.append(starts[1:], n_trials) - starts, axis=-1)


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
    return orth(rows.T, rcond=1e-9).T * rows.any(axis=0)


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
        values = np.stack(
            [_remove_shared(project_out(column, basis, starts), shared, starts) for column in raw]
        )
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
            for rows, directions in self.directions(treatment=False):
                adjusted[:, rows] = residuals(adjusted[:, rows], directions)
            for column in adjusted:
                column[:] = _remove_shared(column, self.shared, self.starts)
        for rows, directions in self.directions(treatment=treatment):
            adjusted[:, rows] = residuals(adjusted[:, rows], directions)
        return adjusted

    def directions(self, *, treatment: bool) -> list[tuple[slice, Array]]:
        """Yield each run's trials, and the orthonormal directions that are taken out of them."""
        basis = self._with_treatment if treatment else self.basis
        runs = map(slice, self.starts.tolist(), (self.starts + self.sizes).tolist())
        return [(rows, basis[:, rows]) for rows in runs]

    def run_sums(self, values: Array) -> Array:
        return run_sums(values, self.starts)

    def of_run(self, cell: int) -> "RunDirections":
        rows = self.rows_of(cell)
        parts = self.values, self._weighted, self.shams, self._with_treatment, self.shared
        values, weighted, shams, basis, shared = (part[:, rows] for part in parts)
        return RunDirections(values, weighted, shams, basis, shared, self.weights[rows])

    @cached_property
    def _with_treatment(self) -> Array:
        return np.vstack([normalise(self.values[0], self.starts), self.basis])

    @cached_property
    def _weighted(self) -> Array:
        """The values with their residuals weighted."""
        errors = project_out(self.values, self._with_treatment[:1], self.starts)
        change = project_out(errors * (self.weights - 1), self._with_treatment, self.starts)
        return self.values + change

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts, append=self.values.shape[1])

    def on_grid(self, per_run: Array) -> Array:
        grid = np.zeros((*per_run.shape[:-1], self.shape[0] * self.shape[1]))
        grid[..., self.cells] = per_run
        return grid.reshape(*per_run.shape[:-1], *self.shape)

    def per_trial(self, grid: Array) -> Array:
        """Repeat a value of each run for its trials."""
        return np.repeat(grid.ravel()[self.cells], self.sizes)

    def rows_of(self, cell: int) -> Array:
        run = np.searchsorted(self.cells, cell)
        return self.starts[run] + np.arange(self.sizes[run])

    def moments(self, label: Array, covariates: Array) -> RunMoments:
        """Sum each run's cross-products. `label` and `covariates` are as in `RunMoments`."""
        absorbed, n_shams = (count_directions(x, self.starts) for x in (self.basis, self.shams))
        errors = project_out(self.values, [normalise(self.values[0], self.starts)], self.starts)
        reweighted = errors * (self.weights - 1)
        products = np.empty((len(self.columns), len(self.columns), len(self.starts)))
        for row, column in combinations_with_replacement(range(len(self.columns)), 2):
            sums = self.run_sums(
                self.values[row] * self.values[column] + reweighted[row] * errors[column]
            )
            products[row, column] = products[column, row] = sums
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

    values: Array
    weighted: Array  #: the values with their residuals weighted
    shams: Array
    basis: Array  #: the treatment's direction, and then what was taken out
    shared: Array  #: its part of the directions that must be taken out of a candidate beforehand
    weights: Array

    @property
    def stacked(self) -> Array:
        return np.vstack([self.weighted, self.shams, self.basis, self.basis * self.weights])

    def products(self, sums: Array, squares: Array) -> Array:
        """Return the candidates' row of the products and of the sham products.

        `sums` are their projections on the `stacked` directions, and `squares` their sums of
        squares, by the `weights`. The result is shaped (2, column, candidate).
        """
        ends = np.cumsum([len(self.values), len(self.shams), len(self.basis)])
        row, along, slopes, weighted_slopes = np.split(sums, ends)
        # The weighted squares of the residuals, multiplied out so that one pass is enough.
        overlap = self.basis * self.weights @ self.basis.T
        of_residuals = squares + np.einsum(
            "dc,dc->c", slopes, overlap @ slopes - 2 * weighted_slopes
        )
        spread = of_residuals + slopes[0] ** 2
        rows = np.stack([row, self.values @ self.shams.T @ along])
        rows[:, 1] = spread * (spread > np.sqrt(NEGLIGIBLE) * squares), np.square(along).sum(axis=0)
        return rows


def put_mediators(shared: RunMoments, cells: Array, products: Array) -> RunMoments:
    """Repeat `shared` with each candidate in M's place.

    `products` holds `RunDirections.products` of the runs at `cells`, along its last axis.
    """
    moments = shared.repeated(products.shape[2])
    placed = np.zeros((*products.shape[:-1], shared.n.size))
    placed[..., cells] = products
    for matrix, row in zip((moments.products, moments.sham_products), placed, strict=True):
        matrix[1] = matrix[:, 1] = row.reshape(-1, *moments.n.shape)
    return moments


def keep_usable_runs(moments: RunMoments, *, binary: bool) -> RunMoments:
    """Leave out the runs that cannot be fitted. `binary` says that the outcome has two values."""
    if binary:
        moments = equalise_noise(moments)
    return moments.drop_runs(run_problems(moments) > 0)


def residuals(block: Array, directions: Array) -> Array:
    """Take orthonormal `directions` out of one run's (column, trial) `block`. Gaps stay NaN."""
    known = np.isfinite(block)
    if not (complete := known.all()):
        block = np.where(known, block, 0)
    slopes = block @ directions.T
    if not complete:  # on a column's own trials, the directions are no longer orthonormal
        gappy = ~known.all(axis=1)
        products = (known[gappy, None] * directions) @ directions.T
        inverse = np.linalg.pinv(products, 1e-10, hermitian=True)
        slopes[gappy] = np.einsum("cab,cb->ca", inverse, slopes[gappy])
    rest = block - slopes @ directions
    if not complete:
        rest *= known
    after, before = (np.einsum("ct,ct->c", x, x) for x in (rest, block))
    rest[after <= NEGLIGIBLE * before] = 0
    return rest if complete else np.where(known, rest, np.nan)


def run_starts(cell: Array) -> Array:
    """Find each run's first trial, among trials that are sorted by their run's `cell`."""
    return np.flatnonzero(np.concatenate([cell[:1] >= 0, cell[1:] != cell[:-1]]))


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


def _remove_shared(column: Array, shared: Array, starts: Array) -> Array:
    """Take the `shared` directions out of a column. A run where it is constant stays all 0."""
    if not len(shared):
        return column
    known = np.nan_to_num(column)
    varies = repeat_for_trials(run_sums(known**2, starts) > 0, starts, len(column))
    return column - shared @ known @ shared * varies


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


def run_problems(moments: RunMoments) -> Array:
    """Return an index into `RUN_PROBLEMS` for each run; 0 if it can be used."""
    present, moments = moments.n > 0, moments.as_one_run() if moments.is_pooled else moments
    with np.errstate(all="ignore"):
        fits = RunFits.from_moments(moments)
    failures = [
        ~present | (moments.n - moments.absorbed - 2 < MIN_RESIDUAL_DF),
        ~(moments.product(Z, Z) > 0),
        ~(fits.rss_m > 1e-10 * moments.product(M, M)),
        ~(fits.rss_r > 1e-10 * moments.product(R, R)),
    ]
    return np.select(failures, [1, 2, 3, 4], 0)


def find_far_out(values: Array, run: Array, condition: Array) -> Array:
    """Mark the far-out values among those of some (column, trial) `values`.

    A spike that the mediator and the outcome share passes for B. Choosing trials by the mediator
    does not bias B, whereas choosing them by the outcome would.

    A value's distance is from the median of its `condition` in its `run`. It is never far out in a
    column with few distinct values, or on the long side of a skewed one, where A would suffer.
    """
    values = np.where(np.isfinite(values), values, np.nan)
    run, condition = (np.unique(x, return_inverse=True)[1] for x in (run, condition))
    cell = run * (condition.max() + 1) + condition
    deviations = values - _group_quantiles(values, cell, [0.5])[0][:, cell]
    spreads = _group_quantiles(abs(deviations), run, [0.5])[0] / ndtri(0.75)
    # A short run's own spread may be small by chance.
    spreads = np.maximum(spreads, _group_quantiles(spreads, np.zeros(run.max() + 1, int), [0.5])[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = deviations / np.where(spreads > 0, spreads, np.nan)[:, run]
        tails = abs(_group_quantiles(scores, condition, [_TAIL, 1 - _TAIL])) / ndtri(1 - _TAIL)
        skew = np.maximum(tails / tails[::-1], 1)
        reach_below, reach_above = np.maximum(tails * skew, 1)[..., condition]
    distance = np.maximum(-scores / reach_below, scores / reach_above)
    is_spiky = np.mean(distance > FAR, axis=1, keepdims=True) > _SPIKY_SHARE
    return distance > np.where(is_spiky, FAR_AMONG_SPIKES, FAR)


def _group_quantiles(values: Array, group: Array, levels: list[float]) -> Array:
    """Take quantiles of the known values in each `group`, shaped (level, column, group).

    One sort of all groups side by side is many times quicker than pandas or `np.nanquantile`.
    """
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    place = np.arange(len(group)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    padded = np.full((len(values), len(sizes), sizes.max()), np.nan)
    padded[:, group[order], place] = values[:, order]
    padded.sort()
    last = np.maximum(np.isfinite(padded).sum(axis=-1, keepdims=True) - 1, 0)
    lower, upper = (
        np.take_along_axis(padded, side(last * levels).astype(int), axis=-1)
        for side in (np.floor, np.ceil)
    )
    return np.moveaxis((lower + upper) / 2, -1, 0)
