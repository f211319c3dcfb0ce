"""Whether each row is one trial of one run, and which column tells the rows apart if not."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import UsageError, counted, listing
from cma_neuro.files.columns import match_name, try_numbers
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.label_columns import FEWEST_TRIALS, name_words
from cma_neuro.mediation.core.adjusted_trials import run_starts
from cma_neuro.settings import MediationSettings

_NUMBERED = r"(_?(id|idx|index|label|name|no?|nr|num|number))?"
_TRIAL = re.compile(rf"trial{_NUMBERED}|.*this_n")  # the second is PsychoPy's
_SESSION = re.compile(rf"(ses|sess|session|visit){_NUMBERED}")
#: Parts of a run, whose trials may each be counted from 1.
_PART_OF_RUN = re.compile(r"block|cycle|half|(^|_)rep(eat|etition)?(_|$)")
#: Without labels, rows count as copies if this share of the distinct ones comes equally often.
_COPIED_SHARE = 0.9
#: With fewer distinct values, two runs of one sequence may agree because both are error-free.
_VARIED_VALUES = 5


@dataclass(frozen=True)
class RepeatedRows:
    """Looks at the rows that would be fitted, which are sorted by run."""

    table: pd.DataFrame
    rows: Array  #: their positions in the table
    cell: Array  #: the run of each
    treatment: Array
    outcome: Array
    columns: Mapping[str, str]  #: the table's name for each role
    settings: MediationSettings
    source: str

    def notices(self) -> list[Notice]:
        """A warning if trials repeat."""
        message = self._repeats_within_runs() or self._copied_runs()
        return [Notice(None, "repeated_trials", message)] if message else []

    def _repeats_within_runs(self) -> str:
        label, trial = self._trial_labels()
        if trial is None or not _repeats(trial):
            return ""
        apart = self._telling_columns(trial)
        if self._are_copies(trial):
            return self._copies_message(trial, apart)
        if self._ignores_labels or (apart and self._are_parts_of_a_run(apart)):
            return ""
        if not apart and self._onsets_differ:
            return ""  # the label numbers something else, such as the stimulus
        return self._pooled_message(label, trial, apart)

    def _copied_runs(self) -> str:
        """Runs that have another's outcome or mediator, which varies too much to agree by chance.

        A mediator may be a property of the stimuli, and then repeats along with the treatment.
        """
        edges = np.append(run_starts(self.cell), len(self.cell))
        for name, values in self._variables().items():
            first_with: dict[bytes, slice] = {}
            pairs = []
            checksums = pd.Index(np.add.reduceat(values.view(np.uint64), edges[:-1]))
            for at in np.flatnonzero(checksums.duplicated(keep=False)):
                run = slice(*edges[at : at + 2])
                first = first_with.setdefault(values[run].tobytes(), run)
                if first is run or len(np.unique(values[run])) < _VARIED_VALUES:
                    continue
                if values is self.outcome or any(self.treatment[first] != self.treatment[run]):
                    rows = sorted(self.rows[[first.start, run.start]])
                    pairs.append(" and ".join(map(self._run_name, rows)))
            if pairs:
                return (
                    f"{name!r} is the same on every trial in {counted(len(pairs), 'pair')} of runs "
                    f"({listing(sorted(pairs), most=2)}). Keep one of each pair, or check how the "
                    "table was put together."
                )
        return ""

    def _variables(self) -> dict[str, Array]:
        """The outcome and the named mediators that hold numbers, by their columns."""
        names = filter(None, (match_name(x, self.table.columns) for x in self.settings.mediator))
        found = {x: y[self.rows] for x in names if (y := try_numbers(self.table[x])) is not None}
        return {self.columns["outcome"]: self.outcome} | found

    def _run_name(self, row: int) -> str:
        levels = (level for level in ("participant", "session", "run") if level in self.columns)
        return " ".join(f"{level} {self.table[self.columns[level]].iloc[row]}" for level in levels)

    def _column(self, name: str) -> pd.Series:
        return self.table[name].iloc[self.rows]

    def _codes(self, name: str) -> Array:
        return pd.factorize(self._column(name), use_na_sentinel=False)[0]

    @cached_property
    def _onsets(self) -> Array | None:
        name = match_name("onset", self.table.columns)
        return None if name is None else try_numbers(self._column(name))

    @property
    def _onsets_differ(self) -> bool:
        return self._onsets is not None and not _repeats(_groups(self.cell, self._onsets))

    @property
    def _ignores_labels(self) -> bool:
        """Whether the user has asked to pool participants, sessions or runs."""
        return None in (self.settings.participant, self.settings.session, self.settings.run)

    def _trial_labels(self) -> tuple[str, Array | None]:
        """The column that labels the trials, and a number for each distinct trial.

        Without such a column, rows are one trial if the whole table is made of copies.
        """
        names = [name for name in self.table.columns.tolist() if _TRIAL.fullmatch(name_words(name))]
        names += filter(None, [match_name("onset", self.table.columns)])
        found = []
        for name in names:
            if name not in self.columns.values() and not self._column(name).hasnans:
                trial = _groups(self.cell, self._codes(name))
                n_runs = np.count_nonzero(np.diff(self.cell)) + 1
                if trial.max(initial=0) + 1 >= FEWEST_TRIALS * n_runs:  # else it is a kind of trial
                    found.append((name, trial))
        if found:  # one that numbers the trials comes before the onset, and then the finest
            return max(found, key=lambda x: (name_words(x[0]) != "onset", x[1].max()))
        return "", self._whole_copies()

    def _whole_copies(self) -> Array | None:
        """A number for each distinct row, if nearly all of them come equally often."""
        first_run = self.outcome[self.cell == self.cell[:1]]
        if 2 * len(pd.unique(first_run)) > len(first_run):  # which spares a look at the others
            return None
        alike = _groups(self.cell, self.treatment, self.outcome)
        counts = np.bincount(alike)
        times = np.bincount(counts).argmax() if len(counts) else 0
        # Two or three outcomes in each condition of a run may come equally often by design.
        varies = len(counts) > 3 * len(np.bincount(_groups(self.cell, self.treatment)))
        return alike if times > 1 and varies and np.mean(counts == times) > _COPIED_SHARE else None

    def _are_copies(self, trial: Array) -> bool:
        """Whether a trial's rows share their outcome, or a mediator where the outcome is a beta."""
        variables = self._variables().values()
        return any(not _varies(trial, x) and len(pd.unique(x)) > 1 for x in variables)

    def _telling_columns(self, trial: Array) -> list[str]:
        """The fewest columns that make every row unique, taking the most telling first.

        Such a column has no more values in a run than a trial has rows. A beta has more.
        """
        rows_per_trial = np.bincount(trial)[trial]
        most = rows_per_trial.max()
        example = self.table.iloc[self.rows[self.cell == self.cell[rows_per_trial.argmax()]]]
        candidates = {
            name: self._codes(name) for name, x in example.items() if 1 < x.nunique(False) <= most
        }
        chosen = []
        while _repeats(trial):
            finer = {name: _groups(trial, codes) for name, codes in candidates.items()}
            roles = self.columns.values()  # of two that tell as much, one that the fit uses
            best = max(finer, key=lambda name: (finer[name].max(), name in roles), default=None)
            if best is None or finer[best].max() == trial.max():
                return []
            chosen.append(best)
            trial = finer[best]
        return chosen

    def _are_parts_of_a_run(self, names: Sequence[str]) -> bool:
        """Whether trials are only counted anew for each condition, covariate or block."""
        others = [name for name in names if name not in self.columns.values()]
        if not others or self._onsets is None or not self._onsets_differ:
            is_block = all(_PART_OF_RUN.search(name_words(name)) for name in others)
            return not others or (is_block and self._onsets is None and "run" in self.columns)
        # One clock runs through the parts of a run, but starts again with another run.
        parts = _groups(self.cell, *map(self._codes, others))
        in_time = parts[np.lexsort([self._onsets, self.cell])]
        return bool(np.count_nonzero(np.diff(in_time)) == parts.max())

    def require_sessions_named(self) -> None:
        """Raise if an unused column is named like sessions, and divides the runs."""
        if "session" in self.columns or self._ignores_labels:
            return
        for name in self.table.columns.tolist():
            if name in self.columns.values() or not _SESSION.fullmatch(name_words(name)):
                continue
            codes = self._codes(name)
            n_parts = _groups(self.cell, codes).max(initial=-1) + 1
            if _varies(self.cell, codes) and FEWEST_TRIALS * n_parts <= len(codes):
                unit = "run" if "run" in self.columns else "participant"
                raise UsageError(
                    f"{self.source}: the trials of one {unit} have several values of {name!r}, "
                    "and pooling sessions gives wrong effects. If it is their column, set session "
                    f"to that (--session {name}). If not, rename it."
                )

    def _copies_message(self, trial: Array, apart: Sequence[str]) -> str:
        facts = (
            f"{counted(len(trial), 'row')} hold only {counted(trial.max() + 1, 'trial')}, "
            "and each row is fitted as a trial."
        )
        if not apart:
            return f"{facts} {self._example(trial)} are the same trial. Keep one row for each."
        levels = listing(self._column(apart[0]).unique(), most=4)
        return (
            f"{facts} A trial has a row for each {' and '.join(map(repr, apart))} ({levels}), so "
            "the effects mix them. Keep the rows of one, or give each a column of its own "
            "(pandas' pivot, R's pivot_wider) and name it with --mediator."
        )

    def _pooled_message(self, label: str, trial: Array, apart: Sequence[str]) -> str:
        unit = "run" if {"run", "session"} & self.columns.keys() else "participant"
        facts = (
            f"{self._example(trial)} are of one {unit} and have the same {label!r} "
            f"({counted(len(trial) - trial.max() - 1, 'repeat')} in all), so several runs may be "
            "fitted as one."
        )
        if not apart:
            return f"{facts} No column tells them apart: give each run a label of its own."
        free = [level for level in ("run", "session") if level not in self.columns]
        remedy = "join it to the run's label"
        if len(apart) <= len(free):
            flags = " ".join(f"--{level} {name}" for level, name in zip(free, apart, strict=False))
            remedy = f"give {flags}"
        names = " with ".join(map(repr, apart))
        return f"{facts} {names} tells them apart: if it labels scans, {remedy}."

    def _example(self, trial: Array) -> str:
        """The first two rows of the first trial that repeats."""
        earliest = np.where(np.bincount(trial)[trial] > 1, self.rows, len(self.table)).argmin()
        first, second = self.table.index[np.sort(self.rows[trial == trial[earliest]])[:2]]
        return f"{(self.table.index.name or 'row').capitalize()}s {first} and {second}"


def _groups(first: Array, *others: Array) -> Array:
    """A number from 0 for each distinct combination of the arrays' values."""
    groups = first
    for values in others:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        groups = pd.factorize(groups * len(distinct) + codes)[0]
    return groups


def _repeats(groups: Array) -> bool:
    return bool(groups.max(initial=-1) + 1 < len(groups))


def _varies(groups: Array, values: Array) -> bool:
    """Whether any group has more than one value."""
    return bool(_groups(groups, values).max(initial=-1) + 1 > len(pd.unique(groups)))
