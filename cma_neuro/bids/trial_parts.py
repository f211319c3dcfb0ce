"""Rows of the events that are no events of their own, but describe other trials.

Such a row repeats a trial, logs its button press, or marks a block of trials. In the model it
would take part of those trials' response.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.files.tables import MISSING
from cma_neuro.glm.design import Events

#: Events less than this many seconds apart have responses that the model can hardly tell apart.
_CLOSE = 1.0
#: It takes so many trials to show that rows go with them.
_FEWEST_TRIALS = 3
#: A block is at least so many times as long as its trials.
_LONGER = 3


class _Parts(NamedTuple):
    rows: Array  #: their places among the events
    hosts: Array  #: the places of the trials that they describe
    relation: str  #: completes "The rows ... the trials"


def find_trial_parts(events: Events, is_trial: Array, source: object) -> tuple[Array, list[str]]:
    """Mark the rows to leave out of the model, and give a note on each kind.

    Raises where such rows are trials too, since either could then be the one that is meant. All
    `events` must have an onset.
    """
    is_part, notes = np.zeros(len(is_trial), bool), []
    for rows, hosts, relation in _search(events, is_trial):
        name, host_names = str(events.types[rows[0]]), np.unique(events.types[hosts]).tolist()
        seen = (
            f"{counted(len(rows), 'row')} of type {name!r} {relation} trials of type "
            f"{listing(map(repr, host_names), most=4)}"
        )
        heads_its_own = host_names == [name] != [MISSING]
        if is_trial[rows].any() and not heads_its_own:
            raise DataError(
                f"{source}: {seen}, so they share one response. Name the trials with "
                "--trial-types, or leave the other rows out with --ignore-trial-types."
            )
        is_part[rows] = True
        notes.append(f"{seen}. They count as part of those trials, and get no regressor.")
    starts = np.unique(events.onsets[is_trial & ~is_part])
    if _FEWEST_TRIALS <= len(starts) <= np.sum(is_trial & ~is_part) / 1.5:
        raise DataError(
            f"{source}: most trials have the same onset as another, so they share one response. "
            "Give each trial one row, or its other rows a trial_type for --ignore-trial-types."
        )
    return is_part, notes


def _search(events: Events, is_trial: Array) -> Iterator[_Parts]:
    for name in np.unique(events.types).tolist() if is_trial.any() else []:
        of_type = events.types == name
        if blocks := _find_blocks(events, np.flatnonzero(of_type), np.flatnonzero(is_trial)):
            yield blocks
        others = np.flatnonzero(is_trial & ~of_type)
        if close := _find_close(events.onsets, np.flatnonzero(of_type), others):
            yield close


def _find_blocks(events: Events, rows: Array, trials: Array) -> _Parts | None:
    """Find those of the `rows` that span several much shorter `trials`."""
    trials = trials[np.argsort(events.onsets[trials], kind="stable")]
    starts, lengths = events.onsets[trials], events.durations[trials]
    blocks, hosts = [], []
    long_rows = rows[events.durations[rows] > max(_LONGER * lengths.min(), _CLOSE)]
    for row in long_rows.tolist():
        onset, duration = events.onsets[row], events.durations[row]
        span = slice(*np.searchsorted(starts, [onset, onset + duration]))
        inside = trials[span][_LONGER * lengths[span] <= duration]
        if len(np.unique(events.onsets[inside])) >= _FEWEST_TRIALS:
            blocks.append(row)
            hosts.append(inside)
    if not blocks:
        return None
    return _Parts(np.array(blocks), np.concatenate(hosts), "span")


def _find_close(onsets: Array, rows: Array, trials: Array) -> _Parts | None:
    """Give all of the `rows`, if most start at about the same time as one of the `trials`."""
    starts, first = np.unique(onsets[trials], return_index=True)
    own_starts = np.unique(onsets[rows])
    if min(len(starts), len(own_starts)) < _FEWEST_TRIALS:
        return None
    nearest = np.searchsorted((starts[1:] + starts[:-1]) / 2, onsets[rows])
    # In a rapid stream every event is close to the next, and none is part of another.
    limit = min(_CLOSE, *(0.4 * np.median(np.diff(each)) for each in (starts, own_starts)))
    close = abs(onsets[rows] - starts[nearest]) < limit
    if close.mean() <= 0.5 or len(np.unique(nearest[close])) < _FEWEST_TRIALS:
        return None
    relation = f"start within {limit:.2g} s of"
    return _Parts(rows, trials[first[nearest[close]]], relation)
