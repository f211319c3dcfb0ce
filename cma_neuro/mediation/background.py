"""The methods quiet and bg: a mediator's slope beyond the background, judged by controls.

The activity that the background regions share is the leading principal components of their
correlation matrix, averaged over participants. A participant's runs are pooled. Columns come
without the treatment and covariates.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cma_neuro.arrays import Array
from cma_neuro.mediation.inference import LEVEL, p_from_z, z_from_t

_MOST_COMPONENTS = 50
#: A participant's scores may use up this share of their degrees of freedom.
_SCORES_SHARE = 0.25
_MIN_RESIDUAL_DF = 2

#: The fewest controls of which one can lie beyond each end of a 95% interval.
MIN_CONTROLS = 40
#: Some may prove unfit to serve. In real betas bg errs about as seldom with this many as with 40.
MIN_SERVING = 30
#: The quiet half of 40. With fewer, their spread is a guess.
_FEWEST_USABLE = MIN_CONTROLS // 2
#: The controls' errors follow Student's t with so many degrees of freedom. Among real regions
#: these keep the intervals' coverage and the false discovery rate; quiet leaves heavier tails.
CONTROL_DF = {"bg": 6, "quiet": 4}
#: Their scale, in units of their spread. At 1, quiet's intervals covered 0.92 among real regions.
CONTROL_SCALE = {"bg": 1.0, "quiet": 1.15}
#: Millimetres over which two regions' closeness falls to 1 / e.
_REACH = 20.0
#: No pair is expected to err by less than this share of the controls' mean error.
_SMALLEST_SCALE = 0.8
#: A slope beyond this many medians may be a true effect, and counts as this many.
_OUTLIER = 12
#: In a search, Student's t with so many degrees of freedom tells which regions stand far out.
_OUTLIER_DF = 8

N_LOOKALIKES = 10
#: In units of the controls' spread: by how much the mediator's slope must exceed each of theirs,
#: and what their combined slope must stay under.
_LEAD, _COMBINED = 2.0, 3.0

#: In units of the regions' spread: the lowest slope that the look-alikes may have together, and by
#: how much the closest few must be nearer to no slope in this direction than in the reverse.
_LOWEST_SLOPE, _DIRECTION_LEAD, _N_CLOSEST = -2.0, 0.25, 3
#: A correlation of fewer standard errors than this could be the largest of many by chance.
_REAL_CORRELATION = 4.5
#: The scores explain at least this much of a region, relative to the median region.
_REGION_LIKE = 0.3


class RegionSlopes(NamedTuple):
    """Each region's slope on the outcome, beyond the scores."""

    standardised: Array  #: (region, participant); NaN where a participant lacks the region
    units: Array  #: what turns a standardised slope into outcome per unit of the region
    #: The cosine of a region's loadings with the outcome's, beyond the first component.
    #: It is high for two regions of one network.
    likeness: Array

    def select(self, regions: Array) -> "RegionSlopes":
        return RegionSlopes(*(values[regions] for values in self))


def n_components(n_regions: int) -> int:
    """Count the components to take from so many regions."""
    return min(round(2 * n_regions**0.5), _MOST_COMPONENTS)


class Regions:
    """The trials of many regions and of the outcome, standardised for each participant.

    `values` has the outcome as its last row and NaN in a region's gaps, and is scaled in place.
    Each participant has a block of `n_trials` columns, with `df` degrees of freedom left.
    """

    def __init__(self, values: Array, n_trials: Array, df: Array) -> None:
        self.blocks, self.df = np.hsplit(values, np.cumsum(n_trials)[:-1]), df
        spreads, gaps = zip(*map(_standardise, self.blocks), strict=True)
        self.spreads, self.gaps = np.stack(spreads, axis=-1), [x[:-1] for x in gaps]
        self.correlations = values @ values.T / len(df)
        self.own_products = list(map(_multiply_with_outcome, self.blocks))


class _Components(NamedTuple):
    weights: Array  #: (region, component)
    strengths: Array
    loadings: Array  #: of each region and, last, of the outcome


def _find_components(correlations: Array, members: Array) -> _Components:
    from scipy.linalg import eigh  # slow to import, and most analyses have no background

    index = np.flatnonzero(members)
    leading = max(len(index) - n_components(len(index)), 0), len(index) - 1
    strengths, directions = eigh(correlations[np.ix_(index, index)], subset_by_index=leading)
    strongest = np.flatnonzero(strengths > 1e-8)[::-1]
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
        components = _find_components(regions.correlations, members)
        self.weights, self.strengths, self.loadings = components
        #: A study of few rows fits only so many scores. All of them could leave no variance.
        self._n_afforded = int(regions.df.sum() * _SCORES_SHARE)
        self._loadings_without: dict[int, Array] = {}
        self.of_trials = [self.weights.T @ block[:-1] for block in regions.blocks]
        pairs = zip(regions.blocks, self.of_trials, strict=True)
        self._products = [block @ scores.T for block, scores in pairs]

    def free_trials(self) -> None:
        """Free all that only `slopes` needs, which is as large as the table."""
        for arrays in (self.regions.blocks, self.regions.gaps, self.of_trials, self._products):
            arrays.clear()

    def covariance_beyond(self, rows: Sequence[int]) -> Array:
        """Return the covariance of the regions at `rows` with all regions, without the scores."""
        rows, loadings = list(rows), self.loadings[:, : self._n_afforded]
        return self.regions.correlations[rows, :-1] - loadings[rows] @ loadings[:-1].T

    def loadings_without(self, row: int) -> Array:
        """Return the loadings on the scores that all members but the one at `row` make.

        Scores that held it would explain too much of it, and set it against its neighbours.
        """
        if self.members[row] and row not in self._loadings_without:
            others = self.members & (np.arange(len(self.members)) != row)
            components = _find_components(self.regions.correlations, others)
            self._loadings_without[row] = components.loadings
        return self._loadings_without.get(row, self.loadings)[:, : self._n_afforded]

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
        for person, gaps in enumerate(regions.gaps):
            if gaps[held].any():
                gaps = gaps | gaps[held].any(axis=0)
            n_trials = max(gaps.shape[1], 1)
            n_gaps = np.bincount(np.flatnonzero(gaps) // n_trials, minlength=len(gaps))
            by_count = defaultdict(list)
            for n_lost in np.unique(n_gaps):
                df = regions.df[person] * (n_trials - n_lost) / n_trials
                by_count[n_scores(df, len(self.strengths), len(held))].append(n_lost)
            for count, sizes in by_count.items():
                if count is not None:
                    chosen = np.isin(n_gaps, sizes)
                    found = self._fit(person, count, held, gaps, n_gaps * chosen)
                    slopes[chosen, person] = found[chosen]
        slopes[~(regions.spreads[:-1] > 0)] = np.nan
        with np.errstate(all="ignore"):
            units = regions.spreads[-1] / regions.spreads[:-1]
            return RegionSlopes(slopes, units, self._measure_likeness(slopes, held))

    def _fit(self, person: int, count: int, held: list[int], gaps: Array, n_gaps: Array) -> Array:
        """Fit a participant's regions with `count` scores. Those with `n_gaps` lose their `gaps`.

        With region x among the scores S = X w, the model R ~ x + (S − x w) spans what R ~ x + S
        does. If the latter has the coefficients β and γ, the former's slope on x is β + w γ.
        """
        block, own_products = self.regions.blocks[person], self.regions.own_products[person]
        model = np.vstack([self.of_trials[person][:count], block[held]])
        products = np.hstack([self._products[person][:, :count], block @ block[held].T])
        # A trace of ridge lets through a score that this participant's regions leave empty.
        inverse = np.linalg.inv(model @ model.T + 1e-12 * np.eye(len(model)))
        # Each region is paired with the outcome, on the middle axis.
        pairs = np.column_stack([np.arange(len(gaps)), np.full(len(gaps), -1)])
        coefficients = (products @ inverse)[pairs]
        beyond = own_products - np.einsum("rk,rpk->rp", products[:-1], coefficients)
        for n_lost in np.unique(n_gaps[n_gaps > 0]):
            rows = np.flatnonzero(n_gaps == n_lost)
            lost = np.nonzero(gaps[rows])[1].reshape(len(rows), n_lost)
            predictors = model.T[lost]
            errors = block[pairs[rows, None], lost[..., None]]
            errors -= predictors @ coefficients[rows].swapaxes(1, 2)
            of_coefficients, of_products = _measure_influence(predictors, errors, inverse)
            coefficients[rows] -= of_coefficients
            beyond[rows] -= of_products

        # A region that the scores hold in full has no slope of its own to measure.
        own = np.where(beyond[:, 0] > 1e-9 * own_products[:, 0], beyond[:, 0], np.nan)
        beta = beyond[:, 1] / own
        gamma = coefficients[:, 1] - beta[:, None] * coefficients[:, 0]
        beta[held], gamma[held] = coefficients[held, 1, count:].diagonal(), coefficients[held, 1]
        return beta + np.einsum("rk,rk->r", self.weights[:, :count], gamma[:, :count])

    def _measure_likeness(self, slopes: Array, held: list[int]) -> Array:
        means = average_participants(slopes)[0]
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


def _standardise(block: Array) -> tuple[Array, Array]:
    """Scale each row in place so that products are correlations; return its spread and gaps."""
    gaps = np.isnan(block)
    rows, trials = np.divmod(np.flatnonzero(gaps), max(block.shape[1], 1))
    block[rows, trials] = 0
    n_known = block.shape[1] - np.bincount(rows, minlength=len(block))
    spread = np.sqrt(np.einsum("rt,rt->r", block, block) / np.maximum(n_known, 1))
    block *= 1 / (np.where(spread > 0, spread, 1)[:, None] * np.sqrt(max(block.shape[1], 1)))
    return spread, gaps


def _multiply_with_outcome(block: Array) -> Array:
    """Return each region's product with itself and with the outcome, shaped (region, 2)."""
    regions = block[:-1]
    return np.column_stack([np.einsum("rt,rt->r", regions, regions), regions @ block[-1]])


def _measure_influence(predictors: Array, errors: Array, inverse: Array) -> tuple[Array, Array]:
    """Say what some trials add to each region's fit, by Woodbury's identity.

    `predictors` are (region, trial, predictor), and `inverse` is of their products over all trials.
    `errors` are (region, trial, 2): the region's and the outcome's. Returns what they add to the
    coefficients of both, and to the products of the region's errors with both.
    """
    if predictors.shape[1] > len(inverse):  # only products matter, and fewer rows have the same
        rows = np.asarray(np.linalg.qr(np.concatenate([predictors, errors], axis=2), "r"))
        predictors, errors = rows[..., :-2], rows[..., -2:]
    pull = predictors @ inverse
    free = (1 + 1e-12) * np.eye(errors.shape[1]) - pull @ predictors.swapaxes(1, 2)
    shifts = np.linalg.solve(free, errors)
    return shifts.swapaxes(1, 2) @ pull, np.einsum("rt,rtp->rp", errors[..., 0], shifts)


class TooFewControlsError(Exception):
    """The trials leave too few regions with a slope to judge a mediator's by."""


@dataclass(frozen=True)
class BackgroundSlopes:
    """The mediators' slopes beyond the background, and their errors. Mediators are leading axes."""

    slopes: Array  #: (..., participant), in the outcome's units per unit of the mediator; or NaN
    b: Array  #: their mean, less any error that nearly all controls share
    spread: Array  #: of the error that the controls lead one to expect in `b`
    #: The share of the mean's sampling error that controls do not show, as when B varies in truth.
    own_share: Array
    t: Array  #: the mean's distance from the controls', in standard errors
    relative: Array  #: the mean in units of `spread`
    offset: Array  #: from `b` to the middle of its interval, in units of `spread`
    error_correlation: Array | None = None  #: between the mediators of a joint model

    @classmethod
    def concatenate(cls, many: list["BackgroundSlopes"]) -> "BackgroundSlopes":
        """Put the mediators of several one after the other."""
        return cls(*map(np.concatenate, zip(*(each._arrays for each in many), strict=True)))

    def __getitem__(self, mediators: slice | Array | int) -> "BackgroundSlopes":
        return BackgroundSlopes(*(values[mediators] for values in self._arrays))

    @property
    def _arrays(self) -> list[Array]:
        return [getattr(self, each.name) for each in fields(self)[:-1]]

    def replicate_b(self, means: Array) -> Array:
        """Turn replicates of the mean slope into those of `b`, with only its own share of error."""
        errors = means - average_participants(self.slopes)[0][..., None]
        return self.b[..., None] + self.own_share[..., None] * errors


def calibrate(found: RegionSlopes, is_control: Array, distance: Array | None) -> BackgroundSlopes:
    """Judge every region's slope by the controls that are about as alike to the outcome as it is.

    Adjusting for background always leaves some confounding, so a bootstrap alone is too sure. The
    controls' spread holds that and sampling error together (Schuemie et al., 2018).

    `distance` is each region's from the outcome or its mirror image, in millimetres.
    """
    from scipy.optimize import nnls  # slow to import, and most analyses have no background

    slopes = found.standardised
    mean, variance, _ = average_participants(slopes)
    is_control = is_control & np.isfinite(variance)
    if is_control.sum() < _FEWEST_USABLE:
        raise TooFewControlsError
    size = np.minimum(abs(mean), _OUTLIER * np.median(abs(mean[is_control])))[is_control]
    traits = [np.ones(len(mean)), np.maximum(found.likeness, 0) ** 2]
    if distance is not None:
        traits.append(np.nan_to_num(np.exp(-distance / _REACH)))
    design = np.column_stack(traits)
    expected = design @ nnls(design[is_control], size)[0]
    scale = np.maximum(expected, _SMALLEST_SCALE * size.mean())
    errors = (mean / scale)[is_control]
    lower, middle, upper = np.quantile(errors, [LEVEL, 0.5, 1 - LEVEL], method="weibull")
    # An estimate that kept an error which 95% of the controls share could lie outside its interval.
    bias = middle if lower * upper > 0 else 0.0

    own_slopes = slopes * found.units
    units = average_participants(np.where(np.isfinite(slopes), found.units, np.nan))[0]
    own_mean, own_variance, _ = average_participants(own_slopes)
    excess = np.maximum(own_variance - np.median(variance[is_control]) * units**2, 0)
    width = robust_spread(errors)
    with np.errstate(all="ignore"):
        spread = width * scale * units
        return BackgroundSlopes(
            slopes=own_slopes,
            b=own_mean - bias * scale * units,
            spread=spread,
            own_share=np.nan_to_num(np.sqrt(excess / own_variance)),
            t=(own_mean - middle * scale * units) / np.sqrt(spread**2 + excess),
            relative=mean / (width * scale),
            offset=np.full(len(mean), (bias - middle) / width),
        )


def calibrate_search(
    found: RegionSlopes, is_control: Array, distance: Array | None
) -> BackgroundSlopes:
    """Judge every region's slope as `calibrate` does, where each is a candidate."""
    return calibrate(found, search_controls(found, is_control, distance), distance)


def search_controls(found: RegionSlopes, is_control: Array, distance: Array | None) -> Array:
    """Mark the regions that stay controls in a search. One far out may be a mediator."""
    t = calibrate(found, is_control, distance).t
    return is_control & ~(p_from_z(z_from_t(t, _OUTLIER_DF)) * len(t) < LEVEL)


def robust_spread(values: Array) -> float:
    """Estimate a standard deviation from the quartiles, which a few outliers cannot inflate."""
    lower, upper = np.nanquantile(values, [0.25, 0.75])
    return float((upper - lower) / (2 * ndtri(0.75)))


@np.errstate(all="ignore")
def average_participants(values: Array) -> tuple[Array, Array, Array]:
    """Return the mean over the participants who have a value, its variance, and their number."""
    count = np.isfinite(values).sum(axis=-1)
    mean = np.nansum(values, axis=-1) / count
    if values.shape[-1] == 1:  # one fit of all rows, whose error only the controls show
        return mean, 0 * mean, count
    squares = np.nansum((values - mean[..., None]) ** 2, axis=-1)
    return mean, squares / (count * (count - 1)), count


class Lookalikes(NamedTuple):
    """The controls that go most closely with a mediator, and whether it stands out from them."""

    regions: Array  #: among the controls, the most alike first
    correlation: Array  #: with the mediator, beyond the scores
    slope: Array  #: standardised, with the mediator in the model
    mediator_slope: float
    stands_out: bool


def find_lookalikes(mediator_slope: float, slopes: Array, correlations: Array) -> Lookalikes:
    """Find the look-alikes, from the controls' mean `slopes` and their `correlations`."""
    index = _find_most_alike(slopes, correlations)[0]
    apart = bool(stands_out(np.array(mediator_slope), slopes, correlations))
    return Lookalikes(index, correlations[index], slopes[index], mediator_slope, apart)


def stands_out(mediator_slopes: Array, slopes: Array, correlations: Array) -> Array:
    """Say whether a mediator would stand out from these controls, at each of its slopes.

    More scores do not take out a cause that only a few regions share, such as attention. But it can
    be seen: those regions go with the mediator beyond the scores, and keep a slope on the outcome
    with the mediator in the model. If the mediator alone acts on the outcome, they keep none.
    """
    index, likeness = _find_most_alike(slopes, correlations)
    # Turned so that a cause which they share with the mediator gives positive slopes.
    turned = slopes[index] * np.sign(correlations[index] * mediator_slopes[..., None])
    combined = turned @ likeness / np.linalg.norm(likeness)
    spread = robust_spread(slopes)
    leads = abs(mediator_slopes) > turned.max(axis=-1) + _LEAD * spread
    return leads & (combined < _COMBINED * spread)


def _find_most_alike(slopes: Array, correlations: Array) -> tuple[Array, Array]:
    """Return the look-alikes' places among the controls, and how alike each is."""
    likeness = np.where(np.isfinite(slopes), np.nan_to_num(abs(correlations)), -1)
    index = np.argsort(-likeness, kind="stable")[:N_LOOKALIKES]
    return index, likeness[index]


def fits_direction(correlations: Array, explained: Array, df: float) -> bool:
    """Test whether the look-alikes behave as they would if the mediator acted on the outcome.

    If M acts on R, whatever M shares with its look-alikes reaches R, and they have no slope on R
    with M in the model. If R drives M, or only the pair shares a cause, it does not reach R, and
    that slope turns negative. This can only speak against a direction: to pass is no evidence for
    it.

    Parameters
    ----------
    correlations : (2, variable) array
        Of the mediator and of the outcome, beyond the scores. The variables are the mediator, the
        other regions, and the outcome.
    explained : (variable,) array
        The share of each one's variance that the scores explain.
    df : float
        The degrees of freedom of the correlations.
    """
    link, regions = correlations[0, -1], correlations[:, 1:-1]
    with_mediator, with_outcome = regions[:, np.isfinite(regions).all(axis=0)]
    real = _REAL_CORRELATION / np.sqrt(df)
    if not abs(with_mediator).max(initial=0) > real:  # there are no look-alikes to ask
        return True
    if _combine_slopes(with_mediator, with_outcome, link, N_LOOKALIKES) < _LOWEST_SLOPE:
        return False
    # Behaviour has no look-alikes of its own, so the reverse cannot be judged for it.
    follows_background = explained[-1] > _REGION_LIKE * np.nanmedian(explained[1:-1])
    if not (follows_background and abs(with_outcome - link * with_mediator).max() > real):
        return True
    forward = _combine_slopes(with_mediator, with_outcome, link, _N_CLOSEST)
    backward = _combine_slopes(with_outcome, with_mediator, link, _N_CLOSEST)
    return bool(abs(backward) > abs(forward) + _DIRECTION_LEAD)


def _combine_slopes(with_cause: Array, with_effect: Array, link: float, count: int) -> float:
    """Combine the slopes on the effect, given the cause, of the `count` regions most like that."""
    slopes = with_effect - link * with_cause
    alike = np.argsort(-abs(with_cause), kind="stable")[:count]
    combined = with_cause[alike] @ slopes[alike] / np.linalg.norm(with_cause[alike])
    return float(np.sign(link) * combined / robust_spread(slopes))
