"""Our own tables: strict BIDS TSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Collection
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.errors import DataError
from cma_neuro.files.columns import parse_number
from cma_neuro.files.inputs import reading
from cma_neuro.files.tables import FORMULA, MISSING, unguard


def tsv_bytes(table: pd.DataFrame, digits: int = 10) -> bytes:
    """Write a table as TSV, in which floats keep `digits` significant digits."""
    table = table.rename(columns=_guard)
    to_csv = partial(pd.DataFrame.to_csv, sep="\t", index=False, lineterminator="\n")
    if table.size and all(dtype in (np.float32, np.float64) for dtype in table.dtypes):
        rows = io.BytesIO()  # NumPy writes the series of an atlas in a quarter of pandas' time
        np.savetxt(rows, table.to_numpy(), fmt=f"%.{digits}g", delimiter="\t")
        return to_csv(table[:0]).encode() + rows.getvalue().replace(b"nan", MISSING.encode())
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].astype(object).map(_guard, na_action="ignore")
    return to_csv(table, na_rep=MISSING, float_format=f"%.{digits}g").encode()


def read_tsv(path: Path, numeric: Collection[str] | None = None) -> pd.DataFrame:
    """Read a table that we wrote, exactly as it stands. By default all columns are `numeric`."""
    with reading(path):
        raw = path.read_bytes()
    try:
        lines = io.TextIOWrapper(io.BytesIO(raw), encoding="utf-8-sig", newline="")
        names = list(map(unguard, next(csv.reader(lines, delimiter="\t"))))
        texts = set() if numeric is None else set(names) - set(numeric)
        table = pd.read_table(
            io.BytesIO(raw),
            header=0,
            names=names,
            index_col=False,
            dtype={name: object if name in texts else float for name in names},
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
