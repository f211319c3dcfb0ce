"""Which regions and trials make the background, and what is read from them, by slow formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cma_neuro
from cma_neuro.group.trials.trials import Trials
from cma_neuro.mediation.background import Regions, Scores, n_components
from cma_neuro.mediation.run_comparison import count_compared
from cma_neuro.settings import MediationSettings
from cma_neuro.simulate import FMRI_LIKE, Nuisances, simulate_trials

REGIONS = [f"region{number}" for number in range(1, 45)]


@pytest.fixture
def trials():
    nuisances = Nuisances(unmoved_regions=10)
    return simulate_trials(FMRI_LIKE, 8, 2, 50, n_background=44, nuisances=nuisances)


def background_of(trials):
    settings = MediationSettings(background=["region*"])
    return Trials(trials, settings, "the table").background(["mediator"])


def fit(trials, **options):
    usual = {"background": "region*", "methods": ["bg", "kkb"], "n_boot": 50}
    return cma_neuro.fit(trials, **usual | options)


def test_a_response_is_the_t_test_of_the_participants_standardised_slopes(trials):
    trials[REGIONS[::2]] *= -1
    columns = trials[["treatment", *REGIONS]]
    centred = columns - columns.groupby([trials["participant"], trials["run"]]).transform("mean")
    slopes = []
    for _, person in centred.groupby(trials["participant"]):
        slope, squares = np.linalg.lstsq(person[["treatment"]], person[REGIONS], rcond=None)[:2]
        slopes.append(slope[0] / np.sqrt(squares))
    z = stats.norm.ppf(stats.t.cdf(stats.ttest_1samp(slopes, 0).statistic, 7))
    background = background_of(trials)
    assert background.response == pytest.approx(z)
    assert z.min() < -2 and list(background.responds) == list(abs(z) > 1.96)


def test_a_region_s_sign_or_units_change_nothing(trials):
    options = {"methods": ["nc", "quiet", "bg"]}
    before = fit(trials, **options)
    after = fit(trials.assign(region1=1000 * trials["region1"]), **options)
    assert list(after.estimates["estimate"]) == pytest.approx(list(before.estimates["estimate"]))
    turned = background_of(trials.assign(region1=-trials["region1"]))
    assert list(turned.is_quiet) == list(background_of(trials).is_quiet)


def test_patchy_regions_and_copies_of_either_sign_are_left_out(trials):
    trials.loc[::4, "region1"] = np.nan
    trials.loc[::10, "region2"] = np.nan
    trials["region3"] = -trials["outcome"]
    background = background_of(trials)
    assert background.names == ["region2", *REGIONS[3:]]
    assert len(background.layout.summaries) == 2


def test_regions_that_share_no_trial_are_no_background(trials):
    trials.loc[::2, REGIONS[:22]] = trials.loc[1::2, REGIONS[22:]] = np.nan
    background = background_of(trials)
    assert not background.names and "no trial has most of them" in background.notices[0].message


def test_a_search_measures_each_candidate_s_noise_as_a_planned_test_does(trials):
    options = {"methods": "kkb", "background": "none"}
    named, searched = (fit(trials, mediator=x, **options) for x in ("region7", "all"))
    rows = searched.estimates.query("mediator == 'region7'")
    assert list(rows["estimate"]) == pytest.approx(list(named.estimates["estimate"]))


@pytest.mark.parametrize("mediator", ["mediator", "all"])
def test_a_mediator_that_is_mostly_background_is_doubted(trials, mediator):
    def doubts(table):
        return fit(table, mediator=mediator).notices.query("code == 'brain_wide'")["message"]

    own = np.random.default_rng(7).normal(size=len(trials))
    shared = stats.zscore(trials[REGIONS].mean(axis=1))
    for weight, is_doubted in ((2, False), (-5, True)):
        trials["mediator"] = 5 * trials["treatment"] + weight * shared + own
        trials["outcome"] += 20 * own
        found = doubts(trials)
        assert len(found) == is_doubted
    assert int(found.str.extract(r"for (\d+)%")[0].item()) == pytest.approx(100 * 25 / 26, abs=1.5)


@pytest.mark.parametrize(("network", "is_doubted"), [(0, True), (1, False)])
def test_a_mediator_of_the_outcome_s_own_network_is_doubted(network, is_doubted):
    trials, rng = simulate_trials(FMRI_LIKE, 20, 2, 200), np.random.default_rng(0)
    networks = rng.normal(size=(len(trials), 12))
    noise = rng.normal(size=(len(trials), 50))
    regions = pd.DataFrame(networks.repeat(4, axis=1) + noise[:, 2:]).add_prefix("region")
    trials["mediator"] = trials["treatment"] + networks[:, network] + noise[:, 0]
    trials["outcome"] = networks[:, 0] + noise[:, 1]
    assert ("alike" in set(fit(trials.join(regions)).notices["code"])) == is_doubted


def test_a_search_by_quiet_spares_only_its_own_regions_that_do_not_respond(trials):
    trials[REGIONS[:30]] = trials[REGIONS[:30]].add(trials["treatment"], axis=0)
    result = fit(trials, mediator="all", methods=["quiet", "kkb"])
    background = Trials(trials, result.settings, "the table").background()
    spared = pd.Index(background.names)[background.is_quiet & ~background.responds]
    rows = result.estimates.query("parameter == 'B'").set_index(["method", "mediator"])
    assert 0 < len(spared) < background.is_quiet.sum()
    assert (rows.loc["quiet", "p_fdr"][spared] == 1).all()
    for tested in (rows.loc["quiet"].drop(spared), rows.loc["kkb"]):
        expected = stats.false_discovery_control(tested["p_value"])
        assert list(tested["p_fdr"]) == pytest.approx(list(expected))


def test_mediators_with_the_same_trials_share_the_work_on_the_background(trials, monkeypatch):
    made, make = [], Regions.__init__
    monkeypatch.setattr(Regions, "__init__", lambda *given: made.append(make(*given)))
    fit(trials, mediator=["mediator", "region1", "region2"])
    assert len(made) == 1


def test_a_run_that_lacks_one_of_two_covariates_is_left_out_of_nc_s_count_alone(trials):
    assert "covariate_missing" not in set(fit(trials, methods="nc").notices["code"])
    trials["age"], trials["dose"] = trials["participant"] ** 2.0, trials["participant"] % 3
    trials.loc[trials["participant"] == 2, "age"] = np.nan
    result = fit(trials, methods="nc", covariates=["age", "dose"])
    assert any("is missing for 2 runs (of 2)" in warning for warning in result.warnings)
    question = Trials(trials, result.settings, "the table")
    moments = question.find_usable("mediator", question.background()).moments
    assert count_compared(moments) == 7


@pytest.mark.parametrize(
    ("n_copies", "expected"), [(4, {"quiet", "bg"}), (14, {"bg"}), (15, set())]
)
def test_bg_outlasts_the_loss_of_some_regions_from_a_whole_atlas(trials, n_copies, expected):
    for region in REGIONS[:n_copies]:
        trials[region] = trials["mediator"] + 0.01 * trials[region]
    result = fit(trials, methods=None)
    assert set(result.description.methods) == {"kkb", "nc"} | expected
    assert ("few_background" in set(result.notices["code"])) == (len(expected) < 2)
    if expected:
        assert result.description.background_regions == 44 - n_copies


@pytest.mark.parametrize(
    ("n_regions", "n_trials", "n_copies"),
    [(3, 50, 1), (200, 12, 1), (20, 500, 10)],
    ids=["few regions", "few trials", "repeated eigenvalues"],
)
def test_the_scores_are_the_leading_components_and_the_same_each_time(
    n_regions, n_trials, n_copies
):
    rng = np.random.default_rng(0)
    network = rng.normal(size=(n_regions, n_trials)) + rng.normal(size=n_trials)
    values = np.kron(np.eye(n_copies), network)
    values = np.vstack([values, rng.normal(size=values.shape[1])])
    n_rows, n_columns = values.shape
    regions = Regions(values, np.array([n_columns]), np.array([n_columns]))
    first, second = (Scores(regions, np.ones(n_rows - 1, bool)) for _ in range(2))
    squares = np.linalg.svd(regions.blocks[0][:-1], compute_uv=False) ** 2
    assert first.strengths == pytest.approx(squares[: n_components(n_rows - 1)])
    assert np.array_equal(first.weights, second.weights)
