"""nc under what real brains add to the model, against planted truth and a slow formula."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cma_neuro
from cma_neuro.mediation import run_comparison
from cma_neuro.simulate import Nuisances, Population, simulate_trials
from tests.helpers import values
from tests.mediation.test_likelihood import fit_of

NULL = Population(1.0, 0.0, 1.0, 0.45, (0.08, 0, 0.03), (0.08, 0, 0.03), (1.2, 1.2), 0.5)
BLOCKS = Nuisances(block_length=8, autocorrelation=0.5)


def both(trials, **options):
    result = cma_neuro.fit(trials, methods=["nc", "h"], **{"n_boot": 0} | options)
    return [values(result, method)["B"] for method in ("nc", "h")]


@pytest.mark.parametrize(
    ("planted", "options"),
    [
        (Nuisances(gain=(0.3, 0.1)), {"background": "all"}),
        (Nuisances(gain=(0.3, 0.1), gain_on_noise=True), {"background": "all"}),
        (Nuisances(shared_response=(0.3, 0.2)), {"background": "all"}),
        (Nuisances(fading=0.3), {}),
        (Nuisances(group_difference=0.7), {"covariates": "group"}),
        (BLOCKS, {}),
    ],
)
def test_nc_finds_no_mediation_in_what_misleads_h(planted, options):
    n_background = 39 * ("background" in options)
    n_trials = 64 if planted is BLOCKS else 32  # four blocks would leave B an error of 0.13
    trials = simulate_trials(NULL, 500, 4, n_trials, nuisances=planted, n_background=n_background)
    nc, h = both(trials, **options)
    assert abs(nc) < 0.13 < 0.2 < h


def test_bad_runs_hardly_count():
    clean = simulate_trials(NULL, 60, 4, 40)
    bad = (clean["participant"] % 8 == 0) & (clean["run"] == 2)
    noise = (
        np.random.default_rng(0).normal(0, 12, (len(clean), 1)) * [1, 1.1] * bad.to_numpy()[:, None]
    )
    spoilt = clean.copy()
    spoilt[["mediator", "outcome"]] += (
        noise + np.roll(noise, 1, axis=0) * [0, 1] * bad.to_numpy()[:, None]
    )
    nc, _ = abs(np.subtract(both(spoilt), both(clean[~bad])))
    assert nc < 0.05


def test_the_deviations_are_residuals_of_weighted_regressions():
    trials = simulate_trials(NULL, 15, (2, 4), 30, nuisances=Nuisances(noise_spread=0.4), seed=1)
    fit = fit_of(trials)
    within, _ = run_comparison.compare_runs(fit.moments, fit.fits)
    present = fit.fits.present > 0
    design = pd.get_dummies(
        fit.data.layout.run_table(fit.data.cells[present]).astype(str)
    ).to_numpy(float)
    root = np.sqrt(within.weight[present])
    hat = (design * root[:, None]) @ np.linalg.pinv(design * root[:, None])
    a = fit.fits.a[present]
    assert within.values[0][present] == pytest.approx(a - hat @ (root * a) / root, abs=1e-6)
    assert within.freedom[present] == pytest.approx(1 - hat.diagonal(), abs=1e-6)


def test_shams_measure_the_noise_of_a_rare_and_variable_condition():
    steady = replace(NULL, psi2=(0, 0, 0.03), lambda2=(0, 0, 0.03), treated_share=0.2)
    trials = simulate_trials(steady, 100, 4, 80)
    trials["mediator"] += (
        1.5 * trials["treatment"] * np.random.default_rng(0).normal(size=len(trials))
    )
    unordered, ordered = (
        cma_neuro.fit(table, methods="nc", n_boot=0, macc_compatible=True).identification.p_a_varies
        for table in (trials, trials.assign(trial=trials.index))
    )
    assert unordered < 1e-6 < 0.01 < ordered


@pytest.mark.parametrize("n_runs", [4, 1])
def test_blocks_do_not_make_a_constant_a_seem_to_vary(n_runs):
    steady = replace(NULL, psi2=(0, 0, 0.03), lambda2=(0, 0, 0.03))
    trials = simulate_trials(steady, 240 // n_runs, n_runs, 80, nuisances=BLOCKS, seed=1)
    result = cma_neuro.fit(trials, methods=["nc", "ts"], n_boot=200)
    assert result.identification.verdict == "none"
    assert "blocked" in set(result.notices["code"])


def test_the_order_is_that_of_onset_else_trial_and_never_that_of_the_rows():
    trials = simulate_trials(NULL, 20, 3, 40, nuisances=BLOCKS)
    shuffled = trials.sample(frac=1, random_state=0)
    assert both(shuffled) == pytest.approx(both(trials))
    by_onset = shuffled.assign(onset=2.5 * shuffled["trial"], trial=np.arange(len(trials)))
    assert both(by_onset) == pytest.approx(both(trials))
    assert both(shuffled.drop(columns="trial")) == pytest.approx(both(trials.drop(columns="trial")))


def test_run_labels_that_nobody_shares_cost_nothing():
    trials = simulate_trials(NULL, 300, 3, 30)
    unique = trials.assign(run=10 * trials["participant"] + trials["run"])
    assert both(unique)[0] == pytest.approx(both(trials)[0], abs=0.02)


def test_a_text_covariate_is_its_indicator_and_a_missing_one_drops_the_participant_from_delta():
    trials = simulate_trials(NULL, 30, 3, 30, nuisances=Nuisances(group_difference=1))
    coded = trials.assign(group=trials["group"] == "patient")
    assert both(trials, covariates="group") == pytest.approx(both(coded, covariates="group"))
    unknown = trials.assign(group=trials["group"].mask(trials["participant"] == 4))
    kept, dropped = (
        values(cma_neuro.fit(table, covariates="group", methods="nc", n_boot=0), "nc")["delta"]
        for table in (unknown, trials.query("participant != 4"))
    )
    assert kept == pytest.approx(dropped)


def test_without_background_the_gain_that_would_explain_the_effect_is_named():
    trials = simulate_trials(NULL, 400, 3, 40, nuisances=Nuisances(gain=(0.3, 0)))
    result = cma_neuro.fit(trials, methods="nc", n_boot=200)
    verdict = result.verdicts.iloc[0]
    variance = np.expm1(0.3**2)
    assert verdict["tipping_gain"] == pytest.approx(variance**0.5, abs=0.04)
    of_a, of_c = (variance + (1 + variance) * own for own in (0.16, 0.06))
    assert verdict["tipping_correlation"] == pytest.approx(variance / (of_a * of_c) ** 0.5, abs=0.1)
    assert "gain" in set(result.notices["code"])


def test_a_verdict_is_qualified_when_many_background_regions_pass_too():
    trials = simulate_trials(replace(NULL, B=0.8), 200, 3, 30, n_background=40)
    alone = cma_neuro.fit(trials, methods="nc", background="all", n_boot=200)
    assert alone.verdicts.loc[0, "background_rank"] == 1
    assert "background_passes" not in set(alone.notices["code"])
    # Half of these rise with the mediator's response and half fall, so no summary holds it.
    response = trials["treatment"] * trials["mediator"].mul(trials["treatment"]).groupby(
        [trials["participant"], trials["run"]]
    ).transform("mean")
    for number in range(1, 21):
        trials[f"region{number}"] += (
            (-1) ** number * 2 * (response - response.mean() * 2 * trials["treatment"])
        )
    crowded = cma_neuro.fit(trials, methods="nc", background="all", n_boot=200)
    assert crowded.verdicts.loc[0, "background_passing"] >= 8
    assert "background_passes" in set(crowded.notices["code"])


def test_a_hundred_regions_from_across_a_large_background_are_tested_as_a_search_would():
    trials = simulate_trials(replace(NULL, B=0.8), 60, 3, 30, n_background=160)
    regions = list(trials.filter(like="region"))
    trials[regions] = trials[regions].add(3 * trials["treatment"], axis=0)
    named = cma_neuro.fit(trials, methods="nc", background="region*")
    z = named.background.set_index("region")["z_A"].drop("mediator").dropna()
    assert len(z) == 100 and {"region1", "region160"} < set(z.index)
    searched = cma_neuro.fit(trials, methods="nc", mediator="all", background="region*").estimates
    expected = searched.query("parameter == 'A'").set_index("mediator")["z"][z.index]
    assert z.to_numpy() == pytest.approx(expected.to_numpy(), rel=0.02)


def test_a_sample_of_regions_that_is_close_to_many_does_not_decide_the_doubt():
    trials = simulate_trials(replace(NULL, B=0.8), 120, 3, 30, n_background=199)
    regions, z = list(trials.filter(like="region")), trials["treatment"]
    trials[regions] = trials[regions].add(3 * z, axis=0)
    # The sample has every other region, so it holds only 10 of those that follow the mediator.
    run = [trials["participant"], trials["run"]]
    response = (z * trials["mediator"]).groupby(run).transform("mean")
    for index, name in enumerate([*regions[1:100:2], *regions[:20:2]]):
        trials[name] += (-1) ** index * 4 * z * (response - response.mean())
    result = cma_neuro.fit(trials, methods="nc", background="region*")
    verdict = result.verdicts.iloc[0]
    assert verdict["background_responding"] == verdict["background_regions"] == 199
    assert "background_passes" in set(result.notices["code"])


def test_a_further_path_adds_itself_to_b_and_leaves_delta_alone():
    trials = simulate_trials(NULL, 20, 3, 40, n_background=40, nuisances=Nuisances(gain=(0.3, 0.1)))
    stronger = trials.assign(outcome=trials["outcome"] + 0.5 * trials["mediator"])
    for method in ("nc", "bg"):
        first, second = (
            values(cma_neuro.fit(table, methods=method, background="all", n_boot=0), method)
            for table in (trials, stronger)
        )
        assert list((second - first)[["B", "delta"]]) == pytest.approx([0.5, 0], abs=1e-8)


@pytest.mark.parametrize(("gain", "doubted"), [((0.3, 0.1), True), ((0.0, 0.0), False)])
def test_a_search_in_which_gain_passes_the_bystanders_says_so_in_its_claim(gain, doubted):
    population = Population(1, 0.8, 1, 0.45, (0.08, 0, 0.03), (0.08, 0, 0.03), (1.6, 1.6), 0.3)
    added = {"n_bystanders": 11, "nuisances": Nuisances(gain=gain), "seed": 1}
    trials = simulate_trials(population, 60, 4, 80, **added)
    result = cma_neuro.fit(trials, mediator="all", methods="nc", n_boot=100)
    assert ("many other regions passed" in result.claim) == doubted
