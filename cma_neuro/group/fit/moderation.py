"""A moderated analysis and its tables, for named mediators or for all candidates of a search."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations, product, starmap
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS, MODERATING_METHODS
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.group.fit.named import Controls, MediatorFit, MethodError
from cma_neuro.group.fit.rows import correct_for_fdr, effect_rows
from cma_neuro.group.fit.search import sort_by_mediator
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
#: Mediators times replicates in one batch, which bounds the memory.
_BATCH_SIZE = 32_000


class Term(NamedTuple):
    """The effects at one point of the moderator, or their change from one point to a second."""

    label: str | float
    points: Array  #: (point, coefficient); see `mediation.moderation`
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
        self.mean = self.moderator.mean(self.cells[self.in_analysis])
        self.part_cells = self.moderator.part_cells(self.cells)
        self._slopes: dict[str, ModeratedSlopes] = {}

        self.parts = self._split_runs()
        if not self.parts.names:
            raise DataError(f"{data.layout.source}: {next(iter(self.parts.refusals.values()))}")
        #: The moments of the runs' parts, for each mediator.
        self.moments = self.parts.moments.map(
            lambda grid: grid.reshape(*grid.shape[:-2], -1)[..., self.part_cells]
        )
        #: The parts that the paths rest on. Interactions rest on both halves of a run.
        self.present, self.interactions = self.moments.n > 0, None
        if self.moderator.varies_between == "trials" and not self.moderator.levels:
            paths, usable = zip(*map(self._fit_interactions, self.parts.names), strict=True)
            self.interactions, self.present = np.stack(paths, axis=2), np.tile(usable, (1, 2, 1))
        has = self.grouping.people(self.present)
        #: (mediator, level); for a numeric moderator, one number for each mediator.
        self.n_units = (has if self.moderator.levels else has.any(1, keepdims=True)).sum(axis=-1)

    @cached_property
    def terms(self) -> dict[str, list[Term]]:
        """The terms of each table."""
        moderator = self.moderator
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
        step, mean = float(np.nanstd(moderator.values)), self.mean
        slope = Term(SLOPE, np.array([[1, -step / 2], [1, step / 2]]), step)
        low, high = np.nanquantile(moderator.values, [_CURVE_TAIL, 1 - _CURVE_TAIL])
        ends = min(low, mean - step / 2), max(high, mean + step / 2)
        values = np.unique([np.linspace(mean, end, _CURVE_POINTS) for end in ends])
        curve = [Term(value, np.array([[1, value - mean]])) for value in values]
        return {"moderation": [slope], "moderation_curve": curve}

    def find_refusals(self) -> dict[str, str]:
        """Say why each mediator that cannot be fitted along the moderator cannot."""
        moderator, levels = self.moderator, self.moderator.levels
        refusals = dict(self.parts.refusals)
        remedy = "Add data, merge rare levels, or set them to n/a."
        if self.interactions is not None:
            remedy = "A run needs nine trials, and the moderator must vary in both conditions."
        elif moderator.varies_between == "trials":
            remedy = (
                "Within a run each level needs six trials, with the treatment varying among them."
            )
        for name, counts in zip(self.parts.names, self.n_units, strict=True):
            if counts.min() >= MIN_PARTICIPANTS:
                continue
            level = f"the level {levels[counts.argmin()]!r} of " if levels else ""
            refusals[name] = (
                f"{level}the moderator {moderator.name!r} has usable trials of {name!r} from "
                f"{counted(counts.min(), 'participant')}, and needs {MIN_PARTICIPANTS}. {remedy}"
            )
        return refusals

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

    def _split_runs(self) -> Candidates:
        """Reduce the mediators to moments, with each part of a run as a run of its own."""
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

    def _fit_interactions(self, mediator: str) -> tuple[Array, Array]:
        """Return a mediator's `run_interactions`, with the runs arranged by unit."""
        layout = self.moderator.layout
        columns = [layout.treatment, layout.column(mediator), layout.outcome, self.moderator.values]
        covariates = layout.covariates.of_trials
        kept = np.isfinite(np.vstack([columns, covariates])).all(axis=0)
        kept &= ~layout.find_far_out([mediator])[0]
        runs, usable = run_interactions(
            np.array(columns)[:, kept],
            covariates[:, kept],
            select_trials(layout.design.terms, kept),
            layout.cell[kept],
            layout.shape,
        )
        paths = np.reshape(runs, (len(runs), 2, -1))[..., self.cells]
        return paths, usable.ravel()[self.cells] & self.in_analysis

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
    """The effects of some mediators along the moderator. They are the first axis of its arrays."""

    def __init__(
        self, trials: ModeratedTrials, names: Sequence[str], settings: MediationSettings
    ) -> None:
        self.trials, self.names, self.settings = trials, names, settings
        self.moderator, self.grouping = trials.moderator, trials.grouping
        self.rows = pd.Index(trials.parts.names).get_indexer(names)
        self.moments, self.present = trials.moments[self.rows], trials.present[self.rows]
        count = trials.cells.shape[-1]
        self.scheme: Scheme = "bootstrap" if settings.bootstraps("kkb") else "jackknife"
        if self.scheme == "jackknife":
            replicates = jackknife_weights(count)
        else:
            replicates = bootstrap_weights(count, settings.n_boot, settings.seed)
        #: Of each participant: in the whole sample, and then in each replicate.
        self.weights = np.vstack([np.ones(count), replicates])
        if trials.interactions is None:
            fits = RunFits.from_moments(self.moments)
            self.paths = Paths.from_runs(fits, self.grouping, self.weights)
        else:
            runs = Paths(*trials.interactions[:, :, self.rows])
            usable = self.present[:, : len(trials.cells)]
            self.paths = Paths.from_interactions(runs, usable, self.weights)

    @cached_property
    def tau(self) -> ModeratedTau:
        """nc's confounding along the moderator."""
        return fit_moderated_tau(self.moments, self.grouping, self.weights, self.scheme)

    def draws(self, method: str, term: Term) -> Draws:
        """Return a method's effects for one term, with their uncertainty."""
        paths = self.paths.at(term.points)
        whole = Paths(*(values[..., :1] for values in paths))
        assumed, confounding = METHODS[method].assumed_delta(self.settings.delta), None
        if assumed is not None:
            tau = shifted_tau = tau_from_delta(assumed)
        elif method in BACKGROUND_METHODS:
            slopes = self.trials.background_slopes(method)
            b, shifted_b, confounding = slopes.estimate_b(self.rows, term.points, self.weights)
            tau, shifted_tau = paths.tau_at(b), whole.tau_at(shifted_b)
        else:
            confounding = self.tau.confounding
            loadings = np.tensordot(term.points, self.tau.loadings, 1)
            tau = (loadings * confounding.value.T).sum(axis=-1, keepdims=True)
            shifted_tau = tau + STEP * loadings
        values, shifted = (
            np.array([np.tensordot(term.weights, each, 1) for each in effects.values()])
            for effects in (paths.effects(tau), whole.effects(shifted_tau))
        )
        return Draws(
            EFFECTS,
            estimates=values[..., 0],
            replicates=values[..., 1:],
            size=self._effective_size(term),
            scheme=self.scheme,
            confounding=confounding,
            shifted=shifted,
            is_linear=term.is_change,
        )

    def tabulate_effects(self, method: str, term: Term) -> pd.DataFrame:
        """Make the rows of one term. Raise if a named mediator has no finite effects."""
        draws, searched = self.draws(method, term), bool(self.trials.candidates)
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

    def tabulate_levels(self, *, with_nc: bool) -> pd.DataFrame:
        """Describe each level, and `with_nc` say whether the levels share δ."""
        moderator, trials, n_units = self.moderator, self.trials, self.trials.n_units[self.rows]
        count = n_units.shape[1]
        p_same = self.tau.p_same.repeat(count) if with_nc else np.nan
        choice = np.where(p_same < SEPARATE_P, "separate", "shared")
        return pd.DataFrame(
            {
                "mediator": np.repeat(self.names, count),
                "moderator": moderator.name,
                "varies_between": moderator.varies_between,
                "term": (moderator.levels or [SLOPE]) * len(self.names),
                "n_participants": n_units.ravel() if trials.data.n_participants > 1 else 1,
                "mean": np.nan if moderator.levels else trials.mean,
                "noise_ratio": self.paths.k[:count, :, 0].T.ravel(),
                "nc_delta": choice if with_nc else None,
                "p_same_delta": p_same,
            }
        )

    def check(self, methods: Sequence[str]) -> Warnings:
        """Yield the warnings about the first mediator."""
        name, settings, terms = self.moderator.name, self.settings, self.trials.terms
        if declined := [method for method in settings.methods if method not in MODERATING_METHODS]:
            yield (
                "not_moderated",
                f"The effects by {name} leave out {listing(declined)}: only "
                f"{listing(MODERATING_METHODS)} take a moderator.",
            )
        yield from self._check_data()
        if "nc" in methods and settings.delta is None and self.tau.p_same[0] < SEPARATE_P:
            yield (
                "separate_delta",
                f"δ differs with {name}, so nc lets it differ. Each value rests on part of the "
                "data, which widens the intervals. kkb takes a difference in δ for one in B.",
            )
        changes = terms.get("moderation_pairs", terms["moderation"][-1:])
        if "kkb" in methods and any(map(self._noise_differs, changes)):
            yield (
                "unequal_noise",
                f"The outcome's noise, relative to the mediator's, differs with {name}. Unless δ "
                "is 0, that alone makes kkb's B differ; the other methods allow for it.",
            )

    def _check_data(self) -> Warnings:
        moderator, in_analysis = self.moderator, self.trials.in_analysis
        is_whole = self.present[0].reshape(-1, *in_analysis.shape).all(axis=0)
        lost = int(np.sum(in_analysis & ~is_whole))
        if lost and moderator.varies_between == "trials":
            outcome = "count only for the other levels" if moderator.levels else "are left out"
            yield (
                "moderator_runs",
                f"In {lost} of {counted(int(in_analysis.sum()), 'run')}, too few trials vary in "
                f"both the treatment and {moderator.name}. In the effects by {moderator.name} "
                f"those runs {outcome}.",
            )
        sizes = zip(moderator.levels, self.trials.n_units[self.rows[0]], strict=False)
        if small := [f"{level} ({size})" for level, size in sizes if size < STRONG_PARTICIPANTS]:
            yield (
                "small_level",
                f"Some levels of {moderator.name} have few participants, so their intervals are "
                f"likely to be too narrow: {listing(small)}.",
            )

    def _noise_differs(self, term: Term) -> bool:
        first, second = term.points @ self.paths.k[:, 0]
        change = 2 * (second - first) / (second + first)
        size = self._effective_size(term)[0]
        variance = replicate_covariance(change[1:], change[1:], self.scheme, size)
        test = wald(change[0], np.sqrt(variance), size - 1)
        return bool(abs(change[0]) > _NOISE_SHARE and test.p_value < _NOISE_P)

    def _effective_size(self, term: Term) -> Array:
        return self.grouping.effective_size(term.weights @ term.points, self.present)


class Moderation:
    """The tables and warnings of a moderated analysis.

    `fits` are the named mediators', or that of the top one among a search's `candidates`.
    """

    def __init__(
        self, moderator: Moderator, fits: list[MediatorFit], candidates: Sequence[str] = ()
    ) -> None:
        self.settings, self.candidates = fits[0].settings, list(candidates)
        self.source = moderator.layout.source
        self.notices: list[Notice] = []
        if fits[0].levels == 1:
            raise DataError(
                f"{self.source}: a moderator needs several participants or runs, and there is one "
                "run. If the table has more, name their columns (--participant, --run)."
            )
        methods = [name for name in fits[0].methods if name in MODERATING_METHODS]
        with_nc = "nc" in methods and self.settings.delta is None
        parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
        with np.errstate(all="ignore"):
            for batch, fit in enumerate(self._fit_in_batches(moderator, fits)):
                for name, terms in fit.trials.terms.items():
                    parts[name] += starmap(fit.tabulate_effects, product(methods, terms))
                parts["moderator_levels"].append(fit.tabulate_levels(with_nc=with_nc))
                if batch == 0 or not candidates:
                    self.notices += [Notice(fit.names[0], *each) for each in fit.check(methods)]
        order = candidates or [fit.name for fit in fits]
        self.tables = {name: sort_by_mediator(pd.concat(x), order) for name, x in parts.items()}
        for table in self.tables.values():
            if {"z", "term"} <= set(table):
                table["p_fdr"] = correct_for_fdr(table, "method", "term", "parameter")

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

    def _fit_in_batches(
        self, moderator: Moderator, fits: list[MediatorFit]
    ) -> Iterator[ModeratedFit]:
        """Fit each named mediator on its own trials, or all candidates on those that they share."""
        for fit in fits:
            data, background = fit.data, fit.controls.background
            if self.candidates:
                everywhere = np.ones(len(background.layout.cell), bool)
                data = UsableTrials.from_stand_in(background.layout, everywhere, center=True)
            trials = ModeratedTrials(moderator, data, background, self.candidates)
            asked, refusals = self.candidates or [fit.name], trials.find_refusals()
            names = [name for name in asked if name not in refusals]
            if not names:
                raise DataError(f"{self.source}: {refusals[asked[0]]}")
            for name, why in refusals.items():
                message = f"{name} was not searched for a moderated effect: {why}"
                self.notices.append(Notice(name, "not_searched", message))
            n_boot = self.settings.n_boot if self.settings.bootstraps("kkb") else 0
            size = max(_BATCH_SIZE // max(n_boot, trials.cells.shape[-1]), 1)
            for first in range(0, len(names), size):
                yield ModeratedFit(trials, names[first : first + size], self.settings)
