"""The trial model on real designs, in real noise and on real responses, and how its time grows.

Usage: python -m benchmarks.trial_model [--jobs N] [--studies N] [PART ...]

The parts `designs` and `responses` need the variable CMA_NEURO_TEST_DATA to name the folder of the
public data sets.
"""

import os
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy.signal import lfilter
from scipy.stats import gamma, ttest_1samp

import cma_neuro
from benchmarks import scaling
from benchmarks.measure import hardware, print_table, run_parts

TR = 2.0
MODELS = {"default": {}, "--ridge 0.01": {"ridge": 0.01}, "--glm lss": {"glm": "lss"}}
#: The SDs of the trials' own parts, in SDs of the noise.
SPREADS = (0.5, 1.0)


def data_folder(name):
    return Path(os.environ["CMA_NEURO_TEST_DATA"], name)


def trial_betas(series, events, repetition_time=TR, **options):
    options = {"slice_time_ref": 0.5, "scaling": "none"} | options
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
    "4 to 9 s apart": lambda rng, number: jittered(rng, 88, (4, 9)),
    "10 to 14 s apart": lambda rng, number: jittered(rng, 60, (10, 14)),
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
    heights = [unit * (1 + stop[:, None] + spread * own) for spread in SPREADS]
    series = np.hstack([noise, *(columns @ each + noise for each in heights)])
    found = {
        name: trial_betas(series, events, **options).filter(like="region").to_numpy()
        for name, options in MODELS.items()
    }
    found["nilearn's LSS"] = nilearn_lss(series, events)
    rows = []
    for model, betas in found.items():
        whole = np.isfinite(betas[:, 0])
        in_noise, *planted = (pd.DataFrame(x[whole]) for x in np.hsplit(betas, 1 + len(SPREADS)))
        truths = [pd.DataFrame(each[whole]) for each in heights]
        null, a, true_a = (
            x[stop[whole]].mean() - x[~stop[whole]].mean()
            for x in (in_noise, planted[0], truths[0])
        )
        row = {"Design": design, "Model": model, "A": (a - null).mean() / true_a.mean()}
        for spread, each, truth in zip(SPREADS, planted, truths, strict=True):
            row[f"r², SD {spread}"] = np.mean(each.corrwith(truth) ** 2)
        rows.append(row | {"variance": np.mean((null / unit) ** 2)})
    return pd.DataFrame(rows)


def designs(run, _):
    names = [name for name in DESIGNS if name != "blocks"]
    scores = pd.concat(each for x in names for each in run(partial(score_design, x), range(12)))
    means = scores.groupby(["Design", "Model"], sort=False).mean()
    means["Information"] = means["A"] ** 2 / means.pop("variance")
    print_table("Planted responses in real noise", means.reset_index().to_dict("records"), digits=3)


def film_slopes(options):
    folder = data_folder("studyforrest")
    bins = pd.read_table(folder / "trials.tsv.gz").query("participant == 1 and run == 2")
    events = bins[["onset", "duration", "motion", "loudness"]]
    for name in ("motion", "loudness"):
        for person, series in enumerate(np.load(folder / "series_run2.npz")["series"]):
            betas = trial_betas(series, events, treatment=name, slice_time_ref=0, **options)
            yield f"The film: {name}", person, slopes(betas.filter(like="region"), betas[name])


#: The treatment that the trial model is told of, and the column whose slope is tested.
FLEMING = {"evidence": "evidence", "confidence": "confidence", "trial_type": "postcoh"}


def fleming_slopes(options):
    folder = data_folder("fleming2018") / "timeseries"
    for path in sorted(folder.glob("*_timeseries.tsv")):
        series, events = pd.read_table(path), pd.read_table(str(path)[:-14] + "events.tsv")
        events["onset"] += 1.9
        events["evidence"] = events["postcoh"] * (1 - 2 * events["accuracy"])
        for name, column in FLEMING.items():
            betas = trial_betas(series, events, 2.3352, treatment=name, slice_time_ref=0, **options)
            yield f"Fleming: {name}", path.name[:6], slopes(betas[series.columns], betas[column])


def slopes(betas, treatment):
    known = betas.notna().all(axis=1) & treatment.notna()
    return np.polyfit(treatment[known], betas[known], 1)[0]


def responses(*_):
    rows = {}
    for model, options in list(MODELS.items())[:2]:
        found = [*film_slopes(options), *fleming_slopes(options)]
        found = pd.DataFrame(found, columns=["question", "person", "slopes"])
        for question, runs in found.groupby("question", sort=False):
            people = [np.mean(list(each), axis=0) for _, each in runs.groupby("person")["slopes"]]
            t = np.sort(abs(ttest_1samp(people, 0).statistic))
            rows.setdefault(question, {"Treatment": question})[model] = t[-10:].mean()
    print_table(
        "The mean |t| over participants, in up to 10 regions where it is highest",
        list(rows.values()),
    )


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
    for design in ("ds000030", "blocks", "4 to 9 s apart"):
        trials = np.vstack(run(partial(scanned_run, design, n_studies), range(120)))
        shared, own = np.hsplit(trials, [4])
        studies = (np.hstack([shared, own[:, study::n_studies]]) for study in range(n_studies))
        rows.append({"Design": design} | dict(pd.DataFrame(run(score_study, studies)).mean()))
    print_table(f"B from BOLD: {n_studies} studies of 60 people with 2 runs", rows, digits=3)


def growth(*_):
    def in_memory(size):
        rng = np.random.default_rng(0)
        events = jittered(rng, 90 * size, (3, 6))
        columns = responses_to(events, count_volumes(events))
        series = columns @ rng.normal(1, 0.5, (len(events), 3)) + rng.normal(size=(len(columns), 3))
        return lambda: trial_betas(series, events)

    def seconds(job):
        start = time.process_time()
        job()
        return time.process_time() - start

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            "from the image to the trial table": [
                scaling.participant_level(folder, n_volumes=300 * size, n_trials=90 * size)
                for size in (1, 10)
            ],
            "trial_betas": [in_memory(size) for size in (1, 10)],
        }
        for name, pair in jobs.items():
            short, long = np.median([list(map(seconds, pair)) for _ in range(5)], axis=0)
            rows.append(
                {"job": name, "90 trials": short, "900 trials": long, "ratio": long / short}
            )
    print_table(f"CPU seconds for one run; the target is a ratio of 12 ({hardware()})", rows)


if __name__ == "__main__":
    run_parts(__doc__, [designs, responses, confounding, growth], n_studies=200)
