"""Checks of a study's trial models: responses come when the events say, and can be measured."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from cma_neuro.arrays import Array
from cma_neuro.errors import counted, listing
from cma_neuro.first_level.records import RunRecord
from cma_neuro.first_level.run_model import DURATIONS_IN_MILLISECONDS, ONSETS_IN_VOLUMES, RegionFit
from cma_neuro.glm.design import OUTSIDE, Events, orthonormal
from cma_neuro.glm.timing import (
    CLEAR_GAIN,
    CLEAR_PEAK,
    LAGS,
    ON_TIME,
    EventSearch,
    Scan,
    clear_lags,
    clearness,
    peak_lags,
)

# A second look at the runs whose series do not follow their events, to find what they do follow.
#
# It is too slow for every run, so it starts from the likeliest and gives up if those show nothing.

#: The records of runs, by their labels.
Runs = Mapping[str, RunRecord]

#: Seconds of lag within which a response counts as on time.
_ON_TIME = 2
#: A second peak of the evidence counts at this share of the first.
_SECOND_PEAK = 0.25
#: Two peaks are not alike if one is under this share of the other.
_LOWER = 2 / 3
#: The search gives up after so many runs that show nothing; after one, in a study of weak runs.
_PATIENCE = 2
#: Besides the participant's own, the events of so many other doubtful runs are tried.
_STRANGERS = 8


class RunData(NamedTuple):
    """Fetches what a run's record lacks, by the run's label."""

    scan: Callable[[str], Scan | None]  #: None if its files are gone
    trials: Callable[[str], Events]


@dataclass
class Strays:
    """The runs that follow something else, by their labels."""

    events_of: dict[str, str] = field(default_factory=dict)  #: the run whose events fit
    slips: dict[str, float] = field(default_factory=dict)  #: the lag's change during the run
    lags: dict[str, float] = field(default_factory=dict)

    def __contains__(self, label: str) -> bool:
        return label in self.events_of or label in self.slips or label in self.lags


def lag_profiles(runs: Runs) -> tuple[Array, Array]:
    """The runs' evidence, shaped (lag, run), and how far each run's varies by chance."""
    qualities = [run.quality for run in runs.values()]
    evidence = np.array([quality.lag_evidence for quality in qualities])
    return evidence.T, np.array([quality.lag_noise for quality in qualities])


def summed_profile(runs: Runs) -> tuple[Array, float]:
    """As `lag_profiles`, for all runs together."""
    evidence, noise = lag_profiles(runs)
    return evidence.sum(axis=1), float(np.linalg.norm(noise))


def on_time(evidence: Array, noise: Array | float) -> Array:
    """How clearly the response comes about when the events say, in units of chance."""
    return clearness(evidence, noise)[abs(LAGS) <= _ON_TIME].max(axis=0)


def find_strays(runs: Runs, data: RunData) -> Strays:
    """Try other events, a slip and a far lag on each doubtful run, in that order."""
    timely = on_time(*lag_profiles(runs))
    strays, doubtful = Strays(), _doubtful(runs)
    patience = _PATIENCE if np.quantile(timely, 0.75) >= CLEAR_PEAK else 1
    waiting = list(doubtful)
    while waiting and patience:
        label = waiting.pop(0)
        if label in strays or (search := _search(label, runs[label], data)) is None:
            continue
        if owner := search.better_events(_rivals(label, runs, doubtful, data)):
            strays.events_of[label] = owner
            waiting.insert(0, owner)  # its own series can hardly follow those events too
        elif (slip := search.slip()) and abs(slip) > _ON_TIME:
            strays.slips[label] = slip
        elif not _is_on_time(*summed_profile({label: runs[label]})) and (lag := search.far_lag()):
            strays.lags[label] = lag
        else:
            patience -= 1
        if label in strays:
            patience = _PATIENCE
    return strays


def _is_on_time(evidence: Array, noise: float) -> bool:
    """Whether the response comes clearly on time, and not far more clearly at another."""
    return bool(on_time(evidence, noise) >= max(CLEAR_PEAK, clearness(evidence, noise).max() / 2))


def _rivals(label: str, runs: Runs, doubtful: list[str], data: RunData) -> dict[str, Events]:
    """The events that may be a run's: the participant's other runs', and doubtful runs'."""
    person = runs[label].labels.get("participant")
    own = [name for name, run in runs.items() if run.labels.get("participant") == person]
    # The own come first, and so win a tie with another participant who had the same sequence.
    return {name: data.trials(name) for name in own + doubtful[:_STRANGERS] if name != label}


def _doubtful(runs: Runs) -> list[str]:
    """The runs that deserve a second look, the one with the faintest response first."""
    profiles = lag_profiles(runs)
    clear, timely = clearness(*profiles), on_time(*profiles)
    doubtful = timely < max(CLEAR_PEAK, np.quantile(timely, 0.75) / 2)
    if not _is_on_time(*summed_profile(runs)):
        doubtful[:] = True
    # After volumes that were removed the responses come early, which makes a peak of its own.
    # Evenly spaced trials make as high a one on the late side.
    early, late = (clear[side * LAGS > _ON_TIME].max(axis=0) for side in (-1, 1))
    doubtful |= (early >= np.maximum(CLEAR_PEAK, _SECOND_PEAK * timely)) & (late < _LOWER * early)
    # Removing volumes also makes the scan end before its events do.
    cut_short = [OUTSIDE in run.quality.trials_without_beta for run in runs.values()]
    doubtful |= cut_short & (clear.max(axis=0) >= CLEAR_PEAK)
    labels = list(runs)
    return [labels[index] for index in np.argsort(timely, kind="stable") if doubtful[index]]


def _search(label: str, record: RunRecord, data: RunData) -> EventSearch | None:
    if (scan := data.scan(label)) is None:
        return None
    lag = peak_lags(np.array(record.quality.lag_evidence)[:, None])[0]
    return EventSearch(scan, data.trials(label), lag, record.typical_noise[:1].sum())


#: The code and the message of each finding.
Findings = Iterator[tuple[str, str]]

#: Seconds of lag that the canonical response cannot take, and that few brains account for.
_LARGE_LAG, _TOO_LARGE_TO_FIT = 1.75, 2.5
#: A long block keeps most of its effect at a lag of this share of its duration.
_SHARE_OF_BLOCK = 0.25
#: Runs agree on a lag if this share of them are within this many seconds of it.
_MOST, _NEAR = 0.75, 1.25
_SURE = 0.001
#: A lag stops an analysis if it gains so many times chance. Real noise alone can reach half that.
_UNMISTAKABLE = 12
#: The evidence that events must gain to be read in other units, as a multiple of chance.
_UNITS_GAIN = 5
#: With no question, regions are judged one by one only if they are few, and so were chosen.
_FEW_REGIONS = 10
_FEW_RUNS = 4
#: A smaller share of the runs cannot change a study's answer.
_FEW_ODD_RUNS = 0.05
#: The nuisance may inflate the variance of the treatment's effect so many times.
_MOST_INFLATION = 100

_UNITS = {
    ONSETS_IN_VOLUMES: "the onsets multiplied by the repetition time",
    DURATIONS_IN_MILLISECONDS: "the durations divided by 1,000",
}
_FROM_FIRST_VOLUME = "Onsets must be seconds from the first volume of the image."


def check_trial_models(
    runs: Runs, regions: Sequence[str] = (), data: RunData | None = None
) -> Findings:
    """Give each finding once for all of the runs.

    `regions` are those that the question is about, if there is one. With `data`, doubtful runs get
    a second look.
    """
    yield from _check_treatment(runs)
    runs = {label: run for label, run in runs.items() if run.quality.lag_evidence}
    total = len(runs)
    for units, reading in _UNITS.items():
        if misread := _find_other_units(runs, units):
            seen = f"The series of {_name_runs(misread, total)} fit better with {reading}."
            yield "timing", f"{seen} Give onsets and durations in seconds."
            runs = {label: run for label, run in runs.items() if label not in misread}
    strays = find_strays(runs, data) if runs and data else Strays()
    yield from _describe_strays(strays, total)
    runs = {label: run for label, run in runs.items() if label not in strays}
    lags = strays.lags
    if runs and (of_all := [*_check_shared_lag(runs)] or [*_check_response(runs)]):
        yield from of_all
    elif runs:
        lags = lags | _find_odd_runs(runs)
        yield from _check_silent_runs({x: run for x, run in runs.items() if x not in lags}, total)
        yield from _check_late_regions(runs, regions)
    if lags:
        found = [f"{label}: {_say_lag(lag)}" for label, lag in sorted(lags.items())]
        seen = f"The responses are not where the events say in {_list_runs(found, total)}."
        yield _code_by_share("timing", len(lags), total), f"{seen} {_FROM_FIRST_VOLUME}"


def _code_by_share(stop: str, count: int, total: int) -> str:
    return stop if count >= _FEW_ODD_RUNS * total else "odd_runs"


def _check_treatment(runs: Runs) -> Findings:
    inflation = np.median([run.treatment_inflation or 1 for run in runs.values()] or [1])
    if inflation > _MOST_INFLATION:
        yield (
            "trial_model",
            f"The confounds, the drift and the other events account for {1 - 1 / inflation:.1%} of "
            "the response to the treatment, so its effect cannot be measured. Leave out those that "
            "follow it, with --confounds, --high-pass or --ignore-trial-types.",
        )


def _describe_strays(strays: Strays, total: int) -> Findings:
    if pairs := sorted(strays.events_of.items()):
        found = [f"those of {label} fit the events of {owner}" for label, owner in pairs]
        yield (
            _code_by_share("wrong_events", len(pairs), total),
            f"The series of {counted(len(pairs), 'run')} fit another run's events clearly better "
            f"than their own: {listing(found, most=6)}. Check which events belong to which scan.",
        )
    if slips := sorted(strays.slips.items()):
        found = [f"{label}: about {_say_lag(slip)} at the end" for label, slip in slips]
        yield (
            _code_by_share("wrong_events", len(slips), total),
            f"The responses slip against the events in the course of {_list_runs(found, total)}. "
            "Check the repetition time, and that no volumes were removed.",
        )


def _name_runs(labels: Sequence[str], total: int) -> str:
    if len(labels) == total:
        return "every run" if total > 1 else "this run"
    return _list_runs(labels, total)


def _list_runs(labels: Sequence[str], total: int) -> str:
    return f"{len(labels):,} of {counted(total, 'run')} ({listing(labels, most=4)})"


def _say_lag(lag: float) -> str:
    return f"{abs(lag):.1f} s {'later' if lag > 0 else 'earlier'}"


def _find_other_units(runs: Runs, units: str) -> list[str]:
    """Find the runs whose events are in these units. Those in doubt go with the rest."""
    gains = {label: run.quality.other_units.get(units) for label, run in runs.items()}
    tried = {label: gain for label, gain in gains.items() if gain is not None}
    chance = math.hypot(*(runs[label].quality.lag_noise for label in tried))
    as_a_whole = sum(tried.values()) >= _UNITS_GAIN * max(chance, 1)
    least = -_UNITS_GAIN if as_a_whole else 2 * _UNITS_GAIN
    return [label for label, gain in tried.items() if gain > least * runs[label].quality.lag_noise]


def _test_gains(gains: Array) -> float:
    """Give the one-sided p-value of the mean of the runs' gains in evidence."""
    if len(gains) < 2:
        return 1.0
    t = gains.mean() / max(gains.std(ddof=1), 1e-9) * np.sqrt(len(gains))
    return float(stdtr(len(gains) - 1, -t))


def _check_shared_lag(runs: Runs) -> Findings:
    evidence, noise = summed_profile(runs)
    lag, first = float(clear_lags(evidence[:, None], noise)[0]), next(iter(runs.values()))
    if np.isnan(lag) or abs(lag) < (_TOO_LARGE_TO_FIT if first.hrf_fit else _LARGE_LAG):
        return
    profiles = lag_profiles(runs)[0]
    gains = profiles[abs(LAGS - lag).argmin()] - profiles[abs(LAGS) <= 1].max(axis=0)
    agreed = np.mean(gains > 0) >= _MOST  # or else a few odd runs could speak for all
    if gains.sum() < CLEAR_GAIN * noise or not (agreed or _test_gains(gains) < _SURE):
        return
    message = f"The responses come about {_say_lag(lag)} than the events say. {_FROM_FIRST_VOLUME}"
    if abs(lag) <= 3.25 and not first.hrf_fit:
        message += " If they are, use --hrf fitted."
    costs_much = abs(lag) > _SHARE_OF_BLOCK * first.quality.median_duration
    is_sure = gains.sum() >= _UNMISTAKABLE * noise
    yield "timing" if costs_much and is_sure else "unclear_timing", message


def _check_response(runs: Runs) -> Findings:
    profiles, noise = lag_profiles(runs)
    gains = profiles[abs(LAGS) <= 1].mean(axis=0) - profiles.mean(axis=0)
    # Evenly spaced trials fit at several lags, of which none stands out, and yet the lag matters.
    lag_matters = np.ptp(profiles, axis=0) >= CLEAR_GAIN * noise
    if len(runs) >= _FEW_RUNS and lag_matters.mean() <= 0.25 and _test_gains(gains) >= 0.05:
        yield (
            "unclear_timing",
            "The regions show no response that is tied to the events, on time or up to "
            f"{LAGS[-1]:g} s off. Check that each run has its own events, and that the regions "
            "take part in the task.",
        )


def _find_odd_runs(runs: Runs) -> dict[str, float]:
    """Find the lags of runs that are far off, where many others show that regions are on time."""
    lags = np.array([run.quality.lag for run in runs.values()], float)
    profiles, noise = lag_profiles(runs)
    # The evidence is 0 at its peak. At no lag, an odd run has lost most of it.
    lost = profiles[ON_TIME] < np.minimum(
        0.5 * np.median(profiles, axis=0), -2 * CLEAR_GAIN * noise
    )
    odd = lost & (abs(lags) >= _TOO_LARGE_TO_FIT)
    if np.sum(abs(lags) <= _NEAR) < _MOST * np.sum(~odd) or odd.all():
        return {}
    return {label: lag for label, lag, is_odd in zip(runs, lags, odd, strict=True) if is_odd}


def _check_silent_runs(runs: Runs, total: int) -> Findings:
    """Look for runs with no trace of a response that is unmistakable in most others."""
    timely = on_time(*lag_profiles(runs))
    silent = [label for label, each in zip(runs, timely, strict=True) if each < CLEAR_PEAK / 2]
    if silent and np.median(timely) >= 3 * CLEAR_PEAK:
        yield (
            _code_by_share("timing", len(silent), total),
            "The regions show no response that is tied to the events in "
            f"{_name_runs(silent, total)}, though they clearly do in most. Check that those runs "
            "have their own events, and every volume.",
        )


def _check_late_regions(runs: Runs, asked: Sequence[str]) -> Findings:
    first = next(iter(runs.values()))
    if first.hrf_fit or len(runs) < 2:
        return
    found = []
    for name in asked or (first.regions if len(first.regions) <= _FEW_REGIONS else ()):
        lags = np.array([x.regions[name].lag for x in runs.values() if name in x.regions], float)
        if np.isfinite(lags).any():
            lag = float(np.nanmedian(lags))
            if abs(lag) >= _LARGE_LAG and np.mean(abs(lags - lag) <= _NEAR) >= _MOST:
                found.append(f"{name} responds about {_say_lag(lag)}")
    if found:
        message = f"{listing(found)} than the canonical response. Use --hrf fitted."
        yield "timing" if asked else "unclear_timing", message


#: Another run's confounds fit clearly better if they explain this much more of the variance.
_CLEAR_GAIN = 0.2


def swapped_confounds(fits: Mapping[str, RegionFit]) -> list[str]:
    """A warning if some runs' series follow the confounds of another run of their length.

    Steps between volumes are compared, since any two slow drifts correlate.
    """
    bases = {
        label: orthonormal(np.diff(list(regressors.values())).T)
        for label, fit in fits.items()
        if len(fits) > 1 and (regressors := fit.model.confounds.regressors)
    }
    found = []
    for label in bases:
        steps = np.nan_to_num(np.diff(fits[label].series, axis=0))
        shares = {x: _explained(steps, y) for x, y in bases.items() if len(y) == len(steps)}
        best = max(shares, key=shares.__getitem__)
        if shares[best] > shares[label] + _CLEAR_GAIN:
            found.append(f"{label} follows those of {best}")
    if not found:
        return []
    return [
        f"Some series follow another run's confounds far better than their own: {listing(found)}. "
        "Give the confounds in the order of the series."
    ]


def _explained(steps: Array, basis: Array) -> float:
    """The share of the steps' variance in the span of `basis`, less its share by chance."""
    share = np.sum((basis.T @ steps) ** 2) / (np.sum(steps**2) or np.inf)
    return float(share - basis.shape[1] / len(basis))
