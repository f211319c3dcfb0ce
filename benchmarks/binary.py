"""Outcomes such as correct or remembered, where the truth is logistic and the fit is linear.

Usage: python -m benchmarks.binary [--jobs N] [--studies N] [PART ...]

The part real needs the variable CMA_NEURO_TEST_DATA; see benchmarks/real_betas.py.
"""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.optimize import brentq
from scipy.special import expit

import cma_neuro
from benchmarks.measure import print_table, run_parts
from benchmarks.real_betas import covers, planted, random_pair, rows_of
from cma_neuro.simulate import Population, simulate_trials


def logistic_trials(seed, rate, b=0.6, c=0.3, confounding=0.0, size=(40, 3, 40), **options):
    """Trials with a 0/1 outcome, and the true indirect difference in risk.

    The log odds are b × mediator + c × treatment + `confounding` × what the mediator shares with
    the brain, and differ between people by `spread`. `rate` is the share of 1s. The truth is the
    mean of the natural indirect effects under treatment and under control.
    """
    spread, share = options.pop("spread", 0.5), options.pop("share", 0.5)
    variances = (options.pop("a_variance", 0.03), 0, 0)
    linear = Population(0.6, 0, 0, 0.5, variances, variances, (1, 1), share)
    table = simulate_trials(linear, *size, seed=seed, **options)
    rng, person = np.random.default_rng([seed, 1]), table["participant"] - 1
    z, mediator = table["treatment"], table["mediator"]
    rest = rng.normal(0, spread, size[0])[person] + confounding * table["outcome"]
    rest += brentq(lambda x: expit(x + rest + c * z + b * mediator).mean() - rate, -20, 20)
    table["outcome"] = 1 * (rng.random(len(z)) < expit(rest + c * z + b * mediator))

    # Twins of the trials, with the errors of control trials and a fresh A.
    control = z == 0
    rest, untreated = rest[control], mediator[control]
    treated = untreated + rng.normal(linear.A, np.sqrt(2 * variances[0]), len(rest))
    risks = [expit(rest + c * x + b * m).mean() for m in (treated, untreated) for x in (0, 1)]
    return table, np.dot(risks, [0.5, 0.5, -0.5, -0.5])


def logistic_reference(table):
    """The same effect from a logistic regression with an intercept for each participant."""
    table = table.reset_index(drop=True)
    z, mediator = table["treatment"], table["mediator"]
    people = pd.get_dummies(table["participant"], dtype=float)
    design = np.column_stack([z, mediator, people])
    c, b, *intercepts = sm.GLM(table["outcome"], design, sm.families.Binomial()).fit().params
    means = table.groupby(["participant", "run", "treatment"])["mediator"].mean().unstack()
    a = table.join((means[1] - means[0]).rename("a"), on=["participant", "run"])["a"]
    rest, untreated = people @ intercepts, mediator - a * z
    risks = [expit(rest + c * x + b * m).mean() for m in (untreated + a, untreated) for x in (0, 1)]
    return np.dot(risks, [0.5, 0.5, -0.5, -0.5])


def score(case, methods, seed):
    table, truth = logistic_trials(seed, **case)
    background = "region*" if "bg" in methods else ()
    result = cma_neuro.fit(table, methods=methods, background=background, n_boot=400, seed=seed)
    found = {"Truth": 100 * truth}
    if methods == ["kkb"]:
        found["Logistic"] = 100 * logistic_reference(table)
        found["Mean indirect"] = 100 * rows_of(result, "kkb").loc["AB_difference", "estimate"]
    for method in methods:
        row = rows_of(result, method).loc["AB_product"]
        found |= {method: 100 * row["estimate"], f"{method} covers": covers(row, truth)}
    return found


def report(title, cases, methods, run, n_studies):
    rows = [
        {"Study": name}
        | dict(pd.DataFrame(run(partial(score, case, methods), range(n_studies))).mean())
        for name, case in cases.items()
    ]
    print_table(f"{title}: the indirect effect in percentage points", rows, digits=2)


def rates(run, n_studies):
    cases = {f"{rate:.0%}": {"rate": rate} for rate in (0.05, 0.2, 0.5, 0.8, 0.95)}
    cases |= {
        "80%, people far apart, short runs": {"rate": 0.8, "spread": 1.5, "size": (40, 6, 16)},
        "80%, A varies by as much as its size": {"rate": 0.8, "a_variance": 0.2},
        "95%, likewise": {"rate": 0.95, "a_variance": 0.2},
        "50%, B = 1.5": {"rate": 0.5, "b": 1.5},
        "75%, a quarter treated": {"rate": 0.75, "share": 0.25},
        "60%, a quarter treated, C = 2": {"rate": 0.6, "c": 2.0, "share": 0.25},
    }
    report("No confounding", cases, ["kkb"], run, n_studies)


def confounded(run, n_studies):
    shared = {"confounding": 0.8, "a_variance": 0.2, "n_background": 50, "size": (60, 3, 40)}
    cases = {
        f"{rate:.0%}, B = {b}": shared | {"rate": rate, "b": b}
        for rate in (0.5, 0.8, 0.95)
        for b in (0, 0.6)
    }
    cases["60%, C = 2"] = shared | {"rate": 0.6, "c": 2.0}
    report("Confounding", cases, ["kkb", "bg", "nc"], run, n_studies)


def thresholded(rate, seed):
    """Whether a region's real beta is high, with no path to it from the mediator."""
    rng = np.random.default_rng(seed)
    table = planted(*random_pair(rng, 100), 0.0, rng)
    table["outcome"] = table["outcome"].rank(pct=True) > 1 - rate
    result = cma_neuro.fit(table, methods=["kkb", "bg", "nc"], background="[LR]H_*", seed=seed)
    methods = result.description.methods
    return {name: not covers(rows_of(result, name).loc["AB_product"], 0) for name in methods}


def real(run, n_studies):
    rows = [
        {"Rate": f"{rate:.0%}"}
        | dict(pd.DataFrame(run(partial(thresholded, rate), range(n_studies))).mean())
        for rate in (0.5, 0.85)
    ]
    print_table("False positives on real betas", rows, digits=2)


if __name__ == "__main__":
    run_parts(__doc__, [rates, confounded, real], 100)
