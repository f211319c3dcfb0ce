"""From the files of a run's series and events to its trial table, and from that back to its fit."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from cma_neuro.bids.confounds import Confounds, read_confounds
from cma_neuro.bids.derivatives import RunOutputs, sidecar_path, source_uris
from cma_neuro.bids.events import RunEvents, read_events
from cma_neuro.bids.timing import Timing, require_all_volumes, require_upright, resolve_timing
from cma_neuro.errors import UsageError, listing
from cma_neuro.first_level.checks import RunData
from cma_neuro.first_level.records import (
    HrfFit,
    RunRecord,
    SeriesRecord,
    StepRecord,
    describe_inputs,
    require_participant,
    run_labels,
)
from cma_neuro.first_level.run_model import PreparedRun, RegionFit
from cma_neuro.glm.design import FIXED_SIZE, Events
from cma_neuro.glm.timing import Scan, choose_shape
from cma_neuro.io.columns import match_name
from cma_neuro.io.files import json_bytes, read_json, write_file
from cma_neuro.io.tsv import read_series, read_tsv, tsv_bytes
from cma_neuro.settings import TrialModel

#: What a run's record takes over from that of its series.
_FROM_SERIES = set(SeriesRecord.model_fields) - set(StepRecord.model_fields) - {"labels"}
#: The columns of a stored design that hold whatever the treatment.
_NUISANCE = rf"^(?!trial\d+(_derivative)?$|{FIXED_SIZE}$)"


class ShapeEvidence(NamedTuple):
    """One run's evidence for each response shape, in each of its regions."""

    participant: str
    run: str  #: the stem of its files' names
    identity: str  #: of its own inputs and settings
    regions: dict[str, list[float]]  #: for each shape of the library

    @classmethod
    def read(cls, path: Path) -> Self:
        content = read_json(path)
        if content.keys() != set(cls._fields):
            raise UsageError(f"{path}: it is not a file that ScoreResponseShapes wrote.")
        return cls(**content)

    def write(self, path: Path) -> Path:
        return write_file(path, json_bytes(self._asdict()))


def fit_shapes(runs: Sequence[ShapeEvidence]) -> HrfFit:
    """Choose each region's response shape from the evidence of one participant's runs.

    A run that is listed twice counts once, and the order makes no difference.
    """
    if len(people := {run.participant for run in runs}) > 1:
        raise UsageError(
            f"The response shapes are fitted for one participant at a time, but the runs are of "
            f"{listing(sorted(people), most=4)}. Give a run its participant's hrf_files."
        )
    by_name = {run.run: run for run in sorted(runs, key=lambda run: run.run)}
    evidence = defaultdict(list)
    for run in by_name.values():
        for region, values in run.regions.items():
            evidence[region].append(values)
    return HrfFit(
        runs={name: run.identity for name, run in by_name.items()},
        shapes={region: choose_shape(np.sum(each, axis=0)) for region, each in evidence.items()},
    )


@dataclass(frozen=True)
class BetasJob:
    """Fits one run's trial model, and writes its trial table, design and record."""

    timeseries: Path
    events: Path
    confounds: Path | None
    settings: TrialModel
    outputs: RunOutputs
    datasets: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)  #: by default those of the series
    #: For a fitted response: the evidence of the participant's other runs. Its own may be among it.
    siblings: tuple[ShapeEvidence, ...] = ()

    @cached_property
    def record(self) -> RunRecord:
        """The run's record, which extends that of its series if cma-neuro extracted them."""
        sidecar, folder = sidecar_path(self.timeseries), self.outputs.prefix.parent
        series = SeriesRecord.read(self.timeseries) or SeriesRecord(
            timing=read_json(sidecar) if sidecar.is_file() else {}
        )
        labels = run_labels(self.timeseries, series.labels | self.labels)
        require_participant(self.timeseries, labels)
        files = {"series": self.timeseries, "events": self.events, "confounds": self.confounds}
        sources = source_uris(files.values(), self.datasets)
        if self.confounds and sidecar_path(self.confounds).is_file():
            files["confounds sidecar"] = sidecar_path(self.confounds)
        settings = self.settings
        moderator = settings.moderator
        if moderator and not match_name(moderator, read_events(self.events).columns):
            settings = settings.replace(moderator=None)  # it changes no beta
        return RunRecord(
            description="Each trial's events columns, its beta in each region, and its quality.",
            sources=sources,
            inputs=series.inputs | describe_inputs(files, folder, self.datasets),
            labels=labels,
            settings=settings,
            timeseries=Path(os.path.relpath(self.timeseries, folder)).as_posix(),
            **series.model_dump(include=_FROM_SERIES),
        )

    @cached_property
    def fit(self) -> RegionFit:
        record, settings, source = self.record, self.settings, self.timeseries
        table = _read_run_series(source, record)
        events = RunEvents.read(self.events, settings)
        timing = resolve_timing(record.timing, settings, record.header_repetition_time, source)
        if not record.region_settings:  # the series came from elsewhere
            require_all_volumes(source, len(table))
            require_upright(table, events.trials.onsets, timing, source)
        confounds = read_confounds(self.confounds, settings, len(table), source)
        return RegionFit(PreparedRun(events, confounds, settings, timing, source), table, record)

    def shape_evidence(self) -> ShapeEvidence:
        """Score each response shape in each of this run's regions."""
        name, identity = self.outputs.prefix.name, self.record.own_identity()
        for known in self.siblings:
            if (known.run, known.identity) == (name, identity):
                return known
        participant = self.record.labels["participant"]
        return ShapeEvidence(participant, name, identity, self.fit.shape_evidence())

    @cached_property
    def whole_record(self) -> RunRecord:
        """`record`, with the response shapes if they are fitted."""
        if self.settings.hrf == "fitted" and self.record.hrf_fit is None:
            self.record.hrf_fit = fit_shapes([*self.siblings, self.shape_evidence()])
        return self.record

    def run(self) -> RunOutputs:
        """Write the outputs, unless they are up to date."""
        outputs, record = self.outputs, self.whole_record
        if not record.reuse(outputs.betas):
            table, design = tsv_bytes(self.fit.trial_table()), _format_design(self.fit)
            record.write(outputs.betas, {outputs.betas: table, outputs.design: design})
        return outputs


def _read_run_series(path: Path, record: SeriesRecord) -> pd.DataFrame:
    """Read a run's region series, whether cma-neuro extracted them or they came from elsewhere."""
    return read_tsv(path) if record.region_settings else read_series(path)


def _format_design(fit: RegionFit) -> bytes:
    """Give the design matrix as TSV, with each trial's columns named by its number."""
    design, numbers = fit.glm.design, fit.model.modelled_rows.index
    names = [f"trial{number}{ending}" for ending in ("", "_derivative") for number in numbers]
    header = tsv_bytes(pd.DataFrame(columns=[*names, *design.nuisance], dtype=float))
    matrix = np.column_stack([design.canonical, design.derivative, *design.nuisance.values()])
    # Formatting all the zeros would take time with the square of the run's length.
    cells = np.full(matrix.shape, "0", object)
    cells[matrix != 0] = [f"{value:.7g}" for value in matrix[matrix != 0].tolist()]
    return header + "".join("\t".join(row) + "\n" for row in cells.tolist()).encode()


def restore_fit(path: Path, record: RunRecord, rows: pd.DataFrame) -> RegionFit | None:
    """Restore the fit behind the trial table at `path`, under the settings of `record`.

    `rows` are that table's. The result is None if the series or the design are gone.
    """
    series_file, design_file = record.find_series(path), RunOutputs.beside(path).design
    if not (series_file.is_file() and design_file.is_file()):
        return None
    series = _read_run_series(series_file, record)
    if len(series) != record.quality.volumes or not set(record.regions) <= set(series):
        return None
    nuisance = read_tsv(design_file).filter(regex=_NUISANCE)
    kept = ~np.isin(np.arange(len(series)), record.censored_volumes)
    confounds = Confounds(kept, {name: column.to_numpy() for name, column in nuisance.items()})
    timing = Timing(record.repetition_time, record.start_time, [])
    settings = record.settings.replace(high_pass=0)  # the nuisance has the drift
    model = PreparedRun(_restore_events(path, record, rows), confounds, settings, timing, path)
    return RegionFit(model, series[list(record.regions)], record.model_copy())


def _restore_events(path: Path, record: RunRecord, rows: pd.DataFrame) -> RunEvents:
    every_row = record.settings.replace(trial_types=(), ignore_trial_types=(), fill_from=None)
    events = RunEvents.from_table(rows.drop(columns=list(record.regions)), every_row, path)
    return replace(events, others=Events(*map(np.array, record.other_events or ([], [], []))))


def open_stored_runs(runs: Mapping[str, tuple[Path, RunRecord]]) -> RunData:
    """Give access to runs by their trial tables and records. Files are read when asked for."""

    @cache
    def read_rows(label: str) -> pd.DataFrame:
        path, record = runs[label]
        return read_tsv(path, numeric=[*record.regions, "trial"])

    def read_trials(label: str) -> Events:
        return _restore_events(*runs[label], read_rows(label)).trials

    def read_scan(label: str) -> Scan | None:
        fit = restore_fit(*runs[label], read_rows(label))
        return fit.scan if fit else None

    return RunData(read_scan, read_trials)
