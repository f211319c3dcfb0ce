"""Numbers, estimates and the table of inputs, as a reader gets them."""

import math
from typing import Any

import pandas as pd

FDR_LEVEL = 0.05
#: The term of a joint model's table that adds up the indirect effects.
SUM = "sum"
POINTS = "percentage points"

#: A table as text, whose first row is its header.
Rows = list[list[str]]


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


def align_columns(rows: Rows) -> str:
    """Pad the cells of a table so that its columns line up in a terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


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


def list_inputs(table: pd.DataFrame) -> list[Rows]:
    """Make a table of text from each section of the table of inputs."""
    return [
        [[*_HEADINGS[section], ""], *map(_format_input, rows.itertuples())]
        for section, rows in table.groupby("section", sort=False)
    ]


def inputs_text(table: pd.DataFrame) -> str:
    """Write the table of inputs for a terminal."""
    lines = []
    for heading, *rows in list_inputs(table):
        lines += [[""] * 4, heading]
        lines += [[f"  {name}", *cells] for name, *cells in rows[:_MOST_LINES]]
        if len(rows) > _MOST_LINES:
            lines.append([f"  and {len(rows) - _MOST_LINES:,} more", "", "", ""])
    return f"What was read\n{align_columns(lines)}"


def _format_input(row: Any) -> list[str]:
    low, median, high = map(number, (row.minimum, row.median, row.maximum))
    spread = low if low == high else f"{low} to {high}, median {median}"
    note = "" if pd.isna(row.note) else row.note
    return [str(row.name), f"{row.n:,.0f}", "" if math.isnan(row.minimum) else spread, note]
