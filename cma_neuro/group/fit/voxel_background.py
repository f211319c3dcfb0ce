"""The method quiet for voxels, which are judged by the quiet regions as a search's candidates are.

A voxel's slope beyond a participant's scores needs only its products with an orthonormal basis of
those scores and with what they leave of the outcome. So each image is still read once.
"""

from dataclasses import dataclass

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.group.fit.controls import Comparison, Controls
from cma_neuro.mediation.background.calibration import BackgroundSlopes, calibrate, search_controls
from cma_neuro.mediation.background.scores import RegionSlopes, n_scores
from cma_neuro.mediation.core.moments import M, RunMoments, Z


@dataclass(frozen=True)
class QuietVoxels:
    #: For each participant, over their trials: what the scores leave of the standardised outcome,
    #: and then the basis. It has no rows if the participant has too few trials for a slope.
    directions: list[Array]
    outcome_spread: Array  #: of each participant
    regions: Comparison  #: the controls
    distance: Array | None  #: of each voxel from the outcome or its mirror image

    @classmethod
    def from_controls(cls, controls: Controls, millimetres: Array) -> "QuietVoxels":
        """Prepare the method for the voxels at the positions `millimetres`."""
        scores, directions = controls.scores("quiet"), []
        for block, own, df in zip(
            scores.regions.blocks, scores.of_trials, scores.regions.df, strict=True
        ):
            if (count := n_scores(df, len(own))) is None:
                directions.append(block[:0])
                continue
            _, sizes, basis = np.linalg.svd(own[:count], full_matrices=False)
            basis = basis[sizes > 1e-8]
            directions.append(np.vstack([block[-1] - basis @ block[-1] @ basis, basis]))
        every = controls.compare("quiet")
        regions = every.select(
            np.flatnonzero(search_controls(every.found, every.is_control, every.distance))
        )
        geometry, outcome = controls.background.geometry, controls.data.layout.columns["outcome"]
        distance = geometry.distances_of(millimetres, outcome) if geometry else None
        return cls(directions, scores.regions.spreads[-1], regions, distance)

    @staticmethod
    def reduced(sums: Array) -> Array:
        """Reduce the voxels' products with a participant's directions to the two of a slope."""
        if not len(sums):
            return np.full((2, sums.shape[1]), np.nan)
        return np.stack([sums[0], np.square(sums[1:]).sum(axis=0)])

    def slopes(
        self, reduced: Array, moments: RunMoments, n_trials: Array, voxels: slice | Array
    ) -> BackgroundSlopes:
        """Judge some `voxels` by their `reduced` products, shaped (2, voxel, participant).

        A voxel has no slope for a participant unless it has all of their `n_trials`.
        """
        with_outcome, in_scores = reduced
        with np.errstate(all="ignore"):
            beyond_treatment = moments.product(M, M) - moments.product(Z, M) ** 2 / moments.product(
                Z, Z
            )
            squares = np.where(moments.n > 0, beyond_treatment, 0).sum(axis=1)
            squares[moments.n.sum(axis=1) < n_trials] = np.nan
            slopes = with_outcome * np.sqrt(squares) / (squares - in_scores)
            units = self.outcome_spread / np.sqrt(squares / n_trials)
            own = RegionSlopes(slopes, units, np.zeros(len(slopes)))
            found = RegionSlopes(*map(np.concatenate, zip(own, self.regions.found, strict=True)))
            is_control = np.arange(len(found.likeness)) >= len(slopes)
            distance = None
            if self.distance is not None and self.regions.distance is not None:
                distance = np.append(self.distance[voxels], self.regions.distance)
            return calibrate(found, is_control, distance)[: len(slopes)]
