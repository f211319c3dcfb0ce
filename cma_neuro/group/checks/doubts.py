"""Every reason to believe a result less than its interval suggests, the gravest first.

A doubt is declared here alone, with the check that raises it. Its warning, its clause in the claim,
its effect on the grade and its line in the manual all follow, in every kind of analysis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.config.stops import STOPS
from cma_neuro.errors import counted, in_prose, listing
from cma_neuro.formatting import POINTS, in_words, number, p_value
from cma_neuro.group.checks.diagnostics import (
    WARNING_P,
    CheckedFit,
    compare_levels,
    count_runs_needed,
    estimate_level_delta,
    is_many,
)
from cma_neuro.group.description import Description
from cma_neuro.group.notice import Warnings
from cma_neuro.group.trials.usable import rank_predictors
from cma_neuro.mediation.inference import CRITICAL_Z, path_z
from cma_neuro.mediation.mixed_model import CONVERGED
from cma_neuro.mediation.moments import DELTA_EDGE, is_on_edge
from cma_neuro.mediation.noise_corrected import STRONG_PARTICIPANTS, WEAK_P, p_a_varies_at_all
from cma_neuro.mediation.run_comparison import uses_scatter

#: A pair whose expected error is so many times the typical one has few controls like it.
#: A true pathway alone often doubles that error.
_ALIKE = 4.0
#: The share of a mediator's variance above which little is left of it beyond the background.
_BRAIN_WIDE = 0.9
#: Vascular gain varies by about a third between people, and a shared response can do as much again.
_PLAUSIBLE_GAIN = 0.75
#: A mediator is too like the others if they inflate its slope's variance so many times, as one
#: that correlates with it at 0.9 does.
_ALIKE_INFLATION = 5.0
_DISAGREEMENT_P, _DISAGREEMENT_SIZE = 0.01, 0.1
_RUN_METHODS = tuple(name for name, method in METHODS.items() if method.delta == "estimated")

#: Gives the warning, or an empty text if there is no such doubt.
Check = Callable[[CheckedFit], str]


class Doubt(NamedTuple):
    """A reason for doubt: how it is found and worded, and which tests it weakens."""

    scope: Literal["study", "mediator"]  #: it concerns the trials, whatever the mediator, or one
    clause: str  #: follows "But" in the claim
    manual: str  #: says when it is raised
    #: None if it is `implied`, or if the columns' checks raise it with its code before any fit.
    check: Check | None = None
    methods: tuple[str, ...] = ()  #: those that it bears on; none for all
    #: For one that needs no warning: whether it holds, given a mediator's row of the verdicts.
    implied: Callable[[Description, Any], bool] | None = None
    fakes: bool = True  #: it can produce an effect, and so lowers the grade
    hides: bool = False  #: it can hide one, and so is named where none is found

    def bears_on(self, method: str) -> bool:
        """Say whether this doubt concerns a method's test."""
        return not self.methods or method in self.methods


def check_doubts(fit: CheckedFit, *, study_only: bool = False) -> Warnings:
    """Run the checks. `study_only` is for a fit with a stand-in for the mediator."""
    for code, doubt in DOUBTS.items():
        applies = doubt.scope == "study" or not study_only
        if doubt.check and applies and (message := doubt.check(fit)):
            yield code, message


def _check_position(relation: str, consequence: str, fit: CheckedFit) -> str:
    geometry = fit.controls.background.geometry
    if not geometry or geometry.relation(fit.name, fit.outcome) != relation:
        return ""
    return (
        f"{fit.name} and {fit.outcome} {relation} each other, so {consequence}. No method here can "
        "tell that from an effect of one on the other."
    )


def _check_one_participant(fit: CheckedFit) -> str:
    if fit.data.n_participants > 1:
        return ""
    units = "Trials" if fit.levels == 1 else "Runs"
    return (
        f"There is one participant. {units} are the units, and the results hold for that person "
        "alone."
    )


def _check_few_participants(fit: CheckedFit) -> str:
    if fit.data.n_runs == 1 or fit.n_units >= STRONG_PARTICIPANTS:
        return ""
    return f"With a sample of {fit.n_units}, the intervals are likely to be too narrow."


def _check_mediators_alike(fit: CheckedFit) -> str:
    trials = fit.model.joint
    if trials is None:
        return ""
    if (inflation := fit.verdict["variance_inflation"]) <= _ALIKE_INFLATION:
        return ""
    others = (trials.names[index] for index in rank_predictors(trials.correlation, fit.index))
    return (
        f"{fit.name} is too like {listing(others)} to be told apart: the other mediators account "
        f"for {1 - 1 / inflation:.1%} of its variation from trial to trial. How the effect divides "
        "between them is uncertain, though their sum may be clear. Consider their mean as one "
        "mediator."
    )


def _check_shared_network(fit: CheckedFit) -> str:
    if "bg" not in fit.methods:
        return ""
    units = np.ma.masked_invalid(fit.comparisons["bg"].found.units).mean(axis=1).filled(np.nan)
    sizes = fit.calibrated["bg"].spread / units
    if not sizes[0] > _ALIKE * np.nanmedian(sizes):
        return ""
    return (
        f"{fit.name} and {fit.outcome} follow the background much alike, as regions of one network "
        "do. The interval of bg is widened for that, but such pairs still pass more often than "
        "others with no path between them."
    )


def _check_brain_wide(fit: CheckedFit) -> str:
    if not fit.comparisons or (share := fit.controls.shared_variance(fit.name)) <= _BRAIN_WIDE:
        return ""
    return (
        f"The background accounts for {share:.0%} of the variance of {fit.name}. bg tests only the "
        "rest, so it cannot find mediation by activity that is brain-wide."
    )


def _check_none_quiet(fit: CheckedFit) -> str:
    background = fit.controls.background
    if "quiet" not in fit.methods or background.responds[background.is_quiet].mean() <= 0.5:
        return ""
    return (
        f"The treatment moves {background.responds.mean():.0%} of the background regions, so no "
        "half of them is quiet. The method quiet may then adjust a pathway away, as bg does. "
        "Compare conditions that differ less, if the study has them."
    )


def _check_signature(fit: CheckedFit) -> str:
    geometry = fit.controls.background.geometry
    names = [x for x in (fit.name, fit.outcome) if geometry and x in geometry.signatures]
    if "quiet" not in fit.methods or not names:
        return ""
    return (
        f"The signature {listing(names)} gathers noise that the quiet regions do not show, so "
        "quiet often finds an effect where there is none. Rely on bg."
    )


def _check_blocked(fit: CheckedFit) -> str:
    if not fit.moments.blocked:
        return ""
    misled = [name for name in fit.run_comparers if name != "nc" or not uses_scatter(fit.moments)]
    if not misled:
        return ""
    return (
        "The trials come in blocks, so a run's residuals understate the noise in its A. That "
        f"pulls {listing(misled)} toward the answer that ignores δ. Only nc allows for it in "
        "full, and only with at least two runs for each participant."
    )


def _check_background_passes(fit: CheckedFit) -> str:
    passing, responding = fit.verdict["background_passing"], fit.verdict["background_responding"]
    if not is_many(passing, responding):
        return ""
    return (
        f"Of {counted(responding, 'background region')} that respond to the treatment, "
        f"{passing} pass as mediators by the test of nc, and {fit.name} ranks "
        f"{fit.verdict['background_rank']}. Something that many regions share, and not "
        "mediation, may be behind its estimate."
    )


def _check_gain(fit: CheckedFit) -> str:
    if "nc" not in fit.run_comparers or fit.verdict["verdict"] == "none":
        return ""
    # Only regions that respond can show a gain, and so let nc take it out.
    responds = fit.controls.background.responds
    if is_many(responds.sum(), len(responds)):
        return ""
    passes = abs(path_z(fit.draws("nc"))["AB_product"].item()) > CRITICAL_Z
    if not (passes and (gain := fit.verdict["tipping_gain"]) <= _PLAUSIBLE_GAIN):
        return ""
    return (
        f"A vascular gain that varies by {gain:.0%} between people and runs, or a response that "
        "all regions share, would produce the whole indirect effect of nc. nc takes both "
        "out if it has background regions that respond to the treatment (background, "
        "--background), which an atlas supplies."
    )


def _check_levels_disagree(fit: CheckedFit) -> str:
    if not (fit.run_comparers and fit.compares_levels and compare_levels(fit) < _DISAGREEMENT_P):
        return ""
    how = "differs within participants and between them"
    if not fit.model.joint:
        within, between = (estimate_level_delta(fit.whole, level)[0] for level in (0, 1))
        if abs(within - between) < _DISAGREEMENT_SIZE:  # as when both lie on one edge
            return ""
        how = f"is {number(within, 2)} within participants but {number(between, 2)} between them"
    return (
        f"δ {how}. People with a large A may also have a large or small C, which biases every "
        "estimate of δ."
    )


def _check_convergence(fit: CheckedFit) -> str:
    stuck = [name for name, point in fit.point.items() if point.get(CONVERGED, 1) == 0]
    if not stuck:
        return ""
    return f"The fit did not converge for {listing(stuck)}. Do not report those estimates."


DOUBTS = {
    # A stop reaches a result only if it was accepted.
    **{code: Doubt(x.scope, x.clause, x.manual, hides=True) for code, x in STOPS.items()},
    "unclear_timing": Doubt(
        "study",
        "the responses may not have come when the events say",
        "The [timing check](trial-model.md#timing) finds no response, or a lag that is small or "
        "unsure",
        hides=True,
    ),
    "odd_regions": Doubt(
        "study",
        "some regions hold values that may be codes for missing data",
        "Several trials of a background region or a candidate share a value far from the rest",
        fakes=False,
        hides=True,
    ),
    "touch": Doubt(
        "mediator",
        "the two regions touch",
        "The mediator and the outcome are neighbours",
        partial(_check_position, "touch", "smoothing and shared vessels mix their signals"),
    ),
    "mirror": Doubt(
        "mediator",
        "the two regions mirror each other",
        "The mediator is the outcome's image in the other hemisphere",
        partial(_check_position, "mirror", "they share more activity than other pairs do"),
    ),
    "one_participant": Doubt(
        "study",
        "this holds for one participant only",
        "There is one participant",
        _check_one_participant,
    ),
    "few_participants": Doubt(
        "study",
        "the sample is too small to rely on the intervals",
        f"There are fewer than {STRONG_PARTICIPANTS} participants",
        _check_few_participants,
    ),
    "mediators_alike": Doubt(
        "mediator",
        "the mediators are too alike to tell apart",
        f"In a joint model, the other mediators account for {1 - 1 / _ALIKE_INFLATION:.0%} of "
        "this one's variation",
        _check_mediators_alike,
        hides=True,
    ),
    "voxel": Doubt(
        "study",
        "a voxel cannot be told from its neighbours",
        "The mediator is a voxel of a map",
        implied=lambda about, _: bool(about.voxels),
    ),
    "lookalikes": Doubt(
        "mediator",
        "the mediator did not stand out from the regions most like it",
        "The mediator's look-alikes keep a slope on the outcome, or one comes near its own",
        methods=("bg",),
        implied=lambda _, verdict: getattr(verdict, "stands_out", None) == 0,
    ),
    "direction": Doubt(
        "mediator",
        "the other regions leave open the reverse direction, or a cause of the pair alone",
        "The look-alikes do not behave as they would if the mediator [acted on the outcome]"
        "(methods.md#the-direction)",
        methods=("bg", *_RUN_METHODS),
        implied=lambda _, verdict: getattr(verdict, "fits_direction", None) == 0,
    ),
    "alike": Doubt(
        "mediator",
        "regions of one network, as these seem to be, pass too often",
        "The mediator and the outcome follow the background much alike",
        _check_shared_network,
        ("bg",),
    ),
    "brain_wide": Doubt(
        "mediator",
        "the mediator is itself mostly brain-wide, so little of it was left to test",
        f"The background accounts for over {_BRAIN_WIDE:.0%} of the mediator's variance",
        _check_brain_wide,
        BACKGROUND_METHODS,
        fakes=False,
        hides=True,
    ),
    "none_quiet": Doubt(
        "study",
        "the treatment moved nearly all of the brain, so no regions showed the noise alone",
        "The treatment moves most of even the quieter half of the background",
        _check_none_quiet,
        ("quiet",),
        hides=True,
    ),
    "signature": Doubt(
        "mediator",
        "a signature gathers noise that the quiet regions do not show",
        "The mediator or the outcome is a signature, for which quiet is no default",
        _check_signature,
        ("quiet",),
    ),
    "background_passes": Doubt(
        "mediator",
        "many other regions passed the test between runs too",
        "Far more of the responding regions pass nc's test than chance would let",
        _check_background_passes,
        _RUN_METHODS,
    ),
    "gain": Doubt(
        "mediator",
        "ordinary differences in vascular gain could produce the same",
        f"A gain that varies by {_PLAUSIBLE_GAIN:.0%} or less would give nc's whole effect, and no "
        "background could take it out",
        _check_gain,
        _RUN_METHODS,
    ),
    "levels_disagree": Doubt(
        "mediator",
        "δ differed within and between participants",
        f"δ differs within and between participants, at p < {_DISAGREEMENT_P}",
        _check_levels_disagree,
        _RUN_METHODS,
    ),
    "blocked": Doubt(
        "study",
        "the blocked design biases the estimate of δ",
        "The trials come in blocks, and a method cannot allow for that",
        _check_blocked,
        _RUN_METHODS,
    ),
    "overconfident": Doubt(
        "mediator",
        "that method takes noisy estimates of A at face value",
        "δ was estimated by ts, h or m, and not by nc",
        methods=tuple(name for name, method in METHODS.items() if method.overconfident),
        implied=lambda *_: True,
    ),
    "not_converged": Doubt(
        "mediator",
        "a fit did not converge",
        "The likelihood of h or m was still rising after the last sweep",
        _check_convergence,
        ("h", "m", "h-ts"),
    ),
}


#: A lower bound this far under its estimate says more of the bound than of the data.
_COLLAPSED_BOUND = 0.25
_FEW_REPLICATES = 200


def check_fit(fit: CheckedFit) -> Warnings:
    """Yield the warnings about one mediator's fit."""
    yield from _check_verdict(fit)
    if fit.model.joint:
        yield from _check_joint_responses(fit)
    else:
        yield from _check_likelihoods(fit)
    yield from _check_conditions(fit)
    yield from _check_estimates(fit)
    yield from _check_data(fit)


def _check_verdict(fit: CheckedFit) -> Warnings:
    verdict = fit.verdict["verdict"]
    if verdict != "strong" and fit.run_comparers:
        instead = [*(x for x in BACKGROUND_METHODS if x in fit.methods), "the sensitivity curve"]
        finding = "say little about" if verdict == "weak" else "cannot identify"
        message = (
            f"These data {finding} the confounding δ from differences between runs. Report "
            f"{in_prose(instead)}, not {in_prose(fit.run_comparers)}."
        )
        if overconfident := [name for name in fit.run_comparers if METHODS[name].overconfident]:
            message += (
                f" Do not trust {listing(overconfident)} here, however narrow the intervals: "
                "noisy estimates of A are taken at face value."
            )
        yield f"identification_{verdict}", message


def _check_joint_responses(fit: CheckedFit) -> Warnings:
    if (evidence := fit.model.run_evidence) and fit.run_comparers:
        only_shared = (p_a_varies_at_all(fit.model.whole) < WEAK_P) & (
            evidence.p_a_varies >= WEAK_P
        )
        if only_shared.any():
            yield (
                "responses_alike",
                f"For {listing(np.compress(only_shared, fit.model.names))}, the treatment's "
                "effect varies between runs, but not measurably apart from its effects on the "
                "other mediators, so nc cannot tell which of them carries it to the outcome.",
            )


def _check_likelihoods(fit: CheckedFit) -> Warnings:
    """Yield the warnings that concern only ts, h and m."""
    if fit.levels < 3:
        return
    leads_by_ts = fit.methods[0] == "ts" and "ts" in fit.run_comparers
    if leads_by_ts and fit.data.n_runs / fit.n_units < count_runs_needed(fit):
        message = "There are fewer runs per participant than ts needs to be sure of one maximum."
        yield "too_few_runs", message
    if {"h", "h-ts"} & set(fit.run_comparers):
        yield from _check_profile(fit)
    zero = {
        name[-1]
        for estimates in fit.point.values()
        for name, value in estimates.items()
        if name.startswith("psi2") and value == 0
    }
    if zero:
        floor = "; h and m raise that variance to a floor" if {"h", "m"} & set(fit.methods) else ""
        paths = {"A": "path a", "B": "path b", "C": "the direct effect"}
        names = in_prose([paths[letter] for letter in sorted(zero)])
        yield (
            "zero_variance",
            f"The variance between participants is estimated at 0 for {names}. "
            f"This needs no action{floor}.",
        )


def _check_profile(fit: CheckedFit) -> Warnings:
    """Flag a maximum of h that the constraint set has raised; m has no term that could."""
    h, m = (fit.profile[fit.profile["method"] == method] for method in "hm")
    ended = fit.point["h" if "h" in fit.point else "h-ts"]["delta"].item()
    peak = h.iloc[(h["delta"] - ended).abs().argmin()]
    marginal_peak = m["delta"].iloc[m["log_likelihood"].argmax()]
    collapsed = [x for x in "BC" if peak[f"psi2_{x}_lower"] < _COLLAPSED_BOUND * peak[f"psi2_{x}"]]
    if collapsed and abs(ended - marginal_peak) > 0.1:
        yield (
            "bound_driven_peak",
            f"h peaks at δ = {number(ended, 2)}, where the variance of "
            f"{' and '.join(collapsed)} between participants nears 0. The bound on that variance, "
            "not the data, may have raised the peak: do not rely on h here.",
        )


def _check_conditions(fit: CheckedFit) -> Warnings:
    table, binary = fit.conditions, fit.data.layout.binary
    if table.empty or not table["p_value"].iloc[-1] < WARNING_P:
        return
    if binary:
        scaled = ["estimate", "se", "ci_lower", "ci_upper"]
        table = table.assign(**table[scaled] * 100 / binary.step)
    yield (
        "b_differs",
        describe_conditions(table, fit.settings.delta, in_points=bool(binary)),
    )


def describe_conditions(
    table: pd.DataFrame, delta: float | None, *, in_points: bool = False
) -> str:
    """Put one mediator's rows of `b_by_condition` into words. The user assumed `delta`."""
    low, high, difference, beyond = table.itertuples()
    first, second = "in treated trials", "in control trials"
    if high.label != "treated":
        first, second = "where the treatment is above its run's mean", "elsewhere"
    units = f"{POINTS} per unit of the mediator" if in_points else ""
    values = (
        f"At δ = {number(delta or 0)} it is {in_words(high, units)} {first} and "
        f"{in_words(low)} {second}"
    )
    if beyond.p_value < WARNING_P:
        return (
            f"Path b is not the same in both conditions. {values} (p = {p_value(beyond.p_value)}). "
            "The model has one b, so its indirect effect is their average: a times each of these "
            "gives the indirect effect in that condition."
        )
    if not difference.p_value < WARNING_P:
        p = p_value(difference.p_value)
        return f"Path b is not shown to differ between the conditions. {values} (p = {p})."
    excuse = "But their noise differs too, which under confounding could account for that."
    if in_points:
        excuse = "That is expected where their rates differ: a chance near 50% moves most easily."
    return f"Path b may differ between the conditions. {values}. {excuse}"


def _check_estimates(fit: CheckedFit) -> Warnings:
    if edge := [x for x in fit.run_comparers if is_on_edge(fit.point[x]["delta"].item())]:
        yield (
            "edge",
            f"δ ended on the edge of its range (±{DELTA_EDGE}) for {listing(edge)}. "
            "Those effects reflect the edge, not the data.",
        )
    for method in fit.bootstrapped_methods:
        if failed := fit.draws(method).n_failed:
            yield (
                "failed_replicates",
                f"{failed} of {fit.settings.n_boot} replicates could not be fitted for {method}. "
                "Its intervals come from the rest.",
            )
    if fit.bootstrapped_methods and fit.settings.n_boot < _FEW_REPLICATES:
        yield (
            "few_replicates",
            f"{fit.settings.n_boot} replicates give rough intervals. Use 1,000 to publish.",
        )


def _check_data(fit: CheckedFit) -> Warnings:
    for sentence in fit.data.exclusion_summary():
        yield "excluded", sentence
    if fit.data.is_binary:
        yield (
            "binary",
            f"The mediator {fit.name!r} is binary. The model is linear, so A is a change in a "
            "probability, and one δ for all runs is doubtful.",
        )
    if fit.data.n_runs == 1 and fit.settings.delta is None:
        yield (
            "single_level",
            "One run cannot identify δ, so it is assumed to be 0. See the sensitivity curve.",
        )
    if fit.levels == 3 and (lone := int(np.sum(fit.fits.present.sum(axis=0) == 1))):
        yield (
            "one_run",
            f"There is only one usable run for {counted(lone, 'participant')}. They count toward "
            "the means and the differences between participants.",
        )
