"""The trials and runs that one mediator, a joint model or a search's candidates can use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.group.trials.checks import explain_no_contrast
from cma_neuro.group.trials.layout import REGIONS_AT_ONCE, TrialLayout
from cma_neuro.mediation.adjustment import (
    FIXED_BY_OTHERS,
    FIXED_MEDIATOR,
    FIXED_OUTCOME,
    FIXED_TREATMENT,
    MIN_RESIDUAL_DF,
    RUN_PROBLEMS,
    AdjustedTrials,
    keep_usable_runs,
    put_mediators,
    run_problems,
    select_trials,
)
from cma_neuro.mediation.inference import LEVEL
from cma_neuro.mediation.items import ItemErrors
from cma_neuro.mediation.moments import M, R, RunFits, RunMoments, Z, equalise_noise
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS, variance_inflation
from cma_neuro.mediation.pooled import PooledTrials

FAR_OUT = "the mediator or the background is far out"
_UNWANTED = "it does not meet the comparisons of where"
#: A mediator that keeps less than this share of its variance is the others' sum, but for rounding.
_REPEATED = 1e-5
#: Of the mediators that predict another, those with this share of the largest weight are named.
_NAMED_WEIGHT = 0.25
#: A rarer condition with this share of the trials has nearly half of the weight anyway.
_BALANCED = 0.45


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
    columns = {Z: layout.treatment[rows], M: mediator, R: layout.outcome[rows]} | summaries
    covariates, terms = (
        layout.covariates.of_trials[:, rows],
        select_trials(layout.design.terms, rows),
    )
    if layout.is_pooled:
        people = layout.cell[rows], layout.shape[1]
        return PooledTrials.from_rows(columns, covariates, *people, layout.level, terms)
    return AdjustedTrials.from_columns(
        columns,
        covariates,
        layout.cell[rows] if runs is None else runs,
        layout.shape if runs is None else (1, runs[-1] + 1),
        center=center,
        ordered=layout.ordered,
        design=terms,
        share_slopes=runs is None,
        equal_weights=layout.design.equal_weights,
        items=None if layout.design.items is None else layout.design.items[rows],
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
        moments = replace(moments, design=layout.level)
        if layout.binary:
            moments = equalise_noise(moments)
        problems = run_problems(moments)
        # A constant is no variation, though its sum of squares is not 0.
        if not (center or layout.is_pooled):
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
        # With a common seed, a simulated covariate could be this very noise.
        noise = np.random.default_rng(8_675_309).standard_normal(len(present))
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
        if self.layout.level == "people":
            return 1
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
        if self.layout.is_pooled:
            return (
                f"the treatment varies between {self.layout.level}, and the "
                f"{counted(len(cell), 'complete row')} cannot be fitted for the mediator "
                f"{self.name!r}: {RUN_PROBLEMS[self.problems.max()]}, given any covariates."
            )
        if self.layout.level == "runs" and self.layout.scan is not None:
            scan = self.layout.scan[self.complete]
            for variable, values in list(self._name_variables().items())[1:]:
                is_of_runs = pd.Series(values[self.complete]).groupby(scan).nunique().max() == 1
                if is_of_runs and len(np.unique(scan)) < len(scan):
                    return (
                        f"{variable} has one value per run, like the treatment, so trials cannot "
                        "show B. Average the trials, and give one row for each run."
                    )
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
        of_trials = {
            _UNWANTED: ~layout.wanted[layout.order],
            "in neither condition": ~np.isfinite(layout.treatment),
            FAR_OUT: layout.design.far_out,
            "a value is missing or infinite": ~self.complete,
        }
        texts = [*(f"run left out: {problem}" for problem in RUN_PROBLEMS), *of_trials]
        reasons = np.select(
            list(of_trials.values()),
            list(range(len(RUN_PROBLEMS), len(texts))),
            self.problems.ravel()[layout.cell],
        )
        (cells, codes), counts = np.unique(
            [layout.cell[reasons > 0], reasons[reasons > 0]], axis=1, return_counts=True
        )
        return layout.run_table(cells).assign(
            n_trials=counts, reason=np.array(texts, object)[codes]
        )

    def exclusion_summary(self) -> list[str]:
        """Say in sentences which runs and trials were left out."""
        wanted = self.layout.wanted[self.layout.order]
        cells, unit = np.unique(self.layout.cell[wanted]), self.layout.unit
        problems = self.problems.ravel()[cells]
        sentences = [
            f"Left out {counted(int(np.sum(problems == code)), unit)} of {len(cells)}: "
            f"{RUN_PROBLEMS[code]}."
            for code in np.unique(problems[problems > 0])
        ]
        lost = len(np.unique(cells % self.layout.shape[1])) - self.n_participants
        if unit == "run" and lost:
            sentences.append(f"That leaves {counted(lost, 'participant')} with no usable run.")
        if not wanted.all():
            sentences.append(
                f"Left out {counted(int(np.sum(~wanted)), 'trial')} by where (--where)."
            )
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


@dataclass(frozen=True)
class JointTrials:
    together: UsableTrials  #: with a column for each further mediator
    each: list[UsableTrials]  #: one mediator, with the others' errors as covariates
    correlation: Array  #: of the mediators within runs, beyond the treatment and covariates

    @classmethod
    def from_mediators(
        cls, layout: TrialLayout, names: list[str], *, center: bool
    ) -> "JointTrials":
        """Gather the trials and runs that all of the mediators can use."""
        values = layout.numbers(names)
        complete = np.isfinite(values).all(axis=0)
        if not complete.any():
            raise DataError(
                f"{layout.source}: no trial has a value for all of {listing(names)}, which a joint "
                "model needs. Check those columns for missing values, or name fewer mediators."
            )
        values = np.where(complete, values, np.nan)
        further = {f"mediator {number}": row for number, row in enumerate(values[1:], start=2)}
        widened = replace(layout, summaries=further | layout.summaries)
        together = UsableTrials.from_mediator(widened, names[0], values[0], center=center)
        errors = together.trials.adjust(together.select_complete(values), treatment=True)
        for name, row, error in zip(names, values, errors, strict=True):
            if not error.any():  # it is refused as it would be alone
                UsableTrials.from_mediator(layout, name, row, center=center)
        correlation = _correlate_mediators(together, errors)
        _require_distinct(together, names, correlation)

        held = np.full(values.shape, np.nan)
        held[:, together.complete] = errors
        each = []
        for index, name in enumerate(names):
            # A pooled fit holds the others anew in each replicate, from the moments of `together`.
            others = held[:0] if layout.is_pooled else np.delete(held, index, axis=0)
            of_trials = np.vstack([layout.covariates.of_trials, others])
            covariates = layout.covariates._replace(of_trials=of_trials)
            own = replace(layout, covariates=covariates)
            each.append(UsableTrials.from_mediator(own, name, values[index], center=center))
        problems = _find_shared_problems(each)
        if problems.all():
            raise DataError(
                f"{layout.source}: in no run can all of {listing(names)} be used at once. "
                "Fit them one at a time to see which runs each loses, or name fewer mediators."
            )
        together, *each = (
            replace(x, problems=problems, moments=x.moments.drop_runs(problems > 0))
            for x in (replace(together, layout=layout), *each)
        )
        return cls(together, each, correlation)

    @property
    def names(self) -> list[str]:
        return [data.name for data in self.each]

    @property
    def columns(self) -> list[str]:
        """The mediators' names in the moments of `together`."""
        return [M, *self.together.moments.columns[3:]][: len(self.each)]


def rank_predictors(correlation: Array, index: int) -> list[int]:
    """List the other mediators that do most to predict the one at `index`, the strongest first."""
    others = np.delete(np.arange(len(correlation)), index)
    weights = abs(np.linalg.solve(correlation[others][:, others], correlation[others, index]))
    order = np.argsort(-weights)
    return others[order[weights[order] >= _NAMED_WEIGHT * weights.max()]].tolist()


def _correlate_mediators(together: UsableTrials, errors: Array) -> Array:
    """Correlate the mediators over all runs, which count by their trials whatever their noise."""
    trials, errors = together.trials, errors / np.linalg.norm(errors, axis=1, keepdims=True)
    if together.layout.is_pooled:
        return errors @ errors.T
    spread = np.sqrt(trials.run_sums(errors**2).sum(axis=0) / trials.sizes)
    scaled = errors / np.repeat(np.where(spread > 0, spread, 1), trials.sizes)
    products = scaled @ scaled.T
    return products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))


def _require_distinct(together: UsableTrials, names: list[str], correlation: Array) -> None:
    source, moments = together.layout.source, together.moments
    moments = moments.as_one_run() if moments.is_pooled else moments
    needed = moments.absorbed + 1 + len(names) + MIN_RESIDUAL_DF
    if not np.any(moments.n >= needed):
        raise DataError(
            f"{source}: a joint model of {len(names)} mediators needs runs of at least "
            f"{needed[moments.n > 0].min():.0f} usable trials, and the longest has "
            f"{moments.n.max():.0f}. Name fewer mediators."
        )
    repeated = np.flatnonzero(variance_inflation(correlation) * _REPEATED > 1)
    if len(repeated):
        raise DataError(
            f"{source}: the mediators {listing(names[index] for index in repeated)} cannot be told "
            "apart, since each is a copy or a weighted sum of the others. Leave one of them out."
        )


def _find_shared_problems(each: list[UsableTrials]) -> Array:
    """Find, for each run, the first problem that any mediator has there."""
    problems = np.stack([data.problems for data in each])
    first = np.where(problems > 0, problems, problems.max(axis=0)).min(axis=0)
    return np.where(first == FIXED_MEDIATOR, FIXED_BY_OTHERS, first)


class Candidates(NamedTuple):
    names: list[str]
    moments: RunMoments  #: with the candidates on the first axis
    shared: UsableTrials  #: the trials that any of them can use
    refusals: dict[str, str]  #: why each of the others cannot be fitted
    item_errors: ItemErrors | None = None  #: if the stimuli are taken as a sample


def gather_candidates(
    layout: TrialLayout, names: Sequence[str], *, center: bool, shared: UsableTrials | None = None
) -> Candidates:
    """Reduce the columns `names` to run moments. Those that share their trials go together.

    Give `shared` where the columns are a part of all candidates.
    """
    values = layout.numbers(names)
    if shared is None:
        has_any = np.isfinite(values).sum(axis=0) > 0
        shared = UsableTrials.from_stand_in(layout, has_any, center=center)
    far_out = layout.find_far_out(names)
    values[far_out] = np.nan
    trials, kept = shared.trials, shared.select_complete(values)
    has_gaps = ~np.isfinite(kept).all(axis=1)
    along_items = np.nan_to_num(kept) @ trials.shared.T if trials.items else kept[:, :0]
    if isinstance(trials, PooledTrials):
        moments = trials.moments_with(kept)
    else:
        moments = _reduce_runs(shared, names, kept, center=center)
    moments = keep_usable_runs(moments, binary=bool(layout.binary))
    item_errors = trials.items.measure_candidates(moments, along_items) if trials.items else None

    # Where runs share slopes, a candidate with trials of its own needs all runs adjusted anew.
    apart = has_gaps & bool(len(trials.shared))
    apart |= (moments.n_participants < MIN_PARTICIPANTS) | (not center)
    refusals = {}
    for index in np.flatnonzero(apart).tolist():
        own, column = layout.leave_out(far_out[index]), layout.column(names[index])
        try:
            alone = UsableTrials.from_mediator(own, names[index], column, center=center)
        except DataError as error:
            refusals[names[index]] = str(error).removeprefix(f"{layout.source}: ")
            continue
        if alone.n_participants < MIN_PARTICIPANTS:
            refusals[names[index]] = (
                f"a search needs at least {MIN_PARTICIPANTS} participants with a usable run."
            )
        for target, found in zip(moments.arrays, alone.moments.arrays, strict=True):
            target[..., index, :, :] = found
        if item_errors and alone.trials.items:
            item_errors.put(index, alone.trials.items.measure(alone.moments))
    usable = [index for index, name in enumerate(names) if name not in refusals]
    if refusals:
        moments = moments[np.array(usable, int)]
        item_errors = item_errors and item_errors.select(np.array(usable, int))
    return Candidates([names[index] for index in usable], moments, shared, refusals, item_errors)


def _reduce_runs(
    shared: UsableTrials, names: Sequence[str], values: Array, *, center: bool
) -> RunMoments:
    """Put each candidate's `values`, which are overwritten, in the mediator's place in each run."""
    trials = shared.trials
    missing = np.add.reduceat(~np.isfinite(values), trials.starts, axis=1, dtype=np.int32)
    values[np.repeat(missing > 0, trials.sizes, axis=1)] = 0  # a constant's run is passed over
    adjusted = trials.adjust(values, in_place=True)
    products = []
    for cell, start, size in zip(trials.cells, trials.starts, trials.sizes, strict=True):
        run, block = trials.of_run(cell), adjusted[:, start : start + size]
        products.append(run.products(run.stacked @ block.T, np.square(block) @ run.weights))
    moments = put_mediators(shared.moments, trials.cells, np.stack(products, axis=-1))
    gappy = (missing > 0) & (missing < trials.sizes)
    for first in range(0, len(names), REGIONS_AT_ONCE):
        part = slice(first, first + REGIONS_AT_ONCE)
        _fill_gappy_runs(moments[part], shared, names[part], gappy[part], center=center)
    return moments


def _fill_gappy_runs(
    moments: RunMoments, shared: UsableTrials, names: Sequence[str], gappy: Array, *, center: bool
) -> None:
    """Put into `moments` the (candidate, run) pairs that are `gappy`, each on its own trials."""
    if not gappy.any():
        return
    layout, trials = shared.layout, shared.trials
    values = layout.numbers(names)
    counts = np.isfinite(values) & ~layout.find_far_out(names) & shared.complete
    counts[:, shared.complete] &= np.repeat(gappy, trials.sizes, axis=1)
    candidates, rows = np.nonzero(counts)
    pairs, runs = np.unique(
        candidates * shared.moments.n.size + layout.cell[rows], return_inverse=True
    )
    candidate, run, participant = np.unravel_index(pairs, moments.n.shape)
    found = adjust_trials(layout, values[counts], rows, center=center, runs=runs).moments(
        layout.run_label[None, run, participant],
        layout.covariates.of_runs[:, None, run, participant],
    )
    for target, own in zip(moments.arrays, found.arrays, strict=True):
        target[..., candidate, run, participant] = own[..., 0, :]


def weigh_conditions(layout: TrialLayout, mediators: Sequence[str]) -> TrialLayout:
    """Give rare and common conditions equal weights, if B differs between them for any mediator.

    Least squares leans to the commoner condition, which is more precise where they have one slope.
    Otherwise A × B would not be the mean of the two conditions' indirect effects.
    B always differs for an outcome with two values, as a chance near a half moves most easily.
    """
    _, counts = np.unique(layout.treatment[layout.asked], return_counts=True)
    if len(counts) != 2 or counts.min() >= _BALANCED * counts.sum():
        return layout
    weighted = replace(layout, design=replace(layout.design, equal_weights=True))
    if layout.binary or (mediators and _weights_change_b(layout, weighted, mediators)):
        return weighted
    return layout


def _weights_change_b(plain: TrialLayout, weighted: TrialLayout, mediators: Sequence[str]) -> bool:
    """Test the participants' mean change of B, with Bonferroni's correction over the mediators."""
    try:
        before, after = (_fit_runs(layout, mediators) for layout in (plain, weighted))
    except DataError:  # the fit itself says why
        return False
    if before.b.shape != after.b.shape or not before.b.size:
        return False
    n_runs = before.present.sum(axis=1)
    changes = np.ma.divide((after.b - before.b).sum(axis=1), n_runs)
    count = changes.count(axis=1)
    if count.max() < MIN_PARTICIPANTS:
        return False
    t = changes.mean(axis=1) / changes.std(axis=1, ddof=1) * np.sqrt(count)
    return bool(np.any(2 * stdtr(count - 1, -abs(t.filled(0))) < LEVEL / len(count)))


def _fit_runs(layout: TrialLayout, mediators: Sequence[str]) -> RunFits:
    layout = replace(layout, ordered=False, summaries={})  # B needs neither
    if len(mediators) > 1:
        return RunFits.from_moments(gather_candidates(layout, mediators, center=True).moments)
    data = UsableTrials.from_mediator(
        layout, mediators[0], layout.column(mediators[0]), center=True
    )
    return RunFits.from_moments(RunMoments.stack([data.moments]))
