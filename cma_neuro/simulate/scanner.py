"""From trial amplitudes to the series that a scanner would record."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import UsageError
from cma_neuro.glm.hrf import responses

TRIAL_DURATION = 1.0
_GAP = (4.0, 9.0)
_LEAD_IN, _LEAD_OUT = 8.0, 16.0
#: Percent signal change for each millimetre that the head moves along z.
_MOTION_GAIN = 4.0


class Recording(NamedTuple):
    onsets: Array
    times: Array
    motion: Array  #: (volume, 6): translations in millimetres, then rotations in radians
    series: Array  #: (volume, region), in percent signal change


@dataclass(frozen=True)
class Scanner:
    repetition_time: float = 2.0
    slice_time_ref: float = 0.5  #: where in the TR the volumes are sampled
    noise: float = 0.2  #: standard deviation of each region's noise, in percent
    autocorrelation: float = 0.3
    motion: float = 0.1  #: millimetres that the head moves after a treated trial
    voxel_size: float = 12.0

    def __post_init__(self) -> None:
        if not (0 <= self.slice_time_ref <= 1 and abs(self.autocorrelation) < 1):
            raise UsageError(
                "The slice-time reference must be from 0 to 1, and the autocorrelation between "
                "−1 and 1."
            )

    def record(self, amplitudes: Array, treated: Array, rng: np.random.Generator) -> Recording:
        """`amplitudes` is (trial, region), and `treated` marks the trials that move the head."""
        onsets = (_LEAD_IN + np.cumsum([0, *rng.uniform(*_GAP, len(treated) - 1)])).round(3)
        n_volumes = int((onsets[-1] + _LEAD_OUT) / self.repetition_time)
        times = self.repetition_time * (np.arange(n_volumes) + self.slice_time_ref)
        shapes = responses(times, onsets, np.full(len(onsets), TRIAL_DURATION))

        motion = 0.01 * rng.standard_normal((n_volumes, 6)).cumsum(
            axis=0
        ) + 0.06 * rng.standard_normal((n_volumes, 6))
        motion[:, 2] += self.motion * shapes @ treated
        artefact = _MOTION_GAIN * motion[:, 2:3]
        motion[:, 3:] /= 200

        noise = rng.standard_normal((n_volumes, amplitudes.shape[1]))
        innovation = np.sqrt(1 - self.autocorrelation**2)
        for volume in range(1, n_volumes):
            noise[volume] = self.autocorrelation * noise[volume - 1] + innovation * noise[volume]
        drift = np.linspace(-1, 1, n_volumes)[:, None] * rng.normal(0, 0.3, amplitudes.shape[1])
        return Recording(
            onsets, times, motion, shapes @ amplitudes + artefact + drift + self.noise * noise
        )
