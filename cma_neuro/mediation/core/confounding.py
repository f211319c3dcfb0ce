"""The uncertainty of the confounding that a method has measured.

A t interval from replicates would not do for it. nc's τ is a ratio whose denominator may be near 0,
so it needs Fieller's interval. The error of bg and quiet is mostly systematic, and shows in their
negative controls and not in replicates.
"""

from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.moments import DELTA_EDGE, tau_from_delta
from cma_neuro.mediation.core.resampling import Scheme, replicate_covariance

TAU_EDGE = tau_from_delta(DELTA_EDGE)
#: The effects are all but linear in the confounding, so a step of this size gives their slopes.
STEP = 0.1


def equation_df(n_participants: Array | int) -> Array:
    """Return the degrees of freedom of nc's moment equation: half of the usual number.

    Its terms are products of deviations, whose tails are heavier than the normal's. With the usual
    number, a study of 30 participants gets intervals that are too narrow.
    """
    return np.maximum((n_participants - 1) / 2, 1)


class Ratio(NamedTuple):
    """The two parts of a ratio, with their sampling variances."""

    numerator: Array
    denominator: Array
    numerator_variance: Array
    denominator_variance: Array
    covariance: Array

    @classmethod
    def from_replicates(
        cls, numerator: Array, denominator: Array, scheme: Scheme, size: Array | int
    ) -> "Ratio":
        """Take the whole sample from the start of the last axis, and replicates from the rest."""
        top, bottom = numerator[..., 1:], denominator[..., 1:]
        pairs = ((top, top), (bottom, bottom), (top, bottom))
        variances = (replicate_covariance(*pair, scheme, size) for pair in pairs)
        return cls(numerator[..., 0], denominator[..., 0], *variances)

    def limits(self, t: Array) -> tuple[Array, Array]:
        """Return the values that lie `t` standard errors from the ratio (Fieller, 1954).

        They are infinite unless the denominator is more than `t` standard errors above 0.
        """
        square = self.denominator**2 - t**2 * self.denominator_variance
        cross = self.numerator * self.denominator - t**2 * self.covariance
        top = self.numerator**2 - t**2 * self.numerator_variance
        bounded = (square > 0) & (self.denominator > 0)
        with np.errstate(all="ignore"):
            root = np.sqrt(np.maximum(cross**2 - square * top, 0))
            lower, upper = (cross - root) / square, (cross + root) / square
        return np.where(bounded, lower, -np.inf), np.where(bounded, upper, np.inf)


class Confounding(NamedTuple):
    """What a method knows of the confounding. Arrays are shaped (source, model).

    A source is one quantity that was measured. A model of one mediator has one, and a joint or a
    moderated model has several. A search fits many models.
    """

    value: Array
    ratio: Ratio  #: gives the limits of `value`
    edge: Array  #: the value is known to lie within this distance of 0
    offset: Array  #: from the value that the estimates were made at, to `value`
    df: Array
    correlation: Array  #: (source, source, model): of the sources' errors

    @classmethod
    def from_equations(
        cls, tau: Array, numerator: Array, denominator: Array, scheme: Scheme, size: Array
    ) -> "Confounding":
        """Describe the `tau` that solves moment equations from `size` participants.

        Their two sides have a further axis, with the whole sample and then its replicates.
        """
        ratio = Ratio.from_replicates(numerator, denominator, scheme, size)
        misses = (numerator - tau[..., None] * denominator)[..., 1:]
        covariance = replicate_covariance(misses[:, None], misses, scheme, size.max(axis=0))
        spread = np.sqrt(np.einsum("ssm->sm", covariance))
        correlation = np.nan_to_num(covariance / (spread[:, None] * spread), nan=1.0)
        zero = np.zeros_like(tau)
        return cls(tau, ratio, zero + TAU_EDGE, zero, zero + equation_df(size), correlation)

    @classmethod
    def from_controls(
        cls, offset: Array, df: int, scale: float, correlation: Array
    ) -> "Confounding":
        """Describe an error of B that follows Student's t, in units of the controls' spread."""
        zero, one = np.zeros_like(offset), np.ones_like(offset)
        ratio = Ratio(zero, one, one * scale**2, zero, zero)
        return cls(zero, ratio, zero + np.inf, offset, zero + df, correlation)

    @classmethod
    def concatenate(cls, many: list["Confounding"]) -> "Confounding":
        """Put the models of several one after the other."""
        values, ratios, *others = zip(*many, strict=True)
        ratio = Ratio(*np.concatenate(ratios, axis=-1))
        edge, offset, df, correlation = (np.concatenate(each, axis=-1) for each in others)
        return cls(np.concatenate(values, axis=-1), ratio, edge, offset, df, correlation)

    def limits(self, t: Array) -> tuple[Array, Array]:
        """Return the values that lie `t` standard errors below and above each source's."""
        lower, upper = self.ratio.limits(t)
        return (
            np.minimum(np.maximum(lower, -self.edge), self.value),
            np.maximum(np.minimum(upper, self.edge), self.value),
        )
