"""Mediators among the background regions, which serve as their negative controls."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.group.trials.background import Background
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.mediation.background.calibration import (
    BackgroundSlopes,
    calibrate,
    calibrate_search,
)
from cma_neuro.mediation.background.direction import fits_direction
from cma_neuro.mediation.background.lookalikes import Lookalikes, find_lookalikes
from cma_neuro.mediation.background.scores import Regions, RegionSlopes, Scores


class Comparison(NamedTuple):
    """Some mediators and then the background regions, each in the mediator's place."""

    names: list[str]
    found: RegionSlopes
    is_control: Array
    distance: Array | None  #: from the outcome or its mirror image
    region_mediators: dict[
        str, Array
    ]  #: the standardised slopes of the named mediators that are regions

    def select(self, rows: Array) -> "Comparison":
        distance = None if self.distance is None else self.distance[rows]
        names = [self.names[row] for row in rows]
        return Comparison(
            names, self.found.select(rows), self.is_control[rows], distance, self.region_mediators
        )

    def calibrated(self, *, searched: bool = False) -> BackgroundSlopes:
        judge = calibrate_search if searched else calibrate
        return judge(self.found, self.is_control, self.distance)


class Controls:
    """The work on the background that all `mediators` with the trials of `data` share.

    `units` numbers the resampled unit of each run, on the layout's grid; by default as `data` does.
    """

    def __init__(
        self,
        background: Background,
        data: UsableTrials,
        mediators: Sequence[str],
        units: Array | None = None,
    ) -> None:
        self.background, self.data = background, data
        self._mediators = list(dict.fromkeys(mediators))
        self.names = list(
            dict.fromkeys([*mediators, *background.region_mediators, *background.names])
        )
        self._units = data.units if units is None else units
        self._scores: dict[str, Scores] = {}
        #: The background regions' z statistics by nc, once a mediator's checks have needed them.
        self.tests_by_runs: pd.DataFrame | None = None

    def serves(self, data: UsableTrials) -> bool:
        """Say whether `data` is of one of these mediators, on the same trials."""
        return data.name in self.names and np.array_equal(data.used, self.data.used)

    def compare(self, method: str, held: Sequence[str] = ()) -> Comparison:
        """Fit each region's slope with the mediators `held` in the model; in a search none is."""
        found = self.scores(method).slopes(self._rows(held))
        if method == "quiet":  # a true pathway makes two regions alike, so that widens nothing
            found = found._replace(likeness=np.zeros(len(self.names)))
        is_control = np.isin(self.names, self.background.regions_for(method))
        is_control[self._rows(held)] = False
        geometry, outcome = self.background.geometry, self.data.layout.columns["outcome"]
        distance = geometry.distances(self.names, outcome) if geometry else None
        region_mediators = {
            x: found.standardised[self.names.index(x)] for x in self.background.region_mediators
        }
        every = Comparison(self.names, found, is_control, distance, region_mediators)
        if not held:
            return every
        others = [name for name in self.background.names if name not in held]
        return every.select(np.array(self._rows([*held, *others])))

    def lookalikes(self, comparison: Comparison) -> Lookalikes:
        """Find the regions that are most like the first of a `comparison` by bg."""
        by_name = dict(zip(comparison.names, comparison.found.standardised, strict=True))
        by_name |= {
            name: x for name, x in comparison.region_mediators.items() if name not in by_name
        }
        names, slopes = list(by_name), np.array(list(by_name.values()))
        rows = self._rows(names)
        with np.errstate(all="ignore"):
            means = np.nansum(slopes, axis=1) / np.isfinite(slopes).sum(axis=1)
            correlations = self.scores("bg").correlations_beyond(rows[0])[0, rows]
            found = find_lookalikes(means[0], means[1:], correlations[1:])
        return found._replace(regions=np.array(names[1:], object)[found.regions])

    def fits_direction(self, mediator: str) -> bool:
        """Test whether the other regions behave as they would if it acted on the outcome."""
        regions = dict.fromkeys(
            [mediator, *self.background.region_mediators, *self.background.names]
        )
        scores, rows = self.scores("bg"), [*self._rows(list(regions)), -1]
        explained = np.square(scores.loadings_without(rows[0])[rows]).sum(axis=1)
        with np.errstate(all="ignore"):
            correlations = scores.correlations_beyond(rows[0])[:, rows]
            return fits_direction(correlations, explained, scores.regions.df.sum())

    def covariance_beyond(self, method: str, names: Sequence[str]) -> Array:
        """Return some standardised mediators' covariance, without a method's scores."""
        rows = self._rows(names)
        return self.scores(method).covariance_beyond(rows)[:, rows]

    def shared_variance(self, name: str) -> float:
        """Return the share of a mediator's variance that bg's scores account for."""
        row = self.names.index(name)
        return float(np.square(self.scores("bg").loadings_without(row)[row]).sum())

    def scores(self, method: str) -> Scores:
        if method not in self._scores:
            members = np.isin(self.names, self.background.regions_for(method))
            self._scores[method] = Scores(self._regions, members)
        return self._scores[method]

    def _rows(self, names: Sequence[str]) -> list[int]:
        places = {name: row for row, name in enumerate(self.names)}
        return [places[name] for name in names]

    @cached_property
    def _regions(self) -> Regions:
        """Each unit's runs are joined, once the treatment and all else is taken out of each."""
        data, layout = self.data, self.data.layout
        present = data.moments.n > 0
        df = np.bincount(
            self._units[present], (data.moments.n - data.moments.absorbed - 1)[present]
        )
        complete = np.flatnonzero(data.complete)
        # The one copy of the atlas: it is adjusted and sorted in place, and the blocks are views.
        values = layout.numbers([*self.names, layout.columns["outcome"]], complete)
        candidates, trials = np.nonzero(layout.find_far_out(self._mediators)[:, complete])
        values[candidates, trials] = np.nan  # their names come first
        data.trials.adjust(values, treatment=True, in_place=True)
        unit = self._units.ravel()[layout.cell[complete]]
        order = np.flatnonzero(present.ravel()[layout.cell[complete]])
        order = order[np.argsort(unit[order], kind="stable")]
        scale = np.sqrt(data.trials.weights[order])
        for row in values:
            row[: len(order)] = row[order] * scale
        return Regions(values[:, : len(order)], np.bincount(unit[order], minlength=len(df)), df)
