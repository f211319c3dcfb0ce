"""The planner, against full simulation and formulas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cma_neuro
from cma_neuro import DataError, UsageError
from cma_neuro.cli import plan as command
from cma_neuro.interfaces import PlanStudy
from cma_neuro.mediation.moments import RunFits
from cma_neuro.planning.population import Design, Truth, draw_moments
from cma_neuro.simulate import FMRI_LIKE, PAPER, Nuisances, Population, simulate_trials
from tests.helpers import read, sidecar

QUICK = {"n_participants": 12, "n_studies": 20, "n_background": 0}


def planned(pilot=None, **options):
    return cma_neuro.plan(pilot, **QUICK | options)


@pytest.fixture(scope="module")
def pilot():
    return cma_neuro.fit(simulate_trials(FMRI_LIKE, 12, 3, 40), methods="nc", n_boot=200)


def test_drawn_runs_are_distributed_as_simulated_ones():
    runs = cma_neuro.fit(simulate_trials(PAPER, 2000, 1, 14), methods="kkb", n_boot=0).runs
    truth = Truth(**planned(PAPER).assumed)
    moments = draw_moments(truth, Design(2000, 1, 14), 1, np.random.default_rng(0))
    fits = RunFits.from_moments(moments)[moments.n > 0]
    drawn = {"A": fits.a, "B_kkb": fits.b, "C_kkb": fits.c, "se_A": np.sqrt(fits.a_noise)}
    for name, values in drawn.items():
        assert stats.ks_2samp(values, runs[name]).pvalue > 0.005, name


def test_kkb_has_the_power_of_a_t_test_of_b_where_a_is_certain():
    population = Population(5.0, 0.06, delta=0.0)
    row = planned(population, n_participants=40, n_runs=2, n_trials=60, n_studies=1500).table
    se = np.sqrt((0.02 + (0.02 + 1 / 56) / 2) / 40)
    expected = stats.nct.sf(stats.t.ppf(0.975, 39), 39, 0.06 / se)
    assert row["power_kkb"].item() == pytest.approx(expected, abs=0.04)
    assert row["false_positives_kkb"].item() == pytest.approx(0.05, abs=0.02)


def test_the_printed_false_positives_stand_beside_kkb():
    printed = str(planned(Population(), n_participants=10, n_studies=10))
    assert "kkb kkb if B = 0 nc" in " ".join(printed.split())


def test_nc_and_the_verdict_fare_as_in_full_simulation():
    fits = [
        cma_neuro.fit(simulate_trials(PAPER, 20, 2, 30, seed=seed), methods="nc", n_boot=300)
        for seed in range(120)
    ]
    found = [x.estimates.query("parameter == 'AB_product'")["p_value"].item() < 0.05 for x in fits]
    weak = [x.identification.verdict != "none" for x in fits]
    row = planned(PAPER, n_participants=20, n_runs=2, n_trials=30, n_studies=600).table.iloc[0]
    assert row["power_nc"] == pytest.approx(np.mean(found), abs=0.1)
    assert row["at_least_weakly"] == pytest.approx(np.mean(weak), abs=0.1)


def test_confounding_alone_gives_kkb_power_and_the_plan_says_so():
    plan = planned(A=1, B=0, delta=0.45, n_participants=40, n_studies=300, n_background=60)
    row = plan.table.iloc[0]
    assert row["power_kkb"] > 0.95 and row["power_nc"] < 0.1 and row["power_bg"] < 0.12
    assert "includes false positives" in " ".join(plan.notes)


def test_a_pilots_leftover_confounding_is_a_floor_for_bg():
    trials = simulate_trials(Population(A=1.0, B=0.0), 20, 2, 60, n_background=50)
    # Each region gets its own tie to the outcome, which no component holds.
    ties = np.random.default_rng(0).normal(0, 0.15, 50)
    trials["outcome"] += trials.filter(like="region") @ ties
    result = cma_neuro.fit(trials, methods="bg", background="region*", n_boot=0)
    options = {"n_participants": 150, "n_background": None, "n_studies": 100}
    small, large = (planned(result, B=b, **options) for b in (0.1, 0.7))
    assert small.table["power_bg"].item() < 0.1 < 0.9 < large.table["power_bg"].item()
    assert "pilot's 50 background regions" in small.notes[-1]


def test_a_large_pilot_gives_back_its_population():
    result = cma_neuro.fit(simulate_trials(FMRI_LIKE, 800, 4, 90), methods="nc", n_boot=0)
    assumed = planned(result).assumed
    for name in ("A", "B", "C", "delta", "sigma"):
        assert assumed[name] == pytest.approx(getattr(FMRI_LIKE, name), abs=0.05), name
    for name in ("psi2", "lambda2"):
        assert assumed[name] == pytest.approx(getattr(FMRI_LIKE, name), abs=0.02), name
    assert assumed["treatment_variance"] == pytest.approx(0.25 * 0.75, rel=0.03)


def test_variation_that_nc_sets_aside_promises_no_identification():
    steady = replace(FMRI_LIKE, psi2=(0, 0.02, 0.02), lambda2=(0, 0.02, 0.02))
    trials = simulate_trials(steady, 100, 2, 90, nuisances=Nuisances(group_difference=1.0))
    assumed = planned(cma_neuro.fit(trials, covariates="group", methods="nc", n_boot=0)).assumed
    assert assumed["psi2"][0] < 0.04
    assert assumed["a_set_aside"] == pytest.approx(0.25, abs=0.08)


def test_the_units_of_a_pilot_change_no_chance(pilot):
    trials = pilot.trials * [1, 1, 0.01, 1000, 7]
    rescaled = cma_neuro.fit(trials, methods="nc", n_boot=200)
    pd.testing.assert_frame_equal(planned(rescaled).table, planned(pilot).table)


def test_a_plan_says_how_large_a_study_must_be_to_identify_delta(pilot):
    assert pilot.identification.verdict != "strong"
    small, large = planned(pilot, n_participants=[12, 600], n_studies=50).table["identified"]
    assert small < 0.2 < 0.8 < large


def test_python_the_command_and_nipype_agree(pilot, tmp_path, capsys):
    estimates = pilot.save(tmp_path / "pilot")
    options = {"n_participants": [10, 20], "n_runs": [2, 3], "B": 0.4}
    expected = planned(pilot, **options).table
    assert len(expected) == 4 and set(expected["trials"]) == {40}
    line = "--participants 10 20 --runs 2 3 --b 0.4 --studies 20 --background-regions 0"
    assert command.main([str(tmp_path / "pilot"), "--pilot", str(estimates), *line.split()]) == 0
    assert "variances are uncertain" in " ".join(capsys.readouterr().out.split())
    step = PlanStudy(estimates_file=estimates, output_dir=tmp_path / "node", **QUICK | options)
    outputs = step.run().outputs
    for path in (tmp_path / "pilot/group/desc-cma_power.tsv", outputs.power_file):
        pd.testing.assert_frame_equal(read(path), expected, check_dtype=False)
    assert sidecar(tmp_path / "pilot/group/desc-cma_power.tsv")["Assumed"]["B"] == 0.4
    assert len(cma_neuro.load_result(estimates).estimates) == len(pilot.estimates)


def test_the_plot_shows_the_table():
    plan = planned(n_participants=[20, 10], n_runs=[1, 2], n_trials=[20, 30])
    panel = plan.plot().axes[1]
    (line,) = [line for line in panel.lines if line.get_label() == "nc"]
    assert panel.get_title() == "2 runs of 20 trials"
    assert list(line.get_ydata()) == list(plan.table.query("runs == 2 & trials == 20")["power_nc"])


@pytest.mark.parametrize(
    ("pilot", "options", "words"),
    [
        (None, {"psi2": [0.1]}, "psi2 = .* give 3 numbers"),
        (None, {"n_participants": [2]}, "greater than or equal to 3"),
        (None, {"n_participants": []}, "at least one"),
        (None, {"n_participants": 10**6}, "40,000 runs"),
        (None, {"n_background": 10}, "at least 40"),
        (None, {"participants": 20}, "Did you mean 'n_participants'"),
        (None, {"mediator": "preSMA"}, "Give a fitted pilot"),
        (Population(sigma=(0, 1)), {}, "greater than 0"),
        (pd.DataFrame(), {}, "not DataFrame"),
    ],
)
def test_a_wrong_argument_is_explained(pilot, options, words):
    with pytest.raises(UsageError, match=words):
        planned(pilot, **options)


def test_a_pilot_that_cannot_serve_is_refused(pilot):
    with pytest.raises(UsageError, match="no fit of 'other'"):
        planned(pilot, mediator="other")
    with pytest.raises(DataError, match="1 participant"):
        planned(cma_neuro.fit(simulate_trials(PAPER, 1, 5, 30), methods="nc", n_boot=0))
