"""The parameters that every estimator reports."""

from collections.abc import Sequence

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.one_way import Variances

#: Parameter name to values of the shape ``(..., replicate)``.
Estimates = dict[str, Array]

INDIRECT = ("AB_product", "AB_difference")
EFFECTS = ("delta", "A", "B", "C", "C_total", *INDIRECT)
#: The effects that are the same at any δ.
UNCONFOUNDED = ("A", "C_total")
#: Iterative estimators add this entry: 1 where they converged.
CONVERGED = "converged"


def parameters(estimates: Estimates) -> list[str]:
    return [name for name in estimates if name != CONVERGED]


def effects(delta: Array | float, a: Array, b: Array, c: Array, total: Array) -> Estimates:
    values = np.broadcast_arrays(delta, a, b, c, total, a * b, total - c)
    return dict(zip(EFFECTS, values, strict=True))


def variance_components(variances: Sequence[Variances], *, three_level: bool) -> Estimates:
    """Name the variances of A, B and C. One run each leaves no ψ² to report."""
    named = list(zip("ABC", variances, strict=True))
    psi2 = {f"psi2_{name}": each.psi2 for name, each in named if three_level}
    return psi2 | {f"lambda2_{name}": each.lambda2 for name, each in named}


def concatenate(parts: Sequence[Estimates], axis: int = -1) -> Estimates:
    """Join batches. A batch that drew only one-run participants has no ψ², which is then 0."""
    names = max(parts, key=len)
    return {
        name: np.concatenate([part.get(name, np.zeros_like(part["A"])) for part in parts], axis)
        for name in names
    }
