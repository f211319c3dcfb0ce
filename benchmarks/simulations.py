"""The methods and the planner on simulated trial tables.

Usage: python -m benchmarks.simulations [--jobs N] [--studies N] [PART ...]
"""

from dataclasses import replace

import cma_neuro
from benchmarks.measure import print_table, run_parts
from benchmarks.scoring import covers, get_effect, score_search, tabulate
from cma_neuro.simulate import FMRI_LIKE, PAPER, Nuisances, Population, simulate_trials


def score_model(setting, seed):
    """h and m get no intervals, which would take most of the time."""
    population, *size = setting
    truth = population.truth["AB_product"]
    table = simulate_trials(population, *size, vary_trials=True, seed=[1, seed])
    result = cma_neuro.fit(table, methods=["nc", "ts", "kkb"], seed=seed)
    slow = cma_neuro.fit(table, methods=["h", "m"], n_boot=0)
    scores = {f"{x}: bias": get_effect(slow, x)["estimate"] - truth for x in ("h", "m")}
    for method in result.description.methods:
        effect = get_effect(result, method)
        scores[f"{method}: bias"] = effect["estimate"] - truth
        scores[f"{method}: coverage"] = covers(effect, truth)
    return scores | {"strong": result.identification.verdict == "strong"}


def model(run, n_studies):
    cases = {
        "The paper's": (PAPER, 50, 4, 100),
        "Like fMRI": (FMRI_LIKE, 96, 4, 90),
        "30 participants": (FMRI_LIKE, 30, 4, 90),
        "B = 0, δ = 0.45": (replace(FMRI_LIKE, B=0.0, delta=0.45), 96, 4, 90),
        "A and C correlate": (replace(FMRI_LIKE, a_c_correlation=(-0.6, -0.6)), 96, 4, 90),
    }
    tabulate("A × B where the model holds", run, score_model, cases, n_studies)


def score_nuisances(setting, seed):
    added, n_background = setting
    population = Population(1, 0, 1, 0.45, (0.08, 0, 0.03), (0.08, 0, 0.03), (1.6, 1.6), 0.3)
    table = simulate_trials(
        population, 60, 4, 80, n_background=n_background, nuisances=Nuisances(**added), seed=seed
    )
    background = "region*" if n_background else "none"
    result = cma_neuro.fit(table, background=background, seed=seed)
    scores = {x: not covers(get_effect(result, x), 0) for x in result.description.methods}
    nc = get_effect(result, "nc")
    scores["Width of nc"] = nc["ci_upper"] - nc["ci_lower"]
    return scores | {"specific or shared": result.evidence in ("specific", "shared")}


def nuisances(run, n_studies):
    gain = {"gain": (0.3, 0.1), "shared_response": (0.2, 0.1)}
    blocks = {"block_length": 8, "autocorrelation": 0.3}
    noise = {"fading": 0.15, "noise_spread": 0.5, "bad_runs": 0.03}
    cases = {
        "Nothing": ({}, 0),
        "Fading, unequal noise and bad runs": (noise, 0),
        "Blocks": (blocks, 0),
        "Gain and a shared response": (gain, 0),
        "The same, with 60 background regions": (gain, 60),
        "All at once, with them": (gain | blocks | noise, 60),
    }
    tabulate("False positives in A × B", run, score_nuisances, cases, n_studies)


def score_bystanders(n_participants, seed):
    """The bystanders respond to the task and share activity with the outcome."""
    table = simulate_trials(FMRI_LIKE, n_participants, n_bystanders=99, seed=[n_participants, seed])
    return score_search(cma_neuro.fit(table, mediator="all", n_boot=0))


def search(run, n_studies):
    cases = {"96 participants": 96, "30 participants": 30}
    tabulate("One mediator among 100 regions", run, score_bystanders, cases, n_studies)


def score_power(study, seed):
    population, *size, n_background = study
    table = simulate_trials(population, *size, n_background=n_background, seed=seed)
    result = cma_neuro.fit(table, background="region*" if n_background else "none", seed=seed)
    scores = {
        f"power_{method}": not covers(get_effect(result, method), 0)
        for method in result.description.methods
    }
    scores["identified"] = result.identification.verdict == "strong"
    return scores | {grade: result.evidence == grade for grade in ("specific", "shared")}


def planner(run, n_studies):
    cases = {
        "Like fMRI, small": (FMRI_LIKE, 15, 3, 60, 0),
        "Like fMRI, larger": (replace(FMRI_LIKE, B=0.45), 50, 4, 60, 0),
        "The paper's": (PAPER, 20, 2, 30, 0),
        "Small B, with a background": (Population(0.5, 0.06, 0.2, 0.45), 30, 2, 60, 60),
    }
    rows = []
    for name, (population, people, runs, trials, regions) in cases.items():
        plan = cma_neuro.plan(
            population, n_participants=people, n_runs=runs, n_trials=trials, n_background=regions
        )
        shares = plan.table.filter(regex="power|identified|specific|shared")
        rows.append({"Case": name} | dict(shares.iloc[0]))
    print_table("What the planner expects", rows)
    tabulate("What the fits find", run, score_power, cases, n_studies)


if __name__ == "__main__":
    run_parts(__doc__, [model, nuisances, search, planner], n_studies=200)
