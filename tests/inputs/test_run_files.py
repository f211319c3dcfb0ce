"""Timing, events and confounds of one run."""

import nibabel as nib
import numpy as np
import pytest

from cma_neuro import DataError
from cma_neuro.bids.confounds import read_confounds
from cma_neuro.settings import TrialModel
from tests.helpers import (
    MOTION,
    SPHERE,
    add_run,
    all_betas,
    confounds_table,
    events_table,
    only,
    read,
    response,
    sidecar,
    write,
    write_image,
)


@pytest.fixture
def run(tmp_path):
    return add_run(tmp_path)


@pytest.fixture
def fit(cli, tmp_path, run):
    """The trial table and its sidecar."""

    def fitted(*options):
        outcome = cli(tmp_path, tmp_path / "out", "participant", *SPHERE, *options)
        assert outcome.code == 0, outcome.err
        path = only(tmp_path / "out", "*_betas.tsv")
        return read(path), sidecar(path) | {"stderr": outcome.err}

    return fitted


@pytest.fixture
def refusal(cli, tmp_path, run):
    def refused(*options, code=65):
        outcome = cli(tmp_path, tmp_path / "out", "participant", *SPHERE, *options)
        assert outcome.code == code, outcome.err
        return outcome.err

    return refused


def paint(run, series):
    write_image(run.bold, np.broadcast_to(series, (3, 3, 3, 60)).copy())


@pytest.mark.parametrize(
    ("derived", "raw", "options", "start", "warns"),
    [
        (
            {"StartTime": 0.3, "SliceTimingCorrected": True},
            {"SliceTiming": [0, 0.6]},
            [],
            0.3,
            False,
        ),
        ({"SliceTimingCorrected": False}, {"SliceTiming": [0, 1, 0.5, 1.5]}, [], 0.75, False),
        ({"SliceTimingCorrected": False, "DelayTime": 0.8}, {}, [], 0.6, False),
        ({"SliceTimingCorrected": False}, {}, [], 1, False),
        ({}, {"SliceTiming": [0, 0.25, 0.5]}, [], 0.25, True),
        ({}, {"SliceTiming": [0, 500, 1000, 1500]}, [], 1, True),
        ({}, {}, [], 1, True),
        ({}, {"SliceTiming": [0, 1]}, ["--slice-time-ref", "0.25"], 0.5, False),
    ],
)
def test_the_time_of_the_first_volume(fit, run, tmp_path, derived, raw, options, start, warns):
    write(run.metadata, {"RepetitionTime": 2} | derived)
    write(tmp_path / "task-x_bold.json", raw)
    amplitudes = np.arange(8.0) - 3
    paint(run, 1000 + response(start + 2 * np.arange(60), events_table()["onset"]) @ amplitudes)
    table, about = fit("--ridge", "0", "--scaling", "none", *options)
    assert list(table["centre"]) == pytest.approx(amplitudes, abs=0.01)
    assert about["StartTime"] == start
    assert ("--slice-time-ref" in about["stderr"]) == warns


def test_each_run_has_its_own_timing(cli, tmp_path, run):
    write(
        add_run(tmp_path, "sub-01_task-x_run-2").metadata, {"RepetitionTime": 2.5, "StartTime": 1.2}
    )
    assert cli(tmp_path, tmp_path / "out", "participant", *SPHERE).code == 0
    timings = [
        (x["RepetitionTime"], x["StartTime"])
        for x in map(sidecar, sorted(tmp_path.rglob("*_betas.tsv")))
    ]
    assert timings == [(2, 0), (2.5, 1.2)]


@pytest.mark.parametrize("in_header", [0, 1, 1000])
def test_the_sidecar_s_repetition_time_wins_with_a_warning(fit, run, in_header):
    write_image(run.bold, nib.load(run.bold).get_fdata(), step=in_header)
    _, about = fit()
    assert about["RepetitionTime"] == 2
    assert f"header has a repetition time of {in_header} s" in about["stderr"]


def test_no_repetition_time_is_an_error_unless_given(fit, refusal, run):
    write(run.metadata, {})
    assert "--repetition-time" in refusal()
    assert fit("--repetition-time", "2")[1]["RepetitionTime"] == 2


@pytest.mark.parametrize(
    ("metadata", "words"),
    [
        ({"VolumeTiming": [0, 2, 7]}, "VolumeTiming"),
        ({"RepetitionTime": 2000}, "in seconds"),
        ({"RepetitionTime": "2"}, "not a number"),
    ],
)
def test_timing_that_cannot_be_used(refusal, run, metadata, words):
    write(run.metadata, metadata)
    assert words in refusal()


def test_dummy_volumes_are_censored_without_moving_the_clock_or_the_baseline(fit, run):
    amplitudes = np.array([1.0, -1] * 4)
    series = 1000 + 10 * response(2.0 * np.arange(60), events_table()["onset"]) @ amplitudes
    series[:2] = 5000
    paint(run, series)
    write(
        run.confounds,
        confounds_table(
            non_steady_state_outlier00=np.eye(60)[0], non_steady_state_outlier01=np.eye(60)[1]
        ),
    )
    table, about = fit("--ridge", "0", "--confounds", "none")
    assert list(table["centre"]) == pytest.approx(amplitudes, abs=0.01)
    assert (about["Quality"]["NonSteadyState"], about["CensoredVolumes"]) == (2, [0, 1])


def test_a_changed_censored_volume_changes_no_beta(fit, run):
    write(
        run.confounds,
        confounds_table(
            framewise_displacement=[np.nan, *np.where(np.arange(1, 60) == 20, 2.0, 0.1)]
        ),
    )
    before, about = fit("--fd-threshold", "0.5")
    data = nib.load(run.bold).get_fdata(dtype=np.float32)
    data[..., 20] += 20
    write_image(run.bold, data)
    assert list(fit("--fd-threshold", "0.5")[0]["centre"]) == list(before["centre"])
    assert list(fit()[0]["centre"]) != list(before["centre"])
    assert about["CensoredVolumes"] == [20]
    assert list(before["trial_fd"] > 1) == [False, False, True, False, False, False, False, False]


def test_demeaned_data_have_no_percent_signal_change(fit, refusal, run):
    write_image(run.bold, nib.load(run.bold).get_fdata() - 1000)
    assert "--scaling none" in refusal()
    assert fit("--scaling", "none")[0]["centre"].notna().all()


def test_each_row_keeps_its_labels_and_its_place_in_the_events_file(fit, run, tmp_path):
    sorted_table, _ = fit()
    events = events_table(
        trial=list("abcdefgh"), code="01", word=["NULL", "None", "NA", "=1+1", "n/a", "x", "y", "z"]
    )
    write(run.events, events.iloc[::-1])
    table, _ = fit()
    assert list(table["centre"])[::-1] == pytest.approx(list(sorted_table["centre"]))
    assert list(table["trial"]) == list(range(1, 9))
    as_text = read(only(tmp_path / "out", "*_betas.tsv"), dtype=str).fillna("missing")
    assert list(as_text.loc[0, ["participant", "run", "events_trial", "code", "trial_type"]]) == [
        "sub-01",
        "1",
        "h",
        "01",
        "stop",
    ]
    assert list(as_text["word"])[:2:-1] == ["NULL", "None", "missing", "'=1+1", "missing"]


def test_rows_without_an_onset_or_a_duration(fit, run):
    events = events_table()
    events.loc[1, "onset"], events.loc[4, "duration"], events.loc[7, "onset"] = np.nan, np.nan, 119
    write(run.events, events)
    table, about = fit()
    assert table["trial_excluded"].dropna().to_dict() == {
        1: "no onset",
        4: "no duration",
        7: "outside the scan",
    }
    assert list(table["centre"].isna()) == list(table["trial_excluded"].notna())
    assert about["Quality"]["TrialsWithoutBeta"] == {
        "no onset": 1,
        "no duration": 1,
        "outside the scan": 1,
    }
    assert np.isfinite(fit("--default-duration", "1")[0].loc[4, "centre"])


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (events_table(onset=6000 + 12000 * np.arange(8)), "not in milliseconds"),
        (events_table(duration=-1), "line 2 has the duration -1"),
        (events_table(duration=np.nan), "--default-duration"),
        (events_table().head(0), "no event is a trial"),
        (events_table(4000, onset=1.0), "4,000 trials are more than the limit"),
        (events_table(centre=1), "the region 'centre'"),
    ],
)
def test_events_that_cannot_be_used(refusal, run, events, words):
    write(run.events, events)
    assert words in refusal()


def test_other_events_are_modelled_and_ignored_ones_are_not(fit, refusal, run):
    paint(
        run,
        1000 + response(2.0 * np.arange(60), events_table()["onset"]) @ [1, 5, 2, 5, 3, 5, 4, 5],
    )
    options = ["--ridge", "0", "--scaling", "none", "--trial-types", "go"]
    table, _ = fit(*options)
    assert list(table["trial"]) == [1, 3, 5, 7]
    assert list(table["centre"]) == pytest.approx([1, 2, 3, 4], abs=0.01)
    assert list(fit(*options, "--ignore-trial-types", "stop")[0]["centre"]) != pytest.approx(
        [1, 2, 3, 4], abs=0.3
    )
    assert "Did you mean 'stop'" in refusal("--trial-types", "stp", code=2)


def test_a_trial_type_that_only_others_have_is_no_misspelling(fit, tmp_path):
    add_run(tmp_path, "sub-02_task-x_run-1", events=events_table(trial_type="miss"))
    assert len(fit("--participant-label", "01", "--trial-types", "go", "miss")[0]) == 4


def confounds(path, *names, **settings):
    return read_confounds(path, TrialModel(confounds=names, **settings), 60, "the run")


def test_only_a_leading_gap_in_a_difference_is_filled(run):
    gap = np.r_[np.nan, np.ones(59)]
    write(run.confounds, confounds_table(trans_x_derivative1=gap, csf=gap, dvars=np.roll(gap, 9)))
    found = confounds(run.confounds, "trans_x_derivative1")
    assert list(found.regressors["trans_x_derivative1"][:2]) == [0, 1]
    for name, row in (("csf", 1), ("dvars", 10)):
        with pytest.raises(
            DataError, match=f"timeseries.tsv: column '{name}' has no value in row {row} "
        ):
            confounds(run.confounds, name)


def test_names_that_match_nothing_are_reported_together(run):
    with pytest.raises(
        DataError,
        match=r"no confound 'motoin6', 'a_comp_cor_\*', 'aroma\*'. Did you mean 'motion6'",
    ):
        confounds(run.confounds, "motoin6", "acompcor", "aroma*")
    assert (
        list(confounds(run.confounds, "rot_*", "cosine*", "motion_outlier*").regressors)
        == MOTION[3:]
    )


def test_confounds_of_another_length_are_never_cut(refusal, run):
    write(run.confounds, confounds_table(61))
    assert "61 rows, but the run has 60 volumes" in refusal()


def test_compcor_takes_the_combined_mask_and_brings_its_own_cosines(fit, run, tmp_path):
    noise = np.random.default_rng(0).standard_normal((9, 60))
    names = [f"a_comp_cor_{x:02}" for x in range(8)]
    write(run.confounds, confounds_table(**dict(zip([*names, "cosine00"], noise, strict=True))))
    write(
        run.confounds.with_suffix(".json"),
        {name: {"Mask": "CSF" if name == names[0] else "combined"} for name in names},
    )
    assert fit("--confounds", "acompcor")[1]["Confounds"] == [*names[1:7], "cosine00"]
    assert read(only(tmp_path / "out", "*_design.tsv")).filter(like="drift").empty


@pytest.mark.parametrize(
    ("name", "order"), [("rp_scan.txt", MOTION), ("scan_mcf.par", MOTION[3:] + MOTION[:3])]
)
def test_spm_and_fsl_motion_files(tmp_path, name, order):
    motion = confounds_table()
    np.savetxt(tmp_path / name, motion[order], fmt="%16.7e")
    found = confounds(tmp_path / name, "motion24")
    steps = motion.diff().fillna(0)
    assert (len(found.regressors), found.warnings) == (24, [])
    assert "matches nothing" in confounds(tmp_path / name, "motion_outlier*").warnings[0]
    assert found.regressors["rot_y_derivative1_power2"] == pytest.approx(
        steps["rot_y"] ** 2, abs=1e-10
    )
    assert found.displacement == pytest.approx(steps.abs() @ [1, 1, 1, 50, 50, 50], abs=1e-6)


def test_masks_drawn_for_each_participant(cli, tmp_path, run):
    other = add_run(tmp_path, "sub-02_task-x_run-1", seed=1)
    for index, label in enumerate(("01", "02")):
        write_image(
            tmp_path / f"rois/sub-{label}.nii",
            (np.arange(27) == index).reshape(3, 3, 3).astype(np.uint8),
        )
    assert (
        cli(
            tmp_path,
            tmp_path / "out",
            "participant",
            "--roi",
            f"own={tmp_path}/rois/sub-{{subject}}.nii",
        ).code
        == 0
    )
    series = read(only(tmp_path / "out", "sub-02*_timeseries.tsv"))["own"]
    assert series.to_numpy() == pytest.approx(nib.load(other.bold).get_fdata()[0, 0, 1])


def test_a_spike_in_a_flagged_volume_does_not_reach_the_betas(cli, tmp_path):
    def betas(name, spike):
        run = add_run(tmp_path / name)
        data = nib.load(run.bold).get_fdata()
        data[..., 15] += spike
        write_image(run.bold, data)
        write(run.confounds, confounds_table(motion_outlier00=np.eye(60)[15]))
        options = [*SPHERE, "--confounds", "motion6", "motion_outlier*"]
        assert cli(tmp_path / name, tmp_path / name / "out", "participant", *options).code == 0
        return list(all_betas(tmp_path / name / "out")["centre"])

    assert betas("spiked", 300) == pytest.approx(betas("clean", 0), abs=1e-5)


@pytest.mark.parametrize(("limit", "fitted"), [(0.6, False), (0.5, True)])
def test_a_region_under_the_least_coverage_gets_no_betas(cli, tmp_path, limit, fitted):
    run, (half, brain) = add_run(tmp_path), np.ones((2, 3, 3, 3), np.uint8)
    half[0], brain[2] = 0, 0
    write_image(run.mask, brain)
    regions = [*SPHERE, "--roi", f"half={write_image(tmp_path / 'half.nii', half)}"]
    assert (
        cli(tmp_path, tmp_path / "out", "participant", *regions, "--min-coverage", limit).code == 0
    )
    betas = all_betas(tmp_path / "out")
    assert betas["centre"].notna().all()
    assert set(betas["half"].notna()) == {fitted}
