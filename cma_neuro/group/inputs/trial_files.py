"""Joining the trial tables of many runs, after checking that they belong together."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from cma_neuro.bids.names import RECONSTRUCTION, SAME_SCAN, VARIANT, BidsName, normalise_label
from cma_neuro.bids.selection import require_one_version
from cma_neuro.errors import DataError, listing
from cma_neuro.files.columns import match_name
from cma_neuro.files.tables import read_table
from cma_neuro.group.inputs.run_tables import RunTable, table_label
from cma_neuro.participant.run_naming import run_labels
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
    if session := found["session"]:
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
        if same := find_clashes():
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
