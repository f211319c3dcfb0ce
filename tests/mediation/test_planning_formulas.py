"""What the planner draws, against the moments that it is meant to have."""

import numpy as np
import pytest
from scipy import stats

from cma_neuro.mediation.moments import RunFits, tau_from_delta
from cma_neuro.planning import power
from cma_neuro.planning.population import Design, Truth, draw_moments
from cma_neuro.planning.power import Brain, detectable_b, draw_slopes, slope_df

TRUTH = Truth(1.5, 0.7, -0.4, 0.5, (0.9, 0.1, 0.4), (0.3, 0.05, 0.6), (0.6, 1.5), 0.2)
NO_VARIATION = {"psi2": (0, 0, 0), "lambda2": (0, 0, 0)}


def drawn_fits(truth, design):
    return RunFits.from_moments(draw_moments(truth, design, 1, np.random.default_rng(0)))[0]


def test_the_runs_coefficients_have_the_stated_covariances():
    truth = TRUTH._replace(a_c_correlation=(0.6, -0.4))
    first, second = np.swapaxes(
        drawn_fits(truth, Design(20_000, 2, 10**8)).coefficients(tau_from_delta(0.5)), 0, 1
    )
    between, within = np.diag(truth.psi2), np.diag(truth.lambda2)
    between[[0, 2], [2, 0]], within[[0, 2], [2, 0]] = 0.6 * 0.36**0.5, -0.4 * 0.18**0.5
    assert first.mean(axis=1) == pytest.approx(truth[:3], abs=0.03)
    assert np.cov(first, second)[:3, 3:] == pytest.approx(between, abs=0.03)
    assert np.cov(first - second) / 2 == pytest.approx(within, abs=0.02)


def test_the_errors_have_the_stated_spread_and_confounding():
    truth = TRUTH._replace(**NO_VARIATION)
    fits = drawn_fits(truth, Design(40_000, 1, 8))
    assert fits.rss_m.mean() == pytest.approx(6 * 0.6**2, rel=0.01)
    assert fits.rss_r.mean() == pytest.approx(5 * 1.5**2 * (1 - 0.5**2), rel=0.01)
    assert fits.b.mean() == pytest.approx(truth.confounded_b, abs=0.02)
    of_outcome = fits.rss_r + fits.b**2 * fits.rss_m
    assert (of_outcome.sum() / fits.rss_m.sum()) ** 0.5 == pytest.approx(truth.spread_ratio, 0.01)


def brain_with(leftover, noise=0.0, b_variance=0.0):
    controls = 0.03 + 0.1 * stats.norm.ppf(np.arange(1, 400) / 400)
    return Brain(np.r_[leftover, controls], np.full(400, noise), np.zeros(400), None, b_variance)


def test_the_drawn_slopes_hold_b_the_leftover_and_both_variances():
    brain, units = brain_with(0.2, noise=3, b_variance=0.5), TRUTH.spread_ratio
    found, _ = draw_slopes(brain, TRUTH, Design(400, 2, 42), 50, np.random.default_rng(0))
    # Of 80 degrees of freedom a quarter go to the scores; of 800, one to each of 40 components.
    assert (slope_df(2, 42, 399), slope_df(20, 42, 399)) == (58, 758)
    assert found.slopes.shape == (50, 400)
    assert found.slopes.mean() == pytest.approx(TRUTH.B + 0.2 * units, abs=0.03)
    assert found.slopes.var() == pytest.approx(0.5 + 3 / 58 * units**2, rel=0.03)


def test_an_endless_study_detects_a_b_beyond_the_controls_range():
    brain = brain_with(0.05, noise=1, b_variance=1)
    found = detectable_b(brain, TRUTH, np.random.default_rng(0))
    spread = stats.iqr(brain.leftover[1:], scale="normal")
    expected = 1.5 / 0.6 * (0.03 + spread * np.array(stats.t.interval(0.95, 6)) - 0.05)
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("b", "chance"), [(-0.24, 1), (-0.19, 0), (0.25, 0), (0.3, 1)])
def test_bg_has_power_just_beyond_that_range(b, chance):
    truth = TRUTH._replace(B=b, sigma=(1, 1), delta=0, **NO_VARIATION)
    truth = truth._replace(B=b * truth.spread_ratio)
    found = power.chances(truth, [{"bg": brain_with(0, noise=1e-3)}], Design(30, 1, 200), 10, 0)
    assert found["power_bg"] == chance


def test_variation_in_a_that_nc_sets_aside_still_costs_power():
    truth = Truth(0.4, 5, 0, 0, (0, 0, 0), (0, 0, 0), (1, 1), 0.25, a_set_aside=0.64)
    found = power.chances(truth, [], Design(20, 1, 10**5), 600, seed=0)
    expected = stats.nct.sf(stats.t.ppf(0.975, 19), 19, 0.4 / 0.8 * 20**0.5)
    assert found["power_kkb"] == pytest.approx(expected, abs=0.06)


def test_a_mediator_near_the_outcome_is_drawn_with_the_errors_of_its_neighbours():
    distance = np.resize([0.0, 500], 400)
    brain = brain_with(0)
    brain = brain._replace(leftover=brain.leftover * np.where(distance, 1, 5), distance=distance)
    near, far = (
        draw_slopes(each, TRUTH, Design(3, 1, 50), 1, np.random.default_rng(0))[0].spread
        for each in (brain, brain._replace(distance=np.r_[500, distance[1:]]))
    )
    sizes = abs(brain.leftover[1:])  # no region's error is taken for under 0.8 of their mean
    assert near / far == pytest.approx(sizes[1::2].mean() / (0.8 * sizes.mean()))


def test_a_drawn_run_without_a_treated_trial_is_absent():
    truth = TRUTH._replace(treatment_variance=0.09, coin_toss=True)  # one trial in ten is treated
    moments = draw_moments(truth, Design(5000, 1, 10), 1, np.random.default_rng(0))
    assert set(moments.n.flat) == {0, 10}
    assert np.mean(moments.n == 0) == pytest.approx(0.9**10, abs=0.02)
