"""The design of a study: where its treatment varies, and what must be kept out of B.

- "trials": within runs. Each run gets a fit of its own.
- "runs": between a participant's runs or sessions. Their runs are joined, and get one fit.
- "conditions": between a participant's few rows. All rows get one fit, within participants.
- "people": only between participants. Their means get one fit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, listing
from cma_neuro.group.trials.columns import code_covariates, number_levels
from cma_neuro.group.trials.labels import FEWEST_TRIALS
from cma_neuro.group.trials.layout import FEW_LEVELS, Design, TrialLayout, make_level_terms
from cma_neuro.io.columns import find_name, find_time_columns, match_name
from cma_neuro.mediation.adjustment import (
    DesignTerm,
    count_directions,
    design_directions,
    orthonormalise,
    project_out,
    run_starts,
    run_sums,
    select_trials,
)
from cma_neuro.mediation.items import MIN_VIEWERS, count_viewers
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS
from cma_neuro.settings import MediationSettings

#: More "runs" of one row each are trials, whose numbers were taken for the runs'.
_MOST_RUN_MEANS = 16
#: A treatment that varies within no more than this share of the people is a mistyped group.
_FEW_PEOPLE = 0.25
#: Numbers with no more distinct values than this may be codes.
_MOST_CODES = 12
_FOLLOWS_P = 0.005
#: The stimuli's directions are held for every trial, in 8 bytes each.
_MOST_STIMULI_TIMES_TRIALS = 50_000_000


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
    n_rows, labels = len(layout.cell), {"participant": (layout.order + 1).astype(object)}
    return replace(layout, cell=np.arange(n_rows), shape=(1, n_rows), labels=labels).warn(
        "no_participant",
        "There is no participant column, so each row was taken as one person. If the rows are "
        "trials, add a column 'participant'.",
    )


def _find_level(layout: TrialLayout) -> str:
    """Name the design. What fits no other is "trials", whose fit says what is amiss."""
    treatment, cell = layout.treatment[layout.asked], layout.cell[layout.asked]
    person = cell % layout.shape[1]
    rows_each = np.bincount(person)
    rows_each = rows_each[rows_each > 0]
    if len(rows_each) < MIN_PARTICIPANTS or np.ptp(treatment) == 0:
        return "trials"
    has_few_rows = np.median(rows_each) < FEWEST_TRIALS
    if not has_few_rows and count_varied(treatment, cell):
        return "trials"
    n_varied = count_varied(treatment, person)
    if not n_varied:
        return "people"
    are_numbered_trials = np.bincount(cell).max() == 1 and layout.shape[0] > _MOST_RUN_MEANS
    if not has_few_rows and are_numbered_trials:
        return "trials"
    if n_varied <= _FEW_PEOPLE * len(rows_each):
        raise DataError(
            f"{layout.source}: the treatment {layout.columns['treatment']!r} has one value for "
            f"most participants, but several for {n_varied} of {len(rows_each)}. Correct its "
            "values, or keep only the participants in whom it varies."
        )
    return "conditions" if has_few_rows else "runs"


def count_varied(values: Array, group: Array) -> int:
    """Count the groups within which the values differ."""
    example = np.empty(group.max() + 1)
    example[group] = values
    return int(np.count_nonzero(np.bincount(group, values != example[group])))


def _join_runs(layout: TrialLayout, level: str) -> TrialLayout:
    """Give each participant one cell, with the adjustments that suit the design."""
    n_people = layout.shape[1]
    layout = layout.reorder(np.argsort(layout.cell % n_people, kind="stable"))
    run, person = np.divmod(layout.cell, n_people)
    columns = list(map(layout.cells_of, layout.covariates.known))
    # Between people every covariate counts, and within them only one that changes there.
    within = person * (level != "people")
    covariates = code_covariates(columns, within, (1, n_people), layout.source)
    of_runs = [x for x in layout.covariates.run_names if x not in covariates.run_names]
    if level == "runs" and of_runs:  # a person has too few runs for slopes of their own on these
        level = "conditions"
        layout = layout.warn(
            "run_covariates",
            f"To adjust for {listing(of_runs)}, all trials got one fit, as conditions do. So B "
            "also rests on how a participant's runs differ.",
        )
    labels = np.empty(n_people, object)
    labels[person] = layout.labels["participant"][layout.cell]
    return replace(
        layout,
        level=level,
        scan=layout.cell,
        cell=person,
        shape=(1, n_people),
        covariates=covariates,
        design=_choose_terms(layout, level, run),
        ordered=False,
        run_label=np.zeros((1, n_people)),
        labels={"participant": labels},
    )


def _choose_terms(layout: TrialLayout, level: str, run: Array) -> Design:
    """Choose what to keep out of B. One fit of all rows leaves none of them out as far out."""
    if level == "people":
        return Design(layout.design.far_out)
    if level == "conditions":
        written = number_levels(layout.cells_of(layout.columns["treatment"]))
        terms = make_level_terms(written, layout.treatment)
        return Design(layout.design.far_out, terms, ["levels"] if terms else [])
    if len(run) < 2 * len(layout.starts):  # the rows are the runs' means
        return layout.design
    baselines = DesignTerm(np.equal.outer(np.unique(run), run) * 1.0)
    return replace(layout.design, terms=[baselines, *layout.design.terms])


def add_covariate_terms(layout: TrialLayout) -> TrialLayout:
    """Add the covariates' levels, and products with the treatment, that the outcome follows.

    Numbers may be mere codes, as of eight sites on the skin, and a cue may act at one heat only.
    Such a term costs trials, and can make a B only if the outcome follows it.
    """
    rows = layout.complete
    if not (len(layout.covariates.of_trials) and rows.any()):
        return layout
    starts, z = run_starts(layout.cell[rows]), layout.treatment[rows]
    basis = orthonormalise([np.ones(len(z)), *layout.covariates.of_trials[:, rows]], [], starts)
    basis += design_directions(select_trials(layout.design.terms, rows), [z], basis, starts)[0]
    basis += orthonormalise([z], basis, starts)
    errors = project_out(layout.outcome[rows], basis, starts)
    df = len(z) - count_directions(basis, starts).sum()
    terms = []
    for columns in _list_terms(layout, rows):
        directions = orthonormalise(columns[:, rows], basis, starts)
        if _test_slopes(errors, directions, starts, df) < _FOLLOWS_P:
            terms.append(DesignTerm(columns))
    if not terms:
        return layout
    adjustments = [*layout.design.adjustments, "covariate_terms"]
    return layout.redesign(terms=terms + layout.design.terms, adjustments=adjustments)


def _list_terms(layout: TrialLayout, rows: Array) -> Iterator[Array]:
    for column in layout.covariates.of_trials:
        values = np.unique(column[rows])
        if 2 < len(values) <= _MOST_CODES:
            yield np.equal.outer(values, column).astype(float)
        yield np.nan_to_num((column - column[rows].mean()) * layout.treatment)[None]


@np.errstate(all="ignore")
def _test_slopes(errors: Array, directions: list[Array], starts: Array, df: float) -> float:
    """Test that the runs' slopes are 0: each on its own, and their mean. Give the smaller p."""
    slopes = run_sums(np.array(directions) * errors, starts)
    counts = run_sums(np.square(directions), starts).sum(axis=1).round()
    squares, n_slopes = np.square(slopes).sum(), counts.sum()
    noise = (errors @ errors - squares) / (df - n_slopes)
    of_means = np.sum(slopes.sum(axis=1) ** 2 / np.maximum(counts, 1)) / noise
    each = fdtrc(n_slopes, df - n_slopes, squares / n_slopes / noise)
    return float(np.minimum(each, chdtrc(np.count_nonzero(counts), of_means)))


def add_items(
    layout: TrialLayout, settings: MediationSettings, mediators: Sequence[str]
) -> TrialLayout:
    """Give the layout's design the stimuli that participants share.

    Where the analysis cannot take them, that is an error if the user named their column, and else
    a warning. `mediators` are those that were named.
    """
    names, is_named = layout.table.columns, settings.items in settings.item_columns
    if is_named:
        find_name(settings.item_columns[0], names, "items column", layout.source)
    used = {*layout.columns.values(), *mediators}
    for name in filter(None, (match_name(x, names) for x in settings.item_columns)):
        item = _number_shared_items(layout, name)
        if not is_named and (
            name in used or not _are_several(layout, item) or _cancel_out(layout, item)
        ):
            continue
        obstacle = _find_obstacle(layout, settings, mediators, item)
        if not obstacle:
            return replace(layout.redesign(items=item), columns=layout.columns | {"items": name})
        if is_named:
            raise DataError(f"{layout.source}: {name!r} cannot be the items, since {obstacle}.")
        return layout.warn(
            "fixed_items",
            f"Participants share the stimuli in {name!r}, which were not taken as a sample, since "
            f"{obstacle}. The effects hold for these stimuli only, and B includes whatever a "
            "stimulus does to both the mediator and the outcome.",
        )
    return layout


def _number_shared_items(layout: TrialLayout, name: str) -> Array:
    """Number from 0 the stimuli that several participants saw. Other trials get −1."""
    item = number_levels(layout.cells_of(name).where(layout.asked))
    is_shared = count_viewers(item, layout.cell % layout.shape[1]) >= MIN_VIEWERS
    return pd.factorize(np.where(is_shared, item, np.nan))[0]


def _are_several(layout: TrialLayout, item: Array) -> bool:
    """Say whether some condition has several stimuli. Those of a continuous dose always count."""
    shared = item >= 0
    conditions = pd.Series(item[shared]).groupby(layout.treatment[shared])
    return bool(
        shared.any() and (conditions.nunique().max() > 1 or conditions.ngroups > FEW_LEVELS)
    )


def _cancel_out(layout: TrialLayout, item: Array) -> bool:
    """Say whether people's means are compared, and no stimulus belongs to one group of them."""
    treatments = pd.Series(layout.treatment[item >= 0]).groupby(item[item >= 0])
    return layout.level == "people" and bool(treatments.nunique().min() > 1)


def _find_obstacle(
    layout: TrialLayout, settings: MediationSettings, mediators: Sequence[str], item: Array
) -> str:
    """Say why the stimuli cannot be taken as a sample; "" if they can."""
    if not _are_several(layout, item):
        return "no condition has several stimuli that participants share"
    if settings.moderator:
        return "an analysis with a moderator does not support that"
    if layout.is_pooled:
        return f"that needs many trials of each participant, and the design compares {layout.level}"
    if (item.max() + 1) * len(item) > _MOST_STIMULI_TIMES_TRIALS:
        return f"the stimuli times the trials exceed {_MOST_STIMULI_TIMES_TRIALS:,}"
    for name in (*mediators, layout.columns["outcome"]):
        values = pd.Series(layout.column(name)[item >= 0])
        if values.groupby(item[item >= 0]).nunique().max() == 1:
            return f"{name!r} has one value for each stimulus"
    return ""
