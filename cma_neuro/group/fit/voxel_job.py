"""The steps of a voxel map, divided among the workers of one machine."""

from pathlib import Path

from cma_neuro.group.estimates_job import GroupJob
from cma_neuro.group.fit.voxel_maps import fit_chunk, write_maps
from cma_neuro.group.fit.voxel_moments import VoxelPlan
from cma_neuro.runtime.workers import forked_map


def map_voxels(job: GroupJob, scratch: Path) -> Path:
    """Write the maps, unless they are up to date, and return the path of the peaks' estimates."""
    if job.is_current():
        return job.outputs.table("estimates")
    plan = VoxelPlan.make(job)

    def reduce(span: tuple[int, int]) -> Path:
        return plan.reduce(list(range(*span)), scratch / f"products{span[0]}.bin")

    def fit(span: tuple[int, int]) -> Path:
        path = scratch / f"statistics{span[0]}.npy"
        return fit_chunk(plan, products, range(*span), job.settings, path)

    products = forked_map(reduce, plan.run_spans, job.n_jobs)
    return write_maps(job, plan, products, forked_map(fit, plan.voxel_spans, job.n_jobs))
