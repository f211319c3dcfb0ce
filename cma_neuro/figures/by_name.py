"""The figures of a fit, by name."""

from collections.abc import Callable

from matplotlib.figure import Figure

from cma_neuro.figures import confounding, effects, study
from cma_neuro.figures.style import FitView

#: Each raises `UsageError` if the fit has nothing to show in it.
FIGURES: dict[str, Callable[[FitView], Figure]] = {
    "evidence": confounding.plot_evidence,
    "paths": lambda view: (effects.plot_paths if view.joint is None else effects.plot_joint_paths)(
        view
    ),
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
    "size": study.plot_study_size,
    "ranking": effects.plot_ranking,
    "joint": effects.plot_indirect_effects,
}
