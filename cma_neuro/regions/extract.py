"""Regions' means and signatures' sums from one pass over images, in the memory of a few volumes.

`RegionSums` does the summing for BOLD series and beta images alike. They differ only in which
voxels count as having no data.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.regions.definitions import Region
from cma_neuro.regions.images import Series

#: So many volumes are enough for a mean image to look at, and to tell a voxel's noise.
_SAMPLE_VOLUMES, _FEWEST_VOLUMES_FOR_NOISE = 16, 5
#: A voxel with so many times the standard deviation of its region's median voxel is not brain.
_AIR_NOISE_RATIO = 6
AIR_RULE = f"with over {_AIR_NOISE_RATIO} times the noise of their region's median voxel"


class Responses(NamedTuple):
    """What some volumes hold of the regions. Each array is shaped (volume, region)."""

    values: Array  #: a region's mean or a signature's sum; NaN where it has no usable voxel
    n_voxels: Array  #: the usable ones
    coverage: Array  #: their share of the region, or of a signature's absolute weight


class Members(NamedTuple):
    """The voxels in the brain that belong to some regions."""

    regions: list[Region]
    voxels: Array
    weights: Any  #: a sparse (region, voxel) matrix, which holds 1 but in signatures
    coverage_per_weight: Array  #: of each region

    @classmethod
    def from_regions(cls, regions: list[Region], brain: Array) -> Self:
        """Gather the regions' voxels that `brain` marks."""
        from scipy.sparse import csr_array  # slow to import

        voxels = np.concatenate([np.empty(0, int), *(region.voxels for region in regions)])
        weights = np.concatenate([[], *(region.voxel_weights for region in regions)])
        edges = np.cumsum([0, *(len(region.voxels) for region in regions)])
        used = np.flatnonzero(brain & (np.bincount(voxels, minlength=len(brain)) > 0))
        matrix = csr_array((weights, voxels, edges), shape=(len(regions), len(brain)))
        per_weight = np.array([x.in_view / (abs(x.voxel_weights).sum() or 1) for x in regions])
        return cls(regions, used, matrix[:, used].sorted_indices(), per_weight)

    def to_responses(self, totals: Array) -> Responses:
        """Turn `RegionSums.totals` into means and shares."""
        sums, n_voxels, weight = totals
        is_mean = [region.weights is None for region in self.regions]
        values = sums / np.where(n_voxels > 0, np.where(is_mean, n_voxels, 1), np.nan)
        return Responses(values, n_voxels, weight * self.coverage_per_weight)


class RegionSums:
    """Sums up the volumes of one run as they come, by a sparse (region, voxel) matrix of weights.

    A voxel is left out of a volume in which it is not finite, and out of all if it never differs
    from `blank`. Without a `blank` that is its first value, so constant voxels are left out.
    """

    def __init__(self, weights: Any, blank: Array | None = None) -> None:
        self.weights, self._blank = weights, blank
        self._has_changed = np.zeros(weights.shape[1], bool)
        self._sums: list[Array] = []
        # Most volumes lack the same voxels, so each pattern of finite voxels is kept once.
        self._volumes_by_pattern: dict[bytes, list[int]] = defaultdict(list)

    def add(self, values: Array) -> None:
        """Take some (volume, voxel) values, which may be overwritten."""
        finite = np.isfinite(values)
        if not finite.all():
            values[~finite] = 0
        if self._blank is None:
            self._blank = values[0].copy()
        self._has_changed |= (values != self._blank).any(axis=0)
        for volume, pattern in enumerate(np.packbits(finite, axis=1), start=len(self._sums)):
            self._volumes_by_pattern[pattern.tobytes()].append(volume)
        self._sums.extend((self.weights @ values.T).T)

    def finite_patterns(self) -> Iterator[Array]:
        """Yield which voxels are finite, once for each pattern that some volume had."""
        for pattern in self._volumes_by_pattern:
            bits = np.frombuffer(pattern, np.uint8)
            yield np.unpackbits(bits, count=self.weights.shape[1]).view(bool)

    def totals(self) -> Array:
        """Return the usable voxels' sums, numbers and absolute weights: (3, volume, region)."""
        assert self._blank is not None
        totals = np.zeros((3, len(self._sums), self.weights.shape[0]))
        totals[0] = self._sums - self.weights @ np.where(self._has_changed, 0, self._blank)
        sizes = abs(self.weights)
        patterns = zip(self.finite_patterns(), self._volumes_by_pattern.values(), strict=True)
        for finite, volumes in patterns:
            usable = (finite & self._has_changed).astype(float)
            totals[1, volumes], totals[2, volumes] = sizes.sign() @ usable, sizes @ usable
        return totals


class Extraction(NamedTuple):
    """What a BOLD series holds of the regions."""

    responses: Responses
    #: By the name of each signature, the series of its voxels' mean, weighted without signs.
    levels: dict[str, Array]
    mean_image: Array  #: flat, and 0 outside the brain


@np.errstate(invalid="ignore", over="ignore")
def extract_series(series: Series, regions: list[Region], brain: Array) -> Extraction:
    """Extract the regions' time series. A voxel that is constant, or ever not finite, has none."""
    unsigned = [replace(x, weights=abs(x.weights)) for x in regions if x.weights is not None]
    members = Members.from_regions(regions + unsigned, brain)
    mean = np.zeros(series.size, np.float32)
    if series.is_cifti:
        totals = reduce(np.add, _sum_grayordinates(series, members))
    else:
        totals = _sum_series(members.weights, partial(_read_voxels, series, members.voxels, mean))
    levels = {
        region.name: totals[0, :, index] / totals[2, :, index]
        for index, region in enumerate(unsigned, start=len(regions))
    }
    responses = Responses(*(each[:, : len(regions)] for each in members.to_responses(totals)))
    return Extraction(responses, levels, np.where(brain & np.isfinite(mean), series.scale(mean), 0))


def _sum_series(weights: Any, read_blocks: Callable[[], Iterable[Array]]) -> Array:
    """Return `RegionSums.totals` of the voxels that are finite throughout."""
    sums = RegionSums(weights)
    for block in read_blocks():
        sums.add(block)
    always = reduce(np.logical_and, sums.finite_patterns())
    if np.array_equal(always, reduce(np.logical_or, sums.finite_patterns())):
        return sums.totals()
    # A voxel that drops out would make the mean jump, and its other values are in the sums.
    return _sum_series(weights[:, always], lambda: (block[:, always] for block in read_blocks()))


def _read_voxels(series: Series, voxels: Array, mean_image: Array) -> Iterator[Array]:
    """Yield (volume, voxel) blocks, and fill `mean_image` from some evenly spaced volumes."""
    sampled = range(0, series.n_volumes, max(series.n_volumes // _SAMPLE_VOLUMES, 1))
    mean_image[:], start = 0, 0
    for block in series.stored_blocks():
        for volume in block[-start % sampled.step :: sampled.step]:
            mean_image += volume / len(sampled)
        start += len(block)
        # No index is out of range, and this mode is the quickest.
        yield series.scale(block.take(voxels, axis=1, mode="wrap"))


def _sum_grayordinates(series: Series, members: Members) -> Iterator[Array]:
    """Yield the totals of a few grayordinates at a time, which is the order of a CIFTI file."""
    start = 0
    for block in series.stored_blocks():
        here = slice(*np.searchsorted(members.voxels, [start, start + block.shape[1]]))
        values = series.scale(block[:, members.voxels[here] - start])
        # Each reading gets a copy, in which the gaps are still to be seen.
        yield _sum_series(members.weights[:, here], partial(map, np.copy, [values]))
        start += block.shape[1]


class TrialSums:
    """The regions' responses in the beta images of one run, which come one by one.

    A voxel has no data where it is not finite, if it is 0 in all images, which is how FSL and AFNI
    mark what lies outside their mask, or if the first images show that it is air.
    """

    def __init__(self, members: Members) -> None:
        self.members = members
        self._sums = RegionSums(members.weights, blank=np.zeros(1, np.float32))
        self._waiting: list[Array] = []
        self._has_sample = False
        self.n_air = np.zeros(len(members.regions), int)  #: the voxels of air in each region

    def add(self, volume: Array) -> None:
        """Take a flat image."""
        values = volume.take(self.members.voxels, mode="wrap")
        self._waiting.append(values.astype(np.result_type(values, np.float32), copy=False))
        if self._has_sample or len(self._waiting) == _SAMPLE_VOLUMES:
            self._sum_waiting()

    def _sum_waiting(self) -> None:
        if len(self._waiting) >= _FEWEST_VOLUMES_FOR_NOISE:
            self._sums.weights = self.members.weights.copy()  # other runs have other air
            self.n_air, self._has_sample = _leave_out_air(self._sums.weights, self._waiting), True
        for values in self._waiting:
            self._sums.add(values[None])
        self._waiting.clear()

    def finish(self) -> Responses:
        """Return the responses. A region that is exactly 0 in an image has no data there."""
        self._sum_waiting()
        totals = self._sums.totals()
        return self.members.to_responses(totals * (totals[0] != 0))


def mark_data(values: Array) -> Array:
    """Mark the voxels of a beta image that are neither 0 nor NaN."""
    return np.isfinite(values) & (values != 0)


@np.errstate(invalid="ignore", over="ignore")
def _leave_out_air(weights: Any, sample: list[Array]) -> Array:
    """Take their weight from voxels that are far noisier than most of their region, and count them.

    Percent signal change is huge outside the brain, where the signal is next to 0. A strong
    response varies much too, but alike in neighbouring voxels.
    """
    counts = np.zeros(weights.shape[0], int)
    # Differences between successive images measure the noise without a pass for the mean.
    noise = sum(np.fmax(np.square(later - earlier), 0) for earlier, later in pairwise(sample))
    for region, (start, stop) in enumerate(pairwise(weights.indptr)):
        voxels = weights.indices[start:stop]
        own = np.take(noise, voxels)
        ordered = np.sort(own[own > 0])
        limit = _AIR_NOISE_RATIO**2 * ordered[len(ordered) // 2] if len(ordered) else 0
        if not (own > limit).any():
            continue
        # Its neighbours in a response may be just under the limit, so they are compared too.
        loud = np.flatnonzero(own > limit / 4)
        changes = np.diff([values[voxels[loud]] for values in sample], axis=0)
        is_unlike_next = np.nansum(np.square(np.diff(changes, axis=1)), axis=0) > limit
        is_alone = np.r_[True, is_unlike_next] & np.r_[is_unlike_next, True]
        air = loud[is_alone & (own[loud] > limit)]
        weights.data[start + air], counts[region] = 0, len(air)
    return counts
