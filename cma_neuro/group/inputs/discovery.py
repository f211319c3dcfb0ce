"""Finding the trial tables for the group level, and checking that they are still valid."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from cma_neuro.bids.derivatives import RunOutputs
from cma_neuro.bids.discovery import BoldRun, find_raw_scans, find_runs, study_notes
from cma_neuro.bids.names import RECONSTRUCTION, SAME_SCAN, BidsName, Tree
from cma_neuro.bids.selection import Filters, require_one_variant, require_one_version
from cma_neuro.bids.timing import timing_metadata
from cma_neuro.errors import CmaError, DataError, MissingInputError, counted, listing
from cma_neuro.first_level.study import ParticipantLevel
from cma_neuro.group.inputs.run_tables import RunTable, run_tables
from cma_neuro.io.files import file_digest
from cma_neuro.migration import records_stated_timing
from cma_neuro.regions.catalogue import Catalogue
from cma_neuro.regions.definitions import fill_template, has_placeholder
from cma_neuro.settings import RunSelection

_RERUN = "Run the participant level again."


class Collection(NamedTuple):
    tables: list[Path]
    skipped: list[Path]
    notes: list[str]


def find_trial_tables(
    root: Path, subjects: list[str] | None = None
) -> tuple[list[BidsName], list[BidsName]]:
    """Find the trial tables, and the records of skipped runs, which overrule them."""
    tree = Tree(root)
    files = tree.functional_files(tree.subjects() if subjects is None else subjects)
    skipped = [name for name in files if name.path == RunOutputs.beside(name.path).skipped]
    overruled = {RunOutputs.beside(name.path).betas for name in skipped}
    tables = [name for name in files if name.path == RunOutputs.beside(name.path).betas]
    return [name for name in tables if name.path not in overruled], skipped


def collect_tables(level: ParticipantLevel, selection: RunSelection) -> Collection:
    """Collect the selected tables. Raise unless they are whole, current and as `level` asks."""
    root, filters = level.output_dir, Filters(selection)
    names, skipped = find_trial_tables(root)
    if not names:
        raise MissingInputError(
            f"{root}: there are no trial tables. Run the participant level first, or use `all`."
        )
    present = {name.entities["sub"] for name in names}
    absent = [f"sub-{label}" for label in filters.subjects if label not in present]
    if absent:
        raise MissingInputError(
            f"{root}: there is no trial table for {listing(absent, most=50)}. "
            "Run the participant level for them."
        )
    every_table = {name.path for name in names}
    names = filters.narrow(names, root)
    require_one_variant(names, root)
    require_one_version(names, RECONSTRUCTION | SAME_SCAN, root)
    chosen = {name.path for name in names}
    runs = run_tables(name.path for name in names)
    unfinished = chosen - {run.path for run in runs}
    if unfinished:
        raise DataError(
            f"{min(unfinished)}: its sidecar is missing, so the run did not finish. {_RERUN}"
        )
    # The response shapes may have been fitted to runs that were not chosen too.
    stems = {stem for run in runs if run.record.hrf_fit for stem in run.record.hrf_fit.runs}
    siblings = run_tables(path for path in sorted(every_table - chosen) if _get_stem(path) in stems)
    check = _InputCheck(runs + siblings, level, selection)
    kept = check.keep_current_runs()
    _require_siblings([run for run in kept if run.path in chosen], kept)
    tables = [run.path for run in kept if run.path in chosen]

    task = names[0].entities.get("task")
    skipped = [name for name in filters.apply(skipped) if name.entities.get("task") == task]
    trees = (Tree(Path(folder)) for name, folder in level.datasets.items() if name)
    expected = [scan for tree in trees for scan in find_raw_scans(tree, task, selection)]
    notes = describe_missing_runs(expected, [*map(BidsName, tables), *skipped]) + check.notes
    return Collection(tables, [name.path for name in skipped], notes)


def _require_siblings(runs: list[RunTable], kept: list[RunTable]) -> None:
    """Raise if a run that the response shapes were fitted to has changed or left the study."""
    fits = {_get_stem(run.path): run.record.hrf_fit for run in kept}
    now = {stem: fit.runs.get(stem) for stem, fit in fits.items() if fit}
    for run in runs:
        fitted_to = run.record.hrf_fit.runs if run.record.hrf_fit else {}
        for stem, identity in fitted_to.items():
            if now.get(stem) != identity:
                raise DataError(
                    f"{run.path}: its response shapes were also fitted to {stem}, which has since "
                    f"changed, gone or been skipped. {_RERUN}"
                )


def _get_stem(table: Path) -> str:
    return RunOutputs.beside(table).prefix.name


def describe_missing_runs(expected: list[BidsName], have: list[BidsName]) -> list[str]:
    """Say which participants and runs the study has and the analysis lacks."""
    by_subject = defaultdict(list)
    for name in have:
        by_subject[name.entities["sub"]].append(name.acquisition)
    participants, runs = {}, {}
    for name in expected:
        subject = name.entities["sub"]
        if subject not in by_subject:
            participants[subject] = f"sub-{subject}"
        elif not any(name.acquisition <= key for key in by_subject[subject]):
            runs[name.scan] = name.scan_label
    return [
        f"The analysis is missing {counted(len(labels), noun)} with no trial table: "
        f"{listing(labels.values(), most=100)}."
        for noun, labels in (("participant", participants), ("run", runs))
        if labels
    ]


class _InputCheck:
    """Compares trial tables with the options that are given, and with the study's inputs.

    The group level needs none of the inputs, but those that are at hand must be unchanged.
    """

    def __init__(
        self, runs: Sequence[RunTable], level: ParticipantLevel, selection: RunSelection
    ) -> None:
        self.runs, self.level, self.notes = runs, level, list[str]()
        self.digest = cache(file_digest)
        self.preprocessed = Tree(Path(level.datasets["preprocessed"]))
        self.paired: dict[Path, BoldRun] = {}
        entities = BidsName(runs[0].path).entities
        alike = {key: entities.get(key, "native") for key in ("space", "res")}
        selection = selection.replace(task=entities.get("task"), cifti="den" in entities, **alike)
        with contextlib.suppress(CmaError):  # the images are not at hand
            found = find_runs(Path(level.datasets["raw"]), self.preprocessed.root, selection)
            self.paired = {level.outputs(run).betas: run for run in found.runs}
            self.notes += study_notes(found, selection)
        wanted = Filters(selection).desc
        for run in runs:
            if wanted and not {"*", run.description} & {label or "preproc" for label in wanted}:
                _require_equal(run, run.settings, {"desc": wanted[0]})
            if not wanted and run.description != "preproc":  # it need not be asked for again
                self.paired.pop(run.path, None)
        #: Where each run's recorded inputs are expected now, by role.
        self.files = {run.path: self._locate_inputs(run) for run in runs}

    def keep_current_runs(self) -> list[RunTable]:
        """Return the runs that are still in the study. Raise if one was made from other inputs."""
        kept = self._drop_removed()
        templates = defaultdict(set)  # the folders that hold each participant's own masks
        for run in kept:
            for role, path in self.files[run.path].items():
                if has_placeholder(path) and fill_template(path, run.entities).is_file():
                    templates[role].add(path)
        for run in kept:
            given = self._check_options(run)
            for role, path in self.files[run.path].items():
                for template in [given[role]] if role in given else templates.get(role, [path]):
                    self._check_file(run, role, template)
            self._check_timing(run)
        return kept

    def _locate_inputs(self, run: RunTable) -> dict[str, Path]:
        files = {}
        for role, each in run.record.inputs.items():
            paths = each.paths(run.path.parent, self.level.datasets)
            there = (path for path in paths if fill_template(path, run.entities).exists())
            paired = getattr(self.paired.get(run.path), role, None)
            if paired or paths:
                files[role] = paired or next(there, paths[0])
        return files

    def _drop_removed(self) -> list[RunTable]:
        """Drop the runs whose image or events have gone while those of others have not."""
        removed = set()
        for role in ("bold", "events"):
            files = {table: files[role] for table, files in self.files.items() if role in files}
            gone = {table for table, path in files.items() if not os.path.lexists(path)}
            removed |= gone if len(gone) < len(files) else set()
        if len(removed) == len(self.runs):
            raise DataError(f"{self.level.output_dir}: none of its runs is in the data. {_RERUN}")
        labels = [run.label for run in self.runs if run.path in removed]
        if labels:
            self.notes.append(
                f"Left out {counted(len(labels), 'run')} whose BOLD image or events are no longer "
                f"in the data: {listing(labels, most=100)}."
            )
        return [run for run in self.runs if run.path not in removed]

    def _check_file(self, run: RunTable, role: str, template: Path) -> None:
        path, used = fill_template(template, run.entities), run.record.inputs[role]
        if path.is_file() and self.digest(path, used.extent) != used.digest:
            raise DataError(
                f"{path}: it has changed since {run.path.name} was made, or another file was used "
                f"as its {role}. {_RERUN}"
            )

    def _check_timing(self, run: RunTable) -> None:
        image = self.files[run.path].get("bold")
        if image is None:
            return
        bold, used = BidsName(image), run.record.timing
        if run.path in self.paired:
            stated = self.paired[run.path].metadata
        else:
            stated = timing_metadata(self.preprocessed.metadata(bold, bold.key(SAME_SCAN)), {})
        keys = stated.keys() | {"StartTime", "SliceTimingCorrected"}
        if not (stated and records_stated_timing(run.record.format_version)):
            keys = stated.keys() & used.keys()
        _require_equal(run, used, {key: stated.get(key) for key in sorted(keys)})

    def _check_options(self, run: RunTable) -> dict[str, Path]:
        """Compare the options, and return the region files whose digests remain to be compared."""
        regions, used = self.level.regions, run.settings
        asked = {"treatment", "moderator"}  # the betas are fitted again for these
        given = self.level.model.model_dump(mode="json", exclude_unset=True, exclude=asked)
        values = {"min_coverage", "atlas_threshold", "region_space"}
        given |= regions.model_dump(include=values, exclude_defaults=True)
        _require_equal(run, used, given)
        if not (regions.rois or regions.atlas):
            return {}
        catalogue = Catalogue(regions, run.entities)
        files, recorded = catalogue.files, run.record.inputs
        if all(path.is_file() for path in files.values()):
            digests = {role: self.digest(path, "whole") for role, path in files.items()}
            _require_equal(run, used, catalogue.identity(digests))
        comparable = {role: x for role, x in files.items() if role in recorded and x.is_file()}
        note = "Some files of the given regions could not be compared with those that were used."
        if len(comparable) < len(files) and note not in self.notes:
            self.notes.append(note)
        return comparable


def _require_equal(run: RunTable, used: dict[str, Any], wanted: dict[str, Any]) -> None:
    for key, value in wanted.items():
        if used.get(key) != value:
            raise DataError(
                f"{run.path}: it was made with {key} = {used.get(key)}, not {value}. {_RERUN}"
            )
