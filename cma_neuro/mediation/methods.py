"""Every estimator by its name, on one data set and any participant weights."""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation import likelihood, macc, noise_corrected, single_level, two_stage
from cma_neuro.mediation.ascent import Likelihood
from cma_neuro.mediation.estimates import CONVERGED, EFFECTS, Estimates, concatenate
from cma_neuro.mediation.moments import RunFits, RunMoments
from cma_neuro.mediation.totals import Totals

#: These treat all trials as one sample.
POOLED = ("delta", "bk")
#: These assume that nothing confounds the mediator and the outcome.
UNCONFOUNDED = ("kkb", "bk")


class Estimators:
    """Runs estimators on `moments` under each row of `weights`, sharing what they have in common.

    `rough` lets h and m stop as early as suits a bootstrap replicate.
    """

    def __init__(
        self,
        moments: RunMoments,
        weights: Array | None = None,
        *,
        delta: float | None = None,
        macc_compatible: bool = False,
        rough: bool = False,
        n_jobs: int = 1,
    ) -> None:
        self.moments = moments
        self.weights = np.ones((1, moments.n.shape[-1])) if weights is None else weights
        self.delta = delta
        self.macc_compatible = macc_compatible
        self.precision = likelihood.REPLICATE if rough else likelihood.EXACT
        self.n_jobs = n_jobs
        self._ascents: dict[Likelihood, Estimates] = {}

    @cached_property
    def fits(self) -> RunFits:
        return RunFits.from_moments(self.moments)

    @cached_property
    def totals(self) -> Totals:
        return Totals.from_fits(self.fits, self.weights)

    def estimate(self, method: str) -> Estimates:
        """The parameters of `method`. A replicate that cannot be fitted holds NaN."""
        with np.errstate(all="ignore"):
            return self._estimate(method)

    def _estimate(self, method: str) -> Estimates:
        delta = 0.0 if method in UNCONFOUNDED else self.delta
        if method in POOLED:
            assert delta is not None, "the settings require δ for the method 'delta'"
            pooled = RunFits.from_moments(self.moments.pooled(self.weights))
            estimates = single_level.estimate(pooled, delta)
            return {name: estimates[name] for name in EFFECTS}
        if method in ("h", "m"):
            return self._ascend("h" if method == "h" or self.totals.runs.max() == 1 else "m")
        if delta is not None:
            return two_stage.population_estimates(self.totals, delta)
        if method == "h-ts":
            h = self._ascend("h")
            return two_stage.population_estimates(self.totals, h["delta"]) | {
                CONVERGED: h[CONVERGED]
            }
        module = {"nc": noise_corrected, "ts": two_stage}[method]
        return two_stage.population_estimates(self.totals, module.estimate_delta(self.totals))

    def _ascend(self, kind: Likelihood) -> Estimates:
        if kind in self._ascents:
            return self._ascents[kind]
        *leading, n_runs, n_participants = self.moments.n.shape
        nobody = [(0, 0), (0, 0), (0, 1)]
        flat = RunFits.from_moments(
            self.moments.map(lambda x: np.pad(x.reshape(-1, n_runs, n_participants), nobody))
        )
        drawn = np.full(self.weights.shape, -1)  # -1 pads a jackknife's rows with nobody
        for row, counts in zip(drawn, self.weights.astype(int), strict=True):
            row[: counts.sum()] = np.repeat(np.arange(n_participants), counts)

        def fit_batch(problems: Array) -> Estimates:
            data_set, replicate = np.divmod(problems, len(drawn))
            rows = flat[data_set[:, None, None], np.arange(n_runs)[:, None], drawn[replicate, None]]
            with np.errstate(all="ignore"):
                if self.macc_compatible:
                    return macc.estimate(rows, kind, self.delta)
                return likelihood.estimate(rows, kind, self.delta, self.precision)

        # The batches do not depend on the number of workers, so neither do the results.
        problems = np.arange(len(flat.a) * len(drawn))
        size = max(likelihood.BATCH_SIZE // (n_runs * n_participants), 1)
        batches = np.split(problems, problems[size::size])
        if self.n_jobs == 1 or len(batches) == 1:
            parts = list(map(fit_batch, batches))
        else:
            with ThreadPoolExecutor(self.n_jobs) as pool:
                parts = list(pool.map(fit_batch, batches))
        joined = concatenate(parts)
        self._ascents[kind] = {name: x.reshape(*leading, -1) for name, x in joined.items()}
        return self._ascents[kind]
