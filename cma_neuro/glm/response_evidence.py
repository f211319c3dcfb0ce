"""How well a response of some timing and shape accounts for a run's series.

The model has one mean response to all trials, whatever their condition, and each trial's height
varies about it at random:

    series = X (mean + u) + other events + nuisance + noise,    u ~ N(0, ratio × noise variance)

X has a column for each trial. The evidence is the restricted log-likelihood, at the best of a few
ratios. The mean response alone says little where trials are close together, since their sum is
then nearly constant; how the heights vary still tells when the responses come.
"""

from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.glm import hrf
from cma_neuro.glm.design import Events, summed_response
from cma_neuro.glm.noise import whiten

#: The variance that a trial's height adds to its own column, as a multiple of the noise's.
_RATIOS = np.append(0, np.geomspace(0.1, 1e5, 19))


class Scan(NamedTuple):
    """A run's series, with all that is known of it but the events."""

    times: Array
    series: Array  #: (volume, region)
    confounds: Array  #: (volume, regressor), with the drift and the constant
    kept: Array


def orthonormal(columns: Array) -> Array:
    """A basis of the columns' span. Empty and repeated columns drop out."""
    norms = np.linalg.norm(columns, axis=0)
    directions, strengths, _ = np.linalg.svd(
        columns[:, norms > 1e-9] / norms[norms > 1e-9], full_matrices=False
    )
    return directions[:, strengths > 1e-8]


def by_type(times: Array, events: Events, shape: hrf.Shape = hrf.CANONICAL) -> list[Array]:
    """The summed response to each type of event."""
    return [
        summed_response(times, events.subset(events.types == name), shape)
        for name in np.unique(events.types)
    ]


def event_columns(
    times: Array, trials: Events, others: Events, shape: hrf.Shape
) -> tuple[Array, list[Array]]:
    """The arguments of `ResponseEvidence.of`, for a response of this shape."""
    responses = hrf.responses(times, trials.onsets, trials.durations, shape=shape)
    return responses, by_type(times, others, shape)


class ResponseEvidence:
    """Scores candidate responses against one scan, under first-order autoregressive noise."""

    def __init__(self, scan: Scan, autocorrelation: float) -> None:
        self.partial = np.array([autocorrelation])
        spikes = np.equal.outer(np.arange(len(scan.kept)), np.flatnonzero(~scan.kept))
        self.nuisance = orthonormal(whiten(np.hstack([scan.confounds, spikes]), self.partial))
        self.series = self.cleaned(np.where(scan.kept[:, None], scan.series, 0))
        self.total = np.maximum(np.square(self.series).sum(axis=0), 1e-300)

    def cleaned(self, columns: Array) -> Array:
        """`columns`, whitened and with the nuisance projected out."""
        white = whiten(columns, self.partial)
        return white - self.nuisance @ (self.nuisance.T @ white)

    def of(self, trials: Array, others: list[Array]) -> Array:
        """Each region's log-likelihood ratio of these responses to none at all."""
        fixed = orthonormal(self.cleaned(np.column_stack([trials.sum(axis=1), *others])))
        trials = self.cleaned(trials)
        trials -= fixed @ (fixed.T @ trials)
        strengths, directions = np.linalg.eigh(trials.T @ trials)
        strengths = np.maximum(strengths, 0)
        variances = _RATIOS[:, None] / max(strengths.mean(), 1e-9)
        products = np.square(directions.T @ (trials.T @ self.series))
        explained = np.square(fixed.T @ self.series).sum(axis=0)
        explained = explained + variances / (1 + variances * strengths) @ products
        left = np.maximum(1 - explained / self.total, 1e-12)
        free = len(trials) - self.nuisance.shape[1] - fixed.shape[1]
        complexity = np.log1p(variances * strengths).sum(axis=1, keepdims=True)
        return -0.5 * (free * np.log(left) + complexity).min(axis=0)
