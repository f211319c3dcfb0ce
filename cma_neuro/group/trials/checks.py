"""All checks of a trial table that need no fit. `config.stops` says which of them stop it."""

from collections.abc import Sequence

import numpy as np

from cma_neuro.files.columns import try_numbers
from cma_neuro.group.notice import Warnings
from cma_neuro.group.trials import column_checks, odd_values, repeated_rows
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.regions.geometry import Geometry
from cma_neuro.settings import MediationSettings


def check_rows(
    layout: TrialLayout, settings: MediationSettings, mediators: Sequence[str]
) -> Warnings:
    """Check the labels, and that each row is one trial. `mediators` are those that were named."""
    variables = {name: layout.column(name) for name in (layout.columns["outcome"], *mediators)}
    pooled = None in (settings.participant, settings.session, settings.run)
    repeats = list(repeated_rows.check_repeated_trials(layout, variables, pooled=pooled))
    yield from repeats or repeated_rows.check_copied_runs(layout, variables)
    yield from column_checks.check_label_spellings(layout)
    if settings.participant and "participant" not in layout.columns:
        yield "no_participant", "There is no participant column: all trials are one participant's."
    if settings.run and not repeats:
        yield from repeated_rows.check_pooled_runs(layout, variables)
    if settings.run and layout.unit != "run" and not repeats:
        yield "no_run", "There is no run column: each participant's trials are fitted as one."


def check_design(layout: TrialLayout, settings: MediationSettings) -> Warnings:
    """Check the treatment and the covariates."""
    treatment = layout.columns["treatment"]
    codings = list(column_checks.check_codings(layout))
    yield from codings or odd_values.check_values(layout, "treatment", treatment, layout.treatment)
    yield from column_checks.check_unnamed_levels(layout, settings)
    for name, has_value in layout.covariates.known.items():
        yield from column_checks.check_lost_levels(layout, name, has_value)
        yield from column_checks.check_mixed_runs(layout, name)
        yield from column_checks.check_covariate_levels(layout, name)
        numbers = try_numbers(layout.table[name])
        if numbers is not None:
            yield from odd_values.check_values(layout, "column", name, numbers[layout.order])


def check_variable(layout: TrialLayout, role: str, name: str) -> Warnings:
    """Check the outcome or a mediator."""
    values = layout.column(name)
    yield from column_checks.check_lost_levels(layout, name, np.isfinite(values))
    yield from column_checks.check_duration(layout, role, name, values)
    constant = list(column_checks.check_constant_levels(layout, role, name, values))
    if role == "mediator":  # only the values that will be fitted matter
        values = np.where(layout.find_far_out([name])[0], np.nan, values)
        values = odd_values.blank_constant_runs(values, layout.cell)
    yield from constant or odd_values.check_values(layout, role, name, values)


def check_overlap(geometry: Geometry | None, mediator: str, outcome: str) -> Warnings:
    """Stop where the two regions share voxels, whose noise alone would give a B."""
    if geometry and geometry.relation(mediator, outcome) == "overlap":
        yield (
            "overlap",
            f"{mediator} and {outcome} overlap, so the noise of their shared voxels would pass "
            "for an effect of one on the other. Choose regions that lie apart.",
        )
