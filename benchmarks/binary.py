"""Outcomes such as correct or remembered, where the truth is logistic and the fit is linear.

Usage: python -m benchmarks.binary [--jobs N] [--studies N]
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.optimize import brentq
from scipy.special import expit

import cma_neuro
from benchmarks.measure import run_parts
from benchmarks.scoring import covers, get_effect, tabulate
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


def score_binary(case, seed):
    """The effects are in percentage points."""
    table, truth = logistic_trials(seed, **case)
    methods = ["kkb", "bg", "nc"] if "confounding" in case else ["kkb"]
    background = "region*" if "bg" in methods else "none"
    result = cma_neuro.fit(table, methods=methods, background=background)
    mean_indirect = get_effect(result, "kkb", "AB_difference")["estimate"]
    scores = {"Truth": 100 * truth, "kkb's mean indirect": 100 * mean_indirect}
    for method in methods:
        row = get_effect(result, method)
        scores |= {method: 100 * row["estimate"], f"{method} covers": covers(row, truth)}
    return scores


def coverage(run, n_studies):
    cases = {f"{rate:.0%} yes": {"rate": rate} for rate in (0.05, 0.5, 0.8)}
    cases["95% yes, and A varies much"] = {"rate": 0.95, "a_variance": 0.2}
    confounded = {"confounding": 0.8, "a_variance": 0.2, "n_background": 50, "size": (60, 3, 40)}
    cases["80% yes, with confounding"] = {"rate": 0.8} | confounded
    tabulate("The indirect effect", run, score_binary, cases, n_studies)


if __name__ == "__main__":
    run_parts(__doc__, [coverage], n_studies=100)
