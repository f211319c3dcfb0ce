"""The mixed model of the paths over runs and participants, and the replicates that reweigh it.

Each coefficient follows the one-way model of equation 3: mean + participant + run. ψ² is the
variance between participants and λ² that between a participant's runs. The likelihood sees
participants with equally many runs only through sums, so its cost is free of their number.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtri

from cma_neuro.arrays import Array
from cma_neuro.mediation.moments import RunFits, delta_from_tau, tau_from_delta

Scheme = Literal["jackknife", "bootstrap"]
MAX_JACKKNIFE = 1000
#: Parameter name to values of the shape ``(..., replicate)``.
Estimates = dict[str, Array]

INDIRECT = ("AB_product", "AB_difference")
EFFECTS = ("delta", "A", "B", "C", "C_total", *INDIRECT)
#: The effects that are the same at any δ.
UNCONFOUNDED = ("A", "C_total")
#: Iterative estimators add this entry: 1 where they converged.
CONVERGED = "converged"

#: Each coefficient is a least-squares slope, plus τ times a bias with its sign if δ moves it.
#: The biases are the scale ratio k, and x = k a.
_SLOPES = {"A": "a", "B": "b", "C": "c", "C_total": "t"}
_BIASES = {"B": ("k", -1), "C": ("x", 1)}
_PRODUCTS = ("aa", "bb", "bk", "kk", "cc", "cx", "xx", "tt")

_TINY = 1e-150
_SCORING_STEPS = 30
#: The search for log(ψ² / λ²) starts from this grid, and narrows it around the best point.
_LOG_RATIOS, _NARROWINGS = np.linspace(-16, 16, 33), 6
#: With fewer problems than this, a step costs much the same however many there are.
_MANY_PROBLEMS = 100
_Z95 = 1.959963984540054


def bootstrap_weights(n_participants: int, n_boot: int, seed: int) -> Array:
    """Draw how often each participant counts in each replicate."""
    drawn = np.random.default_rng(seed).integers(n_participants, size=(n_boot, n_participants))
    flat = (drawn + n_participants * np.arange(n_boot)[:, None]).ravel()
    return np.bincount(flat, minlength=drawn.size).reshape(drawn.shape).astype(float)


def jackknife_weights(n_participants: int) -> Array:
    """Leave out each participant in turn or, in a very large study, each group of them."""
    groups = min(n_participants, MAX_JACKKNIFE)
    return (np.arange(groups)[:, None] != np.arange(n_participants) % groups).astype(float)


def whole_and_jackknife_weights(n_participants: int) -> Array:
    """Return the weights of the whole sample, and then the jackknife's."""
    return np.vstack([np.ones(n_participants), jackknife_weights(n_participants)])


def weighted_sums(terms: Array, weights: Array) -> Array:
    """Sum (..., participant) into (..., replicate), in one matrix product."""
    return (terms.reshape(-1, weights.shape[1]) @ weights.T).reshape(*terms.shape[:-1], -1)


def replicate_covariance(x: Array, y: Array, scheme: Scheme, size: Array | float) -> Array:
    """Return the sampling covariance that the replicates on the last axis show.

    Replicates that are NaN are left out. `size` is the number of units that the values rest on.
    """
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        known = np.isfinite(x) & np.isfinite(y)
        x, y, count = np.where(known, x, 0), np.where(known, y, 0), known.sum(axis=-1)
    else:
        known, count = np.ones(x.shape[-1], bool), np.array(x.shape[-1])
    count = np.where(count > 1, count, np.nan)
    x, y = ((each - (each.sum(axis=-1) / count)[..., None]) * known for each in (x, y))
    products = np.einsum("...r,...r->...", x, y)
    if scheme == "jackknife":
        return products * (1 - 1 / np.minimum(size, count))
    return products / (count - 1) * size / np.maximum(size - 1, 1)


def replicate_skewness(x: Array, scheme: Scheme) -> Array:
    """Return the skewness of the sampling error that the replicates on the last axis show."""
    known = np.isfinite(x)
    with np.errstate(all="ignore"):
        count = known.sum(axis=-1, keepdims=True)
        deviations = np.where(known, x - x.sum(axis=-1, keepdims=True, where=known) / count, 0)
        squares = deviations**2
        skewness = np.nan_to_num((squares * deviations).sum(axis=-1) / squares.sum(axis=-1) ** 1.5)
    # To leave a participant out moves the estimate away from that participant.
    return -skewness if scheme == "jackknife" else skewness * np.sqrt(count[..., 0])


def jackknife_se(replicates: Array) -> Array:
    """Return the standard error that a jackknife's replicates, on the last axis, show."""
    return np.sqrt(jackknife_covariance(replicates, replicates))


def jackknife_covariance(x: Array, y: Array) -> Array:
    """Return the sampling covariance that a jackknife's replicates, on the last axis, show."""
    return replicate_covariance(x, y, "jackknife", x.shape[-1])


class Variances(NamedTuple):
    """A coefficient's variances at the two higher levels."""

    psi2: Array  #: between participants
    lambda2: Array  #: between a participant's runs


class Bounds(NamedTuple):
    """The constraint set of h and m."""

    lower: Variances
    upper: Variances

    def clip(self, variances: Variances) -> Variances:
        """Move the variances to the nearest point within the bounds."""
        return Variances(*map(np.minimum, map(np.maximum, variances, self.lower), self.upper))

    def map(self, function: Callable[[Array], Array]) -> "Bounds":
        return Bounds(*(Variances(*map(function, side)) for side in self))


@dataclass(frozen=True)
class OneWay:
    """Sufficient statistics. The first axis, where there is one, is the distinct run counts."""

    runs: Array  #: runs per participant
    count: Array  #: participants with that many
    sums: Array  #: of their means
    squares: Array  #: of their means
    within_squares: Array  #: about each participant's mean; no first axis

    @classmethod
    def from_runs(cls, values: Array, present: Array, weights: Array) -> "OneWay":
        """Summarise one value of each run that is `present`, for each row of `weights`."""
        values, counts = np.where(present, values, 0), present.sum(axis=-2)
        means = values.sum(axis=-2) / np.maximum(counts, 1)
        within = np.square(values).sum(axis=-2) - counts * means**2
        runs = np.unique(counts[counts > 0])
        member = np.equal.outer(runs, counts) * 1.0
        sums = (
            weighted_sums(x, weights) for x in (member, member * means, member * means**2, within)
        )
        return cls(runs.reshape(-1, *[1] * counts.ndim), *sums)

    @cached_property
    def n_participants(self) -> Array:
        return self.count.sum(axis=0)

    @cached_property
    def n_runs(self) -> Array:
        return (self.count * self.runs).sum(axis=0)

    @cached_property
    def within_df(self) -> Array:
        return (self.count * (self.runs - 1)).sum(axis=0)

    def where(self, chosen: Array) -> "OneWay":
        """Put the problems that the mask `chosen` marks on one axis."""
        count, sums, squares = (
            np.broadcast_to(values, (len(self.runs), *chosen.shape))[:, chosen]
            for values in (self.count, self.sums, self.squares)
        )
        within = np.broadcast_to(self.within_squares, chosen.shape)[chosen]
        return OneWay(self.runs.reshape(-1, 1), count, sums, squares, within)

    def mean_variance(self, variances: Variances) -> Array:
        """Return the variance of a participant's mean."""
        return variances.psi2 + variances.lambda2 / self.runs

    def mean(self, variances: Variances) -> Array:
        """Estimate the population's mean, by generalised least squares."""
        if len(self.runs) == 1:
            return self.sums[0] / self.count[0]
        precision = 1 / self.mean_variance(variances)
        return (precision * self.sums).sum(axis=0) / (precision * self.count).sum(axis=0)

    def scatter(self, mean: Array) -> Array:
        """Return the sums of squares of the participants' means about `mean`."""
        return np.maximum(self.squares - mean * (2 * self.sums - mean * self.count), 0)

    def quadratic_form(self, variances: Variances, mean: Array) -> Array:
        """Return r′ V⁻¹ r, for the runs' residuals r about `mean`."""
        between = (self.scatter(mean) / self.mean_variance(variances)).sum(axis=0)
        return between + self.within_squares / variances.lambda2

    def log_determinant(self, variances: Variances) -> Array:
        """Return the logarithm of the determinant of V, the runs' covariance."""
        between = (self.count * np.log(self.runs * self.mean_variance(variances))).sum(axis=0)
        return between + self.within_df * np.log(variances.lambda2)

    def log_likelihood(self, variances: Variances) -> Array:
        """Return the log-likelihood at the best mean, up to a constant."""
        quadratic = self.quadratic_form(variances, self.mean(variances))
        return -0.5 * (self.log_determinant(variances) + quadratic)


def fit_variances(model: OneWay, *, reml: bool) -> Variances:
    """Fit ψ² and λ² by (restricted) maximum likelihood. With one run each, ψ² is 0."""
    n_runs, n_participants = model.n_runs, model.n_participants
    grand_mean = (model.runs * model.sums).sum(axis=0) / n_runs
    between_squares = (model.runs * model.scatter(grand_mean)).sum(axis=0)
    lambda2 = np.maximum(model.within_squares / np.maximum(model.within_df, 1), _TINY)
    psi2 = (between_squares / (n_participants - reml) - lambda2) * n_participants / n_runs
    pooled = np.maximum((between_squares + model.within_squares) / (n_runs - reml), _TINY)
    variances = _feasible(model, psi2, lambda2, pooled)
    if len(model.runs) == 1:  # equal numbers of runs: the analysis of variance is exact
        return variances
    return _fisher_scoring(model, variances, pooled, reml, _SCORING_STEPS)


def _feasible(model: OneWay, psi2: Array, lambda2: Array, pooled: Array) -> Variances:
    """Where ψ² would not be positive, set it to 0 and λ² to the `pooled` variance of all runs."""
    inside = (psi2 > 0) & (model.within_df > 0)
    return Variances(np.where(inside, psi2, 0), np.where(inside, lambda2, pooled))


def _fisher_scoring(
    model: OneWay, variances: Variances, pooled: Array, reml: bool, steps: int
) -> Variances:
    """Take scoring steps. Most problems settle in a few, and the rest go on without them."""
    for remaining in reversed(range(steps)):
        previous = variances
        psi2, lambda2 = _scoring_step(model, variances, reml)
        variances = _feasible(model, psi2, np.maximum(lambda2, previous.lambda2 / 10), pooled)
        change = abs(variances.psi2 - previous.psi2) + abs(variances.lambda2 - previous.lambda2)
        busy = change > 1e-7 * variances.lambda2
        if not busy.any():
            break
        if remaining == 0:
            rest = _search_ratio(model.where(busy), reml)
        elif busy.size > _MANY_PROBLEMS and busy.mean() < 0.25:
            start = Variances(variances.psi2[busy], variances.lambda2[busy])
            rest = _fisher_scoring(model.where(busy), start, pooled[busy], reml, remaining)
        else:
            continue
        variances.psi2[busy], variances.lambda2[busy] = rest
        break
    return variances


def _search_ratio(model: OneWay, reml: bool) -> Variances:
    """Search for ψ² / λ² where scoring creeps or circles, as when few have a second run.

    At a given ψ² / λ², the best λ² is the quadratic form over its degrees of freedom.
    """
    parts = model.runs, model.count, model.sums, model.squares, model.within_squares
    model = OneWay(*(each[..., None] for each in parts))
    df, best, steps = model.n_runs - reml, np.zeros(model.n_runs.shape), _LOG_RATIOS
    for _ in range(_NARROWINGS):
        ratios = Variances(np.exp(best + steps), np.ones(1))
        lambda2 = np.maximum(model.quadratic_form(ratios, model.mean(ratios)) / df, _TINY)
        deviance = df * np.log(lambda2) + model.log_determinant(ratios)
        if reml:
            deviance += np.log((model.count / model.mean_variance(ratios)).sum(axis=0))
        chosen = deviance.argmin(axis=-1, keepdims=True)
        best, steps = best + steps[chosen], steps / _LOG_RATIOS[-1]
    lambda2 = np.take_along_axis(lambda2, chosen, axis=-1)[:, 0]
    return Variances(np.exp(best[:, 0]) * lambda2, lambda2)


def _information(model: OneWay, variances: Variances) -> tuple[Array, Array, Array]:
    """Return twice Fisher's information of (ψ², λ²) times λ⁴: the entries ψψ, ψλ and λλ."""
    weight = model.count * np.square(variances.lambda2 / model.mean_variance(variances))
    per_run = weight / model.runs
    return weight.sum(axis=0), per_run.sum(axis=0), (per_run / model.runs).sum(axis=0)


def _score(model: OneWay, variances: Variances, reml: bool) -> Variances:
    """Return twice the gradient of the log-likelihood times λ⁴."""
    spread = model.mean_variance(variances)
    excess = model.scatter(model.mean(variances)) - model.count * spread
    if reml:
        excess = excess + model.count / (model.count / spread).sum(axis=0)
    excess = excess * np.square(variances.lambda2 / spread)
    within_excess = model.within_squares - model.within_df * variances.lambda2
    return Variances(excess.sum(axis=0), (excess / model.runs).sum(axis=0) + within_excess)


def _scoring_step(model: OneWay, variances: Variances, reml: bool) -> Variances:
    psi_psi, psi_lambda, lambda_lambda = _information(model, variances)
    lambda_lambda = lambda_lambda + np.maximum(model.within_df, 1)
    score = _score(model, variances, reml)
    determinant = psi_psi * lambda_lambda - psi_lambda**2
    return Variances(
        variances.psi2 + (lambda_lambda * score.psi2 - psi_lambda * score.lambda2) / determinant,
        variances.lambda2 + (psi_psi * score.lambda2 - psi_lambda * score.psi2) / determinant,
    )


def improve_variances(model: OneWay, start: Variances, bounds: Bounds) -> Variances:
    """Take a step within `bounds` that never lowers the likelihood: on λ², then on ψ²."""
    lambda_lambda = _information(model, start)[2] + model.within_df
    step = _score(model, start, reml=False).lambda2 / lambda_lambda
    middle = bounds.clip(Variances(start.psi2, start.lambda2 + step))
    step = _score(model, middle, reml=False).psi2 / _information(model, middle)[0]
    proposal = bounds.clip(Variances(middle.psi2 + step, middle.lambda2))

    before = model.log_likelihood(start)
    for _ in range(20):
        worse = model.log_likelihood(proposal) < before - 1e-11 * abs(before)
        if not worse.any():
            return proposal
        halfway = np.add(start, proposal) / 2
        proposal = Variances(*np.where(worse, halfway, proposal))
    return Variances(*np.where(worse, start, proposal))


def _standard_errors(model: OneWay, variances: Variances) -> Variances:
    """Return the REML estimates' standard errors, from the expected information."""
    share = 1 - 1 / model.n_participants
    psi_psi, psi_lambda, lambda_lambda = (share * x for x in _information(model, variances))
    lambda_lambda = lambda_lambda + np.maximum(model.within_df, 1)
    scale = 2 / (psi_psi * lambda_lambda - psi_lambda**2)
    return Variances(
        variances.lambda2 * np.sqrt(scale * lambda_lambda),
        variances.lambda2 * np.sqrt(scale * psi_psi),
    )


def constraint_set(model: OneWay, *, three_level: bool, floor: float) -> tuple[Variances, Bounds]:
    """Return the REML variances and their 95% intervals, which bound those of h and m.

    An interval on the log scale has no ends at ψ² = 0, so ψ² is first raised to `floor` times the
    standard error that it would have if it were 0.
    """
    fitted = fit_variances(model, reml=True)
    zero = np.zeros_like(fitted.lambda2)
    if not three_level:
        df = model.n_participants - 1
        lower, upper = (df * fitted.lambda2 / chdtri(df, tail) for tail in (0.025, 0.975))
        return fitted, Bounds(Variances(zero, lower), Variances(zero, upper))
    resolution = _standard_errors(model, Variances(zero, fitted.lambda2)).psi2
    fitted = Variances(np.maximum(fitted.psi2, floor * resolution), fitted.lambda2)
    width = np.exp(_Z95 * np.divide(_standard_errors(model, fitted), fitted))
    return fitted, Bounds(Variances(*(fitted / width)), Variances(*(fitted * width)))


@dataclass(frozen=True)
class Totals:
    """Sums over participants from which the closed-form estimators follow at any δ.

    A run's B and C are linear in τ, so their sums of squares are quadratic in it. One matrix
    product with the participant weights then serves every replicate and every δ. Arrays are shaped
    ``(distinct run counts, ..., replicate)``.
    """

    runs: Array
    count: Array
    #: The sum of the participants' means of a value, or of the product of two means, such as "cx".
    between: dict[str, Array]
    #: The sum of such a product about each participant's mean. It lacks the first axis.
    within: dict[str, Array]

    @classmethod
    def by_participant(cls, fits: RunFits, *, means_only: bool = False) -> "Totals":
        """Make each participant's own terms, which `weighted` adds up.

        With `means_only`, products are left out unless the means need the variances for weights.
        """
        run_count, k = fits.present.sum(axis=-2), fits.scale_ratio
        distinct = np.unique(run_count[run_count > 0])
        member = np.equal.outer(distinct, run_count).astype(float)
        runs = {"a": fits.a, "b": fits.b, "c": fits.c, "t": fits.total, "k": k, "x": k * fits.a}
        means = {name: each.sum(axis=-2) / np.maximum(run_count, 1) for name, each in runs.items()}
        within = {}
        if not means_only or len(distinct) > 1:
            for pair in _PRODUCTS:
                means[pair] = means[pair[0]] * means[pair[1]]
                products = (runs[pair[0]] * runs[pair[1]]).sum(axis=-2)
                within[pair] = products - run_count * means[pair]
        between = {name: member * each for name, each in means.items()}
        return cls(distinct.reshape(-1, *[1] * run_count.ndim), member, between, within)

    def weighted(self, weights: Array) -> "Totals":
        """Add up the participants' terms, for each row of `weights`."""
        between, within = (
            {name: weighted_sums(terms, weights) for name, terms in part.items()}
            for part in (self.between, self.within)
        )
        return Totals(self.runs, weighted_sums(self.count, weights), between, within)

    @classmethod
    def concatenate(cls, many: Sequence["Totals"]) -> "Totals":
        """Join batches of data sets that have the same runs."""
        count = np.concatenate([each.count for each in many], axis=-2)
        between = concatenate([each.between for each in many], axis=-2)
        return cls(many[0].runs, count, between, concatenate([x.within for x in many], axis=-2))

    def flat_subset(self, index: Array) -> "Totals":
        """Put the problems at `index`, counted over all axes but the first, on one axis."""
        shape = len(self.runs), -1
        return Totals(
            self.runs.reshape(shape),
            self.count.reshape(shape)[:, index],
            {name: sums.reshape(shape)[:, index] for name, sums in self.between.items()},
            {name: sums.ravel()[index] for name, sums in self.within.items()},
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

        def squares(sums: dict[str, Array]) -> Array:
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
        """The population's A. It is the same at any δ, so all methods share it."""
        return self.mean("A")

    @cached_property
    def mean_total(self) -> Array:
        """The population's total effect, which they share too."""
        return self.mean("C_total")

    def delta_at(self, b: Array | float) -> Array:
        """Find the δ at which the population's B is `b`. At 0 the indirect effect changes sign."""
        count = self.count.sum(axis=0)
        slope = self.between["k"].sum(axis=0) / count
        tau = (self.between["b"].sum(axis=0) / count - b) / slope
        # With unequal runs the participants have weights, which move a little with τ.
        for _ in range(0 if len(self.runs) == 1 else 4):
            tau = tau + (self.mean("B", tau) - b) / slope
        return delta_from_tau(tau)

    def runs_needed(self, delta: Array | float) -> Array:
        """Return the runs a participant that Theorem 6 asks for, if ts is to have one maximum."""
        a, c = (fit_variances(self.model(name, tau_from_delta(delta)), reml=True) for name in "AC")
        with np.errstate(divide="ignore"):
            bound = c.lambda2 / c.psi2 * a.lambda2 / (a.psi2 - a.lambda2) + 1
        return np.where(a.lambda2 >= a.psi2, 2.0, np.maximum(bound, 2.0))

    def log_likelihood(self, delta: Array | float) -> Array:
        """Return ts's profile likelihood. It leaves out A, which does not depend on δ."""
        models = (self.model(name, tau_from_delta(delta)) for name in "BC")
        b, c = (model.log_likelihood(fit_variances(model, reml=False)) for model in models)
        return b + c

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


def parameters(estimates: Estimates) -> list[str]:
    """List the names of all that was estimated."""
    return [name for name in estimates if name != CONVERGED]


def effects(delta: Array | float, a: Array, b: Array, c: Array, total: Array) -> Estimates:
    """Name the paths, and add the two forms of the indirect effect."""
    values = np.broadcast_arrays(delta, a, b, c, total, a * b, total - c)
    return dict(zip(EFFECTS, values, strict=True))


def variance_components(variances: Sequence[Variances], *, three_level: bool) -> Estimates:
    """Name the variances of A, B and C. One run each leaves no ψ² to report."""
    named = list(zip("ABC", variances, strict=True))
    psi2 = {f"psi2_{name}": each.psi2 for name, each in named if three_level}
    return psi2 | {f"lambda2_{name}": each.lambda2 for name, each in named}


def concatenate(parts: Sequence[Estimates], axis: int = -1) -> Estimates:
    """Join batches. A batch that drew only one-run participants has no ψ², which is then 0."""
    joined = {}
    for name in max(parts, key=len):
        arrays = [part[name] if name in part else np.zeros_like(part["A"]) for part in parts]
        joined[name] = np.concatenate(arrays, axis)
    return joined
