"""The method quiet, the look-alikes and the grades: by slow formulas, planted truth and a film."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import cma_neuro
from cma_neuro.simulate import Nuisances, simulate_trials
from tests.helpers import read, values
from tests.mediation.test_background import STEADY

REGIONS = [f"region{number}" for number in range(1, 61)]
METHODS = ["quiet", "bg", "kkb"]


def study(population=STEADY, n_background=60, **nuisances):
    nuisances = Nuisances(**{"unmoved_regions": n_background // 2} | nuisances)
    return simulate_trials(population, 16, 2, 80, n_background=n_background, nuisances=nuisances)


def fit(trials, **options):
    return cma_neuro.fit(trials, **{"background": "region*", "methods": METHODS} | options)


def residuals_of_people(trials, columns):
    def of_run(run):
        return sm.OLS(run[columns], sm.add_constant(run["treatment"])).fit().resid

    return [
        pd.concat(of_run(run) for _, run in person.groupby("run"))
        for _, person in trials.groupby("participant")
    ]


def test_quiet_regresses_on_the_scores_of_the_half_that_the_treatment_moves_least():
    trials = study(driven_regions=10)
    people = residuals_of_people(trials, [*REGIONS, "mediator", "outcome"])
    effects = []
    for (_, person), residuals in zip(trials.groupby("participant"), people, strict=True):
        design = pd.get_dummies(person["run"], dtype=float).assign(z=person["treatment"])
        slopes = np.linalg.lstsq(design, person[REGIONS], rcond=None)[0][-1]
        effects.append(slopes / residuals[REGIONS].std())
    quiet = list(np.array(REGIONS)[np.argsort(abs(stats.ttest_1samp(effects, 0).statistic))[:30]])
    weights = np.linalg.eigh(sum(person[quiet].corr() for person in people))[1][:, -11:]
    slopes = []
    for person in people:
        scores = (person[quiet] / person[quiet].std()).to_numpy() @ weights
        model = np.column_stack([person["mediator"], scores])
        slopes.append(sm.OLS(person["outcome"].to_numpy(), model).fit().params[0])

    result = fit(trials, n_boot=0)
    assert values(result, "quiet")["B"] == pytest.approx(np.mean(slopes))
    assert set(result.background.dropna(subset="quiet_slope")["region"]) == {"mediator", *quiet}


def test_the_lookalikes_correlate_most_with_the_mediator_beyond_the_scores():
    trials = study(driven_regions=4)
    people = residuals_of_people(trials, [*REGIONS, "mediator"])
    correlations = (sum(person.corr() for person in people) / len(people)).to_numpy()
    weights = np.linalg.eigh(correlations[:60, :60])[1][:, -15:]
    with_scores = correlations[:, :60] @ weights
    beyond = correlations - with_scores @ np.linalg.solve(
        weights.T @ with_scores[:60], with_scores.T
    )
    partial = pd.Series(beyond[60, :60] / np.sqrt(beyond[60, 60] * beyond.diagonal()[:60]), REGIONS)
    expected = partial.sort_values(key=abs, ascending=False)[:10]

    found = fit(trials).lookalikes
    assert list(found["region"]) == list(expected.index)
    assert found["correlation"].to_numpy() == pytest.approx(expected.to_numpy())
    assert set(found["region"][:3]) < set(REGIONS[:4])


@pytest.mark.parametrize("n_background", [48, 1000])
@pytest.mark.parametrize(("b", "evidence"), [(0.4, "specific"), (0, "unadjusted")])
def test_a_planted_mediator_is_specific_and_confounding_is_not(n_background, b, evidence):
    assert fit(study(replace(STEADY, B=b), n_background)).evidence == evidence


def test_a_region_that_shares_attention_with_the_outcome_is_not_specific():
    result = fit(study(replace(STEADY, B=0), 200, attended_regions=3), mediator="region200")
    assert result.evidence == "shared"
    assert set(result.lookalikes["region"][:2]) == {"region198", "region199"}


@pytest.mark.parametrize("joint", [False, True])
def test_naming_its_lookalikes_too_does_not_make_a_mediator_specific(joint):
    trials, names = study(replace(STEADY, B=0), 200, attended_regions=3), ["region198", "region199"]
    result = fit(trials, mediator=[*names, "region200"], joint=joint)
    assert set(result.verdicts["evidence"]) == {"shared"}
    assert set(result.lookalikes.query("mediator == 'region200'")["region"][:2]) == set(names)


def test_a_code_in_another_region_does_not_lower_a_grade():
    trials = study(replace(STEADY, B=0.6))
    trials.loc[::400, "region40"] = -99
    result = fit(trials, mediator="all")
    assert result.evidence == "specific" and "odd_regions" in set(result.notices["code"])


def test_a_claim_says_that_an_effect_rests_on_the_delta_given():
    result = cma_neuro.fit(study(replace(STEADY, B=0, delta=0)), delta=0.5)
    assert "rests on that assumption" in result.claim


@pytest.mark.parametrize(("mediator", "sign"), [("mediator", 1), ("mediator", -1), ("all", -1)])
@pytest.mark.parametrize(("total", "against"), [(2, False), (0, False), (-2, True)])
def test_a_claim_says_when_the_path_works_against_the_total_effect(mediator, sign, total, against):
    trials = study()
    trials["outcome"] += 2 * trials["mediator"]  # so that a search finds it too
    own_total = values(fit(trials, methods="kkb", n_boot=0), "kkb")["C_total"]
    outcome = sign * (trials["outcome"] + (total - own_total) * trials["treatment"])
    result = fit(trials.assign(outcome=outcome), mediator=mediator)
    assert result.evidence in ("specific", "shared")
    said = re.search(r"through mediator[\w ,]* works against the total effect", result.claim)
    assert bool(said) == against


def test_a_claim_says_that_effects_which_cancel_differ_between_groups():
    trials = study(replace(STEADY, B=0)).assign(
        group=lambda x: np.where(x.participant % 2, "a", "b")
    )
    trials["outcome"] += np.where(trials["group"] == "a", 0.5, -0.5) * trials["mediator"]
    claim = fit(trials, moderator="group").claim
    assert "averaged over group" in claim
    assert "it differs (b minus a: −" in claim


def test_quiet_finds_a_path_through_regions_that_bg_adjusts_away():
    trials = study(replace(STEADY, B=0), driven_regions=20)
    trials["outcome"] += trials[REGIONS[:20]].mean(axis=1)
    result = fit(trials)
    found = result.estimates.query("parameter == 'B'").set_index("method")["ci_lower"] > 0
    assert (found["quiet"], found["bg"], result.evidence) == (True, False, "shared")


def test_it_is_said_when_no_region_is_quiet():
    trials = study()
    assert "none_quiet" not in set(fit(trials).notices["code"])
    trials[REGIONS] += trials[["treatment"]].to_numpy()
    assert "none_quiet" in set(fit(trials).notices["code"])


def test_special_regions_change_no_other_column():
    plain, special = study(unmoved_regions=0), study(driven_regions=2)
    changed = [name for name in plain if not plain[name].equals(special[name])]
    assert changed == REGIONS[:32]
    assert study(attended_regions=3)["outcome"].equals(plain["outcome"])
    assert (special - plain)["region1"].to_numpy() == pytest.approx(plain["mediator"] / 2)
    with pytest.raises(cma_neuro.UsageError, match="do not fit in a background of 60"):
        study(driven_regions=31)


@pytest.mark.parametrize(("mediator", "passes"), [("V1", True), ("A1", False)])
def test_motion_in_a_film_reaches_mt_through_visual_cortex_alone(public_data, mediator, passes):
    trials = read(public_data / "studyforrest" / "trials.tsv.gz")
    result = cma_neuro.fit(trials, "motion", mediator, "MT", background="shen*", methods=METHODS)
    assert (result.evidence in ("shared", "specific")) == passes


def test_the_planner_gives_the_chance_of_each_grade_from_a_pilot():
    pilot = fit(study(replace(STEADY, B=0.4)))
    sizes = {"n_participants": 16, "n_studies": 50}
    planted, null = (cma_neuro.plan(pilot, B=b, **sizes).table.iloc[0] for b in (0.4, 0))
    assert planted["specific"] > 0.9 and planted["power_quiet"] > 0.9
    assert null["specific"] + null["shared"] < 0.15 and null["unadjusted"] > 0.85


def test_a_search_names_the_look_alikes_that_a_planned_test_does():
    trials = study()
    options = {"background": "all", "methods": ["bg", "kkb"], "n_boot": 100}
    planned = cma_neuro.fit(trials, **options).lookalikes
    searched = cma_neuro.fit(trials, mediator="all", **options).lookalikes
    searched = searched[searched["mediator"] == "mediator"]
    assert list(searched["region"]) == list(planned["region"])
    assert list(searched["correlation"]) == pytest.approx(list(planned["correlation"]))
    assert list(searched["slope"]) == pytest.approx(list(planned["slope"]), abs=0.005)
