"""False discoveries and power of a voxel map, with and without smoothing.

Usage: python -m benchmarks.maps [--jobs N] [--studies N]

Each map has 12 × 12 × 12 voxels of 3 mm, with smooth noise. A cube of 27 voxels mediates. All other
voxels respond to the treatment as much but do not act on the outcome, so the test rests on B alone.
With trials, the outcome is a region of the same images, which smoothing must not leak. A voxel is
false if the cube is beyond the reach of its kernel.
"""

import tempfile
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from benchmarks.measure import run_parts
from benchmarks.scoring import tabulate
from cma_neuro.cli.fit import main as fit_command

SHAPE, AFFINE = (12, 12, 12), nib.affines.from_matvec(np.diag([3.0, 3, 3]), [-18, -18, -18])
CUBE, OUTCOME = np.s_[1:4, 1:4, 1:4], np.s_[8:11, 8:11, 8:11]
#: For each FWHM, the voxels whose kernel reaches the cube.
REACHED = {0: CUBE, 6: np.s_[:7, :7, :7]}


def write_study(folder, n_people, n_trials, b, rng):
    """Write the images and their table."""
    n_rows = n_people * n_trials
    treatment = np.arange(n_rows) % 2
    noise = gaussian_filter(rng.normal(size=(*SHAPE, n_rows)), (0.6, 0.6, 0.6, 0), mode="wrap")
    volumes, cause = noise / noise.std() + 1.5 * treatment, rng.normal(size=n_rows)
    volumes[CUBE] += cause
    outcome = b * (cause + 1.5 * treatment) + rng.normal(size=n_rows)
    table = pd.DataFrame({"participant": np.arange(n_rows) // n_trials, "treatment": treatment})
    table["image"] = "betas.nii"
    if n_trials == 1:
        table["outcome"] = outcome
    else:
        volumes[OUTCOME], mask = outcome, np.zeros(SHAPE, np.uint8)
        mask[OUTCOME] = 1
        nib.save(nib.Nifti1Image(mask, AFFINE), folder / "outcome.nii")
    nib.save(nib.Nifti1Image(volumes.astype(np.float32), AFFINE), folder / "betas.nii")
    table.to_csv(folder / "trials.tsv", sep="\t", index=False)


def find_voxels(folder, fwhm):
    """Map the study, and return which voxels the thresholded image keeps."""
    arguments = [folder / "trials.tsv", folder / "out", "--image-column", "image"]
    arguments += ["--mediator", "voxels", "--methods", "kkb", "--smooth", fwhm]
    if (folder / "outcome.nii").exists():
        arguments += ["--roi", f"outcome={folder / 'outcome.nii'}"]
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        fit_command([*map(str, arguments), "--nprocs", "1"])
    [path] = folder.glob("out/**/*stat-zthresh_statmap.nii.gz")
    return nib.load(path).get_fdata() != 0


def score_map(case, seed):
    *study, fwhm = case
    with tempfile.TemporaryDirectory() as folder:
        write_study(Path(folder), *study, np.random.default_rng(seed))
        found = find_voxels(Path(folder), fwhm)
    n_false = found.sum() - found[REACHED[fwhm]].sum()
    return {"FDR": n_false / max(found.sum(), 1), "Share of the cube found": found[CUBE].mean()}


def discoveries(run, n_studies):
    cases = {
        "20 people × 24 trials": (20, 24, 0.4, 0),
        "The same, smoothed by 6 mm": (20, 24, 0.4, 6),
        "60 people, one image each": (60, 1, 1.0, 0),
    }
    tabulate("A map by kkb", run, score_map, cases, n_studies)


if __name__ == "__main__":
    run_parts(__doc__, [discoveries], n_studies=30)
