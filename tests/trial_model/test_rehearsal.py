"""Known responses go through the study's own design, and what comes back wrong is explained."""

import json

import numpy as np
import pandas as pd
import pytest

from cma_neuro.group.inputs.region_warnings import participant_notices
from cma_neuro.group.inputs.run_tables import run_tables
from cma_neuro.group.inputs.study_rehearsal import StudyRehearsal
from cma_neuro.interfaces import EstimateTrialBetas, FitMediation
from cma_neuro.settings import MediationSettings
from tests.helpers import only, read, response, sidecar, values, write
from tests.trial_model.scans import add_planted, planted, responses_of

BLOCKS = np.arange(60) // 30
QUESTION = MediationSettings(treatment="z", mediator="a")


@pytest.fixture
def measure(tmp_path):
    """Fits a run whose response is its column z. Returns the slope, and what is said of it."""

    def run(events, z, confounds=None, **options):
        events = events.assign(z=pd.Series(z, dtype=float), outcome=NOISE[-len(events) :])
        times = 1 + 2.0 * np.arange(int(events["onset"].max() / 2) + 12)
        series = pd.DataFrame({"a": response(times, events["onset"]) @ events["z"].fillna(0)})
        files = {"timeseries_file": series, "events_file": events}
        if confounds:
            files["confounds_file"] = pd.DataFrame({"breath": confounds(series["a"])})
        path = EstimateTrialBetas(
            **{name: write(tmp_path / f"sub-01_{name}.tsv", x) for name, x in files.items()},
            **{"scaling": "none", "ar_order": 0, "repetition_time": 2.0, "slice_time_ref": 0.5},
            confounds="breath" if confounds else "none",
            output_dir=str(tmp_path / "out"),
            **options,
        ).run()
        path = tmp_path / path.outputs.betas_file
        table, runs = read(path), run_tables([path])
        found = StudyRehearsal(table, {path: len(table)}, runs, QUESTION, "table")
        return table["a"].cov(table["z"]) / table["z"].var(), found, runs

    return run


def earlier_notices(runs, rehearsed):
    return participant_notices(runs, read(runs[0].path), QUESTION, "table", rehearsed=rehearsed)


def events_of(gap, n_trials=60):
    return planted(n_trials=n_trials, gap=gap).events.assign(trial_type="stimulus")


MIXED = np.random.default_rng(0).permutation(60) % 2
NOISE = np.random.default_rng(0).normal(0, 0.02, 1000)


@pytest.mark.parametrize(
    ("gap", "z", "options", "cause"),
    [
        ((3, 5), BLOCKS, {}, "high-pass filter"),
        ((3, 5), np.arange(60) / 20, {}, "high-pass filter"),
        ((6, 10), MIXED, {"ridge": 0.5}, "Lower --ridge from 0.5"),
        ((1.5, 3), MIXED, {}, "so close together"),
        ((2, 4), np.arange(60) // 3 % 2, {"glm": "lss"}, "sums the other trials by trial_type"),
        ((6, 10), MIXED, {"confounds": lambda a: a + NOISE[: len(a)]}, "confounds follow"),
    ],
)
def test_the_share_is_what_comes_back_and_the_cause_is_named(measure, gap, z, options, cause):
    slope, found, _ = measure(events_of(gap), z, **options)
    assert found.recovery == pytest.approx([slope], abs=0.002)
    (notice,) = found.notices()
    assert f"returns {slope:.0%}" in notice.message and cause in notice.message


def test_a_loss_for_trial_types_is_no_warning_about_another_treatment(measure):
    events = events_of((5, 7)).assign(trial_type=np.where(BLOCKS, "late", "early"))
    slope, found, runs = measure(events, MIXED)
    assert slope > 0.9 and found.notices() == []
    assert "high-pass filter" in earlier_notices(runs, rehearsed=False)[0].message
    assert earlier_notices(runs, rehearsed=True) == []


@pytest.mark.parametrize("with_betas", [["stimulus"], ["stimulus", "press"]])
def test_events_that_come_with_one_condition_are_named(measure, with_betas):
    trials = events_of((6, 10))
    presses = trials[MIXED == 0].assign(onset=lambda x: x["onset"] + 0.5, trial_type="press")
    events = pd.concat([trials, presses.assign(duration=0)], ignore_index=True)
    _, found, runs = measure(events, MIXED, trial_types=with_betas)
    (notice,) = found.notices()
    assert notice.code == "rehearsal" and "'press'" in notice.message
    assert earlier_notices(runs, rehearsed=True) == []


def test_of_two_other_events_only_the_one_to_blame_is_named(measure):
    trials = events_of((6, 10))
    presses = trials[MIXED == 0].assign(onset=lambda x: x["onset"] + 0.5, trial_type="press")
    blinks = trials[::20].assign(onset=lambda x: x["onset"] + 4, trial_type="blink")
    events = pd.concat([trials, pd.concat([presses, blinks]).assign(duration=0)], ignore_index=True)
    (notice,) = measure(events, MIXED, trial_types=["stimulus"])[1].notices()
    assert "'press'" in notice.message and "blink" not in notice.message


def test_the_quality_table_has_the_recovery_of_a_treatment_in_its_own_column(cli, tmp_path):
    for number in (1, 2, 3):
        run = planted(number, n_trials=60, gap=(3, 5), stop=BLOCKS)
        run.events[["context", "trial_type"]] = run.events[["trial_type"]].assign(same="x")
        options = add_planted(tmp_path / "bids", f"sub-01_task-x_run-{number}", run)
    assert cli(tmp_path / "bids", tmp_path / "out", "participant", *options).code == 0
    question = {"treatment": "context", "treated": "stop", "mediator": "a", "outcome": "b"}
    tables = sorted(tmp_path.rglob("*_betas.tsv"))
    FitMediation(trial_files=tables, output_dir=tmp_path, methods="kkb", n_boot=0, **question).run()
    found = values(read(only(tmp_path, "*_estimates.tsv")), "kkb")["A"]
    notices = read(only(tmp_path, "*_notices.tsv")).set_index("code")["message"]
    assert found < 0.6 and "high-pass" in notices["rehearsal"]
    assert read(only(tmp_path, "*_quality.tsv"))["recovery"].mean() == pytest.approx(found, abs=0.1)


def fit_study(root, durations, lasts=None, **question):
    """Three runs that respond by 1, give or take 0.5, for `lasts` seconds or as the events say.

    Returns kkb's estimates and the warnings by their codes.
    """
    tables = []
    for number in range(3):
        rng = np.random.default_rng(number)
        events = planted(number, n_trials=60, gap=(8, 12)).events
        events["rt"] = rng.lognormal(-0.3, 0.35, 60)
        events["duration"] = durations(events, rng)
        times = 1 + 2.0 * np.arange(int(events["onset"].max() / 2) + 12)
        columns = responses_of(
            times, events["onset"], [lasts] * 60 if lasts else events["duration"]
        )
        series = pd.DataFrame(columns @ rng.normal(1, 0.5, (60, 2)), columns=["a", "b"])
        files = {"timeseries_file": series, "events_file": events}
        paths = {k: write(root / f"sub-{number}_{k}.tsv", table) for k, table in files.items()}
        model = {"scaling": "none", "ar_order": 0, "repetition_time": 2.0, "slice_time_ref": 0.5}
        step = EstimateTrialBetas(**paths, **model, confounds="none", output_dir=str(root))
        tables.append(step.run().outputs.betas_file)
    return refit(root, tables, **question)


def refit(root, tables, **question):
    question = {
        "treatment": "trial_type",
        "treated": "stop",
        "mediator": "a",
        "outcome": "rt",
    } | question
    FitMediation(trial_files=tables, output_dir=root, methods="kkb", n_boot=0, **question).run()
    notices = read(only(root, "*_notices.tsv")).set_index("code")
    return values(read(only(root, "*_estimates.tsv")), "kkb"), notices


def rt_and_feedback(events, rng):
    return events["rt"] + rng.uniform(0.2, 1, len(events))


def by_condition(events, rng):
    return np.where(events["trial_type"] == "stop", 0.5, 4) + rng.normal(0, 0.01, len(events))


def stated(name, message):
    return float(message.split(f"{name} = ")[1].split()[0])


def test_durations_that_follow_the_outcome_make_the_b_that_the_rehearsal_states(tmp_path):
    found, notices = fit_study(tmp_path, rt_and_feedback, lasts=1.0)
    message = notices.loc["rehearsal", "message"]
    assert found["B"] < -0.1 and stated("B", message) == pytest.approx(found["B"], abs=0.07)
    assert "one duration" in message and "A = " not in message


def test_the_rehearsal_stands_in_for_the_rule_on_durations(tmp_path):
    notices = fit_study(tmp_path, lambda events, _: events["rt"], mediator="rt", outcome="b")[1]
    assert notices.loc["rehearsal", "mediator"] == "rt" and "duration" not in notices.index


@pytest.mark.parametrize(
    "durations", [by_condition, lambda events, rng: rng.uniform(1, 3, len(events))]
)
def test_durations_that_the_experiment_set_make_no_effect_and_no_warning(tmp_path, durations):
    found, notices = fit_study(tmp_path, durations)
    assert abs(found["A"]) < 0.15 and "rehearsal" not in notices.index


def test_tables_of_the_old_ridge_are_told_apart_rehearsed_as_they_were_and_made_anew(
    tmp_path, monkeypatch
):
    with monkeypatch.context() as released:
        for module in ("glm.beta_estimator", "participant.trial_betas"):
            released.setattr(f"cma_neuro.{module}.TARGET", "zero")
        old, notices = fit_study(tmp_path, by_condition)
    message, tables = notices.loc["rehearsal", "message"], sorted(tmp_path.rglob("*_betas.tsv"))
    assert "release 0.2.0 or earlier" in message
    record = sidecar(tables[0])
    del record["RidgeTarget"]

    new, notices = fit_study(tmp_path, by_condition)
    assert old["A"] - new["A"] == pytest.approx(stated("A", message), abs=0.05)
    assert old["A"] - new["A"] < -0.3 and "rehearsal" not in notices.index

    tables[0].with_suffix(".json").write_text(json.dumps(record))
    with pytest.raises(Exception, match=r"different settings.*release 0\.2\.0 and earlier"):
        refit(tmp_path, tables)
