"""The estimates and replicates of one mediator."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from cma_neuro.config.methods import METHODS
from cma_neuro.group.fit.choice import MethodError
from cma_neuro.group.fit.controls import AmongControls, Comparison, Controls
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.mediation.background.calibration import BackgroundSlopes
from cma_neuro.mediation.core.binary_runs import with_common_noise
from cma_neuro.mediation.core.draws import Draws, Scheme
from cma_neuro.mediation.core.estimates import Estimates, parameters
from cma_neuro.mediation.core.moments import RunFits
from cma_neuro.mediation.core.resampling import bootstrap_weights
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators import single_level, two_stage
from cma_neuro.mediation.estimators.identification import MIN_PARTICIPANTS, RunEvidence, assess
from cma_neuro.mediation.estimators.run_comparison import uses_scatter
from cma_neuro.mediation.paper.wild import wild_moments
from cma_neuro.settings import MediationSettings


class MediatorFit:
    """Everything is computed when it is first asked for."""

    def __init__(
        self,
        data: UsableTrials,
        settings: MediationSettings,
        methods: Sequence[str],
        controls: Controls,
        n_jobs: int = 1,
    ) -> None:
        self.data, self.settings, self.methods = data, settings, methods
        self.controls, self.n_jobs = controls, n_jobs
        self.name, self.outcome = data.name, data.layout.columns["outcome"]
        self.levels, self.n_units = data.levels, data.cells.shape[1]
        self.moments = data.moments.map(data.by_unit)
        self._among_controls = AmongControls(partial(controls.compare, held=[self.name]), methods)
        self._draws: dict[str, Draws] = {}

    def assumed_delta(self, method: str) -> float | None:
        return METHODS[method].assumed_delta(self.settings.delta)

    @property
    def run_comparers(self) -> list[str]:
        """The methods that take δ from how runs differ."""
        return [name for name in self.methods if METHODS[name].compares_runs(self.settings.delta)]

    @property
    def compares_levels(self) -> bool:
        """Whether δ shows both within participants and between them."""
        enough = self.levels == 3 and self.n_units >= MIN_PARTICIPANTS
        return enough and not uses_scatter(self.moments)

    @property
    def comparisons(self) -> dict[str, Comparison]:
        return self._among_controls.comparisons

    @property
    def calibrated(self) -> dict[str, BackgroundSlopes]:
        return self._among_controls.calibrated

    @cached_property
    def whole(self) -> Sample:
        return Sample(
            self.moments,
            self.settings.delta,
            self.settings.macc_compatible,
            self.n_jobs,
            background=self._among_controls,
        )

    @property
    def fits(self) -> RunFits:
        return self.whole.fits

    @cached_property
    def point(self) -> dict[str, Estimates]:
        """Each method's estimates from the whole sample."""
        point = {method: self._estimate(self.whole, method) for method in self.methods}
        for method, estimates in point.items():
            if not all(np.isfinite(estimates[name]).all() for name in parameters(estimates)):
                raise MethodError(
                    self.data.layout.source,
                    method,
                    f"has no finite answer for {self.name!r}. "
                    "Check whether runs or participants are copies of each other, "
                    "or the covariates leave no difference between them.",
                )
        return point

    @cached_property
    def resampled(self) -> Sample | None:
        """The bootstrap's replicates, if there are any."""
        settings = self.settings
        if settings.n_boot == 0:
            return None
        if settings.bootstrap == "participant":
            weights = bootstrap_weights(self.n_units, settings.n_boot, settings.seed)
            return None if self.levels == 1 else self.whole.resampled(weights)
        delta = settings.delta
        if delta is None:
            estimable = self.n_units >= MIN_PARTICIPANTS
            delta = self.whole.estimate("nc")["delta"].item() if estimable else 0.0
        moments = wild_moments(
            self.data.trials, self.moments, self.data.cells, delta, settings.n_boot, settings.seed
        )
        if self.data.layout.binary:
            moments = with_common_noise(moments)
        return self.whole.with_moments(moments)

    def draws(self, method: str) -> Draws:
        if method not in self._draws:
            if self.levels == 1 and self.resampled is None:
                self._draws[method] = self.draws_at(self.assumed_delta(method) or 0.0)
            else:
                replicates = self._estimate(self.resampled, method) if self.resampled else None
                self._draws[method] = self._as_draws(self.point[method], replicates)
        return self._draws[method]

    def draws_at(self, delta: float) -> Draws:
        """The effects if `delta` is the true δ. Without a bootstrap, a jackknife serves."""
        if self.levels == 1:
            compatible = self.settings.macc_compatible
            return single_level.as_draws(self.fits, delta, macc_compatible=compatible)
        whole = self._effects_at(self.whole, delta)
        if self.resampled:
            return self._as_draws(whole, self._effects_at(self.resampled, delta))
        jackknife = self._effects_at(self.whole.jackknife, delta)
        without_each = {name: values[1:] for name, values in jackknife.items()}
        return Draws.of(whole, without_each, self.n_units, "jackknife")

    @cached_property
    def run_evidence(self) -> RunEvidence | None:
        """What the runs say about δ; None where there are too few units to say anything."""
        if self.n_units < MIN_PARTICIPANTS:
            return None
        with np.errstate(all="ignore"):
            return assess(self.whole, self.resampled.replicates if self.resampled else None)

    def _as_draws(self, whole: Estimates, replicates: Estimates | None) -> Draws:
        size = self.n_units if self.levels > 1 else int(self.moments.n.sum())
        scheme: Scheme = "wild" if self.settings.bootstrap == "wild" else "bootstrap"
        return Draws.of(whole, replicates, size, scheme)

    def _estimate(self, sample: Sample, method: str) -> Estimates:
        if self.levels == 1:
            return _flat(single_level.of_runs(sample.fits, self.assumed_delta(method) or 0.0))
        return _flat(sample.estimate(method))

    def _effects_at(self, sample: Sample, delta: float) -> Estimates:
        return _flat(two_stage.population_effects(sample.totals, delta))


def _flat(estimates: Estimates) -> Estimates:
    return {name: np.ravel(values) for name, values in estimates.items()}
