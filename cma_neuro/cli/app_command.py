"""One invocation of `cma-neuro`: check everything, do what is left, and sum up."""

import os
import shlex
import sys
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from joblib import Parallel, delayed

from cma_neuro.bids.derivatives import check_folder, prepare_folder
from cma_neuro.bids.discovery import BadRun, BoldRun, find_runs, scans_with_events
from cma_neuro.bids.names import BidsName
from cma_neuro.bids.study_notes import study_notes
from cma_neuro.bids.tree import Tree
from cma_neuro.cli.dry_run import show_group_job, show_study
from cma_neuro.cli.harness import processors, say, scratch_folder, show
from cma_neuro.cli.progress import progress
from cma_neuro.cli.request import Request
from cma_neuro.config.options import VOXELS
from cma_neuro.errors import CmaError, OutputError, UsageError, by_cause, combine, counted
from cma_neuro.files.atomic import write_file, writing
from cma_neuro.group.estimates_job import GroupJob, group_outputs
from cma_neuro.group.inputs.run_tables import condense_warnings, run_tables, study_timing_notices
from cma_neuro.group.inputs.table_discovery import Collection, collect_tables, missing_notes
from cma_neuro.group.question_check import check_question
from cma_neuro.group.result import load_result
from cma_neuro.participant.participant_level import ParticipantLevel
from cma_neuro.report.quality_page import page_path, write_quality_page
from cma_neuro.report.report_job import ReportJob
from cma_neuro.version import __version__

if TYPE_CHECKING:
    from nipype import Workflow

    from cma_neuro.workflows.execution import Failure, Plugin

#: Fewer runs than this to check do not repay starting a worker.
_RUNS_PER_CHECKER = 8
_SKIP_HINT = "Correct them, leave them out with the filters, or add --skip-bad-runs."


class StudyCommand:
    """The work of the command `cma-neuro`. It imports Nipype only if there is something to run."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self.request = request = Request.from_options(options)
        # The participant level may share its config file with a group level that maps voxels.
        save_beta_series = options.get("save_beta_series") or options.get("mediator") == [VOXELS]
        self.level = ParticipantLevel(
            request.output_dir, request.regions, request.model, save_beta_series, request.datasets
        )
        self.plugin = self._read_plugin() if "use_plugin" in options else None
        self.log = [f"cma-neuro {__version__}", shlex.join(sys.argv)]

    def run(self) -> None:
        root, level = self.request.output_dir, self.options["analysis_level"]
        check_folder(root)
        if self.options.get("dry_run"):
            self._dry_run()
            return
        if level == "group":
            collection = collect_tables(self.level, self.request.selection)
            self._group_level(collection)
        else:
            collection = self._participant_level()
        if self._only_submits:
            show(f"The jobs are submitted. Their outputs will appear in {root}.")
        elif self.request.question:
            outputs = self._group_job(collection).outputs
            estimates = outputs.table("estimates")
            show(f"{load_result(estimates)}\n\nEstimates: {estimates}\nReport: {outputs.report}")
        else:
            runs = run_tables(collection.tables)
            timing = [notice.message for notice in study_timing_notices(runs)]
            found = [*timing, *collection.notes, *condense_warnings(runs)]
            for warning in found:
                self._say(f"Warning: {warning}")
            show(f"Trial tables of {counted(len(collection.tables), 'run')} are in {root}.")
        name = f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{os.getpid()}_{level}.log"
        write_file(root / "logs" / name, "\n".join([*self.log, ""]).encode(errors="replace"))

    @property
    def _only_submits(self) -> bool:
        return self.plugin is not None and not self.plugin.waits

    def _say(self, message: str) -> None:
        self.log.append(message)
        say(message)

    def _dry_run(self) -> None:
        if self.options["analysis_level"] == "group":
            show_group_job(self._group_job(collect_tables(self.level, self.request.selection)))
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
        self._without(runs, bad_runs)
        notes += [f"Would skip {reason}" for reason in _skip_reasons(bad_runs)]
        show_study(self.request, checked, notes)

    def _find_runs(self) -> tuple[list[BoldRun], list[BadRun], list[str]]:
        """The runs that can be paired with their files, the others, and warnings about the set."""
        request, level = self.request, self.level
        runs, bad_runs = found = find_runs(request.bids_dir, request.derivatives, request.selection)
        level.check_region_files(runs)
        raw = Tree(request.bids_dir)
        level.check_trial_types(runs, raw)
        names = [run.name for run in runs] + [bad.name for bad in bad_runs]
        expected = scans_with_events(raw, names[0].entities.get("task"), request.selection)
        notes = missing_notes(expected, names)
        notes += study_notes(found, request.derivatives, request.selection)
        return runs, bad_runs, notes

    def _participant_level(self) -> Collection:
        request, level = self.request, self.level
        runs, bad_runs, notes = self._find_runs()
        names = [run.name for run in runs] + [bad.name for bad in bad_runs]
        n_jobs = min(self._threads(), max(len(runs) // _RUNS_PER_CHECKER, 1))
        found = Parallel(n_jobs, backend="multiprocessing")(map(delayed(level.status), runs))
        statuses = list(zip(runs, found, strict=True))
        bad_runs += [BadRun(run.name, status.error) for run, status in statuses if status.error]
        outdated = [run for run, status in statuses if not (status.is_current or status.error)]
        regions = dict.fromkeys(name for _, status in statuses for name in status.regions)
        runs = self._without(runs, bad_runs)
        pending = level.pending(runs, outdated)
        if request.question and pending:
            check_question(runs, request.model, list(regions), request.question, request.bids_dir)

        prepare_folder(request.output_dir, request.datasets)
        subjects = dict.fromkeys(name.entities["sub"] for name in names)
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
                self._group_level(collection)
                break
            failed = self._run_study(runs, pending, collection)
            if not failed:
                break
            bad_runs += failed
            runs = self._without(runs, bad_runs)
            pending = level.pending(runs)
        for subject in subjects:
            has_skips = any(bad.name.entities["sub"] == subject for bad in bad_runs)
            page = page_path(request.output_dir, subject)
            if has_skips or not (page.exists() or self._only_submits):
                write_quality_page(request.output_dir, subject)
        return collection

    def _without(self, runs: list[BoldRun], bad_runs: list[BadRun]) -> list[BoldRun]:
        """The good runs, if the job may go on without the bad ones."""
        bad_names = {bad.name for bad in bad_runs}
        good = [run for run in runs if run.name not in bad_names]
        if bad_runs and not (good and self.options.get("skip_bad_runs")):
            heading = f"{counted(len(bad_runs), 'run')} cannot be analysed:"
            raise combine([bad.error for bad in bad_runs], heading, _SKIP_HINT if good else "")
        return good

    def _remove_page(self, run: BoldRun) -> None:
        with writing(page := page_path(self.request.output_dir, run.name.entities["sub"])):
            page.unlink(missing_ok=True)

    def _record_skips(self, runs: list[BoldRun], bad_runs: list[BadRun]) -> list[Path]:
        for run in runs:
            record = self.level.outputs(run).skipped
            if record.exists():
                with writing(record):
                    record.unlink(missing_ok=True)
                self._remove_page(run)
        for reason in _skip_reasons(bad_runs):
            if (message := f"Skipping {reason}") not in self.log:
                self._say(message)
        return sorted(self.level.record_skip(bad, bad.error) for bad in bad_runs)

    def _run_study(
        self, runs: list[BoldRun], pending: list[BoldRun], collection: Collection
    ) -> list[BadRun]:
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
            n_threads=self._threads(),
        )
        failures = self._execute(workflow, parallel=len(pending) > 1 or self._maps_voxels())
        for failure in failures:
            if failure.run is None or isinstance(failure.error, OutputError):
                raise failure.error
        by_scan = {run.name.scan: run.name for run in pending}
        return [BadRun(by_scan[BidsName(run).scan], error) for run, error in failures if run]

    def _group_job(self, collection: Collection) -> GroupJob:
        request, (tables, skipped, notes) = self.request, collection
        assert request.question is not None
        outputs = group_outputs(request.output_dir, request.label, tables)
        return GroupJob(
            tables,
            request.question,
            outputs,
            skipped,
            notes,
            request.bids_dir,
            subset=request.subset,
        )

    def _group_level(self, collection: Collection) -> None:
        if self.request.question is None:
            return
        job = self._group_job(collection)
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
            n_threads=self._threads(),
            n_values=sum(path.stat().st_size for path in job.trial_files) // 8,
        )
        workflow.inputs.inputnode.trial_files = list(map(str, job.trial_files))
        for failure in self._execute(workflow, parallel=self._maps_voxels()):
            raise failure.error

    def _maps_voxels(self) -> bool:
        return self.request.question is not None and self.request.question.searches_voxels

    def _threads(self) -> int:
        """On a cluster a node has what its job asks for, which only the user knows."""
        return processors(self.options) if self.plugin is None else self.options.get("nprocs", 1)

    def _read_plugin(self) -> "Plugin":
        from cma_neuro.workflows.execution import Plugin

        return Plugin.read(self.options["use_plugin"])

    def _execute(self, workflow: "Workflow", *, parallel: bool) -> "list[Failure]":
        from cma_neuro.workflows.execution import Plugin, execute, set_verbosity

        options = self.options
        plugin = self.plugin or Plugin(
            "MultiProc" if parallel and processors(options) > 1 else "Linear"
        )
        if plugin.name.endswith("MultiProc"):
            limits = {
                key: options[name]
                for key, name in (("n_procs", "nprocs"), ("memory_gb", "mem_gb"))
                if name in options
            }
            usual = {"n_procs": processors(options), "raise_insufficient": False}
            plugin = replace(plugin, arguments=usual | plugin.arguments | limits)
        set_verbosity(options.get("verbose", 0))
        # A cluster's nodes share the output folder, but not the temporary one.
        parent = options.get("work_dir") or (None if plugin.is_local else self.request.output_dir)
        names = [name.rpartition(".")[2] for name in workflow.list_node_names()]
        with (
            scratch_folder(parent, keep=not plugin.waits) as scratch,
            progress(names, plain="verbose" in options) as advance,
        ):
            return execute(workflow, scratch, plugin, advance)


def _skip_reasons(bad_runs: list[BadRun]) -> list[str]:
    return by_cause(
        f"{bad.name.scan_label}: {str(bad.error).removeprefix(f'{bad.name.scan_label}: ')}"
        for bad in bad_runs
    )
