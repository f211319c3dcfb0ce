"""B beyond the background, along a moderator. A difference is judged by the controls' own."""

from dataclasses import dataclass, field

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.background.calibration import (
    CONTROL_DF,
    CONTROL_SCALE,
    BackgroundSlopes,
    calibrate,
    calibrate_search,
)
from cma_neuro.mediation.background.scores import RegionSlopes
from cma_neuro.mediation.core.confounding import STEP, Confounding
from cma_neuro.mediation.core.resampling import whole_and_jackknife_weights
from cma_neuro.mediation.estimators.moderated_paths import Grouping


@dataclass(frozen=True)
class ModeratedSlopes:
    """Every region's slopes by one method, for each group of runs."""

    method: str
    found: RegionSlopes  #: with slopes and units shaped (region, group, participant)
    grouping: Grouping  #: of those pooled runs
    is_control: Array
    distance: Array | None
    searched: bool  #: every region is a candidate; otherwise the first is the mediator
    _calibrated: dict[bytes, BackgroundSlopes] = field(default_factory=dict)

    def estimate_b(
        self, region: int, points: Array, weights: Array
    ) -> tuple[Array, Array, Confounding]:
        """Estimate a region's B at one point or two. Row 0 of `weights` is the whole sample.

        Returns B by (point, replicate), B with each source of error one step higher by (point,
        source), and those sources.
        """
        slopes = self.found.standardised[region] * self.found.units[region]
        coefficients = self.grouping.coefficients(slopes, np.isfinite(slopes), weights)
        # Two points share much of their error, so their difference is calibrated in its own right.
        turn = np.array([[-1, 1], [0.5, 0.5]]) if len(points) == 2 else np.eye(1)
        every = [self.calibrated(point) for point in turn @ points]
        own = [each[region] for each in every]
        means = turn @ points @ coefficients
        b = np.stack([each.replicate_b(row) for each, row in zip(own, means, strict=True)])
        shifted = b[:, :1] + STEP * np.diag([each.spread for each in own])

        errors = np.stack([each.relative[self.is_control] for each in every])
        correlation = np.atleast_2d(np.corrcoef(errors[:, np.isfinite(errors).all(axis=0)]))
        offset = np.array([[each.offset] for each in own])
        df, scale = CONTROL_DF[self.method], CONTROL_SCALE[self.method]
        sources = Confounding.from_controls(offset, df, scale, correlation[..., None])
        return np.linalg.solve(turn, b), np.linalg.solve(turn, shifted), sources

    def calibrated(self, point: Array) -> BackgroundSlopes:
        """Judge every region at a point. Jackknife pseudo-values stand in for the slopes."""
        if point.tobytes() not in self._calibrated:
            # Noise that differs between levels changes the units, and so what an error amounts to.
            units = self.found.units if self.searched else self.found.units[:1]
            slopes = self.found.standardised * units
            known, weights = np.isfinite(slopes), whole_and_jackknife_weights(slopes.shape[-1])
            typical = np.where(known, units, 0).sum(axis=(1, 2)) / known.sum(axis=(1, 2))
            values = np.tensordot(point, self.grouping.coefficients(slopes, known, weights), 1)
            whole, rest = np.split(values / typical[:, None], [1], axis=1)
            pseudo = whole - (rest.shape[1] - 1) * (rest - rest.mean(axis=1, keepdims=True))
            found = self.found._replace(standardised=pseudo, units=typical[:, None])
            judge = calibrate_search if self.searched else calibrate
            self._calibrated[point.tobytes()] = judge(found, self.is_control, self.distance)
        return self._calibrated[point.tobytes()]
