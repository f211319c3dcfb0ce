"""The planner against full simulation through `fit`, and against subsamples of real studies.

Usage: python -m benchmarks.planning [--jobs N] [--studies N] [PART ...]

The part real needs the variable CMA_NEURO_TEST_DATA; see benchmarks/real_betas.py.
"""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import print_table, run_parts
from benchmarks.real_betas import covers, rows_of
from cma_neuro.simulate import FMRI_LIKE, PAPER, Population, simulate_trials

WEAK = Population(0.5, 0.06, 0.2, 0.45)
#: The population, participants, runs, trials and background regions.
STUDIES = {
    "Like fMRI": (FMRI_LIKE, 15, 3, 60, 0),
    "Like fMRI, larger": (replace(FMRI_LIKE, B=0.45), 50, 4, 60, 0),
    "The paper's": (PAPER, 20, 2, 30, 0),
    "One run, no confounding": (Population(0.6, 0.1, delta=0.0), 30, 1, 80, 0),
    "Small B": (WEAK, 30, 2, 60, 60),
    "Small B, δ < 0": (replace(WEAK, B=0.13, delta=-0.45), 20, 3, 40, 40),
}
COLUMNS = {f"power_{method}": method for method in ("kkb", "quiet", "bg", "nc")}
COLUMNS |= {"identified": "δ identified", "specific": "specific", "shared": "shared"}


def findings(result):
    found = {
        f"power_{method}": not covers(rows_of(result, method).loc["AB_product"], 0)
        for method in result.description.methods
    }
    grades = {grade: result.evidence == grade for grade in ("specific", "shared")}
    return found | grades | {"identified": result.identification.verdict == "strong"}


def simulated(study, seed):
    *design, n_background = study
    table = simulate_trials(*design, n_background=n_background, seed=seed)
    extra = {"background": "region*"} if n_background else {}
    methods = ["kkb", "nc", "bg", "quiet"] if n_background else ["kkb", "nc"]
    return findings(cma_neuro.fit(table, methods=methods, seed=seed, **extra))


def compared(planned, found):
    """Each cell holds the planner's figure, then the share of the fits."""
    shares = pd.DataFrame(found).mean()
    cells = {
        label: f"{planned[name]:.2f} / {shares[name]:.2f}" if name in shares else ""
        for name, label in COLUMNS.items()
    }
    return cells | {"Largest gap": (planned[shares.index] - shares).abs().max()}


def power(run, n_studies):
    rows = []
    for name, study in STUDIES.items():
        population, n, runs, trials, regions = study
        sizes = {"n_participants": n, "n_runs": runs, "n_trials": trials, "n_background": regions}
        planned = cma_neuro.plan(population, **sizes).table.iloc[0]
        found = run(partial(simulated, study), range(n_studies))
        rows.append({"Study": name, "Size": f"{n} × {runs} × {trials}"} | compared(planned, found))
    print_table("The planner / full simulation", rows)


def pain():
    return pd.read_csv(Path(os.environ["CMA_NEURO_TEST_DATA"], "botvinik2024/trials.tsv"), sep="\t")


def fit_pain(table):
    """Participants are drawn with replacement, so their runs repeat."""
    options = {"methods": ["kkb", "nc"], "accept": "repeated_trials"}
    return cma_neuro.fit(table, "hot", "nps", "rating", **options)


def resampled_pain(people, n, seed):
    drawn = np.random.default_rng([n, seed]).integers(len(people), size=n)
    tables = [people[index].assign(participant=new) for new, index in enumerate(drawn)]
    return findings(fit_pain(pd.concat(tables, ignore_index=True)))


def real(run, n_studies):
    people, rows = [table for _, table in pain().groupby("participant")], []
    planned = cma_neuro.plan(fit_pain(pain()), n_participants=[6, 10, 15], n_background=0).table
    for n, row in planned.set_index("participants").iterrows():
        found = run(partial(resampled_pain, people, n), range(n_studies // 3))
        rows.append({"Participants": n} | compared(row, found))
    print_table("Heat, the NPS and pain: the planner / draws of real participants", rows)


if __name__ == "__main__":
    run_parts(__doc__, [power, real], 1200)
