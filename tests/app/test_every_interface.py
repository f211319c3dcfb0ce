"""What every interface must do in other people's pipelines: iterate, and pass a DataSink."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from nipype import DataSink, MapNode, Node, Workflow

import cma_neuro
from cma_neuro import interfaces
from cma_neuro.simulate import simulate_study, simulate_trials
from tests.helpers import add_run, atlas_of, only, write, write_image

QUICK = {"methods": "kkb", "n_boot": 0}
QUESTION = {"treatment": "trial_type", "treated": "stop", "outcome": "M1", **QUICK}


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    """For each interface, two values of each input to iterate over, and the other inputs."""
    folder = tmp_path_factory.mktemp("inputs")
    study = simulate_study(folder / "study", n_participants=4, n_runs=1, n_trials=20)

    def find(pattern):
        return sorted(map(str, study.rglob(pattern)))

    def run(name, **inputs):
        return getattr(interfaces, name)(**inputs).run(cwd=folder).outputs

    bold, atlas, derived = find("*_bold.nii.gz"), atlas_of(study), folder / "derived"
    extracted = (
        run("ExtractROITimeSeries", bold_file=x, atlas=atlas, output_dir=derived) for x in bold
    )
    runs = {
        "timeseries_file": [each.timeseries_file for each in extracted],
        "events_file": find("*_events.tsv"),
        "confounds_file": find("*confounds_timeseries.tsv"),
    }
    betas = [
        run(
            "EstimateBetaSeries",
            bold_file=image,
            output_dir=derived,
            **dict(zip(runs, files, strict=True)),
        ).betas_file
        for image, *files in zip(bold, *runs.values(), strict=True)
    ]
    voxels = {"mediator": "voxels", **QUESTION}
    plan = run("PlanVoxelSearch", trial_files=betas, **voxels)
    chunks = {"plan_file": plan.plan_file}
    chunks["product_files"] = [run("ReduceBetaSeries", span=(0, 4), **chunks).chunk_file]
    fitted = [run("FitVoxels", span=plan.voxel_spans[0], **chunks, **voxels).chunk_file]
    trials = simulate_trials(n_participants=4, n_runs=1, n_trials=20)
    write_image(folder / "betas.nii", np.random.default_rng(0).normal(size=(3, 3, 3, 80)))
    tables = [str(write(folder / f"{x}.tsv", trials.assign(image="betas.nii"))) for x in "ab"]
    results = [str(cma_neuro.fit(trials, **QUICK).save(folder, name)) for name in "ab"]
    two_runs = {name: files[:2] for name, files in runs.items()}
    two_studies = {"trial_files": [betas, betas[:3]]}
    sizes = {"n_participants": 10, "n_studies": 10, "n_background": 0}
    return {
        "EstimateBetaSeries": (two_runs | {"bold_file": bold[:2]}, {}),
        "EstimateTrialBetas": (two_runs, {}),
        "ExtractROITimeSeries": ({"bold_file": bold[:2]}, {"atlas": atlas}),
        "ExtractRegionBetas": (
            {"trial_file": tables},
            {"image_column": "image", "rois": {"m": "sphere:3,3,3,3"}},
        ),
        "FitMediation": (two_studies | {"mediator": ["preSMA", "bystander1"]}, QUESTION),
        "FitVoxels": ({"span": [(0, 5), (5, 10)]}, chunks | voxels),
        "PlanStudy": ({"estimates_file": results, "B": [0.2, 0.4]}, sizes),
        "PlanVoxelSearch": (two_studies, voxels),
        "ReduceBetaSeries": ({"span": [(0, 2), (2, 4)]}, {"plan_file": plan.plan_file}),
        "ScoreResponseShapes": (two_runs, {"hrf": "fitted"}),
        "WriteQualityPage": ({"subject": ["01", "02"]}, {"output_dir": derived}),
        "WriteReport": ({"estimates_file": results}, {}),
        "WriteVoxelMaps": (
            {"label": ["a", "b"]},
            {"trial_files": betas, "chunk_files": fitted} | chunks | voxels,
        ),
    }


def run_into_sink(folder, workflow, node):
    """Run the workflow, delete its work folder, and return the folder of the sink."""
    sink = Node(DataSink(base_directory=str(folder / "sink")), "sink")
    workflow.connect(node, "out_files", sink, "results")
    workflow.base_dir = str(folder / "work")
    workflow.config["execution"]["crashdump_dir"] = str(folder)
    workflow.run("Linear")
    shutil.rmtree(folder / "work")
    return folder / "sink/results"


@pytest.mark.parametrize("name", interfaces.__all__)
@pytest.mark.usefixtures("undrawn")
def test_it_works_as_a_map_node_whose_files_go_through_a_data_sink(cases, tmp_path, name):
    iterated, fixed = cases[name]
    node = MapNode(getattr(interfaces, name)(**fixed), list(iterated), "step")
    node.inputs.trait_set(**iterated)
    stored = run_into_sink(tmp_path, Workflow("pipeline"), node)
    assert len(list(stored.iterdir())) == 2
    for path in stored.rglob("*.json"):
        listed = json.loads(path.read_text()).get("Files", [])
        assert [each for each in listed if not (path.parent / each).is_file()] == []
    estimates = list(stored.rglob("*_estimates.tsv"))
    assert len(estimates) == (2 if name in ("FitMediation", "WriteVoxelMaps") else 0)
    for path in estimates:
        assert "participants" in str(cma_neuro.load_result(path))
        assert Path(
            interfaces.WriteReport(estimates_file=path).run(cwd=tmp_path).outputs.report_file
        ).is_file()


def test_a_map_node_s_cache_notices_a_changed_sidecar(tmp_path):
    runs = [add_run(tmp_path, f"sub-0{number}_task-x") for number in (1, 2)]

    def repetition_times():
        extract = interfaces.ExtractROITimeSeries(rois={"m": "sphere:3,3,3,3"})
        node = MapNode(extract, "bold_file", "extract", base_dir=str(tmp_path / "work"))
        node.inputs.bold_file = [str(run.bold) for run in runs]
        sidecars = [Path(x).with_suffix(".json") for x in node.run().outputs.timeseries_file]
        return [json.loads(path.read_text())["Timing"]["RepetitionTime"] for path in sidecars]

    assert repetition_times() == [2, 2]
    write(runs[1].metadata, {"RepetitionTime": 3})
    assert repetition_times() == [2, 3]


def test_a_stored_trial_table_still_knows_where_its_regions_lie(tmp_path):
    run = add_run(tmp_path)
    rois = {"m": "sphere:0,3,3,3", "o": "sphere:3,3,3,3"}
    extract = Node(interfaces.ExtractROITimeSeries(bold_file=run.bold, rois=rois), "extract")
    model = interfaces.EstimateTrialBetas(events_file=run.events, confounds_file=run.confounds)
    workflow, betas = Workflow("pipeline"), Node(model, "betas")
    workflow.connect(extract, "timeseries_file", betas, "timeseries_file")
    table = only(run_into_sink(tmp_path, workflow, betas), "*_betas.tsv")
    job = interfaces.FitMediation(trial_files=table).inputs.job()
    assert job.geometry.relation("m", "o") == "overlap"
