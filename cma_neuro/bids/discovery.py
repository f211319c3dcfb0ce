"""Finding each run's BOLD file, mask, confounds, events and timing, paired by entities."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from cma_neuro.bids import folder_faults
from cma_neuro.bids.companions import Companions, choose_copy
from cma_neuro.bids.names import RECONSTRUCTION, VOLUME, BidsName, Key
from cma_neuro.bids.selection import (
    apply_filters,
    group_by_scan,
    narrow,
    passes_filter,
    read_desc_filter,
    require_one_variant,
    require_one_version,
    series_extensions,
    subject_labels,
)
from cma_neuro.bids.session_clock import SessionClock
from cma_neuro.bids.tree import Tree
from cma_neuro.errors import CmaError, DataError, MissingInputError
from cma_neuro.settings import RunSelection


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
    subjects = subject_labels(selection) or preprocessed.subjects()
    folder_faults.require_participants(raw, preprocessed, subjects)
    files = preprocessed.functional_files(subjects)
    series = _select_series(files, selection, preprocessed.root)
    chosen = _drop_single_echoes(narrow(series, selection, preprocessed.root))
    require_one_variant(chosen, preprocessed.root)
    require_one_version(chosen, RECONSTRUCTION, preprocessed.root)

    companions = Companions(raw, preprocessed, [name for name in files if name.suffix == "bold"])
    clock = SessionClock(companions, series)
    runs, bad_runs = [], []
    for versions in group_by_scan(chosen):
        try:
            bold = _choose_version(versions)
            metadata = companions.timing(bold) | clock.timing(bold)
            events = companions.events(bold)
            mask = companions.mask(bold) if selection.own_masks else None
            runs.append(BoldRun(bold.path, events, mask, companions.confounds(bold), metadata))
        except CmaError as error:
            bad_runs.append(BadRun(versions[0], error))
    if not runs:
        folder_faults.require_raw_data(raw, subjects)
    return Discovery(runs, bad_runs)


def _select_series(files: list[BidsName], selection: RunSelection, root: Path) -> list[BidsName]:
    """Select the kind of series that is asked for: fMRIPrep's own, unless the filter file says."""
    extensions = series_extensions(selection)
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
    wanted = read_desc_filter(selection)
    allowed: list[str | None] = ["preproc"] if wanted is None else wanted
    if extensions != VOLUME and "preproc" in allowed:  # fMRIPrep gives its surface files no desc
        allowed = [*allowed, None]
    if found := [name for name in series if passes_filter(name, "desc", allowed)]:
        return found
    raise folder_faults.explain_no_series(root, files, wanted, extensions)


def _drop_single_echoes(names: list[BidsName]) -> list[BidsName]:
    """Drop the single echoes of each scan that also has a combined image."""
    combined = {name.scan for name in names if "echo" not in name.entities}
    return [name for name in names if "echo" not in name.entities or name.scan not in combined]


def _choose_version(versions: list[BidsName]) -> BidsName:
    if len({name.entities.get("echo") for name in versions}) > 1:
        raise DataError(
            f"{versions[0].path}: there are only single echoes of this run. Let fMRIPrep combine "
            "them, or pick one echo with --bids-filter-file."
        )
    return choose_copy(versions)


def find_raw_scans(raw: Tree, task: str | None, selection: RunSelection) -> list[BidsName]:
    """Find the selected scans of a task, as far as the raw data show them."""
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
    return [
        versions[0] for versions in group_by_scan(apply_filters(scans, selection, variants=False))
    ]


def find_missing_scans(scans: list[BidsName], have: list[BidsName]) -> list[BidsName]:
    """Find those of `scans` of which `have` holds no version."""
    by_subject: dict[str, list[Key]] = {}
    for name in have:
        by_subject.setdefault(name.entities["sub"], []).append(name.acquisition)
    return [
        name
        for name in scans
        if not any(name.acquisition <= key for key in by_subject.get(name.entities["sub"], []))
    ]
