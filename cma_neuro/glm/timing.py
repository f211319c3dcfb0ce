"""How well a response of some timing and shape accounts for a run's series.

The model has one mean response to all trials, whatever their condition, and each trial's height
varies about it at random:

    series = X (mean + u) + other events + nuisance + noise,    u ~ N(0, ratio × noise variance)

X has a column for each trial. The evidence is the restricted log-likelihood, at the best of a few
ratios. The mean response alone says little where trials are close together, since their sum is
then nearly constant; how the heights vary still tells when the responses come.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.glm import hrf
from cma_neuro.glm.design import Design, Events, orthonormal, stretches, summed_response
from cma_neuro.glm.hrf import CANONICAL, Shape
from cma_neuro.glm.noise import whitening_matrix

#: The variance that a trial's height adds to its own column, as a multiple of the noise's.
_RATIOS = np.append(0, np.geomspace(0.1, 1e5, 19))
#: The mean length in seconds of the pieces of a scan that are shuffled.
_PIECE = 20

#: The response to each trial, and to each type of other event.
Columns = tuple[Array, list[Array]]


class Scan(NamedTuple):
    """A run's series, with all that is known of it but the events."""

    times: Array
    series: Array  #: (volume, region)
    confounds: Array  #: (volume, regressor), with the drift and the constant
    kept: Array

    @classmethod
    def of_design(cls, design: Design, series: Array, regressors: Mapping[str, Array]) -> "Scan":
        """Take the design's volumes, with the `regressors` of its confounds and drift."""
        confounds = np.column_stack([*regressors.values(), np.ones(len(series))])
        return cls(design.times, series, confounds, design.kept)


def by_type(times: Array, events: Events, shape: hrf.Shape = hrf.CANONICAL) -> list[Array]:
    """The summed response to each type of event."""
    return [
        summed_response(times, events.subset(events.types == name), shape)
        for name in np.unique(events.types)
    ]


def event_columns(times: Array, trials: Events, others: Events, shape: hrf.Shape) -> Columns:
    """The arguments of `ResponseEvidence.of`, for a response of this shape."""
    responses = hrf.responses(times, trials.onsets, trials.durations, shape=shape)
    return responses[:, responses.any(axis=0)], by_type(times, others, shape)


class ResponseEvidence:
    """Scores candidate responses against one scan, under first-order autoregressive noise.

    With `n_shuffles`, so many shuffled copies of the regions are scored too, after the regions.
    """

    def __init__(self, scan: Scan, autocorrelation: float, n_shuffles: int = 0) -> None:
        self.whitening = whitening_matrix(len(scan.kept), np.array([autocorrelation]))
        spikes = np.equal.outer(np.arange(len(scan.kept)), np.flatnonzero(~scan.kept))
        self.nuisance = orthonormal(self.whitening @ np.hstack([scan.confounds, spikes]))
        series = self.cleaned(np.where(scan.kept[:, None], scan.series, 0))
        rng = np.random.default_rng(0)
        shuffled = (self._without_nuisance(series[_shuffle(scan, rng)]) for _ in range(n_shuffles))
        self.series = np.hstack([series, *shuffled])
        self.total = np.maximum(np.square(self.series).sum(axis=0), 1e-300)

    def _without_nuisance(self, white: Array) -> Array:
        return white - self.nuisance @ (self.nuisance.T @ white)

    def cleaned(self, columns: Array) -> Array:
        """`columns`, whitened and with the nuisance projected out."""
        return self._without_nuisance(self.whitening @ columns)

    def of(self, trials: Array, others: list[Array]) -> Array:
        """Each region's log-likelihood ratio of these responses to none at all."""
        fixed = orthonormal(self.cleaned(np.column_stack([trials.sum(axis=1), *others])))
        trials = self.cleaned(trials)
        trials -= fixed @ (fixed.T @ trials)
        strengths, directions = np.linalg.eigh(trials.T @ trials)
        strengths = np.maximum(strengths, 0)
        variances = _RATIOS[:, None] / max(strengths.sum() / max(len(strengths), 1), 1e-9)
        products = np.square((trials @ directions).T @ self.series)
        explained = np.square(fixed.T @ self.series).sum(axis=0)
        explained = explained + variances / (1 + variances * strengths) @ products
        left = np.maximum(1 - explained / self.total, 1e-12)
        free = len(trials) - self.nuisance.shape[1] - fixed.shape[1]
        complexity = np.log1p(variances * strengths).sum(axis=1, keepdims=True)
        return -0.5 * (free * np.log(left) + complexity).min(axis=0)


def _shuffle(scan: Scan, rng: np.random.Generator) -> Array:
    """The volumes in an order that moves pieces of the scan about, and no censored volume.

    Within a piece the series keep their smoothness and what they share, but not their events.
    """
    kept = np.flatnonzero(scan.kept)
    count = min(int(np.ptp(scan.times) / _PIECE) + 2, len(kept))
    pieces = np.split(kept, np.sort(rng.choice(len(kept), count, replace=False)))
    order = np.arange(len(scan.kept))
    order[kept] = np.concatenate([pieces[index] for index in rng.permutation(len(pieces))])
    return order


class RunEvidence:
    """As `ResponseEvidence`, but summed over the stretches of a long run."""

    def __init__(
        self, scan: Scan, n_trials: int, autocorrelation: float, n_shuffles: int = 0
    ) -> None:
        parts = (Scan(*(x[volumes] for x in scan)) for volumes in stretches(scan.kept, n_trials))
        self.parts = [(x.times, ResponseEvidence(x, autocorrelation, n_shuffles)) for x in parts]

    def columns(self, trials: Events, others: Events, shape: hrf.Shape) -> list[Columns]:
        """The responses to these events in each stretch. They serve any regions of this scan."""
        return [event_columns(times, trials, others, shape) for times, _ in self.parts]

    def of(self, columns: list[Columns]) -> Array:
        """Each region's log-likelihood ratio of these responses to none at all."""
        pairs = zip(self.parts, columns, strict=True)
        return np.sum([part.of(*each) for (_, part), each in pairs], axis=0)


#: The lags that are tried, in seconds. At a positive one the response comes late.
LAGS = np.array([-12, -10, -8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8, 10, 12], float)
ON_TIME = int(np.flatnonzero(LAGS == 0)[0])
#: A lag is reported if its evidence is so many times chance above that of the typical lag.
CLEAR_PEAK = 6.0
#: One reading of the events beats another if it gains so many times chance.
CLEAR_GAIN = 4.0
#: Chance is measured on about so many shuffled series, within these numbers of shuffled scans.
_SHUFFLED_SERIES, _SHUFFLES = 200, (2, 8)
#: Chance is never taken to move a log-likelihood by less than this.
_LEAST_NOISE = 1.0
#: Peaks within this much evidence of the highest, or this share of the whole range, tie with it.
_TIE, _TIE_SHARE = 2.0, 0.1


class LagProfiles(NamedTuple):
    """The evidence for each lag, and how far it varies by chance."""

    evidence: Array  #: (lag, region), with all regions together in a last column
    noise: Array  #: of each column: the standard deviation over the lags, in shuffled series


class LagSearch:
    """Scores events against a scan at any lags, beside what shuffled copies of the scan give."""

    def __init__(self, scan: Scan, n_trials: int, autocorrelation: float) -> None:
        autocorrelation = float(np.clip(autocorrelation, 0, 0.8))
        self._n_regions = scan.series.shape[1]
        n_shuffles = int(np.clip(_SHUFFLED_SERIES // self._n_regions, *_SHUFFLES))
        self._evidence = RunEvidence(scan, n_trials, autocorrelation, n_shuffles)

    def profiles(self, trials: Events, others: Events, lags: Array = LAGS) -> LagProfiles:
        """The evidence with all events moved by each lag."""
        columns = (self._evidence.columns(trials, others, hrf.Shape(lag)) for lag in lags)
        scores = np.reshape(list(map(self._evidence.of, columns)), (len(lags), -1, self._n_regions))
        # Regions share noise, so their sum is divided by √n.
        together = scores.sum(axis=-1, keepdims=True) / np.sqrt(self._n_regions)
        scores = np.concatenate([scores, together], axis=-1)
        noise = np.sqrt(scores[:, 1:].var(axis=0).mean(axis=0))
        return LagProfiles(scores[:, 0], np.maximum(noise, _LEAST_NOISE))


def peak_lags(profiles: Array) -> Array:
    """Where each column of evidence over `LAGS` peaks, between the lags that were tried.

    Evenly spaced trials fit as well a whole period later, so of peaks that tie, the one nearest to
    0 is taken.
    """
    padded = np.pad(profiles, ((1, 1), (0, 0)), constant_values=-np.inf)
    is_peak = (profiles >= padded[:-2]) & (profiles >= padded[2:])
    tie = np.maximum(_TIE, _TIE_SHARE * np.ptp(profiles, axis=0))
    contends = is_peak & (profiles >= profiles.max(axis=0) - tie)
    best = np.where(contends, abs(LAGS)[:, None], np.inf).argmin(axis=0)
    # The top of the parabola through the peak and the lags one step to either side of it.
    inner = np.clip(best, 1, len(LAGS) - 2)
    step = np.maximum(LAGS[inner] - LAGS[inner - 1], LAGS[inner + 1] - LAGS[inner])
    around = np.searchsorted(LAGS, LAGS[inner] + step * np.array([[-1], [0], [1]]))
    rise, fall = np.diff(np.take_along_axis(profiles, around, axis=0), axis=0)
    offset = np.clip((rise + fall) / np.maximum(rise - fall, 1e-12), -1, 1) * step / 2
    return LAGS[best] + np.where(best == inner, offset, 0)


def clearness(evidence: Array, noise: Array | float) -> Array:
    """How far each lag's evidence is above that of the typical lag, in units of chance."""
    return (evidence - np.median(evidence, axis=0)) / noise


def clear_lags(evidence: Array, noise: Array | float) -> Array:
    """As `peak_lags`, with NaN where no lag stands out."""
    return np.where(
        clearness(evidence, noise).max(axis=0) >= CLEAR_PEAK, peak_lags(evidence), np.nan
    )


def explained_share(scan: Scan, trials: Events, others: Events) -> Array:
    """The adjusted R² of one regressor for each type of event, in what the nuisance leaves."""
    if 2 * len(np.unique(trials.types)) > len(trials.types):  # each is of its own type
        trials = trials._replace(types=np.zeros(len(trials.types), str))
    plain = ResponseEvidence(scan, 0.0)
    columns = np.column_stack([*by_type(scan.times, trials), *by_type(scan.times, others)])
    task = orthonormal(plain.cleaned(columns))
    left = 1 - np.square(task.T @ plain.series).sum(axis=0) / plain.total
    free = len(scan.times) - plain.nuisance.shape[1]
    return np.clip(1 - left * free / max(free - task.shape[1], 1), 0, 1)


#: The lags beyond `LAGS` that are tried, in seconds.
_FAR = np.arange(14.0, 41, 2)
_NO_EVENTS = Events(np.zeros(0), np.zeros(0), np.zeros(0, str))
#: The share of the trials' span, at either end, in which the lag is measured apart.
_END = 0.3
_FEW_VOLUMES = 30


class EventSearch:
    """Looks for what fits a scan clearly better than its own `trials` do at their best `lag`."""

    def __init__(self, scan: Scan, trials: Events, lag: float, autocorrelation: float) -> None:
        self._scan, self._trials, self._autocorrelation = scan, trials, autocorrelation
        self._search = LagSearch(scan, len(trials.onsets), autocorrelation)
        self._own = self._evidence(trials, np.array([lag]))[0]

    def _evidence(self, trials: Events, lags: Array) -> Array:
        return self._search.profiles(trials, _NO_EVENTS, lags).evidence[:, -1]

    def _better_lag(self, trials: Events, near: float, evidence: float) -> float | None:
        """The lag at which `trials` fit clearly better. `evidence` is theirs at the lag `near`."""
        if evidence < self._own + CLEAR_GAIN:
            return None
        profiles = self._search.profiles(trials, _NO_EVENTS, near + LAGS)
        gain = (profiles.evidence[:, -1].max() - self._own) / profiles.noise[-1]
        lag = clear_lags(*profiles)[-1]
        return float(near + lag) if gain >= CLEAR_GAIN and np.isfinite(lag) else None

    def far_lag(self) -> float | None:
        """The lag of the run's own events, if it is beyond those that are tried in every run."""
        lags = np.append(-_FAR, _FAR)
        # A strong response has a narrow peak, which may lie between two of those lags.
        best = lags[np.argsort(self._evidence(self._trials, lags))[-3:]]
        lags = np.unique(best + np.array([[-1], [0], [1]]))
        evidence = self._evidence(self._trials, lags)
        return self._better_lag(self._trials, lags[evidence.argmax()], evidence.max())

    def better_events(self, candidates: Mapping[str, Events]) -> str | None:
        """The name of the events that fit clearly better, if there are any."""
        evidence = {name: self._evidence(x, np.zeros(1))[0] for name, x in candidates.items()}
        best = max(evidence, key=evidence.__getitem__, default=None)
        if best is None or self._better_lag(candidates[best], 0, evidence[best]) is None:
            return None
        return best

    def slip(self) -> float | None:
        """The seconds by which the lag changes in the course of the scan, if it clearly does."""
        times, onsets, lags = self._scan.times, self._trials.onsets, np.append(LAGS, -_FAR)
        first_volume, last_volume = np.searchsorted(times, [onsets.min(), onsets.max()])
        count = int(_END * (last_volume - first_volume))
        start = self._clearness(slice(first_volume + count), lags)
        if start.max() < CLEAR_PEAK:
            return None
        end = self._clearness(slice(last_volume - count, None), lags)
        first, last = start.argmax(), end.argmax()
        # Each end must reject the other's lag: evenly spaced trials fit at several.
        if end[last] < CLEAR_PEAK or end[first] > end[last] / 3 or start[last] > start[first] / 3:
            return None
        return float(lags[last] - lags[first])

    def _clearness(self, volumes: slice, lags: Array) -> Array:
        part = Scan(*(values[volumes] for values in self._scan))
        if part.kept.sum() < _FEW_VOLUMES:
            return np.zeros(len(lags))
        search = LagSearch(part, int(_END * len(self._trials.onsets)), self._autocorrelation)
        return clearness(*search.profiles(self._trials, _NO_EVENTS, lags))[:, -1]


# A library of response shapes, and the choice of one for each region.
#
# Choosing from a library is the idea of GLMsingle (Prince et al., 2022). The shapes here are the
# canonical one, moved and stretched.

LATENCIES = np.arange(-3, 3.25, 0.5)
WIDTHS = (0.8, 1.0, 1.25)
LIBRARY = [Shape(float(latency), width) for width in WIDTHS for latency in LATENCIES]

#: A region responds if its best latency has this much more evidence than the average one.
#: Spontaneous activity, which ignores the events, fits all latencies alike.
_RESPONDS = 5.0
#: The evidence that it takes to leave the canonical latency, and again the canonical width.
_PRICE = 3.0
_AUTOCORRELATIONS = np.array([0.0, 0.3, 0.55, 0.8])


def library_evidence(scan: Scan, trials: Events, others: Events, autocorrelation: Array) -> Array:
    """The evidence for each shape, shaped (shape, region), from each region's series alone."""
    nearest = abs(autocorrelation[:, None] - _AUTOCORRELATIONS).argmin(axis=1)
    groups = {
        level: RunEvidence(
            scan._replace(series=scan.series[:, nearest == level]),
            len(trials.onsets),
            _AUTOCORRELATIONS[level],
        )
        for level in np.unique(nearest)
    }
    evidence = np.empty((len(LIBRARY), len(nearest)))
    for row, shape in zip(evidence, LIBRARY, strict=True):
        columns = groups[nearest[0]].columns(trials, others, shape)
        for level, group in groups.items():
            row[nearest == level] = group.of(columns)
    return evidence


def choose_shape(evidence: Array) -> Shape:
    """Choose a region's shape from its evidence for each of `LIBRARY`, summed over runs."""
    departures = [(shape.latency != 0) + (shape.width != 1) for shape in LIBRARY]
    best = int(np.argmax(evidence - _PRICE * np.array(departures)))
    same_width = evidence.reshape(len(WIDTHS), -1)[best // len(LATENCIES)]
    return LIBRARY[best] if evidence[best] - same_width.mean() >= _RESPONDS else CANONICAL
