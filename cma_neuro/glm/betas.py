"""A run's trial betas, from one model of all trials (LSA) or from a model for each (LSS).

    series = X F γ + D F η + X u + D w + nuisance + noise        beta = F γ + c u

X and D hold each trial's response and its derivative, and F the `TrialEffects`. γ and η are not
penalised, so a treatment's effect is that of an ordinary GLM. The ridge shrinks only each trial's
own parts, u and w, and c undoes that on average.

Nuisance and censored volumes are in the same model as the trials, unpenalised. Projecting them
out of the whitened trial columns is that model exactly; taking them out of the data alone is not.
"""

from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky, cholesky_banded, solve_triangular
from scipy.sparse import csr_array

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError
from cma_neuro.glm.design import (
    Design,
    TrialEffects,
    allow_fixed_size,
    drifting_contrasts,
    orthonormal,
)
from cma_neuro.glm.noise import Whitener, partial_autocorrelations

#: A trial's latency varies less than its height, so its derivative's ridge is so many times higher.
_DERIVATIVE_RIDGE = 10
#: The paper's ridge, which does little more than let a dense design be solved.
LIGHT_RIDGE = 0.01
#: This share of a column's squares is rounding error.
_TRACE = 1e-12
_MIN_SPARE_VOLUMES = 8


class _BandedSystem:
    """The matrix `sparse + diag(diagonal) − border @ border.T`, factorised.

    Its rows are the trials' responses and then their derivatives. A trial overlaps only its
    neighbours, so with each derivative put after its response, `sparse` is a band. The nuisance
    ties all trials together, but has few columns. So the time is in proportion to the trials.
    """

    def __init__(self, sparse: csr_array, diagonal: Array, border: Array) -> None:
        order = np.arange(len(diagonal)).reshape(2, -1).T.ravel()
        self._order, self._place = order, np.argsort(order)
        entries = sparse.tocoo()
        row, column = self._place[entries.row], self._place[entries.col]
        below = abs(row - column)
        band = np.zeros((below.max(initial=1) + 1, len(order)))
        band[below, np.minimum(row, column)] = entries.data
        band[0] += diagonal[order]
        self._factor = cholesky_banded(band, lower=True, check_finite=False)
        # By Woodbury's identity, the inverse is the band's plus `correction @ correction.T`.
        solved = self._solve_band(border)
        inner = cholesky(np.eye(border.shape[1]) - border.T @ solved, lower=True)
        self._correction = solve_triangular(inner, solved.T, lower=True, check_finite=False).T

    def _solve_band(self, right: Array) -> Array:
        solved = cho_solve_banded((self._factor, True), right[self._order], check_finite=False)
        return solved[self._place]

    def solve(self, right: Array) -> Array:
        return self._solve_band(right) + self._correction @ (self._correction.T @ right)

    def inverse_diagonal(self) -> Array:
        """Compute the diagonal of the inverse, by Takahashi's recursion from the last row up."""
        width = len(self._factor)
        window, diagonal = np.zeros((width, width)), np.empty(len(self._order))
        multipliers = (self._factor[1:] / self._factor[0]).T
        for row in reversed(range(len(diagonal))):
            window[1:, 1:] = window[:-1, :-1]
            window[0, 1:] = window[1:, 0] = -window[1:, 1:] @ multipliers[row]
            window[0, 0] = self._factor[0, row] ** -2 - multipliers[row] @ window[0, 1:]
            diagonal[row] = window[0, 0]
        return diagonal[self._place] + np.square(self._correction).sum(axis=1)


class AllTrials:
    """Fits every trial's two columns in one model, under the noise process `partial`.

    The products of the trial columns, with the fixed effects projected out, are
    `overlap − border @ border.T`. That matrix is never formed, since only `overlap` is sparse.
    """

    def __init__(self, estimator: "BetaEstimator", effects: TrialEffects, partial: Array) -> None:
        self.design, self.effects, self.ridge = estimator.design, effects, estimator.ridge
        self.n_trials = len(effects.free)
        self.whitener = Whitener(self.design.nuisance_basis, self.design.kept, partial)
        self.n_nuisance = self.whitener.nuisance.shape[1]
        self.white = self.whitener.matrix @ estimator.columns
        self.overlap = self.white.T.tocsr() @ self.white
        self.squares = self.overlap.diagonal()

        patterns = np.kron(np.eye(2), effects.free)
        directions, strengths, rotation = np.linalg.svd(
            self.whitener.remove_nuisance(self.white @ patterns), full_matrices=False
        )
        seen = strengths**2 > _TRACE * self.squares.max()
        self.fixed = np.hstack([self.whitener.nuisance, directions[:, seen]])
        self.border = self.white.T @ self.fixed
        #: Turns a series' products with `fixed` into F γ.
        self.readout = np.zeros((self.n_trials, self.fixed.shape[1]))
        self.readout[:, self.n_nuisance :] = (
            patterns[: self.n_trials] @ rotation[seen].T / strengths[seen]
        )

    def betas(self, series: Array) -> Array:
        """Estimate each trial's response in each series, shaped (trial, series)."""
        if series.shape[1] > 2 * len(series):  # cheaper as one product with a dense matrix
            return self._operator @ series
        white = self.whitener.matrix @ series
        along = self.fixed.T @ white
        return self._solve(self.white.T @ white - self.border @ along, along)

    @cached_property
    def _operator(self) -> Array:
        return self.betas(np.eye(len(self.design.kept)))

    def _solve(self, products: Array, along: Array) -> Array:
        own = self._system.solve(products)
        means = self.readout @ (along - self.border.T @ own)
        return means + self._unshrink(own[: self.n_trials])

    def _penalties(self, ridge: float) -> Array:
        """Give each trial's penalty, in proportion to the energy of its whole response.

        A short trial is then shrunk by the same share as a long one.
        """
        energies = self.design.energies
        typical = np.median(self.squares[: self.n_trials] / energies)
        return max(ridge, _TRACE) * typical * energies  # a barely observed trial needs a trace

    def _factorise(self, penalties: Array, border: Array) -> _BandedSystem:
        try:
            return _BandedSystem(self.overlap, penalties, border)
        except LinAlgError:
            raise DataError(
                "the trials cannot be told apart without a penalty. Set ridge above 0."
            ) from None

    @cached_property
    def _system(self) -> _BandedSystem:
        penalties = np.kron([1, _DERIVATIVE_RIDGE], self._penalties(self.ridge))
        return self._factorise(penalties, self.border)

    def _unshrink(self, own: Array) -> Array:
        drifts, drift_gains, other_gain = self._gains
        along = drifts.T @ own
        return (own - drifts @ along) / other_gain + drifts @ (along / drift_gains[:, None])

    @cached_property
    def _gains(self) -> tuple[Array, Array, float]:
        """Find the share of a true own part that the ridge leaves.

        Slow changes in the treatment's effect have gains of their own. The method nc measures the
        noise in A by those changes, so they must come back at the same scale as A.
        """
        n, penalties = self.n_trials, self._penalties(self.ridge)
        bases = drifting_contrasts(self.effects)
        drifts, gains = np.hstack([np.empty((n, 0)), *bases]), []
        for basis in bases:
            lost = self._system.solve(np.vstack([penalties[:, None] * basis, 0 * basis]))[:n]
            gains += [1 - np.mean(np.sum(basis * lost, axis=0))] * basis.shape[1]
        in_all = n - penalties @ self._system.inverse_diagonal()[:n]
        n_others = n - self.effects.free.shape[1] - len(gains)
        return drifts, np.array(gains), (in_all - sum(gains)) / n_others if n_others else 1.0

    def variance_inflation(self) -> Array:
        """Measure how much the other trials inflate the variance of each trial's response."""
        n, border = self.n_trials, self.border[:, : self.n_nuisance]
        penalties = self._penalties(min(self.ridge, LIGHT_RIDGE))
        alone = self.squares[:n] - np.square(border[:n]).sum(axis=1) + penalties
        return self._factorise(np.tile(penalties, 2), border).inverse_diagonal()[:n] * alone

    def treatment_inflation(self) -> float:
        """Measure how much the nuisance inflates the variance of the treatment's effect."""
        responses = self.white[:, : self.n_trials] @ self.effects.contrasts
        if not responses.size:
            return 1.0
        left = np.square(self.whitener.remove_nuisance(responses)).sum()
        return float(1 / max(left / np.square(responses).sum(), _TRACE))


class SingleTrials(AllTrials):
    """Fits a model for each trial, of its own two columns and the free effects, with no ridge."""

    @cached_property
    def _weights(self) -> Array:
        """Give each beta in terms of the series' products with its two columns: (trial, 2)."""
        n = self.n_trials
        own = np.stack([np.arange(n), n + np.arange(n)], axis=1)
        borders = self.border[own]
        normal = -borders @ borders.swapaxes(1, 2)
        # A level's only trial repeats a free effect. A trace of ridge then leaves it no own part.
        normal[:, [0, 1], [0, 1]] += self.squares[own] * (1 + 1e-9) + 1e-300
        normal[:, [0, 1], [1, 0]] += self.overlap.diagonal(n)[:, None]
        # An own part adds to its beta, and takes something from the free effects.
        readout = [1, 0] - np.einsum("tcf,tf->tc", borders, self.readout)
        return np.linalg.solve(normal, readout[..., None])[..., 0]

    def _solve(self, products: Array, along: Array) -> Array:
        by_column = products.reshape(2, self.n_trials, -1)
        return self.readout @ along + np.einsum("tc,cts->ts", self._weights, by_column)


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
        self.columns = csr_array(np.hstack([design.canonical, design.derivative]))
        # The blocks of an image's voxels share their noise processes.
        self._solver = lru_cache(64)(self.solver)

    def solver(self, partial: tuple[float, ...]) -> AllTrials:
        """Set up the model for the noise process with these partial autocorrelations."""
        effects = self.effects
        if self.glm == "lsa" and self.ridge == 0:  # every trial is free, and so is every effect
            effects = effects._replace(free=effects.free[:, :0])
        solver = AllTrials if self.glm == "lsa" else SingleTrials
        return solver(self, effects, np.array(partial))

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
        return partial_autocorrelations(residuals * has_noise, self.ar_order)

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
