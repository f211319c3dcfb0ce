"""Whose each trial is and when it came: the columns of participants, sessions, runs and time."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, UsageError, counted, listing
from cma_neuro.io.columns import find_name, find_time_columns, match_name, try_numbers
from cma_neuro.io.tables import natural_order, plain_name
from cma_neuro.settings import MediationSettings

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
#: These names vouch for a column even where the rows were shuffled. The second is PsychoPy's.
_COUNTER = re.compile(r"trial_?(no?|nr|num|number|idx|index)|.*this_n")
#: Run labels are compared if this many participants share one, and if there are not too many.
_MIN_SHARING, _MOST_LABELS = 3, 60


@lru_cache(maxsize=4096)
def normalise_name(name: object) -> str:
    """Write a column's name as lower-case words joined by _: keyResp.rt is key_resp_rt."""
    return plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])|\W", "_", str(name))).strip("_")


def name_participants(labels: Iterable[object]) -> str:
    """Name the distinct participants among `labels`, for a message."""
    people = sorted({str(label) for label in labels if label is not None}, key=natural_order)
    return f"participant {listing(people, most=4)}" if people else "the one participant"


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


def drop_other_rows(table: pd.DataFrame, roles: dict[str, str]) -> pd.DataFrame:
    """Drop rows such as a log's instructions: they lack a label, and could not be fitted anyway."""
    lacking = np.zeros(len(table), bool)
    for role in ("treatment", "outcome"):
        lacking |= pd.isna(table[roles[role]].array)
    if lacking.all() or not lacking.any():
        return table
    unlabelled = np.zeros(len(table), bool)
    for level in roles.keys() & {"participant", "session", "run"}:
        if not (missing := pd.isna(table[roles[level]].array)).all():
            unlabelled |= missing
    return table[~(unlabelled & lacking)] if unlabelled.any() else table


class RunGrid(NamedTuple):
    """A table's runs, with a column for each participant."""

    cell: Array  #: of each row: its run's flat position
    shape: tuple[int, int]
    labels: dict[str, Array]  #: the participant, session and run of each cell
    shared_label: Array  #: on the grid; see `RunMoments.label`


def place_runs(
    table: pd.DataFrame, names: dict[str, str | None], treatment: Array, outcome: Array, source: str
) -> RunGrid:
    """Place the runs on a grid, in an order that comes from their data.

    Resampling then gives the same intervals whatever the labels, the row order and the mediator.
    Only where the data tie, as those of a yes-or-no outcome can, do the labels decide.
    `names` are those from `find_label_columns`.
    """
    coded = [_code_labels(table, level, name, source) for level, name in names.items()]
    row_codes, spellings = zip(*coded, strict=True)
    sizes = list(map(len, spellings))
    run, combinations = pd.factorize(np.ravel_multi_index(row_codes, sizes))
    codes = np.unravel_index(combinations, sizes)
    person_rank, session_rank, run_rank = map(_rank_labels, spellings)
    person, session, run_code = codes

    # Rounded, since the last digits of a sum depend on the order of its terms.
    fit = _measure_fit(run, treatment, outcome)
    column = np.argsort(np.lexsort([person_rank, np.bincount(person, fit).round(10)]))[person]
    by_column = np.lexsort([run_rank[run_code], session_rank[session], fit.round(10), column])
    row = np.empty_like(column)
    row[by_column] = np.arange(len(column)) - np.searchsorted(column[by_column], column[by_column])
    shape = (int(row.max()) + 1, sizes[0])
    cells = row * shape[1] + column

    labels = {}
    for level, texts, code in zip(names, spellings, codes, strict=True):
        if level != "session" or texts[0] is not None:
            labels[level] = np.full(shape[0] * shape[1], None, dtype=object)
            labels[level][cells] = texts[code]

    in_order = np.argsort(cells)
    label = pd.factorize((session * sizes[2] + run_code)[in_order])[0]
    is_shared = np.bincount(label) >= _MIN_SHARING
    shared_label = np.zeros(shape)
    if is_shared.sum() <= _MOST_LABELS:
        shared_label.flat[cells[in_order]] = (is_shared * np.cumsum(is_shared))[label]
    return RunGrid(cells[run], shape, labels, shared_label)


def _code_labels(
    table: pd.DataFrame, level: str, name: str | None, source: str
) -> tuple[Array, Array]:
    """Give a code for each row, and the label of each code."""
    unlabelled = np.zeros(len(table), int), np.array([None])
    if name is None:
        return unlabelled
    codes, labels = table[name].array.factorize()
    if not len(labels) and level != "participant":
        return unlabelled
    if codes.min() < 0:
        raise DataError(
            f"{source}: column {name!r} is empty in {table.index.name or 'row'} "
            f"{table.index[codes.argmin()]}. Fill it in for every trial, or delete "
            "the rows that are no trials."
        )
    return codes, np.asarray(labels, object)


def _rank_labels(labels: Array) -> Array:
    is_text = any(isinstance(label, str) for label in labels)
    keys = np.array([natural_order(label) for label in labels]) if is_text else labels
    return np.argsort(np.argsort(keys, kind="stable"))


def _measure_fit(run: Array, treatment: Array, outcome: Array) -> Array:
    """Give the share of the outcome's variance that the treatment explains in each run."""
    known = np.isfinite(treatment) & np.isfinite(outcome)
    z, r = np.where(known, treatment, 0), np.where(known, outcome, 0)
    n, z_sum, r_sum, zz, zr, rr = (np.bincount(run, x) for x in (known, z, r, z * z, z * r, r * r))
    with np.errstate(all="ignore"):
        fit = (n * zr - z_sum * r_sum) ** 2 / ((n * zz - z_sum**2) * (n * rr - r_sum**2))
    return np.where((fit >= 0) & (fit <= 1), fit, 0)


def find_time(table: pd.DataFrame, cell: Array, variables: Sequence[str]) -> Array | None:
    """Return the first column that may order the trials, and tells most of a run's apart.

    `cell` numbers each row's run. `variables` are the mediators and the outcome.
    """
    for time in _list_clocks(table, cell, variables):
        known = np.isfinite(time)
        if 2 * len(pd.unique(cell[known] + 1j * time[known])) > len(time):
            return time
    return None


def _list_clocks(table: pd.DataFrame, cell: Array, variables: Sequence[str]) -> Iterator[Array]:
    """Yield the columns with a name for time, and then any that count up within every run."""
    yield from (time for _, time in find_time_columns(table))
    counters = [name for name in table.columns if _COUNTER.fullmatch(normalise_name(name))]
    yield from _parse_columns(table, counters)
    longest = table.iloc[np.flatnonzero(cell == np.bincount(cell).argmax())]
    if len(longest) < FEWEST_TRIALS:
        return
    rising = [name for name in longest if _may_count_up(try_numbers(longest[name]))]
    clocks = [x for x in _parse_columns(table, rising) if np.all(_step_within_runs(x, cell) > 0)]
    # Rows that were sorted by a variable are not in the order of time, whatever numbers them.
    steps = (_step_within_runs(values, cell) for values in _parse_columns(table, variables))
    if clocks and not any(np.all(x >= 0) or np.all(x <= 0) for x in steps):
        yield from clocks


def _may_count_up(values: Array | None) -> bool:
    return values is not None and not np.any(np.diff(values) <= 0)


def _parse_columns(table: pd.DataFrame, names: Sequence[str]) -> list[Array]:
    """Read as numbers those of the columns that hold no text."""
    parsed = (try_numbers(table[name]) for name in names)
    return [values for values in parsed if values is not None]


def _step_within_runs(values: Array, cell: Array) -> Array:
    """Return the changes from each value of a run to its next, in the order of the rows."""
    return pd.Series(values).dropna().groupby(cell[~np.isnan(values)]).diff().dropna().to_numpy()
