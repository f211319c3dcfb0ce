"""The methods bg and quiet: B is the mediator's mean slope beyond the background's scores.

δ follows from that B. The two differ in which regions make the scores and serve as controls.
"""

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.background.calibration import BackgroundSlopes, least_p
from cma_neuro.mediation.background.error_draws import dealt_to_mediators, error_draws
from cma_neuro.mediation.core.estimates import B_DEVIATE, SMALLEST_P, Estimates
from cma_neuro.mediation.core.multiplicity import z_from_t
from cma_neuro.mediation.core.resampling import weighted_sums
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators import two_stage

#: A search reads p-values beyond the last control from Student's t. With these degrees of freedom
#: it keeps its false discovery rate among real regions; quiet leaves heavier tails than bg does.
SEARCH_DF = {"bg": 6, "quiet": 4}


def beyond_all(sample: Sample, delta: float | None) -> Estimates:
    return _estimate(sample, "bg")


def beyond_quiet(sample: Sample, delta: float | None) -> Estimates:
    return _estimate(sample, "quiet")


def replicated_b(found: BackgroundSlopes, weights: Array) -> Array:
    """B for each row of `weights`. A replicate also errs as one of the controls does."""
    reach, deviates = error_draws(weights)
    if found.error_correlation is not None:
        drawn, dealt = reach > 0, np.zeros((len(found.slopes), len(weights)))
        dealt[:, drawn] = dealt_to_mediators(
            deviates[drawn], found.error_correlation, found.relative
        )
        deviates = dealt
    known = np.isfinite(found.slopes)
    slopes = np.where(known, found.slopes, 0)
    whole = slopes.sum(axis=-1, keepdims=True) / known.sum(axis=-1, keepdims=True)
    replicates = weighted_sums(slopes, weights) / weighted_sums(known * 1.0, weights)
    bias = found.bias
    errors = bias + reach * (found.error_at(deviates) - bias)
    return found.with_errors(whole, replicates, errors)


def _estimate(sample: Sample, method: str) -> Estimates:
    found = sample.background[method]
    b = replicated_b(found, sample.weights)
    return two_stage.estimate(sample, two_stage.delta_at(sample.totals, b)) | {
        B_DEVIATE: np.broadcast_to(z_from_t(found.t, SEARCH_DF[method])[..., None], b.shape),
        SMALLEST_P: np.full(b.shape, least_p(len(found.errors))),
    }
