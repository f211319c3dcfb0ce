"""Standard errors, intervals and a search's tests, against NumPy, SciPy and their definitions."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.optimize import nnls

from cma_neuro.mediation.background.beyond_background import replicated_b
from cma_neuro.mediation.background.calibration import BackgroundSlopes, _nonnegative_fit, calibrate
from cma_neuro.mediation.background.error_draws import error_draws
from cma_neuro.mediation.background.moderated import ModeratedSlopes
from cma_neuro.mediation.background.scores import Regions, RegionSlopes, Scores
from cma_neuro.mediation.core import inference, resampling, screening
from cma_neuro.mediation.core.estimates import B_DEVIATE
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators.joint_sample import error_correlation, error_widening
from cma_neuro.mediation.estimators.moderated_paths import Grouping
from cma_neuro.simulate import PAPER, simulate_trials
from tests.mediation.test_likelihood import fit_of


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def test_the_jackknife_of_means_gives_their_covariance():
    data = normal(2, 9)
    x, y = data @ resampling.jackknife_weights(9).T / 8
    assert resampling.jackknife_covariance(x, y) == pytest.approx(np.cov(data)[0, 1] / 9)
    assert resampling.jackknife_se(x) == pytest.approx(stats.sem(data[0]))


@pytest.mark.parametrize("shift", [-1.2, 0.9])
def test_the_expanded_percentiles_and_their_p_value(shift):
    replicates, widening = normal(499) + shift, np.sqrt(12 / 11)
    found = inference.percentile(replicates, 12)
    tail = stats.norm.cdf(widening * stats.t.ppf(0.025, 11))
    ends = np.quantile(replicates, [tail, 1 - tail], method="weibull")
    assert found[:3] == pytest.approx([replicates.std(ddof=1), *ends])
    share = (np.sum(replicates * shift < 0) + 1) / 500
    assert found.p_value == pytest.approx(2 * stats.t.cdf(stats.norm.ppf(share) / widening, 11))


def test_an_interval_that_only_just_leaves_out_zero_has_p_at_its_level():
    replicates = normal(99)
    replicates += 1e-9 - inference.percentile(replicates, 30).ci_lower
    for sign in (1, -1):
        found = inference.percentile_test(sign * replicates.mean(), sign * replicates, 30)
        assert found.p_value == pytest.approx(0.05)


def searched(estimates, n, *, bootstrap):
    return screening.PathTests(estimates, np.full(4, n), bootstrap=bootstrap)


def region_slopes(data, df, in_background):
    """Of equal blocks of `data`, one for each participant, with the first region held."""
    n_trials = np.full(len(df), data.shape[1] // len(df))
    scores = Scores(Regions(data.copy(), n_trials, df), in_background)
    return scores, scores.slopes([0])


@pytest.mark.parametrize("bootstrap", [True, False])
def test_a_search_s_z_and_family_wise_p(bootstrap):
    """Of four mediators, each path's estimate is a mean over ten participants."""
    data = normal(5, 4, 10) + np.array([[0, 2, -1, 1], [2, 0, 2, 1], *[[1] * 4] * 3])[..., None]
    drawn = resampling.bootstrap_weights(10, 199, 0) if bootstrap else 1 - np.eye(10)
    means = data @ np.r_[np.ones((1, 10)) / 10, drawn / drawn.sum(axis=1, keepdims=True)].T
    tests = searched(dict(zip(screening.PATHS, means, strict=True)), 10, bootstrap=bootstrap)
    adjusted = screening.family_wise_p([tests])
    for path, each, values in zip(screening.PATHS, data, means, strict=True):
        spread = values[:, 1:].std(axis=1, ddof=1)
        se = spread * np.sqrt(10 / 9) if bootstrap else stats.sem(each, axis=1)
        z = stats.norm.ppf(stats.t.cdf(values[:, 0] / se, 9))
        assert tests.z[path] == pytest.approx(z)
        largest = np.max(abs(values[:, 1:] - values[:, :1]).T / spread, axis=1)
        by_maxima = [max((np.sum(largest >= x) + 1) / 200, 2 * stats.norm.sf(x)) for x in abs(z)]
        by_bonferroni = np.minimum(4 * 2 * stats.norm.sf(abs(z)), 1)
        assert adjusted[path] == pytest.approx(by_maxima if bootstrap else by_bonferroni)
    for j, (a, b) in enumerate(zip(tests.z["A"], tests.z["B"], strict=True)):
        assert tests.z["AB_product"][j] == np.copysign(min(abs(a), abs(b)), a * b)
        assert adjusted["AB_product"][j] == max(adjusted["A"][j], adjusted["B"][j])


def test_a_deviate_among_controls_takes_the_place_of_the_bootstrap_s():
    estimates = dict.fromkeys(screening.PATHS, normal(4, 50)) | {B_DEVIATE: 3 + normal(4, 50)}
    tests = searched(estimates, 10, bootstrap=True)
    expected = np.minimum(4 * 2 * stats.norm.sf(estimates[B_DEVIATE][:, 0]), 1)
    assert screening.family_wise_p([tests])["B"] == pytest.approx(expected)


def test_a_slope_is_judged_by_the_controls_that_are_as_alike_and_as_near():
    rng, is_control = np.random.default_rng(0), np.arange(61) > 0
    likeness, distance = rng.uniform(-0.5, 1, 61), rng.uniform(0, 80, 61)
    traits = np.c_[np.ones(61), likeness.clip(0) ** 2, np.exp(-distance / 20)]
    slopes = normal(61, 1, seed=1) * (traits @ [0.1, 0.5, 0.5])[:, None] + 0.1 * normal(61, 9)
    slopes[0], slopes[1], slopes[:30, 4] = 1 + 4 * slopes[0], 50 + slopes[1], np.nan
    units = rng.uniform(2, 3, (61, 9))
    found = calibrate(RegionSlopes(slopes, units, likeness), is_control, distance)

    means = np.nanmean(slopes, axis=1)
    sizes = abs(means[1:]).clip(max=12 * np.median(abs(means[1:])))  # region 1 is a true mediator
    fitted = traits @ optimize.lsq_linear(traits[1:], sizes, (0, np.inf), "bvls").x
    scale = fitted.clip(min=0.8 * sizes.mean())
    errors = (means / scale)[1:]
    assert found.errors == pytest.approx(np.sort(errors))

    own, unit = np.delete(slopes[0] * units[0], 4), np.delete(units[0], 4).mean()
    shown = np.median(stats.sem(slopes[1:], axis=1, nan_policy="omit") ** 2) * unit**2
    excess = stats.sem(own) ** 2 - shown
    spread = stats.iqr(errors, scale="normal") * scale[0] * unit
    t = (own.mean() - np.median(errors) * scale[0] * unit) / np.sqrt(spread**2 + excess)
    expected = [scale[0] * unit, excess**0.5 / stats.sem(own), t]
    assert found.of(0)[1:4] == pytest.approx(expected)

    at_controls = found.error_at(stats.norm.ppf(np.arange(1, 61) / 61))
    assert at_controls == pytest.approx(found.errors)
    past = found.error_at(np.array([-4, -3, 3, 4]))
    assert np.diff(past)[::2] == pytest.approx([errors.std()] * 2)


def test_an_error_that_all_controls_share_is_taken_off_the_estimate_and_its_replicates():
    errors, slopes = 3 + stats.norm.ppf(np.arange(1, 200) / 200), normal(20)
    background = BackgroundSlopes(slopes, *map(np.array, (0.2, 0.0, 0.0, 0.0)), errors)
    b = replicated_b(background, np.r_[np.ones((1, 20)), resampling.bootstrap_weights(20, 199, 0)])
    assert [b[0], np.median(b[1:])] == pytest.approx([slopes.mean() - 0.2 * 3] * 2)


@pytest.mark.parametrize("n", [8, 30])
def test_bg_s_interval_is_the_controls_own_however_few_the_participants(n):
    """The controls' errors are normal about 0.5, and show all of the sampling error."""
    errors = 0.5 + stats.norm.ppf(np.arange(1, 2000) / 2000)
    moments, slopes = fit_of(simulate_trials(PAPER, n, 1, 12)).moments, normal(n)
    background = BackgroundSlopes(slopes, *map(np.array, (0.2, 0.0, 0.0, 0.0)), errors)
    sample = Sample(moments, background={"bg": background})
    weights = np.r_[np.ones((1, n)), resampling.bootstrap_weights(n, 1999, 0)]
    b = sample.resampled(weights).estimate("bg")["B"]
    assert b[0] == pytest.approx(slopes.mean())
    ends = inference.percentile(b[1:], n)[1:3]
    assert ends == pytest.approx(b[0] - 0.2 * np.array([2.46, -1.46]), abs=0.005)

    reach, deviates = error_draws(resampling.whole_and_jackknife_weights(n))
    assert resampling.jackknife_se((reach * deviates)[1:]) == pytest.approx(deviates[1:].std())


def test_two_levels_take_on_the_errors_of_the_controls_sum_and_difference():
    n, is_control = 8, np.arange(401) > 0
    leftover = np.array([[1, 0], [1.5, 1.5]]) @ normal(2, 401)
    slopes = leftover.T[..., None] + 1e-4 * normal(1, 2, n, seed=1)
    found = RegionSlopes(slopes, np.full(slopes.shape, 3.0), np.zeros(401))
    grouping = Grouping(np.eye(2, dtype=bool)[..., None])
    weights = np.r_[np.ones((1, n)), resampling.bootstrap_weights(n, 3999, 0)]
    moderated = ModeratedSlopes(found, grouping, is_control, None, searched=False)
    first, second = moderated.slopes_at(0, np.eye(2), weights, n)
    assert [first[0], second[0]] == pytest.approx(3 * leftover[:, 0], abs=1e-3)

    difference, controls = second - first, 3 * (leftover[1, 1:] - leftover[0, 1:])
    expected = difference[0] - np.quantile(controls, [0.975, 0.025], method="weibull")
    assert inference.percentile(difference[1:], n)[1:3] == pytest.approx(expected, abs=0.1)
    link = np.corrcoef(difference[1:], (first + second)[1:])[0, 1]
    assert link == pytest.approx(np.corrcoef(controls, leftover[:, 1:].sum(axis=0))[0, 1], abs=0.03)


def test_likeness_and_the_shared_variance_come_from_the_loadings():
    mixing = np.eye(17) + normal(17, 3) @ normal(3, 17, seed=1) / 4
    blocks = [scale * mixing @ normal(17, 60, seed=scale) for scale in (2, 3, 4)]
    scores, found = region_slopes(np.hstack(blocks), np.full(3, 60), np.arange(16) > 0)

    units = [block / np.linalg.norm(block, axis=1, keepdims=True) for block in blocks]
    correlation = sum(unit @ unit.T for unit in units) / 3
    sizes, axes = (x[..., :-9:-1] for x in np.linalg.eigh(correlation[1:-1, 1:-1]))
    loadings = correlation[:, 1:-1] @ axes / np.sqrt(sizes)
    assert scores.covariance_beyond([0])[0] == pytest.approx(
        (correlation - loadings @ loadings.T)[0, :-1]
    )
    norms = np.linalg.norm(blocks, axis=2).T
    assert found.units == pytest.approx(norms[-1] / norms[:-1])
    slopes = found.standardised.mean(axis=1)
    for region in (0, 5):
        rest = loadings[-1] - sum(slopes[x] * loadings[x] for x in {0, region})
        own = loadings[region, 1:]
        cosine = own @ rest[1:] / np.linalg.norm(own) / np.linalg.norm(rest[1:])
        assert found.likeness[region] == pytest.approx(cosine)


def test_a_participant_with_too_few_trials_or_a_flat_region_has_no_slope():
    data = normal(10, 90)
    data[4, 60:] = 0
    _, found = region_slopes(data, np.array([4, 5, 30]), np.arange(9) > 0)
    missing = np.isnan(found.standardised)
    assert missing[:, 0].all() and not missing[:, 1].any()
    assert list(np.flatnonzero(missing[:, 2])) == [4]


def test_a_replicate_keeps_the_share_of_its_own_error_that_the_controls_do_not_show():
    moments, slopes = fit_of(simulate_trials(PAPER, 8, 1, 12)).moments, normal(8)
    background = BackgroundSlopes(slopes, *map(np.array, (0.0, 0.6, 0.0, 0.0)), normal(50))
    weights = resampling.bootstrap_weights(8, 5, 0)
    b = Sample(moments, background={"bg": background}).resampled(weights).estimate("bg")["B"]
    assert b == pytest.approx(0.4 * slopes.mean() + 0.6 * weights @ slopes / 8)


def test_a_control_without_an_error_at_one_point_does_not_spoil_the_others_link():
    errors = np.array([[1, 0], [0.8, 0.6]]) @ normal(2, 200)
    expected = np.corrcoef(errors[:, 1:])[0, 1]
    errors[0, 0] = np.nan
    moderated = ModeratedSlopes(None, None, np.ones(200, bool), None, searched=False)
    deviates = moderated._deviates([SimpleNamespace(relative=x) for x in errors], 2000, 1e6)
    assert np.corrcoef(deviates)[0, 1] == pytest.approx(expected, abs=0.02)


def test_a_level_s_replicates_follow_its_participants_where_the_controls_hardly_err():
    slopes = 1e-5 * normal(50, 1, 8) + np.r_[normal(1, 1, 8, seed=1), np.zeros((49, 1, 8))]
    slopes[:, :, 7] = np.nan
    found = RegionSlopes(slopes, np.full(slopes.shape, 3.0), np.zeros(50))
    weights = np.r_[np.ones((1, 8)), resampling.bootstrap_weights(8, 5, 0)]
    moderated = ModeratedSlopes(
        found, Grouping(np.ones((1, 1, 8), bool)), np.arange(50) > 0, None, False
    )
    expected = [np.average(3 * slopes[0, 0, :7], weights=row[:7]) for row in weights]
    assert moderated.slopes_at(0, np.eye(1), weights, 7)[0] == pytest.approx(expected, abs=1e-3)


def test_the_errors_of_two_mediators_slopes_oppose_each_other_and_widen():
    def covariance(link, scales=(1, 1)):
        return np.outer(scales, scales) * [[1, link], [link, 1]]

    assert error_correlation(covariance(0.6, (2, 5))) == pytest.approx(covariance(-0.6))
    # What is left of each beyond the background is all but the same, or has nothing in common.
    alike = error_widening(covariance(0.5), covariance(0.9, (0.5, 0.5)))
    assert alike == pytest.approx([(1 - 0.9**2) ** -0.5] * 2)
    # The first less 0.3 times the second has this variance with the background in it.
    found = error_widening(covariance(0.9), covariance(0.3, (0.2, 0.2)))
    assert found == pytest.approx([(1 - 2 * 0.3 * 0.9 + 0.3**2) ** -0.5] * 2)


@pytest.mark.parametrize("seed", range(20))
def test_the_fit_of_the_controls_errors_is_scipys(seed):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(40), rng.random((40, 2))])
    design[:, 1] *= seed % 4 > 0  # as for quiet, whose likeness is always 0
    sizes = abs(design @ rng.normal(size=3) + rng.normal(0, 0.3, 40))
    np.testing.assert_allclose(_nonnegative_fit(design, sizes), nnls(design, sizes)[0], atol=1e-12)
