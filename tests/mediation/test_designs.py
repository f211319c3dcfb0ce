"""Treatments that vary between runs, between a few conditions or between people."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cma_neuro
from benchmarks.designs import planted
from cma_neuro import DataError, UsageError
from cma_neuro.group.findings import Findings
from cma_neuro.reporting.methods import describe_mediation

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
#: The regression and the term of each path.
PATHS = {
    "A": ("mediator ~ treatment", "treatment"),
    "B": ("outcome ~ treatment + mediator", "mediator"),
    "C": ("outcome ~ treatment + mediator", "treatment"),
    "C_total": ("outcome ~ treatment", "treatment"),
}


def rows_of(result, mediator="mediator"):
    rows = result.estimates
    return rows[(rows["mediator"] == mediator) & (rows["method"] == "kkb")].set_index("parameter")


@pytest.mark.parametrize("mediator", ["mediator", "all"])
@pytest.mark.parametrize("n_rows", [1, 8])
def test_people_get_the_least_squares_of_their_means(n_rows, mediator):
    table = planted("people", 40, n_rows)
    table["site"] = np.array(["north", "south", "west"])[table["participant"] % 3]
    table.loc[::7, "mediator"] = np.nan
    result = cma_neuro.fit(table, mediator=mediator, covariates=["age", "site"])
    means = table.dropna().groupby(["participant", "site"], as_index=False).mean()
    assert result.description.design == "people"
    for name, (formula, term) in PATHS.items():
        expected = smf.ols(f"{formula} + age + site", means).fit()
        found = rows_of(result).loc[name, ["estimate", "se", "p_value"]].astype(float)
        by_term = [expected.params[term], expected.bse[term], expected.pvalues[term]]
        assert_allclose(found, by_term, atol=1e-8)


@pytest.mark.parametrize("bootstrap", ["auto", "participant"])
def test_the_indirect_effect_of_people_has_the_interval_of_a_direct_bootstrap(bootstrap):
    table, rng, products = planted("people", 200, 1), np.random.default_rng(1), []
    columns = table.assign(one=1)[["one", "age", "treatment", "mediator", "outcome"]].to_numpy()
    for drawn in columns[rng.integers(200, size=(2000, 200))]:
        a, b = (np.linalg.lstsq(drawn[:, :x], drawn[:, x], rcond=None)[0][-1] for x in (3, 4))
        products.append(a * b)
    expected = np.quantile(products, [0.025, 0.975])
    found = rows_of(cma_neuro.fit(table, covariates="age", bootstrap=bootstrap)).loc["AB_product"]
    assert_allclose([found["ci_lower"], found["ci_upper"]], expected, atol=0.1 * np.ptp(expected))


@pytest.mark.parametrize(("design", "n_rows"), [("people", 1), ("conditions", 2)])
def test_a_joint_model_is_one_regression_on_all_mediators(design, n_rows):
    table = planted(design, 300, n_rows, slopes=0)
    result = cma_neuro.fit(table, mediator=["mediator", "second"], joint=True)
    own_means = " + C(participant)" * (design == "conditions")
    outcome = smf.ols(f"outcome ~ treatment + mediator + second{own_means}", table).fit()
    for name in ("mediator", "second"):
        a = smf.ols(f"{name} ~ treatment{own_means}", table).fit()
        terms = [(a, "treatment"), (outcome, name), (outcome, "treatment")]
        found = rows_of(result, name).loc[["A", "B", "C"]]
        assert_allclose(found["estimate"], [fit.params[term] for fit, term in terms], atol=1e-8)
        assert_allclose(found["se"], [fit.bse[term] for fit, term in terms], rtol=0.15)


@pytest.mark.parametrize(("design", "n_rows"), [("conditions", 2), ("conditions", 5), ("runs", 12)])
def test_conditions_and_runs_agree_with_a_mixed_model(design, n_rows):
    table = planted(design, 40, n_rows, slopes=0)
    result = cma_neuro.fit(table)
    assert result.description.design == design
    # With the mediator's means in the model, B is that within a run, or else a participant.
    units = ["participant", "run"] if design == "runs" else ["participant"]
    table["level"] = table.groupby(units)["mediator"].transform("mean")
    of_runs = {"vc_formula": {"run": "0 + C(run)"}, "re_formula": "1"} if design == "runs" else {}
    for name in ("A", "B", "C_total"):
        formula, term = PATHS[name]
        formula += " + level" * (name == "B")
        mixed = smf.mixedlm(formula, table, groups="participant", **of_runs).fit()
        found = rows_of(result).loc[name]
        assert found["estimate"] == pytest.approx(mixed.params[term], abs=0.5 * mixed.bse[term])
        assert found["se"] == pytest.approx(mixed.bse[term], rel=0.3)


def test_what_whole_runs_share_stays_out_of_b():
    table = planted("runs", 24, 20)
    shift = 5 * np.random.default_rng(1).normal(size=(24, 4))[table["participant"], table["run"]]
    shifted = table.assign(mediator=table["mediator"] + shift, outcome=table["outcome"] - shift)
    before, after = (rows_of(cma_neuro.fit(x)).loc["B", "estimate"] for x in (table, shifted))
    assert after == pytest.approx(before)


def test_a_covariate_of_runs_adjusts_a_though_each_person_has_only_two():
    table = planted("runs", 60, 10).query("run < 2")
    motion = np.random.default_rng(1).normal(size=(60, 2))[table["participant"], table["run"]]
    table = table.assign(motion=0.3 * motion + table["treatment"] * (table["participant"] % 3 > 0))
    moved = table.assign(mediator=table["mediator"] + 3 * table["motion"])
    plain, adjusted = (rows_of(cma_neuro.fit(moved, covariates=x)) for x in ([], ["motion"]))
    assert plain.loc["A", "ci_lower"] > 1.5
    assert adjusted.loc["A", "ci_lower"] < 0.6 < adjusted.loc["A", "ci_upper"] < 1.5


def test_rows_without_labels_are_people_and_the_result_says_so():
    table = planted("people", 40, 1)
    result = cma_neuro.fit(table.drop(columns="participant"))
    assert (result.description.design, result.description.n_participants) == ("people", 40)
    assert list(result.notices["code"]) == ["no_participant"]
    assert_allclose(result.estimates["se"], cma_neuro.fit(table).estimates["se"])
    numbered = table.rename(columns={"participant": "trial"})
    assert cma_neuro.fit(numbered).description.design == "trials"


def test_trial_numbers_in_the_column_of_runs_are_no_design():
    table = planted("conditions", 10, 40).assign(run=lambda x: x.index % 40)
    with pytest.raises(DataError, match="no run can be used"):
        cma_neuro.fit(table)


@pytest.mark.parametrize("column", ["mediator", "outcome"])
@pytest.mark.parametrize("size", [("people", 40, 1), ("people", 40, 8), ("conditions", 30, 2)])
def test_a_code_for_a_missing_value_still_stops_the_analysis(size, column):
    table = planted(*size)
    table.loc[3, column] = -999
    with pytest.raises(DataError, match="odd_values"):
        cma_neuro.fit(table)


@pytest.mark.parametrize("column", ["mediator", "outcome"])
def test_one_person_who_would_decide_the_regression_stops_the_analysis(column):
    table = planted("people", 40, 1)
    table.loc[3, column] = 14.5
    with pytest.raises(DataError, match=r"is 14\.5 in 1 row of participant 3"):
        cma_neuro.fit(table)


def test_two_people_may_give_the_same_five_ratings():
    table = planted("conditions", 30, 5)
    table["outcome"] = table.groupby("participant")["outcome"].rank()
    assert cma_neuro.fit(table).notices.empty


@pytest.mark.parametrize("size", [("people", 40, 1), ("conditions", 30, 2), ("runs", 10, 10)])
def test_a_method_that_compares_runs_is_refused(size):
    with pytest.raises(DataError, match=f"nc takes δ from runs.*between {size[0]}"):
        cma_neuro.fit(planted(*size), methods="nc")


def test_the_background_is_used_where_there_are_people_enough():
    table = planted("people", 400, 1, confounding=1, n_regions=60)
    result = cma_neuro.fit(table, covariates="age", background="region*")
    b = result.estimates.query("parameter == 'B'").set_index("method")
    assert b.loc["bg", "ci_lower"] < 0.4 < min(b.loc["bg", "ci_upper"], b.loc["kkb", "ci_lower"])
    few = cma_neuro.fit(table[:20], background="region*")
    assert few.description.methods == ["kkb"] and "method_left_out" in set(few.notices["code"])


def test_a_score_and_an_age_may_be_repeated_on_each_of_a_person_s_trials():
    table = planted("people", 40, 12)
    table["score"] = table.groupby("participant")["outcome"].transform("mean").round(1)
    table.loc[table["participant"] == 3, "score"] = np.nan
    result = cma_neuro.fit(table, treatment="age", outcome="score")
    expected = smf.ols("score ~ age + mediator", table.groupby("participant").mean()).fit()
    assert rows_of(result).loc["B", "estimate"] == pytest.approx(expected.params["mediator"])


def test_one_mistyped_group_makes_no_design_within_people():
    table = planted("people", 40, 2)
    table.loc[0, "treatment"] = 1
    with pytest.raises(DataError, match="several for 1 of 40"):
        cma_neuro.fit(table)


def test_one_mistyped_trial_among_treated_runs_stops_the_analysis():
    table = planted("runs", 10, 12)
    table.loc[5, "treatment"] = 1 - table.loc[5, "treatment"]
    with pytest.raises(DataError, match=r"(?s)several in 1 of 40.*mixed_runs"):
        cma_neuro.fit(table)


def test_a_rating_of_whole_runs_is_named_as_the_obstacle():
    table = planted("runs", 10, 12)
    table["outcome"] = table.groupby(["participant", "run"])["outcome"].transform("mean")
    with pytest.raises(DataError, match="'outcome' does not vary within runs"):
        cma_neuro.fit(table)


def test_each_participant_s_treated_runs_are_counted():
    table = planted("runs", 10, 12).query("participant != 2 or run != 0")
    assert list(cma_neuro.fit(table).participants["n_runs"]) == [4, 4, 3] + [4] * 7


@pytest.mark.parametrize("size", [("people", 40, 1), ("runs", 10, 12)])
def test_what_needs_each_run_s_own_fit_is_refused(size):
    result = cma_neuro.fit(planted(*size))
    with pytest.raises(UsageError, match="no run has its own fit"):
        result.plot("runs")
    with pytest.raises(UsageError, match=f"pilot's varies between {size[0]}"):
        cma_neuro.plan(result)


def test_the_methods_text_says_what_the_rows_were():
    def describe(table):
        return describe_mediation(Findings(cma_neuro.fit(table)))

    assert "gave their mean" in describe(planted("people", 40, 8))
    assert "trials within runs" in describe(planted("runs", 10, 12))
    run_means = planted("conditions", 10, 8).assign(run=lambda x: x.index % 8)
    assert "so did path b" in describe(run_means)


@pytest.mark.parametrize("n_people", [2, 5])
def test_too_few_people_are_refused(n_people):
    with pytest.raises(DataError, match="too few usable"):
        cma_neuro.fit(planted("people", n_people, 1).drop(columns="participant"))


def test_the_rows_of_people_are_not_called_trials():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 2)), columns=["mediator", "outcome"])
    table = table.assign(participant=range(60), treatment=[*"abc"] * 20)
    table.loc[0, "outcome"] = np.nan
    result = cma_neuro.fit(table, treated="a", control="b")
    text = " ".join([*result.table("notices")["message"], *result.inputs["name"]])
    assert "'c' (20 rows)" in text
    assert "Left out 1 row with a missing" in text
    assert "trial" not in text


@pytest.mark.parametrize("seed", range(3))
def test_fewer_people_than_components_keep_some_variance_beyond_the_background(seed):
    table = planted("people", 28, 1, seed, confounding=1, n_regions=200)
    alone = cma_neuro.fit(table, background="region*")
    assert alone.lookalikes["correlation"].abs().between(0.1, 0.9).all()
    assert "brain_wide" not in set(alone.notices["code"])
    joint = cma_neuro.fit(table, mediator=["mediator", "second"], joint=True, background="region*")
    se = joint.estimates.query("parameter == 'B'").groupby("method")["se"].mean()
    assert 0.5 < se["bg"] / se["kkb"] < 2
