"""Betas that leave the question's treatment free, though the participant level did not know it."""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from cma_neuro.bids.events import DIRECTIONS, misfilled_warning
from cma_neuro.errors import listing
from cma_neuro.first_level.records import RunRecord
from cma_neuro.first_level.run_model import code_table
from cma_neuro.first_level.stored_runs import restore_fit
from cma_neuro.glm.design import FREE_EFFECTS
from cma_neuro.group.inputs.run_tables import RunTable, condense_warnings
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.background import choose_background
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.io.columns import match_name
from cma_neuro.io.tsv import read_tsv
from cma_neuro.regions.definitions import fill_template
from cma_neuro.settings import MediationSettings


class Refit(NamedTuple):
    rows: pd.DataFrame  #: the run's trial table
    run: RunTable  #: with the record of those betas
    suits_question: bool


def refit_betas(run: RunTable, question: MediationSettings) -> Refit:
    """Read a run's trial table, and fit its betas again if the question needs other free effects.

    The ridge blurs an effect that is not free into the neighbouring trials. A map's voxels have no
    stored series, and its regions must be fitted as they were.
    """
    model, rows = run.record.settings, read_tsv(run.path, numeric=[*run.record.regions, "trial"])
    free = code_table(rows, model.treatment, model.moderator)
    wanted = code_table(rows, question.treatment, question.moderator)
    has_effects = run.record.keeps_effects and free.include(wanted)
    suits = has_effects or (model.glm == "lsa" and model.ridge == 0)
    if question.searches_voxels or (suits and not run.record.is_outdated):
        return Refit(rows, run, suits)
    asked = model.replace(treatment=question.treatment, moderator=question.moderator)
    fit = restore_fit(run.path, run.record.model_copy(update={"settings": asked}), rows)
    if fit is None:
        return Refit(rows, run, suits)
    betas = fit.estimate_betas().set_axis(rows.index[fit.model.events.table.index - 1])
    rows = rows.assign(**{FREE_EFFECTS: fit.free_effects})
    rows[betas.columns] = betas.where(rows[betas.columns].notna())
    return Refit(rows, run._replace(record=fit.record), True)


_UNCOVERED = "No betas for lack of coverage: "


def participant_notices(
    runs: list[RunTable], table: pd.DataFrame, settings: MediationSettings, source: str
) -> list[Notice]:
    """Select the runs' warnings that bear on the question of their joined `table`."""
    notices, dropped = list[Notice](), list[str]()
    if any(run.record.warnings for run in runs):
        layout = TrialLayout.from_table(table, settings, source)
        notices, dropped = _misfilled(runs, layout, settings)
        if not settings.searches_regions:
            used = _used_columns(runs, layout, settings)
            runs = [_with_warnings_about(run, used) for run in runs]
    messages = condense_warnings(runs, without=tuple(dropped))
    return notices + [Notice(None, "participant_level", message) for message in messages]


def _misfilled(
    runs: list[RunTable], layout: TrialLayout, settings: MediationSettings
) -> tuple[list[Notice], list[str]]:
    """Notices of the question's columns that hold another trial's values, and all such warnings."""
    given = {warning for run in runs for warning in run.record.warnings}
    named = (*layout.columns.values(), *settings.mediator, settings.moderator or "")
    asked = {match_name(name, layout.table.columns) for name in named}
    possible = {misfilled_warning(x, side): x for x in layout.table.columns for side in DIRECTIONS}
    found = [warning for warning in possible if warning in given]
    return [Notice(None, "wrong_events", x) for x in found if possible[x] in asked], found


def _used_columns(
    runs: list[RunTable], layout: TrialLayout, settings: MediationSettings
) -> set[str]:
    regions = list(dict.fromkeys(name for run in runs for name in run.record.regions))
    mediators = list(filter(None, (match_name(name, regions) for name in settings.mediator)))
    background = choose_background(layout, settings, regions, mediators)
    return {*layout.columns.values(), *mediators, *background}


def _with_warnings_about(run: RunTable, regions: Collection[str]) -> RunTable:
    """The run with its warnings on `regions`, and those that are on no region in particular."""
    record = run.record
    if not record.warnings or all(name in regions for name in record.regions):
        return run
    files = {True: set[str](), False: set[str]()}
    for role, each in record.inputs.items():
        if (served := _regions_of(role, record)) is not None:
            path = fill_template(Path(each.locations[0].rpartition(":")[2]), run.entities)
            files[any(name in regions for name in served)].add(path.name)
    unused = tuple(files[False] - files[True])
    warnings = []
    for warning in record.warnings:
        if warning.startswith(_UNCOVERED):
            uncovered = [
                x for x, each in record.regions.items() if x in regions and not each.usable
            ]
            if uncovered:
                warnings.append(f"{_UNCOVERED}{listing(uncovered, most=6)}.")
        elif not warning.startswith(unused):
            warnings.append(warning)
    return run._replace(record=record.model_copy(update={"warnings": warnings}))


def _regions_of(role: str, record: RunRecord) -> list[str] | None:
    """The regions that the input of this role defines; None if it is no file of regions."""
    _, is_roi, name = role.partition("roi ")
    if is_roi:
        return [name]
    if "atlas" not in role:
        return None
    definitions = {name: record.region_settings.get(f"roi {name}") for name in record.regions}
    return [name for name, x in definitions.items() if x is None or str(x).startswith("atlas:")]
