"""Which voxels make each region, on a run's own grid."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, UsageError
from cma_neuro.files.columns import match_name, numbers
from cma_neuro.files.tables import read_table
from cma_neuro.limits import MAX_REGIONS, MAX_VOXELS, check_limit
from cma_neuro.regions.images import Grid, load_volume

#: Scaled integers miss their value by less than this.
_LABEL_TOLERANCE = 0.01
_MAX_RADIUS = 200


@dataclass(frozen=True)
class Region:
    name: str
    voxels: Array  #: flat indices into the run's grid, or grayordinates
    in_view: float = 1.0  #: the share of the region that the run's field of view holds


class Sphere(NamedTuple):
    x: float
    y: float
    z: float
    radius: float

    @classmethod
    def parse(cls, name: str, text: str) -> "Sphere":
        try:
            sphere = cls(*map(float, text.removeprefix("sphere:").replace("−", "-").split(",")))
            if all(map(math.isfinite, sphere)) and 0 < sphere.radius <= _MAX_RADIUS:
                return sphere
        except (TypeError, ValueError):
            pass
        raise UsageError(
            f"The region {name}={text} is not a sphere. Write {name}=sphere:X,Y,Z,RADIUS in "
            f"millimetres, with a radius above 0 and at most {_MAX_RADIUS}."
        )


def sphere_region(name: str, sphere: Sphere, grid: Grid) -> Region:
    """The voxels whose centres lie within the radius, and always the one that holds the centre."""
    inverse = np.linalg.inv(grid.affine)
    centre = inverse[:3, :3] @ sphere[:3] + inverse[:3, 3]
    reach = np.ceil(sphere.radius * np.linalg.norm(inverse[:3, :3], axis=1)).astype(int) + 1
    check_limit(
        f"sphere {name}",
        "voxels",
        math.prod((2 * reach + 1).tolist()),
        MAX_VOXELS,
        "Is the radius in millimetres?",
    )
    offsets = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    voxels = offsets + np.round(centre).astype(int)
    distances = np.linalg.norm((voxels - centre) @ grid.affine[:3, :3].T, axis=1)
    voxels = voxels[(distances <= sphere.radius + 1e-6) | ~offsets.any(axis=1)]
    seen = ((voxels >= 0) & (voxels < grid.shape)).all(axis=1)
    flat = np.ravel_multi_index(tuple(voxels[seen].T), grid.shape, order="F")
    return Region(name, np.sort(flat), float(seen.mean()))


def whole_labels(values: Array, path: Path) -> Array:
    labels = values if values.dtype.kind in "iu" else np.rint(values)
    if labels is not values and (worst := abs(values - labels)).max() > _LABEL_TOLERANCE:
        raise DataError(
            f"{path}: it holds fractions such as {values.flat[worst.argmax()]:.3g}, not labels. "
            "Threshold it, or resample it by nearest neighbour."
        )
    return labels.astype(np.int64)


def resample(values: Array, source: Grid, target: Grid) -> Array:
    """Flat values on `target`, by nearest neighbour in world coordinates."""
    if not source.matches(target):
        from scipy.ndimage import affine_transform  # slow to import, and often not needed

        mapping = np.linalg.inv(source.affine) @ target.affine
        values = affine_transform(
            values, mapping, output_shape=target.shape, order=0, mode="grid-constant"
        )
    return values.ravel(order="F")


def group_by_label(labels: Array) -> dict[int, Array]:
    """The flat indices of each label but 0."""
    labelled = np.flatnonzero(labels)
    ordered = labelled[np.argsort(labels[labelled], kind="stable")]
    values, starts = np.unique(labels[ordered], return_index=True)
    return dict(zip(values.tolist(), np.split(ordered, starts[1:]), strict=False))


def _labelled_regions(path: Path, grid: Grid, *, binary: bool) -> dict[int, Region]:
    values, source = load_volume(path)
    labels = whole_labels(values, path)
    if binary:
        labels = (labels != 0).astype(np.int64)
    own = group_by_label(labels.ravel(order="F"))
    if not own:
        raise DataError(f"{path}: every voxel is 0, so it defines no region. Check the file.")
    check_limit(
        path,
        "labels",
        len(own),
        MAX_REGIONS,
        "Is it an atlas? To map voxels, use --mediator voxels.",
    )
    if source.matches(grid):
        return {label: Region("", voxels) for label, voxels in own.items()}

    found = group_by_label(resample(labels, source, grid))
    inverse = np.linalg.inv(grid.affine)

    def share_in_view(voxels: Array) -> float:
        position = source.millimetres(voxels) @ inverse[:3, :3].T + inverse[:3, 3] + 0.5
        return float(((position >= 0) & (position <= grid.shape)).all(axis=1).mean())

    return {
        label: Region("", found.get(label, voxels[:0]), share_in_view(voxels))
        for label, voxels in own.items()
    }


def mask_region(name: str, path: Path, grid: Grid) -> Region:
    region = _labelled_regions(path, grid, binary=True)[1]
    return Region(name, region.voxels, region.in_view)


def atlas_regions(path: Path, names: dict[int, str], grid: Grid) -> list[Region]:
    """Every label of the atlas, even one that the grid loses."""
    return [
        Region(names.get(label, f"label{label}"), region.voxels, region.in_view)
        for label, region in _labelled_regions(path, grid, binary=False).items()
    ]


def brain_mask(path: Path | None, grid: Grid) -> Array:
    if path is None:
        return np.ones(grid.size, bool)
    values, source = load_volume(path)
    inside = resample((values > 0.5).astype(np.uint8), source, grid) > 0
    if not inside.any():
        raise DataError(
            f"{path}: the brain mask holds no voxel of the BOLD image. Check that it is this run's."
        )
    return inside


def read_label_names(path: Path) -> dict[int, str]:
    """A label table: the columns `index` and `name`."""
    table = read_table(path, ("index", "name"))
    index = match_name("index", table.columns)
    name = match_name("name", table.columns) or match_name("label", table.columns)
    if index is None or name is None:
        raise DataError(
            f"{path}: a label table needs the columns index and name, and this has "
            f"{', '.join(table.columns)}. Add or rename them."
        )
    names: dict[int, str] = {}
    for line, value, text in zip(
        table.index, numbers(table[index], path), table[name], strict=True
    ):
        if not float(value).is_integer():
            raise DataError(f"{path}: line {line} has no whole number as its index. Correct it.")
        if int(value) in names:
            raise DataError(
                f"{path}: line {line} repeats the index {value:.0f}. Keep one row for each label."
            )
        names[int(value)] = text or f"label{value:.0f}"
    return names
