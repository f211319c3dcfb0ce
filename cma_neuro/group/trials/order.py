"""Finding the column that puts a run's trials in the order of time."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.group.trials.columns import FEWEST_TRIALS, normalise_name
from cma_neuro.io.columns import find_time_columns, try_numbers

#: These names vouch for a column even where the rows were shuffled. The second is PsychoPy's.
_COUNTER = re.compile(r"trial_?(no?|nr|num|number|idx|index)|.*this_n")


def find_time(table: pd.DataFrame, cell: Array, variables: Sequence[str]) -> Array | None:
    """Return the first column that may order the trials, and tells most of a run's apart.

    `cell` numbers each row's run. `variables` are the mediators and the outcome.
    """
    for time in _list_clocks(table, cell, variables):
        known = np.isfinite(time)
        if 2 * len(pd.unique(cell[known] + 1j * time[known])) > len(time):
            return time
    return None


def _list_clocks(table: pd.DataFrame, cell: Array, variables: Sequence[str]) -> Iterator[Array]:
    """Yield the columns with a name for time, and then any that count up within every run."""
    yield from (time for _, time in find_time_columns(table))
    for name in table.columns:
        if _COUNTER.fullmatch(normalise_name(name)):
            yield from _parse_columns(table, [name])
    longest = np.flatnonzero(cell == np.bincount(cell).argmax())
    # Rows that were sorted by a variable are not in the order of time, whatever numbers them.
    steps = (_step_within_runs(values, cell) for values in _parse_columns(table, variables))
    if len(longest) < FEWEST_TRIALS or any(np.all(x >= 0) or np.all(x <= 0) for x in steps):
        return
    for name, column in table.iloc[longest].items():
        values = try_numbers(column)
        if values is not None and not np.any(np.diff(values) <= 0):
            clocks = _parse_columns(table, [name])
            yield from (x for x in clocks if np.all(_step_within_runs(x, cell) > 0))


def _parse_columns(table: pd.DataFrame, names: Sequence[str]) -> list[Array]:
    """Read as numbers those of the columns that hold no text."""
    parsed = (try_numbers(table[name]) for name in names)
    return [values for values in parsed if values is not None]


def _step_within_runs(values: Array, cell: Array) -> Array:
    """Return the changes from each value of a run to its next, in the order of the rows."""
    return pd.Series(values).dropna().groupby(cell[~np.isnan(values)]).diff().dropna().to_numpy()
