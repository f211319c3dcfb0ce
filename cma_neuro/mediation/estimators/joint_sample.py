"""How the errors of several mediators in one model depend on their likeness to each other."""

import numpy as np

from cma_neuro.arrays import Array


def variance_inflation(covariance: Array) -> Array:
    """Return each variable's variance over what is left of it given the others."""
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spread, spread)
    return np.diag(np.linalg.inv(correlation + 1e-13 * np.eye(len(spread))))


def error_correlation(covariance: Array) -> Array:
    """Return the correlation of the errors in the slopes on variables with this covariance."""
    precision = np.linalg.inv(covariance)
    return precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))


def error_widening(correlation: Array, residual: Array) -> Array:
    """Return how many times a control's error each mediator's standardised slope is to have.

    A slope rests on the part of its mediator that the others do not predict. That part's size is
    measured with the background in it, as a control's is, and without; the smaller counts.
    `residual` is the mediators' covariance beyond the background.
    """
    precision = np.linalg.inv(residual)
    parts = precision / precision.diagonal()
    with_background = np.einsum("aj,ab,bj->j", parts, correlation, parts)
    return np.sqrt(np.maximum(1 / with_background, variance_inflation(residual)))
