"""The design of one run: two columns for each trial, the free effects, and the nuisance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.glm import hrf

#: The column of a trial table that names the variables whose effects the trial model left free.
FREE_EFFECTS = "trial_effects"
#: A number with at most this many values has a mean for each, as well as a slope.
_MOST_LEVELS = 8
#: Trial types that are not asked about get their own means if they average this many trials.
_TRIALS_PER_TYPE = 5
#: The fewest and the most sham contrasts of a run, and its trials for each, as in the method nc.
_WAVES, _TRIALS_PER_WAVE = (4, 10), 8
#: A trial needs this share of its response's energy in kept volumes to get a beta.
_MIN_OBSERVED = 0.5
#: Why a trial gets no beta, if less than that share falls in the scan at all.
OUTSIDE = "outside the scan"
#: The names of the nuisance regressors that are responses to events start with this.
EVENT = "event_"
#: The nuisance regressor of a response whose size does not follow the trial's duration.
FIXED_SIZE = f"{EVENT}fixed_size"
#: Trials that start within this many seconds, with responses this alike, cannot be told apart.
_SAME_ONSET, _SAME_SHAPE = 0.1, 0.9
#: A response with less energy in the scan than this share is left out of the model.
_TRACE = 1e-6
#: Durations vary freely if the design leaves this share of their SD, and of their mean.
_FREE_SPREAD, _FREE_SIZE = 0.45, 0.1
_EVENTS_AT_ONCE = 500


class TrialEffects(NamedTuple):
    """Orthonormal patterns over a run's trials, each shaped (trial, pattern)."""

    free: Array  #: the constant, and all whose size is estimated without a penalty
    contrasts: Array  #: those that compare the treatment's levels

    def include(self, other: "TrialEffects") -> bool:
        """Tell whether all of the `other` free patterns are free here too."""
        return bool(np.allclose(self.free @ (self.free.T @ other.free), other.free, atol=1e-6))


def orthonormal(columns: Array) -> Array:
    """Give a basis of the columns' span. Empty and repeated columns drop out."""
    norms = np.linalg.norm(columns, axis=0)
    directions, strengths, _ = np.linalg.svd(
        columns[:, norms > 1e-9] / norms[norms > 1e-9], full_matrices=False
    )
    return directions[:, strengths > 1e-8]


def code_effects(types: Array, treatment: Array, moderator: Array | None = None) -> TrialEffects:
    """Code the trial types, the treatment, and a moderator with its products with the treatment.

    Each holds a value for each trial: text, or floats with NaN where the value is missing.
    """
    constant, of_treatment = np.ones((len(types), 1)), _code_variable(treatment)
    columns = [constant, of_treatment]
    if len(np.unique(types)) * _TRIALS_PER_TYPE <= len(types):
        columns.append(_code_variable(types))
    if moderator is not None:
        of_moderator = _code_variable(moderator)
        products = of_treatment[:, :, None] * of_moderator[:, None]
        columns += [of_moderator, products.reshape(len(types), -1)]
    contrasts = orthonormal(of_treatment - of_treatment.mean(axis=0))
    return TrialEffects(orthonormal(np.hstack(columns)), contrasts)


def _code_variable(values: Array) -> Array:
    """Give a column for each level, and one for a number's slope.

    Among many levels, those of one trial get none: that would lift the ridge from every trial.
    """
    levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    indicators = np.equal.outer(codes, np.arange(len(levels))).astype(float)
    if len(levels) <= min(_MOST_LEVELS, len(values) / 2):
        return indicators
    if values.dtype.kind != "f":
        return indicators[:, counts > 1]
    known = np.isfinite(values)
    centred = np.where(known, values - values[known].sum() / max(known.sum(), 1), 0)
    return np.column_stack([centred / (abs(centred).max() or 1), ~known])


def drifting_contrasts(effects: TrialEffects) -> list[Array]:
    """Give, for each contrast, an orthonormal basis of its slow changes in the course of the run.

    The trials must be in the order of time. Without room for them all, the list is empty.
    """
    n_trials, taken = len(effects.free), effects.free
    orders = np.arange(1, np.clip(n_trials // _TRIALS_PER_WAVE, *_WAVES) + 1)
    if taken.shape[1] + len(orders) * effects.contrasts.shape[1] >= n_trials:
        return []
    waves = np.cos(np.outer(np.arange(n_trials) + 0.5, orders) * np.pi / n_trials)
    bases = []
    for contrast in effects.contrasts.T:
        patterns = contrast[:, None] * waves
        bases.append(orthonormal(patterns - taken @ (taken.T @ patterns)))
        taken = np.hstack([taken, bases[-1]])
    return [basis for basis in bases if basis.size]


class Events(NamedTuple):
    onsets: Array
    durations: Array
    types: Array  #: text

    def subset(self, chosen: Array | slice) -> "Events":
        """Select some of the events."""
        return Events(*(values[chosen] for values in self))

    def shift(self, seconds: float) -> "Events":
        """Move all events later."""
        return self._replace(onsets=self.onsets + seconds)

    def rescale(self, onsets_by: float, durations_by: float = 1.0) -> "Events":
        """Multiply the onsets and the durations, as a change of their units does."""
        return Events(self.onsets * onsets_by, self.durations * durations_by, self.types)


@dataclass(frozen=True)
class Design:
    """The regressors of one run, with the trials' columns in the order of time."""

    times: Array  #: of the volumes
    trials: Events  #: of each column
    shape: hrf.Shape
    nuisance: dict[str, Array]  #: other events, confounds, drift and the constant
    kept: Array  #: volumes that are not censored
    modelled: Array  #: the place of each column's trial among all that were given
    observed: Array  #: of each given trial: the share of its response's energy in kept volumes
    problems: Array  #: why a given trial gets no beta; empty if it gets one

    @cached_property
    def canonical(self) -> Array:
        """Each trial's response, shaped (volume, column)."""
        return hrf.responses(self.times, *self.trials[:2], shape=self.shape)

    @cached_property
    def derivative(self) -> Array:
        """The derivative of each trial's response, made orthogonal to that response."""
        slopes = hrf.responses(self.times, *self.trials[:2], derivative=True, shape=self.shape)
        energy = np.maximum(_products(self.canonical, self.canonical), 1e-300)
        return slopes - self.canonical * (_products(self.canonical, slopes) / energy)

    @cached_property
    def energies(self) -> Array:
        """The energy of each column's response, were it observed in full."""
        return hrf.energy(self.trials.durations)

    @cached_property
    def nuisance_basis(self) -> Array:
        """An orthonormal basis of the nuisance regressors, with 0 in censored volumes.

        Constant and repeated confounds drop out.
        """
        columns = np.column_stack(list(self.nuisance.values()))[self.kept]
        centred = columns - columns.mean(axis=0)
        norms = np.linalg.norm(centred, axis=0)
        varying = norms > 1e-10 * np.linalg.norm(columns, axis=0)
        scaled = np.column_stack([np.ones(len(columns)), centred[:, varying] / norms[varying]])
        directions = orthonormal(scaled)
        basis = np.zeros((len(self.kept), directions.shape[1]))
        basis[self.kept] = directions
        return basis

    def spread(self, per_column: Array) -> Array:
        """Give the columns' values to the trials, with NaN for a trial that gets no beta."""
        per_trial = np.full((len(self.problems), *per_column.shape[1:]), np.nan)
        per_trial[self.modelled] = per_column
        per_trial[self.problems != ""] = np.nan
        return per_trial


def cosine_drift(n_volumes: int, repetition_time: float, period: float) -> dict[str, Array]:
    """Make the discrete cosines that are slower than `period` seconds."""
    count = min(int(2 * n_volumes * repetition_time / period), n_volumes - 1) if period else 0
    phase = np.pi * (np.arange(n_volumes) + 0.5) / n_volumes
    return {f"drift{order:02}": np.cos(order * phase) for order in range(1, count + 1)}


def build_design(
    times: Array,
    trials: Events,
    others: Events,
    confounds: dict[str, Array],
    kept: Array,
    shape: hrf.Shape = hrf.CANONICAL,
) -> Design:
    """Build the design of a run whose volumes are at the evenly spaced `times`.

    Each trial gets its own response and derivative. `others` get one such pair for each type, and
    so does each set of trials that cannot be told apart. The `shape` of the response has no say in
    which trials get a beta.
    """
    canonical = hrf.responses(times, trials.onsets, trials.durations)
    shares = np.square(canonical) * (times[1] - times[0]) / hrf.energy(trials.durations)
    observed = np.minimum(kept @ shares, 1)

    group = _group_coinciding(trials.onsets, canonical)
    coincides = np.bincount(group)[group] > 1
    inseparable = coincides.copy()
    for column in _event_regressors(times, others).values():
        inseparable |= _cosines(canonical, column[:, None]) > 0.99
    problems = np.select(
        [shares.sum(axis=0) < _MIN_OBSERVED, observed < _MIN_OBSERVED, inseparable],
        [OUTSIDE, "censored", "same onset as another event"],
        "",
    )

    together = trials._replace(types=np.char.add("trials", group.astype(str))).subset(coincides)
    nuisance = confounds | _event_regressors(times, others, shape)
    nuisance |= _event_regressors(times, together, shape) | {"constant": np.ones(len(times))}
    in_time = np.argsort(trials.onsets, kind="stable")
    modelled = in_time[((observed > _TRACE) & ~inseparable)[in_time]]
    return Design(
        times, trials.subset(modelled), shape, nuisance, kept, modelled, observed, problems
    )


def allow_fixed_size(design: Design, effects: TrialEffects) -> Design:
    """Where durations vary freely, as response times do, let part of the response ignore them.

    Otherwise a response of fixed size would get smaller betas on longer trials, and so make an
    effect of all that follows the duration.
    """
    durations = design.trials.durations
    free_spread = np.std(durations - effects.free @ (effects.free.T @ durations))
    if free_spread <= max(_FREE_SPREAD * durations.std(), _FREE_SIZE * durations.mean()):
        return design
    alike = design.trials._replace(durations=np.full(len(durations), durations.mean()))
    # As a difference, it leaves the betas the level of a trial of the mean duration.
    column = summed_response(design.times, alike, design.shape) - design.canonical.sum(axis=1)
    return replace(design, nuisance=design.nuisance | {FIXED_SIZE: column})


def _event_regressors(
    times: Array, events: Events, shape: hrf.Shape = hrf.CANONICAL
) -> dict[str, Array]:
    """Make the summed response to each type of event, and its derivative."""
    return {
        f"{EVENT}{name}{ending}": summed_response(
            times, events.subset(events.types == name), shape, derivative=bool(ending)
        )
        for name in dict.fromkeys(events.types)
        for ending in ("", "_derivative")
    }


def summed_response(
    times: Array, events: Events, shape: hrf.Shape = hrf.CANONICAL, *, derivative: bool = False
) -> Array:
    """Add up the events' responses, a batch at a time, since a log may hold very many."""
    total = np.zeros(len(times))
    for first in range(0, len(events.onsets), _EVENTS_AT_ONCE):
        onsets, durations, _ = events.subset(slice(first, first + _EVENTS_AT_ONCE))
        columns = hrf.responses(times, onsets, durations, derivative=derivative, shape=shape)
        total += columns.sum(axis=1)
    return total


def _products(first: Array, second: Array) -> Array:
    """Take the inner product of each pair of columns."""
    return np.einsum("tc,tc->c", first, second)


def _cosines(first: Array, second: Array) -> Array:
    norms = np.sqrt(_products(first, first) * _products(second, second))
    return _products(first, second) / np.maximum(norms, 1e-300)


def _group_coinciding(onsets: Array, columns: Array) -> Array:
    """Give each trial a group number, which trials that cannot be told apart share."""
    group = np.arange(len(onsets))
    order = np.argsort(onsets, kind="stable")
    earliest = np.searchsorted(onsets[order], onsets[order] - _SAME_ONSET)
    for position in np.flatnonzero(earliest < np.arange(len(order))):
        trial, before = order[position], order[earliest[position] : position]
        alike = before[_cosines(columns[:, before], columns[:, [trial]]) > _SAME_SHAPE]
        group[np.isin(group, group[alike])] = trial
    return group
