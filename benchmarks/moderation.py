"""A moderator: false differences, and the coverage of true ones.

Usage: python -m benchmarks.moderation [--jobs N] [--studies N] [PART ...]
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import run_parts
from benchmarks.scoring import covers, tabulate
from cma_neuro.simulate import Population, simulate_trials

#: A varies enough to identify δ. Where noise differs between levels, kkb is right at δ = 0 only.
BASE = Population(0.8, 0.5, 0.3, 0.4, (0.15, 0.02, 0.03), (0.15, 0.02, 0.03), (1.0, 1.0), 0.5)
#: What the second level adds to A and B; for a numeric moderator, what one unit adds.
A_CHANGE, B_CHANGE = 0.3, 0.2
N_RUNS, N_TRIALS = 2, 32


class Design(NamedTuple):
    between: str
    sizes: tuple[int, ...] = (32,)
    numeric: bool = False
    noise: tuple[float, float] = (1.0, 1.0)  # of the first group's regions and outcome


DESIGNS = {
    "Groups of 12 and 28, the smaller noisier": Design("participants", (12, 28), noise=(1.3, 2.0)),
    "Two sessions": Design("runs"),
    "Two kinds of trial": Design("trials"),
    "A number for each participant": Design("participants", numeric=True),
}


def draw_study(design, population, rng, n_background):
    """A study in which the moderator w changes nothing but the noise."""
    sizes = (sum(design.sizes), N_RUNS, N_TRIALS)
    draw = partial(simulate_trials, seed=rng.integers(2**32), n_background=n_background)
    table = draw(population, *sizes)
    unit = {"participants": table["participant"], "runs": table["run"], "trials": table.index + 1}
    unit = np.asarray(unit[design.between]) - 1
    if design.numeric:
        return table.assign(w=rng.uniform(-1, 1, unit.max() + 1)[unit])
    second = unit >= design.sizes[0] if design.between == "participants" else unit % 2 == 1
    if design.noise != (1, 1):  # the same draws, scaled, so that both groups have the same atlas
        table.loc[~second] = draw(replace(population, sigma=design.noise), *sizes).loc[~second]
    return table.assign(w=second.astype(int))


def score_levels(table, methods, truth):
    """Tell for each method whether it covers the true change in A × B."""
    background = "region*" if "bg" in methods else "none"
    result = cma_neuro.fit(table, moderator="w", methods=methods, background=background)
    rows = result.moderation.query("term in ('difference', 'slope') and parameter == 'AB_product'")
    return {row["method"]: covers(row, truth) for _, row in rows.iterrows()}


def add_change(table, design):
    """Let A and B rise with w, and give the change in A × B: its slope at the middle of w."""
    more = table["w"] * (A_CHANGE * table["treatment"] + 0.5)
    mediator = table["mediator"] + more
    outcome = table["outcome"] + BASE.B * more + table["w"] * (B_CHANGE * mediator + 0.5)
    middle = table["w"].mean() if design.numeric else 0.5
    truth = A_CHANGE * (BASE.B + B_CHANGE * middle) + B_CHANGE * (BASE.A + A_CHANGE * middle)
    return table.assign(mediator=mediator, outcome=outcome), truth


def score_design(design, seed):
    """kkb gets a study without confounding, which is what it assumes."""
    rng, scores = np.random.default_rng([5, seed]), {}
    for methods, delta, n_background in ((["kkb"], 0.0, 0), (["bg", "nc"], BASE.delta, 48)):
        table = draw_study(design, replace(BASE, delta=delta), rng, n_background)
        for method, is_covered in score_levels(table, methods, 0).items():
            scores[f"{method}: false"] = not is_covered
        table, truth = add_change(table, design)
        for method, is_covered in score_levels(table, methods, truth).items():
            scores[f"{method}: coverage"] = is_covered
    return scores


def coverage(run, n_studies):
    tabulate("The change in A × B", run, score_design, DESIGNS, n_studies)


def score_failure(case, seed):
    """B is the same in both groups."""
    method, first = case
    tables = [simulate_trials(x, 40, N_RUNS, N_TRIALS, seed=seed) for x in (first, BASE)]
    second = tables[0]["participant"] > 20
    table = pd.concat([tables[0][~second], tables[1][second]]).assign(w=second)
    result = cma_neuro.fit(table, moderator="w", methods=method)
    row = result.moderation.query("term == 'difference' and parameter == 'B'").iloc[0]
    return {"False differences in B": not covers(row, 0)}


def failures(run, n_studies):
    cases = {
        "kkb; one group's outcome is twice as noisy": ("kkb", replace(BASE, sigma=(1.0, 2.0))),
        "nc; δ is 0.1 in one group and 0.4 in the other": ("nc", replace(BASE, delta=0.1)),
    }
    tabulate("Where an assumption fails", run, score_failure, cases, n_studies)


if __name__ == "__main__":
    run_parts(__doc__, [coverage, failures], n_studies=100)
