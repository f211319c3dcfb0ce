"""Running a workflow: order, failures, progress, and what we rely on inside Nipype."""

import errno
import logging
import multiprocessing
import os
import signal
import time
from concurrent.futures import BrokenExecutor
from pathlib import Path

import pytest
from nipype import MapNode, Node, Workflow
from nipype.interfaces.base import traits

from cma_neuro.errors import DataError, OutputError, UsageError
from cma_neuro.interfaces.base import InputSpec, Interface, OutputSpec
from cma_neuro.workflows.execution import Plugin, execute

PLUGINS = [Plugin("Linear"), Plugin("MultiProc", {"n_procs": 2})]
each_plugin = pytest.mark.parametrize("plugin", PLUGINS, ids=lambda plugin: plugin.name)


class _Inputs(InputSpec):
    action = traits.Str()
    after = traits.Any()


class _Outputs(OutputSpec):
    value = traits.Any()


class Step(Interface):
    input_spec, output_spec = _Inputs, _Outputs

    def compute(self):
        start = time.monotonic()
        match self.inputs.action:
            case "refuse":
                raise DataError("The table is empty.")
            case "fill":
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            case "crash":
                raise KeyError("cma_neuro.errors.DataError: No space left on device")
            case "die":
                os.kill(os.getpid(), signal.SIGKILL)
            case "interrupt":
                signal.raise_signal(signal.SIGINT)
            case "end a worker":
                worker = multiprocessing.get_context("fork").Process(
                    target=signal.raise_signal, args=[signal.SIGTERM]
                )
                worker.start()
                worker.join()
                return {"value": worker.exitcode}
            case "wait":
                time.sleep(0.1)
                return {"value": (start, time.monotonic())}
            case "write":
                self.inputs.destination().mkdir()
                for folder in (self.inputs.destination(), Path.cwd()):
                    (folder / "sidecar.json").touch()
        return {"value": (self.inputs.action, self.inputs.given("after"))}


def run(tmp_path, plugin, first, finished):
    """`first` leads to "fit" and then "report"; "other" depends on nothing."""
    fit, report, other = (Node(Step(action=name), name) for name in ("fit", "report", "other"))
    workflow = Workflow("study")
    workflow.connect([(first, fit, [("value", "after")]), (fit, report, [("value", "after")])])
    workflow.add_nodes([other])
    return execute(workflow, tmp_path, plugin, finished.append)


def mapped(*actions, **keywords):
    node = MapNode(Step(), "action", "first", **keywords)
    node.inputs.action = list(actions)
    return node


def value_of(tmp_path, name):
    node = Node(Step(), name, base_dir=str(tmp_path / "study"))
    return node.result.outputs.value


@each_plugin
def test_the_parts_of_a_map_arrive_in_order(tmp_path, plugin):
    finished = []
    assert run(tmp_path, plugin, mapped("a", "b", "c"), finished) == []
    assert value_of(tmp_path, "report") == ("report", ("fit", [(x, None) for x in "abc"]))
    assert finished.count("report") == 1


def test_steps_that_do_not_fit_in_memory_together_take_turns(tmp_path):
    plugin = Plugin("MultiProc", {"n_procs": 2, "memory_gb": 3})
    run(tmp_path, plugin, mapped("wait", "wait", mem_gb=2), [])
    earlier, later = sorted(value_of(tmp_path, "first"))
    assert earlier[1] <= later[0]


@pytest.mark.parametrize(
    "plugin", [*PLUGINS, Plugin("LegacyMultiProc", {"n_procs": 1})], ids=lambda plugin: plugin.name
)
def test_our_errors_come_back_whole_and_the_other_steps_run(tmp_path, plugin):
    finished = []
    [(_, error)] = run(tmp_path, plugin, mapped("a", "refuse"), finished)
    assert (type(error), str(error)) == (DataError, "The table is empty.")
    assert set(finished) - {"_first0"} == {"other"}


@each_plugin
def test_on_a_full_disk_no_step_that_did_not_run_is_called_done(tmp_path, plugin):
    finished = []
    [(_, error)] = run(tmp_path, plugin, Node(Step(action="fill"), "first"), finished)
    assert (type(error), finished) == (OutputError, ["other"])
    assert "No space left" in str(error)


@each_plugin
def test_a_fault_of_ours_is_not_blamed_on_the_input_whatever_its_text(tmp_path, plugin):
    with pytest.raises(RuntimeError, match="KeyError"):
        run(tmp_path, plugin, Node(Step(action="crash"), "first"), [])


def test_a_dead_worker_is_reported(tmp_path):
    with pytest.raises(BrokenExecutor):
        run(tmp_path, PLUGINS[1], Node(Step(action="die"), "first"), [])


def test_ctrl_c_inside_a_step_stops_the_workflow(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, PLUGINS[0], Node(Step(action="interrupt"), "first"), [])


def test_a_forked_worker_that_is_told_to_end_does_not_take_it_for_ctrl_c(tmp_path):
    run(tmp_path, PLUGINS[0], Node(Step(action="end a worker"), "first"), [])
    assert value_of(tmp_path, "first") == -signal.SIGTERM


def test_nipype_still_marks_a_node_s_folder_and_spares_one_subfolder(tmp_path):
    Node(Step(action="write"), "step", base_dir=str(tmp_path)).run()
    kept = tmp_path / "step/_nipype" / "sidecar.json"
    assert list(tmp_path.rglob("sidecar.json")) == [kept]


def test_spawned_workers_are_as_quiet_as_the_command(tmp_path, capfd, caplog):
    for name in ("nipype.workflow", "nipype.interface"):
        caplog.set_level(logging.CRITICAL, name)
    workflow = Workflow("study")
    workflow.add_nodes([Node(Step(action="a"), "first")])
    execute(workflow, tmp_path, Plugin("MultiProc", {"n_procs": 2, "mp_context": "spawn"}), id)
    assert value_of(tmp_path, "first") == ("a", None)
    assert "nipype" not in "".join(capfd.readouterr())


@pytest.mark.parametrize(
    ("name", "folder"), [("SLURM", "Ann's"), ("SLURM", "100%"), ("SLURMGraph", "my study")]
)
def test_a_work_folder_that_a_cluster_job_would_misread_is_refused(tmp_path, name, folder):
    with pytest.raises(UsageError, match=r"cannot work in a folder with .* --work-dir"):
        execute(Workflow("study"), tmp_path / folder / "scratch", Plugin(name), id)
