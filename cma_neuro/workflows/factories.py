"""The workflows of one run, of the group level, and of a whole study."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, MapNode, Merge, Node, Workflow

from cma_neuro import interfaces
from cma_neuro.bids.discovery import BoldRun
from cma_neuro.bids.names import BidsName
from cma_neuro.first_level.study import ParticipantLevel
from cma_neuro.regions.images import Series
from cma_neuro.settings import MediationSettings, RegionSettings, TrialModel

#: The memory that any node needs: Python with Nipype, pandas and nibabel loaded.
_BASE_GB = 0.2
#: Memory for the blocks of voxels that a beta series fits at once, with their copies.
_BETA_SERIES_GB = 0.3
_IMAGES = ["bold_file", "mask_file"]
_TABLES = ["events_file", "confounds_file"]
_LABELS = ["participant", "session", "run"]

_Connections = list[tuple[Node, Node | Workflow, list[tuple[str, str]]]]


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
    shared = {"output_dir": output_dir and Path(output_dir).absolute(), "datasets": datasets}
    extract, betas = _make_run_nodes(regions, model, shared, save_beta_series, n_voxels, n_volumes)
    inputnode = _make_identity_node("inputnode", [*_IMAGES, *_TABLES, "metadata", *_LABELS])
    outputnode = _make_identity_node("outputnode", ["timeseries_file", "betas_file"])
    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, extract, _by_name(*_IMAGES, "metadata", *_LABELS)),
        (inputnode, betas, _by_name(*_TABLES, *_LABELS)),
        (extract, betas, _by_name("timeseries_file")),
        (extract, outputnode, _by_name("timeseries_file")),
        (betas, outputnode, _by_name("betas_file")),
    ])  # fmt: skip
    if save_beta_series:
        workflow.connect([(inputnode, betas, _by_name(*_IMAGES))])
    return workflow


def _make_run_nodes(
    regions: RegionSettings,
    model: TrialModel,
    shared: dict[str, Any],
    save_beta_series: bool,
    n_voxels: int,
    n_volumes: int,
    suffix: str = "",
) -> tuple[Node, Node]:
    """Make a run's nodes for its series and its betas, with the memory that its size needs."""
    image_gb = 120e-9 * n_voxels  # the atlas while it is resampled, and a few volumes
    model_gb = 50e-9 * n_volumes**2
    estimate = interfaces.EstimateBetaSeries if save_beta_series else interfaces.EstimateTrialBetas
    if save_beta_series:
        model_gb += _BETA_SERIES_GB + image_gb / 4
    extract = interfaces.ExtractROITimeSeries(
        **regions.absolute().model_dump(mode="json"), **shared
    )
    return (
        Node(extract, f"extract{suffix}", mem_gb=_BASE_GB + image_gb),
        Node(estimate(**dict(model), **shared), f"betas{suffix}", mem_gb=_BASE_GB + model_gb),
    )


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
    fit_gb = _BASE_GB + 0.3 + 40e-9 * n_values

    workflow = Workflow(name=name)
    inputnode = _make_identity_node("inputnode", ["trial_files"])
    if question.searches_voxels:
        fit = _connect_voxel_search(workflow, inputnode, inputs, fit_gb)
    else:
        fit = Node(interfaces.FitMediation(**inputs, num_threads=n_threads), "fit", mem_gb=fit_gb)
    writer = interfaces.WriteReport(output_dir=folder)
    report = Node(writer, name="report", mem_gb=_BASE_GB + 0.4)
    outputnode = _make_identity_node("outputnode", ["estimates_file", "report_file"])
    workflow.connect([
        (inputnode, fit, _by_name("trial_files")),
        (fit, report, _by_name("estimates_file")),
        (fit, outputnode, _by_name("estimates_file")),
        (report, outputnode, _by_name("report_file")),
    ])  # fmt: skip
    return workflow


def _connect_voxel_search(
    workflow: Workflow, inputnode: Node, inputs: dict[str, Any], table_gb: float
) -> Node:
    """Add nodes that reduce the runs and then fit the voxels, in chunks. Return the last one."""
    chunk_gb = _BASE_GB + 0.3
    plan = Node(interfaces.PlanVoxelSearch(**inputs), name="plan", mem_gb=table_gb)
    reduce = MapNode(interfaces.ReduceBetaSeries(), "span", name="reduce", mem_gb=chunk_gb)
    question = {name: inputs[name] for name in MediationSettings.model_fields}
    fit = MapNode(interfaces.FitVoxels(**question), "span", name="voxels", mem_gb=chunk_gb)
    maps = Node(interfaces.WriteVoxelMaps(**inputs), name="maps", mem_gb=table_gb)
    workflow.connect([
        (inputnode, plan, _by_name("trial_files")),
        (plan, reduce, [("plan_file", "plan_file"), ("run_spans", "span")]),
        (plan, fit, [("plan_file", "plan_file"), ("voxel_spans", "span")]),
        (plan, maps, _by_name("plan_file")),
        (reduce, fit, [("chunk_file", "product_files")]),
        (reduce, maps, [("chunk_file", "product_files")]),
        (fit, maps, [("chunk_file", "chunk_files")]),
    ])  # fmt: skip
    return maps


def init_cma_wf(
    runs: Sequence[BoldRun],
    output_dir: str | Path,
    regions: RegionSettings,
    model: TrialModel | None = None,
    question: MediationSettings | None = None,
    *,
    save_beta_series: bool = False,
    datasets: dict[str, str] | None = None,
    label: str | None = None,
    subset: str = "",
    skipped_files: Sequence[Path] = (),
    notes: Sequence[str] = (),
    n_threads: int = 1,
    name: str = "cma_wf",
) -> Workflow:
    """Build the workflow of a whole study, from preprocessed runs to the report.

    Each run gets the nodes of `init_run_wf`, and each participant gets a quality page. Given a
    question, all trial tables then go through `init_group_wf`. A run that is up to date gets
    no nodes.

    Parameters
    ----------
    runs : sequence of BoldRun
        The runs, as `cma_neuro.bids.discovery.find_runs` finds them.
    output_dir : path
        The derivatives folder to write to.
    regions : cma_neuro.settings.RegionSettings
        The regions to extract.
    model : cma_neuro.settings.TrialModel, optional
        How the betas are estimated; by default ``TrialModel()``. With ``hrf="fitted"`` the
        response shapes are fitted to all of a participant's `runs`, so a change to one of them
        redoes the betas of all.
    question : cma_neuro.settings.MediationSettings, optional
        The mediation to fit. Without it, the workflow ends with the trial tables and quality pages.
    save_beta_series : bool, default False
        Also write every voxel's betas. A question with ``mediator="voxels"`` turns this on.
    datasets : dict of str to str, optional
        As for `init_run_wf`. The one named ``"raw"`` is also the `bids_dir` of `init_group_wf`.
    label, subset, skipped_files, notes, n_threads : optional
        As for `init_group_wf`.
    name : str, default "cma_wf"
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        It has all its inputs, so give it a ``base_dir`` and call ``run``. With a question, later
        nodes can connect to ``group_wf.outputnode``.

    Raises
    ------
    CmaError
        If the header of a run's BOLD file cannot be read.

    Examples
    --------
    >>> import tempfile
    >>> from cma_neuro.bids.discovery import find_runs
    >>> from cma_neuro.settings import MediationSettings, RegionSettings
    >>> from cma_neuro.simulate import simulate_study
    >>> from cma_neuro.workflows import init_cma_wf
    >>> question = MediationSettings(
    ...     treatment="trial_type", treated="stop", mediator="preSMA", outcome="M1"
    ... )
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = simulate_study(folder, n_participants=3, n_runs=1, n_trials=10)
    ...     regions = RegionSettings(atlas=study / "sourcedata/atlas_dseg.nii.gz")
    ...     output_dir = study / "derivatives/cma-neuro"
    ...     workflow = init_cma_wf(find_runs(study).runs, output_dir, regions, question=question)
    >>> sum(name.startswith("betas") for name in workflow.list_node_names())
    3
    """
    root, model = Path(output_dir).absolute(), model or TrialModel()
    if question is not None:
        save_beta_series |= question.searches_voxels
        model = model.replace(treatment=question.treatment, moderator=question.moderator)
    level = ParticipantLevel(root, regions.absolute(), model, save_beta_series, datasets or {})
    by_subject = defaultdict(list)
    for run in level.pending(runs):
        by_subject[run.name.entities["sub"]].append(run)

    connections: _Connections = []  # made at once, since each call of connect visits every node
    betas_nodes: dict[BidsName, Node] = {}
    for number, (subject, own_runs) in enumerate(by_subject.items()):
        nodes = _add_runs(connections, level, own_runs, number)
        betas_nodes.update(zip([run.name for run in own_runs], nodes, strict=True))
        writer = interfaces.WriteQualityPage(output_dir=root, subject=subject)
        page = Node(writer, f"page_{number}", mem_gb=_BASE_GB, run_without_submitting=True)
        tables = _gather(connections, nodes, "betas_file", f"tables_{number}")
        connections.append((tables, page, [("out", "betas_files")]))

    if question is not None:
        group_wf = init_group_wf(
            question,
            output_dir=root,
            bids_dir=level.datasets.get("raw"),
            label=label,
            subset=subset,
            skipped_files=skipped_files,
            notes=notes,
            n_threads=n_threads,
        )
        sources = [betas_nodes.get(run.name) or level.outputs(run).betas for run in runs]
        tables = _gather(connections, sources, "betas_file", "all_tables")
        connections.append((tables, group_wf, [("out", "inputnode.trial_files")]))
    workflow = Workflow(name=name)
    workflow.connect(connections)
    return workflow


def _add_runs(
    connections: _Connections, level: ParticipantLevel, runs: Sequence[BoldRun], number: int
) -> list[Node]:
    """Connect the nodes of participant `number`'s runs, and return those that give the betas."""
    shared = {"output_dir": level.output_dir, "datasets": level.datasets}
    betas_nodes, shape_nodes = [], []
    for index, run in enumerate(runs):
        suffix = re.sub(r"\W", "_", f"_{number}_{index}_{run.name.scan_label}")
        series = Series(run.bold)
        size = series.size, series.n_volumes
        extract, betas = _make_run_nodes(
            level.regions, level.model, shared, level.save_beta_series, *size, suffix
        )
        images = _as_inputs(bold_file=run.bold, mask_file=run.mask)
        tables = _as_inputs(events_file=run.events, confounds_file=run.confounds)
        extract.inputs.trait_set(metadata=run.metadata, **images)
        betas.inputs.trait_set(**(tables | images if level.save_beta_series else tables))
        connections.append((extract, betas, _by_name("timeseries_file")))
        betas_nodes.append(betas)
        if level.model.hrf == "fitted":
            score = interfaces.ScoreResponseShapes(**dict(level.model), **shared, **tables)
            shape_nodes.append(Node(score, f"shapes{suffix}", mem_gb=betas.mem_gb))
            connections.append((extract, shape_nodes[-1], _by_name("timeseries_file")))
    if shape_nodes:  # each run's betas wait for the evidence of all
        evidence = _gather(connections, shape_nodes, "hrf_file", f"evidence_{number}")
        connections += [(evidence, betas, [("out", "hrf_files")]) for betas in betas_nodes]
    return betas_nodes


def _gather(
    connections: _Connections, sources: Sequence[Node | Path], output: str, name: str
) -> Node:
    """Add a node that lists files, each of which is there already or is a node's `output`."""
    merge = Node(Merge(len(sources)), name=name, run_without_submitting=True, mem_gb=0.01)
    for slot, source in enumerate(sources, 1):
        if isinstance(source, Path):
            setattr(merge.inputs, f"in{slot}", str(source))
        else:
            connections.append((source, merge, [(output, f"in{slot}")]))
    return merge


def _as_inputs(**files: Path | None) -> dict[str, Path]:
    return {name: path.absolute() for name, path in files.items() if path}


def _make_identity_node(name: str, fields: list[str]) -> Node:
    return Node(IdentityInterface(fields, mandatory_inputs=False), name=name)


def _by_name(*fields: str) -> list[tuple[str, str]]:
    """List the connections from these outputs to the inputs of the same names."""
    return [(field, field) for field in fields]
