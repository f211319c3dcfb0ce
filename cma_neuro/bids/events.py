"""A run's events: which get a beta each, and which are only modelled.

A trial may span several rows. Some give it values, such as its rating. Others only repeat it, log
its button press or mark its block, and in the model they would take part of its response.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.limits import MAX_EVENTS_PER_RUN, MAX_TRIALS_PER_RUN, check_limit
from cma_neuro.errors import DataError, UsageError, counted, listing
from cma_neuro.glm.design import Events, TrialEffects, code_effects
from cma_neuro.io.columns import (
    is_among,
    level_key,
    match_name,
    numbers,
    require_unique_columns,
    try_numbers,
)
from cma_neuro.io.tables import MISSING, plain_name, read_table
from cma_neuro.settings import TrialModel

Direction = Literal["next", "previous"]
DIRECTIONS: tuple[Direction, ...] = ("next", "previous")
#: Rows that describe trials, those trials, and the words for "The rows ... the trials".
_Parts = tuple[Array, Array, str]

#: These describe a row's own event, and are never another row's to give.
_STANDARD_COLUMNS = ("onset", "duration", "trial_type")
#: Rows belong to the trials on one side if those on the other are so many times as far.
_NEARER = 2
#: Events less than this many seconds apart have responses that the model can hardly tell apart.
_CLOSE = 1.0
#: It takes so many trials to show that rows go with them.
_FEWEST_TRIALS = 3
#: A block is at least so many times as long as its trials.
_LONGER = 3
#: Events that last this many seconds, and outlast this many of their kind, are in milliseconds.
_LONG_EVENT, _OVERLAPS = 30, 4
#: More onsets than this in a sixtieth of the scan are minutes.
_MANY_ONSETS = 5
_TIMES = ("onset", "duration")
_SCAN_LABEL = re.compile(r"(run|scan|ses(sion)?|sub(j|ject)?|participant)_?(id|n[or]|num(ber)?)?")


def read_events(path: Path) -> pd.DataFrame:
    """Read an events file as text, with the columns that BIDS defines spelt as BIDS does."""
    return _standardise_names(read_table(path, _TIMES), path)


def _standardise_names(table: pd.DataFrame, source: object) -> pd.DataFrame:
    check_limit(source, "events", len(table), MAX_EVENTS_PER_RUN, "Is it one run's events file?")
    require_unique_columns(table, source)
    found = {match_name(name, table.columns): name for name in _STANDARD_COLUMNS}
    table = table.rename(columns=found)
    for name in _TIMES:
        if name not in table:
            raise DataError(
                f"{source}: there is no column {name!r}, only {listing(table.columns)}. "
                "BIDS requires it, in seconds."
            )
    return table


def _read_seconds(column: pd.Series, source: object, least: float) -> Array:
    values = numbers(column, source)
    if (bad := np.isinf(values) | (values < least)).any():
        raise DataError(
            f"{source}: {column.index.name or 'row'} {column.index[bad.argmax()]} has the "
            f"{column.name} {column.iloc[bad.argmax()]}. Give it in seconds, or as n/a."
        )
    return values


def _require_one_run(table: pd.DataFrame, onsets: Array, source: object) -> None:
    """Refuse a log of several scans: a column such as run divides it, and the clock restarts."""
    for name in (x for x in table.columns if _SCAN_LABEL.fullmatch(plain_name(x))):
        codes, labels = pd.factorize(table[name])
        timed = (codes >= 0) & np.isfinite(onsets)
        in_stretches = np.count_nonzero(np.diff(codes[timed])) == len(labels) - 1
        in_time = codes[timed][np.argsort(onsets[timed], kind="stable")]
        if in_stretches and np.count_nonzero(np.diff(in_time)) >= 2 * len(labels):
            raise DataError(
                f"{source}: its onsets start again with each {name!r} ({listing(labels, most=4)}), "
                "so it holds the events of several scans. Give each scan only its own rows."
            )


@dataclass(frozen=True)
class RunEvents:
    """A run's events, sorted into trials and others as a `TrialModel` says."""

    source: object  #: names them in messages
    table: pd.DataFrame  #: a row for each trial, indexed by its row in the file, from 1
    problems: Array  #: of each row: why it has no place in time, or ""
    trials: Events  #: the rows without such a problem
    others: Events
    all_types: list[str]
    warnings: list[str]

    @classmethod
    def read(cls, path: Path, model: TrialModel) -> "RunEvents":
        return cls.from_table(read_table(path, _TIMES), model, path)

    @classmethod
    def from_table(cls, table: pd.DataFrame, model: TrialModel, source: object) -> "RunEvents":
        """Sort the events of a table of text or of numbers. `source` names it in messages."""
        table = _standardise_names(table, source)
        onsets = _read_seconds(table["onset"], source, -np.inf)
        durations = _read_seconds(table["duration"], source, 0)
        _require_one_run(table, onsets, source)
        types = table.get("trial_type", pd.Series(None, table.index)).astype(object).fillna(MISSING)
        named = (*model.trial_types, *model.ignore_trial_types)
        if named and "trial_type" not in table:
            raise DataError(
                f"{source}: there is no column trial_type to choose events by. "
                "Add it, or use all events."
            )
        modelled = ~is_among(types, model.ignore_trial_types)
        is_trial = modelled & (is_among(types, model.trial_types) if model.trial_types else True)
        warnings = _warn_of_respelt_types(types, named)
        given = Events(onsets, durations, types.to_numpy(dtype=str))
        if model.fill_from and len(table):
            rows = _SplitTrials(table, given, is_trial, source)
            if not named:
                rows.infer_trials(model.fill_from)
            table, is_trial = rows.fill(model.fill_from), rows.is_trial
            warnings += rows.warnings
        remedy = "Choose fewer with --trial-types."
        check_limit(source, "trials", int(is_trial.sum()), MAX_TRIALS_PER_RUN, remedy)

        untimed = np.isnan(onsets)
        open_ended = ~untimed & np.isnan(durations) & (model.default_duration is None)
        if count := int(np.sum(untimed & modelled)):
            warnings.append(f"Left out {counted(count, 'event')} with no onset.")
        if count := int(np.sum(open_ended & modelled)):
            warnings.append(
                f"Modelled {counted(count, 'event')} with no duration as impulses that get no "
                "beta. --default-duration gives them one."
            )
        problems = np.select([untimed, open_ended], ["no onset", "no duration"], "")
        events = given._replace(durations=np.nan_to_num(durations, nan=model.default_duration or 0))
        is_part, about_parts = _find_parts(table, events, modelled & ~untimed, is_trial, source)
        warnings += about_parts
        modelled, is_trial = modelled & ~is_part, is_trial & ~is_part
        placed = is_trial & (problems == "")
        return cls(
            source=source,
            table=table.set_axis(np.arange(1, len(table) + 1))[is_trial],
            problems=problems[is_trial],
            trials=events.subset(placed),
            others=events.subset(modelled & ~placed & ~untimed),
            all_types=sorted(map(str, types.unique())),
            warnings=warnings,
        )

    def require_trials_within(self, seconds: float) -> None:
        """Raise unless there are trials, and their times can be those of a scan of this length."""
        starts = self.trials.onsets
        if not len(self.table):
            raise DataError(
                f"{self.source}: no event is a trial; its types are {listing(self.all_types)}. "
                "Check --trial-types, or leave the run out."
            )
        if not len(starts):
            raise DataError(
                f"{self.source}: no trial has both an onset and a duration. "
                "Fill them in, or give --default-duration."
            )
        is_squeezed = len(np.unique(starts)) > _MANY_ONSETS and 60 * starts.max() <= seconds
        if is_squeezed or np.mean(starts > seconds) > 0.5:
            raise DataError(
                f"{self.source}: the trials start from {starts.min():g} to {starts.max():g} s, but "
                f"the scan lasts {seconds:.0f} s. Give onsets in seconds from the run's own first "
                "volume, not in milliseconds, minutes, volumes or clock time."
            )
        _require_short_events(self.trials, f"{self.source}: the trials")
        for events in (self.trials, self.others):
            for name in np.unique(events.types).tolist():
                of_type = events.subset(events.types == name)
                _require_short_events(of_type, f"{self.source}: the events of type {name!r}")


def _require_short_events(events: Events, what: str) -> None:
    """Refuse durations that outlast later events, if they are end times or far too long."""
    gaps, duration = np.diff(np.unique(events.onsets)), np.median(events.durations)
    if len(gaps) < 3 or duration <= np.median(gaps):
        return
    lengths = events.durations - events.onsets
    are_end_times = lengths.min() >= 0 and lengths.std() < events.durations.std() / 2
    if are_end_times or duration >= max(_LONG_EVENT, _OVERLAPS * np.median(gaps)):
        raise DataError(
            f"{what} have durations of about {duration:g} s, but start only {np.median(gaps):.3g} "
            "s apart. Give durations in seconds, not in milliseconds or as the times at which the "
            "events end."
        )


def code_table(rows: pd.DataFrame, treatment: str, moderator: str | None) -> TrialEffects:
    """Code the effects of these trials' types, and of the named columns that the table has."""

    def values(name: str) -> Array:
        column = rows.get(match_name(name, rows.columns), pd.Series(0.0, rows.index))
        numbers = try_numbers(column)
        if numbers is None:
            return np.array([str(level_key(cell)) for cell in column])
        return np.where(np.isfinite(numbers), numbers, np.nan)

    of_moderator = values(moderator) if moderator else None
    return code_effects(values("trial_type"), values(treatment), of_moderator)


def _warn_of_respelt_types(types: pd.Series, named: tuple[str, ...]) -> list[str]:
    """Warn where a type such as 1.1 matches only 1.10, which may be another type."""
    return [
        f"The trial type {found!r} is taken for {level!r}, since they are the same number."
        for level in named
        if "." in level and level not in set(map(str, types))
        for found in types[is_among(types, [level])].unique()
        if isinstance(found, str) and found.casefold() != level.casefold()
    ]


def misfilled_warning(column: str, direction: Direction) -> str:
    """Word the warning that `direction` takes a column's values from a neighbouring trial."""
    place = "before" if direction == "next" else "after"
    return (
        f"The rows with {column!r} come {place} their trials, so --fill-from {direction} gives "
        f"each trial the {direction} trial's {column!r}. Use --fill-from auto."
    )


class _SplitTrials:
    """Events whose trials span several rows, and the filling of the trials from those rows."""

    def __init__(
        self, table: pd.DataFrame, events: Events, is_trial: Array, source: object
    ) -> None:
        self.onsets, self.durations, self.types = events
        self.is_trial, self.source, self.warnings = is_trial, source, list[str]()
        self.table = table.mask(table.isin([MISSING, ""]))
        self.columns = table.columns.drop(list(_STANDARD_COLUMNS), errors="ignore")
        for name in table.columns:  # among numbers, more words stand for no value
            if (values := try_numbers(self.table[name])) is not None:
                self.table[name] = self.table[name].mask(np.isnan(values))

    def infer_trials(self, direction: Direction | Literal["auto"]) -> None:
        """Mark the trials where no trial_type does.

        Two columns that are never on one row show two kinds of row. The trials are the kind that
        comes first if they fill from the next rows, and last if from the previous ones.
        """
        if len(set(self.types)) > 1 or direction == "auto":
            raise UsageError(
                f"{self.source}: every row is a trial, so --fill-from has no row to fill from. "
                f"Name the trials with --trial-types, from: {listing(dict.fromkeys(self.types))}. "
                "With no trial_type, give --fill-from next or previous."
            )
        order = self._order_rows(direction, np.zeros(len(self.table), bool))
        has, durations = self.table[self.columns].notna().to_numpy()[order], self.durations[order]
        counts = has.sum(axis=0)
        apart = ~(has.T @ has) & np.outer(counts > 0, counts > 0)
        if not apart.any():
            return
        fullest = np.argmax(counts * apart.any(axis=0))
        names = [listing(map(repr, self.columns[at]), most=3) for at in ([fullest], apart[fullest])]
        second = has[:, apart[fullest]].any(axis=1)
        kinds = np.array([has[:, ~has[second].any(axis=0)].any(axis=1), second])
        # A row whose values are all missing is known by its duration.
        lasts_alike = np.array([np.isin(durations, durations[kind]) for kind in kinds])
        kinds |= ~kinds.any(axis=0) & lasts_alike & ~lasts_alike[::-1]
        known = np.flatnonzero(kinds.any(axis=0))
        leading = kinds[:, known[0]].argmax()
        if known[0] > 0 and kinds[leading, known[-1]]:
            raise DataError(
                f"{self.source}: --fill-from {direction} cannot tell whether the rows with "
                f"{names[0]} or those with {names[1]} are the trials. Add a column trial_type for "
                "--trial-types."
            )
        self.is_trial = kinds[leading, np.argsort(order)]
        self.warnings.append(
            f"No trial_type tells the trials from their other rows, so the rows with "
            f"{names[leading]} are taken as the trials. Those with {names[1 - leading]} are "
            "modelled, and get no beta."
        )

    def fill(self, fill_from: Direction | Literal["auto"]) -> pd.DataFrame:
        """Give each trial the values that it lacks, from the nearest other row that has them.

        No value comes from a trial, or from past one.
        """
        filled = [name for name in self.columns if self._fill_column(name, fill_from)]
        if not filled:
            self.warnings.append(
                f"--fill-from {fill_from} filled nothing: no row between the trials has a value "
                "that its trial lacks."
            )
        return self.table

    def _fill_column(self, name: str, fill_from: Direction | Literal["auto"]) -> bool:
        """Fill one column, and tell whether any trial got a value."""
        values = self.table[name].to_numpy(dtype=object, copy=True)
        missing = pd.isna(values)
        gives = ~missing & ~self.is_trial
        if not (gives.any() and np.any(missing & self.is_trial)):
            return False
        side = self._find_side(gives)
        direction = side if fill_from == "auto" else fill_from
        if direction is None:
            if 2 * gives.sum() >= self.is_trial.sum():  # a remark here and there stops no run
                raise DataError(
                    f"{self.source}: --fill-from auto cannot tell whether the rows with {name!r} "
                    "belong to the trial before them or to the one after. Give --fill-from next or "
                    "previous."
                )
            self.warnings.append(f"--fill-from auto cannot tell whose {name!r} is, and leaves it.")
            return False
        offers = self._offers[direction]
        offers = offers[gives[offers["row"]] & missing[offers["trial"]]]
        if offers.empty:
            return False
        by_trial = offers.assign(value=values[offers["row"]]).groupby("trial")
        nearest = by_trial.first()
        values[nearest.index] = nearest["value"].to_numpy()
        self.table[name] = pd.Series(values, self.table.index, self.table[name].dtype)

        if side not in (None, direction):
            self.warnings.append(misfilled_warning(name, direction))
        # A second row of one type may be that of a trial which --trial-types leaves out.
        passed_one = (nearest["repeat"] > nearest["repeat"].min()) & ("trial_type" in self.table)
        if count := int(np.sum((by_trial["value"].nunique() > 1) | passed_one)):
            self.warnings.append(
                f"For {counted(count, 'trial')}, more than one row could give {name!r}, and the "
                "nearest value is taken. If some of those rows are another trial's, add its type "
                "to --trial-types."
            )
        if np.any(self.is_trial & ~missing):
            self.warnings.append(
                f"Some trials have their own {name!r}, and the rest take it from another row. "
                "Check that it means the same on both."
            )
        return True

    @cached_property
    def _offers(self) -> dict[Direction, pd.DataFrame]:
        """For each side, the other rows from the nearest on, with their trials.

        `repeat` counts the nearer rows of the same type.
        """
        sides = {}
        for side in DIRECTIONS:
            order = self._order_rows(side, ~self.is_trial | np.isnan(self.onsets))
            is_trial = self.is_trial[order]
            # Each row's trial, by its place in the table; −1 for a row that belongs to none.
            owners = np.append(-1, order[is_trial])[np.cumsum(is_trial)]
            offers = pd.DataFrame({"row": order, "trial": owners})[~is_trial & (owners >= 0)]
            repeats = offers.groupby(["trial", self.types[offers["row"]]]).cumcount()
            sides[side] = offers.assign(repeat=repeats)
        return sides

    def _order_rows(self, direction: Direction, yields: Array) -> Array:
        """Order the rows in time, or against it. Of rows with one onset, any that `yields` is last.

        A row with no onset stays beside its neighbour in the file.
        """
        sign = 1 if direction == "next" else -1
        rows = np.arange(len(self.onsets))[::sign]
        times = pd.Series(sign * self.onsets[rows]).ffill().fillna(-np.inf).to_numpy()
        return rows[np.lexsort([yields[rows], times])]

    def _find_side(self, gives: Array) -> Direction | None:
        """Find the side of their trials on which the rows that give a column lie, if that is clear.

        The run's ends prove it: such a row comes before the first trial or after the last, and not
        both. Failing that, the rows belong to the trials that are clearly nearer.
        """
        types = self.types
        alike = ~self.is_trial & np.isin(types, types[gives]) if len(set(types)) > 1 else gives
        leads, trails = (alike[self._offers[x]["row"]].sum() < alike.sum() for x in DIRECTIONS)
        nearer = self._find_nearer_side(alike)
        if leads and trails and nearer is None:
            return self._find_side_by_catch_trial(alike)
        if leads == trails:
            return nearer
        by_ends: Direction = "previous" if leads else "next"
        # Rows that are not one for each trial may have a stray at an end, like a practice rating.
        is_paired = alike.sum() % self.is_trial.sum() == 0
        return by_ends if is_paired or nearer in (None, by_ends) else None

    def _find_side_by_catch_trial(self, alike: Array) -> Direction | None:
        """Find the side of the `alike` rows, if one at the run's end belongs to a catch trial.

        Catch trials last as long as trials do, and together with them have one such row each.
        """
        first, last = self._order_rows("next", np.zeros(len(alike), bool))[[0, -1]]
        catch, lengths = last if alike[first] else first, np.nan_to_num(self.durations)
        is_paired = alike.sum() == np.sum(self.is_trial | (self.types == self.types[catch]))
        lasts_alike = np.isclose(lengths[catch], lengths[self.is_trial], rtol=0.1).any()
        if alike[catch] or not (is_paired and lasts_alike):
            return None
        return "previous" if alike[first] else "next"

    def _find_nearer_side(self, chosen: Array) -> Direction | None:
        """Find the side of the trials to which the `chosen` rows are clearly nearer in time."""
        onsets, ends = self.onsets, self.onsets + np.nan_to_num(self.durations)
        trials = np.flatnonzero(self.is_trial & np.isfinite(onsets))
        trials = trials[np.argsort(onsets[trials], kind="stable")]
        following = np.searchsorted(onsets[trials], onsets, side="right")
        between = chosen & (following > 0) & (following < len(trials))
        if not between.any():
            return None
        since = np.median(onsets[between] - ends[trials[following[between] - 1]])
        until = np.median(onsets[trials[following[between]]] - ends[between])
        if until > _NEARER * max(since, 0):
            return "next"
        return "previous" if since > _NEARER * max(until, 0) else None


def _find_parts(
    table: pd.DataFrame, events: Events, timed: Array, is_trial: Array, source: object
) -> tuple[Array, list[str]]:
    """Mark those of the `timed` rows that copy another row or describe a trial, with notes.

    Raises where such rows are trials too, since either could then be the one that is meant.
    """
    is_part, notes = timed & pd.Index(events.onsets).duplicated(keep=False), []
    if is_part.any():
        is_part[is_part] = table[is_part].astype(str).duplicated()
    if is_part.any():
        notes.append(f"Left out {counted(int(is_part.sum()), 'row')} that only copied another.")
    rest = timed & ~is_part
    trials = rest & is_trial
    if not trials.any():
        return is_part, notes
    for name in np.unique(events.types[rest]).tolist():
        of_type = events.types == name
        blocks = _find_blocks(events, np.flatnonzero(rest & of_type), np.flatnonzero(trials))
        close = _find_close(
            events, np.flatnonzero(rest & of_type), np.flatnonzero(trials & ~of_type)
        )
        for rows, hosts, relation in filter(None, [blocks, close]):
            host_names = np.unique(events.types[hosts]).tolist()
            seen = (
                f"{counted(len(rows), 'row')} of type {name!r} {relation} trials of type "
                f"{listing(map(repr, host_names), most=4)}"
            )
            heads_its_own = host_names == [name] and name != MISSING
            if is_trial[rows].any() and not heads_its_own:
                raise DataError(
                    f"{source}: {seen}, so they share one response. Name the trials with "
                    "--trial-types, or leave the other rows out with --ignore-trial-types."
                )
            is_part[rows] = True
            notes.append(f"{seen}. They count as part of those trials, and get no regressor.")
    starts = events.onsets[timed & is_trial & ~is_part]
    if _FEWEST_TRIALS <= len(np.unique(starts)) <= len(starts) / 1.5:
        raise DataError(
            f"{source}: most trials have the same onset as another, so they share one response. "
            "Give each trial one row, or its other rows a trial_type for --ignore-trial-types."
        )
    return is_part, notes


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
    return np.array(blocks), np.concatenate(hosts), "span"


def _find_close(events: Events, rows: Array, trials: Array) -> _Parts | None:
    """Give all of the `rows`, if most start at about the same time as one of the `trials`."""
    onsets = events.onsets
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
    return rows, trials[first[nearest[close]]], f"start within {limit:.2g} s of"
