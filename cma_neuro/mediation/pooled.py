"""Designs in which no participant has rows enough for a fit of their own.

With a few condition means a person, or one row each, all rows are one least-squares fit: the
paper's single-level model. Each participant's share of its cross-products is kept apart, so that a
jackknife or a bootstrap over people is again a matter of weights.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.adjustment import (
    NEGLIGIBLE,
    AdjustedTrials,
    DesignTerm,
    orthonormalise,
    repeat_for_trials,
    residuals,
    run_starts,
    run_sums,
)
from cma_neuro.mediation.moments import RunMoments


@dataclass(frozen=True)
class PooledTrials(AdjustedTrials):
    """Adjusted rows whose "runs" are the participants, and whose slopes are all `shared`."""

    design: str  #: "conditions" or "people"
    raw: Array  #: the columns before they were adjusted

    @classmethod
    def from_rows(
        cls,
        columns: Mapping[str, Array],
        covariates: Array,
        person: Array,
        n_people: int,
        design: str,
        terms: Sequence[DesignTerm] = (),
    ) -> "PooledTrials":
        """Take the means and covariates out of the columns, and the `terms` but for Z's share."""
        starts, raw, whole = run_starts(person), np.stack(list(columns.values())), np.zeros(1, int)
        ones, nothing = np.ones((1, len(person))), raw[:0]

        def span(values: Array, taken: list[Array]) -> list[Array]:
            return orthonormalise(_compare(values, starts, design), taken, whole)

        shared = span(np.vstack([ones, covariates]), [])
        for term in terms:
            shared += span(term.columns, [*shared, *span(raw[:1], shared)])
        directions = np.array([x for x in shared if x.any()]).reshape(-1, len(person))
        grid = person[starts], (1, n_people)
        rows = cls(
            tuple(columns), raw, nothing, directions, ones[0], nothing, starts, *grid, design, raw
        )
        return replace(rows, values=rows.adjust(raw))

    def adjust(self, values: Array, *, treatment: bool = False, in_place: bool = False) -> Array:
        """Take the same out of further columns, and if asked the treatment too. Gaps stay NaN."""
        directions = self.shared
        if treatment:
            directions = np.vstack([directions, self.values[0] / np.linalg.norm(self.values[0])])
        adjusted = values if in_place else np.empty(values.shape)
        adjusted[:] = residuals(_compare(values, self.starts, self.design), directions)
        return adjusted

    def moments(self, label: Array, covariates: Array) -> RunMoments:
        """Sum each participant's cross-products."""
        return self._sum_products(self.values[:, None])[0]

    def moments_with(self, candidates: Array) -> RunMoments:
        """Put each of the (column, row) `candidates` in M's place, on the rows that it has."""
        known = np.isfinite(candidates)
        values = np.repeat(self.values[:, None], len(candidates), axis=1)
        values[1] = self.adjust(candidates)
        gappy = ~known.all(axis=1)
        for row in {*range(len(values))} - {1}:
            values[row, gappy] = self.adjust(np.where(known[gappy], self.raw[row], np.nan))
        return self._sum_products(values)

    def _sum_products(self, values: Array) -> RunMoments:
        """Sum the products of (column, data set, row) `values`, in which a gap is NaN."""
        known, values = np.isfinite(values[1]), np.nan_to_num(values)
        n = self.on_grid(self.run_sums(known * 1.0))
        # A person's own mean takes one degree of freedom, and averaging their rows leaves one.
        absorbed = np.maximum(n - 1, 0) if self.design == "people" else np.minimum(n, 1)
        absorbed += len(self.shared) * n / np.maximum(n.sum(axis=-1, keepdims=True), 1)
        products = self.on_grid(np.stack([self.run_sums(row * values) for row in values]))
        zero = np.zeros_like(n)
        return RunMoments(
            self.columns,
            n,
            absorbed,
            products,
            sham_products=np.zeros(products.shape),
            n_shams=zero,
            treatment_lag=zero,
            label=zero,
            covariates=zero[None][:0],
            design=self.design,
        )


def _compare(values: Array, starts: Array, design: str) -> Array:
    """Keep what the design compares: the rows about each person's mean, or else those means.

    A person's mean is spread over their rows so that it counts once, however many they have.
    """
    known = np.isfinite(values)
    values = np.where(known, values, 0).astype(float)
    counts, sums = (
        repeat_for_trials(run_sums(x, starts), starts, x.shape[-1]) for x in (known * 1.0, values)
    )
    means = sums / np.where(known, counts, np.nan)
    if design == "people":
        return means / np.sqrt(np.maximum(counts, 1))
    deviations = values - means
    return deviations * (deviations**2 > NEGLIGIBLE * means**2)
