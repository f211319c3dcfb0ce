"""The population's paths as a function of a moderator, before any δ is applied.

Such a function is held as coefficients on the first axis: a mean for each level or, for a numeric
moderator, the value at its mean and the slope. A *point* is a row of weights on these.
"""

from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.estimates import Estimates, effects
from cma_neuro.mediation.core.moments import RunFits, delta_from_tau
from cma_neuro.mediation.core.one_way import OneWay, Variances, fit_variances
from cma_neuro.mediation.core.resampling import weighted_sums

_REFITS = 3
#: Beyond this ratio of ψ² to λ² the weights no longer change, but rounding error would.
_LARGEST_RATIO = 1e6


class Grouping(NamedTuple):
    """Where each run lies on the moderator. Arrays end in (run, participant)."""

    #: (group, ...): the runs of each level, or of a numeric moderator's lower and upper half.
    member: Array
    position: Array | None = None  #: a numeric moderator's value, less its mean

    def coefficients(
        self, values: Array, present: Array, weights: Array, ratios: Array | None = None
    ) -> Array:
        """Fit (coefficient, ..., replicate), at `ratios` that come from `variance_ratios`."""
        ratios = np.zeros(len(self.member)) if ratios is None else ratios
        if self.position is not None:
            return _line(values, present, self.position, weights, ratios[0])
        return np.stack(
            [
                mixed_mean(values, present & runs, weights, ratio)
                for runs, ratio in zip(self.member, ratios, strict=True)
            ]
        )

    def variance_ratios(self, values: Array, present: Array) -> Array:
        """Estimate ψ² / λ² in each level, or about the line. Replicates keep these weights."""
        if self.position is None:
            return np.array([variance_ratio(values, present & runs) for runs in self.member])
        everyone, ratio = np.ones((1, present.shape[-1])), 0.0
        for _ in range(_REFITS):
            slope = _line(values, present, self.position, everyone, ratio)[1]
            ratio = variance_ratio(values - slope * self.position, present)
        return np.array([ratio])

    def people(self, present: Array) -> Array:
        """Mark who has a run in each group, shaped (group, participant)."""
        return np.asarray((self.member & present).any(axis=1))

    def by_participant(self, present: Array) -> "Grouping":
        """Pool each participant's runs of a group into one, in the order of the groups."""
        member, position = np.eye(len(self.member), dtype=bool)[:, :, None], self.position
        if position is not None:
            runs = self.member & present
            position = (runs * position).sum(axis=1) / np.maximum(runs.sum(axis=1), 1)
        return Grouping(member, position)

    def effective_size(self, point: Array, present: Array) -> float:
        """Count the equally weighted participants who would be as good a sample for `point`.

        It is about the size of the smaller group where groups are very unequal, and so gives an
        interval the right degrees of freedom (Bell and McCaffrey, 2002).
        """
        has = self.people(present)
        position = self.by_participant(present).position
        design = np.eye(len(has))[:, :, None] * has if position is None else [has, has * position]
        inverse = np.linalg.pinv(np.einsum("agn,bgn->ab", design, design))
        shares = np.square(np.einsum("a,agn->gn", point @ inverse, design)).sum(axis=0)
        return max(float(shares.sum() ** 2 / np.square(shares).sum()), 2.0)


class Paths(NamedTuple):
    """Least-squares slopes, each shaped (coefficient, replicate); see `RunFits`."""

    a: Array
    b: Array
    k: Array  #: the scale ratio, by which δ biases b
    c: Array
    x: Array  #: k times a, by which δ biases c
    total: Array

    @classmethod
    def from_runs(cls, fits: RunFits, grouping: Grouping, weights: Array) -> "Paths":
        """Fit a mixed model of each coefficient, with the moderator as its fixed effect."""
        present, k = fits.present > 0, fits.scale_ratio
        found = []
        # A slope and its bias must be weighed alike.
        for alike in ([fits.a], [fits.b, k], [fits.c, k * fits.a], [fits.total]):
            ratios = grouping.variance_ratios(alike[0], present)
            found += [grouping.coefficients(each, present, weights, ratios) for each in alike]
        return cls(*found)

    def at(self, points: Array) -> "Paths":
        """Return the paths at these points, which then are the first axis."""
        return Paths(*(points @ values for values in self))

    def tau_at(self, b: Array) -> Array:
        """Return the τ at which B is `b`."""
        return (self.b - b) / self.k

    def effects(self, tau: Array | float) -> Estimates:
        """Return the effects of paths at some points (Theorems 1 and 2)."""
        b, c = self.b - tau * self.k, self.c + tau * self.x
        return effects(delta_from_tau(tau), self.a, b, c, self.total)


def variance_ratio(values: Array, present: Array) -> float:
    """Estimate ψ² / λ² from one value of each run, by restricted maximum likelihood."""
    if present.sum(axis=0).max() <= 1:
        return 0.0
    model = OneWay.from_runs(values, present, np.ones((1, present.shape[-1])))
    psi2, lambda2 = fit_variances(model, reml=True)
    return min((psi2 / lambda2).item(), _LARGEST_RATIO)


def mixed_mean(values: Array, present: Array, weights: Array, ratio: float) -> Array:
    """Return the population's mean for each row of `weights`, where ψ² / λ² is `ratio`."""
    return OneWay.from_runs(values, present, weights).mean(Variances(np.array(ratio), np.ones(())))


def _line(values: Array, present: Array, position: Array, weights: Array, ratio: float) -> Array:
    """Fit the intercept and the slope, by generalised least squares."""
    one = np.ones(())
    pairs = [(one, one), (one, position), (position, position), (values, one), (values, position)]
    n, w, ww, y, wy = (_product(u, v, present, weights, ratio) for u, v in pairs)
    spread = n * ww - w * w
    slope = (n * wy - w * y) / np.where(spread > 1e-10 * n * ww, spread, np.nan)
    return np.stack([(y - slope * w) / n, slope])


def _product(
    u: Array | float, v: Array | float, present: Array, weights: Array, ratio: float
) -> Array:
    """Return u′ V⁻¹ v, where V = I + ratio 11′ is the covariance of a participant's runs."""
    first, second = np.where(present, u, 0), np.where(present, v, 0)
    shrinkage = ratio / (1 + ratio * present.sum(axis=-2))
    terms = (first * second).sum(axis=-2) - shrinkage * first.sum(axis=-2) * second.sum(axis=-2)
    return weighted_sums(terms, weights)
