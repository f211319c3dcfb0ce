"""`--dry-run`: show what was read and what would be done, and write nothing."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.bids.names import BidsName
from cma_neuro.cli.harness import show
from cma_neuro.cli.request import Request
from cma_neuro.config.stops import STOPS
from cma_neuro.display.inputs_table import inputs_text
from cma_neuro.errors import by_cause, counted
from cma_neuro.group.estimates_job import GroupJob
from cma_neuro.group.notice import raise_for_stops
from cma_neuro.group.question_check import QuestionCheck, add_stand_ins, join_events
from cma_neuro.group.trials.trials import Trials
from cma_neuro.group.what_was_read import WhatWasRead, with_regions
from cma_neuro.participant.checked_run import CheckedRun
from cma_neuro.participant.image_table import ImageTableJob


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
