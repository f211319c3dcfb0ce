"""From trials to run moments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.binary_runs import equalise_noise
from cma_neuro.mediation.core.design_terms import DesignTerm, design_directions
from cma_neuro.mediation.core.moments import M, R, RunFits, RunMoments, Z
from cma_neuro.mediation.core.within_runs import (
    MIN_RESIDUAL_DF,
    NEGLIGIBLE,
    count_directions,
    normalise,
    orthonormalise,
    project_out,
    repeat_for_trials,
    run_sums,
)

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
    ) -> "AdjustedTrials":
        """Project the covariates out of all columns within each run, which is Theorem C.1.

        The first column is Z. `ordered` says that each run's trials are in the order of time.
        Covariates are centred even where the columns are not, or their coding would matter.
        The terms of the `design` go too, but spare the slopes on the first `n_effects` columns.
        Without `share_slopes`, a run that is too short for a term keeps it.
        With `equal_weights`, both values of Z count alike in B, however rare one of them is.
        """
        starts = run_starts(cell)
        raw = list(columns.values())
        basis = orthonormalise([np.ones(len(cell)), *covariates], [], starts)
        own, shared = design_directions(design, raw[:n_effects], basis, starts)
        basis += own
        shared = shared if share_slopes else shared[:0]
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
    with np.errstate(all="ignore"):
        fits = RunFits.from_moments(moments)
    failures = [
        moments.n - moments.absorbed - 2 < MIN_RESIDUAL_DF,
        ~(moments.product(Z, Z) > 0),
        ~(fits.rss_m > 1e-10 * moments.product(M, M)),
        ~(fits.rss_r > 1e-10 * moments.product(R, R)),
    ]
    return np.select(failures, [1, 2, 3, 4], 0)
