"""The treatment's effect comes back whole, in any design and whenever the question is asked."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import cma_neuro
from tests.helpers import only, read, response, values
from tests.trial_model.scans import (
    TR,
    Planted,
    add_planted,
    betas_of,
    effect,
    planted,
    responses_of,
)

RNG = np.random.default_rng(0)
BLOCKS = np.arange(120) // 30 % 2
DOSES = np.cumsum(RNG.normal(size=120)).round(2)  # neighbours are alike, as a film's scenes are
QUESTION = ["--treatment", "dose", "--mediator", "a", "--outcome", "b", "--methods", "kkb"]


def run_of(heights, gap=(2, 3), seed=0, lag=0.0, noise=0.02, **columns):
    """A dense run, whose regions a and b respond by `heights` and by own parts."""
    rng = np.random.default_rng(seed)
    onsets = (8 + np.cumsum(rng.uniform(*gap, len(heights)))).round(2)
    times = TR * (0.5 + np.arange(int((onsets[-1] + 24) / TR)))
    own = rng.normal(0, 5 * noise, (len(heights), 2))
    percent = response(times, onsets + lag) @ (np.c_[heights] + own)
    series = 1000 + 10 * (percent - percent.mean(axis=0) + rng.normal(0, noise, percent.shape))
    events = pd.DataFrame({"onset": onsets, "duration": 1.0} | columns)
    return Planted(pd.DataFrame(series, columns=["a", "b"]), events)


def slope(betas, column="dose"):
    return np.polyfit(betas[column].astype(float), betas["a"], 1)[0]


@pytest.mark.parametrize("glm", ["lsa", "lss"])
@pytest.mark.parametrize(
    "dose", [BLOCKS, DOSES, np.arange(120) % 3, RNG.permutation(120) < 10], ids=range(4)
)
def test_a_treatment_of_any_kind_comes_back_from_a_dense_run(dose, glm):
    betas = betas_of([run_of(1.0 + dose, dose=dose)], treatment="dose", glm=glm)
    assert slope(betas) == pytest.approx(1, abs=0.1)


def test_a_type_for_each_trial_leaves_the_ridge_in_place():
    run = run_of(1 + DOSES, dose=DOSES, noise=0.3)
    named = run._replace(events=run.events.assign(trial_type=[f"face{x}" for x in range(120)]))
    found, expected = (betas_of([x], treatment="dose")["a"] for x in (named, run))
    assert list(found) == pytest.approx(list(expected))


def test_a_moderator_s_effect_on_a_comes_back():
    dose = RNG.permutation(120) % 2
    run = run_of(1.0 + dose * BLOCKS, dose=dose, context=np.where(BLOCKS, "safe", "threat"))
    found = betas_of([run], treatment="dose", moderator="context").groupby("context")
    assert [slope(rows) for _, rows in found] == pytest.approx([1, 0], abs=0.1)


def test_a_response_1_s_late_keeps_most_of_its_effect():
    dose = RNG.permutation(120) % 2
    betas = betas_of([run_of(1.0 + dose, (3, 6), lag=1, dose=dose)], treatment="dose")
    assert slope(betas) > 0.85


def test_a_treatment_that_the_events_lack_is_named():
    with pytest.raises(cma_neuro.UsageError, match="Did you mean 'dose'"):
        betas_of([run_of(DOSES, dose=DOSES)], treatment="doses")


def test_a_confound_that_is_the_treatment_s_response_stops():
    series, events = planted()
    stop = events["trial_type"] == "stop"
    copy = response(TR * (0.5 + series.index.to_numpy()), events["onset"]) @ (stop - stop.mean())
    with pytest.raises(cma_neuro.DataError, match=r"(?s)cannot be measured.*--accept trial_model"):
        betas_of([(series, events)], confounds=[copy])


@pytest.mark.parametrize("response_lasts", [False, True])
def test_durations_that_are_response_times_make_no_effect(response_lasts):
    _, events = planted(n_trials=80, gap=(4, 8))
    times = TR * (0.5 + np.arange(int(events["onset"].max() / TR) + 12))
    events["duration"] = RNG.lognormal(-0.5 + 0.4 * (events["trial_type"] == "stop"), 0.3).round(2)
    lengths = events["duration"] if response_lasts else np.ones(80)
    columns = responses_of(times, events["onset"], lengths)
    series = pd.DataFrame({"a": columns.sum(axis=1) + RNG.normal(0, 0.02, len(times))})
    assert effect(betas_of([(series, events)], scaling="none")) == pytest.approx(0, abs=0.03)


def test_a_table_whose_betas_blur_the_question_s_treatment_stops():
    mixed = RNG.permutation(120) % 2

    def table(**options):
        runs = [run_of(1 + DOSES + mixed, seed=x, dose=DOSES, mixed=mixed) for x in range(4)]
        return betas_of(runs, **options).rename(columns={"run": "participant"})

    def a_of(trials, treatment):
        return values(cma_neuro.fit(trials, treatment, "a", "b", methods="kkb"), "kkb")["A"]

    with pytest.raises(cma_neuro.DataError, match="treatment='dose'"):
        a_of(table(), "dose")
    told = table(treatment="dose").assign(twice=lambda rows: 2 * rows["dose"])
    assert a_of(told, "twice") == pytest.approx(0.5, abs=0.05)
    assert a_of(told, "mixed") > 0.5  # a random order blurs little


@pytest.fixture
def dosed(cli, tmp_path, undrawn):
    """Runs a level on three runs whose treatment is not their trial_type."""
    for number in range(3):
        run = run_of(1 + DOSES, seed=number, lag=0.5, dose=DOSES, trial_type="scene")
        cues = run.events[::7].assign(onset=lambda rows: rows["onset"] + 1.2, trial_type="cue")
        run = run._replace(events=pd.concat([run.events, cues]))
        regions = add_planted(tmp_path / "bids", f"sub-0{number}_task-x", run)

    def command(output, level, *options):
        shared = [*regions, "--trial-types", "scene"]
        return cli(tmp_path / "bids", tmp_path / output, level, *shared, *options)

    return command


@pytest.mark.parametrize("hrf", ["canonical", "fitted"])
def test_the_group_level_fits_the_betas_again_without_the_images(dosed, tmp_path, hrf):
    assert dosed("once", "all", "--hrf", hrf, *QUESTION).code == 0
    assert dosed("twice", "participant", "--hrf", hrf).code == 0
    assert abs(slope(read(only(tmp_path / "twice", "sub-00*_betas.tsv"))) - 1) > 0.3
    for path in (tmp_path / "bids").rglob("*.nii.gz"):
        path.unlink()
    assert dosed("twice", "group", *QUESTION).code == 0
    once, twice = (read(only(tmp_path / x, "*_estimates.tsv")) for x in ("once", "twice"))
    assert list(twice["estimate"]) == pytest.approx(list(once["estimate"]), abs=1e-4, nan_ok=True)
    assert values(twice, "kkb")["A"] == pytest.approx(1, abs=0.05)

    only(tmp_path / "twice", "sub-01*_timeseries.tsv").unlink()
    stopped = dosed("twice", "group", *QUESTION, "--name", "later")
    assert stopped.code == 65 and "participant --treatment dose`" in stopped.err


def test_voxels_get_the_treatment_too_or_the_map_stops(dosed, tmp_path):
    assert dosed("out", "participant", "--save-beta-series").code == 0
    stopped = dosed("out", "group", *("voxels" if word == "a" else word for word in QUESTION))
    assert stopped.code == 65 and "--treatment dose --save-beta-series" in stopped.err
    assert dosed("out", "participant", "--treatment", "dose", "--save-beta-series").code == 0
    voxel = nib.load(only(tmp_path, "sub-00*_betaseries.nii.gz")).get_fdata()[0, 1, 1]
    assert np.polyfit(DOSES, voxel, 1)[0] == pytest.approx(1, abs=0.05)
