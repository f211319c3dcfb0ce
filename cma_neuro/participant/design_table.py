"""A run's design matrix as a table, and back."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.derivatives import RunOutputs
from cma_neuro.errors import DataError
from cma_neuro.files.columns import numbers
from cma_neuro.files.inputs import read_text
from cma_neuro.files.tables import MISSING, unguard
from cma_neuro.files.tsv import tsv_bytes
from cma_neuro.glm import hrf
from cma_neuro.glm.banded import Sparse
from cma_neuro.glm.design import Design, Events
from cma_neuro.participant.prepared_run import PreparedRun
from cma_neuro.participant.run_record import RunRecord
from cma_neuro.settings import TrialModel

_DIGITS = 7


def design_bytes(model: PreparedRun) -> bytes:
    """The design matrix as TSV. A trial column is named by the first trial that it models."""
    design = model.design
    trial_numbers: Array = model.events.table.index[model.events.problems == ""].to_numpy()
    modelled = design.column >= 0
    first = trial_numbers[modelled][np.unique(design.column[modelled], return_index=True)[1]]
    names = [f"trial{number}{ending}" for ending in ("", "_derivative") for number in first]
    trials = ["\t".join(names), *_sparse_lines(design.trial_columns)]
    text = tsv_bytes(pd.DataFrame(design.nuisance), _DIGITS).decode().removesuffix("\n")
    nuisance = text.rsplit("\n", len(design.kept))  # a name in the header may hold a line break
    return "".join(f"{x}\t{y}\n" for x, y in zip(trials, nuisance, strict=True)).encode()


def _sparse_lines(matrix: Sparse) -> Iterator[str]:
    """Each row as text. Nearly all cells are 0, which is slow to format and quick to copy."""
    columns, values = matrix.indices.tolist(), matrix.data.tolist()
    for first, last in pairwise(matrix.indptr.tolist()):
        cells = ["0"] * matrix.shape[1]
        for entry in range(first, last):
            cells[columns[entry]] = f"{values[entry]:.{_DIGITS}g}"
        yield "\t".join(cells)


def table_events(rows: pd.DataFrame, settings: TrialModel) -> Events:
    """The events of a trial table's rows. The onset is NaN for a trial that was not modelled."""
    onsets, durations = (numbers(rows[name], "a trial table") for name in ("onset", "duration"))
    if settings.default_duration is not None:
        durations = np.nan_to_num(durations, nan=settings.default_duration)
    types = rows.get("trial_type", pd.Series(MISSING, rows.index)).to_numpy(dtype=str)
    return Events(np.where(np.isnan(durations), np.nan, onsets), durations, types)


class StoredDesign(NamedTuple):
    design: Design
    rows: Array  #: the row of the trial table that each column models
    events: Events  #: of each column


def read_design(betas: Path, record: RunRecord, rows: pd.DataFrame) -> StoredDesign | None:
    """The design beside the trial table `betas`, whose `rows` are given.

    None if the design, or a trial that it models, has been deleted.
    """
    if not (path := RunOutputs.beside(betas).design).is_file():
        return None
    names, columns = _read_matrix(path)
    row_of = {int(number): row for row, number in enumerate(rows["trial"].tolist())}
    modelled = np.array([row_of.get(int(x[5:]), -1) for x in names if re.fullmatch(r"trial\d+", x)])
    events, count = table_events(rows, record.settings).subset(modelled), len(modelled)
    if modelled.min() < 0 or np.isnan(events.onsets).any():
        return None
    design = Design.of_columns(
        canonical=columns[:, :count],
        derivative=columns[:, count : 2 * count],
        nuisance=dict(zip(names[2 * count :], columns[:, 2 * count :].T, strict=True)),
        kept=~np.isin(np.arange(len(columns)), record.censored_volumes),
        types=events.types,
        energies=hrf.energy(events.durations),
    )
    return StoredDesign(design, modelled, events)


def _read_matrix(path: Path) -> tuple[list[str], Array]:
    """The names and the values. pandas spends most of its time on making the many columns."""
    lines = io.StringIO(read_text(path))
    try:
        names = list(map(unguard, next(csv.reader(lines, delimiter="\t"))))
        return names, _sparse_values(lines.read(), len(names))
    except (ValueError, StopIteration):
        raise DataError(f"{path}: it is damaged. Run the participant level again.") from None


def _sparse_values(lines: str, n_columns: int) -> Array:
    """The numbers in lines of TSV. Nearly all cells are 0, and only the others are parsed."""
    text = np.frombuffer(lines.rstrip("\n").encode() + b"\n", np.uint8)
    ends = np.flatnonzero((text == ord("\t")) | (text == ord("\n")))
    if np.any(np.diff(np.flatnonzero(text[ends] == ord("\n")), prepend=-1) != n_columns):
        raise ValueError("a line has too few cells, or too many")
    sizes = np.diff(ends, prepend=-1)  # each with the tab after it
    others = (sizes != 2) | (text[ends - 1] != ord("0"))
    values = np.zeros(len(ends))
    cells = text[others.repeat(sizes)].tobytes().replace(b"\n", b"\t").split(b"\t")[:-1]
    values[others] = list(map(float, cells))
    return values.reshape(-1, n_columns)
