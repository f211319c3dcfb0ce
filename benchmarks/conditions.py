"""The check that B is the same in both conditions: its false alarms and its power.

Usage: python -m benchmarks.conditions [--jobs N] [--studies N]
"""

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import run_parts
from benchmarks.scoring import tabulate

CASES = {
    "One B, δ = 0.6": {"delta": 0.6},
    "The same, and twice the mediator's noise when treated": {"delta": 0.6, "noise": (2, 1)},
    "B is 0.3 larger when treated": {"gap": 0.3},
    "The same, and twice the mediator's noise": {"gap": 0.3, "noise": (2, 1)},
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


def score_warning(case, seed):
    result = cma_neuro.fit(trials(seed, **case), methods="kkb")
    p_values = result.b_by_condition.set_index("label")["p_value"]
    return {"Warns": p_values["beyond_noise"] < 0.01, "Plain test": p_values["difference"] < 0.01}


def alarms(run, n_studies):
    tabulate("The share of studies with a warning", run, score_warning, CASES, n_studies)


if __name__ == "__main__":
    run_parts(__doc__, [alarms], n_studies=200)
