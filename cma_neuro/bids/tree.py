"""A BIDS folder, listed only where it is looked at, with the inheritance principle."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from cma_neuro.bids.names import SAME_SCAN, BidsName, Key
from cma_neuro.errors import DataError, MissingInputError
from cma_neuro.files.inputs import file_digest, read_json
from cma_neuro.files.tables import natural_order


class Tree:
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

    def _subfolders(self, folder: Path, prefix: str) -> list[Path]:
        return [
            each.path
            for each in self.listing(folder)
            if each.path.name.startswith(prefix) and each.path.is_dir()
        ]

    def subjects(self) -> list[str]:
        return [folder.name.removeprefix("sub-") for folder in self._subfolders(self.root, "sub-")]

    def functional_files(self, subjects: Iterable[str]) -> list[BidsName]:
        files = []
        for subject in subjects:
            home = self.root / f"sub-{subject}"
            for folder in (home, *self._subfolders(home, "ses-")):
                files += [
                    name
                    for name in self.listing(folder / "func")
                    if name.entities.get("sub") == subject
                ]
        return files

    def inherited(
        self, run: BidsName, key: Key, suffix: str, extensions: Collection[str]
    ) -> list[BidsName]:
        """The files that apply to `run`, the most general first. `key` is what they may match."""
        func = run.folder(self.root)
        folders = [self.root / part for part in reversed(func.relative_to(self.root).parents)] + [
            func
        ]
        found = []
        for folder in folders:
            candidates = [
                name
                for name in self.listing(folder)
                if name.suffix == suffix
                and name.extension in extensions
                and name.key(SAME_SCAN) <= key
            ]
            candidates = [name for name in candidates if name.key(SAME_SCAN) == key] or candidates
            if len(candidates) > 1 and not _interchangeable(candidates):
                raise DataError(
                    f"{run.scan_label}: both {candidates[0].path} and {candidates[1].path.name} "
                    "apply to it. "
                    "BIDS allows one such file in a folder: remove or rename the other."
                )
            found += candidates[:1]
        return found

    def metadata(self, run: BidsName, key: Key) -> dict[str, Any]:
        """The merged sidecars of a BOLD file."""
        extensions = (".json", ".dtseries.json") if run.extension == ".dtseries.nii" else (".json",)
        merged: dict[str, Any] = {}
        for extension in extensions:
            for sidecar in self.inherited(run, key, "bold", [extension]):
                merged |= read_json(sidecar.path)
        return merged


def _interchangeable(candidates: list[BidsName]) -> bool:
    """Echoes of one scan share their timing, and their events if the files are copies."""
    if len({name.key(SAME_SCAN) for name in candidates}) > 1:
        return False
    echoes = len({name.key() for name in candidates}) == len(candidates)
    return (echoes and candidates[0].extension == ".json") or len(
        {file_digest(name.path) for name in candidates}
    ) == 1
