"""A moderated analysis and its tables. A named mediator is a search of one candidate."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations, product

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS, MODERATING_METHODS
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.group.fit.named import Controls, MethodError
from cma_neuro.group.fit.rows import correct_for_fdr, effect_rows, sort_by_mediator
from cma_neuro.group.fit.search import split_into_batches
from cma_neuro.group.notice import Notice, Warnings
from cma_neuro.group.trials.moderator import DIFFERENCE, SLOPE, Moderator
from cma_neuro.group.trials.usable import Candidates, UsableTrials, gather_candidates
from cma_neuro.mediation.adjustment import select_trials
from cma_neuro.mediation.inference import Draws, wald
from cma_neuro.mediation.mixed_model import (
    EFFECTS,
    Scheme,
    bootstrap_weights,
    jackknife_weights,
    replicate_covariance,
)
from cma_neuro.mediation.moderation import (
    SEPARATE_P,
    ModeratedSlopes,
    ModeratedTau,
    Paths,
    Term,
    fit_moderated_tau,
    run_interactions,
)
from cma_neuro.mediation.moments import RunFits, tau_from_delta
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS, STRONG_PARTICIPANTS
from cma_neuro.settings import MediationSettings

#: Noise counts as unequal where its ratio changes by this share, and at this p-value.
_NOISE_SHARE, _NOISE_P = 0.1, 0.01
#: A numeric moderator's curve has so many points from the mean to either end, which lies so far
#: inside the range of its values.
_CURVE_POINTS, _CURVE_TAIL = 5, 0.05
#: The trials of so many candidates are held at once, to fit their interactions.
_INTERACTIONS_AT_ONCE = 100


@np.errstate(all="ignore")
def moderate(
    studies: Iterable["ModeratedTrials"], ranking: Sequence[str], methods: Sequence[str]
) -> tuple[dict[str, pd.DataFrame], list[Notice]]:
    """Return the tables and warnings of the mediators in `studies`, in the order of `ranking`."""
    methods = [name for name in methods if name in MODERATING_METHODS]
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
    notices = []
    for trials in studies:
        names, refused = trials.choose_mediators(ranking)
        notices += refused
        slopes = trials.fit_slopes([name for name in methods if name in BACKGROUND_METHODS])
        for batch in split_into_batches(len(names), max(trials.weights.shape)):
            fit = ModeratedFit(trials, names[batch], methods, slopes)
            for table, terms in trials.terms.items():
                parts[table] += [fit.tabulate_effects(*pair) for pair in product(methods, terms)]
            parts["moderator_levels"].append(fit.tabulate_levels())
            if batch.start == 0:
                notices += [Notice(names[0], *warning) for warning in fit.check()]
    tables = {name: sort_by_mediator(pd.concat(each), ranking) for name, each in parts.items()}
    for rows in tables.values():
        if "z" in rows and "term" in rows:
            rows["p_fdr"] = correct_for_fdr(rows, "method", "term", "parameter")
    return tables, notices


def list_most_moderated(tables: dict[str, pd.DataFrame]) -> list[str]:
    """List, for each method, the candidate whose indirect effect differs most clearly."""
    if not tables:
        return []
    rows = tables.get("moderation_pairs")
    if rows is None:
        rows = tables["moderation"].loc[lambda x: x["term"].isin([DIFFERENCE, SLOPE])]
    rows = rows[rows["parameter"] == "AB_product"].sort_values("z", key=abs, ascending=False)
    return list(rows.groupby("method")["mediator"].first().unique())


class ModeratedTrials:
    """The runs of mediators that share their trials, arranged along the moderator.

    `whole` and `controls` are those of the analysis without a moderator. Arrays end in
    (run, unit). The units are the participants, or one participant's runs.
    """

    def __init__(
        self,
        moderator: Moderator,
        whole: Candidates,
        controls: Controls,
        settings: MediationSettings,
    ) -> None:
        self.whole, self.controls, self.settings = whole, controls, settings
        data, self.searched = whole.shared, settings.searches_regions
        if data.levels == 1:
            raise DataError(
                f"{data.layout.source}: a moderator needs several participants or runs, and there "
                "is one run. If the table has more, name their columns (--participant, --run)."
            )
        # A trial that does not count must not move the moderator's mean or its halves.
        values = np.where(data.complete, moderator.values, np.nan)
        self.moderator = moderator = replace(moderator, layout=data.layout, values=values)
        #: The runs that the analysis without a moderator can use.
        self.in_analysis = data.by_unit(data.moments.n) > 0
        self.grouping = moderator.grouping(data.cells, self.in_analysis)
        self.mean = moderator.mean(data.cells[self.in_analysis])
        self.splits_runs = moderator.varies_between == "trials"
        self.parts = self._split_runs() if self.splits_runs else whole
        self.part_cells = moderator.part_cells(data.cells)

        #: The parts of runs that each mediator's paths rest on. Interactions take both halves.
        self.present, self.interactions = self.arrange(self.parts.moments.n) > 0, None
        if self.splits_runs and not moderator.levels:
            self.interactions, usable = self._fit_interactions()
            self.present = np.tile(usable, (1, 2, 1))
        has = self.grouping.people(self.present)
        #: (mediator, level); for a numeric moderator, one number for each mediator.
        self.n_units = (has if moderator.levels else has.any(1, keepdims=True)).sum(axis=-1)

        count = data.cells.shape[1]
        self.scheme: Scheme = "bootstrap" if settings.bootstraps("kkb") else "jackknife"
        if self.scheme == "jackknife":
            replicates = jackknife_weights(count)
        else:
            replicates = bootstrap_weights(count, settings.n_boot, settings.seed)
        #: Of each unit: in the whole sample, and then in each replicate.
        self.weights = np.vstack([np.ones(count), replicates])

    def arrange(self, grid: Array) -> Array:
        """Arrange values of the runs' parts, which are on their layout's grid, by unit."""
        flat = grid.reshape(*grid.shape[:-2], self.parts.shared.moments.n.size)
        return flat.take(self.part_cells, axis=-1)

    @cached_property
    def terms(self) -> dict[str, list[Term]]:
        """The terms of each table."""
        levels, values = self.moderator.levels, self.moderator.values
        if levels:
            points = np.eye(len(levels))
            each = [Term(level, point[None]) for level, point in zip(levels, points, strict=True)]
            if len(levels) == 2:
                return {"moderation": [*each, Term(DIFFERENCE, points)]}
            pairs = [
                Term(f"{levels[second]} - {levels[first]}", points[[first, second]])
                for first, second in combinations(range(len(levels)), 2)
            ]
            return {"moderation": each, "moderation_pairs": pairs}
        # A × B is quadratic, so its change over a step around the mean is its slope there exactly.
        step, mean = float(np.nanstd(values)), self.mean
        slope = Term(SLOPE, np.array([[1, -step / 2], [1, step / 2]]), step)
        low, high = np.nanquantile(values, [_CURVE_TAIL, 1 - _CURVE_TAIL])
        ends = min(low, mean - step / 2), max(high, mean + step / 2)
        places = np.unique([np.linspace(mean, end, _CURVE_POINTS) for end in ends])
        curve = [Term(place, np.array([[1, place - mean]])) for place in places]
        return {"moderation": [slope], "moderation_curve": curve}

    def choose_mediators(self, ranking: Sequence[str]) -> tuple[list[str], list[Notice]]:
        """Rank the mediators that can be fitted, and say why the others cannot. Raise if none."""
        moderator, levels = self.moderator, self.moderator.levels
        refusals = dict(self.parts.refusals)
        remedy = "Add data, merge rare levels, or set them to n/a."
        if self.interactions is not None:
            remedy = "A run needs nine trials, and the moderator must vary in both conditions."
        elif self.splits_runs:
            remedy = "Within a run each level needs six trials, with the treatment varying in them."
        for name, counts in zip(self.parts.names, self.n_units, strict=True):
            if counts.min() < MIN_PARTICIPANTS:
                level = f"the level {levels[counts.argmin()]!r} of " if levels else ""
                refusals[name] = (
                    f"{level}the moderator {moderator.name!r} has usable trials of {name!r} from "
                    f"{counted(counts.min(), 'participant')}, and needs {MIN_PARTICIPANTS}. "
                    f"{remedy}"
                )
        own = set(self.whole.names)
        asked = [name for name in ranking if name in own]
        refused = [name for name in asked if name in refusals]
        if refused == asked:
            raise DataError(f"{moderator.layout.source}: {refusals[asked[0]]}")
        message = "{} was not searched for a moderated effect: {}"
        notices = [Notice(x, "not_searched", message.format(x, refusals[x])) for x in refused]
        return [name for name in asked if name not in refusals], notices

    def fit_slopes(self, methods: Sequence[str]) -> dict[str, ModeratedSlopes]:
        """Fit the mediators' and then the background's slopes, for each unit in each group."""
        present = self.arrange(self.parts.shared.moments.n) > 0
        has = self.grouping.people(present)
        numbers = np.cumsum(has.T).reshape(has.T.shape).T - 1
        controls, grouping = self._pool_controls(numbers), self.grouping.by_participant(present)
        slopes = {}
        for method in methods:
            compared = controls.compare(method, () if self.searched else self.parts.names)
            found = compared.found._replace(
                standardised=np.where(has, compared.found.standardised[:, numbers], np.nan),
                units=np.where(has, compared.found.units[:, numbers], np.nan),
            )
            slopes[method] = ModeratedSlopes(
                method, found, grouping, compared.is_control, compared.distance, self.searched
            )
        return slopes

    def _pool_controls(self, numbers: Array) -> Controls:
        """Pool the runs that a unit has in one group. `numbers` are shaped (group, unit)."""
        if self.moderator.varies_between == "participants":
            return self.controls
        shared, groups = self.parts.shared, self.grouping.member.argmax(axis=0)
        units = np.zeros(shared.layout.shape, int)
        units.flat[self.part_cells] = np.take_along_axis(numbers, groups, 0)
        return Controls(self.controls.background, shared, self.parts.names, units)

    def _split_runs(self) -> Candidates:
        """Reduce the mediators to moments, with each part of a run as a run of its own."""
        layout, names = self.moderator.split_runs(self.moderator.layout), self.whole.names
        try:
            if self.searched:
                parts = gather_candidates(layout, names, center=True)
            else:
                column = layout.column(names[0])
                parts = as_candidate(
                    UsableTrials.from_mediator(layout, names[0], column, center=True)
                )
        except DataError:  # the whole runs could be fitted, so this is the moderator's doing
            raise DataError(
                f"{layout.source}: the moderator {self.moderator.name!r} leaves no part of a run "
                "that can be fitted. Within a run each level, or each half of a number's range, "
                "needs six trials with the treatment varying among them."
            ) from None
        if not parts.names:
            raise DataError(f"{layout.source}: {parts.refusals[names[0]]}")
        return parts

    def _fit_interactions(self) -> tuple[Array, Array]:
        """Return all mediators' `run_interactions`, with the runs arranged by unit."""
        layout, cells = self.moderator.layout, self.whole.shared.cells
        variables = np.array([layout.treatment, layout.outcome, self.moderator.values])
        covariates = layout.covariates.of_trials
        kept = np.isfinite(np.vstack([variables, covariates])).all(axis=0)
        study = covariates[:, kept], select_trials(layout.design.terms, kept), layout.cell[kept]
        batches = []
        for first in range(0, len(self.parts.names), _INTERACTIONS_AT_ONCE):
            names = self.parts.names[first : first + _INTERACTIONS_AT_ONCE]
            mediators = np.where(layout.find_far_out(names), np.nan, layout.numbers(names))
            runs = run_interactions(mediators[:, kept], variables[:, kept], *study, layout.shape)
            batches.append(runs[..., cells])
        paths = np.concatenate(batches, axis=2)
        return np.nan_to_num(paths), np.isfinite(paths[0, 0]) & self.in_analysis


def as_candidate(data: UsableTrials) -> Candidates:
    """Make a named mediator the one candidate of a search."""
    return Candidates([data.name], data.moments.repeated(1), data, {})


class ModeratedFit:
    """The effects of some mediators along the moderator. They are the first axis of its arrays."""

    def __init__(
        self,
        trials: ModeratedTrials,
        names: list[str],
        methods: list[str],
        slopes: Mapping[str, ModeratedSlopes],
    ) -> None:
        self.trials, self.names, self.methods, self.slopes = trials, names, methods, slopes
        self.moderator, self.settings = trials.moderator, trials.settings
        self.rows = pd.Index(trials.parts.names).get_indexer(names)
        self.present = trials.present[self.rows]
        moments = trials.parts.moments[self.rows].map(trials.arrange)
        grouping, weights = trials.grouping, trials.weights
        if trials.interactions is None:
            self.paths = Paths.from_runs(RunFits.from_moments(moments), grouping, weights)
        else:
            runs = Paths(*trials.interactions[:, :, self.rows])
            usable = self.present[:, : len(trials.in_analysis)]
            self.paths = Paths.from_interactions(runs, usable, weights)
        #: nc's confounding along the moderator, unless δ is given.
        self.tau: ModeratedTau | None = None
        if "nc" in methods and self.settings.delta is None:
            self.tau = fit_moderated_tau(moments, grouping, weights, trials.scheme)

    def draws(self, method: str, term: Term) -> Draws:
        """Return a method's effects for one term, with their uncertainty."""
        paths, trials = self.paths.at(term.points), self.trials
        if method in BACKGROUND_METHODS:
            slopes = self.slopes[method]
            b, shifted_b, confounding = slopes.estimate_b(self.rows, term.points, trials.weights)
            tau, shifted_tau = paths.tau_at(b), paths.whole.tau_at(shifted_b)
        elif method == "nc" and self.tau:
            tau, shifted_tau, confounding = self.tau.at(term.points)
        else:
            tau = tau_from_delta(METHODS[method].assumed_delta(self.settings.delta) or 0.0)
            shifted_tau, confounding = tau, None
        effects = term.combine(paths.effects(tau))
        return Draws(
            EFFECTS,
            estimates=effects[..., 0],
            replicates=effects[..., 1:],
            size=self._count_units(term),
            scheme=trials.scheme,
            confounding=confounding,
            shifted=term.combine(paths.whole.effects(shifted_tau)),
            is_linear=term.is_change,
        )

    def tabulate_effects(self, method: str, term: Term) -> pd.DataFrame:
        """Make the rows of one term. Raise if a named mediator has no finite effects."""
        draws, searched = self.draws(method, term), self.trials.searched
        if not (searched or np.isfinite(draws.estimates).all()):
            raise MethodError(
                self.moderator.layout.source,
                method,
                f"has no finite answer for {self.names[0]!r} along the moderator "
                f"{self.moderator.name!r}. Check that it varies among the usable trials, and that "
                "each level has enough of them.",
            )
        column = "term" if isinstance(term.label, str) else "value"
        labels = {"mediator": self.names, "method": method, column: term.label}
        return effect_rows(labels, draws, with_z=searched)

    def tabulate_levels(self) -> pd.DataFrame:
        """Describe each level, and say whether nc lets the levels share δ."""
        moderator, trials, n_units = self.moderator, self.trials, self.trials.n_units[self.rows]
        count = n_units.shape[1]
        p_same = self.tau.p_same.repeat(count) if self.tau else np.nan
        return pd.DataFrame(
            {
                "mediator": np.repeat(self.names, count),
                "moderator": moderator.name,
                "varies_between": moderator.varies_between,
                "term": (moderator.levels or [SLOPE]) * len(self.names),
                "n_participants": n_units.ravel() if trials.whole.shared.n_participants > 1 else 1,
                "mean": np.nan if moderator.levels else trials.mean,
                "noise_ratio": self.paths.k[:count, :, 0].T.ravel(),
                "nc_delta": self.tau and np.where(p_same < SEPARATE_P, "separate", "shared"),
                "p_same_delta": p_same,
            }
        )

    def check(self) -> Warnings:
        """Yield the warnings about the first mediator."""
        trials, name, levels = self.trials, self.moderator.name, self.moderator.levels
        declined = [method for method in self.settings.methods if method not in self.methods]
        if declined:
            yield (
                "not_moderated",
                f"The effects by {name} leave out {listing(declined)}: only "
                f"{listing(MODERATING_METHODS)} take a moderator.",
            )
        is_whole = self.present[0].reshape(-1, *trials.in_analysis.shape).all(axis=0)
        n_lost = np.sum(trials.in_analysis & ~is_whole)
        if n_lost and trials.splits_runs:
            outcome = "count only for the other levels" if levels else "are left out"
            yield (
                "moderator_runs",
                f"In {n_lost} of {counted(int(trials.in_analysis.sum()), 'run')}, too few trials "
                f"vary in both the treatment and {name}. In the effects by {name} those runs "
                f"{outcome}.",
            )
        sizes = zip(levels, trials.n_units[self.rows[0]], strict=False)
        small = [f"{level} ({size})" for level, size in sizes if size < STRONG_PARTICIPANTS]
        if small:
            yield (
                "small_level",
                f"Some levels of {name} have few participants, so their intervals are likely to "
                f"be too narrow: {listing(small)}.",
            )
        if self.tau and self.tau.p_same[0] < SEPARATE_P:
            yield (
                "separate_delta",
                f"δ differs with {name}, so nc lets it differ. Each value rests on part of the "
                "data, which widens the intervals. kkb takes a difference in δ for one in B.",
            )
        changes = trials.terms.get("moderation_pairs", trials.terms["moderation"][-1:])
        if "kkb" in self.methods and any(map(self._noise_differs, changes)):
            yield (
                "unequal_noise",
                f"The outcome's noise, relative to the mediator's, differs with {name}. Unless δ "
                "is 0, that alone makes kkb's B differ; the other methods allow for it.",
            )

    def _noise_differs(self, term: Term) -> bool:
        first, second = term.points @ self.paths.k[:, 0]
        change = 2 * (second - first) / (second + first)
        size = self._count_units(term)[0]
        variance = replicate_covariance(change[1:], change[1:], self.trials.scheme, size)
        test = wald(change[0], np.sqrt(variance), size - 1)
        return bool(abs(change[0]) > _NOISE_SHARE and test.p_value < _NOISE_P)

    def _count_units(self, term: Term) -> Array:
        return self.trials.grouping.effective_size(term.weights @ term.points, self.present)
