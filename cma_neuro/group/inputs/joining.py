"""Joining the runs' trial tables, with the columns of their participants, sessions and scans."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.names import RECONSTRUCTION, SAME_SCAN, VARIANT, BidsName, normalise_label
from cma_neuro.bids.selection import require_one_version
from cma_neuro.bids.summary_tables import Cell, SummaryTables, split_kind
from cma_neuro.errors import DataError, UsageError, counted, listing, suggest
from cma_neuro.first_level.records import run_labels
from cma_neuro.group.inputs.run_tables import RunTable, table_label
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.columns import expand_level, find_declared_cells
from cma_neuro.io.columns import is_mostly_numbers, match_name, numbers, try_numbers
from cma_neuro.io.files import file_digest
from cma_neuro.io.tables import read_table
from cma_neuro.settings import MediationSettings

#: The name of the column of each level of labels; None where the user wants none.
_Columns = Mapping[str, str | None]
_OUR_COLUMNS: _Columns = {level: level for level in ("participant", "session", "run")}


def _read_trials(path: Path, settings: MediationSettings) -> pd.DataFrame:
    """Read a trial table from elsewhere. The treatment's words are kept: a level may be NA."""
    names, verbatim = settings.column_names, [settings.treatment]
    return read_table(path, names, floats=True, verbatim=verbatim)


def _require_same_settings(runs: Sequence[RunTable]) -> None:
    settings = [run.settings for run in runs]
    for key in dict.fromkeys(key for each in settings for key in each):
        groups = defaultdict(list)
        for run, each in zip(runs, settings, strict=True):
            groups[str(each.get(key, "not set"))].append(run.label)
        if len(groups) > 1:
            versions = "; ".join(
                f"{value} in {listing(labels, most=3)}" for value, labels in groups.items()
            )
            raise DataError(
                f"{runs[0].path.parent}: the trial tables were made with different settings. "
                f"{key} is {versions}. "
                "Run the participant level again for all, with one set of options."
            )


def join_trials(
    paths: Sequence[Path],
    runs: Sequence[RunTable],
    own_tables: Mapping[Path, pd.DataFrame],
    settings: MediationSettings,
) -> tuple[pd.DataFrame, dict[Path, int]]:
    """Read each file once into one table, and count the rows that each gave.

    `runs` are those that the participant level wrote, and `own_tables` their trials.
    """
    if len({path.resolve() for path in paths}) < len(paths):
        raise DataError(
            "A trial table is given twice, so its trials would count double. List each once."
        )
    _require_same_settings(runs)
    names = [name for name in map(BidsName, paths) if "sub" in name.entities]
    require_one_version(names, RECONSTRUCTION | SAME_SCAN, "the trial tables", remedy="Give one.")
    if len(paths) == 1 and not runs:
        table = _read_trials(paths[0], settings)
        return table, {paths[0]: len(table)}
    regions = {run.path: set(run.record.regions) for run in runs}
    named = {level: getattr(settings, level) for level in _OUR_COLUMNS}
    spellings: list[str] = []
    tables, unnumbered = {}, []
    for path in paths:
        if path in regions:
            table = own_tables[path]
        else:
            table = _read_trials(path, settings)
            if settings.run and match_name(settings.run, table.columns) is None:
                unnumbered.append(path)
            table = _add_labels_from_name(path, table, named)
        tables[path] = unify_spellings(table, spellings, regions.get(path, set()))
    joined = concatenate_runs(tables, named if len(runs) < len(paths) else _OUR_COLUMNS, unnumbered)
    return joined, {path: len(table) for path, table in tables.items()}


def _add_labels_from_name(path: Path, table: pd.DataFrame, columns: _Columns) -> pd.DataFrame:
    """Add the columns of labels that one of several files lacks, from the file's name."""
    labels = run_labels(path)
    labels["run"] = normalise_label("run", labels["run"])
    for level, name in columns.items():
        if name and match_name(name, table.columns) is None:
            if level in labels:
                table = table.assign(**{name: labels[level]})
            elif level == "participant":
                raise DataError(
                    f"{path}: it has no column {name!r}, and its name has no sub-<label>. "
                    "Add either."
                )
    return table


def unify_spellings(table: pd.DataFrame, spellings: list[str], fixed: set[str]) -> pd.DataFrame:
    """Spell each column as the first table that has it does; `spellings` collects those."""
    known = set(spellings)
    renamed = {}
    for name in table.columns:
        if name not in known:
            other = None if name in fixed else match_name(name, spellings)
            if other is None or other in table.columns:
                spellings.append(name)
            else:
                renamed[name] = other
    return table.rename(columns=renamed) if renamed else table


def concatenate_runs(
    tables: dict[Path, pd.DataFrame],
    columns: _Columns = _OUR_COLUMNS,
    unnumbered: Sequence[Path] = (),
) -> pd.DataFrame:
    """Join the tables so that no two files can be mistaken for one run.

    Where labels clash, the entities that the names have besides, such as acq or dir, go into the
    label of every run. The `unnumbered` files had no run column: failing that, their path does.
    """
    joined = pd.concat(tables.values(), ignore_index=True)
    origin = pd.Series(list(tables)).repeat([len(table) for table in tables.values()])
    origin.index = joined.index
    found = {level: name and match_name(name, joined.columns) for level, name in columns.items()}
    keys, run = list(dict.fromkeys(filter(None, found.values()))), found["run"]
    session = found["session"]
    if session:
        joined[session] = joined[session].fillna("none")

    def find_clashes() -> list[Path]:
        first_rows = joined[keys].assign(file=origin.map(id)).dropna().drop_duplicates()
        shared = first_rows.duplicated(keys, keep=False)
        return list(dict.fromkeys(origin[first_rows.index[shared]]))

    if run and find_clashes():
        tasks = {BidsName(path).entities.get("task") for path in tables}
        known = {"sub", "run", *VARIANT, *SAME_SCAN, session and "ses", len(tasks) == 1 and "task"}
        others = {
            path: "".join(f"{k}-{v}_" for k, v in BidsName(path).entities.items() if k not in known)
            for path in tables
        }
        prefixes = origin.map({path: text and f"{text}run-" for path, text in others.items()})
        joined[run] = prefixes + joined[run]
        by_path = origin.isin(set(find_clashes()).intersection(unnumbered))
        joined.loc[by_path, run] = origin[by_path].map(str)
        same = find_clashes()
        if same:
            raise DataError(
                f"{listing(same, most=4)}: some of these files have the same participant, session "
                "and run. Give different runs different labels, or put a run's trials in one file."
            )
    rows = [
        f"{int(row)} of {label}"
        for label, table in zip(map(table_label, tables), tables.values(), strict=True)
        for row in (table.index if table.index.name else table["trial"])
    ]
    return joined.set_axis(pd.Index(rows, name="row", dtype=object))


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
        settings = self.settings
        return {
            table.path.relative_to(self.root).as_posix(): file_digest(table.path)
            for name in (settings.treatment, settings.outcome, *settings.study_columns)
            for table in self._summaries.find_holders(name)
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
            holders = [
                x for x in self._summaries.find_holders(name) if not (own and x.is_phenotype)
            ]
            kinds = list(dict.fromkeys(each.kind for each in holders))
            if not kinds:
                if own is None:
                    raise self._explain_no_column(name, role, table, source)
                continue
            if own and _varies_within_runs(table, own, run_of_row, settings):
                message = (
                    f"The {role} column {name!r} is the trials' own. For the one in "
                    f"{kinds[0]}.tsv, write {kinds[0]}:{name}."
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
            gaps = _describe_gaps(cells, runs, np.unique(run_of_row[pd.isna(values)]), name)
            if gaps:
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
