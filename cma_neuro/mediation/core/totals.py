"""Sums over participants from which the closed-form estimators follow at any δ.

A run's B and C are linear in τ, so their sums of squares are quadratic in it. One matrix product
with the participant weights then serves every replicate and every δ. Each sum is made when it is
first asked for, since a mean needs few of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.moments import RunFits
from cma_neuro.mediation.core.one_way import OneWay, fit_variances
from cma_neuro.mediation.core.resampling import weighted_sums

#: A run's values by name: the least-squares slopes a, b, c and t, the scale ratio k, x = k a, and
#: the sampling noise in a² and in a x.
_OF_RUNS: dict[str, Callable[[RunFits], Array]] = {
    "a": lambda fits: fits.a,
    "b": lambda fits: fits.b,
    "c": lambda fits: fits.c,
    "t": lambda fits: fits.total,
    "k": lambda fits: fits.scale_ratio,
    "x": lambda fits: fits.scale_ratio * fits.a,
    "noise_aa": lambda fits: fits.a_noise,
    "noise_ax": lambda fits: fits.scale_ratio * fits.a_noise,
}
#: Each coefficient is one of those slopes, plus τ times a bias with its sign if δ moves it.
_SLOPES = {"A": "a", "B": "b", "C": "c", "C_total": "t"}
_BIASES = {"B": ("k", -1), "C": ("x", 1)}


class _OnDemand(dict[str, Array]):
    """Makes ``function(*arguments, name)`` once. Unlike a cached closure, it can be pickled."""

    def __init__(self, function: Callable[..., Array], *arguments: object) -> None:
        self.make = partial(function, *arguments)

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, self.make(name))


@dataclass(frozen=True)
class Totals:
    """Weighted sums, shaped ``(distinct run counts, ..., replicate)``."""

    runs: Array
    count: Array
    #: The sum of the participants' means of a value, or of the product of two means, such as "ax".
    between: _OnDemand
    #: The sum of such a product about each participant's mean. It lacks the first axis.
    within: _OnDemand

    @classmethod
    def by_participant(cls, fits: RunFits) -> "Totals":
        """Make each participant's own terms, which `weighted` adds up."""
        run_count = fits.present.sum(axis=-2)
        distinct = np.flatnonzero(np.bincount(run_count.astype(int).ravel())[1:]) + 1.0
        member = np.equal.outer(distinct, run_count).astype(float)
        means = _OnDemand(_mean_of_runs, fits, 1 / np.maximum(run_count, 1))
        return cls(
            distinct.reshape(-1, *[1] * run_count.ndim),
            member,
            _OnDemand(_between, member, means),
            _OnDemand(_within, fits, run_count, means),
        )

    def weighted(self, weights: Array) -> "Totals":
        return Totals(
            self.runs,
            weighted_sums(self.count, weights),
            _OnDemand(_weighted, self.between, weights),
            _OnDemand(_weighted, self.within, weights),
        )

    def flat_subset(self, index: Array) -> "Totals":
        """Put the problems at `index`, counted over all axes but the first, on one axis."""
        return Totals(
            self.runs.reshape(-1, 1),
            self.count.reshape(len(self.runs), -1)[:, index],
            _OnDemand(_picked, self.between, (len(self.runs), -1), index),
            _OnDemand(_picked, self.within, (-1,), index),
        )

    def _sums(self, coefficient: str, tau: Array | float = 0.0) -> Array:
        """Sum the participants' means of "A", "B", "C" or "C_total" at a given confounding."""
        slopes = self.between[_SLOPES[coefficient]]
        if coefficient not in _BIASES:
            return slopes
        bias, sign = _BIASES[coefficient]
        return slopes + sign * tau * self.between[bias]

    def model(self, coefficient: str, tau: Array | float = 0.0) -> OneWay:
        """Return the mixed model of "A", "B", "C" or "C_total" at a given confounding."""
        y = _SLOPES[coefficient]

        def squares(sums: _OnDemand) -> Array:
            if coefficient not in _BIASES:
                return sums[y + y]
            bias, sign = _BIASES[coefficient]
            return sums[y + y] + tau * (2 * sign * sums[y + bias] + tau * sums[bias + bias])

        sums = self._sums(coefficient, tau)
        return OneWay(self.runs, self.count, sums, squares(self.between), squares(self.within))

    def mean(self, coefficient: str, tau: Array | float = 0.0) -> Array:
        """Estimate the population's mean in that model, with the variances by REML."""
        if len(self.runs) == 1:  # equal weights, whatever the variances
            return self._sums(coefficient, tau)[0] / self.count[0]
        model = self.model(coefficient, tau)
        return model.mean(fit_variances(model, reml=True))

    @cached_property
    def mean_a(self) -> Array:
        """This and the next are the same at any δ, so all methods share them."""
        return self.mean("A")

    @cached_property
    def mean_total(self) -> Array:
        return self.mean("C_total")

    def joint_model(self, tau: Array) -> OneWay:
        """Stack the models of A, B and C along a new axis after the first."""
        models = [self.model(coefficient, tau) for coefficient in "ABC"]
        return OneWay(
            self.runs[:, None],
            self.count[:, None],
            np.stack([model.sums for model in models], axis=1),
            np.stack([model.squares for model in models], axis=1),
            np.stack([model.within_squares for model in models]),
        )


def _mean_of_runs(fits: RunFits, share: Array, name: str) -> Array:
    return _OF_RUNS[name](fits).sum(axis=-2) * share


def _between(member: Array, means: _OnDemand, name: str) -> Array:
    return member * (means[name] if name in _OF_RUNS else means[name[0]] * means[name[1]])


def _within(fits: RunFits, run_count: Array, means: _OnDemand, pair: str) -> Array:
    raw = np.einsum("...kn,...kn->...n", *(_OF_RUNS[name](fits) for name in pair))
    return raw - run_count * (means[pair[0]] * means[pair[1]])


def _weighted(terms: _OnDemand, weights: Array, name: str) -> Array:
    return weighted_sums(terms[name], weights)


def _picked(sums: _OnDemand, flat_shape: tuple[int, ...], index: Array, name: str) -> Array:
    return sums[name].reshape(flat_shape)[..., index]
