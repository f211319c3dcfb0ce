"""The regions' betas in single-trial images that another program made, and their saved table."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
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
from cma_neuro.io.columns import find_name, find_time_columns, match_name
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
from cma_neuro.regions.images import Stack, companion_files, volume_bytes
from cma_neuro.regions.spaces import Space, is_in_a_template
from cma_neuro.regions.trial_images import (
    TrialImage,
    describe_non_betas,
    list_images,
    naming_row,
    open_stack,
    read_images,
)
from cma_neuro.settings import MediationSettings, RegionSettings

#: The fields of the record that come from reading the images.
_RESULTS = ("regions", "warnings", "stops", "volumes", "uncovered", "air")

_RunKey = tuple[object, ...]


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
    table: pd.DataFrame  #: the trials, with a column for each region
    record: ImagesRecord
    first: Placement
    #: For each voxel of `first`, the share of the runs in which it has data.
    presence: Array

    @property
    def layers(self) -> Array | None:
        """The regions as flat label images; None on the cortical surface."""
        if self.first.stack.places is not None:
            return None
        return label_layers(self.first.members.regions, self.first.stack.size)

    def labelled_table(self) -> pd.DataFrame:
        """Return the table with the column that says what is known of its regions."""
        record, first, layers = self.record, self.first, self.layers
        signatures = select_signatures(record.regions)
        geometry = Geometry({}, signatures=signatures)
        if layers is not None:
            names = dict(enumerate((region.name for region in first.members.regions), start=1))
            brain = self.presence != 0
            geometry = Geometry.from_layers(layers, names, first.stack.grid, brain, signatures)
        known = KnownRegions(list(record.regions), geometry, record.stops)
        return add_region_column(self.table, known)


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
        column = find_name(self.column, self.table.columns, "image column", self.source)
        return list_images(self.table[column], self.folder, self.source)

    @property
    def images(self) -> list[TrialImage]:
        return [image for images in self.files.values() for image in images]

    @cached_property
    def labels(self) -> list[dict[str, str]]:
        """The participant, session and run of each row, as far as the table gives them."""
        columns = {
            level: self.table[found].tolist()
            for level, name in self.label_columns.items()
            if name and (found := match_name(name, self.table.columns))
        }
        return [
            {level: str(cells[row]) for level, cells in columns.items() if pd.notna(cells[row])}
            for row in range(len(self.table))
        ]

    def find_run(self, image: TrialImage) -> _RunKey:
        """Return what the images of one model share: their labels, or else their file or folder."""
        labels = self.labels[image.row]
        if "participant" in labels:
            return tuple(labels.items())
        is_shared = len(self.files[image.path]) > 1
        return (*labels.items(), image.path if is_shared else image.path.parent)

    @cached_property
    def catalogues(self) -> dict[_RunKey, Catalogue]:
        """The regions of each run. Their paths may hold its labels, such as {subject}."""
        templates = list(filter(has_placeholder, region_templates(self.settings).values()))
        by_paths: dict[tuple[Path, ...], Catalogue] = {}
        by_run = {}
        for image in self.images:
            run = self.find_run(image)
            if run not in by_run:
                entities = run_entities(image.path, self.labels[image.row])
                paths = tuple(given_path(template, entities) for template in templates)
                if paths not in by_paths:
                    by_paths[paths] = Catalogue(self.settings, entities)
                by_run[run] = by_paths[paths]
        return by_run

    def check_row_order(self) -> list[Remark]:
        """Look for 4D files whose volumes go to rows that are not in the order of the trials."""
        name, times = next(find_time_columns(self.table), (None, np.zeros(len(self.table))))

        def is_in_order(images: list[TrialImage]) -> bool:
            ranks: dict[_RunKey, int] = {}
            places = [
                (ranks.setdefault(self.find_run(x), len(ranks)), times[x.row]) for x in images
            ]
            return not any(later < earlier for earlier, later in pairwise(places))

        def runs_count_up(images: list[TrialImage]) -> bool:
            """Tell whether numbered runs are in their numbers' order, and not 1, 10, 2."""
            runs = [re.findall(r"\d+", self.labels[x.row].get("run", "")) for x in images]
            others = {self.find_run(x)[:-1] for x in images}  # the run is the last label
            numbers = [list(map(int, run)) for run in runs]
            return len(others) > 1 or numbers == sorted(numbers)

        unsorted = [
            path.name
            for path, images in self.files.items()
            if not images[0].is_numbered and not (is_in_order(images) and runs_count_up(images))
        ]
        if not unsorted:
            return []
        order = f"their runs and of the column {name!r}" if name else "their runs"
        message = (
            f"The rows that name {listing(dict.fromkeys(unsorted), most=3)} are not in the order "
            f"of {order}, and would take the volumes in the table's order. "
            "Sort the rows as the volumes are, or write FILE,N to give a row volume N."
        )
        return [Remark(message, "row_order")]

    def open_stacks(self) -> Iterator[tuple[Stack, list[TrialImage]]]:
        """Open each file, and yield it with its images. Those of one run follow each other."""
        rank = {run: index for index, run in enumerate(self.catalogues)}
        return map(open_stack, sorted(self.files.values(), key=lambda x: rank[self.find_run(x[0])]))

    def check(self) -> tuple[dict[str, int], list[str]]:
        """Raise for what the headers show. Returns each region's number of voxels, and warnings."""
        placer = _Placer(self)
        for stack, images in self.open_stacks():
            placer.place(stack, images)
        warnings, stops = placer.conclude()
        sizes = {each.name: len(each.voxels) for each in placer.first.members.regions}
        return sizes, warnings + [message for _, message in stops]

    def betas(self, on_image: Callable[[], object] = lambda: None) -> ImageBetas:
        """Read each file once. `on_image` is called after each image."""
        reader = _Reader(self)
        for stack, images in self.open_stacks():
            placements = reader.placer.place(stack, images)
            for image, volume in read_images(stack, images):
                reader.add(image, placements[self.find_run(image)], volume)
                on_image()
        return reader.result()


class _Placer:
    """Puts the regions on each file's voxels, and notes what the headers say against that."""

    first: Placement

    def __init__(self, trials: ImageTrials) -> None:
        self.trials = trials
        self.remarks = trials.check_row_order()
        self._non_betas: list[str] = []
        self._latest: Placement | None = None
        self._first_of_catalogue: dict[Catalogue, tuple[Stack, str | None]] = {}
        self._apart: list[str] = []

    def place(self, stack: Stack, images: list[TrialImage]) -> dict[_RunKey, Placement]:
        """Place the regions for each run that has images in the file."""
        self._non_betas += describe_non_betas(stack, images)
        runs = {self.trials.find_run(image): image for image in reversed(images)}
        return {run: self._place_run(run, stack, image) for run, image in reversed(runs.items())}

    def _place_run(self, run: _RunKey, stack: Stack, image: TrialImage) -> Placement:
        catalogue, latest = self.trials.catalogues[run], self._latest
        if not (latest and latest.catalogue == catalogue and stack.matches(latest.stack)):
            latest = self._latest = self._place_anew(catalogue, stack, image)
        self._check_space(catalogue, stack, image)
        return latest

    def _place_anew(self, catalogue: Catalogue, stack: Stack, image: TrialImage) -> Placement:
        with naming_row(image):
            located, brain = catalogue.place(stack)
        taken = {*map(str, self.trials.table.columns), ALL_REGIONS, VOXELS}
        clashes = [region.name for region in located.regions if region.name in taken]
        if clashes:
            raise UsageError(
                f"{self.trials.source}: the region {clashes[0]!r} has a reserved name, or that of "
                "one of its columns. Rename the region or the column."
            )
        self.remarks += located.remarks
        placement = Placement(catalogue, stack, Members.from_regions(located.regions, brain), brain)
        if self._latest is None:
            self.first = placement
        return placement

    def _check_space(self, catalogue: Catalogue, stack: Stack, image: TrialImage) -> None:
        """Note an image that shares its regions with another, but perhaps not its space."""
        trials = self.trials
        person, vouched = trials.labels[image.row].get("participant"), trials.settings.region_space
        first, owner = self._first_of_catalogue.setdefault(catalogue, (stack, person))
        space = Space.from_image(stack)
        if person != owner and space and space.is_individual:
            self._apart.append(f"{image} is in the space {space}")
        elif not stack.matches(first):
            are_volumes = stack.places is None and first.places is None
            is_cropped = are_volumes and stack.grid.shares_lattice(first.grid)
            if not (is_cropped or all(is_in_a_template(x, vouched) for x in (stack, first))):
                self._apart.append(f"{image} is on another grid than {first.path}")

    def conclude(self) -> tuple[list[str], list[tuple[str, str]]]:
        """Raise for the stops that were not accepted. Returns the warnings, and the other stops."""
        remarks = list(self.remarks)
        if self._non_betas:
            message = (
                f"By their own names or headers, {len(self._non_betas):,} of "
                f"{len(self.trials.images):,} images are no trial's beta: {self._non_betas[0]}. "
                "Give effect sizes, not statistics: from nilearn with output_type='effect_size', "
                "and from SPM or AFNI by the names in SPM.xX.name or 3dinfo -label."
            )
            remarks.append(Remark(message, "not_betas"))
        if self._apart:
            message = (
                f"The same regions serve images that may not be in one space: {self._apart[0]}. "
                "Bring the images to a standard space, or give each participant regions of their "
                "own, with {subject} in the path."
            )
            remarks.append(Remark(message, "spaces"))
        warnings, stops = split_remarks(remarks)
        stop_unless_accepted(stops, self.trials.settings.accept)
        return warnings, stops


class _Run(NamedTuple):
    placement: Placement
    sums: TrialSums
    rows: list[int]  #: of the images that have been read


class _Reader:
    """Takes the images one by one. A run's betas are settled when its last image has come."""

    def __init__(self, trials: ImageTrials) -> None:
        self.trials, self.placer = trials, _Placer(trials)
        self.sizes = Counter(map(trials.find_run, trials.images))
        self.open: dict[_RunKey, _Run] = {}
        self.record = ImagesRecord(volumes=[None] * len(trials.table))
        self.columns: dict[str, Array] = defaultdict(lambda: np.full(len(trials.table), np.nan))
        #: For each voxel of the first image, how many of the runs on its grid have data there.
        self.presence: Array | int = 0
        self.runs_on_first_grid: set[_RunKey] = set()

    def add(self, image: TrialImage, placement: Placement, volume: Array) -> None:
        key = self.trials.find_run(image)
        if key not in self.open:
            self.open[key] = _Run(placement, TrialSums(placement.members), [])
        run = self.open[key]
        if not placement.stack.matches(run.placement.stack):
            raise DataError(
                f"{image.path}: the image in {image.place} is on another grid than "
                f"{run.placement.stack.path}, of the same run. Bring a run's images to one grid."
            )
        run.sums.add(volume)
        run.rows.append(image.row)
        # A few voxels nearly always show that there are data, which spares a look at them all.
        if mark_data(volume[::997]).any() or mark_data(volume).any():
            self.record.volumes[image.row] = str(image.path), image.volume
            first = self.placer.first.stack
            if key not in self.runs_on_first_grid and placement.stack.matches(first):
                self.runs_on_first_grid.add(key)
                self.presence += mark_data(volume) & placement.brain
        if len(run.rows) == self.sizes[key]:
            self._settle(self.open.pop(key))

    def _settle(self, run: _Run) -> None:
        """Fill in the run's betas, and keep in the record each region's worst coverage."""
        record, least = self.record, self.trials.settings.min_coverage
        members, totals = run.placement.members, run.sums.totals()
        coverage = totals.weight * members.coverage_per_weight
        values = np.where(coverage < least, np.nan, totals.responses(members))
        for region, column in zip(members.regions, values.T, strict=True):
            self.columns[region.name][run.rows] = column
        has_data = [record.volumes[row] is not None for row in run.rows]
        if not any(has_data):
            return
        n_voxels, coverage = totals.n_voxels[has_data].min(axis=0), coverage[has_data].min(axis=0)
        if any(region.name not in record.regions for region in members.regions):
            found = region_records(members.regions, n_voxels, coverage, run.placement.brain, 0)
            record.regions |= {x: each for x, each in found.items() if x not in record.regions}
        gaps, air = np.isnan(values[has_data]).sum(axis=0), run.sums.count_air()
        for index, name in enumerate(region.name for region in members.regions):
            known = record.regions[name]
            if coverage[index] < (known.coverage or 0):
                known.voxels = int(n_voxels[index])
                known.coverage = round(coverage[index].item(), 4)
            if gaps[index]:
                record.uncovered[name] = record.uncovered.get(name, 0) + int(gaps[index])
            if air[index]:
                record.air[name] = max(record.air.get(name, 0), int(air[index]))

    def result(self) -> ImageBetas:
        trials, record, first = self.trials, self.record, self.placer.first
        record.warnings, record.stops = self.placer.conclude()
        empty = [image for image in trials.images if record.volumes[image.row] is None]
        if len(empty) == len(trials.images):
            raise DataError(f"{trials.source}: its images hold only NaN and 0. Check the files.")
        if empty:
            record.warnings.append(
                f"No beta for {counted(len(empty), 'trial')} whose image holds only NaN and 0, "
                f"such as that in {empty[0].place}."
            )
        regions = first.members.regions
        for name in record.regions.keys() - {region.name for region in regions}:
            record.regions[name].index = None  # only another participant's atlas has it
        has_betas = [bool(np.isfinite(self.columns[region.name]).any()) for region in regions]
        which = "with data in its images, or too few (--min-coverage)"
        first.catalogue.require_voxels(trials.source, regions, has_betas, which)
        table = pd.concat([trials.table, pd.DataFrame(self.columns, trials.table.index)], axis=1)
        presence = np.broadcast_to(self.presence, first.stack.size)
        return ImageBetas(table, record, first, presence / max(len(self.runs_on_first_grid), 1))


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
        betas = self.trials.betas(on_image)
        self._require_asked_regions(betas)
        results = {name: getattr(betas.record, name) for name in _RESULTS}
        with self.destination.reserve(self._is_taken) as analysis:
            outputs = analysis.image_betas
            table = betas.labelled_table().drop(columns=self._list_unused_columns())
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
