"""The interfaces that map mediation over voxels, in the order in which they run."""

from functools import partial
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, traits

from cma_neuro.config.options import MediationOptions
from cma_neuro.group.fit.voxel_maps import fit_chunk, write_maps
from cma_neuro.group.fit.voxel_moments import VoxelPlan
from cma_neuro.interfaces.base import InputSpec, Interface, OutputSpec
from cma_neuro.interfaces.group_steps import EstimatesOutputSpec, QuestionInputSpec
from cma_neuro.interfaces.option_traits import with_options
from cma_neuro.settings import MediationSettings

_span = partial(traits.Tuple, traits.Int, traits.Int)


class _PlanOutputSpec(OutputSpec):
    plan_file = File(exists=True, desc="The voxels to test, with each run's treatment and outcome.")
    run_spans = traits.List(
        _span(), desc="The (start, stop) range of runs for each ReduceBetaSeries."
    )
    voxel_spans = traits.List(_span(), desc="The (start, stop) range of voxels for each FitVoxels.")


class PlanVoxelSearch(Interface):
    """Choose the voxels to test as mediators, and split the work into chunks.

    This is the first of four steps, before `ReduceBetaSeries`, `FitVoxels` and `WriteVoxelMaps`.
    `cma_neuro.workflows.init_group_wf` connects them. Each trial table needs its beta series
    beside it, as `EstimateBetaSeries` leaves them, or must come from `ExtractRegionBetas`. A voxel
    is chosen if it is in the brain in at least half of the runs, and never in the outcome region.

    Examples
    --------
    >>> from cma_neuro.interfaces import PlanVoxelSearch
    >>> plan = PlanVoxelSearch(
    ...     treatment="trial_type", treated="stop", mediator="voxels", outcome="M1"
    ... )
    """

    input_spec = QuestionInputSpec
    output_spec = _PlanOutputSpec

    def compute(self) -> dict[str, Any]:
        plan = VoxelPlan.make(self.inputs.job())
        return {
            "plan_file": plan.save(Path.cwd() / "plan.pkl"),
            "run_spans": plan.run_spans,
            "voxel_spans": plan.voxel_spans,
        }


class _PlanInputs(InputSpec):
    plan_file = File(exists=True, mandatory=True, desc="The plan from PlanVoxelSearch.")


class _ProductInputs(_PlanInputs):
    product_files = InputMultiObject(
        File(exists=True),
        mandatory=True,
        desc="The output of each ReduceBetaSeries, in the order of the plan's run_spans.",
    )


class _ReduceInputSpec(_PlanInputs):
    span = _span(mandatory=True, desc="The runs to read: one of the plan's run_spans.")


class _ChunkOutputSpec(OutputSpec):
    chunk_file = File(
        exists=True, desc="A NumPy file of this chunk's results, for the later steps."
    )


class ReduceBetaSeries(Interface):
    """Reduce some runs' beta series to the few cross-products per voxel that the model needs.

    This is the second step in mapping voxels. Run it for each of the `run_spans` of
    `PlanVoxelSearch`.

    Examples
    --------
    >>> from nipype import MapNode
    >>> from cma_neuro.interfaces import ReduceBetaSeries
    >>> reduce = MapNode(ReduceBetaSeries(), iterfield="span", name="reduce")
    """

    input_spec = _ReduceInputSpec
    output_spec = _ChunkOutputSpec

    def compute(self) -> dict[str, Any]:
        plan = VoxelPlan.load(self.inputs.path("plan_file"))
        runs = list(range(*self.inputs.span))
        return {"chunk_file": plan.reduce(runs, Path.cwd() / "products.bin")}


@with_options(MediationOptions)
class _FitVoxelsInputSpec(_ProductInputs):
    span = _span(mandatory=True, desc="The voxels to fit: one of the plan's voxel_spans.")


class FitVoxels(Interface):
    """Fit the mediation model to a chunk of voxels, with each voxel in turn as the mediator.

    This is the third step in mapping voxels. Run it for each of the `voxel_spans` of
    `PlanVoxelSearch`, with the same question.

    Examples
    --------
    >>> from nipype import MapNode
    >>> from cma_neuro.interfaces import FitVoxels
    >>> fit = MapNode(FitVoxels(mediator="voxels", outcome="M1"), iterfield="span", name="fit")
    """

    input_spec = _FitVoxelsInputSpec
    output_spec = _ChunkOutputSpec

    def compute(self) -> dict[str, Any]:
        plan, chunk = VoxelPlan.load(self.inputs.path("plan_file")), range(*self.inputs.span)
        settings = self.inputs.settings(MediationSettings)
        products, path = self.inputs.paths("product_files"), Path.cwd() / "statistics.npy"
        return {"chunk_file": fit_chunk(plan, products, chunk, settings, path)}


class _MapsInputSpec(QuestionInputSpec, _ProductInputs):
    chunk_files = InputMultiObject(
        File(exists=True),
        mandatory=True,
        desc="The output of each FitVoxels, in the order of the plan's voxel_spans.",
    )


class WriteVoxelMaps(Interface):
    """Correct the voxels' p-values for the search, and write the maps and the peaks' estimates.

    This is the last step in mapping voxels. Give it the tables and the question that
    `PlanVoxelSearch` had. The maps are NIfTI files beside `estimates_file`.

    Examples
    --------
    >>> from cma_neuro.interfaces import WriteVoxelMaps
    >>> maps = WriteVoxelMaps(
    ...     treatment="trial_type", treated="stop", mediator="voxels", outcome="M1"
    ... )
    """

    input_spec = _MapsInputSpec
    output_spec = EstimatesOutputSpec

    def compute(self) -> dict[str, Any]:
        plan = VoxelPlan.load(self.inputs.path("plan_file"))
        products, chunks = self.inputs.paths("product_files"), self.inputs.paths("chunk_files")
        return {"estimates_file": write_maps(self.inputs.job(), plan, products, chunks)}
