"""The check that B is the same in treated and control trials: its table, and what it says."""

import numpy as np
import pandas as pd

from cma_neuro.display.estimates_table import with_interval
from cma_neuro.display.formatting import p_value
from cma_neuro.group.description import POINTS
from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.group.notice import Warnings
from cma_neuro.mediation.core.design_terms import select_trials
from cma_neuro.mediation.core.inference import wald
from cma_neuro.mediation.estimators.slope_by_condition import slopes_by_condition

COLUMNS = ["label", "estimate", "se", "ci_lower", "ci_upper", "p_value"]
#: Below 5%, since a difference in noise that is too small to measure still moves the slopes.
WARNING_P = 0.01


def condition_table(fit: MediatorFit) -> pd.DataFrame:
    """B in each condition, their difference, and the part of it beyond unequal noise."""
    data, layout = fit.data, fit.data.layout
    columns = np.stack([layout.treatment, data.values, layout.outcome])[:, data.used]
    run = layout.cell[data.used]
    unit = data.units.ravel()[run]
    covariates = layout.covariates.of_trials[:, data.used]
    design = select_trials(layout.design.terms, data.used)
    found = slopes_by_condition(columns, covariates, design, run, unit, fit.settings.delta)
    if found is None:
        return pd.DataFrame(columns=COLUMNS)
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
    """What one mediator's `condition_table` says. `delta` is the δ that the user assumed."""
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
