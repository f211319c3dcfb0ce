"""One run's trial model, put together from its files, and its fit to the region series."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.confounds import Confounds, read_confounds
from cma_neuro.bids.events import RunEvents
from cma_neuro.bids.timing import Timing
from cma_neuro.config.options import ALL_REGIONS, VOXELS
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.first_level.records import RegionRecord, RunQuality, RunRecord
from cma_neuro.glm.betas import LIGHT_RIDGE, AllTrials, BetaEstimator, check_fittable
from cma_neuro.glm.design import (
    FREE_EFFECTS,
    OUTSIDE,
    Design,
    Events,
    TrialEffects,
    build_design,
    code_effects,
    cosine_drift,
)
from cma_neuro.glm.hrf import CANONICAL, Shape
from cma_neuro.glm.timing import LagSearch, Scan, explained_share, library_evidence
from cma_neuro.io.columns import level_key, match_name, try_numbers
from cma_neuro.settings import TrialModel

#: A mean below this many standard deviations is no baseline to take a percentage of.
_MIN_BASELINE = 3
#: Events that last this many seconds, and outlast this many of their kind, are in milliseconds.
_LONG_EVENT, _OVERLAPS = 30, 4
#: No screen shows anything for fewer milliseconds than this.
_SHORTEST_EVENT = 8
#: More onsets than this in a sixtieth of the scan are minutes.
_MANY_ONSETS = 5
ONSETS_IN_VOLUMES, DURATIONS_IN_MILLISECONDS = "onsets in volumes", "durations in milliseconds"
_LABEL_COLUMNS = ("participant", "session", "run", "trial")
_QUALITY_COLUMNS = ("trial_observed", "trial_vif", "trial_fd", "trial_excluded", FREE_EFFECTS)
#: Motion is looked for from a trial's onset until this many seconds after its end.
_MOTION_WINDOW = 10
#: A value is wild if it is off by so many of its series' usual ranges, and this share of its level.
_WILD_RANGES, _WILD_SHARE = 5, 0.05


@dataclass(frozen=True)
class PreparedRun:
    """A run's events, confounds and design: all of its model that needs no series."""

    settings: TrialModel
    timing: Timing
    events: RunEvents
    confounds: Confounds
    design: Design
    regressors: dict[str, Array]  #: the confounds and the drift

    @classmethod
    def from_files(
        cls,
        events_file: Path,
        confounds_file: Path | None,
        settings: TrialModel,
        timing: Timing,
        n_volumes: int,
        source: Path,
    ) -> "PreparedRun":
        """Read a run's events and confounds, and build its design. `source` names the run.

        Raises for anything that would stop the fit.
        """
        events = RunEvents.read(events_file, settings)
        confounds = read_confounds(confounds_file, settings, n_volumes, source)
        return cls.build(events, confounds, settings, timing, events_file, source)

    @classmethod
    def build(
        cls,
        events: RunEvents,
        confounds: Confounds,
        settings: TrialModel,
        timing: Timing,
        events_source: object,
        source: object,
    ) -> "PreparedRun":
        """Build the design from events and confounds that have been read already."""
        n_volumes = len(confounds.kept)
        times = timing.times(n_volumes)
        events.require_trials(events_source)
        _require_seconds(events, times, events_source)
        regressors = dict(confounds.regressors)
        if not confounds.has_drift:
            regressors |= cosine_drift(n_volumes, timing.repetition_time, settings.high_pass)
        design = build_design(times, events.trials, events.others, regressors, confounds.kept)
        try:
            check_fittable(design, glm=settings.glm, ridge=settings.ridge)
        except DataError as error:
            raise DataError(f"{source}: {error}") from None
        return cls(settings, timing, events, confounds, design, regressors)

    @property
    def trial_numbers(self) -> Array:
        """The row in the events, from 1, of each trial that has a place in time."""
        return self.events.table.index[self.events.problems == ""].to_numpy()

    @property
    def trial_problems(self) -> Array:
        """For each trial, why it gets no beta; empty if it gets one."""
        problems = self.events.problems.astype(object)
        problems[problems == ""] = self.design.problems
        return problems

    @property
    def warnings(self) -> list[str]:
        """The warnings about the run's timing, events and confounds."""
        return [*self.timing.warnings, *self.events.warnings, *self.confounds.warnings]

    def glm(self, shape: Shape = CANONICAL) -> BetaEstimator:
        """Set up the estimator of betas for a response of this shape."""
        settings, design, events = self.settings, self.design, self.events
        if shape != CANONICAL:
            design = build_design(
                design.times, events.trials, events.others, self.regressors, design.kept, shape
            )
        rows = events.table.loc[self.trial_numbers[design.modelled]]
        effects = code_table(rows, settings.treatment, settings.moderator)
        return BetaEstimator(
            design, effects, glm=settings.glm, ridge=settings.ridge, ar_order=settings.ar_order
        )

    def censor(self, volumes: Array, source: object) -> "PreparedRun":
        """Give the same model with these `volumes` censored too."""
        confounds = replace(self.confounds, kept=self.confounds.kept & ~volumes)
        return self.build(self.events, confounds, self.settings, self.timing, source, source)

    def scale(self, series: Array) -> Array:
        """Give each series' factor; NaN where it has no baseline to be a percentage of."""
        if self.settings.scaling == "none":
            return np.ones(series.shape[1])
        kept = series[self.confounds.kept]
        mean = kept.mean(axis=0)
        return 100 / np.where(has_baseline(mean, kept.std(axis=0)), mean, np.nan)

    def by_event(self, per_trial: Array) -> Array:
        """Spread values over the trial table's rows, with NaN where a trial was not modelled."""
        rows = np.full((len(self.events.table), *per_trial.shape[1:]), np.nan)
        rows[self.events.problems == ""] = per_trial
        return rows

    @property
    def units(self) -> str:
        return "% signal change" if self.settings.scaling == "psc" else "signal units"


def code_table(rows: pd.DataFrame, treatment: str, moderator: str | None) -> TrialEffects:
    """Code the effects of these trials' types, and of the named columns that the table has."""

    def values(name: str) -> Array:
        column = rows.get(match_name(name, rows.columns), pd.Series(0.0, rows.index))
        numbers = try_numbers(column)
        if numbers is None:
            return np.array([str(level_key(cell)) for cell in column])
        return np.where(np.isfinite(numbers), numbers, np.nan)

    of_moderator = values(moderator) if moderator else None
    return code_effects(values("trial_type"), values(treatment), of_moderator)


def has_baseline(mean: Array, deviation: Array) -> Array:
    """Tell whether series with these means and standard deviations have a percent signal change."""
    return mean > _MIN_BASELINE * deviation


def _require_seconds(events: RunEvents, times: Array, source: object) -> None:
    """Refuse onsets that do not spread over the scan, and durations that outlast later events."""
    starts = events.trials.onsets
    is_squeezed = len(np.unique(starts)) > _MANY_ONSETS and 60 * starts.max() <= times[-1]
    if is_squeezed or np.mean(starts > times[-1]) > 0.5:
        raise DataError(
            f"{source}: the trials start from {starts.min():g} to {starts.max():g} s, but the scan "
            f"lasts {times[-1]:.0f} s. Give onsets in seconds from the run's own first volume, not "
            "in milliseconds, minutes, volumes or clock time."
        )
    kinds: dict[str, Events] = {"the trials": events.trials}
    for group in (events.trials, events.others):
        for name in np.unique(group.types).tolist():
            kinds[f"the events of type {name!r}"] = group.subset(group.types == name)
    for kind, (onsets, durations, _) in kinds.items():
        gaps, duration = np.diff(np.unique(onsets)), np.median(durations)
        if len(gaps) < 3 or duration <= np.median(gaps):
            continue
        lengths = durations - onsets
        are_end_times = lengths.min() >= 0 and lengths.std() < durations.std() / 2
        if are_end_times or duration >= max(_LONG_EVENT, _OVERLAPS * np.median(gaps)):
            raise DataError(
                f"{source}: {kind} have durations of about {duration:g} s, but start only "
                f"{np.median(gaps):.3g} s apart. Give durations in seconds, not in milliseconds or "
                "as the times at which the events end."
            )


def _list_other_units(trials: Events, times: Array) -> Iterator[tuple[str, float, float]]:
    """Yield the units that the events could be in, with factors for their onsets and durations."""
    step, last = times[1] - times[0], trials.onsets.max()
    if abs(times[-1] - last * step) < abs(times[-1] - last) and last <= len(times) + 1:
        yield ONSETS_IN_VOLUMES, step, 1.0
        yield ONSETS_IN_VOLUMES, step, step
    gaps = np.diff(np.unique(trials.onsets))
    if len(gaps) and np.median(trials.durations) > max(np.median(gaps), _SHORTEST_EVENT):
        yield DURATIONS_IN_MILLISECONDS, 1.0, 1e-3


def trial_rows(events: pd.DataFrame, labels: dict[str, str]) -> pd.DataFrame:
    """Join the labels and the events' columns, renaming any of those that has one of our names."""
    ours = {*_LABEL_COLUMNS, *_QUALITY_COLUMNS}
    renamed = events.rename(columns={name: f"events_{name}" for name in ours})
    first = pd.DataFrame({**labels, "trial": events.index}, index=events.index)
    return pd.concat([first, renamed], axis=1)


def check_region_names(names: Iterable[str], columns: Iterable[str], events: object) -> None:
    """Refuse a region whose name another column of the trial table needs."""
    taken = {*_LABEL_COLUMNS, *_QUALITY_COLUMNS, *columns, ALL_REGIONS, VOXELS}
    if clashes := [name for name in names if name in taken]:
        raise DataError(
            f"{events}: the region {clashes[0]!r} has a reserved name, or that of a column of "
            "these events. Rename the region."
        )


def _find_wild_volumes(series: Array, kept: Array) -> Array:
    """Mark the kept volumes in which most regions are further off their level than BOLD goes."""
    deciles = kept.sum() * np.array([1, 5, 9]) // 10
    low, level, high = np.sort(series[kept], axis=0)[deciles]  # faster than np.quantile
    limit = np.maximum(_WILD_RANGES * (high - low), _WILD_SHARE * abs(level))
    return kept & (np.mean(abs(series - level) > limit, axis=1) > 0.5)


class RegionFit:
    """Fits a run's region series, and fills in `record`. `source` names the series in messages."""

    def __init__(
        self, model: PreparedRun, table: pd.DataFrame, record: RunRecord, source: object
    ) -> None:
        self.names, series = np.array(table.columns), table.to_numpy(dtype=float)
        record.regions = {
            name: record.regions.get(name) or RegionRecord() for name in table.columns
        }
        covered = [region.usable for region in record.regions.values()]
        kept = series[model.confounds.kept]
        whole = np.isfinite(kept).all(axis=0) & covered
        self.empty = whole & (kept == 0).all(axis=0)  # as a masker gives outside the brain
        self.usable = whole & ~self.empty
        if not self.usable.any():
            raise DataError(
                f"{source}: no region has a whole series and enough coverage. Check the "
                "regions' space and the brain mask, or lower --min-coverage."
            )
        self.wild = _find_wild_volumes(series[:, self.usable], model.confounds.kept)
        if self.wild.any():
            model = model.censor(self.wild, source)
        self.model, self.record, self.glm = model, record, model.glm()
        self.fitted: list[str] = self.names[self.usable].tolist()
        levels = series.copy()  # a signature's signs cancel, so its own mean is no baseline
        for index, region in enumerate(record.regions.values()):
            if region.baseline is not None:
                levels[:, index] = region.baseline
        scale = model.scale(levels[:, self.usable])
        if demeaned := list(self.names[self.usable][np.isnan(scale)]):
            raise DataError(
                f"{source}: the mean of {listing(demeaned, most=4)} is near zero, so it "
                "has no percent signal change. For demeaned data use --scaling none."
            )
        self.series = series[:, self.usable] * scale

    @property
    def scan(self) -> Scan:
        """The series with their confounds and drift, but no events, which the checks move."""
        return Scan.from_design(self.model.design, self.series, self.model.regressors)

    @cached_property
    def _partial(self) -> Array:
        """Each region's noise process under the canonical response."""
        return self.glm.partial_autocorrelations(self.series)

    @property
    def _autocorrelation(self) -> Array:
        return self._partial[:, :1].sum(axis=1)  # 0 without whitening

    def shape_evidence(self) -> dict[str, list[float]]:
        """Score each shape of the library in each region."""
        events = self.model.events
        evidence = library_evidence(self.scan, events.trials, events.others, self._autocorrelation)
        return dict(zip(self.fitted, evidence.T.round(3).tolist(), strict=True))

    @property
    def free_effects(self) -> str | None:
        """The columns whose effects come back whole; None if the model blurs none."""
        settings, columns = self.model.settings, self.model.events.table.columns
        if settings.glm == "lsa" and settings.ridge <= LIGHT_RIDGE:
            return None
        named = filter(None, ("trial_type", settings.treatment, settings.moderator))
        found = dict.fromkeys(filter(None, (match_name(name, columns) for name in named)))
        return ", ".join(found) or "mean"

    def estimate_betas(self) -> pd.DataFrame:
        """Estimate each trial's beta in each region, and record what the fit shows of the run."""
        record = self.record
        shapes = record.hrf_fit.shapes if record.hrf_fit else {}
        chosen = [shapes.get(name, CANONICAL) for name in self.fitted]
        betas = np.full((len(self.model.events.table), len(self.names)), np.nan)
        for shape in set(chosen):
            members = np.array([each == shape for each in chosen])
            glm, series, partial = self.glm, self.series[:, members], self._partial[members]
            if shape != CANONICAL:
                glm = self.model.glm(shape)
                partial = glm.partial_autocorrelations(series)
            columns = np.flatnonzero(self.usable)[members]
            betas[:, columns] = self.model.by_event(glm.betas(series, partial))
            for name, values in zip(self.names[columns], partial.round(4).tolist(), strict=True):
                record.regions[name].partial_autocorrelations = values
        record.treatment_inflation = round(self._typical_solver.treatment_inflation(), 2)
        return pd.DataFrame(betas, self.model.events.table.index, self.names)

    @cached_property
    def _typical_solver(self) -> AllTrials:
        return self.glm.solver(tuple(np.median(self._partial, axis=0)))

    def trial_table(self) -> pd.DataFrame:
        """Give each trial's events columns, betas and quality, and complete the record."""
        model, record, betas = self.model, self.record, self.estimate_betas()
        rows = trial_rows(model.events.table, record.labels)
        inflation = model.design.spread(self._typical_solver.variance_inflation())
        per_trial = _measure_trials(model, inflation).assign(**{FREE_EFFECTS: self.free_effects})
        if record.hrf_fit:  # a later fit needs their responses in each shape
            record.other_events = tuple(values.tolist() for values in model.events.others)
        record.units = model.units
        record.repetition_time = model.timing.repetition_time
        record.start_time = model.timing.start_time
        record.confounds = list(model.confounds.regressors)
        record.confounds_with_first_row_filled = model.confounds.filled
        record.censored_volumes = np.flatnonzero(~model.confounds.kept).tolist()
        record.quality = _summarise_run(model, per_trial)
        self._record_timing()
        record.warnings += [*model.warnings, *self._list_losses()]
        return pd.concat([rows, betas, per_trial], axis=1)

    def _record_timing(self) -> None:
        """Record the lag and the explained share of the run, and of each region."""
        record, model = self.record, self.model
        scan, trials, others = self.scan, model.events.trials, model.events.others
        search = LagSearch(scan, len(trials.onsets), float(np.median(self._autocorrelation)))
        profiles, quality = search.score(trials, others), record.quality
        *lags, quality.lag = (
            None if np.isnan(lag) else round(lag, 1) + 0.0
            for lag in profiles.find_clear_lags().tolist()
        )
        shares = explained_share(scan, trials, others).round(4).tolist()
        for name, lag, share in zip(self.fitted, lags, shares, strict=True):
            record.regions[name].lag, record.regions[name].explained = lag, share
        evidence = profiles.evidence[:, -1]
        quality.lag_evidence = (evidence - evidence.max()).round(2).tolist()
        quality.lag_noise = round(float(profiles.noise[-1]), 2)

        # Volumes may be counted from 0 or from 1.
        offsets = model.timing.repetition_time * np.array([-1, -0.5, 0, 0.5])
        for units, *factors in _list_other_units(trials, scan.times):
            scores = search.score(
                trials.rescale(*factors), others.rescale(*factors), offsets
            ).evidence
            gain = round(float(scores[:, -1].max() - evidence.max()), 2)
            quality.other_units[units] = max(gain, quality.other_units.get(units, gain))

    def _list_losses(self) -> Iterator[str]:
        """Warn of the trials and regions that get no betas, and of the wild volumes."""
        problems, onsets = self.model.design.problems, self.model.events.trials.onsets
        for reason, count in Counter(filter(None, problems)).items():
            warning = f"No beta for {counted(count, 'trial')}: {reason}."
            if reason == OUTSIDE and np.any(onsets[problems == OUTSIDE] > 0):
                warning += " If the scan was longer, check that no volumes were removed."
            yield warning
        if len(uncovered := self.names[~self.usable & ~self.empty]):
            yield f"No betas for lack of coverage: {listing(uncovered, most=6)}."
        if len(empty := self.names[self.empty]):
            yield f"No betas for regions that are empty, all 0: {listing(empty, most=6)}."
        if self.wild.any():
            yield (
                "Censored the volumes that are far brighter or darker than the rest: "
                f"{listing(np.flatnonzero(self.wild) + 1, most=6)}."
            )


def _measure_trials(model: PreparedRun, inflation: Array) -> pd.DataFrame:
    design, trials = model.design, model.events.trials
    motion = np.full(len(trials.onsets), np.nan)
    if (displacement := model.confounds.displacement) is not None:
        lag = model.timing.times(len(displacement))[:, None] - trials.onsets
        during = (lag >= 0) & (lag <= trials.durations + _MOTION_WINDOW)
        motion = np.fmax.reduce(np.where(during, displacement[:, None], np.nan), axis=0)
    measures = (model.by_event(values).round(4) for values in (design.observed, inflation, motion))
    columns = (*measures, [problem or None for problem in model.trial_problems])
    named = dict(zip(_QUALITY_COLUMNS[:-1], columns, strict=True))
    return pd.DataFrame(named, model.events.table.index)


def _summarise_run(model: PreparedRun, per_trial: pd.DataFrame) -> RunQuality:
    moved = model.confounds.displacement
    return RunQuality(
        volumes=len(model.confounds.kept),
        censored=int(np.sum(~model.confounds.kept)),
        non_steady_state=model.confounds.n_non_steady,
        mean_framewise_displacement=None if moved is None else round(float(moved[1:].mean()), 4),
        trials=len(per_trial),
        trials_without_beta=dict(Counter(per_trial["trial_excluded"].dropna())),
        median_duration=float(np.median(model.events.trials.durations)),
        median_variance_inflation=round(float(per_trial["trial_vif"].median()), 2),
    )
