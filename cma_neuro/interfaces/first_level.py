"""The interfaces of the participant level."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, InputMultiObject, traits

from cma_neuro.bids.derivatives import Destination, RunOutputs, list_files
from cma_neuro.bids.names import BidsName, read_metadata_beside
from cma_neuro.bids.timing import timing_metadata
from cma_neuro.config.declaration import declared
from cma_neuro.config.options import (
    CheckOptions,
    ImageOptions,
    RegionOptions,
    TableOptions,
    TrialModelOptions,
)
from cma_neuro.errors import UsageError
from cma_neuro.first_level.beta_images import ImageTableJob
from cma_neuro.first_level.beta_series import BetaSeriesJob
from cma_neuro.first_level.records import run_labels, run_outputs
from cma_neuro.first_level.region_series import ExtractionJob
from cma_neuro.first_level.run_betas import BetasJob, ShapeEvidence
from cma_neuro.interfaces.base import (
    InputSpec,
    Interface,
    LabelledInputSpec,
    OutputDirInputSpec,
    OutputSpec,
    add_options,
    inside_node,
)
from cma_neuro.reporting.quality_page import write_quality_page
from cma_neuro.settings import MediationSettings, RegionSettings, TrialModel


class _RunInputSpec(OutputDirInputSpec):
    participant = traits.Str(desc="The participant's label. By default, from the file's name.")
    session = traits.Str(desc="The session's label. By default, from the file's name.")
    run = traits.Str(desc="The run's label. By default, from the file's name.")
    datasets = traits.Dict(
        traits.Str,
        traits.Str,
        desc="The root folder of each data set that holds inputs, by a name such as 'raw'. "
        "Sidecars then cite those inputs as ``bids:<name>:<path>``.",
    )

    def digest_contents(self) -> str:
        return self.job().record.identity()

    def labels(self) -> dict[str, str]:
        given = {level: self.given(level) for level in ("participant", "session", "run")}
        return {level: label for level, label in given.items() if label}

    def locate_outputs(self, source: Path) -> RunOutputs:
        """Say where the outputs made from the file `source` go.

        Without `output_dir` there are no subfolders, and the participant may be unknown.
        """
        folder, labels = self.destination(), self.labels()
        if self.given("output_dir"):
            return run_outputs(folder, source, labels)
        if "participant" not in run_labels(source, labels):
            return RunOutputs(folder / BidsName(source).stem())
        return RunOutputs(folder / run_outputs(folder, source, labels).prefix.name)


class _ImageInputs(InputSpec):
    bold_file = File(
        exists=True,
        mandatory=True,
        desc="Preprocessed BOLD: 4D NIfTI, CIFTI .dtseries.nii, or "
        "either hemisphere's .func.gii with the other beside it.",
    )
    mask_file = File(exists=True, desc="The run's brain mask. By default, every voxel counts.")


@add_options(RegionOptions, CheckOptions)
class _ExtractInputSpec(_RunInputSpec, _ImageInputs):
    metadata = traits.Dict(
        desc="The keys on timing of the BOLD file's sidecar, such as RepetitionTime. By default, "
        "they are read from the JSON file beside it."
    )

    def job(self) -> ExtractionJob:
        bold, metadata = self.path("bold_file"), self.given("metadata")
        if metadata is None:
            metadata = read_metadata_beside(bold)
        return ExtractionJob(
            bold,
            self.path("mask_file"),
            self.settings(RegionSettings),
            self.locate_outputs(bold),
            timing_metadata(dict(metadata), {}),
            dict(self.given("datasets", {})),
            self.labels(),
        )


class _ExtractOutputSpec(OutputSpec):
    timeseries_file = File(
        exists=True, desc="TSV with one column per region, and a JSON sidecar beside it."
    )


class ExtractROITimeSeries(Interface):
    """Average a BOLD file over masks, spheres and atlas labels, for a time series of each region.

    Give `rois`, `atlas` or both. Regions are resampled to the file's grid by nearest neighbour and
    cut to the brain mask; voxels that are constant or not finite are left out. The series are raw
    means: `EstimateTrialBetas` deals with confounds and drift. The file is read once, as a stream.

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> from cma_neuro.interfaces import ExtractROITimeSeries
    >>> from cma_neuro.simulate import simulate_study
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = simulate_study(folder, n_participants=1, n_runs=1, n_trials=10)
    ...     extract = ExtractROITimeSeries(
    ...         bold_file=next(study.rglob("*_bold.nii.gz")),
    ...         atlas=study / "sourcedata/atlas_dseg.nii.gz",
    ...     )
    ...     list(pd.read_table(extract.run(cwd=folder).outputs.timeseries_file).columns)
    ['preSMA', 'M1', 'bystander1', 'bystander2']
    """

    input_spec = _ExtractInputSpec
    output_spec = _ExtractOutputSpec

    def compute(self) -> dict[str, Any]:
        return {"timeseries_file": self.inputs.job().run().timeseries}


@add_options(TrialModelOptions)
class _ModelInputSpec(_RunInputSpec):
    timeseries_file = File(
        exists=True,
        mandatory=True,
        desc="Table with one column per region and one row per volume, from ExtractROITimeSeries "
        "or elsewhere. Without a JSON sidecar, give repetition_time and slice_time_ref too.",
    )
    events_file = File(
        exists=True,
        mandatory=True,
        desc="Table of events: onset and duration in seconds, and any other columns.",
    )
    confounds_file = File(
        exists=True,
        desc="fMRIPrep's confounds table, SPM's ``rp_*.txt`` or FSL's ``.par``. It is needed "
        "unless confounds is 'none'.",
    )

    def job(self) -> BetasJob:
        series = self.path("timeseries_file")
        return BetasJob(
            series,
            self.path("events_file"),
            self.path("confounds_file"),
            self.settings(TrialModel),
            self.locate_outputs(series),
            dict(self.given("datasets", {})),
            self.labels(),
        )


class _ShapesOutputSpec(OutputSpec):
    hrf_file = File(exists=True, desc="JSON of the run's evidence for each response shape.")


class ScoreResponseShapes(Interface):
    """Score a library of haemodynamic response shapes against one run's region series.

    With ``hrf="fitted"``, this step lets a participant's runs share one shape for each region. Run
    it on each run, with the inputs of `EstimateTrialBetas`. Then give every run's `hrf_file` to
    each `EstimateTrialBetas`, as `hrf_files`. It always writes to the working directory.
    """

    input_spec = _ModelInputSpec
    output_spec = _ShapesOutputSpec

    def compute(self) -> dict[str, Any]:
        evidence = self.inputs.job().shape_evidence()
        return {"hrf_file": evidence.write(Path.cwd() / f"{evidence.run}_desc-hrf_evidence.json")}


class _BetasInputSpec(_ModelInputSpec):
    hrf_files = InputMultiObject(
        File(exists=True),
        desc="With hrf='fitted', the output of ScoreResponseShapes for each of the participant's "
        "runs. By default, the response shapes are fitted to this run alone.",
    )

    def job(self) -> BetasJob:
        job, paths = super().job(), self.paths("hrf_files")
        if paths and job.settings.hrf != "fitted":
            raise UsageError("hrf_files serve only to fit the response. Set hrf to 'fitted' too.")
        return replace(job, siblings=tuple(map(ShapeEvidence.read, paths)))


class _BetasOutputSpec(OutputSpec):
    betas_file = File(exists=True, desc="TSV with one row per trial, and a JSON sidecar beside it.")
    design_file = File(exists=True, desc="TSV of the design matrix.")


class EstimateTrialBetas(Interface):
    """Estimate each region's response to each trial of one run.

    The output is a trial table for `FitMediation`. `cma_neuro.trial_betas` does the same for
    tables in memory, and explains the model and the table's columns.

    Examples
    --------
    >>> from nipype import Node, Workflow
    >>> from cma_neuro.interfaces import EstimateTrialBetas, ExtractROITimeSeries
    >>> extract = Node(ExtractROITimeSeries(rois={"preSMA": "sphere:0,14,52,8"}), "extract")
    >>> betas = Node(EstimateTrialBetas(confounds=["motion24"], fd_threshold=0.9), "betas")
    >>> Workflow("run").connect(extract, "timeseries_file", betas, "timeseries_file")
    """

    input_spec = _BetasInputSpec
    output_spec = _BetasOutputSpec

    def compute(self) -> dict[str, Any]:
        return self._collect_files(self.inputs.job().run())

    def _collect_files(self, outputs: RunOutputs) -> dict[str, Any]:
        files = {"betas_file": outputs.betas, "design_file": outputs.design}
        if self.inputs.given("output_dir") or not inside_node():
            return files
        # The group level reads the run's series and regions too, so a DataSink must get them.
        extracted = list_files(self.inputs.path("timeseries_file"))
        copies = [Path(shutil.copy(path, outputs.betas.parent)) for path in extracted]
        return files | {"out_files": copies}


class _BetaSeriesInputSpec(_BetasInputSpec, _ImageInputs):
    def digest_contents(self) -> str:
        return self.voxel_job().record.identity()

    def voxel_job(self) -> BetaSeriesJob:
        return BetaSeriesJob(self.path("bold_file"), self.path("mask_file"), self.job())


class _BetaSeriesOutputSpec(_BetasOutputSpec):
    beta_series_file = File(exists=True, desc="4D image with one volume per row of betas_file.")


class EstimateBetaSeries(EstimateTrialBetas):
    """Do what `EstimateTrialBetas` does, and also fit that model to every voxel.

    The image of betas is what a map of voxels needs. Memory does not grow with the image, but the
    working directory needs room for one uncompressed run.
    """

    input_spec = _BetaSeriesInputSpec
    output_spec = _BetaSeriesOutputSpec

    def compute(self) -> dict[str, Any]:
        job = self.inputs.voxel_job()
        files = self._collect_files(job.betas.run())
        return files | {"beta_series_file": job.run(scratch=Path.cwd())}


class _QualityPageInputSpec(InputSpec):
    output_dir = Directory(
        mandatory=True, desc="The derivatives folder that holds the participant's runs."
    )
    subject = traits.Str(mandatory=True, desc="The participant's label, without sub-.")
    betas_files = InputMultiObject(
        File,
        desc="Trial tables that a workflow must finish first. Whichever are given, the page covers "
        "all of the participant's runs in the folder.",
    )


class _QualityPageOutputSpec(OutputSpec):
    page_file = File(exists=True, desc="The HTML page.")


class WriteQualityPage(Interface):
    """Write an HTML page on the quality of one participant's runs.

    The page shows each run's motion, censored volumes, coverage and timing, and its region series.
    It is made from what `EstimateTrialBetas` has written to `output_dir`.
    """

    input_spec = _QualityPageInputSpec
    output_spec = _QualityPageOutputSpec

    def compute(self) -> dict[str, Any]:
        return {"page_file": write_quality_page(self.inputs.destination(), self.inputs.subject)}


@add_options(RegionOptions, CheckOptions, TableOptions)
class _ImageInputSpec(LabelledInputSpec):
    trial_file = File(
        exists=True, mandatory=True, desc="A table with one row per trial: TSV, CSV or xlsx."
    )
    image_column = traits.Str(mandatory=True, desc=declared(ImageOptions)["image_column"].sentence)

    def digest_contents(self) -> str:
        return self.job().record.identity()

    def job(self) -> ImageTableJob:
        return ImageTableJob(
            self.path("trial_file"),
            self.image_column,
            self.settings(RegionSettings).absolute(),
            Destination(self.destination(), self.given("label")),
            self.settings(MediationSettings),
            keeps_all_columns=True,  # the question is not known yet
        )


class _ImageOutputSpec(OutputSpec):
    betas_file = File(
        exists=True, desc="The table with a column for each region, and a JSON sidecar beside it."
    )


class ExtractRegionBetas(Interface):
    """Add to a table of trials each region's beta, from each trial's image.

    This is `cma_neuro.region_betas` as a Nipype interface. Its output is for the `trial_files` of
    `FitMediation` or `cma_neuro.workflows.init_group_wf`, which then know where the regions lie,
    and take the atlas's as the background. A map of voxels needs no regions.

    Examples
    --------
    >>> from nipype import Node, Workflow
    >>> from cma_neuro.interfaces import ExtractRegionBetas, FitMediation
    >>> rois = {"pain": "weights:pain_signature.nii.gz"}
    >>> betas = Node(ExtractRegionBetas(image_column="image", rois=rois), "betas")
    >>> fit = Node(FitMediation(treatment="heat", mediator="pain", outcome="rating"), "fit")
    >>> Workflow("study").connect(betas, "betas_file", fit, "trial_files")
    """

    input_spec = _ImageInputSpec
    output_spec = _ImageOutputSpec

    def compute(self) -> dict[str, Any]:
        return {"betas_file": self.inputs.job().run().path}
