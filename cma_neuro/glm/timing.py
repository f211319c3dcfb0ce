"""How well a response of some timing and shape accounts for a run's series.

The model has one mean response to all trials, whatever their condition, and each trial's height
varies about it at random:

    series = X (mean + u) + other events + nuisance + noise,    u ~ N(0, ratio × noise variance)

X has a column for each trial. The evidence is the restricted log-likelihood, at the best of a few
ratios. The mean response alone says little where trials are close together, since their sum is
then nearly constant; how the heights vary still tells when the responses come.

The evidence serves to check the events' timing, and to choose each region's response from a library
of shapes, which is the idea of GLMsingle (Prince et al., 2022).
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.glm import hrf
from cma_neuro.glm.design import Events, orthonormal, summed_response
from cma_neuro.glm.hrf import CANONICAL, Shape
from cma_neuro.glm.noise import Whitener

#: The lags that are tried in every run, in seconds. At a positive one the response comes late.
LAGS = np.array([-12, -10, -8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8, 10, 12], float)
#: A lag is reported if its evidence is so many times chance above that of the typical lag.
CLEAR_PEAK = 6.0
NO_EVENTS = Events(np.zeros(0), np.zeros(0), np.zeros(0, str))

_LATENCIES, _WIDTHS = np.arange(-3, 3.25, 0.5), (0.8, 1.0, 1.25)
LIBRARY = [Shape(float(latency), width) for width in _WIDTHS for latency in _LATENCIES]

#: The variance that a trial's height adds to its own column, as a multiple of the noise's.
_RATIOS = np.append(0, np.geomspace(0.1, 1e5, 19))
_TRIALS_IN_A_SEGMENT = 100
#: The mean length in seconds of the pieces of a scan that are shuffled.
_PIECE = 20
#: Chance is measured on about so many shuffled series, within these numbers of shuffled scans.
_SHUFFLED_SERIES, _SHUFFLES = 200, (2, 8)
#: Chance is never taken to move a log-likelihood by less than this.
_LEAST_NOISE = 1.0
#: Peaks within this much evidence of the highest, or this share of the whole range, tie with it.
_TIE, _TIE_SHARE = 2.0, 0.1
#: A region responds if its best latency has this much more evidence than the average one.
#: Spontaneous activity, which ignores the events, fits all latencies alike.
_RESPONDS = 5.0
#: The evidence that it takes to leave the canonical latency, and again the canonical width.
_PRICE = 3.0
#: Regions' autocorrelations are rounded to these, so that many regions share a model.
_AUTOCORRELATIONS = np.array([0.0, 0.3, 0.55, 0.8])


class Scan(NamedTuple):
    """A run's series, with all that is known of it but the events."""

    times: Array
    series: Array  #: (volume, region)
    confounds: Array  #: (volume, regressor), with the drift and the constant
    kept: Array

    def cut(self, start: int, stop: int | None) -> "Scan":
        """Give the part of the scan between two volumes."""
        return Scan(*(values[start:stop] for values in self))


class ResponseEvidence:
    """Scores candidate responses against one scan, under first-order autoregressive noise.

    With `n_shuffles`, so many shuffled copies of the regions are scored too, after the regions.
    """

    def __init__(self, scan: Scan, autocorrelation: float, n_shuffles: int = 0) -> None:
        self.times = scan.times
        self.whitener = whitener = Whitener(scan.confounds, scan.kept, np.array([autocorrelation]))
        series = whitener.clean(np.where(scan.kept[:, None], scan.series, 0))
        rng = np.random.default_rng(0)
        shuffled = [series[_shuffle(scan, rng)] for _ in range(n_shuffles)]
        self.series = np.hstack([series, *map(whitener.remove_nuisance, shuffled)])
        self.total = np.maximum(np.square(self.series).sum(axis=0), 1e-300)
        self.freedom = len(series) - whitener.nuisance.shape[1]

    def score(self, trials: Events, others: Events, shape: Shape = CANONICAL) -> Array:
        """Give each region's log-likelihood ratio of responses of this shape to none at all."""
        columns = hrf.responses(self.times, trials.onsets, trials.durations, shape=shape)
        columns = columns[:, columns.any(axis=0)]
        means = [columns.sum(axis=1), *_sum_by_type(self.times, others, shape)]
        fixed = orthonormal(self.whitener.clean(np.column_stack(means)))
        columns = self.whitener.clean(columns)
        columns -= fixed @ (fixed.T @ columns)
        strengths, directions = np.linalg.eigh(columns.T @ columns)
        strengths = np.maximum(strengths, 0)
        variances = _RATIOS[:, None] / max(strengths.sum() / max(len(strengths), 1), 1e-9)
        products = np.square((columns @ directions).T @ self.series)
        explained = np.square(fixed.T @ self.series).sum(axis=0)
        explained = explained + variances / (1 + variances * strengths) @ products
        left = np.maximum(1 - explained / self.total, 1e-12)
        complexity = np.log1p(variances * strengths).sum(axis=1, keepdims=True)
        return -0.5 * ((self.freedom - fixed.shape[1]) * np.log(left) + complexity).min(axis=0)


def _sum_by_type(times: Array, events: Events, shape: Shape = CANONICAL) -> list[Array]:
    return [
        summed_response(times, events.subset(events.types == name), shape)
        for name in np.unique(events.types)
    ]


def _shuffle(scan: Scan, rng: np.random.Generator) -> Array:
    """Order the volumes so that pieces of the scan move about, and no censored volume does.

    Within a piece the series keep their smoothness and what they share, but not their events.
    """
    kept = np.flatnonzero(scan.kept)
    count = min(int(np.ptp(scan.times) / _PIECE) + 2, len(kept))
    pieces = np.split(kept, np.sort(rng.choice(len(kept), count, replace=False)))
    order = np.arange(len(scan.kept))
    order[kept] = np.concatenate([pieces[index] for index in rng.permutation(len(pieces))])
    return order


class LagProfiles(NamedTuple):
    """The evidence for each lag, and how far it varies by chance."""

    evidence: Array  #: (lag, region or run)
    noise: Array  #: of each column: the standard deviation over the lags, in shuffled series

    @property
    def clearness(self) -> Array:
        """How far each lag's evidence is above that of the typical lag, in units of chance."""
        return (self.evidence - np.median(self.evidence, axis=0)) / self.noise

    def find_clear_lags(self) -> Array:
        """Find where each column of evidence over `LAGS` peaks; NaN where no lag stands out."""
        return np.where(self.clearness.max(axis=0) >= CLEAR_PEAK, peak_lags(self.evidence), np.nan)


class ScanEvidence:
    """Sums the evidence over segments of about 100 trials, as a score's cost grows as their cube.

    With `shuffled`, shuffled copies of the regions are scored too, which `profile` needs.
    """

    def __init__(
        self, scan: Scan, n_trials: int, autocorrelation: float, *, shuffled: bool = True
    ) -> None:
        self._n_regions = scan.series.shape[1]
        n_shuffles = np.clip(_SHUFFLED_SERIES // self._n_regions, *_SHUFFLES) if shuffled else 0
        volumes = np.flatnonzero(scan.kept)
        count = max(1, min(n_trials, len(volumes)) // _TRIALS_IN_A_SEGMENT)
        starts = [int(part[0]) for part in np.array_split(volumes, count)[1:]]
        self._segments = [
            ResponseEvidence(scan.cut(*ends), np.clip(autocorrelation, 0, 0.8), n_shuffles)
            for ends in pairwise([0, *starts, len(scan.kept)])
        ]

    def score(self, trials: Events, others: Events = NO_EVENTS, shape: Shape = CANONICAL) -> Array:
        """Give the evidence of each region, and then that of the shuffled copies."""
        return np.sum([each.score(trials, others, shape) for each in self._segments], axis=0)

    def profile(
        self, trials: Events, others: Events = NO_EVENTS, lags: Array = LAGS
    ) -> LagProfiles:
        """Score the events at each lag: in each region, and in all together as a last column."""
        scores = np.array([self.score(trials, others, Shape(lag)) for lag in lags])
        scores = scores.reshape(len(lags), -1, self._n_regions)
        # Regions share noise, so their sum is divided by √n.
        together = scores.sum(axis=-1, keepdims=True) / np.sqrt(self._n_regions)
        scores = np.concatenate([scores, together], axis=-1)
        noise = np.sqrt(scores[:, 1:].var(axis=0).mean(axis=0))
        return LagProfiles(scores[:, 0], np.maximum(noise, _LEAST_NOISE))


def peak_lags(profiles: Array) -> Array:
    """Find where each column of evidence over `LAGS` peaks, between the lags that were tried.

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


def explained_share(scan: Scan, trials: Events, others: Events) -> Array:
    """Give the adjusted R² of one regressor for each type of event, in what the nuisance leaves."""
    if 2 * len(np.unique(trials.types)) > len(trials.types):  # each is of its own type
        trials = trials._replace(types=np.zeros(len(trials.types), str))
    plain = ResponseEvidence(scan, 0.0)
    columns = [*_sum_by_type(scan.times, trials), *_sum_by_type(scan.times, others)]
    task = orthonormal(plain.whitener.clean(np.column_stack(columns)))
    left = 1 - np.square(task.T @ plain.series).sum(axis=0) / plain.total
    return np.clip(1 - left * plain.freedom / max(plain.freedom - task.shape[1], 1), 0, 1)


def library_evidence(scan: Scan, trials: Events, others: Events, autocorrelation: Array) -> Array:
    """Score each shape of `LIBRARY` in each region, from its series alone: (shape, region)."""
    nearest = abs(autocorrelation[:, None] - _AUTOCORRELATIONS).argmin(axis=1)
    evidence = np.zeros((len(LIBRARY), len(nearest)))
    for level in np.unique(nearest):
        regions = scan._replace(series=scan.series[:, nearest == level])
        model = ScanEvidence(regions, len(trials.onsets), _AUTOCORRELATIONS[level], shuffled=False)
        evidence[:, nearest == level] = [model.score(trials, others, shape) for shape in LIBRARY]
    return evidence


def choose_shape(evidence: Array) -> Shape:
    """Choose a region's shape from its evidence for each of `LIBRARY`, summed over runs."""
    departures = [(shape.latency != 0) + (shape.width != 1) for shape in LIBRARY]
    best = int(np.argmax(evidence - _PRICE * np.array(departures)))
    same_width = evidence.reshape(len(_WIDTHS), -1)[best // len(_LATENCIES)]
    return LIBRARY[best] if evidence[best] - same_width.mean() >= _RESPONDS else CANONICAL
