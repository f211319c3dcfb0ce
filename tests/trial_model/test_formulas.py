"""The trial model's fast paths and limits, against dense matrices, nilearn and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy.linalg import null_space, toeplitz

from cma_neuro import DataError
from cma_neuro.glm import hrf, timing
from cma_neuro.glm.betas import check_fittable
from cma_neuro.glm.design import Events, build_design, cosine_drift, summed_response
from cma_neuro.glm.timing import ResponseEvidence, Scan
from tests.helpers import response
from tests.trial_model.test_glm import design_of, estimator, events_at, jittered


def bare_design(trials, n_volumes, confounds=(), censored=(), start=0):
    times, kept = start + 2.0 * np.arange(n_volumes), ~np.isin(range(n_volumes), censored)
    return build_design(times, trials, trials.subset([]), dict(confounds), kept)


@pytest.mark.filterwarnings("ignore:High-pass")
@pytest.mark.parametrize(
    ("n_volumes", "step", "period"), [(150, 2, 128), (333, 0.8, 50), (9, 2, 3)]
)
def test_the_drift_is_nilearn_s(n_volumes, step, period):
    ours = np.column_stack(list(cosine_drift(n_volumes, step, period).values()))
    theirs = make_first_level_design_matrix(step * np.arange(n_volumes), high_pass=1 / period)
    theirs = theirs.drop(columns="constant").to_numpy()
    assert ours * np.sqrt(2 / n_volumes) == pytest.approx(theirs)


def test_the_nuisance_basis_spans_the_confounds_whatever_their_units():
    first, second, third = np.random.default_rng(0).standard_normal((3, 50))
    confounds = {"tiny": 1e-12 * first, "offset": 1e7 + second, "huge": 1e12 * third}
    confounds |= {"flat": np.full(50, 0.1), "empty": np.zeros(50), "repeated": 3 * first + 1}
    design = bare_design(jittered(5, (9, 15)), 50, confounds, censored=[7])
    spanned = np.c_[np.ones(50), first, second, third] * design.kept[:, None]
    basis = design.nuisance_basis
    assert basis @ basis.T == pytest.approx(spanned @ np.linalg.pinv(spanned), abs=1e-6)


@pytest.mark.parametrize("duration", [0.5, 12.0, 50.0])
def test_the_share_of_a_response_that_is_observed(duration):
    onsets, times = np.array([20.0, 131 - duration / 2, 300]), 1.3 + 2 * np.arange(70)
    design = bare_design(events_at(onsets, duration), 70, censored=[13, 14], start=1.3)
    whole = np.square(response(np.arange(0, 500, 0.1), onsets, duration)).sum(axis=0) * 0.1
    seen = np.square(response(times[design.kept], onsets, duration)).sum(axis=0) * 2
    assert design.observed == pytest.approx(seen / whole, abs=0.005)
    assert list(design.modelled) == [0, 1]


def test_many_events_are_summed_whole():
    events, times = jittered(1200, (0.05, 0.1)), np.arange(0, 120.0, 4)
    expected = response(times, events.onsets).sum(axis=1)
    assert summed_response(times, events) == pytest.approx(expected, abs=0.02)


def test_only_events_that_start_together_and_look_alike_share_a_regressor():
    trials = events_at([40, 10, 10.09, 10.18, 40.2, 70, 70], [1, 1, 1, 1, 1, 1, 25])
    design = bare_design(trials, 70)
    assert list(design.problems == "") == [True, False, False, False, True, True, True]
    merged = response(2.0 * np.arange(70), trials.onsets[1:4]).sum(axis=1)
    assert design.nuisance["event_trials3"] == pytest.approx(merged, abs=0.003)


def test_a_model_needs_eight_spare_volumes_and_without_a_penalty_no_more_columns_than_volumes():
    def check(n_trials, n_confounds, ridge):
        confounds = enumerate(np.random.default_rng(0).standard_normal((n_confounds, 30)))
        design = bare_design(events_at(3.0 * np.arange(n_trials)), 30, confounds)
        check_fittable(design, glm="lsa", ridge=ridge)

    check(3, 21, 0.01)
    with pytest.raises(DataError, match="too few beside 23"):
        check(3, 22, 0.01)
    check(12, 5, 0)
    with pytest.raises(DataError, match="31 columns for 30 volumes"):
        check(12, 6, 0)


@pytest.mark.parametrize("glm", ["lsa", "lss"])
def test_more_series_than_volumes_get_the_betas_that_each_gets_alone(glm):
    model = estimator(design_of(jittered(6, (8, 14)), 45), glm=glm)
    series, partial = np.random.default_rng(0).standard_normal((45, 99)), np.full((99, 1), 0.3)
    partial[3] = 0.1
    alone = [model.betas(series[:, [j]], partial[[j]]) for j in range(5)]
    assert model.betas(series, partial)[:, :5] == pytest.approx(np.hstack(alone))


@pytest.fixture
def scan():
    """Two regions, of which the first responds with heights that vary. Then the events."""
    rng, times = np.random.default_rng(0), 2.0 * np.arange(70)
    trials, others = jittered(12, (6, 14)), events_at([31, 77])
    series = rng.standard_normal((70, 2)) + 5
    series[:, 0] += response(times, trials.onsets) @ rng.normal(2, 2, 12)
    kept = ~np.isin(range(70), [9, 40])
    return Scan(times, series, np.c_[np.ones(70), times], kept), trials, others


def test_the_evidence_is_a_restricted_likelihood_ratio(scan):
    scan, trials, others = scan
    columns, further = hrf.responses(scan.times, *trials[:2]), summed_response(scan.times, others)
    noise = toeplitz(0.4 ** np.arange(70))[np.ix_(scan.kept, scan.kept)]

    def whitened_contrasts(fixed):
        contrasts = null_space(fixed[scan.kept].T).T
        return np.linalg.solve(np.linalg.cholesky(contrasts @ noise @ contrasts.T), contrasts)

    total = np.square(whitened_contrasts(scan.confounds) @ scan.series[scan.kept]).sum(axis=0)
    contrasts = whitened_contrasts(np.column_stack([scan.confounds, columns.sum(axis=1), further]))
    y, x = contrasts @ scan.series[scan.kept], contrasts @ columns[scan.kept]
    ratios = []
    for ratio in timing._RATIOS:
        covariance = np.eye(len(y)) + ratio * x @ x.T / np.square(x).sum(axis=0).mean()
        left = (y * np.linalg.solve(covariance, y)).sum(axis=0)
        ratios.append(-(len(y) * np.log(left / total) + np.linalg.slogdet(covariance)[1]) / 2)
    assert ResponseEvidence(scan, 0.4).score(trials, others) == pytest.approx(
        np.max(ratios, axis=0)
    )


def test_each_region_s_shapes_are_judged_under_its_own_noise(scan):
    scan, trials, others = scan
    found = timing.library_evidence(scan, trials, others, np.array([0.7, 0.25]))
    late = trials, others, timing.LIBRARY[4]
    expected = [ResponseEvidence(scan, x).score(*late)[j] for j, x in enumerate([0.8, 0.3])]
    assert found[4] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("shape", "lead", "chosen"),
    [((1, 1), 2.9, False), ((1, 1), 3.1, True), ((1, 0.8), 5.9, False), ((1, 0.8), 6.1, True)],
)
def test_each_departure_from_the_canonical_shape_has_its_price(shape, lead, chosen):
    stated = {hrf.CANONICAL: 20, shape: 20 + lead}
    evidence = np.array([stated.get(each, 0.0) for each in timing.LIBRARY])
    assert timing.choose_shape(evidence) == (shape if chosen else hrf.CANONICAL)


@pytest.mark.parametrize("n_types", [6, 7])
def test_the_explained_share_is_an_adjusted_r_squared(scan, n_types):
    """Where most trials have a type of their own, all share one regressor."""
    scan, trials, others = scan
    trials = Events(*trials[:2], (np.arange(12) % n_types).astype(str))
    groups = np.equal.outer(trials.types, np.unique(trials.types)) if n_types == 6 else np.ones(12)
    task = response(scan.times, trials.onsets) @ groups
    task = np.c_[scan.confounds, task, response(scan.times, others.onsets).sum(axis=1)]
    full, plain = (sm.OLS(scan.series[scan.kept, 0], x[scan.kept]) for x in (task, scan.confounds))
    found = timing.explained_share(scan, trials, others)[0]
    assert found == pytest.approx(1 - full.fit().scale / plain.fit().scale, abs=1e-3)


@pytest.mark.parametrize("height", [0.01, 30])
def test_the_lag_is_the_top_of_a_parabola_and_stays_within_those_tried(height):
    tops = np.array([-20, -10.4, -6.7, -4.3, -0.4, 0, 2.3, 3.8, 9.5, 20])
    profiles = -height * np.subtract.outer(timing.LAGS, tops) ** 2
    assert timing.peak_lags(profiles) == pytest.approx(tops.clip(-12, 12))


@pytest.mark.parametrize(
    ("near", "far", "lag"), [(10, 11.9, 1), (10, 12.1, -8), (91, 100, 1), (89, 100, -8)]
)
def test_of_peaks_that_tie_the_nearest_is_taken(near, far, lag):
    profile = 1.0 * near * (timing.LAGS == 1) + far * (timing.LAGS == -8)
    assert timing.LagProfiles(profile[:, None], 1).find_clear_lags() == pytest.approx([lag])
    assert np.isnan(timing.LagProfiles(10 + 11.9 / far * profile[:, None], 2).find_clear_lags())


def test_a_region_keeps_the_canonical_shape_unless_one_latency_stands_out():
    late = np.array([each == (2, 1) for each in timing.LIBRARY])
    assert timing.choose_shape(100 + 5.3 * late) == hrf.CANONICAL
    assert timing.choose_shape(100 + 5.5 * late) == (2, 1)


@pytest.mark.parametrize("width", [0.8, 1.25])
def test_a_stretched_response_is_as_high_and_peaks_as_late(width):
    times, durations = np.arange(0, 45, 0.02), np.array([0, 0.2, 3, 20])
    plain, stretched = (
        hrf.responses(times, np.zeros(4), durations, shape=hrf.Shape(0, x)) for x in (1, width)
    )
    assert stretched.max(axis=0) == pytest.approx(plain.max(axis=0), rel=0.002)
    assert stretched[:, 0].argmax() == plain[:, 0].argmax()
    assert stretched[:, 0].sum() / plain[:, 0].sum() == pytest.approx(width, rel=0.01)


def test_the_derivative_of_a_faint_response_is_orthogonal_to_it_too():
    design = bare_design(events_at([5.3, 30.9], 0.05), 40)
    assert (design.canonical * design.derivative).sum(axis=0) == pytest.approx(0, abs=1e-12)
