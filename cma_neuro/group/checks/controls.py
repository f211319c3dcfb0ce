"""How a mediator stands among the background regions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.group.trials.candidates import gather_candidates
from cma_neuro.group.trials.layout import REGIONS_AT_ONCE
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.mediation.core.inference import CRITICAL_Z, path_z
from cma_neuro.mediation.core.moments import RunMoments
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators.identification import MIN_PARTICIPANTS
from cma_neuro.mediation.method_draws import draw_method

COLUMNS = ["region", "B", "slope", "slope_se", "likeness", "distance_mm", "z_A", "z_AB"]
#: The columns of each method's standardised slopes and of their standard errors.
SLOPES = {"bg": ["slope", "slope_se"], "quiet": ["quiet_slope", "quiet_slope_se"]}
LOOKALIKE_COLUMNS = ["region", "correlation", "slope", "mediator_slope"]
#: Chance lets one region in twenty pass a test. This share of them, and at least so many, is more.
_MANY_SHARE, _MANY_COUNT = 0.2, 4


def background_table(fit: MediatorFit) -> pd.DataFrame:
    """Tabulate the mediator in the first row, and then each background region in its place."""
    regions = [name for name in fit.controls.background.names if name != fit.name]
    if not regions:
        return pd.DataFrame(columns=COLUMNS)
    table = pd.DataFrame(np.nan, [fit.name, *regions], COLUMNS[1:])
    if comparison := fit.comparisons.get("bg"):
        calibrated = fit.calibrated["bg"]
        table["B"] = calibrated.relative * calibrated.spread[0]
        table.loc[fit.name, "B"] = np.nanmean(calibrated.slopes[0])
        table["likeness"] = comparison.found.likeness
    for method, comparison in fit.comparisons.items():
        slopes = pd.DataFrame(comparison.found.standardised, table.index)
        slopes = slopes[comparison.is_control | (table.index == fit.name)]
        mean, error = SLOPES[method]
        table[mean], table[error] = slopes.mean(axis=1), slopes.sem(axis=1)
        table["distance_mm"] = np.nan if comparison.distance is None else comparison.distance
    if _can_test_by_runs(fit):
        table.update(_test_background(fit))
        table.update(_test_by_runs(fit, [fit.name], fit.moments.repeated(1)))
    return table.rename_axis("region").reset_index()


def _can_test_by_runs(fit: MediatorFit) -> bool:
    """Say whether there are background regions, and nc can test them."""
    has_regions = bool(fit.controls.background.names) and not fit.settings.joint
    return has_regions and fit.data.n_participants > 1 and fit.n_units >= MIN_PARTICIPANTS


def _test_background(fit: MediatorFit) -> pd.DataFrame:
    """Compute nc's z statistics of each region, once for all mediators that share controls."""
    if fit.controls.tests_by_runs is None:
        fit.controls.tests_by_runs = pd.concat(_test_in_batches(fit))
    return fit.controls.tests_by_runs


def _test_in_batches(fit: MediatorFit) -> Iterator[pd.DataFrame]:
    background, center = fit.controls.background, fit.settings.center
    # Every trial that counts has most of the regions. As controls, none loses trials of its own.
    layout = replace(background.layout, design=replace(background.layout.design, peers=None))
    shared = UsableTrials.from_stand_in(layout, np.ones(len(layout.cell), bool), center=center)
    for first in range(0, len(background.names), REGIONS_AT_ONCE):
        names = background.names[first : first + REGIONS_AT_ONCE]
        found = gather_candidates(layout, names, center=center, shared=shared)
        if found.names:
            moments = found.moments.select_participants(shared.participants)
            yield _test_by_runs(fit, found.names, moments)


def _test_by_runs(fit: MediatorFit, names: Sequence[str], moments: RunMoments) -> pd.DataFrame:
    sample = Sample(moments, fit.settings.delta, effects_only=True)
    z = path_z(draw_method(sample, sample.jackknife, "nc"))
    return pd.DataFrame({"z_A": z["A"], "z_AB": z["AB_product"]}, names)


def rank_among_background(table: pd.DataFrame) -> dict[str, Any]:
    """Count the background regions that respond and pass nc's test, and rank the mediator."""
    if table["z_AB"].count() < 2:
        return {}
    own, controls = table["z_AB"].iloc[0], table.iloc[1:]
    return {
        "background_regions": len(controls),
        "background_responding": int((controls["z_A"].abs() > CRITICAL_Z).sum()),
        "background_passing": int((controls["z_AB"].abs() > CRITICAL_Z).sum()),
        "background_rank": 1 + int((controls["z_AB"].abs() >= abs(own)).sum()),
    }


def is_many(passing: float, tested: float) -> bool:
    """Say whether clearly more regions pass a test than chance would let."""
    return passing >= max(_MANY_COUNT, _MANY_SHARE * tested)
