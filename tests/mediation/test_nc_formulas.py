"""nc's estimate, interval, tests and search statistic, against the slow formulas of slow_nc.py."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

import cma_neuro
from benchmarks import joint as studies
from cma_neuro.mediation import identification, noise_corrected
from cma_neuro.mediation.run_comparison import Deviations
from cma_neuro.mediation.sample import Sample
from cma_neuro.simulate import Nuisances, Population, simulate_trials
from tests.helpers import values
from tests.mediation import slow_nc
from tests.mediation.test_likelihood import fit_of

N = 14
EVERYONE = np.ones(N)
VARIED = Population(1.0, 0.6, 0.7, 0.3, (0.9, 0.02, 0.1), (0.5, 0.02, 0.1), (1.0, 1.3), 0.5)
UNEQUAL = Nuisances(noise_spread=0.3)
BLOCKS = replace(UNEQUAL, block_length=8)


def study(n_runs=(2, 4), nuisances=UNEQUAL, population=VARIED):
    trials = simulate_trials(population, N, n_runs, 48, nuisances=nuisances, vary_trials=True)
    return trials.assign(age=np.cos(trials["participant"]), trial=trials.index)


def tau_of(delta):
    return np.tan(np.arcsin(delta))


@pytest.mark.parametrize(
    ("design", "options", "margin"),
    [
        ({}, {}, 1),
        ({}, {"covariate": "age"}, 1),
        ({"n_runs": 1}, {}, 1),
        ({"nuisances": BLOCKS}, {"by_scatter": True}, 1),
        ({"nuisances": BLOCKS, "n_runs": 1}, {}, 3),
    ],
)
def test_delta_its_interval_and_the_test_that_a_varies(design, options, margin):
    trials = study(**design)
    _, both = slow_nc.levels(trials, **options)
    result = cma_neuro.fit(trials, methods="nc", covariates=options.get("covariate", ()), n_boot=0)
    verdict, (tau, weights) = result.verdicts.iloc[0], slow_nc.solve(both, EVERYONE)
    assert tau_of(values(result, "nc")["delta"]) == pytest.approx(tau[0], rel=1e-5)
    assert tau_of(verdict["delta"]) == pytest.approx(tau[0], rel=1e-5)

    p_values = [each.p_varies(margin=margin) for each in both]
    expected = stats.combine_pvalues(p_values).pvalue
    assert verdict["p_a_varies"] == pytest.approx(expected, rel=1e-4, abs=0)
    shares = [np.nan] * (2 - len(both)) + [slow_nc.reliability(x, EVERYONE)[0] for x in both]
    found = list(verdict[["reliability_within", "reliability_between"]])
    assert found == pytest.approx(shares, nan_ok=True)

    def t_of_the_miss(delta):
        def miss(counts):
            numerator, denominator = slow_nc.equation(both, counts, weights)
            return (numerator - tau_of(delta) * denominator).item()

        return slow_nc.jackknife_t(miss, N)

    # Fieller's interval holds each δ at which the equation's miss passes a t test.
    for end, side in (("delta_lower", 1), ("delta_upper", -1)):
        t, critical = side * t_of_the_miss(verdict[end]), stats.t.ppf(0.975, N - 1)
        assert t < critical if abs(verdict[end]) == 0.9 else t == pytest.approx(critical, rel=1e-4)


def test_a_search_tests_b_by_the_equation_s_miss_where_b_is_zero():
    """Not by B over its standard error, whose tails are too heavy."""
    trials = study(n_runs=3).drop(columns="age").assign(other=lambda x: np.sin(x.index))
    runs, both = slow_nc.levels(trials)
    b, k = (x.reshape(N, 3).mean(axis=1) for x in (runs.b, runs.k))

    def miss(counts):
        tau = counts @ b / (counts @ k)
        weights = slow_nc.level_weights(both, counts, [tau])
        numerator, denominator = slow_nc.equation(both, counts, weights)
        return (tau * denominator - numerator).item()

    t = slow_nc.jackknife_t(miss, N)
    result = cma_neuro.fit(trials, mediator="all", methods="nc", n_boot=0)
    row = result.estimates.query("mediator == 'mediator' and parameter == 'B'").iloc[0]
    assert row["z"] == pytest.approx(stats.norm.ppf(stats.t.cdf(t, N - 1)), rel=1e-4)


def test_the_levels_are_compared_by_their_misses_at_the_common_delta():
    trials = study()
    _, both = slow_nc.levels(trials)
    (tau,), _ = slow_nc.solve(both, EVERYONE)
    scales = [slow_nc.equation(both, EVERYONE, alone)[1].item() for alone in np.eye(2)]

    def difference(counts):
        numerator, denominator = slow_nc.equation(both, counts, [1 / scales[0], -1 / scales[1]])
        return (numerator - tau * denominator).item()

    levels = identification.levels_of(Sample(fit_of(trials).moments).jackknife)
    expected = slow_nc.jackknife_t(difference, N)
    assert identification.level_disagreement(levels) == pytest.approx(expected, rel=1e-4)


def test_the_tipping_points_come_from_the_true_covariance_of_a_and_the_total_effect():
    trials = study(n_runs=3)
    runs, (within, between) = slow_nc.levels(trials)
    to_total = np.array([[1, 0, 0], [0, 1, runs.b.sum() / runs.k.sum()]])
    true = to_total @ (within.covariance * 2 / 3 + between.covariance) @ to_total.T
    result = cma_neuro.fit(trials, methods="nc", n_boot=0)
    means, found = values(result, "nc"), result.verdicts.iloc[0]
    assert found["tipping_gain"] ** 2 * means["A"] * means["C_total"] == pytest.approx(true[0, 1])
    assert found["tipping_correlation"] == pytest.approx(true[0, 1] / true.diagonal().prod() ** 0.5)


def test_several_mediators_solve_their_equations_together():
    names = ["m0", "m1"]
    options = {"shape": (N, 3, 40), "a": studies.A[:2], "b": studies.B[:2], "a_sd": np.ones(2)}
    trials = studies.simulated(np.random.default_rng(0), **options).assign(trial=lambda x: x.index)
    runs, both = slow_nc.levels(trials, names)
    result = cma_neuro.fit(trials, mediator=names, joint=True, methods="nc", n_boot=40)
    verdicts, (tau, _) = result.verdicts.set_index("mediator"), slow_nc.solve(both, EVERYONE)
    assert list(tau_of(verdicts.loc[names, "delta"])) == pytest.approx(tau, rel=1e-5)

    true = both[0].covariance * 2 / 3 + both[1].covariance
    for j, name in enumerate(names):
        at_zero = np.where(np.arange(2) == j, runs.b.sum(axis=0) / runs.k.sum(axis=0), tau)
        a, direct = runs.values[:, j], runs.values[:, 2:] @ np.r_[1, tau]
        # Without this mediator's path, its indirect effect joins the direct one.
        direct = direct + a * (runs.b[:, j] - tau[j] * runs.k[:, j])
        square = true[j, 2:] @ np.r_[1, at_zero] / (a.mean() * direct.mean())
        expected = square**0.5 if square > 0 else np.nan
        assert verdicts.loc[name, "tipping_gain"] == pytest.approx(expected, rel=1e-4, nan_ok=True)


def test_the_background_is_taken_out_as_far_as_its_true_variance_is_evident():
    rng, n = np.random.default_rng(0), 60
    root = np.eye(6) + 0.2 * rng.standard_normal((6, 6))
    signal = rng.standard_normal((6, 2)) * [3, 0.9]  # the third direction is noise alone
    found = signal @ rng.standard_normal((2, n)) + root @ rng.standard_normal((6, n))
    weight, freedom = rng.uniform(0.5, 1.5, n), rng.uniform(0.8, 1, n)
    noise = np.multiply.outer(root @ root.T, np.ones((1, n)))
    level = Deviations(found[:, None], noise, weight[None], freedom[None], None, None, 1.0)

    expected_noise = root @ root.T * (weight @ freedom)
    true = found * weight @ found.T - expected_noise
    sizes, directions = linalg.eigh(true[3:, 3:], expected_noise[3:, 3:])
    trust = np.maximum(1 - (2 * np.sqrt(2 / freedom.sum()) / np.maximum(sizes, 1e-9)) ** 4, 0)
    assert trust[0] == 0 < trust[1] < 0.999
    change = np.c_[np.eye(3), -true[:3, 3:] @ (directions * trust / sizes) @ directions.T]

    _, adjusted = noise_corrected.without_further(level, level)
    assert adjusted.values[:3, 0] == pytest.approx(change @ found)
    assert adjusted.noise[:3, :3, 0, 0] == pytest.approx(change @ root @ root.T @ change.T)
    assert adjusted.spent == pytest.approx(1 + trust.sum())


def test_nc_plain_compares_runs_and_participants_by_welch_s_test():
    from statsmodels.stats.oneway import anova_generic

    for spread in ({"psi2": (0.06, 0, 0)}, {"lambda2": (0.06, 0, 0)}):  # each test wins once
        steady = replace(VARIED, **{"psi2": (0, 0, 0), "lambda2": (0, 0, 0)} | spread)
        result = cma_neuro.fit(study(population=steady), methods="nc-plain", n_boot=0)
        runs = result.runs.assign(noise=lambda x: x["se_A"] ** 2, df=lambda x: x["n_trials"] - 2)
        people = runs.groupby("participant").agg(
            {"A": "mean", "noise": lambda x: x.mean() / len(x), "df": "sum"}
        )
        p_values = [
            anova_generic(x["A"], x["noise"] * (x["df"] + 1), x["df"] + 1).pvalue
            for x in (runs, people)
        ]
        assert result.identification.p_a_varies == pytest.approx(2 * min(p_values), abs=0, rel=1e-6)


@pytest.mark.parametrize(
    ("p_value", "delta", "width", "n_participants", "verdict"),
    [
        (0.009, 0.89, 0.5, 10, "strong"),
        (0.01, 0, 0.5, 10, "weak"),
        (0.009, -0.9, 0.5, 10, "weak"),
        (0.009, 0, 0.51, 10, "weak"),
        (0.009, 0, 0.5, 9, "weak"),
        (0.049, 0, 1.2, 10, "weak"),
        (0.05, 0, 0.1, 10, "none"),
        (0.001, 0, 1.21, 10, "none"),
    ],
)
def test_the_verdict_s_thresholds(p_value, delta, width, n_participants, verdict):
    code = identification.verdict_code(*np.array([p_value, delta, width, n_participants]))
    assert identification.VERDICTS[code] == verdict
