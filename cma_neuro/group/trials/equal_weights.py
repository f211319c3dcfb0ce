"""When both conditions must count alike in B.

Least squares leans to the commoner condition. That costs nothing where they have one slope, and is
more precise. Otherwise A × B would not be the mean of the two conditions' indirect effects.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtr

from cma_neuro.errors import DataError
from cma_neuro.group.trials.candidates import gather_candidates
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.mediation.core.inference import LEVEL
from cma_neuro.mediation.core.moments import RunFits, RunMoments
from cma_neuro.mediation.estimators.identification import MIN_PARTICIPANTS

#: A rarer condition with this share of the trials has nearly half of the weight anyway.
_BALANCED = 0.45


def weigh_conditions(layout: TrialLayout, mediators: Sequence[str]) -> TrialLayout:
    """Give rare and common conditions equal weights, if B differs between them for any mediator.

    It always does for an outcome with two values, as a chance near a half moves most easily.
    """
    _, counts = np.unique(layout.treatment[layout.asked], return_counts=True)
    if len(counts) != 2 or counts.min() >= _BALANCED * counts.sum():
        return layout
    weighted = replace(layout, design=replace(layout.design, equal_weights=True))
    if layout.binary or (mediators and _weights_change_b(layout, weighted, mediators)):
        return weighted
    return layout


def _weights_change_b(plain: TrialLayout, weighted: TrialLayout, mediators: Sequence[str]) -> bool:
    """Test the participants' mean change of B, with Bonferroni's correction over the mediators."""
    try:
        before, after = (_fit_runs(layout, mediators) for layout in (plain, weighted))
    except DataError:  # the fit itself says why
        return False
    if before.b.shape != after.b.shape or not before.b.size:
        return False
    n_runs = before.present.sum(axis=1)
    changes = np.ma.divide((after.b - before.b).sum(axis=1), n_runs)
    count = changes.count(axis=1)
    if count.max() < MIN_PARTICIPANTS:
        return False
    t = changes.mean(axis=1) / changes.std(axis=1, ddof=1) * np.sqrt(count)
    return bool(np.any(2 * stdtr(count - 1, -abs(t.filled(0))) < LEVEL / len(count)))


def _fit_runs(layout: TrialLayout, mediators: Sequence[str]) -> RunFits:
    layout = replace(layout, ordered=False, summaries={})  # B needs neither
    if len(mediators) > 1:
        return RunFits.from_moments(gather_candidates(layout, mediators, center=True).moments)
    data = UsableTrials.from_mediator(
        layout, mediators[0], layout.column(mediators[0]), center=True
    )
    return RunFits.from_moments(RunMoments.stack([data.moments]))
