"""The package's own TSV files, and tables of region series."""

import csv
import io
import re
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.config.limits import MAX_REGIONS, MAX_VOLUMES, check_limit
from cma_neuro.errors import DataError
from cma_neuro.io.columns import numbers, parse_number, require_unique_columns
from cma_neuro.io.files import read_text, reading
from cma_neuro.io.tables import FORMULA, MISSING, read_table, unguard

#: A row, whose quoted cells may hold line breaks.
_ROW = re.compile(rb'(?:[^"\n]++|"[^"]*+"|")*+\n')
_FILES_AT_ONCE = 32


def tsv_bytes(table: pd.DataFrame, digits: int = 10) -> bytes:
    """Write a table as TSV, in which floats keep `digits` significant digits."""
    table = table.rename(columns=_guard)
    to_csv = partial(pd.DataFrame.to_csv, sep="\t", index=False, lineterminator="\n")
    if table.size and all(dtype in (np.float32, np.float64) for dtype in table.dtypes):
        rows = io.BytesIO()  # NumPy writes the series of an atlas in a quarter of pandas' time
        np.savetxt(rows, table.to_numpy(), fmt=f"%.{digits}g", delimiter="\t")
        return to_csv(table[:0]).encode() + rows.getvalue().replace(b"nan", MISSING.encode())
    for name in table.select_dtypes(exclude=["number", "bool"]):
        cells = table[name].astype(str).where(table[name].notna())
        table[name] = cells.map({cell: _guard(cell) for cell in cells.dropna().unique()})
    return to_csv(table, na_rep=MISSING, float_format=f"%.{digits}g").encode()


def read_tsv(
    path: Path, numeric: Collection[str] | None = None, types: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Read a table that we wrote, exactly as it stands.

    By default all columns are `numeric`. Those are floats and the others text, unless `types` says
    otherwise.
    """
    with reading(path):
        return _parse_tsv(path.read_bytes(), numeric, types or {}, path)


def read_tsvs(paths: Sequence[Path], numeric: Collection[str]) -> Iterator[pd.DataFrame]:
    """Read many tables as `read_tsv` does, but parse those with one header together.

    With an atlas's columns, pandas takes five times as long to set a table up as to parse it.
    """
    for first in range(0, len(paths), _FILES_AT_ONCE):
        files = {path: _read_rows(path) for path in paths[first : first + _FILES_AT_ONCE]}
        for header, alike in groupby(files.items(), key=lambda file: file[1][0]):
            bodies = {path: rows[1:] for path, rows in alike}
            raw = header + b"".join(row for rows in bodies.values() for row in rows)
            try:
                table = _parse_tsv(raw, numeric, {}, "").copy()  # one block is quicker to slice
            except DataError:
                for path in bodies:  # the error must name the damaged file
                    read_tsv(path, numeric)
                raise
            for start, stop in pairwise(np.cumsum([0, *map(len, bodies.values())])):
                yield table.iloc[start:stop].reset_index(drop=True)


def _read_rows(path: Path) -> list[bytes]:
    with reading(path):
        return _ROW.findall(path.read_bytes().removesuffix(b"\n") + b"\n")


def _parse_tsv(
    raw: bytes, numeric: Collection[str] | None, types: Mapping[str, str], path: object
) -> pd.DataFrame:
    try:
        lines = io.TextIOWrapper(io.BytesIO(raw), encoding="utf-8-sig", newline="")
        names = list(map(unguard, next(csv.reader(lines, delimiter="\t"))))
        texts = set() if numeric is None else set(names) - {*numeric, *types}
        table = pd.read_table(
            io.BytesIO(raw),
            header=0,
            names=names,
            index_col=False,
            dtype={name: object if name in texts else types.get(name, float) for name in names},
            keep_default_na=False,
            na_values=[MISSING, ""],
            skip_blank_lines=False,
        )
    except (ValueError, StopIteration, csv.Error) as error:
        raise DataError(
            f"{path}: this output is damaged ({error}). Run the command that made it again."
        ) from None
    if b"'" in raw:
        for name in texts:
            table[name] = table[name].map(unguard, na_action="ignore").astype(object)
    return table


def _guard(cell: object) -> str:
    """Put an apostrophe before text that a spreadsheet would run. Our readers take it off."""
    text = str(cell).replace("\r\n", "\n").replace("\r", "\n")  # pandas would not quote these
    is_formula = FORMULA.match(text) and (not text.strip("-") or parse_number(text) is None)
    return "'" + text if is_formula else text or MISSING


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
    require_unique_columns(table, source)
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
