"""The design of one run: two columns for each trial, beside everything that is nuisance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.glm import hrf

#: A trial needs this share of its response's energy in kept volumes to get a beta.
MIN_OBSERVED = 0.5
#: Trials that start within this many seconds, with responses this alike, cannot be told apart.
_SAME_ONSET, _SAME_SHAPE = 0.1, 0.9
#: A response with less energy in the scan than this share is left out of the model.
_TRACE = 1e-6
_EVENTS_AT_ONCE = 500


class Events(NamedTuple):
    onsets: Array
    durations: Array
    types: Array  #: text

    def subset(self, chosen: Array) -> "Events":
        return Events(*(values[chosen] for values in self))


@dataclass(frozen=True)
class Design:
    """The regressors of one run. Trials that cannot be told apart share a column."""

    canonical: Array  #: (volume, column)
    derivative: Array
    nuisance: dict[str, Array]  #: other events, confounds, drift and the constant
    kept: Array  #: volumes that are not censored
    types: Array  #: of each column
    column: Array  #: of each trial; −1 if its response is outside the kept volumes
    observed: Array  #: of each trial: the share of its response's energy in kept volumes
    problems: Array  #: why a trial gets no beta; empty if it gets one

    @cached_property
    def estimable(self) -> Array:
        return self.problems == ""

    @cached_property
    def nuisance_basis(self) -> Array:
        """An orthonormal basis of the nuisance regressors, with 0 in censored volumes.

        Constant and repeated confounds drop out.
        """
        columns = np.column_stack(list(self.nuisance.values()))[self.kept]
        centred = columns - columns.mean(axis=0)
        norms = np.linalg.norm(centred, axis=0)
        varying = norms > 1e-10 * np.linalg.norm(columns, axis=0)
        scaled = np.column_stack(
            [np.full(len(columns), len(columns) ** -0.5), centred[:, varying] / norms[varying]]
        )
        directions, strengths, _ = np.linalg.svd(scaled, full_matrices=False)
        basis = np.zeros((len(self.kept), int(np.sum(strengths > 1e-8))))
        basis[self.kept] = directions[:, : basis.shape[1]]
        return basis


def cosine_drift(n_volumes: int, repetition_time: float, period: float) -> dict[str, Array]:
    """The discrete cosines that are slower than `period` seconds."""
    count = min(int(2 * n_volumes * repetition_time / period), n_volumes - 1) if period else 0
    phase = np.pi * (np.arange(n_volumes) + 0.5) / n_volumes
    return {f"drift{order:02}": np.cos(order * phase) for order in range(1, count + 1)}


def build_design(
    times: Array, trials: Events, others: Events, confounds: dict[str, Array], kept: Array
) -> Design:
    """The design of a run whose volumes are at the evenly spaced `times`.

    Each trial gets its own response and derivative. `others` get one such pair for each type.
    """
    step = times[1] - times[0]
    canonical = hrf.responses(times, trials.onsets, trials.durations)
    full_energy = hrf.energy(trials.durations) / step
    in_scan = np.square(canonical).sum(axis=0) / full_energy
    observed = np.minimum(np.square(canonical[kept]).sum(axis=0) / full_energy, 1)

    nuisance = event_regressors(times, others)
    group = _coinciding(trials.onsets, canonical)
    inseparable = np.bincount(group)[group] > 1
    for column in nuisance.values():
        inseparable |= _cosines(canonical, column[:, None]) > 0.99
    problems = np.select(
        [in_scan < MIN_OBSERVED, observed < MIN_OBSERVED, inseparable],
        ["outside the scan", "censored", "same onset as another event"],
        "",
    )

    present = observed > _TRACE
    _, first, position = np.unique(group[present], return_index=True, return_inverse=True)
    column = np.full(len(group), -1)
    column[present] = position

    canonical, derivative = _trial_columns(times, trials, column, canonical, hrf.CANONICAL)
    nuisance |= confounds | {"constant": np.ones(len(times))}
    return Design(
        canonical,
        derivative,
        nuisance,
        kept,
        trials.types[present][first],
        column,
        observed,
        problems,
    )


def reshaped(
    design: Design, times: Array, trials: Events, others: Events, shape: hrf.Shape
) -> Design:
    """The design with another response to every event. The same trials get a beta."""
    responses = hrf.responses(times, trials.onsets, trials.durations, shape=shape)
    canonical, derivative = _trial_columns(times, trials, design.column, responses, shape)
    nuisance = design.nuisance | event_regressors(times, others, shape)
    return replace(design, canonical=canonical, derivative=derivative, nuisance=nuisance)


def _trial_columns(
    times: Array, trials: Events, column: Array, responses: Array, shape: hrf.Shape
) -> tuple[Array, Array]:
    """The trials' responses and their derivatives, summed where trials share a column."""

    def merged(columns: Array) -> Array:
        sums = np.zeros((column.max(initial=-1) + 1, len(times)))
        np.add.at(sums, column[column >= 0], columns.T[column >= 0])
        return sums.T

    canonical = merged(responses)
    derivative = merged(
        hrf.responses(times, trials.onsets, trials.durations, derivative=True, shape=shape)
    )
    energy = np.maximum(np.square(canonical).sum(axis=0), 1e-300)
    return canonical, derivative - canonical * ((canonical * derivative).sum(axis=0) / energy)


def event_regressors(
    times: Array, events: Events, shape: hrf.Shape = hrf.CANONICAL
) -> dict[str, Array]:
    """The summed response to each type of event, and its derivative."""
    return {
        f"event_{name}{ending}": summed_response(
            times, events.subset(events.types == name), shape, derivative=bool(ending)
        )
        for name in dict.fromkeys(events.types)
        for ending in ("", "_derivative")
    }


def summed_response(
    times: Array, events: Events, shape: hrf.Shape = hrf.CANONICAL, *, derivative: bool = False
) -> Array:
    total = np.zeros(len(times))
    for first in range(0, len(events.onsets), _EVENTS_AT_ONCE):
        onsets, durations, _ = (values[first : first + _EVENTS_AT_ONCE] for values in events)
        columns = hrf.responses(times, onsets, durations, derivative=derivative, shape=shape)
        total += columns.sum(axis=1)
    return total


def _cosines(first: Array, second: Array) -> Array:
    norms = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    return (first * second).sum(axis=0) / np.maximum(norms, 1e-300)


def _coinciding(onsets: Array, columns: Array) -> Array:
    """A group number for each trial, shared by trials that cannot be told apart."""
    group = np.arange(len(onsets))
    order = np.argsort(onsets, kind="stable")
    earliest = np.searchsorted(onsets[order], onsets[order] - _SAME_ONSET)
    for position in np.flatnonzero(earliest < np.arange(len(order))):
        trial, before = order[position], order[earliest[position] : position]
        alike = before[_cosines(columns[:, before], columns[:, [trial]]) > _SAME_SHAPE]
        group[np.isin(group, group[alike])] = trial
    return group
