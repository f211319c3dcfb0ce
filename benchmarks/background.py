"""The method bg: its coverage and power, and the pairs and studies for which it fails.

Usage: python -m benchmarks.background [--jobs N] [--studies N] [PART ...]

All parts but bold plant paths in real betas; see benchmarks/real_betas.py.
"""

from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import cma_neuro
from benchmarks.measure import print_table, run_parts
from benchmarks.real_betas import A, betas, covers, planted, random_pair, root_mean_square, rows_of
from benchmarks.scanning import scanned_betas
from cma_neuro.mediation.background import (
    CONTROL_DF,
    CONTROL_SCALE,
    Regions,
    Scores,
    calibrate_search,
)
from cma_neuro.simulate import Population, Scanner, simulate_trials

B = 0.3
_SCANNED_TOGETHER = 20
SCANNED = Population(A, B, 0.3, 0.45, (0.08, 0.02, 0.02), (0.08, 0.02, 0.03), (1.2, 1.2), 0.5)


def score(table, b, seed, background="[LR]H_*"):
    methods = ["bg", "quiet", "kkb"]
    result = cma_neuro.fit(table, methods=methods, background=background, seed=seed)
    bg, quiet, kkb = (rows_of(result, method) for method in methods)
    return {
        "error": bg.loc["B", "estimate"] - b,
        "Covers B": covers(bg.loc["B"], b),
        "Covers AB": covers(bg.loc["AB_product"], A * b),
        "Width for B": bg.loc["B", "ci_upper"] - bg.loc["B", "ci_lower"],
        "Finds an effect": not covers(bg.loc["AB_product"], 0),
        "quiet covers B": covers(quiet.loc["B"], b),
        "kkb covers B": covers(kkb.loc["B"], b),
    }


def summary(scores):
    table = pd.DataFrame(scores)
    errors = table.pop("error")
    return {"Bias of B": errors.mean(), "RMSE": root_mean_square(errors)} | dict(table.mean())


def random_study(n_regions, seed):
    rng = np.random.default_rng([n_regions, seed])
    return score(planted(*random_pair(rng, n_regions), B, rng), B, seed)


def real(run, n_studies):
    rows = [
        {"Background regions": count} | summary(run(partial(random_study, count), range(n_studies)))
        for count in (200, 60)
    ]
    print_table(f"B = {B} between random regions of real betas, {n_studies} pairs each", rows)


def scanned_studies(n_regions, noise, seed, count=_SCANNED_TOGETHER):
    """Several studies of 27 x 4 x 36 trials. They share their timing, so one design serves all."""
    rng = np.random.default_rng([n_regions, seed])
    drawn = [
        simulate_trials(
            replace(SCANNED, treated_share=share),
            27,
            4,
            36,
            seed=[seed, study],
            n_background=n_regions,
        )
        for study in range(count)
        for share in (0.0, 1.0)
    ]
    labels = drawn[0][["participant", "run"]].assign(trial=lambda x: x.index % 36)
    treated = np.concatenate([rng.permutation(36) < 18 for _ in range(27 * 4)])
    # Each study was drawn twice with the same errors, as all control and as all treated.
    control, stop = (np.hstack([x.iloc[:, 3:] for x in drawn[first::2]]) for first in (0, 1))
    amplitudes = np.where(treated[:, None], stop, control)
    runs = np.split(np.arange(len(treated)), 27 * 4)
    found = np.vstack(
        [scanned_betas(amplitudes[x], treated[x], Scanner(noise=noise), rng) for x in runs]
    )
    tables = (pd.DataFrame(x, columns=drawn[0].columns[3:]) for x in np.split(found, count, axis=1))
    labels = labels.assign(treatment=treated.astype(int))
    return [score(labels.join(table), B, seed, "region*") for table in tables]


def bold(run, n_studies, noises=(0.05, 0.2)):
    rows = []
    for noise, count in product(noises, (200, 60)):
        batches = run(partial(scanned_studies, count, noise), range(n_studies // _SCANNED_TOGETHER))
        scores = [study for batch in batches for study in batch]
        rows.append({"Scanner noise": noise, "Background regions": count} | summary(scores))
    print_table(f"B = {B} from simulated BOLD through the trial model, {n_studies} studies", rows)


def same_network(mediator, outcome):
    """Of Schaefer's 17, which the regions' names hold."""
    return mediator.split("_")[1] == outcome.split("_")[1]


def mirrored(mediator, outcome):
    return mediator[3:] == outcome[3:]


@cache
def closest_partners():
    """The table has no positions; the region that correlates most is as a rule a neighbour."""
    labels, regions = betas()
    centred = regions - regions.groupby([labels["participant"], labels["run"]]).transform("mean")
    return (centred.corr() - np.eye(regions.shape[1])).idxmax()


def failing_study(case, n_regions, seed):
    rng = np.random.default_rng([1, seed])
    rules = {"One network": same_network, "Mirror images": mirrored}
    pair, others = random_pair(rng, 203, rules.get(case, lambda *pair: True))
    if case == "Closest partners":
        others.append(pair[0])
        pair = (closest_partners()[pair[1]], pair[1])
        others.remove(pair[0])
    others = others[:n_regions]
    b = 0.0 if case in (*rules, "Closest partners") else B
    table = planted(pair, others, b, rng)
    regions, noise = betas()[1], rng.standard_normal(len(table))
    if (
        case == "A brain-wide mediator"
    ):  # its betas are the mean of all regions', with a little noise
        true = regions.mean(axis=1) + A * table["treatment"]
        table["outcome"] += b * (true - table["mediator"])
        table["mediator"] = true + 0.1 * noise * regions.mean(axis=1).std()
    elif case == "The outcome drives a tenth of the background":
        driven = others[: n_regions // 10]
        table[driven] = table[driven].add(0.5 * table["outcome"], axis=0)
    elif case == "A noisy mediator":  # a fifth of its variance is noise
        table["mediator"] += 0.5 * noise * regions[pair[0]].std()
    return score(table, b, seed)


def failures(run, n_studies):
    cases = [("One network", 200), ("One network", 60), ("Closest partners", 200)]
    cases += [("Mirror images", 200), ("A brain-wide mediator", 200)]
    cases += [("The outcome drives a tenth of the background", 200), ("A noisy mediator", 200)]
    rows = [
        {"Case": case, "Background regions": count}
        | summary(run(partial(failing_study, case, count), range(n_studies // 2)))
        for case, count in cases
    ]
    print_table(f"Where bg fails, {n_studies // 2} pairs each; B is 0 in the first four", rows)


def searched_study(share_moved, seed):
    rng = np.random.default_rng([2, seed])
    pair, others = random_pair(rng, 202)
    table = planted(pair, others, B, rng)
    moved = others[: round(share_moved * len(others))]  # for these, B alone decides
    table[moved] = table[moved].add(A * table["treatment"], axis=0)
    methods = ["quiet", "bg", "kkb"]
    result = cma_neuro.fit(table, mediator="all", background="all", methods=methods, n_boot=0)
    rows = []
    for method, found in result.estimates.query("parameter == 'AB_product'").groupby("method"):
        passed = set(found.loc[found["p_fdr"] <= 0.05, "mediator"])
        false = passed - {"mediator"}
        rows.append(
            {
                "Method": method,
                "Power": float("mediator" in passed),
                "Ranked first": float(
                    found.loc[found["z"].abs().idxmax(), "mediator"] == "mediator"
                ),
                "Others reported": float(len(false)),
                "False discovery rate": len(false) / max(len(passed), 1),
            }
        )
    return pd.DataFrame(rows)


def search(run, n_studies):
    for share in (0.4, 1.0):
        studies = pd.concat(run(partial(searched_study, share), range(n_studies // 2)))
        table = studies.groupby("Method").mean()
        table["Its error"] = studies.groupby("Method")["False discovery rate"].sem()
        title = f"{n_studies // 2} searches of 203 real regions; the treatment moves {share:.0%}"
        print_table(title, table.reset_index())


def null_statistics(outcome):
    """quiet's t statistic of each region outside a random quiet half, with no path planted."""
    labels, regions = betas()
    centred = regions - regions.groupby([labels["participant"], labels["run"]]).transform("mean")
    values = np.vstack([centred.drop(columns=outcome).T, centred[outcome]])
    sizes = labels.groupby("participant", sort=False).size().to_numpy()
    is_quiet = np.random.default_rng(regions.columns.get_loc(outcome)).permutation(203) < 101
    found = Scores(Regions(values, sizes, sizes - 12.0), is_quiet).slopes()
    return calibrate_search(found._replace(likeness=np.zeros(203)), is_quiet, None).t[~is_quiet]


def tails(run, n_studies):
    t = np.concatenate(run(null_statistics, betas()[1].columns))
    rows = []
    for scale in (1.0, CONTROL_SCALE["quiet"]):
        p_values = 2 * stats.t.sf(abs(t) / scale, CONTROL_DF["quiet"])
        rows.append(
            {"Scale": scale} | {f"p < {x}": np.mean(p_values < x) for x in (0.05, 0.01, 0.001)}
        )
    print_table(f"quiet's false positives in B, among {len(t):,} real pairs", rows, digits=4)


if __name__ == "__main__":
    run_parts(__doc__, [real, bold, failures, search, tails], n_studies=400)
