"""A run's events: which get a beta each, and which are only modelled."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.files.columns import is_among, match_name, numbers
from cma_neuro.files.tables import MISSING, read_table
from cma_neuro.glm.design import Events
from cma_neuro.limits import MAX_EVENTS_PER_RUN, MAX_TRIALS_PER_RUN, check_limit
from cma_neuro.settings import TrialModel

_STANDARD_COLUMNS = ("onset", "duration", "trial_type")


def read_events(path: Path) -> pd.DataFrame:
    """All columns as text, with BIDS's own names spelt as BIDS does."""
    table = read_table(path, _STANDARD_COLUMNS)
    check_limit(path, "events", len(table), MAX_EVENTS_PER_RUN, "Is it one run's events file?")
    found = {match_name(name, table.columns): name for name in _STANDARD_COLUMNS}
    table = table.rename(columns={own: name for own, name in found.items() if own})
    for name in ("onset", "duration"):
        if name not in table:
            raise DataError(
                f"{path}: there is no column {name!r}, only {listing(table.columns)}. "
                "BIDS requires it, in seconds."
            )
    return table


@dataclass(frozen=True)
class RunEvents:
    table: pd.DataFrame  #: a row for each trial, indexed by its row in the file, from 1
    problems: Array  #: of each row: why it has no place in time, or ""
    trials: Events  #: the rows without such a problem
    others: Events
    all_types: list[str]
    warnings: list[str]

    @classmethod
    def read(cls, path: Path, model: TrialModel) -> "RunEvents":
        table = read_events(path)
        onsets, durations = (numbers(table[name], path) for name in ("onset", "duration"))
        for name, bad in (
            ("onset", np.isinf(onsets)),
            ("duration", np.isinf(durations) | (durations < 0)),
        ):
            if bad.any():
                line = table.index[bad.argmax()]
                raise DataError(
                    f"{path}: line {line} has the {name} {table.loc[line, name]}. "
                    "Give it in seconds, or as n/a."
                )
        if (model.trial_types or model.ignore_trial_types) and "trial_type" not in table:
            raise DataError(
                f"{path}: there is no column trial_type to choose events by. "
                "Add it, or use all events."
            )
        types = table.get("trial_type", pd.Series(None, table.index, object)).fillna(MISSING)

        modelled = ~is_among(types, model.ignore_trial_types)
        is_trial = modelled & (is_among(types, model.trial_types) if model.trial_types else True)
        check_limit(
            path,
            "trials",
            int(is_trial.sum()),
            MAX_TRIALS_PER_RUN,
            "Choose fewer with --trial-types.",
        )

        untimed = np.isnan(onsets)
        open_ended = ~untimed & np.isnan(durations) & (model.default_duration is None)
        warnings = []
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
        placed = is_trial & (problems == "")
        return cls(
            table=table.set_axis(np.arange(1, len(table) + 1))[is_trial],
            problems=problems[is_trial],
            trials=events.subset(placed),
            others=events.subset(modelled & ~placed & ~untimed),
            all_types=list(types.unique()),
            warnings=warnings,
        )

    def require_trials(self, path: Path) -> None:
        if not len(self.table):
            raise DataError(
                f"{path}: no event is a trial; its types are {listing(self.all_types)}. "
                "Check --trial-types, or leave the run out."
            )
        if not len(self.trials.onsets):
            raise DataError(
                f"{path}: no trial has both an onset and a duration. "
                "Fill them in, or give --default-duration."
            )
