"""The trial model and its check of the timing: on real designs, in real noise, on real responses.

Usage: python -m benchmarks.trial_model [--jobs N] [--studies N] [PART ...]
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy.signal import lfilter
from scipy.stats import gamma

import cma_neuro
from benchmarks.measure import print_table, run_parts
from benchmarks.scoring import data_folder, tabulate

TR = 2.0
MODELS = {"default": {}, "--ridge 0.01": {"ridge": 0.01}}


def trial_betas(series, events, repetition_time=TR, **options):
    options = {"slice_time_ref": 0.5, "scaling": "none", "accept": "timing"} | options
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return cma_neuro.trial_betas(series, events, repetition_time, **options)


def responses_to(events, n_volumes):
    """Each event's response by the gamma distribution, scaled so that one of 1 s peaks at 1."""

    def to_event(lags, lengths):
        rises = (gamma.cdf(x, 6) - gamma.cdf(x, 16) / 6 for x in (lags, lags - lengths))
        return np.subtract(*rises)

    lags = TR * (0.5 + np.arange(n_volumes))[:, None] - events["onset"].to_numpy()
    return to_event(lags, events["duration"].to_numpy()) / to_event(np.arange(0, 9, 0.02), 1).max()


def jittered(rng, n_trials, gap, block=1):
    treated = np.arange(n_trials) // block % 2 == rng.integers(2)
    treated = rng.permutation(treated) if block == 1 else treated
    onsets = 6 + rng.uniform(*gap, n_trials).cumsum()
    types = np.where(treated, "stop", "go")
    return pd.DataFrame({"onset": onsets, "duration": 1.0, "trial_type": types})


def real_events(name, number):
    paths = sorted(data_folder(name).glob("sub-*/func/*_events.tsv"))
    events = pd.read_table(paths[number % len(paths)])[["onset", "duration", "trial_type"]]
    return events[events["trial_type"].str.contains("go|stop", case=False, na=False)]


DESIGNS = {
    "ds000030": lambda rng, number: real_events("ds000030_events", number),
    "AOMIC": lambda rng, number: real_events("aomic_stopsignal", number),
    "ds000007": lambda rng, number: real_events("ds000007_events", number),
    "blocks": lambda rng, number: jittered(rng, 80, (3, 6), block=8),
}


def is_stop(events):
    return events["trial_type"].str.contains("stop", case=False).to_numpy()


def count_volumes(events):
    return int((events["onset"].max() + 16) / TR)


def nilearn_lss(series, events):
    """A model for each trial, with the others summed by type, and nilearn's AR(1) noise."""
    times, betas = TR * (0.5 + np.arange(len(series))), np.empty((len(events), series.shape[1]))
    each = events.assign(trial_type=[f"t{number:03}" for number in range(len(events))])
    design = make_first_level_design_matrix(times, each, "spm", high_pass=1 / 128)
    trials, nuisance = np.hsplit(design.to_numpy(), [len(events)])
    trials = trials * responses_to(events, len(series)).sum() / trials.sum()
    by_type = pd.get_dummies(events["trial_type"]).to_numpy(dtype=float)
    for trial in range(len(events)):
        others = trials @ by_type - np.outer(trials[:, trial], by_type[trial])
        labels, fits = run_glm(series, np.column_stack([trials[:, trial], others, nuisance]))
        for label, fit in fits.items():
            betas[trial, labels == label] = fit.theta[0]
    return betas


def score_design(design, person):
    """Plant A = 1, and each trial's own part, in one person's standardised film series."""
    rng = np.random.default_rng(person)
    events = DESIGNS[design](rng, person)
    noise = np.load(data_folder("studyforrest") / "series_run2.npz")["series"][person]
    noise = noise[: count_volumes(events), person % 6 :: 6].astype(float)
    stop, columns = is_stop(events), responses_to(events, len(noise))
    unit, own = 1 / events["duration"].mean(), rng.normal(size=(len(events), noise.shape[1]))
    heights = unit * (1 + stop[:, None] + 0.5 * own)
    series = np.hstack([noise, columns @ heights + noise])
    found = {
        name: trial_betas(series, events, **options).filter(like="region").to_numpy()
        for name, options in MODELS.items()
    }
    found["nilearn's LSS"] = nilearn_lss(series, events)
    rows = []
    for model, betas in found.items():
        whole = np.isfinite(betas[:, 0])
        in_noise, planted = (pd.DataFrame(x[whole]) for x in np.hsplit(betas, 2))
        truth = pd.DataFrame(heights[whole])
        null, a, true_a = (
            x[stop[whole]].mean() - x[~stop[whole]].mean() for x in (in_noise, planted, truth)
        )
        rows.append(
            {
                "Design": design,
                "Model": model,
                "A": (a - null).mean() / true_a.mean(),
                "r²": np.mean(planted.corrwith(truth) ** 2),
                "variance": np.mean((null / unit) ** 2),
            }
        )
    return pd.DataFrame(rows)


def designs(run, _):
    names = ["ds000030", "AOMIC", "ds000007"]
    scores = pd.concat(each for x in names for each in run(partial(score_design, x), range(12)))
    means = scores.groupby(["Design", "Model"], sort=False).mean()
    means["Information"] = means["A"] ** 2 / means.pop("variance")
    print_table("Planted responses in real noise", means.reset_index())


def fit_fleming(paths):
    """Give each model's slope of one person's pMFC on the evidence against their choice."""
    series = [pd.read_table(path) for path in paths]
    events = [pd.read_table(str(x).replace("_timeseries.tsv", "_events.tsv")) for x in paths]
    for each in events:
        each["onset"] += 1.9
        each["evidence"] = each["postcoh"] * (1 - 2 * each["accuracy"])
    slopes = {}
    for model, options in (MODELS | {"--hrf fitted": {"hrf": "fitted"}}).items():
        betas = trial_betas(
            series, events, 2.3352, treatment="evidence", slice_time_ref=0, **options
        ).dropna(subset=["pMFC", "evidence"])
        slopes[model] = np.polyfit(betas["evidence"], betas["pMFC"], 1)[0]
    return slopes


def fleming(run, _):
    paths = sorted(data_folder("fleming2018").glob("timeseries/*_timeseries.tsv"))
    people = [paths[first : first + 4] for first in range(0, len(paths), 4)]
    slopes = pd.DataFrame(run(fit_fleming, people))
    print_table("The t of Fleming's effect in pMFC", [slopes.mean() / slopes.sem()])


def scanned_run(design, n_studies, number):
    """One run of every study, with B = 0.5 and with δ = 0.45 in the trials and in the scanner.

    One design serves all. The third block of columns is behaviour that no region acts on.
    """
    rng = np.random.default_rng([1, number])
    spreads = [[0.6], [0.15]]  # of A and of C, between people and again between runs
    person = np.random.default_rng([2, number // 2]).normal(0, spreads, (2, n_studies))
    events = DESIGNS[design](rng, number)
    stop, n_volumes = is_stop(events)[:, None], count_volumes(events)

    def confounded(length, autocorrelation=0.0):
        white = rng.normal(size=(2, length, n_studies))
        first, second = lfilter([1], [1, -autocorrelation], white, axis=1)
        return np.sqrt(1 - autocorrelation**2) * np.stack([first, 0.45 * first + 0.89 * second])

    a, c = 0.5 + person + rng.normal(0, spreads, (2, n_studies))
    errors = confounded(len(events))
    mediator = 1 + a * stop + errors[0]
    outcome = c * stop + 0.5 * mediator + errors[1]
    noise = 2 * confounded(n_volumes, 0.5)  # the betas are then about as reliable as real ones
    noise[1] += 0.5 * noise[0]
    series = responses_to(events, n_volumes) @ np.hstack([mediator, outcome]) + np.hstack(noise)
    betas = trial_betas(series, events).filter(like="region")
    behaviour = c * stop + confounded(len(events), 0.5)[0]
    labels = [(number // 2, number % 2, trial) for trial in range(len(events))]
    return np.column_stack([labels, stop, betas, behaviour])


def score_study(columns):
    names = ["participant", "run", "trial", "treatment", "mediator", "outcome", "rating"]
    table = pd.DataFrame(columns, columns=names)
    region, behaviour = (
        cma_neuro.fit(table, outcome=outcome, methods=["nc", "kkb"])
        .estimates.query("parameter == 'B'")
        .set_index("method")
        for outcome in ("outcome", "rating")
    )
    nc = region.loc["nc"]
    return {
        "Bias of nc": nc.estimate - 0.5,
        "Coverage": nc.ci_lower <= 0.5 <= nc.ci_upper,
        "Width": nc.ci_upper - nc.ci_lower,
        "Bias of kkb": region.loc["kkb", "estimate"] - 0.5,
    } | {f"False B by {x}": behaviour.loc[x, "p_value"] < 0.05 for x in ("nc", "kkb")}


def confounding(run, n_studies):
    rows = []
    for design in ("ds000030", "blocks"):
        trials = np.vstack(run(partial(scanned_run, design, n_studies), range(120)))
        shared, own = np.hsplit(trials, [4])
        studies = (np.hstack([shared, own[:, study::n_studies]]) for study in range(n_studies))
        rows.append({"Design": design} | dict(pd.DataFrame(run(score_study, studies)).mean()))
    print_table(f"B from BOLD: {n_studies} studies of 60 people with 2 runs", rows, digits=3)


def draw_dense_run(rng, latency, n_regions=4):
    """Plant A = 1 in trials 3 to 6 s apart, whose response comes `latency` seconds late."""
    events = jittered(rng, 60, (3, 6))
    heights = 1 + is_stop(events)[:, None] + rng.normal(0, 0.5, (len(events), n_regions))
    columns = responses_to(events.assign(onset=events["onset"] + latency), count_volumes(events))
    noise = lfilter([0.91**0.5], [1, -0.3], rng.normal(size=(len(columns), n_regions)), axis=0)
    return columns @ heights + noise, events


def score_timing(move, seed):
    """The study has 4 runs, whose onsets are multiplied and shifted by `move`."""
    rng = np.random.default_rng(seed)
    series, events = zip(*(draw_dense_run(rng, 0) for _ in range(4)), strict=True)
    stated = [each.assign(onset=each["onset"] * move[0] + move[1]) for each in events]
    try:
        trial_betas(list(series), stated, accept=())
    except cma_neuro.CmaError as error:
        return {"Stopped": "timing" in str(error)}
    return {"Stopped": False}


def timing(run, n_studies):
    cases = {"Correct": (1, 0), "3 s early": (1, -3), "3 s late": (1, 3), "In volumes": (1 / TR, 0)}
    tabulate("The check of the onsets", run, score_timing, cases, n_studies)


def score_shape(latency, seed):
    rng, scores = np.random.default_rng(seed), {}
    series, events = zip(*(draw_dense_run(rng, latency) for _ in range(2)), strict=True)
    for hrf in ("canonical", "fitted"):
        betas = trial_betas(list(series), list(events), hrf=hrf)
        means = betas.filter(like="region").mean(axis=1).groupby(betas["trial_type"]).mean()
        scores[hrf] = means["stop"] - means["go"]
    return scores


def fitted(run, n_studies):
    cases = {"2 s early": -2, "On time": 0, "2 s late": 2}
    tabulate("The estimate of A, which is 1", run, score_shape, cases, n_studies)


if __name__ == "__main__":
    run_parts(__doc__, [designs, fleming, confounding, timing, fitted], n_studies=100)
