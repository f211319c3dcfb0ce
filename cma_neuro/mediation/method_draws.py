"""The one way from a sample's run moments to the `Draws` of a method."""

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS
from cma_neuro.mediation.background import beyond_background
from cma_neuro.mediation.core.confounding import STEP
from cma_neuro.mediation.core.draws import Draws
from cma_neuro.mediation.core.estimates import UNCONFOUNDED, Estimates
from cma_neuro.mediation.core.moments import delta_from_tau, tau_from_delta
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators import noise_corrected, two_stage


@np.errstate(all="ignore")
def draw_method(whole: Sample, resampled: Sample, method: str) -> Draws:
    """Fit a method to the `whole` sample and to its replicates."""
    point = whole.estimate(method)
    if method == "nc" and whole.delta is None:
        draws = _collect(whole, resampled, point, two_stage.estimate(resampled, point["delta"]))
        copies, steps = _copies_by_source(whole)
        delta = delta_from_tau(tau_from_delta(point["delta"]) + steps)
        confounding = noise_corrected.measure_confounding(whole, resampled)
        return draws.with_confounding(confounding, two_stage.estimate(copies, delta))

    draws = _collect(whole, resampled, point, resampled.estimate(method))
    if method in BACKGROUND_METHODS:
        found = whole.background[method]
        copies, steps = _copies_by_source(whole)
        b = found.b[..., None] + steps * found.spread[..., None]
        confounding = beyond_background.measure_confounding(found, method)
        return draws.with_confounding(confounding, two_stage.estimate_at_b(copies, b))
    return draws


def draw_at_delta(whole: Sample, resampled: Sample, delta: float) -> Draws:
    """Fit the effects that follow if `delta` is the true δ."""
    point, replicates = (two_stage.population_effects(x, delta) for x in (whole, resampled))
    return _collect(whole, resampled, point, replicates)


def draw_unconfounded(whole: Sample, method: str) -> Draws:
    """Fit a method without its own replicates. A jackknife serves for what holds at any δ."""
    point = whole.estimate(method)
    ordinary = two_stage.population_effects(whole.jackknife, 0.0)
    unknown = np.full_like(ordinary["A"], np.nan)
    replicates = {name: ordinary[name] if name in UNCONFOUNDED else unknown for name in point}
    return _collect(whole, whole.jackknife, point, replicates)


def _collect(whole: Sample, resampled: Sample, point: Estimates, replicates: Estimates) -> Draws:
    return Draws.from_estimates(point, replicates, whole.moments.n_participants, resampled.scheme)


def _copies_by_source(whole: Sample) -> tuple[Sample, Array | float]:
    """Return a copy of the sample for each source of confounding, and the step to take in it."""
    if whole.together is None:
        return whole, STEP
    return whole.resampled(whole.weights.repeat(whole.n_joint, 0)), STEP * np.eye(whole.n_joint)
