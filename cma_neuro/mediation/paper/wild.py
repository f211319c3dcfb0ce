"""The wild bootstrap (section 3.4): new data sets from the fitted model, by flipping signs.

The two errors of a trial share their sign, which keeps δ. The deviations of A, B and C from the
population's do not, or the chance correlation of A with C, and with it the estimate of δ, would
never vary. The deviations are first shrunk to their variance without sampling noise, since the
flipped trials add that noise again.
"""

from dataclasses import replace

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.adjusted_trials import AdjustedTrials
from cma_neuro.mediation.core.moments import RunFits, RunMoments, Z, tau_from_delta
from cma_neuro.mediation.estimators.single_level import standard_errors


def wild_moments(
    trials: AdjustedTrials, moments: RunMoments, cells: Array, delta: float, n_boot: int, seed: int
) -> RunMoments:
    """Make the moments of `n_boot` data sets, on a new first axis.

    `cells` gives the place of each run of `moments` on the grid of `trials`.
    """
    rng = np.random.default_rng(seed)
    fits = RunFits.from_moments(moments)
    fitted = fits.coefficients(tau_from_delta(delta))
    a, b, c = _flip_coefficients(fits, fitted, delta, n_boot, rng)
    z1, z2, s11, s12, s22 = _flip_errors(trials, fits, fitted, cells, n_boot, rng)

    zz, total = np.broadcast_to(moments.product(Z, Z), z1.shape), c + a * b
    z_error = b * z1 + z2  # the outcome is total Z + (B E1 + E2)
    zm, zr = a * zz + z1, total * zz + z_error
    mm = a * a * zz + 2 * a * z1 + s11
    mr = a * total * zz + a * z_error + total * z1 + b * s11 + s12
    rr = total * total * zz + 2 * total * z_error + b * b * s11 + 2 * b * s12 + s22
    products = np.array([[zz, zm, zr], [zm, mm, mr], [zr, mr, rr]])
    # Flipped trials are independent, so their own residuals give the noise and no sham is needed.
    copies = moments.repeated(n_boot)
    return replace(copies, products=products, n_shams=0 * copies.n)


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


def _flip_errors(
    trials: AdjustedTrials,
    fits: RunFits,
    fitted: Array,
    cells: Array,
    n_boot: int,
    rng: np.random.Generator,
) -> Array:
    """Draw Z'E1, Z'E2, E1'E1, E1'E2 and E2'E2, shaped (5, replicate, run, participant)."""
    result = np.zeros((5, n_boot, *cells.shape))
    for run, participant in np.argwhere(fits.present):
        rows = trials.rows_of(cells[run, participant])
        # An order that comes from the values, so that the table's row order does not matter.
        rows = rows[np.lexsort(abs(trials.values[1:, rows]))]
        z, m, r = trials.values[:, rows]
        a, b, c = fitted[:, run, participant]
        errors = np.stack([m - a * z, r - c * z - b * m]) * np.sqrt(
            len(rows) / fits.df[run, participant]
        )
        directions = np.vstack([z, trials.basis[:, rows]])
        signs = _signs(rng, n_boot, len(rows))
        first, second = (signs @ (directions * error).T for error in errors)
        products = errors * trials.weights[rows] @ errors.T
        result[:, :, run, participant] = (
            first[:, 0],
            second[:, 0],
            products[0, 0] - (first[:, 1:] ** 2).sum(axis=1),
            products[0, 1] - (first[:, 1:] * second[:, 1:]).sum(axis=1),
            products[1, 1] - (second[:, 1:] ** 2).sum(axis=1),
        )
    return result
