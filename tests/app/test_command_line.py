"""The three commands, as a user meets them."""

import os
import subprocess
import sys

import pandas as pd
import pytest

import cma_neuro
from cma_neuro.cli import fit, runner, simulate
from cma_neuro.simulate import simulate_trials
from tests.helpers import (
    APP,
    QUESTION,
    all_betas,
    atlas_of,
    contents,
    only,
    read,
    run_process,
    sidecar,
    values,
    write,
)


def test_the_group_level_is_the_python_fit_of_the_trial_tables(analysed):
    estimates = read(analysed / "group/task-stop_desc-cma_estimates.tsv")
    assert list(estimates) == [
        "mediator",
        "outcome",
        "method",
        "parameter",
        "estimate",
        "se",
        "ci_lower",
        "ci_upper",
        "p_value",
        "standardised",
    ]
    assert list(estimates["method"].unique()) == ["nc", "kkb"]
    expected = cma_neuro.fit(
        all_betas(analysed),
        "trial_type",
        "preSMA",
        "M1",
        treated="stop",
        methods=estimates["method"],
        n_boot=40,
    )
    pd.testing.assert_frame_equal(estimates, expected.estimates, check_dtype=False)


@pytest.mark.usefixtures("undrawn")
def test_participant_then_group_is_all_and_the_group_needs_no_image(cli, study, analysed, tmp_path):
    output = tmp_path / "out"
    assert cli(study, output, "participant", "--atlas", atlas_of(study)).code == 0
    for image in study.rglob("*.nii.gz"):
        image.unlink()
    assert cli(study, output, "group", *QUESTION).code == 0
    assert contents(output / "group") == contents(analysed / "group")

    behaviour = [
        "--treated",
        "stop",
        "--mediator",
        "preSMA",
        "bystander1",
        "--outcome",
        "rating",
        "--covariates",
        "onset",
    ]
    assert (
        cli(
            study,
            output,
            "group",
            *behaviour,
            "--name",
            "rating",
            "--methods",
            "kkb",
            "--n-boot",
            "0",
        ).code
        == 0
    )
    assert set(read(only(output, "*rating_estimates.tsv"))["mediator"]) == {"preSMA", "bystander1"}
    assert len(list(output.glob("*_report.html"))) == 2


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        (["--mediator", "preSAM"], 2, "Did you mean 'preSMA'"),
        (["--outcome", "ratnig"], 2, "Did you mean 'rating'"),
        (["--treated", "stpo"], 2, "Did you mean 'stop'"),
        (["--treatment", "trialtype"], 2, "Did you mean 'trial_type'"),
        (["--covariates", "duration", "onsets"], 2, "Did you mean 'onset'"),
        (["--methods", "kbk"], 2, "or 'kkb'"),
        (["--rigde", "1"], 2, "Did you mean '--ridge'"),
        (["--name", "my_name"], 2, "letters, digits"),
        (["--high-pass", "0.008"], 2, "period in seconds"),
        (["--roi", "preSMA"], 2, "NAME=MASK"),
        (["--nprocs", "0"], 2, "greater than or equal to 1"),
        (["--task", "stpo"], 18, "Did you mean 'stop'"),
        (["--participant-label", "99"], 18, "no participant '99'"),
        (["--outcome", "duration"], 65, "does not vary within runs"),
        (["--participant-label", "01", "02", "--methods", "nc"], 65, "at least 3 participants"),
        (["--confounds", "csf"], 65, "no confound 'csf'"),
        (["--roi", "x=absent.nii"], 66, "absent.nii: does not exist"),
        (["--config", "absent.toml"], 66, "absent.toml"),
    ],
)
def test_a_mistake_is_caught_before_anything_is_written(
    cli, simulated, tmp_path, options, code, words
):
    outcome = cli(
        simulated, tmp_path / "out", "all", "--atlas", atlas_of(simulated), *QUESTION, *options
    )
    assert (outcome.code, words in outcome.err) == (code, True), outcome.err
    assert not (tmp_path / "out").exists()


def test_the_output_is_never_an_input_or_another_data_set(cli, study, tmp_path):
    other = write(tmp_path / "other/dataset_description.json", {"Name": "Mine"}).parent
    before = contents(tmp_path)
    for output in (
        study,
        study / "sub-01",
        study / "derivatives/fmriprep",
        other,
        study / "task-stop_bold.json/out",
    ):
        assert cli(study, output, "participant", "--atlas", atlas_of(study)).code == 73
    assert contents(tmp_path) == before


def test_a_config_file_gives_the_options_and_the_command_line_wins(cli, study, tmp_path):
    config = study / "config.toml"
    config.write_text(
        'ridge = 0.5\nar_order = 0\nparticipant-label = "01"\nskip-bad-runs = true\n'
        '[regions]\natlas = "sourcedata/atlas_dseg.nii.gz"\n[roi]\nball = "sphere:0,0,0,20"\n',
        encoding="utf-8-sig",
    )
    assert (
        cli(study, tmp_path / "out", "participant", "--config", config, "--ridge", "0.02").code == 0
    )
    about = sidecar(only(tmp_path / "out", "*run-1*_betas.tsv"))
    assert (about["Settings"]["ridge"], about["Settings"]["ar_order"]) == (0.02, 0)
    assert list(about["Regions"])[:2] == ["ball", "preSMA"]
    for text, words in [
        ("rigde = 1", "Did you mean 'ridge'"),
        ("glm = 'x'", "'lsa' or 'lss'"),
        ("ridge = ", "not valid TOML"),
        ("center = 'no'", "true or false"),
        ("ridge = true", "give a number"),
        ("task = ['a', 'b']", "one name"),
        ("atlas = ['a', 'b']", "one path"),
        ("covariates = [['a', 'b']]", "one list"),
    ]:
        outcome = cli(study, tmp_path / "out", "participant", "--config", write(config, text))
        assert (outcome.code, words in outcome.err) == (2, True)


@pytest.mark.parametrize("suffix", [".tsv", ".csv", ".xlsx"])
@pytest.mark.usefixtures("undrawn")
def test_fit_takes_a_table_from_anywhere(cli, tmp_path, suffix):
    trials = simulate_trials(n_participants=6, n_trials=30)
    renamed = trials.rename(columns={"participant": "Subject", "run": "block", "outcome": "rt"})
    path = tmp_path / f"trials{suffix}"
    if suffix == ".xlsx":
        renamed.to_excel(path, index=False)
    else:
        renamed.to_csv(path, index=False, sep="\t" if suffix == ".tsv" else ",")
    options = [
        "--participant",
        "Subject",
        "--run",
        "block",
        "--outcome",
        "rt",
        "--methods",
        "h",
        "--macc-compatible",
        "--n-boot",
        "0",
    ]
    outcome = cli(path, tmp_path / "out", *options, main=fit.main)
    assert outcome.code == 0
    assert str(tmp_path / "out/desc-cma_report.html") in outcome.out
    expected = cma_neuro.fit(trials, methods="h", macc_compatible=True, n_boot=0)
    assert list(values(read(tmp_path / "out/group/desc-cma_estimates.tsv"), "h")) == pytest.approx(
        list(values(expected, "h")), abs=1e-6
    )
    own = tmp_path / "out/group/desc-cma_trials.tsv"
    assert cli(own, tmp_path / "out", *options, "--name", "cma", main=fit.main).code == 73


def test_simulate_is_repeatable_and_overwrites_nothing(cli, tmp_path):
    options = [
        "--participants",
        "2",
        "--runs",
        "1",
        "--trials",
        "10",
        "--b",
        "0",
        "--delta",
        "0.3",
        "--voxel-size",
        "25",
    ]
    for name in ("first", "second"):
        assert cli(tmp_path / name, *options, main=simulate.main).code == 0
    assert contents(tmp_path / "first") == contents(tmp_path / "second")
    truth = sidecar(tmp_path / "first/sourcedata/truth.json")
    assert (truth["AB_product"], truth["delta"]) == (0, 0.3)
    assert cli(tmp_path / "first", main=simulate.main).code == 73
    assert cli(tmp_path / "third", "--delta", "2", main=simulate.main).code == 2


def test_a_table_needs_no_nipype(tmp_path):
    code = """
import sys
from cma_neuro.cli.fit import main
main([*sys.argv[1:], "--background", "all", "--n-boot", "20", "--nprocs", "2"])
print("loaded:", *{"nipype"} & set(sys.modules))
"""
    trials = simulate_trials(n_participants=6, n_runs=2, n_trials=30, n_background=40)
    table = write(tmp_path / "trials.tsv", trials)
    outcome = run_process(sys.executable, "-c", code, table, tmp_path / "out")
    assert "Report: " in outcome.out and outcome.out.endswith("loaded:\n"), outcome.err


def test_a_reader_that_has_gone_does_not_cost_the_report(tmp_path):
    table = write(tmp_path / "trials.tsv", simulate_trials(n_participants=4, n_trials=20))
    reader, closed = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "cma_neuro.cli.fit", table, tmp_path / "out", "--n-boot", "0"]
    assert subprocess.run(command, stdout=closed, stderr=closed, timeout=500).returncode == 0
    os.close(closed)
    assert "What can be claimed" in only(tmp_path, "*_report.html").read_text(encoding="utf-8")


def test_importing_and_help_load_nothing_heavy():
    check = "assert not {'nipype', 'pandas', 'numpy', 'matplotlib'} & set(sys.modules)"
    code = (
        "import sys; from cma_neuro.cli import app, fit, plan, simulate\n"
        f"try: app.main(['--help'])\nfinally: {check}"
    )
    outcome = run_process(sys.executable, "-c", code)
    assert (outcome.code, "--mediator" in outcome.out) == (0, True), outcome.err
    assert run_process(*APP, "--version") == (0, f"cma-neuro {cma_neuro.__version__}\n", "")


@pytest.mark.parametrize(
    ("granted", "given", "used"),
    [("3", {}, 3), ("99", {}, 16), ("", {}, 16), ("3", {"nprocs": 5}, 5)],
)
def test_a_slurm_job_uses_the_processors_that_it_was_granted(monkeypatch, granted, given, used):
    monkeypatch.setattr("joblib.cpu_count", lambda: 16)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", granted)
    assert runner.count_processors(given) == used


def test_on_windows_the_commands_name_the_platform_and_the_remedy(cli, tmp_path, monkeypatch):
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        windows.setitem(sys.modules, "cma_neuro.simulate", None)  # as if it needed a Unix module
        outcomes = [cli(tmp_path, tmp_path / "out", "all"), cli(tmp_path, main=simulate.main)]
    assert [(each.code, "(WSL)" in each.err) for each in outcomes] == [(1, True), (1, True)]
