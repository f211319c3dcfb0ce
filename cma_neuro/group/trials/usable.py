"""One mediator's usable trials and runs, and the refusals for data that cannot be fitted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, counted
from cma_neuro.group.trials.column_checks import explain_no_contrast
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.mediation.core.adjusted_trials import (
    FIXED_MEDIATOR,
    FIXED_OUTCOME,
    FIXED_TREATMENT,
    RUN_PROBLEMS,
    AdjustedTrials,
    run_problems,
)
from cma_neuro.mediation.core.binary_runs import equalise_noise
from cma_neuro.mediation.core.design_terms import select_trials
from cma_neuro.mediation.core.moments import M, R, RunMoments, Z

FAR_OUT = "the mediator or the background is far out"


def mark_complete_trials(layout: TrialLayout) -> Array:
    """Mark the trials that count for any mediator that has a value on them."""
    return np.all([layout.asked, ~layout.design.far_out, *layout.covariates.known.values()], axis=0)


def adjust_trials(
    layout: TrialLayout,
    mediator: Array,
    rows: Array | slice,
    *,
    center: bool,
    runs: Array | None = None,
) -> AdjustedTrials:
    """Take the means, the covariates and the design's terms out of the trials at `rows`.

    `runs` numbers their runs anew, where these belong to different mediators and so share no slope.
    """
    summaries = {name: column[rows] for name, column in layout.summaries.items()}
    return AdjustedTrials.from_columns(
        {Z: layout.treatment[rows], M: mediator, R: layout.outcome[rows]} | summaries,
        layout.covariates.of_trials[:, rows],
        layout.cell[rows] if runs is None else runs,
        layout.shape if runs is None else (1, runs[-1] + 1),
        center=center,
        ordered=layout.ordered,
        design=select_trials(layout.design.terms, rows),
        share_slopes=runs is None,
        equal_weights=layout.design.equal_weights,
    )


@dataclass(frozen=True)
class UsableTrials:
    """One mediator's trials that count, their run moments, and why the others do not count."""

    layout: TrialLayout
    name: str
    values: Array
    complete: Array  #: trials with nothing missing
    trials: AdjustedTrials
    problems: Array  #: for each run, an index into RUN_PROBLEMS
    moments: RunMoments  #: of the runs without a problem

    @classmethod
    def from_mediator(
        cls, layout: TrialLayout, name: str, values: Array, *, center: bool
    ) -> "UsableTrials":
        variables = {Z: layout.treatment, M: values, R: layout.outcome}
        complete = mark_complete_trials(layout) & np.isfinite(values)
        if not complete.all() and (cause := explain_no_contrast(layout, {name: values})):
            raise DataError(f"{layout.source}: {cause}")
        kept = slice(None) if complete.all() else complete
        trials = adjust_trials(layout, values[kept], kept, center=center)
        moments = trials.moments(layout.run_label, layout.covariates.of_runs)
        if layout.binary:
            moments = equalise_noise(moments)
        problems = run_problems(moments)
        if not center:  # a constant is no variation, though its sum of squares is not 0
            stacked = np.stack([column[kept] for column in variables.values()])
            spread = np.maximum.reduceat(stacked, trials.starts, axis=1)
            spread -= np.minimum.reduceat(stacked, trials.starts, axis=1)
            if layout.binary:  # its runs count even where it never changes
                spread[2] = 1
            codes: list[Any] = [problems, FIXED_TREATMENT, FIXED_MEDIATOR, FIXED_OUTCOME]
            problems = np.select([problems > 0, *(trials.on_grid(spread) == 0)], codes, 0)
        data = cls(
            layout, name, values, complete, trials, problems, moments.drop_runs(problems > 0)
        )
        if problems.all():
            raise DataError(f"{layout.source}: {data._explain_no_run()}")
        return data

    @classmethod
    def from_stand_in(cls, layout: TrialLayout, present: Array, *, center: bool) -> "UsableTrials":
        """Find what any mediator with values at `present` can use, with noise in its place."""
        noise = np.random.default_rng(0).standard_normal(len(present))
        return cls.from_mediator(
            layout, "any region", np.where(present, noise, np.nan), center=center
        )

    def select_complete(self, values: Array) -> Array:
        return values if self.complete.all() else values[..., self.complete]

    @cached_property
    def participants(self) -> Array:
        """Which participants have a usable run."""
        return self.moments.n.sum(axis=0) > 0

    @property
    def n_participants(self) -> int:
        return int(self.participants.sum())

    @property
    def n_runs(self) -> int:
        return int(np.count_nonzero(self.moments.n))

    @property
    def levels(self) -> int:
        """One participant's runs count as two levels, like participants with one run each."""
        return 1 if self.n_runs == 1 else 2 if self.n_participants in (1, self.n_runs) else 3

    def by_unit(self, grid: Array) -> Array:
        """Arrange values on the layout's grid with a column for each unit that is resampled.

        The units are the participants, or the runs if there is one participant.
        """
        if self.n_participants == 1:
            return grid[..., self.moments.n > 0][..., None, :]
        return np.compress(self.participants, grid, axis=-1)

    @cached_property
    def cells(self) -> Array:
        """Shaped (run, unit): each run's flat position on the layout's grid."""
        return self.by_unit(np.arange(self.moments.n.size).reshape(self.layout.shape))

    @cached_property
    def units(self) -> Array:
        """The unit of each run, on the layout's grid."""
        units = np.zeros(self.moments.n.size, int)
        units[self.cells] = np.arange(self.cells.shape[1])
        return units.reshape(self.layout.shape)

    @cached_property
    def used(self) -> Array:
        """Which trials enter the fit."""
        return self.complete & (self.problems.ravel()[self.layout.cell] == 0)

    def _name_variables(self) -> dict[str, Array]:
        columns = self.layout.columns
        return {
            f"the treatment {columns['treatment']!r}": self.layout.treatment,
            f"the mediator {self.name!r}": self.values,
            f"the outcome {columns['outcome']!r}": self.layout.outcome,
        }

    def _explain_no_run(self) -> str:
        cell, unit = self.layout.cell[self.complete], self.layout.unit
        if len(np.unique(cell)) < len(cell):
            for variable, values in self._name_variables().items():
                if level := _describe_constancy(values[self.complete], cell, self.layout.shape[1]):
                    return (
                        f"{variable} does not vary within {unit}s: it {level}. This model "
                        f"compares trials within a {unit}, so it needs a value that changes from "
                        "trial to trial."
                    )
        commonest = np.bincount(self.problems.ravel()[self.trials.cells]).argmax()
        adjusted = (
            " once the covariates are taken out" if len(self.layout.covariates.of_trials) else ""
        )
        return (
            f"no {unit} can be used for the mediator {self.name!r}: in most, "
            f"{RUN_PROBLEMS[commonest]}{adjusted}. The table needs one row per trial, and each "
            f"{unit} at least six trials with the treatment varying among them."
        )

    @property
    def is_binary(self) -> bool:
        """Whether the mediator has two values."""
        values = self.values[self.used]
        return bool(np.all((values == values.min()) | (values == values.max())))

    def exclusions(self) -> pd.DataFrame:
        """Count each run's trials that were left out, by reason."""
        layout = self.layout
        in_contrast = np.isfinite(layout.treatment)
        reasons = np.select(
            [~in_contrast, layout.design.far_out, ~self.complete, ~self.used],
            [*range(len(RUN_PROBLEMS), len(RUN_PROBLEMS) + 3), self.problems.ravel()[layout.cell]],
            0,
        )
        texts = [f"run left out: {problem}" for problem in RUN_PROBLEMS]
        texts += ["in neither condition", FAR_OUT, "a value is missing or infinite"]
        (cells, codes), counts = np.unique(
            [layout.cell[reasons > 0], reasons[reasons > 0]], axis=1, return_counts=True
        )
        return layout.run_table(cells).assign(
            n_trials=counts, reason=np.array(texts, object)[codes]
        )

    def exclusion_summary(self) -> list[str]:
        """Say in sentences which runs and trials were left out."""
        cells, unit = np.unique(self.layout.cell), self.layout.unit
        problems = self.problems.ravel()[cells]
        sentences = [
            f"Left out {counted(int(np.sum(problems == code)), unit)} of {len(cells)}: "
            f"{RUN_PROBLEMS[code]}."
            for code in np.unique(problems[problems > 0])
        ]
        if unit == "run" and (lost := int(np.sum(~self.participants))):
            sentences.append(f"That leaves {counted(lost, 'participant')} with no usable run.")
        far_out = self.layout.design.far_out
        if far_out.any():
            sentences.append(f"Left out {counted(int(far_out.sum()), 'trial')} on which {FAR_OUT}.")
        if missing := int(np.sum(np.isfinite(self.layout.treatment) & ~self.complete & ~far_out)):
            sentences.append(
                f"Left out {counted(missing, 'trial')} with a missing or infinite value."
            )
        return sentences


def _describe_constancy(values: Array, cell: Array, n_participants: int) -> str:
    groupings = {
        "is constant": np.zeros_like(cell),
        "has one value per participant": cell % n_participants,
        "has one value per run": cell,
    }
    for level, groups in groupings.items():
        if pd.Series(values).groupby(groups).nunique().max() == 1:
            return level
    return ""
