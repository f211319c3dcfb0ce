"""A fitted study, read as the population that a later study would be drawn from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.formatting import effects_of
from cma_neuro.mediation.moments import DELTA_EDGE, tau_from_delta
from cma_neuro.planning.population import Truth


@dataclass(frozen=True)
class Pilot:
    """Made of one mediator's saved tables alone, so that a loaded result serves too."""

    runs: pd.DataFrame
    verdict: Any  #: its row of the verdicts
    estimates: pd.DataFrame
    methods: list[str]
    assumed_delta: float | None

    @cached_property
    def _owner(self) -> Array:
        return pd.factorize(self.runs["participant"], use_na_sentinel=False)[0]

    @property
    def n_participants(self) -> int:
        return int(self._owner.max() + 1)

    @property
    def n_runs(self) -> float:
        """The mean number of a participant's runs."""
        return len(self.runs) / self.n_participants

    @property
    def n_trials(self) -> float:
        """The mean number of a run's trials."""
        return float(self.runs["n_trials"].mean())

    def estimate(self, method: str, parameter: str) -> float:
        return effects_of(self.estimates, self.verdict.mediator, method)[parameter].estimate

    @cached_property
    def delta(self) -> tuple[float, str]:
        """The δ that is best known, and where it comes from."""
        if self.assumed_delta is not None:
            return self.assumed_delta, "assumed"
        if self.verdict.verdict == "strong":
            return self.verdict.delta, "nc"
        if "bg" in self.methods:
            return float(np.clip(self.estimate("bg", "delta"), -DELTA_EDGE, DELTA_EDGE)), "bg"
        if self.verdict.verdict == "weak":
            return self.verdict.delta, "nc"
        return 0.0, "unknown"

    @cached_property
    def _scale_ratio(self) -> Array:
        """Each run's k. Whatever δ the table was made at, (σ₂ / σ₁)² = k² + (τ k)²."""
        runs = self.runs
        squares = (runs["sigma2"] / runs["sigma1"]) ** 2 - (runs["B_kkb"] - runs["B"]) ** 2
        return np.sqrt(squares.to_numpy())

    def truth(self, delta: float) -> Truth:
        """Give the population at `delta`.

        A's variances follow from nc's reliabilities, so they hold only what nc could use.
        """
        a, b, c, sigma1, se_a, n = (
            self.runs[name].to_numpy(float)
            for name in ("A", "B_kkb", "C_kkb", "sigma1", "se_A", "n_trials")
        )
        k, tau, a_noise = self._scale_ratio, tau_from_delta(delta), se_a**2
        c, b_noise = c + tau * k * a, k**2 / np.maximum(n - 4, 1)
        c_noise = (k**2 * a_noise + a**2 * b_noise) / (1 - delta**2)
        # As in nc, a run counts for less the noisier it is.
        trust = 1 / ((a_noise + np.median(a_noise)) * (c_noise + np.median(c_noise)))
        noise = np.average(a_noise, weights=trust)
        treatment_variance = np.mean(sigma1**2 / a_noise / (n - 2))
        sigma = np.sqrt(noise * treatment_variance * self.n_trials)

        reliability = np.array([self.verdict.reliability_within, self.verdict.reliability_between])
        within, between = noise * np.nan_to_num(reliability / np.maximum(1 - reliability, 1e-9))
        psi2_a = max((between - within) / self.n_runs, 0)
        observed = pd.Series(a).groupby(self._owner).mean().var()
        equal = np.ones(len(a))
        of_b = self._estimate_variances(b, k.mean() ** 2 / max(self.n_trials - 4, 1), equal)
        of_c = self._estimate_variances(c, np.average(c_noise, weights=trust), trust)
        return Truth(
            A=float(a.mean()),
            B=float(b.mean() - tau * k.mean()),
            C=float(c.mean()),
            delta=float(delta),
            psi2=(float(psi2_a), of_b[0], of_c[0]),
            lambda2=(float(within), of_b[1], of_c[1]),
            sigma=(float(sigma), float(sigma * k.mean() / np.sqrt(1 - delta**2))),
            treatment_variance=float(treatment_variance),
            a_set_aside=float(max(observed - psi2_a - (within + noise) / self.n_runs, 0)),
        )

    def _estimate_variances(
        self, values: Array, noise: float, weight: Array
    ) -> tuple[float, float]:
        """Estimate ψ² and λ² by moments. With one run each, all true variation counts as ψ²."""
        owner, total = self._owner, np.bincount(self._owner, weight)
        share = weight / total[owner]
        means = np.bincount(owner, share * values)
        within = noise
        if self.n_runs > 1:
            squares = weight @ (values - means[owner]) ** 2
            within = max(float(squares / (weight @ (1 - share))), noise)
        of_a_mean = within * np.average(np.bincount(owner, share**2), weights=total)
        return max(float(np.cov(means, aweights=total) - of_a_mean), 0.0), float(within - noise)
