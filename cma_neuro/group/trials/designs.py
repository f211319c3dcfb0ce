"""The level at which the treatment varies, and the layout that the fit takes for it.

- "trials": within runs. Each run gets a fit of its own.
- "runs": between a participant's runs or sessions. Their runs are joined, and get one fit.
- "conditions": between a participant's few rows. All rows get one fit, within participants.
- "people": only between participants. Their means get one fit.
"""

from dataclasses import replace

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, listing
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.columns import FEWEST_TRIALS, code_covariates
from cma_neuro.group.trials.layout import Design, TrialLayout
from cma_neuro.io.columns import find_time_columns, match_name
from cma_neuro.mediation.adjustment import DesignTerm
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS
from cma_neuro.settings import MediationSettings

#: More "runs" of one row each are trials, whose numbers were taken for the runs'.
_MOST_RUN_MEANS = 16
#: A treatment that varies within no more than this share of the people is a mistyped group.
_FEW_PEOPLE = 0.25


def arrange_by_design(layout: TrialLayout, settings: MediationSettings) -> TrialLayout:
    """Find where the treatment varies, and lay the rows out for that design."""
    if settings.macc_compatible or settings.bootstrap == "wild":  # these are for the paper's trials
        return layout
    labelled = _number_rows(layout) if _lacks_labels(layout) else layout
    level = _find_level(labelled)
    return layout if level == "trials" else _join_runs(labelled, level)


def _lacks_labels(layout: TrialLayout) -> bool:
    """Say whether nothing in the table marks its rows as trials, or as sharing a participant."""
    table, levels = layout.table, ("participant", "session", "run")
    ignored = filter(None, (match_name(level, table.columns) for level in levels))
    if layout.columns.keys() & levels or any(find_time_columns(table)):
        return False
    return all(table[name].is_unique for name in ignored)


def _number_rows(layout: TrialLayout) -> TrialLayout:
    """Make each row a participant, labelled by its place in the table."""
    n_rows = len(layout.cell)
    message = (
        "There is no participant column, so each row was taken as one person. If the rows are "
        "trials, add a column 'participant'."
    )
    return replace(
        layout,
        cell=np.arange(n_rows),
        shape=(1, n_rows),
        labels={"participant": (layout.order + 1).astype(object)},
        notices=[*layout.notices, Notice(None, "no_participant", message)],
    )


def _find_level(layout: TrialLayout) -> str:
    """Name the design. What fits no other is "trials", whose fit says what is amiss."""
    treatment, cell = layout.treatment[layout.asked], layout.cell[layout.asked]
    person = cell % layout.shape[1]
    rows_each = np.unique(person, return_counts=True)[1]
    if len(rows_each) < MIN_PARTICIPANTS or np.ptp(treatment) == 0:
        return "trials"
    n_varied = _count_varied(treatment, person)
    if not n_varied:
        return "people"
    has_few_rows = np.median(rows_each) < FEWEST_TRIALS
    are_numbered_trials = np.bincount(cell).max() == 1 and layout.shape[0] > _MOST_RUN_MEANS
    if not has_few_rows and (_count_varied(treatment, cell) or are_numbered_trials):
        return "trials"
    if n_varied <= _FEW_PEOPLE * len(rows_each):
        raise DataError(
            f"{layout.source}: the treatment {layout.columns['treatment']!r} has one value for "
            f"most participants, but several for {n_varied} of {len(rows_each)}. Correct its "
            "values, or keep only the participants in whom it varies."
        )
    return "conditions" if has_few_rows else "runs"


def _count_varied(values: Array, group: Array) -> int:
    """Count the groups within which the values differ."""
    example = np.empty(group.max() + 1)
    example[group] = values
    return len(np.unique(group[values != example[group]]))


def _join_runs(layout: TrialLayout, level: str) -> TrialLayout:
    """Give each participant one cell, with the adjustments that suit the design."""
    n_people = layout.shape[1]
    layout = layout.reorder(np.argsort(layout.cell % n_people, kind="stable"))
    run, person = np.divmod(layout.cell, n_people)
    columns = [layout.table[name].iloc[layout.order] for name in layout.covariates.known]
    # Between people every covariate counts, and within them only one that changes there.
    within = person * (level != "people")
    covariates = code_covariates(columns, within, (1, n_people), layout.source)
    of_runs = [x for x in layout.covariates.run_names if x not in covariates.run_names]
    notices = layout.notices
    if level == "runs" and of_runs:  # a person has too few runs for slopes of their own on these
        message = (
            f"To adjust for {listing(of_runs)}, all trials got one fit, as conditions do. So B "
            "also rests on how a participant's runs differ."
        )
        level, notices = "conditions", [*notices, Notice(None, "run_covariates", message)]
    labels = np.empty(n_people, object)
    labels[person] = layout.labels["participant"][layout.cell]
    return replace(
        layout,
        level=level,
        scan=layout.cell,
        cell=person,
        shape=(1, n_people),
        covariates=covariates,
        design=_choose_terms(layout, level, run, person),
        ordered=False,
        run_label=np.zeros((1, n_people)),
        labels={"participant": labels},
        notices=notices,
    )


def _choose_terms(layout: TrialLayout, level: str, run: Array, person: Array) -> Design:
    """Choose what to keep out of B. One fit of all rows leaves none of them out as far out."""
    if level == "people":
        return Design.without_adjustments(len(person))
    if level == "conditions":
        written = layout.table[layout.columns["treatment"]].iloc[layout.order]
        design = Design.from_columns(written, layout.treatment, None, person)
        return replace(design, adjustments=design.adjustments[1:], peers=None)
    if len(run) < 2 * len(np.unique(layout.cell)):  # the rows are the runs' means
        return layout.design
    baselines = DesignTerm(np.equal.outer(np.unique(run), run) * 1.0)
    return replace(layout.design, terms=[baselines, *layout.design.terms])
