"""False discoveries and power of a voxel map, with and without smoothing.

Usage: python -m benchmarks.maps [trials] [people] [--jobs N] [--studies N]

Each map has 12 × 12 × 12 voxels of 3 mm, with smooth noise. A cube of 27 voxels mediates. All other
voxels respond to the treatment as much but do not act on the outcome, so the test rests on B alone.
With trials, the outcome is a region of the same images, which smoothing must not leak. A voxel is
false if the cube is beyond the reach of its kernel; the rim between is counted apart.
"""

import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from benchmarks.measure import print_table, run_parts
from cma_neuro.first_level.beta_images import ImageTableJob
from cma_neuro.group.fit.voxel_maps import fit_chunk, write_maps
from cma_neuro.group.fit.voxel_moments import VoxelPlan
from cma_neuro.group.job import GroupJob, group_outputs
from cma_neuro.settings import MediationSettings, RegionSettings

SHAPE, AFFINE = (12, 12, 12), nib.affines.from_matvec(np.diag([3.0, 3, 3]), [-18, -18, -18])
CUBE, OUTCOME = np.s_[1:4, 1:4, 1:4], np.s_[8:11, 8:11, 8:11]
#: For each FWHM, the voxels whose kernel reaches the cube.
REACHED = {0: CUBE, 6: np.s_[:7, :7, :7]}


def write_study(folder, n_people, n_trials, b, rng):
    """Write the images and their table, and return the table's path and the regions."""
    n_rows = n_people * n_trials
    treatment = np.arange(n_rows) % 2
    noise = gaussian_filter(rng.normal(size=(*SHAPE, n_rows)), (0.6, 0.6, 0.6, 0), mode="wrap")
    volumes, cause = noise / noise.std() + 1.5 * treatment, rng.normal(size=n_rows)
    volumes[CUBE] += cause
    outcome = b * (cause + 1.5 * treatment) + rng.normal(size=n_rows)
    table = pd.DataFrame({"participant": np.arange(n_rows) // n_trials, "treatment": treatment})
    table["image"], regions = "betas.nii", {}
    if n_trials == 1:
        table["outcome"] = outcome
    else:
        volumes[OUTCOME], mask = outcome, np.zeros(SHAPE, np.uint8)
        mask[OUTCOME], regions["outcome"] = 1, str(folder / "outcome.nii")
        nib.save(nib.Nifti1Image(mask, AFFINE), regions["outcome"])
    nib.save(nib.Nifti1Image(volumes.astype(np.float32), AFFINE), folder / "betas.nii")
    table.to_csv(folder / "trials.tsv", sep="\t", index=False)
    return folder / "trials.tsv", RegionSettings(rois=regions)


def find_voxels(table, regions, fwhm):
    """Take the steps of a map, and return which voxels its thresholded image keeps."""
    question = MediationSettings(mediator="voxels", smooth=fwhm)
    out = table.parent / "out"
    destination = group_outputs(out, "map", [table])
    betas = ImageTableJob(table, "image", regions, destination, question).run().path
    job = GroupJob([betas], question, destination)
    plan = VoxelPlan.make(job)
    products = [plan.reduce(list(range(len(plan.cells))), out / "products")]
    chunk = fit_chunk(plan, products, range(len(plan.voxels)), question, out / "chunk")
    write_maps(job, plan, products, [chunk])
    return nib.load(job.outputs.image("zthresh", plan.methods[-1])).get_fdata() != 0


def study(n_people, n_trials, b, seed):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        inputs = write_study(Path(folder), n_people, n_trials, b, np.random.default_rng(seed))
        for fwhm, reached in REACHED.items():
            found = find_voxels(*inputs, fwhm)
            near = found[reached].sum() if b else 0
            rows.append(
                {
                    "B": b,
                    "FWHM": fwhm,
                    "False discovery rate": (found.sum() - near) / max(found.sum(), 1),
                    "Share of the cube found": found[CUBE].mean(),
                    "Voxels of the rim": float(near - found[CUBE].sum()) if b else np.nan,
                }
            )
    return pd.DataFrame(rows)


def report(parallel_map, n_studies, n_people, n_trials, b):
    rows = pd.concat(
        row
        for size in (0.0, b)
        for row in parallel_map(partial(study, n_people, n_trials, size), range(n_studies))
    )
    groups = rows.groupby(["B", "FWHM"])
    table = groups.mean()
    table.insert(1, "Its standard error", groups["False discovery rate"].sem())
    print_table(f"{n_studies} studies of {n_people} × {n_trials} images", table.reset_index())


def trials(parallel_map, n_studies):
    report(parallel_map, n_studies, 20, 24, 0.4)


def people(parallel_map, n_studies):
    report(parallel_map, n_studies, 60, 1, 1.0)


if __name__ == "__main__":
    run_parts(__doc__, [trials, people], 100)
