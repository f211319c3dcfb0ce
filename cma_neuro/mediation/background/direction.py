"""Whether the background regions speak against a path from the mediator to the outcome.

If M acts on R, whatever M shares with its look-alikes reaches R, and they have no slope on R with M
in the model. If R drives M, or only the pair shares a cause, it does not reach R, and that slope
turns negative. This can only speak against a direction: to pass is no evidence for it.
"""

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.background.calibration import robust_spread
from cma_neuro.mediation.background.lookalikes import N_LOOKALIKES

#: In units of the regions' spread: the lowest slope that the look-alikes may have together, and by
#: how much the closest few must be nearer to no slope in this direction than in the reverse.
_LOWEST_SLOPE, _LEAD, _N_CLOSEST = -2.0, 0.25, 3
#: A correlation of fewer standard errors than this could be the largest of many by chance.
_REAL_CORRELATION = 4.5
#: The scores explain at least this much of a region, relative to the median region.
_REGION_LIKE = 0.3


def fits_direction(correlations: Array, explained: Array, df: float) -> bool:
    """Test whether the look-alikes behave as they would if the mediator acted on the outcome.

    Parameters
    ----------
    correlations : (2, variable) array
        Of the mediator and of the outcome, beyond the scores. The variables are the mediator, the
        other regions, and the outcome.
    explained : (variable,) array
        The share of each one's variance that the scores explain.
    df : float
        The degrees of freedom of the correlations.
    """
    link, regions = correlations[0, -1], correlations[:, 1:-1]
    with_mediator, with_outcome = regions[:, np.isfinite(regions).all(axis=0)]
    real = _REAL_CORRELATION / np.sqrt(df)
    if not abs(with_mediator).max(initial=0) > real:  # there are no look-alikes to ask
        return True
    if _lookalike_slope(with_mediator, with_outcome, link, N_LOOKALIKES) < _LOWEST_SLOPE:
        return False
    # Behaviour has no look-alikes of its own, so the reverse cannot be judged for it.
    follows_background = explained[-1] > _REGION_LIKE * np.nanmedian(explained[1:-1])
    if not (follows_background and abs(with_outcome - link * with_mediator).max() > real):
        return True
    forward = _lookalike_slope(with_mediator, with_outcome, link, _N_CLOSEST)
    backward = _lookalike_slope(with_outcome, with_mediator, link, _N_CLOSEST)
    return bool(abs(backward) > abs(forward) + _LEAD)


def _lookalike_slope(with_cause: Array, with_effect: Array, link: float, count: int) -> float:
    """Combine the slopes on the effect, given the cause, of the `count` regions most like that."""
    slopes = with_effect - link * with_cause
    alike = np.argsort(-abs(with_cause), kind="stable")[:count]
    combined = with_cause[alike] @ slopes[alike] / np.linalg.norm(with_cause[alike])
    return float(np.sign(link) * combined / robust_spread(slopes))
