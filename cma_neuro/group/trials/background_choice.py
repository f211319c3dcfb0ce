"""Which columns stand for background activity."""

import re
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import compress

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.options import ALL_REGIONS, NO_BACKGROUND
from cma_neuro.errors import UsageError, counted, listing, suggest
from cma_neuro.files.columns import match_name, numbers, try_numbers
from cma_neuro.files.tables import plain_name
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.label_columns import normalise_name
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.mediation.background.calibration import MIN_CONTROLS
from cma_neuro.mediation.core.adjusted_trials import run_starts
from cma_neuro.settings import MediationSettings

#: Numeric columns of a trial table that describe the trial, and are no regions.
_BOOKKEEPING = {"trial", "row", "column1", "onset", "duration"}
_BOOKKEEPING |= {"trial_observed", "trial_vif", "trial_fd"}
#: A column with no more distinct values than this is a code or a rating, not a region's betas.
_MOST_CODES = 12
#: Words in the names of what is not recorded from the brain.
_BEHAVIOUR = re.compile(
    r"rating|pleasant|intensity|confidence|accuracy|latency|reaction|response_?time|arousal"
    r"|valence|pupil|onset|duration|(^|_)(rt|vas|error|age|iti|isi|scr|fd|dvars|vif)\d*(_|$)"
)
_RT, _MOST_RESPONSE_TIMES = re.compile(r"(?<![^_])rt(?![^_])"), 8
#: Behaviour follows the outcome more closely than regions do: by so many of their standard
#: deviations, and by at least this much correlation.
_APART_DEVIATIONS, _APART_CORRELATION = 6, 0.2


def find_free_columns(layout: TrialLayout, regions: Sequence[str] | None) -> list[str]:
    """List the `regions`, or else all numeric columns, that have no role in the question."""
    if regions is None:
        regions = [
            name
            for name, column in layout.table.items()
            if plain_name(str(name)) not in _BOOKKEEPING and try_numbers(column) is not None
        ]
    return [name for name in regions if name not in layout.columns.values()]


def choose_background(
    layout: TrialLayout,
    settings: MediationSettings,
    regions: Sequence[str] | None,
    mediators: Sequence[str],
) -> list[str]:
    """List the background's columns in the table's order, without those that have another role.

    `regions` are the columns that the participant level extracted; None for any other table.
    There, the layout gets a warning that names what "all" has left out.
    """
    asked = settings.background
    if asked == (NO_BACKGROUND,) or not (asked or regions):
        return []
    free = [name for name in find_free_columns(layout, regions) if name not in mediators]
    if not asked:
        return free if len(free) >= MIN_CONTROLS and settings.bootstrap != "wild" else []
    chosen: set[str] = set()
    for entry in asked:
        if entry == ALL_REGIONS:
            chosen.update(free if regions else _drop_behaviour(layout, free, named=asked))
        elif (found := match_name(entry, layout.table.columns)) is not None:
            chosen.add(found)
        else:
            known = [*free, *mediators, layout.columns["outcome"]]
            matches = _match_pattern(entry, known)
            # The user may have added columns of their own, such as standardised regions.
            matches = matches or _match_pattern(entry, find_free_columns(layout, None))
            if not matches:
                raise UsageError(
                    f"{layout.source}: no numeric column matches the background {entry!r}. "
                    f"{suggest(entry, free)}"
                )
            chosen.update(matches)
    chosen -= {*mediators, *layout.columns.values()}
    return [name for name in layout.table.columns if name in chosen]


def find_region_mediators(
    mediators: Sequence[str], settings: MediationSettings, regions: Sequence[str] | None
) -> list[str]:
    """List the named mediators that would be in the background, had they not been named."""
    asked = settings.background or (ALL_REGIONS,)
    chosen = {name for entry in asked for name in _match_pattern(entry, mediators)}
    if ALL_REGIONS in asked:
        chosen.update(regions or compress(mediators, ~_named_as_behaviour(mediators)))
    return [name for name in mediators if name in chosen]


def _match_pattern(pattern: str, names: Sequence[str]) -> list[str]:
    """Match names in the pattern's own letter case if any has it, and else in any case."""
    exact = [name for name in names if fnmatchcase(str(name), pattern)]
    return exact or [name for name in names if fnmatchcase(str(name).lower(), pattern.lower())]


def _drop_behaviour(layout: TrialLayout, names: list[str], named: Sequence[str]) -> list[str]:
    """Keep those of a table's numeric columns that are not behaviour, or that the user `named`."""
    varied = [name for name in names if _is_varied(numbers(layout.table[name], layout.source))]
    behaviour = [
        name
        for name in _find_behaviour(layout, varied)
        if not any(_match_pattern(x, [name]) for x in named)
    ]
    if behaviour:
        message = (
            f"Left {counted(len(behaviour), 'column')} out of the background, as behaviour and not "
            f"regions: {listing(behaviour)}. To keep one, name it too: --background all "
            f"{behaviour[0]}."
        )
        layout.notices.append(Notice(None, "background_left_out", message))
    return [name for name in varied if name not in behaviour]


def _named_as_behaviour(names: Sequence[str]) -> Array:
    """Mark the names of behaviour. Rt means right beside an Lt, or in a crowd of such names."""
    words = list(map(normalise_name, names))
    with_rt = {name for name in words if _RT.search(name)}
    of_sides = {name for name in with_rt if _RT.sub("lt", name) in words}
    if not of_sides and len(with_rt) > _MOST_RESPONSE_TIMES:
        of_sides = with_rt - {"rt"}
    sideless = (_RT.sub("", name) if name in of_sides else name for name in words)
    return np.array([bool(_BEHAVIOUR.search(name)) for name in sideless], bool)


def _is_varied(values: Array) -> bool:
    parts = values[:100], values  # a region's first values settle it
    return any(len(pd.unique(part[np.isfinite(part)])) > _MOST_CODES for part in parts)


def _find_behaviour(layout: TrialLayout, names: list[str]) -> list[str]:
    """Find the columns with a sign of being behaviour. A sign that half of them show is none."""
    if not names:
        return []
    starts = run_starts(layout.cell)
    outcome = _centre_within_runs(layout.outcome, starts)
    is_whole, is_of_runs, correlations = [], [], []
    for values in map(layout.column, names):
        finite, deviations = values[np.isfinite(values)], _centre_within_runs(values, starts)
        is_whole.append(np.array_equal(finite, finite.round()))
        is_of_runs.append(abs(deviations).max() <= 1e-9 * abs(finite).max())
        scale = np.linalg.norm(deviations) * np.linalg.norm(outcome)
        correlations.append(float(abs(deviations @ outcome) / scale) if scale else 0.0)
    excess = np.array(correlations) - np.median(correlations)
    limit = max(_APART_DEVIATIONS * 1.48 * np.median(abs(excess)), _APART_CORRELATION)
    # A region beside the outcome's follows it closely too, but is named like others of its atlas.
    families = Counter(map(_get_first_word, names))
    follows_outcome = (excess > limit) & [families[_get_first_word(name)] == 1 for name in names]
    is_named = _named_as_behaviour(names)
    signs = np.array([is_named, is_whole, is_of_runs, follows_outcome])
    return list(compress(names, signs[signs.mean(axis=1) < 0.5].any(axis=0)))


def _centre_within_runs(values: Array, starts: Array) -> Array:
    """Subtract each run's mean, and put 0 where a value is missing."""
    known = np.isfinite(values)
    sums, counts = (
        np.add.reduceat(x, starts, dtype=float) for x in (np.where(known, values, 0), known)
    )
    means = (sums / np.maximum(counts, 1)).repeat(np.diff(starts, append=len(values)))
    return np.where(known, values - means, 0)


def _get_first_word(name: str) -> str:
    """Give the first word of a name, such as lh of LH_Vis_1 and parcel of parcel12."""
    return re.split(r"[\d_]", normalise_name(name))[0]
