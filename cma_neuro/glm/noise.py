"""Autoregressive noise: estimating it from a GLM's residuals, and whitening it out."""

import numpy as np
from scipy.sparse import csr_array

from cma_neuro.arrays import Array
from cma_neuro.glm.design import orthonormal

#: The first partial autocorrelation and the later ones are rounded to these steps, so that many
#: series share a factorisation.
_FIRST_STEP, _LATER_STEP = 0.1, 0.2
_LIMIT = 0.9


def partial_autocorrelations(residuals: Array, order: int) -> Array:
    """Estimate each column's noise process by Yule and Walker's method, shaped (series, order).

    A censored volume must be 0, so that the two sides of a gap are no neighbours.
    """
    n_volumes, n_series = residuals.shape
    lags = range(order + 1)
    products = [np.einsum("ts,ts->s", residuals[j:], residuals[: n_volumes - j]) for j in lags]
    correlations = np.column_stack(products) / np.maximum(products[0], 1e-300)[:, None]
    partial = np.zeros((n_series, order))
    for lag in range(order):
        predicted = np.sum(_predictors(partial[:, :lag])[-1] * correlations[:, lag:0:-1], axis=1)
        unexplained = np.prod(1 - partial**2, axis=1)
        partial[:, lag] = np.clip((correlations[:, lag + 1] - predicted) / unexplained, -0.99, 0.99)
    steps = np.where(np.arange(order) == 0, _FIRST_STEP, _LATER_STEP)
    return np.clip(np.round(partial / steps) * steps, -_LIMIT, _LIMIT) + 0.0


def _predictors(partial: Array) -> list[Array]:
    """Give the best linear predictor of each order from 0, by Durbin and Levinson's recursion."""
    coefficients = [partial[..., :0]]
    for order in range(partial.shape[-1]):
        last, new = coefficients[-1], partial[..., order : order + 1]
        coefficients.append(np.concatenate([last - new * last[..., ::-1], new], axis=-1))
    return coefficients


def _whitening_matrix(n_volumes: int, partial: Array) -> csr_array:
    """Build the matrix that removes the autocorrelation of the noise process `partial`.

    It is exact from the first volume on: the early volumes use the predictors of lower order.
    """
    order = len(partial)
    weights = np.zeros((n_volumes, order + 1))  # of each volume, and of those before it
    for volume, predictor in enumerate(_predictors(partial)):
        scale = np.sqrt(np.prod(1 - partial[volume:] ** 2))
        weights[volume:, : volume + 1] = scale * np.append(1, -predictor)
    columns = np.arange(n_volumes)[:, None] - np.arange(order + 1)
    inside = columns >= 0
    row_ends = np.append(0, np.cumsum(inside.sum(axis=1)))
    return csr_array((weights[inside], columns[inside], row_ends), (n_volumes, n_volumes))


class Whitener:
    """Whitens a run's columns, and projects its `nuisance` and its censored volumes out."""

    def __init__(self, nuisance: Array, kept: Array, partial: Array) -> None:
        self.matrix = _whitening_matrix(len(kept), partial)
        # A column for each censored volume makes this generalised least squares of the others.
        spikes = np.equal.outer(np.arange(len(kept)), np.flatnonzero(~kept))
        self.nuisance = orthonormal(self.matrix @ np.hstack([nuisance, spikes]))

    def remove_nuisance(self, white: Array) -> Array:
        return white - self.nuisance @ (self.nuisance.T @ white)

    def clean(self, columns: Array) -> Array:
        return self.remove_nuisance(self.matrix @ columns)
