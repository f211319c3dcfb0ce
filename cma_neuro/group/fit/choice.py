"""Which methods an analysis runs: those that were asked for, or all that its data allow."""

from collections.abc import Sequence

from cma_neuro.config.methods import BACKGROUND_METHODS, DEFAULT_METHODS, JOINT_METHODS, METHODS
from cma_neuro.config.options import NO_BACKGROUND
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.background import Background
from cma_neuro.group.trials.trials import Trials
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.mediation.background.calibration import MIN_CONTROLS
from cma_neuro.mediation.estimators.identification import MIN_PARTICIPANTS
from cma_neuro.settings import MediationSettings


class MethodError(DataError):
    """One method cannot be fitted to these data, though others may be."""

    def __init__(self, source: str, method: str, reason: str) -> None:
        super().__init__(source, method, reason)
        self.source, self.method, self.reason = source, method, reason

    def __str__(self) -> str:
        return f"{self.source}: the method {self.method} {self.reason}"

    @property
    def notice(self) -> Notice:
        """What to say where the method was only a default, and the analysis goes on without it."""
        return Notice(None, "method_left_out", f"{self.method} was left out: it {self.reason}")


def too_few_controls(source: str, method: str) -> MethodError:
    """Word a `TooFewControlsError` for the user."""
    return MethodError(
        source,
        method,
        "cannot be fitted, as too few background regions have a slope of their own to judge a "
        "mediator by. That takes more trials from each participant (or level of a moderator), or "
        "regions that differ from each other.",
    )


def choose_methods(
    trials: Trials, backgrounds: Sequence[Background]
) -> tuple[tuple[str, ...], list[Notice]]:
    """Return the methods, and a warning if a background was expected to serve and cannot."""
    settings, source = trials.settings, trials.layout.source
    n_background = min(len(background.names) for background in backgrounds)
    enough, notices = n_background >= MIN_CONTROLS, []
    if not enough:
        message = (
            f"quiet and bg need at least {MIN_CONTROLS} background regions besides the mediator "
            f"and the outcome, and there {'is' if n_background == 1 else 'are'} "
            f"{n_background or 'none'}. Any atlas supplies them: extract it with --atlas, or name "
            "a table's columns with background (--background)."
        )
        if set(BACKGROUND_METHODS) & set(settings.methods):
            raise DataError(f"{source}: {message}")
        if not settings.methods and (n_background or set(settings.background) - {NO_BACKGROUND}):
            notices.append(Notice(None, "few_background", message))
    signatures = trials.geometry.signatures.keys() if trials.geometry else set()
    beyond = list(BACKGROUND_METHODS) if enough else []
    if enough and {*trials.mediators, trials.layout.columns["outcome"]} & signatures:
        beyond.remove("quiet")  # a signature gathers noise that the quiet regions do not show
    if settings.searches_voxels:
        defaults = (*(x for x in beyond if METHODS[x].maps_voxels), *DEFAULT_METHODS)
    elif settings.searches_regions:
        defaults = (*reversed(beyond), *DEFAULT_METHODS)
    else:
        defaults = (*DEFAULT_METHODS, *beyond)
    return settings.methods or defaults, notices


def check_sample_size(
    each: Sequence[UsableTrials], settings: MediationSettings, methods: Sequence[str]
) -> Sequence[str]:
    """Return the `methods`, or a single run's own. Raise if one needs more participants."""
    if all(data.levels == 1 for data in each):
        if settings.joint:
            raise DataError(
                f"{each[0].layout.source}: a joint model compares participants or runs, and there "
                "is one usable run. Add data, or leave out joint (--joint)."
            )
        if not settings.methods:
            return ("bk",) if settings.delta is None else ("delta", "bk")

    def units_needed(method: str) -> int:
        if METHODS[method].pooled:
            return 1
        return MIN_PARTICIPANTS if METHODS[method].assumed_delta(settings.delta) is None else 2

    data = min(each, key=lambda data: data.cells.shape[1])
    n_units, offered = data.cells.shape[1], JOINT_METHODS if settings.joint else METHODS
    for method in methods:
        if n_units < units_needed(method):
            raise MethodError(
                data.layout.source,
                method,
                f"needs at least {units_needed(method)} participants, and {data.name!r} has "
                f"{counted(data.n_participants, 'participant')} with "
                f"{counted(data.n_runs, 'usable run')}. Add data, or assume a δ: use the methods "
                f"{listing(x for x in offered if units_needed(x) <= n_units)}.",
            )
    return methods
