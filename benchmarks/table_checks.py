"""How often the checks of a trial table stop a sound study, and what they cost.

Usage: python -m benchmarks.table_checks [STUDIES]

The targets are that at most 1% of sound studies are stopped, and that the checks take at most a
tenth of the time of a fit with its tables. CMA_NEURO_TEST_DATA adds the public tables.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import cma_neuro
from cma_neuro.group.trials.trials import Trials
from cma_neuro.settings import MediationSettings
from cma_neuro.simulate import simulate_trials

MOST_STOPPED, MOST_TIME = 0.01, 0.1
QUICK = {"methods": "kkb", "n_boot": 0}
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
#: The public tables' questions. botvinik2024 has five runs twice, under two participants.
PUBLIC = [
    ("bauer2006/example.tsv", "x", "m", "y", {"participant": "id"}),
    ("bauer2006/moderated.tsv", "X", "M", "Y", {"participant": "L2id", "moderator": "mod"}),
    ("botvinik2024/trials.tsv", "hot", "nps", "rating", {"covariates": "cue_high"}),
    ("cooper2020/trials.tsv", "valence", "all", "detail", {"treated": "Negative"}),
    ("cooper2020/trials.tsv", "valence", "LH_AMYG", "colour_error", {"treated": "Negative"}),
    ("fleming2018/trials_post.tsv", "postcoh", "all", "confidence", {}),
    ("fleming2018/trials_post.tsv", "precoh", "pMFC", "response_time", {}),
    ("fleming2018/trials_post.tsv", "precoh", "pMFC", "accuracy", {}),
    ("studyforrest/trials.tsv.gz", "loudness", "A1", "STS", {"background": "shen*"}),
]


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


def find_stop(table: pd.DataFrame | Path, **options) -> str:
    """Give the message with which the fit is refused; "" if it runs."""
    try:
        cma_neuro.fit(table, **QUICK | options)
    except cma_neuro.CmaError as error:
        return str(error)
    return ""


def time_checks(n_participants: int, n_regions: int) -> float:
    """Measure the checks' share of the CPU time of a default fit and its summary."""
    table = simulate_trials(
        n_participants=n_participants, n_runs=4, n_trials=90, n_background=n_regions
    )
    table.insert(2, "trial", table.index % 90)
    background = "all" if n_regions else "none"
    trials = Trials(table, MediationSettings(background=background), "the table")
    trials.layout.find_far_out(trials.mediators)  # the fit needs that in any case
    start = time.process_time()
    trials.notices(trials.mediators)
    checked = time.process_time()
    str(cma_neuro.fit(table, background=background))
    return (checked - start) / (time.process_time() - checked)


def main(n_studies: int = 300) -> bool:
    stopped = 0
    for seed in range(n_studies):
        table, options = draw_study(seed)
        if message := find_stop(table, **options):
            stopped += 1
            print(f"Study {seed}: {message}")
    print(f"{stopped} of {n_studies} sound studies were stopped.")
    if folder := os.environ.get("CMA_NEURO_TEST_DATA"):
        for name, treatment, mediator, outcome, options in PUBLIC:
            question = {"treatment": treatment, "mediator": mediator, "outcome": outcome}
            message = find_stop(Path(folder, name), **question, **options)
            print(f"{name}, {mediator} and {outcome}: {message or 'runs'}")
    shares = {size: time_checks(*size) for size in ((30, 0), (96, 400))}
    for (n_participants, n_regions), share in shares.items():
        print(f"{n_participants} x 4 x 90 trials, {n_regions} regions: {share:.1%} of the time")
    return stopped <= MOST_STOPPED * n_studies and max(shares.values()) <= MOST_TIME


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
