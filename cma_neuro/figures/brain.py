"""Regions and maps on slices, on a glass brain and on the cortical surface."""

from collections.abc import Iterable, Mapping
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cma_neuro.arrays import Array
from cma_neuro.config import colours
from cma_neuro.figures import style
from cma_neuro.formatting import number
from cma_neuro.regions.surfaces import Mesh

#: A map, and the keywords of `imshow` that colour it. Its zeros are not drawn.
Layer = tuple[Array, dict[str, Any]]


def draw(frame: Axes, affine: Array, layers: Iterable[Layer]) -> None:
    """Fill `frame`, whose position must be final, with views from behind, the side and above.

    Along each line of sight, the value that is furthest from 0 is shown, with its sign.
    """
    from nilearn.plotting import plot_glass_brain  # slow to import

    display = plot_glass_brain(None, axes=frame, plot_abs=False, colorbar=False, annotate=False)
    for values, look in layers:
        if values.any():
            display.add_overlay(
                nib.Nifti1Image(values.astype(np.float32), affine),
                threshold=1e-6,
                interpolation="nearest",
                resampling_interpolation="nearest",
                **look,
            )
    display.annotate(positions=False, size=9)
    for view in display.axes.values():
        view.ax.set_rasterized(True)  # as vectors, the outlines take 200 kB for each frame


_COLOURS = (colours.SKY, colours.ORANGE, colours.GREEN, colours.PINK)


class Slicer:
    """Cuts along the image's own planes, turned so that right, front and top are where expected."""

    def __init__(self, background: Array, affine: Array) -> None:
        self.orientation = nib.io_orientation(affine)
        self.affine = affine @ nib.orientations.inv_ornt_aff(self.orientation, background.shape)
        self.background = self.upright(background)
        self.sizes = nib.affines.voxel_sizes(self.affine)
        self.white = (
            np.percentile(background[background != 0], 99) * 1.15 if background.any() else 1.0
        )

    def upright(self, volume: Array) -> Array:
        return nib.apply_orientation(volume, self.orientation)

    def cut(self, row: list[Axes], voxel: Array, overlay: Array, name: str, **look: Any) -> None:
        """Draw the three slices through `voxel`. `overlay` is upright and masked."""
        grey: dict[str, Any] = {"cmap": "gray", "vmin": 0, "vmax": self.white}
        millimetres = nib.affines.apply_affine(self.affine, voxel)
        for axis, axes in enumerate(row):
            across, up = np.delete(self.sizes, axis)
            shared = {"origin": "lower", "aspect": up / across, "interpolation": "none"}
            axes.imshow(self.background.take(voxel[axis], axis).T, **shared, **grey)
            axes.imshow(overlay.take(voxel[axis], axis).T, **shared, **look)
            side = " (left on the left)" if axis == 2 else ""
            axes.set_xlabel(f"{'xyz'[axis]} = {number(millimetres[axis], 0)} mm{side}", fontsize=9)
            axes.set(xticks=[], yticks=[])
            axes.spines[:].set_visible(False)
        row[0].set_ylabel(name, fontsize=10)


def _grid(n_frames: int, n_rows: int) -> tuple[Figure, list[Axes], list[list[Axes]]]:
    """Make a figure with frames for glass brains, and below them rows of three slices."""
    height = n_frames + n_rows
    figure = style.NotebookFigure(figsize=(style.FULL * 0.75, 2.25 * height), layout="constrained")
    cells = figure.add_gridspec(height, 3)
    frames = [figure.add_subplot(cells[row, :]) for row in range(n_frames)]
    for frame in frames:
        frame.set_axis_off()
    rows = [
        [figure.add_subplot(cells[row, x]) for x in range(3)] for row in range(n_frames, height)
    ]
    return figure, frames, rows


def central_voxel(mask: Array) -> Array:
    """Find the voxel nearest the centre of mass, which itself may lie outside a curved region."""
    voxels = np.argwhere(mask)
    return np.asarray(voxels[np.linalg.norm(voxels - voxels.mean(axis=0), axis=1).argmin()])


def region_colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def signed_scale(maps: Iterable[Array]) -> ScalarMappable:
    """Make one scale for all `maps` of z: blue below 0 and red above it, reaching at least 3."""
    limit = max(3.0, *(float(np.nanmax(abs(values))) for values in maps))
    return ScalarMappable(Normalize(-limit, limit), "RdBu_r")


def plot_regions(
    background: Array, affine: Array, masks: dict[str, Array], *, glass: bool = False
) -> Figure:
    """Draw three slices through each region, and with `glass` a glass brain of them all."""
    slicer = Slicer(background, affine)
    figure, frames, rows = _grid(int(glass), len(masks))
    layers = []
    for index, (row, (name, mask)) in enumerate(zip(rows, masks.items(), strict=True)):
        inside = slicer.upright(mask)
        centre = central_voxel(inside)
        look = {"cmap": ListedColormap([region_colour(index)]), "vmin": 0, "vmax": 1}
        overlay = np.ma.masked_array(inside, ~inside)
        slicer.cut(row, centre, overlay, style.escape_label(name, 20), alpha=0.85, **look)
        layers.append((mask, look | {"transparency": 0.75}))
    if glass:
        _fix_layout(figure)
        draw(frames[0], affine, layers)
    return figure


def plot_statistic(
    background: Array,
    affine: Array,
    maps: dict[str, Array],
    peak: Array | None,
    label: str,
    *,
    glass: bool = False,
) -> Figure:
    """Draw three slices of each map, through the voxel `peak`. 0 is not drawn.

    With `glass`, each map gets a glass brain instead. The first gets slices as well, unless `peak`
    is None.
    """
    slicer = Slicer(background, affine)
    figure, frames, rows = _grid(len(maps), int(peak is not None)) if glass else _grid(0, len(maps))
    to_upright = np.linalg.inv(slicer.affine) @ affine
    scale = signed_scale(maps.values())
    look = {"cmap": scale.get_cmap(), "vmin": scale.norm.vmin, "vmax": scale.norm.vmax}
    for row, (name, values) in zip(rows, maps.items(), strict=False):
        voxel = np.rint(nib.affines.apply_affine(to_upright, peak)).astype(int)
        slicer.cut(row, voxel, np.ma.masked_equal(slicer.upright(values), 0), name, **look)
    shrink = 0.8 / (len(frames) + len(rows)) ** 0.5
    figure.colorbar(scale, ax=list(figure.axes), shrink=shrink, label=label)
    if glass:
        for frame, name in zip(frames, maps, strict=True):
            frame.text(
                0, 0.5, name, rotation=90, ha="right", va="center", transform=frame.transAxes
            )
        _fix_layout(figure)
        for frame, values in zip(frames, maps.values(), strict=True):
            draw(frame, affine, [(values, look)])
    return figure


def _fix_layout(figure: Figure) -> None:
    """Freeze the layout, since nilearn places its views by where their frame is at the time."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine("none")


#: For each hemisphere, "left" or "right", a value at each vertex of its mesh.
VertexMap = Mapping[str, Array]


def plot_surface_regions(meshes: Mapping[str, Mesh], masks: Mapping[str, VertexMap]) -> Figure:
    """Draw each region in its own colour. Where two overlap, the later one is shown."""
    labels = {side: np.zeros(len(mesh.coordinates)) for side, mesh in meshes.items()}
    for label, mask in enumerate(masks.values(), start=1):
        for side in meshes:
            labels[side][mask[side]] = label
    palette = ListedColormap([region_colour(index) for index in range(len(masks))])
    figure = _views(meshes, labels, cmap=palette, vmin=0.5, vmax=len(masks) + 0.5)
    keys = [Patch(color=palette(index)) for index in range(len(masks))]
    names = [style.escape_label(name, 30) for name in masks]
    figure.legend(keys, names, loc="lower center", ncols=2, frameon=False, fontsize=10)
    return figure


def plot_surface_statistic(meshes: Mapping[str, Mesh], values: VertexMap, label: str) -> Figure:
    """Draw one map on the cortex, leaving its zeros blank."""
    scale = signed_scale(values.values())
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
