"""One mediator's fit with its checks, which its tables, warnings and doubts all draw on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.formatting import p_value, with_interval
from cma_neuro.group.description import POINTS
from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.group.fit.rows import effect_rows
from cma_neuro.group.notice import Warnings
from cma_neuro.group.trials.layout import REGIONS_AT_ONCE
from cma_neuro.group.trials.usable import (
    JointTrials,
    UsableTrials,
    gather_candidates,
    rank_predictors,
)
from cma_neuro.mediation import likelihood, noise_corrected, paper, two_stage
from cma_neuro.mediation import noise_corrected as rules
from cma_neuro.mediation.adjustment import select_trials
from cma_neuro.mediation.background import Lookalikes
from cma_neuro.mediation.conditions import slopes_by_condition
from cma_neuro.mediation.inference import CRITICAL_Z, Draws, Ratio, path_z, wald
from cma_neuro.mediation.maximize import delta_grid
from cma_neuro.mediation.methods import draw_method
from cma_neuro.mediation.mixed_model import MAX_JACKKNIFE, constraint_set
from cma_neuro.mediation.moments import (
    DELTA_EDGE,
    RunFits,
    RunMoments,
    delta_from_tau,
    is_on_edge,
    tau_from_delta,
)
from cma_neuro.mediation.noise_corrected import (
    MIN_PARTICIPANTS,
    VERDICTS,
    delta_interval,
    level_disagreement,
    tipping_points,
    variance_inflation,
)
from cma_neuro.mediation.run_comparison import solve_ratio
from cma_neuro.mediation.sample import Sample

GRID = delta_grid(37)
SENSITIVE = ("B", "C", "AB_product", "AB_difference")
_QUANTILES = 199
_MOST_RUN_LABELS = 24
_FITS_AT_ONCE = 25

CONDITION_COLUMNS = ["label", "estimate", "se", "ci_lower", "ci_upper", "p_value"]
#: Below 5%, since a difference in noise that is too small to measure still moves the slopes.
WARNING_P = 0.01

BACKGROUND_COLUMNS = ["region", "B", "slope", "slope_se", "likeness", "distance_mm", "z_A", "z_AB"]
#: The columns of each method's standardised slopes and of their standard errors.
SLOPES = {"bg": ["slope", "slope_se"], "quiet": ["quiet_slope", "quiet_slope_se"]}
LOOKALIKE_COLUMNS = ["region", "correlation", "slope", "mediator_slope"]
#: Chance lets one region in twenty pass a test. This share of them, and at least so many, is more.
_MANY_SHARE, _MANY_COUNT = 0.2, 4

VERDICT_TITLES = {
    "strong": "These data identify the confounding δ",
    "weak": "These data say little about the confounding δ",
    "none": "These data cannot identify the confounding δ",
}


def runs_table(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate each run's own coefficients, at a δ that the data support and at δ = 0."""
    present = fit.fits.present > 0
    fits = fit.fits[present]
    delta = _supported_delta(fit)
    headline, unconfounded = (two_stage.estimate_runs(fits, at) for at in (delta, 0.0))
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
    kinds: tuple[likelihood.Likelihood, ...] = ("h", "m") if fit.levels == 3 else ("h",)
    for kind in kinds:
        if compatible:
            curves[kind] = paper.profile(rows, kind, GRID)
        else:
            curves[kind] = likelihood.profile(rows, totals, kind, GRID, gain=1e-6)[:, 0]
    columns: dict[str, Array] = {}
    if fit.levels == 3:
        floor = paper.VARIANCE_FLOOR if compatible else likelihood.VARIANCE_FLOOR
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
        lower, upper = delta_interval(tau, size - 1)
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


def condition_table(fit: MediatorFit) -> pd.DataFrame:
    """B in each condition, their difference, and the part of it beyond unequal noise."""
    data, layout = fit.data, fit.data.layout
    if layout.is_pooled:
        return pd.DataFrame(columns=CONDITION_COLUMNS)
    columns = np.stack([layout.treatment, data.values, layout.outcome])[:, data.used]
    run = layout.cell[data.used]
    unit = data.units.ravel()[run]
    covariates = layout.covariates.of_trials[:, data.used]
    design = select_trials(layout.design.terms, data.used)
    found = slopes_by_condition(columns, covariates, design, run, unit, fit.settings.delta)
    if found is None:
        return pd.DataFrame(columns=CONDITION_COLUMNS)
    sides = ("control", "treated") if len(np.unique(columns[0])) == 2 else ("low", "high")
    table = pd.DataFrame(
        {"label": [*sides, "difference"], "estimate": found.values}
        | wald(found.values, found.se, found.n_units - 1)._asdict()
    )
    table.loc[3] = ["beyond_noise", found.beyond_noise, *[np.nan] * 3, found.p_beyond_noise]
    return table


def b_differs(table: pd.DataFrame) -> bool:
    return bool(len(table) and table["p_value"].iloc[3] < WARNING_P)


def condition_warnings(fit: MediatorFit, table: pd.DataFrame) -> Warnings:
    if not b_differs(table):
        return
    if binary := fit.data.layout.binary:
        scaled = ["estimate", "se", "ci_lower", "ci_upper"]
        table = table.assign(**table[scaled] * 100 / binary.step)
    yield "b_differs", condition_sentences(table, fit.settings.delta, in_points=bool(binary))


def condition_sentences(
    table: pd.DataFrame, delta: float | None, *, in_points: bool = False
) -> str:
    """Put one mediator's `condition_table` into words. `delta` is the δ that the user assumed."""
    if table.empty:
        return "There are too few participants or trials to compare B between the conditions."
    low, high, difference, beyond = table.itertuples()
    first, second = (
        ("in treated trials", "in control trials")
        if high.label == "treated"
        else ("where the treatment is above its run's mean", "elsewhere")
    )
    units = f" {POINTS} per unit of the mediator" if in_points else ""
    values = (
        f"At δ = {delta or 0:g} it is {with_interval(high)}{units} {first} and "
        f"{with_interval(low)} {second}"
    ).replace("= -", "= −")
    if b_differs(table):
        return (
            f"B is not the same in both conditions. {values} (p = {p_value(beyond.p_value)}). The "
            "model has one B, so its indirect effect is their average: A times each of these "
            "gives the indirect effect in that condition."
        )
    if difference.p_value < WARNING_P:
        excuse = (
            "That is to be expected where their rates differ: a chance near 50% moves most easily."
            if in_points
            else "But their noise differs too, which under confounding could account for that."
        )
        return f"B may differ between the conditions. {values}. {excuse}"
    return (
        f"The data do not show that B differs between the conditions. {values} "
        f"(p = {p_value(difference.p_value)})."
    )


def background_table(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate the mediator in the first row, and then each background region in its place."""
    regions = [name for name in fit.controls.background.names if name != fit.name]
    if not regions:
        return pd.DataFrame(columns=BACKGROUND_COLUMNS)
    table = pd.DataFrame(np.nan, [fit.name, *regions], BACKGROUND_COLUMNS[1:])
    if comparison := fit.comparisons.get("bg"):
        calibrated = fit.calibrated["bg"]
        table["B"] = calibrated.relative * calibrated.spread[0]
        table.loc[fit.name, "B"] = np.nanmean(calibrated.slopes[0])
        table["likeness"] = comparison.found.likeness
    for method, comparison in fit.comparisons.items():
        slopes = pd.DataFrame(comparison.found.standardised, table.index)
        slopes = slopes[comparison.is_control | (table.index == fit.name)]
        mean, error = SLOPES[method]
        table[mean], table[error] = slopes.mean(axis=1), slopes.sem(axis=1)
        table["distance_mm"] = np.nan if comparison.distance is None else comparison.distance
    if _can_test_by_runs(fit):
        table.update(_test_background(fit))
        table.update(_test_by_runs(fit, [fit.name], fit.moments.repeated(1)))
    return table.rename_axis("region").reset_index()


def _can_test_by_runs(fit: MediatorFit) -> bool:
    """Say whether there are background regions, and nc can test them."""
    has_regions = bool(fit.controls.background.names) and not fit.settings.joint
    return has_regions and fit.data.n_participants > 1 and fit.run_evidence is not None


def _test_background(fit: MediatorFit) -> pd.DataFrame:
    """Compute nc's z statistics of each region, once for all mediators that share controls."""
    if fit.controls.tests_by_runs is None:
        fit.controls.tests_by_runs = pd.concat(_test_in_batches(fit))
    return fit.controls.tests_by_runs


def _test_in_batches(fit: MediatorFit) -> Iterator[pd.DataFrame]:
    background, center = fit.controls.background, fit.settings.center
    # Every trial that counts has most of the regions. As controls, none loses trials of its own.
    layout = replace(background.layout, design=replace(background.layout.design, peers=None))
    shared = UsableTrials.from_stand_in(layout, np.ones(len(layout.cell), bool), center=center)
    for first in range(0, len(background.names), REGIONS_AT_ONCE):
        names = background.names[first : first + REGIONS_AT_ONCE]
        found = gather_candidates(layout, names, center=center, shared=shared)
        if found.names:
            moments = found.moments.select_participants(shared.participants)
            yield _test_by_runs(fit, found.names, moments)


def _test_by_runs(fit: MediatorFit, names: Sequence[str], moments: RunMoments) -> pd.DataFrame:
    sample = Sample(moments, fit.settings.delta, effects_only=True)
    z = path_z(draw_method(sample, sample.jackknife, "nc"))
    return pd.DataFrame({"z_A": z["A"], "z_AB": z["AB_product"]}, names)


def rank_among_background(table: pd.DataFrame) -> dict[str, Any]:
    """Count the background regions that respond and pass nc's test, and rank the mediator."""
    if table["z_AB"].count() < 2:
        return {}
    own, controls = table["z_AB"].iloc[0], table.iloc[1:]
    return {
        "background_regions": len(controls),
        "background_responding": int((controls["z_A"].abs() > CRITICAL_Z).sum()),
        "background_passing": int((controls["z_AB"].abs() > CRITICAL_Z).sum()),
        "background_rank": 1 + int((controls["z_AB"].abs() >= abs(own)).sum()),
    }


def is_many(passing: float, tested: float) -> bool:
    """Say whether clearly more regions pass a test than chance would let."""
    return passing >= max(_MANY_COUNT, _MANY_SHARE * tested)


def identification_row(
    evidence: rules.RunEvidence, sign_change: float, n_units: int, unit: str = "run"
) -> dict[str, Any]:
    values = {name: float(value) for name, value in evidence._asdict().items()}
    verdict = rules.VERDICTS[int(values.pop("verdict"))]
    return (
        {"verdict": verdict, "reason": _explain_verdict(values, n_units, unit)}
        | values
        | {"sign_change_delta": sign_change}
    )


def identify(fit: MediatorFit) -> dict[str, Any]:
    """Make one mediator's row of the verdicts."""
    sign_change = fit.model.sign_change_delta[fit.index]
    if fit.run_evidence is None:
        row = unidentified_row(sign_change, fit.moments.design)
    else:
        row = identification_row(fit.run_evidence, sign_change, fit.n_units, fit.data.layout.unit)
        gain, correlation = (values[fit.index] for values in tipping_points(fit.model.whole))
        row |= {"tipping_gain": gain, "tipping_correlation": correlation}
        if fit.model.joint:
            reason = row["reason"].removeprefix("The ")
            row["reason"] = f"Beyond its effects on the other mediators, the {reason}"
    return row | _measure_likeness(fit.model.joint, fit.index) if fit.model.joint else row


def unidentified_row(sign_change: float, design: str) -> dict[str, Any]:
    """Make the row of the verdicts where runs cannot be compared."""
    reason = "δ shows only in how runs differ, and there are too few to tell."
    if design != "trials":
        reason = f"The treatment varies between {design}, so no comparison of runs can show δ."
    return (
        {"verdict": "none", "reason": reason}
        | dict.fromkeys(rules.RunEvidence._fields[1:], np.nan)
        | {"delta_lower": -DELTA_EDGE, "delta_upper": DELTA_EDGE, "sign_change_delta": sign_change}
    )


def _measure_likeness(trials: JointTrials, index: int) -> dict[str, Any]:
    """Say how far the other mediators of a joint model predict the one at `index`."""
    return {
        "variance_inflation": variance_inflation(trials.correlation)[index],
        "most_alike": trials.names[rank_predictors(trials.correlation, index)[0]],
    }


def _explain_verdict(values: dict[str, float], n_units: int, unit: str) -> str:
    p_value = values["p_a_varies"]
    p_text = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    if p_value < rules.STRONG_P:
        variation = f"varies between {unit}s by more than its sampling noise"
    elif p_value < rules.WEAK_P:
        variation = f"varies between {unit}s by barely more than its sampling noise"
    else:
        variation = f"does not measurably vary between {unit}s"
    lower, upper = values["delta_lower"], values["delta_upper"]
    is_wide = upper - lower > rules.STRONG_WIDTH
    link = "but" if is_wide and p_value < rules.WEAK_P else "and"
    span = "could be anywhere from" if is_wide else "has a 95% interval of"
    interval = f"δ {span} {lower:.2f} to {upper:.2f}."
    if (
        is_on_edge(lower) and upper - lower < 0.01
    ):  # an interval of no width would read as certainty
        interval = "δ's estimate lies on the edge of the range searched, with no usable interval."
    elif is_on_edge(values["delta"]):
        interval += " Its estimate is on the edge of the range searched."
    reason = f"The treatment's effect on the mediator {variation} ({p_text}), {link} {interval}"
    reason = reason.replace("-", "−")
    if n_units < rules.STRONG_PARTICIPANTS:
        reason += f" A sample of {n_units} is too small to rely on that interval."
    return reason


@dataclass
class FitChecks:
    """Each check is made once, when it is first asked for."""

    fit: MediatorFit

    @cached_property
    def verdict(self) -> dict[str, Any]:
        """The mediator's row of the table of verdicts."""
        row = (
            {"mediator": self.fit.name}
            | identify(self.fit)
            | rank_among_background(self.background)
        )
        return row | self.standing_out

    @cached_property
    def standing_out(self) -> dict[str, int]:
        """The part of that row which its look-alikes decide, if it has any."""
        if self._lookalikes is None:
            return {}
        return {
            "stands_out": int(self._lookalikes.stands_out),
            "fits_direction": int(self.fit.controls.fits_direction(self.fit.name)),
        }

    @cached_property
    def background(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            return background_table(self.fit)

    @cached_property
    def _lookalikes(self) -> Lookalikes | None:
        comparison = self.fit.comparisons.get("bg")
        return comparison and self.fit.controls.lookalikes(comparison)

    @property
    def lookalikes(self) -> pd.DataFrame:
        if (found := self._lookalikes) is None:
            return pd.DataFrame(columns=LOOKALIKE_COLUMNS)
        values = (found.regions, found.correlation, found.slope, found.mediator_slope)
        return pd.DataFrame(dict(zip(LOOKALIKE_COLUMNS, values, strict=True)))

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            return checks_table(self.fit)

    @cached_property
    def profile(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            return profile_table(self.fit)

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            return sensitivity_table(self.fit)

    @cached_property
    def leave_one_out(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            return leave_one_out_table(self.fit)

    @cached_property
    def conditions(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            return condition_table(self.fit)
