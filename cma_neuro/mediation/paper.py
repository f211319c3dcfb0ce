"""The paper's methods h, m and h-ts, also as macc has them, and its wild bootstrap."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation import likelihood
from cma_neuro.mediation.adjustment import AdjustedTrials
from cma_neuro.mediation.likelihood import (
    STENCIL,
    Ascent,
    Likelihood,
    State,
    name_estimates,
    population_values,
    row_totals,
    zoom,
)
from cma_neuro.mediation.methods import Sample, estimate_two_stage, standard_errors
from cma_neuro.mediation.mixed_model import CONVERGED, Estimates, Totals, concatenate, fit_variances
from cma_neuro.mediation.moments import DELTA_EDGE, RunFits, RunMoments, Z, tau_from_delta

#: macc stops once no population mean moves by this much, or after so many sweeps.
_MEAN_TOLERANCE, _MAX_SWEEPS = 1e-3, 500
#: Low enough to leave alone the fits that macc completes; it fails where ψ² is estimated at 0.
VARIANCE_FLOOR = 0.1

Result = TypeVar("Result")
#: Replicates that are scanned at once, which bounds the memory.
_SCANNED_TOGETHER = 500
#: A batch of the wild bootstrap holds so many signs of one run, or so many runs.
_WILD_SIGNS, _WILD_RUNS = 2_000_000, 40_000


def hierarchical(sample: Sample, delta: float | None) -> Estimates:
    """Estimate the effects by the hierarchical likelihood."""
    return _ascend(sample, "h", delta)


def marginal(sample: Sample, delta: float | None) -> Estimates:
    """Maximise the marginal likelihood, which with one run each is the hierarchical one."""
    return sample.estimate("h") if sample.totals.runs.max() == 1 else _ascend(sample, "m", delta)


def two_stage_at_h(sample: Sample, delta: float | None) -> Estimates:
    """Estimate the effects in two stages, at the hierarchical likelihood's δ."""
    if delta is not None:
        return estimate_two_stage(sample, delta)
    h = sample.estimate("h")
    return estimate_two_stage(sample, h["delta"]) | {CONVERGED: h[CONVERGED]}


def _ascend(sample: Sample, kind: Likelihood, delta: float | None) -> Estimates:
    """Maximise a likelihood for each problem: one replicate of one data set."""
    leading, weights = sample.moments.n.shape[:-2], sample.weights
    data_sets = sample.fits.map(lambda x: x.reshape(-1, *x.shape[-2:]))
    data_set, replicate = np.divmod(np.arange(len(data_sets.a) * len(weights)), len(weights))

    def select_participants(problem: int | Array, participants: Array) -> RunFits:
        runs = np.arange(data_sets.a.shape[1])[:, None]
        index = data_set[problem, None, None], runs, participants[..., None, :]
        flat = np.ravel_multi_index(index, data_sets.a.shape)
        return data_sets.map(lambda values: values.take(flat))

    if sample.macc_compatible:
        everyone = np.arange(weights.shape[1])
        parts = [
            _estimate_as_macc(
                select_participants(problem, everyone.repeat(counts))[None], kind, delta
            )
            for problem, counts in enumerate(weights[replicate].astype(int))
        ]
        return {name: x.reshape(*leading, -1) for name, x in concatenate(parts).items()}

    start = _scan(sample, data_sets, kind) if delta is None else np.full(len(data_set), delta)
    n_drawn = np.count_nonzero(weights, axis=1)[replicate]
    precision = likelihood.REPLICATE if sample.rough else likelihood.EXACT
    converged = np.empty(len(start), bool)

    def solve(problems: Array, deltas: Array) -> Array:
        def of_batch(batch: Array) -> Array:
            own = problems[batch]
            counts = weights[replicate[own]]
            # Those who were not drawn are left out, as far as the batch allows.
            drawn = np.argsort(counts == 0, axis=1, kind="stable")[:, : n_drawn[own].max()]
            values, converged[own] = likelihood.ascend(
                select_participants(own, drawn),
                sample.totals.flat_subset(own),
                np.take_along_axis(counts, drawn, axis=1),
                kind,
                deltas[batch],
                precision.gain,
            )
            return values

        runs_each = data_sets.a.shape[1] * n_drawn.mean() * deltas.shape[1]
        places, size = np.arange(len(problems)), likelihood.BATCH_SIZE / runs_each
        return np.concatenate(_map_batches(of_batch, places, size, sample.n_jobs), axis=1)

    every = np.arange(len(start))
    if delta is None:
        peaks, values = zoom(solve, start, precision.step, precision.delta)
    else:
        peaks, values = start, solve(every, start[:, None])[..., 0]
    found = likelihood.name_estimates(values, converged, sample.totals.flat_subset(every), peaks)
    return {name: x.reshape(*leading, -1) for name, x in found.items()}


def _scan(sample: Sample, data_sets: RunFits, kind: Likelihood) -> Array:
    """Find roughly the likeliest δ of each problem."""
    totals, weights = sample.totals, sample.weights

    def of_data_sets(rows: Array) -> Array:
        return likelihood.scan(data_sets[rows], totals.flat_subset(rows), kind)

    def of_replicates(row: int, replicates: Array) -> Array:
        part = totals.flat_subset(row * len(weights) + replicates)
        return likelihood.scan_replicates(data_sets[[row]], part, kind, weights[replicates])

    rows, replicates = np.arange(len(data_sets.a)), np.arange(len(weights))
    if sample.replicates is None:
        size = likelihood.BATCH_SIZE / (len(STENCIL) * data_sets.a[0].size)
        return np.concatenate(_map_batches(of_data_sets, rows, size, sample.n_jobs))
    peaks = []
    for row in rows.tolist():
        scan_row = partial(of_replicates, row)
        peaks += _map_batches(scan_row, replicates, _SCANNED_TOGETHER, sample.n_jobs)
    return np.concatenate(peaks)


def _map_batches(
    function: Callable[[Array], Result], items: Array, size: float, n_jobs: int
) -> list[Result]:
    """Apply `function` to batches that do not depend on the number of threads."""

    def quiet(batch: Array) -> Result:
        with np.errstate(all="ignore"):  # each thread has its own error state
            return function(batch)

    batches = np.array_split(items, min(int(len(items) / size) + 1, len(items)))
    if n_jobs == 1 or len(batches) == 1:
        return list(map(quiet, batches))
    with ThreadPoolExecutor(n_jobs) as pool:
        return list(pool.map(quiet, batches))


def profile(fits: RunFits, likelihood: Likelihood, grid: Array) -> Array:
    """Return the likelihood that macc reaches at each δ of `grid`."""
    totals = row_totals(fits)
    return np.array(
        [_ascend_as_macc(fits, totals, likelihood, at).log_likelihood.item() for at in grid]
    )


def _estimate_as_macc(fits: RunFits, likelihood: Likelihood, delta: float | None) -> Estimates:
    """Fit h or m as the R package macc 1.0.1 does. `fits` are shaped (1, run, participant).

    These rules were inferred from macc's results. It departs from the paper in four ways: it stops
    once no population mean moves by 0.001; it seeks δ by Brent's method, with no look at the whole
    profile; its m passes over A, B and C in turn and then refits the variances by REML; and its
    m-likelihood lacks the ½ on the quadratic form.
    """
    from scipy.optimize import fminbound  # slow to import, and needed nowhere else

    totals = row_totals(fits)
    if delta is None:
        delta = fminbound(
            lambda at: -_ascend_as_macc(fits, totals, likelihood, at).log_likelihood.item(),
            -DELTA_EDGE,
            DELTA_EDGE,
            xtol=np.finfo(float).eps ** 0.25,
            disp=0,
        )
    state = _ascend_as_macc(fits, totals, likelihood, delta)
    return name_estimates(population_values(state), state.converged, totals, np.array([delta]))


def _ascend_as_macc(fits: RunFits, totals: Totals, likelihood: Likelihood, delta: float) -> State:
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


def wild_moments(
    trials: AdjustedTrials, moments: RunMoments, cells: Array, delta: float, n_boot: int, seed: int
) -> Iterator[RunMoments]:
    """Make `n_boot` data sets by flipping signs (section 3.4), in batches on a new first axis.

    The two errors of a trial share their sign, which keeps δ. The deviations of A, B and C from the
    population's do not, or the chance correlation of A with C, and with it the estimate of δ, would
    never vary. The deviations are first shrunk to their variance without sampling noise, since the
    flipped trials add that noise again.

    `cells` gives the place of each run of `moments` on the grid of `trials`.
    """
    rng = np.random.default_rng(seed)
    fits = RunFits.from_moments(moments)
    fitted = fits.coefficients(tau_from_delta(delta))
    runs = {
        (run, unit): _project_errors(
            trials, cells[run, unit], fitted[:, run, unit], fits.df[run, unit]
        )
        for run, unit in np.argwhere(fits.present)
    }
    size = int(max(min(_WILD_SIGNS / fits.n.max(), _WILD_RUNS / fits.n.size), 1))
    for first in range(0, n_boot, size):
        count = min(size, n_boot - first)
        a, b, c = _flip_coefficients(fits, fitted, delta, count, rng)
        # The products of Z, E1 and E2.
        sums = np.zeros((3, 3, count, *cells.shape))
        sums[0, 0] = moments.product(Z, Z)
        for (run, unit), (projections, products) in runs.items():
            along = _signs(rng, count, projections.shape[1]) @ projections
            sums[0, 1:, :, run, unit] = sums[1:, 0, :, run, unit] = along[..., 0]
            taken_out = np.einsum("ard,brd->abr", along[..., 1:], along[..., 1:])
            sums[1:, 1:, :, run, unit] = products[..., None] - taken_out
        # M = A Z + E1, and R = (C + A B) Z + B E1 + E2.
        zero, one = np.zeros_like(a), np.ones_like(a)
        mixing = np.array([[one, zero, zero], [a, one, zero], [c + a * b, b, one]])
        products = np.einsum("ac...,cd...,bd...->ab...", mixing, sums, mixing)
        # Flipped trials are independent, so their own residuals give the noise and no sham does.
        copies = moments.repeated(count)
        yield replace(copies, products=products, n_shams=0 * copies.n)


def _signs(rng: np.random.Generator, *shape: int) -> Array:
    return rng.integers(2, size=shape, dtype=np.int8) * 2.0 - 1


def _flip_coefficients(
    fits: RunFits, fitted: Array, delta: float, n_boot: int, rng: np.random.Generator
) -> Array:
    """Flip the deviations of A, B and C at random: (3, replicate, run, participant)."""
    n_runs, n_participants = fits.present.sum(), fits.a.shape[-1]
    if n_runs == 1:
        return fitted[:, None]
    errors = standard_errors(fits, delta)
    noise = np.stack([errors[name] ** 2 for name in "ABC"]) * fits.present
    run_count = fits.present.sum(axis=0)
    averages = fitted.sum(axis=1, keepdims=True) / run_count
    population = averages.mean(axis=-1, keepdims=True)

    def total(values: Array) -> Array:
        return values.sum(axis=(1, 2), keepdims=True)

    def flipped(deviations: Array, noise_squares: Array) -> Array:
        reliability = 1 - noise_squares / np.maximum(total(deviations**2), 1e-300)
        scaled = deviations * np.sqrt(np.maximum(reliability, 0))
        return scaled[:, None] * _signs(rng, 3, n_boot, 1, n_participants)

    between = flipped(averages - population, total(noise / run_count**2) * (1 - 1 / n_participants))
    within = flipped((fitted - averages) * fits.present, total(noise * (1 - 1 / run_count)))
    return (population[:, None] + between + within) * fits.present


def _project_errors(
    trials: AdjustedTrials, cell: int, coefficients: Array, df: float
) -> tuple[Array, Array]:
    """Return what each trial's two errors add along a run's directions, and their products.

    The first is shaped (error, trial, direction). The directions are Z and what was taken out.
    """
    rows = trials.rows_of(cell)
    # An order that comes from the values, so that the table's row order does not matter.
    rows = rows[np.lexsort(abs(trials.values[1:, rows]))]
    (z, m, r), (a, b, c) = trials.values[:, rows], coefficients
    errors = np.stack([m - a * z, r - c * z - b * m]) * np.sqrt(len(rows) / df)
    directions = np.vstack([z, trials.basis[:, rows]])
    return errors[..., None] * directions.T, errors * trials.weights[rows] @ errors.T
