"""A trial table laid out for one question: who, which run, the treatment and the outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.columns import (
    MOST_LEVELS,
    Binary,
    Covariates,
    code_covariates,
    code_outcome,
    code_treatment,
    mark_wanted_rows,
    number_levels,
    tidy_cells,
)
from cma_neuro.group.trials.labels import (
    FEWEST_TRIALS,
    drop_other_rows,
    find_label_columns,
    find_time,
    place_runs,
)
from cma_neuro.io.columns import find_name, match_name, numbers
from cma_neuro.mediation.adjustment import (
    DesignTerm,
    Peers,
    centre_within_runs,
    demote_confounded,
    repeat_for_trials,
    run_ranges,
    run_starts,
    select_trials,
)
from cma_neuro.mediation.moments import POOLED_DESIGNS
from cma_neuro.settings import MediationSettings

#: A number with more values is a continuous dose.
FEW_LEVELS = 8
#: With more levels, the previous trial counts by its treatment, and not by its level.
_FEW_PREVIOUS_LEVELS = 4


@dataclass(frozen=True)
class Design:
    """The adjustments that every analysis of a table makes. Arrays are in the layout's order."""

    far_out: Array  #: the trials that are left out since a mediator or the background is far out
    terms: list[DesignTerm] = field(default_factory=list)
    #: Which of "far_out", "levels", "order" and "covariate_terms" apply.
    adjustments: list[str] = field(default_factory=list)
    peers: Peers | None = None  #: of the table's rows; None to keep far-out values
    equal_weights: bool = False  #: both conditions count alike in B
    items: Array | None = None  #: each trial's stimulus, from 0; −1 unless participants share it


@dataclass(frozen=True)
class TrialLayout:
    """A table's columns by their roles, with its trials sorted into runs.

    Trial arrays are sorted by `cell`, a run's flat position in the (run, participant) grid.
    """

    table: pd.DataFrame
    source: str
    columns: dict[str, str]  #: the table's name for each role
    order: Array  #: the table's row of each trial
    cell: Array
    shape: tuple[int, int]
    labels: dict[str, Array]  #: participant, session and run of each cell
    run_label: Array  #: on the grid; see `RunMoments.label`
    ordered: bool  #: each run's trials are in the order of time
    treatment: Array
    contrast: str
    outcome: Array
    binary: Binary | None  #: if the outcome has two values
    covariates: Covariates
    design: Design
    notices: list[Notice]
    wanted: Array  #: the table's rows that meet `where`. The others have no `treatment`
    other_levels: dict[str, int]  #: the treatment's levels in neither condition, and their rows
    n_other_rows: int  #: rows that were no trials, and that `table` no longer has
    declared_missing: Mapping[str, int]  #: the cells that each of `missing_values` matched
    level: str = "trials"  #: where the treatment varies; see `designs`
    scan: Array | None = None  #: each trial's own run, if a cell joins several
    #: Columns that sum up the background regions, and go into every mediator's moments.
    summaries: dict[str, Array] = field(default_factory=dict)
    _as_numbers: dict[str, Array] = field(default_factory=dict)
    _far_out_rows: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def from_table(
        cls, table: pd.DataFrame, settings: MediationSettings, source: str
    ) -> "TrialLayout":
        """Find the question's columns, code them, and sort the rows by run and time."""
        if table.empty:
            raise DataError(f"{source}: there are no trials. Check the table.")
        table, declared_missing = tidy_cells(table, settings, source)
        names = table.columns.tolist()
        roles = {
            role: find_name(getattr(settings, role), names, f"{role} column", source)
            for role in ("treatment", "outcome")
        }
        covariates = [find_name(x, names, "covariate column", source) for x in settings.covariates]
        units = find_label_columns(table, settings, source)
        roles |= {level: name for level, name in units.items() if name is not None}
        roles |= {f"covariate {name}": name for name in covariates}
        n_rows, table = len(table), drop_other_rows(table, roles)

        treatment = code_treatment(table[roles["treatment"]], settings, source)
        wanted = mark_wanted_rows(table, settings.where, source)
        in_contrast = np.isfinite(treatment.values) & wanted
        outcome, binary = code_outcome(table[roles["outcome"]], in_contrast, source)
        z = treatment.values
        grid = place_runs(table, units, z, outcome, source)
        variables = (match_name(name, names) for name in (*settings.mediator, settings.outcome))
        time = find_time(table, grid.cell, list(filter(None, variables)))
        order = np.lexsort([grid.cell] if time is None else [outcome, z, time, grid.cell])
        cell = grid.cell[order]

        design = Design(np.zeros(len(cell), bool))
        if not settings.macc_compatible:
            level = number_levels(table[roles["treatment"]])
            condition = np.where(in_contrast & np.isfinite(outcome), _group_levels(level, z), -1)
            terms = {"levels": make_level_terms(level[order], z[order])}
            if time is not None:
                terms["order"] = _make_order_terms(level[order], z[order], time[order], cell)
            design = replace(
                design,
                terms=list(chain(*terms.values())),
                adjustments=["far_out", *filter(terms.get, terms)],
                peers=Peers(grid.cell, condition),
            )
        adjusted_for = [table[name].iloc[order] for name in covariates]
        return cls(
            table=table,
            source=source,
            columns=roles,
            order=order,
            cell=cell,
            shape=grid.shape,
            labels=grid.labels,
            run_label=grid.shared_label,
            ordered=time is not None,
            treatment=np.where(wanted, z, np.nan)[order],
            contrast=treatment.contrast,
            outcome=outcome[order],
            binary=binary,
            covariates=code_covariates(adjusted_for, cell, grid.shape, source),
            design=design,
            notices=[
                Notice(None, "spellings", f"The treatment levels {spellings} were taken as one.")
                for spellings in treatment.merged_spellings
            ],
            wanted=wanted,
            other_levels=treatment.other_levels,
            n_other_rows=n_rows - len(table),
            declared_missing=declared_missing,
        )

    @property
    def is_pooled(self) -> bool:
        """Whether all rows get one fit, since no participant has enough for their own."""
        return self.level in POOLED_DESIGNS

    @property
    def unit(self) -> str:
        """What to call a run in a message: a table that labels none has only participants."""
        has_runs = {"run", "session"} & self.columns.keys() and self.scan is None
        return "run" if has_runs else "participant"

    @property
    def row(self) -> str:
        """What to call a row in a message: a few for each person are means, and no trials."""
        are_means = self.is_pooled and len(self.cell) < FEWEST_TRIALS * len(self.starts)
        return "row" if are_means else "trial"

    @cached_property
    def starts(self) -> Array:
        """The first trial of each run."""
        return run_starts(self.cell)

    @cached_property
    def asked(self) -> Array:
        """The trials that are in a condition and have an outcome."""
        return np.isfinite(self.treatment) & np.isfinite(self.outcome)

    @property
    def complete(self) -> Array:
        """The trials that count for any mediator that has a value on them."""
        return np.all([self.asked, ~self.design.far_out, *self.covariates.known.values()], axis=0)

    @cached_property
    def coded_levels(self) -> tuple[Array, Any]:
        """A code for each trial, −1 if it is in neither condition, and the level of each code."""
        codes, levels = self.table[self.columns["treatment"]].array.factorize()
        return np.where(np.isfinite(self.treatment), codes[self.order], -1), levels

    def cells_of(self, name: str) -> pd.Series:
        """Return a column as the table has it, in the order of the trials."""
        return self.table[name].iloc[self.order]

    def column(self, name: str) -> Array:
        """Return a column as numbers, in the order of the trials."""
        return self.numbers([name])[0]

    def numbers(self, names: Sequence[str], trials: Array | slice = slice(None)) -> Array:
        """Copy columns into a (column, trial) array, one by one, since an atlas's are large."""
        rows = self.order[trials]
        values = np.empty((len(names), len(rows)))
        for row, name in zip(values, names, strict=True):
            if name == self.columns["outcome"]:  # it may have come as words
                row[:] = self.outcome[trials]
            else:
                self._parse_column(name).take(rows, out=row, mode="clip")  # "raise" copies twice
        return values

    def mark_any_value(self, names: Sequence[str]) -> Array:
        """Mark the trials on which at least one of some columns has a value."""
        has_value = np.zeros(len(self.table), bool)
        for name in names:
            has_value |= np.isfinite(self._parse_column(name))
        return has_value[self.order]

    def find_far_out(self, names: Sequence[str]) -> Array:
        """Mark where some mediators are far out, shaped (column, trial)."""
        far_out = np.zeros((len(names), len(self.order)), bool)
        if self.design.peers is None:
            return far_out
        for row, name in zip(far_out, names, strict=True):
            if name not in self._far_out_rows:
                is_far = self.design.peers.find_far_out(self._parse_column(name))
                self._far_out_rows[name] = np.flatnonzero(is_far)
            if len(self._far_out_rows[name]):
                row[:] = np.isin(self.order, self._far_out_rows[name])
        return far_out

    def run_table(self, cells: Array) -> pd.DataFrame:
        """Tabulate the labels of some runs, indexed by cell."""
        return pd.DataFrame({level: names[cells] for level, names in self.labels.items()}, cells)

    def redesign(self, **changes: Any) -> "TrialLayout":
        """Return the layout with some fields of its `Design` changed."""
        return replace(self, design=replace(self.design, **changes))

    def leave_out(self, far_out: Array) -> "TrialLayout":
        """Return the layout in which the trials that are `far_out` do not count."""
        return self.redesign(far_out=self.design.far_out | far_out) if far_out.any() else self

    def require(self, name: str, has_it: Array) -> "TrialLayout":
        """Return the layout in which a trial also needs `name`."""
        known = self.covariates.known | {name: has_it}
        return replace(self, covariates=self.covariates._replace(known=known))

    def warn(self, code: str, message: str) -> "TrialLayout":
        """Return the layout with a further notice."""
        return replace(self, notices=[*self.notices, Notice(None, code, message)])

    def reorder(self, order: Array) -> "TrialLayout":
        """Put the trials in another order. The caller must then give them cells that are sorted."""
        covariates = self.covariates._replace(
            of_trials=self.covariates.of_trials[:, order],
            known={name: known[order] for name, known in self.covariates.known.items()},
        )
        layout = self.redesign(
            terms=select_trials(self.design.terms, order),
            far_out=self.design.far_out[order],
            items=None if self.design.items is None else self.design.items[order],
        )
        return replace(
            layout,
            order=self.order[order],
            cell=self.cell[order],
            scan=None if self.scan is None else self.scan[order],
            treatment=self.treatment[order],
            outcome=self.outcome[order],
            covariates=covariates,
            summaries={name: column[order] for name, column in self.summaries.items()},
        )

    def _parse_column(self, name: str) -> Array:
        """Parse a column's numbers, in the table's order."""
        if name in self._as_numbers:
            return self._as_numbers[name]
        column = self.table[name]
        values = numbers(column, self.source)
        if column.dtype != np.float32:  # an atlas of those would be kept at thrice its size
            self._as_numbers[name] = values
        return values


def make_level_terms(level: Array, treatment: Array) -> list[DesignTerm]:
    """Span how the levels differ beyond the contrast: pooled conditions, or a dose's curve."""
    known = np.isfinite(treatment)
    n_levels = np.count_nonzero(np.bincount(level[known]))
    if n_levels > FEW_LEVELS and len(np.unique(treatment[known])) > FEW_LEVELS:
        dose = np.nan_to_num((treatment - np.nanmean(treatment)) / np.nanstd(treatment))
        rank = pd.Series(treatment).rank(pct=True).fillna(0)  # follows a curve that saturates
        return [DesignTerm(np.stack([dose**2, dose**3, rank]))]
    if 2 < n_levels <= MOST_LEVELS:
        return [DesignTerm(_make_indicators(np.where(known, level, -1)))]
    return []


def _make_indicators(level: Array) -> Array:
    return np.equal.outer(np.unique(level[level >= 0]), level).astype(float)


def _make_order_terms(level: Array, treatment: Array, time: Array, cell: Array) -> list[DesignTerm]:
    """Return the terms for drift, habituation and carry-over, the most important first."""
    starts = run_starts(cell)
    position = _measure_positions(time, starts)
    fading = np.log1p(position)  # habituation is fastest at first
    centred = centre_within_runs(treatment, starts)
    has_few_levels = 2 < level.max() + 1 <= _FEW_PREVIOUS_LEVELS
    previous = np.roll(_make_indicators(level) if has_few_levels else centred[None], 1, axis=1)
    previous[:, starts] = np.nan
    terms = [
        DesignTerm(position[None], is_trend=True),
        DesignTerm(centre_within_runs(previous, starts)),
        DesignTerm(fading[None], is_trend=True),
        DesignTerm((centred * centre_within_runs(fading, starts))[None]),
        DesignTerm(position[None] ** 2, is_trend=True),
    ]
    return demote_confounded(terms, centred, starts)


def _measure_positions(time: Array, starts: Array) -> Array:
    """Give the time since a run's first trial, in trials. One without a time lies in the middle."""
    time = np.where(np.isfinite(time), time, np.nan)
    first, last = run_ranges(time, starts)
    n_steps = np.diff(starts, append=len(time)) - 1
    rate = n_steps / np.where(last > first, last - first, np.inf)
    first, rate, n_steps = (repeat_for_trials(x, starts, len(time)) for x in (first, rate, n_steps))
    return np.where(np.isnan(time), n_steps / 2, (time - first) * rate)


def _group_levels(level: Array, treatment: Array) -> Array:
    """Number the conditions, or else the low and high treatments."""
    known = np.isfinite(treatment)
    if np.count_nonzero(np.bincount(level[known])) > FEW_LEVELS:
        return treatment > np.mean(treatment[known])
    return level
