"""Our own tables: strict BIDS TSV that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Collection
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.errors import DataError
from cma_neuro.files.columns import parse_number
from cma_neuro.files.inputs import reading
from cma_neuro.files.tables import FORMULA, MISSING, unguard

_NEEDS_QUOTES = re.compile('[\t\n\r"]')
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def _guard(cell: object) -> str:
    """A leading apostrophe keeps a spreadsheet from running text. Our readers take it off."""
    text = str(cell)
    if _PLAIN_NUMBER.fullmatch(text):  # most cells are, and the look below is slow
        return text
    if FORMULA.match(text) and (not text.strip("-") or parse_number(text) is None):
        text = "'" + text
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return text


def tsv_bytes(table: pd.DataFrame, digits: int = 10) -> bytes:
    """Floats keep `digits` significant digits."""
    is_float = [pd.api.types.is_float_dtype(dtype) for dtype in table.dtypes]
    edges = np.flatnonzero(np.diff(is_float, prepend=-1, append=-1))
    blocks: list[list[str]] = []
    # One format call for a row's adjacent floats is several times faster than pandas' writer.
    for first, last in pairwise(edges):
        if is_float[first]:
            pattern = "\t".join([f"%.{digits}g"] * (last - first))
            rows = table.iloc[:, first:last].to_numpy(dtype=float, na_value=np.nan).tolist()
            blocks.append([(pattern % tuple(row)).replace("nan", MISSING) for row in rows])
            continue
        for position in range(first, last):
            codes, cells = pd.factorize(table.iloc[:, position])
            texts = [_guard(cell) or MISSING for cell in cells.tolist()] + [MISSING]
            blocks.append([texts[code] for code in codes.tolist()])
    lines = ["\t".join(map(_guard, table.columns)), *map("\t".join, zip(*blocks, strict=True))]
    return ("\n".join(lines) + "\n").encode()


def read_tsv(
    path: Path, numeric: Collection[str] | None = None, text: Collection[str] = ()
) -> pd.DataFrame:
    """Read a table that we wrote. Name either its `numeric` columns or its `text` columns."""
    with reading(path):
        raw = path.read_bytes()
    try:
        first_line = io.TextIOWrapper(io.BytesIO(raw), encoding="utf-8-sig", newline="")
        names = list(map(unguard, next(csv.reader(first_line, delimiter="\t"))))
        as_text = set(text) if numeric is None else set(names) - set(numeric)
        table = pd.read_csv(
            io.BytesIO(raw),
            sep="\t",
            header=0,
            names=names,
            index_col=False,
            dtype={name: object if name in as_text else float for name in names},
            keep_default_na=False,
            na_values=[MISSING, ""],
            skip_blank_lines=False,
        )
    except (ValueError, StopIteration, csv.Error) as error:
        raise DataError(
            f"{path}: this output is damaged ({error}). Run the command that made it again."
        ) from None
    if b"'" in raw:
        for name in as_text.intersection(names):
            table[name] = table[name].map(unguard, na_action="ignore").astype(object)
    return table
