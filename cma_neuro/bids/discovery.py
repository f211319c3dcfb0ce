"""Finding each run's BOLD file, mask, confounds, events and timing, paired by entities."""

import contextlib
import math
import re
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from cma_neuro.arrays import Array
from cma_neuro.bids.confounds import MOTION
from cma_neuro.bids.events import read_events
from cma_neuro.bids.names import (
    CIFTI,
    GIFTI,
    RECONSTRUCTION,
    SAME_SCAN,
    VARIANT,
    VOLUME,
    BidsName,
    Key,
    Tree,
    choose_closest,
    require_copies,
)
from cma_neuro.bids.selection import (
    Filters,
    passes_filter,
    require_one_variant,
    require_one_version,
)
from cma_neuro.bids.timing import EARLIER_RUNS, timing_metadata
from cma_neuro.errors import (
    CmaError,
    DataError,
    MissingInputError,
    NoMatchError,
    counted,
    listing,
    suggest,
)
from cma_neuro.io.columns import numbers
from cma_neuro.io.files import file_digest, read_text
from cma_neuro.io.tables import read_table
from cma_neuro.settings import RunSelection

#: What nibabel raises for a file that is missing, damaged or no image.
_UNREADABLE: Any = (
    *(OSError, EOFError, ValueError, zlib.error),
    *(ExpatError, ImageFileError, HeaderDataError),
)
_VALUES_TO_COMPARE = 2_000_000
#: Events that start sooner than this many seconds cannot be counting an earlier run.
_SHORTEST_RUN = 60
#: Two scans never have head movements, from volume to volume, that correlate as well as this.
_SAME_MOTION = 0.9
_SCAN_ENTITIES = {"sub", "ses", "task", "acq", "ce", "dir", "run", "chunk"}
#: For each kind of series, how its name ends and the option of fMRIPrep that writes it.
_SERIES: dict[tuple[str, ...], tuple[str, str]] = {
    VOLUME: ("desc-preproc_bold.nii.gz", "--level full, and not with --level minimal"),
    CIFTI: ("bold.dtseries.nii", "--cifti-output"),
    GIFTI: ("bold.func.gii", "--output-spaces fsaverage"),
}


@dataclass(frozen=True)
class BoldRun:
    """The files and timing of one run, as `find_runs` pairs them.

    Parameters
    ----------
    bold : pathlib.Path
        The preprocessed BOLD image. Of GIFTI data, that of the left hemisphere.
    events : pathlib.Path
        The events table.
    mask : pathlib.Path, optional
        The brain mask. CIFTI and GIFTI data have none.
    confounds : pathlib.Path, optional
        The confounds table.
    metadata : dict, optional
        The keys of the JSON sidecars that decide the timing, such as ``RepetitionTime`` and
        ``StartTime``.
    """

    bold: Path
    events: Path
    mask: Path | None = None
    confounds: Path | None = None
    metadata: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> BidsName:
        """The parsed name of `bold`, whose `entities` are a dict such as ``{"sub": "01"}``."""
        return BidsName(self.bold)


class BadRun(NamedTuple):
    """A run that was selected but cannot be analysed.

    Attributes
    ----------
    name : object
        The parsed name of its BOLD file, with that file's `path` and `entities`.
    error : cma_neuro.CmaError
        What is wrong, such as a missing events file, and the remedy.
    """

    name: BidsName
    error: CmaError


class Discovery(NamedTuple):
    """The runs that `find_runs` found, as a named tuple.

    Attributes
    ----------
    runs : list of BoldRun
        The runs whose files could be paired.
    bad_runs : list of BadRun
        The other runs, each with its error.
    """

    runs: list[BoldRun]
    bad_runs: list[BadRun]


def default_derivatives(bids_dir: Path) -> Path:
    """Give the folder in which fMRIPrep's output is looked for by default."""
    return bids_dir / "derivatives" / "fmriprep"


def find_runs(
    bids_dir: Path, derivatives: Path | None = None, selection: RunSelection | None = None
) -> Discovery:
    """Find a study's preprocessed runs, and pair each with its events, mask and confounds.

    Files are paired by their BIDS entities, and events and sidecars are inherited as BIDS says.
    Only the files of the selected participants are opened.

    Parameters
    ----------
    bids_dir : pathlib.Path
        The raw data set, which holds the events.
    derivatives : pathlib.Path, optional
        fMRIPrep's output; by default ``bids_dir/derivatives/fmriprep``.
    selection : cma_neuro.settings.RunSelection, optional
        The participants, sessions, task and space to take; by default all runs.

    Returns
    -------
    Discovery
        The pair ``(runs, bad_runs)``. `cma_neuro.workflows.init_cma_wf` takes `runs`. A run that
        cannot be paired raises no error, so check that `bad_runs` is empty.

    Raises
    ------
    MissingInputError
        If a folder does not exist, or holds no preprocessed runs.
    UsageError
        If there are several tasks, spaces or resolutions, and `selection` does not choose one.
    CmaError
        If `selection` matches no run, or the folders are not laid out as expected.

    Examples
    --------
    >>> import tempfile
    >>> from cma_neuro.bids.discovery import find_runs
    >>> from cma_neuro.settings import RunSelection
    >>> from cma_neuro.simulate import simulate_study
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = simulate_study(folder, n_participants=2, n_runs=1, n_trials=10)
    ...     runs, bad_runs = find_runs(study, selection=RunSelection(participant_label="02"))
    >>> [run.events.name for run in runs], bad_runs
    (['sub-02_task-stop_run-1_events.tsv'], [])
    """
    selection = selection or RunSelection()
    if not bids_dir.is_dir():
        raise MissingInputError(f"{bids_dir}: the BIDS folder does not exist. Check the path.")
    raw, preprocessed = Tree(bids_dir), Tree(derivatives or default_derivatives(bids_dir))
    extensions = CIFTI if selection.cifti else GIFTI if selection.gifti else VOLUME
    filters, present = Filters(selection, extensions), preprocessed.subjects()
    subjects = filters.subjects or present
    if present and (unknown := [label for label in subjects if label not in present]):
        hint = suggest(unknown[0], present)
        raise NoMatchError(f"{preprocessed.root}: there is no participant {unknown[0]!r}. {hint}")
    files = preprocessed.functional_files(subjects)
    series = _select_series(files, extensions, filters.desc, preprocessed)
    chosen = filters.narrow(series, preprocessed.root)
    combined = {name.scan for name in chosen if "echo" not in name.entities}
    chosen = [name for name in chosen if "echo" not in name.entities or name.scan not in combined]
    require_one_variant(chosen, preprocessed.root)
    require_one_version(chosen, RECONSTRUCTION, preprocessed.root)

    companions = _Companions(raw, preprocessed, [name for name in files if name.suffix == "bold"])
    clocks = _read_session_clocks(series, chosen, companions)
    by_scan = defaultdict(list)
    for name in chosen:
        by_scan[name.scan].append(name)
    runs, bad_runs = [], []
    for versions in by_scan.values():
        try:
            bold = _choose_copy(versions)
            metadata = companions.read_timing(bold) | clocks.get(bold.key(), {})
            events = companions.find_events(bold)
            mask = companions.find_mask(bold) if selection.own_masks else None
            runs.append(BoldRun(bold.path, events, mask, companions.find_confounds(bold), metadata))
        except CmaError as error:
            bad_runs.append(BadRun(versions[0], error))
    return Discovery(runs, bad_runs)


def _select_series(
    files: list[BidsName], extensions: tuple[str, ...], wanted: list[str | None] | None, tree: Tree
) -> list[BidsName]:
    """Select the kind of series that is asked for: fMRIPrep's own, unless a desc is `wanted`."""
    series = [
        name
        for name in files
        if name.suffix == "bold"
        and name.extension in extensions
        and name.entities.get("part", "mag") == "mag"
    ]
    # A run is named by its left hemisphere's file, which leads to the right one.
    left = {name.key({"hemi"}) for name in series if name.entities.get("hemi") == "L"}
    series = [x for x in series if x.entities.get("hemi") != "R" or x.key({"hemi"}) not in left]
    allowed: list[str | None] = ["preproc"] if wanted is None else wanted
    if extensions != VOLUME and "preproc" in allowed:  # fMRIPrep gives its surface files no desc
        allowed = [*allowed, None]
    if found := [name for name in series if passes_filter(name, "desc", allowed)]:
        return found
    if series and wanted is not None:
        label = str((wanted or ["(nothing)"])[0])
        hint = suggest(label, sorted({name.entities.get("desc", "") for name in series}))
        raise NoMatchError(f"{tree.root}: no run has desc-{label}. {hint}")
    raise _explain_no_series(tree, files, extensions)


def _explain_no_series(tree: Tree, files: list[BidsName], extensions: tuple[str, ...]) -> CmaError:
    """Make the error for a folder without series, which shows what it has instead."""
    folder = tree.root if tree.root.is_dir() else tree.root.parent
    seen = f"{folder} holds: {listing((name.path.name for name in tree.listing(folder)), most=6)}"
    if files:
        endings = {re.sub(r"^((?!desc-)[^_]+-[^_]+_)+", "", name.path.name) for name in files}
        seen = f"The names there end in: {listing(sorted(x for x in endings if 'json' not in x))}"
    ending, option = _SERIES[extensions]
    return MissingInputError(
        f"{tree.root}: there is no sub-*/func/*_{ending}, which fMRIPrep 1.2 and later write with "
        f"{option}. {seen}. Give the raw data as BIDS_DIR, and fMRIPrep's output, unpacked, with "
        '--derivatives. Another desc needs a --bids-filter-file such as {"bold": {"desc": '
        '"denoised"}}, and surface data an --atlas of the surface.'
    )


class _Companions:
    """Finds a run's sidecars, events, mask and confounds by its entities, never another run's."""

    def __init__(self, raw: Tree, preprocessed: Tree, series: list[BidsName]) -> None:
        self.raw, self.preprocessed = raw, preprocessed
        self._acquisitions = {name.acquisition for name in series}
        self._series = {name.key(VARIANT) for name in series}

    def read_timing(self, bold: BidsName) -> dict[str, Any]:
        """Read the sidecars' keys on timing. The raw data's fill in what the derivative's lack."""
        derived = self.preprocessed.metadata(bold, bold.key(SAME_SCAN))
        raw: dict[str, Any] = {}
        if "RepetitionTime" in derived and derived.get("SliceTimingCorrected") is False:
            with contextlib.suppress(CmaError):  # SliceTiming only refines fMRIPrep's DelayTime
                raw = self.raw.metadata(bold, bold.scan)
        elif not {"RepetitionTime", "StartTime"} <= derived.keys():
            raw = self.raw.metadata(bold, bold.scan)
        return timing_metadata(derived, raw)

    def find_events(self, bold: BidsName) -> Path:
        """Find the most specific events file. All versions of one scan share their events."""
        *_, found = [[], *self.raw.inherited(bold, bold.scan, "events", ".tsv")]
        owner = found[0].acquisition if found else None
        # A file that is exactly another run's belongs to that run alone.
        if owner is None or (owner != bold.acquisition and owner in self._acquisitions):
            expected = bold.folder(self.raw.root) / f"{bold.scan_label}_events.tsv"
            raise MissingInputError(
                f"{bold.scan_label}: it has no events file in the raw data. Add {expected}, or "
                "leave the run out."
            )
        if len(found) > 1:
            found = choose_closest(
                bold, [name for name in found if not _is_stub(name.path)] or found[:1]
            )
            require_copies(bold, found)
        return found[0].path

    def find_mask(self, bold: BidsName) -> Path | None:
        """Find the brain mask on the run's own grid. CIFTI and GIFTI data have none."""
        if bold.extension not in VOLUME:
            return None
        for desc in ("brain", "adaptiveGoodSignal"):  # tedana's counts each voxel's good echoes
            if masks := self._find_beside(bold, desc, "mask", VOLUME, frozenset({"desc"})):
                return _choose_copy([name for name in masks if name.key() == masks[0].key()]).path
        expected = bold.path.with_name(f"{bold.stem()}_desc-brain_mask.nii.gz")
        raise MissingInputError(
            f"{bold.scan_label}: it has no brain mask, which would be {expected}. If the series "
            "came without one, give a mask with --brain-mask."
        )

    def find_confounds(self, bold: BidsName) -> Path | None:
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


def _choose_copy(names: list[BidsName]) -> BidsName:
    """Choose the packed image of a pair, since SPM's users keep an unpacked copy beside it."""
    if len({name.entities.get("echo") for name in names}) > 1:
        raise DataError(
            f"{names[0].path}: there are only single echoes of this run. Let fMRIPrep combine "
            "them, or pick one echo with --bids-filter-file."
        )
    present = [name for name in names if name.path.exists()] or names[:1]
    first, *others = sorted(present, key=lambda name: name.extension != VOLUME[0])
    for other in others:
        is_unpacked = other.path.name == first.path.name.removesuffix(".gz")
        if not (is_unpacked and _start_alike(first.path, other.path)):
            raise DataError(
                f"{first.path}: {other.path.name} is of the same run, and is no copy of it. Remove "
                "the one that you do not mean."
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
    except _UNREADABLE:
        return False
    # Saving scaled integers again rounds them.
    return bool(np.allclose(ours, theirs, 0, 1e-4 * np.nanmax(np.abs(ours)), equal_nan=True))


def _is_stub(path: Path) -> bool:
    """Say whether an events file has only a header, as converters write for every echo."""
    return not path.is_file() or "\n" not in read_text(path).strip()


def _read_session_clocks(
    series: list[BidsName], chosen: list[BidsName], companions: _Companions
) -> dict[Key, dict[str, float]]:
    """Give the timing keys of those `chosen` runs whose onsets count from the session's start.

    The proof is that a run's first event comes as long after the end of the earlier runs as the
    first run's does after 0. A pause between runs, or a volume cut from one, breaks that.
    """

    def read_first_onset(bold: BidsName) -> float:
        path = companions.find_events(bold)
        return float(np.fmin.reduce(numbers(read_events(path)["onset"], path)))

    sessions: dict[Key, dict[int, BidsName]] = {name.key({"run"}): {} for name in chosen}
    for name in series:
        if name.entities.get("run", "").isdecimal() and name.key({"run"}) in sessions:
            sessions[name.key({"run"})][int(name.entities["run"])] = name
    clocks = {}
    for runs in sessions.values():
        # A faulty run is refused, with its cause, when its own turn comes.
        with contextlib.suppress(CmaError, KeyError, TypeError, *_UNREADABLE):
            if len(runs) < 2 or read_first_onset(runs[max(runs)]) < _SHORTEST_RUN:
                continue
            elapsed, lead_in = 0.0, read_first_onset(runs[min(runs)])
            for _, bold in sorted(runs.items()):
                if elapsed and abs(read_first_onset(bold) - elapsed - lead_in) < 0.1:
                    clocks[bold.key()] = {EARLIER_RUNS: round(elapsed, 6)}
                elapsed += _count_volumes(bold) * companions.read_timing(bold)["RepetitionTime"]
    return clocks


def _count_volumes(bold: BidsName) -> int:
    image: Any = nib.load(bold.path)
    if bold.extension in GIFTI:
        return sum(math.prod(array.dims[1:]) for array in image.darrays)
    return image.shape[0 if bold.extension in CIFTI else -1]


def find_raw_scans(raw: Tree, task: str | None, selection: RunSelection) -> list[BidsName]:
    """Find the files that show the selected scans of a task in the raw data."""
    filters = Filters(selection)
    files = raw.functional_files(filters.subjects or raw.subjects())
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
    return filters.apply(scans, without=VARIANT)


def study_notes(found: Discovery, selection: RunSelection) -> list[str]:
    """Collect the warnings about what `find_runs` found with `selection`."""
    names = [run.name for run in found.runs] + [run.name for run in found.bad_runs]
    notes = [*Filters(selection).warn_of_unmet(names), describe_repeated_scans(found.runs)]
    return list(filter(None, notes))


def describe_repeated_scans(runs: Sequence[BoldRun]) -> str:
    """Name the runs that seem to be one scan, such as acq-nordic and acq-mb; "" if none do."""
    alike = defaultdict(list)
    for run in runs:
        with contextlib.suppress(CmaError):
            alike[run.name.entities["sub"], file_digest(run.events)].append(run)
    twins = []
    for group in (same_events for same_events in alike.values() if len(same_events) > 1):
        moved = [(run.name, _read_head_steps(run.confounds)) for run in group]
        for (first, ours), (second, theirs) in combinations(moved, 2):
            if ours is None or theirs is None:  # then only an entity such as pipeline-a can tell
                is_twin = _SCAN_ENTITIES.isdisjoint(dict(first.key() ^ second.key()))
            else:
                is_twin = ours.shape == theirs.shape and bool(np.vdot(ours, theirs) > _SAME_MOTION)
            if is_twin:
                twins.append(f"{first.scan_label} and {second.scan_label}")
    if not twins:
        return ""
    return (
        f"One scan seems to count twice in {counted(len(twins), 'pair')} of runs with the same "
        f"events, and the same head movements where these are known: {listing(twins, most=2)}. "
        "Keep one of each pair with --bids-filter-file."
    )


def _read_head_steps(confounds: Path | None) -> Array | None:
    """Read the head's steps between volumes, scaled to length 1 with equal weight on each axis."""
    if confounds is None:
        return None
    try:
        table = read_table(confounds, floats=True)
        steps = np.diff([numbers(table[name], confounds) for name in MOTION])
    except (CmaError, KeyError):
        return None
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    return steps / lengths / len(MOTION) ** 0.5 if np.all(lengths > 0) else None
