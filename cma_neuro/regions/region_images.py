"""The regions that a mask or an atlas defines on a run's grid."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, UsageError
from cma_neuro.regions.definitions import Region, place_labels, whole_labels
from cma_neuro.regions.image_headers import embedded_label_text, load_header
from cma_neuro.regions.images import Grid, Series, load_volume
from cma_neuro.regions.label_files import LabelTable, parse_label_text, read_label_file
from cma_neuro.regions.label_names import name_labels, select_labels
from cma_neuro.regions.probability_maps import above_threshold, most_probable_labels, summed_maps
from cma_neuro.regions.region_sources import MaskFile

#: In an atlas most neighbouring voxels share their value; in a map of percentages few do.
_MIN_EQUAL_NEIGHBOURS = 0.4
_MIN_PERCENT_LEVELS = 10


class Atlas(NamedTuple):
    regions: dict[int, Region]  #: by label value
    warnings: list[str]


def read_atlas(path: Path, label_file: Path | None, threshold: float | None, grid: Grid) -> Atlas:
    """The regions of a label image, or of a 4D image with one region's probability a volume."""
    table = _label_table(path, label_file)
    if _has_several_volumes(path):
        maps = Series(path)
        names, warnings = _name_volumes(maps, table)
        labels, remarks = most_probable_labels(maps, threshold)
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
        names, warnings = name_labels(table, list(placed), path)
        remarks = [] if table else _percent_map_warnings(labels, list(placed), path)
    never_wins = Region("", np.empty(0, np.intp))
    regions = {
        value: replace(placed.get(value, never_wins), name=name, label=value)
        for value, name in names.items()
    }
    return Atlas(regions, warnings + remarks)


def read_mask(
    name: str, mask: MaskFile, label_file: Path | None, grid: Grid
) -> tuple[Region, list[str]]:
    """The region that a mask file defines, and warnings. `label_file` names the file's labels."""
    path, warnings = mask.path, list[str]()
    if not _has_several_volumes(path):
        values, source = load_volume(path)
        if mask.labels is not None:
            values, warnings = _chosen_labels(values, mask, label_file)
    elif mask.labels is None:
        raise DataError(
            f"{path}: it has several volumes, and a mask has one. Choose among them, as in "
            f"--roi {name}=FILE:VOLUME@THRESHOLD, or give the file as --atlas."
        )
    else:
        maps = Series(path)
        names, warnings = _name_volumes(maps, _label_table(path, label_file))
        values, source = summed_maps(maps, select_labels(mask.labels, names, path)), maps.grid
    if mask.threshold is None:
        values = whole_labels(values, path)
        warnings += _check_binary(name, values, path)
        inside = values != 0
    else:
        inside = above_threshold(values, mask.threshold, path)
    return replace(place_labels(inside.view(np.uint8), source, grid, path)[1], name=name), warnings


def _has_several_volumes(path: Path) -> bool:
    image = load_header(path)
    return not isinstance(image, nib.Cifti2Image) and math.prod(image.shape[3:]) > 1


def _label_table(image: Path, label_file: Path | None) -> LabelTable | None:
    if label_file:
        return read_label_file(label_file)
    table = parse_label_text(image, embedded_label_text(image))
    return table if table and table.has_indices else None


def _name_volumes(maps: Series, table: LabelTable | None) -> tuple[dict[int, str], list[str]]:
    return name_labels(table, range(1, maps.n_volumes + 1), maps.path, are_volumes=True)


def _chosen_labels(
    values: Array, mask: MaskFile, label_file: Path | None
) -> tuple[Array, list[str]]:
    if mask.threshold is not None:
        raise UsageError(
            f"{mask.path}: it has one volume, so give it either labels or a threshold, not both."
        )
    labels = whole_labels(values, mask.path)
    present = np.unique(labels[labels != 0]).tolist()
    if not present:
        return labels, []
    names, warnings = name_labels(_label_table(mask.path, label_file), present, mask.path)
    return np.isin(labels, select_labels(str(mask.labels), names, mask.path)).view(
        np.uint8
    ), warnings


def _check_binary(name: str, values: Array, path: Path) -> list[str]:
    """Refuse an atlas or a map of percentages. Masks of two hemispheres are often 1 and 2."""
    levels = np.unique(values[values != 0]).tolist()
    if len(levels) < 2:
        return []
    if levels == [1, 2]:
        return [
            f"{path.name}: it holds 2 labels, and {name} is both together. Choose with "
            f"--roi {name}=FILE:1, FILE:2 or FILE:1,2."
        ]
    raise DataError(
        f"{path}: it holds {len(levels):,} labels or levels from {levels[0]} to {levels[-1]}, "
        "and a mask has one. Threshold it if it is a probability map "
        f"(--roi {name}=FILE@50), choose labels if it is an atlas "
        f"(--roi {name}=FILE:{levels[0]},{levels[1]}), or take them all (--roi '{name}=FILE:*')."
    )


def _percent_map_warnings(labels: Array, levels: list[int], path: Path) -> list[str]:
    if len(levels) < _MIN_PERCENT_LEVELS or max(levels) > 100:
        return []
    # A map's wide rim of the lowest percentages is as even as a label.
    both = (labels[1:] > levels[4]) & (labels[:-1] > levels[4])
    if (labels[1:] == labels[:-1])[both].sum() >= _MIN_EQUAL_NEIGHBOURS * both.sum():
        return []
    return [
        f"{path.name}: its values change from voxel to voxel, as percentages do, but each value "
        "was made a region. If it is a probability map, give it as --roi NAME=FILE@THRESHOLD."
    ]
