"""Whose run a file is, and the names of its outputs, which no other run shares."""

import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from cma_neuro.bids.derivatives import RunOutputs
from cma_neuro.bids.names import SAME_SCAN, VARIANT, BidsName, normalise_label
from cma_neuro.errors import UsageError

_ENTITIES = {"participant": "sub", "session": "ses", "run": "run"}
_PLACES = {"sub": 0, "ses": 1, "run": 3} | dict.fromkeys([*SAME_SCAN, *VARIANT], 4)


@cache  # each step of a run asks for its labels
def _parsed(source: Path) -> tuple[BidsName, str]:
    """The name, and its parts that may number a run though they are no entities, such as run2."""
    name = re.sub(r"_hemi-[LR](?=_.*\.gii$)", "", source.name)  # both hemispheres are one run
    stem = re.sub(r"(\.dtseries|\.func)?\.\w+(\.gz)?$", "", name).replace(".", "+")
    parts = stem.split("_")
    suffix = parts.index("bold") if "bold" in parts else len(parts) - 1
    strays = [
        part.removeprefix("run")
        for position, part in enumerate(parts)
        if not re.match("[a-zA-Z]+-.", part) and (position < suffix or re.search(r"\d", part))
    ]
    return BidsName(Path(stem)), "+".join(strays)


def run_labels(source: Path, given: Mapping[str, str | None] | None = None) -> dict[str, str]:
    """The participant, session and run that are `given`, else those in the file's name."""
    name, strays = _parsed(source)
    entities = name.entities
    labels = {
        level: f"{key}-{entities[key]}" for level, key in _ENTITIES.items() if key in entities
    }
    numbered = "+".join(filter(None, [entities.get("run"), strays])) or "1"
    labels["run"] = numbered if "sub" in entities else entities.get("run", name.stem())
    labels |= {level: label for level, label in (given or {}).items() if label}
    return {level: labels[level] for level in _ENTITIES if level in labels}


def require_participant(source: Path, labels: Mapping[str, str]) -> None:
    if "participant" not in labels:
        raise UsageError(
            f"{source}: its name has no sub-<label>. Say whose run it is with the input "
            "participant."
        )


def run_outputs(root: Path, source: Path, labels: Mapping[str, str] | None = None) -> RunOutputs:
    """A run's place in a derivatives folder: the entities of `source`, with the run's labels."""
    labels = run_labels(source, labels)
    require_participant(source, labels)
    name, strays = _parsed(source)
    own = name.entities if "sub" in name.entities else {}
    entities = dict(own)
    for level, text in labels.items():
        key = _ENTITIES[level]
        label = re.sub(rf"^{key}-|[^\w+]|_", "", re.sub(r"(?<=\d)[\W_]+(?=\d)", "+", text))
        implied = own.get(key, "1" if key == "run" and own and not strays else "")
        if normalise_label(key, implied) != normalise_label(key, text.removeprefix(f"{key}-")):
            entities[key] = label
    if entities != own:
        keys = sorted(entities, key=lambda key: _PLACES.get(key, 2))
        name = BidsName(Path("_".join(f"{key}-{entities[key]}" for key in keys)))
    return RunOutputs(name.folder(root) / name.stem())
