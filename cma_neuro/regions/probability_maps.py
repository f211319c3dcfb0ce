"""Regions from a 4D image with one map of probability a volume."""

from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.limits import MAX_REGIONS, check_limit
from cma_neuro.errors import DataError
from cma_neuro.regions.definitions import ROUNDING, Remark, above_threshold
from cma_neuro.regions.images import Stack

#: The probability at which FSL cuts the label images that summarise its atlases.
DEFAULT_PROBABILITY = 0.25


def _flat_maps(maps: Stack) -> Iterator[Array]:
    check_limit(maps.path, "volumes", maps.n_volumes, MAX_REGIONS, "Is it an atlas?")
    for values in maps.volumes():
        yield np.nan_to_num(values, posinf=0, neginf=0) if values.dtype.kind == "f" else values


def summed_maps(maps: Stack, numbers: Collection[int]) -> Array:
    """Sum the probability of being in any of the regions whose volumes, from 1, are `numbers`."""
    total = np.zeros(maps.size, np.float32)
    for number, values in enumerate(_flat_maps(maps), start=1):
        if number in numbers:
            total += values
    return total.reshape(maps.grid.shape, order="F")


def most_probable_labels(maps: Stack, threshold: float | None) -> tuple[Array, list[Remark]]:
    """Label each voxel with its most probable volume, from 1, or with 0 under the threshold."""
    best, labels = np.zeros(maps.size, np.float32), np.zeros(maps.size, np.int16)
    lowest, are_masks, overlap = 0.0, True, False
    for number, values in enumerate(_flat_maps(maps), start=1):
        lowest = min(lowest, float(values.min()))
        inside = np.flatnonzero(values > 0)
        here = values[inside].astype(np.float32)
        are_masks &= bool((here == 1).all())
        overlap |= bool(labels[inside].any())
        wins = here > best[inside]
        best[inside[wins]], labels[inside[wins]] = here[wins], number
    if are_masks and overlap:
        raise DataError(
            f"{maps.path}: its volumes are masks that overlap, and an atlas gives each voxel to "
            "one region. Give each as --roi NAME=FILE:VOLUME, counting the volumes from 1."
        )

    remarks = []
    if threshold is None and not are_masks:
        threshold = _default_threshold(maps.path, lowest, float(best.max()))
        message = (
            f"{maps.path.name} was read as probability maps: each voxel went to its most probable "
            f"region, if that reached {threshold:g}. Set --atlas-threshold to choose that value."
        )
        remarks.append(Remark(message))
    if threshold is not None:
        labels[~above_threshold(best, threshold, maps.path)] = 0
    return labels.reshape(maps.grid.shape, order="F"), remarks


def _default_threshold(path: Path, lowest: float, highest: float) -> float:
    certain = 1 if highest < 2 else 100
    is_labels = "_dseg." in path.name
    if is_labels or lowest < 0 or not DEFAULT_PROBABILITY <= highest / certain <= 1 + ROUNDING:
        raise DataError(
            f"{path}: its volumes, with values from {lowest:.3g} to {highest:.3g}, do not look "
            "like probabilities. If each is the map of one region, set --atlas-threshold; if each "
            "is a label image, save the one that you mean on its own."
        )
    return DEFAULT_PROBABILITY * certain
