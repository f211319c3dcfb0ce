"""Which rows of a table count for a question, and why the others do not.

Every analysis gets its trials here. A trial counts if it has the treatment, the mediator, the
outcome, the moderator, the covariates and most of the background, and if neither the mediator nor
the background is far out on it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from cma_neuro.errors import DataError, counted, listing
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.background import (
    Background,
    choose_background,
    find_free_columns,
    find_region_mediators,
)
from cma_neuro.group.trials.checks import (
    check_blurred_treatment,
    check_design,
    check_overlap,
    check_rows,
    check_variable,
    explain_no_contrast,
)
from cma_neuro.group.trials.covariate_terms import add_covariate_terms
from cma_neuro.group.trials.designs import arrange_by_design
from cma_neuro.group.trials.items import add_items
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.group.trials.moderator import Moderator, add_moderator
from cma_neuro.group.trials.odd_values import check_regions
from cma_neuro.group.trials.usable import UsableTrials, mark_complete_trials, weigh_conditions
from cma_neuro.io.columns import find_name
from cma_neuro.regions.geometry import Geometry, split_region_columns
from cma_neuro.settings import MediationSettings


class Trials:
    """A table's trials as one question sees them: their layout, background and warnings.

    `regions` are the table's columns of betas, and `geometry` their places, where known. A table
    from `region_betas` says that itself, and which stops were accepted to make it.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        settings: MediationSettings,
        source: str,
        regions: Sequence[str] | None = None,
        geometry: Geometry | None = None,
    ) -> None:
        table, known = split_region_columns(table)
        self._accepted = known.stops if known and regions is None else []
        if known and regions is None:
            regions, geometry = known.names, known.geometry
            settings = settings.replace(accept=[*settings.accept, *dict(known.stops)])
        self.settings, self.regions, self.geometry = settings, regions, geometry
        as_read = TrialLayout.from_table(table, add_moderator(table, settings, source), source)
        self.layout = arrange_by_design(as_read, settings)
        #: The checks see the runs as the table has them.
        self._as_read = replace(as_read, level=self.layout.level)
        self.moderator = None
        if settings.moderator:
            self.moderator = Moderator.from_column(self.layout, settings.moderator)
        searched = settings.searches_regions or settings.searches_voxels
        #: The mediators that were named, as the table spells them.
        self.mediators = [
            find_name(name, table.columns, "mediator column", source)
            for name in (() if searched else settings.mediator)
        ]
        for name in self.mediators or [self.layout.columns["outcome"]]:
            columns = {name: self.layout.column(name)}
            cause = explain_no_contrast(self.layout, columns, regions or ())
            if cause:
                raise DataError(f"{source}: {cause}")
        self.layout = add_items(self.layout, settings, self.mediators)
        if self.layout.level == "trials" and not settings.macc_compatible:
            self.layout = add_covariate_terms(self.layout)
        self._background_names = choose_background(self.layout, settings, regions, self.mediators)
        #: The regions that the question uses, besides those that it names.
        self.other_regions = (
            find_free_columns(self.layout, regions) if searched else self._background_names
        )
        if self.moderator:
            has_it = np.isfinite(self.moderator.values) | ~self.layout.asked
            covariates = self.layout.covariates.require(self.moderator.name, has_it)
            self.layout = replace(self.layout, covariates=covariates)
        self._backgrounds: dict[tuple[bytes, bytes, bool], Background] = {}
        self._mediator_notices: dict[str, list[Notice]] = {}

    @cached_property
    def candidates(self) -> list[str]:
        """The columns that a search fits: all free ones but those that overlap the outcome."""
        if "overlap" in self.settings.accept:
            return self.other_regions
        outcome = self.layout.columns["outcome"]
        found = [x for x in self.other_regions if not any(check_overlap(self.geometry, x, outcome))]
        if self.other_regions and not found:
            raise DataError(
                f"{self.layout.source}: every candidate overlaps {outcome}. Choose another "
                "outcome, or search them regardless with --accept overlap."
            )
        return found

    def notices(self, mediators: Sequence[str] = ()) -> list[Notice]:
        """List what is amiss in the columns, or was decided about the rows and the background."""
        for name in set(mediators) - self._mediator_notices.keys():
            found = [
                *check_variable(self._as_read, "mediator", name),
                *check_overlap(self.geometry, name, self.layout.columns["outcome"]),
            ]
            self._mediator_notices[name] = [Notice(name, *warning) for warning in found]
        of_mediators = (notice for name in mediators for notice in self._mediator_notices[name])
        of_background = (x for each in self._backgrounds.values() for x in each.notices)
        return list(dict.fromkeys([*of_mediators, *self._common_notices, *of_background]))

    @cached_property
    def _common_notices(self) -> list[Notice]:
        layout = self._as_read
        found = [
            *self._accepted,
            *check_rows(layout, self.settings, self.mediators),
            *check_design(layout, self.settings),
            *check_variable(layout, "outcome", layout.columns["outcome"]),
            *check_blurred_treatment(layout),
            *check_regions(layout, self.other_regions),
        ]
        return [
            *(Notice(None, *warning) for warning in found),
            *self.layout.notices,
            *self._warn_of_overlapping_candidates(),
            *_warn_of_missing_moderator(self.layout, self.moderator),
            *_warn_of_missing_covariates(self.layout),
            *_warn_of_blends([*self.mediators, layout.columns["outcome"]], self.geometry),
        ]

    def _warn_of_overlapping_candidates(self) -> list[Notice]:
        if not self.settings.searches_regions or self.candidates == self.other_regions:
            return []
        left_out = listing(name for name in self.other_regions if name not in self.candidates)
        return [
            Notice(None, "not_searched", f"Not searched, as they overlap the outcome: {left_out}.")
        ]

    def background(self, mediators: Sequence[str] = ()) -> Background:
        """Make the background on the trials that have all `mediators`, or reuse an equal one."""
        layout = self.layout.leave_out(self.layout.find_far_out(mediators).sum(axis=0) > 0)
        if not (self.settings.macc_compatible or layout.is_pooled):
            searched = self.other_regions if self.settings.searches_regions else []
            layout = weigh_conditions(layout, mediators or searched)
        has_them = np.isfinite(layout.numbers(mediators).sum(axis=0))
        design = layout.design
        key = has_them.tobytes(), design.far_out.tobytes(), design.equal_weights
        if key not in self._backgrounds:
            names = self._background_names
            background = Background(layout, [], np.empty(0), self.geometry, [])
            if names:
                background = Background.from_regions(
                    layout, names, self.mediators, has_them, self.geometry
                )
            region_mediators = find_region_mediators(self.mediators, self.settings, self.regions)
            self._backgrounds[key] = replace(background, region_mediators=region_mediators)
        return self._backgrounds[key]

    def usable(self, mediator: str, background: Background) -> UsableTrials:
        """Find the trials and runs that a mediator can use beside this background."""
        values, center = self.layout.column(mediator), self.settings.center
        layout = background.layout.leave_out(self.layout.find_far_out([mediator])[0])
        return UsableTrials.from_mediator(layout, mediator, values, center=center)


def _warn_of_missing_moderator(layout: TrialLayout, moderator: Moderator | None) -> list[Notice]:
    if not (moderator and (missing := np.sum(layout.asked & ~np.isfinite(moderator.values)))):
        return []
    message = (
        f"{moderator.name} is missing for {counted(int(missing), 'trial')}, which every estimate "
        "leaves out."
    )
    return [Notice(None, "moderator_missing", message)]


def _warn_of_blends(asked: Sequence[str], geometry: Geometry | None) -> list[Notice]:
    if not (blends := [name for name in asked if geometry and name in geometry.blends]):
        return []
    message = (
        f"The signature {listing(blends)} is little more than a blend of many of the atlas's "
        "regions, so it cannot be told from their background activity. Unless the runs identify δ, "
        "there is no answer beyond δ = 0, which assumes no confounding. Report the sensitivity "
        "curve."
    )
    return [Notice(None, "signature_background", message)]


def _warn_of_missing_covariates(layout: TrialLayout) -> list[Notice]:
    lacks = np.isnan(layout.covariates.of_runs).any(axis=0).ravel()[layout.cell]
    lacking = np.unique(layout.cell[lacks & mark_complete_trials(layout)])
    if not len(lacking) or layout.level != "trials":
        return []
    people = dict.fromkeys(layout.labels["participant"][lacking])
    message = (
        f"A value of {listing(layout.covariates.run_names)} is missing for "
        f"{counted(len(lacking), layout.unit)} (of {listing(people, most=6)}). nc leaves them out "
        "when it estimates δ. Nothing else uses those covariates, so their trials still count."
    )
    return [Notice(None, "covariate_missing", message)]
