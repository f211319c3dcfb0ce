"""Each region's slope on the outcome, beyond the activity that the background regions share.

That activity is the leading principal components of their correlation matrix, averaged over
participants. A participant's runs are pooled. Columns come without the treatment and covariates.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array

_MOST_COMPONENTS = 50
#: A participant's scores may use up this share of their degrees of freedom.
_SCORES_SHARE = 0.25
_MIN_RESIDUAL_DF = 2


class RegionSlopes(NamedTuple):
    standardised: Array  #: (region, participant); NaN where a participant lacks the region
    units: Array  #: what turns a standardised slope into outcome per unit of the region
    #: The cosine of a region's loadings with the outcome's, beyond the first component.
    #: It is high for two regions of one network.
    likeness: Array

    def select(self, regions: Array) -> "RegionSlopes":
        return RegionSlopes(*(values[regions] for values in self))


def n_components(n_regions: int) -> int:
    return min(round(2 * n_regions**0.5), _MOST_COMPONENTS)


class Regions:
    """The trials of many regions and of the outcome, standardised for each participant.

    `values` has the outcome as its last row and NaN in a region's gaps, and is scaled in place.
    Each participant has a block of `n_trials` columns, with `df` degrees of freedom left.
    """

    def __init__(self, values: Array, n_trials: Array, df: Array) -> None:
        self.blocks, self.df = np.hsplit(values, np.cumsum(n_trials)[:-1]), df
        self.known = [np.isfinite(block[:-1]) for block in self.blocks]
        self.spreads = np.stack(list(map(_standardise, self.blocks)), axis=-1)
        self.correlations = values @ values.T / len(df)
        self.own_products = list(map(_own_products, self.blocks))


class _Components(NamedTuple):
    weights: Array  #: (region, component)
    strengths: Array
    loadings: Array  #: of each region and, last, of the outcome


def _components(correlations: Array, members: Array) -> _Components:
    index = np.flatnonzero(members)
    strengths, directions = np.linalg.eigh(correlations[np.ix_(index, index)])
    strongest = np.flatnonzero(strengths > 1e-8)[::-1][: n_components(len(index))]
    weights = np.zeros((len(members), len(strongest)))
    weights[index] = directions[:, strongest]
    loadings = correlations[:, :-1] @ weights / np.sqrt(strengths[strongest])
    return _Components(weights, strengths[strongest], loadings)


class Scores:
    """The activity that the `members` of some regions share. Any number of mediators can use it.

    A trial's score sums over the members that it has, so no value is made up for a gap.
    """

    def __init__(self, regions: Regions, members: Array) -> None:
        self.regions, self.members = regions, members
        self.weights, self.strengths, self.loadings = _components(regions.correlations, members)
        self._loadings_without: dict[int, Array] = {}
        self.of_trials = [self.weights.T @ block[:-1] for block in regions.blocks]
        pairs = zip(regions.blocks, self.of_trials, strict=True)
        self._products = [block @ scores.T for block, scores in pairs]

    def covariance_beyond(self, rows: Sequence[int]) -> Array:
        """Return the covariance of the regions at `rows` with all regions, without the scores."""
        rows = list(rows)
        return self.regions.correlations[rows, :-1] - self.loadings[rows] @ self.loadings[:-1].T

    def loadings_without(self, row: int) -> Array:
        """Return the loadings on the scores that all members but the one at `row` make.

        Scores that held it would explain too much of it, and set it against its neighbours.
        """
        if self.members[row] and row not in self._loadings_without:
            others = self.members & (np.arange(len(self.members)) != row)
            self._loadings_without[row] = _components(self.regions.correlations, others).loadings
        return self._loadings_without.get(row, self.loadings)

    def correlations_beyond(self, row: int) -> Array:
        """Return the correlation of the region at `row` with each region, without the scores."""
        correlations, loadings = self.regions.correlations, self.loadings_without(row)
        variances = correlations.diagonal() - np.square(loadings).sum(axis=1)
        pair = [row, -1]
        covariances = correlations[pair] - loadings[pair] @ loadings.T
        return covariances / np.sqrt(np.outer(variances[pair], variances))

    def slopes(self, held: Sequence[int] = ()) -> RegionSlopes:
        """Fit each region in the mediator's place, and leave it out of the scores meanwhile.

        The regions at `held` are mediators, which stay in the model for all the others.
        """
        regions, held = self.regions, list(held)
        slopes = np.full((len(self.weights), len(regions.df)), np.nan)
        for person, block in enumerate(regions.blocks):
            for chosen, trials in _group_by_gaps(regions.known[person], held):
                df = regions.df[person] * trials.sum() / max(len(trials), 1)
                count = n_scores(df, len(self.strengths), len(held))
                if count is None:
                    continue
                scores, products = self.of_trials[person][:count], self._products[person][:, :count]
                if trials.all():
                    own, weights = regions.own_products[person], self.weights[:, :count]
                    found = _slopes(block, own, scores, products, weights, held)
                    slopes[chosen, person] = found[chosen]
                else:
                    slopes[chosen, person] = self._slopes_with_gaps(
                        block, scores, chosen, trials, held
                    )
        slopes[~(regions.spreads[:-1] > 0)] = np.nan
        with np.errstate(all="ignore"):
            units = regions.spreads[-1] / regions.spreads[:-1]
            return RegionSlopes(slopes, units, self._likeness(slopes, held))

    def _slopes_with_gaps(
        self, block: Array, scores: Array, chosen: Array, trials: Array, held: list[int]
    ) -> Array:
        """Fit the `chosen` regions, on the `trials` that they and the mediators have."""
        rows = np.union1d(chosen, np.array(held, int))
        part, scores = block[np.ix_(np.append(rows, -1), trials)], scores[:, trials]
        weights, places = self.weights[rows, : len(scores)], list(rows.searchsorted(held))
        found = _slopes(part, _own_products(part), scores, part @ scores.T, weights, places)
        return found[rows.searchsorted(chosen)]

    def _likeness(self, slopes: Array, held: list[int]) -> Array:
        means = np.nansum(slopes, axis=1) / np.isfinite(slopes).sum(axis=1)
        own, outcome = self.loadings[:-1, 1:], self.loadings[-1, 1:]
        # What a region passes on to the outcome must not count as their being alike.
        passed_on = np.nan_to_num(means)[:, None] * own
        rest = outcome - passed_on[held].sum(axis=0) - passed_on
        rest[held] += passed_on[held]
        cosine = (own * rest).sum(axis=1) / np.sqrt((own**2).sum(axis=1) * (rest**2).sum(axis=1))
        return np.nan_to_num(cosine)


def n_scores(df: float, n_available: int, n_held: int = 0) -> int | None:
    """Count the scores that `df` degrees of freedom can afford; None if they give no slope."""
    count = int(df * _SCORES_SHARE)
    return min(count, n_available) if df - count - n_held - 1 >= _MIN_RESIDUAL_DF else None


def _standardise(block: Array) -> Array:
    """Scale each row in place so that products are correlations; return the rows' spreads."""
    missing = np.isnan(block)
    block[missing] = 0
    spread = np.sqrt(np.einsum("rt,rt->r", block, block) / np.maximum((~missing).sum(axis=1), 1))
    block /= np.where(spread > 0, spread, 1)[:, None] * np.sqrt(max(block.shape[1], 1))
    return spread


def _group_by_gaps(known: Array, held: list[int]) -> Iterator[tuple[Array, Array]]:
    """Yield regions that lack the same trials, and the trials that they and the mediators have."""
    if known.all():
        yield np.arange(len(known)), known[0]
        return
    known = known & known[held].all(axis=0)
    groups: dict[bytes, list[int]] = {}
    for region, trials in enumerate(known):
        groups.setdefault(trials.tobytes(), []).append(region)
    for regions in groups.values():
        yield np.array(regions), known[regions[0]]


def _own_products(block: Array) -> tuple[Array, Array]:
    """Return each region's product with itself, and with the outcome in the last row."""
    regions = block[:-1]
    return np.einsum("rt,rt->r", regions, regions), regions @ block[-1]


def _slopes(
    block: Array,
    own_products: tuple[Array, Array],
    scores: Array,
    products: Array,
    weights: Array,
    held: list[int],
) -> Array:
    """Fit one participant's slopes, from the rows of regions and outcome and the scores S.

    With region x among the scores S = X w, the model R ~ x + (S − x w) spans what R ~ x + S does.
    If the latter has the coefficients β and γ, the former's slope on x is β + w γ.
    """
    (squares, with_outcome), count = own_products, len(scores)
    model = np.vstack([scores, block[held]])
    products = np.hstack([products, block @ block[held].T])
    # A trace of ridge lets through a score that this participant's regions leave empty.
    coefficients = products @ np.linalg.inv(model @ model.T + 1e-12 * np.eye(len(model)))
    own = squares - np.einsum("rk,rk->r", products[:-1], coefficients[:-1])
    # A region that the scores hold in full has no slope of its own to measure.
    own = np.where(own > 1e-9 * squares, own, np.nan)
    beta = (with_outcome - products[:-1] @ coefficients[-1]) / own
    gamma = coefficients[-1] - beta[:, None] * coefficients[:-1]
    beta[held], gamma[held] = coefficients[-1, count:], coefficients[-1]
    return beta + np.einsum("rk,rk->r", weights, gamma[:, :count])
