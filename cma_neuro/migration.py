"""Opening the folders that earlier releases wrote.

Their sidecars are upgraded as they are read, and never rewritten. Whoever deletes an option, a
method, a doubt or a table names it here, so that a stored result still opens and keeps its doubts.

======  =======
Format  Release
======  =======
1       0.1.0
2       0.2.0
3       0.3.0
4       0.4.0
======  =======
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from cma_neuro.config import colours

if TYPE_CHECKING:
    import pandas as pd

Sidecar = dict[str, Any]


class RetiredDoubt(NamedTuple):
    """A doubt that still lowers the grade of the stored results that have its warning."""

    clause: str  #: follows "But" in the claim
    methods: tuple[str, ...] = ()  #: those that it bears on; none for all
    last_format: int = 3  #: in later formats, a warning with this code is no such doubt


#: Options of the trial model or of a question. They are dropped from stored settings.
RETIRED_OPTIONS: set[str] = set()

#: For each new option whose default changes a result: the value that gives what was done before.
FORMER_QUESTION: dict[str, Any] = {
    "diagnostics": True,
}
FORMER_TRIAL_MODEL: dict[str, Any] = {}

#: Fields of a result's `Description`. They are dropped too.
RETIRED_FIELDS = {"nc_is_plain"}

#: Methods that can no longer be run, with the fields of `Method` that describe and draw them.
RETIRED_METHODS: dict[str, dict[str, Any]] = {
    "nc-plain": {
        "sentence": "cma-neuro's own noise-corrected moment estimator, without its adjustments "
        "for real data",
        "colour": colours.SKY,
    },
}

#: Doubts by the code of their warning.
RETIRED_DOUBTS = {
    "rehearsal": RetiredDoubt("the trial model gets known responses wrong in this design"),
    "uncompared": RetiredDoubt(
        "the mediator was not compared with the regions most like it", ("bg",), last_format=2
    ),
}

#: Tables that are no longer made, each with its description.
RETIRED_TABLES = {
    "study_size": "The chance that a larger study would identify δ, where this one does not.",
}


def upgrade_result(sidecar: Sidecar) -> Sidecar:
    """Convert the sidecar of a result's estimates to today's format."""
    analysis = sidecar["Analysis"]
    if "format_version" not in analysis:
        # A result of format 1 that a later release saved again was marked in this way.
        stored = 1 if analysis.get("nc_is_plain") else sidecar.get("FormatVersion", 1)
        analysis = analysis | {"format_version": stored}
    return sidecar | {
        "Settings": FORMER_QUESTION | _drop(sidecar["Settings"], RETIRED_OPTIONS),
        "Analysis": _drop(analysis, RETIRED_FIELDS),
        "ColumnTypes": sidecar.get("ColumnTypes", {}),
    }


def find_retired_doubts(format_version: int, codes: set[str]) -> dict[str, RetiredDoubt]:
    """Select the retired doubts that hold for a result of this format with these warnings."""
    # Formats 1 and 2 looked for no look-alikes, and have no warning that says so.
    codes = codes | {"uncompared"}
    return {
        code: doubt
        for code, doubt in RETIRED_DOUBTS.items()
        if code in codes and format_version <= doubt.last_format
    }


def rename_method(format_version: int, method: str) -> str:
    """Give the name under which a stored result's method is described today."""
    return "nc-plain" if (format_version, method) == (1, "nc") else method


def lookalikes_limit_grade(format_version: int) -> bool:
    """Tell whether a result's look-alikes could withhold its top grade by their slopes."""
    return format_version >= 4


def hide_unused_columns(format_version: int, inputs: "pd.DataFrame") -> "pd.DataFrame":
    """Drop the rows in which formats up to 3 show the values of columns that had no role."""
    if format_version >= 4:
        return inputs
    has_role = inputs["note"].str.match(r"(treatment|mediator|outcome|covariate|moderator)(;|$)")
    return inputs[(inputs["section"] != "columns") | has_role.eq(True)]


def records_stated_timing(format_version: int) -> bool:
    """Tell whether a run's record has all the timing that its image's sidecar stated."""
    return format_version >= 2


def upgrade_run_record(sidecar: Sidecar) -> Sidecar:
    """Convert the sidecar of a run's series or trial table to today's format."""
    if sidecar["FormatVersion"] == 1:
        sidecar = _upgrade_run_record_1(sidecar)
    if "Timeseries" not in sidecar:  # only a trial table has a trial model
        return sidecar
    if sidecar["FormatVersion"] < 4:
        # No effect was free, but the record says how much of the trial types' came back.
        recovery = sidecar.get("Quality", {}).get("ConditionRecovery", {})
        keeps_effects = min(recovery.values(), default=1) >= 0.9
        sidecar = sidecar | {"IsOutdated": True, "KeepsEffects": keeps_effects}
    return sidecar | {"Settings": FORMER_TRIAL_MODEL | _drop(sidecar["Settings"], RETIRED_OPTIONS)}


def _upgrade_run_record_1(old: Sidecar) -> Sidecar:
    """Convert a record of format 1, which has no digests of regions and only the final timing."""
    inputs = {}
    for uri, digest in old.get("InputDigests", {}).items():
        suffix = uri.rpartition("_")[2].partition(".")[0]
        role = suffix if suffix in ("bold", "mask", "events") else "confounds"
        inputs[role] = {"Digest": digest, "Extent": "ends", "Locations": [uri]}
    if "Timeseries" not in old:
        return old | {"Inputs": inputs, "RegionSettings": old.get("Settings", {})}
    options = {"RepetitionTime": "repetition_time", "StartTime": "slice_time_ref"}
    timing = {key: old[key] for key, option in options.items() if old["Settings"][option] is None}
    return old | {"Inputs": inputs, "Timing": timing}


def _drop(values: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name not in names}
