"""Every option of an analysis, declared once.

The parsers, config files, settings, Nipype inputs and docstrings are derived from these classes.
To add an option, copy a declaration (`declaration.Option` explains its parts) and run
`make options`. An option of `MediationOptions` also goes in the signature of `fit`.
"""

from pathlib import Path
from typing import Literal

from cma_neuro.declaration import locate_path, option
from cma_neuro.limits import MAX_REPLICATES, MAX_TRIALS_PER_RUN
from cma_neuro.methods import APP_METHODS, JOINT_METHODS, METHODS, PYTHON_METHODS, SEARCH_METHODS

#: Values of `mediator` that ask for a search.
ALL_REGIONS = "all"
VOXELS = "voxels"
NO_BACKGROUND = "none"
ANALYSIS_NAME = "cma"


def _locate_region(source: str, folder: Path) -> str:
    return source if source.startswith(("sphere:", "atlas:")) else str(locate_path(source, folder))


class SelectionOptions:
    participant_label: tuple[str, ...] = option(
        (),
        "participants, with or without sub-",
        "LABEL",
        usual="all",
        flags=["--participant-label", "--participant_label"],
    )
    session_label: tuple[str, ...] = option(
        (),
        "sessions, with or without ses-",
        "LABEL",
        usual="all",
        flags=["--session-label", "--session_label"],
    )
    task: str | None = option(None, "the task; needed where there are several", "LABEL")
    space: str | None = option(
        None, "the output space, or native; needed where there are several", "LABEL"
    )
    res: str | None = option(
        None, "the resolution, or native; needed where there are several", "LABEL"
    )
    bids_filter_file: Path | None = option(
        None, "JSON file of further entity filters, as for fMRIPrep"
    )
    cifti: bool = option(False, "take fMRIPrep's CIFTI output instead of its volumes", flags=[])


class RegionOptions:
    rois: dict[str, str] = option(
        {},
        "a region's name, and what it is: sphere:X,Y,Z,RADIUS in mm, a mask FILE, FILE@THRESHOLD "
        "for a probability map, FILE:LABEL,LABEL for labels of an image, or atlas:LABEL,LABEL for "
        "labels of the atlas; a path may hold {subject}, {session}, {task} and {run}",
        "NAME=MASK",
        flags=["--roi"],
        locate=_locate_region,
    )
    atlas: Path | None = option(
        None,
        "a label image, each label a region, or 4D probability maps, each volume a region; "
        "a .dlabel.nii goes with fMRIPrep's CIFTI output. From Python, also a nibabel image or "
        "what one of nilearn's fetch_atlas functions returns",
    )
    atlas_labels: Path | None = option(
        None,
        "the names of the atlas's labels: a table with the columns index and name, or the "
        "atlas's own text or XML file",
        usual="the file that came with the atlas",
    )
    atlas_threshold: float | None = option(
        None,
        "in a 4D atlas, the value that a voxel must reach to join its most probable region, in "
        "the image's units",
        usual="a probability of a quarter",
        above=0,
    )
    region_space: str | None = option(
        None,
        "vouch that the regions are in this space, which must be the BOLD data's, whatever the "
        "names of their files say",
        "LABEL",
    )
    min_coverage: float = option(
        0.5,
        "the share of a region's voxels that must be usable for it to get betas in a run",
        "SHARE",
        at_least=0,
        at_most=1,
    )


class TrialModelOptions:
    trial_types: tuple[str, ...] = option(
        (),
        "the events that get a beta each; others get one regressor per type",
        "TYPE",
        usual="all",
    )
    ignore_trial_types: tuple[str, ...] = option((), "events to leave out of the model", "TYPE")
    fill_from: Literal["next", "previous"] | None = option(
        None,
        "give a trial the values that it lacks, such as a rating, from the other event rows after "
        "or before it, never past a neighbouring trial",
        usual="each trial has its own row's values",
    )
    default_duration: float | None = option(
        None,
        "seconds to assume for events whose duration is n/a",
        "SECONDS",
        usual="they get no beta",
        at_least=0,
    )
    confounds: tuple[str, ...] = option(
        ("motion6",),
        "nuisance regressors: presets (motion6, motion24, acompcor, none), nilearn's strategies "
        "(simple, scrubbing, compcor), or names and patterns of the confounds file's columns",
    )
    hrf: Literal["canonical", "fitted"] = option(
        "canonical",
        "the shape of the response: SPM's, or with its latency and width fitted for each "
        "participant and region; beta series and voxel maps keep the canonical one",
    )
    glm: Literal["lsa", "lss"] = option("lsa", "all trials in one model, or a model for each")
    ridge: float = option(0.01, "penalty on the trial columns, relative to their size", at_least=0)
    ar_order: int = option(
        1, "order of the noise model; 0 turns whitening off", at_least=0, at_most=8
    )
    high_pass: float = option(
        128.0, "drift slower than this many seconds is modelled; 0 for none", "SECONDS", at_least=0
    )
    scaling: Literal["psc", "none"] = option("psc", "percent signal change, or the image's units")
    fd_threshold: float | None = option(
        None,
        "censor volumes whose framewise displacement exceeds this many mm",
        "MM",
        usual="0.5 with the confounds strategy scrubbing, otherwise no threshold",
        above=0,
    )
    slice_time_ref: float | None = option(
        None,
        "where in the TR the volumes were sampled",
        "SHARE",
        usual="from the sidecars",
        at_least=0,
        at_most=1,
    )
    repetition_time: float | None = option(
        None, "seconds between volumes, for all runs", "SECONDS", usual="from the sidecars", above=0
    )


class QuestionOptions:
    treatment: str = option("treatment", "the treatment's column", "COLUMN")
    treated: tuple[str, ...] = option(
        (), "the treatment's levels that count as treated; a numeric treatment needs none", "LEVEL"
    )
    control: tuple[str, ...] = option(
        (), "the treatment's levels that count as control", "LEVEL", usual="all others"
    )
    mediator: tuple[str, ...] = option(
        ("mediator",),
        "columns that are fitted one at a time; or all, to search every numeric column that has "
        "no other role, with p-values corrected for the search",
        "COLUMN",
    )
    joint: bool = option(
        False,
        "fit the mediators in one model instead, for each one's effect with the others held fixed, "
        f"their sum and their differences; for the methods {' '.join(JOINT_METHODS)}",
    )
    outcome: str = option("outcome", "the outcome's column", "COLUMN")
    covariates: tuple[str, ...] = option(
        (),
        "columns of numbers or text to adjust for. One that is constant within runs, such as "
        "group or age, adjusts nc's comparison between runs",
        "COLUMN",
    )
    moderator: str | None = option(
        None,
        "a column, such as group, age, session or a kind of trial, for whose levels or values the "
        "effects are given and compared",
        "COLUMN",
    )
    background: tuple[str, ...] = option(
        (),
        "regions that stand for background activity: names, patterns such as 'LH_*', all or none. "
        "The mediators and the outcome are always left out",
        "COLUMN",
        usual="all in a BIDS study with 40 or more other regions, else none",
    )


class StudyQuestionOptions(QuestionOptions):
    """Where `cma-neuro` differs, since it asks its question of regions and events."""

    treatment: str = option("trial_type", "the treatment's column of the events", "COLUMN")
    mediator: tuple[str, ...] = option(
        (), "regions or numeric events columns, fitted one at a time; all or voxels to search"
    )
    outcome: str = option("", "a region or a numeric events column")


class TableOptions:
    participant: str | None = option(
        "participant", "the participants' column", "COLUMN", usual="participant, if there is one"
    )
    session: str | None = option(
        "session", "the sessions' column", "COLUMN", usual="session, if there is one"
    )
    run: str | None = option("run", "the runs' column", "COLUMN", usual="run, if there is one")


class EstimationOptions:
    methods: tuple[str, ...] = option(
        (),
        f"any of {' '.join(METHODS)}; the first is the headline",
        "METHOD",
        usual=f"{' '.join(APP_METHODS)}; in a search, {' '.join(SEARCH_METHODS)}; "
        f"otherwise in cma_neuro.fit, {' '.join(PYTHON_METHODS)}; and bg if there is background",
    )
    delta: float | None = option(
        None, "assume this correlation of the errors instead of estimating it", above=-1, below=1
    )
    center: bool = option(True, "take each run's means out, which data with an intercept need")
    macc_compatible: bool = option(
        False, "give the R package macc's numbers where it departs from the paper"
    )
    n_boot: int = option(
        1000, "bootstrap replicates; 0 gives no intervals", at_least=0, at_most=MAX_REPLICATES
    )
    bootstrap: Literal["participant", "wild"] = option(
        "participant", "resample participants, or flip the signs of residuals as the paper does"
    )
    seed: int = option(0, "seeds the bootstrap", flags=["--random-seed"], at_least=0)


class MediationOptions(EstimationOptions, TableOptions, QuestionOptions):
    """All that `fit` and `MediationSettings` take."""


class DesignOptions:
    n_participants: tuple[int, ...] = option(
        (15, 20, 30, 50, 80, 120), "numbers of participants", flags=["--participants"], at_least=3
    )
    n_runs: tuple[int, ...] = option(
        (),
        "numbers of runs for each participant",
        usual="the pilot's, or 4",
        flags=["--runs"],
        at_least=1,
        at_most=50,
    )
    n_trials: tuple[int, ...] = option(
        (),
        "numbers of trials in each run",
        usual="the pilot's, or 90",
        flags=["--trials"],
        at_least=6,
        at_most=MAX_TRIALS_PER_RUN,
    )
    n_background: int | None = option(
        None,
        "give bg so many simulated background regions; 0 leaves it out",
        usual="the pilot's own regions, or 100",
        flags=["--background-regions"],
        at_least=0,
        at_most=1000,
    )
    mediator: str | None = option(
        None, "which of the pilot's mediators to plan for", "COLUMN", usual="the first"
    )
    n_studies: int = option(
        1000,
        "studies to simulate of each size",
        flags=["--studies"],
        at_least=10,
        at_most=MAX_REPLICATES,
    )
    seed: int = option(0, "seeds the simulation", flags=["--random-seed", "--seed"], at_least=0)


class StatedOptions:
    """Each replaces the value of that name in a pilot or a `Population`."""

    A: float | None = option(None, "effect of the treatment on the mediator", flags=["--a"])
    B: float | None = option(None, "effect of the mediator on the outcome", flags=["--b"])
    C: float | None = option(None, "direct effect of the treatment on the outcome", flags=["--c"])
    delta: float | None = option(
        None, "correlation of the mediator's and the outcome's errors", above=-1, below=1
    )
    psi2: tuple[float, ...] = option((), "variances of A, B and C between participants", at_least=0)
    lambda2: tuple[float, ...] = option(
        (), "variances of A, B and C between a participant's runs", at_least=0
    )
    sigma: tuple[float, ...] = option(
        (), "standard deviations of the mediator's and the outcome's errors", above=0
    )
    treated_share: float | None = option(
        None, "share of the trials that are treated", "SHARE", above=0, below=1
    )


class PlanOptions(StatedOptions, DesignOptions):
    """All that `plan` takes."""


class StudyOptions:
    """What only the command `cma-neuro` takes."""

    derivatives: Path | None = option(
        None,
        "the preprocessed data",
        "PATH",
        usual="BIDS_DIR/derivatives/fmriprep",
        flags=["-d", "--derivatives"],
    )
    skip_bad_runs: bool = option(
        False, "go on without runs that cannot be analysed, and record why"
    )
    save_beta_series: bool = option(
        False, "also write every voxel's trial betas, which --mediator voxels needs"
    )
    mem_gb: float | None = option(
        None,
        "memory that the steps running at once may declare",
        "GB",
        usual="90% of the machine's",
        flags=["--mem-gb", "--mem_gb"],
        at_least=0.1,
    )
    use_plugin: Path | None = option(None, "Nipype plugin file, as for fMRIPrep")


class RunningOptions:
    """What `cma-neuro` and `cma-neuro-fit` take, and no result depends on."""

    name: str = option(
        ANALYSIS_NAME, "names the analysis, so that several can share a folder", "LABEL"
    )
    config: Path | None = option(None, "the same options from a TOML file; the command line wins")
    nprocs: int | None = option(
        None,
        "processors to use",
        usual="all that the job may",
        flags=["--nprocs", "--n-cpus", "--n_cpus"],
        at_least=1,
    )
    work_dir: Path | None = option(
        None,
        "folder for scratch files",
        "PATH",
        usual="the system's temporary folder; on a cluster, the output folder",
        flags=["-w", "--work-dir"],
    )
    verbose: int = option(
        0, "show Nipype's log; twice for more", usual="off", flags=["-v", "--verbose"], counts=True
    )
