"""What a design explains besides the treatment's effect, which would otherwise pass for B.

Whatever the mediator and the outcome both follow makes their residuals correlate: habituation, the
last trial's treatment, or conditions that the contrast pools. A run gets its own slopes on as many
of these terms as it can afford. Runs that are too short for a term share one slope on it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.within_runs import (
    MIN_RESIDUAL_DF,
    count_directions,
    orthonormalise,
    project_out,
    repeat_for_trials,
    run_sums,
)

#: The shortest run that can be fitted, and the trials beyond it that each further slope takes.
_SHORTEST_RUN, _TRIALS_PER_SLOPE = MIN_RESIDUAL_DF + 3, 3
_RUNS_PER_SHARED_SLOPE = 2
#: A trend that leaves less than this share of the treatment's variance is confounded with it.
#: A design of two halves keeps a quarter. One run may fall to the second share by chance, and to
#: leave its drift in A for that would bias the mean.
_KEPT_IN_DESIGN, _KEPT_IN_RUN = 1 / 3, 0.05


class DesignTerm(NamedTuple):
    """Columns that a run takes all or none of, so that their coding does not matter."""

    columns: Array  #: (column, trial)
    #: A trend has one column, and adjusts A too. Other terms are made orthogonal to the treatment.
    is_trend: bool = False


def select_trials(terms: Sequence[DesignTerm], trials: Array | slice) -> list[DesignTerm]:
    return [term._replace(columns=term.columns[:, trials]) for term in terms]


def demote_confounded(
    terms: Sequence[DesignTerm], treatment: Array, starts: Array
) -> list[DesignTerm]:
    """Keep as trends only those that the design can tell from the centred `treatment`."""
    sizes = np.diff(starts, append=len(treatment))
    mean = orthonormalise([np.ones(len(treatment))], [], starts)
    varies = run_sums(treatment**2, starts) > 0
    trends: list[Array] = []
    judged = []
    for term in terms:
        if term.is_trend:
            trends += orthonormalise(term.columns, [*mean, *trends], starts)
            kept = _variance_kept(treatment, mean, trends, starts)
            by_chance = 1 - count_directions(trends, starts) / np.maximum(sizes - 1, 1)
            if kept @ varies < _KEPT_IN_DESIGN * (by_chance @ varies):
                term = term._replace(is_trend=False)
        judged.append(term)
    return judged


def design_directions(
    terms: Sequence[DesignTerm], effects: Sequence[Array], basis: Sequence[Array], starts: Array
) -> tuple[list[Array], Array]:
    """Turn the design's terms into orthonormal directions to project out.

    Parameters
    ----------
    terms
        The most important first.
    effects
        The columns whose slopes are wanted: the treatment, and any interaction with it.
    basis
        The mean and the covariates, orthonormal within each run.

    Returns
    -------
    own : list of (trial,) arrays
        The directions that runs have their own slopes on, orthonormal within each run.
    shared : (direction, trial) array
        Those that the short runs have one slope on, orthonormal over the study.
    """
    n_trials = len(basis[0])
    sizes = np.diff(starts, append=n_trials)
    spare = sizes - count_directions(basis, starts) - 2 - MIN_RESIDUAL_DF
    room = np.clip(np.minimum((sizes - _SHORTEST_RUN) // _TRIALS_PER_SLOPE, spare), 0, None)
    own: list[Array] = []
    left_over = []
    for term in terms:
        taken = [*basis, *own]
        directions = orthonormalise(
            term.columns, [*taken, *orthonormalise(effects, taken, starts)], starts
        )
        if term.is_trend and len(effects):
            (trend,) = orthonormalise(term.columns, taken, starts)
            is_apart = _variance_kept(effects[0], basis, [*own, trend], starts) >= _KEPT_IN_RUN
            directions = [
                np.where(repeat_for_trials(is_apart, starts, n_trials), trend, *directions)
            ]
        needed = count_directions(directions, starts)
        fits = needed <= room
        room -= needed * fits
        kept = (x * repeat_for_trials(fits, starts, n_trials) for x in directions)
        own += [direction for direction in kept if direction.any()]
        shares = repeat_for_trials(~fits & (spare >= 0), starts, n_trials)
        if shares.any():
            left_over.append(term._replace(columns=term.columns * shares))
    return own, _shared_directions(left_over, effects, [*basis, *own], starts)


def _variance_kept(
    treatment: Array, basis: Sequence[Array], further: Sequence[Array], starts: Array
) -> Array:
    """Give the share of the treatment's variance beyond `basis` that is beyond `further` too."""
    before = project_out(treatment, basis, starts)
    after = project_out(before, further, starts)
    return run_sums(after**2, starts) / np.maximum(run_sums(before**2, starts), 1e-300)


def _shared_directions(
    terms: Sequence[DesignTerm], effects: Sequence[Array], basis: Sequence[Array], starts: Array
) -> Array:
    """Span each of the `terms` that enough runs share."""
    shared = np.empty((0, len(basis[0])))
    if not terms:
        return shared
    protected = [*basis, *orthonormalise(effects, basis, starts)]
    for term in terms:
        columns = project_out(term.columns, basis if term.is_trend else protected, starts)
        widened = _span(shared, columns)
        n_runs = np.count_nonzero(run_sums(abs(widened).sum(axis=0), starts))
        if n_runs >= _RUNS_PER_SHARED_SLOPE * len(widened):
            shared = widened
    return shared


def _span(directions: Array, columns: Array) -> Array:
    """Return orthonormal rows that span both, and are exactly 0 on the trials where both are."""
    rows = np.vstack([directions, columns / max(np.linalg.norm(columns), 1e-300)])
    return orth(rows.T, rcond=1e-9).T * rows.any(axis=0)
