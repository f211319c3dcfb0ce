"""Zhao and Luo's Tables 1, E.1, E.2 and E.3, beside ours.

Usage: python -m benchmarks.paper [--jobs N] [--studies N]

A cell is marked * where it lies more than three Monte Carlo standard errors from the paper's,
counting the error of both simulations.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks import published
from benchmarks.measure import print_table, run_parts
from cma_neuro.simulate import PAPER, simulate_trials

VARIANCES = [f"{level}_{name}" for level in ("psi2", "lambda2") for name in "ABC"]
#: The paper's five scenarios, as A, B and δ.
SCENARIOS = [(0.5, -1, 0.5), (0, -1, 0.5), (0.5, 0, 0.5), (0, 0, 0.5), (0.5, -1, 0)]


def population(scenario, **changes):
    return replace(
        PAPER, **dict(zip(("A", "B", "delta"), SCENARIOS[scenario], strict=True)), **changes
    )


def estimates(trials, **options):
    return cma_neuro.fit(trials, n_boot=0, **options).estimates


def three_level_study(scenario, seed):
    """The paper's numbers are macc's, on data that were not centred."""
    truth = population(scenario)
    trials = simulate_trials(truth, 50, 4, 100, vary_trials=True, seed=[1, scenario, seed])
    as_published = {"center": False, "macc_compatible": True}
    default = estimates(trials, methods=["h", "m"], center=False)
    return pd.concat(
        [
            estimates(trials, methods=["ts", "h", "m", "kkb", "bk"], **as_published),
            estimates(trials, methods="delta", delta=truth.delta, **as_published),
            default.assign(method=default["method"] + ", our default"),
        ]
    )


def single_level_study(scenario, seed):
    truth = population(scenario, psi2=(0, 0, 0), lambda2=(0, 0, 0))
    trials = simulate_trials(truth, 1, 1, 100, seed=[2, scenario, seed])
    table = pd.concat(
        [
            estimates(trials, methods=["delta", "bk"], delta=truth.delta, macc_compatible=True),
            estimates(trials, methods="delta", delta=truth.delta).assign(
                method="delta, our default"
            ),
        ]
    )
    true = table["parameter"].map(truth.truth)
    return table.assign(covered=(table["ci_lower"] <= true) & (true <= table["ci_upper"]))


class Comparison:
    def __init__(self):
        self.cells = self.marked = 0

    def cell(self, values, paper, n_paper):
        """Our mean, with the paper's in brackets."""
        text = f"{values.mean():z.3f}"
        if paper is not None:
            error = values.std() * np.sqrt(1 / len(values) + 1 / n_paper)
            off = abs(values.mean() - paper) > 3 * error + 0.005 * (error < 0.002) + 0.0005
            self.cells, self.marked = self.cells + 1, self.marked + off
            text += f" [{paper:.3f}]" + " \\*" * bool(off)
        return text.replace("-", "−")

    def table(self, title, studies, printed, parameters, n_paper, column="estimate"):
        rows = []
        for scenario, methods in printed.items():
            results = studies[scenario].groupby(["method", "parameter"])[column]
            for method, paper in methods.items():
                cells = {
                    name: self.cell(results.get_group((method, name)).astype(float), value, n_paper)
                    for name, value in zip(
                        parameters, paper or [None] * len(parameters), strict=True
                    )
                }
                truth = ", ".join(f"{x:g}" for x in SCENARIOS[scenario]).replace("-", "−")
                rows.append({"A, B, δ": truth, "Method": method} | cells)
        print_table(title, rows)


def simulate(run, study, n_studies):
    return [
        pd.concat(run(partial(study, scenario), range(n_studies)))
        for scenario in range(len(SCENARIOS))
    ]


def tables(run, n_studies):
    """The paper has 200 studies for its multilevel tables, and five times as many single runs."""
    three = simulate(run, three_level_study, n_studies)
    single = simulate(run, single_level_study, 5 * n_studies)
    compare, ab = Comparison(), "AB_product"
    compare.table(
        "Table 1", three, published.TABLE_1, ["delta", "C", "B", ab, "AB_difference"], 200
    )
    compare.table("Table E.1", single, published.TABLE_E1, ["A", "C", "B", "C_total", ab], 1000)
    compare.table("Table E.2", single, published.TABLE_E2, ["A", "C", "B", ab], 1000, "covered")
    compare.table("Table E.3", three, published.TABLE_E3, VARIANCES, 200)
    print(f"\n{compare.marked} of {compare.cells} cells are marked.")


if __name__ == "__main__":
    run_parts(__doc__, [tables], n_studies=200)
