"""About how large a study like the fitted one would have to be to identify δ."""

import pandas as pd

from cma_neuro.errors import counted
from cma_neuro.group.checks.pilot import Pilot
from cma_neuro.mediation.estimators.identification import MIN_PARTICIPANTS
from cma_neuro.mediation.estimators.identification_chance import (
    ENOUGH,
    SIZES,
    identification_chance,
)

COLUMNS = ["participants", "identified", "if_a_varies_less", "if_a_varies_more", "if_twice_as_long"]


def study_size_table(pilot: Pilot, delta: float | None = None) -> pd.DataFrame:
    """Tabulate the chance of the verdict "strong" by participants, at the pilot's length."""
    runs, trials = pilot.n_runs, pilot.n_trials
    estimated, less, more = (pilot.truth(delta, side) for side in (0, -1, 1))
    cases = ((estimated, trials), (less, trials), (more, trials), (estimated, 2 * trials))
    chances = (identification_chance(truth, runs, length) for truth, length in cases)
    return pd.DataFrame(dict(zip(COLUMNS, [SIZES, *chances], strict=True)))


def tabulate_size_if_unidentified(pilot: Pilot) -> pd.DataFrame:
    if pilot.verdict.verdict == "strong" or pilot.n_participants < MIN_PARTICIPANTS:
        return pd.DataFrame(columns=COLUMNS)
    return study_size_table(pilot)


def describe_study_size(table: pd.DataFrame, n_participants: int) -> str:
    """Put in words what `study_size_table` says of a study with so many participants."""

    def find_needed(column: str) -> int | None:
        enough = table["participants"][table[column] >= ENOUGH]
        return int(enough.iloc[0]) if len(enough) else None

    size, most, fewest, longer = map(find_needed, COLUMNS[1:])
    largest = f"{table['participants'].max():,.0f}"
    if size is None:
        none = (
            f"No study like this one would be likely to identify δ, not even with {largest} "
            "participants, since A varies too little beyond its noise."
        )
        if fewest is None:
            return none
        return f"{none} If A varies as much as these data allow, about {fewest:,} would do."
    rest = f"as many as {most:,}" if most else "no study would do"
    if size <= n_participants:
        return (
            "If A varies as estimated, most studies of this size would identify δ. That variance "
            f"is uncertain: it may take {fewest or size:,} participants, or {rest}."
        )
    text = (
        f"A study like this one would need about {counted(size, 'participant')} for an "
        f"{ENOUGH:.0%} chance of identifying δ"
    )
    if longer and longer < size:
        text += f", or {longer:,} with twice the trials in each run"
    return f"{text}. A's variance is uncertain: it may be as few as {fewest or size:,}, or {rest}."
