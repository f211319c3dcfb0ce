"""Finding the trial tables in a derivatives folder for the group level."""

from pathlib import Path
from typing import NamedTuple

from cma_neuro.bids.derivatives import RunOutputs
from cma_neuro.bids.discovery import find_missing_scans, find_raw_scans
from cma_neuro.bids.names import BidsName
from cma_neuro.bids.selection import apply_filters, select, subject_labels
from cma_neuro.bids.tree import Tree
from cma_neuro.errors import DataError, MissingInputError, counted, listing
from cma_neuro.group.inputs.input_check import RERUN, InputCheck
from cma_neuro.group.inputs.run_tables import RunTable, run_tables
from cma_neuro.participant.participant_level import ParticipantLevel
from cma_neuro.settings import RunSelection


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
    root = level.output_dir
    names, skipped = find_trial_tables(root)
    if not names:
        raise MissingInputError(
            f"{root}: there are no trial tables. Run the participant level first, or use `all`."
        )
    present = {name.entities["sub"] for name in names}
    if absent := [f"sub-{label}" for label in subject_labels(selection) if label not in present]:
        raise MissingInputError(
            f"{root}: there is no trial table for {listing(absent, most=50)}. "
            "Run the participant level for them."
        )
    every_table = [name.path for name in names]
    names = select(names, selection, root)
    runs = run_tables(name.path for name in names)
    unfinished = {name.path for name in names} - {run.path for run in runs}
    if unfinished:
        raise DataError(
            f"{min(unfinished)}: its sidecar is missing, so the run did not finish. {RERUN}"
        )
    chosen = {run.path for run in runs}
    check = InputCheck(runs + _find_siblings(runs, set(every_table) - chosen), level, selection)
    kept = check.kept_runs()
    _require_siblings([run for run in kept if run.path in chosen], kept)
    tables = [run.path for run in kept if run.path in chosen]

    task = names[0].entities.get("task")
    skipped = [
        name for name in apply_filters(skipped, selection) if name.entities.get("task") == task
    ]
    trees = (Tree(Path(folder)) for name, folder in level.datasets.items() if name)
    expected = [scan for tree in trees for scan in find_raw_scans(tree, task, selection)]
    notes = describe_missing_runs(expected, [*map(BidsName, tables), *skipped]) + check.notes
    return Collection(tables, [name.path for name in skipped], notes)


def _find_siblings(runs: list[RunTable], others: set[Path]) -> list[RunTable]:
    """Find those of the `others` that the runs' response shapes were fitted to."""
    stems = {stem for run in runs if run.record.hrf_fit for stem in run.record.hrf_fit.runs}
    return run_tables(path for path in sorted(others) if _get_stem(path) in stems)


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
                    f"changed, gone or been skipped. {RERUN}"
                )


def _get_stem(table: Path) -> str:
    return RunOutputs.beside(table).prefix.name


def describe_missing_runs(expected: list[BidsName], have: list[BidsName]) -> list[str]:
    """Say which participants and runs the study has and the analysis lacks."""
    missing = {name.scan: name for name in find_missing_scans(expected, have)}.values()
    present = {name.entities["sub"] for name in have}
    subjects = dict.fromkeys(name.entities["sub"] for name in missing)
    participants = [f"sub-{subject}" for subject in subjects if subject not in present]
    runs = [name.scan_label for name in missing if name.entities["sub"] in present]
    return [
        f"The analysis is missing {counted(len(labels), noun)} with no trial table: "
        f"{listing(labels, most=100)}."
        for noun, labels in (("participant", participants), ("run", runs))
        if labels
    ]
