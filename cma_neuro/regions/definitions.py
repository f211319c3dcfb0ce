"""Which voxels make each region, on a run's own grid."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from cma_neuro.arrays import Array
from cma_neuro.bids.names import BidsName
from cma_neuro.config.limits import MAX_REGIONS, MAX_VOXELS, check_limit
from cma_neuro.errors import DataError, UsageError, listing
from cma_neuro.regions.images import IMAGE_ENDING, Grid, complete_afni_name, load_volume

#: Labels may miss whole numbers by the first of these. They may miss by the second if each is
#: still one value, which a scale factor leaves it and interpolation does not.
_LABEL_NOISE, _LABEL_SCALING = 0.01, 0.25
#: A stored 0.5 may read as 0.49999997, and a stored 1 as 1.00000006.
ROUNDING = 1e-6
_MAX_RADIUS = 200
#: Rounding errors must not decide where a point on the border of two voxels goes.
_TIE_BREAK = 1e-4


@dataclass(frozen=True)
class Region:
    name: str
    voxels: Array  #: flat indices into the run's grid, or grayordinates
    in_view: float = 1.0  #: the share of the region that the run's field of view holds
    source_size: int = 0  #: its voxels in the image that defines it
    label: int | None = None  #: its value in the atlas, if it is one of the atlas's regions
    weights: Array | None = None  #: of each voxel, if it is a signature: a sum, and not a mean

    @property
    def voxel_weights(self) -> Array:
        return np.ones(len(self.voxels)) if self.weights is None else self.weights


class Remark(NamedTuple):
    """What was noticed about the regions or the images. With a code in `STOPS`, it stops."""

    message: str
    code: str = "regions"


class Sphere(NamedTuple):
    x: float
    y: float
    z: float
    radius: float

    @property
    def definition(self) -> str:
        return "sphere:" + ",".join(f"{value:g}" for value in self)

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
    """Take the voxels whose centres lie within the radius, and always the one at the centre."""
    if grid.unoriented:
        raise _unoriented_data(f"The sphere {name}", grid)
    inverse = np.linalg.inv(grid.affine)
    centre = apply_affine(inverse, sphere[:3])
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
    """Round the values to integers. An image of fractions is refused."""
    if values.dtype.kind in "iu":
        return values.astype(np.int64)
    levels = np.unique(values)
    whole = np.rint(levels)
    error = abs(levels - whole)
    tolerance = _LABEL_SCALING if np.diff(whole).all() else _LABEL_NOISE
    if error.max() > (tolerance if whole.any() else 0):
        raise DataError(
            f"{path}: it holds fractions such as {levels[error.argmax()]:.3g}, not labels. "
            "Threshold it (--roi NAME=FILE@THRESHOLD), give it as a signature "
            "(--roi NAME=weights:FILE), or resample it by nearest neighbour."
        )
    return np.rint(values).astype(np.int64)


def above_threshold(values: Array, threshold: float, path: Path) -> Array:
    """Find where a map is at least `threshold`, which is in the map's own units."""
    highest = float(values.max())
    if threshold < 1 and highest >= 2:
        raise DataError(
            f"{path}: its values go up to {highest:g}, so {threshold:g} is no probability in it. "
            f"Give the threshold in the image's units: {100 * threshold:g} if those are percent, "
            "or 1 for every labelled voxel."
        )
    kept = values >= threshold * (1 - ROUNDING)
    if not kept.any():
        raise DataError(
            f"{path}: no voxel reaches the threshold of {threshold:g}; the highest value is "
            f"{highest:.3g}. Give a lower one, in the image's units."
        )
    return kept


def resample(values: Array, source: Grid, target: Grid) -> Array:
    """Resample a volume to flat values on `target`, by nearest neighbour."""
    if not source.matches(target):
        from scipy.ndimage import affine_transform  # slow to import, and often not needed

        mapping = np.linalg.inv(source.affine) @ target.affine
        values = affine_transform(
            values, mapping, output_shape=target.shape, order=0, mode="grid-constant"
        )
    return values.ravel(order="F")


def group_by_label(labels: Array) -> dict[int, Array]:
    """Find the flat indices of each label but 0."""
    labelled = np.flatnonzero(labels)
    ordered = labelled[np.argsort(labels[labelled], kind="stable")]
    values, starts = np.unique(labels[ordered], return_index=True)
    return dict(zip(values.tolist(), np.split(ordered, starts[1:]), strict=False))


def require_orientation(path: Path, source: Grid, target: Grid) -> None:
    """Raise if either image lacks an orientation, unless both do and they share a grid."""
    if source.unoriented and not (target.unoriented and source.matches(target)):
        raise DataError(
            f"{path}: it does not say which side is left ({source.unoriented}), so it could give "
            "the other hemisphere. Save it as NIfTI with the affine of the image it was drawn on."
        )
    if target.unoriented and not source.unoriented:
        raise _unoriented_data(path, target)


def _unoriented_data(region: object, grid: Grid) -> DataError:
    return DataError(
        f"{region}: it cannot be placed, because the data do not say which side is left "
        f"({grid.unoriented}). Restore the affine in their header."
    )


def place_labels(labels: Array, source: Grid, grid: Grid, path: Path) -> dict[int, Region]:
    """Make each label of a volume a region with no name yet, even one that the grid loses."""
    require_orientation(path, source, grid)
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
        return {label: Region("", voxels, 1.0, len(voxels)) for label, voxels in own.items()}

    found = group_by_label(resample(labels, source, grid))
    return {
        label: Region(
            "",
            found.get(label, voxels[:0]),
            float(np.mean(nearest_voxels(voxels, source, grid) >= 0)),
            len(voxels),
        )
        for label, voxels in own.items()
    }


def nearest_voxels(voxels: Array, source: Grid, grid: Grid) -> Array:
    """Find the voxel of `grid` that holds each of some `voxels` of `source`, or -1 if none does."""
    position = apply_affine(np.linalg.inv(grid.affine), source.millimetres(voxels))
    nearest = np.floor(position + 0.5 + _TIE_BREAK).astype(int)
    is_in_view = ((nearest >= 0) & (nearest < grid.shape)).all(axis=1)
    flat = np.ravel_multi_index(tuple(nearest.T), grid.shape, mode="clip", order="F")
    return np.where(is_in_view, flat, -1)


def merge_regions(name: str, parts: list[Region]) -> Region:
    """Make one region from several labels of one image."""
    size = sum(part.source_size for part in parts)
    seen = sum(part.in_view * part.source_size for part in parts)
    voxels = np.sort(np.concatenate([part.voxels for part in parts]))
    return Region(name, voxels, seen / max(size, 1), size)


def brain_mask(path: Path | None, grid: Grid, threshold: float | None = None) -> Array:
    """Read which flat voxels are in the brain: those over 0.5, or from `threshold` up."""
    if path is None:
        return np.ones(grid.size, bool)
    values, source = load_volume(path)
    require_orientation(path, source, grid)
    chosen = values > 0.5 if threshold is None else above_threshold(values, threshold, path)
    inside = resample(chosen.astype(np.uint8), source, grid) > 0
    if not inside.any():
        raise DataError(
            f"{path}: the brain mask holds no voxel of the data. Check that it is this run's."
        )
    return inside


#: Each placeholder of a path, and the entity of the run's name that fills it.
PLACEHOLDERS = {"subject": "sub", "session": "ses"} | {
    entity: entity for entity in ("task", "acq", "ce", "rec", "dir", "run", "space", "res")
}

_PLACEHOLDER = re.compile(r"\{(\w*)\}")
_FILE = re.compile(
    rf"(?P<path>.*?{IMAGE_ENDING})(?::(?P<labels>.*?))?(?:@(?P<threshold>[^@/]*))?", re.IGNORECASE
)


class MaskFile(NamedTuple):
    """A region given as ``FILE``, ``FILE:LABELS``, ``FILE@THRESHOLD`` or, if 4D, with both."""

    path: Path
    labels: str | None = None
    threshold: float | None = None

    @property
    def definition(self) -> str:
        """What follows the file's name."""
        labels = "" if self.labels is None else f":{self.labels}"
        return labels + ("" if self.threshold is None else f"@{self.threshold:.15g}")


class AtlasLabels(NamedTuple):
    """A region given as ``atlas:LABELS``, which joins some labels of the atlas."""

    labels: str

    @property
    def definition(self) -> str:
        return f"atlas:{self.labels}"


class WeightsFile(NamedTuple):
    """A signature, given as ``weights:FILE``, or as ``weights:FILE:N`` for volume N from 1."""

    path: Path
    volume: int | None = None

    @property
    def definition(self) -> str:
        """What follows the file's name."""
        return f":{self.volume} as weights" if self.volume else " as weights"


Source = Sphere | MaskFile | AtlasLabels | WeightsFile
FileSource = MaskFile | WeightsFile


def parse_source(name: str, text: str) -> Source:
    if text.startswith("sphere:"):
        return Sphere.parse(name, text)
    if text.startswith("atlas:"):
        return AtlasLabels(text.removeprefix("atlas:"))
    if text.startswith("weights:"):
        path, *volume = re.split(r":(\d+)$", text.removeprefix("weights:"))
        return WeightsFile(Path(path), int(volume[0]) if volume else None)
    return parse_mask(name, text)


def parse_mask(name: str, text: str) -> MaskFile:
    match = _FILE.fullmatch(text)
    if not match:
        return MaskFile(Path(text))
    path, labels, threshold = match.group("path", "labels", "threshold")
    try:
        level = None if threshold is None else float(threshold)
    except ValueError:
        level = math.nan
    if level is not None and not 0 < level < math.inf:
        raise UsageError(
            f"The region {name}={text} has no valid threshold. After the @, write a number above "
            "0 in the image's own units, such as 0.5 or 50."
        )
    return MaskFile(Path(path), labels, level)


def has_placeholder(template: object) -> bool:
    return any(field in PLACEHOLDERS for field in _PLACEHOLDER.findall(str(template)))


def run_entities(source: Path, labels: Mapping[str, str]) -> dict[str, str]:
    """Collect the values for placeholders: the entities of `source`, overruled by `labels`."""
    keys = {"participant": "sub", "session": "ses", "run": "run"}
    given = {keys[level]: text.removeprefix(f"{keys[level]}-") for level, text in labels.items()}
    return BidsName(source).entities | given


def fill_template(template: Path, entities: Mapping[str, str]) -> Path:
    """Fill a path's placeholders with the run's labels: `01`, or `sub-01` if only that exists."""
    bare = prefixed = str(template)
    for field in _PLACEHOLDER.findall(str(template)):
        if key := PLACEHOLDERS.get(field):
            if key not in entities:
                raise UsageError(
                    f"{template}: the run has no label to put in {{{field}}}. "
                    "Take that out of the path."
                )
            bare = bare.replace(f"{{{field}}}", entities[key])
            prefixed = prefixed.replace(f"{{{field}}}", f"{key}-{entities[key]}")
    first, second = (complete_afni_name(Path(text)) for text in (bare, prefixed))
    return second if first != second and second.exists() and not first.exists() else first


def given_path(template: Path, entities: Mapping[str, str]) -> Path:
    """Fill a path that the user has just typed, and raise if a placeholder is mistyped."""
    path = fill_template(template, entities)
    if (unknown := _PLACEHOLDER.search(str(path))) and not path.exists():
        known = listing(f"{{{field}}}" for field in PLACEHOLDERS)
        raise UsageError(f"{template}: there is no placeholder {unknown[0]}. Choose from: {known}.")
    return path
