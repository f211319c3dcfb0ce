"""Warnings about the set of runs as a whole: what it lacks, and what it holds twice."""

import contextlib
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.bids.confounds import MOTION
from cma_neuro.bids.discovery import BoldRun, Discovery
from cma_neuro.bids.folder_faults import describe_archives
from cma_neuro.bids.selection import subject_labels, warn_of_unmet_filters
from cma_neuro.bids.tree import Tree
from cma_neuro.errors import CmaError, counted, listing
from cma_neuro.files.columns import numbers
from cma_neuro.files.inputs import file_digest
from cma_neuro.files.tables import read_table
from cma_neuro.settings import RunSelection

#: Two scans never have head movements, from volume to volume, that correlate as well as this.
_SAME_MOTION = 0.9
_OF_SCANS = {"sub", "ses", "task", "acq", "ce", "dir", "run", "chunk"}


def study_notes(found: Discovery, derivatives: Path, selection: RunSelection) -> list[str]:
    """Collect the warnings about what `find_runs` found in `derivatives` with `selection`."""
    names = [run.name for run in found.runs] + [run.name for run in found.bad_runs]
    notes = warn_of_unmet_filters(names, selection)
    if not subject_labels(selection):
        notes.append(describe_archives(Tree(derivatives)))
    return list(filter(None, [*notes, describe_repeated_scans(found.runs)]))


def describe_repeated_scans(runs: Sequence[BoldRun]) -> str:
    """Name the runs that seem to be one scan, such as acq-nordic and acq-mb; "" if none do."""
    twins = _find_repeated_scans(runs)
    if not twins:
        return ""
    pairs = (" and ".join(run.name.scan_label for run in pair) for pair in twins)
    return (
        f"One scan seems to count twice in {counted(len(twins), 'pair')} of runs with the same "
        f"events, and the same head movements where these are known: {listing(pairs, most=2)}. "
        "Keep one of each pair with --bids-filter-file."
    )


def _find_repeated_scans(runs: Sequence[BoldRun]) -> list[tuple[BoldRun, BoldRun]]:
    alike = defaultdict(list)
    for run in runs:
        with contextlib.suppress(CmaError):
            alike[run.name.entities["sub"], file_digest(run.events)].append(run)
    twins = []
    for same_events in (group for group in alike.values() if len(group) > 1):
        moved = [
            (run, steps) for run in same_events if (steps := _read_head_steps(run)) is not None
        ]
        twins += [
            (first, second)
            for (first, ours), (second, theirs) in combinations(moved, 2)
            if ours.shape == theirs.shape and np.vdot(ours, theirs) > _SAME_MOTION
        ]
        if not moved:  # only the names can tell
            twins += [pair for pair in combinations(same_events, 2) if _differ_outside_bids(*pair)]
    return twins


def _differ_outside_bids(*runs: BoldRun) -> bool:
    """Say whether only an entity that names no scans, such as pipeline-a, tells the runs apart."""
    return len({run.name.key(run.name.entities.keys() - _OF_SCANS) for run in runs}) == 1


def _read_head_steps(run: BoldRun) -> Array | None:
    """Read the head's steps between volumes, scaled to length 1 with equal weight on each axis."""
    if run.confounds is None:
        return None
    try:
        table = read_table(run.confounds, floats=True)
        steps = np.diff([numbers(table[name], run.confounds) for name in MOTION])
    except (CmaError, KeyError):
        return None
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    return steps / lengths / len(MOTION) ** 0.5 if np.all(lengths > 0) else None
