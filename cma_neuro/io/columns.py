"""Finding a table's columns, and reading them as numbers or levels."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, UsageError, suggest
from cma_neuro.io.cells import is_doubtful_word, is_missing_word, rewrite_numbers
from cma_neuro.io.tables import plain_name

_TRUTH = {"true": 1.0, "false": 0.0}
_FRACTION = re.compile(r"-?\d+\.\d+")

#: The names of the columns that put trials in order, the most trusted first.
TIME_COLUMNS = (
    "onset",
    "trial",
    "trial_number",
    "trial_num",
    "trial_nr",
    "trial_no",
    "trial_index",
)


def match_name(name: str, names: Iterable[str]) -> str | None:
    """Find `name` itself, or the only one that differs from it just in case and spacing."""
    names = list(names)
    if name in names:
        return name
    alike = [other for other in names if plain_name(str(other)) == plain_name(name)]
    return alike[0] if len(alike) == 1 else None


def find_name(name: str, names: Iterable[str], what: str, source: object) -> str:
    """Find `name` as `match_name` does, or raise an error that says `what` is not there."""
    names = list(names)
    found = match_name(name, names)
    if found is None:
        raise UsageError(f"{source}: there is no {what} {name!r}. {suggest(name, names)}")
    return found


def require_unique_columns(table: pd.DataFrame, source: object) -> None:
    """Refuse a DataFrame in which two columns have one name."""
    names = table.columns.map(str)
    if len(twice := names[names.duplicated()]):
        raise DataError(f"{source}: two columns are named {twice[0]!r}. Rename one.")


def expose_columns(table: pd.DataFrame, wanted: Sequence[str]) -> pd.DataFrame:
    """Turn the columns' names into text, and the `wanted` levels of the index into columns."""
    if table.columns.inferred_type != "string":  # such as an atlas's labels
        table = table.set_axis(list(map(str, table.columns)), axis=1)
    levels = [
        name
        for name in table.index.names
        if match_name(str(name), [*wanted, "onset", "trial"])
        and not match_name(str(name), table.columns)
    ]
    return table.reset_index(levels) if levels else table


def parse_number(cell: object) -> float | None:
    """Read a cell as a number. Give NaN for a missing one, and None for text."""
    text = unicodedata.normalize("NFKC", str(cell)).strip().casefold().replace("−", "-")
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return math.nan if is_missing_word(text) or is_doubtful_word(text) else _TRUTH.get(text)


def try_numbers(column: pd.Series) -> Array | None:
    """Convert a column to floats, or give None if it holds text."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        if isinstance(column.dtype, np.dtype):  # it cannot hold pandas' NA
            return column.to_numpy(dtype=float)
        return column.to_numpy(dtype=float, na_value=np.nan)
    with contextlib.suppress(TypeError, ValueError):  # plain numbers need no look at each cell
        cells = column.to_numpy(dtype=object)
        values = cells.astype(float)
        if "_" not in "".join(map(str, cells.tolist())):  # Python would read 1_2 as twelve
            return values
    codes, cells = pd.factorize(column)
    parsed = list(map(parse_number, rewrite_numbers([str(cell).strip() for cell in cells])))
    return None if None in parsed else np.array([*parsed, math.nan])[codes]


def is_mostly_numbers(column: pd.Series) -> bool:
    """Tell whether most distinct values are numbers, so that text is a slip and no level."""
    if try_numbers(column) is not None:
        return True
    levels = column.dropna().unique()
    return 2 * sum(parse_number(level) is None for level in levels) < len(levels)


def numbers(column: pd.Series, source: object) -> Array:
    """Convert a column to floats, or raise an error that shows the first cell with text."""
    values = try_numbers(column)
    if values is not None:
        return values
    unread = [item for item in column.dropna().items() if parse_number(item[1]) is None]
    # In a column with decimal commas, the fault is the cell that is no number in any spelling.
    where, cell = next(
        (item for item in unread if parse_number(str(item[1]).replace(",", ".")) is None), unread[0]
    )
    remedy = "Write plain numbers, with a decimal point and no units, and n/a where there is none."
    if "," in str(cell):
        remedy = (
            "A comma could mark decimals or thousands here: use a decimal point and no grouping."
        )
    raise DataError(
        f"{source}: column {column.name!r} must hold numbers, but "
        f"{column.index.name or 'row'} {where} has {cell!r}. {remedy}"
    )


def find_time_columns(table: pd.DataFrame) -> Iterator[tuple[str, Array]]:
    """Yield the name and numbers of each column that can order trials: onset, then trial."""
    for name in filter(None, (match_name(x, table.columns) for x in TIME_COLUMNS)):
        if (times := try_numbers(table[name])) is not None and np.isfinite(times).any():
            yield name, times


def level_key(level: object, *, exact_case: bool = False) -> object:
    """Give the key that makes 1 and 1.0, or Go and go, one level. 01 and 1 stay apart.

    With `exact_case`, text is a level of its own however little it differs.
    """
    text = " ".join(str(level).split())
    if exact_case and isinstance(level, str):
        return text
    if isinstance(level, float) or "." in text or text.casefold() in _TRUTH:
        number = parse_number(text)
        if number is not None and math.isfinite(number):
            return str(int(number)) if number.is_integer() else repr(number)
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".")


def is_among(column: pd.Series, levels: Sequence[str], *, exact_case: bool = False) -> Array:
    """Mark the cells that are one of `levels`. In a column with both, 1.1 and 1.10 differ."""
    codes, cells = pd.factorize(column)
    spellings = [level_key(cell, exact_case=True) for cell in cells]
    keys = list(map(level_key, cells))
    chosen = np.zeros(len(cells) + 1, bool)  # the last stands for a missing cell
    for level in levels:
        spelling, key = level_key(level, exact_case=True), level_key(level)
        is_fraction = _FRACTION.fullmatch(str(key))
        is_word = parse_number(level) is None
        if (exact_case and is_word) or (spelling in spellings and (exact_case or is_fraction)):
            chosen[:-1] |= np.array([other == spelling for other in spellings], bool)
        else:
            chosen[:-1] |= np.array([other == key for other in keys], bool)
    return chosen[codes]


def require_levels(
    levels: Sequence[str], present: Iterable[object], what: str, source: object
) -> None:
    """Refuse any of `levels` that is not `present` in the column that `what` names."""
    present = list(present)
    keys = set(map(level_key, present))
    for level in levels:
        if level_key(level) not in keys:
            choices = sorted(map(str, present))
            hint = suggest(level, choices)
            if is_missing_word(level):
                hint = f"That word is read as a missing value: give the level another name. {hint}"
            raise UsageError(f"{source}: {what} has no level {level!r}. {hint}")
