"""What the report shows of a voxel map, for the template map.html."""

import base64
import hashlib
import re
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure
from nibabel import Nifti1Image

from cma_neuro.arrays import Array
from cma_neuro.config.methods import METHODS
from cma_neuro.figures import brain
from cma_neuro.formatting import FDR_LEVEL
from cma_neuro.group.fit.voxel_clusters import UNCORRECTED_LEVEL, UNCORRECTED_Z, label_clusters
from cma_neuro.group.result import MediationResult
from cma_neuro.regions.images import load_volume
from cma_neuro.reporting.study_figures import StudyFiles


class ShownMap(NamedTuple):
    method: str
    peaks: pd.DataFrame  #: of its clusters, the strongest first
    is_corrected: bool  #: or else nothing passes, and it is shown at an uncorrected level
    assumed_delta: float | None
    assumes: str  #: where it finds δ itself
    picture: Any


class MapSection:
    """The maps that have findings. `add_picture` takes a figure's name and what draws it."""

    uncorrected_level = UNCORRECTED_LEVEL

    def __init__(
        self, result: MediationResult, study: StudyFiles, add_picture: Callable[..., Any]
    ) -> None:
        self.settings, self.study = result.settings, study
        peaks = result.table("peaks")
        if "method" not in peaks:  # an earlier release listed only the first method's
            peaks = peaks.assign(method=result.description.methods[0])
        self.maps: list[ShownMap] = []
        for method, own in peaks.groupby("method", sort=False):
            about, delta = METHODS[method], self.settings.delta
            survives = own.filter(["surviving_voxels"]).any(axis=None)
            if self.maps and about.compares_runs(delta) and not survives:
                continue  # δ is not identified in its clusters
            drawing = partial(_draw, study, method, own, self.settings.min_cluster)
            picture = add_picture(f"brain{len(self.maps) or ''}", drawing)
            assumed = about.assumed_delta(delta), about.assumes
            self.maps.append(ShownMap(method, own, own["cluster_voxels"].any(), *assumed, picture))

    @property
    def on_template(self) -> bool:
        return bool(self.study.anatomy and self.study.anatomy.is_mni)

    @cached_property
    def viewer(self) -> str:
        """The page that views the first map; empty without the study's images."""
        first = self.maps[0]
        if (anatomy := self.study.anatomy) is None:
            return ""
        z = _load_map(self.study, first.method, first.peaks, self.settings.min_cluster)
        background = brain.load_template(2) if anatomy.is_mni else anatomy.mean
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return brain.render_viewer(background, z, _locate_first(first.peaks))

    @property
    def script_hashes(self) -> str:
        """Name the viewer's scripts for the report's security policy, which lets no other run."""
        scripts = re.findall(r"<script[^>]*>(.*?)</script>", self.viewer, re.DOTALL)
        digests = (hashlib.sha256(script.encode()).digest() for script in scripts)
        return " ".join(f"'sha256-{base64.b64encode(digest).decode()}'" for digest in digests)


def _load_map(study: StudyFiles, method: str, peaks: pd.DataFrame, min_cluster: int) -> Nifti1Image:
    """Load a method's z in its clusters, or with none at the uncorrected level."""
    z, grid = load_volume(study.outputs.image("z", method))
    if peaks["cluster_voxels"].any():
        passes = load_volume(study.outputs.image("pfdr", method))[0] <= FDR_LEVEL
    else:
        passes = abs(z) >= UNCORRECTED_Z
    return Nifti1Image(z * (label_clusters(z, passes, min_cluster) > 0), grid.affine)


def _locate_first(peaks: pd.DataFrame) -> Array:
    return peaks[["x_mm", "y_mm", "z_mm"]].iloc[0].to_numpy(float)


def _draw(study: StudyFiles, method: str, peaks: pd.DataFrame, min_cluster: int) -> Figure | None:
    if (anatomy := study.anatomy) is None:
        return None
    background = brain.load_template(1) if anatomy.is_mni else anatomy.mean
    maps = {"": _load_map(study, method, peaks, min_cluster)}
    return brain.plot_statistic(background, maps, _locate_first(peaks), glass=anatomy.is_mni)
