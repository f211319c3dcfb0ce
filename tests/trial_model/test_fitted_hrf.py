"""The response's shape, fitted for each participant and region."""

import shutil
from unittest import mock

import nibabel as nib
import numpy as np
import pytest

from cma_neuro.first_level import region_series
from cma_neuro.glm import hrf
from cma_neuro.group.inputs.run_tables import condense_warnings, run_tables
from cma_neuro.reporting.methods import describe_trial_model
from cma_neuro.reporting.study_figures import StudyFiles
from tests.helpers import all_betas, only, read, response, sidecar, write
from tests.trial_model.scans import add_planted, betas_of, effect, planted

QUESTION = ["--treated", "stop", "--mediator", "a", "--outcome", "b", "--n-boot", "0"]


def shapes_of(betas):
    return {x["region"]: (x["latency"], x["width"]) for x in betas.attrs["regions"]}


@pytest.mark.parametrize("duration", [0.0, 1.0, 12.0])
@pytest.mark.parametrize("width", [0.8, 1.25])
def test_a_shape_keeps_the_height_and_its_derivative_is_its_slope(width, duration):
    times, event = np.arange(-5, 60, 0.01), (np.zeros(1), np.array([duration]))
    shape = hrf.Shape(1.5, width)
    canonical, shaped = hrf.responses(times, *event), hrf.responses(times, *event, shape=shape)
    assert shaped.max() == pytest.approx(canonical.max(), rel=0.002)
    slope = hrf.responses(times, *event, derivative=True, shape=shape)
    assert slope[:2500, 0] == pytest.approx(np.gradient(shaped[:, 0], times)[:2500], abs=0.001)
    if duration == 0:
        assert times[shaped.argmax()] - times[canonical.argmax()] == pytest.approx(1.5, abs=0.02)
        assert np.sum(shaped > 0.5) / np.sum(canonical > 0.5) == pytest.approx(width, abs=0.01)


@pytest.mark.parametrize("glm", ["lsa", "lss"])
def test_the_fitted_response_returns_what_a_lag_takes_from_the_canonical_one(glm):
    on_time, lagged = (
        [planted(seed, x, noise=0.03) for seed in (0, 1)] for x in ((0, 0), (-2, 1.5))
    )
    right, canonical = betas_of(on_time, glm=glm), betas_of(lagged, glm=glm, accept="timing")
    fitted = betas_of(lagged, glm=glm, hrf="fitted")
    assert shapes_of(fitted) == {"a": (-2, 1), "b": (1.5, 1)} and fitted.attrs["warnings"] == []
    for region in "ab":
        assert effect(canonical, region) < 0.8 * effect(right, region)
        assert effect(fitted, region) == pytest.approx(effect(right, region), rel=0.05)


def test_a_wide_response_is_found():
    series, events = planted()
    lags = 1 + 2.0 * np.arange(len(series))[:, None] - events["onset"].to_numpy()
    wide = response((lags.ravel() - 5.5) / 1.25 + 5.5, [0]).reshape(lags.shape)
    series["a"] = 1000 + 10 * wide @ np.random.default_rng(0).normal(1, 1, 30)
    series["a"] += np.random.default_rng(1).normal(0, 0.5, len(series))
    assert shapes_of(betas_of([(series, events)], hrf="fitted"))["a"] == (0, 1.25)


def test_canonical_and_silent_regions_keep_their_betas_whatever_their_neighbours_do():
    runs = [planted(seed, (0, None, 2)) for seed in (0, 1)]
    canonical, fitted = betas_of(runs), betas_of(runs, hrf="fitted")
    assert fitted[["a", "b"]].to_numpy() == pytest.approx(canonical[["a", "b"]].to_numpy())
    assert shapes_of(fitted)["c"] == (2, 1)


def test_the_fit_is_blind_to_the_conditions():
    series, events = planted(latencies=(1, -1), noise=0.5)
    shuffled = events.assign(trial_type=events["trial_type"].to_numpy()[::-1])
    first, second = (betas_of([(series, x)], hrf="fitted") for x in (events, shuffled))
    assert shapes_of(first) == shapes_of(second) != {"a": (0, 1), "b": (0, 1)}


@pytest.fixture
def sessions(cli, tmp_path):
    """Three sessions. Region a shows its latency in the first alone."""
    runs = [planted(seed, (None if seed else 2, 0), n_trials=16) for seed in range(3)]
    for number, run in enumerate(runs, 1):
        options = add_planted(tmp_path / "bids", f"sub-01_ses-{number}_task-x", run)

    def command(level, *more):
        asked = [*QUESTION, "--methods", "kkb"] if level == "group" else []
        return cli(
            tmp_path / "bids", tmp_path / "out", level, *options, "--hrf", "fitted", *asked, *more
        )

    return runs, command


def latencies(folder):
    tables = sorted(folder.rglob("*_betas.tsv"))
    return [sidecar(path)["HrfFit"]["Shapes"]["a"][0] for path in tables]


def test_the_command_pools_the_runs_and_follows_their_changes(sessions, tmp_path):
    runs, command = sessions
    with mock.patch.object(
        region_series, "extract_series", wraps=region_series.extract_series
    ) as reads:
        assert command("participant").code == 0
        assert latencies(tmp_path) == [2, 2, 2]
        expected = betas_of(runs, hrf="fitted")[["a", "b"]].to_numpy()
        assert all_betas(tmp_path)[["a", "b"]].to_numpy() == pytest.approx(expected, abs=1e-3)
        assert "3 up to date" in command("participant").err
        tables = run_tables(sorted(tmp_path.rglob("*_betas.tsv")))
        assert "latency and width" in describe_trial_model([run.record for run in tables])
        with mock.patch("cma_neuro.figures.study.plot_fit") as drawn:
            StudyFiles(None, tables[:1]).draw_fit(["a"])
        assert np.corrcoef(*drawn.call_args.args[1:3])[0, 1] > 0.95

        events = only(tmp_path, "*ses-1*_events.tsv")
        write(events, read(events).assign(onset=runs[0].events["onset"] + 1))
        assert "has changed since" in command("group", "--session-label", "2", "3").err
        assert "0 up to date" in command("participant").err
        assert latencies(tmp_path) == [1, 1, 1]

        shutil.rmtree(events.parents[1])
        shutil.rmtree(tmp_path / "bids/derivatives/fmriprep/sub-01/ses-1")
        assert "also fitted to sub-01_ses-1" in command("group").err
        assert "0 up to date" in command("participant").err
        assert latencies(tmp_path)[1:] == [0, 0]
    assert reads.call_count == 3


def test_sessions_fitted_apart_get_a_warning_and_voxels_stay_canonical(sessions, tmp_path):
    runs, command = sessions
    assert command("participant", "--session-label", "1", "--save-beta-series").code == 0
    voxel = nib.load(only(tmp_path, "*_betaseries.nii.gz")).get_fdata()[0, 1, 1]
    assert voxel == pytest.approx(betas_of(runs[:1])["a"].to_numpy(), abs=1e-3)
    assert command("participant", "--session-label", "2").code == 0
    (warning,) = condense_warnings(run_tables(tmp_path.rglob("*_betas.tsv")))
    assert "sub-01 were fitted to some runs at a time" in warning
