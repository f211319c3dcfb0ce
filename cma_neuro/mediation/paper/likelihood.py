"""The estimators h and m (Algorithm 2): the δ at which the ascent ends highest.

A rough scan of all δ finds the right hill, and `maximize.zoom` its top.
"""

from dataclasses import dataclass

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.estimates import CONVERGED, Estimates, effects, variance_components
from cma_neuro.mediation.core.maximize import delta_grid, scan_peak
from cma_neuro.mediation.core.moments import RunFits, tau_from_delta
from cma_neuro.mediation.core.one_way import Variances, constraint_set
from cma_neuro.mediation.core.totals import Totals
from cma_neuro.mediation.paper.ascent import VARIANCE_FLOOR, Ascent, Likelihood, State

#: Runs times rows in one batch. Fewer cost more calls to NumPy, and more only take memory.
BATCH_SIZE = 64_000
_GRID = delta_grid(19)
#: A sweep that gains less log-likelihood ends the ascent in the scan.
_SCAN_GAIN = 0.3
#: So does one that gains less than this share of the way to the highest δ, which is out of reach.
_HOPELESS = 0.1


@dataclass(frozen=True)
class Precision:
    gain: float  #: a sweep that gains less log-likelihood ends the ascent
    step: float  #: between the first δs that are compared
    delta: float  #: how far δ may be from the maximum


EXACT = Precision(gain=1e-6, step=0.01, delta=1e-4)
#: A replicate's error need only be small beside the spread of the replicates.
REPLICATE = Precision(gain=3e-3, step=0.03, delta=2e-3)


def row_totals(fits: RunFits) -> Totals:
    """Return totals with one problem per row of `fits`, and every participant counted once."""
    totals = Totals.by_participant(fits).weighted(np.ones((1, fits.a.shape[-1])))
    return totals.flat_subset(np.arange(len(fits.a)))


def _start_on_grid(
    fits: RunFits, totals: Totals, likelihood: Likelihood, grid: Array
) -> tuple[Ascent, State]:
    """Start every row of `fits` at the first δ, then every row at the second, and so on."""
    rows = np.tile(np.arange(len(fits.a)), len(grid))
    return Ascent.start(fits[rows], totals.flat_subset(rows), likelihood, grid.repeat(len(fits.a)))


def profile(
    fits: RunFits, totals: Totals, likelihood: Likelihood, grid: Array, gain: float
) -> Array:
    """Maximise each row's likelihood at each δ of `grid`, shaped (grid, row)."""
    values = []
    for part in np.array_split(grid, min(-(-len(grid) * fits.a.size // BATCH_SIZE), len(grid))):
        ascent, state = _start_on_grid(fits, totals, likelihood, part)
        values.append(ascent.run(state, gain).log_likelihood.reshape(len(part), -1))
    return np.concatenate(values)


def scan(fits: RunFits, totals: Totals, likelihood: Likelihood) -> Array:
    """Find roughly the likeliest δ of each row."""
    ascent, state = _start_on_grid(fits, totals, likelihood, _GRID)
    state = ascent.sweep(state, _SCAN_GAIN)
    values = state.log_likelihood.reshape(len(_GRID), -1)
    gain = _SCAN_GAIN + _HOPELESS * (np.fmax.reduce(values) - values).reshape(-1, 1, 1)
    return scan_peak(_GRID, ascent.run(state, gain).log_likelihood.reshape(values.shape))


def scan_replicates(fits: RunFits, totals: Totals, likelihood: Likelihood, weights: Array) -> Array:
    """Find roughly the likeliest δ of each replicate of the one row of `fits`.

    A run's coefficients hardly depend on who else was drawn. So they stay as they are in the whole
    sample, and only the population is fitted to each row of `weights`, whose `totals` are given.
    """
    whole, state = _start_on_grid(fits, row_totals(fits), likelihood, _GRID)
    coefficients = whole.coefficients(state := whole.run(state, _SCAN_GAIN))
    columns = np.arange(len(weights))
    model = totals.flat_subset(np.tile(columns, len(_GRID))).joint_model(
        tau_from_delta(_GRID.repeat(len(weights)))
    )
    bounds = constraint_set(model, three_level=whole.three_level, floor=VARIANCE_FLOOR)[1]
    # The replicates take the last axis, where an ascent has one column of weights.
    bounds = bounds.map(lambda x: x.reshape(3, len(_GRID), 1, len(weights)))
    replicates = Ascent(whole.fits, weights.T, likelihood, whole.delta, bounds)
    model, variances = replicates.summarise(coefficients)[1], bounds.clip(state.variances)
    for _ in range(3):
        variances, _, higher_levels = replicates.population(model, variances)
    trials = replicates.trial_log_likelihood(whole.errors(coefficients))
    return scan_peak(_GRID, (trials + higher_levels)[:, 0])


def ascend(
    fits: RunFits,
    totals: Totals,
    weights: Array,
    likelihood: Likelihood,
    deltas: Array,
    gain: float,
) -> tuple[Array, Array]:
    """Return each row's `population_values` at its `deltas`, and whether those converged.

    `fits` is shaped (row, run, participant), `weights` (row, participant), `deltas` (row, point).
    """
    ascent, state = Ascent.start(fits, totals, likelihood, deltas.T, weights=weights)
    state = ascent.run(state, gain)
    return population_values(state).swapaxes(1, 2), state.converged.all(axis=0).ravel()


def population_values(state: State) -> Array:
    """Stack the log-likelihood, and the mean, ψ² and λ² of A, B and C: (10, ..., row)."""
    parts = state.log_likelihood[None], state.means, state.psi2, state.lambda2
    return np.concatenate(parts)[..., 0, 0]


def name_estimates(values: Array, converged: Array, totals: Totals, delta: Array) -> Estimates:
    """Name `population_values`."""
    (a, b, c), psi2, lambda2 = values[1:].reshape(3, 3, -1)
    variances = list(map(Variances, psi2, lambda2))
    return (
        effects(delta, a, b, c, totals.mean_total)
        | variance_components(variances, three_level=bool(totals.runs.max() > 1))
        | {CONVERGED: converged.ravel().astype(float)}
    )
