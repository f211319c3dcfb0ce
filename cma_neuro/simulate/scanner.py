"""From trial amplitudes to the series that a scanner would record."""

from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.docstrings import fill_doc
from cma_neuro.config.simulation import ScannerOptions
from cma_neuro.glm.hrf import responses
from cma_neuro.simulate.trial_tables import PositionalSettings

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


@fill_doc(ScannerOptions)
class Scanner(ScannerOptions, PositionalSettings):
    """How simulated trials become time series: the timing, the noise and the head motion.

    Parameters
    ----------
    {options}

    Examples
    --------
    >>> import numpy as np
    >>> from cma_neuro.simulate import Scanner
    >>> amplitudes, treated = np.ones((20, 3)), np.arange(20) % 2
    >>> scan = Scanner(repetition_time=1.0).record(amplitudes, treated, np.random.default_rng(0))
    >>> scan.times[:3].tolist(), scan.series.shape[1]
    ([0.5, 1.5, 2.5], 3)
    """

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

        wander, jitter = rng.standard_normal((2, n_volumes, 6))
        motion = 0.01 * wander.cumsum(axis=0) + 0.06 * jitter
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
