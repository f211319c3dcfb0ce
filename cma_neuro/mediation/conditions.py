"""Whether the outcome's slope on the mediator is the same under a high and a low treatment.

Least squares finds B + τ k, and k is a ratio of two noises. So under confounding, conditions that
differ in noise have different slopes with one B. The test therefore allows for the gap that any δ
could leave, whether the conditions share δ or the covariance of their errors.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from cma_neuro.arrays import Array
from cma_neuro.mediation.adjustment import AdjustedTrials, DesignTerm, select_trials
from cma_neuro.mediation.mixed_model import jackknife_se, whole_and_jackknife_weights
from cma_neuro.mediation.moments import DELTA_EDGE, M, R, tau_from_delta
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS

#: With fewer degrees of freedom in a condition, a participant's slope there has wild tails.
_MIN_DF = 4


class Slopes(NamedTuple):
    values: Array  #: under the low treatment, under the high one, and the second less the first
    se: Array
    n_units: int
    beyond_noise: float  #: the part of the difference that unequal noise cannot account for
    p_beyond_noise: float


def slopes_by_condition(
    columns: Array,
    covariates: Array,
    design: list[DesignTerm],
    run: Array,
    unit: Array,
    delta: float | None,
) -> Slopes | None:
    """Estimate B in each condition; None if too few units have enough trials in both.

    Parameters
    ----------
    columns : (3, trial) array
        The treatment, the mediator and the outcome. A run is split at its mean treatment.
    covariates : (covariate, trial) array
    design : list of DesignTerm
    run, unit : (trial,) array
        The indices of each trial's run and of its participant.
    delta : float or None
        The δ that the user assumes. Without one, slopes are given at 0, and any δ is allowed for.
    """
    sums = _residual_sums(columns, covariates, design, run, unit)
    df, mm, mr, rr = sums[..., ((sums[0] >= _MIN_DF) & (sums[1] > 0)).all(axis=0)]
    if (n := df.shape[-1]) < MIN_PARTICIPANTS:
        return None
    weights = whole_and_jackknife_weights(n)
    weights = weights.T / weights.sum(axis=1)
    slopes, of_m = mr / mm @ weights, mm / df @ weights
    k = np.sqrt(np.maximum(rr - mr**2 / mm, 0) / (df - 1) @ weights / of_m)
    # The bias of each slope per unit of τ: with one δ, and with one covariance.
    biases = np.stack([k, k.mean(axis=0) * of_m.mean(axis=0) / of_m])
    gaps = biases[:, 1] - biases[:, 0]
    # Less one standard error, so that a gap by chance costs the test little power.
    gap = np.sign(gaps[:, 0]) * np.maximum(abs(gaps[:, 0]) - jackknife_se(gaps[:, 1:]), 0)
    deltas = [-DELTA_EDGE, DELTA_EDGE] if delta is None else [0, delta]
    explained = np.outer(tau_from_delta(np.array(deltas)), gap)

    slopes = slopes - tau_from_delta(delta or 0.0) * k.mean(axis=0)
    values = np.vstack([slopes, slopes[1] - slopes[0]])
    se, difference = jackknife_se(values[:, 1:]), values[2, 0]
    beyond = difference - np.clip(difference, explained.min(), explained.max())
    return Slopes(values[:, 0], se, n, beyond, 2 * stdtr(n - 1, -abs(beyond / se[2])))


def _residual_sums(
    columns: Array, covariates: Array, design: list[DesignTerm], run: Array, unit: Array
) -> Array:
    """Return the degrees of freedom, M'M, M'R and R'R, shaped (4, condition, unit).

    Each half of a run has its own curve in the treatment, or a dose that acts on both variables
    in a curve would pass for a change of slope.
    """
    z = columns[0] - (np.bincount(run, columns[0]) / np.maximum(np.bincount(run), 1))[run]
    half = 2 * run + (z > 0)
    order = np.argsort(half, kind="stable")
    halves = AdjustedTrials.from_columns(
        {M: columns[1, order], R: columns[2, order]},
        np.vstack([z, z * z, covariates])[:, order],
        half[order],
        (run.max() + 1, 2),
        center=True,
        design=select_trials(design, order),
        n_effects=0,
    )
    m, r = halves.values
    terms = (1 - np.square(halves.basis).sum(axis=0), m * m, m * r, r * r)
    n_units = unit.max() + 1
    place = (half % 2 * n_units + unit)[order]
    sums = np.stack([np.bincount(place, term, 2 * n_units) for term in terms])
    sums[0] = sums[0].round()
    return sums.reshape(4, 2, n_units)
