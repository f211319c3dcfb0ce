"""The diagnostic tables of one mediator's fit, and the checks that its doubts share with them."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.formatting import number
from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.group.fit.rows import effect_rows
from cma_neuro.group.trials.usable import gather_candidates, rank_predictors
from cma_neuro.mediation import likelihood, noise_corrected, paper
from cma_neuro.mediation.adjustment import batches, select_trials
from cma_neuro.mediation.background import Lookalikes
from cma_neuro.mediation.conditions import slopes_by_condition
from cma_neuro.mediation.inference import CRITICAL_Z, Draws, Ratio, path_z, wald
from cma_neuro.mediation.likelihood import delta_grid
from cma_neuro.mediation.methods import Sample, draw_method, estimate_runs, solve_for_delta
from cma_neuro.mediation.mixed_model import MAX_JACKKNIFE, constraint_set
from cma_neuro.mediation.moments import (
    DELTA_EDGE,
    RunFits,
    RunMoments,
    delta_from_tau,
    is_on_edge,
    tau_from_delta,
)
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS, VERDICTS, RunEvidence
from cma_neuro.mediation.run_comparison import solve_ratio

#: The columns of each method's standardised slopes and of their standard errors.
SLOPES = {"bg": ["slope", "slope_se"], "quiet": ["quiet_slope", "quiet_slope_se"]}
#: For B between conditions. It is under 5%, since noise that differs unmeasurably moves B too.
WARNING_P = 0.01
_GRID = delta_grid(37)
_QUANTILES = 199
_MOST_RUN_LABELS = 24
_FITS_AT_ONCE = 25
#: Chance lets one region in twenty pass a test. This share of them, and at least so many, is more.
_MANY_SHARE, _MANY_COUNT = 0.2, 4
#: A sample of so many regions misses that share by half in about one study of 400.
_SAMPLED_REGIONS = 100


class CheckedFit(MediatorFit):
    """A mediator's fit with the checks that several tables or doubts need. Each is made once."""

    def __init__(self, fit: MediatorFit) -> None:
        super().__init__(fit.model, fit.index)

    @cached_property
    def verdict(self) -> dict[str, Any]:
        """The mediator's row of the table of verdicts."""
        row = {"mediator": self.name} | _identify(self)
        if self.controls.background.names:
            row["background_regions"] = len(set(self.controls.background.names) - {self.name})
        return row | self._rank_among_background() | self.standing_out

    @cached_property
    def standing_out(self) -> dict[str, int]:
        """The part of that row which its look-alikes decide, if it has any."""
        if self.lookalikes is None:
            return {}
        return {
            "stands_out": int(self.lookalikes.stands_out),
            "fits_direction": int(self.controls.fits_direction(self.name)),
        }

    @cached_property
    def lookalikes(self) -> Lookalikes | None:
        """The regions that are most like the mediator; None without the methods quiet and bg."""
        comparison = self.comparisons.get("bg")
        return comparison and self.controls.lookalikes(comparison)

    @cached_property
    def conditions(self) -> pd.DataFrame:
        """B in each condition."""
        return _compare_conditions(self)

    @cached_property
    def profile(self) -> pd.DataFrame:
        """The likelihoods over δ."""
        return _profile_likelihoods(self)

    @cached_property
    def tests_by_runs(self) -> pd.DataFrame:
        """nc's z statistics of the mediator, and then of background regions.

        The table is empty unless the runs say something of δ, and a method relies on that.
        """
        evidence = self.run_evidence
        is_needed = self.run_comparers and evidence and VERDICTS[int(evidence.verdict)] != "none"
        has_regions = self.controls.background.responds.any() and not self.settings.joint
        if not (is_needed and has_regions and self.data.n_participants > 1):
            return pd.DataFrame(columns=["z_A", "z_AB"], dtype=float)
        if self.controls.tests_by_runs is None:  # they serve all mediators that share the controls
            self.controls.tests_by_runs = _test_background(self)
        own = _test_by_runs(self, [self.name], self.moments.repeated(1))
        return pd.concat([own, self.controls.tests_by_runs.drop(self.name, errors="ignore")])

    def _rank_among_background(self) -> dict[str, float]:
        """Count the background regions that respond and pass nc's test, and rank the mediator."""
        columns = ("background_responding", "background_passing", "background_rank")
        sizes = self.tests_by_runs["z_AB"].abs()
        if sizes.count() < 2:
            return dict.fromkeys(columns, np.nan)
        responding, passing = _count_significant(self.tests_by_runs.iloc[1:])
        rank = 1 + int((sizes.iloc[1:] >= sizes.iloc[0]).sum())
        return dict(zip(columns, (responding, passing, rank), strict=True))


def is_many(passing: float, tested: float) -> bool:
    """Say whether clearly more regions pass a test than chance would let."""
    return passing >= max(_MANY_COUNT, _MANY_SHARE * tested)


def _count_significant(tests: pd.DataFrame) -> list[int]:
    """Count the regions that respond to the treatment, and those that pass nc's test."""
    return (tests[["z_A", "z_AB"]].abs() > CRITICAL_Z).sum().tolist()


def _test_background(fit: MediatorFit) -> pd.DataFrame:
    """Test a sample of the responding regions, and all regions if that leaves `is_many` open."""
    background = fit.controls.background
    names = list(compress(background.names, background.responds))
    places = np.linspace(0, len(names) - 1, min(len(names), _SAMPLED_REGIONS), dtype=int)
    sample = _test_regions(fit, [names[place] for place in places])
    responding, passing = _count_significant(sample)
    if is_many(passing / 2, responding) == is_many(passing * 2, responding):
        return sample
    parts = batches(len(background.names))
    return pd.concat(_test_regions(fit, background.names[part]) for part in parts)


def _test_regions(fit: MediatorFit, names: Sequence[str]) -> pd.DataFrame:
    """Put each of these regions in the mediator's place."""
    # Every trial that counts has most of the regions. As controls, none loses trials of its own.
    layout = fit.controls.background.layout.redesign(peers=None)
    found = gather_candidates(layout, names, center=fit.settings.center)
    if not found.names:
        return pd.DataFrame(columns=["z_A", "z_AB"], dtype=float)
    moments = found.moments.select_participants(found.shared.participants)
    return _test_by_runs(fit, found.names, moments)


@np.errstate(all="ignore")
def _test_by_runs(fit: MediatorFit, names: Sequence[str], moments: RunMoments) -> pd.DataFrame:
    sample = Sample(moments, fit.settings.delta, effects_only=True)
    z = path_z(draw_method(sample, sample.jackknife, "nc"))
    return pd.DataFrame({"z_A": z["A"], "z_AB": z["AB_product"]}, names)


def _identify(fit: MediatorFit) -> dict[str, Any]:
    """Say how well the runs identify a mediator's δ, and what could rival its effect."""
    sign_change, joint = fit.model.sign_change_delta[fit.index], fit.model.joint
    if fit.run_evidence is None:
        row = unidentified_row(sign_change, fit.moments.design)
    else:
        row = identification_row(fit.run_evidence, sign_change, fit.n_units, fit.data.layout.unit)
        gains, correlations = noise_corrected.tipping_points(fit.model.whole)
        row |= {"tipping_gain": gains[fit.index], "tipping_correlation": correlations[fit.index]}
        if joint:
            reason = row["reason"].removeprefix("The ")
            row["reason"] = f"Beyond its effects on the other mediators, the {reason}"
    if joint:
        row["variance_inflation"] = noise_corrected.variance_inflation(joint.correlation)[fit.index]
        row["most_alike"] = joint.names[rank_predictors(joint.correlation, fit.index)[0]]
    return row


def identification_row(
    evidence: RunEvidence, sign_change: float, n_units: int, unit: str = "run"
) -> dict[str, Any]:
    """Make the row of the verdicts from what the runs say about δ."""
    values = {name: float(value) for name, value in evidence._asdict().items()}
    verdict = VERDICTS[int(values.pop("verdict"))]
    reason = _explain_verdict(values, n_units, unit)
    return {"verdict": verdict, "reason": reason, **values, "sign_change_delta": sign_change}


def unidentified_row(sign_change: float, design: str) -> dict[str, Any]:
    """Make the row of the verdicts where runs cannot be compared."""
    reason = "δ shows only in how runs differ, and there are too few to tell."
    if design != "trials":
        reason = f"The treatment varies between {design}, so no comparison of runs can show δ."
    return (
        {"verdict": "none", "reason": reason}
        | dict.fromkeys(RunEvidence._fields[1:], np.nan)
        | {"delta_lower": -DELTA_EDGE, "delta_upper": DELTA_EDGE, "sign_change_delta": sign_change}
    )


def _explain_verdict(values: dict[str, float], n_units: int, unit: str) -> str:
    p_value, lower, upper = values["p_a_varies"], values["delta_lower"], values["delta_upper"]
    a_varies = p_value < noise_corrected.WEAK_P
    margin = "more" if p_value < noise_corrected.STRONG_P else "barely more"
    variation = f"does not measurably vary between {unit}s"
    if a_varies:
        variation = f"varies between {unit}s by {margin} than its sampling noise"
    is_wide = upper - lower > noise_corrected.STRONG_WIDTH
    span = "could be anywhere from" if is_wide else "has a 95% interval of"
    interval = f"δ {span} {number(lower, 2)} to {number(upper, 2)}."
    if is_on_edge(lower) and upper - lower < 0.01:  # no width would read as certainty
        interval = "δ's estimate lies on the edge of the range searched, with no usable interval."
    elif is_on_edge(values["delta"]):
        interval += " Its estimate is on the edge of the range searched."
    if n_units < noise_corrected.STRONG_PARTICIPANTS:
        interval += f" A sample of {n_units} is too small to rely on that interval."
    p_text = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    link = "but" if is_wide and a_varies else "and"
    return f"The treatment's effect on the mediator {variation} ({p_text}), {link} {interval}"


def tabulate_background(fit: CheckedFit) -> pd.DataFrame:
    """Tabulate the mediator in the first row, and then each background region in its place."""
    regions = [name for name in fit.controls.background.names if name != fit.name]
    names = np.array([fit.name, *regions] if regions else [], object)
    columns = dict.fromkeys(["B", *SLOPES["bg"], "likeness", "distance_mm"], np.nan)
    table = pd.DataFrame({"region": names} | columns)
    if "bg" in fit.comparisons:
        calibrated = fit.calibrated["bg"]
        table["B"] = calibrated.relative * calibrated.spread[0]
        table.loc[0, "B"] = np.nanmean(calibrated.slopes[0])
        table["likeness"] = fit.comparisons["bg"].found.likeness
    table[["z_A", "z_AB"]] = fit.tests_by_runs.reindex(names).to_numpy()
    for method, comparison in fit.comparisons.items():
        slopes = pd.DataFrame(comparison.found.standardised)
        slopes = slopes[comparison.is_control | (names == fit.name)]
        mean, error = SLOPES[method]
        table[mean], table[error] = slopes.mean(axis=1), slopes.sem(axis=1)
        table["distance_mm"] = np.nan if comparison.distance is None else comparison.distance
    return table


def tabulate_lookalikes(fit: CheckedFit) -> pd.DataFrame:
    """Tabulate the regions that are most like the mediator, with their slopes."""
    found, columns = fit.lookalikes, ["region", "correlation", "slope", "mediator_slope"]
    if found is None:
        return pd.DataFrame(columns=columns)
    values = (found.regions, found.correlation, found.slope, found.mediator_slope)
    return pd.DataFrame(dict(zip(columns, values, strict=True)))


def tabulate_sensitivity(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate the effects, with 95% intervals, at each δ that one might assume."""
    draws = Draws.concatenate([fit.model.draws_at(delta).term(fit.index) for delta in _GRID])
    rows = effect_rows({"delta": _GRID}, draws).drop(columns=["se", "p_value"])
    return rows[rows["parameter"].isin(["B", "C", "AB_product", "AB_difference"])]


def tabulate_runs(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate each run's own coefficients, at a δ that the data support and at δ = 0."""
    present = fit.fits.present > 0
    fits = fit.fits[present]
    delta = _choose_supported_delta(fit)
    headline, unconfounded = (estimate_runs(fits, at) for at in (delta, 0.0))
    return fit.data.layout.run_table(fit.data.cells[present]).assign(
        n_trials=fits.n.astype(int),
        delta=delta,
        **{name: headline[name] for name in ("A", "B", "C", "C_total", "sigma1", "sigma2")},
        se_A=np.sqrt(fits.a_noise),
        B_kkb=unconfounded["B"],
        C_kkb=unconfounded["C"],
    )


def _choose_supported_delta(fit: MediatorFit) -> float:
    """Return the δ of the first method that needs no caveat; failing that, 0."""
    verdict = VERDICTS[int(fit.run_evidence.verdict)] if fit.run_evidence else "none"
    # As in a claim, a method with δ = 0 leads only if it is first.
    ranked = [fit.methods[0], *(x for x in fit.methods if METHODS[x].delta != "zero")]
    supported = [x for x in ranked if not METHODS[x].caveat(verdict, fit.settings.delta)]
    return fit.point[supported[0]]["delta"].item() if supported else 0.0


@np.errstate(all="ignore")
def _compare_conditions(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate B in each condition, their difference, and the part of it beyond unequal noise."""
    data, layout = fit.data, fit.data.layout
    empty = pd.DataFrame(columns=["label", "estimate", "se", "ci_lower", "ci_upper", "p_value"])
    if layout.is_pooled:
        return empty
    columns = np.stack([layout.treatment, data.values, layout.outcome])[:, data.used]
    run = layout.cell[data.used]
    unit = data.units.ravel()[run]
    covariates = layout.covariates.of_trials[:, data.used]
    design = select_trials(layout.design.terms, data.used)
    found = slopes_by_condition(columns, covariates, design, run, unit, fit.settings.delta)
    if found is None:
        return empty
    sides = ("control", "treated") if len(np.unique(columns[0])) == 2 else ("low", "high")
    table = pd.DataFrame(
        {"label": [*sides, "difference"], "estimate": found.values}
        | wald(found.values, found.se, found.n_units - 1)._asdict()
    )
    table.loc[3] = ["beyond_noise", found.beyond_noise, *[np.nan] * 3, found.p_beyond_noise]
    return table


def tabulate_residuals(fit: MediatorFit) -> pd.DataFrame:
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


@np.errstate(all="ignore")
def _profile_likelihoods(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate the likelihoods over δ, less their maxima, and the bounds that h and m obey."""
    if fit.n_units < MIN_PARTICIPANTS:  # flat, by Theorem 2
        return pd.DataFrame({"method": "delta", "delta": _GRID, "log_likelihood": 0.0})
    rows = fit.fits[None]
    totals = likelihood.row_totals(rows)
    compatible = fit.settings.macc_compatible
    curves = {"ts": totals.log_likelihood(_GRID)}
    kinds: tuple[likelihood.Likelihood, ...] = ("h", "m") if fit.levels == 3 else ("h",)
    for kind in kinds:
        if compatible:
            curves[kind] = paper.profile(rows, kind, _GRID)
        else:
            curves[kind] = likelihood.profile(rows, totals, kind, _GRID, gain=1e-6)[:, 0]
    columns: dict[str, Array] = {}
    if fit.levels == 3:
        floor = paper.VARIANCE_FLOOR if compatible else likelihood.VARIANCE_FLOOR
        for name in "BC":
            model = totals.model(name, tau_from_delta(_GRID))
            fitted, bounds = constraint_set(model, three_level=True, floor=floor)
            columns |= {f"psi2_{name}": fitted.psi2, f"psi2_{name}_lower": bounds.lower.psi2}
    return pd.concat(
        pd.DataFrame(
            {"method": method, "delta": _GRID, "log_likelihood": curve - curve.max()} | columns
        )
        for method, curve in curves.items()
    )


def tabulate_bootstrap(fit: MediatorFit) -> pd.DataFrame:
    """List the replicates of the methods that were bootstrapped.

    Those of quiet and bg lack the controls' error, and would mislead.
    """
    names, parts = ("delta", "A", "B", "C", "AB_product"), []
    for method in fit.bootstrapped_methods:
        if method not in BACKGROUND_METHODS:
            replicates = fit.model.bootstrap.estimate(method)
            columns = {x: replicates[x].reshape(len(fit.model.each), -1)[fit.index] for x in names}
            numbers = np.arange(1, fit.settings.n_boot + 1)
            parts.append(pd.DataFrame({"method": method, "replicate": numbers} | columns))
    return pd.concat(parts) if parts else pd.DataFrame(columns=["method", "replicate", *names])


@np.errstate(all="ignore")
def estimate_level_delta(sample: Sample, level: int) -> tuple[float, float, float]:
    """Estimate δ and its interval from differences within participants (0) or between them (1)."""
    levels, size = sample.jackknife.equation, sample.moments.n.shape[-1]
    numerator, denominator = levels.numerator[0, level], levels.denominator[0, 0, level]
    tau = Ratio.from_replicates(numerator, denominator, "jackknife", size)
    delta = delta_from_tau(solve_ratio(tau.numerator, tau.denominator))
    lower, upper = noise_corrected.delta_interval(tau, size - 1)
    return delta.item(), lower.item(), upper.item()


@np.errstate(all="ignore")
def compare_levels(fit: MediatorFit) -> float:
    """Return the p-value of the test that δ is the same within participants and between them."""
    t = noise_corrected.level_disagreement(fit.model.whole, fit.index)
    return float(wald(t, np.ones(()), fit.n_units - 1).p_value.item())


@np.errstate(all="ignore")
def count_runs_needed(fit: MediatorFit) -> float:
    """Return the runs per participant that give ts one maximum (Theorem 6); NaN if unknown."""
    if fit.levels < 3 or fit.run_evidence is None:
        return np.nan
    plausible = np.linspace(fit.run_evidence.delta_lower, fit.run_evidence.delta_upper, 9)
    return float(fit.whole.totals.runs_needed(plausible).max())


def tabulate_delta_checks(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate δ from each level and each run, and Theorem 6's condition on the runs."""
    rows: list[tuple[str | float, ...]] = []
    if fit.compares_levels:
        within, between = (estimate_level_delta(fit.whole, level) for level in (0, 1))
        difference = within[0] - between[0], np.nan, np.nan, compare_levels(fit)
        rows.append(("delta_by_level", "within", *within))
        rows.append(("delta_by_level", "between", *between))
        rows.append(("delta_by_level", "difference", *difference))
    for name, (_, sample) in _split_by_run(fit).items():
        rows.append(("delta_by_run", name, *estimate_level_delta(sample, level=1)))
    if fit.levels == 3 and fit.run_evidence is not None:
        rows.append(("runs_per_participant", "needed", count_runs_needed(fit)))
        rows.append(("runs_per_participant", "available", fit.data.n_runs / fit.n_units))
    columns = ["check", "label", "estimate", "ci_lower", "ci_upper", "p_value"]
    return pd.DataFrame([dict(zip(columns, row, strict=False)) for row in rows], columns=columns)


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


def tabulate_leave_one_out(fit: MediatorFit) -> pd.DataFrame:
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
        deltas.append(solve_for_delta(rest)[:, 0])
    return np.concatenate(deltas)
