"""Every option of an analysis, declared once as a pydantic field.

The flags, config keys, settings, Nipype inputs and docstrings are derived from these classes.
After a change, run `make options`. An option of `MediationOptions` also goes in the signature of
`fit`. Rules between options are in `cma_neuro.settings`.
"""

import operator
import re
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator

from cma_neuro.config.declaration import FilePath, Flags, Names, Options, locate_path
from cma_neuro.config.limits import MAX_REPLICATES
from cma_neuro.config.methods import DEFAULT_METHODS, JOINT_METHODS, METHODS, PAPER, PAPER_METHODS
from cma_neuro.config.stops import STOPS
from cma_neuro.errors import suggest

#: Values of `mediator` that ask for a search.
ALL_REGIONS = "all"
VOXELS = "voxels"
NO_BACKGROUND = NO_ITEMS = "none"
#: The columns that name the stimuli unless the option `items` is given, the most trusted first.
ITEM_COLUMNS = ("stim_file", "stimulus", "item")
ANALYSIS_NAME = "cma"
COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
_COMPARISON = re.compile(
    r"""\s*(?P<column>[^=!<>]*[^=!<>\s])\s*(?P<sign>[=!<>]=|[<>])\s*"""
    r"""(?:(?P<quote>['"])(?P<quoted>[^'"]*)(?P=quote)|(?P<bare>[^=<>&|'"]*[^=<>&|'"\s]))\s*"""
)


class Comparison(NamedTuple):
    """One value of the option `where`, which is parsed and never run as code."""

    column: str
    sign: str
    value: str

    @classmethod
    def from_text(cls, text: str) -> "Comparison":
        """Parse a comparison such as ``accuracy == 1``, or raise ValueError."""
        parts = _COMPARISON.fullmatch(text)
        if parts is None:
            raise ValueError(
                f"where (--where) has {text!r}. Give a column, one of {' '.join(COMPARISONS)}, and "
                "a value, such as 'accuracy == 1'. Give several comparisons one by one."
            )
        return cls(parts["column"], parts["sign"], parts["bare"] or parts["quoted"])


def _locate_region(source: str, info: ValidationInfo) -> str:
    """Take the file in a region's definition as relative to the folder in the context."""
    if not info.context or source.startswith(("sphere:", "atlas:")):
        return source
    prefix = "weights:" if source.startswith("weights:") else ""
    return f"{prefix}{locate_path(source.removeprefix(prefix), info.context)}"


def _locate_label_files(entries: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
    """Give the entries that are files in the context's folder their paths."""
    if not info.context:
        return entries
    paths = {entry: locate_path(entry, info.context) for entry in entries}
    return tuple(str(path) if path.is_file() else entry for entry, path in paths.items())


def _list_methods(delta: str) -> str:
    """List the methods that get their δ in this way."""
    return ", ".join(name for name, method in METHODS.items() if method.delta == delta)


_Region = Annotated[str, BeforeValidator(str), AfterValidator(_locate_region)]
_Labels = Annotated[Names, AfterValidator(_locate_label_files)]


class SelectionOptions(Options):
    participant_label: Annotated[_Labels, Flags("--participant-label", "--subject-label")] = Field(
        (), description="only these participants, with or without sub-, or a file that lists them"
    )
    session_label: _Labels = Field(
        (), description="only these sessions, with or without ses-, or a file that lists them"
    )
    task: str | None = Field(None, description="the task, if there are several")
    space: str | None = Field(
        None, description="the images' space, if there are several; native for those that name none"
    )
    res: str | None = Field(
        None, description="the images' resolution, such as 2 for res-2, or native for no res"
    )
    bids_filter_file: FilePath | None = Field(
        None, description="further BIDS entities to select by, in fMRIPrep's JSON format"
    )
    cifti: Annotated[bool, Flags()] = Field(False, description="take fMRIPrep's CIFTI output")
    gifti: Annotated[bool, Flags()] = Field(False, description="take fMRIPrep's GIFTI output")
    own_masks: Annotated[bool, Flags()] = Field(
        True, description="pair each run with its brain mask; turn it off if you give brain_mask"
    )


class RegionOptions(Options):
    rois: Annotated[dict[str, _Region], Flags("--roi")] = Field(
        {},
        title="NAME=MASK",
        description="a region: sphere:X,Y,Z,RADIUS in mm, a mask FILE, FILE@THRESHOLD, "
        "FILE:LABEL,LABEL, atlas:LABEL,LABEL, or weights:FILE for a signature's weighted sum. A "
        "path may hold {subject}, {session}, {task} and {run}",
    )
    atlas: FilePath | None = Field(
        None,
        description="extract all regions of this image of labels, 4D probability maps, .dlabel.nii "
        "(for CIFTI data), or .label.gii or .annot (for GIFTI). Python also takes nibabel's images "
        "and nilearn's atlases",
    )
    atlas_labels: FilePath | None = Field(
        None,
        description="the atlas's names: a table of index and name, or its own text or XML file; by "
        "default the file that came with it",
    )
    atlas_threshold: float | None = Field(
        None,
        gt=0,
        description="a voxel of a 4D atlas joins its most probable region from 25% probability, "
        "or from this value in the image's units",
    )
    region_space: str | None = Field(
        None, description="the regions are in this space, the BOLD data's, whatever their names say"
    )
    brain_mask: FilePath | None = Field(
        None, description="a brain mask in place of each run's own; it may hold {subject} and so on"
    )
    min_coverage: float = Field(
        0.5,
        ge=0,
        le=1,
        description="a region gets betas only in runs where this share of its voxels is in the "
        "brain, finite and varying",
    )


class TrialModelOptions(Options):
    trial_types: Names = Field(
        (),
        description="only events of these types get a beta each; other types get one regressor",
    )
    ignore_trial_types: Names = Field((), description="leave these types out of the model")
    fill_from: Literal["next", "previous", "auto"] | None = Field(
        None,
        description="take a trial's missing values from the events' next or previous rows, never "
        "past another trial; auto chooses for each column",
    )
    default_duration: float | None = Field(
        None,
        ge=0,
        title="SECONDS",
        description="the duration where it is n/a; otherwise such events get no beta",
    )
    confounds: Names = Field(
        ("motion6",),
        description="presets (motion6, motion24, acompcor, none), nilearn's strategies (simple, "
        "scrubbing, compcor), or columns and patterns",
    )
    treatment: Annotated[str, Flags()] = Field(
        "trial_type",
        description="the events' column whose effect the ridge leaves alone, besides trial_type",
    )
    moderator: Annotated[str | None, Flags()] = Field(
        None, description="the events' column of a moderator, whose effects the ridge spares too"
    )
    hrf: Literal["canonical", "fitted"] = Field(
        "canonical",
        description="SPM's response function, or one whose latency and width fit each participant "
        "and region. Voxels always get SPM's",
    )
    glm: Literal["lsa", "lss"] = Field(
        "lsa", description="one model for all trials (lsa), or a separate one for each (lss)"
    )
    ridge: float = Field(
        6.0,
        ge=0,
        description="the penalty of lsa on a trial's departure from its condition's mean, times "
        "its regressor's sum of squares; Zhao and Luo's is 0.01",
    )
    ar_order: int = Field(2, ge=0, le=8, description="the order of prewhitening; 0 for none")
    high_pass: float = Field(
        128.0, ge=0, title="SECONDS", description="the cut-off period in seconds; 0 for none"
    )
    scaling: Literal["psc", "none"] = Field(
        "psc", description="betas in percent signal change, or the image's units"
    )
    fd_threshold: float | None = Field(
        None,
        gt=0,
        title="MM",
        description="censor volumes with more framewise displacement; scrubbing implies 0.5 mm",
    )
    slice_time_ref: float | None = Field(
        None,
        ge=0,
        le=1,
        description="when a volume was sampled, as a share of the TR; by default from the sidecars",
    )
    repetition_time: float | None = Field(
        None, gt=0, title="SECONDS", description="the TR in seconds; by default from the sidecars"
    )


class CheckOptions(Options):
    accept: Names = Field(
        (), title="CODE", description="go on after these checks' stops; the claim then says so"
    )

    @field_validator("accept")
    @classmethod
    def _check_codes(cls, codes: tuple[str, ...]) -> tuple[str, ...]:
        for code in codes:
            if code not in STOPS:
                raise ValueError(f"No check has the code {code!r}. {suggest(code, STOPS)}")
        return codes


class QuestionOptions(CheckOptions):
    treatment: str = Field("treatment", description="the column of the condition or stimulus")
    treated: Names = Field(
        (), title="LEVEL", description="the treated levels, unless the treatment is a number"
    )
    control: Names = Field(
        (),
        title="LEVEL",
        description="the control levels, by default all others; trials in neither are left out",
    )
    mediator: Names = Field(
        ("mediator",),
        description="the columns that the effect may pass through, or all to search every numeric "
        "column without another role",
    )
    joint: bool = Field(
        False,
        description="fit the mediators in one model, not one by one; for the methods "
        f"{', '.join(JOINT_METHODS)}",
    )
    outcome: str = Field("outcome", description="the column that the effect ends in")
    covariates: Names = Field(
        (),
        description="columns to adjust for. One that is constant within runs, such as age, "
        "adjusts only how nc compares runs",
    )
    moderator: str | None = Field(
        None, description="a column, such as group or age, to compare the effects by"
    )
    background: Names = Field(
        (),
        description="the regions for quiet and bg, which need 40: names, patterns such as 'LH_*', "
        "all or none. It never has the mediators or outcome. By default all, if a command "
        "extracted enough",
    )
    items: str | None = Field(
        None,
        description="the column of the stimuli, to take them as a sample, or none; by default "
        f"{' or '.join(ITEM_COLUMNS)}, if participants share them",
    )
    where: Names = Field(
        (),
        title="COMPARISON",
        description="fit only trials that meet these, such as 'accuracy == 1'; others still count "
        "as previous trials",
    )
    missing_values: Names = Field(
        (),
        title="CODE",
        description="codes for missing, besides n/a, NA and NaN: -99 for all columns but labels, "
        "or rt=0 for one",
    )


class StudyQuestionOptions(QuestionOptions):
    """The question as the command `cma-neuro` asks it: of regions and events, not of a table."""

    treatment: str = Field("trial_type", description="the events' column of the treatment")
    mediator: Names = Field(
        (),
        description="the regions or events' columns that the effect may pass through; all searches "
        "the regions, and voxels maps the brain",
    )
    outcome: str = Field("", description="the region or events' column that the effect ends in")


class TableOptions(Options):
    participant: str | None = Field("participant", description="the participants' column, if any")
    session: str | None = Field("session", description="the sessions' column, if any")
    run: str | None = Field("run", description="the runs' column, if any")


class ImageOptions(Options):
    image_column: str | None = Field(
        None,
        description="the column of the beta images: a path from the table's folder, or PATH,N for "
        "volume N from 1. Rows that name one 4D file take its volumes in order",
    )


class EstimationOptions(Options):
    methods: Names = Field(
        (),
        description="the estimators, the main one first. They take δ from background regions "
        f"({_list_methods('background')}), from runs ({_list_methods('estimated')}), as given "
        f"({_list_methods('given')}) or as 0 ({_list_methods('zero')}). {PAPER} means "
        f"{' '.join(PAPER_METHODS)}. By default {' '.join(DEFAULT_METHODS)}, and with a background "
        "quiet bg",
    )
    delta: float | None = Field(
        None,
        gt=-1,
        lt=1,
        description="assume this correlation δ of the mediator's and the outcome's errors",
    )
    center: bool = Field(True, description="subtract each run's means, in place of intercepts")
    macc_compatible: bool = Field(
        False, description="reproduce the R package macc where it departs from the paper"
    )
    diagnostics: bool = Field(
        False,
        description="also report the likelihood's profile, replicates, δ without each participant, "
        "runs' coefficients and residuals, as ts, h, m and h-ts always do",
    )
    smooth: float = Field(
        0.0,
        ge=0,
        le=50,
        title="FWHM",
        description="smooth a map's images by so many mm, within the brain and outside the outcome",
    )
    min_cluster: int = Field(1, ge=1, description="drop a map's clusters of fewer voxels")
    n_boot: int = Field(
        1000, ge=0, le=MAX_REPLICATES, description="the bootstrap's replicates; 0 for none"
    )
    bootstrap: Literal["auto", "participant", "wild"] = Field(
        "auto",
        description="resample participants, or flip the residuals' signs as in the paper (wild). "
        "auto resamples for h, m, ts and h-ts, and gives the others a jackknife",
    )
    seed: Annotated[int, Flags("--random-seed")] = Field(
        0, ge=0, description="the bootstrap's seed, by default 0"
    )


class MediationOptions(EstimationOptions, TableOptions, QuestionOptions):
    """All that `fit` and `MediationSettings` take."""


class StudyOptions(Options):
    """What only the command `cma-neuro` takes."""

    derivatives: Annotated[FilePath | None, Flags("-d", "--derivatives")] = Field(
        None,
        title="PATH",
        description="the fMRIPrep folder, if not derivatives/fmriprep",
    )
    skip_bad_runs: bool = Field(False, description="leave out and record bad runs, and go on")
    skip_bids_validation: Annotated[
        bool, Flags("--skip-bids-validation", "--skip-bids-validator")
    ] = Field(False, description="ignored; cma-neuro never runs the validator")
    save_beta_series: bool = Field(
        False, description="also write every voxel's betas, which --mediator voxels needs"
    )
    mem_gb: float | None = Field(
        None,
        ge=0.1,
        description="the GB that simultaneous steps may need; by default 90% of the machine's",
    )
    use_plugin: FilePath | None = Field(
        None, description="a Nipype plugin such as SLURM, in fMRIPrep's YAML format"
    )


class FileOptions(Options):
    """Options of every command that saves an analysis or a plan."""

    name: str | None = Field(
        None,
        description="name the outputs, and replace earlier ones of that name; by default the first "
        "of cma, cma2, ... that no other question has",
    )
    config: FilePath | None = Field(None, description="a TOML file of options")


class RunningOptions(FileOptions):
    """Options of both `cma-neuro` and `cma-neuro-fit` that change no estimate."""

    dry_run: bool = Field(
        False, description="check and show all that needs no image data, and write nothing"
    )
    nprocs: Annotated[int | None, Flags("--nprocs", "--n-cpus")] = Field(
        None, ge=1, description="the processors to use, by default all"
    )
    work_dir: Annotated[FilePath | None, Flags("-w", "--work-dir")] = Field(
        None,
        title="PATH",
        description="the scratch folder; by default the temporary one, or OUTPUT_DIR on a cluster",
    )
    verbose: Annotated[int, Flags("-v", "--verbose", counts=True)] = Field(
        0, description="show Nipype's log; twice for more"
    )
