"""When each volume was sampled, and that a series has them all. Onsets never move."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.names import BidsName
from cma_neuro.errors import DataError
from cma_neuro.io.tables import read_table
from cma_neuro.settings import TrialModel

#: Our own key: the seconds of scanning before this run, where its onsets count those too.
EARLIER_RUNS = "EarlierRunsDuration"

_RAW_KEYS = ("RepetitionTime", "DelayTime", "AcquisitionDuration", "VolumeTiming", "SliceTiming")
_DERIVED_KEYS = (*_RAW_KEYS, "StartTime", "SliceTimingCorrected", EARLIER_RUNS)
_MAX_REPETITION_TIME = 60
_FEW_VOLUMES = 20
#: A scan ends within so many seconds of its last trial's onset.
_LEAD_OUT = 60


class Timing(NamedTuple):
    repetition_time: float
    start_time: float
    warnings: list[str]

    def times(self, n_volumes: int) -> Array:
        return self.start_time + self.repetition_time * np.arange(n_volumes)


def timing_metadata(derived: dict[str, Any], raw: dict[str, Any]) -> dict[str, Any]:
    """Merge the keys that decide a run's timing. Only the derivative says what was corrected."""
    merged = {key: raw[key] for key in _RAW_KEYS if key in raw}
    return merged | {key: derived[key] for key in _DERIVED_KEYS if key in derived}


def resolve_timing(
    metadata: dict[str, Any], model: TrialModel, header_time: float | None, source: object
) -> Timing:
    """Work out the times of a run's volumes, from its sidecars' keys and the user's options."""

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
            "supported. If the spacing is even, state it as RepetitionTime."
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
    if start is None:
        # Without correction, a region's slices are on average from the middle of the acquisition.
        # fMRIPrep before 20.2.4 corrected to that same time, and did not say so.
        start = _mean_slice_time(metadata.get("SliceTiming"), step)
        if start is None:
            # Converters write the whole scan's length under this name, as DICOM has it.
            stated = metadata.get("AcquisitionDuration")
            of_volume = stated if isinstance(stated, int | float) and 0 < stated <= step else None
            start = (of_volume or step - (seconds("DelayTime") or 0)) / 2
        if not 0 <= start < step:
            raise DataError(
                f"{source}: its DelayTime does not fit in a repetition time "
                f"of {step:g} s. State it in seconds, or give --slice-time-ref."
            )
        if metadata.get("SliceTimingCorrected") is not False:
            warnings.append(
                "The sidecars state no slice-timing reference (StartTime), so it is taken as the "
                f"middle of the acquisition, {start:.3g} s into each TR. Set --slice-time-ref if "
                "the slices were corrected to another time."
            )
    if earlier := seconds(EARLIER_RUNS):
        start += earlier
        warnings.append(
            "The onsets count from the start of the session's first run, not of their own, so "
            f"this run is taken to start at {earlier:g} s, the length of the runs before it."
        )
    return Timing(float(step), float(start), warnings)


def _mean_slice_time(times: object, repetition_time: float) -> float | None:
    """Average `times` if they are seconds within a TR. Converters also write ms, and zeros."""
    if not isinstance(times, list) or not any(times):
        return None
    valid = all(type(time) in (int, float) and 0 <= time <= repetition_time for time in times)
    return round(float(np.mean(times)), 6) if valid else None


def require_even_index(table: pd.DataFrame, source: object) -> None:
    """Refuse a table of volumes whose index shows that some were dropped."""
    if pd.api.types.is_integer_dtype(table.index) and np.any(np.diff(table.index, 2)):
        raise DataError(
            f"{source}: its index skips rows, so volumes were removed, and a row's place is its "
            "time. Give every volume: extract the series without a sample_mask, and censor with "
            "confounds named motion_outlier00 and so on, or with fd_threshold."
        )


def require_all_volumes(series: Path, n_volumes: int) -> None:
    """Refuse a series that is shorter than the table of outliers that XCP-D wrote beside it."""
    name = BidsName(series)
    for path in sorted(series.parent.glob("*_outliers.tsv")):
        if path.is_file() and BidsName(path).scan == name.scan:
            listed = len(read_table(path))
            if listed > n_volumes:
                raise DataError(
                    f"{series}: it has {n_volumes} volumes, but {path.name} lists {listed}. The "
                    "censored volumes were removed, which moves all later ones against the "
                    "events. Use a series with every volume: fMRIPrep's, or XCP-D's with "
                    "--output-type interpolated or --fd-thresh 0."
                )


def require_upright(table: pd.DataFrame, onsets: Array, timing: Timing, source: object) -> None:
    """Refuse series whose rows are plainly regions. `onsets` are those of the run's trials."""
    n_rows, n_columns = table.shape
    is_sideways = n_rows < min(n_columns, _FEW_VOLUMES)
    rows = table.dropna(how="all").dropna(how="all", axis=1).dropna().to_numpy(dtype=float)
    last = onsets.max(initial=0)
    if min(rows.shape) >= _FEW_VOLUMES:
        is_sideways |= _have_own_levels(rows) and not _have_own_levels(rows.T)
        after_rows, after_columns = np.multiply(table.shape, timing.repetition_time) - last
        if 0 < after_columns < _LEAD_OUT <= abs(after_rows):  # the smoother direction is time
            is_sideways |= np.diff(rows).var(axis=0).mean() < np.diff(rows.T).var(axis=0).mean()
    if is_sideways:
        raise DataError(
            f"{source}: it has {n_rows} rows and {n_columns} columns for trials up to {last:g} s, "
            "and its rows look like regions. It needs a row for each volume. Is it transposed?"
        )


def _have_own_levels(rows: Array) -> bool:
    """Tell whether rows are like regions' series: centred, or steady about unlike baselines."""
    means, deviations = rows.mean(axis=1), rows.std(axis=1)
    lower, middle, upper = np.percentile(means, [25, 50, 75])
    have_baselines = np.all(deviations <= 0.1 * means) and upper - lower > 0.05 * middle
    return bool(have_baselines or np.mean(abs(means) <= 1e-3 * deviations) > 0.9)
