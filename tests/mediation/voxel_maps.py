"""A voxel map of a trial table whose regions are single voxels, for the tests of every analysis."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import cma_neuro
from cma_neuro import interfaces
from tests.helpers import write, write_image

AFFINE = np.array([[1.0, 0, 0, -40], [0, 1, 0, -1], [0, 0, 1, -1], [0, 0, 0, 1]])


def map_columns(trials, columns, background, **question):
    """Map the `columns`, of which `background` are an atlas. The peaks get their columns' names."""
    volumes = np.zeros((2 * len(columns), 2, 2, len(trials)))
    volumes[::2, 0, 0] = trials[columns].T  # apart, so that each is a cluster of its own
    labels = np.zeros(volumes.shape[:3], np.int16)
    labels[::2, 0, 0] = [background.index(x) + 1 if x in background else 0 for x in columns]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_image(folder / "betas.nii", volumes, AFFINE)
        names = "".join(f"{index}\t{x}\n" for index, x in enumerate(background, 1))
        write(folder / "atlas.tsv", f"index\tname\n{names}")
        images = [f"betas.nii,{row + 1}" for row in range(len(trials))]
        table = write(folder / "trials.tsv", trials.drop(columns=columns).assign(image=images))
        atlas = write_image(folder / "atlas.nii", labels, AFFINE)
        estimates = map_images(table, atlas, folder, background=background, **question)
        return _name_peaks(cma_neuro.load_result(estimates), columns)


def map_images(table, atlas, folder, **question):
    """Run the steps of a map in `folder`, without a report. Returns the path of the estimates."""

    def run(interface, **inputs):
        return getattr(interfaces, interface)(**inputs).run(cwd=folder).outputs

    betas = run("ExtractRegionBetas", trial_file=table, image_column="image", atlas=atlas)
    asked = {"trial_files": [betas.betas_file], **question}
    plan = run("PlanVoxelSearch", **asked)
    [runs], [voxels] = plan.run_spans, plan.voxel_spans
    files = {"plan_file": plan.plan_file}
    files["product_files"] = [run("ReduceBetaSeries", span=runs, **files).chunk_file]
    chunk = run("FitVoxels", span=voxels, **files, **question).chunk_file
    return run("WriteVoxelMaps", chunk_files=[chunk], **files, **asked).estimates_file


def _name_peaks(result, columns):
    peaks = result.table("peaks")
    places = zip(peaks["mediator"], peaks["x_mm"] - AFFINE[0, 3], strict=True)
    names = {peak: columns[round(x / 2)] for peak, x in places}
    makers = {x: result.table(x).replace({"mediator": names}).copy for x in result.table_names}
    about = replace(
        result.description, mediators=list(map(names.get, result.description.mediators))
    )
    return cma_neuro.MediationResult(result.settings, about, makers)
