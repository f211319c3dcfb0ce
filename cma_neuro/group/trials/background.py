"""The background regions of a question: which can serve, on which trials, and which are quiet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import counted, listing
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.layout import REGIONS_AT_ONCE, TrialLayout
from cma_neuro.group.trials.usable import UsableTrials, mark_complete_trials
from cma_neuro.mediation.core.adjusted_trials import run_starts
from cma_neuro.mediation.core.far_out import find_far_out
from cma_neuro.mediation.core.inference import CRITICAL_Z
from cma_neuro.mediation.core.multiplicity import z_from_t
from cma_neuro.regions.geometry import Geometry

#: A region must have this share of the best covered one's trials, and a trial this share of the
#: regions. Smaller gaps leave next to no confounding in the scores.
_MIN_SHARE = 0.8
#: A column that correlates so highly with a mediator or the outcome is another version of it.
_COPY = 0.98


@dataclass(frozen=True)
class Background:
    #: The question's layout, in which a trial needs the background too, and with nc's summaries.
    layout: TrialLayout
    names: list[str]
    response: Array  #: of each region: the z statistic of the treatment's effect on it
    geometry: Geometry | None
    notices: list[Notice]
    #: The named mediators that are regions too. Each can be a look-alike of the others.
    region_mediators: Sequence[str] = ()

    @classmethod
    def from_regions(
        cls,
        layout: TrialLayout,
        names: list[str],
        mediators: Sequence[str],
        has_mediator: Array,
        geometry: Geometry | None,
    ) -> "Background":
        """Leave out the regions that cannot serve, and then the trials that lack the rest."""
        asked = [*mediators, layout.columns["outcome"]]
        parts = [slice(at, at + REGIONS_AT_ONCE) for at in range(0, len(names), REGIONS_AT_ONCE)]
        counts = mark_complete_trials(layout) & has_mediator
        recorded = np.vstack([_mark_recorded(layout.numbers(names[x]), layout.cell) for x in parts])
        coverage = np.count_nonzero(recorded & counts, axis=1)
        meets = {y: [bool(geometry and geometry.overlap(x, y)) for x in names] for y in asked}
        overlaps = np.array(list(meets.values())).any(axis=0)
        patchy = ~(coverage > _MIN_SHARE * coverage.max())
        problems = {
            f"they overlap {listing(y for y in asked if any(meets[y]))}": overlaps,
            "they are missing or constant in many trials": patchy & ~overlaps,
        }
        usable = ~(overlaps | patchy)
        present = recorded[usable].sum(axis=0) >= _MIN_SHARE * usable.sum()
        if not usable.any() or not np.any(counts & present):
            problems["no trial has most of them"] = usable
            return cls(layout, [], np.empty(0), geometry, _warn_of_left_out(names, problems))

        layout = replace(layout, covariates=layout.covariates.require("the background", present))
        data = UsableTrials.from_stand_in(layout, has_mediator, center=True)
        of_question = data.trials.adjust(data.select_complete(layout.numbers(asked)))
        copies, found = np.zeros(len(names), bool), []
        for part in parts:
            values = layout.numbers(names[part])
            values[~recorded[part]] = np.nan
            values = data.trials.adjust(data.select_complete(values), in_place=True)
            copies[part] = usable[part] & _mark_copies(values, of_question)
            found.append(_measure_responses(data, values, usable[part] & ~copies[part]))
        problems["they all but repeat a mediator, the outcome or a covariate"] = copies
        usable, notices = usable & ~copies, _warn_of_left_out(names, problems)
        if lacking := int(np.sum(counts & ~present)):
            message = (
                f"Left out {counted(lacking, 'trial')} on which over {1 - _MIN_SHARE:.0%} of the "
                "background regions are missing or constant. To keep them, name only regions that "
                "they have as the background (--background), or none."
            )
            notices.append(Notice(None, "background_missing", message))
        response = np.concatenate([each.deviate for each in found])
        summaries = _summarise_regions(data, found, usable) if usable.any() else {}
        if summaries and layout.design.peers is not None:
            mean = np.where(data.complete, summaries["background mean"], np.nan)
            layout = layout.leave_out(find_far_out(mean[None], *layout.design.peers)[0])
        kept = list(compress(names, usable))
        return cls(replace(layout, summaries=summaries), kept, response[usable], geometry, notices)

    @property
    def is_quiet(self) -> Array:
        """The half that the treatment moves least. The mediator cannot be driving those."""
        ranks = np.argsort(abs(self.response), kind="stable").argsort()
        return ranks < (len(ranks) + 1) // 2

    @property
    def responds(self) -> Array:
        return abs(self.response) > CRITICAL_Z

    def regions_for(self, method: str) -> list[str]:
        """List the regions that make the scores of bg or of quiet, and serve as its controls."""
        return list(compress(self.names, self.is_quiet)) if method == "quiet" else self.names


def _mark_recorded(values: Array, cell: Array) -> Array:
    """Mark where each region has a value. One that never changes in a run has none there."""
    starts, finite = run_starts(cell), np.isfinite(values)
    varies = np.fmax.reduceat(values, starts, axis=1) > np.fmin.reduceat(values, starts, axis=1)
    return finite & varies.repeat(np.diff(starts, append=len(cell)), axis=1)


def _mark_copies(regions: Array, asked: Array) -> Array:
    """Mark the adjusted `regions` that all but equal an `asked` column, or have nothing left."""
    asked, repeats = np.nan_to_num(asked), []
    directions = asked / np.maximum(np.linalg.norm(asked, axis=1, keepdims=True), 1e-300)
    for region in (np.where(np.isfinite(x), x, 0) for x in regions):
        repeats.append(abs(directions @ region).max() >= _COPY * np.linalg.norm(region))
    return np.array(repeats)


def _warn_of_left_out(names: list[str], problems: dict[str, Array]) -> list[Notice]:
    return [
        Notice(
            None,
            "background_left_out",
            f"Left {counted(int(chosen.sum()), 'region')} out of the background, since {reason}: "
            f"{listing(compress(names, chosen))}.",
        )
        for reason, chosen in problems.items()
        if chosen.any()
    ]


class _Responses(NamedTuple):
    deviate: Array  #: of each region: the z statistic of the treatment's effect on it
    pattern: Array  #: the group's mean effect on each, standardised; 0 unless it is usable
    sums: Array  #: (2, trial): of the standardised usable regions, and weighted by their pattern


def _measure_responses(data: UsableTrials, regions: Array, usable: Array) -> _Responses:
    """Measure how adjusted `regions` respond, overwriting them. A gap gets the mean response."""
    trials, known = data.trials, np.isfinite(regions)
    z = trials.values[0]
    regions[~known] = 0
    # Sums over each run's trials, shaped (region, run).
    zx, zz, xx, n = np.stack(
        [
            trials.run_sums(np.stack([x * z, has * z * z, x * x, has]))
            for x, has in zip(regions, known, strict=True)
        ],
        axis=1,
    )
    with np.errstate(all="ignore"):
        in_unit = np.equal.outer(data.units.ravel()[trials.cells], range(data.cells.shape[1]))
        in_unit &= data.moments.n.ravel()[trials.cells, None] > 0
        slopes = (zx @ in_unit) / (zz @ in_unit)
        slopes /= np.sqrt((xx @ in_unit - slopes * (zx @ in_unit)) / (n @ in_unit))
        count = np.isfinite(slopes).sum(axis=1)
        mean = np.nansum(slopes, axis=1) / count
        variance = np.nansum((slopes - mean[:, None]) ** 2, axis=1) / (count * (count - 1))
        deviate = np.nan_to_num(z_from_t(mean / np.sqrt(variance), np.maximum(count - 1, 1)))
        response = np.where(usable, np.nan_to_num(zx.sum(axis=1) / zz.sum(axis=1)), 0)
        spread = np.where(usable, np.sqrt(xx.sum(axis=1) / n.sum(axis=1)), np.inf)
    region, trial = np.divmod(np.flatnonzero(~known), len(z))  # much quicker than np.nonzero
    regions[region, trial] = response[region] * z[trial]
    pattern = response / spread
    return _Responses(deviate, pattern, np.stack([1 / spread, pattern / spread]) @ regions)


def _summarise_regions(
    data: UsableTrials, parts: list[_Responses], usable: Array
) -> dict[str, Array]:
    """Give nc the `usable` regions' mean, and their projection on the group's mean response."""
    pattern = np.concatenate([part.pattern for part in parts])
    plain, weighted = np.sum([part.sums for part in parts], axis=0) / len(pattern)
    columns = np.zeros((2, len(data.complete)))
    columns[:, data.complete] = plain, weighted - pattern[usable].mean() * plain
    return dict(zip(("background mean", "background pattern"), columns, strict=True))
