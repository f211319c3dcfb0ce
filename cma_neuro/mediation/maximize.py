"""Maximise many functions of δ at once.

SciPy's elementwise minimiser wants a valid bracket and evaluates it anew. Here an evaluation is a
whole coordinate ascent, the first guess comes from a rough scan, and the peak may be on the edge.
"""

from collections.abc import Callable

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.moments import DELTA_EDGE

#: Takes the indices of some problems and one δ for each, and returns their values.
Objective = Callable[[Array, Array], Array]

_GOLDEN = 0.381966
_MAX_STEPS = 80


def delta_grid(size: int) -> Array:
    return np.linspace(-DELTA_EDGE, DELTA_EDGE, size).round(12)


def scan_peak(grid: Array, values: Array) -> Array:
    """The top of the parabola through the best three of `values`, shaped (grid, problem)."""
    values = np.where(np.isfinite(values), values, -1e300)
    best = values.argmax(axis=0)
    around = np.clip(best, 1, len(grid) - 2) + np.array([[-1], [0], [1]])
    vertex = _vertex(grid[around], np.take_along_axis(values, around, axis=0))
    return np.clip(np.where(np.isfinite(vertex), vertex, grid[best]), grid[0], grid[-1])


def climb(objective: Objective, start: Array, step: float, tolerance: float) -> Array:
    """The local maximum uphill of `start`: walk until it is bracketed, then close in."""
    active = np.arange(len(start))
    centre = np.clip(start, step - DELTA_EDGE, DELTA_EDGE - step)
    points = centre + step * np.array([[-1.0], [0.0], [1.0]])
    values = np.stack([objective(active, row) for row in points])
    peak = centre.copy()
    earlier_widths = np.full((2, len(start)), np.inf)

    for _ in range(_MAX_STEPS):
        peak[active] = np.take_along_axis(points, values.argmax(axis=0)[None], axis=0)[0]
        width = points[2] - points[0]
        stalled = width > earlier_widths[0] / 2
        trial, done = _next_point(points, values, tolerance, stalled)
        keep = ~done & np.isfinite(values).all(axis=0)
        if not keep.any():
            break
        earlier_widths = np.stack([earlier_widths[1], width])[:, keep]
        active, trial = active[keep], trial[keep]
        points, values = _best_three(
            np.vstack([points[:, keep], trial]),
            np.vstack([values[:, keep], objective(active, trial)]),
        )
    return peak


def _vertex(points: Array, values: Array) -> Array:
    """NaN where the three points are not concave."""
    with np.errstate(all="ignore"):
        left, right = np.diff(values, axis=0) / np.diff(points, axis=0)
        vertex = (points[0] + points[1] + (points[2] - points[0]) * left / (left - right)) / 2
        return np.where(left > right, vertex, np.nan)


def _next_point(
    points: Array, values: Array, tolerance: float, stalled: Array
) -> tuple[Array, Array]:
    """Where to look next, and which problems need no further look."""
    low, middle, high = points
    best = values.argmax(axis=0)
    vertex = _vertex(points, values)

    roomier = np.where(high - middle > middle - low, high - middle, low - middle)
    use_vertex = np.isfinite(vertex) & (~stalled | (abs(vertex - middle) < tolerance))
    inner = np.where(use_vertex, vertex, middle + _GOLDEN * roomier)
    settled = abs(inner - middle) < tolerance
    # A vertex on the middle point proves little while the bracket is wide: the peak may be a kink.
    done_inside = settled & (abs(roomier) < 25 * tolerance)
    inner = np.where(settled, middle + np.sign(roomier) * 5 * tolerance, inner)

    outward = np.where(best == 0, -1.0, 1.0)
    end = np.where(best == 0, low, high)
    gap = abs(end - middle)
    reach = np.clip(np.nan_to_num(1.3 * outward * (vertex - end), nan=np.inf), gap / 2, 4 * gap)
    outer = np.clip(end + outward * reach, -DELTA_EDGE, DELTA_EDGE)
    at_edge = abs(end) > DELTA_EDGE - 1e-9
    outer = np.where(at_edge, end - outward * 2 * tolerance, outer)
    done_outside = at_edge & (gap < 3 * tolerance)

    return np.where(best == 1, inner, outer), np.where(best == 1, done_inside, done_outside)


def _best_three(points: Array, values: Array) -> tuple[Array, Array]:
    """Of four points, the three neighbours around the highest."""
    order = points.argsort(axis=0)
    best = np.take_along_axis(values, order, axis=0).argmax(axis=0)
    chosen = np.where(best <= 1, order[:3], order[1:])
    return np.take_along_axis(points, chosen, axis=0), np.take_along_axis(values, chosen, axis=0)
