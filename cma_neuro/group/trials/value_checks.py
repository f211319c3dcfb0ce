"""Warnings about the values that stand apart in the columns of a question."""

import re
import shlex
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import counted, listing
from cma_neuro.files.columns import try_numbers
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.label_columns import name_words
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.group.trials.odd_values import odd_values

_RESPONSE_TIME = re.compile(r"(^|_)(rt|latency|(response|reaction)_?time)(_m?s|_sec)?$")
#: More distinct values than this are no codes, and are given as a range.
_MOST_CODES = 3


def odd_notices(layout: TrialLayout, role: str, name: str, values: Array) -> list[Notice]:
    """A warning if some of a column's `values`, which are in the layout's order, stand apart."""
    fitted = layout.asked & np.isfinite(values)
    kept = slice(None) if fitted.all() else fitted
    values, cell, unit = values[kept], layout.cell[kept], "trial"
    if name in layout.covariates.run_names:
        values, cell, unit = _one_per_unit(values, cell, layout.shape[1])
    is_time = bool(_RESPONSE_TIME.search(name_words(name)))
    odd = odd_values(values, designed=role not in ("mediator", "outcome"), is_time=is_time)
    if not len(odd):
        return []
    message = f"The {role} {name!r} {_describe(layout, name, values, cell, unit, odd)}"
    return [Notice(name if role == "mediator" else None, "odd_values", message)]


def region_notices(layout: TrialLayout, regions: Sequence[str]) -> list[Notice]:
    """One warning for the values that several trials share, and that stand apart, in `regions`.

    A single extreme beta is left alone: among hundreds of regions there is always one.
    """
    holders = defaultdict(list)
    for name in regions:
        values = try_numbers(layout.table[name])
        # Codes are whole numbers and betas are not, so most regions need no closer look.
        if values is None or not 1 < np.sum(values == np.rint(values)) < len(values) / 2:
            continue
        for value in odd_values(values)[:_MOST_CODES]:
            if (count := int(np.sum(values == value))) > 1:
                holders[value].append((name, count))
    if not holders:
        return []
    value, columns = max(holders.items(), key=lambda item: len(item[1]))
    names, counts = zip(*columns, strict=True)
    message = (
        f"The value {value:.10g} stands apart from the rest in {counted(sum(counts), 'cell')} of "
        f"{listing(names, most=4)}. If it means missing, declare it: --missing-values "
        f"{value:.10g}, or for one column {_entry(names[0], value)}."
    )
    return [Notice(None, "odd_regions", message)]


def _one_per_unit(values: Array, cell: Array, n_participants: int) -> tuple[Array, Array, str]:
    """A column that is constant within runs, with one value for each participant, or else run."""
    cell, first = np.unique(cell, return_index=True)
    values = values[first]
    _, first, owner = np.unique(cell % n_participants, return_index=True, return_inverse=True)
    if np.array_equal(values, values[first][owner]):
        return values[first], cell[first], "participant"
    return values, cell, "run"


def _describe(
    layout: TrialLayout, name: str, values: Array, cell: Array, unit: str, odd: Array
) -> str:
    is_odd = np.isin(values, odd)
    rest = f"the rest ({values[~is_odd].min():.4g} to {values[~is_odd].max():.4g})"
    owners = sorted(set(map(str, layout.labels["participant"][cell[is_odd]])))
    whose = ""
    if len(owners) <= _MOST_CODES < layout.shape[1]:
        whose = f" (participant {listing(owners)})"
    if len(odd) > _MOST_CODES:
        return (
            f"is {odd[0]:.4g} to {odd[-1]:.4g} in {counted(int(is_odd.sum()), unit)}{whose}, far "
            f"from {rest}. If those are in other units or are slips, correct them or write n/a."
        )
    counts = (f"{x:.10g} in {counted(int(np.sum(values == x)), unit)}" for x in odd)
    return (
        f"is {' and '.join(counts)}{whose}, apart from {rest}, and is fitted so. If that means "
        f"missing, declare it: --missing-values {' '.join(_entry(name, x) for x in odd)}."
    )


def _entry(name: str, value: float) -> str:
    """As --missing-values takes it, with every digit."""
    return shlex.quote(f"{name}={float(value)!r}".removesuffix(".0"))
