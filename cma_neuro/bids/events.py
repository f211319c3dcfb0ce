"""A run's events: which get a beta each, and which are only modelled."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.split_trials import (
    STANDARD_COLUMNS,
    Rows,
    fill_trials,
    infer_trials,
    with_gaps_marked,
)
from cma_neuro.bids.trial_parts import find_trial_parts
from cma_neuro.config.limits import MAX_EVENTS_PER_RUN, MAX_TRIALS_PER_RUN, check_limit
from cma_neuro.errors import DataError, UsageError, counted, listing
from cma_neuro.files.columns import is_among, match_name, numbers
from cma_neuro.files.tables import MISSING, plain_name, read_table
from cma_neuro.glm.design import Events
from cma_neuro.settings import TrialModel

_TIMES = ("onset", "duration")
_SCAN_LABEL = re.compile(r"(run|scan|ses(sion)?|sub(j|ject)?|participant)_?(id|n[or]|num(ber)?)?")


def read_events(path: Path) -> pd.DataFrame:
    """Read an events file as text, with the columns that BIDS defines spelt as BIDS does."""
    return _with_standard_names(read_table(path, _TIMES), path)


def _with_standard_names(table: pd.DataFrame, source: object) -> pd.DataFrame:
    check_limit(source, "events", len(table), MAX_EVENTS_PER_RUN, "Is it one run's events file?")
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise DataError(f"{source}: two columns are named {twice!r}. Rename one.")
    found = {match_name(name, table.columns): name for name in STANDARD_COLUMNS}
    if renamed := {own: name for own, name in found.items() if own not in (None, name)}:
        table = table.rename(columns=renamed)
    for name in _TIMES:
        if name not in table:
            raise DataError(
                f"{source}: there is no column {name!r}, only {listing(table.columns)}. "
                "BIDS requires it, in seconds."
            )
    return table


def _seconds(column: pd.Series, source: object, least: float) -> Array:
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
        table = _with_standard_names(table, source)
        onsets = _seconds(table["onset"], source, -np.inf)
        durations = _seconds(table["duration"], source, 0)
        _require_one_run(table, onsets, source)
        named = (*model.trial_types, *model.ignore_trial_types)
        if named and "trial_type" not in table:
            raise DataError(
                f"{source}: there is no column trial_type to choose events by. "
                "Add it, or use all events."
            )
        types = table.get("trial_type", pd.Series(None, table.index)).astype(object).fillna(MISSING)

        modelled = ~is_among(types, model.ignore_trial_types)
        is_trial = modelled & (is_among(types, model.trial_types) if model.trial_types else True)
        warnings = _respelt_types(types, named)
        if model.fill_from and len(table):
            table = with_gaps_marked(table)
            if not named and types.nunique() > 1:
                raise UsageError(
                    f"{source}: every row is a trial, so --fill-from has no row to fill from. "
                    f"Name the trials with --trial-types, from: {listing(types.unique())}."
                )
            if not named:
                if model.fill_from == "auto":
                    raise UsageError(
                        f"{source}: no trial_type tells the trials from their other rows, which "
                        "--fill-from auto needs. Add it, or give --fill-from next or previous."
                    )
                is_trial, warnings = infer_trials(table, onsets, durations, model.fill_from, source)
            rows = Rows(onsets, onsets + np.nan_to_num(durations), is_trial)
            table, about_filling = fill_trials(table, rows, model.fill_from, source)
            warnings += about_filling
        check_limit(
            source,
            "trials",
            int(is_trial.sum()),
            MAX_TRIALS_PER_RUN,
            "Choose fewer with --trial-types.",
        )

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
        events = Events(
            onsets,
            np.nan_to_num(durations, nan=model.default_duration or 0.0),
            types.to_numpy(dtype=str),
        )
        is_part, about_parts = _find_parts(table, events, modelled & ~untimed, is_trial, source)
        warnings += about_parts
        modelled, is_trial = modelled & ~is_part, is_trial & ~is_part
        placed = is_trial & (problems == "")
        return cls(
            table=table.set_axis(np.arange(1, len(table) + 1))[is_trial],
            problems=problems[is_trial],
            trials=events.subset(placed),
            others=events.subset(modelled & ~placed & ~untimed),
            all_types=sorted(map(str, types.unique())),
            warnings=warnings,
        )

    def require_trials(self, source: object) -> None:
        if not len(self.table):
            raise DataError(
                f"{source}: no event is a trial; its types are {listing(self.all_types)}. "
                "Check --trial-types, or leave the run out."
            )
        if not len(self.trials.onsets):
            raise DataError(
                f"{source}: no trial has both an onset and a duration. "
                "Fill them in, or give --default-duration."
            )


def _find_parts(
    table: pd.DataFrame, events: Events, timed: Array, is_trial: Array, source: object
) -> tuple[Array, list[str]]:
    """Mark those of the `timed` rows that copy another row or describe a trial, with notes."""
    is_part, notes = np.zeros(len(table), bool), []
    if len(np.unique(events.onsets[timed])) < timed.sum():
        is_part = timed & table.astype(str).duplicated().to_numpy()
    if is_part.any():
        notes.append(f"Left out {counted(int(is_part.sum()), 'row')} that only copied another.")
    rest = timed & ~is_part
    is_part[rest], about_others = find_trial_parts(events.subset(rest), is_trial[rest], source)
    return is_part, notes + about_others


def _respelt_types(types: pd.Series, named: tuple[str, ...]) -> list[str]:
    """A warning where a type such as 1.1 matches only 1.10, which may be another type."""
    return [
        f"The trial type {found!r} is taken for {level!r}, since they are the same number."
        for level in named
        if "." in level and level not in set(map(str, types))
        for found in types[is_among(types, [level])].unique()
        if isinstance(found, str) and found.casefold() != level.casefold()
    ]
