"""The regions' betas in single-trial images that another program made."""

import re
from collections import Counter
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
from cma_neuro.config.options import ALL_REGIONS, VOXELS
from cma_neuro.errors import DataError, UsageError, counted, listing
from cma_neuro.files.columns import find_name, match_name, time_columns
from cma_neuro.participant.run_record import (
    RegionRecord,
    SeriesRecord,
    region_records,
    signatures_among,
)
from cma_neuro.regions.catalogue import Catalogue, label_layers, region_templates
from cma_neuro.regions.extract import Members, TrialSums
from cma_neuro.regions.geometry import Geometry
from cma_neuro.regions.images import Stack
from cma_neuro.regions.region_sources import given_path, has_placeholder, run_entities
from cma_neuro.regions.signatures import coverage_sentence, coverage_warnings
from cma_neuro.regions.trial_images import TrialImage, naming, open_stack, read_images, trial_images
from cma_neuro.settings import RegionSettings

#: How SPM describes the beta of a run's mean, of a nuisance regressor or of a derivative.
_SPM_NUISANCE = re.compile(r"spm_spm:beta .* Sn\(\d+\) (constant|R\d+|.*\*bf\([2-9]\))$")


class ImagesRecord(SeriesRecord):
    """What came of a table's images. A region's voxels and coverage are its fewest in any image."""

    #: Each row's file and volume from 0; None where it has no image, or one without data.
    volumes: list[tuple[str, int] | None] = Field(default_factory=list)
    #: In how many images each region has no beta for lack of coverage, where there are any.
    uncovered: dict[str, int] = Field(default_factory=dict)

    def description_of(self, regions: Iterable[str]) -> list[str]:
        """Sentences for a methods text, with one on each signature among `regions`."""
        sentences = ["A region's response was the mean of its usable voxels in the trial's image."]
        for name in regions:
            if name in self.regions and self.regions[name].weight_shares is not None:
                sentences.append(coverage_sentence(name, self.regions[name].coverage or 0))
        return sentences

    def warnings_about(self, regions: list[str]) -> list[str]:
        """The general warnings, and those on the coverage of `regions`."""
        found = list(self.warnings)
        for name in regions:
            if (region := self.regions[name]).weight_shares is not None:
                found += coverage_warnings(name, region.coverage or 0)
        counts = {name: self.uncovered[name] for name in regions if name in self.uncovered}
        if counts:
            which = (f"{name} in {counted(count, 'image')}" for name, count in counts.items())
            found.append(f"No betas for lack of coverage: {listing(which, most=6)}.")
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
        stack = self.first.stack
        return (
            label_layers(self.first.members.regions, stack.size) if stack.places is None else None
        )

    @property
    def geometry(self) -> Geometry:
        regions = self.record.regions
        if (layers := self.layers) is None:
            return Geometry({}, signatures=signatures_among(regions))
        names = {each.index or 0: name for name, each in regions.items()}
        grid, brain = self.first.stack.grid, self.presence != 0
        return Geometry.from_layers(layers, names, grid, brain, signatures_among(regions))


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
        return trial_images(self.table[column], self.folder, self.source)

    @property
    def images(self) -> list[TrialImage]:
        return [image for images in self.files.values() for image in images]

    @cached_property
    def _labels(self) -> list[dict[str, str]]:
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

    def run_of(self, image: TrialImage) -> tuple[object, ...]:
        """What the images of one model share, and with it their mask."""
        labels = self._labels[image.row]
        if "participant" in labels:
            return tuple(labels.items())
        return (
            *labels.items(),
            image.path if len(self.files[image.path]) > 1 else image.path.parent,
        )

    @cached_property
    def catalogues(self) -> dict[tuple[object, ...], Catalogue]:
        """The regions of each run. Their paths may hold its labels, such as {subject}."""
        templates = list(filter(has_placeholder, region_templates(self.settings).values()))
        by_paths: dict[tuple[Path, ...], Catalogue] = {}
        by_run = {}
        for image in self.images:
            if (run := self.run_of(image)) not in by_run:
                entities = run_entities(image.path, self._labels[image.row])
                paths = tuple(given_path(template, entities) for template in templates)
                if paths not in by_paths:
                    by_paths[paths] = Catalogue.for_run(self.settings, entities, may_be_empty=True)
                by_run[run] = by_paths[paths]
        return by_run

    def order_warnings(self) -> list[str]:
        """Of 4D files whose volumes go to rows that are not in the order of the trials."""
        if (column := next(time_columns(self.table), None)) is None:
            return []
        name, times = column

        def is_in_order(images: list[TrialImage]) -> bool:
            ranks: dict[tuple[object, ...], int] = {}
            places = [(ranks.setdefault(self.run_of(x), len(ranks)), times[x.row]) for x in images]
            return not any(later < earlier for earlier, later in pairwise(places))

        unsorted = [
            path.name
            for path, images in self.files.items()
            if not (images[0].is_numbered or is_in_order(images))
        ]
        if not unsorted:
            return []
        return [
            f"The rows that name {listing(dict.fromkeys(unsorted), most=3)} are not in the order "
            f"of their runs and of the column {name!r}, and took the volumes in the table's order. "
            "Sort the rows as the volumes are, or write FILE,N to give a row volume N."
        ]

    def _stacks(self) -> Iterator[tuple[Stack, list[TrialImage]]]:
        """Each file, opened, with its images. Those of one run follow each other."""
        rank, stack = {run: index for index, run in enumerate(self.catalogues)}, None
        for images in sorted(self.files.values(), key=lambda each: rank[self.run_of(each[0])]):
            yield (stack := open_stack(images, stack)), images

    def check(self) -> tuple[dict[str, int], list[str]]:
        """Raise for what the headers show. Returns each region's number of voxels, and warnings."""
        reader = _Reader(self)
        for stack, images in self._stacks():
            for image in images:
                reader.placement(image, stack)
        sizes = {each.name: len(each.voxels) for each in reader.placements[0].members.regions}
        return sizes, reader.warnings()

    def betas(self, on_image: Callable[[], object] = lambda: None) -> ImageBetas:
        """Read each file once. `on_image` is called after each image."""
        reader = _Reader(self)
        for stack, images in self._stacks():
            for image, volume in read_images(stack, images):
                reader.add(image, stack, volume)
                on_image()
        return reader.result()


class _Run(NamedTuple):
    placement: Placement
    sums: TrialSums
    images: list[TrialImage]  #: those that have been read


class _Reader:
    """Takes the images one by one. A run's betas are settled when its last image has come."""

    def __init__(self, trials: ImageTrials) -> None:
        self.trials = trials
        self.sizes = Counter(map(trials.run_of, trials.images))
        self.open: dict[tuple[object, ...], _Run] = {}
        self.placements: list[Placement] = []  #: the first and the latest
        self.record = ImagesRecord(
            volumes=[None] * len(trials.table), warnings=trials.order_warnings()
        )
        self.columns: dict[str, Array] = {}
        self.nuisances: list[str] = []
        self.presence, self.seen = np.zeros(0), set[tuple[object, ...]]()

    def placement(self, image: TrialImage, stack: Stack) -> Placement:
        """The regions in the image's voxels. Raises if they have served another grid."""
        key = self.trials.run_of(image)
        known = [self.open[key].placement] if key in self.open else self.placements
        catalogue = self.trials.catalogues[key]
        same = (each for each in known if each.catalogue == catalogue)
        placement = next(same, None) or self._place(catalogue, image, stack)
        if not stack.matches(placement.stack):
            raise DataError(
                f"{image.path}: the image in {image.place} is on another grid than "
                f"{placement.stack.path}. Bring all images to one grid, or give each "
                "participant regions of their own, with {subject} in the path."
            )
        if _SPM_NUISANCE.match(stack.description):
            self.nuisances.append(f"{image.path.name} in {image.place} is '{stack.description}'")
        return placement

    def add(self, image: TrialImage, stack: Stack, volume: Array) -> None:
        key, placement = self.trials.run_of(image), self.placement(image, stack)
        if key not in self.open:
            self.open[key] = _Run(placement, TrialSums(placement.members), [])
        run = self.open[key]
        # Most images show in their regions that they have data, which spares a look at all voxels.
        if run.sums.add(volume) or _has_data(volume).any():
            self.record.volumes[image.row] = str(image.path), image.volume
            if key not in self.seen and stack.matches(self.placements[0].stack):
                self.seen.add(key)
                self.presence += _has_data(volume) & run.placement.brain
        run.images.append(image)
        if len(run.images) == self.sizes[key]:
            self._settle(self.open.pop(key))

    def _place(self, catalogue: Catalogue, image: TrialImage, stack: Stack) -> Placement:
        with naming(image):
            (regions, warnings), brain = catalogue.place(
                stack, None, self.trials.settings.region_space
            )
        taken = {*map(str, self.trials.table.columns), ALL_REGIONS, VOXELS}
        for name in (region.name for region in regions if region.name in taken):
            raise UsageError(
                f"{self.trials.source}: the region {name!r} has a reserved name, or that of one "
                "of its columns. Rename the region or the column."
            )
        placement = Placement(catalogue, stack, Members.of(regions, brain), brain)
        if not self.placements:
            self.presence = np.zeros(stack.size)
        self.placements[1:] = [placement]
        self.record.warnings += [each for each in warnings if each not in self.record.warnings]
        return placement

    def _settle(self, run: _Run) -> None:
        record, least = self.record, self.trials.settings.min_coverage
        regions, rows = run.placement.members.regions, [image.row for image in run.images]
        values, n_voxels, coverage = run.sums.responses()
        values[coverage < least] = np.nan
        for region, column in zip(regions, values.T, strict=True):
            if region.name not in self.columns:
                self.columns[region.name] = np.full(len(record.volumes), np.nan)
            self.columns[region.name][rows] = column
        has_data = [record.volumes[row] is not None for row in rows]
        if not any(has_data):
            return
        if any(region.name not in record.regions for region in regions):
            found = region_records(regions, n_voxels[0], coverage[0], run.placement.brain, least)
            fresh = {"voxels": None, "coverage": None, "usable": True}
            found = {name: each.model_copy(update=fresh) for name, each in found.items()}
            record.regions = found | record.regions
        lowest = zip(n_voxels[has_data].min(axis=0), coverage[has_data].min(axis=0), strict=True)
        gaps = np.isnan(values[has_data]).sum(axis=0).tolist()
        for region, (count, share), n_gaps in zip(regions, lowest, gaps, strict=True):
            _lower(record.regions[region.name], int(count), round(float(share), 4))
            if n_gaps:
                record.uncovered[region.name] = record.uncovered.get(region.name, 0) + n_gaps

    def warnings(self) -> list[str]:
        if not self.nuisances:
            return self.record.warnings
        return [
            *self.record.warnings,
            f"By SPM's own description, {counted(len(self.nuisances), 'image')} of "
            f"{self.sizes.total():,} cannot be a trial's response: {self.nuisances[0]}. SPM "
            "numbers the betas of all regressors, so take the numbers from SPM.xX.name.",
        ]

    def result(self) -> ImageBetas:
        trials, record, first = self.trials, self.record, self.placements[0]
        if not any(record.volumes):
            raise DataError(f"{trials.source}: its images hold only NaN and 0. Check the files.")
        regions = first.members.regions
        has_betas = [bool(np.isfinite(self.columns[region.name]).any()) for region in regions]
        first.catalogue.require_voxels(
            trials.source,
            regions,
            has_betas,
            "with data in its images, or too few (--min-coverage)",
        )
        record.warnings = self.warnings()
        betas = pd.DataFrame(self.columns, trials.table.index)
        table = pd.concat([trials.table, betas], axis=1)
        return ImageBetas(table, record, first, self.presence / max(len(self.seen), 1))


def _has_data(volume: Array) -> Array:
    return np.isfinite(volume) & (volume != 0)


def _lower(region: RegionRecord, n_voxels: int, coverage: float) -> None:
    """Keep in `region` the lowest coverage so far, with its number of voxels."""
    if region.coverage is None or coverage < region.coverage:
        region.voxels, region.coverage = n_voxels, coverage
