"""Bias, RMSE, coverage and false positives of every method, and how often δ is called identified.

Usage: python -m benchmarks.accuracy [--jobs N] [--studies N] [PART ...]

h, m and h-ts get their intervals from 100 replicates in the first fifth of the studies, since
they cost a thousand times as much. All else uses 1,000 replicates in every study.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import print_table, run_parts
from benchmarks.scanning import scanned_betas
from cma_neuro.config.methods import METHODS
from cma_neuro.simulate import FMRI_LIKE, PAPER, Scanner, simulate_trials

QUICK, SLOW = ["nc", "ts", "kkb", "bk"], ["h", "m", "h-ts"]
#: The population, then participants, runs and trials.
SETTINGS = {
    "paper": (PAPER, 50, 4, 100),
    "fMRI-like": (FMRI_LIKE, 96, 4, 90),
    "30 participants": (FMRI_LIKE, 30, 4, 90),
    "B = 0": (replace(FMRI_LIKE, B=0.0, delta=0.45), 96, 4, 90),
    "heavy tails": (replace(FMRI_LIKE, error_df=5), 96, 4, 90),
    "unequal runs": (FMRI_LIKE, 96, (1, 6), 90),
    "two levels": (FMRI_LIKE, 96, 1, 90),
    "A with C, between": (replace(FMRI_LIKE, a_c_correlation=(-0.8, 0.0)), 96, 4, 90),
    "A with C, both levels": (replace(FMRI_LIKE, a_c_correlation=(-0.6, -0.6)), 96, 4, 90),
    "A constant": (replace(FMRI_LIKE, psi2=(0, 0.02, 0.02), lambda2=(0, 0.02, 0.03)), 96, 4, 90),
}


def score(result, truth):
    table = result.estimates[result.estimates["parameter"].isin(["delta", "AB_product"])]
    true = table["parameter"].map(truth)
    has_interval = table["ci_lower"].notna()
    return table[["method", "parameter"]].assign(
        error=table["estimate"] - true,
        covered=((table["ci_lower"] <= true) & (true <= table["ci_upper"]))
        .where(has_interval)
        .astype(float),
        significant=(table["p_value"] < 0.05).where(has_interval).astype(float),
    )


def draw(name, seed):
    population, *size = SETTINGS[name]
    return simulate_trials(
        population, *size, vary_trials=True, seed=[list(SETTINGS).index(name), seed]
    )


def table_study(name, n_studies, seed):
    population, trials = SETTINGS[name][0], draw(name, seed)
    quick = cma_neuro.fit(trials, methods=QUICK, seed=seed)
    slow = cma_neuro.fit(trials, methods=SLOW, seed=seed, n_boot=100 * (seed < n_studies // 5))
    oracle = cma_neuro.fit(trials, methods="delta", delta=population.delta, seed=seed)
    return pd.concat(score(each, population.truth) for each in (quick, slow, oracle))


def summarise(label, results, truth):
    for method in (name for name in METHODS if name in set(results["method"])):
        indirect, delta = (
            results[(results["method"] == method) & (results["parameter"] == name)]
            for name in ("AB_product", "delta")
        )
        estimated = method not in ("delta", "kkb", "bk")
        yield {
            "Setting": label,
            "Method": method,
            "Bias of AB": indirect["error"].mean(),
            "RMSE": np.sqrt((indirect["error"] ** 2).mean()),
            "Coverage": indirect["covered"].mean(),
            "False positives": indirect["significant"].mean()
            if truth["AB_product"] == 0
            else np.nan,
            "Bias of δ": delta["error"].mean() if estimated else np.nan,
            "Coverage of δ": delta["covered"].mean() if estimated else np.nan,
        }


def tables(run, n_studies, names=SETTINGS):
    rows = []
    for name in names:
        results = pd.concat(run(partial(table_study, name, n_studies), range(n_studies)))
        rows += summarise(name, results, SETTINGS[name][0].truth)
    print_table(f"Trial tables, {n_studies} studies each", rows)


def quick_study(name, seed):
    result = cma_neuro.fit(draw(name, seed), methods=["nc"], seed=seed)
    return score(result, SETTINGS[name][0].truth).assign(verdict=result.identification.verdict)


def noise_corrected(run, n_studies):
    """The rows of `tables` for nc alone, with nc's verdicts."""
    rows = []
    for name, (population, *_) in SETTINGS.items():
        results = pd.concat(run(partial(quick_study, name), range(n_studies)))
        shares = {each: (results["verdict"] == each).mean() for each in ("strong", "weak", "none")}
        rows += [row | shares for row in summarise(name, results, population.truth)]
    print_table(f"nc, {n_studies} studies each", rows)


def wild_study(name, seed):
    population, *size = SETTINGS[name]
    trials = simulate_trials(population, *size, seed=[20, seed])
    return score(
        cma_neuro.fit(trials, methods=["nc", "ts"], bootstrap="wild", n_boot=500, seed=seed),
        population.truth,
    )


def wild(run, n_studies):
    rows = []
    for name in ("paper", "30 participants", "B = 0"):
        results = pd.concat(run(partial(wild_study, name), range(n_studies)))
        rows += summarise(name, results, SETTINGS[name][0].truth)
    print_table(f"The wild bootstrap, {n_studies} studies with 500 replicates", rows)


def scanned_participant(name, n_studies, participant):
    """One participant of every study. They share timing and motion, so one design serves all."""
    population, _, n_runs, n_trials = SETTINGS[name]
    rng = np.random.default_rng([30, list(SETTINGS).index(name), participant])
    n_runs = n_runs if isinstance(n_runs, int) else int(rng.integers(n_runs[0], n_runs[1] + 1))
    # Each study draws spare trials, and fills the shared sequence of conditions from them.
    tables = []
    drawn = simulate_trials(population, n_studies, n_runs, 4 * n_trials, seed=rng)
    for number, pool in drawn.groupby("run"):
        treated = rng.permutation(n_trials) < round(population.treated_share * n_trials)
        amplitudes = np.empty((n_trials, n_studies, 2))
        for level in (0, 1):
            chosen = (
                pool[pool["treatment"] == level]
                .groupby("participant")
                .head(np.sum(treated == level))
            )
            amplitudes[treated == level] = (
                chosen[["mediator", "outcome"]].to_numpy().reshape(n_studies, -1, 2).swapaxes(0, 1)
            )
        betas = scanned_betas(amplitudes.reshape(n_trials, -1), treated, Scanner(noise=0.5), rng)
        tables.append(
            np.column_stack([np.full((n_trials, 2), [participant, number]), treated, betas])
        )
    return np.vstack(tables)


def bold(run, n_studies):
    rows, methods = [], ["nc", "kkb"]
    for name, (population, n_participants, *_) in list(SETTINGS.items())[:7]:
        betas = np.vstack(run(partial(scanned_participant, name, n_studies), range(n_participants)))
        results = []
        for study in range(n_studies):
            columns = betas[:, [0, 1, 2, 3 + 2 * study, 4 + 2 * study]]
            trials = pd.DataFrame(
                columns, columns=["participant", "run", "treatment", "mediator", "outcome"]
            )
            trials["trial"] = trials.index
            results.append(
                score(cma_neuro.fit(trials, methods=methods, seed=study), population.truth)
            )
        rows += summarise(name, pd.concat(results), population.truth)
    print_table(f"From BOLD series through the trial model, {n_studies} studies each", rows)


if __name__ == "__main__":
    run_parts(__doc__, [noise_corrected, tables, bold, wild], n_studies=500)
