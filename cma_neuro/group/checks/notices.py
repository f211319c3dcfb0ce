"""The warnings about one mediator's fit that weaken no claim. `doubts` has those that do."""

import numpy as np
import pandas as pd

from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.display.formatting import number
from cma_neuro.errors import counted, in_prose, listing
from cma_neuro.group.checks.checked import FitChecks
from cma_neuro.group.checks.conditions import condition_warnings
from cma_neuro.group.checks.verdicts import VERDICT_TITLES
from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.group.notice import Warnings
from cma_neuro.mediation.core.moments import DELTA_EDGE, is_on_edge
from cma_neuro.mediation.estimators.identification import WEAK_P
from cma_neuro.mediation.estimators.noise_corrected import p_a_varies_at_all

#: A lower bound this far under its estimate says more of the bound than of the data.
_COLLAPSED_BOUND = 0.25
_FEW_REPLICATES = 200


def check_fit(checked: FitChecks) -> Warnings:
    """Yield the warnings about one mediator's fit."""
    fit = checked.fit
    yield from _check_verdict(fit, checked.verdict["verdict"])
    if fit.model.joint:
        yield from _check_joint_responses(fit)
    else:
        yield from _check_likelihoods(checked)
    yield from condition_warnings(fit, checked.conditions)
    yield from _check_estimates(fit)
    yield from _check_data(fit)


def _check_verdict(fit: MediatorFit, verdict: str) -> Warnings:
    if verdict != "strong" and fit.run_comparers:
        instead = [*(x for x in BACKGROUND_METHODS if x in fit.methods), "the sensitivity curve"]
        message = (
            f"{VERDICT_TITLES[verdict]} from differences between runs. Report {in_prose(instead)}, "
            "not that estimate alone."
        )
        if overconfident := [name for name in fit.run_comparers if METHODS[name].overconfident]:
            message += (
                f" Do not trust {listing(overconfident)} here, however narrow the intervals: "
                "noisy estimates of A are taken at face value."
            )
        yield f"identification_{verdict}", message


def _check_joint_responses(fit: MediatorFit) -> Warnings:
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


def _check_likelihoods(checked: FitChecks) -> Warnings:
    """Yield the warnings that concern only ts, h and m."""
    fit = checked.fit
    if fit.levels < 3:
        return
    if fit.methods[0] == "ts" and "ts" in fit.run_comparers:
        runs = checked.diagnostics.set_index("label")["estimate"]
        if runs["available"] < runs["needed"]:
            yield (
                "too_few_runs",
                "There are fewer runs per participant than ts needs to be sure of one maximum.",
            )
    if {"h", "h-ts"} & set(fit.run_comparers):
        yield from _check_profile(fit, checked.profile)
    zero = {
        name[-1]
        for estimates in fit.point.values()
        for name, value in estimates.items()
        if name.startswith("psi2") and value == 0
    }
    if zero:
        yield (
            "zero_variance",
            f"The variance between participants is estimated at 0 for {listing(sorted(zero))}. "
            "The means stand; h and m raise that variance to a floor.",
        )


def _check_profile(fit: MediatorFit, profile: pd.DataFrame) -> Warnings:
    """Flag a maximum of h that the constraint set has raised; m has no term that could."""
    h, m = (profile[profile["method"] == method] for method in "hm")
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


def _check_estimates(fit: MediatorFit) -> Warnings:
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


def _check_data(fit: MediatorFit) -> Warnings:
    for sentence in fit.data.exclusion_summary():
        yield "excluded", sentence
    if fit.data.is_binary:
        yield (
            "binary",
            f"The mediator {fit.name!r} is binary. The model is linear, so A is a change in a "
            "probability, and one δ for all runs is doubtful.",
        )
    if fit.levels == 1 and fit.settings.delta is None:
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
