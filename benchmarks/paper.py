"""Zhao and Luo's Tables 1, E.1, E.2 and E.3, and the trends of their Figures 3 and 4.

Usage: python -m benchmarks.paper [--jobs N]

A cell is marked * where it lies more than three Monte Carlo standard errors from the paper's,
counting the error of both simulations.
"""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks import published
from benchmarks.measure import parallel_map, print_table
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


def trend_study(truth, size, n_runs, seed):
    trials = simulate_trials(truth, size[0], n_runs, size[1], seed=[3, seed])
    found = pd.concat(
        [
            estimates(
                trials, methods=["ts", "h", "m", "kkb", "bk"], center=False, macc_compatible=True
            ),
            estimates(trials, methods="delta", delta=truth.delta, center=False),
            estimates(trials, methods="nc"),
        ]
    )
    return found.set_index(["parameter", "method"])["estimate"]


def trends(run):
    rows = []
    for n_runs in (4, 10):
        for size, count in ((50, 100), (200, 40), (500, 12), (1000, 4)):
            deltas = pd.DataFrame(
                run(partial(trend_study, PAPER, (size, size), n_runs), range(count))
            )["delta"]
            cells = {
                name: f"{deltas[name].mean():.3f} ({((deltas[name] - 0.5) ** 2).mean() ** 0.5:.3f})"
                for name in ("ts", "h", "m", "nc")
            }
            rows.append({"Runs": n_runs, "Participants and trials": size, "Studies": count} | cells)
    print_table("Figure 3: mean (RMSE) of δ, which is 0.5", rows)
    rows = []
    for delta in (-0.8, -0.4, 0.0, 0.4, 0.8):
        means = pd.DataFrame(
            run(partial(trend_study, replace(PAPER, delta=delta), (50, 100), 4), range(100))
        ).mean()
        rows.append(
            {"True δ": delta}
            | {f"δ, {name}": means["delta", name] for name in ("ts", "h", "m")}
            | {
                f"AB, {name}": means["AB_product", name]
                for name in ("ts", "h", "m", "delta", "bk", "kkb")
            }
        )
    print_table("Figure 4: means over 100 studies; AB is −0.5", rows, digits=2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    run = partial(parallel_map, n_jobs=parser.parse_args().jobs)
    three, single = (
        [
            pd.concat(run(partial(study, scenario), range(count)))
            for scenario in range(len(SCENARIOS))
        ]
        for study, count in ((three_level_study, 200), (single_level_study, 1000))
    )
    compare = Comparison()
    compare.table(
        "Table 1: means over 200 studies",
        three,
        published.TABLE_1,
        ["delta", "C", "B", "AB_product", "AB_difference"],
        200,
    )
    compare.table(
        "Table E.1: means over 1,000 runs",
        single,
        published.TABLE_E1,
        ["A", "C", "B", "C_total", "AB_product"],
        1000,
    )
    compare.table(
        "Table E.2: coverage over 1,000 runs",
        single,
        published.TABLE_E2,
        ["A", "C", "B", "AB_product"],
        1000,
        "covered",
    )
    compare.table("Table E.3: means over 200 studies", three, published.TABLE_E3, VARIANCES, 200)
    print(f"\n{compare.marked} of {compare.cells} cells are marked.")
    trends(run)
