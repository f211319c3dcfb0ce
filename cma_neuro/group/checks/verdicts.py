"""The identification verdict, with its reason in words."""

from typing import Any

import numpy as np

from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.group.trials.joint import JointTrials, rank_predictors
from cma_neuro.mediation.core.moments import DELTA_EDGE, is_on_edge
from cma_neuro.mediation.estimators import identification as rules
from cma_neuro.mediation.estimators.joint_sample import variance_inflation
from cma_neuro.mediation.estimators.noise_corrected import tipping_points

VERDICT_TITLES = {
    "strong": "These data identify the confounding δ",
    "weak": "These data say little about the confounding δ",
    "none": "These data cannot identify the confounding δ",
}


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
        row = _make_unidentified_row(sign_change)
    else:
        row = identification_row(fit.run_evidence, sign_change, fit.n_units, fit.data.layout.unit)
        gain, correlation = (values[fit.index] for values in tipping_points(fit.model.whole))
        row |= {"tipping_gain": gain, "tipping_correlation": correlation}
        if fit.model.joint:
            reason = row["reason"].removeprefix("The ")
            row["reason"] = f"Beyond its effects on the other mediators, the {reason}"
    return row | _measure_likeness(fit.model.joint, fit.index) if fit.model.joint else row


def _make_unidentified_row(sign_change: float) -> dict[str, Any]:
    reason = "δ shows only in how runs differ, and there are too few to tell."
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
