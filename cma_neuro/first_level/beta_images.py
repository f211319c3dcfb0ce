"""The regions' betas in single-trial images that another program made, and their saved table."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from cma_neuro.arrays import Array
from cma_neuro.bids.derivatives import Destination, GroupOutputs, RunOutputs, sidecar_path
from cma_neuro.config.options import ALL_REGIONS, VOXELS
from cma_neuro.config.stops import stop_unless_accepted
from cma_neuro.errors import DataError, OutputError, UsageError, counted, listing
from cma_neuro.first_level.records import (
    SeriesRecord,
    describe_inputs,
    region_records,
    select_signatures,
)
from cma_neuro.io.columns import find_name, match_name
from cma_neuro.io.files import Content, content_digest, file_digest, fingerprint
from cma_neuro.io.tables import read_table
from cma_neuro.io.tsv import tsv_bytes
from cma_neuro.regions.catalogue import (
    Catalogue,
    coverage_sentence,
    coverage_warnings,
    label_layers,
    region_templates,
    split_remarks,
)
from cma_neuro.regions.definitions import Remark, given_path, has_placeholder, run_entities
from cma_neuro.regions.extract import AIR_RULE, Members, TrialSums, mark_data
from cma_neuro.regions.geometry import Geometry, KnownRegions, add_region_column
from cma_neuro.regions.images import Grid, Stack, companion_files, volume_bytes
from cma_neuro.regions.spaces import Space, may_share_space
from cma_neuro.regions.trial_images import (
    RunKey,
    TrialImage,
    check_row_order,
    describe_non_betas,
    list_images,
    naming_row,
    open_stack,
    read_images,
)
from cma_neuro.settings import MediationSettings, RegionSettings


class ImagesRecord(SeriesRecord):
    """What came of a table's images. A region's voxels and coverage are its fewest in any image."""

    #: Each row's file and volume from 0; None where it has no image, or one without data.
    volumes: list[tuple[str, int] | None] = Field(default_factory=list)
    #: In how many images each region has no beta for lack of coverage, where there are any.
    uncovered: dict[str, int] = Field(default_factory=dict)
    #: The most voxels of each region that a run left out as air, where there are any.
    air: dict[str, int] = Field(default_factory=dict)

    def description_of(self, regions: Iterable[str]) -> list[str]:
        """Write sentences for a methods text, with one on each signature among `regions`."""
        sentences = ["A region's response was the mean of its usable voxels in the trial's image."]
        if self.air:
            sentences.append(f"Voxels {AIR_RULE} were left out.")
        for name in regions:
            if name in self.regions and self.regions[name].weight_shares is not None:
                sentences.append(coverage_sentence(name, self.regions[name].coverage or 0))
        return sentences

    def warnings_about(self, regions: list[str]) -> list[str]:
        """List the general warnings, and those on the coverage of `regions`."""
        found, asked = list(self.warnings), set(regions)
        for name in regions:
            if (region := self.regions[name]).weight_shares is not None:
                found += coverage_warnings(name, region.coverage or 0)
        uncovered = [
            f"{x} in {counted(n, 'image')}" for x, n in self.uncovered.items() if x in asked
        ]
        if uncovered:
            found.append(f"No betas for lack of coverage: {listing(uncovered, most=6)}.")
        air = [f"{count} of {name}" for name, count in self.air.items() if name in asked]
        if air:
            found.append(f"Left out voxels {AIR_RULE}: up to {listing(air, most=6)}.")
        return found


class Placement(NamedTuple):
    """The regions in the voxels of `stack`, the first image that they served."""

    catalogue: Catalogue
    stack: Stack
    members: Members
    brain: Array


class ImageBetas(NamedTuple):
    """What a table's images hold of the regions."""

    table: pd.DataFrame  #: the trials, a column for each region, and one that says where those lie
    grid: Grid | None  #: of the first image, and of the next two; None on the cortical surface
    layers: Array  #: the regions as flat label images
    presence: Array  #: for each voxel, the share of the runs in which it has data


@dataclass(frozen=True)
class ImageTrials:
    """A table whose `column` names each trial's image, by a path from `folder`."""

    table: pd.DataFrame
    column: str
    settings: RegionSettings
    folder: Path
    source: str  #: names the table in messages
    label_columns: dict[str, str | None]  #: for the participant, session and run, if it has them

    @cached_property
    def files(self) -> dict[Path, list[TrialImage]]:
        """The rows' images, by their files."""
        column = find_name(self.column, self.table.columns, "image column", self.source)
        labels = {
            level: self.table[found]
            for level, name in self.label_columns.items()
            if name and (found := match_name(name, self.table.columns))
        }
        return list_images(self.table[column], labels, self.folder, self.source)

    @property
    def images(self) -> list[TrialImage]:
        """The image of each row that names one."""
        return [image for images in self.files.values() for image in images]

    @cached_property
    def catalogues(self) -> dict[RunKey, Catalogue]:
        """The regions of each run. Their paths may hold its labels, such as {subject}."""
        templates = list(filter(has_placeholder, region_templates(self.settings).values()))
        by_paths: dict[tuple[Path, ...], Catalogue] = {}
        by_run = {}
        for image in self.images:
            if image.run not in by_run:
                entities = run_entities(image.path, image.labels)
                paths = tuple(given_path(template, entities) for template in templates)
                by_paths[paths] = by_paths.get(paths) or Catalogue(self.settings, entities)
                by_run[image.run] = by_paths[paths]
        return by_run

    def open_stacks(self) -> Iterator[tuple[Stack, list[TrialImage]]]:
        """Open each file, and yield it with its images. Those of one run follow each other."""
        rank = {run: index for index, run in enumerate(self.catalogues)}
        return map(open_stack, sorted(self.files.values(), key=lambda images: rank[images[0].run]))

    def check(self) -> tuple[dict[str, int], list[str]]:
        """Raise for what the headers show. Returns each region's number of voxels, and warnings."""
        placer = _Placer(self)
        for stack, images in self.open_stacks():
            placer.place(stack, images)
        warnings, stops = placer.conclude()
        sizes = {each.name: len(each.voxels) for each in placer.first.members.regions}
        return sizes, warnings + [message for _, message in stops]

    def read_betas(
        self, record: ImagesRecord, on_image: Callable[[], object] = lambda: None
    ) -> ImageBetas:
        """Read each file once, and fill in the results of `record`. `on_image` shows progress."""
        placer, record.volumes = _Placer(self), [None] * len(self.table)
        columns: dict[str, Array] = defaultdict(lambda: np.full(len(self.table), np.nan))
        presence, n_runs = np.zeros(1), 0
        for run in self._read_runs(placer, on_image):
            rows = [image.row for image in run.images]
            for name, values in run.finish(record, self.settings.min_coverage).items():
                columns[name][rows] = values
            if run.placement.stack.matches(placer.first.stack):
                presence, n_runs = presence + run.has_data, n_runs + 1
        record.warnings, record.stops = placer.conclude()
        record.warnings += self._check_empty_images(record)

        catalogue, stack, members, _ = placer.first
        names = [region.name for region in members.regions]
        has_betas = [bool(np.isfinite(columns[name]).any()) for name in names]
        which = "with data in its images, or too few (--min-coverage)"
        catalogue.require_voxels(self.source, members.regions, has_betas, which)
        for name in record.regions.keys() - names:
            record.regions[name].index = None  # only another participant's atlas has it
        presence = np.broadcast_to(presence, stack.size) / max(n_runs, 1)
        grid = stack.grid if stack.places is None else None
        layers = label_layers(members.regions, stack.size)
        signatures = select_signatures(record.regions)
        geometry = Geometry({}, signatures=signatures)
        if grid:
            by_label = dict(enumerate(names, start=1))
            geometry = Geometry.from_layers(layers, by_label, grid, presence != 0, signatures)
        table = pd.concat([self.table, pd.DataFrame(columns, self.table.index)], axis=1)
        table = add_region_column(table, KnownRegions([*record.regions], geometry, record.stops))
        return ImageBetas(table, grid, layers, presence)

    def _read_runs(self, placer: "_Placer", on_image: Callable[[], object]) -> Iterator["_Run"]:
        """Yield each run that has data, as soon as its last image has been read."""
        n_unread = Counter(image.run for image in self.images)
        started: dict[RunKey, _Run] = {}
        for stack, images in self.open_stacks():
            placements = placer.place(stack, images)
            for image, volume in read_images(stack, images):
                run = started.pop(image.run, None) or _Run(placements[image.run])
                run.add(image, placements[image.run].stack, volume)
                on_image()
                n_unread[image.run] -= 1
                if n_unread[image.run]:
                    started[image.run] = run
                elif run.images:
                    yield run

    def _check_empty_images(self, record: ImagesRecord) -> list[str]:
        empty = [image for image in self.images if record.volumes[image.row] is None]
        if len(empty) == len(self.images):
            raise DataError(f"{self.source}: its images hold only NaN and 0. Check the files.")
        message = "No beta for {} whose image holds only NaN and 0, such as that in {}."
        return [message.format(counted(len(empty), "trial"), empty[0].place)] if empty else []


class _Placer:
    """Puts the regions on each file's voxels, and notes what the headers say against that."""

    first: Placement

    def __init__(self, trials: ImageTrials) -> None:
        self.trials = trials
        self.remarks = check_row_order(trials.files, trials.table)
        self._non_betas: list[str] = []
        self._latest: Placement | None = None
        self._first_of_catalogue: dict[Catalogue, tuple[Stack, str | None]] = {}
        self._apart: list[str] = []

    def place(self, stack: Stack, images: list[TrialImage]) -> dict[RunKey, Placement]:
        """Place the regions for each run that has images in the file."""
        self._non_betas += describe_non_betas(stack, images)
        placements = {}
        for image in images:
            if image.run in placements:
                continue
            catalogue, latest = self.trials.catalogues[image.run], self._latest
            if not (latest and latest.catalogue is catalogue and stack.matches(latest.stack)):
                latest = self._place_anew(catalogue, stack, image)
            if self._latest is None:
                self.first = latest
            placements[image.run] = self._latest = latest
            self._check_space(catalogue, stack, image)
        return placements

    def _place_anew(self, catalogue: Catalogue, stack: Stack, image: TrialImage) -> Placement:
        with naming_row(image):
            (regions, remarks), brain = catalogue.place(stack)
        taken = {*map(str, self.trials.table.columns), ALL_REGIONS, VOXELS}
        clashes = [region.name for region in regions if region.name in taken]
        if clashes:
            raise UsageError(
                f"{self.trials.source}: the region {clashes[0]!r} has a reserved name, or that of "
                "one of its columns. Rename the region or the column."
            )
        self.remarks += remarks
        return Placement(catalogue, stack, Members.from_regions(regions, brain), brain)

    def _check_space(self, catalogue: Catalogue, stack: Stack, image: TrialImage) -> None:
        """Note an image that shares its regions with another, but perhaps not its space."""
        person, space = image.labels.get("participant"), Space.from_image(stack)
        first, owner = self._first_of_catalogue.setdefault(catalogue, (stack, person))
        if person != owner and space and space.is_individual:
            self._apart.append(f"{image} is in the space {space}")
        elif not may_share_space(stack, first, self.trials.settings.region_space):
            self._apart.append(f"{image} is on another grid than {first.path}")

    def conclude(self) -> tuple[list[str], list[tuple[str, str]]]:
        """Raise for the stops that were not accepted. Returns the warnings, and the other stops."""
        if self._non_betas:
            message = (
                f"By their own names or headers, {len(self._non_betas):,} of "
                f"{len(self.trials.images):,} images are no trial's beta: {self._non_betas[0]}. "
                "Give effect sizes, not statistics: from nilearn with output_type='effect_size', "
                "and from SPM or AFNI by the names in SPM.xX.name or 3dinfo -label."
            )
            self.remarks.append(Remark(message, "not_betas"))
        if self._apart:
            message = (
                f"The same regions serve images that may not be in one space: {self._apart[0]}. "
                "Bring the images to a standard space, or give each participant regions of their "
                "own, with {subject} in the path."
            )
            self.remarks.append(Remark(message, "spaces"))
        warnings, stops = split_remarks(self.remarks)
        stop_unless_accepted(stops, self.trials.settings.accept)
        return warnings, stops


class _Run:
    """The images of one run that have been read, as far as they hold any data."""

    has_data: Array  #: marks the voxels that have data in the first of them

    def __init__(self, placement: Placement) -> None:
        self.placement, self.sums = placement, TrialSums(placement.members)
        self.images: list[TrialImage] = []

    def add(self, image: TrialImage, stack: Stack, volume: Array) -> None:
        """Take an image that has the voxels of `stack`."""
        if not stack.matches(self.placement.stack):
            raise DataError(
                f"{image.path}: the image in {image.place} is on another grid than "
                f"{self.placement.stack.path}, of the same run. Bring a run's images to one grid."
            )
        # A few voxels nearly always show that there are data, which spares a look at them all.
        if mark_data(volume[::997]).any() or mark_data(volume).any():
            if not self.images:
                self.has_data = mark_data(volume) & self.placement.brain
            self.images.append(image)
            self.sums.add(volume)

    def finish(self, record: ImagesRecord, min_coverage: float) -> dict[str, Array]:
        """Return each region's betas, and enter the run in `record`, which keeps the worst."""
        values, n_voxels, coverage = self.sums.finish()
        values[coverage < min_coverage] = np.nan
        n_voxels, coverage = n_voxels.min(axis=0), coverage.min(axis=0)
        regions, n_gaps = self.placement.members.regions, np.isnan(values).sum(axis=0)
        names = [region.name for region in regions]
        if not record.regions.keys() >= set(names):
            new = region_records(regions, n_voxels, coverage, self.placement.brain, 0)
            record.regions |= {name: new[name] for name in names if name not in record.regions}
        for image in self.images:
            record.volumes[image.row] = str(image.path), image.volume
        for index, name in enumerate(names):
            known, n_air = record.regions[name], int(self.sums.n_air[index])
            if coverage[index] < (known.coverage or 0):
                known.voxels = int(n_voxels[index])
                known.coverage = round(float(coverage[index]), 4)
            if n_gaps[index]:
                record.uncovered[name] = record.uncovered.get(name, 0) + int(n_gaps[index])
            if n_air:
                record.air[name] = max(record.air.get(name, 0), n_air)
        return dict(zip(names, values.T, strict=True))


class ImageTable(NamedTuple):
    """A table that `ImageTableJob` wrote, with its record."""

    path: Path
    record: ImagesRecord

    @property
    def extraction(self) -> RunOutputs:
        """The names of the files beside it."""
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
    """Open those of the tables at `paths` that were made from beta images."""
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
        """The user's table."""
        path, question = self.path, self.question
        labels = question.model_dump(include={"participant", "session", "run"})
        table = read_table(path, [self.column, *question.column_names])
        return ImageTrials(table, self.column, self.settings, path.parent, str(path), labels)

    @cached_property
    def record(self) -> ImagesRecord:
        """The record without results. It has the images' sizes and times, as digests are slow."""
        files = (file for path in self.trials.files for file in (path, *companion_files(path)))
        states = [(str(x), x.stat().st_size, x.stat().st_ctime_ns) for x in files]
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
        path = self.destination.choose(self._is_taken).image_betas.region_betas
        if path.resolve() == self.path.resolve():
            raise OutputError(f"{path}: this input would be overwritten. Choose another name.")
        if self.record.reuse(path):
            return image_tables([path])[0]
        record = self.record.model_copy(deep=True)
        betas = self.trials.read_betas(record, on_image)
        self._require_asked_regions(betas.table, record)
        with self.destination.reserve(self._is_taken) as analysis:
            outputs = analysis.image_betas
            table = betas.table.drop(columns=self._list_unused_columns())
            files: dict[Path, Content] = {outputs.region_betas: tsv_bytes(table)}
            if betas.grid:
                files[outputs.regions] = volume_bytes(betas.grid, betas.layers, np.int16)
                files[outputs.mean_image] = volume_bytes(betas.grid, betas.presence)
            record.write(outputs.region_betas, files)
        return image_tables([outputs.region_betas])[0]

    def _require_asked_regions(self, table: pd.DataFrame, record: ImagesRecord) -> None:
        for asked in (*self.question.mediator, self.question.outcome):
            name = match_name(asked, record.regions)
            if name and table[name].isna().all():
                raise DataError(
                    f"{self.path}: the region {name!r} has no beta, since in every image its "
                    f"coverage is below --min-coverage {self.settings.min_coverage:g}. Check the "
                    "images and the brain mask, which is cut at 0.5 unless given as FILE@THRESHOLD."
                )

    def _is_taken(self, analysis: GroupOutputs) -> bool:
        """Tell whether the name belongs to the betas of another table, or of other regions."""
        path = analysis.image_betas.region_betas
        if not sidecar_path(path).exists():
            return False
        stored = ImagesRecord.read(path)
        source = stored and stored.region_settings.get("source")
        return source != self.record.region_settings["source"]

    def _list_unused_columns(self) -> list[str]:
        if self.keeps_all_columns:
            return []
        columns = self.trials.table.columns
        wanted = (self.column, "trial", "onset", *self.question.column_names)
        used = {match_name(name, columns) for name in wanted}
        return [name for name in columns if name not in used]
