"""Turning a column and the user's levels into the treatment."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import UsageError, counted, listing
from cma_neuro.files.columns import (
    is_among,
    is_mostly_numbers,
    level_key,
    numbers,
    require_levels,
    try_numbers,
)
from cma_neuro.files.tables import MISSING
from cma_neuro.settings import MediationSettings


class Treatment(NamedTuple):
    values: Array  #: NaN for a trial that is in neither condition
    contrast: str  #: what one unit of it means
    merged_spellings: Sequence[str] = ()
    other_levels: Sequence[str] = ()  #: with their numbers of trials


def code_treatment(column: pd.Series, settings: MediationSettings, source: object) -> Treatment:
    """Code the treatment as numbers. The levels of a text column are never chosen for the user."""
    if not settings.treated and not settings.control:
        return _code_amounts(column, source)

    named = (*settings.treated, *settings.control)
    levels = column.dropna().unique()
    if pd.api.types.is_numeric_dtype(column):
        levels = levels.astype(float)
    require_levels(named, levels, f"the treatment {column.name!r}", source)
    exact_case = len(set(map(level_key, named))) < len(named)
    known = column.notna().to_numpy()
    treated, control = (
        is_among(column, side, exact_case=exact_case)
        for side in (settings.treated, settings.control)
    )
    if not settings.treated:
        treated = known & ~control
    if not settings.control:
        control = known & ~treated

    def describe(side: tuple[str, ...], chosen: Array) -> str:
        return " or ".join(side) or listing(sorted(map(str, column[chosen].unique())), most=4)

    contrast = (
        f"{describe(settings.treated, treated)} against {describe(settings.control, control)}"
    )
    others = (
        column[~treated & ~control]
        .astype(object)
        .fillna(MISSING)
        .astype(str)
        .value_counts()
        .sort_index()
    )
    spellings: dict[object, set[object]] = {}
    for level in column[treated | control].unique():
        spellings.setdefault(level_key(level, exact_case=exact_case), set()).add(
            level_key(level, exact_case=True)
        )
    return Treatment(
        np.select([treated, control], [1.0, 0.0], np.nan),
        contrast if column.name == "trial_type" else f"{column.name} {contrast}",
        [" and ".join(sorted(map(repr, group))) for group in spellings.values() if len(group) > 1],
        [f"{level!r} ({counted(count, 'trial')})" for level, count in others.items()],
    )


def _code_amounts(column: pd.Series, source: object) -> Treatment:
    values = try_numbers(column)
    if values is None:
        levels = sorted(map(str, column.dropna().unique()))
        if is_mostly_numbers(column):
            numbers(column, source)  # names the line of the slip
        raise UsageError(
            f"{source}: the treatment {column.name!r} holds text, so name the levels to compare "
            f"with treated and control (--treated, --control). Its levels are: {listing(levels)}."
        )
    n_missing = int(np.sum(~np.isfinite(values)))
    binary = not np.any((values != 0) & (values != 1) & np.isfinite(values))
    return Treatment(
        values,
        f"{column.name} 1 against 0" if binary else f"one unit more of {column.name}",
        other_levels=[f"{MISSING!r} ({counted(n_missing, 'trial')})"] if n_missing else [],
    )
