"""Jobs on a cluster, against a mock of Slurm that is itself compared with a real one."""

import itertools
import os
import shutil
import sys
import time
from pathlib import Path

import pytest
from nipype import Node, Workflow

from cma_neuro.errors import CmaError, UsageError
from cma_neuro.simulate import simulate_study
from cma_neuro.workflows.execution import Plugin, execute
from tests.app import mock_slurm
from tests.app.test_execution import Step, run
from tests.helpers import PROJECT, atlas_of, run_process, tables, write

each_plugin = pytest.mark.parametrize("plugin", ["SLURM", "SLURMGraph"])
CONTRACT = ["bash", Path(__file__).with_name("slurm_contract.sh")]
SLURM_S_ANSWERS = """\
Submitted batch job
listed while it waits: 1
task1:exported 1 tasks
task2:exported 1 tasks
after_any: COMPLETED
after_failure: CANCELLED
after_success: FAILED
cancelled: CANCELLED
listed when it is over: 0
slurm_load_jobs error: Invalid job id specified
sbatch: error: invalid partition specified: absent
sbatch: error: This does not look like a batch script
"""


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """Puts the mock on the PATH. Returns a function that lets all jobs end, and lists how."""
    mock_slurm.install(tmp_path / "bin")
    folders = [tmp_path / "bin", Path(sys.executable).parent, os.environ["PATH"]]
    monkeypatch.setenv("PATH", os.pathsep.join(map(str, folders)))
    monkeypatch.delenv("LOGNAME", raising=False)  # as in a container
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("nipype.pipeline.plugins.base.sleep", lambda _: time.sleep(0.01))

    def final_states():
        for _ in range(50):
            states = run_process("squeue", "--noheader", "--states=all", "--format=%T").out.split()
            if "PENDING" not in states:
                return states
        pytest.fail("a job would wait for ever")

    return final_states


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """A study of two runs, since each job costs seconds to start, and its config file."""
    folder = tmp_path_factory.mktemp("small")
    study = simulate_study(folder / "study", n_participants=2, n_runs=1, n_trials=20)
    question = 'treated = "stop"\nmediator = "preSMA"\noutcome = "M1"\nmethods = "bk"\nn-boot = 0'
    return study, write(folder / "config.toml", f'atlas = "{atlas_of(study)}"\n{question}')


def test_real_slurm_gives_the_answers_that_the_mock_is_held_to(tmp_path):
    launcher = (
        Path(os.environ.get("CMA_NEURO_TEST_DATA", "")).absolute().parent / "tools/with_slurm"
    )
    if not (launcher.is_file() and shutil.which("slurmctld") and os.geteuid() == 0):
        pytest.skip("needs Slurm, root, and tools/with_slurm beside CMA_NEURO_TEST_DATA")
    outcome = run_process(launcher, *CONTRACT, cwd=tmp_path)
    assert outcome.out == SLURM_S_ANSWERS, outcome.err


def test_the_mock_answers_as_slurm_does(cluster):
    assert run_process(*CONTRACT).out == SLURM_S_ANSWERS


@pytest.mark.usefixtures("undrawn")
def test_an_array_job_and_a_group_job_match_a_local_run(cli, cluster, small, tmp_path):
    study, config = small
    assert run_process(PROJECT / "workflows/array_job.sh", study, "the out", config).code == 0
    assert cluster() == ["COMPLETED"] * 3
    assert cli(study, tmp_path / "local", "all", "--config", config).code == 0
    assert tables(tmp_path / "the out") == tables(tmp_path / "local")


def test_the_group_job_runs_even_if_a_participant_s_job_fails(cluster, small, tmp_path):
    command = '#!/bin/sh\necho "$3 $7" >> calls\n[ "$7" != sub-02 ]\n'
    write(tmp_path / "bin/cma-neuro", command).chmod(0o755)
    run_process(PROJECT / "workflows/array_job.sh", small[0], "out", "config.toml")
    assert cluster() == ["COMPLETED", "FAILED", "COMPLETED"]
    assert (tmp_path / "calls").read_text().splitlines()[-1] == "group "


@pytest.mark.parametrize(("plugin", "level"), [("SLURM", "participant"), ("SLURMGraph", "all")])
@pytest.mark.usefixtures("undrawn")
def test_the_plugins_match_a_local_run(cli, cluster, small, tmp_path, plugin, level):
    """Both write their jobs alike, so it is enough that one runs every kind of step."""
    study, config = small
    options = [level, "--config", config, "--participant-label", "02"]
    text = (PROJECT / "workflows/slurm_plugin.yml").read_text()
    plugin_file = write(tmp_path / "plugin.yml", text.replace("plugin: SLURM", f"plugin: {plugin}"))
    output = tmp_path / "on the cluster (new)"
    outcome = cli(study, output, *options, "--use-plugin", plugin_file, "-w", tmp_path / "work")
    assert (outcome.code, "submitted" in outcome.out) == (0, plugin == "SLURMGraph"), outcome.err
    assert set(cluster()) == {"COMPLETED"}
    assert cli(study, tmp_path / "local", *options).code == 0
    assert tables(output).items() >= tables(tmp_path / "local").items()


@each_plugin
def test_a_job_that_slurm_refuses_ends_the_command_with_its_words(
    cli, cluster, small, tmp_path, plugin
):
    study, config = small
    text = f"plugin: {plugin}\nplugin_args:\n  sbatch_args: --partition=absent"
    options = ["--config", config, "--use-plugin", write(tmp_path / "plugin.yml", text)]
    outcome = cli(study, tmp_path / "out", "participant", *options)
    assert (outcome.code, "submitted" in outcome.out) == (2, False)
    assert "invalid partition specified: absent" in outcome.err
    assert not list(tmp_path.glob("out/.cma-neuro*"))


@each_plugin
def test_a_refusal_midway_ends_the_command(cluster, tmp_path, monkeypatch, plugin):
    monkeypatch.setenv(mock_slurm.QUOTA, "1")
    with pytest.raises(UsageError, match="QOSMaxSubmitJobPerUserLimit"):
        run(tmp_path, Plugin(plugin), Node(Step(action="a"), "first"), [])
    if plugin == "SLURM":
        assert cluster() == ["CANCELLED"]


def test_jobs_are_looked_for_on_the_cluster_that_took_them(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_CLUSTERS", "default")
    workflow = Workflow("study")
    workflow.add_nodes([Node(Step(action="a"), "first")])
    assert execute(workflow, tmp_path, Plugin("SLURM", {"sbatch_args": "--clusters=far"}), id) == []
    assert cluster() == ["COMPLETED"]


@pytest.mark.parametrize("failing", ["left", "right"])
def test_a_job_leaves_the_queue_if_any_that_it_needs_fails(cluster, tmp_path, failing):
    left, right, both = (Node(Step(), name) for name in ("left", "right", "both"))
    workflow = Workflow("study")
    workflow.connect([(left, both, [("value", "action")]), (right, both, [("value", "after")])])
    template = f'#!/bin/bash\n[[ "$SLURM_JOB_NAME" != *_{failing} ]]; exit'
    execute(workflow, tmp_path, Plugin("SLURMGraph", {"template": template}), id)
    assert sorted(cluster()) == ["CANCELLED", "COMPLETED", "FAILED"]


def test_a_job_that_was_killed_is_reported_with_its_log(cluster, tmp_path, monkeypatch):
    minutes = itertools.count(step=61)
    monkeypatch.setattr("nipype.pipeline.plugins.base.time", lambda: next(minutes))
    workflow = Workflow("study")
    workflow.add_nodes([Node(Step(action="a"), "first")])
    killed = "#!/bin/bash\necho slurmstepd: error: CANCELLED DUE TO TIME LIMIT >&2; exit 1"
    with pytest.raises(CmaError, match=r"study\.first ended without a result.*DUE TO TIME LIMIT"):
        execute(workflow, tmp_path, Plugin("SLURM", {"template": killed}), id)
