"""An outcome with two values, such as correct or remembered: which of them counts."""

from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, listing
from cma_neuro.files.columns import is_mostly_numbers, level_key, numbers, parse_number

#: Words for the event whose chance is modelled, and for its absence.
_EVENTS = {"correct", "right", "hit", "success", "successful", "remembered", "recalled"}
_EVENTS |= {"recognised", "recognized", "detected", "seen", "accept", "accepted", "yes", "y"}
_ABSENCES = {"incorrect", "wrong", "error", "miss", "missed", "fail", "failed", "failure"}
_ABSENCES |= {"unsuccessful", "forgotten", "forgot", "unseen", "reject", "rejected", "no", "n"}
_NEGATIONS = ("not ", "not_", "not-", "non-", "non", "un")
#: A column with more is free text, and not two words with some slips.
_MOST_WORDS = 10


class Binary(NamedTuple):
    event: str  #: the value that counts
    other: str
    step: float  #: the first less the second, in the numbers that are fitted


def code_outcome(column: pd.Series, in_contrast: Array, source: str) -> tuple[Array, Binary | None]:
    """Code the outcome as numbers. Of two numbers the higher counts; two words become 1 and 0."""
    if not is_mostly_numbers(column) and (coded := _code_words(column, in_contrast, source)):
        return coded
    values = numbers(column, source)
    used = values[in_contrast & np.isfinite(values)]
    low, high = used.min(initial=np.inf), used.max(initial=-np.inf)
    if not low < high or np.any((used != low) & (used != high)):
        return values, None
    event, other = (_name_value(column[values == x].iloc[0], x) for x in (high, low))
    return values, Binary(event, other, float(high - low))


def _code_words(column: pd.Series, in_contrast: Array, source: str) -> tuple[Array, Binary] | None:
    codes, cells = pd.factorize(column.where(in_contrast))
    keys = [None if _is_missing(cell) else str(level_key(cell)) for cell in cells]
    words = sorted({key for key in keys if key is not None})
    if len(words) > _MOST_WORDS:
        return None
    for event, other in permutations(words, 2):
        negated = other in [prefix + event for prefix in _NEGATIONS]
        if not (negated or (event in _EVENTS and other in _ABSENCES)):
            continue
        if further := [repr(word) for word in words if word not in (event, other)]:
            raise DataError(
                f"{source}: the outcome {column.name!r} has {listing(further)} besides {event!r} "
                f"and {other!r}. Write one of those two there, or n/a to leave the trial out."
            )
        values = [np.nan if key is None else float(key == event) for key in keys]
        return np.array([*values, np.nan])[codes], Binary(event, other, 1.0)
    if len(words) != 2:
        return None
    raise DataError(
        f"{source}: the outcome {column.name!r} must hold numbers, or two words of which one "
        f"clearly counts, such as correct and incorrect. It has {words[0]!r} and {words[1]!r}: "
        "write 1 for the one whose chance you ask about, and 0 for the other."
    )


def _name_value(cell: object, value: float) -> str:
    text = str(cell).strip().casefold()
    return text if text.isalpha() else f"{value:g}"


def _is_missing(cell: object) -> bool:
    number = parse_number(cell)
    return number is not None and bool(np.isnan(number))
