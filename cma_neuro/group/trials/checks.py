"""All checks of a trial table that need no fit. `config.stops` says which of them stop it."""

import re
import shlex
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from itertools import combinations, product

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import counted, listing
from cma_neuro.glm.design import FREE_EFFECTS
from cma_neuro.group.notice import Warnings
from cma_neuro.group.trials import rows
from cma_neuro.group.trials.columns import name_participants, normalise_name
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.io.cells import is_doubtful_word
from cma_neuro.io.columns import is_mostly_numbers, level_key, match_name, try_numbers
from cma_neuro.mediation.adjustment import run_starts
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
#: What one source may put before a label, and another not: sub-01, 01 and 1 are much alike.
_PADDING = re.compile(r"^(sub-|ses-|run-)?0*")


def explain_no_contrast(
    layout: TrialLayout, mediators: Mapping[str, Array], regions: Collection[str] = ()
) -> str:
    """Say why the trials that have every value cannot compare treatments; "" if they can.

    `regions` are the columns of betas that this package made, if any.
    """
    columns = {layout.columns["treatment"]: layout.treatment, **mediators}
    columns[layout.columns["outcome"]] = layout.outcome
    known = {name: np.isfinite(x) for name, x in columns.items()} | layout.covariates.known
    fill = ""
    if regions and "trial_observed" in layout.table:  # the table was made from events
        fill = " If a trial spans several rows of the events, give --fill-from."
    for name, has_value in known.items():
        if not has_value.any() and name in regions:
            return f"the region {name!r} has no beta: check its coverage, and the brain mask."
        if not has_value.any():
            return f"{name!r} has no value on any trial.{fill}"
    for first, second in combinations(known, 2):
        if not np.any(known[first] & known[second]):
            return f"{first!r} and {second!r} are never on the same row.{fill}"
    codes, levels = layout.coded_levels
    for name, has_value in known.items():
        left = layout.treatment[has_value & (codes >= 0)]
        others = (codes >= 0) & (layout.treatment != left[0])
        if np.ptp(left) == 0 and others.any():
            lost = _name_levels(layout, levels[np.unique(codes[others])])
            return (
                f"{name!r} is missing on every {lost} trial, so one condition is left, with "
                "nothing to compare it with. Choose conditions that both have it."
            )
    if not np.all(list(known.values()), axis=0).any():
        return f"no trial has {listing(map(repr, known))} all at once."
    return ""


def check_lost_levels(layout: TrialLayout, name: str, has_value: Array) -> Warnings:
    """Stop where a column that the question needs is missing for a whole level of the treatment."""
    codes, levels = layout.coded_levels
    n_trials = np.bincount(codes[codes >= 0], minlength=len(levels))
    n_known = np.bincount(codes[has_value & (codes >= 0)], minlength=len(levels))
    lost = (n_known == 0) & (n_trials >= _MANY_TRIALS)
    if lost.any():
        yield (
            "lost_level",
            f"{name!r} is missing on every {_name_levels(layout, levels[lost])} trial "
            f"({n_trials[lost].sum():,}), so the effects would compare only "
            f"{_name_levels(layout, levels[n_known > 0])}. Name the levels to compare with "
            "--treated and --control.",
        )


def check_constant_levels(layout: TrialLayout, role: str, name: str, values: Array) -> Warnings:
    """Stop where a variable has one value on all trials of a level, as a time with no response."""
    codes, levels = layout.coded_levels
    known = np.isfinite(values) & (codes >= 0)
    values, codes = values[known], codes[known]
    example = np.zeros(len(levels))
    example[codes] = values
    n_trials = np.bincount(codes, minlength=len(levels))
    n_equal = np.bincount(codes[values == example[codes]], minlength=len(levels))
    constant = np.flatnonzero((n_equal == n_trials) & (n_trials >= _MANY_TRIALS))
    if len(constant) and len(pd.unique(values)) > 2:  # a yes-or-no variable may well be constant
        code = min(constant, key=lambda code: str(levels[code]))
        yield (
            "constant_level",
            f"The {role} {name!r} is exactly {example[code]:g} on every "
            f"{_name_levels(layout, [levels[code]])} trial ({n_trials[code]:,}). If that stands "
            "for no response, compare conditions that both have values.",
        )


def check_duration(layout: TrialLayout, role: str, name: str, values: Array) -> Warnings:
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


def check_mixed_runs(layout: TrialLayout, name: str) -> Warnings:
    """Stop where a column that describes whole runs, such as age, changes within a few."""
    codes = layout.table[name].array.factorize()[0][layout.order]
    lowest, highest, cells = _find_run_ranges(layout, np.where(codes < 0, np.nan, codes))
    mixed, steady = lowest < highest, lowest[lowest == highest].astype(int)
    # A flag for rare trials is constant in most runs too, but has the same value in them all.
    if 0 < mixed.mean() <= _FEW_RUNS and np.bincount(steady).max() <= _ONE_VALUE * len(steady):
        whose = name_participants(layout.labels["participant"][cells[mixed]])
        yield (
            "mixed_runs",
            f"{name!r} has one value in most {layout.unit}s, but several in {mixed.sum()} of "
            f"{len(mixed)} ({whose}). Check its values and the labels there.",
        )


def check_codings(layout: TrialLayout) -> Warnings:
    """Stop where every run has two conditions, but not every run the same numbers for them."""
    name = layout.columns["treatment"]
    numbers = try_numbers(layout.table[name])
    if numbers is None:
        return
    numbers = numbers[layout.order]
    lowest, highest, cells = _find_run_ranges(layout, numbers)
    runs = {(low, high): (lowest == low) & (highest == high) for low, high in _CODINGS}
    counts = [coded.sum() for coded in runs.values()]
    if np.count_nonzero(counts) < 2 or sum(counts) < np.sum(lowest < highest):
        return
    if pd.Series(numbers).groupby(layout.cell).nunique().max() > 2:
        return
    codings = (
        f"{low:g} and {high:g} ({name_participants(layout.labels['participant'][cells[coded]])})"
        for (low, high), coded in runs.items()
        if coded.any()
    )
    yield (
        "mixed_codes",
        f"The treatment {name!r} is coded {', but '.join(codings)}. If those are the same two "
        "conditions, code them alike.",
    )


def check_unnamed_levels(layout: TrialLayout, settings: MediationSettings) -> Warnings:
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
            f"{level!r} would count as {side}, in {counted(len(cells), 'trial')} of "
            f"{name_participants(people)}. {remedy}",
        )


def check_covariate_levels(layout: TrialLayout, name: str) -> Warnings:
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
                f"{level!r} is fitted as a level of {name!r} ({counted(count, 'trial')}). If it "
                f"means missing, declare it: --missing-values '{name}={level}'.",
            )


def check_label_spellings(layout: TrialLayout) -> Warnings:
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


def _find_run_ranges(layout: TrialLayout, values: Array) -> tuple[Array, Array, Array]:
    """Find each run's lowest and highest value, which are NaN if it has none, and its cell."""
    starts = run_starts(layout.cell)
    return np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts), layout.cell[starts]


def _name_levels(layout: TrialLayout, levels: Iterable[object]) -> str:
    name, texts = layout.columns["treatment"], sorted(map(str, levels))
    if name == "trial_type":
        return listing(map(repr, texts), most=4)
    return f"{name} = {listing(texts, most=4)}"


# Checks for numbers that stand apart from the rest of their column, as a code for missing does.
#
# They are never dropped: what they mean is for the user to declare.

#: What people type for "no answer": −1, and 9, 99, −99, 998, 77, 888 and so on.
_CODES = [-1, 9, -9] + [
    sign * int(code[0] * padding + code)
    for sign, code, padding in product((1, -1), ("77", "88", "97", "98", "99"), range(8))
]
_RESPONSE_TIME = re.compile(r"(^|_)(rt|latency|(response|reaction)_?time)(_m?s|_sec)?$")
#: A value on no more than this share of the trials is rare.
_RARE = 0.05
#: A gap this many times the range of the rest sets rare values apart, and a wider one any values.
_FAR, _OTHER_UNITS = 3, 30
#: With this many distinct values a column is a measurement, and not a scale or a design.
_MEASURED = 20
#: So many equal values are no chance.
_SEVERAL = 5


def check_values(layout: TrialLayout, role: str, name: str, values: Array) -> Warnings:
    """Stop where some of a column's `values`, which are in the layout's order, stand apart."""
    fitted = layout.asked & np.isfinite(values)
    values, cell = values[fitted], layout.cell[fitted]
    odd = find_odd_values(
        values,
        designed=role not in ("mediator", "outcome"),
        is_time=bool(_RESPONSE_TIME.search(normalise_name(name))),
    )
    if not len(odd):
        return
    is_odd = np.isin(values, odd)
    if len(odd) > 3:
        seen, remedy = f"{odd[0]:.4g} to {odd[-1]:.4g}", "Correct those values, or write n/a."
    else:
        entries = (shlex.quote(f"{name}={x!r}".removesuffix(".0")) for x in odd.tolist())
        seen = " or ".join(f"{x:.10g}" for x in odd)
        remedy = f"If that means missing, declare it: --missing-values {' '.join(entries)}."
    yield (
        "odd_values",
        f"The {role} {name!r} is {seen} in {counted(int(is_odd.sum()), 'trial')} of "
        f"{name_participants(layout.labels['participant'][cell[is_odd]])}, apart from the rest "
        f"({values[~is_odd].min():.4g} to {values[~is_odd].max():.4g}). {remedy}",
    )


def check_regions(layout: TrialLayout, regions: Sequence[str]) -> Warnings:
    """Warn where a whole number that stands apart recurs among the betas of some `regions`.

    That can only hide an effect, since a search's discoveries get `check_values` too.
    """
    holders = defaultdict(list)
    for name in regions:
        values = try_numbers(layout.table[name])
        if values is None or not 1 < np.sum(values == np.rint(values)) < len(values) / 2:
            continue
        values = blank_constant_runs(values[layout.order], layout.cell)[layout.asked]
        for value in find_odd_values(values):
            if value.is_integer() and np.sum(values == value) > 1:
                holders[value].append(name)
    if holders:
        value, names = max(holders.items(), key=lambda item: len(item[1]))
        yield (
            "odd_regions",
            f"The value {value:.10g} stands apart from the rest in {listing(names, most=4)}. If it "
            f"means missing, declare it: --missing-values {value:.10g}, or for one column "
            f"{shlex.quote(f'{names[0]}={value:.10g}')}.",
        )


def blank_constant_runs(values: Array, cell: Array) -> Array:
    """Put NaN in the runs where `values` never change, since no fit uses those."""
    starts = run_starts(cell)
    varies = np.fmax.reduceat(values, starts) > np.fmin.reduceat(values, starts)
    return np.where(varies.repeat(np.diff(starts, append=len(cell))), values, np.nan)


def find_odd_values(values: Array, *, designed: bool = False, is_time: bool = False) -> Array:
    """Find the distinct finite `values` that stand apart, and return them sorted.

    Parameters
    ----------
    values : array
    designed : bool
        The experimenter may have set them, so that a common value far from the rest, such as a
        dose of 0, is no surprise.
    is_time : bool
        They are response times, which are above 0 unless they were transformed.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    odd = np.zeros(len(distinct), bool)
    if is_time and len(distinct) > _SEVERAL and np.sum(distinct <= 0) <= 2:
        odd = distinct <= 0
    while np.sum(~odd) > 2:
        rest, n = distinct[~odd], counts[~odd]
        suspects = [
            _find_at_top(rest, n, 1, designed=designed),
            _find_at_top(rest[::-1], n[::-1], -1, designed=designed)[::-1],
            _find_inner_heap(rest, n) & (not designed),
        ]
        found = [marked for marked in suspects if marked.any()]
        if not found:
            break
        odd[~odd] = min(found, key=lambda marked: n[marked].sum())
    return distinct[odd]


def _find_at_top(distinct: Array, counts: Array, sign: int, *, designed: bool) -> Array:
    """Mark the values at the end of `distinct` that lie beyond a gap which is too wide for them.

    `sign` is −1 where the values descend. Here and below, an array has an entry for each gap,
    with the rest before the gap and the suspects after it.
    """
    gap, span = sign * np.diff(distinct), sign * (distinct[:-1] - distinct[0])
    n_rest = np.arange(1, len(distinct))
    is_rare = np.cumsum(counts)[:-1] >= (1 - _RARE) * counts.sum()
    breaks = (gap > _FAR * span) & is_rare & (n_rest > 1)

    # Tight clusters, as of a design's values, also lie many times their own width apart.
    scale = np.maximum(span, np.maximum.accumulate(abs(distinct[:-1])))
    if not designed:
        scale[gap.argmax()] = span[gap.argmax()]
    breaks |= (gap > _OTHER_UNITS * scale) & (n_rest >= _MEASURED)

    breaks |= _find_gaps_before_codes(distinct, counts, sign, designed=designed)
    breaks[-1] |= not designed and _is_heaped_end(distinct, counts)
    return np.append(False, np.logical_or.accumulate(breaks))


def _find_gaps_before_codes(distinct: Array, counts: Array, sign: int, *, designed: bool) -> Array:
    """Mark the gaps after which only usual codes follow, and which the rest would not cross."""
    if distinct[-1] not in _CODES:
        return np.zeros(len(distinct) - 1, bool)
    is_code, recurs = np.isin(distinct, _CODES), counts >= _SEVERAL
    only_codes_follow = np.logical_and.accumulate(is_code[::-1])[::-1][1:]
    if designed:  # in 1, 3, 9, the 9 is a dose like the others
        only_codes_follow &= (abs(distinct[1:]) >= 10) | (2 * counts[1:] <= counts.max())

    first = is_code.argmin()  # codes at the other end are no part of the rest
    gap, span = sign * np.diff(distinct), sign * (distinct[:-1] - distinct[first])
    n_rest = np.arange(1, len(distinct)) - first
    skips_a_step = (span == n_rest - 1) & (gap > 1) & recurs[1:] & recurs[:-1]
    turns_negative = (distinct[:-1] >= 0) & (distinct[1:] < 0)
    turns_negative &= (gap > 1) | (recurs[1:] & (n_rest >= _MEASURED))
    return only_codes_follow & (n_rest > 1) & ((gap > span) | skips_a_step | turns_negative)


def _is_heaped_end(distinct: Array, counts: Array) -> bool:
    """Say whether the last value is a rare third answer, or a heap that nothing leads up to."""
    if sorted(distinct) in ([-1, 0, 1], [0, 1, 2]):
        # Where 1 is rare too, the column is more likely a count or a direction.
        is_yes_or_no = 2 * counts[distinct == 1] >= counts[distinct == 0]
        most = 0.2 if distinct[-1] in _CODES else 0.1
        return bool(is_yes_or_no and counts[-1] <= most * counts.sum())
    if len(distinct) < _MEASURED or counts[-1] < max(_SEVERAL, 3 * counts[-6:-1].mean()):
        return False
    # Ratings do heap at the end of a scale, but then the others come near it.
    shares = np.cumsum(counts[:-1]) / counts[:-1].sum()
    lower, upper, edge = distinct[np.searchsorted(shares, [0.25, 0.75, 0.99])]
    return bool(abs(distinct[-1] - edge) > abs(upper - lower))


def _find_inner_heap(distinct: Array, counts: Array) -> Array:
    """Mark a 0 or a code that comes again and again amid values that hardly repeat."""
    is_heap = counts >= 2 * _SEVERAL * np.partition(counts, -2)[-2]
    is_heap[[0, -1]] = False
    is_heap[is_heap] = np.isin(distinct[is_heap], [0, *_CODES])
    return is_heap & (len(distinct) >= _MEASURED)


def check_rows(
    layout: TrialLayout, settings: MediationSettings, mediators: Sequence[str]
) -> Warnings:
    """Check the labels, and that each row is one trial. `mediators` are those that were named."""
    variables = {name: layout.column(name) for name in (layout.columns["outcome"], *mediators)}
    pooled = None in (settings.participant, settings.session, settings.run)
    repeats = list(rows.check_repeated_trials(layout, variables, pooled=pooled))
    yield from repeats or rows.check_copied_runs(layout, variables)
    yield from check_label_spellings(layout)
    if settings.participant and "participant" not in layout.columns:
        yield "no_participant", "There is no participant column: all trials are one participant's."
    if settings.run and not repeats:
        yield from rows.check_pooled_runs(layout, variables)
    if settings.run and layout.unit != "run" and not repeats:
        yield "no_run", "There is no run column: each participant's trials are fitted as one."


def check_design(layout: TrialLayout, settings: MediationSettings) -> Warnings:
    """Check the treatment and the covariates."""
    treatment = layout.columns["treatment"]
    codings = list(check_codings(layout))
    yield from codings or check_values(layout, "treatment", treatment, layout.treatment)
    yield from check_unnamed_levels(layout, settings)
    for name, has_value in layout.covariates.known.items():
        yield from check_lost_levels(layout, name, has_value)
        yield from check_mixed_runs(layout, name)
        yield from check_covariate_levels(layout, name)
        numbers = try_numbers(layout.table[name])
        if numbers is not None:
            yield from check_values(layout, "column", name, numbers[layout.order])


def check_variable(layout: TrialLayout, role: str, name: str) -> Warnings:
    """Check the outcome or a mediator."""
    values = layout.column(name)
    yield from check_lost_levels(layout, name, np.isfinite(values))
    yield from check_duration(layout, role, name, values)
    constant = list(check_constant_levels(layout, role, name, values))
    if role == "mediator":  # only the values that will be fitted matter
        values = np.where(layout.find_far_out([name])[0], np.nan, values)
        values = blank_constant_runs(values, layout.cell)
    yield from constant or check_values(layout, role, name, values)


def check_overlap(geometry: Geometry | None, mediator: str, outcome: str) -> Warnings:
    """Stop where the two regions share voxels, whose noise alone would give a B."""
    if geometry and geometry.relation(mediator, outcome) == "overlap":
        yield (
            "overlap",
            f"{mediator} and {outcome} overlap, so the noise of their shared voxels would pass "
            "for an effect of one on the other. Choose regions that lie apart.",
        )


#: If neighbours' treatments correlate less than this, blurring moves A by under a tenth.
_ALIKE_NEIGHBOURS = 0.1
_STANDARD_ERRORS = 3.5


def check_blurred_treatment(layout: TrialLayout) -> Warnings:
    """Stop where the ridge blurred the treatment's effect into neighbours that are like it."""
    treatment, table = layout.columns["treatment"], layout.table
    cells = table[FREE_EFFECTS].dropna().unique() if FREE_EFFECTS in table else []
    named = [str(cell).split(", ") for cell in cells]
    lacking = [names for names in named if treatment not in names]
    if not lacking:
        return
    from cma_neuro.first_level.run_model import code_table  # it loads the trial model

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
