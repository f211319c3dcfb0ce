"""From the files of a run's series and events to its trial table and design."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.derivatives import RunOutputs, sidecar_path, source_uris
from cma_neuro.bids.events import RunEvents, read_events
from cma_neuro.bids.timing import Timing, require_all_volumes, resolve_timing
from cma_neuro.errors import DataError, UsageError, listing
from cma_neuro.first_level.records import (
    HrfFit,
    RunRecord,
    SeriesRecord,
    describe_inputs,
    require_participant,
    run_labels,
)
from cma_neuro.first_level.run_model import PreparedRun, RegionFit, check_region_names
from cma_neuro.glm.banded import Sparse
from cma_neuro.glm.design import FIXED_SIZE, Design
from cma_neuro.glm.timing import choose_shape
from cma_neuro.io.columns import match_name
from cma_neuro.io.files import json_bytes, read_json, write_file
from cma_neuro.io.tsv import read_series, read_tsv, tsv_bytes
from cma_neuro.settings import TrialModel

_DIGITS = 7
_FEW_VOLUMES = 20
#: A scan ends within so many seconds of its last trial's onset.
_LEAD_OUT = 60


def _format_design(design: Design, trial_numbers: Array) -> bytes:
    """Give the design matrix as TSV, with each trial's columns named by its number."""
    numbers = trial_numbers[design.modelled]
    names = [f"trial{number}{ending}" for ending in ("", "_derivative") for number in numbers]
    trials = ["\t".join(names), *_format_sparse_rows(design.trial_columns)]
    text = tsv_bytes(pd.DataFrame(design.nuisance), _DIGITS).decode().removesuffix("\n")
    nuisance = text.rsplit("\n", len(design.kept))  # a name in the header may hold a line break
    return "".join(f"{x}\t{y}\n" for x, y in zip(trials, nuisance, strict=True)).encode()


def _format_sparse_rows(matrix: Sparse) -> Iterator[str]:
    """Give each row as text. Formatting its zeros would take time with the square of the run."""
    columns, values = matrix.indices.tolist(), matrix.data.tolist()
    for first, last in pairwise(matrix.indptr.tolist()):
        cells = ["0"] * matrix.shape[1]
        for entry in range(first, last):
            cells[columns[entry]] = f"{values[entry]:.{_DIGITS}g}"
        yield "\t".join(cells)


def read_nuisance(path: Path) -> dict[str, Array]:
    """Read those regressors of a stored design that hold whatever the treatment."""
    table = read_tsv(path).filter(regex=rf"^(?!trial\d+(_derivative)?$|{FIXED_SIZE}$)")
    return dict(zip(table.columns, table.to_numpy().T, strict=True))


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


def require_upright(table: pd.DataFrame, onsets: Array, timing: Timing, source: object) -> None:
    """Refuse series whose rows are plainly regions. `onsets` are those of the run's trials."""
    n_rows, n_columns = table.shape
    is_sideways = n_rows < min(n_columns, _FEW_VOLUMES)
    rows = table.dropna(how="all").dropna(how="all", axis=1).dropna().to_numpy(dtype=float)
    last = onsets.max(initial=0)
    if min(rows.shape) >= _FEW_VOLUMES:
        is_sideways |= _have_own_levels(rows) and not _have_own_levels(rows.T)
        after_rows, after_columns = np.multiply(table.shape, timing.repetition_time) - last
        if 0 < after_columns < _LEAD_OUT <= abs(after_rows):  # the smoother direction is time
            is_sideways |= np.diff(rows).var(axis=0).mean() < np.diff(rows.T).var(axis=0).mean()
    if is_sideways:
        raise DataError(
            f"{source}: it has {n_rows} rows and {n_columns} columns for trials up to {last:g} s, "
            "and its rows look like regions. It needs a row for each volume. Is it transposed?"
        )


def _have_own_levels(rows: Array) -> bool:
    """Tell whether rows are like regions' series: centred, or steady about unlike baselines."""
    means, deviations = rows.mean(axis=1), rows.std(axis=1)
    lower, middle, upper = np.percentile(means, [25, 50, 75])
    have_baselines = np.all(deviations <= 0.1 * means) and upper - lower > 0.05 * middle
    return bool(have_baselines or np.mean(abs(means) <= 1e-3 * deviations) > 0.9)


def read_run_series(path: Path, record: SeriesRecord) -> pd.DataFrame:
    """Read a run's region series, whether cma-neuro extracted them or they came from elsewhere."""
    return read_tsv(path) if record.region_settings else read_series(path)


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
        return RunRecord(
            description="Each trial's events columns, its beta in each region, and its quality.",
            sources=sources,
            inputs=series.inputs | describe_inputs(files, folder, self.datasets),
            labels=labels,
            timing=series.timing,
            region_settings=series.region_settings,
            header_repetition_time=series.header_repetition_time,
            regions=series.regions,
            warnings=series.warnings,
            stops=series.stops,
            settings=self._own_settings,
            timeseries=Path(os.path.relpath(self.timeseries, folder)).as_posix(),
        )

    @property
    def _own_settings(self) -> TrialModel:
        """The settings without a moderator that is not in the events, and so changes no beta."""
        moderator = self.settings.moderator
        if moderator and not match_name(moderator, read_events(self.events).columns):
            return self.settings.replace(moderator=None)
        return self.settings

    @property
    def _timing(self) -> Timing:
        record, source = self.record, self.timeseries
        return resolve_timing(record.timing, self.settings, record.header_repetition_time, source)

    @cached_property
    def fit(self) -> RegionFit:
        table = read_run_series(self.timeseries, self.record)
        if not self.record.region_settings:  # it came from elsewhere
            require_all_volumes(self.timeseries, len(table))
            onsets = RunEvents.read(self.events, self.settings).trials.onsets
            require_upright(table, onsets, self._timing, self.timeseries)
        model = PreparedRun.from_files(
            self.events, self.confounds, self.settings, self._timing, len(table), self.timeseries
        )
        check_region_names(table.columns, model.events.table.columns, self.events)
        return RegionFit(model, table, self.record, self.timeseries)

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
        record = self.whole_record
        if record.reuse(self.outputs.betas):
            return self.outputs
        trials = self.fit.trial_table()
        files = {
            self.outputs.betas: tsv_bytes(trials),
            self.outputs.design: _format_design(self.fit.glm.design, self.fit.model.trial_numbers),
        }
        record.write(self.outputs.betas, files)
        return self.outputs
