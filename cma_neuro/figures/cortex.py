"""Regions and maps on the cortical surface, drawn by nilearn."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cma_neuro.arrays import Array
from cma_neuro.figures import brain, style
from cma_neuro.regions.meshes import Mesh

#: For each hemisphere, "left" or "right", a value at each vertex of its mesh.
VertexMap = Mapping[str, Array]


def plot_regions(meshes: Mapping[str, Mesh], masks: Mapping[str, VertexMap]) -> Figure:
    """Draw each region in its own colour. Where two overlap, the later one is shown."""
    labels = {side: np.zeros(len(mesh.coordinates)) for side, mesh in meshes.items()}
    for number, mask in enumerate(masks.values(), start=1):
        for side in meshes:
            labels[side][mask[side]] = number
    palette = ListedColormap([brain.region_colour(index) for index in range(len(masks))])
    figure = _views(meshes, labels, cmap=palette, vmin=0.5, vmax=len(masks) + 0.5)
    keys = [Patch(color=palette(index)) for index in range(len(masks))]
    names = [style.escape_label(name, 30) for name in masks]
    figure.legend(keys, names, loc="lower center", ncols=2, frameon=False, fontsize=10)
    return figure


def plot_statistic(meshes: Mapping[str, Mesh], values: VertexMap, label: str) -> Figure:
    """Draw one map on the cortex, leaving its zeros blank."""
    scale = brain.signed_scale(values.values())
    figure = _views(
        meshes, values, cmap=scale.get_cmap(), vmin=scale.norm.vmin, vmax=scale.norm.vmax
    )
    bar = figure.add_axes((0.3, 0.1, 0.4, 0.025))
    figure.colorbar(scale, cax=bar, orientation="horizontal", label=label)
    return figure


def _views(meshes: Mapping[str, Mesh], values: VertexMap, **look: Any) -> Figure:
    """Draw a column for each hemisphere, seen from outside and from the midline."""
    from nilearn.plotting import plot_surf  # slow to import

    figure = style.NotebookFigure(figsize=(style.FULL * 0.75, 5))
    for column, (side, mesh) in enumerate(meshes.items()):
        width = 1 / len(meshes)
        figure.text((column + 0.5) * width, 0.96, f"{side} hemisphere", ha="center", fontsize=10)
        for row, view in enumerate(("lateral", "medial")):
            axes = figure.add_axes((column * width, 0.43 - 0.4 * row, width, 0.64), projection="3d")
            plot_surf(
                [mesh.coordinates.copy(), mesh.faces],
                values[side],
                _shade(mesh),
                hemi=side,
                view=view,
                avg_method="median",  # of a triangle's corners, and so one region's own value
                threshold=1e-6,
                bg_on_data=True,
                colorbar=False,
                axes=axes,
                **look,
            )
            axes.patch.set_visible(False)
            axes.set_rasterized(True)  # as vectors, the triangles take tens of megabytes
    return figure


def _shade(mesh: Mesh) -> Array:
    """Darken the surface where it turns away from a viewer at the side, to show its folds."""
    first, second, third = mesh.coordinates[mesh.faces.T]
    normals = np.zeros_like(mesh.coordinates)
    np.add.at(normals, mesh.faces.T, np.cross(second - first, third - first))
    facing = abs(normals[:, 0]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)
    return 0.6 - 0.45 * facing
