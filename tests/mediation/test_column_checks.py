"""Tables that can be fitted, but would answer another question than the one asked."""

import numpy as np
import pandas as pd
import pytest

from cma_neuro import fit
from cma_neuro.errors import DataError, UsageError
from cma_neuro.simulate import FMRI_LIKE, simulate_trials
from tests.inputs.trial_table import stop_message

QUICK = {"methods": "kkb", "n_boot": 0}
LEVELS = {"treatment": "trial_type", "control": "go"} | QUICK


@pytest.fixture
def trials():
    table = simulate_trials(n_participants=10, n_runs=2, n_trials=40, seed=0)
    treated = np.where(table.index % 2, "stop", "failed")
    return table.assign(trial_type=np.where(table["treatment"], treated, "go"), duration=1.0)


def warnings_of(table, **options):
    notices = fit(table, **options).table("notices")
    return dict(zip(notices["code"], notices["message"], strict=True))


@pytest.mark.parametrize("name", ["worker_id", "subj_idx", "SubjectNr", "PID", "vp", "Teilnehmer"])
def test_participants_under_another_name_are_not_pooled(trials, name):
    table = trials.rename(columns={"participant": name}).assign(arm=trials["participant"] > 5)
    with pytest.raises(UsageError, match=f"10 participants would.*--participant {name}"):
        fit(table, **QUICK)
    assert fit(table, participant=name, **QUICK).description.n_participants == 10
    assert fit(table, participant=None, **QUICK).description.n_participants == 1


def test_shuffled_participants_show_in_repeated_trial_numbers(trials):
    table = trials.rename(columns={"participant": "who"}).assign(trial=trials.index % 40)
    with pytest.raises(DataError, match=r"They differ in .*'who'"):
        fit(table.sample(frac=1, random_state=0), **QUICK)


def test_one_persons_blocks_and_ratings_are_no_participants():
    table = simulate_trials(n_participants=1, n_runs=4, n_trials=40).drop(columns="participant")
    row = table.index
    extra = {
        "block": row // 10,
        "file": table["run"] + 7,
        "subjective": row % 7,
        "stim_id": row % 5,
    }
    assert fit(table.assign(**extra), **QUICK).description.n_participants == 1


def test_a_table_without_runs_is_told_about_its_participants(trials):
    table = trials.drop(columns="run")
    with pytest.raises(DataError, match="'mediator' does not vary within participants"):
        fit(table.assign(mediator=table["participant"] % 2))
    with pytest.raises(DataError, match="no participant can be used") as refusal:
        fit(table.assign(mediator=table["treatment"]))
    assert "run" not in str(refusal.value)
    result = fit(table.assign(treatment=table["treatment"] * (table["participant"] > 1)), n_boot=0)
    assert "Left out 1 participant of 10" in " ".join(result.table("notices")["message"])
    assert "run" not in result.description.sample
    assert "between participants" in result.identification.reason


@pytest.mark.parametrize("role", ["outcome", "mediator"])
def test_a_variable_that_is_the_duration_is_flagged(trials, role):
    assert "duration" not in warnings_of(trials, **QUICK)
    jittered = np.random.default_rng(1).uniform(1, 2, len(trials))
    assert "duration" not in warnings_of(trials.assign(duration=jittered), **QUICK)
    table = trials.assign(duration=np.exp(trials[role] / 10).round(3))
    assert f"The {role} '{role}' follows" in stop_message(table, "duration")


@pytest.mark.parametrize("name", ["outcome", "mediator", "pace"])
def test_a_level_without_values_is_named(trials, name):
    trials["pace"] = np.arange(len(trials)) % 7
    assert not {"lost_level", "constant_level"} & warnings_of(trials, **LEVELS).keys()
    trials[name] = trials[name].where(trials["trial_type"] != "stop")
    message = stop_message(trials, "lost_level", covariates="pace", **LEVELS)
    assert f"'{name}' is missing on every 'stop' trial" in message and "'failed', 'go'" in message
    with pytest.raises(DataError, match=rf"'{name}' has a value on \d+ trials \('go'\)"):
        fit(trials, treated="stop", covariates="pace", **LEVELS)


@pytest.mark.parametrize("code", [0, -1, 999])
def test_a_code_for_no_response_is_flagged(trials, code):
    trials.loc[trials["trial_type"] == "stop", "outcome"] = code
    assert f"exactly {code} on every 'stop'" in stop_message(trials, "constant_level", **LEVELS)


def test_a_table_without_events_is_not_told_to_fill_them(trials):
    with pytest.raises(DataError, match=r"'outcome' has a value on 0 trials\. [^.]+\.$"):
        fit(trials.assign(outcome=np.nan))
    apart = pd.concat([trials.assign(outcome=np.nan), trials.assign(treatment=np.nan)])
    with pytest.raises(DataError, match=r"Of those, 'outcome' has a value on 0 trials\. [^.]+\.$"):
        fit(apart)


@pytest.mark.parametrize("bootstrap", ["participant", "wild"])
@pytest.mark.parametrize(("n_participants", "n_boot"), [(3, 1000), (4, 200), (12, 20)])
def test_intervals_keep_to_their_range_and_agree_with_p(bootstrap, n_participants, n_boot):
    for seed in range(3):
        table = simulate_trials(FMRI_LIKE, n_participants, 3, 30, seed=seed)
        rows = fit(table, methods=["nc", "ts"], n_boot=n_boot, bootstrap=bootstrap).estimates
        ends = rows.set_index("parameter")[["ci_lower", "ci_upper"]]
        assert ends.loc["delta"].abs().max(axis=None) <= 1
        assert ends.filter(like="2_", axis=0).min(axis=None) >= 0
        rows = rows.dropna(subset="p_value")
        clear = (rows["ci_lower"] > 0) | (rows["ci_upper"] < 0)
        assert clear.tolist() == (rows["p_value"] < 0.05).tolist()
