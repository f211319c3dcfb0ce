"""Linear systems whose matrix is a band less a few outer products.

A trial overlaps only its neighbours, which makes the band. The nuisance regressors tie all trials
together, but they are few. Solving in that form takes time in proportion to the number of trials.
"""

from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky, cholesky_banded, solve_triangular

from cma_neuro.arrays import Array

#: A sparse array of SciPy's, which has no type annotations.
Sparse: TypeAlias = Any


class BandedSystem:
    """The matrix `sparse + diag(diagonal) − border @ border.T`, factorised.

    `order` sorts the rows so that the entries of `sparse` lie near the diagonal. Raises LinAlgError
    unless the matrix is positive definite.
    """

    def __init__(self, sparse: Sparse, diagonal: Array, border: Array, order: Array) -> None:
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
