"""The check of the events' timing, and the fitted response: simulated, and on real series.

The parts `real_noise`, `fleming` and `haxby` need the variable CMA_NEURO_TEST_DATA to name the
folder that holds studyforrest, fleming2018 and haxby2001.
"""

import os
import time
import warnings
from functools import cache, partial
from pathlib import Path
from unittest import mock

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.signal import fftconvolve, lfilter
from scipy.stats import gamma

import cma_neuro
from benchmarks.measure import hardware, print_table, run_parts
from cma_neuro.simulate import Scanner, simulate_trials

TR = 2.0
#: Words that only the warnings about timing have.
TIMING_WORDS = ("the events say", "tied to the events", "than the canonical")


def trial_betas(series, events, repetition_time=TR, confounds=None, **options):
    options = {"slice_time_ref": 0.5, "scaling": "none", "accept": "timing"} | options
    with warnings.catch_warnings(action="ignore"):
        return cma_neuro.trial_betas(series, events, repetition_time, confounds, **options)


def timing_warnings(betas):
    return [text for text in betas.attrs["warnings"] if any(x in text for x in TIMING_WORDS)]


def responses(times, onsets, latency=0.0, dispersion=1.0):
    """To 1 s events. Unlike the library's, this HRF varies as SPM's does, by its gammas' scale."""
    fine = np.arange(0, 40, 0.05)
    kernel = gamma.pdf(fine, 6 / dispersion, scale=dispersion) - gamma.pdf(fine, 16) / 6
    shape = fftconvolve(kernel, np.ones(20))[: len(fine)]
    lags = times[:, None] - onsets - latency
    return np.interp(lags, fine + 0.025, shape / shape.max(), left=0, right=0)


def dense_run(rng, n_regions, n_trials=60):
    """Trials 3 to 6 s apart with A = 1: the events, the times, the heights, and unit noise."""
    onsets = 6 + np.cumsum(rng.uniform(3, 6, n_trials))
    treated = rng.permutation(n_trials) % 2
    times = TR * (0.5 + np.arange(int((onsets[-1] + 20) / TR)))
    heights = 1 + treated[:, None] + rng.normal(0, 0.5, (n_trials, n_regions))
    noise = lfilter([0.91**0.5], [1, -0.3], rng.normal(size=(len(times), n_regions)), axis=0)
    events = pd.DataFrame({"onset": onsets, "duration": 1.0, "treated": treated})
    return events, times, heights, noise


def noisy_study(rng):
    """4 participants with 2 runs. One region is noise, and two have latencies of their own."""
    for latencies in rng.normal(0, 0.5, (4, 2)):
        for _ in range(2):
            events, times, heights, series = dense_run(rng, 3)
            for region, latency in enumerate(latencies):
                shapes = responses(times, events["onset"].to_numpy(), latency)
                series[:, region] += shapes @ heights[:, region]
            yield series, events, None


def simulator_study(rng):
    """As `simulate_study` makes it: the mean response is near 0, and the head moves."""
    trials = simulate_trials(n_participants=4, n_runs=2, n_trials=40, n_bystanders=1, seed=rng)
    for _, run in trials.groupby(["participant", "run"]):
        scan = Scanner().record(run.iloc[:, 3:].to_numpy(), run["treatment"].to_numpy(), rng)
        yield scan.series, pd.DataFrame({"onset": scan.onsets, "duration": 1.0}), scan.motion


FAULTS = {
    "correct": lambda onsets: onsets,
    "3 s early": lambda onsets: onsets - 3,
    "3 s late": lambda onsets: onsets + 3,
    "in volumes": lambda onsets: onsets / TR,
}


def _warned(study, seed):
    series, events, confounds = map(list, zip(*study(np.random.default_rng(seed)), strict=True))
    found = {}
    for name, fault in FAULTS.items():
        stated = [each.assign(onset=fault(each["onset"])) for each in events]
        texts = timing_warnings(trial_betas(series, stated, confounds=confounds))
        cause = {"3 s early": "s later", "3 s late": "s earlier", "in volumes": "onsets multiplied"}
        found[name] = any(cause.get(name, "") in text for text in texts)
    return found


def detection(parallel_map, n_studies):
    rows = []
    for name, study in {"simulator": simulator_study, "dense and noisy": noisy_study}.items():
        warned = pd.DataFrame(parallel_map(partial(_warned, study), range(n_studies)))
        rows.append({"study": name} | {k: f"{n} of {n_studies}" for k, n in warned.sum().items()})
    print_table("Studies that get a warning (with the right cause, if the onsets are wrong)", rows)


@cache
def _film_series():
    path = Path(os.environ["CMA_NEURO_TEST_DATA"], "studyforrest/series_run2.npz")
    return np.load(path)["series"]


def _in_real_noise(seed, n_regions, n_runs=1, height=0.0, lag=0.0):
    """The warnings that name a lag, for responses so late in a quarter of the regions, or in 2."""
    rng, series, events = np.random.default_rng(seed), [], []
    for person in rng.choice(15, n_runs, replace=False):
        noise = _film_series()[person][:, rng.choice(267, n_regions, replace=False)]
        times, shortest = TR * (0.5 + np.arange(len(noise))), rng.choice([4, 6, 8])
        onsets = np.cumsum(rng.uniform(shortest, 2 * shortest, 200))
        onsets = onsets[onsets < times[-1] - 20]
        heights = rng.normal(height, height / 2, (len(onsets), n_regions))
        heights[:, max(2, n_regions // 4) :] = 0
        series.append(noise + responses(times, onsets, lag) @ heights)
        events.append(pd.DataFrame({"onset": onsets, "duration": 1.0}))
    texts = timing_warnings(trial_betas(series, events))
    return [text for text in texts if "s later" in text or "s earlier" in text]


def real_noise(parallel_map, n_studies):
    cases = {
        "one run, no response": {},
        "one run, weak and on time": {"height": 0.3},
        "4 runs, 3 s late": {"n_runs": 4, "height": 0.7, "lag": 3},
    }
    rows = []
    for n_regions in (3, 267):
        rows.append({"regions": n_regions})
        for name, case in cases.items():
            said = parallel_map(
                partial(_in_real_noise, n_regions=n_regions, **case), range(n_studies)
            )
            rows[-1][name] = f"{sum(map(bool, said))} of {n_studies}"
    print_table("Studies in real noise of which a lag is named", rows)


#: Latency and dispersion. Most latencies here lie between those of the library.
TRUE_SHAPES = [(x, 1.0) for x in (-2, -1.25, -0.75, 0, 0.75, 1.25, 2)] + [(0, 0.7), (0, 1.4)]
NOISES = (0.2, 0.5, 1.0)


def _effects(seed, n_regions=6):
    """A in one participant with 2 runs, shaped (model, noise, true shape)."""
    rng, series, events = np.random.default_rng(seed), [], []
    for _ in range(2):
        run_events, times, heights, noise = dense_run(rng, n_regions)
        # Half of the regions have the others' noise upside down, which steadies the mean.
        noise[:, 1::2], heights[:, 1::2] = -noise[:, ::2], heights[:, ::2]
        onsets = run_events["onset"].to_numpy()
        clean = [responses(times, onsets, *shape) @ heights for shape in TRUE_SHAPES]
        series.append(np.hstack([each + size * noise for size in NOISES for each in clean]))
        events.append(run_events)
    effects = []
    for hrf in ("canonical", "fitted"):
        betas = trial_betas(series, events, hrf=hrf, treatment="treated")
        means = betas.filter(like="region").groupby(betas["treated"]).mean().to_numpy()
        effects.append((means[1] - means[0]).reshape(len(NOISES), -1, n_regions).mean(axis=2))
    return effects


def fitted(parallel_map, n_studies):
    canonical, found = np.mean(parallel_map(_effects, range(n_studies // 2)), axis=0)
    reference = canonical[:, TRUE_SHAPES.index((0, 1.0))]
    rows = [
        {"latency": f"{latency:g} s", "dispersion": f"{dispersion:g}"}
        | {"canonical": canonical[0, index] / reference[0]}
        | {f"fitted, noise {x}": found[row, index] / reference[row] for row, x in enumerate(NOISES)}
        for index, (latency, dispersion) in enumerate(TRUE_SHAPES)
    ]
    print_table("A, as a share of the canonical model's where that is right", rows)


def _fleming_participant(paths, hrf):
    series = [pd.read_csv(path, sep="\t") for path in paths]
    events = [pd.read_csv(str(x).replace("_timeseries", "_events"), sep="\t") for x in paths]
    events = [each.assign(onset=each["onset"] + 1.9) for each in events]
    betas = trial_betas(series, events, 2.3352, slice_time_ref=0, hrf=hrf)
    return betas.assign(participant=paths[0].name.split("_")[0])


def fleming(parallel_map, _):
    folder = Path(os.environ["CMA_NEURO_TEST_DATA"], "fleming2018")
    paths = sorted(folder.glob("timeseries/*_timeseries.tsv"))
    people = [paths[first : first + 4] for first in range(0, len(paths), 4)]
    whole = _fleming_participant(paths, "canonical")
    print(f"\nWarnings about the study's timing: {timing_warnings(whole)}")
    each = {
        hrf: parallel_map(partial(_fleming_participant, hrf=hrf), people)
        for hrf in ("canonical", "fitted")
    }
    alone = [texts for texts in map(timing_warnings, each["canonical"]) if texts]
    print(f"Participants who get one when taken alone: {len(alone)} of {len(people)}")
    shapes = pd.concat(pd.DataFrame(x.attrs["regions"]).query("run == 1") for x in each["fitted"])
    tables = {hrf: pd.concat(found, ignore_index=True) for hrf, found in each.items()}
    rows = []
    for region, shape in shapes.groupby("region", sort=False):
        row = {"region": region, "reshaped": int(shape.eval("latency != 0 or width != 1").sum())}
        pairs = tables["fitted"].assign(canonical=tables["canonical"][region])
        by_run = pairs.groupby(["participant", "run"])
        row["median r in a run"] = np.median([x[region].corr(x["canonical"]) for _, x in by_run])
        for hrf, table in tables.items():
            # The study's own effect: evidence after the decision that speaks against it.
            table = table.dropna(subset=[region, "accuracy"])
            against = table["postcoh"] * (1 - 2 * table["accuracy"])
            slopes = pd.Series(
                np.polyfit(against[own.index], own[region], 1)[0]
                for _, own in table.groupby("participant")
            )
            row[f"slope, {hrf}"] = f"{slopes.mean():.3f} (t = {slopes.mean() / slopes.sem():.1f})"
        rows.append(row)
    print_table(f"Fleming's {len(people)} participants", rows, digits=2)


def haxby(*_):
    folder = Path(os.environ["CMA_NEURO_TEST_DATA"], "haxby2001")
    atlas, brain = (nib.load(folder / f"{name}.nii.gz").get_fdata() for name in ("hoc", "brain"))
    labels = atlas * (brain > 0)
    series, events, motion = [], [], []
    for run in (folder / f"run-{number:02}" for number in range(1, 13)):
        bold = nib.load(f"{run}_bold.nii.gz").get_fdata()
        series.append(np.array([bold[labels == x].mean(axis=0) for x in np.unique(labels)[1:]]).T)
        events.append(pd.read_csv(f"{run}_events.tsv", sep="\t"))
        motion.append(np.loadtxt(f"{run}_motion.txt"))
    rows = []
    for shift in (0, -2.5, -5):
        moved = [each.assign(onset=each["onset"] + shift) for each in events]
        betas = trial_betas(series, moved, 2.5, motion, scaling="psc")
        shares = pd.DataFrame(betas.attrs["regions"]).groupby("region")["explained"].mean()
        said = [text.partition(". ")[0] for text in timing_warnings(betas)]
        rows.append({"onsets moved": f"{shift} s", "most explained": shares.max(), "says": said})
    print_table("Haxby's 12 runs", rows, digits=2)


def cost(*_):
    def seconds(series, events, **options):
        def once():
            start = time.process_time()
            trial_betas(series, events, **options)
            return time.process_time() - start

        return min(once() for _ in range(3))

    rows = []
    for n_trials, n_regions in ((60, 3), (60, 400), (130, 3), (130, 400)):
        events, times, heights, noise = dense_run(np.random.default_rng(0), n_regions, n_trials)
        series = responses(times, events["onset"].to_numpy()) @ heights + 0.5 * noise
        with mock.patch("cma_neuro.first_level.run_model.RegionFit._record_timing"):
            unchecked = seconds(series, events)
        rows.append(
            {"trials": n_trials, "regions": n_regions, "without the check": unchecked}
            | {"with it": seconds(series, events), "fitted": seconds(series, events, hrf="fitted")}
        )
    print_table(f"Seconds for one run's trial model ({hardware()})", rows)


if __name__ == "__main__":
    run_parts(__doc__, [detection, real_noise, fitted, fleming, haxby, cost], n_studies=40)
