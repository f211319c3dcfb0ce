"""The words for a design that does not return the effects that are planted in it."""

import numpy as np

from cma_neuro.glm.beta_estimator import BetaEstimator, DesignQuality, type_contrasts
from cma_neuro.glm.recovery import Cause, PlantedEffect, main_cause
from cma_neuro.participant.run_record import ABOUT_TRIAL_TYPES
from cma_neuro.settings import TrialModel

#: A design that returns less of a difference between conditions than this gets a warning.
LOW_RECOVERY = 0.9

_CAUSES: dict[Cause, str] = {
    "high-pass": (
        "Part of the difference is so slow that the high-pass filter takes it for drift. Give a "
        "longer --high-pass, or 0 for none; among the confounds, cosines and CompCor bring a "
        "filter of their own."
    ),
    "ridge": "The ridge penalty shrinks it. Lower --ridge from {ridge:g}.",
    "dense trials": (
        "The trials are so close together that the ridge penalty shrinks the differences between "
        "them. A lower --ridge, or the other --glm, trades that for other errors."
    ),
    "lss": (
        "--glm lss sums the other trials by trial_type, so each beta takes in its neighbours' "
        "responses. Put the conditions in trial_type, or try --glm lsa."
    ),
    "other events": (
        "Other events come so close to the trials that their regressors take part of the "
        "response. If they belong to the trials, leave them out with --ignore-trial-types."
    ),
    "confounds": "The confounds follow the conditions, or are too many. Use fewer --confounds.",
}


def cause_in_words(effects: list[PlantedEffect]) -> str:
    """Why these runs' effects do not come back, and the remedy."""
    return _CAUSES[main_cause(effects)].format(ridge=effects[0].ridge)


def trial_type_warnings(
    glm: BetaEstimator, quality: DesignQuality, settings: TrialModel
) -> list[str]:
    """Warn if the design recovers too little of a difference between trial types.

    The participant level knows no treatment, so it tries each type against the rest.
    """
    if (lowest := min(quality.recovery.values(), default=1.0)) >= LOW_RECOVERY:
        return []
    design, worst = glm.design, min(quality.recovery, key=quality.recovery.__getitem__)
    treatment = np.full(len(design.types), np.nan)
    treatment[design.column[design.estimable]] = type_contrasts(design)[worst]
    effect = PlantedEffect(design, treatment, quality.partial, settings.glm, settings.ridge)
    return [
        f"{ABOUT_TRIAL_TYPES} {lowest:.0%} of a difference between trial types. "
        f"{cause_in_words([effect])}"
    ]
