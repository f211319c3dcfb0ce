"""The fit of named mediators: one alone, or several in a joint model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.group.fit.choice import MethodError
from cma_neuro.group.fit.controls import Comparison, Controls
from cma_neuro.group.fit.model import ModelFit
from cma_neuro.group.trials.joint import JointTrials
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.mediation.background.calibration import BackgroundSlopes
from cma_neuro.mediation.core.binary_runs import equalise_noise
from cma_neuro.mediation.core.draws import Draws
from cma_neuro.mediation.core.estimates import Estimates, parameters
from cma_neuro.mediation.core.moments import RunFits, RunMoments, delta_from_tau
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators import single_level
from cma_neuro.mediation.estimators.identification import MIN_PARTICIPANTS, RunEvidence
from cma_neuro.mediation.estimators.joint_sample import error_correlation, error_widening
from cma_neuro.mediation.estimators.run_comparison import uses_scatter
from cma_neuro.mediation.paper.wild import wild_moments
from cma_neuro.settings import MediationSettings


def fit_mediators(
    trials: UsableTrials | JointTrials,
    settings: MediationSettings,
    methods: Sequence[str],
    controls: Controls,
    n_jobs: int = 1,
) -> list["MediatorFit"]:
    """Set up the model of one mediator or of several, and return each mediator's part of it."""
    is_one_run = isinstance(trials, UsableTrials) and trials.levels == 1
    model = (SingleRunFit if is_one_run else NamedFit)(trials, settings, methods, controls, n_jobs)
    return [MediatorFit(model, index) for index in range(len(model.each))]


class NamedFit(ModelFit):
    """One model, with its trials and its background. A mediator alone is a joint model of one."""

    def __init__(
        self,
        trials: UsableTrials | JointTrials,
        settings: MediationSettings,
        methods: Sequence[str],
        controls: Controls,
        n_jobs: int,
    ) -> None:
        self.joint = trials if isinstance(trials, JointTrials) else None
        self.each = trials.each if isinstance(trials, JointTrials) else [trials]
        self.methods, self.controls = methods, controls
        self.names = [data.name for data in self.each]
        asked = [method for method in BACKGROUND_METHODS if method in methods]
        if asked and self.names[0] in controls.names:
            # The look-alikes need bg's comparison, even where quiet alone was asked for.
            self.comparisons = {x: self._compare(x) for x in dict.fromkeys([*asked, "bg"])}
        else:
            self.comparisons = {}
        self.calibrated = {method: each.calibrated() for method, each in self.comparisons.items()}
        together = self.joint.together if self.joint else None
        whole = Sample(
            RunMoments.stack([data.moments.map(data.by_unit) for data in self.each]),
            settings.delta,
            settings.macc_compatible,
            n_jobs,
            background={method: self._own_slopes(method) for method in self.calibrated},
            together=together.moments.map(together.by_unit) if together else None,
        )
        super().__init__(whole, settings)

    @cached_property
    def bootstrap(self) -> Sample:
        """The bootstrap's replicates. The wild one's are data sets that are made from nc's fit."""
        settings, data, delta = self.settings, self.each[0], self.settings.delta
        if settings.bootstrap != "wild":
            return super().bootstrap
        if delta is None:
            delta = self.run_evidence.delta.item() if self.run_evidence else 0.0
        moments = data.moments.map(data.by_unit)
        made = wild_moments(data.trials, moments, data.cells, delta, settings.n_boot, settings.seed)
        return self.whole.replace_moments(equalise_noise(made) if data.layout.binary else made)

    def _compare(self, method: str) -> Comparison:
        """Put the mediators among the controls. Where they overlap, each errs more than those."""
        comparison = self.controls.compare(method, self.names)
        if self.joint is None:
            return comparison
        found, widening = comparison.found, np.ones((len(comparison.names), 1))
        beyond = self.controls.covariance_beyond(method, self.names)
        widening[: len(self.names), 0] = error_widening(self.joint.correlation, beyond)
        found = found._replace(
            standardised=found.standardised / widening, units=found.units * widening
        )
        return comparison._replace(found=found)

    def _own_slopes(self, method: str) -> BackgroundSlopes:
        slopes = self.calibrated[method][: len(self.names)]
        if self.joint is None:
            return slopes
        beyond = self.controls.covariance_beyond(method, self.names)
        return replace(slopes, error_correlation=error_correlation(beyond))


class SingleRunFit(NamedFit):
    """The paper's model of one run, which has standard errors by formula."""

    def estimate(self, method: str, sample: Sample) -> Estimates:
        """Return the run's estimates at the δ that the method assumes."""
        return single_level.estimate_runs(sample.fits[:, 0], self._assumed_delta(method))

    def draws_at(self, delta: float) -> Draws:
        """Return the effects that follow if `delta` is the true δ."""
        compatible = self.settings.macc_compatible
        return single_level.draw_single_run(self.whole.fits, delta, macc_compatible=compatible)

    @cached_property
    def sign_change_delta(self) -> Array:
        """The δ at which the indirect effect changes sign."""
        return delta_from_tau(self.whole.fits.b / self.whole.fits.scale_ratio).ravel()

    def _draw(self, method: str) -> Draws:
        if not (self.settings.bootstrap == "wild" and self.settings.n_boot):
            return self.draws_at(self._assumed_delta(method))
        point, replicates = (self.estimate(method, x) for x in (self.whole, self.bootstrap))
        return Draws.from_estimates(point, replicates, self.whole.moments.n.sum(), "bootstrap")

    def _assumed_delta(self, method: str) -> float:
        return METHODS[method].assumed_delta(self.settings.delta) or 0.0


class MediatorFit:
    """One mediator's part of a model, which is what the checks and the tables read.

    In a joint model, its runs' A and B are that model's. Its runs' C is not: that holds the effects
    through the other mediators too.
    """

    def __init__(self, model: NamedFit, index: int) -> None:
        self.model, self.index, self.data = model, index, model.each[index]
        self.settings, self.methods, self.controls = model.settings, model.methods, model.controls
        self.name, self.outcome = self.data.name, self.data.layout.columns["outcome"]
        self.levels, self.n_units = self.data.levels, model.n_units
        self.moments = self.data.moments.map(self.data.by_unit)
        #: Its own data, without an axis of mediators.
        self.whole = Sample(self.moments, self.settings.delta, self.settings.macc_compatible)

    @property
    def fits(self) -> RunFits:
        """The least-squares fit of each run."""
        return self.whole.fits

    @property
    def run_comparers(self) -> list[str]:
        """The methods that take δ from how runs differ."""
        return [name for name in self.methods if METHODS[name].compares_runs(self.settings.delta)]

    @property
    def bootstrapped_methods(self) -> list[str]:
        """The methods whose standard errors come from a bootstrap."""
        if self.levels == 1 and self.settings.bootstrap != "wild":
            return []
        return [name for name in self.methods if self.settings.bootstraps(name)]

    @property
    def compares_levels(self) -> bool:
        """Whether δ shows both within participants and between them."""
        enough = self.levels == 3 and self.n_units >= MIN_PARTICIPANTS
        return enough and not uses_scatter(self.moments)

    @cached_property
    def comparisons(self) -> dict[str, Comparison]:
        """By method: this mediator and then the background regions."""
        return {x: each.select(self._rows(each)) for x, each in self.model.comparisons.items()}

    @cached_property
    def calibrated(self) -> dict[str, BackgroundSlopes]:
        """By method: the slopes of those regions, with their errors."""
        every = self.model.comparisons
        return {x: each[self._rows(every[x])] for x, each in self.model.calibrated.items()}

    @cached_property
    def point(self) -> dict[str, Estimates]:
        """Each method's estimates from the whole sample."""
        return {method: self._estimate(method) for method in self.methods}

    def draws(self, method: str) -> Draws:
        """Return a method's estimates and their uncertainty. Raise if any method has none."""
        _ = self.point
        return self.model.draws(method).term(self.index)

    @cached_property
    def run_evidence(self) -> RunEvidence | None:
        """What the runs say about δ; None where there are too few units to say anything."""
        every = self.model.run_evidence
        return every and RunEvidence(*(values[self.index] for values in every))

    def _rows(self, comparison: Comparison) -> Array:
        return np.r_[self.index, len(self.model.each) : len(comparison.names)]

    def _estimate(self, method: str) -> Estimates:
        every = self.model.estimate(method, self.model.whole)
        own = {name: values[self.index] for name, values in every.items()}
        if not all(np.isfinite(own[name]).all() for name in parameters(own)):
            raise MethodError(
                self.data.layout.source,
                method,
                f"has no finite answer for {self.name!r}. Check whether runs or participants are "
                "copies of each other, or the covariates leave no difference between them.",
            )
        return own
