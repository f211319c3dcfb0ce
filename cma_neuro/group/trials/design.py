"""What a trial table says of the design: the conditions' levels, and the order of the trials."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.files.columns import level_key
from cma_neuro.mediation.core.adjusted_trials import run_starts
from cma_neuro.mediation.core.design_terms import DesignTerm, demote_confounded, select_trials
from cma_neuro.mediation.core.within_runs import repeat_for_trials, run_sums

#: A number with more values is a continuous dose.
_FEW_LEVELS = 8
#: With more levels, the previous trial counts by its treatment, and not by its level.
_FEW_PREVIOUS_LEVELS = 4
#: Text with more levels names stimuli rather than conditions.
_MOST_LEVELS = 50


@dataclass(frozen=True)
class Design:
    """The adjustments that every analysis of a table makes. Arrays are in the layout's order."""

    terms: list[DesignTerm]
    adjustments: list[str]  #: which of "far_out", "levels" and "order" apply
    #: (2, trial): the run and condition within which a value may be far out; None to keep all.
    peers: Array | None
    far_out: Array  #: the trials that are left out since a mediator or the background is far out
    equal_weights: bool = False  #: both conditions count alike in B

    @classmethod
    def without_adjustments(cls, n_trials: int) -> "Design":
        return cls([], [], None, np.zeros(n_trials, bool))

    @classmethod
    def from_columns(
        cls, labels: pd.Series, treatment: Array, time: Array | None, cell: Array
    ) -> "Design":
        """`labels` is the treatment's column as it was written, and `treatment` as it is fitted."""
        spelt, spellings = pd.factorize(labels)
        merged = pd.factorize(np.array(list(map(level_key, spellings)), object))[0]
        level = np.append(merged, -1)[spelt]
        terms, adjustments = [], ["far_out"]
        if len(of_levels := _level_columns(level, treatment)):
            terms.append(DesignTerm(of_levels))
            adjustments.append("levels")
        if time is not None:
            terms += _order_terms(level, treatment, time, run_starts(cell))
            adjustments.append("order")
        peers = np.stack([cell, _conditions(level, treatment)])
        return cls(terms, adjustments, peers, np.zeros(len(cell), bool))

    def reorder(self, order: Array) -> "Design":
        return replace(
            self,
            terms=select_trials(self.terms, order),
            peers=None if self.peers is None else self.peers[:, order],
            far_out=self.far_out[order],
        )


def _indicators(level: Array) -> Array:
    return np.equal.outer(np.unique(level[level >= 0]), level).astype(float)


def _level_columns(level: Array, treatment: Array) -> Array:
    """Span how the levels differ beyond the contrast: pooled conditions, or a dose's curve."""
    known = np.isfinite(treatment)
    n_levels, n_doses = len(np.unique(level[known])), len(np.unique(treatment[known]))
    if n_doses > _FEW_LEVELS:
        dose = np.nan_to_num((treatment - np.nanmean(treatment)) / np.nanstd(treatment))
        rank = pd.Series(treatment).rank(pct=True).fillna(0)  # follows a curve that saturates
        return np.stack([dose**2, dose**3, rank])
    if 2 < n_levels <= _MOST_LEVELS:
        return _indicators(np.where(known, level, -1))
    return np.empty((0, len(level)))


def _order_terms(level: Array, treatment: Array, time: Array, starts: Array) -> list[DesignTerm]:
    """Return the terms for drift, habituation and carry-over, the most important first."""
    position = _positions(time, starts)
    fading = np.log1p(position)  # habituation is fastest at first
    centred = _centre(treatment, starts)
    has_few_levels = 2 < level.max() + 1 <= _FEW_PREVIOUS_LEVELS
    previous = np.roll(_indicators(level) if has_few_levels else centred[None], 1, axis=1)
    previous[:, starts] = np.nan
    terms = [
        DesignTerm(position[None], is_trend=True),
        DesignTerm(_centre(previous, starts)),
        DesignTerm(fading[None], is_trend=True),
        DesignTerm((centred * _centre(fading, starts))[None]),
        DesignTerm(position[None] ** 2, is_trend=True),
    ]
    return demote_confounded(terms, centred, starts)


def _positions(time: Array, starts: Array) -> Array:
    """Give the time since a run's first trial, in trials. One without a time lies in the middle."""
    time = np.where(np.isfinite(time), time, np.nan)
    first, last = np.fmin.reduceat(time, starts), np.fmax.reduceat(time, starts)
    n_steps = np.diff(starts, append=len(time)) - 1
    rate = n_steps / np.where(last > first, last - first, np.inf)
    first, rate, n_steps = (repeat_for_trials(x, starts, len(time)) for x in (first, rate, n_steps))
    return np.where(np.isnan(time), n_steps / 2, (time - first) * rate)


def _centre(values: Array, starts: Array) -> Array:
    """Subtract each run's mean, which also stands in for a missing value."""
    known = np.isfinite(values)
    means = run_sums(np.where(known, values, 0), starts) / np.maximum(run_sums(known, starts), 1)
    return np.where(known, values - repeat_for_trials(means, starts, values.shape[-1]), 0)


def _conditions(level: Array, treatment: Array) -> Array:
    """Number the conditions, or else the low and high treatments. Other trials get −1."""
    known = np.isfinite(treatment)
    if len(np.unique(level[known])) > _FEW_LEVELS:
        level = treatment > np.mean(treatment[known])
    return np.where(known, level, -1)
