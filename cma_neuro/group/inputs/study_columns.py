"""Giving each trial the columns that describe its participant, session or scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.names import BidsName
from cma_neuro.bids.summary_tables import Cell, SummaryTables, split_kind
from cma_neuro.errors import DataError, UsageError, counted, listing, suggest
from cma_neuro.files.columns import is_mostly_numbers, match_name, numbers, try_numbers
from cma_neuro.files.inputs import file_digest
from cma_neuro.group.inputs.run_tables import RunTable, table_label
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.level_spellings import expand_level
from cma_neuro.group.trials.missing_cells import find_declared_cells
from cma_neuro.settings import MediationSettings


def find_raw_root(runs: Sequence[RunTable]) -> Path | None:
    """Find the data set that the runs' events came from, if it is still where it was."""
    if not runs or "events" not in runs[0].record.inputs:
        return None
    folder, events = runs[0].path.parent, runs[0].record.inputs["events"]
    for path in filter(Path.exists, events.paths(folder, {})):
        return next((x.parent for x in path.parents[:3] if x.name.startswith("sub-")), path.parent)
    raw = runs[0].find_datasets().get("raw")
    return Path(raw) if raw else None


@dataclass(frozen=True)
class StudyColumns:
    """The columns of a question that lie in the raw data set at `root`, if there is one."""

    root: Path | None
    settings: MediationSettings

    @cached_property
    def _summaries(self) -> SummaryTables:
        assert self.root is not None
        return SummaryTables(self.root, self.settings.column_names)

    def digests(self) -> dict[str, str]:
        """Digest the tables that have one of the columns, by their paths in the data set."""
        if self.root is None:
            return {}
        return {
            table.path.relative_to(self.root).as_posix(): file_digest(table.path)
            for name in self.settings.study_columns
            for table in self._summaries.find_holders(name)
        }

    def join(
        self, table: pd.DataFrame, sizes: Mapping[Path, int], source: str
    ) -> tuple[pd.DataFrame, list[Notice]]:
        """Add the columns to `table`. `sizes` has the rows that each file gave it, in order."""
        settings, notices = self.settings, _warn_of_empty_files(table, sizes, self.settings)
        # These cannot serve, but are found so that the refusal can say why.
        per_trial = {settings.treatment: "treatment", settings.outcome: "outcome"}
        wanted = {x: role for x, role in per_trial.items() if not match_name(x, table.columns)}
        wanted |= settings.study_columns
        if self.root is None or not wanted:
            return table, notices
        run_of_row, runs = _name_runs(table, sizes, settings)
        for name, role in wanted.items():
            own = match_name(name, table.columns)
            holders = [
                x for x in self._summaries.find_holders(name) if not (own and x.is_phenotype)
            ]
            if not (kinds := dict.fromkeys(each.kind for each in holders)):
                if own is None:
                    raise self._explain_no_column(name, role, table, source)
                continue
            if own and _varies_within_runs(table, own, run_of_row, settings):
                message = (
                    f"The {role} {name!r} is the trials' own column. For the one in "
                    f"{next(iter(kinds))}.tsv, write {next(iter(kinds))}:{name}."
                )
                notices.append(Notice(None, "two_columns", message))
                continue
            cells = {kind: self._summaries.cells(name, kind, runs) for kind in kinds}
            places = {
                kind: _parse_cells(x, name, settings)[run_of_row] for kind, x in cells.items()
            }
            if own:
                places["trials"] = table[own].to_numpy(object)
            values = _merge_columns(places, name, [runs[run] for run in run_of_row], self.root)
            if gaps := _describe_gaps(cells, runs, np.unique(run_of_row[pd.isna(values)]), name):
                if pd.isna(values).all():
                    raise DataError(f"{self.root}: {gaps} That is everyone: check the labels.")
                if role == "moderator":  # the trials have a warning of their own for a covariate
                    notices.append(Notice(None, "no_value", f"{gaps} Their trials are left out."))
            table = table.assign(**{own or name: pd.Series(values, table.index, object)})
        return table, notices

    def _explain_no_column(
        self, name: str, role: str, table: pd.DataFrame, source: str
    ) -> UsageError:
        choices = [*self._summaries.columns, *table.columns]
        if role in ("treatment", "outcome"):
            choices = [*table.columns, *self._summaries.columns]
        errors = [each.error for each in self._summaries.tables if each.error]
        unread = f" It may be in a table that cannot be read. {errors[0]}" if errors else ""
        return UsageError(
            f"{source}: there is no {role} column {name!r}. "
            f"{suggest(split_kind(name)[1], choices)}{unread}"
        )


def _warn_of_empty_files(
    table: pd.DataFrame, sizes: Mapping[Path, int], settings: MediationSettings
) -> list[Notice]:
    """Warn of each column of the question that has values in some files and none in others."""
    files, notices = np.repeat(list(map(table_label, sizes)), list(sizes.values())), []
    for name in filter(None, (match_name(x, table.columns) for x in settings.column_names)):
        has_it = table[name].notna().groupby(files).any()
        if has_it.any() and not has_it.all():
            lacking = has_it.index[~has_it]
            message = (
                f"{name!r} has no value in {counted(len(lacking), 'file')}: "
                f"{listing(lacking, most=3)}."
            )
            notices.append(Notice(None, "no_value", message))
    return notices


def _name_runs(
    table: pd.DataFrame, sizes: Mapping[Path, int], settings: MediationSettings
) -> tuple[Array, list[BidsName]]:
    """Give each row's index into a list of BIDS names, made of its file's name and its labels."""
    names = pd.Series(np.repeat([path.name for path in sizes], list(sizes.values())))
    for entity, column in (("ses", settings.session), ("sub", settings.participant)):
        lacking = ~names.str.contains(f"(?:^|_){entity}-")
        if column and lacking.any() and (found := match_name(column, table.columns)):
            labels = pd.Series(table[found].to_numpy(str)).str.removeprefix(f"{entity}-")
            names = names.mask(lacking & (labels != "none"), f"{entity}-" + labels + "_" + names)
    codes, unique = pd.factorize(names)
    return codes, [BidsName(Path(name)) for name in unique]


def _varies_within_runs(
    table: pd.DataFrame, name: str, run_of_row: Array, settings: MediationSettings
) -> bool:
    run = settings.run and match_name(settings.run, table.columns)
    keys = [run_of_row, table[run].to_numpy(str)] if run else [run_of_row]
    return bool(table[name].groupby(keys).nunique().max() > 1)


def _parse_cells(cells: Sequence[Cell | None], name: str, settings: MediationSettings) -> Array:
    """Convert cells to values, and refuse a slip among numbers by its file and line.

    A code that is declared missing stays, to be counted with those of the trials' own columns.
    """
    values = pd.Series([cell and cell.value for cell in cells], dtype=object, name=name)
    declared = np.any(
        [np.zeros(len(cells)), *find_declared_cells(values, settings).values()], axis=0
    )
    others = values.mask(declared)
    if not is_mostly_numbers(others):
        return values.to_numpy()
    if try_numbers(others) is None:
        for cell in filter(None, compress(cells, ~declared)):
            line = pd.Index([cell.line], name="line")
            numbers(pd.Series([cell.value], line, object, name), cell.path)
    return values.where(declared | np.isfinite(numbers(others, name))).to_numpy()


def _merge_columns(
    places: dict[str, Array], name: str, runs: Sequence[BidsName], root: Path
) -> Array:
    """Merge the columns of one name, and raise unless they agree wherever two have a value."""
    (first, merged), *others = places.items()
    for place, values in others:
        for row in np.flatnonzero(pd.notna(merged) & pd.notna(values)).tolist():
            if expand_level(merged[row], name) != expand_level(values[row], name):
                other = "the trials' own columns" if place == "trials" else f"{place}.tsv"
                ways = " or ".join(f"{kind}:{name}" for kind in places if kind != "trials")
                raise UsageError(
                    f"{root}: for {runs[row].scan_label}, {name!r} is {merged[row]} in {first}.tsv "
                    f"but {values[row]} in {other}. Rename one, or choose by writing {ways}."
                )
        merged = np.where(pd.isna(merged), values, merged)
    return merged


def _describe_gaps(
    cells: dict[str, list[Cell | None]], runs: Sequence[BidsName], lacking: Array, name: str
) -> str:
    """Say who has no row, and who no value, in the first kind of table that has the column."""
    kind = next(iter(cells))
    sentences = []
    for has_row, lack in ((False, f"no row with {name!r}"), (True, f"no value of {name!r}")):
        labels = dict.fromkeys(
            _label_row(runs[run], kind)
            for run in lacking
            if (cells[kind][run] is not None) == has_row
        )
        if labels:
            sentences.append(f"{kind}.tsv has {lack} for {listing(labels, most=50)}.")
    return " ".join(sentences)


def _label_row(run: BidsName, kind: str) -> str:
    if kind == "scans":
        return run.scan_label
    return run.stem(run.entities.keys() - ({"sub", "ses"} if kind == "sessions" else {"sub"}))
