"""Regions and maps on slices, on a glass brain, on the cortex and in a viewer.

nilearn draws all but the slices. Importing it takes over a second and 130 MB, so each function
imports what it needs.
"""

import re
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from nibabel import Nifti1Image
from nibabel.affines import apply_affine, voxel_sizes

from cma_neuro.arrays import Array
from cma_neuro.config import colours
from cma_neuro.figures import style
from cma_neuro.formatting import number
from cma_neuro.regions.surfaces import Mesh

#: An image, and the keywords of `imshow` that colour it. Its zeros are not drawn.
Layer = tuple[Nifti1Image, dict[str, Any]]
#: For each hemisphere, "left" or "right", a value at each vertex of its mesh.
VertexMap = Mapping[str, Array]

_COLOURS = (colours.SKY, colours.ORANGE, colours.GREEN, colours.PINK)
_SIGNED = "RdBu_r"
_ZERO, _OPACITY = 1e-6, 0.85


def load_template(resolution: int) -> Nifti1Image:
    """Load the MNI brain that comes with nilearn, with voxels of so many millimetres."""
    from nilearn.datasets import load_mni152_template

    return load_mni152_template(resolution)


def find_centre(mask: Nifti1Image) -> Array:
    """Locate the voxel nearest the centre of mass, which itself may lie outside a curved region."""
    voxels = np.argwhere(mask.get_fdata())
    distances = np.linalg.norm(voxels - voxels.mean(axis=0), axis=1)
    return np.asarray(apply_affine(mask.affine, voxels[distances.argmin()]))


def plot_regions(
    background: Nifti1Image, masks: Mapping[str, Nifti1Image], *, glass: bool = False
) -> Figure:
    """Draw three slices through each region, and with `glass` a glass brain of them all."""
    figure, rows = _new_rows([""] * glass + [style.escape_label(name, 20) for name in masks])
    layers = [
        (mask, {"cmap": ListedColormap([_region_colour(index)])})
        for index, mask in enumerate(masks.values())
    ]
    if glass:
        _draw_glass(rows.pop(0), layers)
    for row, layer in zip(rows, layers, strict=True):
        _draw_slices(row, background, find_centre(layer[0]), [layer])
    return figure


def plot_statistic(
    background: Nifti1Image,
    maps: Mapping[str, Nifti1Image],
    peak: Array | None,
    *,
    glass: bool = False,
) -> Figure:
    """Draw each map of z on a `glass` brain, and on slices through `peak`, in millimetres."""
    n_views = glass + (peak is not None)
    figure, rows = _new_rows([name for name in maps for _ in range(n_views)])
    scale = _signed_scale(image.get_fdata() for image in maps.values())
    look = {"cmap": _SIGNED, "vmin": scale.norm.vmin, "vmax": scale.norm.vmax}
    for image in maps.values():
        if glass:
            _draw_glass(rows.pop(0), [(image, look)])
        if peak is not None:
            _draw_slices(rows.pop(0), background, peak, [(image, look)])
    figure.colorbar(scale, cax=figure.add_axes((0.875, 0.25, 0.015, 0.5)), label="z of a × b")
    return figure


def render_viewer(background: Nifti1Image, z: Nifti1Image, peak: Array) -> str:
    """Make a page with nilearn's interactive viewer, which needs no other file."""
    from nilearn.plotting import view_img

    values = background.get_fdata()
    if np.unique(values[values != 0]).size == 1:  # nilearn would draw a bare mask white on white
        background = Nifti1Image(np.where(values != 0, 1.0, 2.0), background.affine)
    page = view_img(
        z,
        background,
        cut_coords=peak,
        black_bg=False,
        cmap=_SIGNED,
        vmax=_signed_scale([z.get_fdata()]).norm.vmax,
        resampling_interpolation="nearest",
    ).get_standalone()
    # Its icon is on the web, and its random ids would make each report differ from the last.
    return re.sub(r'<link rel="icon"[^>]*>|-[0-9a-f]{32}(?=")', "", page)


def _new_rows(names: list[str]) -> tuple[Figure, list[Axes]]:
    """Make a frame for each name. nilearn's views would not follow a layout engine."""
    figure = style.NotebookFigure(figsize=(style.FULL * 0.75, 2.1 * len(names)))
    height, rows = 1 / len(names), []
    for index, name in enumerate(names, start=1):
        rows.append(figure.add_axes((0.04, 1 - index * height, 0.84, 0.97 * height)))
        figure.text(0.01, 1 - (index - 0.5) * height, name, rotation=90, va="center")
    return figure, rows


def _draw_glass(frame: Axes, layers: Iterable[Layer]) -> None:
    """Show, along each line of sight, the value that is furthest from 0."""
    from nilearn.plotting import plot_glass_brain

    display = plot_glass_brain(None, axes=frame, plot_abs=False, colorbar=False, annotate=False)
    plain = {"threshold": _ZERO, "resampling_interpolation": "nearest", "transparency": _OPACITY}
    for image, look in layers:
        if image.get_fdata().any():
            display.add_overlay(image, **plain, **look)
    display.annotate(positions=False, size=9)
    for view in display.axes.values():
        view.ax.set_rasterized(True)  # as vectors, the outlines take 200 kB for each frame


def _draw_slices(frame: Axes, background: Nifti1Image, at: Array, layers: list[Layer]) -> None:
    """Draw the three slices through `at`, in millimetres, with the left on the left."""
    values = background.get_fdata()
    white = 1.15 * np.percentile(values[values != 0], 99) if values.any() else 1
    edges = [(-0.5, size - 0.5) for size in background.shape]
    corners = apply_affine(background.affine, list(product(*edges)))
    step = voxel_sizes(background.affine).min()
    ticks = [np.arange(mm.min() + step / 2, mm.max(), step) for mm in corners.T]
    frame.set_axis_off()
    for axis, name in enumerate("xyz"):
        plane = [at[axis] if other == axis else ticks[other] for other in range(3)]
        points = np.stack(np.meshgrid(*plane, indexing="ij"), axis=-1).squeeze(axis)
        view = frame.inset_axes((axis / 3, 0.12, 0.32, 0.88), xticks=[], yticks=[], frame_on=False)
        view.set_anchor("S")  # so that the labels of slices of unlike heights line up
        _draw_plane(view, background, points, cmap="gray", vmin=0, vmax=white)
        for image, look in layers:
            _draw_plane(view, image, points, alpha=_OPACITY, **look)
        side = " (left on the left)" if name == "z" else ""
        view.set_xlabel(f"{name} = {number(at[axis], 0)} mm{side}", fontsize=9)


def _draw_plane(view: Axes, image: Nifti1Image, points: Array, **look: Any) -> None:
    """Draw the image's voxels that are nearest to some (across, up, axis) `points`."""
    from scipy.ndimage import map_coordinates  # slow to import

    voxels = apply_affine(np.linalg.inv(image.affine), points)
    values = map_coordinates(image.get_fdata(), voxels.T, order=0, mode="grid-constant")
    shown = np.ma.masked_inside(values, -_ZERO, _ZERO)
    view.imshow(shown, origin="lower", interpolation="none", **look)


def _region_colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def _signed_scale(maps: Iterable[Array]) -> ScalarMappable:
    """Make one scale for all `maps` of z: blue below 0 and red above it, reaching at least 3."""
    limit = max(3.0, *(float(np.nanmax(abs(values))) for values in maps))
    return ScalarMappable(Normalize(-limit, limit), _SIGNED)


def plot_surface_regions(meshes: Mapping[str, Mesh], masks: Mapping[str, VertexMap]) -> Figure:
    """Draw each region in its own colour. Where two overlap, the later one is shown."""
    labels = {side: np.zeros(len(mesh.coordinates)) for side, mesh in meshes.items()}
    for label, mask in enumerate(masks.values(), start=1):
        for side in meshes:
            labels[side][mask[side]] = label
    palette = ListedColormap([_region_colour(index) for index in range(len(masks))])
    figure = _views(meshes, labels, cmap=palette, vmin=0.5, vmax=len(masks) + 0.5)
    keys = [Patch(color=palette(index)) for index in range(len(masks))]
    names = [style.escape_label(name, 30) for name in masks]
    figure.legend(keys, names, loc="lower center", ncols=2, frameon=False, fontsize=10)
    return figure


def plot_surface_statistic(meshes: Mapping[str, Mesh], values: VertexMap, label: str) -> Figure:
    """Draw one map on the cortex, leaving its zeros blank."""
    scale = _signed_scale(values.values())
    figure = _views(
        meshes, values, cmap=scale.get_cmap(), vmin=scale.norm.vmin, vmax=scale.norm.vmax
    )
    bar = figure.add_axes((0.3, 0.1, 0.4, 0.025))
    figure.colorbar(scale, cax=bar, orientation="horizontal", label=label)
    return figure


def _views(meshes: Mapping[str, Mesh], values: VertexMap, **look: Any) -> Figure:
    """Draw a column for each hemisphere, seen from outside and from the midline."""
    from nilearn.plotting import plot_surf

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
