"""Every voxel's trial betas as an image, in memory that does not grow with the image.

The file holds one volume after another, but a voxel's noise model needs its whole series. The
data are turned around on disk, and fitted a block of voxels at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO

import numpy as np
from nibabel.fileslice import fileslice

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
        """What the image is made from."""
        table, datasets = self.betas.outputs.betas, self.betas.datasets
        return BetaSeriesRecord(
            description="One volume per row of the trial table, with the canonical HRF. 0 outside "
            "the usable voxels; NaN for a trial without a beta.",
            sources=source_uris([self.bold, self.mask, table], datasets),
            inputs=describe_inputs({"bold": self.bold, "mask": self.mask}, table.parent, datasets),
            trial_table_fingerprint=self.betas.whole_record.identity(),
        )

    def run(self, scratch: Path) -> Path:
        """Write the image, unless it is up to date. Large temporary files go to `scratch`."""
        path = self.betas.outputs.beta_series
        if self.record.reuse(path):
            return path
        series = Series(self.bold)
        require_volumes(series)
        model = self.betas.fit.model
        voxels = np.flatnonzero(read_brain_mask(self.mask, series.grid))

        def write(stream: BinaryIO) -> None:
            volumes = _fit_voxels(series, voxels, model, scratch)
            write_volumes(stream, series.grid, volumes, len(model.events.table), np.float32)

        self.record.units = model.units
        self.record.write(path, {path: write})
        return path


def require_volumes(series: Series) -> None:
    """Raise for data on the cortical surface."""
    if series.places is not None:
        raise UsageError(
            "Beta series and voxel maps are for volumes only. Use regions with surface data."
        )


def _fit_voxels(
    series: Series, voxels: Array, model: PreparedRun, scratch: Path
) -> Iterator[Array]:
    """Yield each trial's flat image. Unlike memory maps, the files count as no memory in use."""
    n_trials, glm = len(model.events.table), model.glm()
    n_blocks = -(-len(voxels) * max(series.n_volumes, n_trials) // _BLOCK_VALUES)
    width = -(-len(voxels) // n_blocks)
    voxels = np.resize(voxels, (n_blocks, width))  # a few are fitted twice, to fill the last block
    with TemporaryFile(dir=scratch) as data, TemporaryFile(dir=scratch) as betas:
        for volume in series.volumes():
            data.write(volume[voxels].astype(np.float32).tobytes())
        for number in range(n_blocks):
            block = _read_plane(data, (series.n_volumes, n_blocks, width), number).astype(float)
            with np.errstate(invalid="ignore"):
                block *= model.scale(block)
            usable = np.isfinite(block).all(axis=0) & (block != block[0]).any(axis=0)
            block, fitted = block[:, usable], np.zeros((n_trials, width), np.float32)
            noise = glm.partial_autocorrelations(block)
            fitted[:, usable] = model.by_event(glm.betas(block, noise))
            betas.write(fitted.tobytes())
        volume = np.zeros(series.size, np.float32)
        for trial in range(n_trials):
            volume[voxels] = _read_plane(betas, (n_blocks, n_trials, width), trial)
            yield volume


def _read_plane(file: BinaryIO, shape: tuple[int, int, int], index: int) -> Array:
    """Read ``array[:, index]`` of the array in a scratch file."""
    return fileslice(file, np.s_[:, index], shape, np.float32, order="C")
