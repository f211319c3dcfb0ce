"""The images of a voxel map: which one each trial has, which voxels count, and reading them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Self

import numpy as np
from nibabel.affines import voxel_sizes

from cma_neuro.arrays import Array
from cma_neuro.bids.derivatives import RunOutputs, current_sidecar
from cma_neuro.errors import DataError, MissingInputError
from cma_neuro.first_level.beta_images import ImageTable
from cma_neuro.first_level.records import BetaSeriesRecord
from cma_neuro.group.job import GroupJob
from cma_neuro.group.trials.trials import Trials
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.io.files import file_digest
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS
from cma_neuro.regions.extract import mark_data
from cma_neuro.regions.images import Grid, Stack

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
_ONE_GRID = "Mapping needs volumes on one grid: use a standard space with a fixed resolution."

#: A trial's image: its file, and its number there from 0.
Volume = tuple[str, int]


def find_voxel_trials(job: GroupJob) -> tuple[Trials, UsableTrials, list[Volume]]:
    """Return the question's trials, those that any voxel can use, and the images of those."""
    volumes = _list_beta_images(job) if job.images else _list_beta_series(job)
    trials = Trials(job.trials, job.settings, job.source, list(job.units), job.geometry)
    layout = trials.background().layout
    has_beta = np.array([volume is not None for volume in volumes])[layout.order]
    data = UsableTrials.from_stand_in(layout, has_beta, center=job.settings.center)
    if data.n_participants < MIN_PARTICIPANTS:
        raise DataError(
            f"{job.source}: mapping voxels needs at least {MIN_PARTICIPANTS} participants with a "
            "usable run. Add data."
        )
    used = [volumes[row] for row in data.layout.order[data.complete]]
    return trials, data, list(filter(None, used))


def _list_beta_series(job: GroupJob) -> list[Volume | None]:
    """Locate each row's volume in the beta series that the participant level saved."""
    runs = {run.path: run.record for run in job.runs}
    remedy = "Run the participant level with --save-beta-series."
    volumes = []
    for table in job.trial_files:
        path, run = RunOutputs.beside(table).beta_series, runs.get(table)
        record = BetaSeriesRecord.read(path) if path.is_file() else None
        if record is None:
            raise MissingInputError(f"{path}: there is no beta series for this run. {remedy}")
        is_current = run and record.trial_table_fingerprint == run.fingerprint
        if not (run and is_current and Stack(path).n_volumes == run.quality.trials):
            raise DataError(f"{path}: it does not match the run's trial table. {remedy}")
        volumes += [(str(path), number) for number in range(run.quality.trials)]
    excluded = job.trials["trial_excluded"].notna()
    return [None if is_out else volume for volume, is_out in zip(volumes, excluded, strict=True)]


def _list_beta_images(job: GroupJob) -> list[Volume | None]:
    """Locate each row's volume among beta images from elsewhere."""
    records = {table.path: table.record for table in job.images}
    for path in job.trial_files:
        if not (path in records and current_sidecar(path, records[path].fingerprint)):
            raise DataError(
                f"{path}: it is not a table as --image-column left it, so its rows' images are "
                "not known. Make it again from the images."
            )
    return [volume for record in records.values() for volume in record.volumes]


@dataclass(frozen=True)
class VoxelReader:
    """Reads the candidate `voxels` of beta images, and smooths them by `fwhm` millimetres."""

    grid: Grid
    voxels: Array  #: flat indices
    fwhm: float

    @classmethod
    def from_job(cls, job: GroupJob, outcome: str) -> Self:
        """Choose the voxels that are in the brain in half of the runs, and never in the outcome."""
        tables = job.regions.tables
        first = tables[0].extraction.mean_image
        if job.images and not first.exists():
            raise DataError(f"{job.source}: its images are of the cortical surface. {_ONE_GRID}")
        grid, outcomes = Stack(first).grid, {}
        in_brain = np.zeros(grid.size)
        for table in tables:
            (mean,) = _open_on_grid(table.extraction.mean_image, grid).volumes()
            # A table of images may hold many runs, and gives the share that have each voxel.
            in_brain += mean if isinstance(table, ImageTable) else mean != 0
            if outcome in table.record.regions:  # most runs have the same regions
                labels, index = table.extraction.regions, table.record.regions[outcome].index
                outcomes[file_digest(labels)] = labels, index
        is_candidate = 2 * in_brain >= len(tables)
        for labels, index in outcomes.values():
            for layer in Stack(labels).volumes():
                is_candidate[layer == index] = False
        if not is_candidate.any():
            raise DataError(
                f"{job.source}: no voxel is left outside the outcome, and one inside it would "
                "predict itself. Check the brain masks, or choose a smaller outcome."
            )
        return cls(grid, np.flatnonzero(is_candidate), job.settings.smooth)

    def read(self, volumes: list[Volume]) -> Iterator[Array]:
        """Yield the candidates' betas in each of the `volumes`, which must be sorted."""
        smoother = Smoother(self.grid, self.voxels, self.fwhm)
        for path, own in groupby(volumes, key=lambda volume: volume[0]):
            stack = _open_on_grid(Path(path), self.grid)
            for volume in stack.volumes([number for _, number in own]):
                betas = volume.take(self.voxels)
                yield smoother.smooth(betas) if self.fwhm else betas


def _open_on_grid(path: Path, grid: Grid) -> Stack:
    stack = Stack(path)
    if stack.places is not None or not stack.grid.matches(grid):
        raise DataError(f"{path}: its voxels are not those of the other images. {_ONE_GRID}")
    return stack


class Smoother:
    """Replaces each of some `voxels` by a weighted mean of those among them that have data.

    So nothing leaks in from other voxels, and those at the mask's edge are not pulled toward 0, as
    they are by nilearn's `smooth_img`.
    """

    def __init__(self, grid: Grid, voxels: Array, fwhm: float) -> None:
        self.grid, self.voxels = grid, voxels
        self.sigmas = fwhm / _FWHM_PER_SIGMA / voxel_sizes(grid.affine)
        self._has_data, self._weights = np.zeros(0, bool), np.zeros(0)

    def smooth(self, values: Array) -> Array:
        """Smooth one image's `values` at the voxels. Those without data stay as they are."""
        has_data = mark_data(values)
        if not np.array_equal(has_data, self._has_data):  # a run's images share their mask
            self._has_data, self._weights = has_data, self._blur(has_data)
        sums = self._blur(np.where(has_data, values, 0))
        return np.divide(sums, self._weights, out=values.astype(float), where=has_data)

    def _blur(self, values: Array) -> Array:
        from scipy.ndimage import gaussian_filter  # slow to import

        flat = np.zeros(self.grid.size)
        flat[self.voxels] = values
        volume = flat.reshape(self.grid.shape[::-1])
        return gaussian_filter(volume, self.sigmas[::-1], mode="constant").take(self.voxels)
