"""The rules between an estimate and a claim, each on numbers either side of its limit."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import cma_neuro
from cma_neuro.group.checks import doubts
from cma_neuro.group.checks.diagnostics import CheckedFit, identification_row
from cma_neuro.group.checks.doubts import check_doubts
from cma_neuro.group.findings import covariance_matters
from cma_neuro.group.fit.named import Controls, fit_mediators
from cma_neuro.group.trials.trials import Trials
from cma_neuro.group.trials.usable import JointTrials
from cma_neuro.mediation.background import find_lookalikes, n_scores
from cma_neuro.mediation.inference import Draws, infer
from cma_neuro.mediation.noise_corrected import RunEvidence, level_disagreement
from cma_neuro.settings import MediationSettings
from cma_neuro.simulate import simulate_trials


def with_wald_interval(estimate, se=1.0, parameter="B"):
    values, errors = np.full((1, 1), estimate), np.full((1, 1), se)
    return Draws((parameter,), values, np.empty((1, 1, 0)), np.array([1e9]), standard_errors=errors)


def test_variances_and_what_never_varies_are_not_tested():
    assert infer(with_wald_interval(-2.0))["p_value"] == pytest.approx(2 * stats.norm.sf(2))
    for draws in (with_wald_interval(2.0, parameter="psi2_A"), with_wald_interval(-2.0, 1e-16)):
        assert np.isnan(infer(draws)["p_value"])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_mediator_stands_out_if_it_leads_each_look_alike_by_two_spreads(sign):
    slopes = stats.norm.ppf(np.linspace(0.01, 0.99, 99))
    correlations = np.where(abs(slopes) < 0.12, 0.1, 0)
    correlations[np.argmin(abs(slopes - 1))] = 0.2
    limit = slopes[correlations > 0].max() + 2 * stats.iqr(slopes, scale="normal")
    for margin in (0.05, -0.05):
        found = find_lookalikes(sign * (limit + margin), sign * slopes, correlations)
        assert found.stands_out == (margin > 0)


def test_scores_take_at_most_a_quarter_of_a_participant_s_degrees_of_freedom():
    assert [n_scores(df, n_available=20) for df in (2, 40, 400)] == [None, 10, 20]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("product", "mean", "direct", "matters"),
    [(1, 1.11, 1, False), (1, 1.12, 1, True), (1, 2, 97, True), (1, 2, 99, False)],
)
def test_a_covariance_matters_above_a_tenth_of_the_effect_and_a_hundredth_of_the_total(
    sign, product, mean, direct, matters
):
    effects = {
        name: SimpleNamespace(estimate=sign * value, ci_lower=np.nan, ci_upper=np.nan)
        for name, value in {"AB_product": product, "AB_difference": mean, "C": direct}.items()
    }
    assert covariance_matters(effects) == matters


@pytest.mark.parametrize(
    ("p", "ends", "n", "reason"),
    [
        (1e-4, (0.2, 0.4), 50, "by more than its sampling noise (p < 0.001), and δ has a 95%"),
        (0.002, (-0.9, 0.5), 50, "by more than its sampling noise (p = 0.002), but δ could be"),
        (0.03, (0.2, 0.4), 50, "by barely more than its sampling noise (p = 0.03), and δ has"),
        (0.5, (-0.9, 0.9), 50, "not measurably vary between runs (p = 0.5), and δ could be"),
        (1e-4, (0.9, 0.9), 50, "and δ's estimate lies on the edge of the range searched"),
        (1e-4, (0.2, 0.4), 5, "0.20 to 0.40. A sample of 5 is too small"),
    ],
)
def test_a_verdict_s_reason_follows_its_numbers(p, ends, n, reason):
    numbers = {"p_a_varies": p, "delta": np.mean(ends), "delta_lower": ends[0]}
    numbers = dict.fromkeys(RunEvidence._fields, 0) | numbers | {"delta_upper": ends[1]}
    found = identification_row(RunEvidence(**numbers), 0.0, n, "run")["reason"]
    assert reason in found and ("too small" in found) == (n == 5)


def test_a_stand_in_for_the_voxels_gets_only_the_doubts_about_the_study():
    trials = simulate_trials(n_participants=5)
    question = Trials(trials, MediationSettings(), "the table")
    data = question.find_usable("mediator", background := question.background())
    [fit] = fit_mediators(data, question.settings, ["kkb"], Controls(background, data, []))
    assert list(dict(check_doubts(CheckedFit(fit), study_only=True))) == ["few_participants"]


@pytest.mark.parametrize(("share", "doubted"), [(1.001, True), (0.999, False)])
def test_a_joint_model_s_levels_are_compared_by_a_t_test_over_people(share, doubted, monkeypatch):
    names, trials = ["mediator", "region1"], simulate_trials(n_participants=6, n_background=1)
    question = Trials(trials, MediationSettings(mediator=names, joint=True, n_boot=0), "the table")
    together = JointTrials.from_mediators(question.layout, names, center=True)
    controls = Controls(question.background(names), together.together, names)
    fit, _ = fit_mediators(together, question.settings, ["nc"], controls)
    p_value = 2 * stats.t.sf(abs(level_disagreement(fit.model.whole)), 5)
    monkeypatch.setattr(doubts, "_DISAGREEMENT_P", share * p_value)
    assert ("levels_disagree" in dict(check_doubts(CheckedFit(fit)))) == doubted


def test_a_mediator_with_one_value_in_each_run_is_refused_as_such():
    trials = simulate_trials(n_participants=5)
    trials["mediator"] = trials["run"] * (trials["participant"] > 1)
    with pytest.raises(cma_neuro.DataError, match="does not vary within runs"):
        cma_neuro.fit(trials)


def test_only_trials_that_could_be_fitted_count_as_lacking_the_moderator():
    trials = simulate_trials(n_participants=8).assign(speed=lambda table: table.index % 7.0)
    trials.loc[:4, "speed"] = trials.loc[:1, "outcome"] = np.nan
    result = cma_neuro.fit(trials, moderator="speed", methods="kkb", n_boot=20)
    assert any("speed is missing for 3 trials" in warning for warning in result.warnings)
