"""The model of one run, or of all trials pooled, at a given δ (section 3.1)."""

from dataclasses import replace

import numpy as np

from cma_neuro.mediation.core.draws import Draws
from cma_neuro.mediation.core.estimates import EFFECTS, UNCONFOUNDED, Estimates, effects
from cma_neuro.mediation.core.moments import RunFits, tau_from_delta
from cma_neuro.mediation.core.sample import Sample


def estimate(sample: Sample, delta: float) -> Estimates:
    """Estimate the effects from all trials of the sample as one run."""
    estimates = estimate_runs(RunFits.from_moments(sample.moments.pooled(sample.weights)), delta)
    return {name: estimates[name] for name in EFFECTS}


def estimate_runs(fits: RunFits, delta: float) -> Estimates:
    """Estimate each run's own effects and error scales at this δ (Theorems 1 and 2)."""
    a, b, c = fits.coefficients(tau_from_delta(delta))
    return effects(delta, a, b, c, fits.total) | {
        "sigma1": np.sqrt(fits.rss_m / fits.n),
        "sigma2": np.sqrt(fits.rss_r / fits.n / (1 - delta**2)),
    }


def standard_errors(fits: RunFits, delta: float, *, known_scales: bool = False) -> Estimates:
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


def draw_single_run(fits: RunFits, delta: float, *, macc_compatible: bool = False) -> Draws:
    """Return one run's estimates, for t intervals on the degrees of freedom that it has left.

    At δ = 0 these are the intervals of least squares. macc's are the theorems' own, which divide
    by the number of trials however many covariates there are.
    """
    point = {name: np.ravel(values) for name, values in estimate_runs(fits, delta).items()}
    errors = standard_errors(fits, delta, known_scales=macc_compatible)
    se = np.array([[np.sum(errors.get(name, 0.0))] for name in point])
    if macc_compatible:
        return replace(
            Draws.from_estimates(point, None, np.inf), standard_errors=se, is_linear=True
        )
    # The regressions on the treatment alone have one more than that on the mediator too.
    df = fits.df.item() - ~np.isin(list(point), (*UNCONFOUNDED, "sigma1"))[:, None]
    draws = Draws.from_estimates(point, None, fits.df.item())
    return replace(draws, standard_errors=se * np.sqrt(fits.n.item() / df))
