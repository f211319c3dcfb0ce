"""A run's design matrix as a table."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.files.tsv import read_tsv, tsv_bytes
from cma_neuro.glm.banded import Sparse
from cma_neuro.glm.design import FIXED_SIZE, Design

_DIGITS = 7


def format_design(design: Design, trial_numbers: Array) -> bytes:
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
