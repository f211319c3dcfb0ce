"""Columns of participants.tsv, sessions.tsv and scans.tsv in the question."""

import shutil

import numpy as np
import pandas as pd
import pytest

from cma_neuro import fit, load_result
from cma_neuro.bids.discovery import find_runs
from cma_neuro.errors import DataError, UsageError
from cma_neuro.group.inputs.study_columns import StudyColumns
from cma_neuro.interfaces import FitMediation, WriteReport
from cma_neuro.settings import MediationSettings, RegionSettings, RunSelection
from cma_neuro.simulate import simulate_trials
from cma_neuro.workflows import init_cma_wf
from tests.helpers import QUESTION, all_betas, atlas_of, only, read, values, write

RUNS = [f"sub-0{who}_ses-{when}_task-x_run-{run}" for who in "12" for when in "ab" for run in "12"]
PEOPLE = "participant_id\tage\tgroup\nsub-02\t89+\tpatient\nsub-01\t20\tcontrol\n"
AGES = {f"sub-0{number}": age for number, age in enumerate([20, 61, 35, 48, 27], 1)}
ASKED = {"treatment": "trial_type", "treated": "stop", "mediator": "preSMA", "outcome": "M1"}


def joined(root, *covariates, moderator=None, **columns):
    """One value of each covariate for each of RUNS, and the warnings."""
    table = pd.DataFrame({"treatment": [0, 1] * 8, "outcome": 1.0} | columns)
    sizes = {root / f"{run}_space-MNI_desc-trials_betas.tsv": 2 for run in RUNS}
    settings = MediationSettings(covariates=covariates, moderator=moderator)
    table, notices = StudyColumns(root, settings).join(table, sizes, "the trials")
    return *(table[name][::2].tolist() for name in covariates), [x.message for x in notices]


def write_sessions(root, column="dose"):
    for who in "12":
        rows = f"session_id\t{column}\nses-b\t{who}2\nses-a\t{who}1\n"
        write(root / f"sub-0{who}" / f"sub-0{who}_sessions.tsv", rows)


def write_ages(study, ages=AGES):
    write(
        study / "participants.tsv", pd.DataFrame({"participant_id": [*ages], "age": ages.values()})
    )


def test_each_run_gets_the_rows_of_its_participant_session_and_scan(tmp_path):
    write(tmp_path / "participants.tsv", PEOPLE)
    write_sessions(tmp_path)
    for first in range(0, 8, 2):
        who, when, *_ = RUNS[first].split("_")
        rows = [f"anat/{who}_{when}_T1w.nii.gz\t99"] + [
            f"func/{RUNS[run].replace('run-', 'run-0')}_echo-{echo}_bold.nii.gz\t{run}"
            for run in (first + 1, first)
            for echo in (1, 2)
        ]
        rows += [f"func/{RUNS[first]}_sbref.nii.gz\t99"]
        write(
            tmp_path / who / when / f"{who}_{when}_scans.tsv", "\n".join(["filename\tmood", *rows])
        )
    assert joined(tmp_path, "age", "Group", "dose", "mood") == (
        ["20"] * 4 + ["89"] * 4,
        ["control"] * 4 + ["patient"] * 4,
        ["11", "11", "12", "12", "21", "21", "22", "22"],
        list("01234567"),
        [],
    )


@pytest.mark.parametrize("name", ["participants.tsv", "sessions.tsv"])
def test_a_table_at_the_root_may_have_a_row_for_each_session(tmp_path, name):
    rows = [f"0{who}\t{when}\t{who}{when}" for who in "12" for when in "ab"]
    write(tmp_path / name, "\n".join(["participant_id\tsession_id\tdrug", *rows]))
    assert joined(tmp_path, "drug")[0][::2] == ["1a", "1b", "2a", "2b"]


def test_a_name_in_two_places_is_not_guessed(tmp_path):
    write(tmp_path / "participants.tsv", PEOPLE)
    write_sessions(tmp_path, "age")
    with pytest.raises(UsageError, match=r"20 in participants.tsv but 11 in sess.*sessions:age"):
        joined(tmp_path, "age")
    assert joined(tmp_path, "sessions:age")[0][::2] == ["11", "12", "21", "22"]
    with pytest.raises(UsageError, match=r"control in participants.tsv but x in the trials' own"):
        joined(tmp_path, "group", group="x")
    assert joined(tmp_path, "group", group=["control"] * 8 + ["patient"] * 8)[1] == []
    own, (warning,) = joined(tmp_path, "group", group=["x", "y"] * 8)
    assert own == ["x"] * 8 and "write participants:group" in warning


@pytest.mark.parametrize("rows", ["", "sub-02\tNA\n"])
def test_whoever_lacks_a_value_is_named(tmp_path, rows):
    write(tmp_path / "participants.tsv", f"participant_id\tage\nsub-01\t20\n{rows}")
    ages, (message,) = joined(tmp_path, "age", moderator="age")
    assert "no value of 'age' for sub-02." in message
    assert pd.isna(ages).tolist() == [False] * 4 + [True] * 4


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            "participant_id\tage\n1\t20\n2\t30",
            "no value of 'age' for sub-01, sub-02. That is every",
        ),
        ("who\tage\nsub-01\t20", "no column 'participant_id'"),
        (
            PEOPLE + "sub-01\t21\tcontrol",
            "line 3 and line 4 of participants.tsv both describe sub-01",
        ),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, rows, message):
    write(tmp_path / "participants.tsv", rows)
    with pytest.raises(DataError, match=message):
        joined(tmp_path, "age")


def test_a_row_without_a_label_describes_nobody(tmp_path):
    write_sessions(tmp_path)
    write(tmp_path / "sub-02/sub-02_sessions.tsv", "session_id\tdose\nses-a\t5\nn/a\t6")
    doses, (message,) = joined(tmp_path, "dose", moderator="dose")
    assert doses[4:6] == ["5", "5"] and pd.isna(doses[6:]).all() and "for sub-02_ses-b." in message


def test_a_slip_is_refused_with_its_file_and_line(tmp_path):
    write_sessions(tmp_path)
    write(tmp_path / "sub-02/sub-02_sessions.tsv", "session_id\tdose\nses-a\t5\nses-b\t5 mg")
    with pytest.raises(DataError, match=r"sub-02_sessions.tsv: .* line 3 has '5 mg'"):
        joined(tmp_path, "dose")


def test_a_broken_table_matters_only_if_it_is_needed(tmp_path):
    write(tmp_path / "participants.tsv", PEOPLE)
    write_sessions(tmp_path)
    write(tmp_path / "sub-02/sub-02_sessions.tsv", "")
    assert joined(tmp_path, "age") == (["20"] * 4 + ["89"] * 4, [])
    with pytest.raises(DataError, match=r"sub-02_sessions.tsv: the table is empty"):
        joined(tmp_path, "dose")
    with pytest.raises(UsageError, match=r"Did you mean 'group'.* cannot be read.*sub-02_sess"):
        joined(tmp_path, "gruop")


def test_a_table_from_elsewhere_is_joined_by_its_labels(tmp_path):
    trials = simulate_trials(n_participants=5, n_runs=3, n_trials=20, seed=0)
    trials["participant"] = [f"0{number}" for number in trials["participant"]]
    write_ages(tmp_path)
    options = {"covariates": "age", "methods": "nc", "n_boot": 0}
    table = write(tmp_path / "trials.tsv", trials)
    step = FitMediation(
        trial_files=table, bids_dir=tmp_path, output_dir=tmp_path / "out", **options
    )
    found = load_result(step.run(cwd=tmp_path).outputs.estimates_file)
    expected = fit(trials.assign(age=("sub-" + trials["participant"]).map(AGES)), **options)
    np.testing.assert_allclose(values(found, "nc"), values(expected, "nc"), rtol=1e-6)


def test_the_command_refits_when_the_table_changes(cli, study, analysed, tmp_path, monkeypatch):
    monkeypatch.setattr(WriteReport, "compute", lambda self: {})  # figures are slow
    output = shutil.copytree(analysed, tmp_path / "out")
    trials, found = all_betas(output), []
    for ages in (AGES, AGES | {"sub-01": 70}):
        write_ages(study, ages)
        asked = [*QUESTION[:-1], 0, "--covariates", "age", "--methods", "nc", "--name", "age"]
        assert cli(study, output, "group", *asked).code == 0
        found.append(values(read(only(output, "*age_estimates.tsv")), "nc"))
        typed = trials.assign(age=trials["participant"].map(ages))
        expected = fit(typed, **ASKED, covariates="age", methods="nc", n_boot=0)
        np.testing.assert_allclose(found[-1], values(expected, "nc"), rtol=1e-6)
    assert found[0]["B"] != found[1]["B"]


def test_nipype_finds_the_table_and_sees_it_change(cli, study, tmp_path):
    output = tmp_path / "out"
    cli(study, output, "participant", "--atlas", atlas_of(study), "--participant-label", "01")
    step = FitMediation(trial_files=sorted(output.rglob("*_betas.tsv")), covariates="age", **ASKED)
    hashes = set()
    for age in (20, 20, 21):
        write_ages(study, {"sub-01": age})
        assert set(step.inputs.job().trials["age"]) == {str(age)}
        hashes.add(step.inputs.get_hashval()[1])
    assert len(hashes) == 2


def test_a_workflow_finds_the_table_from_the_events(study, tmp_path, monkeypatch):
    monkeypatch.setattr(WriteReport, "compute", lambda self: {})
    write_ages(study)
    chosen = RunSelection(participant_label=["01", "02"])
    runs = find_runs(study, study / "derivatives/fmriprep", chosen).runs[::2]
    question = MediationSettings(covariates="age", methods="bk", n_boot=0, **ASKED)
    regions = RegionSettings(atlas=atlas_of(study))
    workflow = init_cma_wf(runs, tmp_path / "out", regions, question=question)
    workflow.base_dir = str(tmp_path / "work")
    workflow.run()
    assert set(
        load_result(only(tmp_path / "out", "*_estimates.tsv")).table("trials")["age"].astype(int)
    ) == {20, 61}


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ([*QUESTION, "--covariates", "aeg"], "Did you mean 'age'"),
        ([*QUESTION[:6], "--outcome", "age"], "'age' does not vary within runs"),
    ],
)
def test_the_rehearsal_reads_the_tables(cli, study, tmp_path, asked, message):
    write_ages(study)
    outcome = cli(study, tmp_path / "out", "all", "--atlas", atlas_of(study), *asked)
    assert message in outcome.err and not list(tmp_path.rglob("*_timeseries.json"))


def test_a_treatment_may_come_from_the_scans(cli, study, analysed, tmp_path, monkeypatch):
    monkeypatch.setattr(WriteReport, "compute", lambda self: {})  # figures are slow
    output, found = shutil.copytree(analysed, tmp_path / "out"), []
    asked = ["--treatment", "cream", "--mediator", "preSMA", "--outcome", "M1", "--name", "cream"]
    for creams in ([0, 1], [1, 0]):  # a change of the table must be noticed
        for folder in study.glob("sub-*"):
            events = sorted(folder.glob("func/*_events.tsv"))
            names = [f"func/{x.name.replace('events.tsv', 'bold.nii.gz')}" for x in events]
            scans = pd.DataFrame({"filename": names, "cream": creams})
            write(folder / f"{folder.name}_scans.tsv", scans)
        assert cli(study, output, "group", *asked).code == 0
        result = load_result(only(output, "*cream_estimates.tsv"))
        assert (result.description.design, result.description.n_runs) == ("runs", 10)
        found.append(values(result, "kkb")["A"])
    assert found[0] == pytest.approx(-found[1])


def test_questionnaires_give_what_the_other_tables_lack(tmp_path):
    write(tmp_path / "participants.tsv", PEOPLE)
    write(
        tmp_path / "phenotype/bis-bas.tsv",
        "participant_id\tage\tdrive\ttotal\nsub-02\t1\t9\t5\nsub-01\t2\t7\t6\n",
    )
    rows = [f"sub-0{who}\tses-{when}\t{who}{when}" for who in "12" for when in "ab"]
    write(tmp_path / "phenotype/mood.tsv", "\n".join(["participant_id\tsession_id\ttotal", *rows]))
    assert joined(tmp_path, "drive", "age", "phenotype/mood:total") == (
        ["7"] * 4 + ["9"] * 4,
        ["20"] * 4 + ["89"] * 4,
        ["1a", "1a", "1b", "1b", "2a", "2a", "2b", "2b"],
        [],
    )
    with pytest.raises(UsageError, match="phenotype/bis-bas:total or phenotype/mood:total"):
        joined(tmp_path, "total")
    settings = MediationSettings(covariates="drive")
    assert list(StudyColumns(tmp_path, settings).digests()) == ["phenotype/bis-bas.tsv"]


@pytest.mark.parametrize("code", ["999", "refused"])
def test_a_declared_code_holds_in_the_participants_table(cli, study, analysed, tmp_path, code):
    write_ages(study, AGES | {"sub-03": code})
    output = shutil.copytree(analysed, tmp_path / "out")
    question = [*QUESTION, "--moderator", "age", "--missing-values", f"age={code}", "--dry-run"]
    assert "trials of 4 participants" in cli(study, output, "group", *question).out
