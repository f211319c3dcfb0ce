"""From a BOLD file to its region series."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.derivatives import RunOutputs, source_uris
from cma_neuro.bids.timing import require_all_volumes
from cma_neuro.config.stops import stop_unless_accepted
from cma_neuro.first_level.records import SeriesRecord, describe_inputs, region_records, run_labels
from cma_neuro.first_level.run_model import has_baseline
from cma_neuro.io.files import Content
from cma_neuro.io.tsv import tsv_bytes
from cma_neuro.regions.catalogue import (
    Catalogue,
    Located,
    coverage_warnings,
    label_layers,
    region_templates,
    require_regions,
    split_remarks,
)
from cma_neuro.regions.definitions import run_entities
from cma_neuro.regions.extract import extract_series
from cma_neuro.regions.images import Series, companion_files, volume_bytes
from cma_neuro.settings import RegionSettings

#: The roles of the further files of GIFTI data.
_COMPANIONS = ("other hemisphere", "values", "other values")


@dataclass(frozen=True)
class ExtractionJob:
    """Takes the regions' series from one run's BOLD data, and saves them with their record."""

    bold: Path
    mask: Path | None
    settings: RegionSettings
    outputs: RunOutputs
    metadata: dict[str, Any] = field(default_factory=dict)
    datasets: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)  #: by default from the file's name

    @cached_property
    def catalogue(self) -> Catalogue:
        """The run's regions."""
        entities = run_entities(self.bold, run_labels(self.bold, self.labels))
        require_regions(self.settings)
        return Catalogue(self.settings, entities)

    @cached_property
    def record(self) -> SeriesRecord:
        """What the series are made from. `run` adds the results."""
        mask = None if self.settings.brain_mask else self.mask
        others = dict(zip(_COMPANIONS, companion_files(self.bold), strict=False))
        files = {"bold": self.bold, **others, "mask": mask, **self.catalogue.files}
        folder, templates = self.outputs.prefix.parent, region_templates(self.settings)
        inputs = describe_inputs(files, folder, self.datasets, templates)
        digests = {role: each.digest for role, each in inputs.items()}
        definitions = self.catalogue.identity(digests)
        images = [self.bold, *others.values(), mask, *self.catalogue.images.values()]
        return SeriesRecord(
            description="The mean of each region's voxels inside the brain mask; for a "
            "signature, their weighted sum.",
            units="those of the BOLD image",
            sources=source_uris(images, self.datasets),
            inputs=inputs,
            labels=run_labels(self.bold, self.labels),
            timing=self.metadata,
            region_settings={**definitions, "min_coverage": self.settings.min_coverage},
        )

    def prepare(self) -> tuple[Series, Located, Array]:
        """Open the series, place its regions and brain mask, and check what a header can show."""
        series = Series(self.bold)
        require_all_volumes(self.bold, series.n_volumes)
        series.check_complete()
        located, brain = self.catalogue.place(series, self.mask)
        stop_unless_accepted(split_remarks(located.remarks)[1], self.settings.accept)
        return series, located, brain

    def run(self) -> RunOutputs:
        """Extract and save the series, unless they are up to date."""
        record = self.record
        if record.reuse(self.outputs.timeseries):
            return self.outputs
        series, (regions, remarks), brain = self.prepare()
        record.warnings, record.stops = split_remarks(remarks)
        found = extract_series(series, regions, brain)
        means, n_voxels, coverage = found.responses
        has_voxels = list(n_voxels[0] > 0)
        self.catalogue.require_voxels(self.bold, regions, has_voxels, "that is finite and varies")
        names = [region.name for region in regions]
        files: dict[Path, Content] = {
            self.outputs.timeseries: tsv_bytes(pd.DataFrame(means, columns=names))
        }
        if series.places is None:
            files[self.outputs.mean_image] = volume_bytes(series.grid, found.mean_image)
            files[self.outputs.regions] = volume_bytes(
                series.grid, label_layers(regions, series.size), np.int16
            )
        record.header_repetition_time = series.header_repetition_time
        record.regions = region_records(
            regions, n_voxels[0], coverage[0], brain, self.settings.min_coverage
        )
        for name, level in found.levels.items():
            region, mean = record.regions[name], float(level.mean())
            region.baseline = mean if has_baseline(level.mean(), level.std()) else 0.0
            record.warnings += coverage_warnings(name, region.coverage or 0)
        record.write(self.outputs.timeseries, files)
        return self.outputs
