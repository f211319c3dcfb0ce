"""A stop-signal study in BIDS, with fMRIPrep-style derivatives of a toy brain."""

from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.bids.confounds import MOTION
from cma_neuro.config.docstrings import fill_doc
from cma_neuro.config.simulation import SizeOptions
from cma_neuro.errors import OutputError
from cma_neuro.io.files import json_bytes, write_file
from cma_neuro.io.tsv import tsv_bytes
from cma_neuro.regions.images import volume_bytes
from cma_neuro.simulate.brains import NETWORKS, Brain, ellipsoid_brain, parcelled_brain
from cma_neuro.simulate.scanner import TRIAL_DURATION, Recording, Scanner
from cma_neuro.simulate.trial_tables import Nuisances, Population, simulate_trials
from cma_neuro.version import __version__

#: The default of `simulate_study`. A varies enough for 40 participants to identify δ.
STOP_SIGNAL = Population(
    A=0.5, B=0.8, C=-0.2, psi2=(0.2, 0.02, 0.02), lambda2=(0.2, 0.02, 0.03), sigma=(1.2, 1.2)
)

_SPACE = "space-MNI152NLin2009cAsym"


@fill_doc(SizeOptions)
def simulate_study(
    output_dir: str | Path,
    population: Population = STOP_SIGNAL,
    scanner: Scanner | None = None,
    *,
    n_participants: int = 40,
    n_runs: int = 4,
    n_trials: int = 60,
    n_bystanders: int = 2,
    seed: int = 0,
    n_background: int = 0,
    nuisances: Nuisances | None = None,
) -> Path:
    """Write a stop-signal study in BIDS, with derivatives like fMRIPrep's, and a known truth.

    The treatment is ``trial_type``, stop against go. It acts on the outcome, the region M1,
    through the mediator, preSMA. The events also have a `rating`, which follows M1 with noise.

    Parameters
    ----------
    output_dir : path
        A new or empty folder.
    population : Population, default STOP_SIGNAL
        The true effects, with the trials' amplitudes in percent signal change.
    scanner : Scanner, optional
        The timing, noise, head motion and voxel size; by default ``Scanner()``.
    {options}
    nuisances : Nuisances, optional
        Departures from the model; by default none. Groups are written to ``participants.tsv``.

    Returns
    -------
    pathlib.Path
        `output_dir`. It holds the events but no raw images, since none are read. The images and
        confounds are in ``derivatives/fmriprep``. ``sourcedata`` has the atlas
        (``atlas_dseg.nii.gz``), each trial's true amplitudes (``planted.tsv``) and the true
        effects (``truth.json``).

    Raises
    ------
    UsageError
        If the voxels are too large for so many regions.
    OSError
        If `output_dir` is not empty or cannot be written. The error is a `CmaError` too.

    Examples
    --------
    >>> import tempfile
    >>> from cma_neuro.simulate import simulate_study
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = simulate_study(folder, n_participants=1, n_runs=1, n_trials=10)
    ...     sorted(path.name for path in (study / "sourcedata").iterdir())
    ['atlas_dseg.nii.gz', 'atlas_dseg.tsv', 'planted.tsv', 'truth.json']
    """
    root, scanner = Path(output_dir), scanner or Scanner()
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise OutputError(f"{root}: it exists and is not an empty folder. Choose a new one.")
    rng = np.random.default_rng(seed)
    bystanders = [f"bystander{number}" for number in range(1, n_bystanders + 1)]
    if n_background:
        brain, parcels = parcelled_brain(scanner.voxel_size, 2 + n_background + n_bystanders)
        atlas = pd.DataFrame(
            parcels[: 2 + n_background] + [(name, None) for name in bystanders],
            columns=["name", "network"],
        )
        networks = [list(NETWORKS).index(each.network) for each in parcels[2 : 2 + n_background]]
    else:
        atlas, networks = pd.DataFrame({"name": ["preSMA", "M1", *bystanders]}), []
        brain = ellipsoid_brain(scanner.voxel_size, list(atlas["name"]))
    names = list(atlas["name"])
    trials = simulate_trials(
        population,
        n_participants,
        n_runs,
        n_trials,
        n_bystanders=n_bystanders,
        seed=rng,
        n_background=n_background,
        networks=networks,
        nuisances=nuisances,
    )
    drawn = ["mediator", "outcome", *(f"region{number + 1}" for number in range(n_background))]
    trials = trials.rename(columns=dict(zip(drawn, names, strict=False)))
    trials["participant"] = [f"sub-{number:02}" for number in trials["participant"]]
    if "trial" not in trials:
        trials.insert(2, "trial", np.tile(np.arange(1, n_trials + 1), n_participants * n_runs))
    _write_runs(root, trials, names, brain, scanner, rng)

    tables = {"sourcedata/atlas_dseg.tsv": atlas.set_axis(atlas.index + 1).reset_index()}
    if "group" in trials:
        people = trials.groupby("participant")["group"].first().rename_axis("participant_id")
        tables["participants.tsv"] = people.reset_index()
    parts = {"Population": population, "Scanner": scanner, "Nuisances": nuisances or Nuisances()}
    about = {"Name": "Simulated stop-signal study", "BIDSVersion": "1.10.0"}
    made_by = [{"Name": "cma-neuro-simulate", "Version": __version__}]
    records = {
        "sourcedata/truth.json": population.truth | {key: vars(x) for key, x in parts.items()},
        "task-stop_bold.json": {"TaskName": "stop", "RepetitionTime": scanner.repetition_time},
        "derivatives/fmriprep/dataset_description.json": {
            **about,
            "DatasetType": "derivative",
            "GeneratedBy": made_by,
        },
        "dataset_description.json": about,
    }
    write_file(root / "sourcedata/planted.tsv", tsv_bytes(trials, digits=5))
    write_file(
        root / "sourcedata/atlas_dseg.nii.gz", volume_bytes(brain.grid, brain.labels, np.int16)
    )
    for name, table in tables.items():
        write_file(root / name, tsv_bytes(table))
    for name, record in records.items():
        write_file(root / name, json_bytes(record))
    return root


def _write_runs(
    root: Path,
    trials: pd.DataFrame,
    regions: list[str],
    brain: Brain,
    scanner: Scanner,
    rng: np.random.Generator,
) -> None:
    """Scan each run of `trials`, and write its events and what fMRIPrep would make of it."""
    mask = volume_bytes(brain.grid, brain.inside, np.uint8)
    timing = {
        "RepetitionTime": scanner.repetition_time,
        "SliceTimingCorrected": True,
        "StartTime": scanner.slice_time_ref * scanner.repetition_time,
    }
    for (participant, number), run in trials.groupby(["participant", "run"]):
        recording = scanner.record(run[regions].to_numpy(), run["treatment"].to_numpy(), rng)
        stem = f"{participant}/func/{participant}_task-stop_run-{number}"
        events = _make_events(run, recording, rng)
        write_file(root / f"{stem}_events.tsv", tsv_bytes(events, digits=7))
        motion = pd.DataFrame(recording.motion, columns=MOTION)
        bold = brain.paint(recording.series, scanner.repetition_time, rng)
        derived = {
            "desc-confounds_timeseries.tsv": tsv_bytes(motion, digits=4),
            f"{_SPACE}_desc-preproc_bold.nii.gz": bold,
            f"{_SPACE}_desc-preproc_bold.json": json_bytes(timing),
            f"{_SPACE}_desc-brain_mask.nii.gz": mask,
        }
        for ending, content in derived.items():
            write_file(root / f"derivatives/fmriprep/{stem}_{ending}", content)


def _make_events(run: pd.DataFrame, recording: Recording, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "onset": recording.onsets,
            "duration": TRIAL_DURATION,
            "trial_type": np.where(run["treatment"], "stop", "go"),
            "rating": (5 + run["M1"].to_numpy() + rng.normal(0, 0.5, len(run))).round(2),
        }
    )
