"""The table `inputs`: what was read, so that an analyst can spot a misreading at a glance."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import counted, listing
from cma_neuro.group.trials.trials import Trials
from cma_neuro.io.columns import try_numbers
from cma_neuro.io.tables import natural_order

_LEVELS = ("participant", "session", "run")
#: With more values than this, a column is described by its range, or by their number.
_MOST_LEVELS = 12


class _Row(NamedTuple):
    section: str
    name: str
    n: int
    minimum: float = np.nan
    median: float = np.nan
    maximum: float = np.nan
    note: str | None = None


def describe_trials(
    trials: Trials,
    exclusions: pd.DataFrame,
    mediators: Sequence[str] = (),
    background: Sequence[str] = (),
) -> pd.DataFrame:
    """Describe what a question read, and the trials that `exclusions` lists by run and reason."""
    layout = trials.layout
    roles = {name: role.partition(" ")[0] for role, name in layout.columns.items()}
    roles = dict.fromkeys(mediators, "mediator") | roles
    if trials.moderator:
        roles[trials.moderator.name] = "moderator"
    left_out = {"no trial: it lacks a label and a value": layout.n_other_rows}
    left_out |= exclusions.groupby("reason")["n_trials"].sum().to_dict()
    labels = layout.cells_of(layout.columns["treatment"])
    sides: dict[str, str] = {}
    if np.isin(np.nan_to_num(layout.treatment), (0, 1)).all():
        for value, side in enumerate(("control", "treated")):
            sides |= {_format_cell(x): side for x in labels[layout.treatment == value].unique()}
    further = [_Row("declared missing", code, n) for code, n in layout.declared_missing.items()]
    if background:
        names = listing(background, most=4)
        further.append(_Row("background", "regions", len(background), note=names))
    regions = trials.regions or trials.other_regions
    described = describe_table(layout.table, roles, left_out, regions, sides, layout.row)
    return _append_rows(described, further)


def describe_table(
    table: pd.DataFrame,
    roles: Mapping[str, str],
    left_out: Mapping[str, int],
    regions: Collection[str] = (),
    sides: Mapping[str, str] | None = None,
    row: str = "trial",
) -> pd.DataFrame:
    """Describe the columns that have `roles`, and name the others that are no `regions`.

    Those may hold personal data, and reports get shared. `left_out` counts rows by their reason,
    `sides` says which levels are treated and which control, and `row` what to call a row.
    """
    columns = {role: name for name, role in roles.items()}
    own = pd.DataFrame({name: table[name].array for name in roles})
    rows = list(_describe_sample(own, {x: columns[x] for x in _LEVELS if x in columns}, row))
    if name := columns.get("treatment") or columns.get("condition"):
        rows += _count_conditions(own[name], sides or {})
    rows += [_Row("left out", reason, n) for reason, n in left_out.items() if n]
    rows += [_describe_column(own[x], role) for x, role in roles.items() if role not in _LEVELS]
    skipped = {*roles, *regions}
    if unused := [name for name in table.columns.tolist() if name not in skipped]:
        rows.append(_Row("other columns", "not shown", len(unused), note=listing(unused, most=15)))
    return pd.DataFrame(rows)


def _describe_sample(trials: pd.DataFrame, columns: Mapping[str, str], row: str) -> Iterator[_Row]:
    """Count each level of labels, and how many of it each unit of the level above has."""
    keys: list[str] = []
    per: list[str] = []
    for level, name in columns.items():
        if trials[name].isna().all():
            continue
        units = trials[[*keys, name]].drop_duplicates()
        labels = sorted(units[name].dropna().unique(), key=natural_order)
        note = "; ".join([*per, f"{name} = {listing(map(_format_cell, labels), most=4)}"])
        yield _Row("sample", f"{level}s", len(units), *_summarise_counts(units, keys), note)
        keys, per = [*keys, name], [f"per {level}"]
    yield _Row("sample", f"{row}s", len(trials), *_summarise_counts(trials, keys), *per)


def _count_conditions(column: pd.Series, sides: Mapping[str, str]) -> list[_Row]:
    if column.nunique() > _MOST_LEVELS and try_numbers(column) is not None:
        return []  # its range is among the columns
    counts = column.astype(object).value_counts(dropna=False).groupby(_format_cell).sum()
    levels = sorted(counts.index, key=natural_order)
    return [_Row("conditions", x, counts[x], note=sides.get(x)) for x in levels]


def _describe_column(column: pd.Series, role: str) -> _Row:
    notes, values = [role], try_numbers(column)
    if values is None:
        n, values = int(column.notna().sum()), np.array([])
        notes.append(_describe_levels(column))
    else:
        values = values[np.isfinite(values)]
        n = len(values)
    if n < len(column):
        notes.append(f"{len(column) - n:,} without a value")
    return _Row("columns", str(column.name), n, *_find_min_median_max(values), "; ".join(notes))


def add_region_sizes(
    inputs: pd.DataFrame, voxels_by_run: Sequence[Mapping[str, int | None]]
) -> pd.DataFrame:
    """Add a row to `inputs` for each region whose size is known, the question's regions first."""
    sizes = pd.DataFrame(voxels_by_run, dtype=float).dropna(axis=1, how="all")
    asked = set(inputs.loc[inputs["section"] == "columns", "name"])
    rows = []
    for name in sorted(sizes.columns, key=lambda name: name not in asked):
        known = sizes[name].dropna().to_numpy()
        rows.append(_Row("regions", name, len(known), *_find_min_median_max(known)))
    return _append_rows(inputs, rows)


def _append_rows(inputs: pd.DataFrame, rows: Sequence[_Row]) -> pd.DataFrame:
    return pd.DataFrame([*map(_Row._make, inputs.itertuples(index=False)), *rows])


def _summarise_counts(units: pd.DataFrame, keys: list[str]) -> tuple[float, float, float]:
    """Give the least, median and greatest number of rows that share their `keys`."""
    if not keys:
        return _find_min_median_max(np.array([]))
    return _find_min_median_max(units.groupby(keys, observed=True).size().to_numpy())


def _find_min_median_max(values: Array) -> tuple[float, float, float]:
    if not len(values):
        return np.nan, np.nan, np.nan
    return float(values.min()), float(np.median(values)), float(values.max())


def _describe_levels(column: pd.Series) -> str:
    counts = column.dropna().astype(str).value_counts().sort_index()
    if len(counts) > _MOST_LEVELS:
        return f"text with {counted(len(counts), 'value')}"
    return listing((f"{level} ({n:,})" for level, n in counts.items()), most=6)


def _format_cell(cell: object) -> str:
    if pd.isna(cell):
        return "(no value)"
    return f"{cell:.10g}" if isinstance(cell, float) else str(cell)
