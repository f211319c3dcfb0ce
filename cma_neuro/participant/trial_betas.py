"""From region series and events to a table with a beta for each trial and region."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd

from cma_neuro.bids.derivatives import RunOutputs, sidecar_path, source_uris
from cma_neuro.bids.events import RunEvents, read_events
from cma_neuro.bids.removed_volumes import require_all_volumes
from cma_neuro.bids.timing import Timing, resolve_timing
from cma_neuro.files.columns import match_name
from cma_neuro.files.inputs import read_json
from cma_neuro.files.series_table import read_series
from cma_neuro.files.tsv import read_tsv, tsv_bytes
from cma_neuro.participant.design_table import format_design
from cma_neuro.participant.fitted_shapes import ShapeEvidence, fit_shapes
from cma_neuro.participant.prepared_run import PreparedRun
from cma_neuro.participant.region_fit import RegionFit, check_region_names
from cma_neuro.participant.run_naming import require_participant, run_labels
from cma_neuro.participant.run_record import RunRecord, SeriesRecord, describe_inputs
from cma_neuro.participant.sideways_series import require_upright
from cma_neuro.settings import TrialModel


def read_run_series(path: Path, record: SeriesRecord) -> pd.DataFrame:
    """A run's region series, whether cma-neuro extracted them or they came from elsewhere."""
    return read_tsv(path) if record.region_settings else read_series(path)


@dataclass(frozen=True)
class BetasJob:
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
        """This run's evidence for each response shape, in each of its regions."""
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
        record = self.whole_record
        if record.reuse(self.outputs.betas):
            return self.outputs
        trials = self.fit.trial_table()
        files = {
            self.outputs.betas: tsv_bytes(trials),
            self.outputs.design: format_design(self.fit.glm.design, self.fit.model.trial_numbers),
        }
        record.write(self.outputs.betas, files)
        return self.outputs
