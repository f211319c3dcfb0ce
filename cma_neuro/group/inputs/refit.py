"""Betas that leave the question's treatment free, though the participant level did not know it."""

from typing import NamedTuple

import pandas as pd

from cma_neuro.files.tsv import read_tsv
from cma_neuro.glm.effects import FREE_EFFECTS
from cma_neuro.group.inputs.run_tables import RunTable
from cma_neuro.participant.prepared_run import code_table
from cma_neuro.participant.stored_runs import restore_fit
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
