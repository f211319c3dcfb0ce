"""The error to expect in a slope, from the slopes of regions that stand in as negative controls.

Adjusting for background always leaves some confounding, so a bootstrap alone is too sure. The
controls' spread holds that and sampling error together (Schuemie et al., 2018).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cma_neuro.arrays import Array
from cma_neuro.mediation.background.scores import RegionSlopes
from cma_neuro.mediation.core.inference import LEVEL
from cma_neuro.mediation.core.multiplicity import p_from_z, z_from_t

#: The fewest controls of which one can lie beyond each end of a 95% interval.
MIN_CONTROLS = 40
#: The quiet half of those. With fewer, their spread is a guess.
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
        return [
            self.slopes,
            self.b,
            self.spread,
            self.own_share,
            self.t,
            self.relative,
            self.offset,
        ]

    def replicate_b(self, means: Array) -> Array:
        """Turn replicates of the mean slope into those of `b`, with only its own share of error."""
        errors = means - _mean(self.slopes)[0][..., None]
        return self.b[..., None] + self.own_share[..., None] * errors


def calibrate(found: RegionSlopes, is_control: Array, distance: Array | None) -> BackgroundSlopes:
    """Judge every region's slope by the controls that are about as alike to the outcome as it is.

    `distance` is each region's from the outcome or its mirror image, in millimetres.
    """
    from scipy.optimize import nnls  # slow to import, and most analyses have no background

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
    expected = design @ nnls(design[is_control], size)[0]
    scale = np.maximum(expected, _SMALLEST_SCALE * size.mean())
    errors = (mean / scale)[is_control]
    lower, middle, upper = np.quantile(errors, [LEVEL, 0.5, 1 - LEVEL], method="weibull")
    # An estimate that kept an error which 95% of the controls share could lie outside its interval.
    bias = middle if lower * upper > 0 else 0.0

    own_slopes = slopes * found.units
    units = _mean(np.where(np.isfinite(slopes), found.units, np.nan))[0]
    own_mean, own_variance = _mean_and_its_variance(own_slopes)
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


def _mean(values: Array) -> tuple[Array, Array]:
    """Return the mean over the participants who have a value, and their number."""
    count = np.isfinite(values).sum(axis=-1)
    with np.errstate(all="ignore"):
        return np.nansum(values, axis=-1) / count, count


def _mean_and_its_variance(values: Array) -> tuple[Array, Array]:
    mean, count = _mean(values)
    with np.errstate(all="ignore"):
        squares = np.nansum((values - mean[:, None]) ** 2, axis=-1)
        return mean, squares / (count * (count - 1))
