"""Narrowing files to one task in one space, as the user's filters say."""

import json
import re
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

from cma_neuro.bids.names import (
    CIFTI,
    GIFTI,
    RECONSTRUCTION,
    SAME_SCAN,
    VARIANT,
    VOLUME,
    BidsName,
    normalise_label,
)
from cma_neuro.errors import NoMatchError, UsageError, listing, suggest
from cma_neuro.io.files import read_json
from cma_neuro.settings import RunSelection

#: Stands for an absent entity in options and messages.
_ABSENT = {"space": "native", "res": "native"}

_FILTER_KEYS = {
    "subject": "sub",
    "session": "ses",
    "task": "task",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "processing": "proc",
    "setting": "setting",
    "direction": "dir",
    "run": "run",
    "echo": "echo",
    "part": "part",
    "chunk": "chunk",
    "space": "space",
    "cohort": "cohort",
    "resolution": "res",
    "density": "den",
    "description": "desc",
}
#: fMRIPrep's filter files hold these keys. They choose no run, and must allow what we read.
_IMPLIED = {"datatype": ("func",), "suffix": ("bold",), "extension": ("nii", "nii.gz")}
#: How PyBIDS's queries are written in a filter file.
_QUERIES: dict[str, list[str | None]] = {"NONE": [None], "ANY": ["*"], "OPTIONAL": [None, "*"]}
_OTHER_SECTIONS = {"t1w", "t2w", "flair", "fmap", "sbref", "roi", "pet", "asl", "dwi"}
_OPTIONS = {"task": "--task", "space": "--space", "res": "--res"}

#: Allowed labels of an entity. None allows its absence, and "*" any label.
_Filters = dict[str, list[str | None]]


def subject_labels(selection: RunSelection) -> list[str]:
    """List the participants that were asked for, without their prefix sub-."""
    return list(dict.fromkeys(label.removeprefix("sub-") for label in selection.participant_label))


def series_extensions(selection: RunSelection) -> tuple[str, ...]:
    """Give the extensions of the kind of series that is to be analysed."""
    if selection.cifti:
        return CIFTI
    return GIFTI if selection.gifti else VOLUME


def _read_filter_file(path: Path, extensions: tuple[str, ...] = CIFTI + GIFTI) -> _Filters:
    """Read the filters in fMRIPrep's format: from the section "bold", or from the top level.

    A file that asks only for surface data that are not among `extensions` is refused.
    """
    content = read_json(path)
    sections = {name for name, value in content.items() if isinstance(value, dict)}
    unknown = sorted(sections - _OTHER_SECTIONS - {"bold"})
    if unknown:
        hint = suggest(unknown[0], ["bold"])
        raise UsageError(f"{path}: there is no section {unknown[0]!r}. {hint}")
    stray = sorted(content.keys() - sections - _OTHER_SECTIONS)
    if sections and stray:
        raise UsageError(f'{path}: {stray[0]!r} is outside every section. Move it into "bold".')
    query: dict[str, Any] = content.get("bold", {}) if sections else content
    known = _FILTER_KEYS | {short: short for short in _FILTER_KEYS.values()}
    filters: _Filters = {}
    for key, value in query.items():
        labels = _parse_labels(value, known.get(key, key))
        if key in known:
            filters[known[key]] = labels
        elif key not in _IMPLIED:
            raise UsageError(f"{path}: there is no entity {key!r}. {suggest(key, _FILTER_KEYS)}")
        else:
            read = list(_IMPLIED[key])
            if key == "extension":
                read += [each[1:] for each in extensions if each not in VOLUME]
            if not {"*", *read} & {str(label).lstrip(".") for label in labels}:
                raise UsageError(
                    f"{path}: it asks for the {key} {value!r}, but this analysis reads "
                    f"{' or '.join(read)}. Remove that key. A .dlabel.nii atlas selects CIFTI "
                    "data, and a .label.gii or .annot one GIFTI."
                )
    return filters


def _parse_labels(value: object, entity: str) -> list[str | None]:
    labels: list[str | None] = []
    for label in value if isinstance(value, list) else [value]:
        text = str(label).strip().removeprefix(f"{entity}-").removesuffix(".0")
        if query := re.fullmatch(r"<?Query\.(NONE|ANY|OPTIONAL)(: \d>)?", text):
            labels += _QUERIES[query[1]]
        else:
            labels.append(None if label is None else text)
    return labels


def read_desc_filter(selection: RunSelection) -> list[str | None] | None:
    """Read the labels of desc that the filter file asks for; None if it does not."""
    path = selection.bids_filter_file
    return _read_filter_file(path, series_extensions(selection)).get("desc") if path else None


def _merge_filters(selection: RunSelection) -> _Filters:
    """Merge the filter file's filters but that on desc with the options, which overrule them."""
    filters = _read_filter_file(selection.bids_filter_file) if selection.bids_filter_file else {}
    filters.pop("desc", None)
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


def _get_label(name: BidsName, entity: str) -> str:
    return name.entities.get(entity, _ABSENT.get(entity, "(none)"))


def passes_filter(name: BidsName, entity: str, allowed: list[str | None]) -> bool:
    """Say whether a file has one of the `allowed` labels of an entity."""
    if entity not in name.entities:
        # A filter for the raw data names what fMRIPrep's output no longer does.
        if entity == "echo" and (len(allowed) > 1 or "*" in allowed):
            return True
        if entity == "part" and ("mag" in allowed or "*" in allowed):
            return True
        return None in allowed or (entity in _ABSENT and _ABSENT[entity] in allowed)
    return "*" in allowed or normalise_label(entity, name.entities[entity]) in {
        normalise_label(entity, x) for x in allowed
    }


def apply_filters(
    names: list[BidsName], selection: RunSelection, *, variants: bool = True
) -> list[BidsName]:
    """Select the files that pass. Without `variants`, filters on space and the like are skipped."""
    for entity, allowed in _merge_filters(selection).items():
        if variants or entity not in VARIANT:
            names = [name for name in names if passes_filter(name, entity, allowed)]
    return names


def select(names: list[BidsName], selection: RunSelection, where: Path) -> list[BidsName]:
    """Apply the filters. Where they leave a choice, list it and stop."""
    names = narrow(names, selection, where)
    require_one_variant(names, where)
    require_one_version(names, RECONSTRUCTION | SAME_SCAN, where)
    return names


def narrow(names: list[BidsName], selection: RunSelection, where: Path) -> list[BidsName]:
    """Apply the filters, and stop at one that leaves nothing."""
    for entity, allowed in _merge_filters(selection).items():
        kept = [name for name in names if passes_filter(name, entity, allowed)]
        # Each participant and session that an option names must be there.
        is_named = {"sub": selection.participant_label, "ses": selection.session_label}.get(entity)
        unmet = _find_unmet(kept, entity, allowed) if is_named or not kept else []
        if unmet or not kept:
            wanted = str((unmet or ["(nothing)"])[0])
            present = dict.fromkeys(_get_label(name, entity) for name in names)
            raise NoMatchError(f"{where}: no run has {entity}-{wanted}. {suggest(wanted, present)}")
        names = kept
    return names


def _find_unmet(names: list[BidsName], entity: str, labels: list[str | None]) -> list[str | None]:
    return [x for x in labels if not any(passes_filter(name, entity, [x]) for name in names)]


def warn_of_unmet_filters(names: list[BidsName], selection: RunSelection) -> list[str]:
    """Warn of labels that were asked for and that none of the selected runs has."""
    unmet = [
        f"{entity}-{label}"
        for entity, allowed in _merge_filters(selection).items()
        for label in _find_unmet(names, entity, allowed)
        if entity not in SAME_SCAN and label not in (None, "*")
    ]
    return [f"The filters ask for {listing(unmet)}, but no selected run has that."] if unmet else []


def require_one_variant(names: list[BidsName], where: Path) -> None:
    """Raise unless the files are of one task, and of one kind of series in one space."""
    for entity in ("task", "space", "cohort", "res", "den", "desc"):
        choices = sorted({_get_label(name, entity) for name in names})
        if len(choices) > 1:
            option = _OPTIONS.get(entity, "--bids-filter-file")
            raise UsageError(
                f"{where}: there are several values of {entity}: {listing(choices, most=40)}. "
                f"Choose one with {option}."
            )


def require_one_version(
    names: list[BidsName], entities: Collection[str], where: object, remedy: str = ""
) -> None:
    """Raise for two versions of one scan, which would count as two runs that agree.

    The message ends with `remedy`, or else with the filter files that choose one version.
    """
    by_acquisition = defaultdict(list)
    for name in names:
        by_acquisition[name.acquisition].append(name)
    for versions in (each for each in by_acquisition.values() if len(each) > 1):
        for key, entity in _FILTER_KEYS.items():
            labels = {name.entities.get(entity) for name in versions}
            if entity in entities and len(labels) > 1:
                choices = sorted(labels, key=lambda label: label or "")
                examples = " or ".join(json.dumps({"bold": {key: label}}) for label in choices)
                remedy = remedy or f"Choose one with a --bids-filter-file that holds {examples}."
                raise UsageError(
                    f"{where}: there are several values of {entity} for one scan, "
                    f"{versions[0].stem(VARIANT | SAME_SCAN | RECONSTRUCTION)}: "
                    f"{listing(label or '(none)' for label in choices)}. Its trials would count "
                    f"twice. {remedy}"
                )


def group_by_scan(names: list[BidsName]) -> list[list[BidsName]]:
    groups = defaultdict(list)
    for name in names:
        groups[name.scan].append(name)
    return list(groups.values())
