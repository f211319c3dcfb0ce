"""Each run's paths and their slopes, for a numeric moderator W that changes from trial to trial.

    M ~ W + Z + ZW,    R ~ W + Z + ZW + M + MW

W is centred within the run, so that only differences between its trials count.
"""

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.adjusted_trials import AdjustedTrials
from cma_neuro.mediation.core.design_terms import DesignTerm
from cma_neuro.mediation.core.moments import M, R, Z
from cma_neuro.mediation.core.within_runs import MIN_RESIDUAL_DF
from cma_neuro.mediation.estimators.moderated_paths import Paths, mixed_mean, variance_ratio


def run_interactions(
    variables: Array,
    covariates: Array,
    terms: list[DesignTerm],
    cell: Array,
    shape: tuple[int, int],
) -> tuple[Paths, Array]:
    """Fit each run's paths, shaped (value or slope, run, participant); mark the runs with any.

    `variables` are Z, M, R and W of complete trials, and `covariates` include W.
    """
    means = np.stack([np.bincount(cell, row) for row in variables])[:, cell]
    z, m, r, w = variables - means / np.bincount(cell)[cell]
    columns = {Z: z, "ZW": z * w, M: m, "MW": m * w, R: r}
    trials = AdjustedTrials.from_columns(
        columns, covariates, cell, shape, center=True, design=terms, n_effects=2
    )
    products = np.moveaxis(trials.run_sums(trials.values * trials.values[:, None]), -1, 0)
    leverage = np.square(trials.basis).sum(axis=0)

    design = products[:, :-1, :-1]
    norms = np.sqrt(np.einsum("raa->ra", design))
    norms[norms == 0] = 1
    usable = np.linalg.eigvalsh(design / norms[:, None] / norms[..., None])[:, 0] > 1e-9
    usable &= trials.sizes - trials.run_sums(leverage).round() - 4 >= MIN_RESIDUAL_DF
    products[~usable] = np.eye(len(columns))

    def regress(target: str, n_predictors: int) -> tuple[Array, Array, Array]:
        """Return the slopes, the residual variance, and the slope of its logarithm on W."""
        index, predictors = trials.columns.index(target), trials.values[:n_predictors]
        inverse = np.linalg.inv(products[:, :n_predictors, :n_predictors])
        slopes = np.einsum("rab,rb->ar", inverse, products[:, :n_predictors, index])
        residual = trials.values[index] - (slopes.repeat(trials.sizes, 1) * predictors).sum(axis=0)
        own = np.einsum("at,tab,bt->t", predictors, inverse.repeat(trials.sizes, 0), predictors)
        # A trial at an extreme of W is fitted more closely, which is no sign of less noise.
        free, squares = 1 - leverage - own, residual**2
        variance = trials.run_sums(squares) / trials.run_sums(free)
        offset = w - (trials.run_sums(free * w) / trials.run_sums(free)).repeat(trials.sizes)
        change = trials.run_sums(squares * offset) / trials.run_sums(free * offset**2)
        return slopes, variance, change / np.where(variance > 0, variance, np.inf)

    (a, noise_m, change_m), (total, *_) = regress(M, 2), regress(R, 2)
    slopes, noise_r, change_r = regress(R, 4)
    k = np.sqrt(noise_r / noise_m) * np.stack([np.ones(len(usable)), (change_r - change_m) / 2])
    x = np.stack([k[0] * a[0], k[0] * a[1] + k[1] * a[0]])
    paths = (a, slopes[2:], k, slopes[:2], x, total)
    on_grid = (trials.on_grid(np.where(usable, values, 0)) for values in paths)
    return Paths(*on_grid), trials.on_grid(usable) > 0


def population_paths(runs: Paths, present: Array, weights: Array) -> Paths:
    """Fit a mixed model of each value and slope. A slope and its bias are weighed alike."""

    def means(values: Array, weighed_as: Array) -> Array:
        pairs = zip(values, weighed_as, strict=True)
        return np.stack(
            [mixed_mean(x, present, weights, variance_ratio(y, present)) for x, y in pairs]
        )

    return Paths(*map(means, runs, runs._replace(k=runs.b, x=runs.c)))
