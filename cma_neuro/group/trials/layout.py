"""A trial table laid out for one question: who, which run, the treatment and the outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, listing
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.columns import (
    Binary,
    Covariates,
    blank_missing_cells,
    code_covariates,
    code_outcome,
    code_treatment,
    expand_levels,
    find_label_columns,
)
from cma_neuro.group.trials.order import find_time
from cma_neuro.group.trials.where import mark_wanted_rows
from cma_neuro.io.columns import find_name, level_key, match_name, numbers
from cma_neuro.io.tables import natural_order
from cma_neuro.mediation.adjustment import (
    DesignTerm,
    demote_confounded,
    find_far_out,
    repeat_for_trials,
    run_starts,
    run_sums,
    select_trials,
)
from cma_neuro.mediation.moments import POOLED_DESIGNS
from cma_neuro.settings import MediationSettings

#: A number with more values is a continuous dose.
FEW_LEVELS = 8
#: With more levels, the previous trial counts by its treatment, and not by its level.
_FEW_PREVIOUS_LEVELS = 4
#: Text with more levels names stimuli rather than conditions.
_MOST_LEVELS = 50
#: More at a time would add to the peak of memory, and memory that is new is slow to get.
REGIONS_AT_ONCE = 50
#: Run labels are compared if this many participants share one, and if there are not too many.
_MIN_SHARING, _MOST_LABELS = 3, 60


@dataclass(frozen=True)
class Design:
    """The adjustments that every analysis of a table makes. Arrays are in the layout's order."""

    terms: list[DesignTerm]
    adjustments: list[str]  #: which of "far_out", "levels", "order" and "covariate_terms" apply
    #: (2, trial): the run and condition within which a value may be far out; None to keep all.
    peers: Array | None
    far_out: Array  #: the trials that are left out since a mediator or the background is far out
    equal_weights: bool = False  #: both conditions count alike in B
    items: Array | None = None  #: each trial's stimulus, from 0; −1 unless participants share it

    @classmethod
    def without_adjustments(cls, n_trials: int) -> "Design":
        return cls([], [], None, np.zeros(n_trials, bool))

    @classmethod
    def from_columns(
        cls, labels: pd.Series, treatment: Array, time: Array | None, cell: Array
    ) -> "Design":
        """Choose the adjustments for the treatment's levels and the trials' order.

        `labels` is the treatment's column as it was written, and `treatment` as it is fitted.
        """
        spelt, spellings = pd.factorize(labels)
        merged = pd.factorize(np.array(list(map(level_key, spellings)), object))[0]
        level = np.append(merged, -1)[spelt]
        terms, adjustments = [], ["far_out"]
        if len(of_levels := _level_columns(level, treatment)):
            terms.append(DesignTerm(of_levels))
            adjustments.append("levels")
        if time is not None:
            terms += _order_terms(level, treatment, time, run_starts(cell))
            adjustments.append("order")
        peers = np.stack([cell, _conditions(level, treatment)])
        return cls(terms, adjustments, peers, np.zeros(len(cell), bool))

    def reorder(self, order: Array) -> "Design":
        return replace(
            self,
            terms=select_trials(self.terms, order),
            peers=None if self.peers is None else self.peers[:, order],
            far_out=self.far_out[order],
            items=None if self.items is None else self.items[order],
        )


def _indicators(level: Array) -> Array:
    return np.equal.outer(np.unique(level[level >= 0]), level).astype(float)


def _level_columns(level: Array, treatment: Array) -> Array:
    """Span how the levels differ beyond the contrast: pooled conditions, or a dose's curve."""
    known = np.isfinite(treatment)
    n_levels, n_doses = len(np.unique(level[known])), len(np.unique(treatment[known]))
    if n_doses > FEW_LEVELS:
        dose = np.nan_to_num((treatment - np.nanmean(treatment)) / np.nanstd(treatment))
        rank = pd.Series(treatment).rank(pct=True).fillna(0)  # follows a curve that saturates
        return np.stack([dose**2, dose**3, rank])
    if 2 < n_levels <= _MOST_LEVELS:
        return _indicators(np.where(known, level, -1))
    return np.empty((0, len(level)))


def _order_terms(level: Array, treatment: Array, time: Array, starts: Array) -> list[DesignTerm]:
    """Return the terms for drift, habituation and carry-over, the most important first."""
    position = _positions(time, starts)
    fading = np.log1p(position)  # habituation is fastest at first
    centred = centre_within_runs(treatment, starts)
    has_few_levels = 2 < level.max() + 1 <= _FEW_PREVIOUS_LEVELS
    previous = np.roll(_indicators(level) if has_few_levels else centred[None], 1, axis=1)
    previous[:, starts] = np.nan
    terms = [
        DesignTerm(position[None], is_trend=True),
        DesignTerm(centre_within_runs(previous, starts)),
        DesignTerm(fading[None], is_trend=True),
        DesignTerm((centred * centre_within_runs(fading, starts))[None]),
        DesignTerm(position[None] ** 2, is_trend=True),
    ]
    return demote_confounded(terms, centred, starts)


def _positions(time: Array, starts: Array) -> Array:
    """Give the time since a run's first trial, in trials. One without a time lies in the middle."""
    time = np.where(np.isfinite(time), time, np.nan)
    first, last = np.fmin.reduceat(time, starts), np.fmax.reduceat(time, starts)
    n_steps = np.diff(starts, append=len(time)) - 1
    rate = n_steps / np.where(last > first, last - first, np.inf)
    first, rate, n_steps = (repeat_for_trials(x, starts, len(time)) for x in (first, rate, n_steps))
    return np.where(np.isnan(time), n_steps / 2, (time - first) * rate)


def centre_within_runs(values: Array, starts: Array) -> Array:
    """Subtract each run's mean, which also stands in for a missing value."""
    known = np.isfinite(values)
    means = run_sums(np.where(known, values, 0), starts) / np.maximum(run_sums(known, starts), 1)
    return np.where(known, values - repeat_for_trials(means, starts, values.shape[-1]), 0)


def _conditions(level: Array, treatment: Array) -> Array:
    """Number the conditions, or else the low and high treatments. Other trials get −1."""
    known = np.isfinite(treatment)
    if len(np.unique(level[known])) > FEW_LEVELS:
        level = treatment > np.mean(treatment[known])
    return np.where(known, level, -1)


@dataclass(frozen=True)
class TrialLayout:
    """A table's columns by their roles, with its trials sorted into runs.

    Trial arrays are sorted by `cell`, a run's flat position in the (run, participant) grid.
    """

    table: pd.DataFrame
    source: str
    order: Array  #: the table's row of each trial
    cell: Array
    shape: tuple[int, int]
    treatment: Array
    outcome: Array
    binary: Binary | None  #: if the outcome has two values
    covariates: Covariates
    design: Design
    ordered: bool  #: each run's trials are in the order of time
    run_label: Array  #: on the grid; see `RunMoments.label`
    contrast: str
    labels: dict[str, Array]  #: participant, session and run of each cell
    columns: dict[str, str]  #: the table's name for each role
    notices: list[Notice]
    wanted: Array  #: the table's rows that meet `where`. The others have no `treatment`
    #: Columns that sum up the background regions, and go into every mediator's moments.
    summaries: dict[str, Array] = field(default_factory=dict)
    n_other_rows: int = 0  #: rows that were no trials, and that `table` no longer has
    #: How many cells each of the settings' `missing_values` matched.
    declared_missing: Mapping[str, int] = field(default_factory=dict)
    level: str = "trials"  #: where the treatment varies; see `designs`
    scan: Array | None = None  #: each trial's own run, if a cell joins several
    _as_numbers: dict[str, Array] = field(default_factory=dict)
    _far_out_rows: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def from_table(
        cls, table: pd.DataFrame, settings: MediationSettings, source: str
    ) -> "TrialLayout":
        if table.empty:
            raise DataError(f"{source}: there are no trials. Check the table.")
        table, declared_missing = blank_missing_cells(table, settings, source)
        table = expand_levels(table, [settings.treatment, *settings.study_columns])
        names = table.columns.tolist()
        roles = {
            role: find_name(getattr(settings, role), names, f"{role} column", source)
            for role in ("treatment", "outcome")
        }
        covariates = [
            find_name(name, names, "covariate column", source) for name in settings.covariates
        ]
        units = find_label_columns(table, settings, source)
        roles |= {level: name for level, name in units.items() if name is not None}
        roles |= {f"covariate {name}": name for name in covariates}
        n_rows, table = len(table), _drop_other_rows(table, roles)

        treatment = code_treatment(table[roles["treatment"]], settings, source)
        wanted = mark_wanted_rows(table, settings.where, source)
        in_contrast = np.isfinite(treatment.values) & wanted
        outcome, binary = code_outcome(table[roles["outcome"]], in_contrast, source)
        coded = {
            level: _code_labels(table, name, source, optional=level != "participant")
            for level, name in units.items()
        }
        cell, shape, labels = _lay_out(coded, treatment.values, outcome)
        variables = (match_name(name, names) for name in (*settings.mediator, settings.outcome))
        time = find_time(table, cell, list(filter(None, variables)))
        order = np.lexsort([cell] if time is None else [outcome, treatment.values, time, cell])

        notices = [
            Notice(None, "spellings", f"The treatment levels {spellings} were taken as one.")
            for spellings in treatment.merged_spellings
        ]
        if treatment.other_levels:
            message = f"In neither condition, and so left out: {listing(treatment.other_levels)}."
            notices.append(Notice(None, "other_levels", message))
        cell, z, outcome = cell[order], treatment.values[order], outcome[order]
        adjusted_for = [table[name].iloc[order] for name in covariates]
        design = Design.without_adjustments(len(cell))
        if not settings.macc_compatible:
            levels, times = (
                table[roles["treatment"]].iloc[order],
                None if time is None else time[order],
            )
            design = Design.from_columns(levels, z, times, cell)
        return cls(
            table=table,
            source=source,
            order=order,
            cell=cell,
            shape=shape,
            treatment=np.where(wanted[order], z, np.nan),
            outcome=outcome,
            binary=binary,
            covariates=code_covariates(adjusted_for, cell, shape, source),
            design=design,
            ordered=time is not None,
            run_label=_number_shared_labels(labels, np.unique(cell)).reshape(shape),
            contrast=treatment.contrast,
            labels=labels,
            columns=roles,
            notices=notices,
            wanted=wanted,
            n_other_rows=n_rows - len(table),
            declared_missing=declared_missing,
        )

    @property
    def unit(self) -> str:
        """What to call a run in a message: a table that labels none has only participants."""
        has_runs = {"run", "session"} & self.columns.keys() and self.scan is None
        return "run" if has_runs else "participant"

    @property
    def is_pooled(self) -> bool:
        """Whether all rows get one fit, since no participant has enough for their own."""
        return self.level in POOLED_DESIGNS

    def reorder(self, order: Array) -> "TrialLayout":
        """Put the trials in another order. The caller must then give them cells that are sorted."""
        covariates = self.covariates._replace(
            of_trials=self.covariates.of_trials[:, order],
            known={name: known[order] for name, known in self.covariates.known.items()},
        )
        return replace(
            self,
            order=self.order[order],
            cell=self.cell[order],
            scan=None if self.scan is None else self.scan[order],
            treatment=self.treatment[order],
            outcome=self.outcome[order],
            covariates=covariates,
            design=self.design.reorder(order),
            summaries={name: column[order] for name, column in self.summaries.items()},
        )

    @property
    def asked(self) -> Array:
        """The trials that are in a condition and have an outcome."""
        return np.isfinite(self.treatment) & np.isfinite(self.outcome)

    @cached_property
    def coded_levels(self) -> tuple[Array, Any]:
        """A code for each trial, −1 if it is in neither condition, and the level of each code."""
        codes, levels = self.table[self.columns["treatment"]].array.factorize()
        return np.where(np.isfinite(self.treatment), codes[self.order], -1), levels

    def column(self, name: str) -> Array:
        if name == self.columns["outcome"]:  # it may have come as words
            return self.outcome
        return self._parse_column(name).take(self.order)

    def numbers(self, names: Sequence[str], trials: Array | slice = slice(None)) -> Array:
        """Copy columns into a (column, trial) array, one by one, since an atlas's are large."""
        rows = self.order[trials]
        values = np.empty((len(names), len(rows)))
        for row, name in zip(values, names, strict=True):
            if name == self.columns["outcome"]:
                row[:] = self.outcome[trials]
            else:
                self._parse_column(name).take(rows, out=row, mode="clip")  # "raise" copies twice
        return values

    def find_far_out(self, names: Sequence[str]) -> Array:
        """Mark where some mediators are far out, shaped (column, trial)."""
        in_table = np.zeros((len(names), len(self.table)), bool)
        if self.design.peers is None:
            return in_table
        new = [name for name in names if name not in self._far_out_rows]
        for first in range(0, len(new), REGIONS_AT_ONCE):
            part = new[first : first + REGIONS_AT_ONCE]
            values = np.where(self.asked, self.numbers(part), np.nan)
            for name, is_far in zip(part, find_far_out(values, *self.design.peers), strict=True):
                self._far_out_rows[name] = self.order[is_far]
        for row, name in zip(in_table, names, strict=True):
            row[self._far_out_rows[name]] = True
        return in_table[:, self.order]

    def leave_out(self, far_out: Array) -> "TrialLayout":
        """Return the layout in which the trials that are `far_out` do not count."""
        if not far_out.any():
            return self
        return replace(self, design=replace(self.design, far_out=self.design.far_out | far_out))

    def _parse_column(self, name: str) -> Array:
        """Parse a column's numbers, in the table's order."""
        if (values := self._as_numbers.get(name)) is None:
            values = numbers(column := self.table[name], self.source)
            if column.dtype != np.float32:  # an atlas of those would be kept at thrice its size
                self._as_numbers[name] = values
        return values

    def run_table(self, cells: Array) -> pd.DataFrame:
        """Tabulate the labels of some runs, indexed by cell."""
        return pd.DataFrame(
            {level: names[cells] for level, names in self.labels.items()}, index=cells
        )


def _drop_other_rows(table: pd.DataFrame, roles: dict[str, str]) -> pd.DataFrame:
    """Drop rows such as a log's instructions: they lack a label, and could not be fitted anyway."""
    lacking = np.zeros(len(table), bool)
    for role in ("treatment", "outcome"):
        lacking |= pd.isna(table[roles[role]].array)
    if lacking.all() or not lacking.any():
        return table
    unlabelled = np.zeros(len(table), bool)
    for level in roles.keys() & {"participant", "session", "run"}:
        if not (missing := pd.isna(table[roles[level]].array)).all():
            unlabelled |= missing
    return table[~(unlabelled & lacking)] if unlabelled.any() else table


def _code_labels(
    table: pd.DataFrame, name: str | None, source: str, *, optional: bool
) -> tuple[Array, Array]:
    """Give a code for each row, and the label of each code."""
    if name is None:
        return np.zeros(len(table), int), np.array([None])
    codes, labels = table[name].array.factorize()
    missing = codes < 0
    if missing.all() and optional:
        return codes + 1, np.array([None])
    if missing.any():
        raise DataError(
            f"{source}: column {name!r} is empty in {table.index.name or 'row'} "
            f"{table.index[missing.argmax()]}. Fill it in for every trial, or delete "
            "the rows that are no trials."
        )
    return codes, np.asarray(labels, object)


def _lay_out(
    coded: dict[str, tuple[Array, Array]], treatment: Array, outcome: Array
) -> tuple[Array, tuple[int, int], dict[str, Array]]:
    """Place runs on the grid in an order that comes from their data: the cell of each row.

    Resampling then gives the same intervals whatever the labels, the row order and the mediator.
    Only where the data tie, as those of a yes-or-no outcome can, do the labels decide.
    """
    sizes = [len(labels) for _, labels in coded.values()]
    run, flat_labels = pd.factorize(
        np.ravel_multi_index([codes for codes, _ in coded.values()], sizes)
    )
    run_codes = np.unravel_index(flat_labels, sizes)
    owner = run_codes[0]

    usable = np.isfinite(treatment) & np.isfinite(outcome)
    z, r = np.where(usable, [treatment, outcome], 0)
    n, z_sum, r_sum, zz, zr, rr = (np.bincount(run, x) for x in (usable, z, r, z * z, z * r, r * r))
    with np.errstate(all="ignore"):
        fit = (n * zr - z_sum * r_sum) ** 2 / ((n * zz - z_sum**2) * (n * rr - r_sum**2))
    fit = np.where((fit >= 0) & (fit <= 1), fit, 0)

    ranks = [_rank_labels(names) for _, names in coded.values()]
    # Rounded, since the last digits of a sum depend on the order of its terms.
    column = np.argsort(np.lexsort([ranks[0], np.bincount(owner, fit).round(10)]))[owner]
    by_column = np.lexsort([ranks[2][run_codes[2]], ranks[1][run_codes[1]], fit.round(10), column])
    row = np.empty_like(column)
    row[by_column] = np.arange(len(column)) - np.searchsorted(column[by_column], column[by_column])
    shape = (int(row.max()) + 1, sizes[0])
    cells = row * shape[1] + column

    labels = {}
    for (level, (_, names)), codes in zip(coded.items(), run_codes, strict=True):
        if level != "session" or names[0] is not None:
            labels[level] = np.full(shape[0] * shape[1], None, dtype=object)
            labels[level][cells] = names[codes]
    return cells[run], shape, labels


def _rank_labels(labels: Array) -> Array:
    is_text = any(isinstance(label, str) for label in labels)
    keys = np.array([natural_order(label) for label in labels]) if is_text else labels
    return np.argsort(np.argsort(keys, kind="stable"))


def _number_shared_labels(labels: dict[str, Array], cells: Array) -> Array:
    """Number from 1 the (session, run) labels that several participants have; others get 0."""
    parts = [names[cells] for level, names in labels.items() if level != "participant"]
    seen: dict[tuple[object, ...], int] = {}
    codes = [seen.setdefault(label, len(seen)) for label in zip(*parts, strict=True)]
    shared = np.bincount(codes) >= _MIN_SHARING
    numbered = np.zeros(len(labels["participant"]))
    if shared.sum() <= _MOST_LABELS:
        numbered[cells] = (shared * np.cumsum(shared))[codes]
    return numbered
