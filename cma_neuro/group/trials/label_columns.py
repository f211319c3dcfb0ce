"""Finding the columns that say whose trial a row is, and in which session and run."""

import re
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from cma_neuro.errors import UsageError, counted, listing
from cma_neuro.files.columns import find_name, match_name
from cma_neuro.files.tables import natural_order, plain_name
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
    """A column that has its default name may be absent; one that the user named may not."""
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
