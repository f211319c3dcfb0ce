"""The grades of evidence: how often each is given where the truth is planted, and where they fail.

Usage: python -m benchmarks.grades [--jobs N] [--studies N] [PART ...]

Paths are planted in real betas; see benchmarks/real_betas.py.
"""

from functools import partial

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.background import B, closest_partners, mirrored
from benchmarks.known_answers import GRADES, METHODS
from benchmarks.measure import print_table, run_parts
from benchmarks.real_betas import A, betas, planted, random_pair, rows_of


def any_pair(rng, b=0.0, n_regions=202, accept=lambda *pair: True):
    return planted(*random_pair(rng, n_regions, accept), b, rng)


def regions_of(table):
    return list(table.filter(regex="^[LR]H_"))


def attention(rng, n_others):
    """One factor scales, trial by trial, the responses of the pair and of some other regions."""
    table = any_pair(rng)
    scaled = ["mediator", "outcome", *regions_of(table)[:n_others]]
    noise = table.groupby(["participant", "run"])[scaled].std().mean().to_numpy()
    responses = rng.uniform(0.7, 2, len(scaled)) * noise
    table[scaled] += np.outer(rng.normal(1, 0.35, len(table)), responses)
    return table


def closest_partner(rng):
    outcome = rng.choice(betas()[1].columns)
    pair = closest_partners()[outcome], outcome
    return planted(pair, betas()[1].columns.difference(pair), 0.0, rng)


def reversed_direction(rng):
    table = any_pair(rng)
    return table.assign(mediator=table["mediator"] + B * table["outcome"])


def brain_wide_effect(rng, b):
    table = any_pair(rng, b)
    table[regions_of(table)] += A * table[["treatment"]].to_numpy()
    return table


def driving_mediator(rng, n_driven):
    """The mediator drives some regions, and acts on the outcome only through their mean."""
    table = any_pair(rng)
    driven = regions_of(table)[:n_driven]
    table[driven] += table[["mediator"]].to_numpy()
    return table.assign(outcome=table["outcome"] + B * table[driven].mean(axis=1))


def noisy_mediator(rng):
    """Half of its variance is noise that does not reach the outcome."""
    table = any_pair(rng, B)
    spread = table.groupby(["participant", "run"])["mediator"].std().mean()
    return table.assign(mediator=table["mediator"] + rng.normal(0, spread, len(table)))


TARGETS = {
    "B = 0, random pairs": any_pair,
    "B = 0, attention on 4 other regions": partial(attention, n_others=4),
    "B = 0, attention on 10": partial(attention, n_others=10),
    "B = 0, the outcome's closest partner": closest_partner,
    "B = 0, attention on the pair alone": partial(attention, n_others=0),
    "B = 0, the outcome drives the mediator": reversed_direction,
    f"B = {B}": partial(any_pair, b=B),
}
LIMITS = {
    "B = 0, mirror images": partial(any_pair, accept=mirrored),
    "B = 0, the treatment moves every region": partial(brain_wide_effect, b=0.0),
    "B = 0, an atlas of 48 regions": partial(any_pair, n_regions=46),
    f"B = {B}, the treatment moves every region": partial(brain_wide_effect, b=B),
    f"B = {B}, an atlas of 48 regions": partial(any_pair, b=B, n_regions=46),
    f"B = {B}, through 20 regions that the mediator drives": partial(driving_mediator, n_driven=20),
    f"B = {B}, half of the mediator is noise": noisy_mediator,
}


def graded(case, seed):
    table = (TARGETS | LIMITS)[case](np.random.default_rng([3, seed]))
    result = cma_neuro.fit(table, methods=METHODS, background="[LR]H_*", seed=seed)
    sizes = {f"B by {x}": rows_of(result, x).loc["B", "estimate"] for x in ("quiet", "bg")}
    return {grade: float(result.evidence == grade) for grade in GRADES} | sizes


def shares(run, cases, n_studies):
    rows = [
        {"Truth": case} | dict(pd.DataFrame(run(partial(graded, case), range(n_studies))).mean())
        for case in cases
    ]
    print_table(f"The share of {n_studies} pairs with each grade, and the mean estimate", rows)


def targets(run, n_studies):
    shares(run, TARGETS, n_studies)


def limits(run, n_studies):
    shares(run, LIMITS, n_studies // 3)


if __name__ == "__main__":
    run_parts(__doc__, [targets, limits], n_studies=200)
