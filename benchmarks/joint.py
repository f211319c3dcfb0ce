"""Several mediators in one model: false positives and coverage of each effect.

Usage: python -m benchmarks.joint [--jobs N] [--studies N]
"""

from functools import partial

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import run_parts
from benchmarks.real_betas import read_betas
from benchmarks.scoring import covers, tabulate

#: The third mediator takes FOLLOWS of the first on each trial. It and the fourth have no B.
A, B, C, FOLLOWS = np.array([0.8, 0.6, 0.4, 0.7]), np.array([0.4, 0.3, 0.0, 0.0]), 0.3, 0.7
N_NETWORKS = 7


def simulated(
    rng,
    a=A,
    b=B,
    *,
    shape=(40, 3, 40),
    shared=0.4,
    a_sd=0.5,
    n_background=0,
    gain=0.0,
    fading=0.0,
    block_length=1,
    autocorrelation=0.0,
):
    """Mediators m0, m1 and so on, an outcome, and the background regions r0, r1 and so on.

    All regions owe about `shared` of their errors' variance to brain-wide activity, and with any
    of that, a tenth to a network. Each A varies by `a_sd` between participants and again between
    runs. `shape` counts participants, runs and trials.
    """
    count = len(a) + 1 + n_background

    def varying(mean, sd):
        size = (len(mean), *shape[:2], 1)
        people, runs = rng.standard_normal(size)[:, :, :1], rng.standard_normal(size)
        return np.reshape(mean, (-1, 1, 1, 1)) + np.reshape(sd, (-1, 1, 1, 1)) * (people + runs)

    def noise(n_rows):
        draws = rng.standard_normal((n_rows, *shape))
        for trial in range(1, shape[2] if autocorrelation else 0):
            draws[..., trial] *= np.sqrt(1 - autocorrelation**2)
            draws[..., trial] += autocorrelation * draws[..., trial - 1]
        return draws

    blocks = rng.random((*shape[:2], shape[2] // block_length)).argsort(axis=-1) % 2
    treatment = np.repeat(blocks, block_length, axis=-1)
    wide, local = shared * rng.uniform(0.5, 1.5, (count, 1, 1, 1)), 0.1 * (shared > 0)
    networks = noise(N_NETWORKS)[rng.integers(N_NETWORKS, size=count)]
    errors = wide**0.5 * noise(1) + local**0.5 * networks + (1 - wide - local) ** 0.5 * noise(count)
    means = np.concatenate([a, [C], rng.normal(0.4, 0.4, n_background)])
    spread = np.concatenate([np.broadcast_to(a_sd, len(a)), [0.15], np.full(n_background, 0.3)])
    faded = (1 - fading) ** np.arange(shape[1])[:, None]
    factor = np.exp(varying([-(gain**2)], gain)) * faded / faded.mean()
    regions = varying(means, spread) * factor * treatment + errors
    if len(a) > 2:
        regions[2] += FOLLOWS * regions[0]
    regions[len(a)] += (varying(b, 0.05 * (b != 0)) * regions[: len(a)]).sum(axis=0)

    names = [*(f"m{x}" for x in range(len(a))), "outcome", *(f"r{x}" for x in range(n_background))]
    columns = dict(zip(["participant", "run", "trial"], np.indices(shape), strict=True))
    columns |= {"treatment": treatment} | dict(zip(names, regions, strict=True))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def planted(rng, n_background, a=A, b=B):
    """The same paths among random regions of the real betas."""
    labels, regions = read_betas()
    chosen = regions[rng.permutation(regions.columns)[: len(a) + 1 + n_background]]
    runs = labels.groupby(["participant", "run"]).ngroup()
    treatment = (pd.Series(rng.random(len(runs))).groupby(runs).rank(pct=True) > 0.5).to_numpy()
    mediators = chosen.to_numpy()[:, : len(a)].T + np.outer(a, treatment)
    mediators[2] += FOLLOWS * mediators[0]
    columns = {f"m{index}": values for index, values in enumerate(mediators)}
    outcome = chosen.iloc[:, len(a)] + C * treatment + b @ mediators
    asked = labels.assign(treatment=treatment.astype(int), outcome=outcome, **columns)
    return pd.concat([asked, chosen.iloc[:, len(a) + 1 :].add_prefix("r")], axis=1)


def score_joint(case, seed):
    method, draw = case
    result = cma_neuro.fit(
        draw(np.random.default_rng([14, seed])),
        mediator=["m0", "m1", "m2", "m3"],
        joint=True,
        methods=method,
        background="r[LR]H_*" if method == "bg" else "none",
    )
    own = result.estimates.query("parameter == 'AB_product'").set_index("mediator")
    total = result.joint.set_index(["term", "parameter"]).loc["sum", "AB_product"]
    return {
        "False positives": np.mean([not covers(own.loc[name], 0) for name in ("m2", "m3")]),
        "Coverage": np.mean([covers(own.loc[f"m{x}"], A[x] * B[x]) for x in (0, 1)]),
        "Coverage of the sum": covers(total, A @ B),
    }


def coverage(run, n_studies):
    cases = {
        "kkb, no confounding": ("kkb", partial(simulated, shared=0)),
        "nc": ("nc", simulated),
        "bg, real betas": ("bg", partial(planted, n_background=100)),
    }
    tabulate("Four mediators", run, score_joint, cases, n_studies)


if __name__ == "__main__":
    run_parts(__doc__, [coverage], n_studies=200)
