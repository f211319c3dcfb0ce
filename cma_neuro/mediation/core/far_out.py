"""The trials on which a measure lies far from the rest of its run, as after a jerk of the head.

A spike that the mediator and the outcome share passes for B. Choosing trials by the mediator does
not bias B, whereas choosing them by the outcome would.
"""

import numpy as np
import pandas as pd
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
    columns = pd.DataFrame(np.where(np.isfinite(values), values, np.nan).T)
    deviations = columns - columns.groupby([run, condition]).transform("median")
    spreads = deviations.abs().groupby(run).median() / ndtri(0.75)
    # A short run's own spread may be small by chance.
    spreads = spreads.clip(lower=spreads.median(), axis=1)
    scores = deviations / spreads.where(spreads > 0).loc[run].to_numpy()
    tails = scores.groupby(condition).quantile(np.array([_TAIL, 1 - _TAIL])).abs() / ndtri(
        1 - _TAIL
    )
    below, above = (tails.xs(level, level=1) for level in (_TAIL, 1 - _TAIL))
    reach_below, reach_above = (
        (own * (own / other).clip(lower=1)).clip(lower=1).loc[condition].to_numpy()
        for own, other in ((below, above), (above, below))
    )
    signed = scores.to_numpy()
    distance = np.maximum(-signed / reach_below, signed / reach_above).T
    is_spiky = np.mean(distance > FAR, axis=1, keepdims=True) > _SPIKY_SHARE
    return distance > np.where(is_spiky, FAR_AMONG_SPIKES, FAR)
