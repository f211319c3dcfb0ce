"""The ridge fit of a whitened design, for all trials at once (LSA) or one at a time (LSS).

Nuisance and censored volumes are in the same model as the trials, unpenalised. Projecting them
out of the whitened trial columns is that model exactly; taking them out of the data alone is not.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError
from cma_neuro.glm.design import Design
from cma_neuro.glm.noise import whiten


class AllTrials:
    """Least squares, all: every trial has its own two columns in one model."""

    def __init__(self, design: Design, partial: Array, ridge: float) -> None:
        self.design = design
        self.partial = partial
        self.n_columns = design.canonical.shape[1]
        # A column for each censored volume makes this generalised least squares of the others.
        censored = np.flatnonzero(~design.kept)
        spikes = np.equal.outer(np.arange(len(design.kept)), censored)
        nuisance = np.linalg.qr(whiten(np.hstack([design.nuisance_basis, spikes]), partial))[0]
        trials = whiten(np.hstack([design.canonical, design.derivative]), partial)
        self.penalty = ridge * np.square(trials[:, : self.n_columns]).sum() / self.n_columns
        self.trials = trials - nuisance @ (nuisance.T @ trials)
        self.gram = self.trials.T @ self.trials

    @cached_property
    def _factor(self) -> tuple[Array, bool]:
        # The trace of ridge lets a barely observed trial through when the penalty is 0.
        penalty = max(self.penalty, 1e-12 * self.gram.diagonal().max())
        try:
            return cho_factor(self.gram + penalty * np.eye(len(self.gram)), check_finite=False)
        except LinAlgError:
            raise DataError(
                "the trials cannot be told apart without a penalty. Set ridge above 0."
            ) from None

    def _solve(self, products: Array) -> Array:
        return cho_solve(self._factor, products, check_finite=False)[: self.n_columns]

    def betas(self, series: Array) -> Array:
        """The canonical coefficients, shaped (column, series)."""
        white = whiten(series, self.partial)
        if series.shape[1] > len(series):  # cheaper to solve once for each volume
            return self._solve(self.trials.T) @ white
        return self._solve(self.trials.T @ white)

    def variance_inflation(self) -> Array:
        """How much the other trials inflate the variance of each trial's beta, with the penalty."""
        inverse = AllTrials._solve(self, np.eye(len(self.gram), self.n_columns))
        return inverse.diagonal() * (self.gram.diagonal()[: self.n_columns] + self.penalty)


class SingleTrials(AllTrials):
    """Least squares, separate: a model for each trial, with the other trials summed by type."""

    @cached_property
    def _operator(self) -> Array:
        """Turns the products with all trial columns into each trial's own coefficient."""
        n = self.n_columns
        by_type = np.equal.outer(self.design.types, np.unique(self.design.types)).astype(float)
        sums = np.kron(np.eye(2), by_type)
        own = np.stack([np.arange(n), n + np.arange(n)], axis=1)
        # In terms of the trial's columns and the whole sums, the trial's coefficient is its own
        # plus its type's. `readout` is that sum; the penalty falls on it, and on the derivative's.
        readout = np.concatenate([np.broadcast_to(np.eye(2), (n, 2, 2)), sums[own]], axis=2)
        gram_sums = self.gram @ sums
        normal = self.penalty * readout.swapaxes(1, 2) @ readout
        normal[:, :2, :2] += self.gram[own[:, :, None], own[:, None, :]]
        normal[:, :2, 2:] += gram_sums[own]
        normal[:, 2:, :2] += gram_sums[own].swapaxes(1, 2)
        normal[:, 2:, 2:] += sums.T @ gram_sums
        # A type's only trial repeats its sum; a trace of ridge splits the two without changing it.
        diagonal = np.einsum("tii->ti", normal)
        diagonal *= 1 + 1e-10
        diagonal += 1e-300
        weights = np.linalg.solve(normal, readout[:, 0, :, None])[..., 0]
        operator = weights[:, 2:] @ sums.T
        operator[np.arange(n)[:, None], own] += weights[:, :2]
        return operator

    def _solve(self, products: Array) -> Array:
        return self._operator @ products


SOLVERS = {"lsa": AllTrials, "lss": SingleTrials}
