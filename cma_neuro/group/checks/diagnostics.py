"""The tables that show how far one mediator's fit can be trusted."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.group.tables.rows import effect_rows
from cma_neuro.mediation.core.confounding import Ratio, equation_df
from cma_neuro.mediation.core.draws import Draws
from cma_neuro.mediation.core.inference import wald
from cma_neuro.mediation.core.maximize import delta_grid
from cma_neuro.mediation.core.moments import RunFits, delta_from_tau, tau_from_delta
from cma_neuro.mediation.core.one_way import constraint_set
from cma_neuro.mediation.core.resampling import MAX_JACKKNIFE
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators import noise_corrected, single_level, two_stage
from cma_neuro.mediation.estimators.identification import (
    MIN_PARTICIPANTS,
    VERDICTS,
    delta_interval,
    level_disagreement,
)
from cma_neuro.mediation.estimators.levels import solve_ratio
from cma_neuro.mediation.paper import ascent, likelihood, macc

GRID = delta_grid(37)
SENSITIVE = ("B", "C", "AB_product", "AB_difference")
_QUANTILES = 199
_MOST_RUN_LABELS = 24
_FITS_AT_ONCE = 25


def runs_table(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate each run's own coefficients, at a δ that the data support and at δ = 0."""
    present = fit.fits.present > 0
    fits = fit.fits[present]
    delta = _supported_delta(fit)
    headline, unconfounded = (single_level.estimate_runs(fits, at) for at in (delta, 0.0))
    return fit.data.layout.run_table(fit.data.cells[present]).assign(
        n_trials=fits.n.astype(int),
        delta=delta,
        **{name: headline[name] for name in ("A", "B", "C", "C_total", "sigma1", "sigma2")},
        se_A=np.sqrt(fits.a_noise),
        B_kkb=unconfounded["B"],
        C_kkb=unconfounded["C"],
    )


def _supported_delta(fit: MediatorFit) -> float:
    """Return the δ of the first method that needs no caveat; failing that, 0."""
    verdict = VERDICTS[int(fit.run_evidence.verdict)] if fit.run_evidence else "none"
    # As in a claim, a method with δ = 0 leads only if it is first.
    ranked = [fit.methods[0], *(x for x in fit.methods if METHODS[x].delta != "zero")]
    supported = [x for x in ranked if not METHODS[x].caveat(verdict, fit.settings.delta)]
    return fit.point[supported[0]]["delta"].item() if supported else 0.0


def joint_runs_table(fits: list[MediatorFit]) -> list[pd.DataFrame]:
    """Tabulate each mediator's runs in a joint model, where C is what bypasses them all."""
    # Those scales are of what the other mediators leave, which no reader would expect.
    tables = [runs_table(fit).drop(columns=["sigma1", "sigma2", "se_A"]) for fit in fits]
    total = tables[0]["C_total"]
    direct = {x: total - sum(total - table[x] for table in tables) for x in ("C", "C_kkb")}
    return [table.assign(**direct) for table in tables]


def residuals_table(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate quantiles of both regressions' standardised residuals, for Q-Q plots."""
    trials, fits = fit.data.trials, RunFits.from_moments(fit.data.moments)
    z, m, r = trials.values[:3]
    each = fits.map(trials.per_trial)
    residuals = {
        "mediator": (m - each.a * z) / np.sqrt(each.rss_m / each.df),
        "outcome": (r - each.c * z - each.b * m) / np.sqrt(each.rss_r / np.maximum(each.df - 1, 1)),
    }
    used = each.present > 0
    reach = -ndtri(0.5 / used.sum())
    normal = np.linspace(-reach, reach, min(_QUANTILES, used.sum()))
    expected = ndtri((np.arange(used.sum()) + 0.5) / used.sum())
    return pd.concat(
        pd.DataFrame(
            {
                "variable": name,
                "normal": normal,
                "observed": np.interp(normal, expected, np.sort(values[used])),
            }
        )
        for name, values in residuals.items()
    )


def profile_table(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate the likelihoods over δ, less their maxima, and the bounds that h and m obey."""
    if fit.n_units < MIN_PARTICIPANTS:  # flat, by Theorem 2
        return pd.DataFrame({"method": "delta", "delta": GRID, "log_likelihood": 0.0})
    rows = fit.fits[None]
    totals = likelihood.row_totals(rows)
    compatible = fit.settings.macc_compatible
    curves = {"ts": two_stage.log_likelihood(totals, GRID)}
    kinds: tuple[ascent.Likelihood, ...] = ("h", "m") if fit.levels == 3 else ("h",)
    for kind in kinds:
        if compatible:
            curves[kind] = macc.profile(rows, kind, GRID)
        else:
            curves[kind] = likelihood.profile(rows, totals, kind, GRID, gain=1e-6)[:, 0]
    columns: dict[str, Array] = {}
    if fit.levels == 3:
        floor = macc.VARIANCE_FLOOR if compatible else ascent.VARIANCE_FLOOR
        for name in "BC":
            model = totals.model(name, tau_from_delta(GRID))
            fitted, bounds = constraint_set(model, three_level=True, floor=floor)
            columns |= {f"psi2_{name}": fitted.psi2, f"psi2_{name}_lower": bounds.lower.psi2}
    return pd.concat(
        pd.DataFrame(
            {"method": method, "delta": GRID, "log_likelihood": curve - curve.max()} | columns
        )
        for method, curve in curves.items()
    )


def sensitivity_table(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate the effects, with 95% intervals, at each δ that one might assume."""
    draws = Draws.concatenate([fit.model.draws_at(delta).term(fit.index) for delta in GRID])
    rows = effect_rows({"delta": GRID}, draws).drop(columns=["se", "p_value"])
    return rows[rows["parameter"].isin(SENSITIVE)]


def bootstrap_table(fit: MediatorFit) -> pd.DataFrame:
    """List the replicates of the methods that were bootstrapped.

    Those of quiet and bg lack the controls' error, and would mislead.
    """
    names, parts = ("delta", "A", "B", "C", "AB_product"), []
    for method in fit.bootstrapped_methods:
        if method not in BACKGROUND_METHODS:
            replicates = fit.model.estimate(method, fit.model.bootstrap)
            columns = {x: replicates[x].reshape(len(fit.model.each), -1)[fit.index] for x in names}
            numbers = np.arange(1, fit.settings.n_boot + 1)
            parts.append(pd.DataFrame({"method": method, "replicate": numbers} | columns))
    return pd.concat(parts) if parts else pd.DataFrame(columns=["method", "replicate", *names])


def _split_by_run(fit: MediatorFit) -> dict[str, tuple[Array, Sample]]:
    """Give each run label's participants and their two-level sample (the paper's F.5)."""
    if not fit.compares_levels:
        return {}
    present = fit.fits.present > 0
    labels = fit.data.layout.run_table(fit.data.cells[present])
    of_runs = labels.drop(columns="participant").dropna(axis=1).astype(str)
    names = np.array(list(map("/".join, of_runs.to_numpy())), object)
    distinct = sorted(set(names), key=lambda name: (len(name), name))
    samples, in_one_row = {}, fit.moments.map(lambda values: values[..., present][..., None, :])
    for name in distinct if len(distinct) <= _MOST_RUN_LABELS else []:
        chosen = names == name
        if chosen.sum() > MIN_PARTICIPANTS:
            runs = in_one_row.select_participants(chosen)
            samples[name] = (
                labels["participant"].to_numpy()[chosen],
                fit.whole.replace_moments(runs),
            )
    return samples


def checks_table(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate δ from each level and each run, and Theorem 6's condition on the runs."""
    rows: list[tuple[str, str, float, float, float, float]] = []

    def add_level(check: str, label: str, sample: Sample, level: int) -> None:
        levels, size = noise_corrected.levels(sample.jackknife), sample.moments.n.shape[-1]
        numerator, denominator = levels.numerator[0, level], levels.denominator[0, 0, level]
        tau = Ratio.from_replicates(numerator, denominator, "jackknife", size)
        delta = delta_from_tau(solve_ratio(tau.numerator, tau.denominator))
        lower, upper = delta_interval(tau, equation_df(size))
        rows.append((check, label, delta.item(), lower.item(), upper.item(), np.nan))

    if fit.compares_levels:
        for level, label in enumerate(("within", "between")):
            add_level("delta_by_level", label, fit.whole, level)
        p_value = wald(level_disagreement(fit.whole), np.ones(()), fit.n_units - 1).p_value.item()
        difference = rows[0][2] - rows[1][2]
        rows.append(("delta_by_level", "difference", difference, np.nan, np.nan, p_value))

        for name, (_, sample) in _split_by_run(fit).items():
            add_level("delta_by_run", name, sample, level=1)

    if fit.levels == 3 and fit.run_evidence is not None:
        plausible = np.linspace(fit.run_evidence.delta_lower, fit.run_evidence.delta_upper, 9)
        needed = two_stage.runs_needed(fit.whole.totals, plausible).max()
        for label, value in (("needed", needed), ("available", fit.data.n_runs / fit.n_units)):
            rows.append(("runs_per_participant", label, value, np.nan, np.nan, np.nan))
    return pd.DataFrame(
        rows, columns=["check", "label", "estimate", "ci_lower", "ci_upper", "p_value"]
    )


def leave_one_out_table(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate nc's δ without each participant: from all runs, and from each run alone."""
    if not MIN_PARTICIPANTS < fit.data.n_participants <= MAX_JACKKNIFE:
        return pd.DataFrame(columns=["runs", "participant", "delta"])
    first_run = fit.data.cells[fit.fits.present.argmax(axis=0), np.arange(fit.n_units)]
    everyone = fit.data.layout.labels["participant"][first_run]
    samples = {"all": (everyone, fit.whole)} | _split_by_run(fit)
    return pd.concat(
        pd.DataFrame(
            {"runs": name, "participant": participants, "delta": _refit_without_each(sample)}
        )
        for name, (participants, sample) in samples.items()
    )


def _refit_without_each(sample: Sample) -> Array:
    """Refit in full, since weights alone would leave a participant's mark on nc's adjustments."""
    everyone = np.arange(sample.moments.n.shape[-1])
    deltas = []
    for left_out in np.split(everyone, everyone[_FITS_AT_ONCE::_FITS_AT_ONCE]):
        copies = sample.moments.repeated(len(left_out))
        rest = sample.replace_moments(copies.drop_runs((left_out[:, None] == everyone)[:, None]))
        deltas.append(noise_corrected.estimate_delta(rest)[:, 0])
    return np.concatenate(deltas)
