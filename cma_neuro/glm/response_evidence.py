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
from cma_neuro.glm.design import Design, Events, stretches, summed_response
from cma_neuro.glm.effects import orthonormal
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
