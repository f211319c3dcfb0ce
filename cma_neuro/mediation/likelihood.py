"""The δ that maximises the likelihood of ts, or that of h or m (Algorithm 2).

At each δ, block coordinate ascent maximises the h- or m-likelihood (section A.5). Once the
participant effects are at their best, both have the same quadratic form. They differ in the
log-determinant alone, and so in how the variances are updated. A rough scan of all δ finds the
right hill, and `zoom` its top.

Arrays hold one problem per row: ``(row, run, participant)``, or ``(3, row, ...)`` for A, B and C.
A row may have several δ, on an axis before the row's. They share its data, and finish together.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Literal, NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.mixed_model import (
    CONVERGED,
    Bounds,
    Estimates,
    OneWay,
    Totals,
    Variances,
    constraint_set,
    effects,
    improve_variances,
    variance_components,
)
from cma_neuro.mediation.moments import DELTA_EDGE, RunFits, tau_from_delta

Likelihood = Literal["h", "m"]

MAX_SWEEPS = 2000
#: ψ² is raised to this many of its standard errors at 0; below that it cannot be told from 0.
VARIANCE_FLOOR = 1.0
#: Runs times rows in one batch. Fewer cost more calls to NumPy, and more only take memory.
BATCH_SIZE = 64_000
#: A sweep that gains less log-likelihood ends the ascent in the scan.
_SCAN_GAIN = 0.3
#: So does one that gains less than this share of the way to the highest δ, which is out of reach.
_HOPELESS = 0.1

#: Takes the indices of some problems and their δs, shaped (problem, point). Returns the values to
#: maximise, then any other quantities that are wanted at the peak: (quantity, problem, point).
Objective = Callable[[Array, Array], Array]

#: Where each round looks, in steps from its centre.
STENCIL = np.arange(-2.0, 3.0)
_POWERS = np.arange(len(STENCIL))
#: Turns the values at the stencil into the coefficients of the quartic through them.
_TO_QUARTIC = np.linalg.inv(STENCIL[:, None] ** _POWERS).T
_WIDEST_STEP = 0.08
_MAX_ROUNDS = 40


def delta_grid(size: int) -> Array:
    """Spread so many values evenly over the range in which δ is sought."""
    return np.linspace(-DELTA_EDGE, DELTA_EDGE, size).round(12)


_GRID = delta_grid(19)


def scan_peak(grid: Array, values: Array) -> Array:
    """Find the top of the parabola through the best three `values`, shaped (grid, problem)."""
    values = np.where(np.isfinite(values), values, -1e300)
    best = values.argmax(axis=0)
    middle = np.clip(best, 1, len(grid) - 2)
    low, centre, high = values[middle + np.array([[-1], [0], [1]]), np.arange(len(best))]
    with np.errstate(all="ignore"):
        bend = 2 * centre - low - high
        vertex = grid[middle] + (grid[1] - grid[0]) * (high - low) / (2 * bend)
    return np.clip(np.where(bend > 0, vertex, grid[best]), grid[0], grid[-1])


def zoom(objective: Objective, start: Array, step: float, tolerance: float) -> tuple[Array, Array]:
    """Find the local maximum uphill of `start`, and the objective's quantities there.

    Each round evaluates five points, `step` apart at first, and finds the top of the quartic
    through them. It moves on if the highest is the outermost, and looks closer if the points are
    too irregular to place the top within `tolerance`.

    SciPy's elementwise minimiser asks for one point after another. Here five points cost little
    more than one, and the peak may be a kink or lie on the edge.
    """
    active, steps = np.arange(len(start)), np.full(len(start), step)
    peaks, found, widest = start.copy(), None, np.full(len(start), _WIDEST_STEP)
    for _ in range(_MAX_ROUNDS):
        reach = DELTA_EDGE - STENCIL[-1] * steps
        centres = np.clip(peaks[active], -reach, reach)
        quantities = objective(active, centres[:, None] + steps[:, None] * STENCIL)
        top, roughness = _top(quantities[0])
        peaks[active] = np.clip(centres + steps * top, -DELTA_EDGE, DELTA_EDGE)
        found = np.empty(quantities.shape[:2]) if found is None else found
        weights = top[:, None] ** _POWERS @ _TO_QUARTIC.T
        middle = quantities[..., 2]  # interpolating the differences from it keeps constants exact
        found[:, active] = middle + ((quantities - middle[..., None]) * weights).sum(axis=-1)

        outermost = abs(top) == STENCIL[-1]
        is_on_edge = outermost & (abs(peaks[active]) > DELTA_EDGE - 1e-9)
        beyond = outermost & ~is_on_edge
        going_on = (beyond | (steps * roughness > tolerance)) & np.isfinite(found[0, active])
        if not going_on.any():
            break
        # Once the top has been inside, it is near, and the steps need not grow again.
        widest = np.where(beyond, widest, steps / 4)[going_on]
        active, steps = active[going_on], np.minimum(2 * steps[going_on], widest)
    assert found is not None
    return peaks, found


def _top(values: Array) -> tuple[Array, Array]:
    """Find where the quartic through each row of `values` peaks, and the doubt, in steps.

    The doubt is what the third and fourth powers add to a parabola: next to nothing on a smooth
    curve, and a whole step at a kink.
    """
    _, linear, square, cube, fourth = ((values - values[:, 2:3]) @ _TO_QUARTIC).T
    top = best = STENCIL[values.argmax(axis=1)]
    low, high = np.maximum(best - 1, STENCIL[0]), np.minimum(best + 1, STENCIL[-1])
    with np.errstate(all="ignore"):
        for _ in range(3):  # Newton's method
            slope = linear + top * (2 * square + top * (3 * cube + top * 4 * fourth))
            bend = -2 * square - top * (6 * cube + top * 12 * fourth)
            top = np.where(bend > 0, np.minimum(np.maximum(top + slope / bend, low), high), top)
        scale = abs(square) + abs(linear) * (abs(top) == STENCIL[-1])
        return top, np.fmin(12 * abs(fourth) / scale + np.square(3 * cube / scale), 1)


def maximise_two_stage(totals: Totals) -> Array:
    """Find the δ at which the two-stage likelihood of each problem is highest."""

    def evaluate(index: Array, delta: Array) -> Array:
        rows = totals.flat_subset(np.repeat(index, delta.shape[1]))
        return rows.log_likelihood(delta.ravel()).reshape(1, *delta.shape)

    values = np.stack([totals.log_likelihood(delta).ravel() for delta in _GRID])
    peak, _ = zoom(evaluate, scan_peak(_GRID, values), step=0.005, tolerance=1e-6)
    return peak.reshape(totals.count.shape[1:])


class RunErrors(NamedTuple):
    """The covariance of each run's two errors."""

    var_m: Array  #: σ₁²
    var_r: Array  #: σ₂² (1 − δ²), the outcome's error variance given the mediator's error
    bias: Array  #: δ σ₂ / σ₁, which the confounding adds to the slope of R on M


@dataclass
class State:
    """What one sweep hands to the next. The row is the third axis from the end of every field."""

    var_m: Array  #: this and the next two are the `RunErrors`
    var_r: Array
    bias: Array
    centres: Array  #: b + u, shaped (3, row, 1, participant)
    means: Array  #: b, shaped (3, row, 1, 1) like the variances
    psi2: Array
    lambda2: Array
    log_likelihood: Array
    converged: Array

    @property
    def variances(self) -> Variances:
        return Variances(self.psi2, self.lambda2)

    def rows(self, index: Array) -> "State":
        return State(*(_of_rows(getattr(self, field.name), index) for field in fields(self)))

    def set_rows(self, index: Array, other: "State") -> None:
        for field in fields(self):
            getattr(self, field.name)[..., index, :, :] = getattr(other, field.name)


def _of_rows(values: Array, index: Array) -> Array:
    return values.take(index, axis=-3)


def _sum_of_runs(values: Array) -> Array:
    """Sum over the runs by a product, which is twice as quick over so short an axis."""
    return np.ones((1, values.shape[-2])) @ values


class Ascent:
    """The ascent for a batch of problems, each with its own δ and constraint set.

    `weights`, shaped (row, participant, 1), say how often each participant counts.
    """

    def __init__(
        self, fits: RunFits, weights: Array, likelihood: Likelihood, delta: Array, bounds: Bounds
    ) -> None:
        self.fits = fits
        self.weights = weights
        self.likelihood = likelihood
        self.delta = delta
        self.tau = tau_from_delta(delta)
        self.bounds = bounds
        self.three_level = bool(bounds.upper.psi2.any())
        self.complete = bool(fits.present.all())
        self.run_count = _sum_of_runs(fits.present)
        # A number is quicker to work with than an array that repeats it.
        self.run_share = 1 / (fits.a.shape[-2] if self.complete else np.maximum(self.run_count, 1))
        distinct = np.flatnonzero(np.bincount(self.run_count.astype(int).ravel())[1:]) + 1.0
        self.runs = distinct.reshape(-1, *[1] * (delta.ndim + 1))
        #: For each of those counts of runs, the weights of the participants who have it.
        self.group_weights = (self.runs == self.run_count).swapaxes(-1, -2) * weights
        self.count = self.group_weights.sum(axis=-2, keepdims=True)
        self.trials = fits.n * fits.present
        self.error_scale = 1 / (fits.n * (1 - delta**2))

    @classmethod
    def start(
        cls,
        fits: RunFits,
        totals: Totals,
        likelihood: Likelihood,
        delta: Array,
        floor: float = VARIANCE_FLOOR,
        weights: Array | None = None,
    ) -> tuple["Ascent", State]:
        """Set out from the two-stage fit at each δ. `weights` are (row, participant)."""
        rows, shape = np.arange(delta.size) % len(fits.a), (*delta.shape, 1, 1)
        model = totals.flat_subset(rows).joint_model(tau_from_delta(delta.ravel()))

        def as_rows(values: Array) -> Array:
            return values.reshape(*values.shape[:-1], *shape)

        fitted, bounds = constraint_set(model, three_level=totals.runs.max() > 1, floor=floor)
        weights = np.ones(fits.a.shape[::2]) if weights is None else weights
        delta, bounds = as_rows(delta.ravel()), bounds.map(as_rows)
        ascent = cls(fits, weights[..., None], likelihood, delta, bounds)
        variances = Variances(*map(as_rows, fitted))
        means = as_rows(model.mean(fitted))
        averages = _sum_of_runs(fits.coefficients(ascent.tau)) * ascent.run_share
        bias = ascent.tau * fits.scale_ratio
        state = State(
            np.broadcast_to(fits.rss_m / fits.n, bias.shape),
            np.broadcast_to(fits.rss_r / fits.n, bias.shape),
            bias,
            ascent.centres(averages, means, variances),
            means,
            *variances,
            log_likelihood=np.full(ascent.delta.shape, -np.inf),
            converged=np.zeros(ascent.delta.shape, bool),
        )
        return ascent, state

    def rows(self, index: Array) -> "Ascent":
        delta, bounds = _of_rows(self.delta, index), self.bounds.map(lambda x: _of_rows(x, index))
        return Ascent(self.fits[index], self.weights[index], self.likelihood, delta, bounds)

    def coefficients(self, state: State) -> Array:
        """Find the best A, B and C of each run, by Sherman and Morrison's formula."""
        fits, bias = self.fits, state.bias
        centre_a, centre_b, centre_c = state.centres
        prior_a, prior_b = 1 / state.lambda2[:2]
        var_c = state.lambda2[2]

        # Each on its own: the mean of its estimate and its centre, weighted by their precisions.
        precision_a = fits.zz / state.var_m + prior_a
        shift_a = (centre_a - fits.a) * prior_a / precision_a
        data_b = fits.rss_m / state.var_r
        precision_b = data_b + prior_b
        b = ((fits.b - bias) * data_b + prior_b * centre_b) / precision_b

        # The three must together explain the slope of R on Z, total = C + Â B − bias (A − Â).
        # Each takes up what is missing in proportion to its lever: its variance times its factor.
        lever_a, lever_b = bias / precision_a, fits.a / precision_b
        variance = state.var_r / fits.zz + fits.a * lever_b + bias * lever_a + var_c
        excess = (fits.a * b - bias * shift_a - fits.total + centre_c) / variance
        best = np.stack(
            [lever_a * excess + shift_a + fits.a, b - lever_b * excess, centre_c - var_c * excess]
        )
        return best if self.complete else best * fits.present

    def errors(self, coefficients: Array) -> RunErrors:
        """Find the best error variances of each run."""
        fits = self.fits
        a, b, c = coefficients
        miss_a, miss_b, miss_total = fits.a - a, fits.b - b, fits.total - c - b * fits.a

        # The sums of squares and products of the two errors, E₁ and E₂.
        along_z, along_m = fits.zz * miss_total, fits.rss_m * miss_b
        s11 = miss_a**2 * fits.zz + fits.rss_m
        s12 = along_z * miss_a + along_m
        s22 = along_z * miss_total + along_m * miss_b + fits.rss_r

        ratio = s22 / s11
        bias = np.sqrt(ratio) * self.delta
        var_m = (s11 - s12 * bias / ratio) * self.error_scale
        return RunErrors(var_m, var_m * ratio * (1 - self.delta**2), bias)

    def trial_log_likelihood(self, errors: RunErrors) -> Array:
        """Return ℓ⁽¹⁾ up to a constant, for the best `errors` at some coefficients."""
        each = np.einsum("...kn,...kn->...n", self.trials, np.log(errors.var_m * errors.var_r))
        return -0.5 * (each[..., None, :] @ self.weights)

    def summarise(self, coefficients: Array) -> tuple[Array, OneWay]:
        """Return each participant's mean coefficients, and the mixed model's statistics."""
        averages = _sum_of_runs(coefficients) * self.run_share
        sums, squares = averages @ self.group_weights, np.square(averages) @ self.group_weights
        of_runs = np.einsum("...kn,...kn->...n", coefficients, coefficients)[..., None, :]
        within = of_runs @ self.weights - (self.runs * squares).sum(axis=0)
        return averages, OneWay(self.runs, self.count, sums, squares, within)

    def centres(self, averages: Array, means: Array, variances: Variances) -> Array:
        """Return b + u: each participant's averages, shrunk toward the population's means."""
        trust = variances.psi2 / (variances.psi2 + variances.lambda2 * self.run_share)
        return trust * averages + (1 - trust) * means

    def h_variances(self, model: OneWay, variances: Variances) -> Variances:
        """Solve equations A.11 and A.12 at the best b and u, within the constraint set."""
        trust = variances.psi2 / model.mean_variance(variances)
        scatter = model.scatter(model.mean(variances))
        psi2 = (trust**2 * scatter).sum(axis=0) / model.n_participants
        leftover = (model.runs * (1 - trust) ** 2 * scatter).sum(axis=0)
        return self.bounds.clip(Variances(psi2, (model.within_squares + leftover) / model.n_runs))

    def h_log_determinant(self, model: OneWay, variances: Variances) -> Array:
        """Return the h-likelihood's, in which u is a parameter and not integrated out."""
        return model.n_runs * np.log(variances.lambda2) + model.n_participants * np.log(
            variances.psi2
        )

    def population(self, model: OneWay, variances: Variances) -> tuple[Variances, Array, Array]:
        """Return better variances for these coefficients, the best means, and ℓ⁽²⁾ + ℓ⁽³⁾ there."""
        # With one run each there is no u, so the likelihoods agree and A.12 is exact for both.
        if self.likelihood == "m" and self.three_level:
            variances = improve_variances(model, variances, self.bounds)
        else:
            variances = self.h_variances(model, variances)
        if self.likelihood == "h" and self.three_level:
            log_determinant = self.h_log_determinant(model, variances)
        else:
            log_determinant = model.log_determinant(variances)
        means = model.mean(variances)
        value = -0.5 * (log_determinant + model.quadratic_form(variances, means)).sum(axis=0)
        return variances, means, value

    def sweep(self, state: State, tolerance: Array | float) -> State:
        """Update every block once."""
        coefficients = self.coefficients(state)
        errors = self.errors(coefficients)
        averages, model = self.summarise(coefficients)
        variances, means, higher_levels = self.population(model, state.variances)
        log_likelihood = self.trial_log_likelihood(errors) + higher_levels
        converged = log_likelihood - state.log_likelihood < tolerance
        centres = self.centres(averages, means, variances)
        return State(*errors, centres, means, *variances, log_likelihood, converged)

    def run(self, state: State, tolerance: Array | float, sweeps: int | None = None) -> State:
        """Sweep until no row gains `tolerance`, leaving finished rows behind when they are many."""
        tolerance, n_rows = np.broadcast_to(tolerance, self.delta.shape), len(self.fits.a)
        for remaining in reversed(range(sweeps or MAX_SWEEPS)):
            state = self.sweep(state, tolerance)
            busy = ~state.converged & np.isfinite(state.log_likelihood)
            rows = np.flatnonzero(busy.reshape(-1, n_rows).any(axis=0))
            if len(rows) == 0:
                break
            if remaining and len(rows) <= n_rows // 2:
                rest = self.rows(rows).run(state.rows(rows), _of_rows(tolerance, rows), remaining)
                state.set_rows(rows, rest)
                break
        return state


@dataclass(frozen=True)
class Precision:
    """How closely a maximum is sought."""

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
    state = whole.run(state, _SCAN_GAIN)
    coefficients = whole.coefficients(state)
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
