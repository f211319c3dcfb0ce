"""The first half of mapping voxels: each run's beta series reduced to its moments.

A plan says which voxels are candidates and what to project each run's betas on. Any number of
jobs then share the runs between them, and read each image once. Only runs so short
that they share slopes on the design's terms are read a second time, for the plan.
"""

import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.bids.derivatives import RunOutputs, current_sidecar
from cma_neuro.errors import DataError, MissingInputError
from cma_neuro.first_level.beta_images import ImageTable
from cma_neuro.first_level.records import BetaSeriesRecord
from cma_neuro.group.fit.named import Comparison, Controls, choose_methods, explain_too_few_controls
from cma_neuro.group.inputs.run_tables import RunTable
from cma_neuro.group.job import GroupJob
from cma_neuro.group.notice import Notice, raise_for_stops
from cma_neuro.group.trials.trials import Trials
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.io.files import file_digest, write_file
from cma_neuro.mediation.adjustment import RunDirections, keep_usable_runs, put_mediators, residuals
from cma_neuro.mediation.background import (
    BackgroundSlopes,
    RegionSlopes,
    TooFewControlsError,
    calibrate,
    n_scores,
    search_controls,
)
from cma_neuro.mediation.items import ItemErrors, ItemModel
from cma_neuro.mediation.moments import M, RunMoments, Z
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS
from cma_neuro.mediation.pooled import PooledTrials
from cma_neuro.regions.images import Grid, Stack
from cma_neuro.regions.smoothing import Smoother

#: So many betas are held at a time, and so many of their voxels fit in the processor's cache.
_VOLUMES_AT_ONCE, _VOXELS_AT_ONCE = 96, 2048
#: The most voxels times runs for one job to reduce, and to fit: a few seconds of work.
_REDUCE_SIZE = 1_000_000
_FIT_SIZE = 1_500_000
_ONE_GRID = "Mapping needs volumes on one grid: use a standard space with a fixed resolution."


@dataclass(frozen=True)
class QuietVoxels:
    """The method quiet for voxels, which the quiet regions judge as they do a search's candidates.

    A voxel's slope beyond a participant's scores needs only its products with an orthonormal basis
    of those scores and with what they leave of the outcome. So each image is still read once.
    """

    #: For each participant, over their trials: what the scores leave of the standardised outcome,
    #: and then the basis. It has no rows if the participant has too few trials for a slope.
    directions: list[Array]
    outcome_spread: Array  #: of each participant
    regions: Comparison  #: the controls
    distance: Array | None  #: of each voxel from the outcome or its mirror image

    @classmethod
    def from_controls(cls, controls: Controls, millimetres: Array) -> "QuietVoxels":
        """Prepare the method for the voxels at the positions `millimetres`."""
        scores, directions = controls.scores("quiet"), []
        for block, own, df in zip(
            scores.regions.blocks, scores.of_trials, scores.regions.df, strict=True
        ):
            if (count := n_scores(df, len(own))) is None:
                directions.append(block[:0])
                continue
            _, sizes, basis = np.linalg.svd(own[:count], full_matrices=False)
            basis = basis[sizes > 1e-8]
            directions.append(np.vstack([block[-1] - basis @ block[-1] @ basis, basis]))
        every = controls.compare("quiet")
        regions = every.select(
            np.flatnonzero(search_controls(every.found, every.is_control, every.distance))
        )
        geometry, outcome = controls.background.geometry, controls.data.layout.columns["outcome"]
        distance = geometry.distances_of(millimetres, outcome) if geometry else None
        return cls(directions, scores.regions.spreads[-1], regions, distance)

    @staticmethod
    def reduced(sums: Array) -> Array:
        """Reduce the voxels' products with a participant's directions to the two of a slope."""
        if not len(sums):
            return np.full((2, sums.shape[1]), np.nan)
        return np.stack([sums[0], np.square(sums[1:]).sum(axis=0)])

    def slopes(
        self, reduced: Array, moments: RunMoments, n_trials: Array, voxels: slice | Array
    ) -> BackgroundSlopes:
        """Judge some `voxels` by their `reduced` products, shaped (2, voxel, participant).

        A voxel has no slope for a participant unless it has all of their `n_trials`.
        """
        with_outcome, in_scores = reduced
        with np.errstate(all="ignore"):
            beyond_treatment = moments.product(M, M) - moments.product(Z, M) ** 2 / moments.product(
                Z, Z
            )
            squares = np.where(moments.n > 0, beyond_treatment, 0).sum(axis=1)
            squares[moments.n.sum(axis=1) < n_trials] = np.nan
            slopes = with_outcome * np.sqrt(squares) / (squares - in_scores)
            units = self.outcome_spread / np.sqrt(squares / n_trials)
            own = RegionSlopes(slopes, units, np.zeros(len(slopes)))
            found = RegionSlopes(*map(np.concatenate, zip(own, self.regions.found, strict=True)))
            is_control = np.arange(len(found.likeness)) >= len(slopes)
            distance = None
            if self.distance is not None and self.regions.distance is not None:
                distance = np.append(self.distance[voxels], self.regions.distance)
            return calibrate(found, is_control, distance)[: len(slopes)]


class Volume(NamedTuple):
    """Where one trial's beta image is."""

    path: Path
    number: int  #: from 0


def find_voxel_trials(job: GroupJob) -> tuple[Trials, UsableTrials, list[Volume | None]]:
    """Return the question's trials, and those that a voxel can use, whichever voxel it is.

    Also returns the image of each row of the joined table; None for a trial without a beta.
    """
    volumes = _volumes_of_images(job) if job.images else _volumes_of_runs(job)
    table = job.trials
    trials = Trials(table, job.settings, job.source, list(job.units), job.geometry)
    layout = trials.background().layout
    has_beta = np.array([volume is not None for volume in volumes])[layout.order]
    data = UsableTrials.from_stand_in(layout, has_beta, center=job.settings.center)
    if data.n_participants < MIN_PARTICIPANTS:
        raise DataError(
            f"{job.source}: mapping voxels needs at least {MIN_PARTICIPANTS} participants with a "
            "usable run. Add data."
        )
    return trials, data, volumes


def _volumes_of_runs(job: GroupJob) -> list[Volume | None]:
    """Locate each row's volume in the beta series that the participant level saved."""
    runs = {run.path: run.record for run in job.runs}
    remedy = "Run the participant level with --save-beta-series."
    volumes = []
    for table in job.trial_files:
        path = RunOutputs.beside(table).beta_series
        if not (path.is_file() and (record := BetaSeriesRecord.read(path))):
            raise MissingInputError(f"{path}: there is no beta series for this run. {remedy}")
        if table not in runs or record.trial_table_fingerprint != runs[table].fingerprint:
            raise DataError(f"{path}: it is older than the run's trial table. {remedy}")
        stack = Stack(path)
        if stack.n_volumes != runs[table].quality.trials:
            raise DataError(f"{path}: it does not match its trial table. {remedy}")
        volumes += [Volume(path, number) for number in range(runs[table].quality.trials)]
    excluded = job.trials["trial_excluded"].notna()
    return [None if is_out else volume for volume, is_out in zip(volumes, excluded, strict=True)]


def _volumes_of_images(job: GroupJob) -> list[Volume | None]:
    """Locate each row's volume among beta images from elsewhere."""
    records = {table.path: table.record for table in job.images}
    for path in job.trial_files:
        if not (path in records and current_sidecar(path, records[path].fingerprint)):
            raise DataError(
                f"{path}: it is not a table as --image-column left it, so its rows' images are "
                "not known. Make it again from the images."
            )
    rows = (each for record in records.values() for each in record.volumes)
    return [each and Volume(Path(each[0]), each[1]) for each in rows]


def _spans(count: int, most: int) -> list[tuple[int, int]]:
    """Split `count` items into near-equal (start, stop) ranges of at most `most` items."""
    parts = -(-count // max(most, 1))
    return [(part * count // parts, (part + 1) * count // parts) for part in range(parts)]


@dataclass(frozen=True)
class VoxelPlan:
    """The voxels to test, and all that reducing their betas to moments needs."""

    grid: Grid
    voxels: Array  #: flat indices of the candidates
    shared: RunMoments  #: what does not depend on the mediator
    cells: Array  #: of each run to read, one participant's after another's
    edges: Array  #: where each participant's runs start among those, and where the last one's end
    volumes: list[list[Volume]]  #: of each run, the trials that it uses
    directions: list[RunDirections]  #: of each run, over those trials
    binary: bool  #: the outcome has two values
    methods: tuple[str, ...]
    quiet: QuietVoxels | None  #: if that is among the methods
    notices: list[Notice]  #: of a default method that had to be left out
    fwhm: float  #: of the smoothing, in millimetres
    #: (direction, voxel): the slopes on the design's terms that short runs share, if any do.
    shared_slopes: Array | None = None
    items: ItemModel | None = None  #: if the stimuli are a sample. Their effects are shared slopes

    @classmethod
    def make(cls, job: GroupJob) -> "VoxelPlan":
        trials, data, of_rows = find_voxel_trials(job)
        raise_for_stops([*job.notices(), *trials.notices()], job.settings.accept)
        grid, voxels = _candidates(job.regions.tables, data.layout.columns["outcome"])
        table_rows = data.layout.order[data.complete]
        cells = np.flatnonzero(data.moments.n)
        cells = cells[np.argsort(data.units.flat[cells], kind="stable")]
        edges = np.append(0, np.bincount(data.units.flat[cells]).cumsum())
        methods, _ = choose_methods(trials, [trials.background()])
        quiet, notices = None, []
        if "quiet" in methods:
            controls = Controls(trials.background(), data, [])
            try:
                quiet = QuietVoxels.from_controls(controls, grid.millimetres(voxels))
            except TooFewControlsError:
                failure = explain_too_few_controls(job.source, "quiet")
                if job.settings.methods:
                    raise DataError(str(failure)) from None
                methods = tuple(name for name in methods if name != "quiet")
                notices.append(failure.notice)
        volumes = [
            list(filter(None, (of_rows[row] for row in table_rows[data.trials.rows_of(cell)])))
            for cell in cells.tolist()
        ]
        directions = list(map(data.trials.of_run, cells.tolist()))
        runs = data.moments, cells, edges, volumes, directions
        binary, fwhm = bool(data.layout.binary), job.settings.smooth
        plan = cls(grid, voxels, *runs, binary, methods, quiet, notices, fwhm)
        if isinstance(data.trials, PooledTrials):
            return PooledVoxelPlan(**vars(plan), rows=data.trials)
        short = [run for run, own in enumerate(directions) if own.shared.any()]
        if not short:
            return plan
        slopes = sum(plan._project(run, directions[run].shared)[0] for run in short)
        return replace(plan, shared_slopes=np.asarray(slopes), items=data.trials.items)

    @property
    def run_spans(self) -> list[tuple[int, int]]:
        """The (start, stop) range of runs for each job of `reduce`. None splits a participant's."""
        most = _REDUCE_SIZE // len(self.voxels) // np.diff(self.edges).max()
        people = _spans(len(self.edges) - 1, most)
        return [(int(self.edges[first]), int(self.edges[last])) for first, last in people]

    @property
    def voxel_spans(self) -> list[tuple[int, int]]:
        """The (start, stop) range of candidates for each job that fits them."""
        return _spans(len(self.voxels), _FIT_SIZE // len(self.cells))

    def save(self, path: Path) -> Path:
        """Write a scratch file for the nodes of one workflow, like Nipype's own pickles."""
        return write_file(path, pickle.dumps(self))

    @classmethod
    def load(cls, path: Path) -> "VoxelPlan":
        return pickle.loads(path.read_bytes())

    def reduce(self, runs: list[int], path: Path) -> Path:
        """Write the voxels' `RunDirections.products` in some runs: (run, 2, column, voxel).

        For quiet, a further column has the two products that it needs of the run's participant.
        """
        owners = np.searchsorted(self.edges, range(len(self.cells)), "right") - 1

        def write(stream: BinaryIO) -> None:
            for person, own in groupby(runs, key=owners.__getitem__):
                stream.writelines(x.data for x in self._products(int(person), list(own)))

        return write_file(path, write)

    def _products(self, person: int, runs: list[int]) -> list[Array]:
        """Return the products of each of a participant's runs, shaped (2, column, voxel)."""
        sizes = np.cumsum([len(self.volumes[run]) for run in runs])
        of_scores = self.quiet.directions[person] if self.quiet else np.zeros((0, sizes[-1]))
        products, with_scores = [], np.zeros((len(of_scores), len(self.voxels)))
        for run, part in zip(runs, np.split(of_scores, sizes[:-1], axis=1), strict=True):
            own = self.directions[run]
            part = residuals(part * np.sqrt(own.weights), own.basis)
            sums, squares = self._project(run, np.vstack([part, own.stacked]))
            with_scores += sums[: len(part)]
            products.append(own.products(sums[len(part) :], squares))
        if not self.quiet:
            return products
        shared = QuietVoxels.reduced(with_scores)[:, None]
        return [np.concatenate([each, shared], axis=1) for each in products]

    def _project(self, run: int, directions: Array) -> tuple[Array, Array]:
        """Return the voxels' products with `directions` in one run, and their sums of squares."""
        own = self.directions[run]
        order = sorted(range(directions.shape[1]), key=self.volumes[run].__getitem__)
        betas = self._betas([self.volumes[run][trial] for trial in order])
        sums, squares = np.zeros((len(directions), len(self.voxels))), np.zeros(len(self.voxels))
        for first in range(0, len(order), _VOLUMES_AT_ONCE):
            trials = order[first : first + _VOLUMES_AT_ONCE]
            block = list(islice(betas, _VOLUMES_AT_ONCE))
            for start in range(0, len(self.voxels), _VOXELS_AT_ONCE):
                part = slice(start, start + _VOXELS_AT_ONCE)
                values = np.array([volume[part] for volume in block], float)
                with np.errstate(invalid="ignore"):
                    if self.shared_slopes is not None:
                        varies = np.ptp(values, axis=0) > 0
                        values -= own.shared[:, trials].T @ self.shared_slopes[:, part] * varies
                    sums[:, part] += directions[:, trials] @ values
                    squares[part] += own.weights[trials] @ np.square(values)
        next(betas, None)  # reading to the end verifies the file's checksum
        no_data = ~np.isfinite(squares)  # in some trial; as a constant, the run passes it over
        sums[:, no_data], squares[no_data] = 0, 0
        return sums, squares

    def _betas(self, volumes: list[Volume]) -> Iterator[Array]:
        """Yield the candidates' betas in each of the `volumes`, which are in their files' order."""
        smoother = Smoother(self.grid, self.voxels, self.fwhm)
        for path, own in groupby(volumes, key=lambda volume: volume.path):
            stack = Stack(path)
            if stack.places is not None or not stack.grid.matches(self.grid):
                raise DataError(
                    f"{path}: its voxels are not those of the other images. {_ONE_GRID}"
                )
            for volume in stack.volumes([each.number for each in own]):
                yield smoother.smooth(volume.take(self.voxels))

    def open(self, product_files: list[Path]) -> list[Array]:
        """Open all files that `reduce` wrote. Only the voxels that are asked for will be read."""
        shape = (-1, 2, len(self.shared.columns) + bool(self.quiet), len(self.voxels))
        return [np.asarray(np.memmap(path, float, "r")).reshape(shape) for path in product_files]

    def evidence(
        self, opened: list[Array], voxels: slice | Array
    ) -> tuple[RunMoments, dict[str, BackgroundSlopes]]:
        """Return some candidates' moments, and their slopes by quiet."""
        products = np.moveaxis(np.concatenate([part[..., voxels] for part in opened]), 0, -1)
        n_trials, of_runs = self.shared.n.sum(axis=0), products[:, : len(self.shared.columns)]
        moments = put_mediators(self.shared, self.cells, of_runs)
        moments = keep_usable_runs(moments, binary=self.binary)
        moments = moments.select_participants(n_trials > 0)
        if not self.quiet:
            return moments, {}
        reduced = products[:, -1][..., self.edges[:-1]]
        return moments, {
            "quiet": self.quiet.slopes(reduced, moments, n_trials[n_trials > 0], voxels)
        }

    def measure_items(self, moments: RunMoments, voxels: slice | Array) -> ItemErrors | None:
        """Return what the sample of stimuli adds to some candidates' errors, if there is one."""
        if self.items is None or self.shared_slopes is None:
            return None
        return self.items.measure_candidates(moments, self.shared_slopes[:, voxels].T)


@dataclass(frozen=True, kw_only=True)
class PooledVoxelPlan(VoxelPlan):
    """The plan where all rows get one fit, so that a voxel's betas must first come together."""

    rows: PooledTrials

    def reduce(self, runs: list[int], path: Path) -> Path:
        """Write the betas of some participants: (row, voxel)."""

        def write(stream: BinaryIO) -> None:
            for volume in (volume for run in runs for volume in self.volumes[run]):
                stream.writelines(x.astype(np.float32).data for x in self._betas([volume]))

        return write_file(path, write)

    def open(self, product_files: list[Path]) -> list[Array]:
        return [np.memmap(x, np.float32, "r").reshape(-1, len(self.voxels)) for x in product_files]

    def evidence(
        self, opened: list[Array], voxels: slice | Array
    ) -> tuple[RunMoments, dict[str, BackgroundSlopes]]:
        betas = np.concatenate([part[:, voxels] for part in opened], dtype=float).T
        betas[betas == 0] = np.nan  # outside that image's mask
        moments = keep_usable_runs(self.rows.moments_with(betas), binary=self.binary)
        moments = moments.select_participants(self.shared.n.sum(axis=0) > 0)
        if not self.quiet:
            return moments, {}
        reduced = self.quiet.reduced(self.quiet.directions[0] @ self.rows.adjust(betas).T)
        whole = moments.as_one_run(), self.shared.n.sum(axis=1)
        return moments, {"quiet": self.quiet.slopes(reduced[..., None], *whole, voxels)}


def _candidates(runs: Sequence[RunTable | ImageTable], outcome: str) -> tuple[Grid, Array]:
    """Find the voxels that are in the brain in half of the runs, and never in the outcome."""
    if isinstance(runs[0], ImageTable) and not runs[0].extraction.mean_image.exists():
        raise DataError(f"{runs[0].path}: its images are of the cortical surface. {_ONE_GRID}")
    grid = Stack(runs[0].extraction.mean_image).grid
    in_brain, in_outcome = np.zeros(grid.size), np.zeros(grid.size, bool)
    seen = set()
    for run in runs:
        outputs = run.extraction
        mean = Stack(outputs.mean_image)
        if not mean.grid.matches(grid):
            raise DataError(
                f"{run.path}: its voxels are not those of {runs[0].path.name}. {_ONE_GRID}"
            )
        # A table of images may hold many runs, and gives the share of them that have each voxel.
        picture = next(mean.volumes())
        in_brain += picture if isinstance(run, ImageTable) else picture != 0
        region = run.record.regions.get(outcome)
        if region and (digest := file_digest(outputs.regions)) not in seen:
            seen.add(digest)
            for layer in Stack(outputs.regions).volumes():
                in_outcome |= layer == region.index
    voxels = np.flatnonzero((2 * in_brain >= len(runs)) & ~in_outcome)
    if not len(voxels):
        raise DataError(
            f"{runs[0].path}: no voxel is left outside the outcome, and one inside it would "
            "predict itself. Check the brain masks, or choose a smaller outcome."
        )
    return grid, voxels
