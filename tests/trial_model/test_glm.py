"""The trial model, against nilearn, direct formulas and planted truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.stats import gamma
from statsmodels.tsa.arima_process import arma_acovf, arma_pacf
from statsmodels.tsa.stattools import pacf_yw

from cma_neuro import DataError
from cma_neuro.glm import hrf, noise
from cma_neuro.glm.betas import BetaEstimator, check_fittable
from cma_neuro.glm.design import Events, build_design, code_effects, cosine_drift
from tests.helpers import response
from tests.trial_model.scans import responses_of


def events_at(onsets, durations=1.0):
    onsets = np.array(onsets, float)
    return Events(
        onsets,
        np.broadcast_to(durations, onsets.shape),
        np.resize(["go", "go", "stop"], len(onsets)),
    )


def design_of(trials, n_volumes, censored=(), others=None):
    confounds = {
        f"motion{x}": np.random.default_rng(x).standard_normal(n_volumes).cumsum() for x in range(6)
    }
    kept = ~np.isin(np.arange(n_volumes), censored)
    confounds |= cosine_drift(n_volumes, 2, 128)
    return build_design(
        2.0 * np.arange(n_volumes), trials, others or trials.subset([]), confounds, kept
    )


def jittered(n_trials, gap, seed=0):
    return events_at(np.random.default_rng(seed).uniform(*gap, n_trials).cumsum())


def estimator(design, **options):
    effects = code_effects(design.trials.types, design.trials.types)
    return BetaEstimator(design, effects, **({"glm": "lsa", "ridge": 6, "ar_order": 2} | options))


def betas(design, series, **options):
    model = estimator(design, **options)
    return model.betas(series, model.partial_autocorrelations(series))


@pytest.mark.parametrize("step", [0.5, 1.0, 2.0, 3.0])
@pytest.mark.parametrize("duration", [0.3, 1.0, 22.5])
def test_the_response_does_not_depend_on_the_repetition_time(step, duration):
    times = np.arange(0.3, 70, step)
    assert hrf.responses(times, np.array([7.1]), np.array([duration])) == pytest.approx(
        response(times, [7.1], duration), abs=1e-3
    )


@pytest.mark.parametrize("duration", [0.001, 1.0, 40.0])
def test_the_response_is_that_of_scipys_gamma_distributions(duration):
    def convolve(function, times, seconds):
        start, end = (np.minimum(times - delay, 32) for delay in (0, seconds))
        return function(start, 6) - function(end, 6) - (function(start, 16) - function(end, 16)) / 6

    times, event = np.arange(0.05, 32, 0.1), (np.zeros(1), np.array([duration]))
    unit = convolve(gamma.cdf, np.arange(4, 8, 0.001), 1).max()
    for derivative, function in ((False, gamma.cdf), (True, gamma.pdf)):
        found = hrf.responses(times, *event, derivative=derivative)[:, 0]
        assert found == pytest.approx(convolve(function, times, duration) / unit, abs=1e-12)


def test_one_second_peaks_at_one_and_an_impulse_has_its_area():
    times = np.arange(0, 40, 0.01)
    shapes = hrf.responses(times, np.zeros(2), np.array([1.0, 0.0]))
    assert shapes[:, 0].max() == pytest.approx(1, abs=1e-4)
    assert times[shapes.argmax(axis=0)] == pytest.approx([5.5, 5.0], abs=0.05)
    assert shapes[:, 1].sum() == pytest.approx(shapes[:, 0].sum(), rel=1e-3)
    slopes = hrf.responses(times, np.zeros(2), np.array([1.0, 0.0]), derivative=True)
    assert slopes[:3000] == pytest.approx(np.gradient(shapes, 0.01, axis=0)[:3000], abs=1e-3)


@pytest.mark.parametrize("glm", ["lsa", "lss"])
@pytest.mark.parametrize("gap", [(2, 3.4), (4, 9)])
def test_a_trial_s_response_reaches_its_beta_with_a_mean_gain_of_one(glm, gap):
    design = design_of(jittered(90, gap), 20 + int(23 * sum(gap)))
    gains = estimator(design, glm=glm).betas(design.canonical, np.full((90, 2), [0.4, 0]))
    assert np.nanmean(np.diag(gains)) == pytest.approx(1, abs=0.01)


def test_a_slow_change_of_a_blocked_effect_comes_back_at_its_size():
    trials, stop = jittered(80, (3, 6)), np.arange(80) // 8 % 2
    design = design_of(trials._replace(types=stop.astype(str)), 195)
    waves = np.cos(np.outer(np.arange(80) + 0.5, np.arange(1, 8)) * np.pi / 80)
    changes = (stop - 0.5)[:, None] * waves
    found = betas(design, design.canonical @ changes, ar_order=0)
    assert np.sum(changes * found) / np.sum(changes**2) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("glm", ["lsa", "lss"])
@pytest.mark.parametrize("durations", [(0.5, 4), (6, 1), (0.6, 1.1)])
def test_conditions_that_respond_alike_come_back_alike_however_long_they_last(glm, durations):
    rng = np.random.default_rng(0)
    first = rng.permutation(40) % 2 == 0
    lengths = (np.where(first, *durations) * rng.lognormal(0, 0.2, 40)).round(2)
    trials = events_at(rng.uniform(5, 9, 40).cumsum(), lengths)
    series = responses_of(2.0 * np.arange(160), trials.onsets, lengths).sum(axis=1, keepdims=True)
    found = betas(design_of(trials, 160), series, glm=glm, ar_order=0)[:, 0]
    assert found == pytest.approx(1, abs=0.01)


def test_a_short_trial_is_pulled_as_far_as_a_long_one_in_the_same_run():
    design = design_of(events_at(10 + 40 * np.arange(12), np.resize([4, 4, 0.5], 12)), 250)
    # Each pair of trials departs from its type's mean in opposite ways.
    heights = np.zeros((12, 2))
    heights[[3, 6], 0] = heights[[5, 8], 1] = 1, -1
    found = betas(design, design.canonical @ heights, ar_order=0)
    assert found[3, 0] == pytest.approx(found[5, 1], abs=0.15)


def test_betas_match_nilearn_on_the_same_design():
    design = design_of(jittered(25, (6, 14)), 150)
    series = np.random.default_rng(0).standard_normal((150, 3))
    matrix = np.column_stack([design.canonical, design.derivative, *design.nuisance.values()])
    expected = run_glm(series, matrix, noise_model="ols")[1][0.0].theta[:25]
    assert betas(design, series, ridge=0, ar_order=0) == pytest.approx(expected, abs=1e-7)


def test_the_columns_are_nilearn_s_up_to_scale():
    trials = jittered(10, (10, 20))
    design = design_of(trials, 100)
    table = pd.DataFrame(
        {"onset": trials.onsets, "duration": 1.0, "trial_type": [f"t{x}" for x in range(10)]}
    )
    with warnings.catch_warnings(action="ignore"):
        theirs = make_first_level_design_matrix(
            2.0 * np.arange(100), table, "spm + derivative", high_pass=1 / 128
        )
    for ours, name in [
        (design.canonical[:, 3], "t3"),
        (design.derivative[:, 3], "t3_derivative"),
        (design.nuisance["drift02"], "drift_2"),
    ]:
        assert np.corrcoef(ours, theirs[name])[0, 1] > 0.995


def test_the_derivative_is_nuisance_and_orthogonal_to_its_trial():
    design = design_of(jittered(15, (8, 14)), 110)
    assert (design.canonical * design.derivative).sum(axis=0) == pytest.approx(0, abs=1e-9)
    series = (
        2 * design.canonical.sum(axis=1, keepdims=True)
        + design.derivative @ np.arange(15.0)[:, None]
    )
    assert betas(design, series, ridge=0, ar_order=0) == pytest.approx(2, abs=1e-6)


@pytest.fixture(params=[[0.4], [0.5, -0.2]], ids=["AR(1)", "AR(2)"])
def dense(request):
    """A run's design, its noise process, a series, and least squares on its kept volumes."""
    trials = jittered(18, (5, 12))._replace(durations=np.resize([0.5, 0.5, 3.0], 18))
    design = design_of(trials, 100, censored=[0, 1, 30, 31, 70])
    series = np.random.default_rng(1).standard_normal((100, 1))
    polynomial = np.r_[1, -np.array(request.param)]
    covariance = toeplitz(arma_acovf(polynomial, [1], 100))
    kept = design.kept
    precision = np.linalg.inv(covariance[np.ix_(kept, kept)])

    def solve(columns, penalties=()):
        matrix = np.column_stack([*columns, *design.nuisance.values()])[kept]
        ridge = np.diag(np.pad(penalties, (0, matrix.shape[1] - len(penalties))))
        weighted = matrix.T @ precision
        return np.linalg.solve(weighted @ matrix + ridge, weighted @ series[kept])[:, 0]

    partial = arma_pacf(polynomial, [1], len(polynomial))[None, 1:]
    return design, covariance, partial, series, solve


def test_lsa_is_a_mixed_model_whose_own_parts_are_scaled_back(dense):
    design, covariance, partial, series, solve = dense
    squares = np.diag(design.canonical.T @ np.linalg.solve(covariance, design.canonical))
    energies = np.square(responses_of(np.arange(0, 60, 0.1), [0] * 18, design.trials.durations))
    weights = 6 * np.median(squares / energies.sum(0)) * energies.sum(0)
    types = np.equal.outer(design.trials.types, ["go", "stop"])
    own = design.canonical, design.derivative
    found = solve([*own, *(x @ types for x in own)], np.r_[weights, 10 * weights])
    # Whatever the scale of the own parts, it is one for slow changes and one for the rest.
    waves = np.cos(np.outer(np.arange(18) + 0.5, np.arange(1, 5)) * np.pi / 18)
    slow = (types[:, 1] - 1 / 3)[:, None] * waves
    slow -= types @ np.linalg.lstsq(types, slow, rcond=None)[0]
    parts = np.c_[slow @ np.linalg.lstsq(slow, found[:18], rcond=None)[0], found[:18]]
    departures = estimator(design).betas(series, partial)[:, 0] - types @ found[36:38]
    scales = np.linalg.lstsq(parts, departures, rcond=None)[0]
    assert departures == pytest.approx(parts @ scales, abs=2e-3) and scales[1] > 6


def test_lss_is_a_model_for_each_trial_with_the_others_summed_by_type(dense):
    design, _, partial, series, solve = dense

    def separately(trial):
        types = np.where(np.arange(18) == trial, "own", design.trials.types)
        groups = np.equal.outer(types, ["own", "go", "stop"])
        return solve([design.canonical @ groups, design.derivative @ groups])[0]

    found = estimator(design, glm="lss").betas(series, partial)[:, 0]
    expected = np.where(design.problems == "", list(map(separately, range(18))), np.nan)
    assert found == pytest.approx(expected, abs=1e-4, nan_ok=True)


def test_the_noise_process_is_statsmodels_s_rounded():
    series = lfilter([1], [1, -0.3, -0.4], np.random.default_rng(0).normal(size=(300, 9)), axis=0)
    series -= series.mean(axis=0)
    expected = np.array([pacf_yw(each, 3, method="mle")[1:] for each in series.T])
    steps = np.array([0.1, 0.2, 0.2])
    found = noise.partial_autocorrelations(series, 3)
    assert found == pytest.approx(np.round(expected / steps) * steps)


def test_the_noise_process_is_not_that_of_the_conditions_responses():
    design = design_of(jittered(60, (6, 14)), 320, censored=range(5, 300, 40))
    white = np.random.default_rng(0).standard_normal((320, 100))
    response = design.canonical @ (5.0 + 5 * (design.trials.types == "stop"))
    series = response[:, None] + lfilter([1], [1, -0.5], white, axis=0)
    found = estimator(design).partial_autocorrelations(series).mean(axis=0)
    assert found == pytest.approx([0.5, 0], abs=0.17)


@pytest.mark.parametrize("options", [{}, {"glm": "lss"}, {"ar_order": 3}])
def test_neither_a_censored_volume_nor_another_region_changes_a_beta(options):
    design = design_of(jittered(20, (6, 12)), 110, censored=[40])
    series = np.random.default_rng(0).standard_normal((110, 2))
    changed = series.copy()
    changed[40, 0], changed[:, 1] = 1e6, changed[:, 1].cumsum()
    np.testing.assert_allclose(
        betas(design, series, **options)[:, 0], betas(design, changed, **options)[:, 0], atol=1e-12
    )


def test_trials_that_cannot_be_estimated_get_no_beta_and_spoil_no_other():
    trials = events_at([10, 30, 30, 60, 100, 130, 196, 400])
    design = design_of(trials, 100, censored=range(50, 58), others=events_at([130]))
    same, outside = "same onset as another event", "outside the scan"
    assert list(design.problems) == ["", same, same, "", "censored", same, outside, outside]
    found = betas(
        design,
        response(2.0 * np.arange(100), trials.onsets) @ np.arange(1.0, 9)[:, None],
        ridge=0,
        ar_order=0,
    )[:, 0]
    assert found[[0, 3]] == pytest.approx([1, 4], abs=0.01)
    assert np.isnan(np.delete(found, [0, 3])).all()


@pytest.mark.parametrize("options", [{}, {"glm": "lss"}, {"ridge": 0.01}])
def test_with_more_columns_than_volumes_an_effect_comes_back_whole(options):
    design = design_of(jittered(128, (2, 3.4)), 184)
    stop = design.trials.types == "stop"
    found = betas(design, design.canonical @ (1.0 + stop[:, None]), **options)[:, 0]
    assert found == pytest.approx(1 + stop, abs=1e-6)
    with pytest.raises(DataError, match="needs a penalty"):
        check_fittable(design, glm="lsa", ridge=0)


def test_variance_inflation_is_statsmodels_s():
    from statsmodels.stats.outliers_influence import variance_inflation_factor

    trials = jittered(12, (4, 9))
    design = build_design(2.0 * np.arange(70), trials, trials.subset([]), {}, np.ones(70, bool))
    matrix = np.column_stack([design.canonical, design.derivative, np.ones(70)])
    found = estimator(design, ridge=0).solver(()).variance_inflation()
    assert found == pytest.approx(
        [variance_inflation_factor(matrix, column) for column in range(12)], rel=1e-5
    )
