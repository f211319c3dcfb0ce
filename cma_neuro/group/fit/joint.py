"""The estimates and replicates of several mediators in one model."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS
from cma_neuro.group.fit.controls import AmongControls, Comparison, Controls, compared_methods
from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.group.trials.background import Background
from cma_neuro.group.trials.joint import JointTrials
from cma_neuro.mediation.background.calibration import BackgroundSlopes
from cma_neuro.mediation.core.estimates import Estimates
from cma_neuro.mediation.core.moments import RunMoments
from cma_neuro.mediation.core.resampling import bootstrap_weights
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators import joint_noise_corrected, two_stage
from cma_neuro.mediation.estimators.identification import MIN_PARTICIPANTS, RunEvidence
from cma_neuro.mediation.estimators.joint_sample import (
    JointSample,
    error_correlation,
    error_widening,
    with_direct_effect,
)
from cma_neuro.settings import MediationSettings

#: The verdict needs an interval for δ even where none was asked for.
_VERDICT_REPLICATES = 400


class JointFit:
    """The model, and in `fits` each mediator's part of it."""

    def __init__(
        self,
        trials: JointTrials,
        settings: MediationSettings,
        methods: Sequence[str],
        background: Background,
    ) -> None:
        self.trials, self.settings, self.methods = trials, settings, methods
        data, count = trials.together, len(trials.each)
        self.controls = Controls(background, data, trials.names)
        asked = [method for method in BACKGROUND_METHODS if method in methods]
        self.comparisons = {method: self._compare(method) for method in compared_methods(methods)}
        together, *each = (x.moments.map(data.by_unit) for x in (data, *trials.each))
        self.whole = JointSample(
            RunMoments.stack(each),
            settings.delta,
            background={method: self._calibrate(method) for method in asked},
            together=together,
        )
        self.n_units = together.n.shape[-1]
        self.fits: list[MediatorFit] = [HeldMediator(self, index) for index in range(count)]
        self._at_delta: dict[tuple[int, float], Estimates] = {}

    def _compare(self, method: str) -> Comparison:
        """All mediators at once. Each errs more than a control, as far as the others overlap."""
        names = self.trials.names
        comparison = self.controls.compare(method, names)
        found, widening = comparison.found, np.ones((len(comparison.names), 1))
        beyond = self.controls.covariance_beyond(method, names)
        widening[: len(names), 0] = error_widening(self.trials.correlation, beyond)
        found = found._replace(
            standardised=found.standardised / widening, units=found.units * widening
        )
        return comparison._replace(found=found)

    def _calibrate(self, method: str) -> BackgroundSlopes:
        names = self.trials.names
        linked = error_correlation(self.controls.covariance_beyond(method, names))
        slopes = self.comparisons[method].calibrated().of(slice(len(names)))
        return slopes._replace(error_correlation=linked)

    def _weights(self, count: int) -> Array:
        return bootstrap_weights(self.n_units, count, self.settings.seed)

    @cached_property
    def resampled(self) -> Sample:
        """The bootstrap's replicates or, without a bootstrap, the jackknife's."""
        n_boot = self.settings.n_boot
        return self.whole.resampled(self._weights(n_boot)) if n_boot else self.whole.jackknife

    def effects_at(self, sample: Sample, delta: float) -> Estimates:
        """With every mediator's δ at that value. Only C depends on more than a mediator's own."""
        key = id(sample), delta
        if key not in self._at_delta:
            effects = two_stage.population_effects(sample.totals, delta)
            self._at_delta[key] = with_direct_effect(effects)
        return self._at_delta[key]

    @cached_property
    def run_evidence(self) -> joint_noise_corrected.JointEvidence | None:
        """What the runs say about each δ; None where there are too few units to say anything."""
        if self.n_units < MIN_PARTICIPANTS:
            return None
        weights = self._weights(self.settings.n_boot or _VERDICT_REPLICATES)
        with np.errstate(all="ignore"):
            return joint_noise_corrected.assess(self.whole, weights)


class HeldMediator(MediatorFit):
    """One mediator of a joint model. Its runs' A and B are that model's.

    Its runs' C is not: that holds the effects through the other mediators too.
    """

    def __init__(self, model: JointFit, index: int) -> None:
        self.model, self.index = model, index
        super().__init__(model.trials.each[index], model.settings, model.methods, model.controls)
        self._among_controls = AmongControls(self._compare, model.methods)

    def _compare(self, method: str) -> Comparison:
        """This mediator and the background regions, with all mediators in the model."""
        every = self.model.comparisons[method]
        return every.of(np.r_[self.index, len(self.model.fits) : len(every.names)])

    @cached_property
    def run_evidence(self) -> RunEvidence | None:
        joint = self.model.run_evidence
        return joint and RunEvidence(*(values[self.index] for values in joint.own))

    def _estimate(self, sample: Sample, method: str) -> Estimates:
        return self._own(self._of_model(sample).estimate(method))

    def _effects_at(self, sample: Sample, delta: float) -> Estimates:
        return self._own(self.model.effects_at(self._of_model(sample), delta))

    def _of_model(self, sample: Sample) -> Sample:
        return self.model.whole if sample.replicates is None else self.model.resampled

    def _own(self, estimates: Estimates) -> Estimates:
        shape = estimates["A"].shape
        return {name: np.broadcast_to(x, shape)[self.index] for name, x in estimates.items()}
