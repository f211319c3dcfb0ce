"""Frozen, validated settings. They are passed in; nothing reads a global."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from cma_neuro import defaults
from cma_neuro.errors import UsageError, suggest
from cma_neuro.limits import MAX_REPLICATES


def _as_names(value: Any) -> tuple[str, ...]:
    """One name or many, without repeats. Numbers name levels too."""
    many = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return tuple(dict.fromkeys(str(item) for item in many if item is not None))


Names = Annotated[tuple[str, ...], BeforeValidator(_as_names)]


class Settings(BaseModel):
    """Raises `UsageError`, in the user's words, where pydantic would raise its own."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise UsageError(" ".join(map(self._explain, error.errors()))) from None

    @classmethod
    def _explain(cls, problem: Any) -> str:
        if problem["type"] == "value_error":
            return str(problem["ctx"]["error"])
        name = str(problem["loc"][0])
        if problem["type"] == "extra_forbidden":
            return f"There is no setting {name!r}. {suggest(name, cls.model_fields)}"
        return f"{name} = {problem['input']!r} is not valid: {problem['msg'].lower()}."

    @classmethod
    def from_options(cls, options: Mapping[str, Any], **more: Any) -> Self:
        """From those of `options` that are fields of this class."""
        return cls(
            **{name: value for name, value in options.items() if name in cls.model_fields}, **more
        )

    def replace(self, **changes: Any) -> Self:
        return type(self)(**(dict(self) | changes))


class RunSelection(Settings):
    """Which runs of a BIDS study to use."""

    participant_label: Names = ()
    session_label: Names = ()
    task: str | None = None
    space: str | None = None
    res: str | None = None
    bids_filter_file: Path | None = None
    cifti: bool = False


class RegionSettings(Settings):
    """The regions to extract.

    `rois` maps a name to a mask file or to ``sphere:X,Y,Z,RADIUS``. File names may hold
    ``{subject}`` and ``{session}``.
    """

    rois: dict[str, Annotated[str, BeforeValidator(str)]] = Field(default_factory=dict)
    atlas: Path | None = None
    atlas_labels: Path | None = None
    min_coverage: float = Field(default=defaults.MIN_COVERAGE, ge=0, le=1)

    def absolute(self) -> Self:
        """With paths that still hold after a change of directory."""
        rois = {
            name: text if text.startswith("sphere:") else Path(text).absolute()
            for name, text in self.rois.items()
        }
        atlas, labels = (path and path.absolute() for path in (self.atlas, self.atlas_labels))
        return self.replace(rois=rois, atlas=atlas, atlas_labels=labels)


class TrialModel(Settings):
    """How each trial's beta is estimated."""

    trial_types: Names = ()
    ignore_trial_types: Names = ()
    default_duration: float | None = Field(default=None, ge=0)
    confounds: Names = defaults.CONFOUNDS
    glm: Literal["lsa", "lss"] = "lsa"
    ridge: float = Field(default=defaults.RIDGE, ge=0)
    ar_order: int = Field(default=defaults.AR_ORDER, ge=0, le=8)
    high_pass: float = Field(default=defaults.HIGH_PASS, ge=0)
    scaling: Literal["psc", "none"] = "psc"
    fd_threshold: float | None = Field(default=None, gt=0)
    slice_time_ref: float | None = Field(default=None, ge=0, le=1)
    repetition_time: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if 0 < self.high_pass < 10:
            raise ValueError(
                f"high_pass is a period in seconds, and {self.high_pass:g} would remove the task. "
                "For a cut-off of 0.008 Hz give 125; 0 turns the filter off."
            )
        if not self.confounds or ("none" in self.confounds and len(self.confounds) > 1):
            raise ValueError("Give confounds as presets or column names, or as 'none' alone.")
        if both := set(self.trial_types) & set(self.ignore_trial_types):
            raise ValueError(f"Trial type {both.pop()!r} is both asked for and ignored.")
        return self


class MediationSettings(Settings):
    """The question, and how to answer it. See `cma_neuro.fit` for each field."""

    treatment: str = "treatment"
    treated: Names = ()
    control: Names = ()
    mediator: Names = ("mediator",)
    outcome: str = "outcome"
    covariates: Names = ()
    participant: str | None = "participant"
    session: str | None = "session"
    run: str | None = "run"
    methods: Names = ()
    delta: float | None = Field(default=None, gt=-1, lt=1)
    center: bool = True
    macc_compatible: bool = False
    n_boot: int = Field(default=defaults.N_BOOT, ge=0, le=MAX_REPLICATES)
    bootstrap: Literal["participant", "wild"] = "participant"
    seed: int = Field(default=defaults.SEED, ge=0)

    @property
    def column_names(self) -> list[str]:
        units = filter(None, (self.participant, self.session, self.run))
        return [*units, self.treatment, *self.mediator, self.outcome, *self.covariates]

    @property
    def searches_regions(self) -> bool:
        return self.mediator == (defaults.ALL_REGIONS,)

    @property
    def searches_voxels(self) -> bool:
        return self.mediator == (defaults.VOXELS,)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for method in self.methods:
            if method not in defaults.METHODS:
                raise ValueError(
                    f"There is no method {method!r}. {suggest(method, defaults.METHODS)}"
                )
        if "delta" in self.methods and self.delta is None:
            raise ValueError("The method 'delta' takes δ as given: set delta (--delta) too.")
        if not self.mediator:
            raise ValueError("Name at least one mediator.")
        if len(self.mediator) > 1 and {defaults.ALL_REGIONS, defaults.VOXELS} & set(self.mediator):
            raise ValueError("Give the mediator as 'all' or 'voxels' alone, or as names.")
        roles = [self.treatment, *self.mediator, self.outcome, *self.covariates]
        if twice := [name for name in roles if roles.count(name) > 1]:
            raise ValueError(
                f"{twice[0]!r} has two roles. The treatment, mediator, outcome and covariates "
                "must be different columns."
            )
        if both := set(self.treated) & set(self.control):
            raise ValueError(f"Level {both.pop()!r} is both treated and control.")
        if self.n_boot == 1:
            raise ValueError("One replicate gives no interval. Set n_boot to 0, or to many more.")
        if (self.searches_regions or self.searches_voxels) and self.bootstrap == "wild":
            raise ValueError("A search resamples participants. Leave out the wild bootstrap.")
        if self.searches_voxels and set(self.methods) - set(defaults.SEARCH_METHODS):
            raise ValueError("Voxels are mapped with the methods nc and kkb only.")
        return self
