"""What the mediator and the outcome both follow, where no name or option says so."""

import numpy as np
import pytest

from tests.inputs.trial_table import effects, stop_message, trial_table


@pytest.fixture
def table():
    """16 people whose B is 0, with the conditions in a random order."""
    table, rng = trial_table(16, 2, 32), np.random.default_rng(0)
    z = rng.permuted(table["treatment"].to_numpy().reshape(-1, 32), axis=1).ravel()
    mediator, outcome = z + rng.normal(size=(2, len(table)))
    return table.assign(treatment=z, mediator=mediator, outcome=outcome)


def add_to_both(table, shared):
    return table.assign(mediator=table["mediator"] + shared, outcome=table["outcome"] + shared)


@pytest.mark.parametrize(("name", "shuffled"), [("trials.thisN", True), ("Durchlauf", False)])
def test_a_counter_orders_the_trials_whatever_its_name(table, name, shuffled):
    table = add_to_both(table, np.log(table["trial"]))
    renamed = table.rename(columns={"trial": name})
    renamed = renamed.sample(frac=1, random_state=0) if shuffled else renamed
    assert effects(renamed) == pytest.approx(effects(table))
    assert effects(table.drop(columns="trial"))[1] > effects(table)[1] + 0.25


def test_the_numbers_of_rows_that_were_sorted_by_the_outcome_are_no_order(table):
    table = table.drop(columns="trial").sort_values(["participant", "run", "outcome"])
    assert effects(table.assign(row=range(len(table)))) == pytest.approx(effects(table))


def test_a_covariate_of_codes_is_fitted_by_its_levels(table):
    site = table["trial"] * 3 % 8
    sensitivity = np.random.default_rng(1).normal(size=(17, 8))[table["participant"], site]
    table = add_to_both(table, sensitivity).assign(site=site)
    assert effects(table, covariates="site", macc_compatible=True)[1] > 0.3
    assert effects(table, covariates="site")[1] == pytest.approx(0, abs=0.1)


def test_a_covariate_that_acts_in_one_condition_makes_no_b(table):
    cue = np.random.default_rng(1).choice([-1, 1], len(table))
    table = add_to_both(table, 2 * cue * table["treatment"]).assign(cue=cue)
    assert effects(table, covariates="cue", macc_compatible=True)[1] > 0.3
    assert effects(table, covariates="cue")[1] == pytest.approx(0, abs=0.1)


def test_a_large_effect_is_no_odd_value_but_a_condition_in_other_units_is(table):
    large = table.eval("mediator = mediator + 1000 * treatment")
    assert effects(large)[0] == pytest.approx(1001, abs=0.2)
    scaled = table.eval("outcome = (50 + outcome) * 1000 ** treatment")
    assert "apart from the rest" in stop_message(scaled, "odd_values")


def test_negative_response_times_stop_the_fit_unless_they_are_logarithms(table):
    times = (1 + table["outcome"] / 10).mask(table.index % 20 == 0, -table["trial"] / 100)
    assert "is -0.29 to -0.01" in stop_message(table.assign(rt=times), "odd_values", outcome="rt")
    assert effects(table.assign(log_rt=times), outcome="log_rt")
