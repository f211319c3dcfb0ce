"""The brains that a simulated study is painted on: their tissue and their regions.

They are drawn from a few ellipsoids. The names say roughly where a region lies; they are no atlas.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import UsageError
from cma_neuro.regions.images import Grid, volume_bytes

_CENTRE, _RADII = np.array([0, -18, 12]), np.array([70, 88, 66])
_SITES = {"preSMA": (0, 14, 50), "M1": (-38, -22, 50)}
_REGION_RADIUS = 15
_VOXEL_NOISE = 0.1
_BASELINE = 5000

#: Each network's sites, as (distance from the midline, y, z) in millimetres. `simulate_trials`
#: has the mediator in the first network and the outcome in the second.
NETWORKS = {
    "salience": {
        "preSMA": (7, 16, 54), "AntCingulate": (6, 30, 26), "Insula": (50, 14, 0),
        "InfFrontal": (52, 20, 20),
    },
    "somatomotor": {
        "M1": (40, -20, 56), "SMA": (7, -8, 62), "Premotor": (32, 2, 58),
        "Postcentral": (58, -14, 34), "Paracentral": (9, -32, 66),
    },
    "visual": {
        "Calcarine": (9, -90, 4), "Cuneus": (9, -82, 34), "LatOccipital": (40, -84, 8),
        "Lingual": (16, -66, -4),
    },
    "attention": {
        "SupParietal": (26, -56, 60), "Intraparietal": (34, -74, 38),
        "Supramarginal": (54, -42, 44), "PostTemporal": (56, -62, 4),
    },
    "limbic": {
        "Orbitofrontal": (24, 36, -8), "TemporalPole": (42, 8, -26),
        "Parahippocampal": (26, -24, -16), "InfTemporal": (54, -34, -18),
    },
    "control": {
        "MidFrontal": (42, 26, 38), "LatPrefrontal": (42, 46, 12), "FrontalPole": (22, 60, 10),
        "SupFrontal": (20, 38, 44),
    },
    "default": {
        "MedPrefrontal": (6, 50, 8), "PostCingulate": (6, -30, 38), "Precuneus": (7, -58, 40),
        "Angular": (54, -58, 26), "MidTemporal": (60, -10, -10), "SupTemporal": (62, -32, 12),
    },
}  # fmt: skip

#: Ellipsoids on one side, as centres and radii.
_LOBES = (
    ((12, -20, 20), (56, 66, 54)),
    ((12, 22, 18), (44, 46, 36)),
    ((12, -66, 16), (44, 36, 34)),
    ((42, -20, -8), (25, 44, 24)),
)
_HINDBRAIN = (((20, -62, -32), (30, 26, 18)), ((0, -28, -28), (12, 12, 26)))
_VENTRICLES = (((9, 4, 16), (6, 22, 8)), ((14, -22, 21), (7, 22, 6)), ((22, -44, 13), (7, 16, 10)))
_THALAMUS = (((12, -18, 4), (10, 14, 9)),)
_FIELD_OF_VIEW = np.array([144, 180, 132])
_DETAIL = 2.0  #: millimetres between the points at which tissue is drawn
_RIBBON, _FOLD_DEPTH, _FOLD_LENGTH = 9.0, 5.0, 30.0
#: As in an echo-planar image, fluid is brightest and white matter darkest.
_FLUID, _GREY, _WHITE = 1.4, 1.0, 0.68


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


def _make_centred_grid(shape: Array, voxel_size: float) -> Grid:
    affine = np.diag([voxel_size] * 3 + [1.0])
    affine[:3, 3] = _CENTRE - voxel_size * (shape - 1) / 2
    return Grid(tuple(shape.tolist()), tuple(affine.ravel().tolist()))


def _coarse_grid_error(n_regions: int, n_voxels: int) -> UsageError:
    return UsageError(
        f"{n_regions} regions do not fit in {n_voxels} voxels. Choose a smaller voxel size."
    )


def ellipsoid_brain(voxel_size: float, names: list[str]) -> Brain:
    """Make an ellipsoid with bright "cortex", a dark "ventricle" and compact regions."""
    grid = _make_centred_grid(np.ceil(2 * _RADII / voxel_size).astype(int) + 1, voxel_size)
    positions = grid.millimetres(np.arange(grid.size))
    depth = np.linalg.norm((positions - _CENTRE) / _RADII, axis=1)
    inside = depth <= 1
    brightness = np.interp(depth, [0, 0.25, 0.4, 0.6, 0.8, 1], [0.5, 0.55, 0.85, 0.85, 1.1, 0.95])

    if inside.sum() < len(names):
        raise _coarse_grid_error(len(names), inside.sum())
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


class Parcel(NamedTuple):
    name: str
    network: str


def parcelled_brain(voxel_size: float, n_regions: int) -> tuple[Brain, list[Parcel]]:
    """Make two hemispheres. The first regions are the left preSMA and M1, then the right ones.

    The others follow in pairs, left before right.
    """
    shape = 2 * np.ceil(_FIELD_OF_VIEW / voxel_size / 2).astype(int) + 1
    grid, steps = _make_centred_grid(shape, voxel_size), max(round(voxel_size / _DETAIL), 1)
    fine = _make_centred_grid(shape * steps, voxel_size / steps)
    points = fine.millimetres(np.arange(fine.size)).reshape(*fine.shape, 3, order="F")
    in_voxels = [size for count in shape for size in (count, steps)]
    brightness, cortex = (
        x.reshape(in_voxels).mean(axis=(1, 3, 5)).ravel(order="F")
        for x in _model_tissue(points, voxel_size / steps)
    )
    positions = grid.millimetres(np.arange(grid.size))
    ribbon = np.flatnonzero((cortex > 0.4) & (abs(positions[:, 0]) > voxel_size / 2))
    places = np.column_stack([abs(positions[ribbon, 0]), positions[ribbon, 1:]])
    if len(ribbon) < max(n_regions, 2 * sum(map(len, NETWORKS.values()))):
        raise _coarse_grid_error(n_regions, len(ribbon))
    pairs, pair_of_voxel = _make_parcels(places, -(-n_regions // 2))

    order = [(0, "L"), (1, "L"), (0, "R"), (1, "R")]
    order += [(pair, side) for pair in range(2, len(pairs)) for side in "LR"]
    labels, parcels = np.zeros(grid.size, np.int16), []
    for label, (pair, side) in enumerate(order[:n_regions], start=1):
        on_side = (positions[ribbon, 0] > 0) == (side == "R")
        labels[ribbon[on_side & (pair_of_voxel == pair)]] = label
        name, network = pairs[pair]
        parcels.append(Parcel(name if label <= 2 else f"{name}_{side}", network))
    return Brain(grid, brightness > 0.2, brightness, labels), parcels


def _model_tissue(points: Array, spacing: float) -> tuple[Array, Array]:
    """Give the brightness at each point, and whether it is cortex."""
    from scipy.ndimage import distance_transform_edt  # slow to import

    x, y, z = abs(points[..., 0]), points[..., 1], points[..., 2]

    def is_inside(ellipsoids: tuple) -> Array:
        squares = (
            sum(((at - c) / r) ** 2 for at, c, r in zip((x, y, z), centre, radii, strict=True))
            for centre, radii in ellipsoids
        )
        return np.min(list(squares), axis=0) < 1

    cerebrum = is_inside(_LOBES) & ((z > -12) | (x > 22))
    callosum = np.hypot((y + 12) / 42, (z - 8) / 24) < 1
    hemispheres = cerebrum & ((x > 2) | callosum)
    depth = distance_transform_edt(hemispheres, spacing)
    waves = 2 * np.pi / _FOLD_LENGTH
    folds = np.sin(waves * (y + 0.4 * z)) * np.cos(waves * (x - 0.5 * z) / 1.5)
    ventricles = is_inside(_VENTRICLES)
    cortex = hemispheres & (depth < _RIBBON + _FOLD_DEPTH * folds) & ~callosum & ~ventricles
    brightness = np.select(
        [ventricles, cortex | is_inside(_THALAMUS), hemispheres, cerebrum, is_inside(_HINDBRAIN)],
        [_FLUID, _GREY, _WHITE, 0.0, (_GREY + _WHITE) / 2],
    )
    return brightness, cortex


def _make_parcels(places: Array, n_pairs: int) -> tuple[list[Parcel], Array]:
    """Divide a hemisphere into parcels, at least one for each site, and assign each place.

    A further parcel starts as far as can be from all others, and splits off from a site's.
    """
    sites = [
        (rank, Parcel(name, network), site)
        for network, members in NETWORKS.items()
        for rank, (name, site) in enumerate(members.items())
    ]
    sites.sort(key=lambda site: site[0])  # so that a few regions already span the networks
    parcels, counts = list[Parcel](), Counter[str]()
    distance, owner = np.full(len(places), np.inf), np.zeros(len(places), int)
    origins: list[Parcel] = []
    for number in range(max(n_pairs, len(sites))):
        if number < len(sites):
            _, origin, site = sites[number]
            seed = np.where(distance > 0, np.linalg.norm(places - site, axis=1), np.inf).argmin()
        else:
            seed = distance.argmax()
            origin = origins[owner[seed]]
        counts[origin.name] += 1
        origins.append(origin)
        suffix = f"_{counts[origin.name]}" if counts[origin.name] > 1 else ""
        parcels.append(Parcel(origin.name + suffix, origin.network))
        from_seed = np.linalg.norm(places - places[seed], axis=1)
        owner[from_seed < distance] = number
        distance = np.minimum(distance, from_seed)
    return parcels, owner
