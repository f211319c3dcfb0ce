"""The response to an event: SPM's canonical HRF convolved with the event's duration.

The convolution is exact, from the gamma distribution's closed form, so no time grid can shift
or blur it, whatever the repetition time.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from cma_neuro.arrays import Array

#: Seconds after which the HRF is cut off, as in SPM.
_LENGTH = 32.0
#: Events shorter than this many seconds are impulses.
_IMPULSE = 1e-6

#: The HRF is a gamma density of shape 6 less a sixth of one of shape 16. As the shapes are whole
#: numbers, that is a polynomial times e⁻ᵗ, which evaluates faster than SciPy's gamma functions.
_HRF = Polynomial.basis(5) / math.gamma(6) - Polynomial.basis(15) / math.gamma(16) / 6
#: For any polynomial p, the derivative of p e⁻ᵗ is (p′ − p) e⁻ᵗ, and −(p + p′ + p″ + …) e⁻ᵗ is an
#: integral of it.
_DERIVATIVE = _HRF.deriv() - _HRF
_INTEGRAL = -sum((_HRF.deriv(order) for order in range(_HRF.degree() + 1)), Polynomial([0]))
_POLYNOMIALS = {-1: _INTEGRAL, 0: _HRF, 1: _DERIVATIVE}
_TIME_TO_PEAK = 5.0


class Shape(NamedTuple):
    """The canonical HRF, stretched about its peak and then moved in time."""

    latency: float = 0.0  #: seconds by which it peaks later
    width: float = 1.0  #: as a multiple of the canonical width


CANONICAL = Shape()


def _hrf(lag: Array, order: int) -> Array:
    """Evaluate the HRF's integral up to a constant (order −1), itself (0) or its derivative (1)."""
    inside = np.clip(lag, 0, _LENGTH)
    values = _POLYNOMIALS[order](inside) * np.exp(-inside)
    return values if order == -1 else values * (lag < _LENGTH)


def _convolve(lag: Array, duration: Array, order: int) -> Array:
    """Convolve the HRF (order 0) or its derivative (1) with events of these durations."""
    values = _hrf(lag, order - 1) - _hrf(lag - duration, order - 1)
    impulse = duration < _IMPULSE
    if impulse.any():
        values[impulse] = _hrf(lag[impulse], order)
    return values


@cache
def _unit() -> float:
    """Give the peak of the response to an event of 1 s."""
    lags = np.arange(4, 8, 0.001)
    return float(_convolve(lags, np.ones_like(lags), 0).max())


@cache
def _height_ratios(width: float) -> tuple[Array, Array]:
    """Give some durations, and for each the canonical response's peak over a stretched one's."""
    durations = np.geomspace(0.01, _LENGTH, 50)
    lags, lengths = np.meshgrid(np.arange(3, 20, 0.05), durations)
    canonical, stretched = (_convolve(lags, lengths / x, 0).max(axis=1) for x in (1, width))
    return durations, canonical / stretched


def responses(
    times: Array,
    onsets: Array,
    durations: Array,
    *,
    derivative: bool = False,
    shape: Shape = CANONICAL,
) -> Array:
    """Give each event's response, or its derivative per second, at the rising `times`.

    A 1 s event peaks at 1, and a duration of 0 is an impulse of the same area. An event's response
    is equally high in every shape, so that betas of different shapes have one unit.
    """
    starts, gain = onsets + shape.latency, np.ones(len(onsets))
    if shape.width != 1:
        gain = np.interp(durations, *_height_ratios(shape.width)) / shape.width**derivative
        gain[durations < _IMPULSE * shape.width] = shape.width**-derivative
        starts = starts + _TIME_TO_PEAK * (1 - shape.width)
    # Only the volumes that an event's response reaches are computed.
    first = np.searchsorted(times, starts, side="right")
    counts = np.searchsorted(times, starts + durations + _LENGTH * shape.width) - first
    event = np.repeat(np.arange(len(onsets)), counts)
    volume = np.arange(len(event)) + (first - np.cumsum(counts) + counts)[event]
    lag = (times[volume] - starts[event]) / shape.width
    values = _convolve(lag, durations[event] / shape.width, int(derivative))
    columns = np.zeros((len(times), len(onsets)))
    columns[volume, event] = values / _unit() * gain[event]
    return columns


def energy(durations: Array) -> Array:
    """Integrate each event's squared response, were it observed in full."""
    lags = np.arange(0.25, 2 * _LENGTH, 0.5)
    distinct, which = np.unique(np.minimum(durations, _LENGTH), return_inverse=True)
    edges = responses(lags, np.zeros(len(distinct)), distinct)
    plateau = (_hrf(np.array(_LENGTH), -1) - _hrf(np.array(0.0), -1)) / _unit()
    in_plateau = np.maximum(durations - _LENGTH, 0) * plateau**2
    return 0.5 * np.square(edges).sum(axis=0)[which] + in_plateau
