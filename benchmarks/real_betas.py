"""Paths planted in the real single-trial betas of Cooper and Ritchey (2020).

Usage: python -m benchmarks.real_betas [--jobs N] [--studies N] [PART ...]
"""

from functools import cache, partial

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import run_parts
from benchmarks.scoring import GRADES, covers, data_folder, get_effect, score_search, tabulate

A, B, C = 0.5, 0.3, 0.3
ATLAS = "[LR]H_*"


@cache
def read_betas():
    """Read the labels of 27 participants' trials, and the betas of 204 regions."""
    table = pd.read_table(data_folder("cooper2020") / "trials.tsv")
    return table[["participant", "run", "onset"]], table[list_regions(table)]


def list_regions(table):
    return list(table.filter(regex="^[LR]H_"))


def plant_paths(pair, others, b, rng, a_variance=0.0):
    """Let a random treatment act on the first region of `pair`, and both on the second.

    A varies by `a_variance` between participants, and as much again between runs.
    """
    labels, regions = read_betas()
    people = labels.groupby("participant").ngroup()
    runs = labels.groupby(["participant", "run"]).ngroup()
    treatment = pd.Series(rng.random(len(runs))).groupby(runs).rank(pct=True) > 0.5
    a = A + sum(rng.normal(0, a_variance**0.5, x.max() + 1)[x] for x in (people, runs))
    mediator = regions[pair[0]] + a * treatment
    outcome = regions[pair[1]] + C * treatment + b * mediator
    asked = labels.assign(treatment=treatment.astype(int), mediator=mediator, outcome=outcome)
    return pd.concat([asked, regions[list(others)]], axis=1)


def random_pair(rng, b=0.0, n_regions=202, a_variance=0.0):
    mediator, outcome, *others = rng.permutation(read_betas()[1].columns)
    return plant_paths((mediator, outcome), others[:n_regions], b, rng, a_variance)


def attention(rng, n_others):
    """One factor scales, trial by trial, the responses of the pair and of some other regions."""
    table = random_pair(rng)
    scaled = ["mediator", "outcome", *list_regions(table)[:n_others]]
    noise = table.groupby(["participant", "run"])[scaled].std().mean().to_numpy()
    responses = rng.uniform(0.7, 2, len(scaled)) * noise
    table[scaled] += np.outer(rng.normal(1, 0.35, len(table)), responses)
    return table


def closest_partner(rng):
    """The table has no positions; the region that correlates most is as a rule a neighbour."""
    labels, regions = read_betas()
    outcome = rng.choice(regions.columns)
    centred = regions - regions.groupby([labels["participant"], labels["run"]]).transform("mean")
    pair = centred.drop(columns=outcome).corrwith(centred[outcome]).idxmax(), outcome
    return plant_paths(pair, regions.columns.difference(pair), 0.0, rng)


def mirror_images(rng):
    names = read_betas()[1].columns
    name = rng.choice([x[3:] for x in names if x[0] == "L" and f"R{x[1:]}" in names])
    pair = rng.permutation([f"LH_{name}", f"RH_{name}"])
    return plant_paths(pair, names.difference(pair), 0.0, rng)


def reversed_direction(rng):
    table = random_pair(rng)
    return table.assign(mediator=table["mediator"] + B * table["outcome"])


def moved_regions(rng, b, share=1.0):
    """The treatment moves a `share` of the other regions as much as it moves the mediator."""
    table = random_pair(rng, b)
    regions = list_regions(table)
    table[regions[: round(share * len(regions))]] += A * table[["treatment"]].to_numpy()
    return table


def driving_mediator(rng):
    """The mediator drives 20 regions, and acts on the outcome only through their mean."""
    table = random_pair(rng)
    driven = list_regions(table)[:20]
    table[driven] += table[["mediator"]].to_numpy()
    return table.assign(outcome=table["outcome"] + B * table[driven].mean(axis=1))


def driving_outcome(rng):
    table = random_pair(rng, B)
    table[list_regions(table)[:20]] += 0.5 * table[["outcome"]].to_numpy()
    return table


def brain_wide_mediator(rng):
    """The mediator is the mean of all regions, with a little noise."""
    table = random_pair(rng)
    mean = table[list_regions(table)].mean(axis=1)
    mediator = mean + A * table["treatment"]
    table["outcome"] += B * mediator
    return table.assign(mediator=mediator + rng.normal(0, 0.1 * mean.std(), len(table)))


def noisy_mediator(rng):
    """Half of the mediator's variance is noise that does not reach the outcome."""
    table = random_pair(rng, B)
    spread = table.groupby(["participant", "run"])["mediator"].std().mean()
    return table.assign(mediator=table["mediator"] + rng.normal(0, spread, len(table)))


def score_grade(draw, seed):
    table = draw(np.random.default_rng([3, seed]))
    result = cma_neuro.fit(table, background=ATLAS, seed=seed)
    sizes = {f"B by {x}": get_effect(result, x, "B")["estimate"] for x in ("quiet", "bg")}
    return {grade: result.evidence == grade for grade in GRADES} | sizes


def grades(run, n_studies):
    cases = {
        "B = 0, random pairs": random_pair,
        "B = 0, attention on 4 other regions": partial(attention, n_others=4),
        "B = 0, attention on 10": partial(attention, n_others=10),
        "B = 0, the outcome's closest partner": closest_partner,
        "B = 0, attention on the pair alone": partial(attention, n_others=0),
        "B = 0, the outcome drives the mediator": reversed_direction,
        "B = 0.3": partial(random_pair, b=B),
    }
    tabulate("The share of pairs with each grade", run, score_grade, cases, n_studies)


def limits(run, n_studies):
    cases = {
        "B = 0, mirror images": mirror_images,
        "B = 0.3, the treatment moves every region": partial(moved_regions, b=B),
        "B = 0.3, an atlas of 48 regions": partial(random_pair, b=B, n_regions=46),
        "B = 0.3, through 20 regions that the mediator drives": driving_mediator,
        "B = 0.3, the outcome drives 20 regions": driving_outcome,
        "B = 0.3, the mediator is the brain's mean": brain_wide_mediator,
        "B = 0.3, half of the mediator is noise": noisy_mediator,
    }
    tabulate("Where the grades fail", run, score_grade, cases, n_studies)


def score_coverage(n_regions, seed):
    """A varies, since nc's interval otherwise has no bounds."""
    table = random_pair(np.random.default_rng([n_regions, seed]), B, n_regions, a_variance=0.08)
    result = cma_neuro.fit(table, background=ATLAS, seed=seed)
    return {x: covers(get_effect(result, x, "B"), B) for x in ("kkb", "quiet", "bg", "nc")}


def coverage(run, n_studies):
    cases = {"200 regions": 200, "60 regions": 60}
    tabulate("Coverage of B", run, score_coverage, cases, n_studies)


def score_real_search(share, seed):
    table = moved_regions(np.random.default_rng([2, seed]), B, share)
    options = {"background": "all", "methods": ["kkb", "quiet", "bg"], "n_boot": 0}
    return score_search(cma_neuro.fit(table, mediator="all", **options))


def search(run, n_studies):
    cases = {"The treatment moves 40% of the regions": 0.4, "It moves all": 1.0}
    tabulate("One mediator among 203 regions", run, score_real_search, cases, n_studies)


def score_signature(extent, seed):
    """The mediator weighs ten voxels of each region, which add noise as strong as the region's."""
    rng = np.random.default_rng([4, seed])
    labels, regions = read_betas()
    people = regions.groupby(labels["participant"])
    regions = (regions - people.transform("mean")) / people.transform("std")
    outcome = regions.pop(rng.choice(regions.columns))
    weights = rng.normal(0.5, 1, (regions.shape[1], 10))
    if extent == "network":  # the 20 regions that correlate most with a random one
        likeness = regions.corrwith(regions[rng.choice(regions.columns)])
        weights[likeness.rank(ascending=False) > 20] = 0
    voxels = regions.to_numpy()[..., None] + rng.standard_normal((len(regions), *weights.shape))
    weights /= np.tensordot(voxels, weights, 2).std()
    treatment = rng.integers(0, 2, len(regions))
    voxels += A * treatment[:, None, None] * weights / np.sum(weights**2)
    mediator = np.tensordot(voxels, weights, 2)
    table = labels.assign(treatment=treatment, mediator=mediator)
    table = table.join(pd.DataFrame(voxels.mean(axis=2), columns=regions.columns))
    scores = {}
    for b in (0.0, 0.2):
        table["outcome"] = outcome + C * treatment + b * mediator
        result = cma_neuro.fit(table, methods=["kkb", "quiet", "bg"], background=ATLAS, n_boot=200)
        for method in result.description.methods:
            scores[f"{method}, B = {b}"] = not covers(get_effect(result, method, "B"), 0)
    return scores


def signatures(run, n_studies):
    cases = {"A network of 20 regions": "network", "The whole brain": "brain"}
    tabulate("The share of studies that find B", run, score_signature, cases, n_studies)


if __name__ == "__main__":
    run_parts(__doc__, [grades, limits, coverage, search, signatures], n_studies=100)
