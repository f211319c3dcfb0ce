"""Finding a table's columns, and reading them as numbers or levels."""

import contextlib
import math
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, UsageError, suggest
from cma_neuro.files.decimals import proven_marks, with_decimal_points
from cma_neuro.files.tables import plain_name

#: How R, MATLAB, spreadsheets and people write a missing number. In a text column these are text.
_NO_NUMBER = {"", "n/a", "na", "nan", "#n/a", "null", "none", "<na>", ".", "-", "–", "—", "?"}
_TRUTH = {"true": 1.0, "false": 0.0}


def match_name(name: str, names: Iterable[str]) -> str | None:
    """`name` itself, or the only one that differs from it just in case and spacing."""
    names = list(names)
    if name in names:
        return name
    alike = [other for other in names if plain_name(str(other)) == plain_name(name)]
    return alike[0] if len(alike) == 1 else None


def find_name(name: str, names: Iterable[str], what: str, source: object) -> str:
    names = list(names)
    found = match_name(name, names)
    if found is None:
        raise UsageError(f"{source}: there is no {what} {name!r}. {suggest(name, names)}")
    return found


def parse_number(cell: object) -> float | None:
    """NaN for a missing number, and None for text."""
    text = unicodedata.normalize("NFKC", str(cell)).strip().casefold().replace("−", "-")
    if text in _NO_NUMBER:
        return math.nan
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return _TRUTH.get(text)


def try_numbers(column: pd.Series) -> Array | None:
    """The column as floats, or None if it holds text."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    with contextlib.suppress(TypeError, ValueError):  # plain numbers need no look at each cell
        cells = column.to_numpy(dtype=object)
        values = cells.astype(float)
        if "_" not in "".join(map(str, cells.tolist())):  # Python would read 1_2 as twelve
            return values
    codes, cells = pd.factorize(column)
    texts = [str(cell).strip() for cell in cells]
    marks = proven_marks(texts) if "," in "".join(texts) else {"."}
    parsed = list(
        map(
            parse_number,
            with_decimal_points(list(texts), marks.pop()) if len(marks) == 1 else texts,
        )
    )
    return None if None in parsed else np.array([*parsed, math.nan])[codes]


def numbers(column: pd.Series, source: object) -> Array:
    values = try_numbers(column)
    if values is not None:
        return values
    where, cell = next(item for item in column.dropna().items() if parse_number(item[1]) is None)
    remedy = "Write plain numbers, with a decimal point and no units, and n/a where there is none."
    if "," in str(cell):
        remedy = (
            "A comma could mark decimals or thousands here: use a decimal point and no grouping."
        )
    raise DataError(
        f"{source}: column {column.name!r} must hold numbers, but "
        f"{column.index.name or 'row'} {where} has {cell!r}. {remedy}"
    )


def level_key(level: object, *, exact_case: bool = False) -> object:
    """What makes two spellings one level: 1 and 1.0, or Go and go. 01 and 1 stay apart."""
    text = " ".join(str(level).split())
    if isinstance(level, float) or "." in text or text.casefold() in _TRUTH:
        number = parse_number(text)
        if number is not None and math.isfinite(number):
            return str(int(number)) if number.is_integer() else repr(number)
    return text if exact_case else unicodedata.normalize("NFKC", text).casefold().removesuffix(".")


def is_among(column: pd.Series, levels: Sequence[str], *, exact_case: bool = False) -> Array:
    keys = {level_key(level, exact_case=exact_case) for level in levels}
    codes, cells = pd.factorize(column)
    return np.array([level_key(cell, exact_case=exact_case) in keys for cell in cells] + [False])[
        codes
    ]


def require_levels(
    levels: Sequence[str], present: Iterable[object], what: str, source: object
) -> None:
    present = list(present)
    keys = set(map(level_key, present))
    for level in levels:
        if level_key(level) not in keys:
            choices = sorted(map(str, present))
            raise UsageError(f"{source}: {what} has no level {level!r}. {suggest(level, choices)}")
