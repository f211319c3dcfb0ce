"""Adds the runs of one participant to the workflow of a study."""

from collections.abc import Mapping

from nipype import Merge, Node, Workflow

from cma_neuro.bids.discovery import BoldRun
from cma_neuro.participant.participant_level import ParticipantLevel
from cma_neuro.regions.images import Series
from cma_neuro.workflows.nodes import by_name, make_identity_node
from cma_neuro.workflows.run_wf import init_run_wf, make_run_nodes


def _collect_inputs(run: BoldRun) -> dict[str, object]:
    """Give a run's files and timing by the names of the interfaces' inputs."""
    files = {
        "bold_file": run.bold,
        "mask_file": run.mask,
        "events_file": run.events,
        "confounds_file": run.confounds,
    }
    given = {field: str(path.absolute()) for field, path in files.items() if path}
    return {"metadata": run.metadata, **given}


def add_runs(
    workflow: Workflow, level: ParticipantLevel, runs: Mapping[str, BoldRun]
) -> list[Workflow]:
    """Add a workflow for each run, under its name. Its `outputnode` has the `betas_file`."""
    added = []
    for name, run in runs.items():
        series = Series(run.bold)
        run_wf = init_run_wf(
            level.regions,
            level.model,
            output_dir=level.output_dir,
            save_beta_series=level.save_beta_series,
            datasets=level.datasets,
            n_voxels=series.size,
            n_volumes=series.n_volumes,
            name=name,
        )
        run_wf.get_node("inputnode").inputs.trait_set(**_collect_inputs(run))
        added.append(run_wf)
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
        series = Series(run.bold)
        steps = make_run_nodes(
            level.regions,
            level.model,
            level.output_dir,
            level.save_beta_series,
            level.datasets,
            series.size,
            series.n_volumes,
        )
        for node in filter(None, steps):
            taken = node.inputs.copyable_trait_names()
            node.inputs.trait_set(
                **{key: x for key, x in _collect_inputs(run).items() if key in taken}
            )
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
