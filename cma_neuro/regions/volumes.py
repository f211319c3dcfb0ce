"""The regions that a mask or an atlas defines on a run's grid."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.limits import MAX_REGIONS, check_limit
from cma_neuro.errors import DataError, UsageError
from cma_neuro.regions.definitions import (
    ROUNDING,
    MaskFile,
    Region,
    Remark,
    above_threshold,
    place_labels,
    whole_labels,
)
from cma_neuro.regions.images import Grid, Stack, embedded_label_text, load_image, load_volume
from cma_neuro.regions.labels import (
    LabelTable,
    name_labels,
    parse_label_text,
    read_label_file,
    select_labels,
)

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


#: In an atlas most neighbouring voxels share their value; in a map of percentages few do.
_MIN_EQUAL_NEIGHBOURS = 0.4
_MIN_PERCENT_LEVELS, _MIN_VOXELS_PER_LEVEL = 10, 10


class Atlas(NamedTuple):
    regions: dict[int, Region]  #: by label value
    remarks: list[Remark]


def read_atlas(path: Path, label_file: Path | None, threshold: float | None, grid: Grid) -> Atlas:
    """Read the regions of a label image, or of a 4D image with a probability map for each."""
    table = _read_label_table(path, label_file)
    if _has_several_volumes(path):
        maps = Stack(path)
        names, remarks = _name_volumes(maps, table)
        labels, of_values = most_probable_labels(maps, threshold)
        placed = place_labels(labels, maps.grid, grid, path)
    else:
        if threshold is not None:
            raise UsageError(
                f"{path}: --atlas-threshold is for a 4D atlas of probability maps, and this has "
                "one volume. Leave it out; for a single map write --roi NAME=FILE@THRESHOLD."
            )
        values, source = load_volume(path)
        labels = whole_labels(values, path)
        placed = place_labels(labels, source, grid, path)
        names, remarks = name_labels(table, list(placed), path)
        of_values = [] if table else _check_not_percentages(labels, list(placed), path)
    never_wins = Region("", np.empty(0, np.intp))
    regions = {
        value: replace(placed.get(value, never_wins), name=name, label=value)
        for value, name in names.items()
    }
    return Atlas(regions, remarks + of_values)


def read_mask(
    name: str, mask: MaskFile, label_file: Path | None, grid: Grid
) -> tuple[Region, list[Remark]]:
    """Read the region that a mask file defines. `label_file` names the file's labels."""
    path, remarks = mask.path, list[Remark]()
    if not _has_several_volumes(path):
        values, source = load_volume(path)
        if mask.labels is not None:
            values, remarks = _mark_chosen_labels(values, mask, label_file)
    elif mask.labels is None:
        raise DataError(
            f"{path}: it has several volumes, and a mask has one. Choose among them, as in "
            f"--roi {name}=FILE:VOLUME@THRESHOLD, or give the file as --atlas."
        )
    else:
        maps = Stack(path)
        names, remarks = _name_volumes(maps, _read_label_table(path, label_file))
        values, source = summed_maps(maps, select_labels(mask.labels, names, path)), maps.grid
    if mask.threshold is None:
        values = whole_labels(values, path)
        remarks += _check_binary(name, values, path)
        inside = values != 0
    else:
        inside = above_threshold(values, mask.threshold, path)
    return replace(place_labels(inside.view(np.uint8), source, grid, path)[1], name=name), remarks


def _has_several_volumes(path: Path) -> bool:
    image = load_image(path)
    return not isinstance(image, nib.Cifti2Image) and math.prod(image.shape[3:]) > 1


def _read_label_table(image: Path, label_file: Path | None) -> LabelTable | None:
    if label_file:
        return read_label_file(label_file)
    table = parse_label_text(image, embedded_label_text(image))
    return table if table and table.has_indices else None


def _name_volumes(maps: Stack, table: LabelTable | None) -> tuple[dict[int, str], list[Remark]]:
    return name_labels(table, range(1, maps.n_volumes + 1), maps.path, are_volumes=True)


def _mark_chosen_labels(
    values: Array, mask: MaskFile, label_file: Path | None
) -> tuple[Array, list[Remark]]:
    if mask.threshold is not None:
        raise UsageError(
            f"{mask.path}: it has one volume, so give it either labels or a threshold, not both."
        )
    labels = whole_labels(values, mask.path)
    present = np.unique(labels[labels != 0]).tolist()
    if not present:
        return labels, []
    names, remarks = name_labels(_read_label_table(mask.path, label_file), present, mask.path)
    chosen = select_labels(str(mask.labels), names, mask.path)
    return np.isin(labels, chosen).view(np.uint8), remarks


def _check_binary(name: str, values: Array, path: Path) -> list[Remark]:
    """Refuse an atlas or a map of percentages. Masks of two hemispheres are often 1 and 2."""
    levels = np.unique(values[values != 0]).tolist()
    if len(levels) < 2:
        return []
    if levels == [1, 2]:
        message = (
            f"{path.name}: it holds 2 labels, and {name} is both together. Choose with "
            f"--roi {name}=FILE:1, FILE:2 or FILE:1,2."
        )
        return [Remark(message)]
    raise DataError(
        f"{path}: it holds {len(levels):,} labels or levels from {levels[0]} to {levels[-1]}, "
        "and a mask has one. Threshold it if it is a probability map "
        f"(--roi {name}=FILE@50), choose labels if it is an atlas "
        f"(--roi {name}=FILE:{levels[0]},{levels[1]}), or take them all (--roi '{name}=FILE:*')."
    )


def _check_not_percentages(labels: Array, levels: list[int], path: Path) -> list[Remark]:
    if len(levels) < _MIN_PERCENT_LEVELS or max(levels) > 100:
        return []
    if np.count_nonzero(labels) < _MIN_VOXELS_PER_LEVEL * len(levels):
        return []
    for axis in range(3):
        here, beside = labels.swapaxes(0, axis)[1:], labels.swapaxes(0, axis)[:-1]
        # A map's wide rim of the lowest percentages is as even as a label.
        both = (here > levels[4]) & (beside > levels[4])
        if both.any() and np.mean((here == beside)[both]) >= _MIN_EQUAL_NEIGHBOURS:
            return []
    message = (
        f"{path.name}: its values change from voxel to voxel, as percentages do, but in an atlas "
        "each value is a region. Give a probability map as --roi NAME=FILE@THRESHOLD."
    )
    return [Remark(message, "atlas_labels")]
