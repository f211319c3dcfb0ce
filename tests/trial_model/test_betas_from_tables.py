"""`cma_neuro.trial_betas`."""

import numpy as np
import pandas as pd
import pytest

import cma_neuro
from cma_neuro.interfaces import EstimateTrialBetas
from tests.helpers import confounds_table, read, write
from tests.trial_model.scans import effect, planted

SERIES, EVENTS = planted(gap=(6, 10))
MOTION = confounds_table(len(SERIES))

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def trial_betas(series=SERIES, events=EVENTS, confounds=None, **options):
    return cma_neuro.trial_betas(series, events, 2, confounds, slice_time_ref=0.5, **options)


@pytest.mark.parametrize(
    "options", [{}, {"glm": "lss", "trial_types": "stop", "ar_order": 2}, {"hrf": "fitted"}]
)
def test_the_table_is_the_pipeline_s(tmp_path, options):
    series = planted(gap=(6, 10), latencies=(1, 0)).series
    files = {"timeseries_file": series, "events_file": EVENTS, "confounds_file": MOTION}
    step = EstimateTrialBetas(
        **{name: write(tmp_path / f"sub-01_{name}.tsv", x) for name, x in files.items()},
        **{"repetition_time": 2.0, "slice_time_ref": 0.5, "output_dir": str(tmp_path), **options},
    )
    expected = read(step.run().outputs.betas_file).drop(columns=["participant", "run"])
    found = trial_betas(series, confounds=MOTION, **options)
    assert list(found) == list(expected) and found["trial_excluded"].isna().all()
    pd.testing.assert_frame_equal(
        *(x.drop(columns="trial_excluded") for x in (found, expected)), check_dtype=False
    )


def test_arrays_and_odd_indices_give_the_same_betas_and_the_inputs_stay_as_they_were():
    events = EVENTS.set_axis(range(100, 40, -2)).assign(participant="p1", run=3)
    before = events.copy()
    found = trial_betas(SERIES.to_numpy(), events, MOTION.to_numpy())
    assert found["region2"].to_numpy() == pytest.approx(trial_betas(confounds=MOTION)["b"])
    assert effect(found, "region1") == pytest.approx(1, abs=0.2)
    assert (set(found["participant"]), set(found["run"])) == ({"p1"}, {3})
    pd.testing.assert_frame_equal(events, before)


def test_confounds_that_are_chosen_are_all_used():
    breath = np.random.default_rng(3).normal(size=len(SERIES))
    series, confounds = SERIES.add(20 * breath, axis=0), MOTION.assign(breath=breath)
    truth = trial_betas()["a"]
    assert trial_betas(series, confounds=confounds)["a"].corr(truth) > 0.95
    unchosen = trial_betas(series, confounds=confounds, confound_names="motion6")
    assert unchosen["a"].corr(truth) < 0.7


def test_of_fmriprep_s_whole_table_the_motion_is_used():
    extra = np.random.default_rng(3).random((3, len(SERIES)))
    whole = MOTION.assign(framewise_displacement=extra[0], dvars=extra[1], std_dvars=extra[2])
    with pytest.warns(UserWarning, match="six motion parameters"):
        found = trial_betas(confounds=whole)
    assert list(found["a"]) == list(trial_betas(confounds=MOTION)["a"])


def test_standardised_series_keep_their_units():
    scores = (SERIES - SERIES.mean()) / SERIES.std()
    with pytest.warns(UserWarning, match="no baseline"):
        found = trial_betas(scores)
    expected = trial_betas(scaling="none")["a"] / SERIES["a"].std()
    assert found["a"].to_numpy() == pytest.approx(expected)
    assert found.attrs["units"] == "signal units"
    with pytest.raises(cma_neuro.DataError, match="use scaling='none'"):
        trial_betas(scores, scaling="psc")


def test_warnings_are_raised_and_kept():
    events = EVENTS.assign(onset=[np.nan, *EVENTS["onset"][1:]])
    with pytest.warns(UserWarning) as raised:
        found = cma_neuro.trial_betas(SERIES, events, 2.0)
    assumed, left_out = found.attrs["warnings"]
    assert [str(each.message) for each in raised] == [assumed, left_out]
    assert "slice_time_ref" in assumed and "1 event with no onset" in left_out
    assert raised[0].filename == __file__ and found["trial_excluded"][0] == "no onset"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"series": SERIES[5:], "confounds": MOTION}, "without a sample_mask"),
        ({"series": SERIES.drop(index=[7, 8])}, "index skips rows"),
        ({"series": SERIES.to_numpy().T}, "transposed"),
        ({"series": "series.tsv"}, "Read a file with pandas"),
        ({"series": [SERIES, SERIES]}, "events as a list too"),
        ({"series": [SERIES], "events": [EVENTS, EVENTS]}, "lists of the same length"),
        ({"events": EVENTS.drop(columns="onset")}, "no column 'onset'"),
        ({"series": SERIES.rename(columns={"a": "onset"})}, "Rename the region"),
        ({"confound_names": "motion6"}, "no confound"),
        ({"high_pass": 0.008}, "period in seconds"),
        ({"t_r": 2}, "no setting 't_r'"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(cma_neuro.CmaError, match=words):
        trial_betas(**arguments)
