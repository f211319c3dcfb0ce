"""Which regions should be a signature's background: the method bg under each rule, in real noise.

Usage: python -m benchmarks.signatures [--studies N] [--jobs N]

CMA_NEURO_TEST_DATA must hold cooper2020, the real single-trial betas of 27 people in 204 regions.
One region is the signature's partner in the question. Each other one gets ten voxels, which add
noise of their own that is as strong as the region's.
"""

import os
from functools import cache
from itertools import compress, product
from pathlib import Path

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import print_table, run_parts
from cma_neuro.mediation.background import MIN_CONTROLS
from cma_neuro.regions.catalogue import weight_shares
from cma_neuro.regions.definitions import Region
from cma_neuro.regions.geometry import Geometry

VOXELS = 10
#: Each map's extent, and whether its weights are nearly even within a region.
MAPS = {
    "20 scattered regions": ("scattered", False),
    "a network of 20": ("network", False),
    "whole brain, both signs": ("signed", False),
    "whole brain, mostly one sign": ("whole", False),
    "a network of 20, even": ("network", True),
    "whole brain, even": ("whole", True),
}
PLANTED_B = 0.2


def weights_of(kind, rng, betas):
    """(region, voxel). A network is the regions that correlate most with a random one."""
    (extent, is_even), n_regions = MAPS[kind], betas.shape[1]
    weights = rng.normal(0.5, 0.25 if is_even else 1, (n_regions, VOXELS))
    likeness = (betas[:, rng.integers(n_regions)] @ betas).argsort()[::-1].argsort()
    by_region = {
        "scattered": rng.permutation(n_regions) < 20,
        "network": likeness < 20,
        "signed": rng.laplace(0.3, 1, n_regions),
        "whole": np.ones(n_regions),
    }
    return weights * by_region[extent][:, None]


@cache
def real_betas():
    """The trials' labels, and their betas, standardised within each participant."""
    table = pd.read_table(Path(os.environ["CMA_NEURO_TEST_DATA"], "cooper2020/trials.tsv"))
    betas = table.filter(regex="^[LR]H_").dropna()
    labels = table.loc[betas.index, ["participant", "run"]].reset_index(drop=True)
    by_person = betas.groupby(labels["participant"].to_numpy())
    return labels, ((betas - by_person.transform("mean")) / by_person.transform("std")).to_numpy()


def study(rng, kind, role, b):
    """A trial table in which the signature has this `role`, and each rule's background."""
    labels, betas = real_betas()
    partner, *others = rng.permutation(betas.shape[1])
    weights = weights_of(kind, rng, betas[:, others])
    voxels = betas[:, others, None] + rng.standard_normal((len(betas), len(others), VOXELS), "f4")
    weights /= np.tensordot(voxels, weights, 2).std()
    treatment = rng.integers(0, 2, len(betas))
    partner = betas[:, partner] + 0.5 * treatment
    # What acts on the signature moves its voxels in the pattern of its weights.
    drive = 0.5 * treatment if role == "mediator" else b * partner
    signature = np.tensordot(voxels, weights, 2) + drive
    means = voxels.mean(axis=2) + np.outer(drive, weights.mean(axis=1) / np.sum(weights**2))
    pair = (signature, partner + b * signature) if role == "mediator" else (partner, signature)
    names = [f"region{index}" for index in others]
    table = labels.assign(treatment=treatment, mediator=pair[0], outcome=pair[1])

    flat = np.arange(weights.size).reshape(weights.shape)
    whole = Region(role, np.flatnonzero(weights), weights=weights[weights != 0])
    regions = [whole, *map(Region, names, flat)]
    shares = weight_shares(whole, regions, np.ones(weights.size, bool))
    geometry, squares = Geometry({}, signatures={role: shares}), np.square(weights).mean(axis=1)
    backgrounds = {
        "cma-neuro's": [name for name in names if not geometry.overlap(name, role)],
        "all regions": names,
        "those of light weights": list(compress(names, squares < squares.mean())),
    }
    return pd.concat([table, pd.DataFrame(means, columns=names)], axis=1), backgrounds


def one_study(case):
    seed, kind, role, b = case
    table, backgrounds = study(np.random.default_rng(seed), kind, role, b)
    rows, fits = [], {}
    for rule, background in backgrounds.items():
        row = {
            "signature": role,
            "map": kind,
            "background": rule,
            "regions": len(background),
            "B": b,
        }
        if len(background) >= MIN_CONTROLS:
            if (key := tuple(background)) not in fits:
                result = cma_neuro.fit(table, methods="bg", background=background, n_boot=200)
                fits[key] = result.estimates.set_index("parameter").loc["B"]
            row |= {"estimate": fits[key]["estimate"], "found": fits[key]["p_value"] < 0.05}
        rows.append(row)
    if len(background := backgrounds["cma-neuro's"]) >= 2 * MIN_CONTROLS:
        quiet = cma_neuro.fit(table, methods="quiet", background=background, n_boot=200)
        path = quiet.estimates.set_index("parameter").loc["B"]
        found = {"estimate": path["estimate"], "found": path["p_value"] < 0.05}
        rows.append(rows[0] | {"background": "its quiet half: quiet"} | found)
    if not b:
        plain = cma_neuro.fit(table, methods="kkb", n_boot=200)
        found = plain.estimates.set_index("parameter").loc["B", "p_value"] < 0.05
        rows.append(rows[0] | {"background": "none: kkb", "regions": 0, "found": found})
    return rows


def rules(parallel_map, n_studies):
    cases = product(range(n_studies), MAPS, ("mediator", "outcome"), (0, PLANTED_B))
    rows = pd.DataFrame([row for rows in parallel_map(one_study, list(cases)) for row in rows])
    rows["found"] = rows["found"].astype(float)
    null, planted = (
        rows[rows["B"] == b].groupby(["signature", "map", "background"], sort=False)
        for b in (0, PLANTED_B)
    )
    summary = {
        "regions": null["regions"].mean().round().astype(int),
        "found, B = 0": null["found"].mean(),
        f"found, B = {PLANTED_B}": planted["found"].mean(),
        "its estimate": planted["estimate"].mean(),
    }
    print_table("A signature's background", pd.DataFrame(summary).reset_index(), digits=2)


if __name__ == "__main__":
    run_parts(__doc__, [rules], n_studies=30)
