"""All regions of one run: their files, and their voxels in its data. Signatures are read here."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.stops import STOPS
from cma_neuro.errors import DataError, MissingInputError, UsageError, counted, listing
from cma_neuro.io.files import fingerprint, require_file
from cma_neuro.regions import volumes
from cma_neuro.regions.definitions import (
    Region,
    Remark,
    given_path,
    has_placeholder,
    merge_regions,
    parse_source,
)
from cma_neuro.regions.images import Grid, Stack, companion_files, open_volumes
from cma_neuro.regions.labels import find_label_file, select_labels
from cma_neuro.regions.spaces import check_spaces
from cma_neuro.regions.surfaces import move_to_places, read_surface_atlas
from cma_neuro.settings import RegionSettings

#: With less of its weight than this in the data, a signature is no longer quite the published one.
_WELL_COVERED = 0.9


class Located(NamedTuple):
    """The regions in some data, and what was noticed about them."""

    regions: list[Region]  #: those of --roi first, then the atlas's
    remarks: list[Remark]


class Catalogue:
    """The definitions and files of the regions of a run with these `entities`.

    `images` and `label_files` go by an image's role in the run's record, such as "roi M1".
    """

    def __init__(self, settings: RegionSettings, entities: Mapping[str, str]) -> None:
        self.settings = settings
        self.rois = {name: parse_source(name, text) for name, text in settings.rois.items()}
        kinds = {source.kind for source in self.rois.values()}
        if not settings.atlas and ("atlas" in kinds or settings.atlas_threshold is not None):
            raise UsageError(
                "atlas:LABELS and --atlas-threshold refer to the atlas, but there is no --atlas. "
                "Give one, or name the file: --roi NAME=FILE:LABELS, or --roi NAME=FILE@THRESHOLD."
            )
        self.images = {x: given_path(y, entities) for x, y in region_templates(settings).items()}
        given = self.images.pop("atlas labels", None)
        # With no atlas, --atlas-labels names the labels that a --roi chooses from its file.
        labelled = {"atlas": given} if settings.atlas else {}
        for name, source in self.rois.items():
            if source.path and source.labels is not None:
                labelled[f"roi {name}"] = None if settings.atlas else given
        self.label_files = {x: y or find_label_file(self.images[x]) for x, y in labelled.items()}
        self._brain_threshold = parse_source("brain", str(settings.brain_mask)).threshold

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Catalogue) and vars(self) == vars(other))

    def __hash__(self) -> int:
        return hash(tuple(self.images.values()))

    @property
    def files(self) -> dict[str, Path]:
        """Every file that is read, by its role in a run's record."""
        return {x: path for image in self.images for x, path in self._list_files(image).items()}

    def _list_files(self, role: str) -> dict[str, Path]:
        files, labels = {role: self.images[role]}, self.label_files.get(role)
        for path in companion_files(self.images[role]):
            kind = f"{path.name.removesuffix('.gz').rpartition('.')[2]} file of {role}"
            files[f"second {kind}" if kind in files else kind] = path
        if labels:
            files["atlas labels" if role == "atlas" else f"labels of {role}"] = labels
        return files

    def identity(self, digests: Mapping[str, str]) -> dict[str, str | float]:
        """Collect what must be equal between runs for their regions to be the same ones."""
        named: dict[str, str | float] = {}
        templates = region_templates(self.settings)
        for image in self.images:
            for role in self._list_files(image):
                template = templates.get(role, templates[image])
                if not has_placeholder(template):
                    named[role] = f"content {digests[role][:12]}"
                elif role in (image, "atlas labels"):
                    folders = "/".join(part for part in template.parent.parts if "{" in part)
                    named[role] = f"{folders}/{template.name}"
        for name, source in self.rois.items():
            named[f"roi {name}"] = f"{named.get(f'roi {name}', '')}{source.definition}"
        if self._brain_threshold:
            named["brain mask threshold"] = self._brain_threshold
        options = {"atlas_threshold", "region_space"}
        return named | self.settings.model_dump(include=options, exclude_none=True)

    def place(self, data: Stack, mask: Path | None = None) -> tuple[Located, Array]:
        """Find the regions and the brain in the data. The user's brain mask replaces `mask`."""
        settings = self.settings
        check_spaces(self.images.values(), data, settings.region_space)
        has_volumes = any(source.kind in ("sphere", "mask") for source in self.rois.values())
        if data.places is None:
            located = _locate_in_volume(self, data.grid, fingerprint(self.files))
            mask = self.images.get("brain mask", mask)
            brain = volumes.read_brain_mask(mask, data.grid, self._brain_threshold)
        elif has_volumes or settings.brain_mask or settings.atlas_threshold is not None:
            raise UsageError(
                f"{data.path}: CIFTI and GIFTI data take their regions from an atlas of the "
                "surface. Leave out --brain-mask and --atlas-threshold, and give --roi as "
                "NAME=atlas:LABELS or NAME=weights:FILE."
            )
        else:
            located, brain = self.locate(data.places), np.ones(data.size, bool)
        inside = [bool(brain[region.voxels].any()) for region in located.regions]
        self.require_voxels(data.path, located.regions, inside, "inside the brain mask")
        return located, brain

    def require_voxels(
        self, source: object, regions: list[Region], has_voxels: list[bool], which: str
    ) -> None:
        """Raise if a --roi region is empty, or all regions are. An atlas may exceed the scan."""
        empty = [region.name for region, has in zip(regions, has_voxels, strict=True) if not has]
        fatal = [name for name in empty if name in self.rois or not any(has_voxels)]
        if fatal:
            raise DataError(
                f"{source}: the region {listing(map(repr, fatal), most=4)} has no voxel "
                f"{which}. Check that the regions are in the data's space, and large enough "
                "for its voxels."
            )

    def locate(self, target: Any) -> Located:
        """Put the regions on a `Grid`, or on the places of surface data."""
        path, threshold = self.images.get("atlas"), self.settings.atlas_threshold
        atlas: dict[int, Region] = {}
        remarks: list[Remark] = []
        if isinstance(target, Grid):
            spheres = [name for name, source in self.rois.items() if source.sphere]
            remarks += volumes.check_orientations(self.images.values(), spheres, target)
        if path and isinstance(target, Grid):
            atlas = volumes.read_atlas(path, self.label_files["atlas"], threshold, target, remarks)
        elif path:
            atlas, remarks = read_surface_atlas(path, self.label_files["atlas"], target)
        if self.settings.atlas_labels and not self.label_files:
            remarks.append(Remark("--atlas-labels is not used, since there is no --atlas."))
        regions = [self._read_roi(name, atlas, target, remarks) for name in self.rois]
        regions += atlas.values()
        for name, count in Counter(region.name for region in regions).items():
            if count > 1:
                raise DataError(f"{path}: two regions are named {name!r}. Rename one.")
        return Located(regions, remarks)

    def _read_roi(
        self, name: str, atlas: dict[int, Region], target: Any, remarks: list[Remark]
    ) -> Region:
        source, role = self.rois[name], f"roi {name}"
        if source.kind == "sphere":
            return volumes.place_sphere(name, source.sphere, target)
        if source.kind == "atlas":
            names = {value: region.name for value, region in atlas.items()}
            values = select_labels(source.labels or "", names, self.images["atlas"])
            return merge_regions(name, [atlas[value] for value in values])
        if source.kind == "weights":
            return _read_signature(name, self.images[role], source.volume, target)
        image, label_file = open_volumes(self.images[role]), self.label_files.get(role)
        return volumes.read_mask(name, image, source, label_file, target, remarks)


@lru_cache(maxsize=2)  # most runs share a grid; the digest notices a changed file
def _locate_in_volume(catalogue: Catalogue, grid: Grid, digest: str) -> Located:
    return catalogue.locate(grid)


def region_templates(settings: RegionSettings) -> dict[str, Path]:
    """List the regions' files as the user gave them, by their role in a run's record."""
    paths = {f"roi {name}": parse_source(name, text).path for name, text in settings.rois.items()}
    paths |= {"atlas": settings.atlas, "atlas labels": settings.atlas_labels}
    if settings.brain_mask:
        paths["brain mask"] = parse_source("brain", str(settings.brain_mask)).path
    return {role: path for role, path in paths.items() if path}


def require_region_files(settings: RegionSettings, runs: Sequence[Mapping[str, str]]) -> None:
    """Raise once if a region's path names no file for any run, given the runs' entities."""
    for template in region_templates(settings).values():
        paths = list(dict.fromkeys(given_path(template, run) for run in runs))
        if len(paths) == 1:
            require_file(paths[0])
        elif paths and not any(map(os.path.lexists, paths)):
            raise MissingInputError(
                f"{template}: none of the {len(paths):,} files that this stands for exists, such "
                f"as {paths[0]}. Check the path."
            )


def split_remarks(remarks: Iterable[Remark]) -> tuple[list[str], list[tuple[str, str]]]:
    """Divide remarks into the messages that only warn, and the (code, message) pairs that stop."""
    distinct = dict.fromkeys(remarks)
    warnings = [each.message for each in distinct if each.code not in STOPS]
    return warnings, [(each.code, each.message) for each in distinct if each.code in STOPS]


def require_regions(settings: RegionSettings) -> None:
    """Raise if the settings define no region."""
    if not (settings.atlas or settings.rois):
        raise UsageError(
            "No region is defined. Give --roi NAME=MASK.nii.gz, --roi "
            "NAME=sphere:X,Y,Z,RADIUS or --atlas FILE."
        )


def label_layers(regions: list[Region], size: int) -> Array:
    """Make flat label images in which region i is i + 1. Those that overlap get separate ones."""
    layers = [np.zeros(size, np.int16)]
    for index, region in enumerate(regions, start=1):
        layer = next((layer for layer in layers if not layer[region.voxels].any()), None)
        if layer is None:
            layer = np.zeros(size, np.int16)
            layers.append(layer)
        layer[region.voxels] = index
    return np.stack(layers)


def _read_signature(name: str, path: Path, volume: int, target: Any) -> Region:
    """Put a map's weights on the voxels of a `Grid`, or on the places of surface data.

    Each weight goes to the voxel that holds it. That equals resampling the data to the map, so
    the sum is on the map's own scale, whatever the size of the data's voxels.
    """
    source = Stack(path)
    if volume > source.n_volumes or (not volume and source.n_volumes > 1):
        raise DataError(
            f"{path}: it has {counted(source.n_volumes, 'volume')}, and a signature is one "
            "volume. Choose it with weights:FILE:N, counting from 1."
        )
    values = source.read_volume(max(volume - 1, 0)).astype(float)
    if not values.any():
        raise DataError(f"{path}: every weight is 0, so it is no signature. Check the file.")
    if isinstance(target, Grid) != (source.places is None):
        raise DataError(
            f"{path}: the weights and the data must both be volumes, or both be on the "
            "cortical surface (.dscalar.nii or .func.gii)."
        )
    if isinstance(target, Grid):
        volumes.require_orientation(path, source.grid, target)
        weighted = np.flatnonzero(values)
        nearest = volumes.find_nearest_voxels(weighted, source.grid, target)
        seen = values[weighted[nearest >= 0]]
        weights = np.bincount(nearest[nearest >= 0], seen)
    else:
        seen = weights = move_to_places(path, values, source.places, target)
    voxels = np.flatnonzero(weights)
    in_view = min(float(abs(seen).sum() / abs(values).sum()), 1)
    return Region(name, voxels, in_view, len(voxels), weights=weights[voxels])


def weight_shares(signature: Region, regions: list[Region], brain: Array) -> dict[str, float]:
    """Measure how much of the signature is held by the mean of each region that it reaches.

    That is the share of the map's sum of squares that is kept if the region's weights are made
    even. Weights of both signs cancel in it. Another signature is no mean, and holds nothing.
    """
    weights = np.zeros(len(brain))
    weights[signature.voxels] = signature.voxel_weights
    total, shares = np.square(weights[brain]).sum(), {}
    for region in regions:
        own = weights[region.voxels[brain[region.voxels]]]
        if region is not signature and own.any():
            held = len(own) * own.mean() ** 2 if region.weights is None else 0
            shares[region.name] = float(f"{held / total:.4g}")
    return shares


def coverage_sentence(name: str, coverage: float) -> str:
    """Say what a signature is, and the lowest share of its absolute weight that the data cover."""
    return (
        f"{name} was a signature, the weighted sum of its voxels. The data covered at least "
        f"{math.floor(100 * coverage)}% of its absolute weight."
    )


def coverage_warnings(name: str, coverage: float) -> list[str]:
    """Warn if `coverage`, the share of a signature's absolute weight in the data, is low."""
    if coverage >= _WELL_COVERED:
        return []
    return [
        f"The data cover as little as {coverage:.0%} of the weight of the signature {name}. The "
        "rest counts as 0, so its response may differ from that of the whole map."
    ]
