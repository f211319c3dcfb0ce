"""The one way from run moments to a method's `Draws`, and the estimators in closed form.

All of these are Zhao and Luo's two-stage estimator at some δ. kkb takes 0, ts the likeliest, and
nc the one that solves its moment equation. For quiet and bg, B is the mediator's mean slope beyond
the background's scores, and δ follows from that B.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pkgutil import resolve_name
from typing import Any, TypeVar

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.mediation.background import CONTROL_DF, CONTROL_SCALE, BackgroundSlopes
from cma_neuro.mediation.inference import STEP, Confounding, Draws
from cma_neuro.mediation.likelihood import maximise_two_stage
from cma_neuro.mediation.mixed_model import (
    EFFECTS,
    UNCONFOUNDED,
    Estimates,
    OneWay,
    Scheme,
    Totals,
    concatenate,
    effects,
    fit_variances,
    variance_components,
    weighted_sums,
    whole_and_jackknife_weights,
)
from cma_neuro.mediation.moments import RunFits, RunMoments, delta_from_tau, tau_from_delta
from cma_neuro.mediation.run_comparison import (
    BothLevels,
    Equation,
    Terms,
    compare_runs,
    count_compared,
    remove_responses,
    separate_equations,
    solve_tau,
)

Value = TypeVar("Value")


def _unweighted(compute: Callable[["Sample"], Value]) -> cached_property[Value]:
    """Make a property of a sample that its resamplings share, since no weight changes it."""

    def look_up(sample: "Sample") -> Value:
        if compute.__name__ not in sample._shared:
            sample._shared[compute.__name__] = compute(sample)
        return sample._shared[compute.__name__]

    return cached_property(look_up)


@dataclass(frozen=True)
class Sample:
    """Any leading axes of `moments` hold mediators, each in a model of its own.

    In a joint model there is one such axis, and each mediator's moments are those with the other
    mediators' errors held fixed. Each then obeys the paper's model, with a partial correlation for
    δ. Only nc's equation, the controls' errors and the direct effect tie them together.
    """

    moments: RunMoments
    delta: float | None = None  #: the δ that the user assumes
    macc_compatible: bool = False
    n_jobs: int = 1
    background: Mapping[str, BackgroundSlopes] = field(default_factory=dict[str, BackgroundSlopes])
    #: In a joint model: the moments of Z, the first mediator, R, the others and the background.
    together: RunMoments | None = None
    #: How often each participant counts in each replicate; None for the data as they are.
    replicates: Array | None = None
    scheme: Scheme = "bootstrap"  #: how the replicates were made
    rough: bool = False  #: lets iterative estimators stop as early as suits a replicate
    effects_only: bool = False  #: lets estimators leave out the variance components
    _shared: dict[str, Any] = field(default_factory=dict)

    def resampled(self, weights: Array, scheme: Scheme = "bootstrap") -> "Sample":
        """Return the same data, with a replicate for each row of participant `weights`."""
        return replace(self, replicates=weights, scheme=scheme, rough=True)

    def replace_moments(self, moments: RunMoments) -> "Sample":
        """Keep the user's choices, for other data sets that stand in for this one."""
        return replace(self, moments=moments, background={}, rough=True, _shared={})

    def fit_data_sets(self, batches: Iterable[RunMoments], methods: Sequence[str]) -> "Sample":
        """Return a sample whose replicates are other data sets, which come in `batches`.

        Each batch is fitted by the `methods`, and leaves only its sums over the participants.
        """
        totals, equations, estimates = [], [], []
        for batch in map(self.replace_moments, batches):
            totals.append(batch.totals)
            estimates.append({name: batch.estimate(name) for name in methods})
            if "nc" in methods and self.delta is None:
                equations.append(batch.equation._asdict())
        fitted = replace(self)
        cache = vars(fitted)  # where its cached properties look first
        cache["totals"] = Totals.concatenate(totals)
        cache["estimates"] = {x: concatenate([each[x] for each in estimates], -2) for x in methods}
        if equations:
            cache["equation"] = Equation(**concatenate(equations, -2))
        return fitted

    @cached_property
    def jackknife(self) -> "Sample":
        """The whole sample as replicate 0, then the sample without each participant."""
        return self.resampled(whole_and_jackknife_weights(self.moments.n.shape[-1]), "jackknife")

    @property
    def is_one_run(self) -> bool:
        """Whether this is the paper's model of one run, which has standard errors by formula."""
        return self.moments.n.shape[-2:] == (1, 1)

    @property
    def n_joint(self) -> int:
        """The number of mediators in each model."""
        return 1 if self.together is None else len(self.moments.n)

    @property
    def weights(self) -> Array:
        """How often each participant counts, shaped (replicate, participant)."""
        everyone = np.ones((1, self.moments.n.shape[-1]))
        return everyone if self.replicates is None else self.replicates

    @_unweighted
    def fits(self) -> RunFits:
        """The least-squares fit of each run."""
        return RunFits.from_moments(self.moments)

    @_unweighted
    def deviations(self) -> BothLevels:
        """How runs and participants differ, beyond all that nc adjusts for."""
        moments, fits, count = self.together, self.fits, self.n_joint
        if moments is None:
            return remove_responses(*compare_runs(self.moments, fits))
        columns = [1, *range(3, count + 2)]
        squares = moments.products[columns, columns] - fits.a * moments.products[0, columns]
        alone = squares / (np.maximum(moments.n - moments.absorbed - 1, 1) * fits.zz)
        inflation = np.where(fits.present > 0, alone / (fits.a_noise + 1e-300), 1)
        both = compare_runs(moments, *(fits[x] for x in range(count)), inflation=list(inflation))
        return remove_responses(*both, 2 * count + 1)

    @_unweighted
    def terms(self) -> Terms:
        """Each participant's share of nc's equation."""
        moments = self.together or self.moments
        return Terms.from_levels(self.deviations, moments, 2 * self.n_joint + 1)

    @_unweighted
    def _participant_totals(self) -> Totals:
        return Totals.by_participant(self.fits, means_only=self.effects_only)

    @cached_property
    def equation(self) -> Equation:
        """nc's moment equation, in each replicate."""
        equation = self.terms.equation(self.weights)
        if self.together is None:
            return equation
        # In these units the matrix is all but symmetric, and free of the mediators' own units.
        units = self.fits.scale_ratio.sum(axis=(-2, -1))[:, None, None]
        numerator, denominator = units * equation.numerator, units[:, None] * equation.denominator
        return equation._replace(numerator=numerator, denominator=denominator)

    @cached_property
    def totals(self) -> Totals:
        """The sums that the two-stage estimators need, in each replicate."""
        if not self.moments.is_pooled:
            return self._participant_totals.weighted(self.weights)
        # Each replicate stands where a participant would, with a single run.
        return Totals.by_participant(self.pooled_fits.map(lambda values: values[..., None, :]))

    @cached_property
    def pooled_fits(self) -> RunFits:
        """The fit of all rows as one run, in each replicate."""
        if self.together is None:
            return RunFits.from_moments(self.moments.pooled(self.weights))
        return RunFits.from_moments(self.together.pooled(self.weights).hold_others(self.n_joint))

    @cached_property
    def estimates(self) -> dict[str, Estimates]:
        """Those that have been made so far, by method."""
        return {}

    def estimate(self, name: str) -> Estimates:
        """Estimate the parameters by a method. A replicate that cannot be fitted holds NaN."""
        if name not in self.estimates:
            method = METHODS[name]
            estimator = resolve_name(f"cma_neuro.mediation.{method.estimator}")
            with np.errstate(all="ignore"):
                self.estimates[name] = estimator(self, method.assumed_delta(self.delta))
        return self.estimates[name]


def estimate_two_stage(sample: Sample, delta: Array | float | None) -> Estimates:
    """Estimate the effects and the REML variances, at `delta` or at the likeliest δ."""
    totals = sample.totals
    delta = maximise_two_stage(totals) if delta is None else delta
    if sample.effects_only or sample.moments.is_pooled:
        return _estimate_effects(sample, delta)
    models = [totals.model(name, tau_from_delta(delta)) for name in "ABC"]
    variances = [fit_variances(model, reml=True) for model in models]
    a, b, c = map(OneWay.mean, models, variances)
    components = variance_components(variances, three_level=bool(totals.runs.max() > 1))
    return _with_direct_effect(sample, effects(delta, a, b, c, totals.mean_total) | components)


def estimate_nc(sample: Sample, delta: Array | float | None) -> Estimates:
    """Estimate the effects at `delta`, or at the δ that solves nc's moment equation."""
    return estimate_two_stage(sample, solve_for_delta(sample) if delta is None else delta)


def solve_for_delta(sample: Sample) -> Array:
    """Solve nc's moment equation for each mediator and replicate."""
    tau = solve_tau(*sample.equation.combine())
    return delta_from_tau(tau if sample.together else tau[0])


def estimate_bg(sample: Sample, delta: float | None) -> Estimates:
    """Estimate the effects beyond the activity that all background regions share."""
    return _estimate_beyond(sample, sample.background["bg"])


def estimate_quiet(sample: Sample, delta: float | None) -> Estimates:
    """Estimate the effects beyond the activity that the quiet regions share."""
    return _estimate_beyond(sample, sample.background["quiet"])


def _estimate_beyond(sample: Sample, found: BackgroundSlopes) -> Estimates:
    if sample.moments.is_pooled:  # the controls' spread holds all of the one slope's error
        b = found.b[..., None].repeat(len(sample.weights), -1)
    else:
        known = np.isfinite(found.slopes)
        sums = weighted_sums(np.where(known, found.slopes, 0), sample.weights)
        b = found.replicate_b(sums / weighted_sums(known * 1.0, sample.weights))
    return estimate_two_stage(sample, sample.totals.delta_at(b))


def estimate_pooled(sample: Sample, delta: float) -> Estimates:
    """Estimate the effects from all trials of the sample as one run."""
    estimates = estimate_runs(sample.pooled_fits, delta)
    if sample.is_one_run:  # only there do the error scales describe anything
        return estimates
    return _with_direct_effect(sample, {name: estimates[name] for name in EFFECTS})


def _estimate_effects(sample: Sample, delta: Array | float) -> Estimates:
    """Estimate the population's effects at a given δ."""
    totals, tau = sample.totals, tau_from_delta(delta)
    b, c = totals.mean("B", tau), totals.mean("C", tau)
    return _with_direct_effect(sample, effects(delta, totals.mean_a, b, c, totals.mean_total))


def _with_direct_effect(sample: Sample, each: Estimates) -> Estimates:
    """In a joint model, make C what bypasses all mediators, and drop each one's variances of C."""
    if sample.together is None:
        return each
    kept = {name: values for name, values in each.items() if not name.endswith("2_C")}
    return kept | {"C": each["C_total"] - each["AB_difference"].sum(axis=0)}


def estimate_runs(fits: RunFits, delta: Array | float) -> Estimates:
    """Estimate each run's own effects and error scales at this δ (Theorems 1 and 2)."""
    a, b, c = fits.coefficients(tau_from_delta(delta))
    return effects(delta, a, b, c, fits.total) | {
        "sigma1": np.sqrt(fits.rss_m / fits.n),
        "sigma2": np.sqrt(fits.rss_r / fits.n / (1 - delta**2)),
    }


def standard_errors(
    fits: RunFits, delta: Array | float, *, known_scales: bool = False
) -> Estimates:
    """Return one run's standard errors, by Theorems A.1 and A.2 and Corollary A.1.

    The theorems take σ₂/σ₁ as known, and their interval for B covers too seldom away from δ = 0.
    Unless `known_scales` is set, the variance of that ratio is added.
    """
    point = estimate_runs(fits, delta)
    a, b, sigma1, sigma2 = (point[name] for name in ("A", "B", "sigma1", "sigma2"))
    var_a = sigma1**2 / fits.zz
    var_b = (sigma2 / sigma1) ** 2 / fits.n * (1 - delta**2 if known_scales else 1)
    var_indirect = b**2 * var_a + a**2 * var_b
    variances = {
        "delta": 0 * var_a,
        "A": var_a,
        "B": var_b,
        "C": sigma2**2 / fits.zz + a**2 * var_b,
        "C_total": ((b * sigma1) ** 2 + 2 * b * delta * sigma1 * sigma2 + sigma2**2) / fits.zz,
        "AB_product": var_indirect,
        "AB_difference": var_indirect,
        "sigma1": sigma1**2 / (2 * fits.n),
        "sigma2": sigma2**2 / (2 * fits.n),
    }
    return {name: np.sqrt(variance) for name, variance in variances.items()}


@np.errstate(all="ignore")
def draw_method(whole: Sample, resampled: Sample, method: str) -> Draws:
    """Fit a method to the `whole` sample and to its replicates."""
    point = whole.estimate(method)
    if whole.is_one_run:  # its only replicates are the wild bootstrap's
        n_trials = whole.moments.n.sum()
        return Draws.from_estimates(point, resampled.estimate(method), n_trials, "bootstrap")
    if method == "nc" and whole.delta is None:
        draws = _collect(whole, resampled, point, estimate_two_stage(resampled, point["delta"]))
        confounding = measure_tau(whole, resampled)
        copies, steps = _copy_by_source(whole)
        shifted_delta = delta_from_tau(tau_from_delta(point["delta"]) + steps)
    elif method in BACKGROUND_METHODS:
        draws = _collect(whole, resampled, point, resampled.estimate(method), UNCONFOUNDED)
        found = whole.background[method]
        confounding = _measure_error_of_b(found, method)
        copies, steps = _copy_by_source(whole)
        shifted_delta = copies.totals.delta_at(found.b[..., None] + steps * found.spread[..., None])
    else:
        return _collect(whole, resampled, point, resampled.estimate(method))
    return draws.with_confounding(confounding, estimate_two_stage(copies, shifted_delta))


def measure_tau(whole: Sample, resampled: Sample) -> Confounding:
    """Describe the uncertainty of each mediator's τ, from the replicates of nc's equation."""
    count, scheme = whole.n_joint, resampled.scheme
    size = np.reshape(count_compared(whole.together or whole.moments), (1, -1))
    numerator, denominator = resampled.equation.combine()
    if scheme != "jackknife":  # whose first replicate is the whole sample already
        top, bottom = whole.equation.combine()
        numerator = np.append(top, numerator.reshape(*top.shape[:-1], -1), axis=-1)
        denominator = np.append(bottom, denominator.reshape(*bottom.shape[:-1], -1), axis=-1)
    tau = solve_tau(numerator[..., :1], denominator[..., :1]).reshape(count, size.size, 1)
    numerator = numerator.reshape(count, size.size, -1)
    denominator = denominator.reshape(count, count, size.size, -1)
    ratios = separate_equations(numerator, denominator, tau, scheme, size)
    return Confounding.from_equations(tau[..., 0], *ratios, scheme, size)


def _measure_error_of_b(found: BackgroundSlopes, method: str) -> Confounding:
    """Describe the error that the controls lead one to expect in each mediator's B."""
    df, scale, correlation = CONTROL_DF[method], CONTROL_SCALE[method], found.error_correlation
    if correlation is None:  # each mediator is a model with one source
        return Confounding.from_controls(
            found.offset[None], df, scale, np.ones((1, 1, len(found.b)))
        )
    return Confounding.from_controls(found.offset[:, None], df, scale, correlation[..., None])


def draw_at_delta(whole: Sample, resampled: Sample, delta: float) -> Draws:
    """Fit the effects that follow if `delta` is the true δ."""
    point, replicates = (_estimate_effects(x, delta) for x in (whole, resampled))
    return _collect(whole, resampled, point, replicates)


def draw_single_run(whole: Sample, delta: float) -> Draws:
    """Fit one run at this δ, with standard errors by formula.

    macc's are the theorems' own, which divide by the number of trials whatever the covariates.
    """
    fits = whole.fits
    point = estimate_runs(fits, delta)
    if not whole.macc_compatible:
        draws = Draws.from_estimates(point, None, fits.df.item())
        return _use_least_squares_errors(draws, fits, draws.parameters)
    errors = standard_errors(fits, delta, known_scales=True)
    se = np.array([errors[name].ravel() for name in point])
    return replace(Draws.from_estimates(point, None, np.inf), standard_errors=se, is_linear=True)


def draw_unconfounded(whole: Sample, method: str) -> Draws:
    """Fit a method without its own replicates. A jackknife serves for what holds at any δ."""
    point = whole.estimate(method)
    ordinary = _estimate_effects(whole.jackknife, 0.0)
    unknown = np.full_like(ordinary["A"], np.nan)
    replicates = {name: ordinary[name] if name in UNCONFOUNDED else unknown for name in point}
    return _collect(whole, whole.jackknife, point, replicates)


def _collect(
    whole: Sample,
    resampled: Sample,
    point: Estimates,
    replicates: Estimates,
    by_formula: Sequence[str] = EFFECTS,
) -> Draws:
    """Gather the draws. With one row a person, some standard errors come `by_formula`."""
    draws = Draws.from_estimates(point, replicates, whole.moments.n_participants, resampled.scheme)
    if whole.moments.design != "people" or whole.together or resampled.scheme != "jackknife":
        return draws
    return _use_least_squares_errors(draws, whole.pooled_fits, by_formula)


def _use_least_squares_errors(draws: Draws, fits: RunFits, names: Sequence[str]) -> Draws:
    """Give some parameters of a single fit the standard errors and freedom of least squares."""
    delta = draws.estimates[draws.parameters.index("delta")].reshape(fits.n.shape)
    errors = standard_errors(fits, delta)
    se = np.sqrt(draws.covariance(slice(None), slice(None)))
    # The regressions on the treatment alone have one more than that on the mediator too.
    df = fits.df.ravel() - ~np.isin(draws.parameters, (*UNCONFOUNDED, "sigma1"))[:, None]
    for row, name in enumerate(draws.parameters):
        if name in names:
            se[row] = errors[name].ravel() * np.sqrt(fits.n.ravel() / df[row])
    return replace(draws, standard_errors=se, df=df)


def _copy_by_source(whole: Sample) -> tuple[Sample, Array | float]:
    """Return a copy of the sample for each source of confounding, and the step to take in it."""
    if whole.together is None:
        return whole, STEP
    return whole.resampled(whole.weights.repeat(whole.n_joint, 0)), STEP * np.eye(whole.n_joint)
