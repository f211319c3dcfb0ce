"""A tiny run in which a region's mean tells which voxels it was made of."""

from typing import NamedTuple

import nibabel as nib
import numpy as np
import pytest

from cma_neuro.bids.derivatives import RunOutputs
from cma_neuro.first_level.region_series import ExtractionJob
from cma_neuro.settings import RegionSettings
from tests.helpers import read, sidecar, write, write_image

AFFINE = nib.affines.from_matvec(3 * np.eye(3), [-12, -9, -9])
MNI = "space-MNI152NLin2009cAsym"
NAMES = ["preSMA", "M1", "V1"]

#: 1 is on the left, 2 is its mirror image on the right, and 3 is further forward.
LABELS = np.zeros((9, 8, 7), np.int16)
LABELS[0:3, 1:4, 2:5], LABELS[6:9, 1:4, 2:5], LABELS[3:6, 5:8, 2:5] = 1, 2, 3
LEFT = (LABELS == 1).astype(np.uint8)
DATA = np.random.default_rng(0).normal(100, 5, (*LABELS.shape, 4)).astype(np.float32)


class Extracted(NamedTuple):
    series: object
    record: dict

    @property
    def warnings(self):
        return " ".join(self.record["Warnings"])

    def holds(self, name, voxels):
        expected = DATA[voxels > 0].mean(axis=0)
        return self.series[name].to_numpy() == pytest.approx(expected, rel=1e-6)

    def names_labels(self, names):
        """Whether the regions are those of the values 1, 2 and 3, with these names."""
        return list(self.series) == list(names) and all(
            self.holds(name, value == LABELS) for value, name in enumerate(names, start=1)
        )


class Scene:
    def __init__(self, folder):
        self.folder = folder

    def image(self, name, values=LABELS, affine=AFFINE):
        return write_image(self.folder / name, values, affine)

    def text(self, name, content):
        return write(self.folder / name, content)

    def table(self, name, names=NAMES, indices=(1, 2, 3)):
        rows = "".join(f"{index}\t{each}\n" for index, each in zip(indices, names, strict=True))
        return self.text(name, f"index\tname\n{rows}")

    def extract(self, space=MNI, *, bold=None, **regions):
        name = "_".join(filter(None, ["sub-01_task-x_run-2", space, "bold.nii"]))
        outputs = RunOutputs(self.folder / "out" / "run")
        bold = bold or self.image(name, DATA)
        ExtractionJob(bold, None, RegionSettings(**regions), outputs).run()
        return Extracted(read(outputs.timeseries), sidecar(outputs.timeseries))
