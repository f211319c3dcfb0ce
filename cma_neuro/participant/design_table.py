"""A run's design matrix as a table, and back."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.files.tsv import read_tsv
from cma_neuro.glm.design import Design
from cma_neuro.participant.prepared_run import PreparedRun


def design_table(model: PreparedRun) -> pd.DataFrame:
    """The design matrix as a table. A trial column is named by the first trial that it models."""
    design = model.design
    trial_numbers: Array = model.events.table.index[model.events.problems == ""].to_numpy()
    modelled = design.column >= 0
    first = trial_numbers[modelled][np.unique(design.column[modelled], return_index=True)[1]]
    names = [f"trial{number}{ending}" for ending in ("", "_derivative") for number in first]
    columns = np.column_stack([design.canonical, design.derivative, *design.nuisance.values()])
    return pd.DataFrame(columns, columns=[*names, *design.nuisance])


def read_design(path: Path, censored: list[int], types: pd.Series) -> tuple[Design, list[int]]:
    """A design with a trial for each column, and those trials' numbers, which index `types`."""
    table = read_tsv(path)
    names, columns = list(table.columns), table.to_numpy()
    trials = [int(name[5:]) for name in names if re.fullmatch(r"trial\d+", name)]
    count = len(trials)
    design = Design(
        canonical=columns[:, :count],
        derivative=columns[:, count : 2 * count],
        nuisance=dict(zip(names[2 * count :], columns[:, 2 * count :].T, strict=True)),
        kept=~np.isin(np.arange(len(columns)), censored),
        types=types.reindex(trials).to_numpy(dtype=str),
        column=np.arange(count),
        observed=np.ones(count),
        problems=np.full(count, ""),
    )
    return design, trials
