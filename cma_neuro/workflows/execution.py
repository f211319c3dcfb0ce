"""Running a workflow on Nipype's own plugins, so that its failures come back as our errors."""

import _thread
import contextlib
import gc
import logging
import multiprocessing
import os
import re
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from nipype import Node, Workflow
from nipype.pipeline import plugins

from cma_neuro.errors import CmaError, UsageError, suggest
from cma_neuro.interfaces.base import Failure, read_failures
from cma_neuro.io.files import read_text, write_file
from cma_neuro.workers import make_pool

_NIPYPE_LOGGERS = ("nipype.workflow", "nipype.interface", "nipype.utils", "nipype.filemanip")
#: A disk without room for this many bytes counts as full.
_PROBE_BYTES = 1_000_000
#: How sbatch says no. The word "error" alone will not do: some sites' greetings have it too.
_REFUSAL = re.compile("(?i)fail|invalid|unrecognized|not found|not look like|timed out")


@dataclass(frozen=True)
class Plugin:
    """The name of a Nipype plugin, and its arguments."""

    name: str
    arguments: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "Plugin":
        """Read a plugin file, as fMRIPrep's --use-plugin takes it."""
        try:
            content = yaml.safe_load(read_text(path))
        except yaml.YAMLError as error:
            raise UsageError(f"{path}: this is not valid YAML ({_join_lines(error)}).") from None
        if (
            not isinstance(content, dict)
            or "plugin" not in content
            or not isinstance(content.get("plugin_args") or {}, dict)
        ):
            raise UsageError(f"{path}: write `plugin: NAME`, and optionally a map `plugin_args`.")
        known = [name.removesuffix("Plugin") for name in dir(plugins) if name.endswith("Plugin")]
        if content["plugin"] not in known:
            raise UsageError(
                f"{path}: Nipype has no plugin {content['plugin']!r}. "
                f"{suggest(str(content['plugin']), known)}"
            )
        return cls(content["plugin"], content.get("plugin_args") or {})

    @property
    def nipype_class(self) -> type:
        return getattr(plugins, f"{self.name}Plugin")

    @property
    def is_local(self) -> bool:
        return self.name in ("Linear", "MultiProc", "LegacyMultiProc")

    @property
    def waits(self) -> bool:
        """Whether a run waits for its jobs. Graph plugins submit them all and return at once."""
        return not issubclass(self.nipype_class, plugins.base.GraphPluginBase)


def set_verbosity(verbosity: int) -> None:
    """Silence Nipype's log with 0, show it with 1, and show its details with more."""
    _set_log_level({0: logging.CRITICAL + 1, 1: logging.INFO}.get(verbosity, logging.DEBUG))


def _set_log_level(level: int) -> None:
    for name in _NIPYPE_LOGGERS:
        logging.getLogger(name).setLevel(level)


def execute(
    workflow: Workflow, scratch: Path, plugin: Plugin, on_finished: Callable[[str], None]
) -> list[Failure]:
    """Run what can be run, in the empty folder `scratch`, and return what failed on its input.

    `on_finished` is called with the name of each node that ends well.
    """
    workflow.base_dir = str(scratch)
    workflow.config["execution"] = {
        "crashdump_dir": str(scratch / "crashes"),
        "crashfile_format": "txt",
        "create_report": False,
        "local_hash_check": False,  # the folder is new; the steps know what is up to date
        "remove_unnecessary_outputs": False,
        "poll_sleep_duration": 0.01 if plugin.is_local else 2,
        "job_finished_timeout": 60,  # network disks show files late
    }
    started: set[Node] = set()
    failed: list[Node] = []

    def on_status(node: Node, status: str) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        if status == "start":
            started.add(node)
        elif status == "exception":
            failed.append(node)
        elif node in started:  # Linear also reports the end of a node that it skipped
            on_finished(node.name)

    open_runner = _open_local_runner if plugin.is_local else _open_cluster_runner
    try:
        with (
            _note_interruptions() as interrupted,
            contextlib.chdir(Path.cwd()),
            open_runner(plugin, on_status, scratch) as runner,
        ):
            workflow.run(runner)
    except CmaError:
        raise
    except Exception as error:
        records = list(map(read_failures, sorted(Path(node.output_dir()) for node in failed)))
        if records and all(records):
            return [failure for record in records for failure in record]
        # On a full disk Nipype's own files fail too, so no node can have said why.
        write_file(scratch / "probe", bytes(_PROBE_BYTES))
        if not plugin.is_local:
            _raise_for_scheduler(error, failed, scratch)
        for crash in scratch.glob("crashes/*"):  # shown before the folder is deleted
            error.add_note(crash.read_text(errors="replace"))
        raise
    return []


def _make_runner(plugin: Plugin, on_status: Callable, **overrides: Any) -> Any:
    arguments = plugin.arguments | overrides | {"status_callback": on_status}
    runner = plugin.nipype_class(plugin_args=arguments)
    del arguments["status_callback"]  # it has been read, and a MapNode would pickle it
    return runner


@contextlib.contextmanager
def _open_local_runner(plugin: Plugin, on_status: Callable, scratch: Path) -> Iterator[Any]:
    """Yield Nipype's plugin. MultiProc gets workers that cannot outlive or hang the command."""
    runner = _make_runner(plugin, on_status)
    if plugin.name != "MultiProc":
        yield runner
        return
    set_level = partial(_set_log_level, logging.getLogger("nipype.workflow").level)
    others = set(multiprocessing.active_children())
    runner.pool = make_pool(runner.processors, plugin.arguments.get("mp_context"), set_level)
    errors: list[BaseException] = []

    def stop_waiting(record: logging.LogRecord) -> bool:
        """A job that returns no result is only logged, and MultiProc would wait for it for ever."""
        if record.exc_info and record.exc_info[1] and not errors:
            errors.append(record.exc_info[1])
            _thread.interrupt_main()
        return False

    logging.getLogger("concurrent.futures").addFilter(stop_waiting)
    gc.freeze()  # MultiProc collects garbage at each poll, which would search all our libraries
    try:
        yield runner
    except BaseException as error:
        errors.append(error)
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        raise errors[0] from None
    finally:
        runner.pool.shutdown()
        gc.unfreeze()
        logging.getLogger("concurrent.futures").removeFilter(stop_waiting)


@contextlib.contextmanager
def _open_cluster_runner(plugin: Plugin, on_status: Callable, scratch: Path) -> Iterator[Any]:
    """Yield Nipype's plugin for a scheduler, with what it needs of the environment."""
    # Nipype pastes the path into Python code and shell commands, without quotes.
    unsafe = re.search(r"[^\w@+=:,./-]", str(scratch.resolve()))
    if unsafe:
        raise UsageError(
            f"{scratch.parent}: the plugin {plugin.name} cannot work in a folder with "
            f"{unsafe[0]!r} in its path. Choose another that all nodes see, with --work-dir."
        )
    # Nipype names jobs after this, which a container may not set.
    os.environ.setdefault("LOGNAME", os.environ.get("USER", "cma-neuro"))
    sbatch_args = str(plugin.arguments.get("sbatch_args") or "").strip()
    cluster = re.search(r"(?:^|\s)(?:--clusters?[= ]|-M)\s*(\S+)", sbatch_args)
    if cluster:  # squeue and scancel would look for the jobs on the default cluster
        os.environ["SLURM_CLUSTERS"] = cluster[1]
    if plugin.name == "SLURMGraph":  # or the jobs after a failed one would wait for ever
        sbatch_args = f"--kill-on-invalid-dep=yes {sbatch_args}"
    log = scratch / "sbatch.err"  # Nipype drops what sbatch says
    log.touch()
    job_log = scratch / "slurm-%j.out"
    sbatch_args = f"-o {job_log} -e {job_log} {sbatch_args} 2>>{log}"
    runner = _make_runner(plugin, on_status, sbatch_args=sbatch_args)
    try:
        yield runner
    except BaseException:
        if plugin.name == "SLURM" and runner.pending_tasks:  # their folder will be deleted
            subprocess.run(["scancel", *(str(job) for job, _ in runner.pending_tasks)])
        _raise_if_refused(log)
        raise
    if not plugin.waits:
        _raise_if_refused(log)


def _raise_if_refused(log: Path) -> None:
    answers = log.read_text(errors="replace")
    if _REFUSAL.search(answers):
        raise _describe_refusal(" ".join(dict.fromkeys(answers.splitlines()))) from None


def _describe_refusal(answer: str) -> UsageError:
    return UsageError(
        f'The scheduler did not take a job: "{answer}". Check the plugin file, and run the same '
        "command again."
    )


def _raise_for_scheduler(error: Exception, failed: list[Node], scratch: Path) -> None:
    """Raise our error if the scheduler refused a job, or ended one before it had a result."""
    if not failed and isinstance(error, RuntimeError | OSError):
        raise _describe_refusal(_join_lines(error)) from None
    for node in failed:
        if not any(Path(node.output_dir()).glob("[!_]*.pklz")):
            logs = sorted(scratch.glob("slurm-*.out"))
            text = "".join(log.read_text(errors="replace") for log in logs)
            lines = re.findall("(?im)^.*(?:error|killed|not found).*", text)
            quote = f' A log says: "{lines[-1]}".' if lines else ""
            raise CmaError(
                f"The job {node.fullname} ended without a result.{quote} If it ran out of time or "
                "memory, ask for more in the plugin file, and run the same command again."
            ) from None


def _join_lines(error: Exception) -> str:
    return " ".join(str(error).split())


@contextlib.contextmanager
def _note_interruptions() -> Iterator[threading.Event]:
    """Yield an event that Ctrl-C sets, as does a scheduler's warning that time is up.

    Nipype takes Ctrl-C inside an interface for that node's failure, and would go on with the rest.
    """
    interrupted, parent = threading.Event(), os.getpid()

    def interrupt(number: int, _: object) -> None:
        if os.getpid() != parent:  # a forked worker, which must simply end
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        interrupted.set()
        raise KeyboardInterrupt

    may_handle = threading.current_thread() is threading.main_thread()
    signals = (signal.SIGINT, signal.SIGTERM) if may_handle else ()
    previous = {number: signal.signal(number, interrupt) for number in signals}
    try:
        yield interrupted
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
