"""The moment equation for δ, within participants and between them.

Least squares gives each run c = C − τ k A. True A and C vary independently, so with x = k Â

    (cov(Â, x) − sampling noise) τ = −(cov(Â, c) − sampling noise).

Left in, the noise would shrink δ toward 0 by Â's reliability. With several mediators in one model,
c = C − Σ τ_j k_j A_j, and there is one such equation for each (Reardon and Raudenbush, 2013, with
runs for sites). They settle τ_j only if A_j varies in a way that the other mediators' A do not.
"""

from dataclasses import dataclass

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.confounding import TAU_EDGE
from cma_neuro.mediation.core.resampling import Scheme, replicate_covariance

_REWEIGHTINGS = 3
# Keeps the weights defined where A varies at neither level.
_MIN_RELIABILITY = 1e-3
#: Another mediator's τ is eliminated by half where its denominator's squared t statistic is this.
_DAMPING = 4.0
_TINY = 1e-300


@dataclass(frozen=True)
class Levels:
    """The moment equation at both levels: within participants first, then between them.

    After the axes that are named here, arrays are shaped (level, ..., replicate).
    """

    df: Array
    numerator: Array  #: (mediator)
    denominator: Array  #: (mediator, mediator)
    reliability: Array  #: (mediator): the share of Â's variance that is not sampling noise
    products: Array  #: (variable, variable): of the deviations of c, and then of each x

    def combine(self) -> tuple[Array, Array]:
        """Return the numerator and the denominator of τ, with each level at its best weight."""
        numerator, denominator = self._combine_at(np.zeros_like(self.numerator[:, 0]))
        for _ in range(_REWEIGHTINGS):
            numerator, denominator = self._combine_at(solve_tau(numerator, denominator))
        return numerator, denominator

    def _combine_at(self, tau: Array) -> tuple[Array, Array]:
        """Weigh each level by A's reliability over the variance that C has there at this τ."""
        to_c = np.concatenate([np.ones_like(tau[:1]), tau])
        squares = np.einsum("a...,abl...,b...->l...", to_c, self.products, to_c)
        squares = np.maximum(squares, 1e-12 * squares.sum(axis=0) + _TINY)
        weights = np.maximum(self.reliability.mean(axis=0), _MIN_RELIABILITY) * self.df / squares
        weights = weights / weights.sum(axis=0)
        return (weights * self.numerator).sum(axis=1), (weights * self.denominator).sum(axis=2)


def solve_ratio(numerator: Array, denominator: Array) -> Array:
    """Return one mediator's τ. It runs to an edge as the denominator falls to 0 or below."""
    return numerator / np.maximum(denominator, abs(numerator) / TAU_EDGE + _TINY)


def solve_tau(numerator: Array, denominator: Array) -> Array:
    """Return each mediator's τ. Along a direction in which A does not vary, it runs to an edge."""
    if len(numerator) == 1:  # its own singular value, and far quicker for many voxels
        return solve_ratio(numerator, denominator[0])
    failed = ~np.isfinite(denominator.sum(axis=(0, 1)))
    left, sizes, directions = np.linalg.svd(np.where(failed, 0, denominator).transpose(2, 0, 1))
    sign = np.sign(np.einsum("rak,rka->rk", left, directions))
    along = sign * np.einsum("rak,ar->rk", left, numerator)
    smallest = abs(along) * abs(directions).max(axis=-1) / TAU_EDGE + _TINY
    tau = np.einsum("rk,rka->ar", along / np.maximum(sign * sizes, smallest), directions)
    return np.where(failed, np.nan, np.clip(tau, -TAU_EDGE, TAU_EDGE))


def separate_equations(
    numerator: Array, denominator: Array, tau: Array, scheme: Scheme, size: Array
) -> tuple[Array, Array]:
    """Return a ratio for each mediator's τ alone, with the other mediators' eliminated.

    The equations end in the axes (model, replicate), and only one model can have several mediators.
    Replicate 0 is the whole sample of `size` participants, whose solution is `tau`.
    """
    if len(numerator) == 1:
        return numerator, denominator[0]
    matrix, replicates = denominator[:, :, 0, 0], denominator[:, :, 0, 1:]
    rows = np.eye(len(matrix))
    for own, others in enumerate(rows == 0):
        block, varied = (x[np.ix_(others, others)] for x in (matrix, replicates))
        noise = replicate_covariance(varied[:, None], varied, scheme, size).sum(axis=-1)
        # Where the others' A hardly vary, eliminating them would add noise and remove nothing.
        damped = np.nan_to_num(block @ block.T + _DAMPING * noise)
        rows[own, others] = -matrix[own, others] @ block.T @ np.linalg.pinv(damped)
    misses = numerator - np.einsum("ab...,b...->a...", denominator, tau)
    slopes = np.einsum("ab,ba...->a...", rows, denominator)
    return np.tensordot(rows, misses, 1) + slopes * tau, slopes
