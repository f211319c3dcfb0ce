"""The table `inputs` as a reader gets it, in a terminal or in the report."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from cma_neuro.display.formatting import number

if TYPE_CHECKING:
    import pandas as pd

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
    name: str
    count_text: str
    spread: str
    note: str = ""


def input_sections(table: "pd.DataFrame") -> list[tuple[Line, list[Line]]]:
    """Format each section as a heading and its lines."""
    return [
        (Line(*_HEADINGS[section]), list(map(_format_row, rows.fillna({"note": ""}).itertuples())))
        for section, rows in table.astype({"note": object}).groupby("section", sort=False)
    ]


def inputs_text(table: "pd.DataFrame") -> str:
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
