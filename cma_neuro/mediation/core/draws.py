"""What every analysis hands to inference: values by parameter, term and replicate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.confounding import Confounding
from cma_neuro.mediation.core.estimates import CONVERGED, EFFECTS, Estimates, parameters
from cma_neuro.mediation.core.resampling import Scheme


@dataclass(frozen=True)
class Draws:
    """The estimates of some terms, and what shows their uncertainty.

    A term is a mediator, a moderator's level, or a point on a curve.
    """

    parameters: tuple[str, ...]
    estimates: Array  #: (parameter, term)
    replicates: Array  #: (parameter, term, replicate); NaN where one could not be fitted
    size: Array  #: of each term: the number of independent units that it rests on
    scheme: Scheme = "jackknife"
    #: The uncertainty that the replicates leave out. It has one model, or one for each term.
    confounding: Confounding | None = None
    #: (parameter, term, source): the estimates with that source of `confounding` one `STEP` higher.
    shifted: Array | None = None
    standard_errors: Array | None = None  #: (parameter, term), where a formula replaces replicates
    #: Every parameter gets a plain t interval: δ is no correlation here, and A × B no product.
    is_linear: bool = False

    @classmethod
    def from_estimates(
        cls,
        whole: Estimates,
        replicated: Estimates | None,
        size: Array | float,
        scheme: Scheme = "jackknife",
    ) -> "Draws":
        """Collect an estimator's answers, which have any terms on their first axis.

        A jackknife's start with the whole sample's once more, which is dropped.
        """
        names, n_terms = tuple(parameters(whole)), np.size(whole["A"])
        estimates = _stack(whole, names, n_terms)
        replicates = estimates[..., :0]
        if replicated is not None:
            replicates = _stack(replicated, names, n_terms)
            converged = np.reshape(replicated.get(CONVERGED, np.ones(n_terms)), (n_terms, -1)) != 0
            replicates = np.where(converged & np.isfinite(replicates), replicates, np.nan)
            replicates = replicates[..., 1:] if scheme == "jackknife" else replicates
        return cls(names, estimates[..., 0], replicates, np.broadcast_to(size, n_terms), scheme)

    def with_confounding(self, confounding: Confounding, shifted: Estimates) -> "Draws":
        """Add the confounding's uncertainty. `shifted` has the sources on its last axis."""
        values = _stack(shifted, self.parameters, len(self.size))
        return replace(self, confounding=confounding, shifted=values)

    @classmethod
    def concatenate(cls, many: Sequence["Draws"]) -> "Draws":
        """Put the terms of several that were drawn alike one after the other."""
        arrays: dict[str, Any] = {
            name: np.concatenate([each._arrays[name] for each in many], axis=1)
            for name in many[0]._arrays
        }
        sources = [each.confounding for each in many if each.confounding]
        return replace(
            many[0],
            **arrays,
            size=np.concatenate([each.size for each in many]),
            confounding=Confounding.concatenate(sources) if sources else None,
        )

    @property
    def n_failed(self) -> int:
        """The number of replicates, over all terms, that lack an effect."""
        effects = self.replicates[np.isin(self.parameters, EFFECTS)]
        return int(np.isnan(effects).any(axis=0).sum())

    def only(self, names: Sequence[str]) -> "Draws":
        """Keep these parameters. A × B needs A and B beside it, unless the draws are linear."""
        index = [self.parameters.index(name) for name in names]
        arrays = {name: values[index] for name, values in self._arrays.items()}
        return replace(self, parameters=tuple(names), **arrays)

    def term(self, index: int) -> "Draws":
        """Keep one of a single model's terms."""
        arrays = {name: values[:, [index]] for name, values in self._arrays.items()}
        return replace(self, size=self.size[[index]], **arrays)

    def contrast(self, weights: Array, size: float) -> "Draws":
        """Make a term of each row of `weights`: a sum, difference or slope of one model's terms."""
        return replace(
            self,
            estimates=self.estimates @ weights.T,
            replicates=weights @ self.replicates,
            shifted=None if self.shifted is None else weights @ self.shifted,
            size=np.full(len(weights), size),
            is_linear=True,
        )

    @property
    def _arrays(self) -> dict[str, Any]:
        """The fields whose first axes are (parameter, term)."""
        names = ("estimates", "replicates", "shifted", "standard_errors")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


def _stack(estimates: Estimates, names: Sequence[str], n_terms: int) -> Array:
    absent = np.zeros_like(estimates["A"])  # replicates with one run each have no ψ²
    return np.stack([estimates.get(name, absent).reshape(n_terms, -1) for name in names])
