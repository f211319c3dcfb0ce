"""Writing out the levels that BIDS lets a table abbreviate, such as M for male."""

from collections.abc import Iterable

import pandas as pd

from cma_neuro.files.columns import level_key, match_name
from cma_neuro.files.tables import plain_name

_SEXES = ("male", "female", "other")
#: For these columns BIDS allows each word, and its first letter.
_ABBREVIATED = {"sex": _SEXES, "gender": _SEXES, "handedness": ("left", "right", "ambidextrous")}


def level_in_full(level: object, column: str) -> object:
    """The level's `level_key`, which in a column such as sex is also that of its first letter."""
    key = level_key(level)
    return next((word for word in _words(column) if key == word[0]), key)


def with_levels_in_full(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Where one of these columns has both M and male, or the like, write all its levels out."""
    for name in filter(_words, names):
        if (found := match_name(name, table.columns)) is None:
            continue
        in_full = {level: level_in_full(level, name) for level in table[found].dropna().unique()}
        if len(set(in_full.values())) < len(set(map(level_key, in_full))):
            table = table.copy(deep=False)
            table[found] = table[found].astype(object).map(in_full)
    return table


def _words(column: str) -> tuple[str, ...]:
    return _ABBREVIATED.get(plain_name(column.rpartition(":")[2]), ())
