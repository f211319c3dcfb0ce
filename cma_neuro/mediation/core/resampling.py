"""Participant weights for the bootstrap and the jackknife, and the spread of their replicates."""

from typing import Literal

import numpy as np

from cma_neuro.arrays import Array

Scheme = Literal["jackknife", "bootstrap"]
MAX_JACKKNIFE = 1000


def bootstrap_weights(n_participants: int, n_boot: int, seed: int) -> Array:
    """Draw how often each participant counts in each replicate."""
    drawn = np.random.default_rng(seed).integers(n_participants, size=(n_boot, n_participants))
    flat = (drawn + n_participants * np.arange(n_boot)[:, None]).ravel()
    return np.bincount(flat, minlength=drawn.size).reshape(drawn.shape).astype(float)


def jackknife_weights(n_participants: int) -> Array:
    """Leave out each participant in turn or, in a very large study, each group of them."""
    groups = min(n_participants, MAX_JACKKNIFE)
    return (np.arange(groups)[:, None] != np.arange(n_participants) % groups).astype(float)


def whole_and_jackknife_weights(n_participants: int) -> Array:
    """Return the weights of the whole sample, and then the jackknife's."""
    return np.vstack([np.ones(n_participants), jackknife_weights(n_participants)])


def weighted_sums(terms: Array, weights: Array) -> Array:
    """Sum (..., participant) into (..., replicate), in one matrix product."""
    return (terms.reshape(-1, weights.shape[1]) @ weights.T).reshape(*terms.shape[:-1], -1)


def replicate_covariance(x: Array, y: Array, scheme: Scheme, size: Array | float) -> Array:
    """Return the sampling covariance that the replicates on the last axis show.

    Replicates that are NaN are left out. `size` is the number of units that the values rest on.
    """
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        known = np.isfinite(x) & np.isfinite(y)
        x, y, count = np.where(known, x, 0), np.where(known, y, 0), known.sum(axis=-1)
    else:
        known, count = np.ones(x.shape[-1], bool), np.array(x.shape[-1])
    count = np.where(count > 1, count, np.nan)
    x, y = ((each - (each.sum(axis=-1) / count)[..., None]) * known for each in (x, y))
    products = np.einsum("...r,...r->...", x, y)
    if scheme == "jackknife":
        return products * (1 - 1 / np.minimum(size, count))
    return products / (count - 1) * size / np.maximum(size - 1, 1)


def jackknife_se(replicates: Array) -> Array:
    """Return the standard error that a jackknife's replicates, on the last axis, show."""
    return np.sqrt(jackknife_covariance(replicates, replicates))


def jackknife_covariance(x: Array, y: Array) -> Array:
    """Return the sampling covariance that a jackknife's replicates, on the last axis, show."""
    return replicate_covariance(x, y, "jackknife", x.shape[-1])
