"""The figures of a fit, by name."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cma_neuro.errors import UsageError, suggest
from cma_neuro.figures import confounding, effects
from cma_neuro.figures.style import FitView

if TYPE_CHECKING:
    from cma_neuro.group.findings import Finding

#: Each raises `UsageError` if the fit has nothing to show in it.
FIGURES: dict[str, Callable[[FitView], Figure]] = {
    "paths": effects.plot_paths,
    "participants": effects.plot_participants,
    "evidence": effects.plot_evidence,
    "forest": effects.plot_forest,
    "sensitivity": confounding.plot_sensitivity,
    "background": confounding.plot_background,
    "profile": confounding.plot_profile,
    "bootstrap": confounding.plot_bootstrap,
    "levels": confounding.plot_levels,
    "runs": confounding.plot_runs,
    "qq": confounding.plot_qq,
    "moderation": effects.plot_moderation,
    "conditions": effects.plot_conditions,
    "ranking": effects.plot_mediators,
    "joint": effects.plot_mediators,
}
_BY_METHOD = ("paths", "forest", "bootstrap", "moderation", "ranking", "joint")


def plot_finding(
    found: "Finding",
    figure: str,
    *,
    method: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    narrow: bool = False,
    alone: bool = False,
) -> Figure:
    """Draw a mediator's figure, as `MediationResult.plot` describes.

    The path diagram has all named mediators, unless this one is to be `alone`.
    """
    result, about, name = found.findings.result, found.findings.about, found.mediator
    if figure not in FIGURES:
        raise UsageError(f"There is no figure {figure!r}. {suggest(figure, FIGURES)}")
    if name not in about.detailed and figure not in ("paths", "forest", "moderation", "ranking"):
        raise UsageError(
            f"A search keeps that figure for its top mediator only. Fit {name!r} by name."
        )
    if result.settings.joint and figure in ("profile", "levels", "runs"):
        raise UsageError(f"A joint model has no figure {figure!r}. Fit {name!r} alone for it.")
    if figure == "joint" and not result.settings.joint:
        raise UsageError("Only a joint model has that figure. Fit several mediators with joint.")
    if figure == "ranking" and len(about.mediators) == 1 and not found.findings.searched:
        raise UsageError("A ranking needs several mediators. Name them, or use mediator='all'.")
    if figure == "runs" and about.design != "trials":
        raise UsageError(f"The treatment varies between {about.design}, so no run has its own fit.")
    if method is not None and figure not in _BY_METHOD:
        raise UsageError(f"Only the figures {', '.join(_BY_METHOD)} take a method.")
    if method is not None and method not in about.methods:
        raise UsageError(f"The method {method!r} was not fitted. {suggest(method, about.methods)}")
    panels = [] if ax is None else list(np.array(ax, dtype=object).flat)
    several = len(about.mediators) > 1 and not (alone or found.findings.searched)
    view = FitView(found, method, panels, narrow, is_overview=several or result.settings.joint)
    return FIGURES[figure](view)
