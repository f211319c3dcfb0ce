"""The rules between an estimate and a claim, each on numbers either side of its limit."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import cma_neuro
from cma_neuro.group.checks import doubts
from cma_neuro.group.checks.checked import Checked
from cma_neuro.group.checks.doubts import doubt_warnings
from cma_neuro.group.checks.verdicts import identification_row
from cma_neuro.group.findings import covariance_matters
from cma_neuro.group.fit.controls import Controls
from cma_neuro.group.fit.joint import JointFit
from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.group.trials.joint import JointTrials
from cma_neuro.group.trials.trials import Trials
from cma_neuro.mediation.background.lookalikes import find_lookalikes
from cma_neuro.mediation.background.scores import n_scores
from cma_neuro.mediation.core import screening
from cma_neuro.mediation.core.draws import Draws
from cma_neuro.mediation.core.inference import infer
from cma_neuro.mediation.estimators.identification import RunEvidence
from cma_neuro.settings import MediationSettings
from cma_neuro.simulate import simulate_trials

CRITICAL = stats.norm.ppf(0.975)


def with_wald_interval(estimate, se=1.0, parameter="B"):
    values, errors = np.full((1, 1, 1), estimate), np.full((1, 1), se)
    return Draws((parameter,), values, np.array([1e9]), standard_errors=errors)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("estimate", "z", "near_end"),
    [
        (3.0, 3.5, 3 - CRITICAL),  # they agree
        (1.0, 0.5, 1 - CRITICAL),
        (3.0, 1.5, 3 * (1 - CRITICAL / 1.5)),  # only the interval is clear of 0
        (3.0, 0.1, -3 - CRITICAL),  # and then it still leans to its own side
        (1.0, 4.0, 1 - CRITICAL / 4),  # only the test is
        (-0.5, 4.0, (CRITICAL - 0.5) / 2 * (1 - CRITICAL / 4)),  # and on the estimate's far side
    ],
)
def test_an_interval_that_clashes_with_its_test_gets_the_test_s_limit(sign, estimate, z, near_end):
    found = infer(with_wald_interval(sign * estimate), np.full((1, 1), sign * z))
    ends = sorted(sign * found[end].item() for end in ("ci_lower", "ci_upper"))
    assert ends == pytest.approx([near_end, estimate + CRITICAL])


def test_variances_and_what_never_varies_are_not_tested():
    assert infer(with_wald_interval(-2.0))["p_value"] == pytest.approx(2 * stats.norm.sf(2))
    for draws in (with_wald_interval(2.0, parameter="psi2_A"), with_wald_interval(-2.0, 1e-16)):
        assert np.isnan(infer(draws)["p_value"])


def test_a_family_wise_p_value_does_not_depend_on_the_batches():
    values = np.random.default_rng(0).normal(size=(5, 6, 200))
    values[..., 0] += 2

    def batch(part):
        estimates = dict(zip(screening.PATHS, values[:, part], strict=True))
        return screening.PathTests(estimates, np.full(6, 30)[part], bootstrap=True)

    whole = screening.family_wise_p([batch(slice(6))])
    in_parts = screening.family_wise_p([batch(slice(2)), batch(slice(2, 6))])
    assert all(np.array_equal(whole[path], in_parts[path]) for path in whole)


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
    data = question.usable("mediator", background := question.background())
    fit = MediatorFit(data, question.settings, ["kkb"], Controls(background, data, []))
    assert list(dict(doubt_warnings(Checked(fit), study_only=True))) == ["few_participants"]


@pytest.mark.parametrize(("share", "doubted"), [(1.001, True), (0.999, False)])
def test_a_joint_model_s_levels_are_compared_by_a_t_test_over_people(share, doubted, monkeypatch):
    names, trials = ["mediator", "region1"], simulate_trials(n_participants=6, n_background=1)
    question = Trials(trials, MediationSettings(mediator=names, joint=True, n_boot=0), "the table")
    together = JointTrials.of(question.layout, names, center=True)
    model = JointFit(together, question.settings, ["nc"], question.background(names))
    p_value = 2 * stats.t.sf(abs(model.run_evidence.level_disagreement[0]), 5)
    monkeypatch.setattr(doubts, "_DISAGREEMENT_P", share * p_value)
    assert ("levels_disagree" in dict(doubt_warnings(Checked(model.fits[0])))) == doubted


def test_a_mediator_with_one_value_in_each_run_is_refused_as_such():
    trials = simulate_trials(n_participants=5)
    trials["mediator"] = trials["run"] * (trials["participant"] > 1)
    with pytest.raises(cma_neuro.DataError, match="one value per run"):
        cma_neuro.fit(trials)


def test_only_trials_that_could_be_fitted_count_as_lacking_the_moderator():
    trials = simulate_trials(n_participants=8).assign(speed=lambda table: table.index % 7.0)
    trials.loc[:4, "speed"] = trials.loc[:1, "outcome"] = np.nan
    result = cma_neuro.fit(trials, moderator="speed", methods="kkb", n_boot=20)
    assert any("speed is missing for 3 trials" in warning for warning in result.warnings)
