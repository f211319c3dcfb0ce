"""A CIFTI study's regions on a cortical mesh, for the report's figures."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cma_neuro.arrays import Array
from cma_neuro.errors import MissingInputError
from cma_neuro.figures import cortex
from cma_neuro.files.inputs import file_digest, read_json
from cma_neuro.group.inputs.run_tables import RunTable
from cma_neuro.regions.label_names import select_labels
from cma_neuro.regions.meshes import Mesh, find_meshes
from cma_neuro.regions.region_sources import fill_template
from cma_neuro.regions.surfaces import read_surface_atlas, read_surface_labels

_STRUCTURES = {"left": "CIFTI_STRUCTURE_CORTEX_LEFT", "right": "CIFTI_STRUCTURE_CORTEX_RIGHT"}


@dataclass(frozen=True)
class StudyCortex:
    meshes: dict[str, Mesh]  #: by hemisphere
    vertices: dict[str, dict[str, Array]]  #: by region, then by hemisphere

    @classmethod
    def from_run(cls, run: RunTable, root: Path) -> Self:
        """Read the atlas that `run` was made with. A `CmaError` says what is lacking."""
        files = _inputs_at_hand(run, root)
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
        return list(dict.fromkeys(mesh.source for mesh in self.meshes.values()))

    def shows(self, name: str) -> bool:
        return any(map(len, self.vertices.get(name, {}).values()))

    def region_figure(self, names: list[str]) -> Figure | None:
        shown = {name: self.vertices[name] for name in names if self.shows(name)}
        return cortex.plot_regions(self.meshes, shown) if shown else None

    def search_figure(self, z: pd.Series, label: str) -> Figure | None:
        """Draw the candidates' z on the cortex; None if no candidate lies there."""
        if not any(map(self.shows, z.index)):
            return None
        return cortex.plot_statistic(self.meshes, self.paint(z), label)

    def paint(self, z: pd.Series) -> dict[str, Array]:
        """Give each vertex its region's z, or of several regions the z furthest from 0."""
        maps = {side: np.zeros(len(mesh.coordinates)) for side, mesh in self.meshes.items()}
        for name, value in z.dropna().sort_values(key=abs).items():
            for side, vertices in self.vertices.get(name, {}).items():
                maps[side][vertices] = value
        return maps


def _inputs_at_hand(run: RunTable, root: Path) -> dict[str, Path]:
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
