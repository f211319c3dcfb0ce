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
from cma_neuro.display.inputs_table import inputs_text
from cma_neuro.errors import by_cause, counted
from cma_neuro.group.estimates_job import GroupJob
from cma_neuro.group.question_check import QuestionCheck, join_events
from cma_neuro.group.what_was_read import WhatWasRead, with_regions
from cma_neuro.participant.checked_run import CheckedRun
from cma_neuro.participant.image_table import ImageTableJob


def show_group_job(job: GroupJob) -> None:
    """For trial tables that exist: one from elsewhere, or those of the participant level."""
    regions = list(job.units) or None
    check = QuestionCheck(job.trials, job.settings, job.source, regions, job.notices())
    inputs = with_regions(check.inputs(), job.voxels_by_run)
    _show(inputs, check.warnings(), [check.plan()], job.outputs.root)


def show_images(job: ImageTableJob, root: Path) -> None:
    """For a table that names beta images, of which only the headers are read."""
    trials, question = job.trials, job.question
    voxels, warnings = trials.check()
    regions = list(voxels)
    noise = np.random.default_rng(0).random((len(trials.table), len(regions)), np.float32)
    noise[~np.isin(np.arange(len(noise)), [image.row for image in trials.images])] = np.nan
    table = pd.concat([trials.table, pd.DataFrame(noise, trials.table.index, regions)], axis=1)
    check = QuestionCheck(table, question, trials.source, regions or None, stand_ins=regions)
    plans = [f"Would read {counted(len(trials.images), 'beta image')}.", check.plan()]
    _show(with_regions(check.inputs(), [voxels]), warnings + check.warnings(), plans, root)


def show_study(request: Request, runs: Mapping[Path, CheckedRun], notes: Sequence[str]) -> None:
    """For runs that have no betas yet, by their BOLD images."""
    events = {bold: run.model.events.table for bold, run in runs.items()}
    problems = np.concatenate([run.trial_problems for run in runs.values()])
    warnings = [*notes, *_run_warnings(runs)]
    plans = [
        f"Would estimate the betas of {counted(len(runs), 'run')}, unless they are up to date."
    ]
    if request.question:
        regions = list(dict.fromkeys(name for run in runs.values() for name in run.voxels))
        check = QuestionCheck.of_events(
            events, regions, request.question, request.bids_dir, problems
        )
        inputs = check.inputs()
        warnings += check.warnings()
        plans.append(check.plan())
    else:
        table = join_events(events)
        roles = {name: name for name in ("participant", "session", "run") if name in table}
        if "trial_type" in table:
            roles["trial_type"] = "condition"
        left_out = Counter(f"no beta: {problem}" for problem in problems if problem)
        inputs = replace(WhatWasRead.of_table(table, roles), left_out=left_out).table()
    inputs = with_regions(inputs, [run.voxels for run in runs.values()])
    _show(inputs, warnings, plans, request.output_dir)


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
