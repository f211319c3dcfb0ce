"""Confounds that were listed in another order than the series, as an unsorted glob gives them."""

from collections.abc import Mapping

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import listing
from cma_neuro.glm.effects import orthonormal
from cma_neuro.participant.region_fit import RegionFit

#: Another run's confounds fit clearly better if they explain this much more of the variance.
_CLEAR_GAIN = 0.2


def swapped_confounds(fits: Mapping[str, RegionFit]) -> list[str]:
    """A warning if some runs' series follow the confounds of another run of their length.

    Steps between volumes are compared, since any two slow drifts correlate.
    """
    bases = {
        label: orthonormal(np.diff(list(regressors.values())).T)
        for label, fit in fits.items()
        if len(fits) > 1 and (regressors := fit.model.confounds.regressors)
    }
    found = []
    for label in bases:
        steps = np.nan_to_num(np.diff(fits[label].series, axis=0))
        shares = {x: _explained(steps, y) for x, y in bases.items() if len(y) == len(steps)}
        best = max(shares, key=shares.__getitem__)
        if shares[best] > shares[label] + _CLEAR_GAIN:
            found.append(f"{label} follows those of {best}")
    if not found:
        return []
    return [
        f"Some series follow another run's confounds far better than their own: {listing(found)}. "
        "Give the confounds in the order of the series."
    ]


def _explained(steps: Array, basis: Array) -> float:
    """The share of the steps' variance in the span of `basis`, less its share by chance."""
    share = np.sum((basis.T @ steps) ** 2) / (np.sum(steps**2) or np.inf)
    return float(share - basis.shape[1] / len(basis))
