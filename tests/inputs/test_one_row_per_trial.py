"""Rows that are not one trial each, and the order of the rows."""

import numpy as np
import pandas as pd
import pytest

from cma_neuro import DataError, UsageError, fit
from cma_neuro.bids.discovery import find_runs, study_notes
from cma_neuro.settings import RunSelection
from tests.helpers import add_run, write
from tests.inputs.trial_table import QUICK, effects, messages, stop_message, trial_table


def two_visits(name):
    table = trial_table(n_runs=4)
    return table.assign(**{name: np.where(table["run"] > 2, "b", "a"), "run": table["run"] % 2})


@pytest.mark.parametrize("name", ["session_id", "Ses", "VisitNumber"])
@pytest.mark.parametrize("without", [[], ["trial"]])
def test_sessions_under_another_name_are_not_pooled(name, without):
    table = two_visits(name).drop(columns=without)
    with pytest.raises(UsageError, match=f"--session {name}"):
        fit(table, **QUICK)
    assert effects(table, session=name) == pytest.approx(
        effects(trial_table(n_runs=4).drop(columns=without))
    )
    assert not messages(table, "repeated_trials", session=None)
    assert not messages(table, "repeated_trials", covariates=name)


@pytest.mark.parametrize("label", ["trial", "TrialNumber", "trials.thisN", "onset"])
def test_the_column_that_tells_repeated_trials_apart_is_named(label):
    table = two_visits("drug").rename(columns={"trial": label})
    message = stop_message(table, "repeated_trials")
    assert "They differ in 'drug'" in message
    message = stop_message(table.drop(columns="drug"), "repeated_trials")
    assert "Rows 0 and 48" in message and "384 trials" in message


def test_runs_under_another_name_stop_at_their_repeated_trials():
    table = trial_table().rename(columns={"run": "block"})
    assert "They differ in 'block'" in stop_message(table, "repeated_trials")


def test_days_that_share_their_run_labels_are_not_pooled():
    table = two_visits("day").drop(columns="trial")
    table["outcome"] += table["day"] == "b"
    assert "give --session day" in stop_message(table, "pooled_runs")


def test_pooled_runs_are_not_excused_by_their_jittered_onsets():
    table = two_visits("drug")
    onsets = 9 * table["trial"] + np.random.default_rng(0).uniform(0, 4, len(table))
    assert "'drug'" in stop_message(table.assign(onset=onsets), "repeated_trials")


@pytest.mark.parametrize(("name", "shuffled"), [("block", True), ("Durchgang", False)])
@pytest.mark.parametrize("role", ["mediator", "outcome"])
def test_hidden_runs_stop_the_fit_if_their_means_differ(name, shuffled, role):
    table = trial_table().rename(columns={"run": name}).drop(columns="trial")
    table = table.sample(frac=1, random_state=0) if shuffled else table
    assert messages(table, "no_run")
    offsets = np.random.default_rng(0).normal(size=len(table) // 24)
    table[role] += offsets[table.index // 24]
    assert f"give --run {name}" in stop_message(table, "pooled_runs")
    assert effects(table, run=name) == pytest.approx(effects(trial_table().drop(columns="trial")))


@pytest.mark.parametrize("without", [[], ["trial"]])
def test_a_long_table_is_told_from_its_trials(without):
    table = trial_table()
    long = pd.concat(
        [
            table.assign(area=area, mediator=table["mediator"] * gain)
            for gain, area in enumerate("xyz", 1)
        ]
    )
    message = stop_message(long.drop(columns=without), "repeated_trials")
    assert "1,152 rows hold only 384 trials" in message and "'area'" in message


def test_a_run_that_was_pasted_twice():
    table = trial_table()
    message = stop_message(pd.concat([table, table[:24]], ignore_index=True), "repeated_trials")
    assert (
        "408 rows hold only 384 trials" in message
        and "Rows 0 and 384" in message
        and "differ in nothing" in message
    )


def test_labels_may_repeat_for_a_sound_reason():
    table = trial_table()
    number = table["trial"] - 1
    sound = {
        "by condition": table.assign(trial=number // 2),
        "by block": table.assign(trial=number % 12, block=number // 12),
        "on one clock": table.assign(trial=number % 12, list=number // 12, onset=9.0 * number),
        "a kind of trial": table.assign(trial=number % 3),
        "a stimulus": table.assign(trial=number // 3, onset=9.0 * number),
        "yes or no": table.drop(columns="trial").assign(outcome=1 * (table["outcome"] > 0)),
        "a scale": table.drop(columns="trial").assign(outcome=(2 * table["outcome"]).round()),
    }
    assert [name for name, x in sound.items() if messages(x, "repeated_trials")] == []


def test_a_log_may_have_rows_that_are_no_trials(tmp_path):
    table = trial_table()
    screens = pd.DataFrame({"participant": range(1, 9), "welcome.rt": 2.5})
    log = pd.concat([screens, table]).sort_values("participant", kind="stable")
    log.to_csv(path := tmp_path / "log.csv", index=False)
    assert effects(path) == pytest.approx(effects(table))
    assert fit(path, **QUICK).inputs.query("section == 'left out'")["n"].tolist() == [8]
    with pytest.raises(DataError, match="'run' is empty in row 5"):
        fit(table.assign(run=table["run"].mask(table.index == 5)), **QUICK)


@pytest.mark.parametrize("bootstrap", ["participant", "wild"])
@pytest.mark.parametrize("n_participants", [1, 14])
def test_the_order_of_the_rows_changes_nothing_even_where_runs_tie(bootstrap, n_participants):
    table = trial_table(n_participants, 14 // n_participants, 12).drop(columns="trial")
    table["outcome"] = 0.1 * (table["outcome"] > 0.2)
    options = {"methods": "kkb", "n_boot": 50, "bootstrap": bootstrap}
    first, second = (fit(x, **options) for x in (table, table.sample(frac=1, random_state=0)))
    pd.testing.assert_frame_equal(first.estimates, second.estimates)


def versions_of_a_scan(root, entity):
    for label in ("a", "b"):
        run = add_run(root, f"sub-01_task-x_{entity}-{label}", raw="sub-01_task-x")
        run.confounds.unlink()


def test_two_settings_of_one_scan_are_not_two_runs(tmp_path):
    versions_of_a_scan(tmp_path, "setting")
    with pytest.raises(UsageError, match="several values of setting for one scan"):
        find_runs(tmp_path)
    chosen = write(tmp_path / "filter.json", {"bold": {"setting": "b"}})
    (run,) = find_runs(tmp_path, selection=RunSelection(bids_filter_file=chosen)).runs
    assert run.name.entities["setting"] == "b"


@pytest.mark.parametrize(("entity", "expected"), [("pipeline", 1), ("acq", 0)])
def test_a_scan_under_names_that_bids_does_not_define_is_noticed(tmp_path, entity, expected):
    versions_of_a_scan(tmp_path, entity)
    notes = study_notes(find_runs(tmp_path), RunSelection())
    assert sum("count twice" in note for note in notes) == expected


def test_a_run_under_two_labels_is_named():
    table = trial_table()
    twice = pd.concat([table, table.query("participant == 3 and run == 2").assign(participant=9)])
    message = stop_message(twice, "repeated_trials")
    assert "1 pair of runs (participant 3 run 2 and participant 9 run 2)" in message
    faultless = table.assign(outcome=table["trial"] % 3)  # the same answers to one sequence
    assert not messages(faultless, "repeated_trials")


def test_a_mediator_that_was_merged_without_the_run_is_named():
    table = trial_table()
    table["mediator"] = table.groupby(["participant", "trial"])["mediator"].transform("first")
    assert not messages(table, "repeated_trials")  # it may belong to a sequence that is shown twice
    table["treatment"] = (table["treatment"] + table["run"]) % 2
    message = stop_message(table, "repeated_trials")
    assert "'mediator' is the same on every trial in 8 pairs" in message


def test_two_people_under_one_label_are_told_by_their_age():
    table = trial_table(12).drop(columns="trial").eval("age = 20 + participant")
    slip = (table.index % 100 == 0) * 1  # in most runs it is 0 throughout
    assert not messages(table.assign(slip=slip), "mixed_runs", covariates=["age", "slip"])
    table["participant"] = table["participant"].replace(5, 4)
    message = stop_message(table, "mixed_runs", covariates="age")
    assert "several in 2 of 22 (participant 4)" in message
    with pytest.raises(DataError, match=r"several in 2 of 22 \(participant 4\)"):
        fit(table, moderator="age", **QUICK)
