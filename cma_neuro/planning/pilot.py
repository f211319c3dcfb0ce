"""A fitted study, read as the population that a later study would be drawn from."""

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS
from cma_neuro.errors import DataError, UsageError, counted, suggest
from cma_neuro.formatting import effects_of
from cma_neuro.group.checks.diagnostics import SLOPES
from cma_neuro.group.findings import Findings
from cma_neuro.group.result import MediationResult
from cma_neuro.mediation.moments import DELTA_EDGE, tau_from_delta
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS
from cma_neuro.planning.population import Truth
from cma_neuro.planning.power import Brain, Brains, slope_df


class Pilot:
    """One mediator of a result. Only saved tables are read, so that a loaded result serves too."""

    def __init__(self, result: MediationResult, mediator: str | None) -> None:
        about = result.description
        if about.voxels or result.settings.joint:
            raise UsageError(
                "A plan is for one mediator, and the pilot is a map of voxels or a joint model. "
                "Fit one region alone, and plan from that."
            )
        if about.design != "trials":
            raise UsageError(
                "A plan is for a treatment that varies between the trials of a run, and the "
                f"pilot's varies between {about.design}."
            )
        name = mediator or about.mediators[0]
        if name not in about.detailed:
            raise UsageError(
                f"The pilot has no fit of {name!r} to plan from; a search keeps one for its top "
                f"candidate alone. {suggest(name, about.detailed)}"
            )
        self._result, self._name, self._finding = result, name, Findings(result)[name]
        self._runs = result.runs[result.runs["mediator"] == name]
        self._verdict = result.verdicts.set_index("mediator").loc[name]
        self._owner, people = pd.factorize(self._runs["participant"], use_na_sentinel=False)
        self.n_participants = len(people)
        self.n_runs = len(self._runs) / len(people)  #: of a participant, on average
        self.n_trials = float(self._runs["n_trials"].mean())
        if self.n_participants < MIN_PARTICIPANTS:
            raise DataError(
                f"The pilot has {counted(self.n_participants, 'participant')}, and it takes "
                f"{MIN_PARTICIPANTS} to see how people differ. Plan from stated values instead."
            )

    def choose_delta(self) -> tuple[float, str]:
        """Give the δ that is best known, and a sentence on where it comes from."""
        verdict = self._verdict["verdict"]
        if self._result.settings.delta is not None:
            return self._result.settings.delta, "δ is the one that the pilot assumed."
        if verdict != "strong" and "bg" in self._result.description.methods:
            delta = np.clip(self._estimate("bg", "delta"), -DELTA_EDGE, DELTA_EDGE)
            return float(delta), "δ is the pilot's, by bg."
        if verdict in ("strong", "weak"):
            return self._verdict["delta"], "δ is the pilot's, by nc."
        return 0.0, (
            "The pilot does not identify δ, so it is taken to be 0, and B is kkb's. If any of that "
            "B is confounding, bg and nc have less power than shown: try other values of delta."
        )

    def list_cautions(self, brains: Brains) -> list[str]:
        """Say what a plan from this pilot, and from these `brains` of it, takes for granted."""
        about = self._result.description
        notes = [
            f"All that was not stated is estimated from {self.n_participants} participants and "
            "taken as true, though a pilot's effects and variances are uncertain. State the "
            "smallest A and B that would matter to you."
        ]
        if len(about.mediators) > len(about.detailed):
            notes.append(
                f"{self._name} came top in a search, which flatters its effects. The power is that "
                "of one planned test."
            )
        if about.outcome_step:
            notes.append("The outcome has two values. B and C are in its own units, not in points.")
        if self.n_runs == 1:
            notes.append("With one run each, all variation is taken to lie between participants.")
        if brains and not brains["bg"].fits_direction:
            notes.append(
                "The pilot's regions leave the direction open, and the plan takes a new study's to "
                "do the same. So it expects no grade above shared."
            )
        if brains and not self._finding.lookalikes:
            notes.append(
                "The pilot was saved without look-alikes or the method quiet, so the chances of "
                "the grades are too low. Fit it again."
            )
        return notes

    def brains(self, delta: float, *, own_error: bool) -> Brains:
        """Describe the pilot's own regions, if bg was fitted, without their sampling error.

        With `own_error`, a method tends to the B that it found here; else it errs as most controls.
        """
        fitted = [x for x in BACKGROUND_METHODS if x in self._result.description.methods]
        return {x: self._make_brain(x, delta, own_error) for x in fitted} if "bg" in fitted else {}

    def _make_brain(self, method: str, delta: float, own_error: bool) -> Brain:
        truth = self.truth(delta)
        known = self._finding.rows("background").dropna(subset=SLOPES[method])
        slope, error = known[SLOPES[method]].to_numpy().T
        variance = error**2
        centre, units = slope[1:].mean(), truth.spread_ratio
        reliability = max(1 - variance[1:].mean() / slope[1:].var(ddof=1), 0)
        leftover = centre + (slope - centre) * np.sqrt(reliability)
        leftover[0] = (self._estimate(method, "B") - truth.B) / units if own_error else centre

        variance = variance * self.n_participants
        excess = max(variance[0] - np.median(variance[1:]), 0)
        variance[0] -= excess
        distance = known["distance_mm"].to_numpy()
        alike, correlation = self._finding.rows("lookalikes"), None
        if method == "bg" and len(alike):
            of_regions = known["region"].map(alike.set_index("region")["correlation"])
            correlation = of_regions.fillna(0).to_numpy()[1:]
        return Brain(
            leftover,
            variance * slope_df(self.n_runs, self.n_trials, len(slope) - 1),
            known["likeness"].to_numpy() if method == "bg" else np.zeros(len(known)),
            distance if np.isfinite(distance).any() else None,
            excess * units**2,
            correlation,
            getattr(self._verdict, "fits_direction", 1) != 0,
        )

    def _estimate(self, method: str, parameter: str) -> float:
        return effects_of(self._result.estimates, self._name, method)[parameter].estimate

    def truth(self, delta: float) -> Truth:
        """Give the population at `delta`.

        A's variances follow from nc's reliabilities, so they hold only what nc could use.
        """
        runs = self._runs
        a, b, c, sigma1, se_a, n = (
            runs[name].to_numpy(float)
            for name in ("A", "B_kkb", "C_kkb", "sigma1", "se_A", "n_trials")
        )
        # Whatever δ the table was made at, (σ₂ / σ₁)² = k² + (τ k)².
        k = np.sqrt((runs["sigma2"] / sigma1) ** 2 - (b - runs["B"]) ** 2).to_numpy()
        tau, a_noise = tau_from_delta(delta), se_a**2
        c, b_noise = c + tau * k * a, k**2 / np.maximum(n - 4, 1)
        c_noise = (k**2 * a_noise + a**2 * b_noise) / (1 - delta**2)
        # As in nc, a run counts for less the noisier it is.
        trust = 1 / ((a_noise + np.median(a_noise)) * (c_noise + np.median(c_noise)))
        noise = np.average(a_noise, weights=trust)
        treatment_variance = np.mean(sigma1**2 / a_noise / (n - 2))
        sigma = np.sqrt(noise * treatment_variance * self.n_trials)

        reliability = np.array(
            [self._verdict.reliability_within, self._verdict.reliability_between]
        )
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
