"""What the methods bg and quiet would find among the background regions of imagined studies.

A region's slope on the outcome is a part that no sample removes, plus sampling error. Slopes are
drawn for each participant, in standardised units, and go through the methods' own calibration.
"""

from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.group.checks.controls import SLOPES
from cma_neuro.group.checks.pilot import Pilot
from cma_neuro.group.findings import Finding
from cma_neuro.mediation.background.calibration import CONTROL_DF, BackgroundSlopes, calibrate
from cma_neuro.mediation.background.lookalikes import stands_out
from cma_neuro.mediation.background.scores import RegionSlopes, n_components
from cma_neuro.mediation.core.drawn_studies import Design, Truth
from cma_neuro.mediation.core.inference import critical_t


class Brain(NamedTuple):
    """Arrays hold the mediator first, then the background regions."""

    leftover: Array  #: the confounding that stays in each slope, however large the study
    noise: Array  #: a slope's sampling variance, times its degrees of freedom
    likeness: Array  #: see `RegionSlopes`
    distance: Array | None  #: from the outcome
    b_variance: float  #: of the participants' true B, in the outcome's units
    #: Of the background regions with the mediator, beyond the scores; None if that is unknown.
    correlation: Array | None = None


#: One set of background regions, as each method sees it.
Brains = dict[str, Brain]


def slope_df(runs: float, trials: float, n_regions: int) -> float:
    """Count the degrees of freedom that the treatment and the scores leave a participant."""
    df = runs * (trials - 2)
    return max(df - min(n_components(n_regions), df // 4) - 2, 1)


def draw_slopes(
    brain: Brain, truth: Truth, design: Design, n_studies: int, rng: np.random.Generator
) -> tuple[BackgroundSlopes, Array]:
    """Draw the mediator's calibrated slopes in some studies, and whether it stands out.

    The studies share one draw of the controls.
    """
    n_controls, units = len(brain.leftover) - 1, truth.spread_ratio
    rows = np.r_[np.zeros(n_studies, int), 1 : n_controls + 1]
    is_control = rows > 0
    variance = brain.noise[rows] / slope_df(design.runs, design.trials, n_controls)
    variance += ~is_control * brain.b_variance / units**2
    mean = brain.leftover[rows] + ~is_control * truth.B / units
    slopes = rng.normal(mean, np.sqrt(variance), (design.participants, len(rows))).T
    found = RegionSlopes(slopes, np.full(slopes.shape, units), brain.likeness[rows])
    distance = None if brain.distance is None else brain.distance[rows]
    own, controls = np.split(slopes.mean(axis=1), [n_studies])
    apart = np.zeros(n_studies, bool)
    if brain.correlation is not None:
        apart = stands_out(own, controls, brain.correlation)
    return calibrate(found, is_control, distance)[:n_studies], apart


def detectable_b(brain: Brain, truth: Truth, rng: np.random.Generator) -> tuple[float, float]:
    """Find the values of B between which bg's interval holds 0 even in an endless study."""
    endless = Design(2, 1, 10**12)
    found, _ = draw_slopes(brain._replace(b_variance=0.0), truth._replace(B=0.0), endless, 1, rng)
    margins = np.array([-1, 1]) * critical_t(CONTROL_DF["bg"])
    lower, upper = found.spread * (margins - found.offset) - found.b
    return float(lower), float(upper)


def pilot_brain(
    pilot: Pilot, finding: Finding, method: str, delta: float, *, own_error: bool
) -> Brain:
    """Describe the pilot's own regions, without the sampling error in the controls' spread.

    With `own_error`, the method tends to the B that it found here; else it errs as most controls.
    """
    truth = pilot.truth(delta)
    known = finding.rows("background").dropna(subset=SLOPES[method])
    slope, error = known[SLOPES[method]].to_numpy().T
    variance = error**2
    centre, units = slope[1:].mean(), truth.spread_ratio
    reliability = max(1 - variance[1:].mean() / slope[1:].var(ddof=1), 0)
    leftover = centre + (slope - centre) * np.sqrt(reliability)
    leftover[0] = (pilot.estimate(method, "B") - truth.B) / units if own_error else centre

    variance = variance * pilot.n_participants
    excess = max(variance[0] - np.median(variance[1:]), 0)
    variance[0] -= excess
    distance = known["distance_mm"].to_numpy()
    alike, correlation = finding.rows("lookalikes"), None
    if method == "bg" and len(alike):
        of_regions = known["region"].map(alike.set_index("region")["correlation"])
        correlation = of_regions.fillna(0).to_numpy()[1:]
    return Brain(
        leftover,
        variance * slope_df(pilot.n_runs, pilot.n_trials, len(slope) - 1),
        known["likeness"].to_numpy() if method == "bg" else np.zeros(len(known)),
        distance if np.isfinite(distance).any() else None,
        excess * units**2,
        correlation,
    )
