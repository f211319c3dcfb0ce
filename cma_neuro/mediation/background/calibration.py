"""The error to expect in a slope, from the slopes of regions that stand in as negative controls.

Adjusting for background always leaves some confounding, so a bootstrap alone is too sure. The
controls' spread holds that and sampling error together (Schuemie et al., 2018).
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cma_neuro.arrays import Array
from cma_neuro.mediation.background.scores import RegionSlopes
from cma_neuro.mediation.core.inference import LEVEL
from cma_neuro.mediation.core.multiplicity import p_from_z, z_from_t

#: The fewest controls of which one can lie beyond each end of a 95% interval.
MIN_CONTROLS = 40
#: The quiet half of those. An interval's ends are then extrapolated, and with fewer it is a guess.
_FEWEST_USABLE = MIN_CONTROLS // 2
#: Millimetres over which two regions' closeness falls to 1 / e.
_REACH = 20.0
#: No pair is expected to err by less than this share of the controls' mean error.
_SMALLEST_SCALE = 0.8
#: A slope beyond this many medians may be a true effect, and counts as this many.
_OUTLIER = 12
#: Where every region is a candidate, their slopes are read from Student's t with so many degrees
#: of freedom: to keep the clearest out of the controls, and to compare a moderator's levels.
TAIL_DF = 8


class TooFewControlsError(Exception):
    """The trials leave too few regions with a slope to judge a mediator's by."""


class BackgroundSlopes(NamedTuple):
    """For each mediator, on the leading axes."""

    slopes: Array  #: (..., participant), in the outcome's units per unit of the mediator; or NaN
    scale: Array  #: the size of the error to expect in their mean
    #: The share of the mean's sampling error that controls do not show, as when B varies in truth.
    own_share: Array
    t: Array  #: the mean's distance from the controls', in units of their spread
    relative: Array  #: the mean in units of the error to expect
    errors: Array  #: the same of all controls, sorted; it has no leading axes
    error_correlation: Array | None = None  #: between the mediators of a joint model

    def of(self, mediators: slice | Array | int) -> "BackgroundSlopes":
        own = (values[mediators] for values in self[:5])
        return BackgroundSlopes(*[*own, self.errors])

    def with_errors(self, whole: Array, replicates: Array, errors: Array) -> Array:
        """Replicates of B that err by the controls' `errors`, and by what those do not show."""
        own = self.own_share[..., None] * (replicates - whole)
        return whole + own - self.scale[..., None] * errors

    @property
    def bias(self) -> float:
        """The controls' median error, if 95% of them err to one side; otherwise 0.

        An estimate that kept such an error could lie outside its own interval.
        """
        lower, middle, upper = self.error_at(ndtri([LEVEL, 0.5, 1 - LEVEL]))
        return float(middle) if lower * upper > 0 else 0.0

    def error_at(self, deviates: Array) -> Array:
        """The controls' errors at the quantiles of normal `deviates`, extended past both ends."""
        count = len(self.errors)
        known = ndtri(np.arange(1, count + 1) / (count + 1))
        beyond = deviates - np.clip(deviates, known[0], known[-1])
        return np.interp(deviates, known, self.errors) + beyond * self.errors.std()


def calibrate(found: RegionSlopes, is_control: Array, distance: Array | None) -> BackgroundSlopes:
    """Judge every region's slope by the controls that are about as alike to the outcome as it is.

    `distance` is each region's from the outcome or its mirror image, in millimetres.
    """
    slopes = found.standardised
    mean, variance = _mean_and_its_variance(slopes)
    is_control = is_control & np.isfinite(variance)
    if is_control.sum() < _FEWEST_USABLE:
        raise TooFewControlsError
    size = np.minimum(abs(mean), _OUTLIER * np.median(abs(mean[is_control])))[is_control]
    traits = [np.ones(len(mean)), np.maximum(found.likeness, 0) ** 2]
    if distance is not None:
        traits.append(np.nan_to_num(np.exp(-distance / _REACH)))
    design = np.column_stack(traits)
    expected = design @ _nonnegative_fit(design[is_control], size)
    scale = np.maximum(expected, _SMALLEST_SCALE * size.mean())
    relative = mean / scale
    errors = np.sort(relative[is_control])

    own_slopes = slopes * found.units
    units = _mean(np.where(np.isfinite(slopes), found.units, np.nan))[0]
    own_mean, own_variance = _mean_and_its_variance(own_slopes)
    excess = np.maximum(own_variance - np.median(variance[is_control]) * units**2, 0)
    spread, scale = robust_spread(errors), scale * units
    with np.errstate(all="ignore"):
        t = (own_mean - np.median(errors) * scale) / np.sqrt((spread * scale) ** 2 + excess)
        own_share = np.nan_to_num(np.sqrt(excess / own_variance))
    return BackgroundSlopes(own_slopes, scale, own_share, t, relative, errors)


def _nonnegative_fit(design: Array, values: Array) -> Array:
    """Least squares with no negative coefficient, by trying each subset of a few columns.

    SciPy's nnls does the same, but importing it takes a twentieth of a whole analysis.
    """
    subsets = product((False, True), repeat=design.shape[1])
    fits = (np.linalg.lstsq(design * used, values, rcond=None)[0] * used for used in subsets)
    allowed = (fit for fit in fits if fit.min() >= 0)
    return min(allowed, key=lambda fit: np.square(values - design @ fit).sum())


def calibrate_search(
    found: RegionSlopes, is_control: Array, distance: Array | None
) -> BackgroundSlopes:
    """As `calibrate`, where every region is a candidate."""
    return calibrate(found, search_controls(found, is_control, distance), distance)


def search_controls(found: RegionSlopes, is_control: Array, distance: Array | None) -> Array:
    """Which regions remain controls in a search: one that stands far out may be a mediator."""
    t = calibrate(found, is_control, distance).t
    return is_control & ~(p_from_z(z_from_t(t, TAIL_DF)) * len(t) < LEVEL)


def least_p(n_controls: int) -> float:
    """The smallest p-value that so many controls can vouch for; for a few, just under 0.05."""
    return 2 / (max(n_controls, MIN_CONTROLS) + 1)


def robust_spread(values: Array) -> float:
    """A standard deviation from the quartiles, which a few true mediators cannot inflate."""
    lower, upper = _quantiles(values, [0.25, 0.75])
    return float((upper - lower) / (2 * ndtri(0.75)))


def _quantiles(values: Array, shares: list[float]) -> Array:
    """As `np.nanquantile`, which takes ten times as long for a few hundred values."""
    known = np.sort(values[~np.isnan(values)])
    if not len(known):
        return np.full(len(shares), np.nan)
    return np.interp(np.multiply(shares, len(known) - 1), np.arange(len(known)), known)


def _mean(values: Array) -> tuple[Array, Array]:
    """Over the participants who have a value, and their number."""
    count = np.isfinite(values).sum(axis=-1)
    with np.errstate(all="ignore"):
        return np.nansum(values, axis=-1) / count, count


def _mean_and_its_variance(values: Array) -> tuple[Array, Array]:
    mean, count = _mean(values)
    with np.errstate(all="ignore"):
        squares = np.nansum((values - mean[:, None]) ** 2, axis=-1)
        return mean, squares / (count * (count - 1))
