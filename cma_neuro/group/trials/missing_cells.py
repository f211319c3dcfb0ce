"""Emptying the cells of a trial table that stand for no value, by a word or by a declared code."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_hashable, is_numeric_dtype

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, UsageError, suggest
from cma_neuro.files.columns import level_key, match_name, parse_number, stretches, try_numbers
from cma_neuro.files.missing import is_missing_word
from cma_neuro.files.tables import plain_name
from cma_neuro.settings import MediationSettings


def blank_missing_cells(
    table: pd.DataFrame, settings: MediationSettings, source: str
) -> tuple[pd.DataFrame, Counter[str]]:
    """Put NaN in the cells for no value, and count those that each of `missing_values` matched.

    A word such as NA stays where the question names it as a level of the treatment.
    """
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise DataError(f"{source}: two columns are named {twice!r}. Rename one.")
    texts = {name: kind for name, kind in table.dtypes.items() if not is_numeric_dtype(kind)}
    table, names = _convert_lists(table, texts), table.columns.tolist()
    for entry in settings.missing_values:
        column, _ = _split_entry(entry)
        if column and not any(_is_named(name, column) for name in names):
            raise UsageError(
                f"{source}: missing_values has {entry!r}, but the trials have no column "
                f"{column!r}. {suggest(column, names)}"
            )
    treatment = match_name(settings.treatment, names)
    counts = Counter(dict.fromkeys(settings.missing_values, 0))
    emptied = {}
    # Any other column is read as numbers, which knows the words, or not at all.
    asked = texts.keys() & {match_name(name, names) for name in settings.column_names}
    for name in names if settings.missing_values else asked:
        levels = (*settings.treated, *settings.control) if name == treatment else ()
        column = table[name]
        missing = _has_missing_word(column, levels)
        for entry, cells in find_declared_cells(column, settings).items():
            counts[entry] += int(cells.sum())
            missing |= cells
        if missing.any():
            emptied[name] = column.mask(missing)
    if emptied:
        table = table.copy(deep=False)
        for name, column in emptied.items():
            table[name] = column
    return table, counts


def find_declared_cells(column: pd.Series, settings: MediationSettings) -> dict[str, Array]:
    """Find, for each of `missing_values` that holds for the column, the cells that it matches.

    A code for all columns spares those that label a trial: 99 may well be a participant.
    """
    labels = (settings.participant, settings.session, settings.run, "trial", "onset")
    is_label = any(_is_named(column.name, name) for name in labels if name)
    matched = {}
    for entry in settings.missing_values:
        name, code = _split_entry(entry)
        if _is_named(column.name, name) if name else not is_label:
            matched[entry] = _has_code(column, code)
    return matched


def _convert_lists(table: pd.DataFrame, dtypes: Mapping[str, object]) -> pd.DataFrame:
    """Turn cells that are lists, such as the keys pressed, into text, which pandas can count."""
    for name, dtype in dtypes.items():
        if dtype == np.dtype(object) and infer_dtype(table[name]).startswith("mixed"):
            table = table.copy(deep=False)
            table[name] = table[name].map(lambda cell: cell if is_hashable(cell) else str(cell))
    return table


def _split_entry(entry: str) -> tuple[str, str]:
    """Split an entry into its column, which is empty for all columns, and its code."""
    column, _, code = entry.rpartition("=")
    return column.strip(), code.strip()


def _is_named(column: object, name: str) -> bool:
    """Say whether a column has this name. The column participants:age also answers to age."""
    return plain_name(name) in map(plain_name, (str(column), str(column).rpartition(":")[2]))


def _has_missing_word(column: pd.Series, levels: Sequence[str]) -> Array:
    if is_numeric_dtype(column):
        return np.zeros(len(column), bool)
    cells = set(np.asarray(column, object)[stretches([column], len(column))].tolist())
    kept = set(map(level_key, levels))
    words = [x for x in filter(is_missing_word, cells) if pd.notna(x) and level_key(x) not in kept]
    return np.array(column.isin(words)) if words else np.zeros(len(column), bool)


def _has_code(column: pd.Series, code: str) -> Array:
    """Mark the cells that hold a code, however it is written: -99 is also -99.00."""
    number = parse_number(code)
    is_word = number is None or np.isnan(number)
    if not is_word and (values := try_numbers(column)) is not None:
        return values == number
    if is_numeric_dtype(column):
        return np.zeros(len(column), bool)
    codes, cells = pd.factorize(column)
    if is_word:
        return _spread_over_rows(codes, (level_key(cell) == level_key(code) for cell in cells))
    return _spread_over_rows(codes, (parse_number(cell) == number for cell in cells))


def _spread_over_rows(codes: Array, of_cells: Iterable[bool]) -> Array:
    """Spread an answer for each distinct cell over the rows. An empty row gets False."""
    return np.append(np.fromiter(of_cells, bool), False)[codes]
