"""What the makers of a study's tables recorded of its regions: their units, and where they lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cma_neuro.files.columns import match_name
from cma_neuro.group.inputs.run_tables import RunTable
from cma_neuro.group.notice import Notice
from cma_neuro.participant.image_table import ImageTable
from cma_neuro.participant.run_record import signatures_among
from cma_neuro.regions.geometry import Geometry
from cma_neuro.regions.images import Stack
from cma_neuro.settings import MediationSettings


@dataclass(frozen=True)
class StudyRegions:
    tables: Sequence[RunTable | ImageTable]

    @cached_property
    def units(self) -> dict[str, str]:
        """The units of each region's betas, in the order of the tables' columns."""
        return {
            name: record.units if each.weight_shares is None else f"weighted {record.units}"
            for _, record in self.tables
            for name, each in record.regions.items()
        }

    @cached_property
    def geometry(self) -> Geometry | None:
        """Where the regions lay in the first table that has its images; surface data have none."""
        signatures = signatures_among(self.tables[0].record.regions) if self.tables else {}
        for table in self.tables:
            labels, mean = table.extraction.regions, table.extraction.mean_image
            if labels.is_file() and mean.is_file():
                series = Stack(labels)
                layers = np.array(list(series.volumes()))
                names = {each.index or 0: name for name, each in table.record.regions.items()}
                brain = next(Stack(mean).volumes()) != 0
                return Geometry.from_layers(layers, names, series.grid, brain, signatures)
        return Geometry({}, signatures=signatures) if signatures else None

    def notices(self, settings: MediationSettings) -> list[Notice]:
        """List the stops that were accepted earlier, and the warnings about beta images."""
        names = (*settings.mediator, settings.outcome)
        asked = [name for each in names if (name := match_name(each, self.units))]
        messages = dict.fromkeys(
            message
            for table in self.tables
            if isinstance(table, ImageTable)
            for message in table.record.warnings_about(
                [x for x in table.record.regions if settings.searches_regions or x in asked]
            )
        )
        stops = dict.fromkeys(stop for table in self.tables for stop in table.record.stops)
        return [
            *(Notice(None, *stop) for stop in stops),
            *(Notice(None, "beta_images", message) for message in messages),
        ]
