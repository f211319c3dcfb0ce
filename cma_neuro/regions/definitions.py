"""How the user defines a region, and the voxels or vertices that come of it."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.bids.names import BidsName
from cma_neuro.config.limits import MAX_REGIONS, check_limit
from cma_neuro.errors import DataError, UsageError, listing
from cma_neuro.regions.images import IMAGE_ENDING, complete_afni_name

#: Each placeholder of a path, and the entity of the run's name that fills it.
_PLACEHOLDERS = {"subject": "sub", "session": "ses"} | {
    entity: entity for entity in ("task", "acq", "ce", "rec", "dir", "run", "space", "res")
}
_PLACEHOLDER = re.compile(r"\{(\w*)\}")
_FILE = re.compile(rf"(?i)(?P<path>.*?{IMAGE_ENDING})(?::(?P<labels>.*?))?(?:@(?P<level>[^@/]*))?")
#: Labels may miss whole numbers by the first of these. They may miss by the second if each is
#: still one value, which a scale factor leaves it and interpolation does not.
_LABEL_NOISE, _LABEL_SCALING = 0.01, 0.25
_MAX_RADIUS = 200


@dataclass(frozen=True)
class Region:
    """A region or a signature, in the voxels or vertices of some data."""

    name: str
    voxels: Array  #: flat indices into the run's grid, or grayordinates
    in_view: float = 1.0  #: the share of the region that the run's field of view holds
    source_size: int = 0  #: its voxels in the image that defines it
    label: int | None = None  #: its value in the atlas, if it is one of the atlas's regions
    weights: Array | None = None  #: of each voxel, if it is a signature: a sum, and not a mean

    @property
    def voxel_weights(self) -> Array:
        """The weights, which are 1 unless it is a signature."""
        return np.ones(len(self.voxels)) if self.weights is None else self.weights


class Remark(NamedTuple):
    """What was noticed about the regions or the images. With a code in `STOPS`, it stops."""

    message: str
    code: str = "regions"


def round_labels(values: Array, path: Path) -> Array:
    """Round the values to integers. An image of fractions is refused."""
    if values.dtype.kind in "iu":
        return values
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
    return np.rint(values).astype(np.int32)


def list_labels(labels: Array, path: Path) -> list[int]:
    """List the values besides 0. Raises if there are none, or too many for an atlas."""
    values = np.unique(labels[labels != 0]).tolist()
    if not values:
        raise DataError(f"{path}: every value is 0, so it defines no region. Check the file.")
    hint = "Is it an atlas? To map voxels, use --mediator voxels."
    check_limit(path, "labels", len(values), MAX_REGIONS, hint)
    return values


def group_by_label(labels: Array) -> dict[int, Array]:
    """Find the flat indices of each label but 0. A label that is absent has none."""
    labelled = np.flatnonzero(labels)
    ordered = labelled[np.argsort(labels[labelled], kind="stable")]
    values, starts = np.unique(labels[ordered], return_index=True)
    groups = zip(values.tolist(), np.split(ordered, starts[1:]), strict=False)
    return defaultdict(lambda: labelled[:0], groups)


def merge_regions(name: str, parts: list[Region]) -> Region:
    """Make one region from several labels of one image."""
    size = sum(part.source_size for part in parts)
    seen = sum(part.in_view * part.source_size for part in parts)
    voxels = np.sort(np.concatenate([part.voxels for part in parts]))
    return Region(name, voxels, seen / max(size, 1), size)


class Source(NamedTuple):
    """Where a region comes from: what follows ``NAME=`` in --roi."""

    kind: Literal["sphere", "atlas", "weights", "mask"]
    definition: str  #: all that sets it apart besides its file
    path: Path | None = None
    labels: str | None = None  #: those to choose from the atlas or the file
    volume: int = 0  #: of a file of weights, from 1; 0 for its only one
    threshold: float | None = None
    sphere: tuple[float, ...] = ()  #: x, y, z and the radius


def parse_source(name: str, text: str) -> Source:
    """Parse the definition of the region `name`."""
    kind, _, rest = text.partition(":")
    if kind == "atlas":
        return Source("atlas", text, labels=rest)
    if kind == "weights":
        path, *volume = re.split(r":(\d+)$", rest)
        number = int(volume[0]) if volume else 0
        definition = f":{number} as weights" if number else " as weights"
        return Source("weights", definition, Path(path), volume=number)
    if kind != "sphere":
        return _parse_mask(name, text)
    sphere = tuple(map(_parse_number, rest.split(",")))
    if not (len(sphere) == 4 and all(map(math.isfinite, sphere)) and 0 < sphere[3] <= _MAX_RADIUS):
        raise UsageError(
            f"The region {name}={text} is not a sphere. Write {name}=sphere:X,Y,Z,RADIUS in "
            f"millimetres, with a radius above 0 and at most {_MAX_RADIUS}."
        )
    return Source("sphere", "sphere:" + ",".join(f"{x:g}" for x in sphere), sphere=sphere)


def _parse_mask(name: str, text: str) -> Source:
    """Parse ``FILE``, ``FILE:LABELS``, ``FILE@THRESHOLD`` or ``FILE:LABELS@THRESHOLD``."""
    match = _FILE.fullmatch(text)
    path, labels, level = match.group("path", "labels", "level") if match else (text, None, None)
    definition = "" if labels is None else f":{labels}"
    if level is None:
        return Source("mask", definition, Path(path), labels)
    threshold = _parse_number(level)
    if not 0 < threshold < math.inf:
        raise UsageError(
            f"The region {name}={text} has no valid threshold. After the @, write a number above "
            "0 in the image's own units, such as 0.5 or 50."
        )
    return Source("mask", f"{definition}@{threshold:.15g}", Path(path), labels, threshold=threshold)


def _parse_number(text: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        return math.nan


def has_placeholder(template: object) -> bool:
    """Tell whether a path stands for another file in each participant or run."""
    return any(field in _PLACEHOLDERS for field in _PLACEHOLDER.findall(str(template)))


def run_entities(source: Path, labels: Mapping[str, str]) -> dict[str, str]:
    """Collect the values for placeholders: the entities of `source`, overruled by `labels`."""
    keys = {"participant": "sub", "session": "ses", "run": "run"}
    given = {keys[level]: text.removeprefix(f"{keys[level]}-") for level, text in labels.items()}
    return BidsName(source).entities | given


def fill_template(template: Path, entities: Mapping[str, str]) -> Path:
    """Fill a path's placeholders with the run's labels: `01`, or `sub-01` if only that exists."""
    bare = prefixed = str(template)
    for field in _PLACEHOLDER.findall(str(template)):
        key = _PLACEHOLDERS.get(field, "")
        if key in entities:
            bare = bare.replace(f"{{{field}}}", entities[key])
            prefixed = prefixed.replace(f"{{{field}}}", f"{key}-{entities[key]}")
        elif key:
            raise UsageError(f"{template}: the run has no label to put in {{{field}}}. Remove it.")
    first, second = (complete_afni_name(Path(text)) for text in (bare, prefixed))
    return second if first != second and second.exists() and not first.exists() else first


def given_path(template: Path, entities: Mapping[str, str]) -> Path:
    """Fill a path that the user has just typed, and raise if a placeholder is mistyped."""
    path = fill_template(template, entities)
    if (unknown := _PLACEHOLDER.search(str(path))) and not path.exists():
        known = listing(f"{{{field}}}" for field in _PLACEHOLDERS)
        raise UsageError(f"{template}: there is no placeholder {unknown[0]}. Choose from: {known}.")
    return path
