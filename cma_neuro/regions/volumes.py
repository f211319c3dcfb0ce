"""The regions that a sphere, a mask or an atlas defines on a run's grid.

What a function notices without raising, it appends to the list `remarks`.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from cma_neuro.arrays import Array
from cma_neuro.config.limits import MAX_REGIONS, MAX_VOXELS, check_limit
from cma_neuro.errors import DataError, UsageError
from cma_neuro.regions.definitions import (
    Region,
    Remark,
    Source,
    group_by_label,
    list_labels,
    round_labels,
)
from cma_neuro.regions.images import Grid, Stack, has_mirrored_forms, load_volume, open_volumes
from cma_neuro.regions.labels import name_labels, parse_label_text, read_label_file, select_labels

#: The probability at which FSL cuts the label images that summarise its atlases.
_DEFAULT_PROBABILITY = 0.25
#: A stored 0.5 may read as 0.49999997, and a stored 1 as 1.00000006.
_ROUNDING = 1e-6
#: Rounding errors must not decide where a point on the border of two voxels goes.
_TIE_BREAK = 1e-4
#: In an atlas most neighbouring voxels share their value; in a map of percentages few do.
_MIN_EQUAL_NEIGHBOURS = 0.4
_MIN_PERCENT_LEVELS, _MIN_VOXELS_PER_LEVEL = 10, 10


def read_atlas(
    path: Path, label_file: Path | None, threshold: float | None, grid: Grid, remarks: list[Remark]
) -> dict[int, Region]:
    """Read the regions of a label image, or of a 4D image with a probability map for each."""
    image = open_volumes(path)
    if image.n_volumes > 1:
        labels = _label_most_probable(image, threshold, remarks)
    elif threshold is None:
        labels = round_labels(image.read_volume(), path)
    else:
        raise UsageError(
            f"{path}: --atlas-threshold is for a 4D atlas of probability maps, and this has "
            "one volume. Leave it out; for a single map write --roi NAME=FILE@THRESHOLD."
        )
    names = _name_regions(image, label_file, labels, remarks)
    is_unnamed = image.n_volumes == 1 and not (label_file or image.read_embedded_labels())
    if is_unnamed and _look_like_percentages(labels.reshape(image.grid.shape, order="F"), [*names]):
        message = (
            f"{path.name}: its values change from voxel to voxel, as percentages do, but in an "
            "atlas each value is a region. Give a probability map as --roi NAME=FILE@THRESHOLD."
        )
        remarks.append(Remark(message, "atlas_labels"))
    return _place_labels(labels, names, image, grid)


def read_mask(
    name: str,
    image: Stack,
    mask: Source,
    label_file: Path | None,
    grid: Grid,
    remarks: list[Remark],
) -> Region:
    """Read the region that `mask` chooses from its `image`. `label_file` names the labels."""
    path = image.path
    if mask.labels is None:
        if image.n_volumes > 1:
            raise DataError(
                f"{path}: it has several volumes, and a mask has one. Choose among them, as in "
                f"--roi {name}=FILE:VOLUME@THRESHOLD, or give the file as --atlas."
            )
        values = image.read_volume()
    elif image.n_volumes > 1:
        names = _name_regions(image, label_file, None, remarks)
        chosen = [number - 1 for number in select_labels(mask.labels, names, path)]
        values = sum(image.finite_volumes(chosen), np.zeros(image.size, np.float32))
    elif mask.threshold is None:
        labels = round_labels(image.read_volume(), path)
        names = _name_regions(image, label_file, labels, remarks)
        values = np.isin(labels, select_labels(mask.labels, names, path)).view(np.uint8)
    else:
        raise UsageError(f"{path}: it has one volume, so give labels or a threshold, not both.")
    if mask.threshold is None:
        inside = _read_binary(name, round_labels(values, path), path, remarks)
    else:
        inside = _apply_threshold(values, mask.threshold, path)
    return replace(_place_labels(inside.view(np.uint8), {1: name}, image, grid)[1], label=None)


def place_sphere(name: str, sphere: tuple[float, ...], grid: Grid) -> Region:
    """Take the voxels whose centres lie within the radius, and always the one at the centre."""
    require_orientation(f"The sphere {name}", None, grid)
    inverse = np.linalg.inv(grid.affine)
    centre, radius = apply_affine(inverse, sphere[:3]), sphere[3]
    reach = np.ceil(radius * np.linalg.norm(inverse[:3, :3], axis=1)).astype(int) + 1
    box_size = math.prod((2 * reach + 1).tolist())
    check_limit(f"sphere {name}", "voxels", box_size, MAX_VOXELS, "Is the radius in millimetres?")
    offsets = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    voxels = offsets + np.round(centre).astype(int)
    distances = np.linalg.norm((voxels - centre) @ grid.affine[:3, :3].T, axis=1)
    voxels = voxels[(distances <= radius + 1e-6) | ~offsets.any(axis=1)]
    seen = ((voxels >= 0) & (voxels < grid.shape)).all(axis=1)
    flat = np.ravel_multi_index(tuple(voxels[seen].T), grid.shape, order="F")
    return Region(name, np.sort(flat), float(seen.mean()))


def read_brain_mask(path: Path | None, grid: Grid, threshold: float | None = None) -> Array:
    """Read which flat voxels are in the brain: those over 0.5, or from `threshold` up."""
    if path is None:
        return np.ones(grid.size, bool)
    values, source = load_volume(path)
    require_orientation(path, source, grid)
    chosen = values > 0.5 if threshold is None else _apply_threshold(values, threshold, path)
    inside = _resample(chosen.astype(np.uint8), source, grid) > 0
    if not inside.any():
        raise DataError(f"{path}: this brain mask holds no voxel of the data. Is it this run's?")
    return inside


def require_orientation(region: object, source: Grid | None, data: Grid) -> None:
    """Raise if a region's image or the data lack an orientation, unless both do on one grid."""
    if source and source.unoriented:
        if not (data.unoriented and source.matches(data)):
            raise DataError(
                f"{region}: it does not say which side is left ({source.unoriented}). Save it as "
                "NIfTI with the affine of the image that it was drawn on."
            )
    elif data.unoriented:
        raise DataError(
            f"{region}: it cannot be placed, because the data do not say which side is left "
            f"({data.unoriented}). Restore the affine in their header."
        )


def check_orientations(paths: Iterable[Path], spheres: list[str], grid: Grid) -> list[Remark]:
    """Look for headers that cannot be trusted to put the regions on the data's `grid`."""
    images = list(map(open_volumes, paths))
    messages = [
        f"{image.path.name}: its qform and sform disagree on which side is left, and the "
        "sform would be used. Set both to the one that is right."
        for image in images
        if has_mirrored_forms(image.header)
    ]
    apart = [image.path.name for image in images if image.grid.lacks_origin != grid.lacks_origin]
    apart += [f"the sphere {name}" for name in spheres if grid.lacks_origin]
    if apart:
        blamed, other = ("the data", apart[0]) if grid.lacks_origin else (apart[0], "the data")
        messages.append(
            f"The affine of {blamed} has 0, 0, 0 in a corner of the image, as an identity "
            f"affine does, so it gives no place to {other}. Save it with its true affine."
        )
    return [Remark(message, "orientation") for message in messages]


def find_nearest_voxels(voxels: Array, source: Grid, grid: Grid) -> Array:
    """Find the voxel of `grid` that holds each of some `voxels` of `source`, or -1 if none does."""
    position = apply_affine(np.linalg.inv(grid.affine), source.millimetres(voxels))
    nearest = np.floor(position + 0.5 + _TIE_BREAK).astype(int)
    is_in_view = ((nearest >= 0) & (nearest < grid.shape)).all(axis=1)
    flat = np.ravel_multi_index(tuple(nearest.T), grid.shape, mode="clip", order="F")
    return np.where(is_in_view, flat, -1)


def _place_labels(
    labels: Array, names: dict[int, str], image: Stack, grid: Grid
) -> dict[int, Region]:
    """Make a region of each named value of the image's flat `labels`, even if `grid` loses it."""
    require_orientation(image.path, image.grid, grid)
    found, own = group_by_label(_resample(labels, image.grid, grid)), group_by_label(labels)
    is_in_view = np.ones(image.size, bool)
    if not image.grid.matches(grid):
        is_in_view[labels != 0] = find_nearest_voxels(np.flatnonzero(labels), image.grid, grid) >= 0
    regions = {}
    for label, name in names.items():
        voxels = own[label]
        in_view = float(is_in_view[voxels].mean()) if len(voxels) else 1.0
        regions[label] = Region(name, found[label], in_view, len(voxels), label)
    return regions


def _resample(values: Array, source: Grid, target: Grid) -> Array:
    """Resample a volume to flat values on `target`, by nearest neighbour."""
    if not source.matches(target):
        from scipy.ndimage import affine_transform  # slow to import, and often not needed

        volume = values.reshape(source.shape, order="F")
        mapping = np.linalg.inv(source.affine) @ target.affine
        values = affine_transform(volume, mapping, 0, target.shape, order=0, mode="grid-constant")
    return values.ravel(order="F")


def _name_regions(
    image: Stack, label_file: Path | None, labels: Array | None, remarks: list[Remark]
) -> dict[int, str]:
    """Name the volumes of a 4D image by their numbers from 1, or the `labels` of a 3D one."""
    table = read_label_file(label_file) if label_file else None
    if table is None:
        embedded = parse_label_text(image.path, image.read_embedded_labels())
        table = embedded if embedded and embedded.has_indices else None
    if labels is None or image.n_volumes > 1:
        numbers = range(1, image.n_volumes + 1)
        return name_labels(table, numbers, image.path, remarks, are_volumes=True)
    return name_labels(table, list_labels(labels, image.path), image.path, remarks)


def _apply_threshold(values: Array, threshold: float, path: Path) -> Array:
    """Find where a map is at least `threshold`, which is in the map's own units."""
    highest = float(values.max())
    if threshold < 1 and highest >= 2:
        raise DataError(
            f"{path}: its values go up to {highest:g}, so {threshold:g} is no probability in it. "
            f"Give the threshold in the image's units: {100 * threshold:g} if those are percent, "
            "or 1 for every labelled voxel."
        )
    kept = values >= threshold * (1 - _ROUNDING)
    if not kept.any():
        raise DataError(
            f"{path}: no voxel reaches the threshold of {threshold:g}; the highest value is "
            f"{highest:.3g}. Give a lower one, in the image's units."
        )
    return kept


def _label_most_probable(maps: Stack, threshold: float | None, remarks: list[Remark]) -> Array:
    """Label each voxel with its most probable volume, from 1, or with 0 under the threshold."""
    check_limit(maps.path, "volumes", maps.n_volumes, MAX_REGIONS, "Is it an atlas?")
    best, labels = np.zeros(maps.size, np.float32), np.zeros(maps.size, np.int16)
    lowest, are_masks, overlap = 0.0, True, False
    for number, values in enumerate(maps.finite_volumes(), start=1):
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

    if threshold is None and not are_masks:
        threshold = _choose_threshold(maps.path, lowest, float(best.max()))
        message = (
            f"{maps.path.name} was read as probability maps: each voxel went to its most probable "
            f"region, if that reached {threshold:g}. Set --atlas-threshold to choose that value."
        )
        remarks.append(Remark(message))
    if threshold is not None:
        labels[~_apply_threshold(best, threshold, maps.path)] = 0
    return labels


def _choose_threshold(path: Path, lowest: float, highest: float) -> float:
    certain = 1 if highest < 2 else 100
    is_labels = "_dseg." in path.name
    if is_labels or lowest < 0 or not _DEFAULT_PROBABILITY <= highest / certain <= 1 + _ROUNDING:
        raise DataError(
            f"{path}: its volumes, with values from {lowest:.3g} to {highest:.3g}, do not look "
            "like probabilities. If each is the map of one region, set --atlas-threshold; if each "
            "is a label image, save the one that you mean on its own."
        )
    return _DEFAULT_PROBABILITY * certain


def _read_binary(name: str, labels: Array, path: Path, remarks: list[Remark]) -> Array:
    """Find where a mask is not 0. An atlas or a map of percentages is refused."""
    levels = list_labels(labels, path)
    if levels == [1, 2]:  # as masks of two hemispheres often are
        message = (
            f"{path.name}: it holds 2 labels, and {name} is both together. Choose with "
            f"--roi {name}=FILE:1, FILE:2 or FILE:1,2."
        )
        remarks.append(Remark(message))
    elif len(levels) > 1:
        raise DataError(
            f"{path}: it holds {len(levels):,} labels or levels from {levels[0]} to {levels[-1]}, "
            "and a mask has one. Threshold it if it is a probability map "
            f"(--roi {name}=FILE@50), choose labels if it is an atlas "
            f"(--roi {name}=FILE:{levels[0]},{levels[1]}), or take all (--roi '{name}=FILE:*')."
        )
    return labels != 0


def _look_like_percentages(volume: Array, levels: list[int]) -> bool:
    """Tell whether the values change from voxel to voxel along every axis, and end by 100."""
    has_room = np.count_nonzero(volume) >= _MIN_VOXELS_PER_LEVEL * len(levels)
    if len(levels) < _MIN_PERCENT_LEVELS or max(levels) > 100 or not has_room:
        return False
    for axis in range(3):
        here, beside = volume.swapaxes(0, axis)[1:], volume.swapaxes(0, axis)[:-1]
        # A map's wide rim of the lowest percentages is as even as a label.
        both = (here > levels[4]) & (beside > levels[4])
        if both.any() and np.mean((here == beside)[both]) >= _MIN_EQUAL_NEIGHBOURS:
            return False
    return True
