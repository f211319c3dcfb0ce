"""Finding each run's BOLD file, mask, confounds, events and timing, paired by entities."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from cma_neuro.bids.names import SAME_SCAN, VARIANT, BidsName, Key
from cma_neuro.bids.selection import apply_filters, by_scan, select, subject_labels
from cma_neuro.bids.timing import timing_metadata
from cma_neuro.bids.tree import Tree
from cma_neuro.errors import (
    CmaError,
    DataError,
    MissingInputError,
    NoMatchError,
    UsageError,
    suggest,
)
from cma_neuro.settings import RunSelection

_VOLUME = (".nii.gz", ".nii")


@dataclass(frozen=True)
class BoldRun:
    """One run's inputs."""

    bold: Path
    events: Path
    mask: Path | None = None
    confounds: Path | None = None
    metadata: dict[str, Any] = field(default_factory=dict)  #: the sidecars' keys on timing

    @property
    def name(self) -> BidsName:
        return BidsName(self.bold)


class BadRun(NamedTuple):
    name: BidsName
    error: CmaError


class Discovery(NamedTuple):
    runs: list[BoldRun]
    bad_runs: list[BadRun]


def default_derivatives(bids_dir: Path) -> Path:
    return bids_dir / "derivatives" / "fmriprep"


def find_runs(
    bids_dir: Path, derivatives: Path | None = None, selection: RunSelection | None = None
) -> Discovery:
    """Pair up the selected runs. No file of another participant is opened.

    Parameters
    ----------
    bids_dir : Path
        The raw data set, which holds the events.
    derivatives : Path, optional
        fMRIPrep's output; by default ``bids_dir/derivatives/fmriprep``.
    selection : RunSelection, optional
    """
    selection = selection or RunSelection()
    if not bids_dir.is_dir():
        raise MissingInputError(f"{bids_dir}: the BIDS folder does not exist. Check the path.")
    raw, preprocessed = Tree(bids_dir), Tree(derivatives or default_derivatives(bids_dir))
    files = _functional_files(preprocessed, selection)
    chosen = select(_bold_files(files, selection, preprocessed.root), selection, preprocessed.root)

    pairing = _Pairing(raw, preprocessed, {name.scan for name in files if name.suffix == "bold"})
    runs, bad_runs = [], []
    for versions in by_scan(chosen):
        try:
            runs.append(pairing.pair(_one_per_scan(versions)))
        except CmaError as error:
            bad_runs.append(BadRun(versions[0], error))
    return Discovery(runs, bad_runs)


def _functional_files(tree: Tree, selection: RunSelection) -> list[BidsName]:
    subjects = tree.subjects()
    if not subjects:
        nested = (
            " Did you mean its subfolder fmriprep?" if (tree.root / "fmriprep").is_dir() else ""
        )
        state = "holds no sub-* folder" if tree.root.is_dir() else "does not exist"
        raise MissingInputError(
            f"{tree.root}: this folder {state}. Give fMRIPrep's output with --derivatives.{nested}"
        )
    for label in subject_labels(selection):
        if label not in subjects:
            raise NoMatchError(
                f"{tree.root}: there is no participant {label!r}. {suggest(label, subjects)}"
            )
    return tree.functional_files(subject_labels(selection) or subjects)


def _bold_files(files: list[BidsName], selection: RunSelection, root: Path) -> list[BidsName]:
    bold = [
        name
        for name in files
        if name.suffix == "bold" and name.entities.get("part", "mag") == "mag"
    ]
    volumes = [
        name
        for name in bold
        if name.extension in _VOLUME and name.entities.get("desc") == "preproc"
    ]
    dense = [name for name in bold if name.extension == ".dtseries.nii"]
    if found := dense if selection.cifti else volumes:
        return found

    if selection.cifti and volumes:
        raise MissingInputError(
            f"{root}: there is no .dtseries.nii file. Run fMRIPrep with --cifti-output, or use a "
            "NIfTI atlas."
        )
    if dense:
        raise UsageError(
            f"{root}: the only BOLD data are CIFTI. Give a .dlabel.nii file as --atlas."
        )
    for name in files:
        if name.suffix in ("preproc", "confounds") and "_bold_" in name.path.name:
            raise DataError(
                f"{name.path}: this is the naming of fMRIPrep before 1.2, which is not supported. "
                "Run a newer fMRIPrep."
            )
        if name.suffix == "bold" and name.extension.endswith(".gii"):
            raise DataError(
                f"{name.path}: GIFTI surface files are not supported. "
                "Run fMRIPrep with a volume space or --cifti-output."
            )
    if any(name.entities.get("desc") in ("hmc", "coreg") for name in files):
        raise MissingInputError(
            f"{root}: there is no preprocessed BOLD, only references and transforms, as fMRIPrep's "
            "--level minimal leaves. Run it again with --level full."
        )
    raise MissingInputError(
        f"{root}: there is no *_desc-preproc_bold.nii.gz file. "
        "Give fMRIPrep's output with --derivatives."
    )


def _one_per_scan(versions: list[BidsName]) -> BidsName:
    combined = [name for name in versions if "echo" not in name.entities]
    if len(combined or versions) == 1:
        return (combined or versions)[0]
    if combined:
        raise DataError(
            f"{combined[0].path} and {combined[1].path.name} are the same run. Remove one."
        )
    raise DataError(
        f"{versions[0].path}: there are only single echoes of this run. Let fMRIPrep combine "
        "them, or pick one echo with --bids-filter-file."
    )


class _Pairing:
    def __init__(self, raw: Tree, preprocessed: Tree, scans: set[Key]) -> None:
        self.raw, self.preprocessed, self.scans = raw, preprocessed, scans

    def pair(self, bold: BidsName) -> BoldRun:
        derived = self.preprocessed.metadata(bold, bold.key(SAME_SCAN))
        stated = "RepetitionTime" in derived and (
            "StartTime" in derived or derived.get("SliceTimingCorrected") is False
        )
        metadata = timing_metadata(derived, {} if stated else self.raw.metadata(bold, bold.scan))
        return BoldRun(
            bold.path, self._events(bold), self._mask(bold), self._confounds(bold), metadata
        )

    def _events(self, bold: BidsName) -> Path:
        found = self.raw.inherited(bold, bold.scan, "events", [".tsv"])
        # In a run's own folder, a file that is exactly another run's belongs to that run alone.
        if not found or (found[-1].scan != bold.scan and found[-1].scan in self.scans):
            expected = bold.folder(self.raw.root) / f"{bold.scan_label}_events.tsv"
            raise MissingInputError(
                f"{bold.scan_label}: it has no events file. Add {expected}, or leave the run out."
            )
        return found[-1].path

    def _beside(
        self,
        bold: BidsName,
        desc: str,
        suffixes: tuple[str, ...],
        extensions: tuple[str, ...],
        ignored: frozenset[str],
    ) -> Path | None:
        """A companion must match in every entity, and in lacking one."""
        matches = [
            name
            for name in self.preprocessed.listing(bold.path.parent)
            if name.entities.get("desc") == desc
            and name.suffix in suffixes
            and name.extension in extensions
            and name.key(ignored) == bold.key(ignored)
        ]
        return min(matches, key=lambda name: suffixes.index(name.suffix)).path if matches else None

    def _mask(self, bold: BidsName) -> Path | None:
        if bold.extension not in _VOLUME:
            return None
        mask = self._beside(bold, "brain", ("mask",), _VOLUME, SAME_SCAN | {"desc"})
        if mask is None:
            expected = bold.path.with_name(f"{bold.stem()}_desc-brain_mask.nii.gz")
            raise MissingInputError(
                f"{bold.scan_label}: it has no brain mask. Restore {expected}, or leave the run "
                "out."
            )
        return mask

    def _confounds(self, bold: BidsName) -> Path | None:
        return self._beside(
            bold, "confounds", ("timeseries", "regressors"), (".tsv",), SAME_SCAN | VARIANT
        )


def scans_with_events(raw: Tree, task: str | None, selection: RunSelection) -> list[BidsName]:
    """The selected scans of a task, as far as the raw data show them."""
    files = raw.functional_files(subject_labels(selection) or raw.subjects())
    scans = [
        name
        for name in files
        if name.suffix in ("events", "bold")
        and name.extension != ".json"
        and name.entities.get("task") == task
    ]
    # A run's events may be shared; a BOLD file's name is always whole.
    imaged = {name.entities["sub"] for name in scans if name.suffix == "bold"}
    scans = [name for name in scans if name.suffix == "bold" or name.entities["sub"] not in imaged]
    return [versions[0] for versions in by_scan(apply_filters(scans, selection, variants=False))]


def scans_without(scans: list[BidsName], have: list[BidsName]) -> list[BidsName]:
    by_subject: dict[str, list[Key]] = {}
    for name in have:
        by_subject.setdefault(name.entities["sub"], []).append(name.scan)
    return [
        name
        for name in scans
        if not any(name.scan <= key for key in by_subject.get(name.entities["sub"], []))
    ]
