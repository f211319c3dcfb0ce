"""The fit of named mediators: one alone, or several in a joint model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS, DEFAULT_METHODS, JOINT_METHODS, METHODS
from cma_neuro.config.options import NO_BACKGROUND
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.background import Background
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.group.trials.trials import Trials
from cma_neuro.group.trials.usable import JointTrials, UsableTrials
from cma_neuro.mediation.background import (
    MIN_CONTROLS,
    BackgroundSlopes,
    Lookalikes,
    Regions,
    RegionSlopes,
    Scores,
    calibrate,
    calibrate_search,
    find_lookalikes,
    fits_direction,
)
from cma_neuro.mediation.inference import Draws
from cma_neuro.mediation.items import ItemErrors
from cma_neuro.mediation.methods import (
    Sample,
    draw_at_delta,
    draw_method,
    draw_single_run,
    draw_unconfounded,
)
from cma_neuro.mediation.mixed_model import Estimates, bootstrap_weights, parameters
from cma_neuro.mediation.moments import M, RunFits, RunMoments, equalise_noise
from cma_neuro.mediation.noise_corrected import (
    MIN_PARTICIPANTS,
    RunEvidence,
    assess,
    error_correlation,
    error_widening,
)
from cma_neuro.mediation.paper import wild_moments
from cma_neuro.mediation.run_comparison import uses_scatter
from cma_neuro.settings import MediationSettings

#: With fewer rows, a pooled fit could take out only a handful of the background's scores.
_FEWEST_FOR_BACKGROUND = 25


class ModelFit:
    """The estimates of a sample's mediators. Each is computed when it is first asked for."""

    def __init__(
        self, whole: Sample, settings: MediationSettings, item_errors: ItemErrors | None = None
    ) -> None:
        self.whole, self.settings, self.item_errors = whole, settings, item_errors
        self.n_units = whole.moments.n.shape[-1]
        self._draws: dict[str, Draws] = {}

    def draws(self, method: str) -> Draws:
        """Return a method's estimates and their uncertainty, with a term for each mediator."""
        if method not in self._draws:
            self._draws[method] = self._widen(self._draw(method))
        return self._draws[method]

    def draws_at(self, delta: float) -> Draws:
        """Return the effects that follow if `delta` is every mediator's true δ."""
        if self.whole.is_one_run:
            return draw_single_run(self.whole, delta)
        return self._widen(draw_at_delta(self.whole, self.resampled("kkb"), delta))

    def resampled(self, method: str) -> Sample:
        """Return the replicates that a method's standard errors come from."""
        return self.bootstrap if self.settings.bootstraps(method) else self.whole.jackknife

    @cached_property
    def bootstrap(self) -> Sample:
        """The bootstrap's replicates."""
        weights = bootstrap_weights(self.n_units, self.settings.n_boot, self.settings.seed)
        return self.whole.resampled(weights)

    @cached_property
    def run_evidence(self) -> RunEvidence | None:
        """What the runs say about each δ; None where there are too few units to say anything."""
        can_tell = self.n_units >= MIN_PARTICIPANTS and self.whole.moments.design == "trials"
        return assess(self.whole) if can_tell else None

    @cached_property
    def sign_change_delta(self) -> Array:
        """The δ at which each mediator's indirect effect changes sign."""
        with np.errstate(all="ignore"):
            return self.whole.totals.delta_at(0.0).ravel()

    def _widen(self, draws: Draws) -> Draws:
        """Add the errors from the sample of stimuli, if there is one."""
        if self.item_errors is None:
            return draws
        return self.item_errors.widen(draws, joint=self.whole.together is not None)

    def _draw(self, method: str) -> Draws:
        settings = self.settings
        if self.whole.is_one_run and not (settings.bootstrap == "wild" and settings.n_boot):
            return self.draws_at(METHODS[method].assumed_delta(settings.delta) or 0.0)
        # n_boot=0 spares the slow methods their replicates, but a search must have its tests.
        if METHODS[method].bootstrapped and not (settings.n_boot or settings.searches_regions):
            return draw_unconfounded(self.whole, method)
        return draw_method(self.whole, self.resampled(method), method)


class Comparison(NamedTuple):
    """Some mediators and then the background regions, each in the mediator's place."""

    names: list[str]
    found: RegionSlopes
    is_control: Array
    distance: Array | None  #: from the outcome or its mirror image
    held: Sequence[str]  #: the mediators that were in every region's model

    def select(self, rows: Array) -> "Comparison":
        """Keep these regions."""
        distance = None if self.distance is None else self.distance[rows]
        names = [self.names[row] for row in rows]
        return Comparison(
            names, self.found.select(rows), self.is_control[rows], distance, self.held
        )

    def calibrated(self, *, searched: bool = False) -> BackgroundSlopes:
        """Judge each region's slope by those of the controls."""
        judge = calibrate_search if searched else calibrate
        return judge(self.found, self.is_control, self.distance)


class Controls:
    """The background regions as controls for all `mediators` that have the trials of `data`.

    `units` numbers the resampled unit of each run, on the layout's grid; by default as `data` does.
    """

    def __init__(
        self,
        background: Background,
        data: UsableTrials,
        mediators: Sequence[str],
        units: Array | None = None,
    ) -> None:
        self.background, self.data, self._mediators = background, data, list(mediators)
        everyone = [*mediators, *background.region_mediators, *background.names]
        self.names = pd.Index(list(dict.fromkeys(everyone)), object)
        self._units = data.units * (not data.layout.is_pooled) if units is None else units
        self._scores: dict[str, Scores] = {}
        self._slopes: dict[tuple[str, ...], RegionSlopes] = {}
        #: The background regions' z statistics by nc, once a mediator's checks have needed them.
        self.tests_by_runs: pd.DataFrame | None = None

    def compare(self, method: str, held: Sequence[str] = ()) -> Comparison:
        """Fit each region's slope with the mediators `held` in the model; in a search none is."""
        found = self._fit_slopes(method, held)
        if method == "quiet":  # a true pathway makes two regions alike, so that widens nothing
            found = found._replace(likeness=np.zeros(len(self.names)))
        is_control = self.names.isin(self.background.regions_for(method)) & ~self.names.isin(held)
        names, geometry = list(self.names), self.background.geometry
        outcome = self.data.layout.columns["outcome"]
        distance = geometry.distances(names, outcome) if geometry else None
        every = Comparison(names, found, is_control, distance, held)
        return every.select(self._locate([*held, *self.background.names])) if held else every

    def lookalikes(self, comparison: Comparison) -> Lookalikes:
        """Find the regions that are most like the first of a `comparison` by bg."""
        rows = self._locate([*comparison.names, *self.background.region_mediators])
        slopes = self._fit_slopes("bg", comparison.held).standardised[rows]
        slopes[0] = comparison.found.standardised[0]  # a joint model has scaled it
        with np.errstate(all="ignore"):
            means = np.nansum(slopes, axis=1) / np.isfinite(slopes).sum(axis=1)
            correlations = self.scores("bg").correlations_beyond(rows[0])[0, rows]
            found = find_lookalikes(means[0], means[1:], correlations[1:])
        return found._replace(regions=self.names.to_numpy()[rows[1:]][found.regions])

    def fits_direction(self, mediator: str) -> bool:
        """Test whether the other regions behave as they would if it acted on the outcome."""
        regions = [mediator, *self.background.region_mediators, *self.background.names]
        scores, rows = self.scores("bg"), np.append(self._locate(regions), -1)
        explained = np.square(scores.loadings_without(rows[0])[rows]).sum(axis=1)
        with np.errstate(all="ignore"):
            correlations = scores.correlations_beyond(rows[0])[:, rows]
            return fits_direction(correlations, explained, scores.regions.df.sum())

    def covariance_beyond(self, method: str, names: Sequence[str]) -> Array:
        """Return some standardised mediators' covariance, without a method's scores."""
        rows = list(self._locate(names))
        return self.scores(method).covariance_beyond(rows)[:, rows]

    def shared_variance(self, name: str) -> float:
        """Return the share of a mediator's variance that bg's scores account for."""
        [row] = self._locate([name])
        return float(np.square(self.scores("bg").loadings_without(row)[row]).sum())

    def scores(self, method: str) -> Scores:
        """Return the activity that a method's regions share."""
        if method not in self._scores:
            members = self.names.isin(self.background.regions_for(method))
            self._scores[method] = Scores(self._regions, members)
        return self._scores[method]

    def free_trials(self) -> None:
        """Free the copy of the atlas. Only the comparisons that were made can be made again."""
        for scores in self._scores.values():
            scores.free_trials()

    def _fit_slopes(self, method: str, held: Sequence[str]) -> RegionSlopes:
        if (method, *held) not in self._slopes:
            self._slopes[method, *held] = self.scores(method).slopes(list(self._locate(held)))
        return self._slopes[method, *held]

    def _locate(self, names: Sequence[str]) -> Array:
        """Return the row of each distinct name."""
        return self.names.get_indexer(list(dict.fromkeys(names)))

    @cached_property
    def _regions(self) -> Regions:
        """Each unit's runs are joined, once the treatment and all else is taken out of each."""
        data, layout = self.data, self.data.layout
        present = data.moments.n > 0
        df = np.bincount(self._units[present], (data.moments.n - data.moments.absorbed)[present])
        df = df.round() - (1 if layout.is_pooled else np.bincount(self._units[present]))
        complete = np.flatnonzero(data.complete)
        # The one copy of the atlas: it is adjusted and sorted in place, and the blocks are views.
        values = layout.numbers([*self.names, layout.columns["outcome"]], complete)
        candidates, trials = np.nonzero(layout.find_far_out(self._mediators)[:, complete])
        values[candidates, trials] = np.nan  # their names come first
        data.trials.adjust(values, treatment=True, in_place=True)
        unit = self._units.ravel()[layout.cell[complete]]
        order = np.flatnonzero(present.ravel()[layout.cell[complete]])
        order = order[np.argsort(unit[order], kind="stable")]
        scale = np.sqrt(data.trials.weights[order])
        for row in values:
            row[: len(order)] = row[order] * scale
        return Regions(values[:, : len(order)], np.bincount(unit[order], minlength=len(df)), df)


class MethodError(DataError):
    """One method cannot be fitted to these data, though others may be."""

    def __init__(self, source: str, method: str, reason: str) -> None:
        super().__init__(source, method, reason)
        self.source, self.method, self.reason = source, method, reason

    def __str__(self) -> str:
        return f"{self.source}: the method {self.method} {self.reason}"

    @property
    def notice(self) -> Notice:
        """What to say where the method was only a default, and the analysis goes on without it."""
        return Notice(None, "method_left_out", f"{self.method} was left out: it {self.reason}")


def explain_too_few_controls(source: str, method: str) -> MethodError:
    """Word a `TooFewControlsError` for the user."""
    return MethodError(
        source,
        method,
        "cannot be fitted, as too few background regions have a slope of their own to judge a "
        "mediator by. That takes more trials from each participant (or level of a moderator), or "
        "regions that differ from each other.",
    )


def choose_methods(
    trials: Trials, backgrounds: Sequence[Background]
) -> tuple[tuple[str, ...], list[Notice]]:
    """Return the methods, and a warning if a background was expected to serve and cannot."""
    settings, source = trials.settings, trials.layout.source
    n_background = min(len(background.names) for background in backgrounds)
    beyond = [x for x in BACKGROUND_METHODS if all(x in each.methods for each in backgrounds)]
    lacking, notices = [x for x in BACKGROUND_METHODS if x not in beyond], []
    if lacking:
        message = (
            f"{'quiet needs' if beyond else 'quiet and bg need'} at least {MIN_CONTROLS} "
            "background regions besides the mediator and the outcome, and there "
            f"{'is' if n_background == 1 else 'are'} "
            f"{n_background or 'none'}. Any atlas supplies them: extract it with --atlas, or name "
            "a table's columns with background (--background)."
        )
        if set(lacking) & set(settings.methods):
            raise DataError(f"{source}: {message}")
        if not settings.methods and (n_background or set(settings.background) - {NO_BACKGROUND}):
            notices.append(Notice(None, "few_background", message))
    signatures = trials.geometry.signatures.keys() if trials.geometry else set()
    if "quiet" in beyond and {*trials.mediators, trials.layout.columns["outcome"]} & signatures:
        beyond.remove("quiet")  # a signature gathers noise that the quiet regions do not show
    plain = DEFAULT_METHODS if trials.layout.level == "trials" else _check_design(trials)
    if trials.layout.is_pooled and beyond and not settings.methods:
        beyond, too_few_rows = _require_rows(trials.layout, beyond)
        notices += too_few_rows
    if settings.searches_voxels:
        defaults = (*(x for x in beyond if METHODS[x].maps_voxels), *plain)
    elif settings.searches_regions:
        defaults = (*reversed(beyond), *plain)
    else:
        defaults = (*plain, *beyond)
    return settings.methods or defaults, notices


def _check_design(trials: Trials) -> tuple[str, ...]:
    """Return the default methods of a design whose runs cannot show δ, and refuse the others."""
    settings, layout = trials.settings, trials.layout
    for method in settings.methods:
        if METHODS[method].delta == "estimated" and (settings.delta is None or layout.is_pooled):
            raise MethodError(
                layout.source,
                method,
                "takes δ from runs in which the treatment varies over many trials, and here it "
                f"varies between {layout.level}. Use kkb, or a background.",
            )
    if settings.delta is None:
        return ("kkb",)
    return ("delta" if layout.is_pooled else "nc", "kkb")


def _require_rows(layout: TrialLayout, beyond: list[str]) -> tuple[list[str], list[Notice]]:
    """Keep the methods that adjust for the background, if a pooled fit can afford its scores."""
    n_people = len(np.unique(layout.cell[layout.asked]))
    n_rows = n_people if layout.level == "people" else int(layout.asked.sum()) - n_people
    if n_rows >= _FEWEST_FOR_BACKGROUND:
        return beyond, []
    message = (
        f"{listing(beyond)} need {_FEWEST_FOR_BACKGROUND} participants or differences within "
        f"participants, and there are {n_rows}."
    )
    return [], [Notice(None, "method_left_out", message)]


def check_sample_size(
    each: Sequence[UsableTrials], settings: MediationSettings, methods: Sequence[str]
) -> Sequence[str]:
    """Return the `methods`, or a single run's own. Raise if one needs more participants."""
    if all(data.n_runs == 1 for data in each):
        if settings.joint:
            raise DataError(
                f"{each[0].layout.source}: a joint model compares participants or runs, and there "
                "is one usable run. Add data, or leave out joint (--joint)."
            )
        if not settings.methods:
            return ("bk",) if settings.delta is None else ("delta", "bk")

    def units_needed(method: str) -> int:
        if METHODS[method].pooled:
            return 1
        return MIN_PARTICIPANTS if METHODS[method].assumed_delta(settings.delta) is None else 2

    data = min(each, key=lambda data: data.cells.shape[1])
    n_units, offered = data.cells.shape[1], JOINT_METHODS if settings.joint else METHODS
    for method in methods:
        if n_units < units_needed(method):
            raise MethodError(
                data.layout.source,
                method,
                f"needs at least {units_needed(method)} participants, and {data.name!r} has "
                f"{counted(data.n_participants, 'participant')} with "
                f"{counted(data.n_runs, 'usable run')}. Add data, or assume a δ: use the methods "
                f"{listing(x for x in offered if units_needed(x) <= n_units)}.",
            )
    return methods


def fit_mediators(
    trials: UsableTrials | JointTrials,
    settings: MediationSettings,
    methods: Sequence[str],
    controls: Controls,
    n_jobs: int = 1,
) -> list["MediatorFit"]:
    """Set up the model of one mediator or of several, and return each mediator's part of it."""
    model = NamedFit(trials, settings, methods, controls, n_jobs)
    return [MediatorFit(model, index) for index in range(len(model.each))]


class NamedFit(ModelFit):
    """One model, with its trials and its background. A mediator alone is a joint model of one."""

    def __init__(
        self,
        trials: UsableTrials | JointTrials,
        settings: MediationSettings,
        methods: Sequence[str],
        controls: Controls,
        n_jobs: int,
    ) -> None:
        self.joint = trials if isinstance(trials, JointTrials) else None
        self.each = trials.each if isinstance(trials, JointTrials) else [trials]
        self.methods, self.controls = methods, controls
        self.names = [data.name for data in self.each]
        asked = [method for method in BACKGROUND_METHODS if method in methods]
        self.comparisons = {}
        if asked and self.names[0] in controls.names:
            # The look-alikes need bg's comparison, even where quiet alone was asked for.
            self.comparisons = {x: self._compare(x) for x in dict.fromkeys([*asked, "bg"])}
        self.calibrated = {method: each.calibrated() for method, each in self.comparisons.items()}
        together = self.joint.together if self.joint else None
        whole = Sample(
            RunMoments.stack([data.moments.map(data.by_unit) for data in self.each]),
            settings.delta,
            settings.macc_compatible,
            n_jobs,
            background={method: self._own_slopes(method) for method in self.calibrated},
            together=together.moments.map(together.by_unit) if together else None,
        )
        data = together or self.each[0]
        items, columns = data.trials.items, self.joint.columns if self.joint else [M]
        super().__init__(whole, settings, items.measure(data.moments, columns) if items else None)

    @cached_property
    def bootstrap(self) -> Sample:
        """The bootstrap's replicates. The wild one's are data sets that are made from nc's fit."""
        settings, data, delta = self.settings, self.each[0], self.settings.delta
        if settings.bootstrap != "wild":
            return super().bootstrap
        if delta is None:
            delta = self.run_evidence.delta.item() if self.run_evidence else 0.0
        moments = data.moments.map(data.by_unit)
        made = wild_moments(data.trials, moments, data.cells, delta, settings.n_boot, settings.seed)
        batches = map(equalise_noise, made) if data.layout.binary else made
        return self.whole.fit_data_sets(batches, self.methods)

    def _compare(self, method: str) -> Comparison:
        """Put the mediators among the controls. Where they overlap, each errs more than those."""
        comparison = self.controls.compare(method, self.names)
        if self.joint is None:
            return comparison
        found, widening = comparison.found, np.ones((len(comparison.names), 1))
        beyond = self.controls.covariance_beyond(method, self.names)
        widening[: len(self.names), 0] = error_widening(self.joint.correlation, beyond)
        found = found._replace(
            standardised=found.standardised / widening, units=found.units * widening
        )
        return comparison._replace(found=found)

    def _own_slopes(self, method: str) -> BackgroundSlopes:
        slopes = self.calibrated[method][: len(self.names)]
        if self.joint is None:
            return slopes
        beyond = self.controls.covariance_beyond(method, self.names)
        return replace(slopes, error_correlation=error_correlation(beyond))


class MediatorFit:
    """One mediator's part of a model, which is what the checks and the tables read.

    In a joint model, its runs' A and B are that model's. Its runs' C is not: that holds the effects
    through the other mediators too.
    """

    def __init__(self, model: NamedFit, index: int) -> None:
        self.model, self.index, self.data = model, index, model.each[index]
        self.settings, self.methods, self.controls = model.settings, model.methods, model.controls
        self.name, self.outcome = self.data.name, self.data.layout.columns["outcome"]
        self.levels, self.n_units = self.data.levels, model.n_units
        self.moments = self.data.moments.map(self.data.by_unit)
        #: Its own data, without an axis of mediators.
        self.whole = Sample(self.moments, self.settings.delta, self.settings.macc_compatible)

    @property
    def fits(self) -> RunFits:
        """The least-squares fit of each run."""
        return self.whole.fits

    @property
    def run_comparers(self) -> list[str]:
        """The methods that take δ from how runs differ."""
        return [name for name in self.methods if METHODS[name].compares_runs(self.settings.delta)]

    @property
    def bootstrapped_methods(self) -> list[str]:
        """The methods whose standard errors come from a bootstrap."""
        if self.data.n_runs == 1 and self.settings.bootstrap != "wild":
            return []
        return [name for name in self.methods if self.settings.bootstraps(name)]

    @property
    def compares_levels(self) -> bool:
        """Whether δ shows both within participants and between them."""
        enough = self.levels == 3 and self.n_units >= MIN_PARTICIPANTS
        return enough and not uses_scatter(self.moments)

    @cached_property
    def comparisons(self) -> dict[str, Comparison]:
        """By method: this mediator and then the background regions."""
        return {x: each.select(self._rows(each)) for x, each in self.model.comparisons.items()}

    @cached_property
    def calibrated(self) -> dict[str, BackgroundSlopes]:
        """By method: the slopes of those regions, with their errors."""
        every = self.model.comparisons
        return {x: each[self._rows(every[x])] for x, each in self.model.calibrated.items()}

    @cached_property
    def point(self) -> dict[str, Estimates]:
        """Each method's estimates from the whole sample."""
        return {method: self._estimate(method) for method in self.methods}

    def draws(self, method: str) -> Draws:
        """Return a method's estimates and their uncertainty. Raise if any method has none."""
        _ = self.point
        return self.model.draws(method).term(self.index)

    @cached_property
    def run_evidence(self) -> RunEvidence | None:
        """What the runs say about δ; None where there are too few units to say anything."""
        every = self.model.run_evidence
        return every and RunEvidence(*(values[self.index] for values in every))

    def _rows(self, comparison: Comparison) -> Array:
        return np.r_[self.index, len(self.model.each) : len(comparison.names)]

    def _estimate(self, method: str) -> Estimates:
        every = self.model.whole.estimate(method)
        own = {name: values[self.index] for name, values in every.items()}
        if not all(np.isfinite(own[name]).all() for name in parameters(own)):
            raise MethodError(
                self.data.layout.source,
                method,
                f"has no finite answer for {self.name!r}. Check whether runs or participants are "
                "copies of each other, or the covariates leave no difference between them.",
            )
        return own
