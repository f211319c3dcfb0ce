"""The trials and runs that one mediator, a joint model or a search's candidates can use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.group.trials.checks import require_contrast
from cma_neuro.group.trials.designs import count_varied
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.mediation.adjustment import (
    AdjustedTrials,
    batches,
    run_ranges,
    select_trials,
)
from cma_neuro.mediation.background import average_participants
from cma_neuro.mediation.inference import LEVEL
from cma_neuro.mediation.items import ItemErrors
from cma_neuro.mediation.moments import (
    FIXED_BY_OTHERS,
    FIXED_MEDIATOR,
    FIXED_OUTCOME,
    FIXED_TREATMENT,
    MIN_RESIDUAL_DF,
    RUN_PROBLEMS,
    M,
    R,
    RunFits,
    RunMoments,
    Z,
    equalise_noise,
    keep_usable_runs,
    put_mediators,
    run_problems,
)
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS, variance_inflation
from cma_neuro.mediation.pooled import PooledTrials

FAR_OUT = "the mediator or the background has a spike"
#: A mediator that keeps less than this share of its variance is the others' sum, but for rounding.
_REPEATED = 1e-5
#: Of the mediators that predict another, those with this share of the largest weight are named.
_NAMED_WEIGHT = 0.25
#: A rarer condition with this share of the trials has nearly half of the weight anyway.
_BALANCED = 0.45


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
    covariates = layout.covariates.of_trials[:, rows]
    terms = select_trials(layout.design.terms, rows)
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
        """Reduce the trials on which the mediator has `values`. Raise if no run can be fitted."""
        complete = layout.complete & np.isfinite(values)
        if not complete.all():
            require_contrast(layout, name, values)
        kept = slice(None) if complete.all() else complete
        trials = adjust_trials(layout, values[kept], kept, center=center)
        moments = trials.moments(layout.run_label, layout.covariates.of_runs)
        moments = replace(moments, design=layout.level)
        if layout.binary:
            moments = equalise_noise(moments)
        problems = run_problems(moments)
        # A constant is no variation, though its sum of squares is not 0.
        if not (center or layout.is_pooled):
            must_vary = {FIXED_TREATMENT: layout.treatment, FIXED_MEDIATOR: values}
            if not layout.binary:  # its runs count even where it never changes
                must_vary[FIXED_OUTCOME] = layout.outcome
            for code, column in must_vary.items():
                is_constant = trials.on_grid(np.equal(*run_ranges(column[kept], trials.starts)))
                problems[(problems == 0) & (is_constant > 0)] = code
        moments = moments.drop_runs(problems > 0)
        data = cls(layout, name, values, complete, trials, problems, moments)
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
        """Keep the complete trials of some columns."""
        return values if self.complete.all() else values.compress(self.complete, axis=-1)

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

    @property
    def is_binary(self) -> bool:
        """Whether the mediator has two values."""
        values = self.values[self.used]
        return bool(np.all((values == values.min()) | (values == values.max())))

    @property
    def _problem_texts(self) -> list[str]:
        return [problem.format(row=self.layout.row) for problem in RUN_PROBLEMS]

    def exclusions(self) -> pd.DataFrame:
        """Count each run's trials that were left out, by reason."""
        layout = self.layout
        of_trials = {
            "it does not meet the comparisons of where": ~layout.wanted[layout.order],
            "in neither condition": ~np.isfinite(layout.treatment),
            FAR_OUT: layout.design.far_out,
            "a value is missing or infinite": ~self.complete,
        }
        texts = [*(f"run left out: {problem}" for problem in self._problem_texts), *of_trials]
        reasons = np.select(
            list(of_trials.values()),
            list(range(len(self._problem_texts), len(texts))),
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
        layout = self.layout
        wanted, far_out = layout.wanted[layout.order], layout.design.far_out
        cells = np.flatnonzero(np.bincount(layout.cell[wanted]))
        n_runs = np.bincount(self.problems.ravel()[cells])
        sentences = [
            f"Left out {counted(int(count), layout.unit)} of {len(cells)}: {problem}."
            for problem, count in zip(self._problem_texts, n_runs, strict=False)
            if problem and count
        ]
        lost = len(np.unique(cells % layout.shape[1])) - self.n_participants
        if layout.unit == "run" and lost:
            sentences.append(f"That leaves {counted(lost, 'participant')} with no usable run.")
        is_missing = np.isfinite(layout.treatment) & ~self.complete & ~far_out
        reasons = {
            "not chosen by where (--where)": ~wanted,
            f"on which {FAR_OUT}": far_out,
            "with a missing or infinite value": is_missing,
        }
        return sentences + [
            f"Left out {counted(int(rows.sum()), layout.row)} {reason}."
            for reason, rows in reasons.items()
            if rows.any()
        ]

    def _explain_no_run(self) -> str:
        layout = self.layout
        run = (layout.cell if layout.scan is None else layout.scan)[self.complete]
        unit = "run" if layout.level == "runs" else layout.unit
        has_trials = not layout.is_pooled and np.bincount(run).max() > 1
        variables = {
            f"the mediator {self.name!r}": self.values[self.complete],
            f"the outcome {layout.columns['outcome']!r}": layout.outcome[self.complete],
        }
        for variable, values in variables.items():
            if has_trials and not count_varied(values, run):
                return (
                    f"{variable} does not vary within {unit}s, so trials cannot show B. It must "
                    f"change from trial to trial, unless the table has one row for each {unit}."
                )
        commonest = np.bincount(self.problems.ravel()[self.trials.cells]).argmax()
        return (
            f"no {layout.unit} can be used for the mediator {self.name!r}: "
            f"{self._problem_texts[commonest]}, given any covariates. Each fit needs at least six "
            f"{layout.row}s in which all variables vary, and the table has {len(run):,} in all."
        )


@dataclass(frozen=True)
class JointTrials:
    """The trials that all mediators of a joint model can use."""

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
        problems = np.max([data.problems for data in each], axis=0)
        problems[problems == FIXED_MEDIATOR] = FIXED_BY_OTHERS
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
        """The mediators' names in the table."""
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


class Candidates(NamedTuple):
    """The mediators of a search that can be fitted, and why the others cannot."""

    names: list[str]
    moments: RunMoments  #: with the candidates on the first axis
    shared: UsableTrials  #: the trials that any of them can use
    refusals: dict[str, str]  #: why each of the others cannot be fitted
    item_errors: ItemErrors | None = None  #: if the stimuli are taken as a sample


def gather_candidates(layout: TrialLayout, names: Sequence[str], *, center: bool) -> Candidates:
    """Reduce the columns `names` to run moments. Those that share their trials go together."""
    shared = UsableTrials.from_stand_in(layout, layout.mark_any_value(names), center=center)
    trials, moments = shared.trials, shared.moments.repeated(len(names))
    has_gaps, along_items = np.zeros(len(names), bool), np.zeros((len(names), len(trials.shared)))
    for part in batches(len(names)):
        values = _read_candidates(shared, names[part])
        has_gaps[part] = ~np.isfinite(values).all(axis=1)
        if trials.items:
            along_items[part] = np.nan_to_num(values) @ trials.shared.T
        if isinstance(trials, PooledTrials):
            reduced = trials.moments_with(values)
        else:
            reduced = _reduce_runs(shared, values, center=center)
        moments[part] = keep_usable_runs(reduced, binary=bool(layout.binary))
    item_errors = trials.items.measure_candidates(moments, along_items) if trials.items else None

    # Where runs share slopes, a candidate with trials of its own needs all runs adjusted anew.
    apart = has_gaps & bool(len(trials.shared))
    apart |= (moments.n_participants < MIN_PARTICIPANTS) | (not center)
    refusals = {}
    for index in np.flatnonzero(apart).tolist():
        name = names[index]
        own = layout.leave_out(layout.find_far_out([name])[0])
        try:
            alone = UsableTrials.from_mediator(own, name, layout.column(name), center=center)
        except DataError as error:
            refusals[name] = str(error).removeprefix(f"{layout.source}: ")
            continue
        if alone.n_participants < MIN_PARTICIPANTS:
            refusals[name] = (
                f"a search needs at least {MIN_PARTICIPANTS} participants with a usable run."
            )
        moments[index] = alone.moments
        if item_errors and alone.trials.items:
            item_errors.put(index, alone.trials.items.measure(alone.moments))
    fitted = [name for name in names if name not in refusals]
    if refusals:
        kept = np.isin(names, fitted)
        moments, item_errors = moments[kept], item_errors and item_errors.select(kept)
    return Candidates(fitted, moments, shared, refusals, item_errors)


def _read_candidates(shared: UsableTrials, names: Sequence[str]) -> Array:
    """Copy columns on the complete trials of `shared`, with NaN where they are far out."""
    values = shared.layout.numbers(names, shared.complete)
    values[shared.select_complete(shared.layout.find_far_out(names))] = np.nan
    return values


def _reduce_runs(shared: UsableTrials, values: Array, *, center: bool) -> RunMoments:
    """Put each candidate's `values`, which are overwritten, in the mediator's place in each run."""
    layout, trials = shared.layout, shared.trials
    with np.errstate(invalid="ignore"):
        in_gappy_run = np.repeat(~np.isfinite(trials.run_sums(values)), trials.sizes, axis=1)
    candidates, places = np.divmod(np.flatnonzero(in_gappy_run), values.shape[1])
    gappy_values = values[candidates, places]
    values[candidates, places] = 0  # a constant's run is passed over
    moments = put_mediators(shared.moments, trials.cells, trials.reduce(values))
    known = np.isfinite(gappy_values)
    if not known.any():
        return moments

    # Each run in which a candidate has gaps is fitted anew, on the trials that it has.
    rows = np.flatnonzero(shared.complete)[places[known]]
    runs, pairs = pd.factorize(candidates[known] * shared.moments.n.size + layout.cell[rows])
    candidate, run, participant = np.unravel_index(pairs, moments.n.shape)
    found = adjust_trials(layout, gappy_values[known], rows, center=center, runs=runs).moments(
        layout.run_label[None, run, participant],
        layout.covariates.of_runs[:, None, run, participant],
    )
    for target, own in zip(moments.arrays, found.arrays, strict=True):
        target[..., candidate, run, participant] = own[..., 0, :]
    return moments


def weigh_conditions(layout: TrialLayout, mediators: Sequence[str]) -> TrialLayout:
    """Give rare and common conditions equal weights, if B differs between them for any mediator.

    Least squares leans to the commoner condition, which is more precise where they have one slope.
    Otherwise A × B would not be the mean of the two conditions' indirect effects.
    B always differs for an outcome with two values, as a chance near a half moves most easily.
    """
    z = layout.treatment[layout.asked]
    n_low, n_high = np.sum(z == z.min()), np.sum(z == z.max())
    if n_low + n_high != len(z) or min(n_low, n_high) >= _BALANCED * len(z):
        return layout
    if layout.binary or (mediators and _weights_change_b(layout, mediators)):
        return layout.redesign(equal_weights=True)
    return layout


def _weights_change_b(layout: TrialLayout, names: Sequence[str]) -> bool:
    """Test the participants' mean change of B, with Bonferroni's correction over the mediators."""
    plain = replace(layout, ordered=False)  # B needs no shams
    try:
        before, after = (_fit_runs(x, names) for x in (plain, plain.redesign(equal_weights=True)))
    except DataError:  # the fit itself says why
        return False
    if before.b.shape != after.b.shape or not before.b.size:
        return False
    with np.errstate(all="ignore"):
        changes = (after.b - before.b).sum(axis=1) / before.present.sum(axis=1)
        mean, variance, count = average_participants(changes)
        p_values = 2 * stdtr(count - 1, -abs(mean) / np.sqrt(variance))
    return bool(np.any((p_values < LEVEL / len(count)) & (count >= MIN_PARTICIPANTS)))


def _fit_runs(layout: TrialLayout, names: Sequence[str]) -> RunFits:
    """Fit each mediator's runs on its own trials, shaped (mediator, run, participant)."""
    if len(names) > 1:
        return RunFits.from_moments(gather_candidates(layout, names, center=True).moments)
    data = UsableTrials.from_mediator(layout, names[0], layout.column(names[0]), center=True)
    return RunFits.from_moments(data.moments.repeated(1))
