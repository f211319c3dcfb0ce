"""What the benchmarks of accuracy share: the public data, and scores averaged over studies."""

import os
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.measure import print_table

GRADES = ["specific", "shared", "unadjusted", "none"]


def data_folder(name):
    """Find a public data set in the folder that the variable CMA_NEURO_TEST_DATA names."""
    return Path(os.environ["CMA_NEURO_TEST_DATA"], name)


def get_effect(result, method, parameter="AB_product"):
    """Give one row of the estimates of a result with one mediator."""
    return result.estimates.set_index(["method", "parameter"]).loc[method, parameter]


def covers(row, truth):
    return bool(row["ci_lower"] <= truth <= row["ci_upper"])


def score_search(result):
    """Score each method of a search in which only the column "mediator" mediates."""
    scores = {}
    for method, rows in result.estimates.query("parameter == 'AB_product'").groupby("method"):
        rows = rows.set_index("mediator")
        passed = rows["p_fdr"] <= 0.05
        scores[f"{method}: power"] = passed["mediator"]
        scores[f"{method}: first"] = rows["z"].abs().idxmax() == "mediator"
        scores[f"{method}: FDR"] = passed.drop("mediator").sum() / max(passed.sum(), 1)
    return scores


def tabulate(title, run, score, cases, n_studies):
    """Print, for each of the named `cases`, the mean of `score(case, seed)` over the seeds."""
    rows = []
    for name, case in cases.items():
        scores = pd.DataFrame(run(partial(score, case), range(n_studies)), dtype=float)
        rows.append({"Case": name} | dict(scores.mean()))
    print_table(f"{title}; {n_studies} studies each", rows)
