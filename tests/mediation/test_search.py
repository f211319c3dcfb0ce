"""Searching many regions."""

import gc
import tracemalloc

import numpy as np
import pytest

import cma_neuro
from cma_neuro.simulate import FMRI_LIKE, simulate_trials


@pytest.fixture(scope="module")
def trials():
    return simulate_trials(FMRI_LIKE, n_bystanders=99, seed=1)


def indirect(result, method):
    return result.estimates.query("parameter == 'AB_product' and method == @method").set_index(
        "mediator"
    )


def test_nc_finds_the_mediator_where_kkb_reports_the_bystanders(trials):
    result = cma_neuro.fit(trials, mediator="all")
    nc, kkb = indirect(result, "nc"), indirect(result, "kkb")
    assert (
        list(nc.index[nc["p_fdr"] <= 0.05]) == list(nc.index[nc["p_fwe"] <= 0.05]) == ["mediator"]
    )
    assert nc["p_value"].min() < 1e-5
    assert (kkb["p_fdr"] <= 0.05).sum() > 90
    assert result.description.mediators[0] == "mediator"
    assert len(result.verdicts) == 100


@pytest.mark.parametrize("methods", [["nc", "kkb"], ["ts", "h", "bk"]])
def test_a_search_gives_each_region_its_own_fit(methods):
    trials = simulate_trials(FMRI_LIKE, 20, 3, 40, n_bystanders=3)
    trials.loc[(trials["participant"] == 3) & (trials["run"] == 2), "bystander2"] = np.nan
    searched = cma_neuro.fit(trials, mediator="all", methods=methods, n_boot=30)
    for name in ("bystander1", "bystander2"):
        alone = cma_neuro.fit(trials, mediator=name, methods=methods, n_boot=30)
        columns = ["estimate", "se", "ci_lower", "ci_upper", "p_value"]
        rows = searched.estimates.query("mediator == @name").reset_index()
        np.testing.assert_allclose(rows[columns], alone.estimates[columns], atol=2e-3)
        assert searched.identification_of(name).reason == alone.identification.reason


def test_a_candidate_that_cannot_be_fitted_is_named_and_the_rest_go_on():
    trials = simulate_trials(FMRI_LIKE, 10, 2, 40, n_bystanders=1).assign(
        flat=1.0, empty=np.nan, text="x", onset=lambda x: x.index
    )
    result = cma_neuro.fit(trials, mediator="all", n_boot=20)
    assert set(result.description.mediators) == {"mediator", "bystander1"}
    assert list(result.notices.query("code == 'not_searched'")["mediator"]) == ["flat", "empty"]


def test_both_paths_must_hold_and_z_keeps_the_sign():
    trials = simulate_trials(FMRI_LIKE, n_bystanders=1, seed=3)
    # It acts on the outcome, but the treatment does not act on it.
    trials["silent"] = trials.pop("bystander1") - FMRI_LIKE.A * trials["treatment"]
    trials["outcome"] += trials["silent"]
    trials["reversed"] = -trials["mediator"]
    trials["opposed"] = trials["mediator"] - 2 * FMRI_LIKE.A * trials["treatment"]
    result = cma_neuro.fit(trials, mediator="all")
    found = indirect(result, "nc")
    assert result.estimates.query("mediator == 'silent' and parameter == 'B'")["p_fwe"].max() < 0.05
    assert found.loc["silent", ["p_value", "p_fwe"]].min() > 0.05
    assert found.loc["opposed", "z"] < -3 < 3 < found.loc[["mediator", "reversed"], "z"].min()


def test_the_jackknife_s_z_is_the_t_test_of_the_participants_means():
    from scipy import stats

    trials = simulate_trials(FMRI_LIKE, 12, 2, 40, n_bystanders=1)
    result = cma_neuro.fit(trials, mediator="all", methods="kkb", n_boot=0)
    means = result.runs.groupby("participant")["A"].mean()
    row = result.estimates.query("parameter == 'A'").iloc[0]
    assert (row["se"], row["p_value"]) == pytest.approx(
        (means.sem(), stats.ttest_1samp(means, 0)[1])
    )


def test_where_a_may_not_vary_delta_s_interval_is_its_whole_range():
    trials = simulate_trials(FMRI_LIKE, 4, 2, 30, n_bystanders=5)
    rows = cma_neuro.fit(trials, mediator="all", methods="nc").estimates
    rows = rows.query("parameter == 'delta'")
    assert (rows["ci_lower"].min(), rows["ci_upper"].max()) == pytest.approx((-0.9, 0.9))


def test_the_family_wise_p_value_is_bonferroni_s():
    rows = cma_neuro.fit(simulate_trials(FMRI_LIKE, 9, 2, 30, n_bystanders=4), mediator="all")
    rows = rows.estimates.dropna()
    assert list(rows["p_fwe"]) == pytest.approx(list((5 * rows["p_value"]).clip(upper=1)))


@pytest.mark.parametrize("mediator", ["all", ["mediator", "second", "third"]])
def test_mediators_with_spikes_of_their_own_keep_no_copy_of_the_atlas_each(mediator):
    trials, rng = simulate_trials(FMRI_LIKE, 12, 1, 900, n_background=100), np.random.default_rng(0)
    for name in ("second", "third"):
        trials[name] = trials["treatment"] + rng.normal(size=len(trials))
        trials["outcome"] += trials[name]
    spiky = trials.assign(second=trials["second"].mask(trials.index == 5, 60))
    spiky = spiky.assign(third=trials["third"].mask(trials.index == 9, 60))
    kept = []
    for table in (trials, trials, spiky):  # the first fit also imports modules
        tracemalloc.start()
        result = cma_neuro.fit(table, mediator=mediator, background="region*", methods="bg")
        gc.collect()
        kept.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
        assert {"second", "third"} <= set(result.lookalikes["mediator"])
    assert kept[2] - kept[1] < 0.75 * trials.memory_usage().sum()
