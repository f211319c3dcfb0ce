"""Numbers, estimates and the table of inputs, as a reader gets them."""

import math
from typing import Any, NamedTuple

import pandas as pd

FDR_LEVEL = 0.05
#: The term of a joint model's table that adds up the indirect effects.
SUM = "sum"
POINTS = "percentage points"


def number(value: float, decimals: int | None = None) -> str:
    """Write three significant digits, or `decimals` places, with a true minus sign."""
    if math.isnan(value):
        return "n/a"
    if decimals is not None:
        text = f"{value:z.{decimals}f}"
    elif 1000 <= abs(value) < 1e7:
        text = f"{value:,.0f}"
    else:
        text = f"{value:z.3g}"
    return text.replace("-", "−")


def to_precision(estimate: float, lower: float, upper: float) -> list[str]:
    """Round to two digits of the interval's width, or more where a bound would read as 0."""
    if not 1e-4 <= upper - lower < 1000:
        return [number(value) for value in (estimate, lower, upper)]
    least = max(1 - math.floor(math.log10(upper - lower)), 0)
    nearest = min(abs(lower), abs(upper))
    decimals = next((n for n in range(least, least + 3) if round(nearest, n)), least)
    return [number(value, decimals) for value in (estimate, lower, upper)]


def p_value(value: float) -> str:
    """Write a p-value to three decimals, or to two digits where it is smaller."""
    if math.isnan(value):
        return "n/a"
    return f"{value:.1e}".replace("-", "−") if value < 0.001 else f"{value:.3f}"


def percent(share: float) -> str:
    """Write a share as a whole percentage."""
    return "n/a" if math.isnan(share) else f"{share:.0%}"


def effects_of(estimates: pd.DataFrame, mediator: str, method: str) -> dict[str, Any]:
    """Select the rows of one fit, by parameter."""
    rows = estimates[(estimates["mediator"] == mediator) & (estimates["method"] == method)]
    return {row.parameter: row for row in rows.itertuples()}


def in_words(row: Any, units: str = "") -> str:
    """Write an estimate and its interval, with no more digits than that supports."""
    units = f" {units}" if units else ""
    if not has_interval(row):
        return number(row.estimate) + units
    estimate, lower, upper = to_precision(row.estimate, row.ci_lower, row.ci_upper)
    return f"{estimate}{units} ({lower} to {upper})"


def has_interval(row: Any) -> bool:
    """Say whether an estimate has an interval of some width."""
    return bool(row.ci_lower < row.ci_upper)


def excludes_zero(row: Any) -> bool:
    """Say whether an estimate is significant, by its interval."""
    return bool(row.ci_lower > 0 or row.ci_upper < 0)


#: For each section: its title, what its counts count, and what its ranges are of.
_HEADINGS = {
    "sample": ("Sample", "in all", "each"),
    "conditions": ("Conditions", "trials", ""),
    "left out": ("Left out", "rows", ""),
    "declared missing": ("Declared missing", "cells", ""),
    "columns": ("Columns", "values", "range"),
    "other columns": ("Other columns", "columns", ""),
    "background": ("Background", "in all", ""),
    "regions": ("Regions", "runs", "voxels"),
}
#: A terminal shows this many rows of a section. The report shows all.
_MOST_LINES = 20


class Line(NamedTuple):
    """A row of the table of inputs, or a section's heading, as text."""

    name: str
    count_text: str
    spread: str
    note: str = ""


def input_sections(table: pd.DataFrame) -> list[tuple[Line, list[Line]]]:
    """Format each section as a heading and its lines."""
    return [
        (Line(*_HEADINGS[section]), list(map(_format_row, rows.fillna({"note": ""}).itertuples())))
        for section, rows in table.astype({"note": object}).groupby("section", sort=False)
    ]


def inputs_text(table: pd.DataFrame) -> str:
    """Write the table of inputs for a terminal, in aligned columns."""
    lines = []
    for heading, rows in input_sections(table):
        lines += [Line("", "", ""), heading]
        lines += [row._replace(name=f"  {row.name}") for row in rows[:_MOST_LINES]]
        if len(rows) > _MOST_LINES:
            lines.append(Line(f"  and {len(rows) - _MOST_LINES:,} more", "", ""))
    name, count, spread = (max(len(line[at]) for line in lines) for at in range(3))
    aligned = (
        f"{x.name:<{name}}  {x.count_text:>{count}}  {x.spread:<{spread}}  {x.note}" for x in lines
    )
    return "\n".join(["What was read", *map(str.rstrip, aligned)])


def _format_row(row: Any) -> Line:
    low, median, high = map(number, (row.minimum, row.median, row.maximum))
    if math.isnan(row.minimum):
        spread = ""
    else:
        spread = low if low == high else f"{low} to {high}, median {median}"
    return Line(str(row.name), f"{int(row.n):,}", spread, row.note)
