"""A map's clusters: which voxels are kept, and the table that a paper prints."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cma_neuro.arrays import Array
from cma_neuro.config.methods import METHODS
from cma_neuro.first_level.beta_images import ImageTable
from cma_neuro.formatting import FDR_LEVEL
from cma_neuro.group.inputs.run_tables import RunTable
from cma_neuro.regions.images import Grid, Stack

#: Where nothing passes the correction, so many peaks with an uncorrected p under this are listed.
_MOST_UNCORRECTED, UNCORRECTED_LEVEL = 10, 0.005
UNCORRECTED_Z = -ndtri(UNCORRECTED_LEVEL / 2)


def label_clusters(z: Array, passes: Array, min_size: int) -> Array:
    """Number the clusters in a volume from 1; 0 is outside them, or in one under `min_size`.

    A cluster's voxels all pass, have one sign of `z`, and touch by their faces.
    """
    from scipy.ndimage import label  # slow to import

    positive, count = label(passes & (z > 0))
    negative, _ = label(passes & (z < 0))
    labels = np.where(negative > 0, negative + count, positive)
    return np.where(np.bincount(labels.ravel())[labels] >= min_size, labels, 0)


@dataclass(frozen=True)
class ClusterFinder:
    """Finds the clusters in `maps`, which hold each method's statistics at the `voxels`."""

    grid: Grid
    voxels: Array
    maps: Mapping[str, Mapping[str, Array]]
    min_size: int

    def label(self, method: str, passes: Array) -> Array:
        """Number the clusters of the voxels that pass, as `label_clusters` does."""
        volume = np.zeros(self.grid.size)
        volume[self.voxels[passes]] = self.maps[method]["z"][passes]
        volume = volume.reshape(self.grid.shape, order="F")
        return label_clusters(volume, volume != 0, self.min_size).ravel(order="F")[self.voxels]

    def label_discoveries(self, method: str) -> Array:
        """Number the clusters that pass the false discovery rate."""
        return self.label(method, self.maps[method]["pfdr"] <= FDR_LEVEL)

    def tabulate(self, identified: Array, delta: float | None, regions: Array) -> pd.DataFrame:
        """List every method's clusters, indexed by their peaks' positions among the voxels.

        First come the maps with findings that survive adjustment, and then those that assume a δ.
        Comparing runs counts as adjustment only in the voxels where δ is `identified`.
        """
        labels = {method: self.label_discoveries(method) for method in self.maps}
        assuming = [x for x in self.maps if METHODS[x].assumed_delta(delta) is not None]
        surviving = {
            method: (labels[method] > 0) & (identified | (not METHODS[method].compares_runs(delta)))
            for method in self.maps
            if method not in assuming
        }
        leading = [method for method, found in surviving.items() if found.any()]
        leading += [method for method in assuming if labels[method].any()]
        tables = []
        plainest = [*assuming, *self.maps][0]
        if not leading and not labels[plainest].any():
            tables.append(self._list_uncorrected(plainest, regions))
        for method in dict.fromkeys([*leading, *self.maps]):
            z = self.maps[method]["z"]
            survives = np.zeros(len(z), bool)
            for other, found in surviving.items():
                survives |= found & (z * self.maps[other]["z"] > 0)
            tables.append(self._list_peaks(method, labels[method], regions, survives))
        return pd.concat([table for table in tables if len(table)])

    def _list_uncorrected(self, method: str, regions: Array) -> pd.DataFrame:
        """List the strongest peaks of a map in which nothing passes, with a size of 0."""
        size = np.nan_to_num(abs(self.maps[method]["z"]))
        labels = self.label(method, size >= UNCORRECTED_Z)
        if not labels.any():
            labels[size.argmax()] = 1
        peaks = self._list_peaks(method, labels, regions, np.zeros(len(labels), bool))
        extent = peaks["cluster_voxels"] * (size[peaks.index] >= UNCORRECTED_Z)
        peaks = peaks.assign(cluster_voxels=0, cluster_mm3=0.0, uncorrected_voxels=extent)
        return peaks.head(_MOST_UNCORRECTED)

    def _list_peaks(
        self, method: str, labels: Array, regions: Array, survives: Array
    ) -> pd.DataFrame:
        """Describe each cluster. One whose peak is in no region is named for its commonest."""
        statistics = pd.DataFrame(self.maps[method]).assign(region=regions, survives=survives)
        inside = statistics[labels > 0].sort_values("z", key=abs, ascending=False, kind="stable")
        clusters = inside.groupby(labels[inside.index], sort=False)
        peaks, sizes = clusters.head(1), clusters.size().to_numpy()
        commonest = [next(iter(names.mode()), None) for _, names in clusters["region"]]
        position = self.grid.millimetres(self.voxels[peaks.index]).round(2) + 0.0
        columns = {
            "mediator": [f"voxel ({x:g}, {y:g}, {z:g})" for x, y, z in position],
            "method": method,
            "region": peaks["region"].fillna(pd.Series(commonest, peaks.index, object)),
            **dict(zip(("x_mm", "y_mm", "z_mm"), position.T, strict=True)),
            "cluster_voxels": sizes,
            "cluster_mm3": (sizes * abs(np.linalg.det(self.grid.affine))).round(1),
            "surviving_voxels": clusters["survives"].sum().to_numpy(),
            **{name: peaks[name] for name in ("A", "B", "AB", "zA", "zB", "z")},
            "p_fdr": peaks["pfdr"],
        }
        return pd.DataFrame(columns, index=peaks.index)


def name_voxels(table: RunTable | ImageTable, voxels: Array) -> Array:
    """Give each voxel the name of its region, or None. An atlas's goes before another region's."""
    names = np.full(len(voxels), None)
    layers = np.array([layer[voxels] for layer in Stack(table.extraction.regions).volumes()])
    for name, region in sorted(table.record.regions.items(), key=lambda x: x[1].label is not None):
        if region.weight_shares is None:
            names[(layers == region.index).any(axis=0)] = name
    return names
