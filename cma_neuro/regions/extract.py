"""Regions' means and signatures' sums from one pass over images, in the memory of a few volumes."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.regions.definitions import Region
from cma_neuro.regions.images import Series

#: The mean image is for looking at, so this many evenly spaced volumes are enough.
_MEAN_IMAGE_VOLUMES = 16
_GRAYORDINATE_BLOCK = 2048


@dataclass(frozen=True)
class Members:
    """The voxels of some regions, one region's after another's. A voxel may be in several."""

    regions: list[Region]
    voxels: Array
    owner: Array  #: the index of each one's region
    weights: Array  #: 1 but in signatures

    @classmethod
    def of(cls, regions: list[Region], brain: Array) -> Self:
        voxels = np.concatenate([np.empty(0, np.intp), *(each.voxels for each in regions)])
        owner = np.repeat(np.arange(len(regions)), [len(each.voxels) for each in regions])
        weights = np.concatenate([[], *(each.voxel_weights for each in regions)])
        return cls(regions, voxels, owner, weights).only(brain[voxels])

    def only(self, kept: Array) -> Self:
        return type(self)(self.regions, self.voxels[kept], self.owner[kept], self.weights[kept])

    @cached_property
    def is_signature(self) -> Array:
        return np.array([region.weights is not None for region in self.regions], bool)

    @cached_property
    def _edges(self) -> Array:
        return np.searchsorted(self.owner, np.arange(len(self.regions) + 1))

    @cached_property
    def _first_mean(self) -> int:
        return [*self.is_signature, False].index(False)

    def _plain_sums(self, values: Array, first: int = 0) -> Array:
        """Unweighted; 0 for the regions before `first`."""
        present = first + np.flatnonzero(np.diff(self._edges[first:]))
        start = self._edges[first]
        sums = np.zeros((len(self.regions), *values.shape[1:]))
        sums[present] = np.add.reduceat(values[start:], self._edges[present] - start, dtype=float)
        return sums

    def sums(self, values: Array) -> Array:
        """Each region's weighted sum of `values`, whose first axis is that of the members."""
        # Signatures are large and usually come first, where their plain sums are easy to skip.
        sums = self._plain_sums(values, first=self._first_mean)
        for index in np.flatnonzero(self.is_signature):
            own = slice(*self._edges[index : index + 2])
            sums[index] = self.weights[own] @ values[own]
        return sums

    def measure(self, usable: Array) -> tuple[Array, Array]:
        """Each region's number of usable voxels, and their share of its absolute weight."""
        coverage = self._plain_sums(abs(self.weights) * usable) * self._share_of_unit_weight
        return self._plain_sums(usable).astype(int), coverage

    @cached_property
    def _share_of_unit_weight(self) -> Array:
        return np.array([x.in_view / (abs(x.voxel_weights).sum() or 1) for x in self.regions])

    def divisors(self, counts: Array) -> Array:
        """What turns sums into responses: a mean's count, 1 for a signature, NaN with no voxel."""
        return np.where(counts > 0, np.where(self.is_signature, 1, counts), np.nan)


class Extraction(NamedTuple):
    means: Array  #: (volume, region); NaN for a region with no usable voxel
    n_voxels: Array  #: usable voxels of each region
    coverage: Array  #: their share of the region
    #: By the name of each signature, the series of its voxels' mean, weighted without signs.
    levels: dict[str, Array]
    mean_image: Array | None  #: flat, and 0 outside the brain


def extract(series: Series, regions: list[Region], brain: Array) -> Extraction:
    """A voxel that is constant, or ever not finite, is left out for the whole run."""
    unsigned = [replace(x, weights=abs(x.weights)) for x in regions if x.weights is not None]
    members, mean_image = Members.of(regions + unsigned, brain), None
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        if series.is_cifti:
            sums, usable = _sum_grayordinates(series, members)
        else:
            sums, usable, picture = _sum_volumes(series, members)
            if series.places is None:
                mean_image = np.where(brain & np.isfinite(picture), series.scaled(picture), 0)
        counts, coverage = members.measure(usable)
        divisors, totals = members.divisors(counts), members.sums(usable)
        values = sums / divisors * series.slope + totals / divisors * series.intercept
        levels = {
            region.name: values[:, index] / totals[index]
            for index, region in enumerate(unsigned, start=len(regions))
        }
    own = slice(len(regions))
    return Extraction(values[:, own], counts[own], coverage[own], levels, mean_image)


def _sum_volumes(series: Series, members: Members) -> tuple[Array, Array, Array]:
    sums = np.zeros((series.n_volumes, len(members.regions)))
    picture = np.zeros(series.size, np.float32)
    every = max(series.n_volumes // _MEAN_IMAGE_VOLUMES, 1)
    finite = np.ones(len(members.voxels), bool)
    for index, volume in enumerate(series.rows()):
        if index == 0:
            finite = np.isfinite(volume[members.voxels])
            taken = members.only(finite)
            first = volume[taken.voxels]
            unchanged = np.arange(len(first))
            spoilt = np.zeros(len(first), bool)
        values = volume.take(taken.voxels)
        sums[index] = taken.sums(values)
        unchanged = unchanged[values[unchanged] == first[unchanged]]
        if not np.isfinite(sums[index]).all():
            spoilt |= ~np.isfinite(values)
        if index % every == 0:
            picture += volume
    picture /= len(range(0, series.n_volumes, every))

    usable = finite.copy()
    if spoilt.any():  # their earlier values are in the sums already, so only a second pass helps
        usable[finite] = ~spoilt
        sums, usable[usable.copy()], _ = _sum_volumes(series, members.only(usable))
    else:
        usable[np.flatnonzero(finite)[unchanged]] = False
        sums -= taken.only(unchanged).sums(first[unchanged])
    return sums, usable, picture


def _sum_grayordinates(series: Series, members: Members) -> tuple[Array, Array]:
    sums = np.zeros((len(members.regions), series.n_volumes))
    voxels, rows = members.voxels, series.rows()
    usable = np.zeros(len(voxels), bool)
    for first in range(0, series.size, _GRAYORDINATE_BLOCK):
        block = np.array(list(islice(rows, _GRAYORDINATE_BLOCK)), float)
        good = np.isfinite(block).all(axis=1) & (block != block[:, :1]).any(axis=1)
        here = np.flatnonzero((voxels >= first) & (voxels < first + len(block)))
        here = here[good[voxels[here] - first]]
        usable[here] = True
        sums += members.only(here).sums(block[voxels[here] - first])
    return sums.T, usable


class TrialResponses(NamedTuple):
    """Each array is (image, region)."""

    values: Array  #: NaN for a region with no usable voxel
    n_voxels: Array
    coverage: Array


class TrialSums:
    """The regions' responses in the beta images of one run, which come one by one.

    A voxel is left out of an image in which it is not finite. It is left out of all if it is 0 in
    all, which is how FSL and AFNI mark what lies outside their mask.
    """

    def __init__(self, members: Members) -> None:
        self.members = members
        self._sums: list[Array] = []
        self._never_seen = np.arange(len(members.voxels))  #: 0 or not finite in all images so far
        # Most images of a run lack the same voxels, so each set of gaps is measured once.
        self._gaps: dict[bytes, int] = {}
        self._gaps_of: list[int] = []

    def add(self, volume: Array) -> bool:
        """Take a flat image, and return whether any region responds in it."""
        values = volume.take(self.members.voxels, mode="wrap")  # the quickest; none is outside
        with np.errstate(invalid="ignore"):
            sums, gaps = self.members.sums(values), b""
        if not np.isfinite(sums).all():
            lacking = ~np.isfinite(values)
            values[lacking] = 0
            sums, gaps = self.members.sums(values), np.packbits(lacking).tobytes()
        self._never_seen = self._never_seen[values[self._never_seen] == 0]
        self._sums.append(sums)
        self._gaps_of.append(self._gaps.setdefault(gaps, len(self._gaps)))
        return bool(sums.any())

    def _usable(self, gaps: bytes) -> Array:
        usable = np.ones(len(self.members.voxels), bool)
        if gaps:
            usable = np.unpackbits(np.frombuffer(gaps, np.uint8), count=len(usable)) == 0
        usable[self._never_seen] = False
        return usable

    def responses(self) -> TrialResponses:
        measured = [self.members.measure(self._usable(gaps)) for gaps in self._gaps]
        counts, coverage = (np.array(each)[self._gaps_of] for each in zip(*measured, strict=True))
        values = np.array(self._sums) / self.members.divisors(counts)
        return TrialResponses(values, counts, coverage)
