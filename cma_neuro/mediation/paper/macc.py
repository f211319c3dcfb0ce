"""h and m with the numbers of the R package macc 1.0.1, for those who must match them.

These rules were inferred from macc's results. It departs from the paper in four ways: it stops
once no population mean moves by 0.001; it seeks δ by Brent's method, with no look at the whole
profile; its m passes over A, B and C in turn and then refits the variances by REML; and its
m-likelihood lacks the ½ on the quadratic form.
"""

from dataclasses import replace

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.estimates import Estimates
from cma_neuro.mediation.core.moments import DELTA_EDGE, RunFits
from cma_neuro.mediation.core.one_way import fit_variances
from cma_neuro.mediation.core.totals import Totals
from cma_neuro.mediation.paper.ascent import Ascent, Likelihood, State
from cma_neuro.mediation.paper.likelihood import name_estimates, population_values, row_totals

_MEAN_TOLERANCE = 1e-3
_MAX_SWEEPS = 500
#: Low enough to leave alone the fits that macc completes; it fails where ψ² is estimated at 0.
VARIANCE_FLOOR = 0.1


def profile(fits: RunFits, likelihood: Likelihood, grid: Array) -> Array:
    totals = row_totals(fits)
    return np.array([_ascend(fits, totals, likelihood, at).log_likelihood.item() for at in grid])


def estimate(fits: RunFits, likelihood: Likelihood, delta: float | None) -> Estimates:
    """Fit one data set, whose `fits` are shaped (1, run, participant)."""
    from scipy.optimize import fminbound  # slow to import, and needed nowhere else

    totals = row_totals(fits)
    if delta is None:
        delta = fminbound(
            lambda at: -_ascend(fits, totals, likelihood, at).log_likelihood.item(),
            -DELTA_EDGE,
            DELTA_EDGE,
            xtol=np.finfo(float).eps ** 0.25,
            disp=0,
        )
    state = _ascend(fits, totals, likelihood, delta)
    return name_estimates(population_values(state), state.converged, totals, np.array([delta]))


def _ascend(fits: RunFits, totals: Totals, likelihood: Likelihood, delta: float) -> State:
    ascent, state = Ascent.start(fits, totals, likelihood, np.array([delta]), VARIANCE_FLOOR)
    coefficients = fits.coefficients(ascent.tau)
    for _ in range(_MAX_SWEEPS):
        previous = state
        if not ascent.three_level:
            state = ascent.sweep(state, tolerance=0)
        elif likelihood == "h":
            state = _h_sweep(ascent, state)
        else:
            state = _m_sweep(ascent, state, coefficients)
        moved = abs(state.means - previous.means).max(axis=0)
        state = replace(state, converged=moved < _MEAN_TOLERANCE)
        if not moved >= _MEAN_TOLERANCE:
            break
    return state


def _h_sweep(ascent: Ascent, state: State) -> State:
    """Sweep as the paper does, but without bringing b and u up to date with the variances."""
    coefficients = ascent.coefficients(state)
    errors = ascent.errors(coefficients)
    averages, model = ascent.summarise(coefficients)
    means = model.mean(state.variances)
    centres = ascent.centres(averages, means, state.variances)
    variances = ascent.h_variances(model, state.variances)
    quadratic = (np.square(centres - means) / variances.psi2).sum() + (
        ascent.fits.present * np.square(coefficients - centres) / variances.lambda2
    ).sum()
    higher = -0.5 * (ascent.h_log_determinant(model, variances).sum() + quadratic)
    value = ascent.trial_log_likelihood(errors) + higher
    return State(*errors, centres, means, *variances, value, state.converged)


def _m_sweep(ascent: Ascent, state: State, coefficients: Array) -> State:
    """Update `coefficients` in place, each given the other two."""
    fits, bias = ascent.fits, state.bias
    a, b, c = coefficients
    data_a, data_b, data_c = fits.zz / state.var_m, fits.rss_m / state.var_r, fits.zz / state.var_r

    def shrink(which: int, precision: Array, evidence: Array) -> Array:
        mean, within = state.means[which], state.lambda2[which]
        weight = fits.present / (1 / precision + within)
        pull = (weight * (evidence / precision - mean)).sum(axis=-2, keepdims=True)
        centre = mean + pull / (weight.sum(axis=-2, keepdims=True) + 1 / state.psi2[which])
        return (evidence + centre / within) / (precision + 1 / within) * fits.present

    implied = c + fits.a * (b + bias) - fits.total
    a[...] = shrink(0, data_a + data_c * bias**2, data_a * fits.a + data_c * bias * implied)
    slope = fits.total + bias * (a - fits.a)
    evidence = data_b * (fits.b - bias) + data_c * fits.a * (slope - c)
    b[...] = shrink(1, data_b + data_c * fits.a**2, evidence)
    c[...] = shrink(2, data_c, data_c * (slope - fits.a * b))

    errors = ascent.errors(coefficients)
    model = ascent.summarise(coefficients)[1]
    variances = ascent.bounds.clip(fit_variances(model, reml=True))
    means = model.mean(variances)
    higher = -0.5 * model.log_determinant(variances) - model.quadratic_form(variances, means)
    value = ascent.trial_log_likelihood(errors) + higher.sum(axis=0)
    return State(*errors, state.centres, means, *variances, value, state.converged)
