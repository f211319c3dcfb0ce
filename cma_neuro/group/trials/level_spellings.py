"""Writing out the levels that BIDS lets a table abbreviate, such as M for male."""

from collections.abc import Iterable

import pandas as pd

from cma_neuro.files.columns import level_key, match_name
from cma_neuro.files.tables import plain_name

_SEXES = ("male", "female", "other")
#: For these columns BIDS allows each word, and its first letter.
_ABBREVIATED = {"sex": _SEXES, "gender": _SEXES, "handedness": ("left", "right", "ambidextrous")}


def expand_level(level: object, column: str) -> object:
    """Give the level's `level_key`. In a column such as sex, a first letter gets its word's."""
    key = level_key(level)
    return next((word for word in _get_allowed_words(column) if key == word[0]), key)


def expand_levels(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Where one of these columns has both M and male, or the like, write all its levels out."""
    for name in filter(_get_allowed_words, names):
        if (found := match_name(name, table.columns)) is None:
            continue
        in_full = {level: expand_level(level, name) for level in table[found].dropna().unique()}
        if len(set(in_full.values())) < len(set(map(level_key, in_full))):
            table = table.copy(deep=False)
            table[found] = table[found].astype(object).map(in_full)
    return table


def _get_allowed_words(column: str) -> tuple[str, ...]:
    return _ABBREVIATED.get(plain_name(column.rpartition(":")[2]), ())
