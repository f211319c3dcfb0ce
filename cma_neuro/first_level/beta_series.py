"""Every voxel's trial betas as an image, in memory that does not grow with the image.

The file holds one volume after another, but a voxel's noise model needs its whole series. The
data are turned around on disk, and fitted a block of voxels at a time.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.bids.derivatives import source_uris
from cma_neuro.errors import UsageError
from cma_neuro.first_level.records import BetaSeriesRecord, describe_inputs
from cma_neuro.first_level.run_betas import BetasJob
from cma_neuro.first_level.run_model import PreparedRun
from cma_neuro.regions.images import Series, write_volumes
from cma_neuro.regions.volumes import read_brain_mask

#: Values in one block of series: 32 MB as doubles.
_BLOCK_VALUES = 4_000_000


class _DiskMatrix:
    """A matrix in a scratch file. Unlike a memory map, it does not count as memory in use."""

    def __init__(self, file: IO[bytes], shape: tuple[int, int], dtype: np.dtype) -> None:
        self.file, self.shape, self.dtype = file, shape, dtype

    def write(self, first_row: int, first_column: int, block: Array) -> None:
        for row, values in enumerate(block.astype(self.dtype), start=first_row):
            self.file.seek((row * self.shape[1] + first_column) * self.dtype.itemsize)
            self.file.write(values.tobytes())

    def read(self, rows: range, columns: range) -> Array:
        block = np.empty((len(rows), len(columns)), self.dtype)
        for values, row in zip(block, rows, strict=True):
            self.file.seek((row * self.shape[1] + columns.start) * self.dtype.itemsize)
            values[:] = np.frombuffer(self.file.read(values.nbytes), self.dtype)
        return block


@dataclass(frozen=True)
class BetaSeriesJob:
    """Fits the model of `betas` to every voxel, always with the canonical response.

    Volume i of the image that it writes belongs to row i of the trial table.
    """

    bold: Path
    mask: Path | None
    betas: BetasJob

    @cached_property
    def record(self) -> BetaSeriesRecord:
        table, datasets = self.betas.outputs.betas, self.betas.datasets
        return BetaSeriesRecord(
            description="One volume per row of the trial table, with the canonical HRF. 0 outside "
            "the usable voxels; NaN for a trial without a beta.",
            sources=source_uris([self.bold, self.mask, table], datasets),
            inputs=describe_inputs({"bold": self.bold, "mask": self.mask}, table.parent, datasets),
            trial_table_fingerprint=self.betas.whole_record.identity(),
        )

    def run(self, scratch: Path) -> Path:
        path = self.betas.outputs.beta_series
        if self.record.reuse(path):
            return path
        series = Series(self.bold)
        require_volumes(series)
        model = self.betas.fit.model
        voxels = np.flatnonzero(read_brain_mask(self.mask, series.grid))

        def write(stream: BinaryIO) -> None:
            volumes = _beta_volumes(series, voxels, model, scratch)
            write_volumes(stream, series.grid, volumes, len(model.events.table), np.float32)

        self.record.units = model.units
        self.record.write(path, {path: write})
        return path


def require_volumes(series: Series) -> None:
    if series.places is not None:
        raise UsageError(
            "Beta series and voxel maps are for volumes only. Use regions with surface data."
        )


def _beta_volumes(
    series: Series, voxels: Array, model: PreparedRun, scratch: Path
) -> Iterator[Array]:
    n_trials = len(model.events.table)
    with (
        tempfile.TemporaryFile(dir=scratch) as first,
        tempfile.TemporaryFile(dir=scratch) as second,
    ):
        data = _DiskMatrix(first, (series.n_volumes, len(voxels)), np.dtype(np.float32))
        betas = _DiskMatrix(second, (n_trials, len(voxels)), np.dtype(np.float32))
        for index, volume in enumerate(series.volumes()):
            data.write(index, 0, volume[None, voxels])

        glm = model.glm()
        width = max(_BLOCK_VALUES // max(series.n_volumes, n_trials), 1)
        for start in range(0, len(voxels), width):
            columns = range(start, min(start + width, len(voxels)))
            with np.errstate(invalid="ignore"):
                block = data.read(range(series.n_volumes), columns).astype(float)
                block *= model.scale(block)
            usable = np.isfinite(block).all(axis=0) & (block != block[0]).any(axis=0)
            fitted = np.zeros((n_trials, len(columns)))
            block = block[:, usable]
            fitted[:, usable] = model.by_event(
                glm.betas(block, glm.partial_autocorrelations(block))
            )
            betas.write(0, start, fitted)

        volume = np.zeros(series.size, np.float32)
        for trial in range(n_trials):
            volume[voxels] = betas.read(range(trial, trial + 1), range(len(voxels)))[0]
            yield volume
