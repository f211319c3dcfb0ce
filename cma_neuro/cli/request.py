"""What `cma-neuro` is asked to do, as checked settings, and showing that in a dry run."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cma_neuro.bids.derivatives import Destination
from cma_neuro.bids.discovery import default_derivatives
from cma_neuro.bids.names import BidsName
from cma_neuro.cli.harness import show
from cma_neuro.config.options import StudyQuestionOptions
from cma_neuro.config.stops import STOPS
from cma_neuro.errors import MissingInputError, OutputError, UsageError, by_cause, counted
from cma_neuro.first_level.beta_images import ImageTableJob
from cma_neuro.first_level.study import CheckedRun
from cma_neuro.formatting import inputs_text
from cma_neuro.group.job import GroupJob
from cma_neuro.group.notice import raise_for_stops
from cma_neuro.group.question_check import QuestionCheck, add_stand_ins, join_events
from cma_neuro.group.trials.trials import Trials
from cma_neuro.group.what_was_read import WhatWasRead, with_regions
from cma_neuro.io.files import file_digest, read_text
from cma_neuro.settings import MediationSettings, RegionSettings, RunSelection, TrialModel


@dataclass(frozen=True)
class Request:
    bids_dir: Path
    derivatives: Path
    output_dir: Path
    selection: RunSelection
    regions: RegionSettings
    model: TrialModel
    question: MediationSettings | None  #: None at the participant level
    label: str | None

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> "Request":
        bids_dir, output_dir = (_absolute(options[name]) for name in ("bids_dir", "output_dir"))
        if not bids_dir.is_dir():
            raise MissingInputError(f"{bids_dir}: the BIDS folder does not exist. Check the path.")
        derivatives = _absolute(options.get("derivatives") or default_derivatives(bids_dir))
        for folder in filter(None, (output_dir, options.get("work_dir"))):
            _refuse_inputs(folder, bids_dir, derivatives)

        regions = RegionSettings.from_options(options).absolute()
        question = None
        if options["analysis_level"] != "participant":
            if missing := [f"--{name}" for name in ("mediator", "outcome") if name not in options]:
                raise UsageError(
                    f"The group level needs {' and '.join(missing)}: "
                    "a region, or a numeric column of the events."
                )
            usual = {"treatment": StudyQuestionOptions.treatment}
            question = MediationSettings.from_options(usual | options)
        label = Destination(output_dir, options.get("name")).name
        files = [str(regions.atlas)] if regions.atlas else list(regions.rois.values())
        filters = ("participant_label", "session_label")
        selection = RunSelection.from_options(
            options | {name: _read_labels(options.get(name, ())) for name in filters},
            cifti=any(x.endswith((".dlabel.nii", ".dscalar.nii")) for x in files),
            gifti=any(x.endswith((".gii", ".annot")) for x in files),
            own_masks=regions.brain_mask is None,
        )
        model = TrialModel.from_options(options)
        return cls(bids_dir, derivatives, output_dir, selection, regions, model, question, label)

    @property
    def subset(self) -> str:
        """The filters that chose a part of the study, as text. It is empty for the whole."""
        selection = self.selection
        filters = selection.bids_filter_file and file_digest(selection.bids_filter_file)
        parts = sorted(selection.participant_label), sorted(selection.session_label), filters
        return str(parts) if any(parts) else ""

    @property
    def datasets(self) -> dict[str, str]:
        roots = {"raw": self.bids_dir, "preprocessed": self.derivatives, "": self.output_dir}
        return {name: str(root) for name, root in roots.items()}


def _absolute(path: Path) -> Path:
    return path.expanduser().resolve()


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


def _refuse_inputs(folder: Path, bids_dir: Path, derivatives: Path) -> None:
    """Inside the raw data, only places that BIDS does not read as data will do."""
    folder = _absolute(folder)
    in_raw = folder.is_relative_to(bids_dir) and (
        folder == bids_dir or folder.relative_to(bids_dir).parts[0].startswith("sub-")
    )
    if in_raw or (folder.is_relative_to(derivatives) and derivatives != bids_dir):
        raise OutputError(
            f"{folder}: this is part of the input, which is never written to. "
            f"Use, for example, {bids_dir / 'derivatives' / 'cma-neuro'}."
        )


def show_group_job(job: GroupJob) -> None:
    """Show the dry run of trial tables that exist: from elsewhere, or the participant level's."""
    trials = Trials(job.trials, job.settings, job.source, list(job.units) or None, job.geometry)
    _show_question(
        QuestionCheck(trials, job.notices()), job.voxels_by_run, [], [], job.outputs.root
    )


def show_images(job: ImageTableJob, root: Path) -> None:
    """Show the dry run of a table that names beta images, of which only the headers are read."""
    images = job.trials
    voxels, warnings = images.check()
    regions = list(voxels)
    has_beta = np.isin(np.arange(len(images.table)), [image.row for image in images.images])
    table = add_stand_ins(images.table, regions, has_beta)
    check = QuestionCheck(Trials(table, job.question, images.source, regions or None), (), regions)
    plan = f"Would read {counted(len(images.images), 'beta image')}."
    _show_question(check, [voxels], warnings, [plan], root)


def show_study(request: Request, runs: Mapping[Path, CheckedRun], notes: Sequence[str]) -> None:
    """Show the dry run of runs that have no betas yet. `runs` has them by their BOLD images."""
    events = {bold: run.model.events.table for bold, run in runs.items()}
    problems = np.concatenate([run.trial_problems for run in runs.values()])
    voxels = [run.voxels for run in runs.values()]
    warnings = [*notes, *_run_warnings(runs)]
    plan = f"Would estimate the betas of {counted(len(runs), 'run')}, unless they are up to date."
    if request.question:
        regions = list(dict.fromkeys(name for each in voxels for name in each))
        check = QuestionCheck.from_events(
            events, regions, request.question, request.bids_dir, has_beta=problems == ""
        )
        _show_question(check, voxels, warnings, [plan], request.output_dir)
        return
    table = join_events(events)
    roles = {name: name for name in ("participant", "session", "run") if name in table}
    if "trial_type" in table:
        roles["trial_type"] = "condition"
    left_out = Counter(f"no beta: {problem}" for problem in problems if problem)
    inputs = replace(WhatWasRead.of_table(table, roles), left_out=left_out).table()
    _show(with_regions(inputs, voxels), warnings, [plan], request.output_dir)


def _show_question(
    check: QuestionCheck,
    voxels_by_run: Sequence[Mapping[str, int | None]],
    warnings: Sequence[str],
    plans: Sequence[str],
    root: Path,
) -> None:
    """Show what was read, and then stop where the analysis would."""
    accept = check.trials.settings.accept
    passed = [x.message for x in check.notices if x.code in accept or x.code not in STOPS]
    plan = (
        check.describe_plan() if len(passed) == len(check.notices) else "The analysis would stop."
    )
    inputs = with_regions(check.describe_inputs(), voxels_by_run)
    _show(inputs, [*warnings, *passed], [*plans, plan], root)
    raise_for_stops(check.notices, accept)


def _run_warnings(runs: Mapping[Path, CheckedRun]) -> list[str]:
    return by_cause(
        f"{BidsName(bold).scan_label}: {warning}"
        for bold, run in runs.items()
        for warning in run.warnings
    )


def _show(inputs: pd.DataFrame, warnings: Sequence[str], plans: Sequence[str], root: Path) -> None:
    paragraphs = [
        inputs_text(inputs),
        "\n".join(f"Warning: {warning}" for warning in warnings),
        "\n".join([*plans, f"This is a dry run: nothing was written to {root}."]),
    ]
    show("\n\n".join(filter(None, paragraphs)))
