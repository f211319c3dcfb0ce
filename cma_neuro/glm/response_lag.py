"""Whether a run's responses come when its events say, and how much of its series they explain."""

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.glm import hrf
from cma_neuro.glm.design import Events
from cma_neuro.glm.response_evidence import (
    ResponseEvidence,
    Scan,
    by_type,
    event_columns,
    orthonormal,
)

#: The lags that are tried, in seconds. At a positive one the response comes late.
LAGS = np.array([-12, -10, -8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8, 10, 12], float)
ON_TIME = int(np.flatnonzero(LAGS == 0)[0])
#: A lag is reported if its evidence is this far above that of the typical lag.
CLEAR_PEAK = 5.0
#: Peaks within this much evidence of the highest, or this share of the whole range, tie with it.
_TIE, _TIE_SHARE = 2.0, 0.1


def lag_evidence(
    evidence: ResponseEvidence, times: Array, trials: Events, others: Events, lags: Array = LAGS
) -> Array:
    """Each region's evidence with all events moved by each lag, shaped (lag, region)."""
    shapes = map(hrf.Shape, lags)
    return np.array([evidence.of(*event_columns(times, trials, others, x)) for x in shapes])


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


def clear_lags(profiles: Array) -> Array:
    """As `peak_lags`, with NaN where no lag stands out."""
    height = profiles.max(axis=0) - np.median(profiles, axis=0)
    return np.where(height >= CLEAR_PEAK, peak_lags(profiles), np.nan)


def pooled(evidence: Array) -> Array:
    """Sum the evidence over regions, the last axis. They share noise, so divide by √n."""
    return evidence.sum(axis=-1) / np.sqrt(evidence.shape[-1])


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
