"""The figures of a fit, by name."""

from collections.abc import Callable

from matplotlib.figure import Figure

from cma_neuro.figures import (
    checks,
    conditions,
    confounding,
    effects,
    evidence,
    joint_model,
    moderation,
    power,
)
from cma_neuro.figures.view import FitView

#: Each raises `UsageError` if the fit has nothing to show in it.
FIGURES: dict[str, Callable[[FitView], Figure]] = {
    "evidence": evidence.plot_evidence,
    "paths": lambda view: (effects if view.joint is None else joint_model).plot_paths(view),
    "forest": effects.plot_forest,
    "sensitivity": confounding.plot_sensitivity,
    "background": confounding.plot_background,
    "profile": checks.plot_profile,
    "bootstrap": checks.plot_bootstrap,
    "levels": checks.plot_levels,
    "runs": checks.plot_runs,
    "qq": checks.plot_qq,
    "moderation": moderation.plot_moderation,
    "conditions": conditions.plot_conditions,
    "size": power.plot_study_size,
    "ranking": effects.plot_ranking,
    "joint": joint_model.plot_indirect_effects,
}
