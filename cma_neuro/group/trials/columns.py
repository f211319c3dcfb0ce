"""Reading a trial table's cells: the treatment, the outcome, covariates and missing values."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_hashable, is_numeric_dtype

from cma_neuro.arrays import Array
from cma_neuro.config.options import COMPARISONS, Comparison
from cma_neuro.errors import DataError, UsageError, listing, suggest
from cma_neuro.io.cells import is_missing_word
from cma_neuro.io.columns import (
    find_name,
    is_among,
    is_mostly_numbers,
    level_key,
    match_name,
    numbers,
    parse_number,
    require_levels,
    try_numbers,
)
from cma_neuro.io.tables import MISSING, plain_name
from cma_neuro.mediation.adjustment import repeat_for_trials, run_ranges, run_starts
from cma_neuro.settings import MediationSettings

#: Text with more levels names stimuli rather than conditions.
MOST_LEVELS = 50
#: Words for the event whose chance is modelled, and for its absence.
_EVENTS = {"correct", "right", "hit", "success", "successful", "remembered", "recalled"}
_EVENTS |= {"recognised", "recognized", "detected", "seen", "accept", "accepted", "yes", "y"}
_ABSENCES = {"incorrect", "wrong", "error", "miss", "missed", "fail", "failed", "failure"}
_ABSENCES |= {"unsuccessful", "forgotten", "forgot", "unseen", "reject", "rejected", "no", "n"}
_NEGATIONS = ("not ", "not_", "not-", "non-", "non", "un")
#: A column with more is free text, and not two words with some slips.
_MOST_WORDS = 10
_SEXES = ("male", "female", "other")
#: For these columns BIDS allows each word, and its first letter.
_ABBREVIATED = {"sex": _SEXES, "gender": _SEXES, "handedness": ("left", "right", "ambidextrous")}


def number_levels(column: pd.Series) -> Array:
    """Number a column's levels from 0, with one number for all spellings. No value gets −1."""
    codes, spellings = pd.factorize(column)
    if is_numeric_dtype(column):
        return codes
    merged = pd.factorize(np.array(list(map(level_key, spellings)), object))[0]
    return np.append(merged, -1)[codes]


class Treatment(NamedTuple):
    """The treatment's column, coded for a contrast."""

    values: Array  #: NaN for a trial that is in neither condition
    contrast: str  #: what one unit of it means
    other_levels: dict[str, int]  #: those in neither condition, with their numbers of rows
    merged_spellings: Sequence[str] = ()


def code_treatment(column: pd.Series, settings: MediationSettings, source: object) -> Treatment:
    """Code the treatment as numbers. The levels of a text column are never chosen for the user."""
    named = (*settings.treated, *settings.control)
    if not named:
        return _code_amounts(column, source)
    codes, distinct = pd.factorize(column)
    levels = pd.Series(distinct)
    present = levels.astype(float) if is_numeric_dtype(column) else levels
    require_levels(named, present, f"the treatment {column.name!r}", source)
    exact_case = len(set(map(level_key, named))) < len(named)
    treated = is_among(levels, settings.treated, exact_case=exact_case)
    control = is_among(levels, settings.control, exact_case=exact_case)
    treated = treated if settings.treated else ~control
    control = control if settings.control else ~treated

    contrast = " against ".join(
        " or ".join(side) or listing(sorted(map(str, levels[chosen])), most=4)
        for side, chosen in ((settings.treated, treated), (settings.control, control))
    )
    values = np.append(np.select([treated, control], [1.0, 0.0], np.nan), np.nan)[codes]
    others = column[np.isnan(values)].astype(object).fillna(MISSING).astype(str)
    spellings = defaultdict(set)
    for level in levels[treated | control]:
        spellings[level_key(level, exact_case=exact_case)].add(level_key(level, exact_case=True))
    return Treatment(
        values,
        contrast if column.name == "trial_type" else f"{column.name} {contrast}",
        others.value_counts().sort_index().to_dict(),
        [" and ".join(sorted(map(repr, group))) for group in spellings.values() if len(group) > 1],
    )


def _code_amounts(column: pd.Series, source: object) -> Treatment:
    if not is_mostly_numbers(column):
        levels = sorted(map(str, column.dropna().unique()))
        raise UsageError(
            f"{source}: the treatment {column.name!r} holds text, so name the levels to compare "
            f"with treated and control (--treated, --control). Its levels are: {listing(levels)}."
        )
    values = numbers(column, source)
    known = values[np.isfinite(values)]
    is_binary = np.all((known == 0) | (known == 1))
    contrast = f"{column.name} 1 against 0" if is_binary else f"one unit more of {column.name}"
    n_missing = len(values) - len(known)
    return Treatment(values, contrast, {MISSING: n_missing} if n_missing else {})


class Binary(NamedTuple):
    """The two values of a yes-or-no outcome."""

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


class Covariates(NamedTuple):
    """The covariates as regressors, by the level at which they vary."""

    of_trials: Array  #: (column, trial): those that vary within runs; NaN where missing
    #: (column, run, participant): those that are constant within every run, at full rank. They are
    #: NaN in a run that has no value, which only nc then leaves out.
    of_runs: Array
    run_names: list[str]  #: the covariates that those come from
    #: For each column that a trial needs besides the treatment, the mediator and the outcome: the
    #: trials that have it.
    known: dict[str, Array]


def code_covariates(
    covariates: list[pd.Series], cell: Array, shape: tuple[int, int], source: str
) -> Covariates:
    """Turn columns of numbers or text, sorted by their run's `cell`, into regressors."""
    starts = run_starts(cell)
    of_trials, of_runs, run_names, known = [], [], [], {}
    for column in covariates:
        name, columns = str(column.name), _code_covariate(column, source)
        known[name] = np.isfinite(columns.sum(axis=0))
        columns = np.where(known[name], columns, np.nan)
        lowest, highest = run_ranges(columns, starts)
        if np.any(highest > lowest) or not known[name].any():
            of_trials += list(columns)
        else:
            of_runs += list(lowest)
            run_names.append(name)
            known[name] |= repeat_for_trials(np.isnan(lowest[0]), starts, len(cell))
    independent = _drop_dependent(np.reshape(of_runs, (-1, len(starts))))
    grid = np.zeros((len(independent), *shape))
    run, participant = np.unravel_index(cell[starts], shape)
    grid[:, run, participant] = independent
    return Covariates(np.reshape(of_trials, (-1, len(cell))), grid, run_names, known)


def _drop_dependent(columns: Array) -> Array:
    """Keep those of the (column, run) values that a constant and the earlier ones do not give."""
    complete = np.isfinite(columns).all(axis=0)
    if not complete.any():
        return columns
    centred = columns[:, complete] - columns[:, complete][:, :1]
    scaled = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    kept: list[int] = []
    for index in range(len(columns)):
        if np.linalg.matrix_rank(scaled[[*kept, index]], 1e-8) > len(kept):
            kept.append(index)
    return np.where(complete, columns[kept], np.nan)


def _code_covariate(column: pd.Series, source: str) -> Array:
    """Code a column as numbers. Text becomes a column of 0 and 1 for each level."""
    if is_mostly_numbers(column):
        return numbers(column, source)[None]
    level = number_levels(column)
    n_levels = level.max() + 1
    if n_levels > MOST_LEVELS:
        raise DataError(
            f"{source}: {column.name!r} is text with {n_levels} levels, too many for a covariate "
            f"(at most {MOST_LEVELS}) or a moderator. If these are stimuli, give it to items "
            "(--items) instead. If not, merge its levels."
        )
    return np.where(level < 0, np.nan, np.equal.outer(range(n_levels), level))


def mark_wanted_rows(table: pd.DataFrame, where: Sequence[str], source: str) -> Array:
    """Mark the rows that meet every comparison. A row without a value meets none."""
    wanted = np.ones(len(table), bool)
    for text in where:
        comparison = Comparison.from_text(text)
        column = table[find_name(comparison.column, table.columns, "where column", source)]
        wanted &= _compare(column, comparison, source)
        if not wanted.any():
            raise DataError(f"{source}: no trial is left where {text}. Check the comparisons.")
    return wanted


def _compare(column: pd.Series, comparison: Comparison, source: str) -> Array:
    name, sign, value = comparison
    number = parse_number(value)
    if is_mostly_numbers(column):
        if number is None or np.isnan(number):
            raise UsageError(f"{source}: {name!r} holds numbers, and where has {value!r} for it.")
        values = numbers(column, source)
        if column.dtype == np.float32:  # in which 0.1 is not the 0.1 that was typed
            number = float(np.float32(number))
        return COMPARISONS[sign](values, number) & ~np.isnan(values)
    if sign not in ("==", "!="):
        raise UsageError(f"{source}: {name!r} holds text, so where can only use == or != on it.")
    require_levels([value], column.dropna().unique(), f"the where column {name!r}", source)
    return (is_among(column, [value]) == (sign == "==")) & column.notna().to_numpy()


def expand_level(level: object, column: str) -> object:
    """Give the level's `level_key`. In a column such as sex, a first letter gets its word's."""
    key = level_key(level)
    return next((word for word in _get_allowed_words(column) if key == word[0]), key)


def _get_allowed_words(column: str) -> tuple[str, ...]:
    return _ABBREVIATED.get(plain_name(column.rpartition(":")[2]), ())


def tidy_cells(
    table: pd.DataFrame, settings: MediationSettings, source: str
) -> tuple[pd.DataFrame, Counter[str]]:
    """Put NaN in the cells for no value, and count those that each of `missing_values` matched.

    A word such as NA stays where the question names it as a level of the treatment. Where a column
    has both M and male, or the like, all its levels are written out.
    """
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise DataError(f"{source}: two columns are named {twice!r}. Rename one.")
    table, names = table.copy(deep=False), table.columns.tolist()
    for entry in settings.missing_values:
        name, _ = _split_entry(entry)
        if name and not any(_is_named(column, name) for column in names):
            raise UsageError(
                f"{source}: missing_values has {entry!r}, but the trials have no column "
                f"{name!r}. {suggest(name, names)}"
            )
    texts = {name: kind for name, kind in table.dtypes.items() if not is_numeric_dtype(kind)}
    for name, kind in texts.items():  # pandas cannot count lists, such as the keys pressed
        if kind == np.dtype(object) and infer_dtype(table[name]).startswith("mixed"):
            table[name] = table[name].map(lambda cell: cell if is_hashable(cell) else str(cell))

    treatment = match_name(settings.treatment, names)
    counts = Counter(dict.fromkeys(settings.missing_values, 0))
    # Any other column is read as numbers, which knows the words, or not at all.
    asked = texts.keys() & {match_name(name, names) for name in settings.column_names}
    for name in names if settings.missing_values else asked:
        levels = (*settings.treated, *settings.control) if name == treatment else ()
        missing = _has_missing_word(table[name], levels)
        for entry, cells in find_declared_cells(table[name], settings).items():
            counts[entry] += int(cells.sum())
            missing |= cells
        if missing.any():
            table[name] = table[name].mask(missing)

    for name in filter(_get_allowed_words, [settings.treatment, *settings.study_columns]):
        if found := match_name(name, names):
            in_full = {x: expand_level(x, name) for x in table[found].dropna().unique()}
            if len(set(in_full.values())) < len(set(map(level_key, in_full))):
                table[found] = table[found].astype(object).map(in_full)
    return table, counts


def find_declared_cells(column: pd.Series, settings: MediationSettings) -> dict[str, Array]:
    """Find, for each of `missing_values` that holds for the column, the cells that it matches.

    A code for all columns spares those that label a trial: 99 may well be a participant.
    """
    labels = (settings.participant, settings.session, settings.run, "trial", "onset")
    is_label = any(_is_named(column.name, name) for name in labels if name)
    matched = {}
    for entry in settings.missing_values:
        name, code = _split_entry(entry)
        if _is_named(column.name, name) if name else not is_label:
            matched[entry] = _has_code(column, code)
    return matched


def _split_entry(entry: str) -> tuple[str, str]:
    """Split an entry into its column, which is empty for all columns, and its code."""
    column, _, code = entry.rpartition("=")
    return column.strip(), code.strip()


def _is_named(column: object, name: str) -> bool:
    """Say whether a column has this name. The column participants:age also answers to age."""
    return plain_name(name) in map(plain_name, (str(column), str(column).rpartition(":")[2]))


def _has_missing_word(column: pd.Series, levels: Sequence[str]) -> Array:
    if is_numeric_dtype(column):
        return np.zeros(len(column), bool)
    cells = column.unique()
    kept = set(map(level_key, levels))
    words = [x for x in filter(is_missing_word, cells) if pd.notna(x) and level_key(x) not in kept]
    return np.array(column.isin(words)) if words else np.zeros(len(column), bool)


def _has_code(column: pd.Series, code: str) -> Array:
    """Mark the cells that hold a code, however it is written: -99 is also -99.00."""
    number = parse_number(code)
    is_word = number is None or np.isnan(number)
    if not is_word and (values := try_numbers(column)) is not None:
        return values == number
    if is_numeric_dtype(column):
        return np.zeros(len(column), bool)
    read = level_key if is_word else parse_number
    return np.array(column.isin([x for x in column.dropna().unique() if read(x) == read(code)]))
