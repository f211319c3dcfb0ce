"""Every option of an analysis, declared once.

The parsers, config files, settings, Nipype inputs and docstrings are derived from these classes.
To add an option, copy a declaration (`declaration.Option` explains its parts) and run
`make options`. An option of `MediationOptions` also goes in the signature of `fit`.
"""

from pathlib import Path
from typing import Literal

from cma_neuro.config.declaration import locate_path, option
from cma_neuro.config.limits import MAX_REPLICATES, MAX_TRIALS_PER_RUN
from cma_neuro.config.methods import DEFAULT_METHODS, JOINT_METHODS, METHODS, PAPER, PAPER_METHODS

#: Values of `mediator` that ask for a search.
ALL_REGIONS = "all"
VOXELS = "voxels"
NO_BACKGROUND = NO_ITEMS = "none"
#: The columns that name the stimuli unless the option `items` is given, the most trusted first.
ITEM_COLUMNS = ("stim_file", "stimulus", "item")
ANALYSIS_NAME = "cma"


def _locate_region(source: str, folder: Path) -> str:
    if source.startswith("weights:"):
        return f"weights:{locate_path(source.removeprefix('weights:'), folder)}"
    return source if source.startswith(("sphere:", "atlas:")) else str(locate_path(source, folder))


def _locate_labels(entry: str, folder: Path) -> str:
    path = locate_path(entry, folder)
    return str(path) if path.is_file() else entry


def _methods(delta: str) -> str:
    """The names of the methods that get their δ in this way."""
    return ", ".join(name for name, method in METHODS.items() if method.delta == delta)


class SelectionOptions:
    participant_label: tuple[str, ...] = option(
        (),
        "the participants to analyse, by their labels with or without sub-, or a file with one "
        "label on each line",
        "LABEL",
        usual="all",
        flags=["--participant-label", "--participant_label", "--subject-label"],
        locate=_locate_labels,
    )
    session_label: tuple[str, ...] = option(
        (),
        "the sessions to analyse, by their labels with or without ses-, or a file with one label "
        "on each line",
        "LABEL",
        usual="all",
        flags=["--session-label", "--session_label"],
        locate=_locate_labels,
    )
    task: str | None = option(None, "the task to analyse; needed if the study has several", "LABEL")
    space: str | None = option(
        None,
        "the space of the preprocessed images, such as MNI152NLin2009cAsym or T1w, or native for "
        "images with no space in their names; needed if there are several",
        "LABEL",
    )
    res: str | None = option(
        None,
        "the resolution of the preprocessed images, such as 2 for res-2, or native for images "
        "with none in their names; needed if there are several",
        "LABEL",
    )
    bids_filter_file: Path | None = option(
        None, "a JSON file that selects runs by further BIDS entities, in fMRIPrep's format"
    )
    cifti: bool = option(False, "take fMRIPrep's CIFTI output instead of its volumes", flags=[])
    gifti: bool = option(False, "take fMRIPrep's GIFTI output instead of its volumes", flags=[])
    own_masks: bool = option(
        True,
        "pair each run with its brain mask; turn it off if the regions' settings give brain_mask",
        flags=[],
    )


class RegionOptions:
    rois: dict[str, str] = option(
        {},
        "a region's name and its definition, which is one of: sphere:X,Y,Z,RADIUS in mm; a mask "
        "FILE; FILE@THRESHOLD for a probability map; FILE:LABEL,LABEL for labels of an image; "
        "atlas:LABEL,LABEL for labels of the atlas; weights:FILE for a signature, the voxels' "
        "weighted sum. A path may hold {subject}, {session}, {task} and {run}",
        "NAME=MASK",
        flags=["--roi"],
        locate=_locate_region,
    )
    atlas: Path | None = option(
        None,
        "an atlas whose regions are all extracted: an image with a label for each region, or 4D "
        "probability maps with a volume for each. A .dlabel.nii file is used on fMRIPrep's CIFTI "
        "output, and either hemisphere's .label.gii or .annot file on its GIFTI output. From "
        "Python, also a nibabel image or what one of nilearn's fetch_atlas functions returns",
        accepts="path, image or nilearn atlas",
    )
    atlas_labels: Path | None = option(
        None,
        "a file that names the atlas's regions: a table with the columns index and name, or the "
        "atlas's own text or XML file",
        usual="the file that came with the atlas",
    )
    atlas_threshold: float | None = option(
        None,
        "in a 4D atlas, the value that a voxel must reach to join its most probable region, in "
        "the image's units",
        usual="a probability of 25%",
        above=0,
    )
    region_space: str | None = option(
        None,
        "declare that the regions are in this space, whatever the names of their files say; it "
        "must be the space of the BOLD data",
        "LABEL",
    )
    brain_mask: Path | None = option(
        None,
        "a brain mask, for images that came without one or in place of their own. The path may "
        "hold {subject}, {session}, {task} and {run}",
        usual="each run's own",
    )
    min_coverage: float = option(
        0.5,
        "the share of a region's voxels that must be usable (inside the brain mask, finite and "
        "not constant); in a run with less, the region gets no betas",
        "SHARE",
        at_least=0,
        at_most=1,
    )


class TrialModelOptions:
    trial_types: tuple[str, ...] = option(
        (),
        "the values of trial_type whose events are trials, and get a beta each; other events get "
        "one regressor for each type",
        "TYPE",
        usual="all",
    )
    ignore_trial_types: tuple[str, ...] = option(
        (), "the values of trial_type whose events are left out of the model altogether", "TYPE"
    )
    fill_from: Literal["next", "previous", "auto"] | None = option(
        None,
        "where a trial spans several rows of the events, take the values that it lacks, such as a "
        "rating, from the next or the previous rows, never past another trial; auto takes each "
        "column from the side on which its rows belong to the trial",
        usual="a trial has only its own row's values",
    )
    default_duration: float | None = option(
        None,
        "the duration in seconds to assume for events whose duration is n/a",
        "SECONDS",
        usual="such events get no beta",
        at_least=0,
    )
    confounds: tuple[str, ...] = option(
        ("motion6",),
        "nuisance regressors: presets (motion6, motion24, acompcor, none), nilearn's strategies "
        "(simple, scrubbing, compcor), or names and patterns of the confounds file's columns",
    )
    treatment: str = option(
        "trial_type",
        "the events' column of the treatment, whose effect the ridge leaves alone, as it does that "
        "of trial_type",
        "COLUMN",
        flags=[],
    )
    moderator: str | None = option(
        None,
        "the events' column of a moderator that varies from trial to trial, whose effects the "
        "ridge leaves alone too",
        "COLUMN",
        flags=[],
    )
    hrf: Literal["canonical", "fitted"] = option(
        "canonical",
        "the haemodynamic response function: canonical is SPM's, and fitted adapts its latency "
        "and width to each participant and region; beta series and voxel maps always use the "
        "canonical one",
    )
    glm: Literal["lsa", "lss"] = option(
        "lsa",
        "how the trials are fitted: lsa (least squares all) puts them in one model, and lss "
        "(least squares separate) gives each a model of its own",
    )
    ridge: float = option(
        6.0,
        "the ridge penalty of lsa on each trial's departure from its condition's mean, as a "
        "multiple of its regressor's sum of squares; Zhao and Luo's is 0.01, and 0 turns it off",
        at_least=0,
    )
    ar_order: int = option(
        2,
        "the order of the autoregressive noise model used for prewhitening; 0 turns it off",
        at_least=0,
        at_most=8,
    )
    high_pass: float = option(
        128.0,
        "the high-pass cut-off as a period in seconds, not in Hz: slower drift is modelled by "
        "cosines; 0 turns it off",
        "SECONDS",
        at_least=0,
    )
    scaling: Literal["psc", "none"] = option(
        "psc", "the units of the betas: psc for percent signal change, or none for the image's own"
    )
    fd_threshold: float | None = option(
        None,
        "censor volumes whose framewise displacement exceeds this many mm",
        "MM",
        usual="0.5 with the confounds strategy scrubbing, otherwise no threshold",
        above=0,
    )
    slice_time_ref: float | None = option(
        None,
        "the moment within the TR at which a volume counts as sampled, from 0 (its start) to 1 "
        "(its end)",
        "SHARE",
        usual="from the JSON sidecars",
        at_least=0,
        at_most=1,
    )
    repetition_time: float | None = option(
        None,
        "the TR, in seconds between volumes, for all runs",
        "SECONDS",
        usual="from the JSON sidecars",
        above=0,
    )


class CheckOptions:
    accept: tuple[str, ...] = option(
        (),
        "go on although the checks with these codes stopped the analysis; the report and the "
        "claim then say so",
        "CODE",
    )


class QuestionOptions(CheckOptions):
    treatment: str = option(
        "treatment",
        "the column of the treatment: the condition or stimulus that varies from trial to trial",
        "COLUMN",
    )
    treated: tuple[str, ...] = option(
        (),
        "the values of the treatment that count as treated, such as stop; not needed if the "
        "treatment is a number",
        "LEVEL",
    )
    control: tuple[str, ...] = option(
        (),
        "the values of the treatment that count as control, such as go; trials in neither "
        "condition are left out",
        "LEVEL",
        usual="all others",
    )
    mediator: tuple[str, ...] = option(
        ("mediator",),
        "the columns through which the effect may pass, each fitted on its own; or all, to search "
        "every numeric column that has no other role, with p-values corrected for the search",
        "COLUMN",
    )
    joint: bool = option(
        False,
        "fit the mediators in one model, not one at a time. This gives each one's indirect effect "
        "with the others held fixed, their sum and their differences. It needs one of the methods "
        f"{', '.join(JOINT_METHODS)}",
    )
    outcome: str = option(
        "outcome", "the column of the outcome: the response that the effect ends in", "COLUMN"
    )
    covariates: tuple[str, ...] = option(
        (),
        "columns of numbers or text to adjust for. One that varies from trial to trial adjusts "
        "every method; one that is constant within runs, such as group or age, adjusts only how "
        "the method nc compares runs",
        "COLUMN",
    )
    moderator: str | None = option(
        None,
        "a column that the mediation may differ by, such as group, age, session or a kind of "
        "trial; the effects are given for its levels or values, and compared",
        "COLUMN",
    )
    background: tuple[str, ...] = option(
        (),
        "the regions that record background activity, of which the methods quiet and bg need 40: "
        "names, patterns such as 'LH_*', all or none. The mediators and the outcome are always "
        "left out",
        "COLUMN",
        usual="all if a command extracted 40 or more other regions from images, else none",
    )
    items: str | None = option(
        None,
        "the column that names each trial's stimulus. The stimuli are then taken as a sample from "
        "their population, which widens the intervals and keeps their own effects out of B. With "
        "none they are taken as fixed",
        "COLUMN",
        usual=f"{' or '.join(ITEM_COLUMNS)}, if participants share stimuli there",
    )
    where: tuple[str, ...] = option(
        (),
        "comparisons of a column with a value that a trial must meet, such as 'accuracy == 1'. The "
        "other trials are left out, but still count as previous trials",
        "COMPARISON",
    )
    missing_values: tuple[str, ...] = option(
        (),
        "codes that mean missing: -99 for every column but the trials' labels, or rt=0 for one "
        "column. Words such as n/a, NA and NaN are always missing",
        "CODE",
    )


class StudyQuestionOptions(QuestionOptions):
    """The question as the command `cma-neuro` asks it: of regions and events, not of a table."""

    treatment: str = option(
        "trial_type",
        "the events' column of the treatment: the condition or stimulus that varies from trial to "
        "trial",
        "COLUMN",
    )
    mediator: tuple[str, ...] = option(
        (),
        "the regions, or numeric columns of the events, through which the effect may pass, each "
        "fitted on its own; or all to search every region, or voxels to map the brain",
    )
    outcome: str = option(
        "", "the region, or numeric column of the events, that the effect ends in"
    )


class TableOptions:
    participant: str | None = option(
        "participant",
        "the column that says whose trial it is",
        "COLUMN",
        usual="participant, if there is one",
    )
    session: str | None = option(
        "session",
        "the column that says which session a trial is from",
        "COLUMN",
        usual="session, if there is one",
    )
    run: str | None = option(
        "run",
        "the column that says which run a trial is from",
        "COLUMN",
        usual="run, if there is one",
    )


class ImageOptions:
    image_column: str | None = option(
        None,
        "the column that names each trial's beta image, from which the regions are then taken. A "
        "cell is a path from the table's folder, or PATH,N for volume N from 1; rows that name "
        "one 4D file take its volumes in order",
        "COLUMN",
    )


class EstimationOptions:
    methods: tuple[str, ...] = option(
        (),
        "the estimators to use, the main one first. They differ in how they find the confounding "
        f"of mediator and outcome: from background regions ({_methods('background')}), from how "
        f"runs differ ({_methods('estimated')}), as you give it ({_methods('given')}), or by "
        f"taking it to be 0 ({_methods('zero')}), as ordinary mediation does. {PAPER} stands for "
        f"those of Zhao and Luo's paper: {' '.join(PAPER_METHODS)}",
        "METHOD",
        usual=f"{' '.join(DEFAULT_METHODS)}, and quiet and bg if there are 40 background regions",
    )
    delta: float | None = option(
        None,
        "assume this value of the confounding, the correlation between the mediator's and the "
        "outcome's errors, instead of estimating it from how runs differ",
        above=-1,
        below=1,
    )
    center: bool = option(
        True,
        "subtract each run's means from the treatment, the mediator and the outcome, which stands "
        "in for the model's intercepts",
    )
    macc_compatible: bool = option(
        False, "reproduce the R package macc where it departs from Zhao and Luo's paper"
    )
    diagnostics: bool = option(
        False,
        "also save and report the further checks of the fit: the likelihood's profile, the "
        "replicates, δ without each participant, the runs' coefficients and the residuals. The "
        "methods ts, h, m and h-ts always have them",
    )
    smooth: float = option(
        0.0,
        "for a map of voxels, smooth each image with a Gaussian kernel of this full width at half "
        "maximum, in mm. Nothing from the outcome region or from outside the brain is blended in",
        "FWHM",
        at_least=0,
        at_most=50,
    )
    min_cluster: int = option(
        1, "for a map of voxels, drop the clusters that have fewer voxels than this", at_least=1
    )
    n_boot: int = option(
        1000,
        "the number of bootstrap replicates, where there is a bootstrap; 0 skips it",
        at_least=0,
        at_most=MAX_REPLICATES,
    )
    bootstrap: Literal["auto", "participant", "wild"] = option(
        "auto",
        "where standard errors come from. participant resamples whole participants, and wild flips "
        "the signs of residuals, as in Zhao and Luo's paper. auto resamples participants for h, m, "
        "ts and h-ts, and gives the other methods a jackknife, which needs no random numbers",
    )
    seed: int = option(
        0, "the seed of the bootstrap's random numbers", flags=["--random-seed"], at_least=0
    )


class MediationOptions(EstimationOptions, TableOptions, QuestionOptions):
    """All that `fit` and `MediationSettings` take."""


class DesignOptions:
    n_participants: tuple[int, ...] = option(
        (15, 20, 30, 50, 80, 120),
        "the numbers of participants to compare",
        flags=["--participants"],
        at_least=3,
    )
    n_runs: tuple[int, ...] = option(
        (),
        "the numbers of runs per participant to compare",
        usual="the pilot's, or 4",
        flags=["--runs"],
        at_least=1,
        at_most=50,
    )
    n_trials: tuple[int, ...] = option(
        (),
        "the numbers of trials per run to compare",
        usual="the pilot's, or 90",
        flags=["--trials"],
        at_least=6,
        at_most=MAX_TRIALS_PER_RUN,
    )
    n_background: int | None = option(
        None,
        "the number of background regions to simulate for the method bg, which needs 40; 0 leaves "
        "bg out",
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
        "the number of studies to simulate of each size; more give a more precise power",
        flags=["--studies"],
        at_least=10,
        at_most=MAX_REPLICATES,
    )
    seed: int = option(
        0,
        "the seed of the simulation's random numbers",
        flags=["--random-seed", "--seed"],
        at_least=0,
    )


class StatedOptions:
    """Values for a plan to assume, each in place of the pilot's value of that name."""

    A: float | None = option(None, "effect of the treatment on the mediator", flags=["--a"])
    B: float | None = option(None, "effect of the mediator on the outcome", flags=["--b"])
    C: float | None = option(None, "direct effect of the treatment on the outcome", flags=["--c"])
    delta: float | None = option(
        None,
        "the confounding: the correlation of the mediator's and the outcome's errors",
        above=-1,
        below=1,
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
        "the folder of fMRIPrep's output",
        "PATH",
        usual="BIDS_DIR/derivatives/fmriprep",
        flags=["-d", "--derivatives"],
    )
    skip_bad_runs: bool = option(
        False, "leave out runs that cannot be analysed, and record why, instead of stopping"
    )
    skip_bids_validation: bool = option(
        False,
        "accepted because wrappers pass it to every BIDS App; cma-neuro never runs the validator",
        flags=["--skip-bids-validation", "--skip-bids-validator"],
    )
    save_beta_series: bool = option(
        False, "also write an image of every voxel's trial betas, which --mediator voxels needs"
    )
    mem_gb: float | None = option(
        None,
        "the limit in GB on the estimated memory of the steps that run at the same time",
        "GB",
        usual="90% of the machine's",
        flags=["--mem-gb", "--mem_gb"],
        at_least=0.1,
    )
    use_plugin: Path | None = option(
        None,
        "a YAML file that names a Nipype plugin, such as SLURM, to run the steps with; in "
        "fMRIPrep's format",
    )


class RunningOptions:
    """Options of both `cma-neuro` and `cma-neuro-fit` that change no estimate."""

    name: str | None = option(
        None,
        "a name for the analysis in its file names; an earlier analysis of that name is replaced",
        "LABEL",
        usual="the first of cma, cma2, cma3, ... that no other question has",
    )
    config: Path | None = option(
        None, "a TOML file of options, by their long names; those on the command line override it"
    )
    dry_run: bool = option(
        False,
        "check all that needs no image data, show what was read and what would be done, and "
        "write nothing",
    )
    nprocs: int | None = option(
        None,
        "the number of processors to use",
        usual="all that are available",
        flags=["--nprocs", "--n-cpus", "--n_cpus"],
        at_least=1,
    )
    work_dir: Path | None = option(
        None,
        "the folder for scratch files",
        "PATH",
        usual="the system's temporary folder; on a cluster, the output folder",
        flags=["-w", "--work-dir"],
    )
    verbose: int = option(
        0,
        "show Nipype's log; give it twice for more detail",
        usual="off",
        flags=["-v", "--verbose"],
        counts=True,
    )
