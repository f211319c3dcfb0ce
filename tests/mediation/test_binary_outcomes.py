"""Outcomes such as correct or remembered."""

import html

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import cma_neuro
from benchmarks.binary import logistic_reference, logistic_trials
from cma_neuro import DataError
from cma_neuro.cli import fit as command
from cma_neuro.config.methods import METHODS
from tests.helpers import values, write


def fit(table, **options):
    return cma_neuro.fit(table, **{"methods": "kkb", "n_boot": 0} | options)


def codes(result):
    return set(result.notices["code"])


@pytest.fixture(scope="module")
def trials():
    """In several of its runs every trial is right."""
    table, _ = logistic_trials(0, 0.8, size=(12, 3, 24), spread=1.5, n_bystanders=2)
    assert (table.groupby(["participant", "run"])["outcome"].mean() == 1).sum() >= 3
    return table


@pytest.mark.parametrize("rate", [0.2, 0.5, 0.8])
def test_the_indirect_effect_is_the_difference_in_risk(rate):
    table, truth = logistic_trials(1, rate, size=(400, 3, 80))
    result = fit(table)
    assert values(result, "kkb")["AB_product"] == pytest.approx(truth, rel=0.1)
    assert not codes(result) & {"binary"}
    few = table[table["participant"] <= 30]
    reference = logistic_reference(few)
    assert values(fit(few), "kkb")["AB_product"] == pytest.approx(reference, rel=0.1)


def test_nc_sees_through_confounding_where_many_are_always_right():
    options = {"confounding": 0.8, "spread": 1.5, "a_variance": 0.2, "size": (2000, 4, 30)}
    table, truth = logistic_trials(1, 0.8, **options)
    result = fit(table, methods=["nc", "kkb"])
    assert values(result, "nc")["AB_product"] == pytest.approx(truth, rel=0.15)  # its se is 6%
    assert values(result, "kkb")["AB_product"] > 1.5 * truth


@pytest.mark.parametrize("center", [True, False])
def test_runs_in_which_every_trial_is_right_count(trials, center):
    formula = "outcome ~ treatment + mediator" + ("" if center else " - 1")
    runs = trials.groupby(["participant", "run"])
    slopes = [smf.ols(formula, run).fit().params["mediator"] for _, run in runs]
    result = fit(trials, center=center)
    assert result.exclusions.empty
    assert values(result, "kkb")["B"] == pytest.approx(np.mean(slopes))


def test_a_search_gives_what_a_fit_by_name_does(trials):
    named, search = (fit(trials, mediator=x, methods="nc") for x in ("mediator", "all"))
    found = values(search.estimates.query("mediator == 'mediator'"), "nc")
    assert found["AB_product"] == pytest.approx(values(named, "nc")["AB_product"])


@pytest.mark.parametrize("bootstrap", ["participant", "wild"])
def test_every_method_has_intervals(trials, bootstrap):
    methods = [name for name in METHODS if name not in ("quiet", "bg", "delta")]
    result = fit(trials, methods=methods, n_boot=10, bootstrap=bootstrap)
    assert result.estimates["se"].notna().all() and "failed_replicates" not in codes(result)


@pytest.mark.parametrize(
    ("event", "other", "step"),
    [
        (True, False, 1),
        ("TRUE", "false", 1),
        (2, 1, 1),
        (1, -1, 2),
        (100, 0, 100),
        ("Correct", "incorrect", 1),
        ("remembered", "forgotten", 1),
        ("hit", "miss", 1),
        ("noticed", "not noticed", 1),
    ],
)
def test_any_coding_reads_the_same_and_estimates_keep_their_units(trials, event, other, step):
    plain = fit(trials)
    coded = fit(trials.assign(outcome=[event if x else other for x in trials["outcome"]]))
    assert values(coded, "kkb")["B"] == pytest.approx(step * values(plain, "kkb")["B"])
    total = 100 * values(plain, "kkb")["C_total"]
    text = " ".join(str(coded).split())
    assert f"Total (c) {total:.0f} (" in text and "in percentage points" in text
    assert f"the chance that outcome is {str(event).lower()}" in text


def test_what_is_shown_is_the_fit_of_a_hundred_times_the_outcome(trials):
    options = {"methods": ["nc", "kkb"], "n_boot": 20, "background": "bystander*"}
    trials, options["moderator"] = trials.assign(group=trials["participant"] % 2), "group"
    shown = fit(trials, **options).as_shown()
    expected = fit(trials.assign(outcome=100 * trials["outcome"]), **options)
    for name in set(shown.table_names) - {"trials", "inputs", "notices", "profile"}:
        pd.testing.assert_frame_equal(shown.table(name), expected.table(name), obj=name)


def test_a_third_word_is_named(trials):
    words = trials["outcome"].map({1: "hit", 0: "miss"}).mask(trials.index == 50, "late")
    with pytest.raises(DataError, match="has 'late' besides 'hit' and 'miss'"):
        fit(trials.assign(outcome=words))


def test_words_may_be_missing_or_belong_to_other_conditions(trials):
    words = trials["outcome"].map({1: "yes", 0: "no"}).mask(trials.index % 9 == 0, "n/a")
    catch = trials.index % 10 == 0
    table = trials.assign(treatment=trials["treatment"].mask(catch), outcome=words.mask(catch, "x"))
    kept = trials[(trials.index % 9 > 0) & ~catch]
    assert values(fit(table), "kkb")["B"] == pytest.approx(values(fit(kept), "kkb")["B"])


@pytest.mark.parametrize("words", [("left", "right"), ("old", "new"), ("miss", "error")])
def test_words_of_which_neither_clearly_counts_are_refused(trials, words):
    with pytest.raises(DataError, match="write 1 for the one"):
        fit(trials.assign(outcome=np.array(words)[trials["outcome"]]))


def test_the_report_and_its_figures_are_in_percentage_points(trials, tmp_path):
    words = trials.assign(outcome=trials["outcome"].map({1: "correct", 0: "wrong"}))
    table = write(tmp_path / "trials.tsv", words)
    assert command.main([str(table), str(tmp_path / "out"), "--methods", "kkb"]) == 0
    result = cma_neuro.load_result(tmp_path / "out/group/desc-cma_estimates.tsv")
    page = html.unescape((tmp_path / "out/desc-cma_report.html").read_text(encoding="utf-8"))
    indirect = 100 * values(result, "kkb")["AB_product"]
    assert f"ab = {indirect:.1f} percentage points" in page
    assert "modelled as linear" in page
    axes = result.plot("sensitivity").axes[0]
    assert "percentage points" in axes.get_ylabel()
    assert np.interp(0, *axes.lines[0].get_data()) == pytest.approx(indirect)


def test_a_joint_model_keeps_every_run_and_is_no_pilot(trials):
    names = ["mediator", "bystander1"]
    result = fit(trials, mediator=names, joint=True, methods=["kkb", "nc"], n_boot=20)
    formula, runs = "outcome ~ treatment + mediator + bystander1", ["participant", "run"]
    slopes = [smf.ols(formula, run).fit().params[names] for _, run in trials.groupby(runs)]
    found = result.estimates.query("method == 'kkb' and parameter == 'B'")["estimate"]
    assert list(found) == pytest.approx(np.mean(slopes, axis=0))
    assert result.estimates["se"].notna().all() and "percentage points" in result.claim
    with pytest.raises(cma_neuro.UsageError, match="joint model"):
        cma_neuro.plan(result)
