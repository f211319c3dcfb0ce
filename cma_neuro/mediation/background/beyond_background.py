"""The methods bg and quiet: B is the mediator's mean slope beyond the background's scores.

δ follows from that B. The two differ in which regions make the scores and serve as controls.
"""

import numpy as np

from cma_neuro.mediation.background.calibration import CONTROL_DF, CONTROL_SCALE, BackgroundSlopes
from cma_neuro.mediation.core.confounding import Confounding
from cma_neuro.mediation.core.estimates import Estimates
from cma_neuro.mediation.core.resampling import weighted_sums
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators import two_stage


def estimate_bg(sample: Sample, delta: float | None) -> Estimates:
    """Estimate the effects beyond the activity that all background regions share."""
    return _estimate(sample, sample.background["bg"])


def estimate_quiet(sample: Sample, delta: float | None) -> Estimates:
    """Estimate the effects beyond the activity that the quiet regions share."""
    return _estimate(sample, sample.background["quiet"])


def measure_confounding(found: BackgroundSlopes, method: str) -> Confounding:
    """Describe the error that the controls lead one to expect in each mediator's B."""
    df, scale, correlation = CONTROL_DF[method], CONTROL_SCALE[method], found.error_correlation
    if correlation is None:  # each mediator is a model with one source
        return Confounding.from_controls(
            found.offset[None], df, scale, np.ones((1, 1, len(found.b)))
        )
    return Confounding.from_controls(found.offset[:, None], df, scale, correlation[..., None])


def _estimate(sample: Sample, found: BackgroundSlopes) -> Estimates:
    known = np.isfinite(found.slopes)
    sums = weighted_sums(np.where(known, found.slopes, 0), sample.weights)
    means = sums / weighted_sums(known * 1.0, sample.weights)
    return two_stage.estimate_at_b(sample, found.replicate_b(means))
