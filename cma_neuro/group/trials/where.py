"""The trials that meet the comparisons of the option `where`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.comparisons import COMPARISONS, Comparison
from cma_neuro.errors import DataError, UsageError
from cma_neuro.io.columns import (
    find_name,
    is_among,
    is_mostly_numbers,
    numbers,
    parse_number,
    require_levels,
)


def mark_wanted_rows(table: pd.DataFrame, where: Sequence[str], source: str) -> Array:
    """Mark the rows that meet every comparison. A row without a value meets none."""
    wanted = np.ones(len(table), bool)
    for text in where:
        comparison = Comparison.from_text(text)
        column = table[find_name(comparison.column, table.columns, "where column", source)]
        wanted &= _compare(column, comparison, source)
        if not wanted.any():
            raise DataError(f"{source}: no trial is left where {text}. Check the comparisons.")
    return wanted


def _compare(column: pd.Series, comparison: Comparison, source: str) -> Array:
    name, sign, value = comparison
    number = parse_number(value)
    if is_mostly_numbers(column):
        if number is None or np.isnan(number):
            raise UsageError(f"{source}: {name!r} holds numbers, and where has {value!r} for it.")
        values = numbers(column, source)
        if column.dtype == np.float32:  # in which 0.1 is not the 0.1 that was typed
            number = float(np.float32(number))
        return COMPARISONS[sign](values, number) & ~np.isnan(values)
    if sign not in ("==", "!="):
        raise UsageError(f"{source}: {name!r} holds text, so where can only use == or != on it.")
    require_levels([value], column.dropna().unique(), f"the where column {name!r}", source)
    return (is_among(column, [value]) == (sign == "==")) & column.notna().to_numpy()
