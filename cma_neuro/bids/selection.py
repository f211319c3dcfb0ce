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
#: How PyBIDS's queries are written in a filter file.
_QUERIES: dict[str, list[str | None]] = {"NONE": [None], "ANY": ["*"], "OPTIONAL": [None, "*"]}
_OTHER_SECTIONS = {"t1w", "t2w", "flair", "fmap", "sbref", "roi", "pet", "asl", "dwi"}

#: Allowed labels of an entity. None allows its absence, and "*" any label.
_Labels = list[str | None]


class Filters:
    """The filters of a selection: those of its file, and the options, which overrule them.

    A file that asks only for surface data that are not among `extensions` is refused.
    """

    def __init__(
        self, selection: RunSelection, extensions: Collection[str] = CIFTI + GIFTI
    ) -> None:
        path = selection.bids_filter_file
        self._allowed = _read_filter_file(path, extensions) if path else {}
        #: The labels of desc that are asked for, if any. They choose a kind of series, not runs.
        self.desc = self._allowed.pop("desc", None)
        self._given = {
            "sub": selection.participant_label,
            "ses": selection.session_label,
            "task": [selection.task],
            "space": [selection.space],
            "res": [selection.res],
        }
        for entity, labels in self._given.items():
            if any(labels):
                self._allowed[entity] = [str(x).removeprefix(f"{entity}-") for x in labels]
        subjects = (label.removeprefix("sub-") for label in selection.participant_label)
        self.subjects = list(dict.fromkeys(subjects))

    def apply(self, names: list[BidsName], without: Collection[str] = ()) -> list[BidsName]:
        """Select the files that pass the filters on all entities but those `without`."""
        for entity, allowed in self._allowed.items():
            if entity not in without:
                names = [name for name in names if passes_filter(name, entity, allowed)]
        return names

    def narrow(self, names: list[BidsName], where: Path) -> list[BidsName]:
        """Apply the filters. Stop if one leaves nothing, or an option names what no run has."""
        for entity, allowed in self._allowed.items():
            kept = [name for name in names if passes_filter(name, entity, allowed)]
            unmet = _find_unmet(kept, entity, allowed)
            if not kept or (unmet and any(self._given.get(entity, ()))):
                wanted = str((unmet or ["(nothing)"])[0])
                hint = suggest(wanted, dict.fromkeys(_get_label(name, entity) for name in names))
                raise NoMatchError(f"{where}: no run has {entity}-{wanted}. {hint}")
            names = kept
        return names

    def warn_of_unmet(self, names: list[BidsName]) -> list[str]:
        """Warn of labels that were asked for and that none of the selected runs has."""
        unmet = [
            f"{entity}-{label}"
            for entity, allowed in self._allowed.items()
            for label in _find_unmet(names, entity, allowed)
            if entity not in SAME_SCAN and label not in (None, "*")
        ]
        if not unmet:
            return []
        return [f"The filters ask for {listing(unmet)}, but no selected run has that."]


def _read_filter_file(path: Path, extensions: Collection[str]) -> dict[str, _Labels]:
    """Read the filters in fMRIPrep's format: from the section "bold", or from the top level."""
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
    # fMRIPrep's filter files hold these keys too. They choose no run, and must allow what we read.
    endings = [each.lstrip(".") for each in dict.fromkeys([*VOLUME, *extensions])]
    implied = {"datatype": ["func"], "suffix": ["bold"], "extension": endings}
    filters = {}
    for key, value in query.items():
        labels = _parse_labels(value, known.get(key, key))
        if key in known:
            filters[known[key]] = labels
        elif key not in implied:
            raise UsageError(f"{path}: there is no entity {key!r}. {suggest(key, _FILTER_KEYS)}")
        elif {"*", *implied[key]}.isdisjoint(str(label).lstrip(".") for label in labels):
            raise UsageError(
                f"{path}: it asks for the {key} {value!r}, but this analysis reads "
                f"{' or '.join(implied[key])}. Remove that key. A .dlabel.nii atlas selects CIFTI "
                "data, and a .label.gii or .annot one GIFTI."
            )
    return filters


def _parse_labels(value: object, entity: str) -> _Labels:
    labels: _Labels = []
    for label in value if isinstance(value, list) else [value]:
        text = str(label).strip().removeprefix(f"{entity}-").removesuffix(".0")
        if query := re.fullmatch(r"<?Query\.(NONE|ANY|OPTIONAL)(: \d>)?", text):
            labels += _QUERIES[query[1]]
        else:
            labels.append(None if label is None else text)
    return labels


def _get_label(name: BidsName, entity: str) -> str:
    return name.entities.get(entity, _ABSENT.get(entity, "(none)"))


def passes_filter(name: BidsName, entity: str, allowed: _Labels) -> bool:
    """Say whether a file has one of the `allowed` labels of an entity."""
    if entity not in name.entities:
        # A filter for the raw data names what fMRIPrep's output no longer does.
        if entity == "echo" and (len(allowed) > 1 or "*" in allowed):
            return True
        if entity == "part" and ("mag" in allowed or "*" in allowed):
            return True
        return None in allowed or (entity in _ABSENT and _ABSENT[entity] in allowed)
    labels = {normalise_label(entity, label) for label in allowed}
    return "*" in labels or normalise_label(entity, name.entities[entity]) in labels


def _find_unmet(names: list[BidsName], entity: str, labels: _Labels) -> _Labels:
    return [x for x in labels if not any(passes_filter(name, entity, [x]) for name in names)]


def require_one_variant(names: list[BidsName], where: Path) -> None:
    """Raise unless the files are of one task, and of one kind of series in one space."""
    for entity in ("task", "space", "cohort", "res", "den", "desc"):
        choices = sorted({_get_label(name, entity) for name in names})
        if len(choices) > 1:
            option = f"--{entity}" if entity in ("task", "space", "res") else "--bids-filter-file"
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
