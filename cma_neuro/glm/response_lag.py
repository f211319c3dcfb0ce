"""Whether a run's responses come when its events say, and how much of its series they explain."""

from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.glm import hrf
from cma_neuro.glm.design import Events
from cma_neuro.glm.effects import orthonormal
from cma_neuro.glm.response_evidence import (
    ResponseEvidence,
    RunEvidence,
    Scan,
    by_type,
)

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
