"""Regions and maps seen through the outline of the MNI brain, drawn by nilearn."""

from collections.abc import Iterable
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes

from cma_neuro.arrays import Array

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
