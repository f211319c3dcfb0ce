"""The fit that named, searched, joint and voxel analyses share, with mediators on an array axis."""

from functools import cached_property

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.methods import METHODS
from cma_neuro.mediation import method_draws
from cma_neuro.mediation.core.draws import Draws
from cma_neuro.mediation.core.estimates import Estimates
from cma_neuro.mediation.core.resampling import bootstrap_weights
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators.identification import MIN_PARTICIPANTS, RunEvidence, assess
from cma_neuro.mediation.estimators.two_stage import delta_at
from cma_neuro.settings import MediationSettings


class ModelFit:
    """The estimates of a sample's mediators. Each is computed when it is first asked for."""

    def __init__(self, whole: Sample, settings: MediationSettings) -> None:
        self.whole, self.settings = whole, settings
        self.n_units = whole.moments.n.shape[-1]
        self._draws: dict[str, Draws] = {}

    def estimate(self, method: str, sample: Sample) -> Estimates:
        """Return a method's estimates from the whole sample, or from its replicates."""
        return sample.estimate(method)

    def draws(self, method: str) -> Draws:
        """Return a method's estimates and their uncertainty, with a term for each mediator."""
        if method not in self._draws:
            self._draws[method] = self._draw(method)
        return self._draws[method]

    def draws_at(self, delta: float) -> Draws:
        """Return the effects that follow if `delta` is every mediator's true δ."""
        return method_draws.draw_at_delta(self.whole, self.resampled("kkb"), delta)

    def resampled(self, method: str) -> Sample:
        """Return the replicates that a method's standard errors come from."""
        return self.bootstrap if self.settings.bootstraps(method) else self.whole.jackknife

    @cached_property
    def bootstrap(self) -> Sample:
        """The bootstrap's replicates."""
        weights = bootstrap_weights(self.n_units, self.settings.n_boot, self.settings.seed)
        return self.whole.resampled(weights)

    @cached_property
    def run_evidence(self) -> RunEvidence | None:
        """What the runs say about each δ; None where there are too few units to say anything."""
        return assess(self.whole) if self.n_units >= MIN_PARTICIPANTS else None

    @cached_property
    def sign_change_delta(self) -> Array:
        """The δ at which each mediator's indirect effect changes sign."""
        with np.errstate(all="ignore"):
            return delta_at(self.whole.totals, 0.0).ravel()

    def _draw(self, method: str) -> Draws:
        # n_boot=0 spares the slow methods their replicates, but a search must have its tests.
        spared = METHODS[method].bootstrapped and not self.settings.n_boot
        if spared and not self.settings.searches_regions:
            return method_draws.draw_unconfounded(self.whole, method)
        return method_draws.draw_method(self.whole, self.resampled(method), method)
