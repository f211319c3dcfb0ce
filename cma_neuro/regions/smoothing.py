"""Gaussian smoothing within a mask."""

import numpy as np
from nibabel.affines import voxel_sizes

from cma_neuro.arrays import Array
from cma_neuro.regions.extract import mark_data
from cma_neuro.regions.images import Grid

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


class Smoother:
    """Replaces each of some `voxels` by a weighted mean of those among them that have data.

    So nothing leaks in from other voxels, and those at the mask's edge are not pulled toward 0, as
    they are by nilearn's `smooth_img`.
    """

    def __init__(self, grid: Grid, voxels: Array, fwhm: float) -> None:
        self.grid, self.voxels = grid, voxels
        self.sigmas = fwhm / _FWHM_PER_SIGMA / voxel_sizes(grid.affine)
        self._has_data, self._weights = np.zeros(0, bool), np.zeros(0)

    def smooth(self, values: Array) -> Array:
        """Smooth one image's `values` at the voxels. Those without data stay as they are."""
        if not self.sigmas.any():
            return values
        has_data = mark_data(values)
        if not np.array_equal(has_data, self._has_data):  # a run's images share their mask
            self._has_data, self._weights = has_data, self._blur(has_data)
        sums = self._blur(np.where(has_data, values, 0))
        return np.divide(sums, self._weights, out=values.astype(float), where=has_data)

    def _blur(self, values: Array) -> Array:
        from scipy.ndimage import gaussian_filter  # slow to import

        flat = np.zeros(self.grid.size)
        flat[self.voxels] = values
        volume = flat.reshape(self.grid.shape[::-1])
        return gaussian_filter(volume, self.sigmas[::-1], mode="constant").take(self.voxels)
