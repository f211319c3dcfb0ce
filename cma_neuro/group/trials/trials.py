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
from cma_neuro.group.notice import Notice, Warnings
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
    check_variable,
    require_contrast,
)
from cma_neuro.group.trials.designs import add_covariate_terms, add_items, arrange_by_design
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.group.trials.moderator import Moderator, add_moderator
from cma_neuro.group.trials.odd_values import check_regions
from cma_neuro.group.trials.row_checks import check_rows
from cma_neuro.group.trials.usable import UsableTrials, weigh_conditions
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
            require_contrast(self.layout, name, self.layout.column(name), regions or ())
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
            self.layout = self.layout.require(self.moderator.name, has_it)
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
            *self._warn_of_omissions(),
            *_warn_of_blends([*self.mediators, layout.columns["outcome"]], self.geometry),
        ]
        return [Notice(None, *warning) for warning in found] + self.layout.notices

    def _warn_of_omissions(self) -> Warnings:
        """Say which candidates, trials and runs the estimates must do without."""
        layout, moderator = self.layout, self.moderator
        levels = [f"{x!r} ({counted(n, layout.row)})" for x, n in layout.other_levels.items()]
        if levels:
            yield "other_levels", f"In neither condition, and so left out: {listing(levels)}."
        if self.settings.searches_regions and self.candidates != self.other_regions:
            left_out = listing(name for name in self.other_regions if name not in self.candidates)
            yield "not_searched", f"Not searched, as they overlap the outcome: {left_out}."
        if moderator and (n_missing := int(np.sum(layout.asked & np.isnan(moderator.values)))):
            yield (
                "moderator_missing",
                f"{moderator.name} is missing for {counted(n_missing, 'trial')}, which every "
                "estimate leaves out.",
            )
        lacks = np.isnan(layout.covariates.of_runs).any(axis=0).ravel()[layout.cell]
        lacking = np.unique(layout.cell[lacks & layout.complete])
        if len(lacking) and layout.level == "trials":
            people = listing(dict.fromkeys(layout.labels["participant"][lacking]), most=6)
            yield (
                "covariate_missing",
                f"A value of {listing(layout.covariates.run_names)} is missing for "
                f"{counted(len(lacking), layout.unit)} (of {people}). nc leaves them out when it "
                "estimates δ. Nothing else uses those covariates, so their trials still count.",
            )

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

    def find_usable(self, mediator: str, background: Background) -> UsableTrials:
        """Find the trials and runs that a mediator can use beside this background."""
        values, center = self.layout.column(mediator), self.settings.center
        layout = background.layout.leave_out(self.layout.find_far_out([mediator])[0])
        return UsableTrials.from_mediator(layout, mediator, values, center=center)


def _warn_of_blends(asked: Sequence[str], geometry: Geometry | None) -> Warnings:
    if blends := [name for name in asked if geometry and name in geometry.blends]:
        yield (
            "signature_background",
            f"The signature {listing(blends)} is little more than a blend of many of the atlas's "
            "regions, so it cannot be told from their background activity. Unless the runs "
            "identify δ, there is no answer beyond δ = 0, which assumes no confounding. Report the "
            "sensitivity curve.",
        )
