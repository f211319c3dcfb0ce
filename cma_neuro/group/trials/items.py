"""Which column names the stimuli, and whether an analysis can take them as a sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.layout import FEW_LEVELS, TrialLayout
from cma_neuro.io.columns import find_name, level_key, match_name
from cma_neuro.mediation.items import MIN_VIEWERS, count_viewers
from cma_neuro.settings import MediationSettings

#: The stimuli's directions are held for every trial, in 8 bytes each.
_MOST_STIMULI_TIMES_TRIALS = 50_000_000


def add_items(
    layout: TrialLayout, settings: MediationSettings, mediators: Sequence[str]
) -> TrialLayout:
    """Give the layout's design the stimuli that participants share.

    Where the analysis cannot take them, that is an error if the user named their column, and else
    a warning. `mediators` are those that were named.
    """
    if settings.items in settings.item_columns:
        name = find_name(
            settings.item_columns[0], layout.table.columns, "items column", layout.source
        )
        item = _number_shared_items(layout, name)
        if obstacle := _find_obstacle(layout, settings, mediators, item):
            raise DataError(f"{layout.source}: {name!r} cannot be the items, since {obstacle}.")
        return _put_items(layout, name, item)

    used = {*layout.columns.values(), *mediators}
    for name in filter(None, (match_name(x, layout.table.columns) for x in settings.item_columns)):
        item = _number_shared_items(layout, name)
        if name in used or not _are_several(layout, item) or _cancel_out(layout, item):
            continue
        if not (obstacle := _find_obstacle(layout, settings, mediators, item)):
            return _put_items(layout, name, item)
        message = (
            f"Participants share the stimuli in {name!r}, which were not taken as a sample, since "
            f"{obstacle}. The effects hold for these stimuli only, and B includes whatever a "
            "stimulus does to both the mediator and the outcome."
        )
        return replace(layout, notices=[*layout.notices, Notice(None, "fixed_items", message)])
    return layout


def _put_items(layout: TrialLayout, name: str, item: Array) -> TrialLayout:
    design = replace(layout.design, items=item)
    return replace(layout, design=design, columns=layout.columns | {"items": name})


def _number_shared_items(layout: TrialLayout, name: str) -> Array:
    """Number from 0 the stimuli that several participants saw. Other trials get −1."""
    spelt, spellings = pd.factorize(layout.table[name].iloc[layout.order].where(layout.asked))
    merged = pd.factorize(np.array(list(map(level_key, spellings)), object))[0]
    item = np.append(merged, -1)[spelt]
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
