"""How often the checks of a trial table stop a sound study. The target is 1% at most.

Usage: python -m benchmarks.table_checks [--jobs N] [--studies N]
"""

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import run_parts

#: Ways to record a standard normal response `x`, by the name of the column.
SCALES = {
    "beta": lambda x, rng: x,
    "rounded_beta": lambda x, rng: x.round(2),
    "heavy_beta": lambda x, rng: x + rng.standard_t(3, len(x)),
    "signature": lambda x, rng: 1500 + 1200 * x,
    "likert": lambda x, rng: (4 + 1.5 * x).round().clip(1, 7),
    "one_to_nine": lambda x, rng: (6 + 2 * x).round().clip(1, 9),
    "bipolar": lambda x, rng: (1 + 1.5 * x).round().clip(-3, 3),
    "vas": lambda x, rng: (45 + 28 * x).round().clip(0, 100),
    "slider": lambda x, rng: (0.5 * x).clip(-1, 1),
    "rt": lambda x, rng: (0.2 + np.exp(0.5 * x - 0.7)).round(3),
    "rt_ms": lambda x, rng: (500 + 60 * x + rng.exponential(150, len(x))).round(),
    "scr": lambda x, rng: np.maximum(x, 0) ** 2,
    "count": lambda x, rng: rng.poisson(np.exp(0.4 * x)),
    "correct": lambda x, rng: (x > -0.7) * 1,
}


def draw_design(rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    """Draw the labels and the treatment of a study, and the options that they need."""
    shape = rng.choice([5, 12, 24, 40, 80]), rng.choice([1, 2, 4, 6]), rng.choice([12, 24, 40, 72])
    table = pd.DataFrame(
        np.indices(shape).reshape(3, -1).T + 1, columns=["participant", "run", "trial"]
    )
    number, options = table["trial"] - 1, {}
    kind = rng.choice(["random", "fixed", "blocks", "words", "doses", "continuous"])
    table["treatment"] = {
        "random": rng.random(len(table)) < rng.uniform(0.25, 0.5),
        "fixed": rng.permutation(shape[2])[number] % 2,
        "blocks": (number // 6 + table["run"]) % 2,
        "words": rng.integers(3, size=len(table)),
        "doses": rng.choice([0, 1, 3, 9], len(table)),
        "continuous": rng.normal(size=len(table)),
    }[kind] * 1.0
    table["z"] = table["treatment"] / table["treatment"].std()
    if kind == "words":
        table["treatment"] = table["treatment"].map(
            {0: "congruent", 1: "incongruent", 2: "neutral"}
        )
        options["treated"] = "incongruent"
    optional = {
        "onset": 8.0 * number + rng.uniform(0, rng.choice([0, 4]), len(table)),
        "duration": rng.uniform(1, rng.choice([1, 3]), len(table)),
        "block": number // 6,
        "stimulus": rng.integers(shape[2], size=len(table)),
        "age": rng.integers(18, 80, shape[0])[table["participant"] - 1],
        "hand": rng.choice(["left", "right"], len(table)),
    }
    table = table.assign(**{name: x for name, x in optional.items() if rng.random() < 0.5})
    options["covariates"] = [name for name in ("age", "hand") if name in table]
    return table, options


def draw_study(seed: int) -> tuple[pd.DataFrame, dict]:
    """Draw a study with nothing amiss, on scales and in a layout that people use."""
    rng = np.random.default_rng(seed)
    table, options = draw_design(rng)
    z, runs = table.pop("z"), table.groupby(["participant", "run"]).ngroup()

    def noise() -> np.ndarray:
        return 0.8 * rng.normal(size=len(table)) + 0.4 * rng.normal(size=runs.max() + 1)[runs]

    mediator = 0.3 * (z - z.mean()) + noise()
    outcome = rng.choice([0, 0.4]) * mediator + noise()
    mediator_scale, outcome_scale = rng.choice(list(SCALES)[:4]), rng.choice(list(SCALES))
    table["region"] = SCALES[mediator_scale](mediator, rng)
    table[outcome_scale] = SCALES[outcome_scale](outcome, rng)
    table[outcome_scale] = table[outcome_scale].mask(rng.random(len(table)) < rng.choice([0, 0.1]))
    if table["run"].max() == 1:
        table = table.drop(columns="run")
    if rng.random() < 0.3:
        table = table.drop(columns="trial")
    if rng.random() < 0.2:
        table = table.sample(frac=1, random_state=seed)
    return table, options | {"mediator": "region", "outcome": outcome_scale}


def find_stop(seed: int) -> str:
    """Give the message with which the fit is refused; "" if it runs."""
    table, options = draw_study(seed)
    try:
        cma_neuro.fit(table, methods="kkb", **options)
    except cma_neuro.CmaError as error:
        return f"Study {seed}: {error}"
    return ""


def stops(run, n_studies):
    messages = [message for message in run(find_stop, range(n_studies)) if message]
    print(*messages, f"{len(messages)} of {n_studies} sound studies were stopped.", sep="\n")


if __name__ == "__main__":
    run_parts(__doc__, [stops], n_studies=300)
