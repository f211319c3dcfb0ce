"""The only source of intervals and p-values, for every method and analysis.

An effect's margin of error at t standard errors is the root of the summed squares of its margins
from sampling and from the confounding (the method of variance estimates recovery; Zou and Donner,
2008). Its 95% interval has the margins at Student's critical value, and its test statistic is the t
at which a margin reaches 0. So an interval leaves out 0 exactly if its p-value is under 0.05.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.confounding import STEP
from cma_neuro.mediation.core.draws import Draws
from cma_neuro.mediation.core.estimates import EFFECTS
from cma_neuro.mediation.core.moments import delta_from_tau, tau_from_delta
from cma_neuro.mediation.core.multiplicity import joint_z, p_from_z, z_from_t
from cma_neuro.mediation.core.resampling import replicate_covariance

#: The level of every test, and the share that every interval leaves out.
LEVEL = 0.05
CRITICAL_Z = ndtri(1 - LEVEL / 2)
#: A t statistic is sought between the inverse of this and this, by so many bisections.
_LARGEST_T, _BISECTIONS = 1e6, 30
#: The points at which the boundary of A and B's confidence region is traced.
_ANGLES = np.linspace(0, 2 * np.pi, 180, endpoint=False)[:, None]


class Uncertainty(NamedTuple):
    """The columns that a table gives beside an estimate."""

    se: Array
    ci_lower: Array
    ci_upper: Array
    p_value: Array


def infer(draws: Draws) -> dict[str, Array]:
    """Return the estimates, their `Uncertainty` and their z, each shaped (parameter, term).

    Variances, and what was assumed, are not tested.
    """
    errors = _Errors(draws)
    critical = critical_t(errors.df)
    below, above = errors.margin(critical, -1), errors.margin(critical, 1)
    lower, upper, se = errors.centre - below, errors.centre + above, errors.se.copy()
    for row, name in enumerate(() if draws.is_linear else draws.parameters):
        if name == "delta":
            lower[row], upper[row] = delta_from_tau(lower[row]), delta_from_tau(upper[row])
            tau = errors.centre[row]
            se[row] = (delta_from_tau(tau + se[row]) - delta_from_tau(tau - se[row])) / 2
        elif name == "AB_product":
            lower[row], upper[row] = _product_limits(errors, below, above)
        elif name not in EFFECTS:
            lower[row] = np.maximum(lower[row], 0)
    lower, upper = np.where(errors.is_exact, draws.estimates, [lower, upper])
    z = errors.z_statistics()
    uncertainty = Uncertainty(se, lower, upper, p_from_z(z))
    return {"estimate": draws.estimates} | uncertainty._asdict() | {"z": z}


def path_z(draws: Draws) -> dict[str, Array]:
    """Return `infer`'s z of A, B and A × B alone, which is quick enough for every voxel."""
    a, b = _Errors(draws.only(["A", "B"])).z_statistics()
    return {"A": a, "B": b, "AB_product": joint_z(a, b)}


def critical_t(df: Array | float) -> Array:
    """Return the number of standard errors that a 95% interval reaches to either side."""
    return stdtrit(df, 1 - LEVEL / 2)


def wald(estimate: Array, se: Array, df: Array | float) -> Uncertainty:
    """Return the 95% interval and the p-value of a t statistic."""
    margin = critical_t(df) * se
    with np.errstate(all="ignore"):
        p_value = 2 * stdtr(df, -abs(estimate / se))
    return Uncertainty(se, estimate - margin, estimate + margin, p_value)


class _Errors:
    """The errors of some draws, shaped (parameter, term). δ is on the unbounded scale of τ."""

    def __init__(self, draws: Draws) -> None:
        self.draws = draws = _with_tau_for_delta(draws)
        self.centre, self.df = draws.estimates, np.minimum(draws.size - 1, 1e9)
        if draws.standard_errors is None:
            self.sampling_variance = self.covariance(slice(None), slice(None))
        else:
            self.sampling_variance = draws.standard_errors**2
        self.se = np.sqrt(self.sampling_variance)
        if draws.confounding and draws.shifted is not None:
            #: (parameter, source, term)
            self.slopes = (draws.shifted - draws.estimates[..., None]).swapaxes(1, 2) / STEP
            one = np.ones_like(self.se)
            self.se = (self.margin(one, -1) + self.margin(one, 1)) / 2
            # Offsets add up in a sum whose errors cancel, and must not carry its interval away.
            offset, reach = (
                (self.slopes * draws.confounding.offset).sum(axis=1),
                CRITICAL_Z * self.se,
            )
            self.centre = self.centre + np.clip(offset, -reach, reach)
            self.df = self._pool_df(draws.confounding.df.min(axis=0))
        self.is_exact = self.se <= 1e-12 * abs(draws.estimates)

    def _pool_df(self, of_confounding: Array) -> Array:
        """Let each part of the variance bring its own degrees of freedom.

        B gets the fewer, since a search picks out the candidates in the confounding's heavy tails.
        """
        with np.errstate(all="ignore"):
            share = np.nan_to_num(self.sampling_variance / self.se**2)
        pooled = 1 / (share / self.df + (1 - share) / of_confounding)
        is_b = np.isin(self.draws.parameters, "B")[:, None]
        return np.where(is_b, np.minimum(pooled, of_confounding), pooled)

    def covariance(self, first: int | slice, second: int | slice) -> Array:
        """Return the sampling covariance of the parameters in these rows."""
        replicates, scheme, size = self.draws.replicates, self.draws.scheme, self.draws.size
        return replicate_covariance(replicates[first], replicates[second], scheme, size)

    def margin(self, t: Array, side: Array | int) -> Array:
        """Return how far each limit at `t` standard errors lies below (−1) or above (1)."""
        squares = t**2 * self.sampling_variance
        if confounding := self.draws.confounding:
            lower, upper = confounding.limits(t[:, None])
            rises = np.broadcast_to(side, t.shape)[:, None] * self.slopes > 0
            limits = np.where(rises, upper, lower)
            shifts = self.slopes * abs(limits - confounding.value)
            products = shifts[:, None] * shifts[:, :, None]
            # A source that could lie anywhere up to its edge cancels no other source's error.
            is_open = abs(limits) >= confounding.edge
            either = is_open[:, None] | is_open[:, :, None]
            products = np.where(either, abs(products), products * confounding.correlation)
            squares = squares + np.maximum(products.sum(axis=(1, 2)), 0)
        return np.sqrt(squares)

    def z_statistics(self) -> Array:
        """Return each t statistic as a normal deviate; NaN for what is not tested."""
        names = self.draws.parameters
        with np.errstate(all="ignore"):
            t = self._t_by_bisection() if self.draws.confounding else self.centre / self.se
        is_tested = np.isin(names, EFFECTS)[:, None] & ~self.is_exact & np.isfinite(self.se)
        z = np.where(is_tested, z_from_t(t, self.df), np.nan)
        if "AB_product" in names and not self.draws.is_linear:
            z[names.index("AB_product")] = joint_z(z[names.index("A")], z[names.index("B")])
        return z

    def _t_by_bisection(self) -> Array:
        sign, distance = np.sign(self.centre), abs(self.centre)
        t, factor = np.ones_like(distance), _LARGEST_T
        for _ in range(_BISECTIONS):
            factor = factor**0.5
            t = np.where(self.margin(t, -sign) < distance, t * factor, t / factor)
        return sign * t


def _with_tau_for_delta(draws: Draws) -> Draws:
    if draws.is_linear or "delta" not in draws.parameters:
        return draws
    row = draws.parameters.index("delta")

    def convert(values: Array) -> Array:
        converted = values.copy()
        converted[row] = tau_from_delta(values[row])
        return converted

    return replace(
        draws,
        estimates=convert(draws.estimates),
        replicates=convert(draws.replicates),
        shifted=None if draws.shifted is None else convert(draws.shifted),
    )


def _product_limits(errors: _Errors, below: Array, above: Array) -> tuple[Array, Array]:
    """Return the range of A × B over the ellipse that just fits in the intervals of A and B.

    This is the profile likelihood's interval. It leaves out 0 exactly if both of theirs do.
    """
    a, b = (errors.draws.parameters.index(name) for name in "AB")
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(errors.covariance(a, b) / (errors.se[a] * errors.se[b]))
    lag = np.arccos(np.clip(correlation, -1, 1))
    # The first half of these passes through the ends of A's interval, the second through B's.
    angles = np.concatenate([_ANGLES + 0 * lag, _ANGLES + lag])

    def trace(row: int, reach: Array) -> Array:
        return errors.centre[row] + reach * np.where(reach > 0, above[row], below[row])

    products = trace(a, np.cos(angles)) * trace(b, np.cos(angles - lag))
    return products.min(axis=0), products.max(axis=0)
