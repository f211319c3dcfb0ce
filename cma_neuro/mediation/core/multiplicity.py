"""z statistics, the test of A × B, and the correction for a search over many mediators."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from cma_neuro.arrays import Array


def z_from_t(t: Array, df: Array | int) -> Array:
    """Return the normal deviate with the same tail as `t`."""
    return -np.sign(t) * ndtri(np.maximum(stdtr(df, -abs(t)), 1e-300))


def p_from_z(z: Array) -> Array:
    return 2 * ndtr(-abs(z))


def joint_z(z_a: Array, z_b: Array) -> Array:
    """Return the z of A × B, which is the weaker path's (the test of joint significance)."""
    return np.sign(z_a * z_b) * np.minimum(abs(z_a), abs(z_b))


def false_discovery_p(p_values: Array) -> Array:
    """Adjust by Benjamini and Hochberg's rule. NaN stays NaN and does not count as a test."""
    tested = np.flatnonzero(np.isfinite(p_values))
    descending = tested[np.argsort(-p_values[tested])]
    adjusted = np.full(len(p_values), np.nan)
    ranks = np.arange(len(tested), 0, -1)
    adjusted[descending] = np.minimum.accumulate(p_values[descending] * len(tested) / ranks)
    return adjusted
