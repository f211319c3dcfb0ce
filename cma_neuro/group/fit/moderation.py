"""A moderated analysis and its tables, for named mediators or for all candidates of a search."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS, MODERATING_METHODS
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.group.fit.named import Controls, MediatorFit, MethodError
from cma_neuro.group.fit.rows import corrected_p, effect_rows
from cma_neuro.group.notice import Notice, Warnings
from cma_neuro.group.trials.background import Background
from cma_neuro.group.trials.moderator import DIFFERENCE, SLOPE, Moderator
from cma_neuro.group.trials.usable import Candidates, UsableTrials, gather_candidates
from cma_neuro.mediation.adjustment import select_trials
from cma_neuro.mediation.inference import STEP, Draws, wald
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
    fit_moderated_tau,
    population_paths,
    run_interactions,
)
from cma_neuro.mediation.moments import RunFits, RunMoments, tau_from_delta
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS, STRONG_PARTICIPANTS
from cma_neuro.settings import MediationSettings


class Term(NamedTuple):
    """The effects at one point of the moderator, or their change from one point to a second."""

    label: str | float
    points: Array  #: (point, coefficient); see `estimators.moderated_paths`
    distance: float = 1.0  #: between the two, in the moderator's units

    @property
    def is_change(self) -> bool:
        return len(self.points) == 2

    @property
    def weights(self) -> Array:
        """What turns values at its points into the term's value."""
        return np.array([-1, 1]) / self.distance if self.is_change else np.ones(1)


class ModeratedTrials:
    """What the mediators on the trials of `data` share: one that was named, or a search's.

    Arrays end in (run, unit). The units are the participants, or one participant's runs.
    """

    def __init__(
        self,
        moderator: Moderator,
        data: UsableTrials,
        background: Background,
        candidates: Sequence[str] = (),
    ) -> None:
        # A trial that does not count must not move the moderator's mean or its halves.
        values = np.where(data.complete, moderator.values, np.nan)
        self.moderator = replace(moderator, layout=data.layout, values=values)
        self.data, self.background, self.candidates = data, background, candidates
        self.cells = data.cells  #: each run's position on the layout's grid
        #: Which of those the analysis without a moderator can use.
        self.in_analysis = data.by_unit(data.moments.n) > 0
        self.grouping = self.moderator.grouping(self.cells, self.in_analysis)
        self.part_cells = self.moderator.part_cells(self.cells)
        self._slopes: dict[str, ModeratedSlopes] = {}

    @cached_property
    def parts(self) -> Candidates:
        """The mediators' moments, with each part of a run as a run of its own."""
        data, layout = self.data, self.moderator.split_runs(self.data.layout)
        try:
            if self.candidates:
                return gather_candidates(layout, self.candidates, center=True)
            if layout is not data.layout:
                column = layout.column(data.name)
                data = UsableTrials.from_mediator(layout, data.name, column, center=True)
        except DataError:  # the whole runs could be fitted, so this is the moderator's doing
            raise DataError(
                f"{layout.source}: the moderator {self.moderator.name!r} leaves no part of a run "
                "that can be fitted. Within a run each level, or each half of a number's range, "
                "needs six trials with the treatment varying among them."
            ) from None
        return Candidates([data.name], data.moments.repeated(1), data, {})

    def background_slopes(self, method: str) -> ModeratedSlopes:
        """Return the mediators' and then the background's slopes, for each unit in each group."""
        if method not in self._slopes:
            has, searched = self.grouping.people(self._present), bool(self.candidates)
            compared = self._controls.compare(method, () if searched else self.parts.names)
            standardised, units = (
                np.where(has, values[:, self._numbers], np.nan)
                for values in (compared.found.standardised, compared.found.units)
            )
            self._slopes[method] = ModeratedSlopes(
                method,
                compared.found._replace(standardised=standardised, units=units),
                self.grouping.by_participant(self._present),
                compared.is_control,
                compared.distance,
                searched,
            )
        return self._slopes[method]

    @property
    def _present(self) -> Array:
        return self.parts.shared.moments.n.ravel()[self.part_cells] > 0

    @property
    def _numbers(self) -> Array:
        """A number for each unit in each group that it has runs in."""
        has = self.grouping.people(self._present)
        return np.cumsum(has).reshape(has.shape) - 1

    @cached_property
    def _controls(self) -> Controls:
        shared, groups = self.parts.shared, self.grouping.member.argmax(axis=0)
        units = np.zeros(shared.layout.shape, int)
        units.flat[self.part_cells] = np.take_along_axis(self._numbers, groups, 0)
        return Controls(self.background, shared, self.parts.names, units)


class ModeratedFit:
    """One mediator's effects along the moderator. Each is computed when it is first asked for."""

    def __init__(self, trials: ModeratedTrials, mediator: str, settings: MediationSettings) -> None:
        self.trials, self.mediator, self.settings = trials, mediator, settings
        self.moderator, self.grouping = trials.moderator, trials.grouping
        self.cells, self.in_analysis = trials.cells, trials.in_analysis

    @cached_property
    def parts(self) -> RunMoments:
        """The moments of its runs' parts."""
        found, cells = self.trials.parts, self.trials.part_cells
        if self.mediator in found.refusals:
            raise DataError(found.refusals[self.mediator])
        own = found.moments[found.names.index(self.mediator)]
        return own.map(lambda grid: grid.reshape(*grid.shape[:-2], -1)[..., cells])

    @cached_property
    def _interactions(self) -> tuple[Paths, Array] | None:
        moderator, layout = self.moderator, self.moderator.layout
        if moderator.levels or moderator.varies_between != "trials":
            return None
        columns = [layout.treatment, layout.column(self.mediator), layout.outcome, moderator.values]
        covariates = layout.covariates.of_trials
        kept = np.isfinite(np.vstack([columns, covariates])).all(axis=0)
        kept &= ~layout.find_far_out([self.mediator])[0]
        runs, usable = run_interactions(
            np.array(columns)[:, kept],
            covariates[:, kept],
            select_trials(layout.design.terms, kept),
            layout.cell[kept],
            layout.shape,
        )
        placed = (values.reshape(2, -1)[:, self.cells] for values in runs)
        return Paths(*placed), usable.ravel()[self.cells] & self.in_analysis

    @cached_property
    def present(self) -> Array:
        """The parts that the paths rest on. Interactions rest on both halves of a run."""
        return np.tile(self._interactions[1], (2, 1)) if self._interactions else self.parts.n > 0

    @cached_property
    def n_units(self) -> Array:
        """In each level; for a numeric moderator, in all."""
        has = self.grouping.people(self.present)
        return has.sum(axis=1) if self.moderator.levels else has.any(axis=0).sum(keepdims=True)

    @property
    def scheme(self) -> Scheme:
        """How the participants are resampled, for every method alike."""
        return "bootstrap" if self.settings.bootstraps("kkb") else "jackknife"

    @cached_property
    def weights(self) -> Array:
        """Of each participant: in the whole sample, and then in each replicate."""
        count, settings = self.cells.shape[-1], self.settings
        if self.scheme == "jackknife":
            return np.vstack([np.ones(count), jackknife_weights(count)])
        return np.vstack([np.ones(count), bootstrap_weights(count, settings.n_boot, settings.seed)])

    @cached_property
    def paths(self) -> Paths:
        self._require_units()
        if self._interactions:
            return population_paths(*self._interactions, self.weights)
        return Paths.from_runs(RunFits.from_moments(self.parts), self.grouping, self.weights)

    @cached_property
    def tau(self) -> ModeratedTau:
        """nc's confounding along the moderator."""
        return fit_moderated_tau(self.parts, self.grouping, self.weights, self.scheme)

    def effective_size(self, term: Term) -> float:
        """Return the number of participants that gives the term its degrees of freedom."""
        return self.grouping.effective_size(term.weights @ term.points, self.present)

    def draws(self, method: str, term: Term) -> Draws:
        """Return a method's effects for one term, with their uncertainty."""
        paths, size = self.paths.at(term.points), self.effective_size(term)
        whole = Paths(*(values[:, :1] for values in paths))
        assumed, confounding = METHODS[method].assumed_delta(self.settings.delta), None
        if assumed is not None:
            tau = shifted_tau = tau_from_delta(assumed)
        elif method in BACKGROUND_METHODS:
            slopes = self.trials.background_slopes(method)
            region = self.trials.parts.names.index(self.mediator)
            b, shifted_b, confounding = slopes.estimate_b(region, term.points, self.weights)
            tau, shifted_tau = paths.tau_at(b), whole.tau_at(shifted_b)
        else:
            confounding, loadings = self.tau.confounding, term.points @ self.tau.loadings
            tau = loadings @ confounding.value
            shifted_tau = tau + STEP * loadings
        values = np.array(list(paths.effects(tau).values()))
        sizes = np.full(len(term.points), size)
        draws = Draws(EFFECTS, values[..., 0], values[..., 1:], sizes, self.scheme)
        if confounding:
            draws = draws.with_confounding(confounding, whole.effects(shifted_tau))
        return draws.contrast(term.weights[None], size) if term.is_change else draws

    def _require_units(self) -> None:
        moderator, fewest = self.moderator, int(self.n_units.argmin())
        if self.n_units[fewest] >= MIN_PARTICIPANTS:
            return
        level = f"the level {moderator.levels[fewest]!r} of " if moderator.levels else ""
        remedy = "Add data, merge rare levels, or set them to n/a."
        if moderator.varies_between == "trials":
            remedy = (
                "Within a run each level needs six trials, with the treatment varying among them."
                if moderator.levels
                else "A run needs nine trials, and the moderator must vary in both conditions."
            )
        raise DataError(
            f"{moderator.layout.source}: {level}the moderator {moderator.name!r} has usable trials "
            f"of {self.mediator!r} from {counted(int(self.n_units[fewest]), 'participant')}, and "
            f"needs {MIN_PARTICIPANTS}. {remedy}"
        )


#: Noise counts as unequal where its ratio changes by this share, and at this p-value.
_NOISE_SHARE, _NOISE_P = 0.1, 0.01


def check_moderation(fit: ModeratedFit, methods: Sequence[str], changes: list[Term]) -> Warnings:
    """Yield the warnings. `changes` are the differences between levels, or the slope."""
    name, settings = fit.moderator.name, fit.settings
    if declined := [method for method in settings.methods if method not in MODERATING_METHODS]:
        able = listing(MODERATING_METHODS)
        yield (
            "not_moderated",
            f"The effects by {name} leave out {listing(declined)}: only {able} take a moderator.",
        )
    yield from _check_data(fit)
    if "nc" in methods and settings.delta is None and fit.tau.p_same < SEPARATE_P:
        yield (
            "separate_delta",
            f"δ differs with {name}, so nc lets it differ. Each value rests on part of the data, "
            "which widens the intervals. kkb takes a difference in δ for one in B.",
        )
    if "kkb" in methods and any(_noise_differs(fit, term) for term in changes):
        yield (
            "unequal_noise",
            f"The outcome's noise, relative to the mediator's, differs with {name}. Unless δ is 0, "
            "that alone makes kkb's B differ; the other methods allow for it.",
        )


def _check_data(fit: ModeratedFit) -> Warnings:
    moderator = fit.moderator
    if moderator.varies_between == "trials":
        present = fit.present.reshape(-1, *fit.cells.shape)
        if lost := int(np.sum(fit.in_analysis & ~present.all(axis=0))):
            outcome = "count only for the other levels" if moderator.levels else "are left out"
            yield (
                "moderator_runs",
                f"In {lost} of {counted(int(fit.in_analysis.sum()), 'run')}, too few trials vary "
                f"in both the treatment and {moderator.name}. In the effects by {moderator.name} "
                f"those runs {outcome}.",
            )
    sizes = zip(moderator.levels, fit.n_units, strict=False)
    if small := [f"{level} ({size})" for level, size in sizes if size < STRONG_PARTICIPANTS]:
        yield (
            "small_level",
            f"Some levels of {moderator.name} have few participants, so their intervals are likely "
            f"to be too narrow: {listing(small)}.",
        )


def _noise_differs(fit: ModeratedFit, term: Term) -> bool:
    first, second = term.points @ fit.paths.k
    change = 2 * (second - first) / (second + first)
    size = fit.effective_size(term)
    variance = replicate_covariance(change[1:], change[1:], fit.scheme, size)
    test = wald(change[0], np.sqrt(variance), size - 1)
    return bool(abs(change[0]) > _NOISE_SHARE and test.p_value < _NOISE_P)


#: A numeric moderator's curve has so many points from the mean to either end, which lies so far
#: inside the range of its values.
_CURVE_POINTS, _CURVE_TAIL = 5, 0.05


class _Row(NamedTuple):
    mediator: str
    method: str
    term: Term
    draws: Draws


class Moderation:
    """`fits` are the named mediators', or that of the top one among a search's `candidates`."""

    def __init__(
        self, moderator: Moderator, fits: list[MediatorFit], candidates: Sequence[str] = ()
    ) -> None:
        self.first, self.settings, self.candidates = fits[0], fits[0].settings, list(candidates)
        self.source = moderator.layout.source
        self.methods = [name for name in self.first.methods if name in MODERATING_METHODS]
        self.notices: list[Notice] = []
        if self.first.levels == 1:
            raise DataError(
                f"{self.source}: a moderator needs several participants or runs, and there is one "
                "run. If the table has more, name their columns (--participant, --run)."
            )

        moderated = self._fit_candidates(moderator) if candidates else _fit_named(moderator, fits)
        drawn: dict[str, list[_Row]] = defaultdict(list)
        levels = []
        with np.errstate(all="ignore"):
            for rank, fit in enumerate(moderated):
                for name, terms in _terms(fit).items():
                    drawn[name] += (
                        self._draw(fit, x, term) for x in self.methods for term in terms
                    )
                levels.append(self._levels(fit))
                if rank == 0 or not candidates:
                    self._warn(fit)
        self.tables = {name: self._tabulate(name, rows) for name, rows in drawn.items()}
        self.tables["moderator_levels"] = pd.concat(levels, ignore_index=True)
        if candidates:
            for name in {"moderation", "moderation_pairs"} & set(self.tables):
                self.tables[name]["p_fdr"] = corrected_p(
                    self.tables[name], "method", "term", "parameter"
                )

    @property
    def top(self) -> list[str]:
        """In a search, the candidate whose indirect effect differs most clearly, by each method."""
        if not self.candidates:
            return []
        rows = self.tables.get("moderation_pairs")
        if rows is None:
            rows = self.tables["moderation"].loc[lambda x: x["term"].isin([DIFFERENCE, SLOPE])]
        rows = rows[rows["parameter"] == "AB_product"].sort_values("z", key=lambda z: -z.abs())
        return list(rows.groupby("method")["mediator"].first().unique())

    def _fit_candidates(self, moderator: Moderator) -> Iterator[ModeratedFit]:
        """Yield each candidate that can be fitted. They share one grid and their background."""
        background = self.first.controls.background
        everywhere = np.ones(len(background.layout.cell), bool)
        whole = UsableTrials.from_stand_in(background.layout, everywhere, center=True)
        trials, refusals = ModeratedTrials(moderator, whole, background, self.candidates), []
        for name in self.candidates:
            fit = ModeratedFit(trials, name, self.settings)
            try:
                _ = fit.paths
            except DataError as error:
                refusals.append(error)
                why = str(error).removeprefix(f"{self.source}: ")
                message = f"{name} was not searched for a moderated effect: {why}"
                self.notices.append(Notice(name, "not_searched", message))
            else:
                yield fit
        if len(refusals) == len(self.candidates):
            raise refusals[0]

    def _warn(self, fit: ModeratedFit) -> None:
        terms = _terms(fit)
        changes = terms.get("moderation_pairs", terms["moderation"][-1:])
        warnings = check_moderation(fit, self.methods, changes)
        self.notices += [Notice(fit.mediator, *warning) for warning in warnings]

    def _draw(self, fit: ModeratedFit, method: str, term: Term) -> _Row:
        draws = fit.draws(method, term)
        if not (self.candidates or np.isfinite(draws.estimates).all()):
            raise MethodError(
                self.source,
                method,
                f"has no finite answer for {fit.mediator!r} along the moderator "
                f"{fit.moderator.name!r}. Check that it varies among the usable trials, and that "
                "each level has enough of them.",
            )
        return _Row(fit.mediator, method, term, draws)

    def _tabulate(self, name: str, rows: list[_Row]) -> pd.DataFrame:
        """Test all rows that were drawn alike in one pass, and keep the order of the rows."""
        alike = defaultdict(list)
        for place, row in enumerate(rows):
            alike[row.method, row.term.is_change].append(place)
        parts = []
        for (method, _), places in alike.items():
            mediators, _, terms, draws = zip(*(rows[place] for place in places), strict=True)
            label = "value" if name == "moderation_curve" else "term"
            labels = {"mediator": mediators, "method": method, label: [x.label for x in terms]}
            table = effect_rows(labels, Draws.concatenate(draws), with_z=bool(self.candidates))
            parts.append(table.set_axis(np.repeat(places, len(table) // len(places))))
        return pd.concat(parts).sort_index(kind="stable", ignore_index=True)

    def _levels(self, fit: ModeratedFit) -> pd.DataFrame:
        moderator = fit.moderator
        table = pd.DataFrame(
            {
                "mediator": fit.mediator,
                "moderator": moderator.name,
                "varies_between": moderator.varies_between,
                "term": moderator.levels or [SLOPE],
                "n_participants": fit.n_units if self.first.data.n_participants > 1 else 1,
                "mean": np.nan if moderator.levels else moderator.mean(fit.cells[fit.in_analysis]),
                "noise_ratio": fit.paths.k[: len(fit.n_units), 0],
            }
        )
        if "nc" not in self.methods or self.settings.delta is not None:
            return table.assign(nc_delta=None, p_same_delta=np.nan)
        p_same = fit.tau.p_same
        choice = "separate" if p_same < SEPARATE_P else "shared"
        return table.assign(nc_delta=choice, p_same_delta=p_same)


def _fit_named(moderator: Moderator, fits: list[MediatorFit]) -> Iterator[ModeratedFit]:
    for fit in fits:
        trials = ModeratedTrials(moderator, fit.data, fit.controls.background)
        yield ModeratedFit(trials, fit.name, fit.settings)


def _terms(fit: ModeratedFit) -> dict[str, list[Term]]:
    """List the terms of each table."""
    moderator = fit.moderator
    if levels := moderator.levels:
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
    step, mean = float(np.nanstd(moderator.values)), moderator.mean(fit.cells[fit.in_analysis])
    slope = Term(SLOPE, np.array([[1, -step / 2], [1, step / 2]]), step)
    low, high = np.nanquantile(moderator.values, [_CURVE_TAIL, 1 - _CURVE_TAIL])
    ends = min(low, mean - step / 2), max(high, mean + step / 2)
    values = np.unique([np.linspace(mean, end, _CURVE_POINTS) for end in ends])
    curve = [Term(value, np.array([[1, value - mean]])) for value in values]
    return {"moderation": [slope], "moderation_curve": curve}
