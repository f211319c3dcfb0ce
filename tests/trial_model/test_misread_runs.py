"""Series, events and sidecars that could be read as a run, and are not the run that was scanned."""

import numpy as np
import pandas as pd
import pytest

import cma_neuro
from cma_neuro.bids.confounds import MOTION, read_confounds
from cma_neuro.bids.timing import resolve_timing
from cma_neuro.settings import TrialModel
from tests.helpers import only, write
from tests.trial_model.scans import add_planted, betas_of, planted

RUN = planted()


def many_regions(count=100):
    """The planted run's first region, under noise that differs from region to region."""
    noise = np.random.default_rng(0).normal(size=(len(RUN.series) + 1, count))
    return RUN.series[["a"]].to_numpy() + 3 * (noise[1:] + noise[:-1])


def test_confounds_that_a_sample_mask_has_cut_are_refused():
    confounds = RUN.series.drop(index=[20, 21]) ** 2
    series = RUN.series.drop(index=[20, 21]).to_numpy()
    with pytest.raises(cma_neuro.DataError, match=r"confounds.*volumes were removed"):
        betas_of([(series, RUN.events)], confounds=[confounds])


@pytest.mark.parametrize(("removed", "code"), [(0, 0), (3, 65)])
def test_a_series_must_be_as_long_as_the_table_of_outliers_beside_it(cli, tmp_path, removed, code):
    options = add_planted(tmp_path / "bids", "sub-01_task-x_run-1", RUN)
    folder = only(tmp_path, "*preproc_bold.nii.gz").parent
    for run, count in ((1, len(RUN.series) + removed), (2, 500)):
        outliers = pd.DataFrame({"framewise_displacement": np.arange(count) < removed}, dtype=int)
        write(folder / f"sub-01_task-x_run-{run}_outliers.tsv", outliers)
    outcome = cli(tmp_path / "bids", tmp_path / "out", "participant", *options)
    assert outcome.code == code and ("volumes were removed" in outcome.err) == bool(removed)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda x: x * np.linspace(0.6, 1.4, x.shape[1]),  # baselines of their own
        lambda x: (x - x.mean(axis=0)) / x.std(axis=0),
        lambda x: np.hstack([x, x + 1]),  # far more regions than the events have volumes
    ],
)
def test_series_on_their_side_are_refused_and_upright_ones_are_not(prepare):
    series = prepare(many_regions())
    assert betas_of([(series, RUN.events)])["region1"].notna().all()
    with pytest.raises(cma_neuro.DataError, match="transposed"):
        betas_of([(series.T, RUN.events)])


def test_an_empty_region_gets_no_betas_and_spoils_no_other():
    betas = betas_of([(RUN.series.assign(b=0.0), RUN.events)])
    assert betas["b"].isna().all() and list(betas["a"]) == pytest.approx(list(betas_of([RUN])["a"]))
    assert betas.attrs["warnings"] == ["No betas for regions that are empty, all 0: b."]


@pytest.mark.parametrize("n_trials", [8, 30])
def test_end_times_are_not_taken_for_durations(n_trials):
    events = RUN.events.head(n_trials).eval("duration = onset + duration")
    with pytest.raises(cma_neuro.DataError, match="times at which the events end"):
        betas_of([(RUN.series, events)])


@pytest.mark.parametrize(("stated", "start"), [(362.5, 1.0), ([], 1.0), (1.5, 0.75)])
def test_an_acquisition_duration_counts_only_if_it_can_be_a_volume_s(stated, start):
    sidecar = {"RepetitionTime": 2, "AcquisitionDuration": stated, "SliceTimingCorrected": False}
    assert resolve_timing(sidecar, TrialModel(), None, "bold").start_time == start


def test_a_link_to_a_json_file_that_was_not_fetched_is_not_an_absent_file(tmp_path):
    path = write(tmp_path / "confounds.tsv", pd.DataFrame({"a_comp_cor_00": [0.1, 0.2]}))
    path.with_suffix(".json").symlink_to("nowhere.json")
    with pytest.raises(cma_neuro.MissingInputError, match="datalad get"):
        read_confounds(path, TrialModel(confounds="acompcor"), 2, "run")


def test_unnamed_regions_must_be_equally_many_in_all_runs():
    both, one = RUN.series, RUN.series[["b"]]
    with pytest.raises(cma_neuro.DataError, match="run 1 has 2, run 2 has 1"):
        betas_of([(both.to_numpy(), RUN.events), (one.to_numpy(), RUN.events)])
    assert betas_of([RUN, (one, RUN.events)])["b"].notna().all()


@pytest.mark.parametrize("name", ["run", "Session_ID", "subject"])
def test_the_events_of_several_scans_are_refused(name):
    log = pd.concat([RUN.events.assign(**{name: 1}), planted(1).events.assign(**{name: 2})])
    with pytest.raises(cma_neuro.DataError, match=f"start again with each '{name}'"):
        betas_of([(RUN.series, log)])
    for sound in (np.arange(30) // 10, np.arange(30) % 3):  # parts of the scan; a streak's length
        assert not betas_of([(RUN.series, RUN.events.assign(**{name: sound}))]).attrs["warnings"]


def test_motion_that_is_all_zero_is_named():
    still = pd.DataFrame(0.0, RUN.series.index, MOTION)
    (warning,) = betas_of([RUN], confounds=[still]).attrs["warnings"]
    assert "the head never moves" in warning
    assert not betas_of([RUN], confounds=[still], confound_names="none").attrs["warnings"]


@pytest.mark.parametrize(("volumes", "factor"), [([0, 1], 1.3), ([50, 51, 120], 0)])
def test_wild_volumes_are_censored_as_if_they_had_been_flagged(volumes, factor):
    series, events = planted(n_trials=50, gap=(7, 12))
    series.iloc[volumes] *= factor
    found = betas_of([(series, events)])
    (warning,) = found.attrs["warnings"]
    assert f"than the rest: {volumes[0] + 1}, {volumes[1] + 1}" in warning
    flags = pd.DataFrame({"motion_outlier00": 1 * series.index.isin(volumes)})
    flagged = betas_of([(series, events)], confounds=[flags])
    pd.testing.assert_frame_equal(found, flagged)
    assert not flagged.attrs["warnings"]


def test_onsets_in_minutes_are_refused():
    with pytest.raises(cma_neuro.DataError, match=r"but the scan lasts .*minutes"):
        betas_of([(RUN.series, RUN.events.eval("onset = onset / 60"))])


@pytest.mark.parametrize(("onset", "is_blamed"), [(-4217.3, False), (400, True)])
def test_only_a_trial_after_the_scan_is_blamed_on_removed_volumes(onset, is_blamed):
    """PsychoPy logs a missed trial at a huge negative time."""
    events = RUN.events.assign(onset=RUN.events["onset"].mask(RUN.events.index == 29, onset))
    (warning,) = betas_of([(RUN.series, events)]).attrs["warnings"]
    assert "1 trial: outside the scan" in warning and ("removed" in warning) == is_blamed


def test_confounds_in_another_order_than_the_series_are_named():
    motion = np.random.default_rng(0).normal(0, 0.02, (2, len(RUN.series), 6)).cumsum(axis=1)
    runs = [(RUN.series + 300 * moved[:, [2]], RUN.events) for moved in motion]
    assert not betas_of(runs, confounds=list(motion)).attrs["warnings"]
    with pytest.raises(cma_neuro.DataError, match="run 1 follows those of run 2, run 2 follows"):
        betas_of(runs, confounds=list(motion[::-1]))
