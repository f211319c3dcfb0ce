"""The group level, from trial tables to the report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype import MapNode, Node, Workflow

from cma_neuro.interfaces import (
    FitMediation,
    FitVoxels,
    PlanVoxelSearch,
    ReduceBetaSeries,
    WriteReport,
    WriteVoxelMaps,
)
from cma_neuro.settings import MediationSettings
from cma_neuro.workflows.nodes import BASE_MEMORY_GB, by_name, make_identity_node


def init_group_wf(
    question: MediationSettings | None = None,
    *,
    output_dir: str | Path | None = None,
    bids_dir: str | Path | None = None,
    label: str | None = None,
    subset: str = "",
    skipped_files: Sequence[Path] = (),
    notes: Sequence[str] = (),
    n_threads: int = 1,
    n_values: int = 15_000_000,
    name: str = "group_wf",
) -> Workflow:
    """Build the workflow that fits the mediation model to trial tables, and writes the report.

    Its nodes are ``fit``, a `FitMediation`, and ``report``, a `WriteReport`. If the mediator is
    ``"voxels"``, the four interfaces that map voxels take the place of ``fit``.

    Parameters
    ----------
    question : cma_neuro.settings.MediationSettings, optional
        The columns and the methods. By default the columns are those named `treatment`,
        `mediator` and `outcome`.
    output_dir : path, optional
        A derivatives folder to write to. By default the outputs stay in the working directory.
    bids_dir, label, subset, skipped_files, notes : optional
        The inputs of `FitMediation` that have these names.
    n_threads : int, default 1
        Processors for the bootstrap. The results do not depend on it.
    n_values : int, default 15,000,000
        Rows times columns of all the tables. It only sets the memory that the fit asks Nipype for.
    name : str, default "group_wf"
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        Its ``inputnode`` takes `trial_files`: tables with one row per trial, from `init_run_wf` or
        from anywhere else. To map voxels, each needs its beta series beside it. Its ``outputnode``
        has the `estimates_file`, which `cma_neuro.load_result` opens, and the `report_file`.

    Examples
    --------
    >>> from cma_neuro.settings import MediationSettings
    >>> from cma_neuro.workflows import init_group_wf
    >>> question = MediationSettings(
    ...     treatment="trial_type", treated="stop", mediator="preSMA", outcome="M1"
    ... )
    >>> workflow = init_group_wf(question)
    >>> workflow.inputs.inputnode.trial_files = ["sub-01_betas.tsv", "sub-02_betas.tsv"]
    >>> workflow.list_node_names()
    ['fit', 'inputnode', 'outputnode', 'report']
    """
    question = question or MediationSettings()
    folder = output_dir and str(Path(output_dir).absolute())
    inputs = question.model_dump(mode="json") | {
        "output_dir": folder,
        "bids_dir": bids_dir and str(Path(bids_dir).absolute()),
        "label": label,
        "subset": subset,
        "skipped_files": list(map(str, skipped_files)),
        "notes": list(notes),
    }
    fit_gb = BASE_MEMORY_GB + 0.3 + 40e-9 * n_values

    workflow = Workflow(name=name)
    inputnode = make_identity_node("inputnode", ["trial_files"])
    if question.searches_voxels:
        fit = _connect_voxel_search(workflow, inputnode, inputs, fit_gb)
    else:
        fit = Node(FitMediation(**inputs, num_threads=n_threads), name="fit", mem_gb=fit_gb)
    writer = WriteReport(output_dir=folder)
    report = Node(writer, name="report", mem_gb=BASE_MEMORY_GB + 0.4)
    outputnode = make_identity_node("outputnode", ["estimates_file", "report_file"])
    workflow.connect([
        (inputnode, fit, by_name("trial_files")),
        (fit, report, by_name("estimates_file")),
        (fit, outputnode, by_name("estimates_file")),
        (report, outputnode, by_name("report_file")),
    ])  # fmt: skip
    return workflow


def _connect_voxel_search(
    workflow: Workflow, inputnode: Node, inputs: dict[str, Any], table_gb: float
) -> Node:
    """Add nodes that reduce the runs and then fit the voxels, in chunks. Return the last one."""
    chunk_gb = BASE_MEMORY_GB + 0.3
    plan = Node(PlanVoxelSearch(**inputs), name="plan", mem_gb=table_gb)
    reduce = MapNode(ReduceBetaSeries(), iterfield="span", name="reduce", mem_gb=chunk_gb)
    question = {name: inputs[name] for name in MediationSettings.model_fields}
    fit = MapNode(FitVoxels(**question), iterfield="span", name="fit_voxels", mem_gb=chunk_gb)
    maps = Node(WriteVoxelMaps(**inputs), name="maps", mem_gb=table_gb)
    workflow.connect([
        (inputnode, plan, by_name("trial_files")),
        (plan, reduce, [("plan_file", "plan_file"), ("run_spans", "span")]),
        (plan, fit, [("plan_file", "plan_file"), ("voxel_spans", "span")]),
        (plan, maps, by_name("plan_file")),
        (reduce, fit, [("chunk_file", "product_files")]),
        (reduce, maps, [("chunk_file", "product_files")]),
        (fit, maps, [("chunk_file", "chunk_files")]),
    ])  # fmt: skip
    return maps
