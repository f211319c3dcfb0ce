"""Coverage where the treatment varies between runs, between conditions or between people.

Usage: python -m benchmarks.designs [--jobs N] [--studies N]
"""

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import run_parts
from benchmarks.scoring import covers, get_effect, tabulate

A, B, C = 0.6, 0.4, 0.3
TRUTH = {"A": A, "B": B, "C": C, "C_total": C + A * B, "AB_product": A * B}
#: The design, the participants, and the rows of each (or of each of their four runs).
SIZES = {
    "30 people, one row each": ("people", 30, 1),
    "100 people, one row each": ("people", 100, 1),
    "40 people in two groups, 20 trials each": ("people", 40, 20),
    "30 people, 2 conditions": ("conditions", 30, 2),
    "30 people, 5 conditions": ("conditions", 30, 5),
    "24 people, 4 runs of 20 trials": ("runs", 24, 20),
}


def planted(design, n_people, n_rows, seed=0, *, slopes=0.2, confounding=0.0, n_regions=0):
    """Draw a study. Within people, A, B and C differ between them by `slopes`.

    The column `age` confounds the mediator and the outcome, and so by `confounding` does an
    activity that the regions share. The column `second` responds, and does nothing to the outcome.
    """
    rng, n_runs = np.random.default_rng(seed), 4 if design == "runs" else 1
    person, run, row = np.indices((n_people, n_runs, n_rows)).reshape(3, -1)

    def noise(level=None):
        level = np.arange(len(row)) if level is None else level
        return rng.normal(size=level.max() + 1)[level]

    levels = {"people": person % 2, "runs": (person + run) % 2, "conditions": row - row.mean()}
    z, age = levels[design], noise(person)
    a, b, c = (x + slopes * (design != "people") * noise(person) for x in (A, B, C))
    shared = noise(person if design == "people" else None)
    baselines = [0.5 * (noise(person) + noise(person * n_runs + run)) for _ in range(2)]
    mediator = a * z + 0.5 * age + baselines[0] + confounding * shared + noise()
    outcome = c * z + b * mediator + 0.5 * age + baselines[1] + confounding * shared + noise()
    columns = {"participant": person} | ({"run": run} if design == "runs" else {})
    columns |= {"treatment": z, "mediator": mediator, "outcome": outcome, "age": age}
    columns["second"] = 0.3 * z + 0.5 * mediator + noise()
    for number in range(n_regions):
        own = 0.7 * noise(person) + noise()
        columns[f"region{number}"] = rng.uniform(0.5, 1.5) * shared + own
    return pd.DataFrame(columns)


def score_coverage(size, seed):
    result = cma_neuro.fit(planted(*size, seed), covariates="age")
    return {name: covers(get_effect(result, "kkb", name), TRUTH[name]) for name in TRUTH}


def coverage(run, n_studies):
    tabulate("Coverage by kkb", run, score_coverage, SIZES, n_studies)


if __name__ == "__main__":
    run_parts(__doc__, [coverage], n_studies=500)
