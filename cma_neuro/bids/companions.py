"""The files that belong to a BOLD file: its events, brain mask, confounds and sidecars."""

import contextlib
import math
import zlib
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from cma_neuro.bids.names import SAME_SCAN, VARIANT, VOLUME, BidsName
from cma_neuro.bids.timing import timing_metadata
from cma_neuro.bids.tree import Tree, choose_closest, require_copies
from cma_neuro.errors import CmaError, DataError, MissingInputError
from cma_neuro.files.inputs import read_text

#: What nibabel raises for a file that is missing, damaged or no image.
UNREADABLE = (OSError, EOFError, ValueError, zlib.error, ImageFileError, HeaderDataError)

_VALUES_TO_COMPARE = 2_000_000


class Companions:
    """Finds a run's sidecars, events, mask and confounds by its entities, never another run's."""

    def __init__(self, raw: Tree, preprocessed: Tree, series: list[BidsName]) -> None:
        self.raw, self.preprocessed = raw, preprocessed
        self._acquisitions = {name.acquisition for name in series}
        self._series = {name.key(VARIANT) for name in series}

    def timing(self, bold: BidsName) -> dict[str, Any]:
        """Read the sidecars' keys on timing. The raw data's fill in what the derivative's lack."""
        derived = self.preprocessed.metadata(bold, bold.key(SAME_SCAN))
        raw: dict[str, Any] = {}
        if "RepetitionTime" in derived and derived.get("SliceTimingCorrected") is False:
            with contextlib.suppress(CmaError):  # SliceTiming only refines fMRIPrep's DelayTime
                raw = self.raw.metadata(bold, bold.scan)
        elif not {"RepetitionTime", "StartTime"} <= derived.keys():
            raw = self.raw.metadata(bold, bold.scan)
        return timing_metadata(derived, raw)

    def events(self, bold: BidsName) -> Path:
        """Find the most specific events file. All versions of one scan share their events."""
        *_, found = [[], *self.raw.inherited(bold, bold.scan, "events", ".tsv")]
        owner = found[0].acquisition if found else None
        # A file that is exactly another run's belongs to that run alone.
        if owner is None or (owner != bold.acquisition and owner in self._acquisitions):
            expected = bold.folder(self.raw.root) / f"{bold.scan_label}_events.tsv"
            raise MissingInputError(
                f"{bold.scan_label}: it has no events file. Add {expected}, or leave the run out."
            )
        if len(found) > 1:
            found = choose_closest(
                bold, [name for name in found if not _is_stub(name.path)] or found[:1]
            )
            require_copies(bold, found)
        return found[0].path

    def mask(self, bold: BidsName) -> Path | None:
        """Find the brain mask on the run's own grid. CIFTI and GIFTI data have none."""
        if bold.extension not in VOLUME:
            return None
        for desc in ("brain", "adaptiveGoodSignal"):  # tedana's counts each voxel's good echoes
            if masks := self._find_beside(bold, desc, "mask", VOLUME, frozenset({"desc"})):
                return choose_copy([name for name in masks if name.key() == masks[0].key()]).path
        expected = bold.path.with_name(f"{bold.stem()}_desc-brain_mask.nii.gz")
        raise MissingInputError(
            f"{bold.scan_label}: it has no brain mask, which would be {expected}. If the series "
            "came without one, give a mask with --brain-mask."
        )

    def confounds(self, bold: BidsName) -> Path | None:
        for suffix in ("timeseries", "regressors"):  # the second is the name before fMRIPrep 20.2
            if tables := self._find_beside(bold, "confounds", suffix, (".tsv",), VARIANT):
                return tables[0].path
        return None

    def _find_beside(
        self,
        bold: BidsName,
        desc: str,
        suffix: str,
        extensions: tuple[str, ...],
        ignored: frozenset[str],
    ) -> list[BidsName]:
        """Find the files beside `bold` that have exactly its entities. One may serve all echoes."""
        unnamed = SAME_SCAN - set(bold.entities)
        matches = [
            name
            for name in self.preprocessed.listing(bold.path.parent)
            if name.suffix == suffix
            and name.entities.get("desc") == desc
            and name.extension in extensions
            and name.key(ignored | SAME_SCAN) == bold.key(ignored | SAME_SCAN)
            and name.key(ignored | unnamed) <= bold.key()
        ]
        own = [name for name in matches if name.key(ignored) <= bold.key()]
        # A companion of combined echoes can carry an echo's name, where no series has that name.
        return sorted(own, key=lambda name: -len(name.key(ignored))) or [
            name for name in matches if name.key(VARIANT) not in self._series
        ]


def choose_copy(names: list[BidsName]) -> BidsName:
    """Choose the packed image of a pair, since SPM's users keep an unpacked copy beside it."""
    present = [name for name in names if name.path.exists()] or names[:1]
    first, *others = sorted(present, key=lambda name: name.extension != VOLUME[0])
    for other in others:
        if other.path.name != first.path.name.removesuffix(".gz"):
            raise DataError(f"{first.path}: {other.path.name} is the same run. Remove one.")
        if not _start_alike(first.path, other.path):
            raise DataError(
                f"{first.path}: {other.path.name} is beside it, and is no copy of it. Remove the "
                "one that you do not mean."
            )
    return first


def _start_alike(*paths: Path) -> bool:
    """Say whether two images have one shape and position, and the same first volumes."""
    try:
        first, second = images = [nib.Nifti1Image.from_image(nib.load(path)) for path in paths]
        if first.shape != second.shape or not np.allclose(first.affine, second.affine, atol=1e-4):
            return False
        count = max(1, _VALUES_TO_COMPARE // math.prod(first.shape[:-1]))
        ours, theirs = (image.dataobj[..., :count] for image in images)
    except UNREADABLE:
        return False
    # Saving scaled integers again rounds them.
    return bool(np.allclose(ours, theirs, 0, 1e-4 * np.nanmax(np.abs(ours)), equal_nan=True))


def _is_stub(path: Path) -> bool:
    """Say whether an events file has only a header, as converters write for every echo."""
    return not path.is_file() or "\n" not in read_text(path).strip()
