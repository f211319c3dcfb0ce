"""One run's trial model, and its fit to the region series."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.confounds import Confounds
from cma_neuro.bids.events import RunEvents, code_table
from cma_neuro.bids.timing import Timing
from cma_neuro.config.options import ALL_REGIONS, VOXELS
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.first_level.records import RegionRecord, RunQuality, RunRecord
from cma_neuro.glm.betas import LIGHT_RIDGE, AllTrials, BetaEstimator, check_fittable
from cma_neuro.glm.design import EVENT, FREE_EFFECTS, OUTSIDE, Events, build_design, cosine_drift
from cma_neuro.glm.hrf import CANONICAL, Shape
from cma_neuro.glm.timing import Scan, ScanEvidence, explained_share, library_evidence
from cma_neuro.io.columns import match_name
from cma_neuro.settings import TrialModel

_IN_VOLUMES, _IN_MILLISECONDS = "onsets in volumes", "durations in milliseconds"
#: The units that events may be in by mistake, and what would undo each.
OTHER_UNITS = {
    _IN_VOLUMES: "the onsets multiplied by the repetition time",
    _IN_MILLISECONDS: "the durations divided by 1,000",
}
#: No screen shows anything for fewer milliseconds than this.
_SHORTEST_EVENT = 8
#: The columns that a trial table has besides those of the events and the regions.
_OUR_COLUMNS = {
    *("participant", "session", "run", "trial"),
    *("trial_observed", "trial_vif", "trial_fd", "trial_excluded", FREE_EFFECTS),
}
#: A mean below this many standard deviations is no baseline to take a percentage of.
_MIN_BASELINE = 3
#: Motion is looked for from a trial's onset until this many seconds after its end.
_MOTION_WINDOW = 10
#: A value is wild if it is off by so many of its series' usual ranges, and this share of its level.
_WILD_RANGES, _WILD_SHARE = 5, 0.05


class PreparedRun:
    """A run's events, confounds and design: all of its model that needs no series.

    It raises for anything that would stop the fit. `source` names the run in messages.
    """

    def __init__(
        self,
        events: RunEvents,
        confounds: Confounds,
        settings: TrialModel,
        timing: Timing,
        source: object,
    ) -> None:
        self.events, self.confounds, self.settings = events, confounds, settings
        self.timing, self.source = timing, source
        self.units = "% signal change" if settings.scaling == "psc" else "signal units"
        self.warnings = [*timing.warnings, *events.warnings, *confounds.warnings]
        times = timing.times(len(confounds.kept))
        events.require_trials_within(times[-1])
        self.regressors = dict(confounds.regressors)
        if not confounds.has_drift:
            self.regressors |= cosine_drift(len(times), timing.repetition_time, settings.high_pass)
        self.design = build_design(
            times, events.trials, events.others, self.regressors, confounds.kept
        )
        try:
            check_fittable(self.design, glm=settings.glm, ridge=settings.ridge)
        except DataError as error:
            raise DataError(f"{source}: {error}") from None

    @property
    def modelled_rows(self) -> pd.DataFrame:
        """The events' rows of the trials that have columns in the design, in the same order."""
        return self.events.table[self.events.problems == ""].iloc[self.design.modelled]

    @property
    def trial_problems(self) -> Array:
        """For each trial, why it gets no beta; empty if it gets one."""
        problems = self.events.problems.astype(object)
        problems[problems == ""] = self.design.problems
        return problems

    def glm(self, shape: Shape = CANONICAL) -> BetaEstimator:
        """Set up the estimator of betas for a response of this shape."""
        settings, design, events = self.settings, self.design, self.events
        if shape != CANONICAL:
            design = build_design(
                design.times, events.trials, events.others, self.regressors, design.kept, shape
            )
        effects = code_table(self.modelled_rows, settings.treatment, settings.moderator)
        return BetaEstimator(
            design, effects, glm=settings.glm, ridge=settings.ridge, ar_order=settings.ar_order
        )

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

    def check_region_names(self, names: Iterable[str]) -> None:
        """Refuse a region whose name another column of the trial table needs."""
        taken = {*_OUR_COLUMNS, *self.events.table.columns, ALL_REGIONS, VOXELS}
        if clashes := [name for name in names if name in taken]:
            raise DataError(
                f"{self.events.source}: the region {clashes[0]!r} has a reserved name, or that of "
                "a column of these events. Rename the region."
            )


def has_baseline(mean: Array, deviation: Array) -> Array:
    """Tell whether series with these means and standard deviations have a percent signal change."""
    return mean > _MIN_BASELINE * deviation


def trial_rows(events: pd.DataFrame, labels: dict[str, str]) -> pd.DataFrame:
    """Join the labels and the events' columns, renaming any of those that has one of our names."""
    renamed = events.rename(columns={name: f"events_{name}" for name in _OUR_COLUMNS})
    first = pd.DataFrame({**labels, "trial": events.index}, index=events.index)
    return pd.concat([first, renamed], axis=1)


class RegionFit:
    """Fits a run's region series, a column of `table` each, and fills in its `record`."""

    def __init__(self, model: PreparedRun, table: pd.DataFrame, record: RunRecord) -> None:
        model.check_region_names(table.columns)
        self.record, self.names = record, table.columns.to_numpy()
        record.regions = {name: record.regions.get(name) or RegionRecord() for name in table}
        series, kept = table.to_numpy(dtype=float), model.confounds.kept
        is_whole = np.isfinite(series[kept]).all(axis=0)
        self._is_covered = is_whole & [region.usable for region in record.regions.values()]
        self._is_usable = self._is_covered & series[kept].any(axis=0)  # a masker may give all 0
        if not self._is_usable.any():
            raise DataError(
                f"{model.source}: no region has a whole series and enough coverage. Check the "
                "regions' space and the brain mask, or lower --min-coverage."
            )
        self.fitted, series = self.names[self._is_usable], series[:, self._is_usable]

        self._is_wild = _find_wild_volumes(series, kept)
        if self._is_wild.any():
            confounds = replace(model.confounds, kept=kept & ~self._is_wild)
            model = PreparedRun(model.events, confounds, model.settings, model.timing, model.source)
        self.model = model

        # A signature's signs cancel, so its own mean is no baseline.
        baselines = np.array([record.regions[name].baseline for name in self.fitted], float)
        scale = model.scale(np.where(np.isnan(baselines), series, baselines))
        if np.isnan(scale).any():
            raise DataError(
                f"{model.source}: the mean of {listing(self.fitted[np.isnan(scale)], most=4)} is "
                "near zero, so it has no percent signal change. For demeaned data use "
                "--scaling none."
            )
        self.series = series * scale

    @cached_property
    def glm(self) -> BetaEstimator:
        return self.model.glm()

    @cached_property
    def scan(self) -> Scan:
        """The series with their confounds and drift, but no events, which the checks move."""
        design, regressors = self.model.design, self.model.regressors
        columns = [values for name, values in regressors.items() if not name.startswith(EVENT)]
        confounds = np.column_stack([*columns, np.ones(len(self.series))])
        return Scan(design.times, self.series, confounds, design.kept)

    @cached_property
    def _partial(self) -> Array:
        """Each region's noise process under the canonical response."""
        return self.glm.partial_autocorrelations(self.series)

    @property
    def _autocorrelation(self) -> Array:
        return self._partial[:, :1].sum(axis=1)  # 0 without whitening

    @cached_property
    def _typical_solver(self) -> AllTrials:
        return self.glm.solver(tuple(np.median(self._partial, axis=0)))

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
        """Estimate each trial's beta in each region, and record the regions' noise."""
        record = self.record
        shapes = record.hrf_fit.shapes if record.hrf_fit else {}
        chosen = [shapes.get(name, CANONICAL) for name in self.fitted]
        betas = np.empty((len(self.model.events.table), len(self.fitted)))
        for shape in set(chosen):
            members = np.array([each == shape for each in chosen])
            glm = self.glm if shape == CANONICAL else self.model.glm(shape)
            partial = glm.partial_autocorrelations(self.series[:, members])
            betas[:, members] = self.model.by_event(glm.betas(self.series[:, members], partial))
            for name, values in zip(self.fitted[members], partial.round(4).tolist(), strict=True):
                record.regions[name].partial_autocorrelations = values
        record.treatment_inflation = round(self._typical_solver.treatment_inflation(), 2)
        table = pd.DataFrame(betas, self.model.events.table.index, self.fitted)
        return table.reindex(columns=self.names)

    def trial_table(self) -> pd.DataFrame:
        """Give each trial's events columns, betas and quality, and complete the record."""
        model, record = self.model, self.record
        betas, measures = self.estimate_betas(), self._measure_trials()
        kept, moved = model.confounds.kept, model.confounds.displacement
        record.units = model.units
        record.repetition_time = model.timing.repetition_time
        record.start_time = model.timing.start_time
        record.confounds = list(model.confounds.regressors)
        record.censored_volumes = np.flatnonzero(~kept).tolist()
        record.warnings += [*model.warnings, *self._list_losses()]
        if record.hrf_fit:  # a later fit needs their responses in each shape
            record.other_events = tuple(values.tolist() for values in model.events.others)
        record.quality = RunQuality(
            volumes=len(kept),
            censored=len(record.censored_volumes),
            non_steady_state=model.confounds.n_non_steady,
            mean_framewise_displacement=None if moved is None else moved[1:].mean().round(4),
            trials=len(measures),
            trials_without_beta=Counter(measures["trial_excluded"].dropna()),
            median_duration=np.median(model.events.trials.durations),
            median_variance_inflation=round(measures["trial_vif"].median(), 2),
        )
        self._record_timing()
        return pd.concat([trial_rows(model.events.table, record.labels), betas, measures], axis=1)

    def _measure_trials(self) -> pd.DataFrame:
        model, design, trials = self.model, self.model.design, self.model.events.trials
        motion = np.full(len(trials.onsets), np.nan)
        if model.confounds.displacement is not None:
            lag = design.times[:, None] - trials.onsets
            during = (lag >= 0) & (lag <= trials.durations + _MOTION_WINDOW)
            motion = np.fmax.reduce(np.where(during, model.confounds.displacement[:, None], np.nan))
        inflation = design.spread(self._typical_solver.variance_inflation())
        columns = {
            "trial_observed": model.by_event(design.observed),
            "trial_vif": model.by_event(inflation),
            "trial_fd": model.by_event(motion),
            "trial_excluded": [problem or None for problem in model.trial_problems],
            FREE_EFFECTS: self.free_effects,
        }
        return pd.DataFrame(columns, model.events.table.index).round(4)

    def _record_timing(self) -> None:
        """Record the lag and the explained share of the run, and of each region."""
        quality, scan = self.record.quality, self.scan
        trials, others = self.model.events.trials, self.model.events.others
        model = ScanEvidence(scan, len(trials.onsets), float(np.median(self._autocorrelation)))
        profiles = model.profile(trials, others)
        *lags, quality.lag = (
            None if np.isnan(lag) else round(lag, 1) + 0.0
            for lag in profiles.find_clear_lags().tolist()
        )
        shares = explained_share(scan, trials, others).round(4).tolist()
        for name, lag, share in zip(self.fitted, lags, shares, strict=True):
            region = self.record.regions[name]
            region.lag, region.explained = lag, share
        evidence = profiles.evidence[:, -1]
        quality.lag_evidence = (evidence - evidence.max()).round(2).tolist()
        quality.lag_noise = round(float(profiles.noise[-1]), 2)

        # Volumes may be counted from 0 or from 1.
        offsets = self.model.timing.repetition_time * np.array([-1, -0.5, 0, 0.5])
        for units, *factors in _list_other_units(trials, scan.times):
            rival = model.profile(trials.rescale(*factors), others.rescale(*factors), offsets)
            gain = round(float(rival.evidence[:, -1].max() - evidence.max()), 2)
            quality.other_units[units] = max(gain, quality.other_units.get(units, gain))

    def _list_losses(self) -> Iterator[str]:
        """Warn of the trials and regions that get no betas, and of the wild volumes."""
        problems, onsets = self.model.design.problems, self.model.events.trials.onsets
        for reason, count in Counter(filter(None, problems)).items():
            warning = f"No beta for {counted(count, 'trial')}: {reason}."
            if reason == OUTSIDE and np.any(onsets[problems == OUTSIDE] > 0):
                warning += " If the scan was longer, check that no volumes were removed."
            yield warning
        uncovered = self.names[~self._is_covered]
        empty = self.names[self._is_covered & ~self._is_usable]
        if len(uncovered):
            yield f"No betas for lack of coverage: {listing(uncovered, most=6)}."
        if len(empty):
            yield f"No betas for regions that are empty, all 0: {listing(empty, most=6)}."
        if self._is_wild.any():
            wild = listing(np.flatnonzero(self._is_wild) + 1, most=6)
            yield f"Censored the volumes that are far brighter or darker than the rest: {wild}."


def _find_wild_volumes(series: Array, kept: Array) -> Array:
    """Mark the kept volumes in which most regions are further off their level than BOLD goes."""
    deciles = kept.sum() * np.array([1, 5, 9]) // 10
    low, level, high = np.sort(series[kept], axis=0)[deciles]
    limit = np.maximum(_WILD_RANGES * (high - low), _WILD_SHARE * abs(level))
    return kept & (np.mean(abs(series - level) > limit, axis=1) > 0.5)


def _list_other_units(trials: Events, times: Array) -> Iterator[tuple[str, float, float]]:
    """Yield the units that the events could be in, with factors for their onsets and durations."""
    step, last = times[1] - times[0], trials.onsets.max()
    if abs(times[-1] - last * step) < abs(times[-1] - last) and last <= len(times) + 1:
        yield _IN_VOLUMES, step, 1.0
        yield _IN_VOLUMES, step, step
    gaps = np.diff(np.unique(trials.onsets))
    if len(gaps) and np.median(trials.durations) > max(np.median(gaps), _SHORTEST_EVENT):
        yield _IN_MILLISECONDS, 1.0, 1e-3
