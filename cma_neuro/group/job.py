"""From trial tables to the group's estimates."""

import os
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from cma_neuro.bids.derivatives import (
    Destination,
    GroupOutputs,
    Question,
    current_sidecar,
    source_uris,
)
from cma_neuro.bids.names import BidsName
from cma_neuro.errors import counted
from cma_neuro.first_level.beta_images import ImageTable, image_tables
from cma_neuro.group.analysis import analyse
from cma_neuro.group.inputs.joining import find_raw_root, join_trials
from cma_neuro.group.inputs.refit import Refit, describe_unsuited, participant_notices, refit_betas
from cma_neuro.group.inputs.run_tables import (
    RunTable,
    StudyRegions,
    check_repeated_scans,
    quality_table,
    run_tables,
    study_timing_notices,
)
from cma_neuro.group.inputs.study_columns import StudyColumns
from cma_neuro.group.notice import Notice
from cma_neuro.group.result import MediationResult, save_result
from cma_neuro.group.what_was_read import add_region_sizes
from cma_neuro.io.files import Content, fingerprint
from cma_neuro.regions.geometry import Geometry
from cma_neuro.settings import MediationSettings
from cma_neuro.version import __version__


def group_outputs(root: Path, name: str | None, trial_files: list[Path]) -> Destination:
    """Say where an analysis goes. Its files name the task, if the tables' names agree on one."""
    tasks = {BidsName(path).entities.get("task") for path in trial_files}
    return Destination(root, name, tasks.pop() if len(tasks) == 1 else None)


@dataclass(frozen=True)
class TrialFiles:
    """Reads trial tables for a question, with all that their sidecars and study add to them."""

    trial_files: list[Path]
    settings: MediationSettings
    _: KW_ONLY
    skipped: list[Path] = field(default_factory=list)  #: the records of runs that were skipped
    notes: list[str] = field(default_factory=list)  #: warnings from outside, such as who is missing
    bids_dir: Path | None = None  #: the raw data set; by default the one that the runs came from
    n_jobs: int = 1  #: processors; no result depends on it

    @cached_property
    def runs(self) -> list[RunTable]:
        return run_tables(self.trial_files)

    @cached_property
    def images(self) -> list[ImageTable]:
        return image_tables(self.trial_files)

    @cached_property
    def regions(self) -> StudyRegions:
        return StudyRegions([*self.runs, *self.images])

    @cached_property
    def _study(self) -> StudyColumns:
        return StudyColumns(self.bids_dir or find_raw_root(self.runs), self.settings)

    @property
    def source(self) -> str:
        return str(self.trial_files[0]) if len(self.trial_files) == 1 else "the trial tables"

    @property
    def units(self) -> dict[str, str]:
        return self.regions.units

    @property
    def geometry(self) -> Geometry | None:
        return self.regions.geometry

    @cached_property
    def _refits(self) -> list[Refit]:
        return refit_betas(self.runs, self.settings)

    @cached_property
    def _joined(self) -> tuple[pd.DataFrame, list[Notice]]:
        refitted = {each.run.path: each.rows for each in self._refits}
        table, sizes = join_trials(self.trial_files, self.runs, refitted, self.settings)
        if len(self.trial_files) == 1 and self.images:
            table = self.images[0].add_unsaved_columns(table, self.settings)
        return self._study.join(table, sizes, self.source)

    @property
    def trials(self) -> pd.DataFrame:
        """The joined tables, with their codes for missing values still in place."""
        return self._joined[0]

    @property
    def voxels_by_run(self) -> list[dict[str, int | None]]:
        return [
            {name: x.voxels for name, x in run.record.regions.items()}
            for run in self.regions.tables
        ]

    def notices(self) -> list[Notice]:
        found = check_repeated_scans(self.runs)
        said = {notice.message for notice in found}  # the participant level warns of those too
        found += [Notice(None, "missing_runs", note) for note in self.notes if note not in said]
        found += self._joined[1]
        if self.skipped:
            message = (
                f"Skipped {counted(len(self.skipped), 'bad run')}; the quality table says why."
            )
            found.append(Notice(None, "skipped_runs", message))
        question = self.trials, self.settings, self.source
        earlier = participant_notices(self.runs, *question)
        return self._check_trial_model() + found + self.regions.notices(self.settings) + earlier

    def _check_trial_model(self) -> list[Notice]:
        """List what keeps the betas from showing the effect that is asked about."""
        regions = self.regions.find_named(self.settings)
        found = study_timing_notices([each.run for each in self._refits], regions)
        if self.settings.searches_voxels and any(run.record.hrf_fit for run in self.runs):
            message = "The voxels have the canonical response. Only regions have a fitted one."
            found.append(Notice(None, "canonical_voxels", message))
        unsuited = [each.run for each in self._refits if not each.suits_question]
        if unsuited:
            found.append(Notice(None, "trial_model", describe_unsuited(unsuited, self.settings)))
        return found

    def analyse(self) -> MediationResult:
        return analyse(
            self.trials,
            self.settings,
            source=self.source,
            candidates=list(self.units) or None,
            units=self.units,
            earlier_notices=self.notices(),
            geometry=self.geometry,
            n_jobs=self.n_jobs,
        )


@dataclass(frozen=True)
class GroupJob(TrialFiles):
    """Saves the analysis of trial tables, unless it is there and up to date."""

    destination: Destination
    subset: str = ""  #: names the part of the study that the tables were chosen as

    @cached_property
    def _provenance(self) -> dict[str, Any]:
        root = self.destination.root
        return {
            "Sources": source_uris(self.trial_files, {"": str(root)}),
            "TrialTables": [Path(os.path.relpath(x, root)).as_posix() for x in self.trial_files],
            "RunFingerprints": [each.record.fingerprint for each in self.regions.tables],
            "SummaryTableDigests": self._study.digests(),
        }

    @cached_property
    def question(self) -> Question:
        """What tells this analysis from others: all settings, and the user's own tables."""
        asked = self.settings.model_dump(mode="json", exclude_defaults=True)
        of_betas = [run.settings for run in self.runs[:1]]
        derived = {table.path for table in self.regions.tables}
        own_tables = [path for path in self.trial_files if path not in derived]
        digest = fingerprint(asked, self.subset, of_betas, own_tables)
        return Question(digest, self._provenance["TrialTables"])

    @property
    def outputs(self) -> GroupOutputs:
        """The files that hold this analysis, or that would if it were saved now."""
        return self.destination.choose(self.question.finds_taken)

    @cached_property
    def fingerprint(self) -> str:
        inputs = self.trial_files, self._provenance, self.skipped, self.notes
        return fingerprint(__version__, inputs, self.settings.model_dump())

    def is_current(self) -> bool:
        return bool(current_sidecar(self.outputs.table("estimates"), self.fingerprint))

    def run(self) -> Path:
        return self.outputs.table("estimates") if self.is_current() else self.save(self.analyse())

    def save(
        self,
        result: MediationResult,
        extra_files: Callable[[GroupOutputs], Mapping[Path, Content]] | None = None,
    ) -> Path:
        about = result.description
        runs = [each.run for each in self._refits]
        quality = quality_table(runs, self.skipped, [*about.detailed, about.outcome])
        tables = {"quality": quality} if len(quality) else {}
        tables["inputs"] = add_region_sizes(result.table("inputs"), self.voxels_by_run)
        provenance = self._provenance | {"Fingerprint": self.fingerprint}
        return save_result(result, self.destination, self.question, tables, extra_files, provenance)
