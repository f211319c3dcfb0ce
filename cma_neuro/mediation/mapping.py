"""The few statistics of a brain map, with jackknife standard errors."""

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation import noise_corrected, two_stage
from cma_neuro.mediation.identification import assess
from cma_neuro.mediation.moments import RunFits, RunMoments, tau_from_delta
from cma_neuro.mediation.multiplicity import joint_z, z_from_t
from cma_neuro.mediation.resampling import jackknife_se, whole_and_jackknife_weights
from cma_neuro.mediation.totals import Totals

MAP_STATISTICS = ("A", "B", "C", "AB", "delta", "z")


def map_mediators(moments: RunMoments, methods: tuple[str, ...], delta: float | None) -> Array:
    """A row for each method's `MAP_STATISTICS`, then one for the verdict's code.

    A mediator that fewer than half of the participants have, or fewer than three, is NaN.
    """
    n_participants = moments.n.shape[-1]
    n = moments.n.any(axis=-2).sum(axis=-1)
    testable = (n >= 3) & (2 * n >= n_participants)
    result = np.full((len(methods) * len(MAP_STATISTICS) + 1, len(n)), np.nan)
    if not testable.any():
        return result
    fits = RunFits.from_moments(moments if testable.all() else moments[testable])
    totals = Totals.from_fits(fits, whole_and_jackknife_weights(n_participants))

    def z(replicates: Array) -> Array:
        return z_from_t(replicates[:, 0] / jackknife_se(replicates[:, 1:]), n[testable] - 1)

    rows = []
    with np.errstate(all="ignore"):
        levels = noise_corrected.Levels.from_totals(totals)
        evidence = assess(fits, levels)
        whole = totals.first_replicate()
        z_a = z(two_stage.population_mean(totals.model("A")))
        for method in methods:
            assumed = 0.0 if method == "kkb" else delta
            point = two_stage.population_effects(
                whole, evidence.delta[:, None] if assumed is None else assumed
            )
            if assumed is None:
                b = noise_corrected.score_of_b(totals, levels)
            else:
                b = two_stage.population_mean(totals.model("B", tau_from_delta(assumed)))
            rows += [point[name][:, 0] for name in ("A", "B", "C", "AB_product", "delta")]
            rows.append(joint_z(z_a, z(b)))
    result[:, testable] = [*rows, evidence.verdict]
    return result
