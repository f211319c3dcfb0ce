"""Running a workflow so that its failures come back as our errors."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype import Node, Workflow
from nipype.pipeline import plugins

from cma_neuro.errors import CmaError, UsageError, suggest
from cma_neuro.files.inputs import read_text
from cma_neuro.interfaces.node_errors import Failure, out_of_room, recorded_failures
from cma_neuro.workflows import slurm
from cma_neuro.workflows.local_plugin import LocalPlugin

__all__ = ["Failure", "Plugin", "execute"]


@dataclass(frozen=True)
class Plugin:
    """Nipype's plugin file, as fMRIPrep's --use-plugin takes it."""

    name: str = "MultiProc"
    arguments: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "Plugin":
        import yaml

        try:
            content = yaml.safe_load(read_text(path))
        except yaml.YAMLError as error:
            raise UsageError(
                f"{path}: this is not valid YAML ({' '.join(str(error).split())}). "
                "Correct the file."
            ) from None
        if (
            not isinstance(content, dict)
            or "plugin" not in content
            or not isinstance(content.get("plugin_args") or {}, dict)
        ):
            raise UsageError(
                f"{path}: expected `plugin: NAME`, and optionally a mapping `plugin_args`. "
                "Correct the file."
            )
        known = [name.removesuffix("Plugin") for name in dir(plugins) if name.endswith("Plugin")]
        if content["plugin"] not in known:
            raise UsageError(
                f"{path}: Nipype has no plugin {content['plugin']!r}. "
                f"{suggest(str(content['plugin']), known)}"
            )
        return cls(content["plugin"], content.get("plugin_args") or {})

    @property
    def is_local(self) -> bool:
        return self.name in ("Linear", "MultiProc", "LegacyMultiProc")

    @property
    def is_slurm(self) -> bool:
        return self.name in ("SLURM", "SLURMGraph")

    def check_work_folder(self, folder: Path) -> None:
        """Refuse a path that would break the code and shell commands that Nipype pastes it into."""
        unsafe = "'%[\\" if self.is_slurm else "'%[\\ \"$&;()"
        if found := [character for character in unsafe if character in str(folder)]:
            raise UsageError(
                f"{folder}: the plugin {self.name} cannot work in a folder with {found[0]!r} in "
                "its path. Choose another that all nodes see, with --work-dir."
            )

    @property
    def waits(self) -> bool:
        """Whether a run waits for its jobs. Graph plugins submit them all and return at once."""
        return not issubclass(getattr(plugins, f"{self.name}Plugin"), plugins.base.GraphPluginBase)

    def runner(self, status_callback: Callable[[Node, str], None]) -> Any:
        arguments = {"status_callback": status_callback}
        if self.name in ("Linear", "MultiProc"):
            runner = LocalPlugin(arguments | (self.arguments if self.name == "MultiProc" else {}))
        else:
            module = slurm if self.is_slurm else plugins
            runner = getattr(module, f"{self.name}Plugin")(plugin_args=self.arguments | arguments)
        del runner.plugin_args["status_callback"]  # it has been read, and a MapNode would pickle it
        return runner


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
        "poll_sleep_duration": 0.1 if plugin.is_local else 2,
        "job_finished_timeout": 60,  # network disks show files late
    }
    if not plugin.is_local:
        plugin.check_work_folder(scratch.parent)
        # Nipype names jobs after this, which a container may not set.
        os.environ.setdefault("LOGNAME", os.environ.get("USER", "cma-neuro"))
    failed: list[Node] = []

    def on_status(node: Node, status: str) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        if status == "exception":
            failed.append(node)
        elif status == "end" and node not in failed:
            on_finished(node.name)

    try:
        with _noting_interruptions() as interrupted, contextlib.chdir(Path.cwd()):
            workflow.run(plugin=plugin.runner(on_status))
    except CmaError:
        raise
    except Exception as error:
        for cause in error.exceptions if isinstance(error, ExceptionGroup) else [error]:
            if full := out_of_room(cause, scratch.parent):
                raise full from None
        if not (failed or plugin.is_local) and isinstance(error, RuntimeError | OSError):
            answer = " ".join(str(error).split())
            raise UsageError(
                f"The scheduler took no job: {answer}. Check the plugin file."
            ) from None
        folders = sorted(Path(node.output_dir()) for node in failed)
        records = list(map(recorded_failures, folders))
        if records and all(records):
            return [failure for record in records for failure in record]
        for crash in scratch.glob("crashes/*"):  # shown before the folder is deleted
            error.add_note(crash.read_text(errors="replace"))
        raise
    return []


@contextlib.contextmanager
def _noting_interruptions() -> Iterator[threading.Event]:
    """Yield an event that Ctrl-C sets, as does a scheduler's warning that time is up.

    Nipype takes Ctrl-C inside an interface for that node's failure, and would go on with the rest.
    """
    interrupted, parent = threading.Event(), os.getpid()

    def interrupt(number: int, _: object) -> None:
        if os.getpid() != parent:  # a plugin's forked worker, which must simply end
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
