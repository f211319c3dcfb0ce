"""Checks of the treatment, covariates, mediators and outcome. `config.stops` says which stop."""

import re
from collections.abc import Collection, Iterable
from difflib import get_close_matches

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.glm.design import FREE_EFFECTS
from cma_neuro.group.notice import Warnings
from cma_neuro.group.trials.labels import name_participants
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.group.trials.odd_values import check_values
from cma_neuro.io.cells import is_doubtful_word
from cma_neuro.io.columns import is_mostly_numbers, level_key, match_name, try_numbers
from cma_neuro.mediation.adjustment import mark_varying_runs, run_ranges
from cma_neuro.regions.geometry import Geometry
from cma_neuro.settings import MediationSettings

#: A variable follows the duration if their ranks correlate so highly, and so many standard errors.
_FOLLOWS, _SURE = 0.5, 4
#: A level that has no value, or only one, on so many trials does not have that by chance.
_MANY_TRIALS = 10
#: The usual numbers for two conditions.
_CODINGS = ((0, 1), (1, 2), (-1, 1), (-0.5, 0.5))
#: A column describes whole runs if it changes within at most the first share of them, and no one
#: value fills more than the second share of the others.
_FEW_RUNS, _ONE_VALUE = 0.25, 0.8
#: How alike, from 0 to 1, a level and its misspelling are at least. stop and stpo have 0.75.
_ALIKE = 0.75
#: If neighbours' treatments correlate less than this, blurring moves A by under a tenth.
_ALIKE_NEIGHBOURS, _STANDARD_ERRORS = 0.1, 3.5


def require_contrast(
    layout: TrialLayout, name: str, values: Array, regions: Collection[str] = ()
) -> None:
    """Raise unless the trials that have every value, a mediator's too, differ in their treatment.

    `regions` are the columns of betas that this package made, if any.
    """
    known = {name: np.isfinite(values), layout.columns["outcome"]: np.isfinite(layout.outcome)}
    known |= layout.covariates.known
    in_contrast = np.isfinite(layout.treatment)
    left = layout.treatment[np.all([in_contrast, *known.values()], axis=0)]
    if len(left) and np.ptp(left) > 0:
        return
    codes, levels = layout.coded_levels

    def describe(column: str, rows: Array) -> str:
        seen = f" ({_name_levels(layout, levels[np.unique(codes[rows])])})" if rows.any() else ""
        return f"{column!r} has a value on {counted(int(rows.sum()), layout.row)}{seen}."

    lacking = {x: has & in_contrast for x, has in known.items() if not has[in_contrast].all()}
    remedy = "Choose two conditions that have all of these columns."
    if name in regions and not known[name].any():
        remedy = "Check the region's coverage, and the brain mask."
    elif regions and "trial_observed" in layout.table:  # the table was made from events
        remedy += " If a trial spans several rows of the events, give --fill-from."
    sentences = [
        f"there are no two treatments to compare among the {layout.row}s that have every value.",
        describe(layout.columns["treatment"], in_contrast),
        *(f"Of those, {describe(column, rows)}" for column, rows in lacking.items()),
        remedy,
    ]
    raise DataError(f"{layout.source}: {' '.join(sentences)}")


def _are_many(layout: TrialLayout, n_trials: Array) -> Array:
    """Say which levels have many trials or, where only people are compared, many people."""
    rows_each = len(layout.cell) / layout.shape[1] if layout.level == "people" else 1
    return n_trials >= _MANY_TRIALS * (rows_each if layout.shape[1] > 1 else 1)


def _check_lost_levels(layout: TrialLayout, name: str, has_value: Array) -> Warnings:
    """Stop where a column that the question needs is missing for a whole level of the treatment."""
    if has_value.all():
        return
    codes, levels = layout.coded_levels
    n_trials = np.bincount(codes[codes >= 0], minlength=len(levels))
    n_known = np.bincount(codes[has_value & (codes >= 0)], minlength=len(levels))
    lost = (n_known == 0) & _are_many(layout, n_trials)
    if lost.any():
        yield (
            "lost_level",
            f"{name!r} is missing on every {_name_levels(layout, levels[lost])} {layout.row} "
            f"({n_trials[lost].sum():,}), so the effects would compare only "
            f"{_name_levels(layout, levels[n_known > 0])}. Name the levels to compare with "
            "--treated and --control.",
        )


def _check_constant_levels(layout: TrialLayout, role: str, name: str, values: Array) -> Warnings:
    """Stop where a variable has one value on all trials of a level, as a time with no response."""
    codes, levels = layout.coded_levels
    known = np.isfinite(values) & (codes >= 0)
    values, codes = values[known], codes[known]
    example = np.zeros(len(levels))
    example[codes] = values
    n_trials = np.bincount(codes, minlength=len(levels))
    n_equal = np.bincount(codes[values == example[codes]], minlength=len(levels))
    constant = np.flatnonzero((n_equal == n_trials) & _are_many(layout, n_trials))
    if len(constant) and len(pd.unique(values)) > 2:  # a yes-or-no variable may well be constant
        code = min(constant, key=lambda code: str(levels[code]))
        yield (
            "constant_level",
            f"The {role} {name!r} is exactly {example[code]:g} on every "
            f"{_name_levels(layout, [levels[code]])} {layout.row} ({n_trials[code]:,}). If that "
            "stands for no response, compare conditions that both have values.",
        )


def _check_duration(layout: TrialLayout, role: str, name: str, values: Array) -> Warnings:
    """Stop where a variable follows the events' duration, within runs and conditions."""
    column = match_name("duration", layout.table.columns)
    durations = try_numbers(layout.table[column]) if column else None
    if durations is None:
        return
    pair = pd.DataFrame({"duration": durations[layout.order], "value": values})
    pair = pair[np.isfinite(pair).all(axis=1) & np.isfinite(layout.treatment)]
    if pair["duration"].nunique() < 2:
        return
    groups = [layout.cell[pair.index], layout.treatment[pair.index] > np.nanmean(layout.treatment)]
    ranks = pair.groupby(groups).rank()
    ranks -= ranks.groupby(groups).transform("mean")
    if abs(ranks.corr().iloc[0, 1]) > max(_FOLLOWS, _SURE / np.sqrt(len(ranks))):
        yield (
            "duration",
            f"The {role} {name!r} follows the events' duration. Betas that were modelled with "
            "those durations depend on them too, and that alone changes B. Give all trials one "
            "duration in the events, and estimate the betas again.",
        )


def _check_mixed_runs(layout: TrialLayout, name: str, values: Array) -> Warnings:
    """Stop where `values` that describe whole runs, such as an age, change within a few."""
    lowest, highest = run_ranges(values, layout.starts)
    mixed, steady = lowest < highest, pd.factorize(lowest[lowest == highest])[0]
    # A flag for rare trials is constant in most runs too, but has the same value in them all.
    is_rare = 0 < mixed.sum() <= _FEW_RUNS * (mixed.sum() + len(steady))
    if is_rare and np.bincount(steady).max() <= _ONE_VALUE * len(steady):
        whose = name_participants(layout.labels["participant"][layout.cell[layout.starts[mixed]]])
        yield (
            "mixed_runs",
            f"{name!r} has one value in most {layout.unit}s, but several in {mixed.sum()} of "
            f"{len(mixed)} ({whose}). Check its values and the labels there.",
        )


def _check_codings(layout: TrialLayout) -> Warnings:
    """Stop where every run has two conditions, but not every run the same numbers for them."""
    name = layout.columns["treatment"]
    numbers = try_numbers(layout.table[name])
    if numbers is None:
        return
    numbers = numbers[layout.order]
    lowest, highest = run_ranges(numbers, layout.starts)
    runs = {(low, high): (lowest == low) & (highest == high) for low, high in _CODINGS}
    counts = [coded.sum() for coded in runs.values()]
    if np.count_nonzero(counts) < 2 or sum(counts) < np.sum(lowest < highest):
        return
    if pd.Series(numbers).groupby(layout.cell).nunique().max() > 2:
        return
    people = layout.labels["participant"][layout.cell[layout.starts]]
    codings = (
        f"{low:g} and {high:g} ({name_participants(people[coded])})"
        for (low, high), coded in runs.items()
        if coded.any()
    )
    yield (
        "mixed_codes",
        f"The treatment {name!r} is coded {', but '.join(codings)}. If those are the same two "
        "conditions, code them alike.",
    )


def _check_unnamed_levels(layout: TrialLayout, settings: MediationSettings) -> Warnings:
    """Stop where "all other levels" takes in a word for missing, or a slip for a named level.

    A true level may be as alike, as incongruent is to congruent, but most participants have it.
    """
    if bool(settings.treated) == bool(settings.control):
        return
    named = {str(level_key(level)): level for level in settings.treated or settings.control}
    option, side = ("treated", "control") if settings.treated else ("control", "treated")
    codes, levels = layout.coded_levels
    for code in np.unique(codes[codes >= 0]):
        level, cells = levels[code], layout.cell[codes == code]
        key, people = str(level_key(level)), layout.labels["participant"][cells]
        if key in named:
            continue
        # dose1 and dose2 are numbered apart, and are no slips for each other.
        others = [name for name in named if re.sub(r"\d", "", name) != re.sub(r"\d", "", key)]
        near = get_close_matches(key, others, 1, _ALIKE)
        if is_doubtful_word(level) and layout.asked[codes == code].any():
            remedy = f"If it means missing, give it to --missing-values. If not, to --{side}."
        elif near and 2 * len(pd.unique(people)) < layout.shape[1]:
            remedy = f"If it means {named[near[0]]!r}, give it to --{option}. If not, to --{side}."
        else:
            continue
        yield (
            "mixed_codes",
            f"{level!r} would count as {side}, in {counted(len(cells), layout.row)} of "
            f"{name_participants(people)}. {remedy}",
        )


def _check_covariate_levels(layout: TrialLayout, name: str) -> Warnings:
    """Warn where a word such as NULL is a level of a covariate. Adjusting for it biases nothing."""
    column = layout.table[name]
    if is_mostly_numbers(column):
        return
    counts = column.iloc[layout.order[layout.asked]].value_counts()
    # No medication is a group like any other, and so is minus beside plus.
    ordinary = {"none", "-"} if "+" in counts else {"none"}
    for level, count in sorted(counts[counts > 0].items(), key=str):
        if is_doubtful_word(level) and level_key(level) not in ordinary:
            yield (
                "spellings",
                f"{level!r} is fitted as a level of {name!r} ({counted(count, layout.row)}). If it "
                f"means missing, declare it: --missing-values '{name}={level}'.",
            )


def _name_levels(layout: TrialLayout, levels: Iterable[object]) -> str:
    name, texts = layout.columns["treatment"], sorted(map(str, levels))
    if name == "trial_type":
        return listing(map(repr, texts), most=4)
    return f"{name} = {listing(texts, most=4)}"


def check_design(layout: TrialLayout, settings: MediationSettings) -> Warnings:
    """Check the treatment and the covariates."""
    treatment = layout.columns["treatment"]
    codings = list(_check_codings(layout))
    yield from codings or check_values(layout, "treatment", treatment, layout.treatment)
    yield from _check_unnamed_levels(layout, settings)
    if layout.level == "trials":  # one slip in a treatment of runs would leave only that run
        yield from _check_mixed_runs(layout, treatment, layout.treatment)
    for name, has_value in layout.covariates.known.items():
        yield from _check_lost_levels(layout, name, has_value)
        if layout.row == "trial":  # a few means may well agree by chance
            codes = pd.factorize(layout.cells_of(name))[0]
            yield from _check_mixed_runs(layout, name, np.where(codes < 0, np.nan, codes))
        yield from _check_covariate_levels(layout, name)
        numbers = try_numbers(layout.table[name])
        if numbers is not None:
            yield from check_values(layout, "column", name, numbers[layout.order])


def check_variable(layout: TrialLayout, role: str, name: str) -> Warnings:
    """Check the outcome or a mediator."""
    values = layout.column(name)
    yield from _check_lost_levels(layout, name, np.isfinite(values))
    yield from _check_duration(layout, role, name, values)
    constant = list(_check_constant_levels(layout, role, name, values))
    if role == "mediator" and not layout.is_pooled:  # only the values that will be fitted matter
        values = np.where(layout.find_far_out([name])[0], np.nan, values)
        values = np.where(mark_varying_runs(values, layout.starts), values, np.nan)
    yield from constant or check_values(layout, role, name, values)


def check_overlap(geometry: Geometry | None, mediator: str, outcome: str) -> Warnings:
    """Stop where the two regions share voxels, whose noise alone would give a B."""
    if geometry and geometry.relation(mediator, outcome) == "overlap":
        yield (
            "overlap",
            f"{mediator} and {outcome} overlap, so the noise of their shared voxels would pass "
            "for an effect of one on the other. Choose regions that lie apart.",
        )


def check_blurred_treatment(layout: TrialLayout) -> Warnings:
    """Stop where the ridge blurred the treatment's effect into neighbours that are like it."""
    treatment, table = layout.columns["treatment"], layout.table
    cells = table[FREE_EFFECTS].dropna().unique() if FREE_EFFECTS in table else []
    named = [str(cell).split(", ") for cell in cells]
    lacking = [names for names in named if treatment not in names]
    if not lacking or layout.level != "trials":
        return
    from cma_neuro.bids.events import code_table  # few tables need it

    asked = np.isfinite(layout.treatment)
    values, runs = pd.Series(layout.treatment[asked]), layout.cell[asked]
    *_, first, second = ["", "", *(name for name in lacking[0] if name != "trial_type")]
    free = code_table(table.iloc[layout.order[asked]], first, second).free
    blurred = values - free @ (free.T @ values)
    blurred, values = (x - x.groupby(runs).transform("mean") for x in (blurred, values))
    # Centring alone makes neighbours correlate by minus one over the run's length.
    by_centring = blurred**2 / blurred.groupby(runs).transform("size")
    products = blurred * blurred.groupby(runs).shift(fill_value=0) + by_centring
    correlation = products.sum() / max(np.sum(values**2), 1e-300)
    if abs(correlation) <= max(_ALIKE_NEIGHBOURS, _STANDARD_ERRORS / np.sqrt(len(values))):
        return
    message = (
        f"The trial model was not told of {treatment!r}, so it blurred that effect into the "
        f"neighbouring trials, whose {treatment!r} correlates by {correlation:.2f}. That distorts "
        f"A. Make the betas again with treatment={treatment!r} (--treatment)."
    )
    yield "trial_model", message
