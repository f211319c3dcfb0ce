"""The effects of mediators along the moderator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.errors import DataError, counted
from cma_neuro.group.fit.controls import Controls
from cma_neuro.group.trials.background import Background
from cma_neuro.group.trials.candidates import Candidates, gather_candidates
from cma_neuro.group.trials.moderator_column import Moderator
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.mediation.background.moderated import ModeratedSlopes
from cma_neuro.mediation.core.confounding import STEP
from cma_neuro.mediation.core.design_terms import select_trials
from cma_neuro.mediation.core.draws import Draws
from cma_neuro.mediation.core.estimates import EFFECTS
from cma_neuro.mediation.core.moments import RunFits, RunMoments, tau_from_delta
from cma_neuro.mediation.core.resampling import Scheme, bootstrap_weights, jackknife_weights
from cma_neuro.mediation.estimators.identification import MIN_PARTICIPANTS
from cma_neuro.mediation.estimators.moderated_delta import ModeratedTau, fit_moderated_tau
from cma_neuro.mediation.estimators.moderated_paths import Paths
from cma_neuro.mediation.estimators.run_interactions import population_paths, run_interactions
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
