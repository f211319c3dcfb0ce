"""The check that B is the same in both conditions: its false alarms and its power.

Usage: python -m benchmarks.conditions [--jobs N] [--studies N]
"""

from functools import partial

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import print_table, run_parts
from cma_neuro.group.checks.diagnostics import WARNING_P

CASES = {
    "One B": {},
    "δ = 0.6": {"delta": 0.6},
    "Twice the mediator's noise when treated": {"noise": (2, 1)},
    "δ = 0.6, and twice the mediator's noise": {"delta": 0.6, "noise": (2, 1)},
    "δ = 0.6, and 5% more of the mediator's noise": {"delta": 0.6, "noise": (1.05, 1)},
    "δ = 0.6, and 1.5 times the outcome's noise": {"delta": 0.6, "noise": (1, 1.5)},
    "δ = 0.6, and extra noise in both": {"delta": 0.6, "noise": (1.5, 1.5), "shared": False},
    "A dose that acts in a curve": {"dose": True},
    "6 participants, δ = 0.6": {"n": 6, "delta": 0.6},
    "B is 0.15 larger when treated": {"gap": 0.15},
    "B is 0.3 larger when treated": {"gap": 0.3},
    "B is 0.3 larger, δ = 0.6": {"gap": 0.3, "delta": 0.6},
    "B is 0.3 larger, twice the mediator's noise": {"gap": 0.3, "noise": (2, 1)},
    "B grows by 0.15 with each unit of a dose": {"gap": 0.15, "dose": True},
}


def trials(seed, n=30, gap=0.0, delta=0.0, noise=(1, 1), shared=True, dose=False):
    """3 runs of 40 trials, 30% of them treated, with B = 0.5 + gap × treatment.

    Treated trials have `noise` times the errors. Unless `shared`, the addition is independent.
    """
    rng, shape = np.random.default_rng(seed), (n, 3, 40)
    z = rng.normal(size=shape) if dose else 1.0 * (rng.random(shape) < 0.3)
    a, b, c = 0.5 + rng.normal(0, 0.2, (3, n, 1, 1)) + rng.normal(0, 0.15, (3, n, 3, 1))
    errors = np.moveaxis(rng.multivariate_normal([0, 0], [[1, delta], [delta, 1]], shape), -1, 0)
    factor = np.where(z > 0, np.reshape(noise, (2, 1, 1, 1)), 1)
    extra = rng.normal(size=errors.shape) * np.sqrt(factor**2 - 1)
    errors = errors * factor if shared else errors + extra
    response = np.exp(z) if dose else z
    mediator = a * response + errors[0]
    outcome = c * response + (b + gap * z) * mediator + errors[1]
    participant, run, _ = np.indices(shape)
    columns = {"treatment": z, "mediator": mediator, "outcome": outcome}
    columns |= {"participant": participant, "run": run}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def tests(case, seed):
    table = cma_neuro.fit(trials(seed, **case), methods="kkb", n_boot=0).b_by_condition
    p_values = table.set_index("label")["p_value"]
    return {
        "Warns": p_values["beyond_noise"] < WARNING_P,
        "Plain test": p_values["difference"] < WARNING_P,
    }


def alarms(run, n_studies):
    rows = [
        {"Truth": name} | dict(pd.DataFrame(run(partial(tests, case), range(n_studies))).mean())
        for name, case in CASES.items()
    ]
    print_table("The share of studies with a warning", rows)


if __name__ == "__main__":
    run_parts(__doc__, [alarms], 200)
