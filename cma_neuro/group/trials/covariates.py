"""Covariates as numbers, and which of them describe whole runs."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError
from cma_neuro.files.columns import is_mostly_numbers, level_key, numbers
from cma_neuro.mediation.core.adjusted_trials import run_starts

_MOST_LEVELS = 50


class Covariates(NamedTuple):
    of_trials: Array  #: (column, trial): those that vary within runs; NaN where missing
    #: (column, run, participant): those that are constant within every run, at full rank. They are
    #: NaN in a run that has no value, which only nc then leaves out.
    of_runs: Array
    run_names: list[str]  #: the covariates that those come from
    #: For each column that a trial needs besides the treatment, the mediator and the outcome: the
    #: trials that have it.
    known: dict[str, Array]

    def require(self, name: str, has_it: Array) -> "Covariates":
        """Return the covariates of a question in which a trial also needs `name`."""
        return self._replace(known=self.known | {name: has_it})


def code_covariates(
    covariates: list[pd.Series], cell: Array, shape: tuple[int, int], source: str
) -> Covariates:
    """Turn columns of numbers or text, sorted by their run's `cell`, into regressors."""
    starts = run_starts(cell)
    of_trials, of_runs, run_names, known = [], [], [], {}
    for column in covariates:
        name, columns = str(column.name), _code_column(column, source)
        known[name] = np.isfinite(columns.sum(axis=0))
        columns = np.where(known[name], columns, np.nan)
        lowest, highest = (x.reduceat(columns, starts, axis=1) for x in (np.fmin, np.fmax))
        if np.any(highest > lowest) or not known[name].any():
            of_trials += list(columns)
        else:
            of_runs += list(lowest)
            run_names.append(name)
            known[name] |= np.isnan(lowest[0]).repeat(np.diff(starts, append=len(cell)))
    independent = _drop_dependent(np.reshape(of_runs, (len(of_runs), len(starts))))
    grid = np.zeros((len(independent), shape[0] * shape[1]))
    grid[:, cell[starts]] = independent
    return Covariates(
        np.reshape(of_trials, (len(of_trials), len(cell))),
        grid.reshape(len(grid), *shape),
        run_names,
        known,
    )


def _drop_dependent(columns: Array) -> Array:
    """Keep those of the (column, run) values that a constant and the earlier ones do not give."""
    complete = np.isfinite(columns).all(axis=0)
    if not complete.any():
        return columns
    centred = columns[:, complete] - columns[:, complete][:, :1]
    scaled = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    kept: list[int] = []
    for index in range(len(columns)):
        if np.linalg.matrix_rank(scaled[[*kept, index]], 1e-8) > len(kept):
            kept.append(index)
    return np.where(complete, columns[kept], np.nan)


def _code_column(column: pd.Series, source: str) -> Array:
    """Code a column as numbers. Text becomes a column of 0 and 1 for each level."""
    if is_mostly_numbers(column):
        return numbers(column, source)[None]
    spelt, spellings = pd.factorize(column)
    merged, levels = pd.factorize(np.array(list(map(level_key, spellings))))
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"{source}: the covariate {column.name!r} is text with {len(levels)} levels, and at "
            f"most {_MOST_LEVELS} can be adjusted for. Give it as numbers, or merge its levels."
        )
    return np.where(spelt < 0, np.nan, merged[spelt] == np.arange(len(levels))[:, None])
