"""The interfaces of the group level."""

from typing import Any

from nipype.interfaces.base import (
    Directory,
    File,
    InputMultiObject,
    OutputMultiObject,
    traits,
)

from cma_neuro.config.options import MediationOptions
from cma_neuro.group.estimates_job import GroupJob, group_outputs
from cma_neuro.interfaces.base import Interface, LabelledInputSpec, OutputDirInputSpec, OutputSpec
from cma_neuro.interfaces.option_traits import with_options
from cma_neuro.report.report_job import ReportJob
from cma_neuro.settings import MediationSettings


@with_options(MediationOptions)
class QuestionInputSpec(LabelledInputSpec):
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
            notes=list(self.given("notes") or []),
            bids_dir=self.path("bids_dir"),
            n_jobs=n_jobs,
            subset=self.given("subset") or "",
        )


class _FitInputSpec(QuestionInputSpec):
    num_threads = traits.Int(
        1,
        usedefault=True,
        nohash=True,
        desc="Processors for reading and fitting; the results do not depend on it.",
    )


class EstimatesOutputSpec(OutputSpec):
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
    output_spec = EstimatesOutputSpec

    def compute(self) -> dict[str, Any]:
        return {"estimates_file": self.inputs.job(self.inputs.num_threads).run()}


class _ReportInputSpec(OutputDirInputSpec):
    estimates_file = File(
        exists=True,
        mandatory=True,
        desc="The estimates from FitMediation, with the other tables beside them.",
    )
    num_threads = traits.Int(
        1, usedefault=True, nohash=True, desc="How many figures to draw at once."
    )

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
        return {"report_file": job.run(self.inputs.num_threads), "figure_files": job.figure_files()}
