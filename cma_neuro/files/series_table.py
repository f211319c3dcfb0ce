"""Region series that come from elsewhere: a column for each region, a row for each volume."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.config.limits import MAX_REGIONS, MAX_VOLUMES, check_limit
from cma_neuro.errors import DataError
from cma_neuro.files.columns import numbers
from cma_neuro.files.inputs import read_text
from cma_neuro.files.tables import read_table


def read_series(path: Path) -> pd.DataFrame:
    """Read columns of floats. With no header, they are named column1, column2 and so on."""
    table = read_table(path, floats=True)
    _require_no_empty_volume(table, path)
    series = series_from_table(table, path)
    first = series.columns[0]
    counts_rows = any(np.array_equal(series[first], np.arange(len(series)) + at) for at in (0, 1))
    if first in ("column1", "row") and counts_rows and series.shape[1] > 1:
        return series.drop(columns=first)  # the row numbers that pandas and R write
    return series


def series_from_table(table: pd.DataFrame, source: object) -> pd.DataFrame:
    """Convert a table to floats, with text for its names. `source` names it in messages."""
    check_limit(source, "volumes", len(table), MAX_VOLUMES, "Split the run.")
    check_limit(source, "regions", table.shape[1], MAX_REGIONS, "Is the table transposed?")
    if len(table) < 2:
        raise DataError(
            f"{source}: it holds no time series. Give a row for each volume and a column for "
            "each region."
        )
    names = table.columns.map(str)
    if names.has_duplicates:
        raise DataError(
            f"{source}: two columns are named {names[names.duplicated()][0]!r}. Rename one."
        )
    return pd.DataFrame({str(name): numbers(column, source) for name, column in table.items()})


def _require_no_empty_volume(table: pd.DataFrame, path: Path) -> None:
    """Refuse an empty row: a row's place is its time, so passing over one shifts all after it."""
    if len(set(np.diff(table.index))) < 2:
        return
    passed_over = np.setdiff1d(np.arange(table.index[0], table.index[-1]), table.index).tolist()
    if table.shape[1] > 1 and not zipfile.is_zipfile(path):  # then a blank line has no cells
        lines = read_text(path).split("\n")
        passed_over = [line for line in passed_over if lines[line - 1].strip(" ")]
    if passed_over:
        raise DataError(
            f"{path}: line {passed_over[0]} holds no values, so it could be a volume or a stray "
            "row. Delete it, or write n/a for each region."
        )
