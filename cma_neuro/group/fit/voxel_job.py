"""The steps of a voxel map, divided among the workers of one machine."""

from pathlib import Path

from joblib import Parallel, delayed

from cma_neuro.group.estimates_job import GroupJob
from cma_neuro.group.fit.voxel_maps import fit_chunk, write_maps
from cma_neuro.group.fit.voxel_moments import VoxelPlan


def map_voxels(job: GroupJob, scratch: Path) -> Path:
    """Write the maps, unless they are up to date, and return the path of the peaks' estimates."""
    if job.is_current():
        return job.outputs.table("estimates")
    plan = VoxelPlan.make(job)
    parallel = Parallel(min(job.n_jobs, max(len(plan.run_spans), len(plan.voxel_spans))))
    products = parallel(
        delayed(plan.reduce)(list(range(start, stop)), scratch / f"products{start}.bin")
        for start, stop in plan.run_spans
    )
    chunks = parallel(
        delayed(fit_chunk)(plan, products, range(*span), job.settings, scratch / f"{span[0]}.npy")
        for span in plan.voxel_spans
    )
    return write_maps(job, plan, products, chunks)
