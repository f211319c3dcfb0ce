"""BIDS file names as entities, and a folder of them with the inheritance principle."""

import os
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from cma_neuro.errors import DataError, MissingInputError
from cma_neuro.io.files import file_digest, read_json
from cma_neuro.io.tables import natural_order

#: These tell versions of one acquisition apart, not acquisitions.
VARIANT = frozenset({"space", "cohort", "res", "den", "hemi", "desc"})
#: Files that differ in these alone come from one scan.
SAME_SCAN = frozenset({"echo", "part"})
#: So do files that differ in these, but each is a whole version of it, so one must be chosen.
#: HALFpipe names each way of preprocessing a scan by a setting.
RECONSTRUCTION = frozenset({"rec", "proc", "setting"})
#: Spaces, or the lack of one, in which a coordinate means another place for each participant.
INDIVIDUAL_SPACES = (None, "T1w", "anat", "func", "boldref", "fsnative")
#: The extensions of each kind of series, fMRIPrep's own first.
VOLUME, CIFTI, GIFTI = (".nii.gz", ".nii"), (".dtseries.nii",), (".func.gii",)

_VERSIONS = SAME_SCAN | RECONSTRUCTION
_ENTITY = re.compile(r"([a-zA-Z]+)-(.+)")
_INDICES = ("run", "echo")

Key = frozenset[tuple[str, str]]


def normalise_label(entity: str, label: object) -> str:
    """Write a label as it is compared: run-01 equals run-1, but sub-01 does not equal sub-1."""
    text = str(label)
    return str(int(text)) if entity in _INDICES and text.isdecimal() else text


@dataclass(frozen=True)
class BidsName:
    """A file's entities, suffix and extension, from its name alone: no link is followed."""

    path: Path

    @cached_property
    def _parts(self) -> list[str]:
        return self.path.name.partition(".")[0].split("_")

    @cached_property
    def entities(self) -> dict[str, str]:
        found = {match[1]: match[2] for part in self._parts if (match := _ENTITY.fullmatch(part))}
        # A description may run on to the suffix, as in tedana's desc-optcom_whitened_bold.
        if longer := re.search(r"(?:^|_)desc-([^-]+_[^-]+)_[^_-]+$", "_".join(self._parts)):
            found["desc"] = longer[1]
        return found

    @property
    def suffix(self) -> str:
        return self._parts[-1]

    @property
    def extension(self) -> str:
        return "." + self.path.name.partition(".")[2]

    def key(self, without: Collection[str] = ()) -> Key:
        """Give the entities but those `without`, in the form in which names are compared."""
        return frozenset(
            (name, normalise_label(name, label))
            for name, label in self.entities.items()
            if name not in without
        )

    @cached_property
    def scan(self) -> Key:
        """The entities that all echoes, spaces and descriptions of one series share."""
        return self.key(VARIANT | SAME_SCAN)

    @cached_property
    def acquisition(self) -> Key:
        """The entities that all versions of one recording share, such as its reconstructions."""
        return self.key(VARIANT | SAME_SCAN | RECONSTRUCTION)

    def stem(self, without: Collection[str] = ("desc",)) -> str:
        """Join the entities, in their own order, to start a derivative's name."""
        if "sub" not in self.entities:
            return "_".join(self._parts).removesuffix("_desc-roi_timeseries")
        return "_".join(
            f"{name}-{label}" for name, label in self.entities.items() if name not in without
        )

    @property
    def scan_label(self) -> str:
        return self.stem(VARIANT | SAME_SCAN)

    def folder(self, root: Path) -> Path:
        """Give the folder for this run's files in another data set."""
        levels = [
            f"{name}-{self.entities[name]}" for name in ("sub", "ses") if name in self.entities
        ]
        return root.joinpath(*levels, "func")


class Tree:
    """A BIDS folder, whose subfolders are each listed once, and only when they are needed."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listings: dict[Path, list[BidsName]] = {}

    def listing(self, folder: Path) -> list[BidsName]:
        if folder not in self._listings:
            try:
                names = os.listdir(folder)  # noqa: PTH208
            except (FileNotFoundError, NotADirectoryError):
                names = []
            except PermissionError:
                raise MissingInputError(
                    f"{folder}: you may not read this folder. Check its permissions."
                ) from None
            visible = sorted(
                (name for name in names if not name.startswith(".")), key=natural_order
            )
            self._listings[folder] = [BidsName(folder / name) for name in visible]
        return self._listings[folder]

    def subfolders(self, folder: Path, prefix: str) -> list[Path]:
        return [
            each.path
            for each in self.listing(folder)
            if each.path.name.startswith(prefix) and each.path.is_dir()
        ]

    def subjects(self) -> list[str]:
        return [folder.name.removeprefix("sub-") for folder in self.subfolders(self.root, "sub-")]

    def functional_files(self, subjects: Iterable[str]) -> list[BidsName]:
        files = []
        for subject in subjects:
            home = self.root / f"sub-{subject}"
            for folder in (home, *self.subfolders(home, "ses-")):
                files += [
                    name
                    for name in self.listing(folder / "func")
                    if name.entities.get("sub") == subject
                ]
        return files

    def inherited(
        self, run: BidsName, key: Key, suffix: str, extension: str
    ) -> list[list[BidsName]]:
        """List the files that may serve `run`, for each folder that has any, the root's first.

        `key` is what they may match. In a folder, those that match all of it win. A file of
        another echo, part or reconstruction is among them, since these share events and timing.
        """
        key = frozenset(pair for pair in key if pair[0] not in _VERSIONS)
        func = run.folder(self.root).relative_to(self.root)
        found = []
        for folder in (*reversed(func.parents), func):
            names = [
                name
                for name in self.listing(self.root / folder)
                if name.suffix == suffix and name.extension == extension
            ]
            candidates = [name for name in names if name.key(_VERSIONS) == key] or [
                name
                for name in names
                if name.key(_VERSIONS) <= key and name.key(SAME_SCAN) <= run.key()
            ]
            if len({name.key(_VERSIONS) for name in candidates}) > 1:
                raise _explain_rivals(run, candidates)
            if candidates:
                found.append(candidates)
        return found

    def metadata(self, run: BidsName, key: Key) -> dict[str, Any]:
        """Merge the sidecars of a BOLD file.

        A denoised series also has those of the series that it was made from, in any space.
        """
        merged: dict[str, Any] = {}
        if run.entities.get("desc", "preproc") != "preproc":
            for name in self.listing(run.folder(self.root)):
                is_source = (name.entities.get("desc"), name.suffix) == ("preproc", "bold")
                if is_source and name.key(VARIANT) == run.key(VARIANT):
                    merged = merged or self.metadata(name, name.key())
        for extension in _sidecar_extensions(run):
            for candidates in self.inherited(run, key, "bold", extension):
                for sidecar in _order_sidecars(run, candidates):
                    merged |= read_json(sidecar.path)
        return merged


def read_metadata_beside(bold: Path) -> dict[str, Any]:
    """Merge the JSON files of a BOLD file that is in no data set.

    fMRIPrep keeps the timing of X_bold.dtseries.nii in X_bold.json.
    """
    stem = re.sub(r"(\.dtseries|\.func)?\.(nii\.gz|\w+)$", "", bold.name)
    merged: dict[str, Any] = {}
    for extension in _sidecar_extensions(BidsName(bold)):
        if (sidecar := bold.with_name(stem + extension)).is_file():
            merged |= read_json(sidecar)
    return merged


def choose_closest(run: BidsName, candidates: list[BidsName]) -> list[BidsName]:
    """Choose the candidates that have most of the run's entities and no other entity.

    If none fits so, all candidates but the files of phase images.
    """
    if own := [name for name in candidates if name.key() <= run.key()]:
        most = max(len(name.entities) for name in own)
        return [name for name in own if len(name.entities) == most]
    return [name for name in candidates if name.entities.get("part", "mag") == "mag"] or candidates


def require_copies(run: BidsName, names: list[BidsName]) -> None:
    """Raise if several files apply to a run and their contents differ."""
    if len(names) > 1 and len({file_digest(name.path) for name in names}) > 1:
        raise _explain_rivals(run, names)


def _explain_rivals(run: BidsName, names: list[BidsName]) -> DataError:
    return DataError(
        f"{run.scan_label}: both {names[0].path} and {names[-1].path.name} apply to it. "
        "BIDS allows one such file in a folder: remove or rename the other."
    )


def _sidecar_extensions(run: BidsName) -> tuple[str, ...]:
    return (".json", ".dtseries.json") if run.path.name.endswith(".dtseries.nii") else (".json",)


def _order_sidecars(run: BidsName, candidates: list[BidsName]) -> list[BidsName]:
    """List the sidecars that apply, the most general first. Combined echoes take the first's."""
    own = [name for name in candidates if name.key() <= run.key()]
    for twins in {name.key() for name in own}:
        require_copies(run, [name for name in own if name.key() == twins])
    if own:
        return sorted(own, key=lambda name: len(name.entities))
    unnamed = _VERSIONS - set(run.entities)
    return [name for name in choose_closest(run, candidates) if name.key(unnamed) <= run.key()][:1]
