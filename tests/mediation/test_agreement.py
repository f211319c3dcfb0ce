"""Missing values, doubts, degrees of freedom and coding, in the cases where they matter most."""

import inspect
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import cma_neuro
from cma_neuro import DataError, UsageError, fit
from cma_neuro.group.findings import Findings
from cma_neuro.reporting.methods import describe_mediation
from cma_neuro.simulate import Population, simulate_trials
from tests.helpers import values

USUAL = Population(0.6, 0.6, 0.2, -0.3, (0.2, 0.02, 0.02), (0.2, 0.02, 0.02), (1, 1), 0.5)
BG = {"methods": "bg", "background": "region*", "n_boot": 200}


def row(result, method, parameter, mediator="mediator"):
    rows = result.estimates.set_index(["mediator", "method", "parameter"]).sort_index()
    return rows.loc[mediator, method, parameter]


def methods_of(result):
    return describe_mediation(Findings(result))


def in_one_line(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("blank", [np.nan, 0.0])
def test_a_run_without_the_background_is_left_out_and_not_left_confounded(blank):
    trials = simulate_trials(replace(USUAL, B=0, delta=0.5), 16, 2, 50, n_background=50)
    first = trials["run"] == 1
    trials.loc[first, trials.filter(like="region").columns] = blank
    result = fit(trials, **BG)
    pd.testing.assert_series_equal(values(result, "bg"), values(fit(trials[~first], **BG), "bg"))
    assert result.evidence == "unadjusted"
    assert "Left out 800 trials on which over 20% of the background" in " ".join(result.warnings)


def test_scattered_gaps_in_the_background_cost_no_trial_and_leave_b_as_it_was():
    trials = simulate_trials(replace(USUAL, B=0, delta=0.5), 16, 2, 50, n_background=50)
    regions = trials.filter(like="region")
    gaps = np.random.default_rng(0).random(regions.shape) < 0.03
    result = fit(trials.assign(**regions.mask(gaps)), **BG)
    assert result.description.n_trials == len(trials)
    assert values(result, "bg")["B"] == pytest.approx(
        values(fit(trials, **BG), "bg")["B"], abs=0.01
    )


def test_a_search_does_not_shrink_a_candidate_with_gaps():
    trials = simulate_trials(replace(USUAL, A=4, delta=0), 16, 2, 80, n_background=42)
    trials.loc[np.random.default_rng(1).random(len(trials)) < 0.3, "mediator"] = np.nan
    named, searched = (row(fit(trials, mediator=x, **BG), "bg", "B") for x in ("mediator", "all"))
    assert searched.estimate == pytest.approx(named.estimate, rel=0.03)


@pytest.mark.parametrize("n_columns", [1, 12])
def test_a_background_of_noise_does_not_lift_the_doubt_about_gain(n_columns):
    null = Population(1, 0, 1, 0, (0.01, 0, 0.01), (0.01, 0, 0.01), (0.5, 0.5), 0.5)
    trials, rng = simulate_trials(null, 40, 3, 60), np.random.default_rng(0)
    gain = rng.lognormal(0, 0.35, 41)[trials["participant"]]
    trials[["mediator", "outcome"]] *= gain[:, None]
    trials[[f"junk{x}" for x in range(n_columns)]] = rng.normal(size=(len(trials), n_columns))
    result = fit(trials, methods="nc", background="junk*", n_boot=200)
    assert result.evidence == "shared" and "vascular gain" in result.claim


def test_regions_that_respond_lift_the_doubt_about_gain():
    steady = Population(1, 0.5, 0.2, 0, (0.2, 0, 0.01), (0.2, 0, 0.01), (0.5, 0.5), 0.5)
    trials = simulate_trials(steady, 40, 3, 60, n_background=20)
    alone, beside = (fit(trials, methods="nc", background=x) for x in ("none", "region*"))
    assert "gain" in set(alone.notices["code"])
    assert "gain" not in set(beside.notices["code"])


def test_a_search_s_claim_keeps_the_doubts_about_the_outcome_and_the_sample():
    trials = simulate_trials(replace(USUAL, A=2), 9, 2, 60, n_background=42)
    trials["duration"] = trials["outcome"] + 10
    result = fit(trials, mediator="all", accept="duration", **BG)
    assert {"duration", "few_participants"} <= set(result.notices["code"])
    assert "the events' duration" in result.claim
    assert "the sample is too small" in result.claim or "See the warnings" in result.claim


def test_a_doubt_about_one_named_mediator_leaves_the_other_s_grade_alone():
    trials = simulate_trials(USUAL, 14, 2, 50, n_background=42)
    trials["rt"] = trials["duration"] = np.random.default_rng(0).uniform(0.3, 1, len(trials))
    both = fit(trials, mediator=["mediator", "rt"], accept="duration", **BG)
    assert both.evidence == fit(trials, **BG).evidence
    assert list(both.notices.query("code == 'duration'")["mediator"]) == ["rt"]


def test_a_difference_in_b_names_the_difference_in_delta_that_would_give_it():
    groups = [
        simulate_trials(replace(USUAL, delta=delta), 20, 2, 60, seed=seed).assign(group=name)
        for seed, (name, delta) in enumerate({"a": -0.55, "b": 0.55}.items())
    ]
    groups[1]["participant"] += 100
    text = in_one_line(fit(pd.concat(groups), moderator="group", methods="kkb", n_boot=200))
    assert "But a difference of about 1.1 in δ would give the same difference in b" in text


def test_a_single_run_has_the_intervals_of_least_squares():
    covariates = [f"c{number}" for number in range(24)]
    noise = np.random.default_rng(0).normal(size=(60, 26))
    trials = pd.DataFrame(noise, columns=["mediator", "outcome", *covariates])
    trials["treatment"] = np.arange(60) % 2
    result = fit(trials.assign(participant=1), covariates=covariates)
    design = sm.add_constant(trials.drop(columns="outcome"))
    expected = sm.OLS(trials["outcome"], design).fit()
    for parameter, column in {"B": "mediator", "C": "treatment"}.items():
        found = row(result, "bk", parameter)[["se", "p_value", "ci_lower", "ci_upper"]]
        usual = [expected.bse[column], expected.pvalues[column], *expected.conf_int().loc[column]]
        assert list(found) == pytest.approx(usual)


def test_a_search_tests_the_mean_indirect_effect_in_its_own_right():
    """A and B change sign together, so A × B is 0 and their mean product is not."""
    rng, sign = np.random.default_rng(0), np.repeat(np.tile([-1, 1], 15), 60)
    trials = pd.DataFrame({"participant": np.arange(1800) // 60, "treatment": np.arange(1800) % 2})
    trials["mediator"] = sign * trials["treatment"] + rng.normal(size=1800)
    trials["outcome"] = 0.7 * sign * trials["mediator"] + rng.normal(size=1800)
    result = fit(trials, mediator="all", methods="kkb", n_boot=200)
    assert row(result, "kkb", "AB_difference").p_value < 1e-6
    assert row(result, "kkb", "AB_product").p_value > 0.5


def test_a_small_level_has_an_interval_as_wide_as_its_participants_give_alone():
    trials = simulate_trials(USUAL, 6, 1, 30, seed=1)
    trials["group"] = np.where(trials["participant"] <= 3, "a", "b")
    table = fit(trials, moderator="group", methods="kkb").moderation
    found = table.query("term == 'a' and parameter == 'B'").iloc[0]
    alone = row(fit(trials.query("group == 'a'"), methods="kkb"), "kkb", "B")
    columns = ["ci_lower", "ci_upper", "p_value"]
    assert list(found[columns]) == pytest.approx(list(alone[columns]), abs=0.003)


def test_without_centring_a_random_order_is_no_block_and_age_adjusts_nothing():
    trials = simulate_trials(USUAL, 12, 3, 60)
    trials = trials.assign(trial=trials.index, mediator=trials["mediator"] + 2)
    trials["age"] = 20 + trials["participant"]
    plain, aged = (fit(trials, center=False, covariates=x, n_boot=0) for x in ((), "age"))
    assert "in blocks" not in methods_of(plain) and "blocked" not in set(plain.notices["code"])
    pd.testing.assert_series_equal(values(plain, "kkb"), values(aged, "kkb"))


def test_words_or_numbers_for_two_covariates_give_nc_the_same_adjustment_for_gain():
    trials = simulate_trials(USUAL, 24, 2, 40, n_background=42)
    person = trials["participant"]
    trials.iloc[:, 3:] *= np.random.default_rng(0).lognormal(0, 0.35, (25, 1))[person]
    numbers = trials.assign(sex=person % 2, hand=person // 2 % 2)
    words = numbers.replace({"sex": {0: "f", 1: "m"}, "hand": {0: "left", 1: "right"}})
    options = {"methods": "nc", "background": "region*", "covariates": ["sex", "hand"], "n_boot": 0}
    first, second = (values(fit(x, **options), "nc")["delta"] for x in (numbers, words))
    assert first == pytest.approx(second, abs=1e-6)


def test_people_who_lack_a_covariate_stay_in_the_fits_that_do_not_use_it():
    trials = simulate_trials(USUAL, 12, 2, 30)
    aged = trials.assign(age=(20.0 + trials["participant"]).mask(trials["participant"] <= 2))
    result = fit(aged, covariates="age", methods=["nc", "kkb"], n_boot=0)
    assert result.description.n_participants == 12
    pd.testing.assert_series_equal(values(result, "kkb"), values(fit(trials, n_boot=0), "kkb"))
    assert "age is missing for 4 runs" in in_one_line(result)


def test_nc_s_b_of_a_yes_or_no_outcome_does_not_follow_the_label():
    trials = simulate_trials(replace(USUAL, C=1.5), 12, 2, 60)
    trials["outcome"] = trials["outcome"] > 0
    one, other = (fit(trials, treated=level, methods="nc", n_boot=0) for level in (1, 0))
    assert values(one, "nc")["B"] == pytest.approx(values(other, "nc")["B"])


def test_mediators_with_different_samples_are_each_counted():
    trials = simulate_trials(USUAL, 20, 2, 20)
    trials["second"] = trials["mediator"].where(trials["participant"] <= 12)
    text = methods_of(fit(trials, mediator=["mediator", "second"], methods="kkb", n_boot=0))
    assert "800 trials for mediator; 12 participants, 24 runs, 480 trials for second" in text


def test_the_effect_without_confounding_is_given_whichever_methods_were_asked_for():
    trials = simulate_trials(USUAL, 8, 2, 40)
    trials["second"] = trials["treatment"] + np.random.default_rng(7).normal(size=len(trials))
    joint = fit(trials, mediator=["mediator", "second"], joint=True, methods="nc", n_boot=200)
    assert "through mediator is significant assuming no confounding" in joint.claim
    assert "kkb" in set(fit(trials, n_boot=0).estimates["method"])


@pytest.mark.parametrize("fault", ["copies", "short"])
def test_a_background_that_leaves_no_controls_stops_only_a_named_method(fault):
    trials = simulate_trials(USUAL, 12, 1, 6 if fault == "short" else 60, n_background=40)
    if fault == "copies":
        trials.iloc[:, -40:] = np.tile(trials.iloc[:, -10:], 4)
    with pytest.raises(DataError, match="too few background regions have a slope"):
        fit(trials, **BG)
    by_default = cma_neuro.fit(trials, background="all")
    assert by_default.description.methods == ["nc", "kkb"]
    assert "bg was left out" in " ".join(by_default.warnings)


def test_the_word_paper_stands_for_the_estimators_of_the_paper():
    result = cma_neuro.fit(simulate_trials(USUAL, 6, 2, 20), methods=["nc", "paper"], n_boot=0)
    assert result.description.methods == ["nc", "h", "m", "ts", "h-ts", "kkb", "bk"]


def test_a_mediator_with_a_single_run_beside_others_is_refused():
    trials = simulate_trials(USUAL, 8, 2, 30)
    trials["second"] = trials["mediator"].where(trials.index < 30)
    with pytest.raises(DataError, match="'second' has 1 participant with 1 usable run"):
        fit(trials, mediator=["mediator", "second"], n_boot=0)


def test_a_result_can_be_asked_whether_it_has_a_table():
    result = fit(simulate_trials(USUAL, 5, 1, 20), methods="kkb", n_boot=0)
    assert not hasattr(result, "joint") and "estimates" in dict(inspect.getmembers(result))
    with pytest.raises(UsageError, match="no table 'joint'"):
        _ = result.joint


def test_every_column_in_the_outcome_s_unit_is_shown_in_percentage_points():
    trials = simulate_trials(USUAL, 12, 2, 40, n_background=40)
    trials["outcome"] = 1 * (trials["outcome"] > 0)
    options = {"methods": ["bg", "kkb"], "background": "region*", "n_boot": 20, "moderator": "run"}
    shown = fit(trials, **options).as_shown()
    expected = fit(trials.assign(outcome=100 * trials["outcome"]), **options)
    for name in set(shown.table_names) - {"trials", "notices", "inputs"}:
        pd.testing.assert_frame_equal(shown.table(name), expected.table(name), rtol=1e-3, obj=name)


def test_delta_is_not_said_to_differ_from_itself():
    """A hardly varies, so in some of these studies both levels' δ lie on one edge."""
    steady, on_one_edge = replace(USUAL, psi2=(0, 0.02, 0.3), lambda2=(0, 0.02, 0.3)), 0
    for seed in range(40):
        result = fit(simulate_trials(steady, 12, 2, 30, seed=seed), methods="nc", n_boot=0)
        if result.diagnostics.set_index("label").loc["difference", "estimate"] == 0:
            on_one_edge += 1
            assert "levels_disagree" not in set(result.notices["code"])
    assert on_one_edge > 3
