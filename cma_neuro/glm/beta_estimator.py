"""Trial betas of many series under one design, and how well the design can measure them."""

from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError
from cma_neuro.glm import noise
from cma_neuro.glm.design import Design, allow_fixed_size
from cma_neuro.glm.effects import TrialEffects, orthonormal
from cma_neuro.glm.solvers import SOLVERS, AllTrials

_MIN_SPARE_VOLUMES = 8


class BetaEstimator:
    """Estimates trial betas. Each series has its own noise model, so none depends on another.

    `effects` are those of the design's columns.
    """

    def __init__(
        self,
        design: Design,
        effects: TrialEffects,
        *,
        glm: Literal["lsa", "lss"],
        ridge: float,
        ar_order: int,
    ) -> None:
        self.design, self.effects = allow_fixed_size(design, effects), effects
        self.glm, self.ridge, self.ar_order = glm, ridge, ar_order
        # The blocks of an image's voxels share their noise processes.
        self._solver = lru_cache(64)(self.solver)

    def solver(self, partial: tuple[float, ...]) -> AllTrials:
        """Set up the model for the noise process with these partial autocorrelations."""
        effects = self.effects
        if self.glm == "lsa" and self.ridge == 0:  # every trial is free, and so is every effect
            effects = effects._replace(free=effects.free[:, :0])
        return SOLVERS[self.glm](self.design, effects, np.array(partial), self.ridge)

    def _centre(self, series: Array) -> Array:
        kept = self.design.kept
        centred = series - series.mean(axis=0, where=kept[:, None])
        centred[~kept] = 0
        return centred

    @cached_property
    def _ordinary_glm(self) -> Array:
        """An orthonormal basis of the nuisance and the free effects, 0 in censored volumes."""
        design, free = self.design, self.effects.free
        effects = np.hstack([design.canonical @ free, design.derivative @ free])
        return orthonormal(np.hstack([design.nuisance_basis, effects * design.kept[:, None]]))

    def partial_autocorrelations(self, series: Array) -> Array:
        """Estimate each series' noise process from the residuals of an ordinary GLM.

        Those hold the trials' own parts too. Where these stand out from the scanner's noise,
        whitening therefore sharpens the responses, and the ridge blurs them less.
        """
        series, basis = self._centre(series), self._ordinary_glm
        residuals = series - basis @ (basis.T @ series)
        has_noise = np.linalg.norm(residuals, axis=0) > 1e-10 * np.linalg.norm(series, axis=0)
        return noise.partial_autocorrelations(residuals * has_noise, self.ar_order)

    def betas(self, series: Array, partial: Array) -> Array:
        """Estimate each trial's beta, shaped (trial, series); NaN for a trial that gets none."""
        series = self._centre(series)
        betas = np.empty((len(self.design.modelled), series.shape[1]))
        # The leading column of zeros lets np.unique work without prewhitening too.
        processes, which = np.unique(np.insert(partial, 0, 0, axis=1), axis=0, return_inverse=True)
        for index, process in enumerate(processes):
            members = np.flatnonzero(which.ravel() == index)
            betas[:, members] = self._solver(tuple(process[1:])).betas(series[:, members])
        return self.design.spread(betas)


def check_fittable(design: Design, *, glm: str, ridge: float) -> None:
    """Raise if the design leaves no trial, or too few volumes, to estimate."""
    n_kept = int(design.kept.sum())
    if n_kept >= _MIN_SPARE_VOLUMES and np.all(design.problems != ""):
        reasons = ", ".join(sorted(set(design.problems)))
        raise DataError(
            f"no trial can be estimated ({reasons}). Check the onsets and the censoring."
        )
    if n_kept < _MIN_SPARE_VOLUMES or n_kept - design.nuisance_basis.shape[1] < _MIN_SPARE_VOLUMES:
        raise DataError(
            f"{n_kept} of {len(design.kept)} volumes are kept, too few beside "
            f"{len(design.nuisance)} nuisance regressors. Censor less, or use fewer confounds."
        )
    n_columns = 2 * len(design.modelled) + design.nuisance_basis.shape[1]
    if ridge == 0 and glm == "lsa" and n_columns > n_kept:
        raise DataError(
            f"the model has {n_columns} columns for {n_kept} volumes, which needs a penalty. "
            "Set ridge above 0, or use the lss model."
        )
