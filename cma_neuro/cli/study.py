"""One invocation of `cma-neuro`: check everything, do what is left, and sum up."""

import os
import shlex
import sys
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cma_neuro.bids.derivatives import Destination, check_folder, prepare_folder
from cma_neuro.bids.discovery import (
    BadRun,
    BoldRun,
    default_derivatives,
    find_raw_scans,
    find_runs,
    study_notes,
)
from cma_neuro.bids.events import RunEvents
from cma_neuro.bids.names import BidsName, Tree
from cma_neuro.cli import dry_run
from cma_neuro.cli.harness import remove_stale_files, say, show, show_result
from cma_neuro.cli.runner import WorkflowRunner
from cma_neuro.config.options import VOXELS, StudyQuestionOptions
from cma_neuro.errors import (
    CmaError,
    MissingInputError,
    OutputError,
    UsageError,
    by_cause,
    combine,
    counted,
)
from cma_neuro.first_level.study import ParticipantLevel
from cma_neuro.group.inputs.discovery import Collection, collect_tables, describe_missing_runs
from cma_neuro.group.inputs.run_tables import condense_warnings, run_tables, study_timing_notices
from cma_neuro.group.job import GroupJob, group_outputs
from cma_neuro.group.notice import raise_for_stops
from cma_neuro.group.question_check import QuestionCheck
from cma_neuro.group.result import load_result
from cma_neuro.io.files import file_digest, read_text, write_file, writing
from cma_neuro.reporting.job import ReportJob
from cma_neuro.reporting.quality_page import page_path, write_quality_page
from cma_neuro.settings import MediationSettings, RegionSettings, RunSelection, TrialModel
from cma_neuro.version import __version__
from cma_neuro.workers import map_in_workers

#: Fewer runs than this to check do not repay starting a worker.
_RUNS_PER_CHECKER = 8
_SKIP_HINT = "Correct them, leave them out with the filters, or add --skip-bad-runs."


class StudyCommand:
    """Does the work of the command `cma-neuro`."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self.bids_dir, self.derivatives, self.root = _locate_folders(options)
        regions = RegionSettings.from_options(options).absolute()
        self.question = _make_question(options)
        self.name = Destination(self.root, options.get("name")).name  # which checks it
        self.selection = _make_selection(options, regions)
        self.level = ParticipantLevel(
            self.root,
            regions,
            TrialModel.from_options(options),
            # The participant level may share its config file with a group level that maps voxels.
            options.get("save_beta_series") or options.get("mediator") == (VOXELS,),
            {"raw": str(self.bids_dir), "preprocessed": str(self.derivatives), "": str(self.root)},
        )
        self.runner = WorkflowRunner(options, self.root)
        self.log = [f"cma-neuro {__version__}", shlex.join(sys.argv)]

    def run(self) -> None:
        level = self.options["analysis_level"]
        check_folder(self.root)
        if self.options.get("dry_run"):
            self._show_dry_run()
            return
        if level == "group":
            collection = collect_tables(self.level, self.selection)
            self._run_group_level(collection)
        else:
            collection = self._run_participant_level()
        self._show_summary(collection)
        if self.question:  # the jobs of an array need not each search the whole folder
            remove_stale_files(self.root)
        name = f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{os.getpid()}_{level}.log"
        write_file(self.root / "logs" / name, "\n".join([*self.log, ""]).encode(errors="replace"))

    def _show_summary(self, collection: Collection) -> None:
        root = self.root
        if not self.runner.waits:
            show(f"The jobs are submitted. Their outputs will appear in {root}.")
        elif self.question:
            outputs = self._make_group_job(collection).outputs
            estimates = outputs.table("estimates")
            show_result(load_result(estimates))
            show(f"Estimates: {estimates}\nReport: {outputs.report}")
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
            dry_run.show_tables(self._make_group_job(collect_tables(self.level, self.selection)))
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
        dry_run.show_study(checked, self.question, notes, self.bids_dir, self.root)

    def _find_runs(self) -> tuple[list[BoldRun], list[BadRun], list[str]]:
        """Return the runs that have all their files, the others, and warnings about the set."""
        runs, bad_runs = found = find_runs(self.bids_dir, self.derivatives, self.selection)
        self.level.check_region_files(runs)
        raw = Tree(self.bids_dir)
        self.level.check_trial_types(runs, raw)
        names = [run.name for run in runs] + [bad.name for bad in bad_runs]
        expected = find_raw_scans(raw, names[0].entities.get("task"), self.selection)
        notes = describe_missing_runs(expected, names)
        notes += study_notes(found, self.selection)
        return runs, bad_runs, notes

    def _check_runs(self, runs: list[BoldRun], bad_runs: list[BadRun]) -> list[BoldRun]:
        """Raise for all that shows without reading an image, and return the runs that need work.

        Runs that turn out bad, and may be skipped, are added to `bad_runs`.
        """
        level = self.level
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
        if self.question and pending:
            regions = list(dict.fromkeys(name for status in statuses for name in status.regions))
            events = {run.bold: RunEvents.read(run.events, level.model).table for run in good}
            check = QuestionCheck.from_events(events, regions, self.question, self.bids_dir)
            raise_for_stops(check.notices, self.question.accept)
        return pending

    def _run_participant_level(self) -> Collection:
        """Bring the trial tables up to date, and with a question the group's results too."""
        root, level = self.root, self.level
        runs, bad_runs, notes = self._find_runs()
        pending = self._check_runs(runs, bad_runs)
        runs = self._drop_bad_runs(runs, bad_runs)
        subjects = _list_subjects([*runs, *bad_runs])
        prepare_folder(root, self.level.datasets)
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
        page = page_path(self.root, run.name.entities["sub"])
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

        workflow = init_cma_wf(
            runs if self.question else pending,
            self.root,
            self.level.regions,
            self.level.model,
            self.question,
            save_beta_series=self.level.save_beta_series,
            datasets=self.level.datasets,
            label=self.name,
            subset=self._subset,
            skipped_files=collection.skipped,
            notes=collection.notes,
            n_threads=self.runner.n_threads,
        )
        maps_voxels = self.question is not None and self.question.searches_voxels
        failures = self.runner.run(workflow, has_branches=len(pending) > 1 or maps_voxels)
        for failure in failures:
            if failure.run is None or isinstance(failure.error, OutputError):
                raise failure.error
        by_scan = {run.name.scan: run.name for run in pending}
        return [BadRun(by_scan[BidsName(run).scan], error) for run, error in failures if run]

    def _make_group_job(self, collection: Collection) -> GroupJob:
        assert self.question is not None
        return GroupJob(
            collection.tables,
            self.question,
            group_outputs(self.root, self.name, collection.tables),
            skipped=collection.skipped,
            notes=collection.notes,
            bids_dir=self.bids_dir,
            subset=self._subset,
        )

    def _run_group_level(self, collection: Collection) -> None:
        if self.question is None:
            return
        job = self._make_group_job(collection)
        report = ReportJob(job.outputs.table("estimates"), self.root)
        if not (job.is_current() and report.is_current()):
            self.runner.run_group_level(job)

    @property
    def _subset(self) -> str:
        """The filters that chose a part of the study, as text. It is empty for the whole."""
        selection = self.selection
        filters = selection.bids_filter_file and file_digest(selection.bids_filter_file)
        parts = sorted(selection.participant_label), sorted(selection.session_label), filters
        return str(parts) if any(parts) else ""


def _locate_folders(options: dict[str, Any]) -> tuple[Path, Path, Path]:
    """Return the raw data, fMRIPrep's folder and the output. Raise if we would write to an input.

    Inside the raw data, only places that BIDS does not read as data will do.
    """
    bids_dir = options["bids_dir"].resolve()
    if not bids_dir.is_dir():
        raise MissingInputError(f"{bids_dir}: the BIDS folder does not exist. Check the path.")
    derivatives = (options.get("derivatives") or default_derivatives(bids_dir)).resolve()
    for folder in (options[x].resolve() for x in ("output_dir", "work_dir") if x in options):
        in_raw = folder.is_relative_to(bids_dir) and (
            folder == bids_dir or folder.relative_to(bids_dir).parts[0].startswith("sub-")
        )
        if in_raw or (folder.is_relative_to(derivatives) and derivatives != bids_dir):
            raise OutputError(
                f"{folder}: this is part of the input, which is never written to. "
                f"Use, for example, {bids_dir / 'derivatives' / 'cma-neuro'}."
            )
    return bids_dir, derivatives, options["output_dir"].resolve()


def _make_question(options: dict[str, Any]) -> MediationSettings | None:
    if options["analysis_level"] == "participant":
        return None
    missing = [f"--{name}" for name in ("mediator", "outcome") if name not in options]
    if missing:
        raise UsageError(
            f"The group level needs {' and '.join(missing)}: "
            "a region, or a numeric column of the events."
        )
    treatment = StudyQuestionOptions.model_fields["treatment"].default
    return MediationSettings.from_options({"treatment": treatment} | options)


def _make_selection(options: dict[str, Any], regions: RegionSettings) -> RunSelection:
    """Select the runs by the filters, in the format that the regions' files call for."""
    files = [str(regions.atlas)] if regions.atlas else list(regions.rois.values())
    derived = {
        "participant_label": _read_labels(options.get("participant_label", ())),
        "session_label": _read_labels(options.get("session_label", ())),
        "cifti": any(x.endswith((".dlabel.nii", ".dscalar.nii")) for x in files),
        "gifti": any(x.endswith((".gii", ".annot")) for x in files),
        "own_masks": regions.brain_mask is None,
    }
    return RunSelection.from_options(options | derived)


def _read_labels(entries: Iterable[str]) -> list[str]:
    """Replace each file among the entries by the labels that it lists. No label has a . or a /."""
    labels = []
    for entry in entries:
        is_file = Path(entry).is_file() or "." in entry or "/" in entry
        listed = read_text(Path(entry)).split() if is_file else [entry]
        if not listed:
            raise UsageError(f"{entry}: it lists no label. Write one on each line.")
        labels += listed
    return labels


def _list_subjects(runs: Iterable[BoldRun | BadRun]) -> list[str]:
    return list(dict.fromkeys(run.name.entities["sub"] for run in runs))


def _describe_skips(bad_runs: list[BadRun]) -> list[str]:
    return by_cause(
        f"{bad.name.scan_label}: {str(bad.error).removeprefix(f'{bad.name.scan_label}: ')}"
        for bad in bad_runs
    )
