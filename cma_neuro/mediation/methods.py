"""The one way from a sample's run moments to the `Draws` of a method.

The estimators of bg and quiet are here too. Their B is the mediator's mean slope beyond the
background's scores, and δ follows from that B. They differ in which regions make the scores and
serve as controls.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS
from cma_neuro.mediation import noise_corrected, two_stage
from cma_neuro.mediation.background import CONTROL_DF, CONTROL_SCALE, BackgroundSlopes
from cma_neuro.mediation.inference import STEP, Confounding, Draws
from cma_neuro.mediation.mixed_model import EFFECTS, UNCONFOUNDED, Estimates, weighted_sums
from cma_neuro.mediation.moments import RunFits, delta_from_tau, tau_from_delta
from cma_neuro.mediation.sample import Sample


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
    if sample.moments.is_pooled:  # the controls' spread holds all of the one slope's error
        return two_stage.estimate_at_b(sample, found.b[..., None].repeat(len(sample.weights), -1))
    known = np.isfinite(found.slopes)
    sums = weighted_sums(np.where(known, found.slopes, 0), sample.weights)
    means = sums / weighted_sums(known * 1.0, sample.weights)
    return two_stage.estimate_at_b(sample, found.replicate_b(means))


@np.errstate(all="ignore")
def draw_method(whole: Sample, resampled: Sample, method: str) -> Draws:
    """Fit a method to the `whole` sample and to its replicates."""
    point = whole.estimate(method)
    if whole.is_one_run:  # its only replicates are the wild bootstrap's
        n_trials = whole.moments.n.sum()
        return Draws.from_estimates(point, resampled.estimate(method), n_trials, "bootstrap")
    if method == "nc" and whole.delta is None:
        draws = _collect(whole, resampled, point, two_stage.estimate(resampled, point["delta"]))
        copies, steps = _copy_by_source(whole)
        delta = delta_from_tau(tau_from_delta(point["delta"]) + steps)
        confounding = noise_corrected.measure_confounding(whole, resampled)
        return draws.with_confounding(confounding, two_stage.estimate(copies, delta))

    by_formula = UNCONFOUNDED if method in BACKGROUND_METHODS else EFFECTS
    draws = _collect(whole, resampled, point, resampled.estimate(method), by_formula)
    if method in BACKGROUND_METHODS:
        found = whole.background[method]
        copies, steps = _copy_by_source(whole)
        b = found.b[..., None] + steps * found.spread[..., None]
        confounding = measure_confounding(found, method)
        return draws.with_confounding(confounding, two_stage.estimate_at_b(copies, b))
    return draws


def draw_at_delta(whole: Sample, resampled: Sample, delta: float) -> Draws:
    """Fit the effects that follow if `delta` is the true δ."""
    point, replicates = (two_stage.population_effects(x, delta) for x in (whole, resampled))
    return _collect(whole, resampled, point, replicates)


def draw_single_run(whole: Sample, delta: float) -> Draws:
    """Fit one run at this δ, with standard errors by formula.

    macc's are the theorems' own, which divide by the number of trials whatever the covariates.
    """
    fits = whole.fits
    point = two_stage.estimate_runs(fits, delta)
    if not whole.macc_compatible:
        draws = Draws.from_estimates(point, None, fits.df.item())
        return _use_least_squares_errors(draws, fits, draws.parameters)
    errors = two_stage.standard_errors(fits, delta, known_scales=True)
    se = np.array([errors[name].ravel() for name in point])
    return replace(Draws.from_estimates(point, None, np.inf), standard_errors=se, is_linear=True)


def draw_unconfounded(whole: Sample, method: str) -> Draws:
    """Fit a method without its own replicates. A jackknife serves for what holds at any δ."""
    point = whole.estimate(method)
    ordinary = two_stage.population_effects(whole.jackknife, 0.0)
    unknown = np.full_like(ordinary["A"], np.nan)
    replicates = {name: ordinary[name] if name in UNCONFOUNDED else unknown for name in point}
    return _collect(whole, whole.jackknife, point, replicates)


def _collect(
    whole: Sample,
    resampled: Sample,
    point: Estimates,
    replicates: Estimates,
    by_formula: Sequence[str] = EFFECTS,
) -> Draws:
    """Gather the draws. With one row a person, some standard errors come `by_formula`."""
    draws = Draws.from_estimates(point, replicates, whole.moments.n_participants, resampled.scheme)
    if whole.moments.design != "people" or whole.together or resampled.scheme != "jackknife":
        return draws
    return _use_least_squares_errors(draws, whole.pooled_fits, by_formula)


def _use_least_squares_errors(draws: Draws, fits: RunFits, names: Sequence[str]) -> Draws:
    """Give some parameters of a single fit the standard errors and freedom of least squares."""
    delta = draws.estimates[draws.parameters.index("delta")].reshape(fits.n.shape)
    errors = two_stage.standard_errors(fits, delta)
    se = np.sqrt(draws.covariance(slice(None), slice(None)))
    # The regressions on the treatment alone have one more than that on the mediator too.
    df = fits.df.ravel() - ~np.isin(draws.parameters, (*UNCONFOUNDED, "sigma1"))[:, None]
    for row, name in enumerate(draws.parameters):
        if name in names:
            se[row] = errors[name].ravel() * np.sqrt(fits.n.ravel() / df[row])
    return replace(draws, standard_errors=se, df=df)


def _copy_by_source(whole: Sample) -> tuple[Sample, Array | float]:
    """Return a copy of the sample for each source of confounding, and the step to take in it."""
    if whole.together is None:
        return whole, STEP
    return whole.resampled(whole.weights.repeat(whole.n_joint, 0)), STEP * np.eye(whole.n_joint)
