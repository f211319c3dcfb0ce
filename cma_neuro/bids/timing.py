"""When each volume was sampled. Onsets never move; only these times do."""

import math
from typing import Any, NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError
from cma_neuro.settings import TrialModel

_DERIVED_KEYS = ("RepetitionTime", "StartTime", "SliceTimingCorrected", "DelayTime", "VolumeTiming")
_RAW_KEYS = ("RepetitionTime", "DelayTime", "VolumeTiming", "SliceTiming")
_MAX_REPETITION_TIME = 60


class Timing(NamedTuple):
    repetition_time: float
    start_time: float
    warnings: list[str]

    def times(self, n_volumes: int) -> Array:
        return self.start_time + self.repetition_time * np.arange(n_volumes)


def timing_metadata(derived: dict[str, Any], raw: dict[str, Any]) -> dict[str, Any]:
    """The keys that decide a run's timing. Only the derivative can say what was corrected."""
    merged = {key: raw[key] for key in _RAW_KEYS if key in raw}
    return merged | {key: derived[key] for key in (*_DERIVED_KEYS, "SliceTiming") if key in derived}


def resolve_timing(
    metadata: dict[str, Any], model: TrialModel, header_time: float | None, source: object
) -> Timing:
    def seconds(key: str) -> float | None:
        value = metadata.get(key)
        if value is None or (type(value) in (int, float) and math.isfinite(value)):
            return value
        raise DataError(
            f"{source}: its sidecar has {key} = {value!r}, which is not a number of seconds. "
            "Correct the JSON file."
        )

    if "VolumeTiming" in metadata and "RepetitionTime" not in metadata:
        raise DataError(
            f"{source}: its sidecar has VolumeTiming, and unevenly spaced volumes are not "
            "supported. "
            "If the spacing is even, state it as RepetitionTime."
        )
    step = model.repetition_time or seconds("RepetitionTime")
    if step is None:
        raise DataError(
            f"{source}: no sidecar states RepetitionTime, and headers cannot be trusted. "
            "Add it, or give --repetition-time."
        )
    if not 0 < step <= _MAX_REPETITION_TIME:
        raise DataError(
            f"{source}: a repetition time of {step:g} s is not plausible. State it in seconds."
        )

    warnings = []
    if header_time is not None and abs(header_time - step) > 0.01 * step:
        warnings.append(
            f"The image header has a repetition time of {header_time:g} s; the stated {step:g} s "
            "is used."
        )
    start = seconds("StartTime") if model.slice_time_ref is None else model.slice_time_ref * step
    corrected = metadata.get("SliceTimingCorrected")
    if start is None and corrected is False:
        start = 0.0
    if start is None:
        # Before 20.2.4, fMRIPrep corrected to mid-TR whenever it could, and did not say so.
        middle = bool(corrected or metadata.get("SliceTiming"))
        start = (step - (seconds("DelayTime") or 0)) / 2 if middle else 0.0
        assumed = (
            "mid-TR, as fMRIPrep does when SliceTiming is known"
            if middle
            else "the start of each TR"
        )
        warnings.append(
            "The sidecars state no slice-timing reference (StartTime), so it is taken as "
            f"{assumed}. "
            "Set --slice-time-ref if that is wrong."
        )
    return Timing(float(step), float(start), warnings)
