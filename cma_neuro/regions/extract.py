"""Region means from one pass over a series, in the memory of a few volumes.

A voxel that is constant, or ever not finite, is left out for the whole run.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.regions.definitions import Region
from cma_neuro.regions.images import Series

#: The mean image is for looking at, so this many evenly spaced volumes are enough.
_MEAN_IMAGE_VOLUMES = 16
_GRAYORDINATE_BLOCK = 2048


class Extraction(NamedTuple):
    means: Array  #: (volume, region); NaN for a region with no usable voxel
    n_voxels: Array  #: usable voxels of each region
    coverage: Array  #: their share of the region
    mean_image: Array | None  #: flat, and 0 outside the brain


def extract(series: Series, regions: list[Region], brain: Array) -> Extraction:
    members = [region.voxels[brain[region.voxels]] for region in regions]
    voxels = np.concatenate(members)
    owner = np.repeat(np.arange(len(regions)), [len(each) for each in members])
    with np.errstate(invalid="ignore", over="ignore"):
        if series.is_cifti:
            sums, usable = _sum_grayordinates(series, voxels, owner, len(regions))
            mean_image = None
        else:
            sums, usable, mean_image = _sum_volumes(series, voxels, owner, len(regions))
            mean_image = np.where(brain & np.isfinite(mean_image), series.scaled(mean_image), 0)
    counts = np.bincount(owner[usable], minlength=len(regions))
    means = series.scaled(sums / np.where(counts > 0, counts, np.nan))
    coverage = counts * [region.in_view / max(len(region.voxels), 1) for region in regions]
    return Extraction(means, counts, coverage, mean_image)


def _sum_volumes(
    series: Series, voxels: Array, owner: Array, n_regions: int
) -> tuple[Array, Array, Array]:
    sums = np.zeros((series.n_volumes, n_regions))
    picture = np.zeros(series.size, np.float32)
    every = max(series.n_volumes // _MEAN_IMAGE_VOLUMES, 1)
    finite = np.ones(len(voxels), bool)
    for index, volume in enumerate(series.rows()):
        if index == 0:
            finite = np.isfinite(volume[voxels])
            taken, takers = voxels[finite], owner[finite]
            present, starts = np.unique(takers, return_index=True)
            first = volume[taken]
            unchanged = np.arange(len(taken))
            spoilt = np.zeros(len(taken), bool)
        values = volume.take(taken)
        sums[index, present] = np.add.reduceat(values, starts, dtype=np.float64)
        unchanged = unchanged[values[unchanged] == first[unchanged]]
        if not np.isfinite(sums[index]).all():
            spoilt |= ~np.isfinite(values)
        if index % every == 0:
            picture += volume
    picture /= len(range(0, series.n_volumes, every))

    usable = finite.copy()
    if spoilt.any():  # their earlier values are in the sums already, so only a second pass helps
        usable[finite] = ~spoilt
        sums, usable[usable.copy()], _ = _sum_volumes(
            series, voxels[usable], owner[usable], n_regions
        )
    else:
        usable[np.flatnonzero(finite)[unchanged]] = False
        sums -= np.bincount(takers[unchanged], first[unchanged], minlength=n_regions)
    return sums, usable, picture


def _sum_grayordinates(
    series: Series, voxels: Array, owner: Array, n_regions: int
) -> tuple[Array, Array]:
    sums = np.zeros((n_regions, series.n_volumes))
    usable = np.zeros(len(voxels), bool)
    rows = series.rows()
    for first in range(0, series.size, _GRAYORDINATE_BLOCK):
        block = np.array([row.astype(float) for row in islice(rows, _GRAYORDINATE_BLOCK)])
        good = np.isfinite(block).all(axis=1) & (block != block[:, :1]).any(axis=1)
        here = np.flatnonzero((voxels >= first) & (voxels < first + len(block)))
        here = here[good[voxels[here] - first]]
        usable[here] = True
        present, starts = np.unique(owner[here], return_index=True)
        sums[present] += np.add.reduceat(block[voxels[here] - first], starts, axis=0)
    return sums.T, usable
