"""The two-stage estimator (Algorithm 1): fit each run, then a mixed model of the coefficients."""

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.estimates import Estimates, effects, variance_components
from cma_neuro.mediation.core.maximize import delta_grid, scan_peak, zoom
from cma_neuro.mediation.core.moments import delta_from_tau, tau_from_delta
from cma_neuro.mediation.core.one_way import OneWay, fit_variances
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.core.totals import Totals


def population_effects(sample: Sample, delta: Array | float) -> Estimates:
    """Estimate the population's effects at a given δ."""
    totals, tau = sample.totals, tau_from_delta(delta)
    b, c = totals.mean("B", tau), totals.mean("C", tau)
    return _with_direct_effect(sample, effects(delta, totals.mean_a, b, c, totals.mean_total))


def estimate(sample: Sample, delta: Array | float | None) -> Estimates:
    """Estimate the effects and the REML variances, at `delta` or at the likeliest δ."""
    totals = sample.totals
    delta = estimate_delta(totals) if delta is None else delta
    if sample.effects_only:
        return population_effects(sample, delta)
    models = [totals.model(name, tau_from_delta(delta)) for name in "ABC"]
    variances = [fit_variances(model, reml=True) for model in models]
    a, b, c = map(OneWay.mean, models, variances)
    components = variance_components(variances, three_level=bool(totals.runs.max() > 1))
    return _with_direct_effect(sample, effects(delta, a, b, c, totals.mean_total) | components)


def estimate_at_b(sample: Sample, b: Array) -> Estimates:
    """Estimate all else at the δ that gives the population this B."""
    return estimate(sample, delta_at(sample.totals, b))


def _with_direct_effect(sample: Sample, each: Estimates) -> Estimates:
    """In a joint model, make C what bypasses all mediators, and drop each one's variances of C."""
    if sample.together is None:
        return each
    kept = {name: values for name, values in each.items() if not name.endswith("2_C")}
    return kept | {"C": each["C_total"] - each["AB_difference"].sum(axis=0)}


def log_likelihood(totals: Totals, delta: Array | float) -> Array:
    """Return the higher levels' profile likelihood, without A, which does not depend on δ."""
    b, c = (totals.model(name, tau_from_delta(delta)) for name in "BC")
    return b.log_likelihood(fit_variances(b, reml=False)) + c.log_likelihood(
        fit_variances(c, reml=False)
    )


def estimate_delta(totals: Totals) -> Array:
    def objective(index: Array, delta: Array) -> Array:
        rows = totals.flat_subset(np.repeat(index, delta.shape[1]))
        return log_likelihood(rows, delta.ravel()).reshape(1, *delta.shape)

    grid = delta_grid(19)
    scan = np.stack([log_likelihood(totals, delta).ravel() for delta in grid])
    peak, _ = zoom(objective, scan_peak(grid, scan), step=0.005, tolerance=1e-6)
    return peak.reshape(totals.count.shape[1:])


def delta_at(totals: Totals, b: Array | float) -> Array:
    """Find the δ at which the population's B is `b`. At 0 the indirect effect changes sign."""
    slope = totals.between["k"].sum(axis=0) / totals.count.sum(axis=0)
    tau = np.zeros_like(slope)
    # B is linear in τ but for the participants' weights, which move a little with it.
    for _ in range(1 if len(totals.runs) == 1 else 8):
        tau = tau + (totals.mean("B", tau) - b) / slope
    return delta_from_tau(tau)


def runs_needed(totals: Totals, delta: Array | float) -> Array:
    """Return the runs per participant that Theorem 6 asks for, if ts is to have one maximum."""
    a, c = (fit_variances(totals.model(name, tau_from_delta(delta)), reml=True) for name in "AC")
    with np.errstate(divide="ignore"):
        bound = c.lambda2 / c.psi2 * a.lambda2 / (a.psi2 - a.lambda2) + 1
    return np.where(a.lambda2 >= a.psi2, 2.0, np.maximum(bound, 2.0))
