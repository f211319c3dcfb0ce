"""Zhao and Luo's closed-form estimators: the two-stage one, and that of a single level."""

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.likelihood import delta_grid, scan_peak, zoom
from cma_neuro.mediation.mixed_model import (
    EFFECTS,
    Estimates,
    OneWay,
    Totals,
    effects,
    fit_variances,
    variance_components,
)
from cma_neuro.mediation.moments import RunFits, delta_from_tau, tau_from_delta
from cma_neuro.mediation.sample import Sample


def population_effects(sample: Sample, delta: Array | float) -> Estimates:
    """Estimate the population's effects at a given δ."""
    totals, tau = sample.totals, tau_from_delta(delta)
    b, c = totals.mean("B", tau), totals.mean("C", tau)
    return _with_direct_effect(sample, effects(delta, totals.mean_a, b, c, totals.mean_total))


def estimate(sample: Sample, delta: Array | float | None) -> Estimates:
    """Estimate the effects and the REML variances, at `delta` or at the likeliest δ."""
    totals = sample.totals
    delta = estimate_delta(totals) if delta is None else delta
    if sample.effects_only or sample.moments.is_pooled:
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
    count = totals.count.sum(axis=0)
    slope = totals.between["k"].sum(axis=0) / count
    tau = (totals.between["b"].sum(axis=0) / count - b) / slope
    # With unequal runs the participants have weights, which move a little with τ.
    for _ in range(0 if len(totals.runs) == 1 else 4):
        tau = tau + (totals.mean("B", tau) - b) / slope
    return delta_from_tau(tau)


def runs_needed(totals: Totals, delta: Array | float) -> Array:
    """Return the runs per participant that Theorem 6 asks for, if ts is to have one maximum."""
    a, c = (fit_variances(totals.model(name, tau_from_delta(delta)), reml=True) for name in "AC")
    with np.errstate(divide="ignore"):
        bound = c.lambda2 / c.psi2 * a.lambda2 / (a.psi2 - a.lambda2) + 1
    return np.where(a.lambda2 >= a.psi2, 2.0, np.maximum(bound, 2.0))


def estimate_pooled(sample: Sample, delta: float) -> Estimates:
    """Estimate the effects from all trials of the sample as one run."""
    estimates = estimate_runs(sample.pooled_fits, delta)
    if sample.is_one_run:  # only there do the error scales describe anything
        return estimates
    return _with_direct_effect(sample, {name: estimates[name] for name in EFFECTS})


def estimate_runs(fits: RunFits, delta: Array | float) -> Estimates:
    """Estimate each run's own effects and error scales at this δ (Theorems 1 and 2)."""
    a, b, c = fits.coefficients(tau_from_delta(delta))
    return effects(delta, a, b, c, fits.total) | {
        "sigma1": np.sqrt(fits.rss_m / fits.n),
        "sigma2": np.sqrt(fits.rss_r / fits.n / (1 - delta**2)),
    }


def standard_errors(
    fits: RunFits, delta: Array | float, *, known_scales: bool = False
) -> Estimates:
    """Return one run's standard errors, by Theorems A.1 and A.2 and Corollary A.1.

    The theorems take σ₂/σ₁ as known, and their interval for B covers too seldom away from δ = 0.
    Unless `known_scales` is set, the variance of that ratio is added.
    """
    point = estimate_runs(fits, delta)
    a, b, sigma1, sigma2 = (point[name] for name in ("A", "B", "sigma1", "sigma2"))
    var_a = sigma1**2 / fits.zz
    var_b = (sigma2 / sigma1) ** 2 / fits.n * (1 - delta**2 if known_scales else 1)
    var_indirect = b**2 * var_a + a**2 * var_b
    variances = {
        "delta": 0 * var_a,
        "A": var_a,
        "B": var_b,
        "C": sigma2**2 / fits.zz + a**2 * var_b,
        "C_total": ((b * sigma1) ** 2 + 2 * b * delta * sigma1 * sigma2 + sigma2**2) / fits.zz,
        "AB_product": var_indirect,
        "AB_difference": var_indirect,
        "sigma1": sigma1**2 / (2 * fits.n),
        "sigma2": sigma2**2 / (2 * fits.n),
    }
    return {name: np.sqrt(variance) for name, variance in variances.items()}
