"""Reading a trial table's columns by their roles: labels, treatment, outcome and covariates."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_hashable, is_numeric_dtype

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, UsageError, counted, listing, suggest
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
from cma_neuro.io.tables import MISSING, natural_order, plain_name
from cma_neuro.mediation.adjustment import run_starts
from cma_neuro.settings import MediationSettings


class Treatment(NamedTuple):
    values: Array  #: NaN for a trial that is in neither condition
    contrast: str  #: what one unit of it means
    merged_spellings: Sequence[str] = ()
    other_levels: Sequence[str] = ()  #: with their numbers of trials


def code_treatment(column: pd.Series, settings: MediationSettings, source: object) -> Treatment:
    """Code the treatment as numbers. The levels of a text column are never chosen for the user."""
    if not settings.treated and not settings.control:
        return _code_amounts(column, source)

    named = (*settings.treated, *settings.control)
    levels = column.dropna().unique()
    if pd.api.types.is_numeric_dtype(column):
        levels = levels.astype(float)
    require_levels(named, levels, f"the treatment {column.name!r}", source)
    exact_case = len(set(map(level_key, named))) < len(named)
    known = column.notna().to_numpy()
    treated, control = (
        is_among(column, side, exact_case=exact_case)
        for side in (settings.treated, settings.control)
    )
    if not settings.treated:
        treated = known & ~control
    if not settings.control:
        control = known & ~treated

    def describe(side: tuple[str, ...], chosen: Array) -> str:
        return " or ".join(side) or listing(sorted(map(str, column[chosen].unique())), most=4)

    contrast = (
        f"{describe(settings.treated, treated)} against {describe(settings.control, control)}"
    )
    others = (
        column[~treated & ~control]
        .astype(object)
        .fillna(MISSING)
        .astype(str)
        .value_counts()
        .sort_index()
    )
    spellings: dict[object, set[object]] = {}
    for level in column[treated | control].unique():
        spellings.setdefault(level_key(level, exact_case=exact_case), set()).add(
            level_key(level, exact_case=True)
        )
    return Treatment(
        np.select([treated, control], [1.0, 0.0], np.nan),
        contrast if column.name == "trial_type" else f"{column.name} {contrast}",
        [" and ".join(sorted(map(repr, group))) for group in spellings.values() if len(group) > 1],
        [f"{level!r} ({counted(count, 'trial')})" for level, count in others.items()],
    )


def _code_amounts(column: pd.Series, source: object) -> Treatment:
    values = try_numbers(column)
    if values is None:
        levels = sorted(map(str, column.dropna().unique()))
        if is_mostly_numbers(column):
            numbers(column, source)  # names the line of the slip
        raise UsageError(
            f"{source}: the treatment {column.name!r} holds text, so name the levels to compare "
            f"with treated and control (--treated, --control). Its levels are: {listing(levels)}."
        )
    n_missing = int(np.sum(~np.isfinite(values)))
    binary = not np.any((values != 0) & (values != 1) & np.isfinite(values))
    return Treatment(
        values,
        f"{column.name} 1 against 0" if binary else f"one unit more of {column.name}",
        other_levels=[f"{MISSING!r} ({counted(n_missing, 'trial')})"] if n_missing else [],
    )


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


_MOST_LEVELS = 50


class Covariates(NamedTuple):
    of_trials: Array  #: (column, trial): those that vary within runs; NaN where missing
    #: (column, run, participant): those that are constant within every run, at full rank. They are
    #: NaN in a run that has no value, which only nc then leaves out.
    of_runs: Array
    run_names: list[str]  #: the covariates that those come from
    #: For each column that a trial needs besides the treatment, the mediator and the outcome: the
    #: trials that have it.
    known: dict[str, Array]

    def require(self, name: str, has_it: Array) -> "Covariates":
        """Return the covariates of a question in which a trial also needs `name`."""
        return self._replace(known=self.known | {name: has_it})


def code_covariates(
    covariates: list[pd.Series], cell: Array, shape: tuple[int, int], source: str
) -> Covariates:
    """Turn columns of numbers or text, sorted by their run's `cell`, into regressors."""
    starts = run_starts(cell)
    of_trials, of_runs, run_names, known = [], [], [], {}
    for column in covariates:
        name, columns = str(column.name), _code_column(column, source)
        known[name] = np.isfinite(columns.sum(axis=0))
        columns = np.where(known[name], columns, np.nan)
        lowest, highest = (x.reduceat(columns, starts, axis=1) for x in (np.fmin, np.fmax))
        if np.any(highest > lowest) or not known[name].any():
            of_trials += list(columns)
        else:
            of_runs += list(lowest)
            run_names.append(name)
            known[name] |= np.isnan(lowest[0]).repeat(np.diff(starts, append=len(cell)))
    independent = _drop_dependent(np.reshape(of_runs, (len(of_runs), len(starts))))
    grid = np.zeros((len(independent), shape[0] * shape[1]))
    grid[:, cell[starts]] = independent
    return Covariates(
        np.reshape(of_trials, (len(of_trials), len(cell))),
        grid.reshape(len(grid), *shape),
        run_names,
        known,
    )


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


def _code_column(column: pd.Series, source: str) -> Array:
    """Code a column as numbers. Text becomes a column of 0 and 1 for each level."""
    if is_mostly_numbers(column):
        return numbers(column, source)[None]
    spelt, spellings = pd.factorize(column)
    merged, levels = pd.factorize(np.array(list(map(level_key, spellings))))
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"{source}: the covariate {column.name!r} is text with {len(levels)} levels, and at "
            f"most {_MOST_LEVELS} can be adjusted for. If these are stimuli, give it to items "
            "(--items) instead. If not, merge its levels."
        )
    return np.where(spelt < 0, np.nan, merged[spelt] == np.arange(len(levels))[:, None])


FEWEST_TRIALS = 6
#: How the name of a column of labels may end.
NUMBERED = r"(_?(id|idx|index|label|name|code|no?|nr|num|number))?"
_PERSON = (
    "participant|subj(ect)?|sub|sbj|ss|pp[nt]?|vpn?|[psu]?id|worker|person|patient|prolific"
    "|respondent|proband|volunteer|observer|user|animal"
)
_OTHER_NAMES = {
    "participant": re.compile(rf"({_PERSON}){NUMBERED}"),
    "session": re.compile(rf"(ses|sess|session|visit){NUMBERED}"),
    "run": re.compile(rf"(run|scan){NUMBERED}"),
}
#: What one person's trials are commonly divided by.
_DESIGN = re.compile(
    r"block|run|ses|scan|day|visit|time|phase|task|cond|trial|stim|item|image|word|cue|type|level"
    r"|order|rep|onset|duration"
)


def find_label_columns(
    table: pd.DataFrame, settings: MediationSettings, source: str
) -> dict[str, str | None]:
    """Find the columns of the participant, the session and the run; None where there is none.

    Raises if a level has no column while an unused one that looks like it divides the trials.
    """
    found = {level: _find_label_column(level, table, settings, source) for level in _OTHER_NAMES}
    labels = list(filter(None, found.values()))
    used = set(map(plain_name, settings.column_names))
    unused = [name for name in table.columns.tolist() if plain_name(str(name)) not in used]
    for level, pattern in _OTHER_NAMES.items():
        if found[level] or getattr(settings, level) is None:
            continue
        alike = [name for name in unused if pattern.fullmatch(normalise_name(name))]
        if level == "participant":
            others = [name for name in unused if _is_laid_out_as_people(table[name])]
            alike += sorted(others, key=lambda name: -table[name].nunique())
        for name in alike:
            if _divides(table, name, labels):
                raise UsageError(
                    f"{source}: there is no column {level!r}, but {name!r} divides the trials as "
                    f"{counted(table[name].nunique(), level)} would, and pooling them gives wrong "
                    f"effects. If it is their column, give --{level} {name}. If not, add a column "
                    f"{level!r}."
                )
    return found


def name_participants(labels: Iterable[object]) -> str:
    """Name the distinct participants among `labels`, for a message."""
    people = sorted({str(label) for label in labels if label is not None}, key=natural_order)
    return f"participant {listing(people, most=4)}" if people else "the one participant"


@lru_cache(maxsize=4096)
def normalise_name(name: object) -> str:
    """Write a column's name as lower-case words joined by _: keyResp.rt is key_resp_rt."""
    return plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])|\W", "_", str(name))).strip("_")


def _find_label_column(
    level: str, table: pd.DataFrame, settings: MediationSettings, source: str
) -> str | None:
    """Find the participant, session or run column. Only one with its default name may be absent."""
    name = getattr(settings, level)
    if name != level:
        return name and find_name(name, table.columns, f"{level} column", source)
    found = match_name(name, table.columns)
    return None if level == "session" and found == settings.run else found


def _is_laid_out_as_people(column: pd.Series) -> bool:
    """Say whether a column is an identifier or comes in stretches, and is no part of a design."""
    name = normalise_name(column.name)
    codes, labels = pd.factorize(column)
    if _DESIGN.search(name) or not 1 < len(labels) <= len(column) / FEWEST_TRIALS:
        return False
    in_stretches = np.count_nonzero(np.diff(codes)) == len(labels) - 1
    is_named = any(map(_OTHER_NAMES["participant"].fullmatch, name.split("_")))
    return is_named or (len(labels) > 2 and (in_stretches or name.endswith("id")))


def _divides(table: pd.DataFrame, name: str, labels: list[str]) -> bool:
    """Say whether the column has several values among rows that share their `labels`."""
    if not labels:
        return table[name].nunique() > 1
    return table.groupby(labels, observed=True, dropna=False)[name].nunique().max() > 1


_SEXES = ("male", "female", "other")
#: For these columns BIDS allows each word, and its first letter.
_ABBREVIATED = {"sex": _SEXES, "gender": _SEXES, "handedness": ("left", "right", "ambidextrous")}


def expand_level(level: object, column: str) -> object:
    """Give the level's `level_key`. In a column such as sex, a first letter gets its word's."""
    key = level_key(level)
    return next((word for word in _get_allowed_words(column) if key == word[0]), key)


def expand_levels(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Where one of these columns has both M and male, or the like, write all its levels out."""
    for name in filter(_get_allowed_words, names):
        if (found := match_name(name, table.columns)) is None:
            continue
        in_full = {level: expand_level(level, name) for level in table[found].dropna().unique()}
        if len(set(in_full.values())) < len(set(map(level_key, in_full))):
            table = table.copy(deep=False)
            table[found] = table[found].astype(object).map(in_full)
    return table


def _get_allowed_words(column: str) -> tuple[str, ...]:
    return _ABBREVIATED.get(plain_name(column.rpartition(":")[2]), ())


def blank_missing_cells(
    table: pd.DataFrame, settings: MediationSettings, source: str
) -> tuple[pd.DataFrame, Counter[str]]:
    """Put NaN in the cells for no value, and count those that each of `missing_values` matched.

    A word such as NA stays where the question names it as a level of the treatment.
    """
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise DataError(f"{source}: two columns are named {twice!r}. Rename one.")
    texts = {name: kind for name, kind in table.dtypes.items() if not is_numeric_dtype(kind)}
    table, names = _convert_lists(table, texts), table.columns.tolist()
    for entry in settings.missing_values:
        column, _ = _split_entry(entry)
        if column and not any(_is_named(name, column) for name in names):
            raise UsageError(
                f"{source}: missing_values has {entry!r}, but the trials have no column "
                f"{column!r}. {suggest(column, names)}"
            )
    treatment = match_name(settings.treatment, names)
    counts = Counter(dict.fromkeys(settings.missing_values, 0))
    emptied = {}
    # Any other column is read as numbers, which knows the words, or not at all.
    asked = texts.keys() & {match_name(name, names) for name in settings.column_names}
    for name in names if settings.missing_values else asked:
        levels = (*settings.treated, *settings.control) if name == treatment else ()
        column = table[name]
        missing = _has_missing_word(column, levels)
        for entry, cells in find_declared_cells(column, settings).items():
            counts[entry] += int(cells.sum())
            missing |= cells
        if missing.any():
            emptied[name] = column.mask(missing)
    if emptied:
        table = table.copy(deep=False)
        for name, column in emptied.items():
            table[name] = column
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


def _convert_lists(table: pd.DataFrame, dtypes: Mapping[str, object]) -> pd.DataFrame:
    """Turn cells that are lists, such as the keys pressed, into text, which pandas can count."""
    for name, dtype in dtypes.items():
        if dtype == np.dtype(object) and infer_dtype(table[name]).startswith("mixed"):
            table = table.copy(deep=False)
            table[name] = table[name].map(lambda cell: cell if is_hashable(cell) else str(cell))
    return table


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
    codes, cells = pd.factorize(column)
    if is_word:
        return _spread_over_rows(codes, (level_key(cell) == level_key(code) for cell in cells))
    return _spread_over_rows(codes, (parse_number(cell) == number for cell in cells))


def _spread_over_rows(codes: Array, of_cells: Iterable[bool]) -> Array:
    """Spread an answer for each distinct cell over the rows. An empty row gets False."""
    return np.append(np.fromiter(of_cells, bool), False)[codes]
