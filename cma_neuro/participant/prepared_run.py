"""One run's trial model, put together from its files."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.confounds import Confounds, read_confounds
from cma_neuro.bids.events import RunEvents
from cma_neuro.bids.timing import Timing
from cma_neuro.errors import DataError
from cma_neuro.files.columns import level_key, match_name, try_numbers
from cma_neuro.glm.beta_estimator import BetaEstimator, check_fittable
from cma_neuro.glm.design import Design, Events, build_design, cosine_drift
from cma_neuro.glm.effects import TrialEffects, code_effects
from cma_neuro.glm.hrf import CANONICAL, Shape
from cma_neuro.glm.response_evidence import Scan
from cma_neuro.settings import TrialModel

#: A mean below this many standard deviations is no baseline to take a percentage of.
_MIN_BASELINE = 3
#: Events that last this many seconds, and outlast this many of their kind, are in milliseconds.
_LONG_EVENT, _OVERLAPS = 30, 4
#: More onsets than this in a sixtieth of the scan are minutes.
_MANY_ONSETS = 5


@dataclass(frozen=True)
class PreparedRun:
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
        return cls.of(events, confounds, settings, timing, events_file, source)

    @classmethod
    def of(
        cls,
        events: RunEvents,
        confounds: Confounds,
        settings: TrialModel,
        timing: Timing,
        events_source: object,
        source: object,
    ) -> "PreparedRun":
        """As `from_files`, for events and confounds that have been read already."""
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

    def glm(self, shape: Shape = CANONICAL) -> BetaEstimator:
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
        return self.of(self.events, confounds, self.settings, self.timing, source, source)

    def scan(self, series: Array) -> Scan:
        """The series with its confounds and drift, but no events: the timing check moves those."""
        return Scan.of_design(self.design, series, self.regressors)

    def scale(self, series: Array) -> Array:
        """What to multiply each series by; NaN where it has no baseline to be a percentage of."""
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
    """Whether series with these means and standard deviations have a percent signal change."""
    return mean > _MIN_BASELINE * deviation


def _require_seconds(events: RunEvents, times: Array, source: object) -> None:
    """Refuse onsets and durations that cannot be seconds of this scan."""
    late = events.trials.onsets > times[-1]
    if 2 * late.sum() > len(late):
        raise DataError(
            f"{source}: {late.sum()} of {len(late)} onsets are after the scan's end at "
            f"{times[-1]:.0f} s. Give onsets in seconds from the first volume, not in "
            "milliseconds, volumes, clock time or the time since the session's first run."
        )
    starts = np.unique(events.trials.onsets)
    if len(starts) > _MANY_ONSETS and 60 * abs(starts).max() <= times[-1]:
        raise DataError(
            f"{source}: all trials start in the first {starts[-1]:.3g} s of a scan of "
            f"{times[-1]:.0f} s. Give onsets in seconds, not in minutes."
        )
    kinds: dict[str, Events] = {"the trials": events.trials}
    for group in (events.trials, events.others):
        for name in np.unique(group.types).tolist():
            kinds[f"the events of type {name!r}"] = group.subset(group.types == name)
    for kind, (onsets, durations, _) in kinds.items():
        gaps, duration = np.diff(np.unique(onsets)), np.median(durations)
        if len(gaps) > 2 and _are_end_times(onsets, durations):
            raise DataError(
                f"{source}: the durations of {kind} grow with their onsets, up to "
                f"{durations.max():g} s, so they seem to be the times at which the events end. "
                "Subtract each event's onset."
            )
        if len(gaps) > 2 and duration >= max(_LONG_EVENT, _OVERLAPS * np.median(gaps)):
            raise DataError(
                f"{source}: {kind} have durations of about {duration:g} s, but start only "
                f"{np.median(gaps):.3g} s apart. Give durations in seconds, not in milliseconds."
            )


def _are_end_times(onsets: Array, durations: Array) -> bool:
    """Whether the events outlast the next, and would not if the durations were their ends."""
    gap, lengths = np.median(np.diff(np.unique(onsets))), durations - onsets
    outlast = np.median(durations) > gap
    return bool(outlast and lengths.min() >= 0 and lengths.std() < durations.std() / 2)
