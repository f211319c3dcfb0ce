"""The check that the responses are where the events say."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import cma_neuro
from tests.helpers import only, read, response, sidecar
from tests.trial_model.scans import add_planted, betas_of, planted


def restated(run, **columns):
    return run._replace(events=run.events.assign(**columns))


def late_by(seconds, seeds=(0, 1)):
    return [planted(seed, (seconds, seconds)) for seed in seeds]


def warnings_of(runs, **options):
    return betas_of(runs, **options).attrs["warnings"]


def stop_of(runs):
    """The first message of a check that stops, which is a warning once it is accepted."""
    with pytest.raises(cma_neuro.DataError, match="--accept timing") as raised:
        betas_of(runs)
    first = warnings_of(runs, accept="timing")[0]
    assert first in str(raised.value)
    return first


def test_each_region_gets_its_lag_and_the_share_that_the_task_explains():
    run = planted(latencies=(-1.4, 0.6, None))
    a, b, silent = betas_of([run], high_pass=0).attrs["regions"]
    assert [a["lag"], b["lag"]] == pytest.approx([-1.4, 0.6], abs=0.3)
    assert silent["lag"] is None and silent["explained"] < 0.1 < b["explained"]
    times = 1 + 2.0 * np.arange(len(run.series))
    types = run.events.groupby("trial_type")["onset"]
    design = np.column_stack([response(times, onsets).sum(axis=1) for _, onsets in types])
    expected = sm.OLS(run.series["b"], sm.add_constant(design)).fit().rsquared_adj
    assert b["explained"] == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("latency", [0, -1, 1])
def test_responses_that_are_about_on_time_get_no_warning(latency):
    assert warnings_of(late_by(latency), high_pass=0) == []


@pytest.mark.parametrize(
    ("lag", "words"),
    [
        (3, ["3.0 s later", "hrf='fitted'"]),
        (-8, ["8.0 s earlier", "first volume"]),
    ],
)
def test_a_lag_is_measured_and_told_once(lag, words):
    warning = stop_of(late_by(lag))
    assert all(each in warning for each in words), warning


@pytest.mark.parametrize("first", [0, 1])
def test_onsets_in_volumes_are_recognised(first):
    runs = [restated(run, onset=run.events["onset"] / 2 + first) for run in late_by(0)]
    assert "run 2 fits better with the onsets multiplied" in stop_of(runs)


def test_events_that_rightly_end_halfway_are_not_taken_for_volumes():
    series, events = planted()
    rest = np.random.default_rng(0).normal(990, 1, (len(series), 2))
    series = pd.concat([series, pd.DataFrame(rest, columns=series.columns)], ignore_index=True)
    assert warnings_of([(series, events)]) == []


def test_durations_in_milliseconds_are_refused_or_recognised():
    with pytest.raises(cma_neuro.DataError, match=r"durations of about 200 s.*milliseconds"):
        betas_of([restated(planted(), duration=200)])
    brief = planted(duration=0.02, noise=0.002)
    assert "divided by 1,000" in stop_of([restated(brief, duration=17)])


def test_long_blocks_are_not_taken_for_milliseconds():
    assert warnings_of([planted(n_trials=6, gap=(45, 55), duration=32)], high_pass=0) == []


def test_one_run_that_is_off_is_named():
    warning = stop_of([*late_by(0), planted(2, (-6, -6))])
    assert "1 of 3 runs" in warning and "run 3 responds about 6.0 s earlier" in warning


def test_one_region_that_is_late_is_named():
    (warning,) = warnings_of([planted(seed, (0, 0, 3)) for seed in (0, 1)])
    assert warning.startswith("c responds about 3.0 s later")


def test_series_that_ignore_the_events_are_noticed():
    (warning,) = warnings_of([planted(seed, (None, None)) for seed in range(4)])
    assert "no response that is tied to the events" in warning


@pytest.mark.usefixtures("undrawn")
def test_both_levels_warn_once_and_the_tables_and_the_page_show_the_lag(cli, tmp_path):
    for number, run in enumerate(late_by(4, range(3)), 1):
        options = add_planted(tmp_path / "bids", f"sub-01_task-x_run-{number}", run)
    folders = tmp_path / "bids", tmp_path / "out"
    assert cli(*folders, "participant", *options).err.count("s later than the events") == 1
    record = sidecar(only(tmp_path, "*run-1*_betas.tsv"))
    assert record["Regions"]["a"]["Lag"] == pytest.approx(4, abs=0.3)
    page = only(tmp_path, "*_quality.html").read_text()
    assert f"lag {record['Regions']['a']['Lag']} s" in page and "later than the events say." in page

    question = ["--treated", "stop", "--mediator", "a", "--outcome", "b", "--n-boot", "0"]
    for dry_run in ([], ["--dry-run"]):
        stopped = cli(*folders, "group", *question, *dry_run)
        assert stopped.code == 65 and "--accept timing" in stopped.err
    assert not list(tmp_path.rglob("*_estimates.tsv"))
    assert cli(*folders, "group", *question, "--methods", "kkb", "--accept", "timing").code == 0
    assert "stopped this analysis" in only(tmp_path, "*_report.html").read_text()
    assert list(read(only(tmp_path, "*_notices.tsv"))["code"]).count("timing") == 1
    quality = read(only(tmp_path, "*_quality.tsv"))
    assert list(quality["lag"]) == pytest.approx([4] * 3, abs=0.3)
    assert quality["explained"][0] == max(x["Explained"] for x in record["Regions"].values())


def test_runs_that_have_each_other_s_events_are_both_named():
    first, second, third = (planted(seed) for seed in range(3))
    swapped = [(first.series, second.events), (second.series, first.events), third]
    warning = stop_of(swapped)
    assert (
        "run 1 fits the events of run 2" in warning and "run 2 fits the events of run 1" in warning
    )


@pytest.mark.parametrize(("lag", "words"), [(-17, "17.0 s earlier"), (24, "24.0 s later")])
def test_a_lag_beyond_those_tried_in_every_run_is_found(lag, words):
    run = planted(2)
    off = restated(run, onset=run.events["onset"] - lag)
    warning = stop_of([*late_by(0), off])
    assert "1 of 3 runs" in warning and "run 3 responds about" in warning and words in warning


@pytest.mark.parametrize(("stretch", "undone_by"), [(1.06, "0.94"), (0.9, "1.11")])
def test_onsets_that_a_wrong_repetition_time_has_stretched_are_noticed(stretch, undone_by):
    run = planted(n_trials=60, gap=(4, 9), noise=0.7)
    stretched = restated(run, onset=run.events["onset"] * stretch)
    assert f"onsets times {undone_by}" in stop_of([stretched])


def test_a_far_lag_stops_a_weak_run_only_beside_runs_that_show_a_response():
    run = planted(2, noise=1.0)
    off = restated(run, onset=run.events["onset"] + 20)
    doubt = warnings_of([off])[0]
    assert "run 1 responds about" in doubt and "s earlier" in doubt
    assert "run 3 responds about" in stop_of([*late_by(0), off])


def test_a_far_lag_that_is_beyond_what_noise_gives_stops_a_lone_run():
    run = planted(2, noise=0.8)
    assert "s earlier" in stop_of([restated(run, onset=run.events["onset"] + 20)])


def test_volumes_that_were_removed_in_mid_run_are_noticed():
    series, events = planted(n_trials=60, gap=(5, 9))
    cut = np.delete(series.to_numpy(), range(100, 103), axis=0)
    warning = stop_of([(cut, events)])
    assert "about 6.0 s earlier at its end" in warning and "every volume" in warning


def test_one_run_without_a_response_is_named_beside_runs_with_a_strong_one():
    runs = [planted(seed, n_trials=60, gap=(5, 9)) for seed in range(3)]
    warning = stop_of([*runs, planted(3, (None, None))])
    assert "1 of 4 runs" in warning and "run 4 shows no response" in warning


def test_smooth_noise_that_many_regions_share_is_no_lag():
    for seed in range(6):
        rng, events = np.random.default_rng(seed), planted(seed).events
        shared = response(2.0 * np.arange(90), np.arange(180)) @ rng.normal(size=(180, 2))
        series = shared @ rng.normal(size=(2, 60)) + rng.normal(0, 0.5, (90, 60))
        assert warnings_of([(series, events)], scaling="none") == []


def test_unrelated_events_seldom_get_a_lag_in_real_series(public_data):
    people = np.load(public_data / "studyforrest/series_run2.npz")["series"]
    said = [
        warnings_of(
            [(series[:250, ::3], planted(seed, n_trials=60, gap=(5, 10)).events)], scaling="none"
        )
        for seed, series in enumerate(people)
    ]
    assert sum("the events say" in " ".join(each) for each in said) <= 1


@pytest.mark.usefixtures("undrawn")
def test_both_levels_name_swapped_runs_from_the_stored_files(cli, tmp_path):
    runs = [planted(seed) for seed in range(4)]
    for number, (own, given) in enumerate([(0, 0), (1, 1), (2, 3), (3, 2)]):
        run, stem = runs[own]._replace(events=runs[given].events), f"sub-{number // 2}_task-x"
        options = add_planted(tmp_path / "bids", f"{stem}_run-{number % 2 + 1}", run)
    folders, words = (
        (tmp_path / "bids", tmp_path / "out"),
        "run-1 fits the events of sub-1_task-x_run-2",
    )
    assert words in cli(*folders, "participant", *options).err
    question = ["--treated", "stop", "--mediator", "a", "--outcome", "b", "--n-boot", "0"]
    assert words in cli(*folders, "group", *question).err
    assert cli(*folders, "group", *question, "--accept", "timing").code == 0
    notices = read(only(tmp_path, "*_notices.tsv")).set_index("code")["message"]
    assert words in notices["timing"]
