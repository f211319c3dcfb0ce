"""The table `inputs`: what was read, so that an analyst can spot a misreading at a glance."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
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


@dataclass(frozen=True)
class WhatWasRead:
    """The parts of a trial table that are described.

    A column without a role is only named. It may hold personal data, and reports get shared.
    """

    columns: Mapping[str, pd.Series]  #: those that have a role
    roles: Mapping[str, str]  #: by the column's name
    treatment: Array | None = None  #: each row's, as it is fitted
    left_out: Mapping[str, int] = field(default_factory=dict)  #: rows, by reason
    declared_missing: Mapping[str, int] = field(default_factory=dict)
    background: Sequence[str] = ()
    unused: Sequence[str] = ()  #: the names of the other columns

    @classmethod
    def of_table(
        cls, table: pd.DataFrame, roles: Mapping[str, str], regions: Collection[str] = ()
    ) -> "WhatWasRead":
        """Describe the columns that have a role, and name the others that are no `regions`."""
        skipped = {*roles, *regions}
        unused = [name for name in table.columns.tolist() if name not in skipped]
        return cls({name: table[name] for name in roles}, roles, unused=unused)

    @classmethod
    def of_trials(
        cls, trials: Trials, mediators: Sequence[str] = (), background: Sequence[str] = ()
    ) -> "WhatWasRead":
        layout = trials.layout
        roles = {name: role.partition(" ")[0] for role, name in layout.columns.items()}
        roles = dict.fromkeys(mediators, "mediator") | roles
        if trials.moderator:
            roles[trials.moderator.name] = "moderator"
        treatment = np.empty(len(layout.order))
        treatment[layout.order] = layout.treatment
        return replace(
            cls.of_table(layout.table, roles, trials.regions or trials.other_regions),
            treatment=treatment,
            left_out={"no trial: it lacks a label and a value": layout.n_other_rows},
            declared_missing=layout.declared_missing,
            background=background,
        )

    def table_with(self, exclusions: pd.DataFrame) -> pd.DataFrame:
        """The table, with the trials that `exclusions` lists by run and reason."""
        by_reason = exclusions.groupby("reason")["n_trials"].sum().to_dict()
        return replace(self, left_out={**self.left_out, **by_reason}).table()

    def table(self) -> pd.DataFrame:
        rows = [*self._sample(), *self._conditions()]
        rows += [_Row("left out", reason, n) for reason, n in self.left_out.items() if n]
        rows += [_Row("declared missing", code, n) for code, n in self.declared_missing.items()]
        rows += self._columns()
        if self.background:
            names = listing(self.background, most=4)
            rows.append(_Row("background", "regions", len(self.background), note=names))
        return pd.DataFrame(rows)

    @cached_property
    def trials(self) -> pd.DataFrame:
        return pd.DataFrame({name: column.array for name, column in self.columns.items()})

    def _named(self, role: str) -> str | None:
        return next((name for name, its in self.roles.items() if its == role), None)

    def _sample(self) -> Iterator[_Row]:
        """Each level of labels, with how many of it each unit of the level above has."""
        keys: list[str] = []
        per: list[str] = []
        for level in _LEVELS:
            if (name := self._named(level)) is None or self.trials[name].isna().all():
                continue
            units = self.trials[[*keys, name]].drop_duplicates()
            labels = sorted(units[name].dropna().unique(), key=natural_order)
            note = "; ".join([*per, f"{name} = {listing(map(_label, labels), most=4)}"])
            yield _Row("sample", f"{level}s", len(units), *_sizes(units, keys), note)
            keys, per = [*keys, name], [f"per {level}"]
        yield _Row("sample", "trials", len(self.trials), *_sizes(self.trials, keys), *per)

    def _conditions(self) -> Iterator[_Row]:
        if (name := self._named("treatment") or self._named("condition")) is None:
            return
        column = self.trials[name]
        if column.nunique() > _MOST_LEVELS and try_numbers(column) is not None:
            return  # its range is among the columns
        codes, cells = pd.factorize(column, use_na_sentinel=False)
        levels = pd.Series(np.array(list(map(_label, cells)), object)[codes])
        sides = {}
        if self.treatment is not None and np.isin(np.nan_to_num(self.treatment), (0, 1)).all():
            side = np.select([self.treatment == 1, self.treatment == 0], ["treated", "control"], "")
            sides = dict(zip(levels, side.tolist(), strict=True))
        counts = levels.value_counts()
        for level in sorted(counts.index, key=natural_order):
            yield _Row("conditions", level, counts[level], note=sides.get(level) or None)

    def _columns(self) -> Iterator[_Row]:
        for name, column in self.trials.items():
            if self.roles[name] in _LEVELS:
                continue
            notes = [self.roles[name]]
            if (values := try_numbers(column)) is not None:
                values = values[np.isfinite(values)]
                n, spread = len(values), _spread(values)
            else:
                n, spread = int(column.notna().sum()), _spread(np.array([]))
                notes.append(_levels(column))
            if n < len(column):
                notes.append(f"{len(column) - n:,} without a value")
            yield _Row("columns", str(name), n, *spread, "; ".join(notes))
        if self.unused:
            names = listing(self.unused, most=15)
            yield _Row("other columns", "not shown", len(self.unused), note=names)


def with_regions(
    inputs: pd.DataFrame, voxels_by_run: Sequence[Mapping[str, int | None]]
) -> pd.DataFrame:
    """`inputs` with a row for each region whose size is known; those of the question come first."""
    sizes = pd.DataFrame(voxels_by_run, dtype=float).dropna(axis=1, how="all")
    asked = set(inputs.loc[inputs["section"] == "columns", "name"])
    rows = [
        _Row("regions", name, sizes[name].count(), *_spread(sizes[name].dropna().to_numpy()))
        for name in sorted(sizes.columns, key=lambda name: name not in asked)
    ]
    return pd.DataFrame([*map(_Row._make, inputs.itertuples(index=False)), *rows])


def _sizes(units: pd.DataFrame, keys: list[str]) -> tuple[float, float, float]:
    """How many of the rows share their `keys`."""
    if not keys:
        return _spread(np.array([]))
    return _spread(units.groupby(keys, observed=True).size().to_numpy())


def _spread(values: Array) -> tuple[float, float, float]:
    if not len(values):
        return np.nan, np.nan, np.nan
    return float(values.min()), float(np.median(values)), float(values.max())


def _levels(column: pd.Series) -> str:
    counts = column.dropna().astype(str).value_counts().sort_index()
    if len(counts) > _MOST_LEVELS:
        return f"text with {counted(len(counts), 'value')}"
    return listing((f"{level} ({n:,})" for level, n in counts.items()), most=6)


def _label(cell: object) -> str:
    if pd.isna(cell):
        return "(no value)"
    return f"{cell:.10g}" if isinstance(cell, float) else str(cell)
