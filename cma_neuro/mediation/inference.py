"""The only source of intervals and p-values, for every method and analysis.

An effect's margin of error at t standard errors is the root of the summed squares of its margins
from sampling and from the confounding (the method of variance estimates recovery).
Its 95% interval has the margins at Student's critical value, and its test statistic is the t
at which a margin reaches 0. So an interval leaves out 0 exactly if its p-value is under 0.05.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from cma_neuro.arrays import Array
from cma_neuro.mediation.mixed_model import (
    CONVERGED,
    EFFECTS,
    Estimates,
    Scheme,
    parameters,
    replicate_covariance,
    replicate_skewness,
)
from cma_neuro.mediation.moments import DELTA_EDGE, delta_from_tau, tau_from_delta

TAU_EDGE = tau_from_delta(DELTA_EDGE)
#: The effects are all but linear in the confounding, so a step of this size gives their slopes.
STEP = 0.1

#: The level of every test, and the share that every interval leaves out.
LEVEL = 0.05
CRITICAL_Z = ndtri(1 - LEVEL / 2)
#: A t statistic is sought between the inverse of this and this, by so many bisections.
_LARGEST_T, _BISECTIONS = 1e6, 24
#: The points at which the boundary of A and B's confidence region is traced.
_ANGLES = np.linspace(0, 2 * np.pi, 180, endpoint=False)[:, None]


class Ratio(NamedTuple):
    """The two parts of a ratio, with their sampling variances."""

    numerator: Array
    denominator: Array
    numerator_variance: Array
    denominator_variance: Array
    covariance: Array
    skewness: Array | float = 0.0  #: of the sampling error in numerator − ratio × denominator

    @classmethod
    def from_replicates(
        cls, numerator: Array, denominator: Array, scheme: Scheme, size: Array | int
    ) -> "Ratio":
        """Take the whole sample from the start of the last axis, and replicates from the rest."""
        top, bottom = numerator[..., 1:], denominator[..., 1:]
        pairs = ((top, top), (bottom, bottom), (top, bottom))
        of_top, of_bottom, shared = (replicate_covariance(*pair, scheme, size) for pair in pairs)
        misses = top * denominator[..., :1] - bottom * numerator[..., :1]
        skewness = replicate_skewness(misses, scheme)
        return cls(numerator[..., 0], denominator[..., 0], of_top, of_bottom, shared, skewness)

    def limits(self, t: Array) -> tuple[Array, Array]:
        """Return the values that lie `t` standard errors from the ratio, by Fieller's rule.

        A limit is infinite unless the denominator is clear of 0 by as many standard errors.
        """
        return self.limit(t, -1), self.limit(t, 1)

    def limit(self, t: Array, side: Array | int) -> Array:
        """Return the lower of those limits where `side` is −1, and the upper where it is 1."""
        # A skewed sum that falls short also looks too precise. To first order, the limit on the
        # side of the long tail must lie a share skewness × t / 3 further out (Hall, 1992).
        stretch = np.maximum(side * self.skewness, 0) * t / 3
        t = t * (stretch + np.sqrt(1 + stretch**2))
        square = self.denominator**2 - t**2 * self.denominator_variance
        cross = self.numerator * self.denominator - t**2 * self.covariance
        top = self.numerator**2 - t**2 * self.numerator_variance
        with np.errstate(all="ignore"):
            limit = (cross + side * np.sqrt(np.maximum(cross**2 - square * top, 0))) / square
        return np.where((square > 0) & (self.denominator > 0), limit, side * np.inf)


class Confounding(NamedTuple):
    """What a method knows of the confounding. Arrays are shaped (source, model).

    A t interval from replicates would not do for it. nc's τ is a ratio whose denominator may be
    near 0, so it needs Fieller's interval. The error of bg and quiet is mostly systematic, and
    shows in their negative controls and not in replicates.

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
        return cls(tau, ratio, zero + TAU_EDGE, zero, zero + np.maximum(size - 1, 1), correlation)

    @classmethod
    def from_controls(
        cls, offset: Array, df: int, scale: float, correlation: Array
    ) -> "Confounding":
        """Describe an error of B that follows Student's t, in units of the controls' spread."""
        zero, one = np.zeros_like(offset), np.ones_like(offset)
        ratio = Ratio(zero, one, one * scale**2, zero, zero, zero)
        return cls(zero, ratio, zero + np.inf, offset, zero + df, correlation)

    def limit(self, t: Array, side: Array) -> Array:
        """Return the value that lies `t` standard errors below (−1) or above (1) each source's."""
        reach = np.minimum(side * self.ratio.limit(t, side), self.edge)
        return side * np.maximum(reach, side * self.value)


@dataclass(frozen=True)
class Draws:
    """The estimates of some terms, and what shows their uncertainty.

    A term is a mediator, a moderator's level, or a point on a curve.
    """

    parameters: tuple[str, ...]
    estimates: Array  #: (parameter, term)
    replicates: Array  #: (parameter, term, replicate); NaN where one could not be fitted
    size: Array  #: of each term: the number of independent units that it rests on
    scheme: Scheme = "jackknife"
    #: The uncertainty that the replicates leave out. It has one model, or one for each term.
    confounding: Confounding | None = None
    #: (parameter, term, source): the estimates with that source of `confounding` one `STEP` higher.
    shifted: Array | None = None
    standard_errors: Array | None = None  #: (parameter, term), where a formula replaces replicates
    df: Array | None = None  #: (parameter, term): that formula's degrees of freedom
    #: Every parameter gets a plain t interval: δ is no correlation here, and A × B no product.
    is_linear: bool = False
    #: (parameter, term, source): the errors that the sample of stimuli adds, from independent
    #: sources, and (parameter, term): their degrees of freedom.
    item_shifts: Array | None = None
    item_df: Array | None = None

    @classmethod
    def from_estimates(
        cls,
        whole: Estimates,
        replicated: Estimates | None,
        size: Array | float,
        scheme: Scheme = "jackknife",
    ) -> "Draws":
        """Collect an estimator's answers, which have any terms on their first axis.

        A jackknife's start with the whole sample's once more, which is dropped.
        """
        names, n_terms = tuple(parameters(whole)), np.size(whole["A"])
        estimates = _stack(whole, names, n_terms)
        replicates = estimates[..., :0]
        if replicated is not None:
            replicates = _stack(replicated, names, n_terms)
            converged = np.reshape(replicated.get(CONVERGED, np.ones(n_terms)), (n_terms, -1)) != 0
            replicates = np.where(converged & np.isfinite(replicates), replicates, np.nan)
            replicates = replicates[..., 1:] if scheme == "jackknife" else replicates
        return cls(names, estimates[..., 0], replicates, np.broadcast_to(size, n_terms), scheme)

    def with_confounding(self, confounding: Confounding, shifted: Estimates) -> "Draws":
        """Add the confounding's uncertainty. `shifted` has the sources on its last axis."""
        values = _stack(shifted, self.parameters, len(self.size))
        return replace(self, confounding=confounding, shifted=values)

    @classmethod
    def concatenate(cls, many: Sequence["Draws"]) -> "Draws":
        """Put the terms of several that measure no confounding one after the other."""
        arrays: dict[str, Any] = {
            name: np.concatenate([each._arrays[name] for each in many], axis=1)
            for name in many[0]._arrays
        }
        return replace(many[0], **arrays, size=np.concatenate([each.size for each in many]))

    @property
    def n_failed(self) -> int:
        """The number of replicates, over all terms, that lack an effect."""
        effects = self.replicates[np.isin(self.parameters, EFFECTS)]
        return int(np.isnan(effects).any(axis=0).sum())

    def covariance(self, first: int | slice, second: int | slice) -> Array:
        """Return the sampling covariance of the parameters in these rows."""
        pair = self.replicates[first], self.replicates[second]
        covariance = replicate_covariance(*pair, self.scheme, self.size)
        if self.item_shifts is None:
            return covariance
        return covariance + (self.item_shifts[first] * self.item_shifts[second]).sum(axis=-1)

    def only(self, names: Sequence[str]) -> "Draws":
        """Keep these parameters. A × B needs A and B beside it, unless the draws are linear."""
        index = [self.parameters.index(name) for name in names]
        arrays = {name: values[index] for name, values in self._arrays.items()}
        return replace(self, parameters=tuple(names), **arrays)

    def term(self, index: int) -> "Draws":
        """Keep one of a single model's terms."""
        arrays = {name: values[:, [index]] for name, values in self._arrays.items()}
        return replace(self, size=self.size[[index]], **arrays)

    def contrast(self, weights: Array, size: float) -> "Draws":
        """Make a term of each row of `weights`: a sum or difference of one model's terms."""
        return replace(
            self,
            estimates=self.estimates @ weights.T,
            replicates=weights @ self.replicates,
            shifted=None if self.shifted is None else weights @ self.shifted,
            item_shifts=None if self.item_shifts is None else weights @ self.item_shifts,
            item_df=None if self.item_df is None else self.item_df[:, [0] * len(weights)],
            size=np.full(len(weights), size),
            is_linear=True,
        )

    @property
    def _arrays(self) -> dict[str, Any]:
        """The fields whose first axes are (parameter, term)."""
        names = ["estimates", "replicates", "shifted", "standard_errors", "df"]
        names += ["item_shifts", "item_df"]
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


def _stack(estimates: Estimates, names: Sequence[str], n_terms: int) -> Array:
    absent = np.zeros_like(estimates["A"])  # replicates with one run each have no ψ²
    return np.stack([estimates.get(name, absent).reshape(n_terms, -1) for name in names])


def z_from_t(t: Array, df: Array | int) -> Array:
    """Return the normal deviate with the same tail as `t`."""
    return -np.sign(t) * ndtri(np.maximum(stdtr(df, -abs(t)), 1e-300))


def p_from_z(z: Array) -> Array:
    """Return the two-sided p-value of a normal deviate."""
    return 2 * ndtr(-abs(z))


def joint_z(z_a: Array, z_b: Array) -> Array:
    """Return the z of A × B, which is the weaker path's (the test of joint significance)."""
    return np.sign(z_a * z_b) * np.minimum(abs(z_a), abs(z_b))


def false_discovery_p(p_values: Array) -> Array:
    """Adjust by Benjamini and Hochberg's rule. NaN stays NaN and does not count as a test."""
    tested = np.flatnonzero(np.isfinite(p_values))
    descending = tested[np.argsort(-p_values[tested])]
    adjusted = np.full(len(p_values), np.nan)
    ranks = np.arange(len(tested), 0, -1)
    adjusted[descending] = np.minimum.accumulate(p_values[descending] * len(tested) / ranks)
    return adjusted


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
        self.centre = draws.estimates
        self.df = np.minimum(draws.size - 1, 1e9) if draws.df is None else draws.df
        if draws.standard_errors is None:
            self.sampling_variance = draws.covariance(slice(None), slice(None))
        else:
            self.sampling_variance = draws.standard_errors**2
        self.se = np.sqrt(self.sampling_variance)
        if draws.item_shifts is not None and draws.item_df is not None:
            share = np.square(draws.item_shifts).sum(axis=-1) / np.fmax(self.se**2, 1e-300)
            self.df = np.minimum(self.df, 1 / ((1 - share) / self.df + share / draws.item_df))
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

    def margin(self, t: Array, side: Array | int) -> Array:
        """Return how far each limit at `t` standard errors lies below (−1) or above (1)."""
        squares = t**2 * self.sampling_variance
        confounding = self.draws.confounding
        if confounding:
            rises = np.broadcast_to(side, t.shape)[:, None] * self.slopes > 0
            limits = confounding.limit(t[:, None], np.where(rises, 1.0, -1.0))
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
        return sign * t * (t > 2 / _LARGEST_T)  # else rounding error would choose the sign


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
        correlation = np.nan_to_num(errors.draws.covariance(a, b) / (errors.se[a] * errors.se[b]))
    along, across = np.cos(_ANGLES), np.sin(_ANGLES)
    correlation = np.clip(correlation, -1, 1)
    lagging = along * correlation + across * np.sqrt(1 - correlation**2)

    def trace(row: int, reach: Array) -> Array:
        return errors.centre[row] + reach * np.where(reach > 0, above[row], below[row])

    # The first half of these passes through the ends of A's interval, the second through B's.
    products = np.vstack([trace(a, along) * trace(b, lagging), trace(a, lagging) * trace(b, along)])
    return products.min(axis=0), products.max(axis=0)
