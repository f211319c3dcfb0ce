"""The user's regions for one run: their files, and their voxels."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from nibabel import Cifti2Image

from cma_neuro.arrays import Array
from cma_neuro.config.stops import STOPS
from cma_neuro.errors import DataError, MissingInputError, UsageError, counted, listing
from cma_neuro.io.files import fingerprint, require_file
from cma_neuro.regions.definitions import (
    AtlasLabels,
    FileSource,
    MaskFile,
    Region,
    Remark,
    Source,
    Sphere,
    WeightsFile,
    brain_mask,
    given_path,
    has_placeholder,
    merge_regions,
    nearest_voxels,
    parse_mask,
    parse_source,
    require_orientation,
    sphere_region,
)
from cma_neuro.regions.images import Grid, Stack, companion_files, has_mirrored_forms, load_image
from cma_neuro.regions.labels import find_label_file, select_labels
from cma_neuro.regions.spaces import check_spaces
from cma_neuro.regions.surfaces import move_to_places, read_surface_atlas
from cma_neuro.regions.volumes import Atlas, read_atlas, read_mask
from cma_neuro.settings import RegionSettings

#: With less of its weight than this in the data, a signature is no longer quite the published one.
_WELL_COVERED = 0.9


def read_signature(name: str, file: WeightsFile, data: Grid | Stack) -> Region:
    """Put a map's weights on the voxels of a grid, or on the vertices of surface data.

    Each weight goes to the voxel that holds it. That equals resampling the data to the map, so
    the sum is on the map's own scale, whatever the size of the data's voxels.
    """
    source, values = _read_weights(file)
    if isinstance(data, Grid) != (source.places is None):
        raise DataError(
            f"{file.path}: the weights and the data must both be volumes, or both be on the "
            "cortical surface (.dscalar.nii or .func.gii)."
        )
    if isinstance(data, Grid):
        require_orientation(file.path, source.grid, data)
        weighted = np.flatnonzero(values)
        targets = nearest_voxels(weighted, source.grid, data)
        seen = values[weighted[targets >= 0]]
        weights = np.bincount(targets[targets >= 0], seen)
    else:
        seen = weights = move_to_places(file.path, values, source.places, data.places)
    voxels = np.flatnonzero(weights)
    in_view = min(float(abs(seen).sum() / abs(values).sum()), 1)
    return Region(name, voxels, in_view, len(voxels), weights=weights[voxels])


def _read_weights(file: WeightsFile) -> tuple[Stack, Array]:
    source = Stack(file.path)
    number = file.volume or int(source.n_volumes == 1)
    if not 1 <= number <= source.n_volumes:
        raise DataError(
            f"{file.path}: it has {counted(source.n_volumes, 'volume')}, and a signature is one "
            "volume. Choose it with weights:FILE:N, counting from 1."
        )
    (values,) = source.volumes([number - 1])
    values = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
    if not values.any():
        raise DataError(f"{file.path}: every weight is 0, so it is no signature. Check the file.")
    return source, values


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
    """`coverage` is the share of the signature's absolute weight that lies in usable voxels."""
    if coverage >= _WELL_COVERED:
        return []
    return [
        f"The data cover as little as {coverage:.0%} of the weight of the signature {name}. The "
        "rest counts as 0, so its response may differ from that of the whole map."
    ]


def region_templates(settings: RegionSettings) -> dict[str, Path]:
    """List the regions' files as the user gave them, by their role in a run's record."""
    sources = {f"roi {name}": parse_source(name, text) for name, text in settings.rois.items()}
    masks = {role: each.path for role, each in sources.items() if isinstance(each, FileSource)}
    others = {
        "atlas": settings.atlas,
        "atlas labels": settings.atlas_labels,
        "brain mask": settings.brain_mask and parse_mask("brain", str(settings.brain_mask)).path,
    }
    return masks | {role: path for role, path in others.items() if path}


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


class Located(NamedTuple):
    regions: list[Region]  #: those of --roi first, then the atlas's
    remarks: list[Remark]


def split_remarks(remarks: Iterable[Remark]) -> tuple[list[str], list[tuple[str, str]]]:
    """Divide remarks into the messages that only warn, and the (code, message) pairs that stop."""
    distinct = dict.fromkeys(remarks)
    warnings = [each.message for each in distinct if each.code not in STOPS]
    return warnings, [(each.code, each.message) for each in distinct if each.code in STOPS]


@dataclass(frozen=True)
class Catalogue:
    """The files and definitions of one run's regions, with no placeholder left in a path."""

    rois: tuple[tuple[str, Source], ...]
    atlas: Path | None
    atlas_threshold: float | None
    label_files: tuple[tuple[str, Path], ...]  #: by the role of the image that each names
    unused_labels: Path | None
    brain_mask: Path | None  #: the user's, in place of the run's own
    brain_threshold: float | None

    @classmethod
    def for_run(
        cls, settings: RegionSettings, entities: Mapping[str, str], *, may_be_empty: bool = False
    ) -> Self:
        sources = {name: parse_source(name, text) for name, text in settings.rois.items()}
        if not may_be_empty:
            require_regions(settings)
        _require_atlas(settings, sources)
        paths = {role: given_path(x, entities) for role, x in region_templates(settings).items()}
        given = paths.pop("atlas labels", None)

        # With no atlas, --atlas-labels names the labels that a --roi chooses from its file.
        labelled = {"atlas": given} if settings.atlas else {}
        for name, source in sources.items():
            if isinstance(source, FileSource):
                sources[name] = source._replace(path=paths[f"roi {name}"])
            if isinstance(source, MaskFile) and source.labels is not None:
                labelled[f"roi {name}"] = None if settings.atlas else given
        found = {role: file or find_label_file(paths[role]) for role, file in labelled.items()}
        return cls(
            tuple(sources.items()),
            paths.get("atlas"),
            settings.atlas_threshold,
            tuple((role, file) for role, file in found.items() if file),
            None if labelled else given,
            paths.get("brain mask"),
            parse_mask("brain", str(settings.brain_mask)).threshold,
        )

    @property
    def images(self) -> dict[str, Path]:
        """The paths of the masks and the atlas, by their role in a run's record."""
        masks = {f"roi {name}": x.path for name, x in self.rois if isinstance(x, FileSource)}
        others = {"atlas": self.atlas, "brain mask": self.brain_mask}
        return masks | {role: path for role, path in others.items() if path}

    @property
    def files(self) -> dict[str, Path]:
        """Every file that is read, by its role in a run's record."""
        return {
            role: path for image in self.images for role, path in self._files_by_role(image).items()
        }

    def _files_by_role(self, role: str) -> dict[str, Path]:
        image = self.images[role]
        files = {role: image}
        for path in companion_files(image):
            files[f"{path.name.removesuffix('.gz').rpartition('.')[2]} file of {role}"] = path
        if labels := dict(self.label_files).get(role):
            files[_labels_role(role)] = labels
        return files

    def identity(
        self, settings: RegionSettings, digests: Mapping[str, str]
    ) -> dict[str, str | float]:
        """Collect what must be equal between runs for their regions to be the same ones."""
        named: dict[str, str | float] = {}
        templates = region_templates(settings)
        for image in self.images:
            for role in self._files_by_role(image):
                template = templates.get(role, templates[image])
                if not has_placeholder(template):
                    named[role] = f"content {digests[role][:12]}"
                elif role in (image, "atlas labels"):
                    folders = "/".join(part for part in template.parent.parts if "{" in part)
                    named[role] = f"{folders}/{template.name}"
        for name, source in self.rois:
            named[f"roi {name}"] = f"{named.get(f'roi {name}', '')}{source.definition}"
        if self.brain_threshold:
            named["brain mask threshold"] = self.brain_threshold
        options = {"atlas_threshold", "region_space"}
        return named | settings.model_dump(include=options, exclude_none=True)

    def place(self, series: Stack, mask: Path | None, space: str | None) -> tuple[Located, Array]:
        """Find the regions in the data's voxels, and which voxels are in the brain.

        `mask` is the data's own brain mask, and `space` the one that the user vouches for.
        """
        check_spaces(self.images.values(), series, space)
        if series.places is None:
            located = _locate_in_volume(self, series.grid, fingerprint(self.files))
            brain = brain_mask(self.brain_mask or mask, series.grid, self.brain_threshold)
        else:
            located, brain = self._locate_on_surface(series), np.ones(series.size, bool)
        regions = located.regions
        inside = [bool(brain[region.voxels].any()) for region in regions]
        self.require_voxels(series.path, regions, inside, "inside the brain mask")
        return located, brain

    def require_voxels(
        self, source: object, regions: list[Region], has_voxels: list[bool], which: str
    ) -> None:
        """Raise if a --roi region is empty, or all regions are. An atlas may exceed the scan."""
        empty = [region.name for region, has in zip(regions, has_voxels, strict=True) if not has]
        named = [name for name in empty if name in dict(self.rois)]
        fatal = named if any(has_voxels) else empty
        if fatal:
            raise DataError(
                f"{source}: the region {listing(map(repr, fatal), most=4)} has no voxel "
                f"{which}. Check that the regions are in the data's space, and large enough "
                "for its voxels."
            )

    def _locate_on_surface(self, series: Stack) -> Located:
        if self.brain_mask or any(isinstance(x, Sphere | MaskFile) for _, x in self.rois):
            raise UsageError(
                f"{series.path}: CIFTI and GIFTI data take their regions from an atlas of the "
                "surface. Leave out --brain-mask, and give --roi as NAME=atlas:LABELS or "
                "NAME=weights:FILE."
            )
        if self.atlas_threshold is not None:
            raise UsageError(f"{self.atlas}: it holds labels. Leave out --atlas-threshold.")
        own = {
            name: read_signature(name, source, series)
            for name, source in self.rois
            if isinstance(source, WeightsFile)
        }
        atlas = Atlas({}, [])
        if self.atlas:
            atlas = read_surface_atlas(
                self.atlas, dict(self.label_files).get("atlas"), series.places
            )
        return self._add_atlas(own, atlas, [])

    def locate_in_volume(self, grid: Grid) -> Located:
        own, remarks, labels = {}, self._check_orientations(grid), dict(self.label_files)
        for name, source in self.rois:
            if isinstance(source, Sphere):
                own[name] = sphere_region(name, source, grid)
            elif isinstance(source, MaskFile):
                own[name], of_mask = read_mask(name, source, labels.get(f"roi {name}"), grid)
                remarks += of_mask
            elif isinstance(source, WeightsFile):
                own[name] = read_signature(name, source, grid)
        atlas = Atlas({}, [])
        if self.atlas:
            atlas = read_atlas(self.atlas, labels.get("atlas"), self.atlas_threshold, grid)
        if self.unused_labels:
            message = f"{self.unused_labels.name} is not used, since there is no --atlas."
            remarks.append(Remark(message))
        return self._add_atlas(own, atlas, remarks)

    def _check_orientations(self, grid: Grid) -> list[Remark]:
        """Look for headers that cannot be trusted to put the regions on the data's `grid`."""
        messages = []
        lacks_origin = {
            f"the sphere {name}": False for name, x in self.rois if isinstance(x, Sphere)
        }
        for path in self.images.values():
            image = load_image(path)
            if has_mirrored_forms(image.header):
                messages.append(
                    f"{path.name}: its qform and sform disagree on which side is left, and the "
                    "sform would be used. Set both to the one that is right."
                )
            if not isinstance(image, Cifti2Image):
                lacks_origin[path.name] = Grid.from_image(image, path).lacks_origin
        apart = [name for name, lacks in lacks_origin.items() if lacks != grid.lacks_origin]
        if apart:
            blamed, other = ("the data", apart[0]) if grid.lacks_origin else (apart[0], "the data")
            messages.append(
                f"The affine of {blamed} has 0, 0, 0 in a corner of the image, as an identity "
                f"affine does, so it gives no place to {other}. Save it with its true affine."
            )
        return [Remark(message, "orientation") for message in messages]

    def _add_atlas(self, own: dict[str, Region], atlas: Atlas, remarks: list[Remark]) -> Located:
        """Add the regions that are made of the atlas's labels, and then the labels themselves."""
        names = {value: region.name for value, region in atlas.regions.items()}
        for name, source in self.rois:
            if self.atlas and isinstance(source, AtlasLabels):
                values = select_labels(source.labels, names, self.atlas)
                own[name] = merge_regions(name, [atlas.regions[value] for value in values])
        regions = [*(own[name] for name, _ in self.rois), *atlas.regions.values()]
        repeated = [name for name, count in Counter(x.name for x in regions).items() if count > 1]
        if repeated:
            raise DataError(
                f"{self.atlas}: two regions are named {repeated[0]!r}. Give each its own name."
            )
        return Located(regions, [*remarks, *atlas.remarks])


def _labels_role(image_role: str) -> str:
    return "atlas labels" if image_role == "atlas" else f"labels of {image_role}"


def require_regions(settings: RegionSettings) -> None:
    if not (settings.atlas or settings.rois):
        raise UsageError(
            "No region is defined. Give --roi NAME=MASK.nii.gz, --roi "
            "NAME=sphere:X,Y,Z,RADIUS or --atlas FILE."
        )


def _require_atlas(settings: RegionSettings, sources: Mapping[str, Source]) -> None:
    """Raise if there is no atlas, and an option that needs one."""
    if settings.atlas:
        return
    for name, source in sources.items():
        if isinstance(source, AtlasLabels):
            raise UsageError(
                f"The region {name} is made of the atlas's labels, but there is no --atlas. Give "
                f"one, or name the file: --roi {name}=FILE:LABELS."
            )
    if settings.atlas_threshold is not None:
        raise UsageError(
            "--atlas-threshold is set, but there is no --atlas. To threshold a single map, write "
            "--roi NAME=FILE@THRESHOLD."
        )


@lru_cache(maxsize=2)  # most runs share a grid; the digest notices a changed file
def _locate_in_volume(catalogue: Catalogue, grid: Grid, digest: str) -> Located:
    return catalogue.locate_in_volume(grid)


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
