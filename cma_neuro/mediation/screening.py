"""Test statistics for many mediators at once."""

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.estimates import Estimates
from cma_neuro.mediation.noise_corrected import Levels, score_of_b
from cma_neuro.mediation.totals import Totals

#: The effects that get a t statistic of their own. AB's comes from those of A and B.
PATHS = ("A", "B", "C", "C_total")


def path_statistics(
    estimates: Estimates, totals: Totals, *, noise_corrected: bool
) -> dict[str, Array]:
    """For each path, a statistic that is 0 under its null. The whole sample is replicate 0."""
    statistics = {name: estimates[name] for name in PATHS}
    if noise_corrected:
        with np.errstate(all="ignore"):
            statistics["B"] = score_of_b(totals, Levels.from_totals(totals))
    return statistics
