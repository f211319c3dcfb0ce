"""Dry runs, which show what a command has read and what it would do."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.bids.names import BidsName
from cma_neuro.cli.harness import show
from cma_neuro.config.stops import STOPS
from cma_neuro.errors import by_cause, counted
from cma_neuro.first_level.beta_images import ImageTableJob
from cma_neuro.first_level.study import CheckedRun
from cma_neuro.formatting import inputs_text
from cma_neuro.group.job import GroupJob
from cma_neuro.group.notice import raise_for_stops
from cma_neuro.group.question_check import (
    QuestionCheck,
    add_stand_ins,
    defer_comparisons,
    join_events,
)
from cma_neuro.group.trials.trials import Trials
from cma_neuro.group.what_was_read import add_region_sizes, describe_table
from cma_neuro.settings import MediationSettings


def show_tables(job: GroupJob) -> None:
    """Show the dry run of trial tables that exist: from elsewhere, or the participant level's."""
    trials = Trials(job.trials, job.settings, job.source, list(job.units) or None, job.geometry)
    check = QuestionCheck(trials, job.notices())
    _show_question(check, job.voxels_by_run, [], [], job.destination.root)


def show_images(job: ImageTableJob, root: Path) -> None:
    """Show the dry run of a table that names beta images, of which only the headers are read."""
    images = job.trials
    voxels, warnings = images.check()
    regions = list(voxels)
    has_beta = np.isin(np.arange(len(images.table)), [image.row for image in images.images])
    table = add_stand_ins(images.table, regions, has_beta)
    question = defer_comparisons(job.question, regions)
    check = QuestionCheck(Trials(table, question, images.source, regions or None), (), regions)
    plan = f"Would read {counted(len(images.images), 'beta image')}."
    _show_question(check, [voxels], warnings, [plan], root)


def show_study(
    runs: Mapping[Path, CheckedRun],
    question: MediationSettings | None,
    notes: Sequence[str],
    bids_dir: Path,
    root: Path,
) -> None:
    """Show the dry run of runs that have no betas yet. `runs` has them by their BOLD images."""
    events = {bold: run.model.events.table for bold, run in runs.items()}
    problems = np.concatenate([run.model.trial_problems for run in runs.values()])
    voxels = [run.voxels for run in runs.values()]
    of_runs = (f"{BidsName(x).scan_label}: {text}" for x in runs for text in runs[x].warnings)
    warnings = [*notes, *by_cause(of_runs)]
    plan = f"Would estimate the betas of {counted(len(runs), 'run')}, unless they are up to date."
    if question:
        regions = list(dict.fromkeys(name for each in voxels for name in each))
        check = QuestionCheck.from_events(
            events, regions, question, bids_dir, has_beta=problems == ""
        )
        _show_question(check, voxels, warnings, [plan], root)
        return
    table = join_events(events)
    roles = {name: name for name in ("participant", "session", "run") if name in table}
    if "trial_type" in table:
        roles["trial_type"] = "condition"
    left_out = Counter(f"no beta: {problem}" for problem in problems if problem)
    inputs = describe_table(table, roles, left_out)
    _show(add_region_sizes(inputs, voxels), warnings, [plan], root)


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
    inputs = add_region_sizes(check.describe_inputs(), voxels_by_run)
    _show(inputs, [*warnings, *passed], [*plans, plan], root)
    raise_for_stops(check.notices, accept)


def _show(inputs: pd.DataFrame, warnings: Sequence[str], plans: Sequence[str], root: Path) -> None:
    paragraphs = [
        inputs_text(inputs),
        "\n".join(f"Warning: {warning}" for warning in warnings),
        "\n".join([*plans, f"This is a dry run: nothing was written to {root}."]),
    ]
    show("\n\n".join(filter(None, paragraphs)))
