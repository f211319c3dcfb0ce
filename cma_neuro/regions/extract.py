"""Regions' means and signatures' sums from one pass over images, in the memory of a few volumes.

`_RegionSums` does the summing for BOLD series and beta images alike. They differ only in which
voxels count as having no data.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.regions.definitions import Region
from cma_neuro.regions.images import Series

#: So many volumes are enough for a mean image to look at, and to tell a voxel's noise.
_SAMPLE_VOLUMES = 16
_FEWEST_VOLUMES_FOR_NOISE = 5
#: A voxel with so many times the standard deviation of its region's median voxel is not brain.
_AIR_NOISE_RATIO = 6
AIR_RULE = f"with over {_AIR_NOISE_RATIO} times the noise of their region's median voxel"


@dataclass(frozen=True)
class Members:
    """The voxels of some regions, one region's after another's. A voxel may be in several."""

    regions: list[Region]
    voxels: Array
    owner: Array  #: the index of each one's region
    weights: Array  #: 1 but in signatures

    @classmethod
    def from_regions(cls, regions: list[Region], brain: Array) -> Self:
        voxels = np.concatenate([np.empty(0, np.intp), *(each.voxels for each in regions)])
        owner = np.repeat(np.arange(len(regions)), [len(each.voxels) for each in regions])
        weights = np.concatenate([[], *(each.voxel_weights for each in regions)])
        return cls(regions, voxels, owner, weights).select(brain[voxels])

    def select(self, kept: Array) -> Self:
        return type(self)(self.regions, self.voxels[kept], self.owner[kept], self.weights[kept])

    @cached_property
    def edges(self) -> Array:
        """The position of each region's first member, and then the number of members."""
        return np.searchsorted(self.owner, np.arange(len(self.regions) + 1))

    @cached_property
    def coverage_per_weight(self) -> Array:
        return np.array([x.in_view / (abs(x.voxel_weights).sum() or 1) for x in self.regions])

    def sum(self, values: Array) -> Array:
        """Sum `values` within each region. The members are their last axis."""
        present = np.flatnonzero(np.diff(self.edges))
        sums = np.zeros((*values.shape[:-1], len(self.regions)))
        sums[..., present] = np.add.reduceat(values, self.edges[present], axis=-1, dtype=float)
        return sums


class Totals(NamedTuple):
    """Sums over the usable voxels, each shaped (volume, region)."""

    sums: Array
    n_voxels: Array
    weight: Array  #: without signs

    def responses(self, members: Members) -> Array:
        """Return each region's mean or each signature's sum, and NaN where it has no voxel."""
        is_mean = [region.weights is None for region in members.regions]
        divisors = np.where(is_mean, self.n_voxels, 1)
        return self.sums / np.where(self.n_voxels > 0, divisors, np.nan)


class _RegionSums:
    """Sums up the volumes of one run as they come.

    A voxel is left out of a volume in which it is not finite, and out of all if it never differs
    from `blank`. Without a `blank` that is its first value, so constant voxels are left out.
    """

    def __init__(self, members: Members, blank: Array | None = None) -> None:
        self.members, self._blank = members, blank
        self._has_signature = any(region.weights is not None for region in members.regions)
        self._unchanged = np.arange(len(members.voxels))
        self._sums: list[Array] = []
        # Most volumes lack the same voxels, so each pattern of finite voxels is kept once.
        self._patterns: dict[bytes, int] = {}
        self._pattern_of_volume: list[int] = []

    def add(self, values: Array) -> None:
        """Take the members' values, shaped (volume, member), which may be overwritten."""
        finite = np.isfinite(values)
        if not finite.all():
            values[~finite] = 0
        if self._blank is None:
            self._blank = values[0].copy()
        for rows in (values[-1:], values):  # the last alone settles it for nearly all
            is_same = rows.take(self._unchanged, axis=1) == self._blank[self._unchanged]
            self._unchanged = self._unchanged[is_same.all(axis=0)]
        weighted = values * self.members.weights if self._has_signature else values
        self._sums.append(self.members.sum(weighted))
        for pattern in np.packbits(finite, axis=1):
            number = self._patterns.setdefault(pattern.tobytes(), len(self._patterns))
            self._pattern_of_volume.append(number)

    def finite_patterns(self) -> Iterator[Array]:
        """Yield which members are finite, once for each pattern that some volume had."""
        for pattern in self._patterns:
            bits = np.unpackbits(np.frombuffer(pattern, np.uint8), count=len(self.members.voxels))
            yield bits.view(bool)

    def totals(self) -> Totals:
        members, unchanged = self.members, self._unchanged
        assert self._blank is not None
        sums = np.concatenate(self._sums)
        sums -= members.select(unchanged).sum((self._blank * members.weights)[unchanged])
        counts, weights = [], []
        for usable in self.finite_patterns():
            usable[unchanged] = False
            counts.append(members.sum(usable).astype(int))
            weights.append(members.sum(abs(members.weights) * usable))
        volumes = self._pattern_of_volume
        return Totals(sums, np.array(counts)[volumes], np.array(weights)[volumes])


class Extraction(NamedTuple):
    means: Array  #: (volume, region); NaN for a region with no usable voxel
    n_voxels: Array  #: usable voxels of each region
    coverage: Array  #: their share of the region
    #: By the name of each signature, the series of its voxels' mean, weighted without signs.
    levels: dict[str, Array]
    mean_image: Array | None  #: flat, and 0 outside the brain


def extract_series(series: Series, regions: list[Region], brain: Array) -> Extraction:
    """Extract the regions' time series. A voxel that is constant, or ever not finite, has none."""
    unsigned = [replace(x, weights=abs(x.weights)) for x in regions if x.weights is not None]
    members, mean_image = Members.from_regions(regions + unsigned, brain), None
    with np.errstate(invalid="ignore", over="ignore"):
        if series.is_cifti:
            totals = _sum_grayordinates(series, members)
        else:
            picture = np.zeros(series.size, np.float32)
            totals = _sum_series(series, members, lambda: _average_while_reading(series, picture))
            if series.places is None:
                mean_image = np.where(brain & np.isfinite(picture), series.scale(picture), 0)
        values, weight = totals.responses(members), totals.weight[0]
        levels = {
            region.name: values[:, index] / weight[index]
            for index, region in enumerate(unsigned, start=len(regions))
        }
    own, coverage = slice(len(regions)), weight * members.coverage_per_weight
    return Extraction(values[:, own], totals.n_voxels[0, own], coverage[own], levels, mean_image)


def _sum_series(
    series: Series, members: Members, read_blocks: Callable[[], Iterable[Array]]
) -> Totals:
    sums = _RegionSums(members)
    for block in read_blocks():
        # No index is out of range, and this mode is the quickest.
        sums.add(series.scale(block.take(members.voxels, axis=1, mode="wrap")))
    always = reduce(np.logical_and, sums.finite_patterns())
    if np.array_equal(always, reduce(np.logical_or, sums.finite_patterns())):
        return sums.totals()
    # A voxel that drops out would make the mean jump, and its other values are in the sums.
    return _sum_series(series, members.select(always), read_blocks)


def _average_while_reading(series: Series, mean_image: Array) -> Iterator[Array]:
    """Yield the series' blocks, and fill `mean_image` from some evenly spaced volumes."""
    sampled = range(0, series.n_volumes, max(series.n_volumes // _SAMPLE_VOLUMES, 1))
    mean_image[:], start = 0, 0
    for block in series.stored_blocks():
        for volume in block[-start % sampled.step :: sampled.step]:
            mean_image += volume
        start += len(block)
        yield block
    mean_image /= len(sampled)


def _sum_grayordinates(series: Series, members: Members) -> Totals:
    """Add up the totals of a few grayordinates at a time, which is the order of a CIFTI file."""
    totals, start = np.zeros((3, series.n_volumes, len(members.regions))), 0
    for block in series.stored_blocks():
        here = members.select((members.voxels >= start) & (members.voxels < start + block.shape[1]))
        here = replace(here, voxels=here.voxels - start)
        part = _sum_series(series, here, partial(iter, [block]))
        for total, addition in zip(totals, part, strict=True):
            total += addition
        start += block.shape[1]
    return Totals(*totals)


class TrialSums:
    """The regions' responses in the beta images of one run, which come one by one.

    A voxel has no data where it is not finite, if it is 0 in all images, which is how FSL and AFNI
    mark what lies outside their mask, or if the first images show that it is air.
    """

    def __init__(self, members: Members) -> None:
        self.members = members
        self._sums = _RegionSums(members, blank=np.zeros(len(members.voxels), np.float32))
        self._waiting: list[Array] = []
        self._air: Array | None = None  #: the members that are left out as air, once that is known

    def add(self, volume: Array) -> None:
        """Take a flat image."""
        values = volume.take(self.members.voxels, mode="wrap")
        self._waiting.append(values.astype(np.result_type(values, np.float32), copy=False))
        if self._air is not None or len(self._waiting) == _SAMPLE_VOLUMES:
            self._sum_waiting()

    def _sum_waiting(self) -> None:
        if self._air is None:
            self._air = _find_air(self.members, self._waiting)
        for values in self._waiting:
            values[self._air] = np.nan
            self._sums.add(values[None])
        self._waiting.clear()

    def count_air(self) -> Array:
        """Count each region's voxels of air."""
        return np.bincount(self.members.owner[self._air], minlength=len(self.members.regions))

    def totals(self) -> Totals:
        """Return the totals. A region that is exactly 0 in an image has no data there."""
        self._sum_waiting()
        sums, n_voxels, weight = self._sums.totals()
        return Totals(sums, n_voxels * (sums != 0), weight * (sums != 0))


def mark_data(values: Array) -> Array:
    """Mark the voxels of a beta image that are neither 0 nor NaN."""
    return np.isfinite(values) & (values != 0)


def _find_air(members: Members, sample: list[Array]) -> Array:
    """Find the members that are far noisier than most of their region, in a sample of images.

    Percent signal change is huge outside the brain, where the signal is next to 0. A strong
    response varies much too, but alike in neighbouring voxels.
    """
    if len(sample) < _FEWEST_VOLUMES_FOR_NOISE:
        return np.empty(0, int)
    air = [np.empty(0, int)]
    with np.errstate(invalid="ignore", over="ignore"):
        # Differences between successive images measure the noise without a pass for the mean.
        noise = np.zeros_like(sample[0])
        for earlier, later in pairwise(sample):
            change = later - earlier
            noise += np.fmax(np.square(change, out=change), 0, out=change)
        for start, stop in pairwise(members.edges):
            own = noise[start:stop]
            ordered = np.sort(own[own > 0])
            limit = _AIR_NOISE_RATIO**2 * ordered[len(ordered) // 2] if len(ordered) else None
            if limit is None or ordered[-1] <= limit:
                continue
            # Its neighbours in a response may be just under the limit, so they are compared too.
            loud = start + np.flatnonzero(own > limit / 4)
            changes = np.diff([values[loud] for values in sample], axis=0)
            is_unlike_next = np.nansum(np.square(np.diff(changes, axis=1)), axis=0) > limit
            is_alone = np.r_[True, is_unlike_next] & np.r_[is_unlike_next, True]
            air.append(loud[is_alone & (noise[loud] > limit)])
    return np.concatenate(air)
