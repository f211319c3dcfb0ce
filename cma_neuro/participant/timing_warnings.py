"""Warnings that responses are not where the events say, each once for all of the runs."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import stdtr

from cma_neuro.arrays import Array
from cma_neuro.errors import counted, listing
from cma_neuro.glm.response_lag import CLEAR_PEAK, LAGS, ON_TIME, peak_lags
from cma_neuro.participant.run_record import RunRecord
from cma_neuro.participant.timing_check import DURATIONS_IN_MILLISECONDS, ONSETS_IN_VOLUMES

#: The records of runs, by their labels.
Runs = Mapping[str, RunRecord]

#: Seconds of lag that the canonical response cannot take, and that few brains account for.
_LARGE_LAG, _TOO_LARGE_TO_FIT = 1.75, 2.5
#: Runs agree on a lag if this share of them are within this many seconds of it.
_MOST, _NEAR = 0.75, 1.25
_SURE = 0.001
#: With no question, regions are judged one by one only if they are few, and so were chosen.
_FEW_REGIONS = 10
_FEW_RUNS = 4

_UNITS = {
    ONSETS_IN_VOLUMES: (
        "The onsets seem to count volumes, not seconds, in {runs}: the events end far from the "
        "scan's end, and the series fit better with the onsets multiplied by the repetition time. "
        "Those betas mean nothing. Give the onsets in seconds, or correct the repetition time."
    ),
    DURATIONS_IN_MILLISECONDS: (
        "The durations seem to be in milliseconds in {runs}: the trials overlap, and the series "
        "fit better with the durations divided by 1,000. Those betas mean nothing. Give the "
        "durations in seconds."
    ),
}


def timing_warnings(runs: Runs, regions: Sequence[str] = ()) -> list[str]:
    """Warn where the responses do not come when the events say.

    `regions` are those that the question is about, if there is one.
    """
    runs = {label: run for label, run in runs.items() if run.quality.lag_evidence}
    warnings, total = [], len(runs)
    for units, message in _UNITS.items():
        if misread := _in_other_units(runs, units):
            warnings.append(message.format(runs=_named(misread, total)))
            runs = {label: run for label, run in runs.items() if label not in misread}
    if not runs:
        return warnings
    return warnings + (
        _shared_lag(runs) or _no_response(runs) or [*_odd_runs(runs), *_late_regions(runs, regions)]
    )


def _named(labels: Sequence[str], total: int) -> str:
    if len(labels) == total:
        return "every run" if total > 1 else "this run"
    return f"{len(labels):,} of {counted(total, 'run')} ({listing(labels, most=4)})"


def _in_other_units(runs: Runs, units: str) -> list[str]:
    """Runs that are in doubt go with the rest of those that could be in these units."""
    gains = {label: run.quality.other_units.get(units) for label, run in runs.items()}
    tried = {label: gain for label, gain in gains.items() if gain is not None}
    least = -CLEAR_PEAK if sum(tried.values()) >= CLEAR_PEAK else 2 * CLEAR_PEAK
    return [label for label, gain in tried.items() if gain > least]


def _profiles(runs: Runs) -> Array:
    return np.array([run.quality.lag_evidence for run in runs.values()])


def _lags(runs: Runs) -> Array:
    return np.array([run.quality.lag for run in runs.values()], float)


def _chance(gains: Array) -> float:
    """The one-sided p-value of the mean of the runs' gains in evidence."""
    if len(gains) < 2:
        return 1.0
    t = gains.mean() / max(gains.std(ddof=1), 1e-9) * np.sqrt(len(gains))
    return float(stdtr(len(gains) - 1, -t))


def _shared_lag(runs: Runs) -> list[str]:
    profiles, first = _profiles(runs), next(iter(runs.values()))
    lag = float(peak_lags(profiles.sum(axis=0)[:, None])[0])
    if abs(lag) < (_TOO_LARGE_TO_FIT if first.hrf_fit else _LARGE_LAG):
        return []
    gains = profiles[:, abs(LAGS - lag).argmin()] - profiles[:, ON_TIME]
    agreed = np.mean(abs(_lags(runs) - lag) <= _NEAR) >= _MOST
    if gains.sum() < 2 * CLEAR_PEAK or not (agreed or _chance(gains) < _SURE):
        return []
    return [
        f"The responses come about {_off(lag)} than the events say, so the betas lose much of "
        f"each effect. {_likely_cause(lag, first)}"
    ]


def _off(lag: float) -> str:
    return f"{abs(lag):.1f} s {'later' if lag > 0 else 'earlier'}"


def _likely_cause(lag: float, run: RunRecord) -> str:
    volumes = f"{abs(lag) / run.repetition_time:.1f} volumes"
    if lag < 0:
        cause = (
            f"That is {volumes}: the onsets may count dummy scans that the images no longer hold, "
            "or already allow for the haemodynamic delay."
        )
    else:
        cause = (
            f"That is {volumes}: the images may begin with dummy scans that the onsets do not "
            "count, or the regions respond to a later part of the trial."
        )
    remedy = " Onsets must be seconds from the first volume of the image."
    if abs(lag) <= 3.25 and not run.hrf_fit:
        remedy += " If they are, use --hrf fitted."
    return cause + remedy


def _no_response(runs: Runs) -> list[str]:
    profiles = _profiles(runs)
    gains = profiles[:, abs(LAGS) <= 1].mean(axis=1) - profiles.mean(axis=1)
    if len(runs) < _FEW_RUNS or np.isfinite(_lags(runs)).mean() > 0.25 or _chance(gains) < 0.05:
        return []
    return [
        "The regions show no response that is tied to the events, on time or up to "
        f"{LAGS[-1]:g} s off. Check that each run has its own events file, with onsets in seconds "
        "from its first volume, and that the regions take part in the task."
    ]


def _odd_runs(runs: Runs) -> list[str]:
    """Runs that are far off, where many others show that the regions respond on time."""
    lags, profiles = _lags(runs), _profiles(runs)
    # The evidence is 0 at its peak. At no lag, an odd run has lost most of it.
    lost = profiles[:, ON_TIME] < np.minimum(0.5 * np.median(profiles, axis=1), -2 * CLEAR_PEAK)
    odd = lost & (abs(lags) >= _TOO_LARGE_TO_FIT)
    if not odd.any() or np.sum(abs(lags) <= _NEAR) < _MOST * np.sum(~odd) or odd.all():
        return []
    labels = np.array(list(runs))[odd]
    named = [f"{label}: {_off(lag)}" for label, lag in zip(labels, lags[odd], strict=True)]
    return [
        f"The responses are not where the events say in {_named(named, len(runs))}, though they "
        "are in the rest. Check those runs' onsets, and their dummy scans."
    ]


def _late_regions(runs: Runs, asked: Sequence[str]) -> list[str]:
    first = next(iter(runs.values()))
    if first.hrf_fit or len(runs) < 2:
        return []
    found = []
    for name in asked or (first.regions if len(first.regions) <= _FEW_REGIONS else ()):
        records = [run.regions[name] for run in runs.values() if name in run.regions]
        lags = np.array([region.lag for region in records], float)
        if np.isfinite(lags).any():
            lag = float(np.nanmedian(lags))
            if abs(lag) >= _LARGE_LAG and np.mean(abs(lags - lag) <= _NEAR) >= _MOST:
                found.append(f"{name} responds about {_off(lag)}")
    if not found:
        return []
    return [
        f"{listing(found)} than the canonical response, so the betas there lose much of each "
        "effect. Use --hrf fitted."
    ]
