"""Sums and projections within runs, for trials that are sorted by run and begin at `starts`."""

from collections.abc import Iterable, Sequence

import numpy as np

from cma_neuro.arrays import Array

#: A sum of squares that falls to this share of what it was is rounding error.
NEGLIGIBLE = 1e-20
#: A run needs this many residual degrees of freedom in the outcome's regression.
MIN_RESIDUAL_DF = 3


def run_sums(values: Array, starts: Array) -> Array:
    return np.add.reduceat(values, starts, axis=-1)


def repeat_for_trials(per_run: Array, starts: Array, n_trials: int) -> Array:
    return per_run.repeat(np.append(starts[1:], n_trials) - starts, axis=-1)


def normalise(values: Array, starts: Array) -> Array:
    """Scale each run to a norm of 1. A run of zeros stays so."""
    norm = np.sqrt(run_sums(values * values, starts))
    return values / repeat_for_trials(np.where(norm > 0, norm, 1), starts, values.shape[-1])


def project_out(values: Array, basis: Iterable[Array], starts: Array) -> Array:
    """Return the residuals within runs: exactly 0 in a run where only rounding error is left."""
    n_trials = values.shape[-1]
    before = run_sums(values * values, starts)
    for direction in basis:
        slope = run_sums(values * direction, starts)
        values = values - direction * repeat_for_trials(slope, starts, n_trials)
    vanished = run_sums(values * values, starts) <= NEGLIGIBLE * before
    return values * repeat_for_trials(~vanished, starts, n_trials) if vanished.any() else values


def orthonormalise(columns: Iterable[Array], basis: Sequence[Array], starts: Array) -> list[Array]:
    """Return the directions that `columns` add to `basis`. One that adds nothing in a run is 0."""
    added: list[Array] = []
    for column in columns:
        added.append(normalise(project_out(column, [*basis, *added], starts), starts))
    return added


def count_directions(basis: Iterable[Array], starts: Array) -> Array:
    """Count the directions of an orthonormal `basis` that each run has."""
    squares = (run_sums(direction**2, starts) for direction in basis)
    return sum(squares, np.zeros(len(starts))).round()
