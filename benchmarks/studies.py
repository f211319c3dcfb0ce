"""Full-size inputs for the speed benchmarks."""

import json
import os

import numpy as np
import pandas as pd

from cma_neuro.bids.confounds import MOTION
from cma_neuro.regions.images import Grid, volume_bytes, write_volumes

#: fMRIPrep's MNI152NLin2009cAsym at 2 mm.
FULL_SHAPE = (97, 115, 97)


def grid_of(shape, size=2.0):
    return Grid(shape, tuple(np.diag([size, size, size, 1.0]).ravel().tolist()))


def brain_of(grid, n_voxels):
    """The most central voxels."""
    position = np.transpose(np.unravel_index(np.arange(grid.size), grid.shape, order="F"))
    depth = np.linalg.norm(position / grid.shape - 0.5, axis=1)
    return np.sort(np.argsort(depth)[:n_voxels])


def write_atlas(path, grid, brain, n_regions, share=0.6):
    """Slabs that together cover `share` of the brain."""
    labels = np.zeros(grid.size, np.int16)
    covered = brain[: int(share * len(brain))]
    labels[covered] = 1 + np.arange(len(covered)) * n_regions // len(covered)
    path.write_bytes(volume_bytes(grid, labels, np.int16))
    return path


def random_events(rng, n_trials, n_volumes):
    slot = (2 * n_volumes - 24) / n_trials
    onsets = 4 + slot * (np.arange(n_trials) + rng.uniform(0, 0.5, n_trials))
    types = np.where(rng.permutation(n_trials) < n_trials / 4, "stop", "go")
    return pd.DataFrame({"onset": onsets.round(3), "duration": 1.0, "trial_type": types})


def write_study(
    root, grid, brain, *, n_participants=1, n_runs=1, n_volumes=300, n_trials=90, background=True
):
    """Noise as float32. All runs are links to one image, which each must decompress.

    With `background`, voxels outside the brain vary too, as in fMRIPrep's output.
    """
    rng = np.random.default_rng(0)
    root.mkdir(parents=True)
    inside = np.zeros(grid.size, bool)
    inside[brain] = True

    def volumes():
        for _ in range(n_volumes):
            yield (950 * inside + 50 + 10 * rng.standard_normal(grid.size, np.float32)) * (
                inside | background
            )

    with (root / "bold.nii.gz").open("wb") as stream:
        write_volumes(stream, grid, volumes(), n_volumes, np.float32, step=2.0)
    (root / "mask.nii.gz").write_bytes(volume_bytes(grid, inside, np.uint8))
    for participant in range(1, n_participants + 1):
        raw, derived = (
            root / tree / f"sub-{participant}/func" for tree in (".", "derivatives/fmriprep")
        )
        raw.mkdir(parents=True)
        derived.mkdir(parents=True)
        for run in range(1, n_runs + 1):
            stem = f"sub-{participant}_task-stop_run-{run}"
            random_events(rng, n_trials, n_volumes).to_csv(
                raw / f"{stem}_events.tsv", sep="\t", index=False
            )
            motion = pd.DataFrame(rng.normal(0, 0.01, (n_volumes, 6)), columns=MOTION)
            motion.to_csv(
                derived / f"{stem}_desc-confounds_timeseries.tsv",
                sep="\t",
                index=False,
                float_format="%.5f",
            )
            os.link(root / "bold.nii.gz", derived / f"{stem}_space-MNI_desc-preproc_bold.nii.gz")
            os.link(root / "mask.nii.gz", derived / f"{stem}_space-MNI_desc-brain_mask.nii.gz")
            (derived / f"{stem}_space-MNI_desc-preproc_bold.json").write_text(
                json.dumps({"RepetitionTime": 2, "StartTime": 1})
            )
    return root
