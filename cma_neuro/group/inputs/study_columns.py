"""The columns of a question that lie in a study's tables of participants, sessions and scans."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.names import BidsName, Key, Tree
from cma_neuro.errors import CmaError, DataError, UsageError, counted, listing, suggest
from cma_neuro.group.inputs.run_tables import table_label
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.columns import expand_level, find_declared_cells
from cma_neuro.io.columns import is_mostly_numbers, match_name, numbers, try_numbers
from cma_neuro.io.files import file_digest
from cma_neuro.io.tables import read_table
from cma_neuro.settings import MediationSettings

#: For each family of tables, the column that says what a row describes.
_KEYS = {
    "participants": "participant_id",
    "sessions": "session_id",
    "scans": "filename",
    "phenotype": "participant_id",
}


class _Cell(NamedTuple):
    value: str | None
    path: Path
    line: int


def _split_kind(name: str) -> tuple[str | None, str]:
    """Split a name such as `sessions:age` into its kind of table, if it has one, and a column."""
    kind, colon, column = name.partition(":")
    return (kind, column) if colon and kind.partition("/")[0] in _KEYS else (None, name)


class _Table:
    """One of the study's tables. If it cannot be read it is empty, and keeps the `error`.

    Its `kind` is its family, but each questionnaire is a kind of its own, such as phenotype/bdi.
    """

    def __init__(self, path: Path, kind: str, names: Sequence[str]) -> None:
        self.path, self.kind, self.family = path, kind, kind.partition("/")[0]
        self.rows, self.error = pd.DataFrame(), None
        try:
            self.rows = read_table(path, [_KEYS[self.family], *(_split_kind(x)[1] for x in names)])
        except CmaError as error:
            self.error = error

    def find_column(self, name: str) -> str | None:
        kind, column = _split_kind(name)
        is_meant = kind in (None, self.kind, self.family)
        return match_name(column, self.rows.columns) if is_meant else None

    def list_cells(self, name: str) -> Iterator[tuple[Key, _Cell]]:
        """Yield each row's cell of a column, with the entities of what the row describes."""
        key = _KEYS[self.family]
        if self.find_column(key) is None:
            raise DataError(f"{self.path}: it has no column {key!r}, which BIDS requires. Add it.")
        values = self.rows[self.find_column(name)]
        for entities, (line, value) in zip(self._parse_rows(), values.items(), strict=True):
            if value == "89+":  # how older versions of BIDS capped an age
                value = "89"
            yield entities, _Cell(None if pd.isna(value) else value, self.path, line)

    def _parse_rows(self) -> list[Key]:
        if self.kind == "scans":
            files = map(str, self.rows[self.find_column("filename")])
            names = (BidsName(Path(PureWindowsPath(file).name)) for file in files)
            return [name.acquisition if name.suffix == "bold" else frozenset() for name in names]
        in_name = {} if self.family == "phenotype" else BidsName(self.path).entities
        rows = [dict(in_name) for _ in range(len(self.rows))]
        for entity, name in (("sub", "participant_id"), ("ses", "session_id")):
            labels = self.rows.get(self.find_column(name), ())
            for entities, label in zip(rows, labels, strict=False):
                if not pd.isna(label):
                    entities[entity] = label.removeprefix(f"{entity}-")
                elif entity == "sub" or self.kind == "sessions":
                    entities[entity] = ""  # the row describes nobody, not everybody
        return [frozenset(entities.items()) for entities in rows]


@dataclass(frozen=True)
class StudyColumns:
    """The columns of a question that lie in the raw data set at `root`, if there is one."""

    root: Path | None
    settings: MediationSettings

    @cached_property
    def _tables(self) -> list[_Table]:
        root = self.root
        if root is None:
            return []
        kinds = {root / f"{kind}.tsv": kind for kind in ("participants", "sessions")}
        for home in Tree(root).subfolders(root, "sub-"):
            kinds[home / f"{home.name}_sessions.tsv"] = "sessions"
            kinds[home / f"{home.name}_scans.tsv"] = "scans"
            for session in sorted(home.glob("ses-*")):
                kinds[session / f"{home.name}_{session.name}_scans.tsv"] = "scans"
        kinds |= {x: f"phenotype/{x.stem}" for x in sorted(root.glob("phenotype/[!.]*.tsv"))}
        names = self.settings.column_names
        return [_Table(path, kind, names) for path, kind in kinds.items() if os.path.lexists(path)]

    def _find_holders(self, name: str, *, in_trials: bool = False) -> list[_Table]:
        """Find the tables with a column. Questionnaires repeat age and more, so they come last."""
        tables = [table for table in self._tables if table.find_column(name)]
        preferred = [table for table in tables if table.family != "phenotype"]
        return preferred if preferred or in_trials else tables

    def digests(self) -> dict[str, str]:
        """Digest the tables that have one of the columns, by their paths in the data set."""
        settings = self.settings
        return {
            table.path.relative_to(self.root or "").as_posix(): file_digest(table.path)
            for name in (settings.treatment, settings.outcome, *settings.study_columns)
            for table in self._find_holders(name)
        }

    def join(
        self, table: pd.DataFrame, sizes: Mapping[Path, int], source: str
    ) -> tuple[pd.DataFrame, list[Notice]]:
        """Add the columns to `table`. `sizes` has the rows that each file gave it, in order."""
        settings, notices = self.settings, _warn_of_empty_files(table, sizes, self.settings)
        # A design of runs or of people may keep these there too.
        paths = {settings.treatment: "treatment", settings.outcome: "outcome"}
        wanted = {x: role for x, role in paths.items() if not match_name(x, table.columns)}
        wanted |= settings.study_columns
        if self.root is None or not wanted:
            return table, notices
        run_of_row, runs = _name_runs(table, sizes, settings)
        for name, role in wanted.items():
            own = match_name(name, table.columns)
            kinds = [each.kind for each in self._find_holders(name, in_trials=bool(own))]
            if not (kinds or own):
                raise self._explain_no_column(name, role, table, source)
            if not kinds:
                continue
            if own and _varies_within_runs(table, own, run_of_row, settings):
                message = (
                    f"The {role} column {name!r} is the trials' own. For the one in "
                    f"{kinds[0]}.tsv, write {kinds[0]}:{name}."
                )
                notices.append(Notice(None, "two_columns", message))
                continue
            places = {x: self._look_up(name, x, runs)[run_of_row] for x in dict.fromkeys(kinds)}
            if own:
                places["trials"] = table[own].to_numpy(object)
            values = _merge_columns(places, name, [runs[run] for run in run_of_row], self.root)
            lacking = [runs[run] for run in np.unique(run_of_row[pd.isna(values)])]
            labels = listing(dict.fromkeys(_label_row(run, kinds[0]) for run in lacking), most=50)
            gaps = f"{kinds[0]}.tsv has no value of {name!r} for {labels}."
            if pd.isna(values).all():
                raise DataError(f"{self.root}: {gaps} That is everyone: check the labels.")
            if lacking and role == "moderator":  # a covariate's gaps get a warning from the trials
                notices.append(Notice(None, "no_value", f"{gaps} Their trials are left out."))
            table = table.assign(**{own or name: pd.Series(values, table.index, object)})
        return table, notices

    def _look_up(self, name: str, kind: str, runs: Sequence[BidsName]) -> Array:
        """Look up each run's value in one kind of table."""
        tables = [table for table in self._tables if table.kind == kind]
        rows = defaultdict(list)
        for table in (each for each in tables if each.find_column(name)):
            for key, cell in table.list_cells(name):
                rows[key].append(cell)
        found = []
        for run in runs:
            subject, session = (run.key(run.entities.keys() - {x}) for x in ("sub", "ses"))
            keys = [run.acquisition] if kind == "scans" else [subject, subject | session, session]
            cells = [cell for key in keys if key for cell in rows[key]]
            if not cells:
                _require_readable(tables, run)
            found.append(_require_agreement(cells, name, run))
        return _parse_cells(found, name, self.settings)

    def _explain_no_column(
        self, name: str, role: str, trials: pd.DataFrame, source: str
    ) -> UsageError:
        in_tables = [x for table in self._tables for x in table.rows if x not in _KEYS.values()]
        hint = suggest(_split_kind(name)[1], dict.fromkeys([*in_tables, *trials.columns]))
        errors = [table.error for table in self._tables if table.error]
        unread = f" It may be in a table that cannot be read. {errors[0]}" if errors else ""
        return UsageError(f"{source}: there is no {role} column {name!r}. {hint}{unread}")


def _require_readable(tables: list[_Table], run: BidsName) -> None:
    """Raise the error of any of these tables that could describe the run."""
    for table in tables:
        if table.error and BidsName(table.path).key() <= run.key():
            raise table.error


def _require_agreement(cells: list[_Cell], name: str, run: BidsName) -> _Cell | None:
    """Give the value that the rows agree on, if any. A scan has a row for each of its echoes."""
    filled = list({cell.value: cell for cell in cells if cell.value is not None}.values())
    if len(filled) > 1:
        first, second, *_ = filled
        raise DataError(
            f"{first.path}: line {first.line} and line {second.line} of {second.path.name} both "
            f"describe {run.scan_label}, but {name!r} is {first.value} in one and {second.value} "
            "in the other. Keep one of them."
        )
    return filled[0] if filled else None


def _parse_cells(cells: Sequence[_Cell | None], name: str, settings: MediationSettings) -> Array:
    """Convert cells to values, and refuse a slip among numbers by its file and line.

    A code that is declared missing stays, to be counted with those of the trials' own columns.
    """
    values = pd.Series([cell and cell.value for cell in cells], dtype=object, name=name)
    declared = np.any([np.zeros(len(cells)), *find_declared_cells(values, settings).values()], 0)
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


def _warn_of_empty_files(
    table: pd.DataFrame, sizes: Mapping[Path, int], settings: MediationSettings
) -> list[Notice]:
    """Warn of each column of the question that has values in some files and none in others."""
    if len(sizes) < 2:
        return []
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


def _label_row(run: BidsName, kind: str) -> str:
    if kind == "scans":
        return run.scan_label
    return run.stem(run.entities.keys() - ({"sub", "ses"} if kind == "sessions" else {"sub"}))
