"""One run, from its BOLD file to its trial table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from nipype import Merge, Node, Workflow

from cma_neuro.bids.discovery import BoldRun
from cma_neuro.first_level.study import ParticipantLevel
from cma_neuro.interfaces import (
    EstimateBetaSeries,
    EstimateTrialBetas,
    ExtractROITimeSeries,
    ScoreResponseShapes,
)
from cma_neuro.regions.images import Series
from cma_neuro.settings import RegionSettings, TrialModel
from cma_neuro.workflows.nodes import BASE_MEMORY_GB, by_name, make_identity_node

_IMAGES = ["bold_file", "mask_file"]
_TABLES = ["events_file", "confounds_file"]
_LABELS = ["participant", "session", "run"]
#: Memory for the blocks of voxels that a beta series fits at once, with their copies.
_BETA_SERIES_GB = 0.3


def init_run_wf(
    regions: RegionSettings | None = None,
    model: TrialModel | None = None,
    *,
    output_dir: str | Path | None = None,
    save_beta_series: bool = False,
    datasets: dict[str, str] | None = None,
    n_voxels: int = 1_100_000,
    n_volumes: int = 1000,
    name: str = "run_wf",
) -> Workflow:
    """Build the workflow that takes one run from its BOLD file to a beta for each trial and region.

    Its nodes are ``extract``, an `ExtractROITimeSeries`, and ``betas``, an `EstimateTrialBetas`.

    Parameters
    ----------
    regions : cma_neuro.settings.RegionSettings, optional
        The regions to extract. Without it, set `rois` or `atlas` on the node ``extract``.
    model : cma_neuro.settings.TrialModel, optional
        How the betas are estimated; by default ``TrialModel()``. With ``hrf="fitted"`` the
        response shapes come from this run alone, whereas `init_cma_wf` fits them to all of a
        participant's runs.
    output_dir : path, optional
        A derivatives folder to write to. By default the outputs stay in the working directory.
    save_beta_series : bool, default False
        Also write every voxel's betas beside the trial table, as a map of voxels needs.
    datasets : dict of str to str, optional
        As for `ExtractROITimeSeries`.
    n_voxels, n_volumes : int
        The size of the run. It only sets the memory that the nodes ask Nipype for.
    name : str, default "run_wf"
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        Its ``inputnode`` takes these inputs of the two interfaces: `bold_file`, `events_file` and
        `confounds_file`, and optionally `mask_file`, `metadata`, `participant`, `session` and
        `run`. Its ``outputnode`` has their `timeseries_file` and `betas_file`. The latter is for
        the `trial_files` of `init_group_wf`.

    Examples
    --------
    >>> from cma_neuro.settings import RegionSettings, TrialModel
    >>> from cma_neuro.workflows import init_run_wf
    >>> regions = RegionSettings(rois={"preSMA": "sphere:0,14,52,8", "M1": "sphere:-38,-22,56,8"})
    >>> workflow = init_run_wf(regions, TrialModel(confounds="motion24"))
    >>> workflow.inputs.inputnode.bold_file = "sub-01_task-stop_desc-preproc_bold.nii.gz"
    >>> workflow.list_node_names()
    ['betas', 'extract', 'inputnode', 'outputnode']
    """
    regions, model = regions or RegionSettings(), model or TrialModel()
    steps = _make_nodes(regions, model, output_dir, save_beta_series, datasets, n_voxels, n_volumes)
    inputnode = make_identity_node("inputnode", [*_IMAGES, *_TABLES, "metadata", *_LABELS])
    outputnode = make_identity_node("outputnode", ["timeseries_file", "betas_file"])
    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, steps.extract, by_name(*_IMAGES, "metadata", *_LABELS)),
        (inputnode, steps.betas, by_name(*_TABLES, *_LABELS, *_IMAGES * save_beta_series)),
        (steps.extract, steps.betas, by_name("timeseries_file")),
        (steps.extract, outputnode, by_name("timeseries_file")),
        (steps.betas, outputnode, by_name("betas_file")),
    ])  # fmt: skip
    return workflow


class _RunNodes(NamedTuple):
    """One run's nodes, with their settings and not yet connected."""

    extract: Node
    betas: Node
    shapes: Node | None  #: only for a fitted response


def _make_nodes(
    regions: RegionSettings,
    model: TrialModel,
    output_dir: str | Path | None,
    save_beta_series: bool,
    datasets: dict[str, str] | None,
    n_voxels: int,
    n_volumes: int,
) -> _RunNodes:
    """Make one run's nodes, each with the memory that a run of this size needs."""
    folder = output_dir and str(Path(output_dir).absolute())
    shared = {"output_dir": folder, "datasets": datasets}
    image_gb = 120e-9 * n_voxels  # the atlas while it is resampled, and a few volumes
    extract = Node(
        ExtractROITimeSeries(**regions.absolute().model_dump(mode="json"), **shared),
        name="extract",
        mem_gb=BASE_MEMORY_GB + image_gb,
    )
    inputs = model.model_dump(mode="json") | shared
    model_gb = BASE_MEMORY_GB + 50e-9 * n_volumes**2
    betas = Node(
        (EstimateBetaSeries if save_beta_series else EstimateTrialBetas)(**inputs),
        name="betas",
        mem_gb=model_gb + save_beta_series * (_BETA_SERIES_GB + image_gb / 4),
    )
    if model.hrf != "fitted":
        return _RunNodes(extract, betas, None)
    return _RunNodes(extract, betas, Node(ScoreResponseShapes(**inputs), "shapes", mem_gb=model_gb))


def _describe_run(level: ParticipantLevel, run: BoldRun) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give the arguments of `init_run_wf` for a run, and the inputs of its nodes."""
    series = Series(run.bold)
    arguments = {
        "regions": level.regions,
        "model": level.model,
        "output_dir": level.output_dir,
        "save_beta_series": level.save_beta_series,
        "datasets": level.datasets,
        "n_voxels": series.size,
        "n_volumes": series.n_volumes,
    }
    files = zip(_IMAGES + _TABLES, (run.bold, run.mask, run.events, run.confounds), strict=True)
    inputs = {field: str(path.absolute()) for field, path in files if path}
    return arguments, {"metadata": run.metadata, **inputs}


def add_runs(
    workflow: Workflow, level: ParticipantLevel, runs: Mapping[str, BoldRun]
) -> list[Workflow]:
    """Add a workflow for each run, under its name. Its `outputnode` has the `betas_file`."""
    added = []
    for name, run in runs.items():
        arguments, inputs = _describe_run(level, run)
        added.append(init_run_wf(**arguments, name=name))
        added[-1].get_node("inputnode").inputs.trait_set(**inputs)
    workflow.add_nodes(added)
    return added


def add_fitted_runs(
    workflow: Workflow, level: ParticipantLevel, runs: Mapping[str, BoldRun]
) -> list[Workflow]:
    """Add runs whose response is fitted, so that each one's betas wait for the series of all.

    A run is two workflows, since Nipype allows no circle between workflows. Returns the second.
    """
    name = f"shapes_of_{next(iter(runs))}"
    evidence = Node(Merge(len(runs)), name=name, run_without_submitting=True, mem_gb=0.01)
    second_halves = []
    for slot, (name, run) in enumerate(runs.items(), 1):
        arguments, inputs = _describe_run(level, run)
        steps = _make_nodes(**arguments)
        for node in filter(None, steps):
            taken = inputs.keys() & node.inputs.copyable_trait_names()
            node.inputs.trait_set(**{field: inputs[field] for field in taken})
        first, second = Workflow(name=f"{name}_series"), Workflow(name=name)
        first.connect([(steps.extract, steps.shapes, by_name("timeseries_file"))])
        outputnode = make_identity_node("outputnode", ["betas_file"])
        second.connect([(steps.betas, outputnode, by_name("betas_file"))])
        workflow.connect([
            (first, evidence, [("shapes.hrf_file", f"in{slot}")]),
            (first, second, [("extract.timeseries_file", "betas.timeseries_file")]),
            (evidence, second, [("out", "betas.hrf_files")]),
        ])  # fmt: skip
        second_halves.append(second)
    return second_halves
