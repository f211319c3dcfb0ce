"""The run moments of many regions that each take the mediator's place."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError
from cma_neuro.group.trials.layout import REGIONS_AT_ONCE, TrialLayout
from cma_neuro.group.trials.usable import UsableTrials, adjust_trials
from cma_neuro.mediation.core.adjusted_trials import keep_usable_runs, put_mediators
from cma_neuro.mediation.core.moments import RunMoments
from cma_neuro.mediation.estimators.identification import MIN_PARTICIPANTS


class Candidates(NamedTuple):
    names: list[str]
    moments: RunMoments  #: with the candidates on the first axis
    shared: UsableTrials  #: the trials that any of them can use
    refusals: dict[str, str]  #: why each of the others cannot be fitted


def gather_candidates(
    layout: TrialLayout, names: Sequence[str], *, center: bool, shared: UsableTrials | None = None
) -> Candidates:
    """Reduce the columns `names` to run moments. Those that share their trials go together.

    Give `shared` where the columns are a part of all candidates.
    """
    values = layout.numbers(names)
    if shared is None:
        has_any = np.isfinite(values).sum(axis=0) > 0
        shared = UsableTrials.from_stand_in(layout, has_any, center=center)
    far_out = layout.find_far_out(names)
    values[far_out] = np.nan
    trials, kept = shared.trials, shared.select_complete(values)
    missing = np.add.reduceat(~np.isfinite(kept), trials.starts, axis=1, dtype=np.int32)
    kept[np.repeat(missing > 0, trials.sizes, axis=1)] = 0  # a constant's run is passed over
    adjusted = trials.adjust(kept, in_place=True)
    products = []
    for cell, start, size in zip(trials.cells, trials.starts, trials.sizes, strict=True):
        run, block = trials.of_run(cell), adjusted[:, start : start + size]
        products.append(run.products(run.stacked @ block.T, np.square(block) @ run.weights))
    moments = put_mediators(shared.moments, trials.cells, np.stack(products, axis=-1))
    gappy = (missing > 0) & (missing < trials.sizes)
    for first in range(0, len(names), REGIONS_AT_ONCE):
        part = slice(first, first + REGIONS_AT_ONCE)
        _fill_gappy_runs(moments[part], shared, names[part], gappy[part], center=center)
    moments = keep_usable_runs(moments, binary=bool(layout.binary))

    # Where runs share slopes, a candidate with trials of its own needs all runs adjusted anew.
    apart = missing.any(axis=1) & bool(len(trials.shared))
    apart |= (moments.n_participants < MIN_PARTICIPANTS) | (not center)
    refusals = {}
    for index in np.flatnonzero(apart).tolist():
        own, column = layout.leave_out(far_out[index]), layout.column(names[index])
        try:
            alone = UsableTrials.from_mediator(own, names[index], column, center=center)
        except DataError as error:
            refusals[names[index]] = str(error).removeprefix(f"{layout.source}: ")
            continue
        if alone.n_participants < MIN_PARTICIPANTS:
            refusals[names[index]] = (
                f"a search needs at least {MIN_PARTICIPANTS} participants with a usable run."
            )
        for target, found in zip(moments.arrays, alone.moments.arrays, strict=True):
            target[..., index, :, :] = found
    usable = [index for index, name in enumerate(names) if name not in refusals]
    if refusals:
        moments = moments[np.array(usable, int)]
    return Candidates([names[index] for index in usable], moments, shared, refusals)


def _fill_gappy_runs(
    moments: RunMoments, shared: UsableTrials, names: Sequence[str], gappy: Array, *, center: bool
) -> None:
    """Put into `moments` the (candidate, run) pairs that are `gappy`, each on its own trials."""
    if not gappy.any():
        return
    layout, trials = shared.layout, shared.trials
    values = layout.numbers(names)
    counts = np.isfinite(values) & ~layout.find_far_out(names) & shared.complete
    counts[:, shared.complete] &= np.repeat(gappy, trials.sizes, axis=1)
    candidates, rows = np.nonzero(counts)
    pairs, runs = np.unique(
        candidates * shared.moments.n.size + layout.cell[rows], return_inverse=True
    )
    candidate, run, participant = np.unravel_index(pairs, moments.n.shape)
    found = adjust_trials(layout, values[counts], rows, center=center, runs=runs).moments(
        layout.run_label[None, run, participant],
        layout.covariates.of_runs[:, None, run, participant],
    )
    for target, own in zip(moments.arrays, found.arrays, strict=True):
        target[..., candidate, run, participant] = own[..., 0, :]
