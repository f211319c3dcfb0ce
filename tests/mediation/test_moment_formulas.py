"""From trials to moments and closed-form fits, against regressions of one run at a time."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import cma_neuro
from benchmarks.conditions import trials as condition_trials
from cma_neuro.mediation import paper
from cma_neuro.mediation.adjustment import (
    AdjustedTrials,
)
from cma_neuro.mediation.conditions import slopes_by_condition
from cma_neuro.mediation.methods import Sample, standard_errors
from cma_neuro.mediation.moments import (
    M,
    R,
    RunFits,
    Z,
    equalise_noise,
    keep_usable_runs,
    put_mediators,
    run_problems,
    tau_from_delta,
)
from cma_neuro.simulate import PAPER, simulate_trials
from tests.helpers import values
from tests.mediation.slow_nc import residuals
from tests.mediation.test_likelihood import fit_of

#: Trials in each run of a grid of 2 runs by 3 participants, of whom the second lacks a run.
SIZES = np.array([12, 41, 100, 20, 0, 25])
CELL = np.repeat(range(6), SIZES)
CELLS, N_TRIALS = np.flatnonzero(SIZES), SIZES.sum()


def columns(size=N_TRIALS):
    """The treatment, the mediator, the outcome and a covariate."""
    z, m, r, w = np.random.default_rng(0).standard_normal((4, size))
    m = m + z * np.resize(1.0 + CELL**2 % 5, size) + w
    return z, m, r + m * np.resize(np.cos(2 * CELL), size) + z * np.resize(CELL, size), w


def reduced(z, m, r, w, cell=CELL, *, ordered=True):
    trials = AdjustedTrials.from_columns(
        {Z: z, M: m, R: r}, [w], cell, (2, 3), center=True, ordered=ordered
    )
    return trials, trials.moments(np.zeros((2, 3)), np.zeros((0, 2, 3)))


def of_run(array, cell):
    return array[..., cell // 3, cell % 3]


@pytest.mark.parametrize("ordered", [True, False])
def test_the_noise_of_the_slopes_comes_from_shams_only_if_the_order_is_known(ordered):
    *variables, w = columns()
    _, moments = reduced(*variables, w, ordered=ordered)
    _, noise, df = moments.slopes()
    for cell, n_shams in zip(CELLS, [4, 5, 10, 4, 4], strict=True):
        own, n = w[cell == CELL], SIZES[cell]
        z, m, r = (residuals(x[cell == CELL], own) for x in variables)
        if ordered:
            cosines = np.cos(np.pi * np.outer(np.arange(n) + 0.5, range(1, n_shams + 1)) / n)
            shams = residuals(z[:, None] * cosines, own, z)
            errors = np.linalg.qr(shams)[0].T @ np.c_[m, r]
        else:
            errors = residuals(np.c_[m, r], z)
        assert of_run(df, cell) == (n_shams if ordered else n - 3)
        assert of_run(noise, cell) == pytest.approx(errors.T @ errors / of_run(df, cell) / (z @ z))
        assert of_run(moments.treatment_lag, cell) == pytest.approx(ordered * z[1:] @ z[:-1])


def test_candidates_get_the_moments_and_lose_the_runs_that_they_would_as_the_mediator():
    z, m, r, w = columns()
    trials, shared = reduced(z, m, r, w)
    candidates = np.stack([np.sin(m) + 5 + w, np.where(CELL == 1, 0.3, m), np.where(CELL, m, z)])
    products = []
    for cell in CELLS:
        directions, own = trials.of_run(cell), candidates[:, cell == CELL]
        products.append(directions.products(directions.stacked @ own.T, (own**2).sum(axis=1)))
    found = keep_usable_runs(
        put_mediators(shared, CELLS, np.stack(products, axis=-1)), binary=False
    )
    for index, (candidate, lost) in enumerate(zip(candidates, [4, 1, 0], strict=True)):
        expected = reduced(z, candidate, r, w)[1].drop_runs(np.arange(6).reshape(2, 3) == lost)
        for ours, theirs in zip(found[index].arrays, expected.arrays, strict=True):
            assert ours == pytest.approx(theirs)


def test_a_gap_in_a_further_column_costs_only_its_trial():
    z, m, r, w = columns()
    holed = np.where(np.arange(len(m)) == 3, np.inf, r + 9)
    (found,) = reduced(z, m, r, w)[0].adjust(holed[None], treatment=True)
    assert list(np.flatnonzero(np.isnan(found))) == [3]
    expected = residuals(*(np.delete(column[:12], 3) for column in (r, w, z)))
    assert np.delete(found[:12], 3) == pytest.approx(expected)


def test_a_run_needs_three_residual_degrees_of_freedom_and_variables_that_vary():
    cell = np.repeat(range(6), [6, 7, 9, 9, 9, 9])
    z, m, r, w = columns(len(cell))
    z, m, r = np.where(cell == 2, w, z), np.where(cell == 3, z, m), np.where(cell == 4, z - m, r)
    assert list(run_problems(reduced(z, m, r, w, cell)[1]).ravel()) == [1, 0, 2, 3, 4, 0]


def test_the_runs_of_a_binary_outcome_share_the_pooled_residual_variance():
    z, m, r, w = columns()
    moments = reduced(z, m, r, w)[1]
    fits = [sm.OLS(r[x == CELL], np.c_[z, m, w, z**0][x == CELL]).fit() for x in CELLS]
    pooled = sum(fit.ssr for fit in fits) / sum(fit.df_resid for fit in fits)
    common = equalise_noise(moments)
    found = RunFits.from_moments(common)
    assert of_run(found.rss_r, CELLS) == pytest.approx([pooled * fit.df_resid for fit in fits])
    assert of_run(found.b, CELLS) == pytest.approx([fit.params[1] for fit in fits])
    assert not of_run(common.products, 4).any()


def test_a_wild_replicate_has_the_moments_of_trials_rebuilt_with_its_signs(monkeypatch):
    drawn, draw = [], paper._signs
    monkeypatch.setattr(paper, "_signs", lambda *given: drawn.append(draw(*given)) or drawn[-1])
    *variables, w = columns()
    trials, moments = reduced(*variables, w)
    [found] = paper.wild_moments(trials, moments, np.arange(6).reshape(2, 3), 0.3, 2, seed=0)
    of_people, of_runs, *of_trials = drawn
    assert set(np.concatenate(of_trials, axis=1).flat) == {-1, 1}

    fits, owner = RunFits.from_moments(moments), CELLS % 3
    fitted = of_run(fits.coefficients(tau_from_delta(0.3)), CELLS)
    noise = np.array([of_run(standard_errors(fits, 0.3)[name], CELLS) ** 2 for name in "ABC"])
    averaging = np.equal.outer(owner, range(3)) / np.bincount(owner)

    def shrunk(projection):
        deviations = fitted @ projection
        share = 1 - (noise @ projection**2).sum(axis=1) / (deviations**2).sum(axis=1)
        assert share.min() > 0
        return deviations * np.sqrt(share)[:, None]

    coefficients = (
        (fitted @ averaging).mean(axis=1, keepdims=True)
        + (shrunk(averaging @ (np.eye(3) - 1 / 3)) * of_people[:, 1, 0])[:, owner]
        + shrunk(np.eye(5) - averaging[:, owner]) * of_runs[:, 1, 0, owner]
    )
    for cell, old, new, signs in zip(CELLS, fitted.T, coefficients.T, of_trials, strict=True):
        z, m, r = (residuals(x[cell == CELL], w[cell == CELL]) for x in variables)
        errors = np.c_[m - old[0] * z, r - old[1] * m - old[2] * z] * np.sqrt(len(z) / (len(z) - 3))
        errors[np.argsort(abs(r))] *= signs[1, :, None]
        e1, e2 = residuals(errors, w[cell == CELL]).T
        m = new[0] * z + e1
        rebuilt = np.array([z, m, new[1] * m + new[2] * z + e2])
        assert of_run(found[1].products, cell) == pytest.approx(rebuilt @ rebuilt.T)


@pytest.fixture(scope="module")
def unequal():
    return simulate_trials(PAPER, 12, (1, 5), 20, vary_trials=True, seed=1)


def test_ts_s_profile_is_the_likelihood_of_two_mixed_models(unequal):
    fit = fit_of(unequal)
    present = fit.fits.present > 0

    def likelihood(delta):
        _, b, c = fit.fits.coefficients(tau_from_delta(delta))[:, present]
        models = (sm.MixedLM(x, x**0, np.nonzero(present)[1]) for x in (b, c))
        with warnings.catch_warnings(action="ignore"):
            return sum(x.fit(reml=False, method="bfgs", gtol=1e-9).llf for x in models)

    first, second = (Sample(fit.moments).totals.log_likelihood(x) for x in (0.5, -0.2))
    assert first - second == pytest.approx([likelihood(0.5) - likelihood(-0.2)], abs=1e-5)


@pytest.mark.parametrize("effects_only", [False, True])
def test_the_effects_are_the_means_of_mixed_models_with_unequal_runs(unequal, effects_only):
    fit = fit_of(unequal)
    present = fit.fits.present > 0
    found = Sample(fit.moments, 0.3, effects_only=effects_only).estimate("ts")
    of_runs = [*fit.fits.coefficients(tau_from_delta(0.3)), fit.fits.total]
    for name, x in zip(("A", "B", "C", "C_total"), np.array(of_runs)[:, present], strict=True):
        with warnings.catch_warnings(action="ignore"):
            model = sm.MixedLM(x, x**0, np.nonzero(present)[1]).fit(method="bfgs", gtol=1e-9)
        assert found[name] == pytest.approx(model.fe_params, abs=1e-5)


def test_the_delta_for_a_stated_b_gives_that_b_with_unequal_runs(unequal):
    delta = Sample(fit_of(unequal).moments).totals.delta_at(0.4).item()
    found = values(cma_neuro.fit(unequal, methods="ts", delta=delta, n_boot=0), "ts")
    assert found["B"] == pytest.approx(0.4, abs=1e-7)


@pytest.mark.parametrize(("delta", "dose"), [(None, False), (0.2, True)])
def test_the_gap_in_b_that_unequal_noise_can_explain(delta, dose):
    n = 8
    table = condition_trials(0, n=n, gap=6, noise=(2, 1), dose=dose)
    table["outcome"] /= 100
    table["z"] = table["treatment"] - table.groupby(["participant", "run"])["treatment"].transform(
        "mean"
    )
    terms, rows = "C(run) * (z + I(z**2))" if dose else "C(run)", []
    for _, half in table.groupby(["participant", table["z"] > 0]):
        outcome = smf.ols(f"outcome ~ mediator + {terms}", half).fit()
        of_m = smf.ols(f"mediator ~ {terms}", half).fit().scale
        rows.append([outcome.params["mediator"], of_m, outcome.scale])
    rows = np.reshape(rows, (n, 2, 3))

    def summary(people):
        """The slopes, then the gap for each unit of τ: with one δ, and with one covariance."""
        slopes, of_m, of_r = people.mean(axis=0).T
        k = np.sqrt(of_r / of_m)
        gaps = np.diff([k, k.mean() * of_m.mean() / of_m]).ravel()
        return np.r_[slopes - tau_from_delta(delta or 0) * k.mean(), np.diff(slopes), gaps]

    whole, left_out = summary(rows), [summary(np.delete(rows, x, axis=0)) for x in range(n)]
    se = (n - 1) * stats.sem(left_out)
    gaps = np.sign(whole[3:]) * (abs(whole[3:]) - se[3:])
    taus = tau_from_delta(np.array([0, delta] if delta else [-0.9, 0.9]))
    beyond = whole[2] - np.outer(taus, gaps).max()

    run, unit = (
        table.groupby(by).ngroup().to_numpy() for by in (["participant", "run"], "participant")
    )
    found = slopes_by_condition(
        table[[Z, M, R]].to_numpy().T, np.zeros((0, len(run))), [], run, unit, delta
    )
    assert [*found.values, *found.se] == pytest.approx([*whole[:3], *se[:3]])
    assert found.beyond_noise == pytest.approx(beyond)
    assert found.p_beyond_noise == pytest.approx(
        2 * stats.t.sf(beyond / se[2], n - 1), abs=0, rel=1e-5
    )


@pytest.mark.parametrize(("n_trials", "n_units"), [(4, 3), (5, 4)])
def test_a_participant_needs_four_degrees_of_freedom_in_each_condition(n_trials, n_units):
    sizes = [9, 9, 9, 9, 9, 9, 9, n_trials]
    half = np.repeat(range(8), sizes)
    variables = np.r_[[half % 2], np.random.default_rng(0).standard_normal((2, len(half)))]
    found = slopes_by_condition(variables, variables[:0], [], half // 2, half // 2, None)
    assert found.n_units == n_units
    assert slopes_by_condition(variables, variables[:0], [], half // 2, half // 4, None) is None


@pytest.mark.parametrize("a_within", [0.2, 0.02, 9.0])
def test_the_runs_that_theorem_6_asks_for(a_within):
    population = replace(PAPER, psi2=(0.5, 0.1, 0.1), lambda2=(a_within, 0.1, 1), sigma=(0.2, 0.2))
    trials = simulate_trials(population, 40, 4, 30)
    found = values(cma_neuro.fit(trials, methods="ts", delta=0.5, n_boot=0), "ts")
    bound = found.lambda2_C / found.psi2_C * found.lambda2_A / (found.psi2_A - found.lambda2_A) + 1
    assert (bound > 2) == (a_within == 0.2)
    needed = Sample(fit_of(trials).moments).totals.runs_needed(0.5)
    assert needed == pytest.approx([max(bound, 2)])
