"""A moderator: against recorded values, statsmodels, each level alone, and planted truth."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from cma_neuro import DataError, UsageError, fit
from cma_neuro.simulate import Nuisances, Population, simulate_trials
from tests.helpers import values

TRUTH = Population(0.8, 0.5, 0.3, 0.5, (0.3, 0.01, 0.02), (0.3, 0.01, 0.02), (1.0, 1.0), 0.5)
EFFECTS = ["A", "B", "C", "C_total", "AB_product", "AB_difference"]


def rows(result, method, term, table="moderation"):
    found = result.table(table)
    return found[(found["method"] == method) & (found["term"] == term)].set_index("parameter")


def covers(row, truth):
    return row["ci_lower"] <= truth <= row["ci_upper"]


def codes(result):
    return set(result.notices["code"])


def two_groups(first, second, size=30, **options):
    """Both come from the same draws, so that they have the same background regions."""
    tables = [simulate_trials(each, 2 * size, 3, 50, **options) for each in (first, second)]
    is_second = tables[0]["participant"] > size
    both = pd.concat([tables[0][~is_second], tables[1][is_second]])
    return both.assign(group=np.where(is_second, "patient", "control"))


def least_squares(run, outcome, predictors):
    design = np.column_stack([np.ones(len(run)), *(run.eval(name) for name in predictors)])
    return dict(zip(predictors, np.linalg.lstsq(design, run[outcome])[0][1:], strict=True))


def run_coefficients(table):
    def of_run(run):
        direct = least_squares(run, "outcome", ["treatment", "mediator"])
        a = least_squares(run, "mediator", ["treatment"])["treatment"]
        found = {"A": a, "B": direct["mediator"], "direct": direct["treatment"]}
        return pd.Series(found | {"w": run["w"].iloc[0]})

    return table.groupby(["participant", "run"]).apply(of_run).reset_index()


@pytest.fixture(scope="module")
def uneven():
    return simulate_trials(TRUTH, 24, (1, 4), 30, seed=1)


def test_the_recorded_indirect_effects_of_a_trial_level_moderator(public_data):
    table = public_data / "bauer2006" / "moderated.tsv"
    result = fit(table, "X", "M", "Y", "L2id", moderator="mod", methods="kkb", n_boot=0)
    assert list(result.moderation["term"].unique()) == ["0", "1", "difference"]
    for level, recorded in (("0", 0.270), ("1", 0.201)):
        found = rows(result, "kkb", level).loc["AB_difference", "estimate"]
        assert found == pytest.approx(recorded, abs=0.05)


@pytest.mark.filterwarnings("ignore:.*(boundary|converge|singular)")
@pytest.mark.parametrize("kind", ["age", "dose", "group"])
def test_kkb_is_a_mixed_model_of_the_run_coefficients(uneven, kind):
    rng, person = np.random.default_rng(0), uneven["participant"]
    moderators = {
        "age": rng.uniform(20, 70, 25)[person],
        "dose": rng.uniform(0, 9, (25, 5))[person, uneven["run"]],
        "group": person % 3 == 0,
    }
    table = uneven.assign(w=1.0 * moderators[kind])
    if kind == "group":  # with equal numbers of runs, it does not matter that variances are shared
        table = simulate_trials(TRUTH, 24, 3, 30).eval("w = 1.0 * (participant % 3 == 0)")
    result = fit(table, moderator="w", methods="kkb", n_boot=2000)
    found, runs = rows(result, "kkb", "difference" if kind == "group" else "slope"), {}
    coefficients = run_coefficients(table).eval("w = w - w.mean()")
    for name, column in (("A", "A"), ("B", "B"), ("C", "direct")):
        runs[name] = model = smf.mixedlm(f"{column} ~ w", coefficients, groups="participant").fit()
        assert abs(found.loc[name, "estimate"] - model.params["w"]) < 0.03 * model.bse["w"]
        assert found.loc[name, "se"] == pytest.approx(model.bse["w"], rel=0.3)
    if kind != "group":
        (a, a_slope), (b, b_slope) = (runs[name].fe_params for name in "AB")
        product = found.loc["AB_product"]
        assert abs(product["estimate"] - a * b_slope - b * a_slope) < 0.03 * product["se"]


def test_a_number_for_each_trial_is_an_interaction_within_runs(uneven):
    table = uneven[uneven["run"] == 1].copy()
    noise = np.random.default_rng(0).normal(size=len(table))
    table["w"] = 50 + noise + table["treatment"] + 0.5 * table["mediator"]
    table["outcome"] += 3 * table["w"]
    slopes = []
    for _, run in table.groupby("participant"):
        terms = ["w", "treatment", "treatment * w"]
        a = least_squares(run, "mediator", terms)["treatment * w"]
        direct = least_squares(run, "outcome", [*terms, "mediator", "mediator * w"])
        slopes.append([a, direct["mediator * w"], direct["treatment * w"]])
    result = fit(table, moderator="w", methods="kkb", n_boot=0)
    found = rows(result, "kkb", "slope").loc[list("ABC"), "estimate"]
    np.testing.assert_allclose(found, np.mean(slopes, axis=0), atol=1e-8)


@pytest.mark.parametrize("between", ["participants", "runs", "trials"])
def test_a_level_is_what_its_trials_give_alone(uneven, between):
    unit = {"participants": uneven["participant"], "runs": uneven["run"], "trials": uneven.index}
    table = uneven.assign(w=np.where(unit[between] % 2, "odd", "even"))
    table["outcome"] += 5 * (table["w"] == "odd")
    result = fit(table, moderator="w", methods="kkb", n_boot=0)
    alone = {
        level: values(fit(part, methods="kkb", n_boot=0), "kkb")[EFFECTS]
        for level, part in table.groupby("w")
    }
    for term, expected in (alone | {"difference": alone["odd"] - alone["even"]}).items():
        found = rows(result, "kkb", term).loc[EFFECTS, "estimate"]
        np.testing.assert_allclose(found, expected, atol=1e-6)
    assert set(result.moderator_levels["varies_between"]) == {between}


@pytest.mark.parametrize("column", ["group", "kind"])
def test_the_overall_estimates_take_the_moderator_as_a_covariate(column):
    table = simulate_trials(TRUTH, 30, 2, 30, nuisances=Nuisances(group_difference=1.0))
    table["kind"] = table.index % 2
    table[["mediator", "outcome"]] += 2 * table[["kind"]].to_numpy()
    moderated, adjusted, plain = (
        fit(table, methods="nc", n_boot=0, **options)
        for options in ({"moderator": column}, {"covariates": column}, {})
    )
    pd.testing.assert_frame_equal(moderated.estimates, adjusted.estimates)
    assert abs(values(moderated, "nc")["B"] - values(plain, "nc")["B"]) > 0.02
    if column == "group":
        shared = rows(moderated, "nc", "patient").loc["delta", "estimate"]
        assert shared == pytest.approx(values(adjusted, "nc")["delta"])


def test_unequal_noise_fakes_a_difference_in_kkb_alone():
    table = two_groups(TRUTH, replace(TRUTH, sigma=(1.0, 2.0)), n_background=45)
    result = fit(table, moderator="group", methods=["nc", "bg", "kkb"], background="region*")
    found = {name: rows(result, name, "difference").loc["B"] for name in ("nc", "bg", "kkb")}
    assert found["kkb"]["estimate"] == pytest.approx(TRUTH.delta, abs=0.1)
    assert all(abs(found[x]["estimate"]) < 0.15 and covers(found[x], 0) for x in ("nc", "bg"))
    assert "unequal_noise" in codes(result)
    assert set(result.moderator_levels["nc_delta"]) == {"shared"}
    assert rows(result, "nc", "difference").loc["delta", "estimate"] == 0


def test_noise_that_grows_with_a_number_fakes_no_slope():
    quiet, noisy = (simulate_trials(replace(TRUTH, sigma=(1, x)), 50, 3, 60) for x in (1.0, 2.0))
    w = np.random.default_rng(0).random(len(quiet))
    table = quiet.assign(w=w, outcome=(1 - w) * quiet["outcome"] + w * noisy["outcome"])
    result = fit(table, moderator="w", methods=["kkb", "nc"], delta=TRUTH.delta, n_boot=0)
    kkb, nc = (rows(result, name, "slope")["estimate"] for name in ("kkb", "nc"))
    assert kkb["B"] == pytest.approx(TRUTH.delta, abs=0.1)
    assert nc[["B", "C"]].abs().max() < 0.15


def test_delta_is_separate_where_the_data_say_so():
    table = two_groups(TRUTH, replace(TRUTH, delta=-0.4, B=0.8))
    result = fit(table, moderator="group", methods="nc", n_boot=200)
    assert set(result.moderator_levels["nc_delta"]) == {"separate"}
    assert "separate_delta" in codes(result)
    found = rows(result, "nc", "difference")["estimate"]
    assert found[["delta", "B"]].tolist() == pytest.approx([-0.9, 0.3], abs=0.2)


def test_a_difference_in_b_comes_with_the_one_in_delta_that_would_give_it():
    table = two_groups(replace(TRUTH, delta=0.0), replace(TRUTH, delta=0.3))
    text = " ".join(str(fit(table, moderator="group", methods="kkb", n_boot=100)).split())
    needed = re.search(r"But a difference of about (\S+) in δ", text)[1]
    assert float(needed) == pytest.approx(0.3, abs=0.07)


@pytest.mark.parametrize("period", [2, 7])
def test_a_yes_or_no_outcome_is_told_alike_however_it_is_coded(period):
    table = simulate_trials(TRUTH, 16, 2, 40).eval(f"w = index % {period}")
    yes = table["outcome"] + 2 * (table["w"] / (period - 1) - 0.5) * table["mediator"] > 0
    yes |= table["participant"] == 1  # runs without a no still count
    results = [
        fit(table.assign(outcome=yes * high), moderator="w", methods="kkb", n_boot=50)
        for high in (1, 100)
    ]
    first, second = (" ".join(str(x).split()) for x in results)
    assert "Effects are in percentage points" in first
    moderated = re.compile(r"With w, .* But a .* in δ")
    assert moderated.search(first)[0] == moderated.search(second)[0]
    assert set(results[0].moderator_levels["n_participants"]) == {16}


def test_bg_judges_a_difference_by_the_controls_differences():
    table = two_groups(TRUTH, replace(TRUTH, B=0.8), size=12, n_background=60)
    regions = table.filter(like="region").columns

    def difference():
        result = fit(table, moderator="group", methods="bg", background="region*", n_boot=400)
        return rows(result, "bg", "difference").loc["B"]

    def couple(rows):
        strengths = np.resize([1.0, -1.0, 0.0], len(regions))
        noise = np.random.default_rng(0).normal(size=(rows.sum(), len(regions)))
        table.loc[rows, regions] += noise
        table.loc[rows, "outcome"] += 0.25 * noise @ strengths

    clean = difference()
    assert covers(clean, 0.3)
    assert not covers(clean, 0)
    # In one group many regions now go with the outcome, so such a difference is nothing special.
    couple(table["group"] == "patient")
    assert difference()["se"] > 2 * clean["se"]
    assert covers(difference(), 0)


def test_people_keep_their_sessions_together():
    # People differ hugely, and that must cancel between their sessions.
    table = simulate_trials(replace(TRUTH, psi2=(25, 0, 0)), 20, 2, 30)
    result = fit(table.rename(columns={"run": "session"}), moderator="session", methods="kkb")
    level, difference = (rows(result, "kkb", x).loc["A", "se"] for x in ("1", "difference"))
    assert difference < level / 3


def test_levels_are_sorted_and_three_are_compared_in_pairs(uneven):
    spelt = np.array(["low", "High", " low", "mid"])[uneven["participant"] % 4]
    result = fit(uneven.assign(w=spelt), moderator="w", methods="kkb", n_boot=50)
    assert list(result.moderation["term"].unique()) == ["High", "low", "mid"]
    assert list(result.moderator_levels["n_participants"]) == [6, 12, 6]
    high, mid = (rows(result, "kkb", level)["estimate"] for level in ("High", "mid"))
    pair = rows(result, "kkb", "mid - High", "moderation_pairs")["estimate"]
    np.testing.assert_allclose(pair, mid - high)

    blank = uneven.assign(w=np.array(["a", "b", "n/a", ""])[uneven["participant"] % 4])
    result = fit(blank, moderator="w", methods="kkb", n_boot=0)
    assert (
        result.description.n_participants == result.moderator_levels["n_participants"].sum() == 12
    )

    numbered = uneven.assign(w=np.where(uneven["participant"] % 2, 10, 9.0))
    numbered.loc[numbered["participant"] == 1, "w"] = np.nan
    result = fit(numbered, moderator="w", methods="kkb", n_boot=0)
    assert list(result.moderation["term"].unique()) == ["9", "10", "difference"]
    assert "moderator_missing" in codes(result)


def test_the_order_of_rows_changes_nothing(uneven):
    table = uneven.assign(w=np.where(uneven.index % 2, "b", "a"))
    first, second = (
        fit(each, moderator="w", methods=["nc", "kkb"], n_boot=50).moderation
        for each in (table, table.sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("between", ["participant", "index"])
def test_a_search_finds_the_region_that_differs(between):
    table = simulate_trials(TRUTH, 24, 2, 60, n_background=42)
    table["w"] = table.eval(between) % 2
    table["outcome"] += 0.7 * table["w"] * table["region7"]
    table["region7"] += table["treatment"]
    options = {"moderator": "w", "background": "all", "methods": ["bg", "kkb"], "n_boot": 200}
    searched = fit(table, mediator="all", **options)
    found = searched.moderation.query("term == 'difference' and parameter == 'B'")
    assert list(found.query("method == 'bg' and p_fdr < 0.05")["mediator"]) == ["region7"]
    named = rows(fit(table, mediator="region7", **options), "kkb", "difference").loc["B"]
    same = found.query("method == 'kkb' and mediator == 'region7'").iloc[0]
    assert same[["estimate", "se"]].tolist() == pytest.approx(named[["estimate", "se"]].tolist())


def test_the_likelihood_methods_decline(uneven):
    table = uneven.assign(w=uneven["participant"] % 2)
    default, asked = (fit(table, moderator="w", methods=x, n_boot=0) for x in (None, ["h", "nc"]))
    assert set(default.moderation["method"]) == {"nc", "kkb"}
    assert set(asked.moderation["method"]) == {"nc"}
    assert codes(asked) - codes(default) == {"not_moderated"}


@pytest.mark.parametrize(
    ("column", "options", "error", "words"),
    [
        ("participant % 2", {"methods": "h"}, UsageError, "h cannot take one"),
        ("participant % 2", {"bootstrap": "wild"}, UsageError, "wild"),
        ("participant % 2", {"mediator": "voxels"}, UsageError, "voxel map"),
        ("participant % 2", {"center": False}, UsageError, "center"),
        ("participant % 2", {"moderator": "outcome"}, UsageError, "two roles"),
        ("participant % 2", {"moderator": "age"}, UsageError, "moderator column"),
        ("participant * 0", {}, DataError, r"has 1 level \('0'\)"),
        ("participant < 3", {}, DataError, "level 'True' .* from 2 participants"),
        ("index % 2", {"participant": None, "run": None, "methods": None}, DataError, "one run"),
        ("treatment * (index % 2)", {}, DataError, "level '1' .* treatment varying"),
    ],
)
def test_refusals(uneven, column, options, error, words):
    table = uneven.assign(w=uneven.eval(column))
    with pytest.raises(error, match=words):
        fit(table, **{"moderator": "w", "methods": "kkb", "n_boot": 0} | options)
