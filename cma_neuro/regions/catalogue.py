"""The user's regions for one participant: their files, and their voxels in a run."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, UsageError
from cma_neuro.files.inputs import file_digest, fingerprint
from cma_neuro.regions.cifti import cifti_regions
from cma_neuro.regions.definitions import (
    Region,
    Sphere,
    atlas_regions,
    mask_region,
    read_label_names,
    sphere_region,
)
from cma_neuro.regions.images import Grid, Series
from cma_neuro.settings import RegionSettings

_IMAGE_ENDINGS = (".dlabel.nii", ".nii.gz", ".nii", ".mgz")


def is_per_participant(path: object) -> bool:
    return "{subject}" in str(path)


def label_table_beside(atlas: Path) -> Path | None:
    stems = [
        atlas.name.removesuffix(ending) for ending in _IMAGE_ENDINGS if atlas.name.endswith(ending)
    ]
    tables = [
        atlas.with_name(stem + ending) for stem in stems for ending in (".tsv", ".csv", ".xlsx")
    ]
    return next((table for table in tables if table.exists() or table.is_symlink()), None)


def _fill(template: object, subject: str | None, session: str | None) -> Path:
    """`{subject}` is the label without `sub-`, or with it if only that names a file."""
    text = str(template)
    for field, label in (("{subject}", subject), ("{session}", session)):
        if field in text and label is None:
            raise UsageError(
                f"{template}: the run has no label to put in {field}. Take that out of the path."
            )
    bare = Path(text.replace("{subject}", subject or "").replace("{session}", session or ""))
    prefixed = Path(
        text.replace("{subject}", f"sub-{subject}").replace("{session}", f"ses-{session}")
    )
    return prefixed if prefixed.exists() and not bare.exists() else bare


@dataclass(frozen=True)
class Catalogue:
    rois: tuple[tuple[str, Sphere | Path], ...]
    atlas: Path | None
    labels: Path | None

    @classmethod
    def for_participant(
        cls, settings: RegionSettings, subject: str | None, session: str | None
    ) -> "Catalogue":
        if not settings.rois and settings.atlas is None:
            raise UsageError(
                "No region is defined. Give --roi NAME=MASK.nii.gz, --roi "
                "NAME=sphere:X,Y,Z,RADIUS or --atlas FILE."
            )
        rois = tuple(
            (
                name,
                Sphere.parse(name, text)
                if text.startswith("sphere:")
                else _fill(text, subject, session),
            )
            for name, text in settings.rois.items()
        )
        atlas = _fill(settings.atlas, subject, session) if settings.atlas else None
        if settings.atlas_labels:
            return cls(rois, atlas, _fill(settings.atlas_labels, subject, session))
        return cls(rois, atlas, label_table_beside(atlas) if atlas else None)

    @property
    def images(self) -> list[Path]:
        return [source for _, source in (*self.rois, ("", self.atlas)) if isinstance(source, Path)]

    @property
    def digest(self) -> str:
        return fingerprint(self.rois, self.atlas, self.labels)

    def identity(self, settings: RegionSettings) -> dict[str, str]:
        """What must be equal between participants for their regions to be the same ones."""

        def identify(template: object, source: Sphere | Path) -> str:
            if isinstance(source, Sphere):
                return "sphere:" + ",".join(f"{value:g}" for value in source)
            if is_per_participant(template) or "{session}" in str(template):
                return (
                    "/".join(part for part in Path(str(template)).parts[:-1] if "{" in part)
                    + f"/{Path(str(template)).name}"
                )
            return f"content {file_digest(source)[:12]}"

        named = {f"roi {name}": identify(settings.rois[name], source) for name, source in self.rois}
        if self.atlas:
            named["atlas"] = identify(settings.atlas, self.atlas)
        if self.labels:
            named["atlas labels"] = identify(settings.atlas_labels or settings.atlas, self.labels)
        return named

    def locate(self, series: Series) -> list[Region]:
        """The named regions first, then the atlas's."""
        if not series.is_cifti:
            regions = _on_grid(self, series.grid, self.digest)
        elif self.rois or self.atlas is None:
            raise UsageError(
                f"{series.path}: CIFTI data take their regions from a .dlabel.nii atlas. "
                "Leave out --roi."
            )
        else:
            regions = cifti_regions(self.atlas, self.label_names(), series.places)
        names = [region.name for region in regions]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise DataError(
                f"{self.labels or self.atlas}: two regions are named {twice!r}. "
                "Give each its own name."
            )
        return regions

    def label_names(self) -> dict[int, str]:
        return read_label_names(self.labels) if self.labels else {}


@lru_cache(maxsize=2)  # most runs share a grid; the digest notices a changed file
def _on_grid(catalogue: Catalogue, grid: Grid, digest: str) -> list[Region]:
    regions = [
        sphere_region(name, source, grid)
        if isinstance(source, Sphere)
        else mask_region(name, source, grid)
        for name, source in catalogue.rois
    ]
    return regions + (
        atlas_regions(catalogue.atlas, catalogue.label_names(), grid) if catalogue.atlas else []
    )


def label_layers(regions: list[Region], size: int) -> Array:
    """Flat label images, in which region i is i + 1. Regions that overlap get separate layers."""
    layers = [np.zeros(size, np.int16)]
    for index, region in enumerate(regions, start=1):
        layer = next((layer for layer in layers if not layer[region.voxels].any()), None)
        if layer is None:
            layers.append(layer := np.zeros(size, np.int16))
        layer[region.voxels] = index
    return np.stack(layers)
