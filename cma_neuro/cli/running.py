"""Running a command's workflows as its options say. Nipype is imported only if one is run."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cma_neuro.cli.harness import count_processors, scratch_folder
from cma_neuro.cli.progress import show_progress

if TYPE_CHECKING:
    from nipype import Workflow

    from cma_neuro.interfaces.node_errors import Failure
    from cma_neuro.workflows.execution import Plugin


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
        names = [name.rpartition(".")[2] for name in workflow.list_node_names()]
        with (
            scratch_folder(parent, keep=not plugin.waits) as scratch,
            show_progress(names, plain="verbose" in self.options) as advance,
        ):
            return execute(workflow, scratch, plugin, advance)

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
