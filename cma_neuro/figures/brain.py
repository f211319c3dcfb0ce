"""Regions and maps on slices of the study's own mean image, and for MNI data on a glass brain."""

from collections.abc import Iterable
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from cma_neuro.arrays import Array
from cma_neuro.display import colours
from cma_neuro.display.formatting import number
from cma_neuro.figures import glass_brain, style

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
        glass_brain.draw(frames[0], affine, layers)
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
            glass_brain.draw(frame, affine, [(values, look)])
    return figure


def _fix_layout(figure: Figure) -> None:
    """Freeze the layout, since nilearn places its views by where their frame is at the time."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine("none")
