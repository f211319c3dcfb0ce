"""The few numbers that a run's trials reduce to, and the least-squares fits made from them."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from cma_neuro.arrays import Array

#: δ is sought within this distance of 0, as in the paper.
DELTA_EDGE = 0.9


def tau_from_delta(delta: Array | float) -> Array:
    """The bias of B per unit of the residual scale ratio: δ / sqrt(1 − δ²)."""
    return np.asarray(delta / np.sqrt(1 - np.square(delta)))


def delta_from_tau(tau: Array | float) -> Array:
    return np.asarray(tau / np.sqrt(1 + np.square(tau)))


def on_edge(delta: Array | float) -> Array:
    return np.abs(delta) > DELTA_EDGE - 1e-3


@dataclass(frozen=True)
class RunArrays:
    """A bundle of arrays that are indexed together."""

    def map(self, function: Callable[[Array], Array]) -> Self:
        return type(self)(*(function(getattr(self, field.name)) for field in fields(self)))

    def __getitem__(self, index: object) -> Self:
        return self.map(lambda values: values[index])  # type: ignore[call-overload]


@dataclass(frozen=True)
class RunMoments(RunArrays):
    """Cross-products of Z, M and R in each run. An absent run is all zeros."""

    n: Array
    absorbed: Array  #: degrees of freedom spent on centring and covariates
    zz: Array
    zm: Array
    zr: Array
    mm: Array
    mr: Array
    rr: Array

    def without(self, excluded: Array) -> "RunMoments":
        return self.map(lambda values: np.where(excluded, 0.0, values))

    def pooled(self, weights: Array) -> "RunMoments":
        """All trials as one run, for each row of `weights`."""
        return self.map(lambda values: values.sum(axis=-2) @ weights.T)


@dataclass(frozen=True)
class RunFits(RunArrays):
    """Ordinary least squares in each run. An absent run has coefficients of 0 and scales of 1."""

    present: Array  #: 1 or 0
    n: Array
    df: Array  #: residual degrees of freedom of the mediator
    zz: Array
    a: Array  #: slope of M on Z
    b: Array  #: slope of R on M given Z, which is B only at δ = 0
    total: Array  #: slope of R on Z
    rss_m: Array
    rss_r: Array

    @classmethod
    def from_moments(cls, moments: RunMoments) -> "RunFits":
        present = moments.n > 0
        absent = ~present
        zz = moments.zz + absent
        a = moments.zm / zz
        total = moments.zr / zz
        rss_m = moments.mm - a * moments.zm + absent
        shared = moments.mr - a * moments.zr
        b = shared / rss_m
        rss_r = moments.rr - total * moments.zr - b * shared + absent
        df = np.maximum(moments.n - moments.absorbed - 1, 1)
        return cls(present.astype(float), moments.n + absent, df, zz, a, b, total, rss_m, rss_r)

    @cached_property
    def c(self) -> Array:
        """Slope of R on Z given M, which is C only at δ = 0."""
        return self.total - self.a * self.b

    @cached_property
    def scale_ratio(self) -> Array:
        """The outcome's residual scale over the mediator's; 0 in an absent run."""
        return np.sqrt(self.rss_r / self.rss_m) * self.present

    @cached_property
    def a_noise(self) -> Array:
        """Sampling variance of `a`; 0 in an absent run."""
        return self.rss_m / (self.df * self.zz) * self.present

    def coefficients(self, tau: Array | float) -> Array:
        """A, B and C of each run at a given confounding, stacked (Theorems 1 and 2)."""
        bias = tau * self.scale_ratio
        return np.stack(np.broadcast_arrays(self.a, self.b - bias, self.c + bias * self.a))
