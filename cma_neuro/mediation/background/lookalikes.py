"""Whether a mediator stands out from the regions that are most like it.

More scores do not take out a cause that only a few regions share, such as attention. But it can be
seen: those regions go with the mediator beyond the scores, and keep a slope on the outcome with
the mediator in the model. If the mediator alone acts on the outcome, they keep none.
"""

from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.background.calibration import robust_spread

N_LOOKALIKES = 10
#: In units of the controls' spread: by how much the mediator's slope must exceed each of theirs,
#: and what their combined slope must stay under.
_LEAD, _COMBINED = 2.0, 3.0


class Lookalikes(NamedTuple):
    regions: Array  #: among the controls, the most alike first
    correlation: Array  #: with the mediator, beyond the scores
    slope: Array  #: standardised, with the mediator in the model
    mediator_slope: float
    stands_out: bool


def find_lookalikes(mediator_slope: float, slopes: Array, correlations: Array) -> Lookalikes:
    """Find the look-alikes, from the controls' mean `slopes` and their `correlations`."""
    index = _most_alike(slopes, correlations)[0]
    apart = bool(stands_out(np.array(mediator_slope), slopes, correlations))
    return Lookalikes(index, correlations[index], slopes[index], mediator_slope, apart)


def stands_out(mediator_slopes: Array, slopes: Array, correlations: Array) -> Array:
    """Say whether a mediator would stand out from these controls, at each of its slopes."""
    index, likeness = _most_alike(slopes, correlations)
    # Turned so that a cause which they share with the mediator gives positive slopes.
    turned = slopes[index] * np.sign(correlations[index] * mediator_slopes[..., None])
    combined = turned @ likeness / np.linalg.norm(likeness)
    spread = robust_spread(slopes)
    leads = abs(mediator_slopes) > turned.max(axis=-1) + _LEAD * spread
    return leads & (combined < _COMBINED * spread)


def _most_alike(slopes: Array, correlations: Array) -> tuple[Array, Array]:
    """Return the look-alikes' places among the controls, and how alike each is."""
    likeness = np.where(np.isfinite(slopes), np.nan_to_num(abs(correlations)), -1)
    index = np.argsort(-likeness, kind="stable")[:N_LOOKALIKES]
    return index, likeness[index]
