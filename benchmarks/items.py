"""Stimuli as a sample: the false positives that it prevents.

Usage: python -m benchmarks.items [--jobs N] [--studies N]
"""

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import run_parts
from benchmarks.scoring import get_effect, tabulate

NULL_CASES = {
    "No A; 16 stimuli in each condition": {"a": 0},
    "No A; 4 stimuli in each, shown 4 times": {"a": 0, "n_stimuli": 8, "repeats": 4},
    "No A; each person sees 32 of 200": {"a": 0, "n_stimuli": 200, "n_seen": 32},
    "No A; stimuli in both conditions, each with its own A": {"a": 0, "crossed": True},
    "No B; stimuli move the outcome too": {"b": 0, "on_outcome": 1},
    "No B; the same, and 32 of 200": {"b": 0, "on_outcome": 1, "n_stimuli": 200, "n_seen": 32},
}


def trials(
    seed,
    a=0.5,
    b=0.5,
    spread=0.5,
    on_outcome=0,
    n_stimuli=32,
    n_seen=None,
    repeats=1,
    crossed=False,
):
    """24 people in 2 runs. The stimuli move the mediator, with the standard deviation `spread`.

    They move the outcome directly by `on_outcome` times that. Each is in one condition, or if
    `crossed` in either by turns, with an effect of the treatment of its own.
    """
    rng, n_people = np.random.default_rng(seed), 24
    n_pairs = (n_seen or n_stimuli) // 2
    pairs = np.array([rng.permutation(n_stimuli // 2)[:n_pairs] for _ in range(n_people)])
    item = np.tile(2 * pairs[..., None] + [0, 1], (1, repeats, 1)).reshape(n_people, 2, -1)
    participant, run, _ = np.indices(item.shape)
    z = (item + crossed * participant) % 2
    level, slope = rng.normal(0, spread, (2, n_stimuli))[:, item]
    own = level + crossed * slope * (z - 0.5)
    paths = np.reshape([a, b, 0.3], (3, 1, 1, 1)) + rng.normal(0, 0.15, (3, n_people, 1, 1))
    mediator = paths[0] * z + own + rng.normal(size=z.shape)
    outcome = paths[2] * z + paths[1] * mediator + on_outcome * own + rng.normal(size=z.shape)
    columns = {"participant": participant, "run": run, "stim_file": item}
    columns |= {"treatment": z, "mediator": mediator, "outcome": outcome}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def score_items(case, seed):
    table = trials(seed, **case)
    return {
        name: get_effect(cma_neuro.fit(table, methods="kkb", items=items), "kkb")["p_value"] < 0.05
        for name, items in (("With items", "stim_file"), ("Without", "none"))
    }


def false_positives(run, n_studies):
    tabulate("False positives in A × B", run, score_items, NULL_CASES, n_studies)


if __name__ == "__main__":
    run_parts(__doc__, [false_positives], n_studies=300)
