"""BIDS file names, as entities."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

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
        return frozenset(
            (name, normalise_label(name, label))
            for name, label in self.entities.items()
            if name not in without
        )

    @cached_property
    def scan(self) -> Key:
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
