"""The brains that a simulated study is painted on: their tissue and their regions."""

from dataclasses import dataclass

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import UsageError
from cma_neuro.regions.images import Grid, volume_bytes

_CENTRE, _RADII = np.array([0, -18, 12]), np.array([70, 88, 66])
_SITES = {"preSMA": (0, 14, 50), "M1": (-38, -22, 50)}
_REGION_RADIUS = 15
_VOXEL_NOISE = 0.1
_BASELINE = 5000


@dataclass(frozen=True)
class Brain:
    """A simulated brain. Each array is an image on `grid`, flattened."""

    grid: Grid
    inside: Array
    brightness: Array  #: about 1 in the cortex
    labels: Array  #: the regions, numbered from 1

    def paint(self, series: Array, repetition_time: float, rng: np.random.Generator) -> bytes:
        """Make a BOLD image in which each region follows its column of `series`."""
        percent = np.column_stack([np.zeros(len(series)), series])[:, self.labels[self.inside]]
        percent += _VOXEL_NOISE * rng.standard_normal(percent.shape, np.float32)
        signal = _BASELINE * self.brightness[self.inside] * (1 + percent / 100)
        volumes = np.zeros((len(series), self.grid.size), np.int16)
        volumes[:, self.inside] = np.rint(signal).clip(0, 32767)
        return volume_bytes(self.grid, volumes, np.int16, repetition_time)


def make_centred_grid(shape: Array, voxel_size: float) -> Grid:
    affine = np.diag([voxel_size] * 3 + [1.0])
    affine[:3, 3] = _CENTRE - voxel_size * (shape - 1) / 2
    return Grid(tuple(shape.tolist()), tuple(affine.ravel().tolist()))


def coarse_grid_error(n_regions: int, n_voxels: int) -> UsageError:
    return UsageError(
        f"{n_regions} regions do not fit in {n_voxels} voxels. Choose a smaller voxel size."
    )


def ellipsoid_brain(voxel_size: float, names: list[str]) -> Brain:
    """Make an ellipsoid with bright "cortex", a dark "ventricle" and compact regions."""
    grid = make_centred_grid(np.ceil(2 * _RADII / voxel_size).astype(int) + 1, voxel_size)
    positions = grid.millimetres(np.arange(grid.size))
    depth = np.linalg.norm((positions - _CENTRE) / _RADII, axis=1)
    inside = depth <= 1
    brightness = np.interp(depth, [0, 0.25, 0.4, 0.6, 0.8, 1], [0.5, 0.55, 0.85, 0.85, 1.1, 0.95])

    if inside.sum() < len(names):
        raise coarse_grid_error(len(names), inside.sum())
    size = round(4 / 3 * np.pi * (_REGION_RADIUS / voxel_size) ** 3)
    size = max(min(size, inside.sum() // len(names)), 1)
    labels = np.zeros(grid.size, np.int16)
    rng = np.random.default_rng(0)
    for label, name in enumerate(names, start=1):
        free = np.flatnonzero(inside & (labels == 0))
        site = _SITES.get(name, positions[rng.choice(free)])
        nearest = np.argsort(np.linalg.norm(positions[free] - site, axis=1), kind="stable")
        labels[free[nearest[:size]]] = label
    return Brain(grid, inside, brightness, labels)
