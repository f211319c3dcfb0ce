"""The effects that the ridge leaves alone: what the design says of each trial."""

from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array

#: The column of a trial table that names the variables whose effects the trial model left free.
FREE_EFFECTS = "trial_effects"
#: A number with at most this many values has a mean for each, as well as a slope.
_MOST_LEVELS = 8
#: Trial types that are not asked about get their own means if they average this many trials.
_TRIALS_PER_TYPE = 5
#: The fewest and the most sham contrasts of a run, and its trials for each, as in the method nc.
_WAVES, _TRIALS_PER_WAVE = (4, 10), 8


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
