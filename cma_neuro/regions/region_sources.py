"""What the user writes for a region: a sphere, a file, labels of the atlas, or a map of weights."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from cma_neuro.bids.names import BidsName
from cma_neuro.errors import UsageError, listing
from cma_neuro.regions.definitions import Sphere
from cma_neuro.regions.image_headers import IMAGE_ENDING, complete_afni_name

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
