"""What every estimator is given: the run moments, participant weights, and the user's choices."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pkgutil import resolve_name
from typing import Any, TypeVar

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.methods import METHODS
from cma_neuro.mediation.background import BackgroundSlopes
from cma_neuro.mediation.mixed_model import (
    Estimates,
    Scheme,
    Totals,
    concatenate,
    whole_and_jackknife_weights,
)
from cma_neuro.mediation.moments import RunFits, RunMoments
from cma_neuro.mediation.run_comparison import (
    BothLevels,
    Equation,
    Terms,
    compare_runs,
    remove_responses,
)

Value = TypeVar("Value")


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
    _unweighted: dict[object, Any] = field(default_factory=dict)

    def resampled(self, weights: Array, scheme: Scheme = "bootstrap") -> "Sample":
        """Return the same data, with a replicate for each row of participant `weights`."""
        return replace(self, replicates=weights, scheme=scheme, rough=True)

    def replace_moments(self, moments: RunMoments) -> "Sample":
        """Keep the user's choices, for other data sets that stand in for this one."""
        return replace(self, moments=moments, background={}, rough=True, _unweighted={})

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

    def once(self, function: Callable[["Sample"], Value]) -> Value:
        """Return the value of a function that ignores the weights. All resamplings share it."""
        if function not in self._unweighted:
            self._unweighted[function] = function(self)
        return self._unweighted[function]

    @property
    def fits(self) -> RunFits:
        """The least-squares fit of each run."""
        return self.once(_fit_runs)

    @property
    def deviations(self) -> BothLevels:
        """How runs and participants differ, beyond all that nc adjusts for."""
        return self.once(_compare_runs)

    @property
    def terms(self) -> Terms:
        """Each participant's share of nc's equation."""
        return self.once(_sum_terms)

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
            return self.once(_sum_by_participant).weighted(self.weights)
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


def _fit_runs(sample: Sample) -> RunFits:
    return RunFits.from_moments(sample.moments)


def _sum_by_participant(sample: Sample) -> Totals:
    return Totals.by_participant(sample.fits, means_only=sample.effects_only)


def _compare_runs(sample: Sample) -> BothLevels:
    moments, fits, count = sample.together, sample.fits, sample.n_joint
    if moments is None:
        return remove_responses(*compare_runs(sample.moments, fits))
    columns = [1, *range(3, count + 2)]
    squares = moments.products[columns, columns] - fits.a * moments.products[0, columns]
    alone = squares / (np.maximum(moments.n - moments.absorbed - 1, 1) * fits.zz)
    inflation = np.where(fits.present > 0, alone / (fits.a_noise + 1e-300), 1)
    both = compare_runs(moments, *(fits[x] for x in range(count)), inflation=list(inflation))
    return remove_responses(*both, 2 * count + 1)


def _sum_terms(sample: Sample) -> Terms:
    moments = sample.together or sample.moments
    return Terms.from_levels(sample.deviations, moments, 2 * sample.n_joint + 1)
