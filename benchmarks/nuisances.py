"""False positives, coverage and error of five methods under what real brains add to the model.

Usage: python -m benchmarks.nuisances [--jobs N] [--studies N] [PART ...]

The slower methods, bg and h (with 40 replicates), are fitted in the first eighth of the studies.
"""

import sys
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import print_table, run_parts
from benchmarks.real_betas import A, covers, planted, random_pair, root_mean_square, rows_of
from benchmarks.scanning import scanned_betas
from cma_neuro.simulate import Nuisances, Population, Scanner, simulate_trials
from cma_neuro.simulate.trial_tables import draw_blocks

SIZE = (60, 4, 80)
NULL = Population(0.5, 0.0, 0.5, 0.45, (0.08, 0, 0.03), (0.08, 0, 0.03), (1.6, 1.6), 0.3)
STRONG = replace(NULL, A=1.0, C=1.0)
GAIN, SHARED = {"gain": (0.3, 0.1)}, {"shared_response": (0.2, 0.1)}
BLOCKS = {"block_length": 8, "autocorrelation": 0.3}
OTHERS = {"fading": 0.15, "group_difference": 0.5, "noise_spread": 0.35, "bad_runs": 0.03}
#: The population, what is planted, and whether nc is given the 60 background regions.
SETTINGS = {
    "nothing": (NULL, {}, False),
    "nothing, with background": (NULL, {}, True),
    "gain": (STRONG, GAIN, True),
    "gain, on the noise too": (STRONG, GAIN | {"gain_on_noise": True}, True),
    "shared response": (NULL, SHARED, True),
    "gain and shared response": (STRONG, GAIN | SHARED, True),
    "fading": (STRONG, {"fading": 0.15}, False),
    "two groups": (NULL, {"group_difference": 0.5}, False),
    "blocks": (NULL, BLOCKS, False),
    "unequal noise": (NULL, {"noise_spread": 0.35}, False),
    "very unequal noise": (NULL, {"noise_spread": 0.5}, False),
    "bad runs": (NULL, {"bad_runs": 0.03}, False),
    "all at once": (STRONG, GAIN | SHARED | BLOCKS | OTHERS, True),
    "gain, no background": (STRONG, GAIN, False),
    "shared response, no background": (NULL, SHARED, False),
}
METHODS = ["nc", "h", "bg", "kkb"]


def study(name, n_studies, seed):
    population, added, has_background = SETTINGS[name]
    with_slow = seed < n_studies // 8 and not name.endswith("background")
    size = {"n_background": 60 * (has_background or with_slow), "nuisances": Nuisances(**added)}
    trials = simulate_trials(population, *SIZE, seed=seed, **size)
    background, rows = "region*" if has_background else "none", []
    for b in (0.0, 0.5):
        table = trials.assign(outcome=trials["outcome"] + b * trials["mediator"])
        fit = partial(cma_neuro.fit, table, covariates=["group"] * ("group" in table), seed=seed)
        results = [fit(methods=["nc", "kkb"], background=background)]
        if with_slow:
            results += [fit(methods="bg", background="region*"), fit(methods="h", n_boot=40)]
        rows += [row for result in results for row in scores(result, population.A, b)]
        if b == 0 and name.endswith("no background") and rows[0]["missed"]:
            codes = set(results[0].notices["code"])
            rows[0]["warned"] = bool({"gain", "identification_none"} & codes)
    return pd.DataFrame(rows)


def scores(result, a, b):
    for row in result.estimates.query("parameter == 'AB_product'").itertuples():
        yield {
            "method": row.method,
            "b": b,
            "missed": not row.ci_lower <= a * b <= row.ci_upper,
            "error": row.estimate - a * b,
            "warned": np.nan,
        }


def summary(name, results):
    null, real = (results[results["b"] == b].groupby("method") for b in (0, 0.5))
    missed, covered = null["missed"].mean(), 1 - real["missed"].mean()
    rmse = real["error"].apply(root_mean_square)
    cells = {
        method: f"{missed[method]:.1%}, {covered[method]:.2f}" if method in missed else ""
        for method in METHODS
    }
    return {
        "Planted": name,
        **cells,
        "RMSE of nc": rmse["nc"],
        "Warned": results["warned"].astype(float).mean(),
    }


def nuisances(run, n_studies, names=SETTINGS):
    rows = []
    for name in names:
        rows.append(
            summary(name, pd.concat(run(partial(study, name, n_studies), range(n_studies))))
        )
        print(rows[-1], file=sys.stderr, flush=True)
    print_table(f"False positives, and coverage at B = 0.5; {n_studies} studies each", rows)


def scanned_run(glm, alternating, n_studies, seed):
    """One run of every study, in blocks and with the same A throughout. One design serves all."""
    rng, n_trials = np.random.default_rng([40, seed]), SIZE[2]
    treated = draw_blocks([n_trials], 8, 0.5, rng) > 0
    if alternating:
        treated = np.arange(n_trials) // 8 % 2 > 0
    first, second = rng.standard_normal((2, n_trials, n_studies))
    errors = np.hstack([first, NULL.delta * first + np.sqrt(1 - NULL.delta**2) * second])
    direct = NULL.C + rng.normal(0, 0.17, n_studies)
    effects = np.outer(treated, np.append(np.full(n_studies, NULL.A), direct))
    betas = scanned_betas(effects + errors, treated, Scanner(noise=1.0), rng, glm)
    return np.column_stack([treated, betas])


def blocks(run, n_studies):
    labels = pd.MultiIndex.from_product(map(range, SIZE), names=["participant", "run", "trial"])
    rows = []
    for glm, alternating in product(("lsa", "lss"), (False, True)):
        betas = np.vstack(run(partial(scanned_run, glm, alternating, n_studies), range(240)))
        tables = (
            labels.to_frame(index=False).assign(
                treatment=betas[:, 0], mediator=betas[:, study], outcome=betas[:, n_studies + study]
            )
            for study in range(1, n_studies + 1)
        )
        found = pd.DataFrame(run(verdicts_above_none, tables)).mean()
        order = "alternating" if alternating else "shuffled"
        rows.append({"Trial model": glm.upper(), "Blocks": order} | dict(found))
    print_table(f"Verdicts above none where A is constant, {n_studies} studies each", rows)


def verdicts_above_none(table):
    return {"nc": cma_neuro.fit(table, methods="nc", n_boot=300).identification.verdict != "none"}


def real_study(a_variance, has_background, seed):
    rng = np.random.default_rng([50, seed])
    table = planted(*random_pair(rng, 60 * has_background), 0.3, rng, a_variance)
    background = "[LR]H_*" if has_background else "none"
    result = cma_neuro.fit(table, methods=["nc"], background=background, seed=seed)
    return {
        f"nc covers {name}": covers(rows_of(result, "nc").loc[parameter], truth)
        for name, parameter, truth in (("B", "B", 0.3), ("AB", "AB_product", 0.3 * A))
    }


def real(run, n_studies):
    rows = [
        {"Variance of A": variance, "Background regions": 60 * has_background}
        | dict(
            pd.DataFrame(
                run(partial(real_study, variance, has_background), range(n_studies))
            ).mean()
        )
        for variance, has_background in ((0.0, False), (0.08, False), (0.08, True))
    ]
    print_table(f"B = 0.3 between random regions of real betas, {n_studies} pairs each", rows)


def searched_study(case, seed):
    """One mediator and 59 bystanders, of which the first 29 have A = 0 unless there is gain."""
    gain = case != "half with A = 0"
    size = {"n_bystanders": 59, "nuisances": Nuisances(**GAIN if gain else {}), "seed": [60, seed]}
    population = replace(STRONG, B=0.8)
    trials = simulate_trials(population, *SIZE, **size)
    if not gain:  # they do act on the outcome, so only their A keeps them from being mediators
        silent = [f"bystander{number}" for number in range(1, 30)]
        trials[silent] = trials[silent].sub(population.A * trials["treatment"], axis=0)
        trials["outcome"] += 0.8 * trials["bystander1"]
    background = "all" if case == "under gain" else "none"
    result = cma_neuro.fit(trials, mediator="all", methods="nc", background=background, n_boot=200)
    found = result.estimates.query("parameter == 'AB_product' and p_fdr <= 0.05")["mediator"]
    return {
        "Power": "mediator" in set(found),
        "False discovery rate": (found != "mediator").sum() / max(len(found), 1),
    }


def search(run, n_studies):
    rows = [
        {"Bystanders": case}
        | dict(pd.DataFrame(run(partial(searched_study, case), range(n_studies))).mean())
        for case in ("half with A = 0", "under gain", "under gain, no background")
    ]
    print_table(f"A search of 60 regions by nc, {n_studies} studies each", rows)


if __name__ == "__main__":
    run_parts(__doc__, [nuisances, blocks, real, search], n_studies=400)
