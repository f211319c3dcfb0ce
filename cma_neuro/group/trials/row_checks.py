"""Checks that each row is one trial, and each run one scan."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from cma_neuro.arrays import Array
from cma_neuro.errors import counted, listing
from cma_neuro.group.notice import Warnings
from cma_neuro.group.trials.labels import FEWEST_TRIALS, NUMBERED, normalise_name
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.io.columns import match_name, try_numbers
from cma_neuro.mediation.adjustment import run_starts
from cma_neuro.settings import MediationSettings

_TRIAL = re.compile(rf"trial{NUMBERED}|.*this_n")  # the second is PsychoPy's
_BLOCK = re.compile(r"block|cycle|half|(^|_)rep(eat|etition)?(_|$)")
_OCCASION = re.compile(r"(^|_)(day|date|wave|scan|time_?point)(_|$)")
#: A column with more distinct values than this is a measurement, and no label.
_MOST_LEVELS = 12
#: With fewer distinct values, two runs of one sequence may agree because both are error-free.
_VARIED_VALUES = 5
#: Without labels, rows are copies if this share of the distinct ones come equally often.
_COPIED = 0.9
#: Parts of a run count as differing in their means below this p-value.
_POOLED_P = 1e-3
#: What one source may put before a label, and another not: sub-01, 01 and 1 are much alike.
_PADDING = re.compile(r"^(sub-|ses-|run-)?0*")


def check_rows(
    layout: TrialLayout, settings: MediationSettings, mediators: Sequence[str]
) -> Warnings:
    """Check the labels, and that each row is one trial. `mediators` are those that were named."""
    variables = {name: layout.column(name) for name in (layout.columns["outcome"], *mediators)}
    pooled = None in (settings.participant, settings.session, settings.run)
    repeats = list(_check_repeated_trials(layout, variables, pooled=pooled))
    yield from repeats
    if not (repeats or layout.row == "row"):
        yield from _check_copied_runs(layout, variables)
    yield from _check_label_spellings(layout)
    if layout.is_pooled:  # its fit takes no runs, and says itself if the people have no labels
        return
    if settings.participant and "participant" not in layout.columns:
        yield "no_participant", "There is no participant column: all trials are one participant's."
    if settings.run and not repeats:
        yield from _check_pooled_runs(layout, variables)
    if settings.run and layout.unit != "run" and not repeats:
        yield "no_run", "There is no run column: each participant's trials are fitted as one."


def _check_label_spellings(layout: TrialLayout) -> Warnings:
    """Stop where a participant may be counted twice. A run in two spellings changes no effect."""
    for level, labels in layout.labels.items():
        spellings = sorted(set(labels) - {None}, key=str)
        first_with: dict[str, object] = {}
        for label in spellings:
            first = first_with.setdefault(_PADDING.sub("", str(label).strip().casefold()), label)
            if first is not label:
                yield (
                    "split_participant" if level == "participant" else "spellings",
                    f"The {level}s {first!r} and {label!r} count as two. If they are one, spell "
                    "them alike.",
                )
                break


def _check_repeated_trials(
    layout: TrialLayout, variables: Mapping[str, Array], *, pooled: bool
) -> Warnings:
    """Stop where two rows of a run have the same trial label, and nothing explains it.

    `variables` are the outcome and the named mediators. `pooled` says that the user asked to
    ignore participants, sessions or runs, so that only copies count.
    """
    rows, cell = layout.order[layout.asked], layout.cell[layout.asked]
    label = _find_trial_label(layout.table, rows, cell, used=set(layout.columns.values()))
    if label is None:
        outcome = layout.outcome[layout.asked]
        if len(np.unique(outcome)) > len(outcome) / (1 + _COPIED):  # too varied to be copies
            return
        condition = _group(cell, layout.treatment[layout.asked])
        trial = _group(condition, outcome)
        if not _are_all_copied(trial, condition):
            return
    else:
        trial = _group(cell, layout.table[label].array[rows])
        if _count(trial) == len(rows):
            return
        are_copies = any(_is_constant_within(trial, x[layout.asked]) for x in variables.values())
        if not are_copies and (pooled or _are_counted_anew(layout, trial)):
            return

    repeated = np.bincount(trial)[trial] > 1
    example = np.flatnonzero(repeated)[rows[repeated].argmin()]
    pair = layout.table.iloc[np.sort(rows[trial == trial[example]])[:2]]
    n_values = layout.table.iloc[rows[cell == cell[example]]].nunique()
    differing = n_values[pair.nunique(dropna=False) > 1].sort_values(kind="stable").index
    yield (
        "repeated_trials",
        f"{counted(len(rows), 'row')} hold only {counted(_count(trial), 'trial')}. "
        f"{(pair.index.name or 'row').capitalize()}s {pair.index[0]} and {pair.index[1]} are of "
        f"one {layout.unit}, and have the same {label or layout.columns['outcome']!r}. They differ "
        f"in {listing(map(repr, differing), most=4) if len(differing) else 'nothing'}. Keep one "
        "row for each trial, or give the column that tells them apart to --participant, --session "
        "or --run.",
    )


def _check_copied_runs(layout: TrialLayout, variables: Mapping[str, Array]) -> Warnings:
    """Stop where two runs agree on every trial in a variable that is too varied for chance.

    A mediator may be a property of the stimuli, so it may repeat if the treatment repeats with it.
    """
    cell, treatment = layout.cell[layout.asked], layout.treatment[layout.asked]
    starts = run_starts(cell)
    ends = np.append(starts[1:], len(cell))
    for name, column in variables.items():
        values, pairs = column[layout.asked], []
        first_with: dict[bytes, slice] = {}
        start_alike = pd.Index(values[starts]).duplicated(keep=False)
        for run in map(slice, starts[start_alike], ends[start_alike]):
            first = first_with.setdefault(values[run].tobytes(), run)
            if first is run or len(np.unique(values[run])) < _VARIED_VALUES:
                continue
            if name == layout.columns["outcome"] or any(treatment[first] != treatment[run]):
                names = sorted(_name_run(layout, cell[x.start]) for x in (first, run))
                pairs.append(" and ".join(names))
        if pairs:
            yield (
                "repeated_trials",
                f"{name!r} is the same on every trial in {counted(len(pairs), 'pair')} of runs "
                f"({listing(sorted(pairs), most=2)}). Keep one run of each pair.",
            )
            return


def _check_pooled_runs(layout: TrialLayout, variables: Mapping[str, Array]) -> Warnings:
    """Stop where a column divides the trials as runs would, and the parts differ in their means.

    Differences between pooled runs would be taken for differences between trials, and enter B.
    """
    for column, part in _find_divisions(layout):
        for name, values in variables.items():
            known = layout.asked & np.isfinite(values)
            grouped = values[known], layout.treatment[known], layout.cell[known], part[known]
            if _test_part_means(*grouped) < _POOLED_P:
                yield (
                    "pooled_runs",
                    f"{column!r} divides the {layout.unit}s' trials into {_count(part):,} parts "
                    f"that differ in their mean {name!r}. If those are scans, give "
                    f"--{'session' if 'run' in layout.columns else 'run'} {column}.",
                )
                return


def _find_trial_label(table: pd.DataFrame, rows: Array, cell: Array, used: set[str]) -> str | None:
    """Choose the finest column that numbers the trials, or else the onset."""
    numbering = [name for name in table.columns.tolist() if _TRIAL.fullmatch(normalise_name(name))]
    # A column with fewer values than this gives the kind of trial.
    fewest = FEWEST_TRIALS * len(run_starts(cell))
    for names in (numbering, filter(None, [match_name("onset", table.columns)])):
        columns = {name: table[name].array[rows] for name in names if name not in used}
        counts = {
            name: _count(_group(cell, x)) for name, x in columns.items() if not x.isna().any()
        }
        if counts and max(counts.values()) >= fewest:
            return max(counts, key=counts.__getitem__)
    return None


def _are_all_copied(alike: Array, condition: Array) -> bool:
    """Say whether nearly all groups of `alike` rows have one size, which is above 1."""
    # Two or three outcomes in each condition of a run may come equally often by design.
    if _count(alike) <= 3 * _count(condition):
        return False
    groups_by_size = np.bincount(np.bincount(alike))
    return bool(groups_by_size[2:].max(initial=0) > _COPIED * _count(alike))


def _is_constant_within(groups: Array, values: Array) -> bool:
    return _count(_group(groups, values)) == _count(groups) and len(pd.unique(values)) > 1


def _are_counted_anew(layout: TrialLayout, trial: Array) -> bool:
    """Say whether labels repeat only between conditions, blocks, or times on the run's clock."""
    table, rows = layout.table, layout.order[layout.asked]
    names = [name for name in layout.columns.values() if table[name].nunique() <= _MOST_LEVELS]
    names = [name for name in names if name != layout.columns["outcome"]]
    onset = match_name("onset", table.columns)
    onsets = try_numbers(table[onset]) if onset else None
    if onsets is not None and _are_on_one_clock(onsets[rows], layout.cell[layout.asked]):
        return True
    if onsets is None and "run" in layout.columns:
        names += [name for name in table.columns if _BLOCK.search(normalise_name(name))]
    return _count(_group(trial, *(table[name].array[rows] for name in names))) == len(rows)


def _are_on_one_clock(onsets: Array, cell: Array) -> bool:
    """Say whether each run's trials keep apart in time, as those of two pooled runs do not."""
    order = np.lexsort([onsets, cell])
    gaps = np.diff(onsets[order])[np.diff(cell[order]) == 0]
    return bool(gaps.min() > 0 and np.quantile(gaps, 0.05) > 0.2 * np.median(gaps))


def _find_divisions(layout: TrialLayout) -> Iterator[tuple[str, Array]]:
    """Yield the unused columns that could label runs, each with the part of every trial.

    Such a column is named for occasions. Without a run column it may also be named for blocks, or
    have its trials in stretches. Most of its parts hold enough trials and both conditions.
    """
    has_runs = "run" in layout.columns
    names = [name for name in layout.table.columns if name not in layout.columns.values()]
    if has_runs:
        names = [name for name in names if _OCCASION.search(normalise_name(name))]
    largest = layout.order[layout.cell == np.bincount(layout.cell).argmax()]
    for name in names:
        column = layout.table[name].array
        if not 2 <= len(column[largest].unique()) <= len(largest) / FEWEST_TRIALS:
            continue
        part = _group(layout.cell, column[layout.order])
        orders = slice(None), np.lexsort([layout.order, layout.cell])  # of time, and of the table
        in_stretches = any(np.count_nonzero(np.diff(part[x])) < _count(part) for x in orders)
        is_named = any(x.search(normalise_name(name)) for x in (_BLOCK, _OCCASION))
        has_contrast = pd.Series(layout.treatment).groupby(part).nunique() > 1
        if (is_named or in_stretches) and has_contrast.mean() > 0.5:
            yield name, part


def _test_part_means(values: Array, treatment: Array, cell: Array, part: Array) -> float:
    """Give the p-value of the F test that a run's parts have one mean, given the treatment."""

    def fit_within(groups: Array) -> tuple[float, int]:
        pair = pd.DataFrame({"z": treatment, "y": values})
        z, y = (pair - pair.groupby(groups).transform("mean")).to_numpy().T
        return y @ y - (z @ y) ** 2 / (z @ z), len(y) - len(np.unique(groups)) - 1

    with np.errstate(all="ignore"):
        (pooled, pooled_df), (apart, apart_df) = fit_within(cell), fit_within(part)
        ratio = (pooled - apart) / (pooled_df - apart_df) / (apart / apart_df)
    return float(fdtrc(pooled_df - apart_df, apart_df, ratio))


def _name_run(layout: TrialLayout, cell: int) -> str:
    labels = ((level, names[cell]) for level, names in layout.labels.items())
    return " ".join(f"{level} {label}" for level, label in labels if label is not None)


def _group(groups: Array, *columns: Array) -> Array:
    """Number from 0 the distinct combinations of `groups` and the values of `columns`."""
    for values in columns:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        groups = pd.factorize(groups * len(distinct) + codes)[0]
    return groups


def _count(groups: Array) -> int:
    return int(groups.max(initial=-1)) + 1
