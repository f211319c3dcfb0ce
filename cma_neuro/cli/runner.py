"""Running workflows as the options ask. Nipype is imported only when there is one to run."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cma_neuro.cli.harness import show_progress

if TYPE_CHECKING:
    from nipype import Workflow

    from cma_neuro.group.job import GroupJob
    from cma_neuro.interfaces.base import Failure
    from cma_neuro.workflows.execution import Plugin


def count_processors(options: dict[str, Any]) -> int:
    """Return --nprocs, or else the number of processors that the job may use."""
    if "nprocs" in options:
        return options["nprocs"]
    import joblib

    allowed = joblib.cpu_count()
    # Not every Slurm binds a job to its processors.
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(allowed, int(granted) or 1) if granted.isdecimal() else allowed


class WorkflowRunner:
    """Runs workflows by --use-plugin, --nprocs, --mem-gb, --work-dir and --verbose."""

    def __init__(self, options: dict[str, Any], output_dir: Path) -> None:
        self.options, self.output_dir = options, output_dir
        self.given_plugin: Plugin | None = None
        self.n_threads = count_processors(options)  #: how many processors one step may use
        if "use_plugin" in options:
            from cma_neuro.workflows import execution

            self.given_plugin = execution.Plugin.read(options["use_plugin"])
            # On a cluster a step has what its job asks for, which only the user knows.
            self.n_threads = options.get("nprocs", 1)

    @property
    def waits(self) -> bool:
        """Whether the outputs are there when `run` returns."""
        return self.given_plugin is None or self.given_plugin.waits

    def run(self, workflow: "Workflow", *, has_branches: bool) -> "list[Failure]":
        """Run the workflow and return what failed on its input. Only branches gain from workers."""
        from cma_neuro.workflows.execution import execute, set_verbosity

        plugin = self._choose_plugin(has_branches)
        set_verbosity(self.options.get("verbose", 0))
        # A cluster's nodes share the output folder, but not the temporary one.
        parent = self.options.get("work_dir") or (None if plugin.is_local else self.output_dir)
        steps = list(map(_name_step, workflow.list_node_names()))
        with (
            _scratch_folder(parent, keep=not plugin.waits) as scratch,
            show_progress(steps, plain="verbose" in self.options) as advance,
        ):
            return execute(workflow, scratch, plugin, lambda node: advance(_name_step(node)))

    def run_group_level(self, job: "GroupJob") -> None:
        """Fit a job's tables and write the report, as a workflow."""
        from cma_neuro.workflows import init_group_wf

        workflow = init_group_wf(
            job.settings,
            output_dir=job.destination.root,
            bids_dir=job.bids_dir,
            label=job.destination.name,
            subset=job.subset,
            skipped_files=job.skipped,
            notes=job.notes,
            n_threads=self.n_threads,
            n_values=sum(path.stat().st_size for path in job.trial_files) // 8,
        )
        workflow.inputs.inputnode.trial_files = list(map(str, job.trial_files))
        failures = self.run(workflow, has_branches=job.settings.searches_voxels)
        if failures:
            raise failures[0].error

    def _choose_plugin(self, has_branches: bool) -> "Plugin":
        from cma_neuro.workflows.execution import Plugin

        n_procs = count_processors(self.options)
        default = Plugin("MultiProc" if has_branches and n_procs > 1 else "Linear")
        plugin = self.given_plugin or default
        if not plugin.name.endswith("MultiProc"):
            return plugin
        arguments = {"n_procs": n_procs, "raise_insufficient": False} | plugin.arguments
        for argument, option in (("n_procs", "nprocs"), ("memory_gb", "mem_gb")):
            if option in self.options:
                arguments[argument] = self.options[option]
        return replace(plugin, arguments=arguments)


def _name_step(node_name: str) -> str:
    """Give the kind of step that a node is, which is the first word of its own name."""
    return node_name.rpartition(".")[2].partition("_")[0]


@contextlib.contextmanager
def _scratch_folder(parent: Path | None, *, keep: bool) -> Iterator[Path]:
    """Yield a new folder for this job. It also keeps matplotlib's cache out of the user's home."""
    from cma_neuro.io.files import writing

    parent = (parent or Path(tempfile.gettempdir())).absolute()
    with writing(parent):
        parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=".cma-neuro-", dir=parent))
    borrowed = "MPLCONFIGDIR" not in os.environ
    if borrowed:
        os.environ["MPLCONFIGDIR"] = str(folder / "matplotlib")
    try:
        yield folder
    except BaseException:
        keep = False  # no job is left that needs it
        raise
    finally:
        if borrowed:
            del os.environ["MPLCONFIGDIR"]
        if not keep:
            shutil.rmtree(folder, ignore_errors=True)
