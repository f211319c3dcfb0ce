"""nc's estimate, interval, tests and search statistic, against the slow formulas of slow_nc.py."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import cma_neuro
from benchmarks import joint as studies
from cma_neuro.mediation import noise_corrected, run_comparison
from cma_neuro.mediation.adjustment import AdjustedTrials
from cma_neuro.mediation.inference import Ratio
from cma_neuro.mediation.methods import Sample
from cma_neuro.mediation.moments import M, R, RunFits, Z
from cma_neuro.mediation.run_comparison import Deviations, compare_runs
from cma_neuro.simulate import Nuisances, Population, simulate_trials
from tests.helpers import values
from tests.mediation import slow_nc
from tests.mediation.test_likelihood import fit_of

N = 14
EVERYONE = np.ones(N)
VARIED = Population(1.0, 0.6, 0.7, 0.3, (0.9, 0.02, 0.1), (0.5, 0.02, 0.1), (1.0, 1.3), 0.5)
UNEQUAL = Nuisances(noise_spread=0.3)
BLOCKS = Nuisances(noise_spread=0.3, block_length=8)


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
    verdict, (tau, _) = result.verdicts.iloc[0], slow_nc.solve(both, EVERYONE)
    assert tau_of(values(result, "nc")["delta"]) == pytest.approx(tau[0], rel=1e-5)
    assert tau_of(verdict["delta"]) == pytest.approx(tau[0], rel=1e-5)

    p_values = [each.p_varies(margin=margin) for each in both]
    expected = stats.combine_pvalues(p_values).pvalue
    assert verdict["p_a_varies"] == pytest.approx(expected, rel=1e-4, abs=0)
    shares = [np.nan] * (2 - len(both)) + [slow_nc.reliability(x, EVERYONE)[0] for x in both]
    found = list(verdict[["reliability_within", "reliability_between"]])
    assert found == pytest.approx(shares, nan_ok=True)

    def equation(counts):
        return np.hstack([x.item() for x in slow_nc.equation(both, counts, weights(counts))])

    def weights(counts):
        return slow_nc.solve(both, counts)[1]

    whole = equation(EVERYONE)
    pseudo_values = N * whole - (N - 1) * np.array([equation(x) for x in 1 - np.eye(N)])
    skewness = stats.skew(pseudo_values @ [1, -tau[0]]) / N**0.5

    # Fieller's interval holds each δ at which the equation's miss passes a t test.
    for end, side in (("delta_lower", -1), ("delta_upper", 1)):
        critical = stats.t.ppf(0.975, N - 1)
        critical *= np.exp(np.arcsinh(max(side * skewness, 0) * critical / 3))
        miss = np.array([1, -tau_of(verdict[end])])
        t = -side * whole @ miss / stats.sem(pseudo_values @ miss)
        if whole[1] / stats.sem(pseudo_values[:, 1]) < critical or t < 0.999 * critical:
            assert verdict[end] == pytest.approx(0.9 * side)
        else:
            assert t == pytest.approx(critical, rel=1e-4)


def test_a_skewed_ratio_is_missed_as_often_on_its_long_side_as_the_level_allows():
    terms = np.random.default_rng(0).gamma(2, size=(20_000, 30))
    sums = terms @ np.vstack([np.ones(30), 1 - np.eye(30)]).T
    counts = np.broadcast_to([30.0] + [29.0] * 30, sums.shape)
    ratio = Ratio.from_replicates(sums, counts, "jackknife", 30)
    critical = stats.t.ppf(0.975, 29)
    assert np.mean(ratio._replace(skewness=0).limits(critical)[1] < 2) > 0.05
    assert np.mean(ratio.limits(critical)[1] < 2) < 0.04


def test_the_levels_are_compared_by_their_misses_at_the_common_delta():
    trials = study()
    _, both = slow_nc.levels(trials)
    (tau,), _ = slow_nc.solve(both, EVERYONE)
    scales = [slow_nc.equation(both, EVERYONE, alone)[1].item() for alone in np.eye(2)]

    def difference(counts):
        numerator, denominator = slow_nc.equation(both, counts, [1 / scales[0], -1 / scales[1]])
        return (numerator - tau * denominator).item()

    expected = slow_nc.jackknife_t(difference, N)
    assert noise_corrected.level_disagreement(fit_of(trials).whole) == pytest.approx(
        expected, rel=1e-4
    )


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

    widths = verdicts["delta_upper"] - verdicts["delta_lower"]
    codes = noise_corrected.verdict_code(verdicts["p_a_varies"], verdicts["delta"], widths, N)
    assert list(verdicts["verdict"]) == [noise_corrected.VERDICTS[code] for code in codes]
    for each, name in zip(both, ("within", "between"), strict=True):
        # A's variation is all but independent of the other mediator's here.
        shares = slow_nc.reliability(each, EVERYONE)
        assert list(verdicts.loc[names, f"reliability_{name}"]) == pytest.approx(shares, abs=0.05)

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
    noise = np.multiply.outer(root @ root.T, (weight * freedom)[None])
    level = Deviations(found[:, None], noise, weight[None], freedom[None], None, None, 1.0)

    expected_noise = root @ root.T * (weight @ freedom)
    true = found * weight @ found.T - expected_noise
    sizes, directions = linalg.eigh(true[3:, 3:], expected_noise[3:, 3:])
    trust = np.maximum(1 - (2 * np.sqrt(2 / freedom.sum()) / np.maximum(sizes, 1e-9)) ** 4, 0)
    assert trust[0] == 0 < trust[1] < 0.999
    change = np.c_[np.eye(3), -true[:3, 3:] @ (directions * trust / sizes) @ directions.T]

    _, adjusted = run_comparison.remove_responses(level, level)
    assert adjusted.values[:3, 0] == pytest.approx(change @ found)
    assert adjusted.noise[:3, :3, 0, 0] == pytest.approx(change @ noise[..., 0, 0] @ change.T)
    assert adjusted.spent == pytest.approx(1 + trust.sum())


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
    code = noise_corrected.verdict_code(*np.array([p_value, delta, width, n_participants]))
    assert noise_corrected.VERDICTS[code] == verdict


def test_a_replicate_weighs_each_participant_s_terms():
    trials = study()
    fit, counts = fit_of(trials), np.resize([0.0, 1, 2, 1], N)
    people = fit.data.layout.labels["participant"][fit.data.cells[0]].astype(int) - 1
    found = Sample(fit.moments).resampled(counts[None, people]).estimate("nc")["delta"]
    assert tau_of(found) == pytest.approx(slow_nc.solve(slow_nc.levels(trials)[1], counts)[0], 1e-5)


def test_with_one_run_each_the_runs_labels_are_compared_between_participants():
    trials = study(n_runs=1).assign(run=lambda x: x["participant"] % 2)
    found = values(cma_neuro.fit(trials, methods="nc", n_boot=0), "nc")["delta"]
    _, both = slow_nc.levels(trials.assign(label=trials["run"], run=1), covariate="label")
    assert tau_of(found) == pytest.approx(slow_nc.solve(both, EVERYONE)[0][0], rel=1e-5)


@pytest.mark.parametrize("n_with_two", [7, 8])
def test_blocks_are_judged_by_scatter_if_most_have_two_runs_and_then_only_those_count(n_with_two):
    fit = fit_of(study(2, BLOCKS).query("run == 1 or participant <= @n_with_two"))
    within, between = compare_runs(fit.moments, fit.fits)
    expected = (False, 8) if n_with_two == 8 else (True, N)
    assert (within.weight.any(), np.count_nonzero(between.weight)) == expected


@pytest.mark.parametrize(("n_covariates", "n_products"), [(3, 3), (4, 0)])
def test_the_background_also_enters_times_each_of_a_few_covariates(n_covariates, n_products):
    rng, cell = np.random.default_rng(0), np.arange(N).repeat(12)
    columns = dict(zip([Z, M, R, "background"], rng.standard_normal((4, len(cell))), strict=True))
    covariates = rng.standard_normal((n_covariates, 1, N))
    trials = AdjustedTrials.from_columns(columns, [], cell, (1, N), center=True)
    moments = trials.moments(np.zeros((1, N)), covariates)
    _, between = compare_runs(moments, RunFits.from_moments(moments))
    slopes = moments.product(Z, "background")[0] / moments.product(Z, Z)[0]
    centred = covariates[:, 0] - covariates.mean(axis=-1)
    factors = [np.ones(N), *(centred / abs(centred).max(axis=1, keepdims=True))[:n_products]]
    design = np.c_[np.ones(N), centred.T]
    expected = slow_nc.regress((slopes * factors).T, design, between.weight[0])[1]
    assert between.values[3:, 0] == pytest.approx(expected.T, abs=1e-6)


def test_the_units_of_the_data_change_no_verdict_and_no_check():
    trials = study().assign(w=lambda x: np.sin(x.index))
    small = trials.assign(mediator=1e-4 * trials["mediator"], outcome=1e-4 * trials["outcome"])
    first, second = (
        cma_neuro.fit(x, methods="nc", moderator="w", n_boot=0) for x in (trials, small)
    )
    for name in ("verdicts", "b_by_condition"):
        pd.testing.assert_frame_equal(first.table(name), second.table(name))
    assert list(first.moderation["p_value"]) == pytest.approx(
        list(second.moderation["p_value"]), nan_ok=True
    )


def test_a_denominator_that_may_be_zero_leaves_delta_anywhere():
    for tau in (Ratio(1.0, 1.0, 0.01, 0.3, 0.0), Ratio(-1.0, -1.0, 0.01, 0.01, 0.0)):
        assert noise_corrected.delta_interval(tau, 29) == pytest.approx((-0.9, 0.9))


def test_a_tau_that_its_equation_cannot_settle_runs_to_the_edge_and_spares_the_others():
    matrices = np.array([np.diag([2, size]) for size in (4, 0.1, -1)])
    found = run_comparison.solve_tau(np.array([[1.0, -1]] * 3).T, matrices.T).T
    assert found == pytest.approx(np.c_[[0.5] * 3, [-0.25, tau_of(-0.9), tau_of(-0.9)]])
    # Where only their sum is settled, they move apart until the first is at the edge.
    turn = np.array([[0.6, 0.8], [0.8, -0.6]])
    found = run_comparison.solve_tau(turn[1:].T, (turn @ np.diag([1, 1e-9]) @ turn)[..., None]).T
    assert found[0] == pytest.approx(tau_of(0.9) * np.array([1, -0.75]))
