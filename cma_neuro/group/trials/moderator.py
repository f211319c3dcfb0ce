"""The moderator's column: its levels or numbers, and what it differs between."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.group.trials.columns import number_levels
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.io.columns import find_name, is_mostly_numbers, level_key, match_name, numbers
from cma_neuro.mediation.moderation import Grouping
from cma_neuro.settings import MediationSettings

#: The terms that compare levels, and that describe a numeric moderator.
DIFFERENCE, SLOPE = "difference", "slope"
_MOST_LEVELS = 12


def add_moderator(
    table: pd.DataFrame, settings: MediationSettings, source: str
) -> MediationSettings:
    """Make any moderator the last covariate too, which takes out its own effect."""
    if settings.moderator is None:
        return settings
    name = find_name(settings.moderator, table.columns, "moderator column", source)
    others = [x for x in settings.covariates if match_name(x, table.columns) != name]
    return settings.replace(covariates=[*others, name])


@dataclass(frozen=True)
class Moderator:
    """A moderator. One that changes within runs cuts them into its levels, or into two halves."""

    layout: TrialLayout
    name: str
    values: Array  #: of each trial: a number, or an index into `levels`; NaN where it has none
    levels: list[str]  #: sorted; none for a numeric moderator of more than two values

    @classmethod
    def from_column(cls, layout: TrialLayout, name: str) -> "Moderator":
        """Read the moderator as numbers or as levels."""
        if layout.is_pooled:
            raise DataError(
                f"{layout.source}: all rows get one fit, and that takes no moderator. This is so "
                "with few rows a person, with a treatment of people, and where a treatment of runs "
                f"has a moderator or covariate of runs. Fit each level of {name!r} apart (--where)."
            )
        name = find_name(name, layout.table.columns, "moderator column", layout.source)
        column = layout.cells_of(name).where(layout.asked)
        if is_mostly_numbers(column):
            values = numbers(column, layout.source)
            values = np.where(np.isfinite(values), values, np.nan)
            codes, found = pd.factorize(values, sort=True)
            if len(found) > 2:
                return cls(layout, name, values, [])
            cells = layout.cells_of(name).to_numpy(object)
            levels = [_name_level(cells[np.argmax(values == x)]) for x in found]
        else:  # spellings of one level are one, as for a covariate, and sort as the first does
            level = number_levels(column)
            first = column.astype(str).str.strip().groupby(level).transform("min")
            codes, found = pd.factorize(first.where(level >= 0), sort=True)
            levels = list(found)
        if not 2 <= len(levels) <= _MOST_LEVELS or {DIFFERENCE, SLOPE} & set(levels):
            raise DataError(
                f"{layout.source}: the moderator {name!r} has {counted(len(levels), 'level')} "
                f"({listing(map(repr, levels))}). Give numbers that vary, or 2 to {_MOST_LEVELS} "
                f"levels, of which none is called {DIFFERENCE!r} or {SLOPE!r}."
            )
        return cls(layout, name, np.where(codes < 0, np.nan, codes), levels)

    @cached_property
    def varies_between(self) -> str:
        """One of "participants", "runs" and "trials"."""
        values, cell = pd.Series(self.values), self.layout.cell
        for units, labels in (("trials", cell), ("runs", cell % self.layout.shape[1])):
            if values.groupby(labels).nunique().max() > 1:
                return units
        return "participants"

    @property
    def n_groups(self) -> int:
        """The number of levels, or else the two halves."""
        return len(self.levels) or 2

    @cached_property
    def _run_means(self) -> Array:
        """On the layout's grid; 0 for a run without values."""
        return _average_by_run(self.values, self.layout.cell, self.layout.shape)

    @cached_property
    def _part(self) -> Array:
        """Which part of its run each trial is in."""
        if self.varies_between != "trials":
            return np.zeros(len(self.values), int)
        if self.levels:
            return np.nan_to_num(self.values).astype(int)
        return (self.values > self._run_means.ravel()[self.layout.cell]).astype(int)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self._part, kind="stable")

    def split_runs(self, layout: TrialLayout) -> TrialLayout:
        """Make each part of a run in `layout` a run of its own, with its own means and noise."""
        if self.varies_between != "trials":
            return layout
        (n_runs, n_participants), order, count = layout.shape, self._order, self.n_groups
        which = np.eye(count)[1:].repeat(n_runs, axis=1)[..., None].repeat(n_participants, axis=2)
        of_runs = np.concatenate([np.tile(layout.covariates.of_runs, (1, count, 1)), which])
        layout = layout.reorder(order)
        return replace(
            layout,
            cell=layout.cell + self._part[order] * n_runs * n_participants,
            shape=(count * n_runs, n_participants),
            covariates=layout.covariates._replace(of_runs=of_runs),
            run_label=np.tile(layout.run_label, (count, 1)),
            labels={level: np.tile(names, count) for level, names in layout.labels.items()},
        )

    def part_cells(self, cells: Array) -> Array:
        """Locate the parts of the runs at `cells` (run, unit) on the grid of `split_runs`."""
        count = self.n_groups if self.varies_between == "trials" else 1
        return np.concatenate([cells + part * self._run_means.size for part in range(count)])

    def mean(self, runs: Array) -> float:
        """Average a numeric moderator over the runs with the flat positions `runs`."""
        return float(self._run_means.ravel()[runs].mean())

    def grouping(self, cells: Array, present: Array) -> Grouping:
        """Group the parts of the runs at `cells`. Those at `present` are in the analysis."""
        groups, position = np.arange(self.n_groups), None
        if self.varies_between == "trials":
            group = groups.repeat(len(cells))[:, None].repeat(cells.shape[1], axis=1)
            if not self.levels:
                cell, size = self.layout.cell, self._run_means.size
                offsets = self.values - self._run_means.ravel()[cell]
                position = _average_by_run(offsets, cell + self._part * size, (2, size))
                position = position.ravel()[self.part_cells(cells)]
        elif self.levels:
            group = self._run_means.ravel()[cells].round()
        else:
            position = self._run_means.ravel()[cells] - self.mean(cells[present])
            group = np.where(position > 0, 1, 0)
        return Grouping(np.equal.outer(groups, group), position)


def _name_level(cell: object) -> str:
    """Write a number as it was given, without the decimal point that a missing value forces."""
    return str(level_key(cell) if isinstance(cell, float) else cell).strip()


def _average_by_run(values: Array, cell: Array, shape: tuple[int, int]) -> Array:
    known, size = np.isfinite(values), shape[0] * shape[1]
    sums, counts = (np.bincount(cell[known], x, size) for x in (values[known], None))
    return (sums / np.maximum(counts, 1)).reshape(shape)
