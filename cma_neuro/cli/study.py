"""One invocation of `cma-neuro`: check everything, do what is left, and sum up."""

import os
import shlex
import sys
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cma_neuro.bids.derivatives import check_folder, prepare_folder
from cma_neuro.bids.discovery import BadRun, BoldRun, find_raw_scans, find_runs, study_notes
from cma_neuro.bids.names import BidsName, Tree
from cma_neuro.cli.harness import count_processors, say, scratch_folder, show, show_progress
from cma_neuro.cli.request import Request, show_group_job, show_study
from cma_neuro.config.options import VOXELS
from cma_neuro.errors import CmaError, OutputError, UsageError, by_cause, combine, counted
from cma_neuro.first_level.study import ParticipantLevel
from cma_neuro.group.inputs.discovery import Collection, collect_tables, describe_missing_runs
from cma_neuro.group.inputs.run_tables import condense_warnings, run_tables, study_timing_notices
from cma_neuro.group.job import GroupJob, group_outputs
from cma_neuro.group.question_check import check_question
from cma_neuro.group.result import load_result
from cma_neuro.io.files import write_file, writing
from cma_neuro.reporting.pages import ReportJob
from cma_neuro.reporting.quality_page import page_path, write_quality_page
from cma_neuro.version import __version__
from cma_neuro.workers import map_in_workers

if TYPE_CHECKING:
    from nipype import Workflow

    from cma_neuro.interfaces.base import Failure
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


#: Fewer runs than this to check do not repay starting a worker.
_RUNS_PER_CHECKER = 8
_SKIP_HINT = "Correct them, leave them out with the filters, or add --skip-bad-runs."


class StudyCommand:
    """Does the work of the command `cma-neuro`."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self.request = request = Request.from_options(options)
        # The participant level may share its config file with a group level that maps voxels.
        save_beta_series = options.get("save_beta_series") or options.get("mediator") == [VOXELS]
        self.level = ParticipantLevel(
            request.output_dir, request.regions, request.model, save_beta_series, request.datasets
        )
        self.runner = WorkflowRunner(options, request.output_dir)
        self.log = [f"cma-neuro {__version__}", shlex.join(sys.argv)]

    def run(self) -> None:
        root, level = self.request.output_dir, self.options["analysis_level"]
        check_folder(root)
        if self.options.get("dry_run"):
            self._show_dry_run()
            return
        if level == "group":
            collection = collect_tables(self.level, self.request.selection)
            self._run_group_level(collection)
        else:
            collection = self._run_participant_level()
        self._show_summary(collection)
        name = f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{os.getpid()}_{level}.log"
        write_file(root / "logs" / name, "\n".join([*self.log, ""]).encode(errors="replace"))

    def _show_summary(self, collection: Collection) -> None:
        root = self.request.output_dir
        if not self.runner.waits:
            show(f"The jobs are submitted. Their outputs will appear in {root}.")
        elif self.request.question:
            outputs = self._make_group_job(collection).outputs
            estimates = outputs.table("estimates")
            show(f"{load_result(estimates)}\n\nEstimates: {estimates}\nReport: {outputs.report}")
        else:
            runs = run_tables(collection.tables)
            timing = [notice.message for notice in study_timing_notices(runs)]
            for warning in (*timing, *collection.notes, *condense_warnings(runs)):
                self._say(f"Warning: {warning}")
            show(f"Trial tables of {counted(len(collection.tables), 'run')} are in {root}.")

    def _say(self, message: str) -> None:
        self.log.append(message)
        say(message)

    def _show_dry_run(self) -> None:
        if self.options["analysis_level"] == "group":
            show_group_job(self._make_group_job(collect_tables(self.level, self.request.selection)))
            return
        runs, bad_runs, notes = self._find_runs()
        checked = {}
        for run in runs:
            try:
                checked[run.bold] = self.level.check(run)
            except UsageError:
                raise
            except CmaError as error:
                bad_runs.append(BadRun(run.name, error))
        self._drop_bad_runs(runs, bad_runs)
        notes += [f"Would skip {reason}" for reason in _describe_skips(bad_runs)]
        show_study(self.request, checked, notes)

    def _find_runs(self) -> tuple[list[BoldRun], list[BadRun], list[str]]:
        """Return the runs that have all their files, the others, and warnings about the set."""
        request, level = self.request, self.level
        runs, bad_runs = found = find_runs(request.bids_dir, request.derivatives, request.selection)
        level.check_region_files(runs)
        raw = Tree(request.bids_dir)
        level.check_trial_types(runs, raw)
        names = [run.name for run in runs] + [bad.name for bad in bad_runs]
        expected = find_raw_scans(raw, names[0].entities.get("task"), request.selection)
        notes = describe_missing_runs(expected, names)
        notes += study_notes(found, request.derivatives, request.selection)
        return runs, bad_runs, notes

    def _check_runs(self, runs: list[BoldRun], bad_runs: list[BadRun]) -> list[BoldRun]:
        """Raise for all that shows without reading an image, and return the runs that need work.

        Runs that turn out bad, and may be skipped, are added to `bad_runs`.
        """
        request, level = self.request, self.level
        n_jobs = min(self.runner.n_threads, len(runs) // _RUNS_PER_CHECKER)
        statuses = map_in_workers(level.status, runs, n_jobs)
        outdated = []
        for run, status in zip(runs, statuses, strict=True):
            if status.error:
                bad_runs.append(BadRun(run.name, status.error))
            elif not status.is_current:
                outdated.append(run)
        good = self._drop_bad_runs(runs, bad_runs)
        pending = level.pending(good, outdated)
        if request.question and pending:
            regions = list(dict.fromkeys(name for status in statuses for name in status.regions))
            check_question(good, request.model, regions, request.question, request.bids_dir)
        return pending

    def _run_participant_level(self) -> Collection:
        """Bring the trial tables up to date, and with a question the group's results too."""
        root, level = self.request.output_dir, self.level
        runs, bad_runs, notes = self._find_runs()
        pending = self._check_runs(runs, bad_runs)
        runs = self._drop_bad_runs(runs, bad_runs)
        subjects = _list_subjects([*runs, *bad_runs])
        prepare_folder(root, self.request.datasets)
        self._say(
            f"{counted(len(runs), 'run')} of {counted(len(subjects), 'participant')}; "
            f"{len(runs) - len(pending)} up to date"
        )
        for run in pending:  # a kill must not leave an old page
            self._remove_page(run)
        while True:  # a run that fails midway is skipped, and the rest go on from where they are
            tables = [level.outputs(run).betas for run in runs]
            collection = Collection(tables, self._record_skips(runs, bad_runs), notes)
            if not pending:
                self._run_group_level(collection)
                break
            failed = self._run_study(runs, pending, collection)
            if not failed:
                break
            bad_runs += failed
            runs = self._drop_bad_runs(runs, bad_runs)
            pending = level.pending(runs)
        with_skips = _list_subjects(bad_runs)
        for subject in subjects:
            is_missing = self.runner.waits and not page_path(root, subject).exists()
            if is_missing or subject in with_skips:
                write_quality_page(root, subject)
        return collection

    def _drop_bad_runs(self, runs: list[BoldRun], bad_runs: list[BadRun]) -> list[BoldRun]:
        """Return the good runs, or raise if the job may not go on without the bad ones."""
        bad_names = {bad.name for bad in bad_runs}
        good = [run for run in runs if run.name not in bad_names]
        if bad_runs and not (good and self.options.get("skip_bad_runs")):
            heading = f"{counted(len(bad_runs), 'run')} cannot be analysed:"
            raise combine([bad.error for bad in bad_runs], heading, _SKIP_HINT if good else "")
        return good

    def _remove_page(self, run: BoldRun) -> None:
        page = page_path(self.request.output_dir, run.name.entities["sub"])
        with writing(page):
            page.unlink(missing_ok=True)

    def _record_skips(self, runs: list[BoldRun], bad_runs: list[BadRun]) -> list[Path]:
        """Write a record for each bad run, delete those of good runs, and return the paths."""
        for run in runs:
            record = self.level.outputs(run).skipped
            if record.exists():
                with writing(record):
                    record.unlink(missing_ok=True)
                self._remove_page(run)
        for reason in _describe_skips(bad_runs):
            message = f"Skipping {reason}"
            if message not in self.log:
                self._say(message)
        return sorted(self.level.record_skip(bad, bad.error) for bad in bad_runs)

    def _run_study(
        self, runs: list[BoldRun], pending: list[BoldRun], collection: Collection
    ) -> list[BadRun]:
        """Run the study's workflow once, and return the runs that failed in it."""
        from cma_neuro.workflows import init_cma_wf

        request = self.request
        workflow = init_cma_wf(
            runs if request.question else pending,
            request.output_dir,
            request.regions,
            request.model,
            request.question,
            save_beta_series=self.level.save_beta_series,
            datasets=request.datasets,
            label=request.label,
            subset=request.subset,
            skipped_files=collection.skipped,
            notes=collection.notes,
            n_threads=self.runner.n_threads,
        )
        maps_voxels = request.question is not None and request.question.searches_voxels
        failures = self.runner.run(workflow, has_branches=len(pending) > 1 or maps_voxels)
        for failure in failures:
            if failure.run is None or isinstance(failure.error, OutputError):
                raise failure.error
        by_scan = {run.name.scan: run.name for run in pending}
        return [BadRun(by_scan[BidsName(run).scan], error) for run, error in failures if run]

    def _make_group_job(self, collection: Collection) -> GroupJob:
        request = self.request
        assert request.question is not None
        return GroupJob(
            collection.tables,
            request.question,
            group_outputs(request.output_dir, request.label, collection.tables),
            collection.skipped,
            collection.notes,
            request.bids_dir,
            subset=request.subset,
        )

    def _run_group_level(self, collection: Collection) -> None:
        if self.request.question is None:
            return
        job = self._make_group_job(collection)
        report = ReportJob(job.outputs.table("estimates"), job.outputs.root)
        if job.is_current() and report.is_current():
            return
        from cma_neuro.workflows import init_group_wf

        workflow = init_group_wf(
            job.settings,
            output_dir=job.outputs.root,
            bids_dir=job.bids_dir,
            label=job.destination.name,
            subset=job.subset,
            skipped_files=job.skipped,
            notes=job.notes,
            n_threads=self.runner.n_threads,
            n_values=sum(path.stat().st_size for path in job.trial_files) // 8,
        )
        workflow.inputs.inputnode.trial_files = list(map(str, job.trial_files))
        failures = self.runner.run(workflow, has_branches=job.settings.searches_voxels)
        if failures:
            raise failures[0].error


def _list_subjects(runs: Iterable[BoldRun | BadRun]) -> list[str]:
    return list(dict.fromkeys(run.name.entities["sub"] for run in runs))


def _describe_skips(bad_runs: list[BadRun]) -> list[str]:
    return by_cause(
        f"{bad.name.scan_label}: {str(bad.error).removeprefix(f'{bad.name.scan_label}: ')}"
        for bad in bad_runs
    )
