"""Narrowing files to one task in one space, as the user's filters say."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from cma_neuro.bids.names import VARIANT, BidsName, comparable
from cma_neuro.errors import NoMatchError, UsageError, listing, suggest
from cma_neuro.files.inputs import read_json
from cma_neuro.settings import RunSelection

#: Stands for an absent entity in options and messages.
ABSENT = {"space": "native", "res": "native"}

_FILTER_KEYS = {
    "subject": "sub",
    "session": "ses",
    "task": "task",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "run": "run",
    "echo": "echo",
    "part": "part",
    "chunk": "chunk",
    "space": "space",
    "cohort": "cohort",
    "resolution": "res",
    "density": "den",
}
#: fMRIPrep's filter files hold these; they say nothing about which run.
_IMPLIED_KEYS = ("datatype", "suffix", "extension", "desc")
_OTHER_SECTIONS = {"t1w", "t2w", "flair", "fmap", "sbref", "roi", "pet", "asl", "dwi"}
_OPTIONS = {"task": "--task", "space": "--space", "res": "--res"}

#: Allowed labels of an entity. None allows its absence, and "*" any label.
Filters = dict[str, list[str | None]]


def subject_labels(selection: RunSelection) -> list[str]:
    return list(dict.fromkeys(label.removeprefix("sub-") for label in selection.participant_label))


def read_filter_file(path: Path) -> Filters:
    """fMRIPrep's format: the section "bold", or just its content."""
    content = read_json(path)
    sections = {name for name, value in content.items() if isinstance(value, dict)}
    for name in sections - _OTHER_SECTIONS - {"bold"}:
        raise UsageError(f"{path}: there is no section {name!r}. {suggest(name, ['bold'])}")
    query: dict[str, Any] = content.get("bold", {}) if sections else content
    known = _FILTER_KEYS | {short: short for short in _FILTER_KEYS.values()}
    filters: Filters = {}
    for key, value in query.items():
        if key in known:
            labels = value if isinstance(value, list) else [value]
            filters[known[key]] = [
                None if label is None else str(label).strip().removesuffix(".0") for label in labels
            ]
        elif key not in _IMPLIED_KEYS:
            raise UsageError(f"{path}: there is no entity {key!r}. {suggest(key, _FILTER_KEYS)}")
    return filters


def _filters(selection: RunSelection) -> Filters:
    filters = read_filter_file(selection.bids_filter_file) if selection.bids_filter_file else {}
    given = {
        "sub": selection.participant_label,
        "ses": selection.session_label,
        "task": [selection.task],
        "space": [selection.space],
        "res": [selection.res],
    }
    for entity, labels in given.items():
        if any(labels):
            filters[entity] = [str(label).removeprefix(f"{entity}-") for label in labels]
    return filters


def _label(name: BidsName, entity: str) -> str:
    return name.entities.get(entity, ABSENT.get(entity, "(none)"))


def _passes(name: BidsName, entity: str, allowed: list[str | None]) -> bool:
    if entity not in name.entities:
        return None in allowed or (entity in ABSENT and ABSENT[entity] in allowed)
    return "*" in allowed or comparable(entity, name.entities[entity]) in {
        comparable(entity, x) for x in allowed
    }


def apply_filters(
    names: list[BidsName], selection: RunSelection, *, variants: bool = True
) -> list[BidsName]:
    for entity, allowed in _filters(selection).items():
        if variants or entity not in VARIANT:
            names = [name for name in names if _passes(name, entity, allowed)]
    return names


def select(names: list[BidsName], selection: RunSelection, where: Path) -> list[BidsName]:
    """Apply the filters. Where they leave several tasks or spaces, list them and stop."""
    for entity, allowed in _filters(selection).items():
        kept = [name for name in names if _passes(name, entity, allowed)]
        explicit = {"sub": selection.participant_label, "ses": selection.session_label}.get(entity)
        unmatched = [
            x for x in allowed if explicit and not any(_passes(name, entity, [x]) for name in kept)
        ]
        if unmatched or not kept:
            wanted = str((unmatched or allowed or ["(nothing)"])[0])
            present = dict.fromkeys(_label(name, entity) for name in names)
            raise NoMatchError(f"{where}: no run has {entity}-{wanted}. {suggest(wanted, present)}")
        names = kept
    for entity in ("task", "space", "cohort", "res", "den"):
        choices = sorted({_label(name, entity) for name in names})
        if len(choices) > 1:
            option = _OPTIONS.get(entity, "--bids-filter-file")
            raise UsageError(
                f"{where}: there are several values of {entity}: {listing(choices, most=40)}. "
                f"Choose one with {option}."
            )
    return names


def by_scan(names: list[BidsName]) -> list[list[BidsName]]:
    groups = defaultdict(list)
    for name in names:
        groups[name.scan].append(name)
    return list(groups.values())
