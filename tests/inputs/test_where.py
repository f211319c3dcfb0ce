"""Choosing trials by comparisons."""

import numpy as np
import pytest

from cma_neuro import DataError, UsageError, fit
from tests.inputs.trial_table import QUICK, effects, trial_table


@pytest.fixture
def table():
    table, rng = trial_table(n_trials=40), np.random.default_rng(0)
    table["key.corr"] = rng.choice([1, 0, np.nan], len(table), p=[0.8, 0.1, 0.1])
    return table.assign(cue=rng.choice(["far left", "right", "up"], len(table)))


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ("key.corr==1", "`key.corr` == 1"),
        ("key.corr != 0", "`key.corr` == 1"),
        (["Cue != 'far left'", "trial >= 3"], "cue != 'far left' and trial >= 3"),
        ("outcome > -0.5", "outcome > -0.5"),
    ],
)
def test_trials_that_are_left_out_are_counted_and_keep_their_place_in_time(table, where, query):
    wanted = table.eval(query)
    blanked = table.assign(outcome=table["outcome"].where(wanted))
    assert effects(table, where=where) == pytest.approx(effects(blanked))
    assert effects(table, where=where) != pytest.approx(effects(table[wanted]))
    result = fit(table, where=where, **QUICK)
    assert result.inputs.query("section == 'left out'")["n"].sum() == (~wanted).sum()
    assert result.exclusions["reason"].str.contains("where").any()


def test_what_is_left_out_stops_nothing(table):
    table.loc[::30, "outcome"] = -99
    assert effects(table, where="outcome != -99") == pytest.approx(
        effects(table, missing_values=-99)
    )


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("key.corr = 1", "Give a column, one of"),
        ("trial > 1 and trial < 9", "one by one"),
        ("trial + 1 > 2", "no where column 'trial . 1'"),
        ("trial < outcome", "holds numbers"),
        ("cue < up", "holds text"),
        ("cue != rihgt", "Did you mean 'right'"),
        ("trial > 99", "no trial is left"),
    ],
)
def test_what_is_no_comparison_with_a_value_is_refused(table, where, message):
    with pytest.raises((UsageError, DataError), match=message):
        fit(table, where=where, **QUICK)
