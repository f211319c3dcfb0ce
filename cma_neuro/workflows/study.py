"""A whole study: every run that needs work, each participant's page, and the group level."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype import Merge, Node, Workflow

from cma_neuro.bids.discovery import BoldRun
from cma_neuro.first_level.study import ParticipantLevel
from cma_neuro.interfaces import WriteQualityPage
from cma_neuro.settings import MediationSettings, RegionSettings, TrialModel
from cma_neuro.workflows.first_level import add_fitted_runs, add_runs
from cma_neuro.workflows.group import init_group_wf
from cma_neuro.workflows.nodes import BASE_MEMORY_GB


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

    Each run goes through `init_run_wf`, and each participant gets a quality page. Given a
    question, all trial tables then go through `init_group_wf`. A run whose outputs are up to date
    gets no nodes.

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
    >>> sum(name.endswith(".betas") for name in workflow.list_node_names())
    3
    """
    save_beta_series |= question is not None and question.searches_voxels
    root, model = Path(output_dir).absolute(), model or TrialModel()
    if question is not None:
        model = model.replace(treatment=question.treatment, moderator=question.moderator)
    level = ParticipantLevel(root, regions.absolute(), model, save_beta_series, datasets or {})
    workflow = Workflow(name=name)
    to_do = {run.name for run in level.pending(runs)}
    by_subject = defaultdict(list)
    for index, run in enumerate(runs):
        if run.name in to_do:
            by_subject[run.name.entities["sub"]].append(index)
    pending: dict[int, Workflow] = {}
    for indices in by_subject.values():
        named = {re.sub(r"\W", "_", f"run{x}_{runs[x].name.scan_label}"): runs[x] for x in indices}
        add = add_fitted_runs if model.hrf == "fitted" else add_runs
        pending.update(zip(indices, add(workflow, level, named), strict=True))

    def connect_tables(name: str, indices: Sequence[int], target: Any, field: str) -> None:
        """Give `target` the trial tables of some runs, whether they are there or yet to come."""
        tables = Node(Merge(len(indices)), name=name, run_without_submitting=True, mem_gb=0.01)
        for slot, index in enumerate(indices, 1):
            if index in pending:
                connections.append(
                    (pending[index], tables, [("outputnode.betas_file", f"in{slot}")])
                )
            else:
                setattr(tables.inputs, f"in{slot}", str(level.outputs(runs[index]).betas))
        connections.append((tables, target, [("out", field)]))

    connections: list[tuple[Any, Any, list[tuple[str, str]]]] = []
    for number, (subject, indices) in enumerate(by_subject.items()):
        writer = WriteQualityPage(output_dir=str(root), subject=subject)
        page = Node(writer, f"page_{number}", mem_gb=BASE_MEMORY_GB, run_without_submitting=True)
        connect_tables(f"tables_{number}", indices, page, "betas_files")

    if question is not None:
        group_wf = init_group_wf(
            question,
            output_dir=level.output_dir,
            bids_dir=level.datasets.get("raw"),
            label=label,
            subset=subset,
            skipped_files=skipped_files,
            notes=notes,
            n_threads=n_threads,
        )
        connect_tables("all_tables", range(len(runs)), group_wf, "inputnode.trial_files")
    if connections:
        workflow.connect(connections)
    return workflow
