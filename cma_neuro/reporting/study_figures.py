"""The report's figures that need the participant level's files."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from nibabel import Nifti1Image

from cma_neuro.arrays import Array
from cma_neuro.bids.derivatives import GroupOutputs, RunOutputs
from cma_neuro.bids.names import INDIVIDUAL_SPACES, BidsName
from cma_neuro.errors import CmaError, MissingInputError
from cma_neuro.figures import brain, study
from cma_neuro.first_level.beta_images import ImageTable
from cma_neuro.first_level.records import RegionRecord
from cma_neuro.glm import hrf
from cma_neuro.group.inputs.run_tables import RunTable
from cma_neuro.io.columns import numbers
from cma_neuro.io.files import file_digest, read_json
from cma_neuro.io.tsv import read_tsv
from cma_neuro.regions.definitions import fill_template
from cma_neuro.regions.images import Stack, load_volume
from cma_neuro.regions.labels import select_labels
from cma_neuro.regions.spaces import Space, is_mni_brain
from cma_neuro.regions.surfaces import Mesh, find_meshes, read_surface_atlas, read_surface_labels

_STRUCTURES = {"left": "CIFTI_STRUCTURE_CORTEX_LEFT", "right": "CIFTI_STRUCTURE_CORTEX_RIGHT"}
_AVERAGED_RUNS = 24
_FIT_SECONDS = 200
#: A glass brain shows the extreme of all that lies behind a point, so without a threshold even
#: noise would fill it. The caption in group.html states this value.
_GLASS_Z = 2


@dataclass(frozen=True)
class StudyCortex:
    """The regions of surface data, on a mesh of each hemisphere."""

    meshes: dict[str, Mesh]  #: by hemisphere
    vertices: dict[str, dict[str, Array]]  #: by region, then by hemisphere

    @classmethod
    def from_run(cls, run: RunTable, root: Path) -> Self:
        """Read the atlas that `run` was made with. A `CmaError` says what is lacking."""
        files = _find_inputs(run, root)
        for role in {"atlas", "atlas labels"} & run.record.inputs.keys():
            if role not in files or file_digest(files[role]) != run.record.inputs[role].digest:
                raise MissingInputError(
                    "The atlas has moved or changed since the participant level ran. Restore it."
                )
        if (atlas := files.get("atlas")) is None:  # there are only signatures
            return cls({}, {})
        places = read_surface_labels(atlas).places
        sides = {side: name for side, name in _STRUCTURES.items() if name in places.nvertices}
        if not sides:
            return cls({}, {})
        sizes = {side: places.nvertices[name] for side, name in sides.items()}
        if not (meshes := find_meshes(sizes, atlas, files.get("bold"))):
            raise MissingInputError(
                f"No mesh of {max(sizes.values()):,} vertices was found. Put an inflated or "
                f"midthickness .surf.gii file of each hemisphere beside {atlas.name}."
            )

        regions = read_surface_atlas(atlas, files.get("atlas labels"), places).regions
        names = {value: region.name for value, region in regions.items()}
        members = {region.name: region.voxels for region in regions.values()}
        for role, definition in run.record.region_settings.items():
            if str(definition).startswith("atlas:"):
                values = select_labels(str(definition).removeprefix("atlas:"), names, atlas)
                members[role.removeprefix("roi ")] = np.concatenate(
                    [regions[x].voxels for x in values]
                )
        on_side = {side: places.name == name for side, name in sides.items()}
        vertices = {
            name: {side: places.vertex[own[on_side[side][own]]] for side in sides}
            for name, own in members.items()
        }
        return cls(meshes, vertices)

    @property
    def sources(self) -> list[str]:
        """Where the meshes came from."""
        return list(dict.fromkeys(mesh.source for mesh in self.meshes.values()))

    def shows(self, name: str) -> bool:
        """Say whether a region has vertices on the cortex."""
        return any(map(len, self.vertices.get(name, {}).values()))

    def draw_regions(self, names: list[str]) -> Figure | None:
        """Draw those of the regions that can be shown; None if none can."""
        shown = {name: self.vertices[name] for name in names if self.shows(name)}
        return brain.plot_surface_regions(self.meshes, shown) if shown else None

    def draw_search(self, z: pd.Series, label: str) -> Figure | None:
        """Draw the candidates' z on the cortex; None if no candidate lies there."""
        if not any(map(self.shows, z.index)):
            return None
        return brain.plot_surface_statistic(self.meshes, self.paint(z), label)

    def paint(self, z: pd.Series) -> dict[str, Array]:
        """Give each vertex its region's z, or of several regions the z furthest from 0."""
        maps = {side: np.zeros(len(mesh.coordinates)) for side, mesh in self.meshes.items()}
        for name, value in z.dropna().sort_values(key=abs).items():
            for side, vertices in self.vertices.get(name, {}).items():
                maps[side][vertices] = value
        return maps


def _find_inputs(run: RunTable, root: Path) -> dict[str, Path]:
    """Find the run's recorded inputs that are still where its record says, by role."""
    description = root / "dataset_description.json"
    links = read_json(description).get("DatasetLinks", {}) if description.is_file() else {}
    datasets = links | {"": str(root)}
    return {
        role: path
        for role, each in run.record.inputs.items()
        for template in reversed(each.paths(run.extraction.prefix.parent, datasets))
        if (path := fill_template(template, run.entities)).is_file()
    }


class _Anatomy(NamedTuple):
    """The regions of volume data, and the mean image that they are drawn on."""

    mean: Nifti1Image
    layers: Array  #: flat label images
    n_runs: int
    is_mni: bool  #: whether it may be drawn on the MNI brain

    def to_image(self, flat: Array) -> Nifti1Image:
        values = flat.reshape(self.mean.shape, order="F").astype(np.float32)
        return Nifti1Image(values, self.mean.affine)


def _read_space(table: RunTable | ImageTable) -> Space | None:
    """Read the space in the data's names. Beta images seldom name one, and are mostly in MNI's."""
    if isinstance(table, RunTable):
        return Space.from_entities(table.entities)
    path = Path(next(filter(None, table.record.volumes))[0])
    if "+orig" in path.name or "+tlrc" in path.name:
        return None
    return Space.parse(BidsName(path).entities.get("space", "MNI"))


@dataclass(frozen=True)
class StudyFiles:
    """Draws from a study's files, or gives None without them. Other tables have no `runs`."""

    outputs: GroupOutputs
    runs: list[RunTable]
    images: ImageTable | None = None  #: if the trials came as beta images

    @cached_property
    def example(self) -> RunTable | None:
        """The run whose design is typical in its collinearity."""
        ordered = sorted(self.runs, key=lambda run: run.record.quality.median_variance_inflation)
        return ordered[(len(ordered) - 1) // 2] if ordered else None

    @property
    def regions(self) -> dict[str, RegionRecord]:
        """The regions of the example run, or of the beta images."""
        table = self.example or self.images
        return table.record.regions if table else {}

    @cached_property
    def anatomy(self) -> _Anatomy | None:
        """The example's regions, on the mean of runs from across the study that share its space."""
        example = self.example or self.images
        if example is None or not (outputs := example.extraction).regions.is_file():
            return None
        labels = Stack(outputs.regions)
        others = self.runs[:: -(-len(self.runs) // _AVERAGED_RUNS) or 1]
        if BidsName(example.path).entities.get("space") in INDIVIDUAL_SPACES:
            others = []
        paths = {run.extraction.mean_image for run in others} | {outputs.mean_image}
        images = [load_volume(path) for path in sorted(paths) if path.is_file()]
        volumes = [
            abs(volume) / max(abs(volume).mean(), 1e-12)  # a denoised run may have negative means
            for volume, grid in images
            if grid.matches(labels.grid)
        ]
        layers = np.array(list(labels.volumes()))
        if not volumes:
            return None
        mean = Nifti1Image(np.mean(volumes, axis=0), labels.grid.affine)
        return _Anatomy(mean, layers, len(volumes), is_mni_brain(_read_space(example), labels.grid))

    @cached_property
    def _cortex(self) -> tuple[StudyCortex | None, str]:
        bold = self.example.record.inputs.get("bold") if self.example else None
        if not (self.example and bold and bold.locations[0].endswith((".dtseries.nii", ".gii"))):
            return None, ""
        try:
            return StudyCortex.from_run(self.example, self.outputs.root), ""
        except CmaError as error:  # a picture is not worth the whole report
            return None, str(error)

    @property
    def cortex(self) -> StudyCortex | None:
        """The regions of CIFTI data on a mesh, if one is at hand."""
        return self._cortex[0]

    @property
    def why_no_cortex(self) -> str:
        """Why CIFTI data cannot be drawn; empty if they can, and for volumes."""
        return self._cortex[1]

    def _make_masks(self, anatomy: _Anatomy, names: list[str]) -> dict[str, Nifti1Image]:
        """Make an image of each of these regions that has voxels."""
        indices = {name: self.regions[name].index for name in names if name in self.regions}
        masks = {name: (anatomy.layers == index).any(axis=0) for name, index in indices.items()}
        return {name: anatomy.to_image(mask) for name, mask in masks.items() if mask.any()}

    def draw_regions(self, names: list[str]) -> Figure | None:
        """Draw those of the regions that can be shown; None if none can."""
        if self.cortex:
            return self.cortex.draw_regions(names)
        if (anatomy := self.anatomy) is None or not (masks := self._make_masks(anatomy, names)):
            return None
        return brain.plot_regions(anatomy.mean, masks, glass=anatomy.is_mni)

    def draw_search(self, z_by_method: dict[str, pd.Series], top: str) -> Figure | None:
        """Paint each region with its z. Slices cut through `top`; a mesh shows one method."""
        if self.cortex:
            method, z = next(iter(z_by_method.items()))
            return self.cortex.draw_search(z, f"z of a × b, by {method}")
        if (anatomy := self.anatomy) is None or not (masks := self._make_masks(anatomy, [top])):
            return None
        maps, least = {}, _GLASS_Z if anatomy.is_mni else 0
        for method, z in z_by_method.items():
            by_label = np.array([0.0, *z.reindex(list(self.regions)).fillna(0)])[anatomy.layers]
            painted = np.take_along_axis(by_label, abs(by_label).argmax(axis=0)[None], axis=0)[0]
            maps[method] = anatomy.to_image(painted * (abs(painted) >= least))
        centre = None if anatomy.is_mni else brain.find_centre(masks[top])
        return brain.plot_statistic(anatomy.mean, maps, centre, glass=anatomy.is_mni)

    @cached_property
    def _design(self) -> dict[str, pd.DataFrame] | None:
        path = RunOutputs.beside(self.example.path).design if self.example else None
        if path is None or not path.is_file():
            return None
        table = read_tsv(path)
        canonical, derivative = (
            table.filter(regex=rf"^trial\d+{ending}$") for ending in ("", "_derivative")
        )
        return {
            "trials": canonical,
            "derivatives": derivative,
            "nuisance": table.drop(columns=[*canonical, *derivative]),
        }

    def draw_design(self) -> Figure | None:
        """Draw the example run's design matrix."""
        if self._design is None:
            return None
        return study.plot_design({name: block.to_numpy() for name, block in self._design.items()})

    def draw_fit(self, candidates: list[str]) -> Figure | None:
        """Draw the fit of the first of `candidates` that has betas in the example run."""
        fitted = [
            name for name, x in self.regions.items() if x.partial_autocorrelations is not None
        ]
        if self.example is None or self._design is None or not fitted:
            return None
        region = next((name for name in candidates if name in fitted), fitted[0])
        record, series_file = self.example.record, self.example.extraction.timeseries
        if not series_file.is_file() or self.regions[region].index is None:
            return None
        series = read_tsv(series_file)[region].to_numpy(copy=True)
        series[record.censored_volumes] = np.nan
        if record.settings.scaling == "psc":
            series *= 100 / (self.regions[region].baseline or np.nanmean(series))
        times = record.start_time + record.repetition_time * np.arange(len(series))
        table = read_tsv(self.example.path, numeric=[region, "trial"]).set_index("trial")
        trials, nuisance = self._design["trials"], self._design["nuisance"].to_numpy()
        table = table.loc[[float(name.removeprefix("trial")) for name in trials]]
        columns = trials.to_numpy()
        if record.hrf_fit and (shape := record.hrf_fit.shapes.get(region)):
            onsets, durations = (
                numbers(table[x], self.example.path) for x in ("onset", "duration")
            )
            durations = np.nan_to_num(durations, nan=record.settings.default_duration or 0)
            columns = hrf.responses(times, onsets, durations, shape=shape)
        responses = columns @ table[region].fillna(0).to_numpy()
        kept = np.isfinite(series)
        # Betas are scaled up to undo the ridge, so as they are they would overshoot the series.
        regressors = np.column_stack([responses, nuisance])
        scale, *weights = np.linalg.lstsq(regressors[kept], series[kept], rcond=None)[0]
        responses, cleaned = scale * responses, series - nuisance @ weights
        shown = times <= _FIT_SECONDS
        return study.plot_fit(times[shown], cleaned[shown], responses[shown], region, record.units)
