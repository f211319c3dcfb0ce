"""False discoveries and power of a search: one mediator among 100 regions.

Usage: python -m benchmarks.search [--jobs N] [--studies N]

The 99 bystanders respond to the task as the mediator does and share background activity with the
outcome, but do not affect it. Voxel maps use the same test.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import parallel_map, print_table
from cma_neuro.simulate import FMRI_LIKE, simulate_trials


def study(n_participants, seed):
    trials = simulate_trials(
        FMRI_LIKE, n_participants, n_bystanders=99, seed=[n_participants, seed]
    )
    rows = []
    estimates = cma_neuro.fit(trials, mediator="all").estimates
    for method, table in estimates[estimates["parameter"] == "AB_product"].groupby(
        "method", sort=False
    ):
        true = table["mediator"] == "mediator"
        found, null = table["p_fdr"] <= 0.05, table[~true]
        rows.append(
            {
                "Method": method,
                "Power": float(found[true].item()),
                "Ranked first": float(true.iloc[np.argmax(table["z"].abs())]),
                "Bystanders reported": float(found[~true].sum()),
                "False discovery rate": found[~true].sum() / max(found.sum(), 1),
                "Family-wise error": float((null["p_fwe"] <= 0.05).any()),
                **{
                    f"p < {level}": (null["p_value"] < level).mean()
                    for level in (0.05, 0.01, 0.001)
                },
            }
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--studies", type=int, default=1000)
    options = parser.parse_args()
    results = {
        size: pd.concat(parallel_map(partial(study, size), range(options.studies), options.jobs))
        .groupby(["Method"], sort=False)
        .mean()
        for size in (96, 30)
    }
    print_table(
        f"{options.studies} studies each",
        pd.concat(results, names=["Participants"]).reset_index(),
        digits=4,
    )
