"""nc's δ along a moderator: one for all its levels, unless the data speak against that."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.confounding import Confounding
from cma_neuro.mediation.core.moments import RunMoments
from cma_neuro.mediation.core.resampling import Scheme, jackknife_covariance
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators import noise_corrected
from cma_neuro.mediation.estimators.identification import MIN_PARTICIPANTS
from cma_neuro.mediation.estimators.levels import solve_ratio
from cma_neuro.mediation.estimators.moderated_paths import Grouping

#: δ is shared unless its test gives less than this. A chance difference in δ shows as one in B, so
#: this is also about how many false differences the choice adds.
SEPARATE_P = 0.005


class ModeratedTau(NamedTuple):
    """τ as a function of the moderator."""

    confounding: Confounding  #: with a source for each group
    loadings: Array  #: (coefficient, source): turns their τ into coefficients, as in `Paths`
    p_same: float  #: of the test that all groups have one δ; NaN where a group is too small


def fit_moderated_tau(
    moments: RunMoments, grouping: Grouping, weights: Array, scheme: Scheme
) -> ModeratedTau:
    """Solve nc's equation along a moderator, which must be among the covariates of `moments`.

    The first row of `weights` is the whole sample.
    """
    groups = [Sample(moments.drop_runs(~runs)) for runs in grouping.member]
    p_same, loadings = _same_delta_p(groups), np.eye(len(groups))
    if not p_same < SEPARATE_P:
        groups = [Sample(moments)] * len(groups)
        loadings = loadings[[0] * len(groups)]
        if grouping.position is not None:
            loadings[1] = 0
    elif grouping.position is not None:  # the line through the two halves
        middles = [grouping.position[each.moments.n > 0].mean() for each in groups]
        loadings = np.linalg.inv(np.column_stack([np.ones(2), middles]))

    numerator, denominator = _equations(groups, weights)[:, :, None]
    tau = solve_ratio(numerator[..., 0], denominator[..., 0])
    sizes = np.array([[noise_corrected.count_compared(group)] for group in groups])
    confounding = Confounding.from_equations(tau, numerator, denominator, scheme, sizes)
    return ModeratedTau(confounding, loadings, p_same)


def _equations(groups: list[Sample], weights: Array) -> Array:
    """Return τ's numerator and denominator, shaped (2, group, replicate)."""
    equations = (noise_corrected.levels(group.resampled(weights)).combine() for group in groups)
    return np.stack([[top[0], bottom[0, 0]] for top, bottom in equations], axis=1)


def _same_delta_p(groups: list[Sample]) -> float:
    """Compare how far each group's equation misses the common τ, as Hansen's test does."""
    smallest = min(int(group.moments.n_participants) for group in groups)
    if smallest < MIN_PARTICIPANTS:
        return np.nan
    numerators, denominators = _equations(groups, groups[0].jackknife.weights)
    common = solve_ratio(numerators[:, 0].sum(), denominators[:, 0].sum())
    # Misses in proportion to the denominators would only mean another common τ.
    contrasts = np.linalg.svd(denominators[:, :1].T)[2][1:] @ (numerators - common * denominators)
    covariance = jackknife_covariance(contrasts[:, None, 1:], contrasts[:, 1:])
    if not np.isfinite(covariance).all():
        return np.nan
    statistic = contrasts[:, 0] @ np.linalg.pinv(covariance) @ contrasts[:, 0]
    return float(fdtrc(len(contrasts), smallest - 1, statistic / len(contrasts)))
