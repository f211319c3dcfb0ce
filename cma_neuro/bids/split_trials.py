"""Trials that span several rows of the events, such as a stimulus and the rating after it."""

from collections import Counter
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.files.columns import try_numbers
from cma_neuro.files.tables import MISSING

Direction = Literal["next", "previous"]
DIRECTIONS: tuple[Direction, ...] = ("next", "previous")

#: These describe a row's own event, and are never another row's to give.
STANDARD_COLUMNS = ("onset", "duration", "trial_type")
#: Rows belong to the trials on one side if those on the other are so many times as far.
_NEARER = 2


class Rows(NamedTuple):
    """When each row of the events starts and ends, and whether it is a trial."""

    onsets: Array
    ends: Array
    is_trial: Array


def with_gaps_marked(table: pd.DataFrame) -> pd.DataFrame:
    """The table with NaN in each cell that has no value, however that is spelt."""
    table = table.mask(table.isin([MISSING, ""]))
    for name in table.columns:
        if (values := try_numbers(table[name])) is not None:
            table[name] = table[name].mask(np.isnan(values))
    return table


def infer_trials(
    table: pd.DataFrame, onsets: Array, durations: Array, direction: Direction, source: object
) -> tuple[Array, list[str]]:
    """Which rows are trials where no trial_type tells, and a warning that says how they were told.

    Two columns that are never on one row show two kinds of row. The trials are the kind that
    comes first if they fill from the next rows, and last if from the previous ones.
    """
    order = _reading_order(onsets, direction)
    filled = table.drop(columns=list(STANDARD_COLUMNS), errors="ignore").notna()
    has, durations = filled.to_numpy()[order], durations[order]
    counts = has.sum(axis=0)
    apart = ~(has.T @ has) & np.outer(counts > 0, counts > 0)
    if not apart.any():
        return np.ones(len(table), bool), []
    # A column with few values, such as a remark, makes no kind of row.
    recurs = apart.any(axis=0) & (2 * counts >= counts[apart.any(axis=0)].max())
    mark = min(np.flatnonzero(recurs), key=lambda at: (has[:, at].argmax(), -counts[at]))
    is_other = has[:, apart[mark]].any(axis=1)
    is_trial = has[:, ~has[is_other].any(axis=0)].any(axis=1)
    # A row whose values are all missing is known by its duration.
    blank = ~is_trial & ~is_other
    like_trial, like_other = (np.isin(durations, durations[kind]) for kind in (is_trial, is_other))
    is_trial |= blank & like_trial & ~like_other
    is_other |= blank & like_other & ~like_trial

    names = [listing(map(repr, filled.columns[at]), most=3) for at in ([mark], apart[mark])]
    known = np.flatnonzero(is_trial | is_other)
    if is_other[known[0]]:  # the first trial is one of those rows
        is_trial, names = is_other, names[::-1]
    if known[0] > 0 and is_trial[known[-1]]:
        raise DataError(
            f"{source}: --fill-from {direction} cannot tell whether the rows with {names[0]} or "
            f"those with {names[1]} are the trials. Add a column trial_type, and give "
            "--trial-types."
        )
    warning = (
        f"No trial_type tells the trials from their other rows, so the rows with {names[0]} are "
        f"taken as the trials. Those with {names[1]} are modelled, and get no beta."
    )
    return is_trial[np.argsort(order)], [warning]


def fill_trials(
    table: pd.DataFrame, rows: Rows, fill_from: Direction | Literal["auto"], source: object
) -> tuple[pd.DataFrame, list[str]]:
    """Give each trial the values that it lacks, from the nearest other row that has them.

    No value comes from a trial, or from past one. Returns the table and warnings.
    """
    types = table.get("trial_type", pd.Series("", table.index)).astype(str).to_numpy()
    sides = {side: _offers(rows, types, side) for side in DIRECTIONS}
    table = table.copy()
    doubtful: Counter[str] = Counter()
    filled, mixed, warnings = [], [], []
    for name in table.columns.drop(list(STANDARD_COLUMNS), errors="ignore"):
        values = table[name].to_numpy(dtype=object, copy=True)
        missing = pd.isna(values)
        gives = ~missing & ~rows.is_trial
        if not (gives.any() and np.any(missing & rows.is_trial)):
            continue
        side = _own_side(rows, types, gives, sides)
        direction = side if fill_from == "auto" else fill_from
        if direction is None:
            if 2 * gives.sum() < rows.is_trial.sum():  # a remark here and there stops no run
                warnings.append(f"--fill-from auto cannot tell whose {name!r} is, and leaves it.")
                continue
            raise DataError(_undecided(name, types[gives], source))
        offers = sides[direction]
        offers = offers[gives[offers["row"]] & missing[offers["trial"]]]
        if offers.empty:
            continue
        by_trial = offers.assign(value=values[offers["row"]]).groupby("trial")
        nearest = by_trial.first()
        values[nearest.index] = nearest["value"].to_numpy()
        table[name] = pd.Series(values, table.index, table[name].dtype)
        filled.append(name)
        if np.any(rows.is_trial & ~missing):
            mixed.append(name)
        if side not in (None, direction):
            warnings.append(misfilled_warning(name, direction))
        # A second row of one type may be that of a trial which --trial-types leaves out.
        passed_one = (nearest["repeat"] > nearest["repeat"].min()) & ("trial_type" in table)
        doubtful[name] = int(np.sum((by_trial["value"].nunique() > 1) | passed_one))

    warnings += [
        f"For {counted(count, 'trial')}, more than one row could give {name!r}, and the nearest "
        "value is taken. If some of those rows are another trial's, add its type to --trial-types."
        for name, count in (+doubtful).items()
    ]
    if mixed:
        warnings.append(
            f"Some trials have their own {listing(map(repr, mixed))}, and the rest take it from "
            "another row. Check that it means the same on both."
        )
    if not filled:
        warnings.append(
            f"--fill-from {fill_from} filled nothing: no row between the trials has a value "
            "that its trial lacks."
        )
    return table, warnings


def misfilled_warning(column: str, direction: Direction) -> str:
    """The warning that `direction` takes a column's values from a neighbouring trial's rows."""
    place = "before" if direction == "next" else "after"
    return (
        f"The rows with {column!r} come {place} their trials, so --fill-from {direction} gives "
        f"each trial the {direction} trial's {column!r}. Use --fill-from auto."
    )


def _undecided(column: str, types: Array, source: object) -> str:
    return (
        f"{source}: --fill-from auto cannot tell whether the rows with {column!r} (of type "
        f"{listing(map(repr, np.unique(types).tolist()), most=3)}) belong to the trial before them "
        "or to the one after. Give --fill-from next or previous, or put the value on the trial's "
        "own row."
    )


def _offers(rows: Rows, types: Array, direction: Direction) -> pd.DataFrame:
    """The other rows, nearest first, each with its trial and the count of its type before it."""
    order = _reading_order(rows.onsets, direction, rows.is_trial)
    is_trial = rows.is_trial[order]
    # Each row's trial, by its place in the table; −1 for a row that belongs to none.
    owners = np.append(-1, order[is_trial])[np.cumsum(is_trial)]
    offers = pd.DataFrame({"row": order, "trial": owners})[~is_trial & (owners >= 0)]
    repeats = offers.groupby(["trial", types[offers["row"]]], dropna=False).cumcount()
    return offers.assign(repeat=repeats)


def _own_side(
    rows: Rows, types: Array, gives: Array, sides: dict[Direction, pd.DataFrame]
) -> Direction | None:
    """The side of their trials on which the rows that give a column lie; None if that is unclear.

    The run's ends prove it: such a row comes before the first trial or after the last, and not
    both. Failing that, the rows belong to the trials that are clearly nearer.
    """
    alike = ~rows.is_trial & np.isin(types, types[gives]) if len(set(types)) > 1 else gives
    leads, trails = (alike[sides[side]["row"]].sum() < alike.sum() for side in DIRECTIONS)
    nearer = _nearer_side(rows, alike)
    if leads and trails and nearer is None:  # a catch trial, which is no trial, has such a row too
        first, last = alike[_reading_order(rows.onsets, "next")[[0, -1]]]
        return None if first == last else "previous" if first else "next"
    if leads == trails:
        return nearer
    by_ends: Direction = "previous" if leads else "next"
    # Rows that are not one for each trial may have a stray at an end, such as a practice rating.
    is_paired = alike.sum() % rows.is_trial.sum() == 0
    return by_ends if is_paired or nearer in (None, by_ends) else None


def _nearer_side(rows: Rows, chosen: Array) -> Direction | None:
    """The side of the trials to which the `chosen` rows are clearly nearer in time."""
    trials = np.flatnonzero(rows.is_trial & np.isfinite(rows.onsets))
    trials = trials[np.argsort(rows.onsets[trials], kind="stable")]
    following = np.searchsorted(rows.onsets[trials], rows.onsets, side="right")
    between = chosen & (following > 0) & (following < len(trials))
    if not between.any():
        return None
    since = np.median(rows.onsets[between] - rows.ends[trials[following[between] - 1]])
    until = np.median(rows.onsets[trials[following[between]]] - rows.ends[between])
    if until > _NEARER * max(since, 0):
        return "next"
    return "previous" if since > _NEARER * max(until, 0) else None


def _reading_order(onsets: Array, direction: Direction, is_trial: Array | None = None) -> Array:
    """The rows in an order in which each trial comes before its other rows.

    A row with no onset stays beside its neighbour in the file. One that shares a trial's onset is
    that trial's.
    """
    sign = 1 if direction == "next" else -1
    rows = np.arange(len(onsets))[::sign]
    times = pd.Series(sign * onsets[rows]).ffill().fillna(-np.inf).to_numpy()
    later = np.zeros(len(rows)) if is_trial is None else ~is_trial[rows] | np.isnan(onsets[rows])
    return rows[np.lexsort([later, times])]
