"""The trials on which a measure lies far from the rest of its run, as after a jerk of the head.

A spike that the mediator and the outcome share passes for B. Choosing trials by the mediator does
not bias B, whereas choosing them by the outcome would.
"""

import numpy as np
from scipy.special import ndtri

from cma_neuro.arrays import Array

#: In robust standard deviations. Normal noise does not reach the first. A column that passes it
#: on more than a share of its trials has smaller spikes too, and is held to the second.
FAR, FAR_AMONG_SPIKES, _SPIKY_SHARE = 5.0, 3.0, 0.002
_TAIL = 0.1


def find_far_out(values: Array, run: Array, condition: Array) -> Array:
    """Mark the far-out values among those of some (column, trial) `values`.

    A value's distance is from the median of its `condition` in its `run`. It is never far out in a
    column with few distinct values, or on the long side of a skewed one, where A would suffer.
    """
    values = np.where(np.isfinite(values), values, np.nan)
    run, condition = (np.unique(x, return_inverse=True)[1] for x in (run, condition))
    cell = run * (condition.max() + 1) + condition
    deviations = values - _group_quantiles(values, cell, [0.5])[0][:, cell]
    spreads = _group_quantiles(abs(deviations), run, [0.5])[0] / ndtri(0.75)
    # A short run's own spread may be small by chance.
    spreads = np.maximum(spreads, _group_quantiles(spreads, np.zeros(run.max() + 1, int), [0.5])[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = deviations / np.where(spreads > 0, spreads, np.nan)[:, run]
        tails = abs(_group_quantiles(scores, condition, [_TAIL, 1 - _TAIL])) / ndtri(1 - _TAIL)
        skew = np.maximum(tails / tails[::-1], 1)
        reach_below, reach_above = np.maximum(tails * skew, 1)[..., condition]
    distance = np.maximum(-scores / reach_below, scores / reach_above)
    is_spiky = np.mean(distance > FAR, axis=1, keepdims=True) > _SPIKY_SHARE
    return distance > np.where(is_spiky, FAR_AMONG_SPIKES, FAR)


def _group_quantiles(values: Array, group: Array, levels: list[float]) -> Array:
    """Take quantiles of the known values in each `group`, shaped (level, column, group).

    One sort of all groups side by side is many times quicker than pandas or `np.nanquantile`.
    """
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    place = np.arange(len(group)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    padded = np.full((len(values), len(sizes), sizes.max()), np.nan)
    padded[:, group[order], place] = values[:, order]
    padded.sort()
    last = np.maximum(np.isfinite(padded).sum(axis=-1, keepdims=True) - 1, 0)
    lower, upper = (
        np.take_along_axis(padded, side(last * levels).astype(int), axis=-1)
        for side in (np.floor, np.ceil)
    )
    return np.moveaxis((lower + upper) / 2, -1, 0)
