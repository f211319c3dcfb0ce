"""The saved table of the regions' betas in images from elsewhere: making it, and knowing it."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.bids.derivatives import Destination, GroupOutputs, RunOutputs, sidecar_path
from cma_neuro.errors import DataError, OutputError
from cma_neuro.files.atomic import Content
from cma_neuro.files.columns import match_name
from cma_neuro.files.inputs import content_digest, file_digest, fingerprint
from cma_neuro.files.tables import read_table
from cma_neuro.files.tsv import tsv_bytes
from cma_neuro.participant.image_regions import ImageBetas, ImagesRecord, ImageTrials
from cma_neuro.participant.run_record import describe_inputs
from cma_neuro.regions.image_headers import companion_files
from cma_neuro.regions.images import volume_bytes
from cma_neuro.settings import MediationSettings, RegionSettings

#: The fields of the record that come from reading the images.
_RESULTS = ("regions", "warnings", "stops", "volumes", "uncovered", "air")


class ImageTable(NamedTuple):
    """A table that `ImageTableJob` wrote, with its record."""

    path: Path
    record: ImagesRecord

    @property
    def extraction(self) -> RunOutputs:
        return RunOutputs.beside(self.path)

    def add_unsaved_columns(self, table: pd.DataFrame, question: MediationSettings) -> pd.DataFrame:
        """Add to this table the other columns of the user's own, if that is there and unchanged."""
        source = self.record.inputs["table"]
        for path in source.paths(self.path.parent, {}):
            if path.is_file() and file_digest(path) == source.digest:
                own = read_table(path, question.column_names, verbatim=[question.treatment])
                unsaved = own.drop(columns=table.columns, errors="ignore")
                return pd.concat([table, unsaved.set_axis(table.index)], axis=1)
        return table


def image_tables(paths: Iterable[Path]) -> list[ImageTable]:
    """Those of the tables that were made from beta images."""
    ours = (path for path in paths if path == RunOutputs.beside(path).region_betas)
    return [ImageTable(path, record) for path in ours if (record := ImagesRecord.read(path))]


@dataclass(frozen=True)
class ImageTableJob:
    """Adds the regions' betas to the table at `path`, and saves that for the group level."""

    path: Path
    column: str
    settings: RegionSettings
    destination: Destination
    question: MediationSettings  #: for the columns that it names, above all those of the labels
    keeps_all_columns: bool = False  #: or only the question's, since output folders get shared

    @cached_property
    def trials(self) -> ImageTrials:
        path, labels = (
            self.path,
            self.question.model_dump(include={"participant", "session", "run"}),
        )
        table = read_table(path, [self.column, *self.question.column_names])
        return ImageTrials(table, self.column, self.settings, path.parent, str(path), labels)

    @cached_property
    def record(self) -> ImagesRecord:
        """Images count as changed by their size and times: a digest would read them all."""
        files = (file for path in self.trials.files for file in (path, *companion_files(path)))
        states = [(str(x), (now := x.stat()).st_size, now.st_ctime_ns) for x in files]
        catalogues = dict.fromkeys(self.trials.catalogues.values())
        trials, definitions = self.trials, self.settings.model_dump(mode="json", exclude={"accept"})
        place = os.path.relpath(self.path, self.destination.root)
        return ImagesRecord(
            description="The trial table, with each region's beta in each trial's image.",
            units="beta units",
            inputs=describe_inputs({"table": self.path}, self.destination.root / "betas", {}),
            region_settings={
                "source": fingerprint(place, self.path, self.column, definitions),
                "images": fingerprint(states, self.column, trials.label_columns),
                "cells": content_digest(tsv_bytes(trials.table)),
                "regions": fingerprint(definitions, [each.files for each in catalogues]),
            },
        )

    def run(self, on_image: Callable[[], object] = lambda: None) -> ImageTable:
        """Read the images and save their table, unless it is up to date."""
        path = self.destination.choose(self._is_taken).of_images.region_betas
        if path.resolve() == self.path.resolve():
            raise OutputError(f"{path}: this input would be overwritten. Choose another name.")
        if self.record.reuse(path):
            return image_tables([path])[0]
        betas = self.trials.betas(on_image)
        self._require_asked_regions(betas)
        results = {name: getattr(betas.record, name) for name in _RESULTS}
        with self.destination.reserve(self._is_taken) as analysis:
            outputs = analysis.of_images
            table = betas.labelled_table().drop(columns=self._unused_columns())
            files: dict[Path, Content] = {outputs.region_betas: tsv_bytes(table)}
            if (layers := betas.layers) is not None:
                grid = betas.first.stack.grid
                files[outputs.regions] = volume_bytes(grid, layers, np.int16)
                files[outputs.mean_image] = volume_bytes(grid, betas.presence)
            self.record.model_copy(update=results).write(outputs.region_betas, files)
        return image_tables([outputs.region_betas])[0]

    def _require_asked_regions(self, betas: ImageBetas) -> None:
        for asked in (*self.question.mediator, self.question.outcome):
            name = match_name(asked, betas.record.regions)
            if name and betas.table[name].isna().all():
                raise DataError(
                    f"{self.path}: the region {name!r} has no beta, since in every image its "
                    f"coverage is below --min-coverage {self.settings.min_coverage:g}. Check the "
                    "images and the brain mask, which is cut at 0.5 unless given as FILE@THRESHOLD."
                )

    def _is_taken(self, analysis: GroupOutputs) -> bool:
        """Whether the name belongs to the betas of another table, or of other regions."""
        path = analysis.of_images.region_betas
        if not sidecar_path(path).exists():
            return False
        stored = ImagesRecord.read(path)
        source = stored and stored.region_settings.get("source")
        return source != self.record.region_settings["source"]

    def _unused_columns(self) -> list[str]:
        if self.keeps_all_columns:
            return []
        columns = self.trials.table.columns
        wanted = (self.column, "trial", "onset", *self.question.column_names)
        used = {match_name(name, columns) for name in wanted}
        return [name for name in columns if name not in used]
