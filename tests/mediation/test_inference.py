"""nc, the intervals and the verdict, against direct formulas and planted truth."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cma_neuro
from cma_neuro.mediation import inference, mixed_model
from cma_neuro.simulate import FMRI_LIKE, PAPER, simulate_trials
from tests.helpers import REFERENCE, values
from tests.mediation.test_likelihood import fit_of

ONE_RUN = replace(PAPER, psi2=(0, 0, 0), lambda2=(0, 0, 0))


def test_nc_recovers_what_ts_shrinks():
    result = cma_neuro.fit(simulate_trials(FMRI_LIKE, 1500, seed=1), methods=["nc", "ts"], n_boot=0)
    assert values(result, "nc")[list(FMRI_LIKE.truth)].to_dict() == pytest.approx(
        FMRI_LIKE.truth, abs=0.05
    )
    assert values(result, "ts")["delta"] > -0.25


@pytest.mark.parametrize("method", ["ts", "h", "m", "h-ts", "kkb", "bk"])
def test_a_replicate_is_the_fit_of_the_participants_that_it_drew(method):
    trials = simulate_trials(PAPER, 12, (2, 4), 40, seed=5)
    result = cma_neuro.fit(trials, methods=method, bootstrap="participant", n_boot=3, seed=7)
    fit = fit_of(trials)
    people = fit.data.layout.labels["participant"][fit.data.cells[0]]
    drawn = np.repeat(people, mixed_model.bootstrap_weights(12, 3, 7)[1].astype(int))
    copy = pd.concat(
        trials[trials["participant"] == person].assign(participant=index)
        for index, person in enumerate(drawn)
    )
    expected = values(
        cma_neuro.fit(copy, methods=method, n_boot=0, accept="repeated_trials"), method
    )[["delta", "A", "B", "C"]]
    assert list(result.bootstrap.loc[1, expected.index]) == pytest.approx(
        list(expected), abs=0.03 if method[0] in "hm" else 1e-6
    )


def test_the_wild_bootstrap_agrees_with_the_participant_bootstrap():
    trials = simulate_trials(FMRI_LIKE, 150, seed=2).assign(extra=lambda x: np.sin(x.index))
    errors = [
        cma_neuro.fit(
            trials, methods="nc", covariates="extra", bootstrap=kind, n_boot=500
        ).estimates.set_index("parameter")["se"]
        for kind in ("wild", "participant")
    ]
    assert list((errors[0] / errors[1])[["delta", "A", "B", "C", "AB_product"]]) == pytest.approx(
        [1] * 5, abs=0.25
    )


@pytest.mark.parametrize("shape", [(1, 1, 10_000), (100, 4, 20)])
def test_the_wild_bootstrap_s_memory_does_not_grow_with_its_replicates(shape):
    trials, peaks = simulate_trials(FMRI_LIKE, *shape), []
    for n_boot in (200, 1000):
        tracemalloc.start()
        cma_neuro.fit(trials, bootstrap="wild", n_boot=n_boot)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_one_run_s_standard_errors_match_the_spread_over_runs():
    trials = simulate_trials(ONE_RUN, 600, 1, 200, seed=0)
    spread = (
        cma_neuro.fit(trials, methods="ts", delta=0.5, n_boot=0)
        .runs[["A", "B", "C", "C_total", "sigma1", "sigma2"]]
        .std()
    )
    one = simulate_trials(ONE_RUN, 1, 1, 20_000)
    for options in ({}, {"bootstrap": "wild", "n_boot": 400}):
        errors = (
            10
            * cma_neuro.fit(one, methods="delta", delta=0.5, **options).estimates.set_index(
                "parameter"
            )["se"]
        )
        compared = ["A", "C", "C_total"] if options else spread.index
        assert list(errors[compared]) == pytest.approx(list(spread[compared]), rel=0.12)


def verdicts(population, *size):
    tables = (simulate_trials(population, *size, seed=seed) for seed in range(40))
    return [
        cma_neuro.fit(table, methods="nc", n_boot=200).identification.verdict for table in tables
    ]


def test_the_verdict_follows_whether_a_varies():
    assert verdicts(PAPER, 50, 4, 100).count("strong") >= 38
    flat = verdicts(replace(FMRI_LIKE, psi2=(0, 0.02, 0.02), lambda2=(0, 0.02, 0.03)), 50, 4, 90)
    assert flat.count("strong") == 0
    assert flat.count("none") >= 35


@pytest.mark.parametrize("compatible", [False, True])
@pytest.mark.parametrize("table", ["singular", "wrong_sign"])
def test_small_samples_give_finite_answers_and_say_what_is_wrong(table, compatible):
    result = cma_neuro.fit(
        REFERENCE / f"small_sample_{table}.tsv",
        methods=["nc", "h", "m", "ts"],
        macc_compatible=compatible,
        n_boot=0 if compatible else 100,
    )
    assert np.isfinite(
        result.estimates[["estimate"] if compatible else ["estimate", "se", "ci_lower", "ci_upper"]]
    ).all(axis=None)
    if table == "wrong_sign":
        assert result.identification.verdict != "strong"
        assert "bound_driven_peak" in list(result.notices["code"])
        assert "δ from runs (identification: " in str(result)
        assert not compatible or values(result, "h")["delta"] == pytest.approx(0.68, abs=0.02)


def test_the_sensitivity_curve_is_the_fit_at_each_delta():
    trials = simulate_trials(FMRI_LIKE, 20, (2, 4))
    result = cma_neuro.fit(trials, methods="nc", n_boot=100)
    columns = ["estimate", "ci_lower", "ci_upper"]
    on_curve = result.sensitivity.query("delta == 0.3 and parameter == 'AB_product'")[columns]
    fixed = cma_neuro.fit(trials, methods="nc", delta=0.3).estimates.query(
        "parameter == 'AB_product'"
    )[columns]
    assert on_curve.to_numpy() == pytest.approx(fixed.to_numpy())
    at_turn = cma_neuro.fit(
        trials, methods="ts", delta=result.identification.sign_change_delta, n_boot=0
    )
    assert values(at_turn, "ts")["AB_product"] == pytest.approx(0, abs=1e-6)


def test_delta_by_run_and_without_each_participant_are_fits_of_those_subsets():
    trials = simulate_trials(PAPER, 12, 3, 60)
    result = cma_neuro.fit(trials, methods="nc", n_boot=0)

    def delta(subset):
        return pytest.approx(
            values(cma_neuro.fit(trials.query(subset), methods="nc", n_boot=0), "nc")["delta"]
        )

    assert result.diagnostics.query("check == 'delta_by_run' and label == '2'")[
        "estimate"
    ].item() == delta("run == 2")
    left_out = result.leave_one_out.set_index(["runs", "participant"])["delta"]
    assert left_out["all", 5] == delta("participant != 5")
    assert left_out["3", 7] == delta("participant != 7 and run == 3")


@pytest.mark.parametrize("correlation", [0.9, -0.9])
def test_a_going_with_c_between_participants_is_noticed(correlation):
    population = replace(PAPER, a_c_correlation=(correlation, 0.0))
    assert "levels_disagree" in list(
        cma_neuro.fit(simulate_trials(population, 80), methods="nc", n_boot=0).notices["code"]
    )


def test_the_fdr_adjustment_is_scipy_s():
    p_values = np.random.default_rng(0).random(50) ** 3
    adjusted = inference.false_discovery_p(np.append(p_values, np.nan))
    assert adjusted[:-1] == pytest.approx(stats.false_discovery_control(p_values))
    assert np.isnan(adjusted[-1])
