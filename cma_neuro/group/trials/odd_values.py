"""Checks for numbers that stand apart from the rest of their column, as a code for missing does.

They are never dropped: what they mean is for the user to declare.
"""

import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import counted, listing
from cma_neuro.group.notice import Warnings
from cma_neuro.group.trials.labels import name_participants, normalise_name
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.io.columns import try_numbers
from cma_neuro.mediation.adjustment import mark_varying_runs

#: What people type for "no answer": −1, and 9, 99, −99, 998, 77, 888 and so on.
_CODES = [-1, 9, -9] + [
    sign * int(code[0] * padding + code)
    for sign, code, padding in product((1, -1), ("77", "88", "97", "98", "99"), range(8))
]
_RESPONSE_TIME = re.compile(r"(^|_)(rt|latency|(response|reaction)_?time)(_m?s|_sec)?$")
_TRANSFORMED = re.compile(r"(^|_)(log\d*|ln|z|delta|diff)_")
#: Response times of which a larger share is below 0 were centred, or are logarithms.
_NEGATIVE_TIMES = 0.25
#: A value on no more than this share of the trials is rare.
_RARE = 0.05
#: A gap this many times the range of the rest sets rare values apart, and a wider one any values.
_FAR, _OTHER_UNITS = 3, 30
#: With this many distinct values a column is a measurement, and not a scale or a design.
_MEASURED = 20
#: So many equal values are no chance.
_SEVERAL = 5
#: A person decides a fit from so many of the others' SDs away, with this share of the variance.
_LONE_SDS, _LONE_SHARE = 7, 1 / 3


def check_values(layout: TrialLayout, role: str, name: str, values: Array) -> Warnings:
    """Stop where some of a column's `values`, which are in the layout's order, stand apart."""
    fitted = layout.asked & np.isfinite(values)
    values, cell = values[fitted], layout.cell[fitted]
    words, designed = normalise_name(name), role not in ("mediator", "outcome")
    is_time = bool(_RESPONSE_TIME.search(words) and not _TRANSFORMED.search(words))
    odd = find_odd_values(values, designed=designed, is_time=is_time)
    if layout.level == "people" and not designed and not len(odd):
        odd = _find_dominant_value(values)
    if not len(odd):
        return
    is_odd = np.isin(values, odd)
    if not designed and _is_large_effect(values, is_odd, layout.treatment[fitted]):
        return
    if len(odd) > 3:
        seen, remedy = f"{odd[0]:.4g} to {odd[-1]:.4g}", "Correct those values, or write n/a."
    else:
        entries = (shlex.quote(f"{name}={x!r}".removesuffix(".0")) for x in odd.tolist())
        seen = " or ".join(f"{x:.10g}" for x in odd)
        remedy = f"If that means missing, declare it: --missing-values {' '.join(entries)}."
    rows = counted(int(is_odd.sum()), layout.row)
    yield (
        "odd_values",
        f"The {role} {name!r} is {seen} in {rows} of "
        f"{name_participants(layout.labels['participant'][cell[is_odd]])}, apart from the rest "
        f"({values[~is_odd].min():.4g} to {values[~is_odd].max():.4g}). {remedy}",
    )


def _find_dominant_value(values: Array) -> Array:
    """Find the one person's value, if any, that would decide a regression over people."""
    if len(np.unique(values)) < 2 * _SEVERAL:
        return np.empty(0)
    squares = (values - values.mean()) ** 2
    farthest = squares.argmax()
    others = np.delete(values, farthest)
    is_far = abs(values[farthest] - others.mean()) > _LONE_SDS * others.std(ddof=1)
    dominates = squares[farthest] > _LONE_SHARE * squares.sum()
    return values[[farthest]] if is_far and dominates else np.empty(0)


def _is_large_effect(values: Array, is_odd: Array, treatment: Array) -> bool:
    """Say whether the odd values are whole conditions, with a spread like that of the rest."""
    levels, counts = np.unique(treatment[is_odd], return_counts=True)
    are_whole = counts.min() >= _SEVERAL and not np.isin(treatment[~is_odd], levels).any()
    spreads = values[is_odd].std(), values[~is_odd].std()
    return bool(are_whole and max(spreads) < _FAR * min(spreads))


def check_regions(layout: TrialLayout, regions: Sequence[str]) -> Warnings:
    """Warn where a whole number that stands apart recurs among the betas of some `regions`.

    That can only hide an effect, since a search's discoveries get `check_values` too.
    """
    holders, starts = defaultdict(list), layout.starts[:1] if layout.is_pooled else layout.starts
    for name in regions:
        values = try_numbers(layout.table[name])
        if values is None or not 1 < np.sum(values == np.rint(values)) < len(values) / 2:
            continue
        values = values[layout.order]
        values = values[layout.asked & mark_varying_runs(values, starts)]  # no fit uses the others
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


def find_odd_values(values: Array, *, designed: bool = False, is_time: bool = False) -> Array:
    """Find the distinct finite `values` that stand apart, and return them sorted.

    Where they may be `designed`, a common value far from the rest, such as a dose of 0, is no
    surprise. `is_time` says that they are response times, which are above 0.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    odd = np.zeros(len(distinct), bool)
    if is_time and np.mean(distinct < 0) <= _NEGATIVE_TIMES and len(distinct) > _SEVERAL:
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
    gap, span = abs(np.diff(distinct)), abs(distinct[:-1] - distinct[0])
    breaks = gap > _FAR * span
    breaks[0] = False  # one value has no span to compare with
    if breaks.any():
        n_rest = np.arange(1, len(distinct))
        is_rare = np.cumsum(counts)[:-1] >= (1 - _RARE) * counts.sum()
        # Tight clusters, as of a design's values, also lie many times their own width apart.
        scale = np.maximum(span, np.maximum.accumulate(abs(distinct[:-1])))
        if not designed:
            scale[gap.argmax()] = span[gap.argmax()]
        breaks &= is_rare | ((gap > _OTHER_UNITS * scale) & (n_rest >= _MEASURED))
    breaks |= _find_gaps_before_codes(distinct, counts, sign, designed=designed)
    breaks[-1] |= not designed and _is_heaped_end(distinct, counts)
    is_beyond = np.zeros(len(distinct), bool)
    is_beyond[breaks.argmax() + 1 :] = breaks.any()
    return is_beyond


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
    if len(distinct) == 3 and sorted(distinct) in ([-1, 0, 1], [0, 1, 2]):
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
    top, is_heap = counts.argmax(), np.zeros(len(distinct), bool)
    if len(distinct) >= _MEASURED and 0 < top < len(distinct) - 1 and distinct[top] in (0, *_CODES):
        is_heap[top] = counts[top] >= 2 * _SEVERAL * np.delete(counts, top).max()
    return is_heap
