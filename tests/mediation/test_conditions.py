"""The check that B is the same in treated and control trials."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import cma_neuro
from benchmarks.conditions import trials
from cma_neuro.group.checks.doubts import describe_conditions


def fit(table, **options):
    return cma_neuro.fit(table, methods="kkb", n_boot=0, **options)


def warns(result):
    return "b_differs" in set(result.notices["code"])


def test_the_values_are_those_of_a_regression_for_each_participant():
    table = trials(0, n=6, gap=0.5).assign(age=lambda x: np.sin(x.index))
    slopes = np.array(
        [
            smf.ols("outcome ~ mediator + C(run) * age", part).fit().params["mediator"]
            for _, part in table.groupby(["participant", "treatment"])
        ]
    ).reshape(6, 2)
    found = fit(table, covariates="age").b_by_condition.set_index("label")
    assert list(found["estimate"][["control", "treated"]]) == pytest.approx(slopes.mean(axis=0))
    assert found.loc["difference", "p_value"] == pytest.approx(stats.ttest_rel(*slopes.T).pvalue)


def test_the_warning_gives_both_values_at_the_assumed_delta():
    result = fit(trials(1, n=60, gap=0.5, delta=0.5), delta=0.5)
    control, treated = result.b_by_condition["estimate"][:2]
    assert (control, treated) == pytest.approx((0.5, 1.0), abs=0.08)
    (message,) = result.notices.query("code == 'b_differs'")["message"]
    assert f"At δ = 0.5 it is {treated:.2f}" in message and f"and {control:.2f} (" in message


@pytest.mark.parametrize(
    "case", [{"noise": (2, 1)}, {"noise": (1, 1.5)}, {"noise": (1.5, 1.5), "shared": False}]
)
def test_unequal_noise_under_confounding_raises_no_alarm(case):
    result = fit(trials(2, delta=0.6, **case))
    assert not warns(result)
    assert "noise differs too" in describe_conditions(result.b_by_condition, None)


def test_assuming_no_confounding_leaves_noise_no_excuse():
    table = trials(3, gap=0.3, noise=(2, 1))
    assert not warns(fit(table)) and warns(fit(table, delta=0.0))


def test_a_dose_is_split_at_its_mean_and_may_act_in_a_curve():
    assert not warns(fit(trials(4, n=100, dose=True)))
    result = fit(trials(4, dose=True, gap=0.3))
    assert warns(result) and list(result.b_by_condition["label"][:2]) == ["low", "high"]


def test_one_participant_is_checked_over_runs_and_one_run_is_not():
    table = trials(5, n=8, gap=1.0).assign(run=lambda x: x.index // 40, participant=1)
    assert warns(fit(table))
    alone = cma_neuro.fit(table[:40], n_boot=0).b_by_condition
    assert alone.empty
