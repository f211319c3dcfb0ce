"""Signatures: maps of weights, whose response is the weighted sum of the voxels."""

import math

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, counted
from cma_neuro.regions.definitions import Region, nearest_voxels, require_orientation
from cma_neuro.regions.images import Grid, Stack
from cma_neuro.regions.region_sources import WeightsFile
from cma_neuro.regions.surfaces import move_to_places

#: With less of its weight than this in the data, a signature is no longer quite the published one.
_WELL_COVERED = 0.9


def read_signature(name: str, file: WeightsFile, data: Grid | Stack) -> Region:
    """Put a map's weights on the voxels of a grid, or on the vertices of surface data.

    Each weight goes to the voxel that holds it. That equals resampling the data to the map, so
    the sum is on the map's own scale, whatever the size of the data's voxels.
    """
    source, values = _read_weights(file)
    if isinstance(data, Grid) != (source.places is None):
        raise DataError(
            f"{file.path}: the weights and the data must both be volumes, or both be on the "
            "cortical surface (.dscalar.nii or .func.gii)."
        )
    if isinstance(data, Grid):
        require_orientation(file.path, source.grid, data)
        weighted = np.flatnonzero(values)
        targets = nearest_voxels(weighted, source.grid, data)
        seen = values[weighted[targets >= 0]]
        weights = np.bincount(targets[targets >= 0], seen)
    else:
        seen = weights = move_to_places(file.path, values, source.places, data.places)
    voxels = np.flatnonzero(weights)
    in_view = min(float(abs(seen).sum() / abs(values).sum()), 1)
    return Region(name, voxels, in_view, len(voxels), weights=weights[voxels])


def _read_weights(file: WeightsFile) -> tuple[Stack, Array]:
    source = Stack(file.path)
    number = file.volume or int(source.n_volumes == 1)
    if not 1 <= number <= source.n_volumes:
        raise DataError(
            f"{file.path}: it has {counted(source.n_volumes, 'volume')}, and a signature is one "
            "volume. Choose it with weights:FILE:N, counting from 1."
        )
    (values,) = source.volumes([number - 1])
    values = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
    if not values.any():
        raise DataError(f"{file.path}: every weight is 0, so it is no signature. Check the file.")
    return source, values


def weight_shares(signature: Region, regions: list[Region], brain: Array) -> dict[str, float]:
    """Measure how much of the signature is held by the mean of each region that it reaches.

    That is the share of the map's sum of squares that is kept if the region's weights are made
    even. Weights of both signs cancel in it. Another signature is no mean, and holds nothing.
    """
    weights = np.zeros(len(brain))
    weights[signature.voxels] = signature.voxel_weights
    total, shares = np.square(weights[brain]).sum(), {}
    for region in regions:
        own = weights[region.voxels[brain[region.voxels]]]
        if region is not signature and own.any():
            held = len(own) * own.mean() ** 2 if region.weights is None else 0
            shares[region.name] = float(f"{held / total:.4g}")
    return shares


def coverage_sentence(name: str, coverage: float) -> str:
    """Say what a signature is, and the lowest share of its absolute weight that the data cover."""
    return (
        f"{name} was a signature, the weighted sum of its voxels. The data covered at least "
        f"{math.floor(100 * coverage)}% of its absolute weight."
    )


def coverage_warnings(name: str, coverage: float) -> list[str]:
    """`coverage` is the share of the signature's absolute weight that lies in usable voxels."""
    if coverage >= _WELL_COVERED:
        return []
    return [
        f"The data cover as little as {coverage:.0%} of the weight of the signature {name}. The "
        "rest counts as 0, so its response may differ from that of the whole map."
    ]
