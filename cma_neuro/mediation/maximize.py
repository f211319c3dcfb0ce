"""Maximise many functions of δ at once.

SciPy's elementwise minimiser asks for one point after another. Here an evaluation is a whole
coordinate ascent, which costs little more for five points than for one, and the peak may be a kink
or lie on the edge.
"""

from collections.abc import Callable

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.moments import DELTA_EDGE

#: Takes the indices of some problems and their δs, shaped (problem, point). Returns the values to
#: maximise, then any other quantities that are wanted at the peak: (quantity, problem, point).
Objective = Callable[[Array, Array], Array]

#: Where each round looks, in steps from its centre.
STENCIL = np.arange(-2.0, 3.0)
_POWERS = np.arange(len(STENCIL))
#: Turns the values at the stencil into the coefficients of the quartic through them.
_TO_QUARTIC = np.linalg.inv(STENCIL[:, None] ** _POWERS).T
_WIDEST_STEP = 0.08
_MAX_ROUNDS = 40


def delta_grid(size: int) -> Array:
    return np.linspace(-DELTA_EDGE, DELTA_EDGE, size).round(12)


def scan_peak(grid: Array, values: Array) -> Array:
    """Find the top of the parabola through the best three `values`, shaped (grid, problem)."""
    values = np.where(np.isfinite(values), values, -1e300)
    best = values.argmax(axis=0)
    middle = np.clip(best, 1, len(grid) - 2)
    low, centre, high = values[middle + np.array([[-1], [0], [1]]), np.arange(len(best))]
    with np.errstate(all="ignore"):
        bend = 2 * centre - low - high
        vertex = grid[middle] + (grid[1] - grid[0]) * (high - low) / (2 * bend)
    return np.clip(np.where(bend > 0, vertex, grid[best]), grid[0], grid[-1])


def zoom(objective: Objective, start: Array, step: float, tolerance: float) -> tuple[Array, Array]:
    """Find the local maximum uphill of `start`, and the objective's quantities there.

    Each round evaluates five points, `step` apart at first, and finds the top of the quartic
    through them. It moves on if the highest is the outermost, and looks closer if the points are
    too irregular to place the top within `tolerance`.
    """
    active, steps = np.arange(len(start)), np.full(len(start), step)
    peaks, found, widest = start.copy(), None, np.full(len(start), _WIDEST_STEP)
    for _ in range(_MAX_ROUNDS):
        reach = DELTA_EDGE - STENCIL[-1] * steps
        centres = np.clip(peaks[active], -reach, reach)
        quantities = objective(active, centres[:, None] + steps[:, None] * STENCIL)
        top, roughness = _top(quantities[0])
        peaks[active] = np.clip(centres + steps * top, -DELTA_EDGE, DELTA_EDGE)
        found = np.empty(quantities.shape[:2]) if found is None else found
        weights = top[:, None] ** _POWERS @ _TO_QUARTIC.T
        middle = quantities[..., 2]  # interpolating the differences from it keeps constants exact
        found[:, active] = middle + ((quantities - middle[..., None]) * weights).sum(axis=-1)

        outermost = abs(top) == STENCIL[-1]
        is_on_edge = outermost & (abs(peaks[active]) > DELTA_EDGE - 1e-9)
        beyond = outermost & ~is_on_edge
        going_on = (beyond | (steps * roughness > tolerance)) & np.isfinite(found[0, active])
        if not going_on.any():
            break
        # Once the top has been inside, it is near, and the steps need not grow again.
        widest = np.where(beyond, widest, steps / 4)[going_on]
        active, steps = active[going_on], np.minimum(2 * steps[going_on], widest)
    assert found is not None
    return peaks, found


def _top(values: Array) -> tuple[Array, Array]:
    """Find where the quartic through each row of `values` peaks, and the doubt, in steps.

    The doubt is what the third and fourth powers add to a parabola: next to nothing on a smooth
    curve, and a whole step at a kink.
    """
    _, linear, square, cube, fourth = ((values - values[:, 2:3]) @ _TO_QUARTIC).T
    top = best = STENCIL[values.argmax(axis=1)]
    low, high = np.maximum(best - 1, STENCIL[0]), np.minimum(best + 1, STENCIL[-1])
    with np.errstate(all="ignore"):
        for _ in range(3):  # Newton's method
            slope = linear + top * (2 * square + top * (3 * cube + top * 4 * fourth))
            bend = -2 * square - top * (6 * cube + top * 12 * fourth)
            top = np.where(bend > 0, np.minimum(np.maximum(top + slope / bend, low), high), top)
        scale = abs(square) + abs(linear) * (abs(top) == STENCIL[-1])
        return top, np.fmin(12 * abs(fourth) / scale + np.square(3 * cube / scale), 1)
