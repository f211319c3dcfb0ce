"""The interfaces in other people's pipelines."""

import pickle
import re
import runpy
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from nipype import Node

from cma_neuro import interfaces
from cma_neuro.interfaces import EstimateTrialBetas, ExtractROITimeSeries, FitMediation, base
from cma_neuro.simulate import simulate_trials
from tests.helpers import (
    PROJECT,
    add_run,
    atlas_of,
    only,
    read,
    run_process,
    values,
    write,
)


@pytest.mark.parametrize("name", interfaces.__all__)
def test_every_input_and_output_is_explained(name):
    interface = getattr(interfaces, name)
    assert interface.__doc__.partition("\n")[0] in interface.help(returnhelp=True)
    for spec in (interface.input_spec(), interface.output_spec()):
        assert all(trait.desc for _, trait in spec.items())


def test_interfaces_survive_pickling_into_a_fresh_process(tmp_path):
    run = add_run(tmp_path)
    extract = ExtractROITimeSeries(bold_file=run.bold, rois={"centre": "sphere:3,3,3,3"})
    everything = [getattr(interfaces, name)() for name in interfaces.__all__]
    (tmp_path / "job.pkl").write_bytes(
        pickle.dumps([Node(extract, "extract", base_dir=str(tmp_path)), everything])
    )
    code = (
        "import pickle; node, rest = pickle.load(open('job.pkl', 'rb')); print(len(rest), "
        "node.run().outputs.timeseries_file)"
    )
    count, path = run_process(sys.executable, "-c", code, cwd=tmp_path).out.splitlines()[-1].split()
    assert (int(count), read(path).shape) == (len(everything), (60, 1))


def test_interfaces_run_alone_and_take_series_from_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = add_run(tmp_path)
    series = (
        ExtractROITimeSeries(bold_file=run.bold, rois={"centre": "sphere:3,3,3,3"})
        .run()
        .outputs.timeseries_file
    )
    shared = {"events_file": run.events, "confounds_file": run.confounds}
    ours = EstimateTrialBetas(timeseries_file=series, **shared).run().outputs.betas_file
    shutil.copyfile(series, "series.csv")
    foreign = EstimateTrialBetas(
        timeseries_file="series.csv",
        participant="p1",
        repetition_time=2,
        slice_time_ref=0,
        **shared,
    )
    assert list(read(foreign.run().outputs.betas_file)["centre"]) == list(read(ours)["centre"])


def test_fit_takes_one_plain_table_for_each_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trials = simulate_trials(n_participants=5, n_runs=2, n_trials=30)
    files = [
        write(
            tmp_path / f"sub-{participant}_run-{run}_trials.tsv",
            table.drop(columns=["participant", "run"]),
        )
        for (participant, run), table in trials.groupby(["participant", "run"])
    ]
    options = {
        "treatment": "treatment",
        "mediator": "mediator",
        "outcome": "outcome",
        "methods": ("nc", "ts"),
        "n_boot": 20,
    }
    split, whole = (
        read(FitMediation(trial_files=each, **options).run().outputs.estimates_file)
        for each in (files, write(tmp_path / "all.tsv", trials))
    )
    pd.testing.assert_frame_equal(split, whole)


def test_nipype_s_cache_notices_sidecars_and_our_version(tmp_path, monkeypatch):
    run = add_run(tmp_path)

    def digest():
        return ExtractROITimeSeries(bold_file=run.bold, atlas=run.mask).inputs.get_hashval()[1]

    digests = [digest(), digest()]
    write(run.metadata, {"RepetitionTime": 3})
    digests.append(digest())
    write(run.mask.with_name(run.mask.name.replace(".nii.gz", ".tsv")), "index\tname\n1\tbrain\n")
    digests.append(digest())
    monkeypatch.setattr(base, "__version__", "99")
    assert len({*digests, digest()}) == 4
    assert digests[0] == digests[1]


@pytest.fixture
def example(tmp_path, monkeypatch, capsys, undrawn):
    """Runs a script of workflows/ in this process, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(PROJECT / "workflows" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_example_after_spm_and_after_fsl(example, tmp_path):
    script = PROJECT / "workflows/after_preprocessing.py"
    outcome = run_process(sys.executable, script, "spm", "spm", cwd=tmp_path)
    assert (outcome.code, "6 participants, 12 runs" in outcome.out) == (0, True), outcome.err
    assert len(list(tmp_path.glob("spm/figures/*.svg"))) > 5
    example(script.name, "fsl", "fsl")
    spm, fsl = (read(only(tmp_path / package, "*_estimates.tsv")) for package in ("spm", "fsl"))
    pd.testing.assert_frame_equal(spm, fsl)


def test_example_of_a_table(example, tmp_path):
    assert "40 participants" in example("table_to_report.py", "out")
    assert (tmp_path / "out/desc-cma_report.html").is_file()


def test_example_with_and_without_motion(example, tmp_path):
    example("with_and_without_motion.py", "out")
    without, corrected = (
        values(read(only(tmp_path / "out" / name, "*_estimates.tsv")), "h")
        for name in ("without_motion", "with_motion")
    )
    assert without["A"] > corrected["A"] + 0.2


def test_the_demo(example):
    printed = example("demo.py", "demo", "4")
    assert re.search(r"truth .*\bquiet +bg +h +m +ts +evidence\npreSMA +0\.8 ", printed)
    assert Path(printed.split()[-1]).is_file()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("plugin: SLRUM", "Did you mean 'SLURM'"),
        ("n_procs: 2", "plugin: NAME"),
        ("a: [", "not valid YAML"),
    ],
)
def test_a_bad_plugin_file(cli, simulated, tmp_path, text, words):
    outcome = cli(
        simulated,
        tmp_path / "out",
        "participant",
        "--atlas",
        atlas_of(simulated),
        "--use-plugin",
        write(tmp_path / "plugin.yml", text),
    )
    assert (outcome.code, words in outcome.err) == (2, True)
