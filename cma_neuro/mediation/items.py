"""The stimuli as a sample from their population.

Stimuli that participants share do two things, and more participants average neither away. What a
picture does to both the mediator and the outcome passes for B, so each one's own effect is taken
out. And the pictures of one condition differ from the other's by chance, so the variance of those
effects (by Henderson's third method) widens the intervals of the treatment's effects.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # its sparse and linalg are slow to import, and load when first used

from cma_neuro.arrays import Array
from cma_neuro.mediation.inference import Draws
from cma_neuro.mediation.mixed_model import EFFECTS, UNCONFOUNDED
from cma_neuro.mediation.moments import M, R, RunMoments, Z

#: So many participants must have seen a stimulus for it to get an effect of its own, and for it to
#: get its own slope on the treatment too.
MIN_VIEWERS, _MIN_VIEWERS_FOR_SLOPE = 2, 6


class ItemErrors(NamedTuple):
    """What the stimuli add to the uncertainty of some terms, which are on the first axis."""

    a: Array  #: (term, source): the errors of A, from independent sources of variance 1
    total: Array  #: the same for the total effect
    df: Array
    #: Fitting the stimuli shrinks the differences between participants. These factors undo that,
    #: for the slopes on the treatment and for all else.
    slope_widening: Array
    widening: Array

    def select(self, terms: slice | Array) -> "ItemErrors":
        """Keep these terms."""
        return ItemErrors(*(values[terms] for values in self))

    def put(self, term: int, errors: "ItemErrors") -> None:
        """Replace one term's errors by those of a model that has no other."""
        for target, own in zip(self, errors, strict=True):
            target[term] = own[0]

    def widen(self, draws: Draws, *, joint: bool) -> Draws:
        """Add these errors to `draws`. The terms of a `joint` model share one direct effect."""
        indirect = draws.estimates[draws.parameters.index("B"), :, None] * self.a
        shifts = {"A": self.a, "C_total": self.total}
        shifts |= {"AB_product": indirect, "AB_difference": indirect}
        shifts["C"] = self.total - (indirect.sum(axis=0) if joint else indirect)
        replicates = draws.replicates.copy()
        for name in set(EFFECTS) & set(draws.parameters) - {"delta"}:
            row = draws.parameters.index(name)
            factor = self.slope_widening if name in UNCONFOUNDED else self.widening
            replicates[row] += (factor - 1)[:, None] * (
                replicates[row] - draws.estimates[row, :, None]
            )
        return replace(
            draws,
            replicates=replicates,
            item_shifts=np.array([shifts.get(name, 0 * self.a) for name in draws.parameters]),
            item_df=np.broadcast_to(self.df, draws.estimates.shape),
        )


class ItemModel(NamedTuple):
    """How the coordinates of a column along the stimuli's directions show in its slope on Z."""

    #: Of each direction: 0 if it is of the stimuli's own effects, and 1 if of their slopes.
    kind: Array
    #: Of each kind: the variance of the slope on Z, per unit of its coordinates' sum of squares.
    leverage: Array
    slope_widening: float
    coordinates: Array  #: (column, direction): of the columns that were fitted

    def measure(self, moments: RunMoments, mediators: Sequence[str] = (M,)) -> ItemErrors:
        """Estimate the errors of the one model that has these `mediators` among its columns."""
        names = [*mediators, R]
        rows = [moments.columns.index(name) for name in names]
        return self._measure(self.coordinates[None, rows], moments, names)

    def measure_candidates(self, moments: RunMoments, along_shared: Array) -> ItemErrors:
        """Estimate each candidate's errors, from its coordinates along all shared directions."""
        own = along_shared[:, -len(self.kind) :]
        outcome = np.broadcast_to(self.coordinates[moments.columns.index(R)], own.shape)
        return self._measure(np.stack([own, outcome], axis=1), moments, [M, R])

    @np.errstate(all="ignore")
    def _measure(self, coordinates: Array, moments: RunMoments, names: Sequence[str]) -> ItemErrors:
        """Take the (model, column, direction) `coordinates` of the mediators and the outcome."""

        def pool(values: Array) -> Array:
            return values.sum(axis=(-2, -1)).reshape(-1)

        def noise_squares(name: str) -> Array:
            along = pool(moments.product(Z, name))
            return pool(moments.product(name, name)) - along**2 / pool(moments.product(Z, Z))

        before = pool(moments.n - moments.absorbed) - 1
        after = np.maximum(before - len(self.kind), 1)
        noise = (np.array([noise_squares(name) for name in names]) / after).T[..., None]
        ranks = np.bincount(self.kind, minlength=len(self.leverage))
        squares = np.square(coordinates) @ np.eye(len(ranks))[self.kind]
        beyond_noise = np.fmax(1 - ranks * noise / squares, 0)
        shifts = coordinates * np.sqrt(self.leverage * beyond_noise)[..., self.kind]
        # As many sources as columns have the same covariance.
        padded = np.concatenate([shifts, np.zeros((*shifts.shape[:2], len(names)))], axis=-1)
        sources = np.linalg.qr(padded.swapaxes(1, 2)).R.swapaxes(1, 2)
        a = sources[:, :-1].reshape(-1, len(names))
        ones, df = np.ones(len(a)), ranks[np.argmax(ranks * self.leverage)]
        widenings = self.slope_widening * ones, np.sqrt(before / after) * ones
        return ItemErrors(a, sources[:, -1] * ones[:, None], df * ones, *widenings)


def fit_items(
    columns: Sequence[Array],
    item: Array,
    run: Array,
    person: Array,
    basis: Sequence[Array],
    shared: Array,
) -> tuple[Array, ItemModel | None]:
    """Span the stimuli's effects, but for the part that is the treatment's mean effect.

    Parameters
    ----------
    columns : (trial,) arrays
        The treatment comes first.
    item, run, person : (trial,) arrays
        Each is numbered from 0. A trial without a stimulus has −1.
    basis, shared
        What is taken out already: orthonormal within each run, and over the study.

    Returns
    -------
    shared : (direction, trial) array
        With the stimuli's directions added, which are orthogonal to the treatment too.
    model
        None if there are no such directions.
    """
    treatment = columns[0]
    of_runs = scipy.sparse.vstack([_spread_by_group(run, direction) for direction in basis]).tocsr()
    z = treatment - of_runs.T @ (of_runs @ treatment)
    z -= shared @ z @ shared
    z[abs(z) < 1e-10 * abs(treatment).max()] = 0
    if not z.any():
        return shared, None
    weights = _weigh_for_mean_slope(z, run, person)
    spared = np.vstack([shared, z / np.linalg.norm(z), weights / np.linalg.norm(weights)])
    spared = scipy.linalg.orth(spared.T, rcond=1e-8).T

    directions, kind, leverage = shared[:0], [], []
    for number, coded in enumerate(_code_items(item, treatment, person)):
        taken = np.vstack([spared, directions])
        in_runs, in_study = coded @ of_runs.T, coded @ taken.T
        whole = (coded @ coded.T).toarray()
        left = whole - (in_runs @ in_runs.T).toarray() - in_study @ in_study.T
        sizes, axes = np.linalg.eigh(left)
        kept = sizes > 1e-8 * whole.max(initial=0)
        axes = (axes[:, kept] / np.sqrt(sizes[kept])).T
        added = axes @ coded - axes @ in_runs @ of_runs - axes @ in_study @ taken
        directions = np.vstack([directions, added])
        kind += [number] * len(added)
        leverage.append(np.square(coded @ weights).sum() / max(sizes[kept].sum(), 1e-300))
    if not kind:
        return shared, None
    lost = np.square(_spread_by_group(person, z) @ directions.T).sum() / (z @ z)
    coordinates = np.stack(columns) @ directions.T
    model = ItemModel(np.array(kind), np.array(leverage), max(1 - lost, 0.1) ** -0.5, coordinates)
    return np.vstack([shared, directions]), model


def count_viewers(item: Array, person: Array) -> Array:
    """Count, for each trial, the participants who saw its stimulus; 0 where it has none."""
    seen = np.unique([item, person], axis=1)[0]
    return np.bincount(seen + 1)[item + 1] * (item >= 0)


def _code_items(item: Array, treatment: Array, person: Array) -> list["scipy.sparse.csr_array"]:
    """Make the (stimulus, trial) regressors of the shared stimuli's effects and of their slopes.

    A stimulus has a slope only if it comes under several treatments.
    """
    viewers = count_viewers(item, person)
    group = np.unique(np.where(viewers >= MIN_VIEWERS, item, -1), return_inverse=True)[1]
    deviations = treatment - (np.bincount(group, treatment) / np.bincount(group))[group]
    varies = abs(deviations) > 1e-10 * abs(treatment).max()
    slopes = deviations * varies * (viewers >= _MIN_VIEWERS_FOR_SLOPE)
    return [_spread_by_group(group, x) for x in (1.0 * (viewers >= MIN_VIEWERS), slopes) if x.any()]


def _weigh_for_mean_slope(z: Array, run: Array, person: Array) -> Array:
    """Return the weights that turn a column into the mean of the participants' mean slopes on z."""
    squares = np.bincount(run, z * z)[run]
    weights = z / np.where(squares > 0, squares, 1)
    n_runs = np.bincount(person, weights * z).round()
    return weights / np.maximum(n_runs, 1)[person] / np.count_nonzero(n_runs)


def _spread_by_group(group: Array, values: Array) -> "scipy.sparse.csr_array":
    """Make a (group, trial) matrix in which each trial's value is in the row of its group."""
    return scipy.sparse.csr_array((values, (group, np.arange(len(group)))))
