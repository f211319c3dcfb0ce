"""Checks of a study's trial models: responses come when the events say, and can be measured.

Most need only the evidence for each lag that the runs' records hold. A second look at the series
is too slow for every run, so it starts from the most doubtful, and ends once those show nothing.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from cma_neuro.arrays import Array
from cma_neuro.errors import counted, listing
from cma_neuro.first_level.records import RunRecord
from cma_neuro.first_level.run_model import OTHER_UNITS
from cma_neuro.glm.design import OUTSIDE, Events
from cma_neuro.glm.timing import CLEAR_PEAK, LAGS, LagProfiles, Scan, ScanEvidence

#: The records of runs, by their labels.
Runs = Mapping[str, RunRecord]
#: The code and the message of each finding.
Findings = Iterator[tuple[str, str]]

#: Seconds of lag that the canonical response cannot take, and that few brains account for.
_LARGE_LAG, _TOO_LARGE_TO_FIT = 1.75, 2.5
#: Runs agree on a lag if this share of them are within this many seconds of it.
_MOST, _NEAR = 0.75, 1.25
#: Other events fit better if they gain so many times chance. Noise reaches 6, so it takes more to
#: stop an analysis, and more again for a lag that all runs share.
_CLEAR_GAIN, _SURE_GAIN, _SURE_SHARED_GAIN = 4, 8, 12
#: Among so many stretches one is apt to suit a rhythm of the noise, so their gain is cut by this.
_STRETCH_HANDICAP = 4
#: Events are in other units if they gain so many times chance in them.
_UNITS_GAIN = 5
#: A long block keeps most of its effect at a lag of this share of its duration.
_SHARE_OF_BLOCK = 0.25
#: With no question, regions are judged one by one only if they are few, and so were chosen.
_FEW_REGIONS = 10
_FEW_RUNS, _FEW_VOLUMES = 4, 30
#: A smaller share of the runs cannot change a study's answer.
_FEW_ODD_RUNS = 0.05
#: The second look tries these further lags in seconds, and these stretches of a wrong TR.
_FAR_LAGS, _STRETCHES = np.arange(14.0, 41, 2), np.geomspace(0.8, 1.25, 50)
#: It also tries the participant's other events, and those of so many doubtful runs.
_STRANGERS = 8
#: The share of the trials' span that counts as a scan's start, and as its end.
_END = 0.3
#: The nuisance may inflate the variance of the treatment's effect so many times.
_MOST_INFLATION = 100
_FROM_FIRST_VOLUME = "Onsets must be seconds from the first volume of the image."


class RunData(NamedTuple):
    """Fetches what a run's record lacks, by the run's label."""

    scan: Callable[[str], Scan | None]  #: None if its files are gone
    trials: Callable[[str], Events]


class _Stray(NamedTuple):
    """What a run's series follow in place of its events."""

    seen: str
    gain: float = math.inf  #: in units of chance, where noise could have given it


def check_trial_models(
    runs: Runs, regions: Sequence[str] = (), data: RunData | None = None
) -> Findings:
    """Give each finding once for all of the runs.

    `regions` are those that the question is about, if there is one. With `data`, doubtful runs get
    a second look.
    """
    yield from _check_treatment(runs)
    timed = {label: run for label, run in runs.items() if run.quality.lag_evidence}
    strays = _find_other_units(timed)
    rest = {label: run for label, run in timed.items() if label not in strays}
    if rest and data:
        strays |= _look_again(rest, data)
        rest = {label: run for label, run in timed.items() if label not in strays}
    shared = list(_check_shared_lag(rest)) if rest else []
    if rest and not shared:
        shared += _check_response(rest)
    if rest and not shared:  # the study as a whole is on time
        strays |= _find_odd_runs(rest)
        shared += _check_late_regions(rest, regions)
    if strays:
        is_sure = sum(stray.gain for stray in strays.values()) >= _SURE_GAIN
        code = "timing" if is_sure else "unclear_timing"
        seen = listing((f"{label} {strays[label].seen}" for label in sorted(strays)), most=4)
        yield (
            code if len(strays) >= _FEW_ODD_RUNS * len(timed) else "odd_runs",
            f"In {len(strays):,} of {counted(len(timed), 'run')}, the responses are not where the "
            f"events say: {seen}. Check that each has its own events, the right repetition time "
            f"and every volume. {_FROM_FIRST_VOLUME}",
        )
    yield from shared


def _stack_profiles(runs: Runs) -> LagProfiles:
    qualities = [run.quality for run in runs.values()]
    evidence = np.column_stack([quality.lag_evidence for quality in qualities])
    return LagProfiles(evidence, np.array([quality.lag_noise for quality in qualities]))


def _measure_timeliness(profiles: LagProfiles) -> Array:
    """Measure how clearly each response comes within 2 s of its events, in units of chance."""
    return profiles.clearness[abs(LAGS) <= 2].max(axis=0)


def _say_lag(lag: float) -> str:
    return f"about {abs(lag):.1f} s {'later' if lag > 0 else 'earlier'}"


def _check_treatment(runs: Runs) -> Findings:
    inflation = np.median([run.treatment_inflation or 1 for run in runs.values()] or [1])
    if inflation > _MOST_INFLATION:
        yield (
            "trial_model",
            f"The confounds, the drift and the other events account for {1 - 1 / inflation:.1%} of "
            "the response to the treatment, so its effect cannot be measured. Leave out those that "
            "follow it, with --confounds, --high-pass or --ignore-trial-types.",
        )


def _find_other_units(runs: Runs) -> dict[str, _Stray]:
    """Find the runs whose events are not in seconds. Those in doubt go with the rest."""
    found = {}
    for units, reading in OTHER_UNITS.items():
        tried = {x: run.quality for x, run in runs.items() if units in run.quality.other_units}
        gain = sum(quality.other_units[units] for quality in tried.values())
        chance = math.hypot(*(quality.lag_noise for quality in tried.values()))
        least = -_UNITS_GAIN if gain >= _UNITS_GAIN * chance else 2 * _UNITS_GAIN
        for label, quality in tried.items():
            if quality.other_units[units] > least * quality.lag_noise:
                found[label] = _Stray(f"fits better with {reading}")
    return found


def _look_again(runs: Runs, data: RunData) -> dict[str, _Stray]:
    """Find what the doubtful runs follow, of those that clearly follow something else."""
    profiles = _stack_profiles(runs)
    timely = _measure_timeliness(profiles)
    typical = np.quantile(timely, 0.75)
    is_faint = timely < max(CLEAR_PEAK, typical / 2)
    # After volumes that were removed the responses come early, and the scan ends too soon.
    is_early = profiles.clearness[LAGS < -2].max(axis=0) >= np.maximum(CLEAR_PEAK, timely / 4)
    is_cut_short = [OUTSIDE in run.quality.trials_without_beta for run in runs.values()]
    labels, is_doubtful = list(runs), is_faint | is_early | is_cut_short
    doubtful = [labels[index] for index in np.argsort(timely, kind="stable") if is_doubtful[index]]

    found, misses = {}, 0
    for label in doubtful:
        scan = data.scan(label)
        if scan is None:
            continue
        person = runs[label].labels.get("participant")
        own = [name for name, run in runs.items() if run.labels.get("participant") == person]
        others = {name: data.trials(name) for name in own + doubtful[:_STRANGERS] if name != label}
        trials, autocorrelation = data.trials(label), runs[label].typical_noise[:1].sum()
        stray = _find_slip(scan, trials, autocorrelation)
        stray = stray or _find_better_events(scan, trials, others, autocorrelation)
        misses = 0 if stray else misses + 1
        if stray:
            # Where other runs show that the regions respond, it is no accident of their noise.
            found[label] = _Stray(stray.seen) if typical >= CLEAR_PEAK else stray
        if misses == (2 if found or typical >= CLEAR_PEAK else 1):
            break
    return found


def _find_slip(scan: Scan, trials: Events, autocorrelation: float) -> _Stray | None:
    """Find how far the lag at a scan's end is from that at its start, if both are clear."""
    first, last = np.searchsorted(scan.times, [trials.onsets.min(), trials.onsets.max()])
    count, lags, ends = int(_END * (last - first)), np.append(LAGS, -_FAR_LAGS), []
    for part in (scan.cut(0, first + count), scan.cut(last - count, None)):
        if part.kept.sum() < _FEW_VOLUMES:
            return None
        model = ScanEvidence(part, int(_END * len(trials.onsets)), autocorrelation)
        ends.append(model.profile(trials, lags=lags).clearness[:, -1])
        if ends[-1].max() < CLEAR_PEAK:
            return None
    start, end = ends
    slip = lags[end.argmax()] - lags[start.argmax()]
    # Each end must reject the other's lag: evenly spaced trials fit at several.
    differ = end[start.argmax()] <= end.max() / 3 and start[end.argmax()] <= start.max() / 3
    return _Stray(f"responds {_say_lag(slip)} at its end") if differ and abs(slip) > 2 else None


def _find_better_events(
    scan: Scan, trials: Events, others: Mapping[str, Events], autocorrelation: float
) -> _Stray | None:
    """Find events that fit clearly better than the scan's own: those moved, or another run's."""
    shifts = {f"responds {_say_lag(lag)}": lag for lag in np.append(-_FAR_LAGS, _FAR_LAGS)}
    stretches = {f"fits better with its onsets times {x:.3f}": x for x in _STRETCHES}
    rivals = {f"fits the events of {name}": events for name, events in others.items()}
    rivals |= {seen: trials.shift(lag) for seen, lag in shifts.items()}
    rivals |= {seen: trials.rescale(factor) for seen, factor in stretches.items()}
    plain = ScanEvidence(scan, len(trials.onsets), autocorrelation, shuffled=False)
    best = max(rivals, key=lambda seen: plain.score(rivals[seen]).sum())

    model = ScanEvidence(scan, len(trials.onsets), autocorrelation)
    rival = model.profile(rivals[best])
    lag = rival.find_clear_lags()[-1]
    if np.isnan(lag):
        return None
    lead = rival.evidence[:, -1].max() - model.profile(trials).evidence[:, -1].max()
    gain = lead / rival.noise[-1] - (_STRETCH_HANDICAP if best in stretches else 0)
    if gain < _CLEAR_GAIN:
        return None
    seen = f"responds {_say_lag(round(shifts[best] + lag))}" if best in shifts else best
    return _Stray(seen, gain)


def _test_gains(gains: Array) -> float:
    """Give the one-sided p-value of the mean of the runs' gains in evidence."""
    if len(gains) < 2:
        return 1.0
    t = gains.mean() / max(gains.std(ddof=1), 1e-9) * np.sqrt(len(gains))
    return float(stdtr(len(gains) - 1, -t))


def _check_shared_lag(runs: Runs) -> Findings:
    evidence, noises = _stack_profiles(runs)
    noise, first = math.hypot(*noises), next(iter(runs.values()))
    summed = LagProfiles(evidence.sum(axis=1, keepdims=True), np.array([noise]))
    lag = summed.find_clear_lags().item()
    if np.isnan(lag) or abs(lag) < (_TOO_LARGE_TO_FIT if first.hrf_fit else _LARGE_LAG):
        return
    gains = evidence[abs(LAGS - lag).argmin()] - evidence[abs(LAGS) <= 1].max(axis=0)
    agreed = np.mean(gains > 0) >= _MOST  # or else a few odd runs could speak for all
    if gains.sum() < _CLEAR_GAIN * noise or not (agreed or _test_gains(gains) < 0.001):
        return
    message = f"The responses come {_say_lag(lag)} than the events say. {_FROM_FIRST_VOLUME}"
    if abs(lag) <= 3.25 and not first.hrf_fit:
        message += " If they are, use --hrf fitted."
    costs_much = abs(lag) > _SHARE_OF_BLOCK * first.quality.median_duration
    is_sure = gains.sum() >= _SURE_SHARED_GAIN * noise
    yield "timing" if costs_much and is_sure else "unclear_timing", message


def _check_response(runs: Runs) -> Findings:
    evidence, noise = _stack_profiles(runs)
    gains = evidence[abs(LAGS) <= 1].mean(axis=0) - evidence.mean(axis=0)
    # Evenly spaced trials fit at several lags, of which none stands out, and yet the lag matters.
    lag_matters = np.ptp(evidence, axis=0) >= _CLEAR_GAIN * noise
    if len(runs) >= _FEW_RUNS and lag_matters.mean() <= 0.25 and _test_gains(gains) >= 0.05:
        yield (
            "unclear_timing",
            "The regions show no response that is tied to the events, on time or up to "
            f"{LAGS[-1]:g} s off. Check that each run has its own events, and that the regions "
            "take part in the task.",
        )


def _find_odd_runs(runs: Runs) -> dict[str, _Stray]:
    """Find the runs that respond far off or not at all, where most others are clearly on time."""
    profiles = _stack_profiles(runs)
    evidence, timely = profiles.evidence, _measure_timeliness(profiles)
    lags = np.array([run.quality.lag for run in runs.values()], float)
    # The evidence is 0 at its peak. At no lag, a run that is off has lost most of it.
    limit = np.minimum(np.median(evidence, axis=0) / 2, -2 * _CLEAR_GAIN * profiles.noise)
    is_off = (evidence[LAGS == 0][0] < limit) & (abs(lags) >= _TOO_LARGE_TO_FIT)
    is_off &= not is_off.all() and np.mean(abs(lags[~is_off]) <= _NEAR) >= _MOST
    is_silent = (timely < CLEAR_PEAK / 2) & (np.median(timely[~is_off]) >= 3 * CLEAR_PEAK)
    return {
        label: _Stray(f"responds {_say_lag(lag)}" if off else "shows no response")
        for label, lag, off, silent in zip(runs, lags, is_off, is_silent, strict=True)
        if off or silent
    }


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
                found.append(f"{name} responds {_say_lag(lag)}")
    if found:
        message = f"{listing(found)} than the canonical response. Use --hrf fitted."
        yield "timing" if asked else "unclear_timing", message
