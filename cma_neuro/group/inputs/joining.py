"""Joining the runs' trial tables into one, in which no two files can be mistaken for one run."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.bids.names import RECONSTRUCTION, SAME_SCAN, VARIANT, BidsName, normalise_label
from cma_neuro.bids.selection import require_one_version
from cma_neuro.errors import DataError, listing
from cma_neuro.first_level.records import run_labels
from cma_neuro.group.inputs.run_tables import RunTable, table_label
from cma_neuro.io.columns import match_name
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
    for name in table.columns.tolist():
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
    """Join the tables, with each row indexed by its place in its file.

    The `unnumbered` files had no run column.
    """
    joined = pd.concat(tables.values(), ignore_index=True)
    found = {level: name and match_name(name, joined.columns) for level, name in columns.items()}
    if found["session"]:
        joined[found["session"]] = joined[found["session"]].fillna("none")
    if found["run"]:
        sizes = {path: len(table) for path, table in tables.items()}
        joined[found["run"]] = _tell_runs_apart(joined, sizes, found, unnumbered)
    rows = []
    for path, table in tables.items():
        label, places = table_label(path), table.index if table.index.name else table["trial"]
        rows += [f"{int(place)} of {label}" for place in places.tolist()]
    return joined.set_axis(pd.Index(rows, name="row", dtype=object))


def _tell_runs_apart(
    joined: pd.DataFrame, sizes: dict[Path, int], columns: _Columns, unnumbered: Sequence[Path]
) -> pd.Series:
    """Give the runs' labels, changed so that no two files share a participant, session and run.

    Where they clash, the entities that the names have besides, such as acq or dir, go into the
    label of every run. Failing that, an `unnumbered` file's path is its label.
    """
    paths, run = list(sizes), columns["run"]
    labels = joined[list(dict.fromkeys(filter(None, columns.values())))].copy()
    file_of_row = np.repeat(np.arange(len(paths)), list(sizes.values()))

    def find_clashes() -> list[Path]:
        runs = labels.assign(_file=file_of_row).dropna().drop_duplicates()
        clashing = runs["_file"][runs.duplicated(list(labels), keep=False)]
        return [paths[file] for file in clashing.unique()]

    if not find_clashes():
        return labels[run]
    entities = [BidsName(path).entities for path in paths]
    known = {"sub", "run", *VARIANT, *SAME_SCAN, *(["ses"] if columns["session"] else [])}
    if len({each.get("task") for each in entities}) == 1:
        known.add("task")
    others = ["".join(f"{x}-{each[x]}_" for x in each if x not in known) for each in entities]
    prefixes = np.array([text and f"{text}run-" for text in others], object)
    labels[run] = prefixes[file_of_row] + labels[run]
    for path in set(find_clashes()).intersection(unnumbered):
        labels.loc[file_of_row == paths.index(path), run] = str(path)
    if clashes := find_clashes():
        raise DataError(
            f"{listing(clashes, most=4)}: some of these files have the same participant, session "
            "and run. Give different runs different labels, or put a run's trials in one file."
        )
    return labels[run]


def find_raw_root(runs: Sequence[RunTable]) -> Path | None:
    """Find the data set that the runs' events came from, if it is still where it was."""
    if not runs or "events" not in runs[0].record.inputs:
        return None
    folder, events = runs[0].path.parent, runs[0].record.inputs["events"]
    for path in filter(Path.exists, events.paths(folder, {})):
        return next((x.parent for x in path.parents[:3] if x.name.startswith("sub-")), path.parent)
    raw = runs[0].find_datasets().get("raw")
    return Path(raw) if raw else None
