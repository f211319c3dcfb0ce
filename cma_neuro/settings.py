"""The options of an analysis, as frozen objects that check their values.

`RunSelection` says which runs to use, `RegionSettings` which regions to extract, `TrialModel` how
to estimate each trial's response, and `MediationSettings` what to ask of those responses. The
factories of `cma_neuro.workflows` take them. Each parameter means what the command's option does.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator

from cma_neuro.config import options
from cma_neuro.config.declaration import as_names, declared, describe_problem
from cma_neuro.config.docstrings import fill_doc, option_entries
from cma_neuro.config.limits import MAX_JOINT_MEDIATORS
from cma_neuro.config.methods import (
    BACKGROUND_METHODS,
    JOINT_METHODS,
    METHODS,
    MODERATING_METHODS,
    PAPER,
    PAPER_METHODS,
)
from cma_neuro.config.options import ALL_REGIONS, NO_BACKGROUND, VOXELS
from cma_neuro.errors import UsageError, listing, suggest


class Settings(BaseModel):
    """The base class of the settings: a frozen pydantic model of some options.

    A subclass inherits its fields from a class of `cma_neuro.config.options`. Where a field takes
    a list of names, it also takes a single one, and holds them as a tuple.

    Raises
    ------
    UsageError
        Where pydantic would raise its own error. The message names the option and the remedy.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=False)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise UsageError(" ".join(map(self._explain, error.errors()))) from None
        conflict = next(self._find_conflicts(), None)
        if conflict:
            raise UsageError(conflict)

    def _find_conflicts(self) -> Iterator[str]:
        """Yield a message for each rule that the values break together. The first is raised."""
        yield from ()

    @classmethod
    def _explain(cls, problem: Any) -> str:
        if problem["type"] == "value_error":
            return str(problem["ctx"]["error"])
        name = str(problem["loc"][0])
        if problem["type"] == "extra_forbidden":
            return f"There is no setting {name!r}. {suggest(name, cls.model_fields)}"
        return f"{name} = {problem['input']!r} is not valid: {describe_problem(problem)}."

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        """Make settings from a mapping that may hold other options too.

        Parameters
        ----------
        options : mapping
            Values by name. Names that this class does not have are ignored.

        Returns
        -------
        Settings
            An object of this class.
        """
        return cls(**{name: value for name, value in options.items() if name in cls.model_fields})

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some values changed, and check it as new settings are checked.

        Parameters
        ----------
        **changes
            The new values, by name.

        Returns
        -------
        Settings
            A new object of the same class.
        """
        return type(self)(**(dict(self) | changes))


@fill_doc(options.SelectionOptions)
class RunSelection(options.SelectionOptions, Settings):
    """Which runs of a BIDS study to use, for `cma_neuro.bids.discovery.find_runs`.

    Parameters
    ----------
    {options}

    Examples
    --------
    >>> from cma_neuro.settings import RunSelection
    >>> RunSelection(task="stop", participant_label=["01", "02"]).participant_label
    ('01', '02')
    """


@fill_doc(options.RegionOptions, accept=option_entries(options.CheckOptions))
class RegionSettings(options.RegionOptions, options.CheckOptions, Settings):
    """The regions whose time series are extracted: single regions, an atlas, or both.

    Parameters
    ----------
    {accept}
    {options}

    Examples
    --------
    >>> from cma_neuro.settings import RegionSettings
    >>> regions = RegionSettings(
    ...     atlas="AAL3v1.nii.gz",
    ...     rois={"preSMA": "sphere:0,14,52,8", "M1": "atlas:Precentral_L,Precentral_R"},
    ... )
    >>> regions.absolute().atlas.is_absolute()
    True
    """

    @field_validator("atlas", mode="before")
    @classmethod
    def _save_atlas_object(cls, atlas: Any) -> Any:
        if atlas is None or isinstance(atlas, str | Path):
            return atlas
        from cma_neuro.io.nilearn_atlas import as_atlas_file  # nibabel is slow to import

        return as_atlas_file(atlas)

    def absolute(self) -> Self:
        """Make every path absolute, so that it still holds after a change of directory.

        Returns
        -------
        RegionSettings
            A copy, with relative paths taken from the current directory.
        """
        fields = declared(type(self))
        return self.replace(**{name: fields[name].validate(x, Path.cwd()) for name, x in self})


@fill_doc(options.TrialModelOptions)
class TrialModel(options.TrialModelOptions, Settings):
    """How each trial's response, its beta, is estimated from a run's time series.

    `cma_neuro.trial_betas` describes the model.

    Parameters
    ----------
    {options}

    Examples
    --------
    >>> from cma_neuro.settings import TrialModel
    >>> model = TrialModel(confounds="motion24", trial_types=["go", "stop"])
    >>> model.confounds, model.replace(glm="lss").glm
    (('motion24',), 'lss')
    """

    def _find_conflicts(self) -> Iterator[str]:
        if 0 < self.high_pass < 10:
            yield (
                f"high_pass is a period in seconds, and {self.high_pass:g} would remove the task. "
                "For a cut-off of 0.008 Hz give 125; 0 turns the filter off."
            )
        if not self.confounds or ("none" in self.confounds and len(self.confounds) > 1):
            yield "Give confounds as presets or column names, or as 'none' alone."
        for name in sorted(set(self.trial_types) & set(self.ignore_trial_types)):
            yield f"Trial type {name!r} is both asked for and ignored."


@fill_doc(options.MediationOptions)
class MediationSettings(options.MediationOptions, Settings):
    """The question to ask of the trials, and the methods to answer it with.

    These are the options of `cma_neuro.fit`, which explains the model and the methods. In a
    workflow, ``mediator="voxels"`` also maps every voxel.

    Parameters
    ----------
    {options}

    Examples
    --------
    >>> from cma_neuro.settings import MediationSettings
    >>> question = MediationSettings(
    ...     treatment="trial_type", treated="stop", mediator="all", outcome="M1"
    ... )
    >>> question.searches_regions
    True
    """

    @field_validator("missing_values", mode="before")
    @classmethod
    def _flatten_codes(cls, codes: Any) -> Any:
        """Take {"rt": 0} for ["rt=0"]."""
        if isinstance(codes, Mapping):
            return [f"{name}={code}" for name in codes for code in as_names(codes[name])]
        return codes

    @field_validator("where")
    @classmethod
    def _check_comparisons(cls, where: tuple[str, ...]) -> tuple[str, ...]:
        for text in where:
            options.Comparison.from_text(text)
        return where

    @field_validator("methods")
    @classmethod
    def _expand_paper(cls, methods: tuple[str, ...]) -> tuple[str, ...]:
        groups = (PAPER_METHODS if name == PAPER else [name] for name in methods)
        return as_names(name for group in groups for name in group)

    @property
    def column_names(self) -> list[str]:
        """The columns that these settings name, apart from the background, as a list."""
        units = filter(None, (self.participant, self.session, self.run))
        asked = [self.treatment, *self.mediator, self.outcome]
        return [*units, *asked, *self.study_columns, *self.item_columns]

    @property
    def item_columns(self) -> list[str]:
        """The column of the stimuli, or else the usual names for it, as a list."""
        if self.items == options.NO_ITEMS or (self.macc_compatible and not self.items):
            return []
        return [self.items] if self.items else list(options.ITEM_COLUMNS)

    @property
    def study_columns(self) -> dict[str, str]:
        """The covariates, the moderator and those of `where`, as a dict from name to role.

        These are the columns that may come from participants.tsv, sessions.tsv or scans.tsv.
        """
        moderator = {} if self.moderator is None else {self.moderator: "moderator"}
        where = {options.Comparison.from_text(x).column: "where" for x in self.where}
        return where | dict.fromkeys(self.covariates, "covariate") | moderator

    @property
    def searches_regions(self) -> bool:
        """Whether the mediator is "all", which asks for a search of every region."""
        return self.mediator == (ALL_REGIONS,)

    @property
    def searches_voxels(self) -> bool:
        """Whether the mediator is "voxels", which asks for a map of the brain."""
        return self.mediator == (VOXELS,)

    def bootstraps(self, method: str) -> bool:
        """Say whether a method's standard errors come from a bootstrap, and not a jackknife.

        Parameters
        ----------
        method : str
            The method's name.

        Returns
        -------
        bool
            True if there are replicates, and either the method or the option `bootstrap` asks.
        """
        return self.n_boot > 0 and (self.bootstrap != "auto" or METHODS[method].bootstrapped)

    def _find_conflicts(self) -> Iterator[str]:
        if not self.mediator:
            yield "Name at least one mediator."
        if len(self.mediator) > 1 and {ALL_REGIONS, VOXELS} & set(self.mediator):
            yield "Give the mediator as 'all' or 'voxels' alone, or as names."
        if NO_BACKGROUND in self.background and len(self.background) > 1:
            yield "Give the background as 'none' alone, or as names and patterns."
        roles = [self.treatment, *self.mediator, self.outcome]
        for name, count in Counter([*roles, *self.covariates]).items():
            if count > 1 or (name == self.moderator and name in roles):
                yield f"{name!r} has two roles. Give each role a column of its own."
        for level in sorted(set(self.treated) & set(self.control)):
            yield f"Level {level!r} is both treated and control."
        if not self.searches_voxels and (self.smooth or self.min_cluster > 1):
            yield (
                "Only a map takes smooth (--smooth) and min_cluster (--min-cluster). Leave them "
                "out, or give --mediator voxels."
            )
        yield from self._find_method_conflicts()
        if self.moderator is not None:
            yield from self._find_moderator_conflicts()
        if self.joint:
            yield from self._find_joint_conflicts()

    def _find_method_conflicts(self) -> Iterator[str]:
        for method in self.methods:
            if method not in METHODS:
                yield f"There is no method {method!r}. {suggest(method, [*METHODS, PAPER])}"
            elif METHODS[method].delta == "given" and self.delta is None:
                yield f"The method {method!r} takes δ as given: set delta (--delta) too."
        quick = [name for name, method in METHODS.items() if method.maps_voxels]
        if self.searches_voxels and set(self.methods) - set(quick):
            yield f"Voxels are mapped with these methods only: {', '.join(quick)}."
        if self.n_boot == 1:
            yield "One replicate gives no interval. Set n_boot to 0, or to many more."
        resamples_participants = {
            "A search": self.searches_regions or self.searches_voxels,
            "An analysis with a background": set(self.background) - {NO_BACKGROUND}
            or set(BACKGROUND_METHODS) & set(self.methods),
            "An analysis with a moderator": self.moderator is not None,
            "A joint model": self.joint,
        }
        for analysis, is_asked in resamples_participants.items():
            if is_asked and self.bootstrap == "wild":
                yield f"{analysis} resamples participants. Leave out the wild bootstrap."

    def _find_moderator_conflicts(self) -> Iterator[str]:
        if self.methods and not set(self.methods) & set(MODERATING_METHODS):
            yield (
                f"A moderator needs one of the methods {', '.join(MODERATING_METHODS)}; "
                f"{', '.join(self.methods)} cannot take one."
            )
        if self.searches_voxels:
            yield "A voxel map takes no moderator. Search an atlas instead, with --mediator all."
        if not self.center:
            yield "A moderator's own effect needs each run's means taken out. Leave center on."

    def _find_joint_conflicts(self) -> Iterator[str]:
        way_out = "leave out joint (--joint) to fit one mediator at a time."
        if self.moderator is not None:
            yield f"A joint model takes no moderator. Fit it to each level's trials, or {way_out}"
        if not 2 <= len(self.mediator) <= MAX_JOINT_MEDIATORS:
            searches = self.searches_regions or self.searches_voxels
            yield (
                f"A joint model takes 2 to {MAX_JOINT_MEDIATORS} mediators by name, not "
                f"{'a search' if searches else len(self.mediator)}. Name them, or {way_out}"
            )
        declined = [name for name in self.methods if name not in JOINT_METHODS]
        if declined:
            yield (
                f"A joint model cannot be fitted by {listing(declined)}: only "
                f"{listing(JOINT_METHODS)} can. Choose among those, or {way_out}"
            )
