"""Picking rows from the table of estimates, and writing them for a reader."""

from typing import Any

import pandas as pd

from cma_neuro.display.formatting import number, to_precision, together

FDR_LEVEL = 0.05
#: The term of a joint model's table that adds up the indirect effects.
SUM = "sum"


def effects_of(estimates: pd.DataFrame, mediator: str, method: str) -> dict[str, Any]:
    """Select the rows of one fit, by parameter."""
    rows = estimates[(estimates["mediator"] == mediator) & (estimates["method"] == method)]
    return {row.parameter: row for row in rows.itertuples()}


def indirect_effects(estimates: pd.DataFrame, method: str) -> pd.DataFrame:
    """Select one method's row of A × B for each mediator, indexed by the mediator."""
    chosen = (estimates["method"] == method) & (estimates["parameter"] == "AB_product")
    return estimates[chosen].set_index("mediator")


def joint_effect(joint: pd.DataFrame, method: str, term: str, parameter: str = "AB_product") -> Any:
    """Select one row of a joint model's table of sums and differences."""
    chosen = (joint["method"] == method) & (joint["term"] == term)
    return next(joint[chosen & (joint["parameter"] == parameter)].itertuples())


def with_interval(row: Any) -> str:
    """Write an estimate and its interval for a table."""
    if not has_interval(row):
        return number(row.estimate)
    return "{} ({} to {})".format(*together(row.estimate, row.ci_lower, row.ci_upper))


def in_words(row: Any, units: str = "", *, name_interval: bool = False) -> str:
    """Write an estimate for a sentence, with no more digits than its interval supports."""
    units = f" {units}" if units else ""
    if not has_interval(row):
        return number(row.estimate) + units
    estimate, lower, upper = to_precision(row.estimate, row.ci_lower, row.ci_upper)
    return f"{estimate}{units} ({'95% interval ' * name_interval}{lower} to {upper})"


def has_interval(row: Any) -> bool:
    return bool(row.ci_lower < row.ci_upper)


def excludes_zero(row: Any) -> bool:
    return bool(row.ci_lower > 0 or row.ci_upper < 0)
