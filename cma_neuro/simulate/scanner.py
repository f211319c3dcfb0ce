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
    """One simulated run, as `Scanner.record` returns it.

    Attributes
    ----------
    onsets : array of shape (n_trials,)
        When each trial starts, in seconds. Each lasts 1 s.
    times : array of shape (n_volumes,)
        When each volume was sampled, in seconds.
    motion : array of shape (n_volumes, 6)
        The head's translations in millimetres, then its rotations in radians.
    series : array of shape (n_volumes, n_regions)
        The signal in percent signal change. Add 100 for series with a baseline.
    """

    onsets: Array
    times: Array
    motion: Array
    series: Array


@dataclass(frozen=True)
class Scanner:
    """How simulated trials become time series: the timing, the noise and the head motion.

    Parameters
    ----------
    repetition_time : float, default 2.0
        Seconds between volumes.
    slice_time_ref : float, default 0.5
        Where in the TR the volumes are sampled, from 0 (its start) to 1 (its end).
    noise : float, default 0.2
        The standard deviation of each region's noise, in percent signal change.
    autocorrelation : float, default 0.3
        The correlation of the noise from one volume to the next.
    motion : float, default 0.1
        Millimetres that the head moves after a treated trial. Motion shows in every region's
        signal, so it passes for a response unless the model has the motion confounds.
    voxel_size : float, default 12.0
        The edge of a voxel in millimetres, for the images of `simulate_study`.

    Raises
    ------
    UsageError
        If `slice_time_ref` or `autocorrelation` is out of range.

    Examples
    --------
    >>> import numpy as np
    >>> from cma_neuro.simulate import Scanner
    >>> amplitudes, treated = np.ones((20, 3)), np.arange(20) % 2
    >>> scan = Scanner(repetition_time=1.0).record(amplitudes, treated, np.random.default_rng(0))
    >>> scan.times[:3].tolist(), scan.series.shape[1]
    ([0.5, 1.5, 2.5], 3)
    """

    repetition_time: float = 2.0
    slice_time_ref: float = 0.5
    noise: float = 0.2
    autocorrelation: float = 0.3
    motion: float = 0.1
    voxel_size: float = 12.0

    def __post_init__(self) -> None:
        if not (0 <= self.slice_time_ref <= 1 and abs(self.autocorrelation) < 1):
            raise UsageError(
                "The slice-time reference must be from 0 to 1, and the autocorrelation between "
                "−1 and 1."
            )

    def record(self, amplitudes: Array, treated: Array, rng: np.random.Generator) -> Recording:
        """Simulate one run, whose trials last 1 s and start 4 to 9 s apart.

        Each series is the trials' canonical responses, plus a motion artefact, a linear drift
        and autocorrelated noise.

        Parameters
        ----------
        amplitudes : array of shape (n_trials, n_regions)
            The height of each response, in percent signal change.
        treated : array of shape (n_trials,)
            1 for the trials after which the head moves, and 0 for the others.
        rng : numpy.random.Generator
            The source of the onsets, the motion and the noise.

        Returns
        -------
        Recording
            A named tuple of the trials' `onsets`, and the volumes' `times`, `motion` and `series`.
        """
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
