"""The participant level of a study: what is left to do, and whether it can be done."""

import contextlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from cma_neuro.bids.confounds import read_confounds
from cma_neuro.bids.derivatives import RunOutputs, stamp
from cma_neuro.bids.discovery import BadRun, BoldRun
from cma_neuro.bids.events import RunEvents, read_events
from cma_neuro.bids.names import Tree
from cma_neuro.bids.timing import resolve_timing
from cma_neuro.errors import CmaError, UsageError
from cma_neuro.first_level.beta_series import BetaSeriesJob, require_volumes
from cma_neuro.first_level.records import RunRecord, run_labels, run_outputs
from cma_neuro.first_level.region_series import ExtractionJob
from cma_neuro.first_level.run_betas import BetasJob
from cma_neuro.first_level.run_model import PreparedRun
from cma_neuro.io.columns import level_key, require_levels
from cma_neuro.io.files import write_file
from cma_neuro.io.tables import MISSING
from cma_neuro.regions.catalogue import require_region_files
from cma_neuro.regions.definitions import run_entities
from cma_neuro.settings import RegionSettings, TrialModel


class CheckedRun(NamedTuple):
    """What is known of a run before its image is read."""

    model: PreparedRun
    voxels: dict[str, int]  #: of each region, inside the brain mask
    warnings: list[str]


class Status(NamedTuple):
    is_current: bool
    regions: list[str]
    error: CmaError | None = None


@dataclass(frozen=True)
class ParticipantLevel:
    """The settings of a study's participant level, and its checks of runs under them."""

    output_dir: Path
    regions: RegionSettings
    model: TrialModel
    save_beta_series: bool = False
    datasets: dict[str, str] = field(default_factory=dict)

    def outputs(self, run: BoldRun | BadRun) -> RunOutputs:
        return run_outputs(self.output_dir, run.name.path)

    def _jobs(self, run: BoldRun) -> tuple[ExtractionJob, BetasJob]:
        outputs, datasets = self.outputs(run), self.datasets
        return (
            ExtractionJob(run.bold, run.mask, self.regions, outputs, run.metadata, datasets),
            BetasJob(outputs.timeseries, run.events, run.confounds, self.model, outputs, datasets),
        )

    def pending(
        self, runs: Sequence[BoldRun], outdated: Sequence[BoldRun] | None = None
    ) -> list[BoldRun]:
        """List the runs that need work. `outdated` are those whose own inputs changed, if known.

        Fitted shapes rest on all of a participant's runs, so if one of those changes, comes or
        goes, the others need new betas too.
        """
        if outdated is None:
            outdated = [run for run in runs if self._current_record(run) is None]
        if self.model.hrf != "fitted":
            return list(outdated)
        redone = {run.name.entities["sub"] for run in outdated}
        records: dict[str, dict[str, RunRecord]] = defaultdict(dict)
        for run in runs:
            subject, outputs = run.name.entities["sub"], self.outputs(run)
            if subject not in redone and (record := RunRecord.read(outputs.betas)):
                records[subject][outputs.prefix.name] = record
        for subject, own in records.items():
            now = {name: record.own_identity() for name, record in own.items()}
            if any(not record.hrf_fit or record.hrf_fit.runs != now for record in own.values()):
                redone.add(subject)
        return [run for run in runs if run.name.entities["sub"] in redone]

    def _current_record(self, run: BoldRun) -> RunRecord | None:
        """Give the record of the run's inputs and regions, or None if there is work to do."""
        extraction, betas = self._jobs(run)
        outputs, images = betas.outputs, BetaSeriesJob(run.bold, run.mask, betas)
        with contextlib.suppress(CmaError):  # `check` will say what is wrong
            if not (outputs.betas.exists() and extraction.record.reuse(outputs.timeseries)):
                return None
            if self.model.hrf == "fitted" and (stored := RunRecord.read(outputs.betas)):
                betas.record.hrf_fit = stored.hrf_fit  # `pending` checks that it still holds
            if betas.record.reuse(outputs.betas) and (
                not self.save_beta_series or images.record.reuse(outputs.beta_series)
            ):
                return betas.record
        return None

    def check(self, run: BoldRun) -> CheckedRun:
        """Raise for what is wrong, without reading the image."""
        series, (regions, remarks), brain = self._jobs(run)[0].prepare()
        if self.save_beta_series:
            require_volumes(series)
        timing = resolve_timing(run.metadata, self.model, series.header_repetition_time, run.bold)
        events = RunEvents.read(run.events, self.model)
        confounds = read_confounds(run.confounds, self.model, series.n_volumes, run.bold)
        model = PreparedRun(events, confounds, self.model, timing, run.bold)
        model.check_region_names(region.name for region in regions)
        voxels = {region.name: int(brain[region.voxels].sum()) for region in regions}
        return CheckedRun(model, voxels, [*(each.message for each in remarks), *model.warnings])

    def status(self, run: BoldRun) -> Status:
        """Tell whether the run is up to date, needs work or is bad. A wrong option raises."""
        try:
            if record := self._current_record(run):
                return Status(True, list(record.regions))
            return Status(False, list(self.check(run).voxels))
        except UsageError:
            raise
        except CmaError as error:
            return Status(False, [], error)

    def check_region_files(self, runs: Sequence[BoldRun]) -> None:
        """Raise once, and not for each run, if a region's path is wrong for all of them."""
        entities = [run_entities(run.bold, run_labels(run.bold)) for run in runs]
        require_region_files(self.regions, entities)

    def check_trial_types(self, runs: Sequence[BoldRun], raw: Tree) -> None:
        """Raise if an option names a trial type that no participant in the study has."""
        wanted = (*self.model.trial_types, *self.model.ignore_trial_types)
        present: set[str] = set()
        task = runs[0].name.entities.get("task") if runs else None
        others = (  # they are listed only if the selected runs lack a type
            name.path
            for subject in raw.subjects()
            for name in raw.functional_files([subject])
            if name.path.name.endswith("_events.tsv") and name.entities.get("task") == task
        )
        for path in chain((run.events for run in runs), others):
            if set(map(level_key, wanted)) <= set(map(level_key, present)):
                return
            with contextlib.suppress(CmaError, KeyError):
                present.update(read_events(path)["trial_type"].fillna(MISSING))
        if present:
            require_levels(wanted, present, "trial_type", runs[0].events)

    def record_skip(self, run: BoldRun | BadRun, error: CmaError) -> Path:
        """Write why a run was skipped. The group level then ignores any older tables of it."""
        about = {"Description": "This run was skipped.", "Reason": str(error)}
        return write_file(self.outputs(run).skipped, stamp(about))
