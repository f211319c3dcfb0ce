"""One run's region series under its trial model: the betas, and all that is recorded of them."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.options import ALL_REGIONS, VOXELS
from cma_neuro.errors import DataError, counted, listing
from cma_neuro.files.columns import match_name
from cma_neuro.glm.design import OUTSIDE
from cma_neuro.glm.effects import FREE_EFFECTS
from cma_neuro.glm.hrf import CANONICAL
from cma_neuro.glm.hrf_library import library_evidence
from cma_neuro.glm.response_evidence import Scan
from cma_neuro.glm.solvers import LIGHT_RIDGE, AllTrials
from cma_neuro.participant.prepared_run import PreparedRun
from cma_neuro.participant.run_record import RegionRecord, RunQuality, RunRecord
from cma_neuro.participant.timing_check import record_timing

LABEL_COLUMNS = ("participant", "session", "run", "trial")
QUALITY_COLUMNS = ("trial_observed", "trial_vif", "trial_fd", "trial_excluded", FREE_EFFECTS)
#: Motion is looked for from a trial's onset until this many seconds after its end.
_MOTION_WINDOW = 10
#: A value is wild if it is off by so many of its series' usual ranges, and this share of its level.
_WILD_RANGES, _WILD_SHARE = 5, 0.05


def trial_rows(events: pd.DataFrame, labels: dict[str, str]) -> pd.DataFrame:
    """The labels and the events' columns. An events column that has one of our names is renamed."""
    ours = {*LABEL_COLUMNS, *QUALITY_COLUMNS}
    renamed = events.rename(columns={name: f"events_{name}" for name in ours})
    first = pd.DataFrame({**labels, "trial": events.index}, index=events.index)
    return pd.concat([first, renamed], axis=1)


def check_region_names(names: Iterable[str], columns: Iterable[str], events: object) -> None:
    taken = {*LABEL_COLUMNS, *QUALITY_COLUMNS, *columns, ALL_REGIONS, VOXELS}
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
        return self.model.scan(self.series)

    @cached_property
    def _partial(self) -> Array:
        """Each region's noise process under the canonical response."""
        return self.glm.partial_autocorrelations(self.series)

    @property
    def _autocorrelation(self) -> Array:
        return self._partial[:, :1].sum(axis=1)  # 0 without whitening

    def shape_evidence(self) -> dict[str, list[float]]:
        """Each region's evidence for each shape of the library."""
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
        per_trial = _trial_quality(model, inflation).assign(**{FREE_EFFECTS: self.free_effects})
        if record.hrf_fit:  # a later fit needs their responses in each shape
            record.other_events = tuple(values.tolist() for values in model.events.others)
        record.units = model.units
        record.repetition_time = model.timing.repetition_time
        record.start_time = model.timing.start_time
        record.confounds = list(model.confounds.regressors)
        record.confounds_with_first_row_filled = model.confounds.filled
        record.censored_volumes = np.flatnonzero(~model.confounds.kept).tolist()
        record.quality = _run_quality(model, per_trial)
        record_timing(record, model, self.fitted, self.series, self._autocorrelation)
        uncovered, empty = self.names[~self.usable & ~self.empty], self.names[self.empty]
        record.warnings += _warnings(model, list(uncovered), list(empty))
        if self.wild.any():
            record.warnings.append(
                "Censored the volumes that are far brighter or darker than the rest: "
                f"{listing(np.flatnonzero(self.wild) + 1, most=6)}."
            )
        return pd.concat([rows, betas, per_trial], axis=1)


def _trial_quality(model: PreparedRun, inflation: Array) -> pd.DataFrame:
    design, trials = model.design, model.events.trials
    motion = np.full(len(trials.onsets), np.nan)
    if (displacement := model.confounds.displacement) is not None:
        lag = model.timing.times(len(displacement))[:, None] - trials.onsets
        during = (lag >= 0) & (lag <= trials.durations + _MOTION_WINDOW)
        motion = np.fmax.reduce(np.where(during, displacement[:, None], np.nan), axis=0)
    problems = model.events.problems.astype(object)
    problems[problems == ""] = design.problems
    measures = (model.by_event(values).round(4) for values in (design.observed, inflation, motion))
    columns = (*measures, [problem or None for problem in problems])
    named = dict(zip(QUALITY_COLUMNS[:-1], columns, strict=True))
    return pd.DataFrame(named, model.events.table.index)


def _run_quality(model: PreparedRun, per_trial: pd.DataFrame) -> RunQuality:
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


def _warnings(model: PreparedRun, uncovered: list[str], empty: list[str]) -> list[str]:
    warnings = [*model.timing.warnings, *model.events.warnings, *model.confounds.warnings]
    for reason, count in Counter(filter(None, model.design.problems)).items():
        warnings.append(f"No beta for {counted(count, 'trial')}: {reason}.")
        if reason == OUTSIDE:
            warnings[-1] += " If the scan was longer, check that no volumes were removed."
    if uncovered:
        warnings.append(f"No betas for lack of coverage: {listing(uncovered, most=6)}.")
    if empty:
        warnings.append(f"No betas for regions that are empty, all 0: {listing(empty, most=6)}.")
    return warnings
