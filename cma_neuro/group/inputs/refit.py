"""Suiting the participant level's betas and warnings to a question that it did not know."""

import shlex
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from cma_neuro.bids.events import DIRECTIONS, code_table, misfilled_warning
from cma_neuro.errors import counted, listing
from cma_neuro.glm.design import FREE_EFFECTS
from cma_neuro.group.inputs.run_tables import RunTable, condense_warnings
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.background import choose_background
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.io.columns import match_name
from cma_neuro.io.tsv import read_tsvs
from cma_neuro.regions.definitions import fill_template
from cma_neuro.settings import MediationSettings

_UNCOVERED = "No betas for lack of coverage: "


class Refit(NamedTuple):
    rows: pd.DataFrame  #: the run's trial table
    run: RunTable  #: with the record of those betas
    suits_question: bool


def refit_betas(runs: list[RunTable], question: MediationSettings) -> list[Refit]:
    """Read the runs' trial tables, and fit betas again where the question needs other free effects.

    The ridge blurs an effect that is not free into the neighbouring trials. A map's voxels have no
    stored series, and its regions must be fitted as they were.
    """
    regions = {name for run in runs for name in run.record.regions}
    refits = []
    for run, rows in zip(runs, read_tsvs([x.path for x in runs], {*regions, "trial"}), strict=True):
        refit = Refit(rows, run, _suits_question(run, rows, question))
        is_needed = run.record.is_outdated or not refit.suits_question
        if is_needed and not question.searches_voxels:
            refit = _fit_again(run, rows, question) or refit
        refits.append(refit)
    return refits


def _suits_question(run: RunTable, rows: pd.DataFrame, question: MediationSettings) -> bool:
    model = run.record.settings
    if model.glm == "lsa" and model.ridge == 0:
        return True
    free, wanted = (model.treatment, model.moderator), (question.treatment, question.moderator)
    has_effects = free == wanted or code_table(rows, *free).include(code_table(rows, *wanted))
    return run.record.keeps_effects and has_effects


def _fit_again(run: RunTable, rows: pd.DataFrame, question: MediationSettings) -> Refit | None:
    from cma_neuro.first_level.run_betas import restore_fit  # SciPy's solvers are slow to load

    asked = run.record.settings.replace(treatment=question.treatment, moderator=question.moderator)
    fit = restore_fit(run.path, run.record.model_copy(update={"settings": asked}), rows)
    if fit is None:
        return None
    betas = fit.estimate_betas().set_axis(rows.index[fit.model.events.table.index - 1])
    betas = betas.reindex(rows.index).where(rows[betas.columns].notna())
    others = rows.drop(columns=betas.columns).assign(**{FREE_EFFECTS: fit.free_effects})
    refitted = pd.concat([others, betas], axis=1)[list(dict.fromkeys([*rows, FREE_EFFECTS]))]
    return Refit(refitted, run._replace(record=fit.record), True)


def describe_unsuited(runs: list[RunTable], question: MediationSettings) -> str:
    """Say that these runs' betas could not be fitted again, and give the command that does it."""
    options = f"--treatment {shlex.quote(question.treatment)}"
    if question.moderator:
        options += f" --moderator {shlex.quote(question.moderator)}"
    why = "their series or designs are gone"
    if question.searches_voxels:
        options, why = f"{options} --save-beta-series", "voxels have no stored series"
    labels = listing((run.label for run in runs), most=3)
    return (
        f"The betas of {counted(len(runs), 'run')} ({labels}) were fitted without this question's "
        f"effects, which blurs them, and {why}. Run `cma-neuro BIDS_DIR OUTPUT_DIR participant "
        f"{options}`, with the other options as before."
    )


def participant_notices(
    runs: list[RunTable], table: pd.DataFrame, settings: MediationSettings, source: str
) -> list[Notice]:
    """Select the runs' warnings that bear on the question of their joined `table`."""
    given = {warning for run in runs for warning in run.record.warnings}
    stops = []
    if given:
        layout = TrialLayout.from_table(table, settings, source)
        regions = list(dict.fromkeys(name for run in runs for name in run.record.regions))
        named = (*layout.columns.values(), *settings.mediator, settings.moderator or "")
        used = {match_name(name, table.columns) for name in named}
        misfilled = {misfilled_warning(x, side): x for x in table.columns for side in DIRECTIONS}
        stops = [text for text, name in misfilled.items() if text in given and name in used]
        if not settings.searches_regions:
            mediators = list(filter(None, (match_name(x, regions) for x in settings.mediator)))
            used.update(choose_background(layout, settings, regions, mediators))
            regions = [name for name in regions if name in used]
        runs = [_select_warnings(run, set(regions), misfilled) for run in runs]
    return [
        *(Notice(None, "wrong_events", message) for message in stops),
        *(Notice(None, "participant_level", message) for message in condense_warnings(runs)),
    ]


def _select_warnings(run: RunTable, regions: set[str], dropped: Collection[str]) -> RunTable:
    """Leave out the `dropped` warnings, and those that concern only other regions than these."""
    record = run.record
    if not record.warnings:
        return run
    files = {
        role: fill_template(Path(each.locations[0].rpartition(":")[2]), run.entities).name
        for role, each in record.inputs.items()
    }
    unused = {f"roi {name}" for name in record.regions.keys() - regions} & files.keys()
    # A warning about a file starts with its name, and one file may define several regions.
    unused_files = {files[x] for x in unused} - {files[x] for x in files.keys() - unused}
    uncovered = [x for x, region in record.regions.items() if x in regions and not region.usable]
    warnings = []
    for warning in record.warnings:
        if warning.startswith(_UNCOVERED):
            warnings += [f"{_UNCOVERED}{listing(uncovered, most=6)}."] if uncovered else []
        elif warning not in dropped and not warning.startswith(tuple(unused_files)):
            warnings.append(warning)
    return run._replace(record=record.model_copy(update={"warnings": warnings}))
