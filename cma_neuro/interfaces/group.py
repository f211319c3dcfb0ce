"""The interfaces of the group level."""

from functools import partial
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    Directory,
    File,
    InputMultiObject,
    OutputMultiObject,
    traits,
)

from cma_neuro.bids.derivatives import sidecar_path
from cma_neuro.config.options import MediationOptions
from cma_neuro.config.simulation import PlanOptions
from cma_neuro.group.fit.voxel_maps import fit_chunk, write_maps
from cma_neuro.group.fit.voxel_moments import VoxelPlan
from cma_neuro.group.job import GroupJob, group_outputs
from cma_neuro.interfaces.base import (
    InputSpec,
    Interface,
    LabelledInputSpec,
    OutputDirInputSpec,
    OutputSpec,
    add_options,
)
from cma_neuro.io.files import fingerprint
from cma_neuro.planning.plan import PlanSettings, plan
from cma_neuro.reporting.job import ReportJob
from cma_neuro.settings import MediationSettings


@add_options(MediationOptions)
class _QuestionInputSpec(LabelledInputSpec):
    trial_files = InputMultiObject(
        File(exists=True), mandatory=True, desc="Tables with one row per trial: TSV, CSV or xlsx."
    )
    subset = traits.Str(
        desc="Says which part of a study the tables are, such as 'patients'. Without a label, the "
        "same question of the whole study then leaves this result alone."
    )
    skipped_files = traits.List(
        File(exists=True),
        desc="The JSON records of runs that were skipped, for the quality table to list.",
    )
    notes = traits.List(traits.Str, desc="Warnings of your own, to keep with the result.")
    bids_dir = Directory(
        desc="The raw data set, whose participants.tsv, sessions.tsv and scans.tsv may supply "
        "covariates and a moderator. By default, the one that the runs' events came from.",
    )

    def digest_contents(self) -> str:
        return self.job().fingerprint

    def job(self, n_jobs: int = 1) -> GroupJob:
        files = self.paths("trial_files")
        return GroupJob(
            files,
            self.settings(MediationSettings),
            group_outputs(self.destination(), self.given("label"), files),
            skipped=self.paths("skipped_files"),
            notes=list(self.given("notes", [])),
            bids_dir=self.path("bids_dir"),
            n_jobs=n_jobs,
            subset=self.given("subset", ""),
        )


class _FitInputSpec(_QuestionInputSpec):
    num_threads = traits.Int(
        1,
        usedefault=True,
        nohash=True,
        desc="Processors for reading and fitting; the results do not depend on it.",
    )


class _EstimatesOutputSpec(OutputSpec):
    estimates_file = File(
        exists=True, desc="TSV of the estimates. The other tables and the sidecars lie beside it."
    )


class FitMediation(Interface):
    """Fit the mediation model to trial tables, with intervals and diagnostics.

    This is `cma_neuro.fit`, which explains the model and the methods, as a Nipype interface. The
    tables may come from `EstimateTrialBetas` or from anywhere else. `cma_neuro.load_result` opens
    the output, and `WriteReport` makes a report of it.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import cma_neuro
    >>> from cma_neuro.interfaces import FitMediation
    >>> from cma_neuro.simulate import simulate_trials
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = Path(folder, "trials.csv")
    ...     simulate_trials(n_participants=5).to_csv(table, index=False)
    ...     fit = FitMediation(trial_files=[table], methods=["nc", "kkb"], n_boot=0)
    ...     cma_neuro.load_result(fit.run(cwd=folder).outputs.estimates_file)
    <MediationResult of 1 mediator(s) by nc, kkb>
    """

    input_spec = _FitInputSpec
    output_spec = _EstimatesOutputSpec

    def compute(self) -> dict[str, Any]:
        return {"estimates_file": self.inputs.job(self.inputs.num_threads).run()}


class _ReportInputSpec(OutputDirInputSpec):
    estimates_file = File(
        exists=True,
        mandatory=True,
        desc="The estimates from FitMediation, with the other tables beside them.",
    )
    num_threads = traits.Int(1, nohash=True, desc="Ignored: one process draws all the figures.")

    def digest_contents(self) -> str:
        return self.job().fingerprint

    def job(self) -> ReportJob:
        return ReportJob(self.path("estimates_file"), self.destination())


class _ReportOutputSpec(OutputSpec):
    report_file = File(exists=True, desc="The report: one HTML file that works offline.")
    figure_files = OutputMultiObject(File(exists=True), desc="The report's figures as SVG.")


class WriteReport(Interface):
    """Write the HTML report of a fitted analysis, and its figures as SVG.

    The report has the estimates, the claim that they allow, the warnings, the diagnostics and a
    methods text for a paper.

    Examples
    --------
    >>> from nipype import Node, Workflow
    >>> from cma_neuro.interfaces import FitMediation, WriteReport
    >>> fit, report = Node(FitMediation(), "fit"), Node(WriteReport(), "report")
    >>> Workflow("group").connect(fit, "estimates_file", report, "estimates_file")
    """

    input_spec = _ReportInputSpec
    output_spec = _ReportOutputSpec

    def compute(self) -> dict[str, Any]:
        job = self.inputs.job()
        return {"report_file": job.run(), "figure_files": job.figure_files()}


_span = partial(traits.Tuple, traits.Int, traits.Int)


class _VoxelPlanOutputSpec(OutputSpec):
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
    """

    input_spec = _QuestionInputSpec
    output_spec = _VoxelPlanOutputSpec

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
    `PlanVoxelSearch`, as a MapNode over `span`.
    """

    input_spec = _ReduceInputSpec
    output_spec = _ChunkOutputSpec

    def compute(self) -> dict[str, Any]:
        plan = VoxelPlan.load(self.inputs.path("plan_file"))
        runs = list(range(*self.inputs.span))
        return {"chunk_file": plan.reduce(runs, Path.cwd() / "products.bin")}


@add_options(MediationOptions)
class _FitVoxelsInputSpec(_ProductInputs):
    span = _span(mandatory=True, desc="The voxels to fit: one of the plan's voxel_spans.")


class FitVoxels(Interface):
    """Fit the mediation model to a chunk of voxels, with each voxel in turn as the mediator.

    This is the third step in mapping voxels. Run it for each of the `voxel_spans` of
    `PlanVoxelSearch`, with the same question.
    """

    input_spec = _FitVoxelsInputSpec
    output_spec = _ChunkOutputSpec

    def compute(self) -> dict[str, Any]:
        plan, chunk = VoxelPlan.load(self.inputs.path("plan_file")), range(*self.inputs.span)
        settings = self.inputs.settings(MediationSettings)
        products, path = self.inputs.paths("product_files"), Path.cwd() / "statistics.npy"
        return {"chunk_file": fit_chunk(plan, products, chunk, settings, path)}


class _MapsInputSpec(_QuestionInputSpec, _ProductInputs):
    chunk_files = InputMultiObject(
        File(exists=True),
        mandatory=True,
        desc="The output of each FitVoxels, in the order of the plan's voxel_spans.",
    )


class WriteVoxelMaps(Interface):
    """Correct the voxels' p-values for the search, and write the maps and the peaks' estimates.

    This is the last step in mapping voxels. Give it the tables and the question that
    `PlanVoxelSearch` had. The maps are NIfTI files beside `estimates_file`.
    """

    input_spec = _MapsInputSpec
    output_spec = _EstimatesOutputSpec

    def compute(self) -> dict[str, Any]:
        plan = VoxelPlan.load(self.inputs.path("plan_file"))
        products, chunks = self.inputs.paths("product_files"), self.inputs.paths("chunk_files")
        return {"estimates_file": write_maps(self.inputs.job(), plan, products, chunks)}


@add_options(PlanOptions)
class _PlanInputSpec(LabelledInputSpec):
    estimates_file = File(
        exists=True,
        desc="The estimates of a pilot study, from FitMediation, with the other tables beside "
        "them. By default, the plan starts from values like a stop-signal task's.",
    )

    def digest_contents(self) -> str:
        pilot = self.path("estimates_file")
        return fingerprint(sidecar_path(pilot)) if pilot else ""


class _PlanOutputSpec(OutputSpec):
    power_file = File(exists=True, desc="TSV of the power, with a row for each size of study.")
    figure_file = File(exists=True, desc="SVG plot of the power against the participants.")


class PlanStudy(Interface):
    """Find the power of a study to come, and its chance of identifying the confounding δ.

    This is `cma_neuro.plan` as a Nipype interface. `cma_neuro.Plan` explains the table's columns.
    """

    input_spec = _PlanInputSpec
    output_spec = _PlanOutputSpec

    def compute(self) -> dict[str, Any]:
        inputs = self.inputs
        planned = plan(inputs.path("estimates_file"), **dict(inputs.settings(PlanSettings)))
        table = planned.save(inputs.destination(), inputs.given("label"))
        return {"power_file": table, "figure_file": table.with_suffix(".svg")}
