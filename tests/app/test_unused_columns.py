"""Outputs get shared, so none may hold a value of a column that the analysis did not use."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cma_neuro
from cma_neuro.cli import fit as fit_command
from cma_neuro.interfaces import WriteReport
from cma_neuro.simulate import simulate_trials
from tests.helpers import QUESTION, REFERENCE, atlas_of, contents, only, read, write, write_image

pytestmark = pytest.mark.usefixtures("undrawn")
SECRETS = ("@clinic.example", "1984-03-0", "Dr Quillon", "7654321")


def with_secrets(table, person):
    number = pd.factorize(table[person])[0]
    return table.assign(
        email=[f"person{x}@clinic.example" for x in number],
        born=[f"1984-03-0{x + 1}" for x in number],
        experimenter="Dr Quillon",
        insurance=76543210 + number,
    )


def leaks(folder, *outcomes):
    texts = {x.name: x.read_bytes() for x in folder.rglob("*") if x.is_file()}
    texts["printed"] = "".join(each.out + each.err for each in outcomes).encode()
    return [name for name, text in texts.items() if any(x.encode() in text for x in SECRETS)]


def test_a_table_s_unused_columns_are_only_named(cli, tmp_path):
    table = with_secrets(simulate_trials(n_participants=6, n_runs=2, n_trials=20), "participant")
    table.loc[:2, "outcome"] = np.nan
    arguments = write(tmp_path / "trials.tsv", table), tmp_path / "out", "--nprocs", 1
    outcomes = [cli(*arguments, *more, main=fit_command.main) for more in (["--dry-run"], [])]
    assert [each.code for each in outcomes] == [0, 0]
    assert leaks(tmp_path / "out", *outcomes) == []
    inputs = read(only(tmp_path / "out", "*_inputs.tsv")).set_index("section")
    assert "email, born, experimenter, insurance" in inputs.loc["other columns", "note"]


def test_a_new_report_of_an_old_result_leaves_out_the_stored_values(tmp_path):
    estimates = only(REFERENCE / "format-3", "*desc-cma_estimates.tsv")
    assert "trial_fd" in only(REFERENCE / "format-3", "*desc-cma_inputs.tsv").read_text()
    writer = WriteReport(estimates_file=estimates, output_dir=tmp_path)
    page = Path(writer.run().outputs.report_file).read_text()
    assert "treatment; go (" in page and "trial_fd" not in page


def test_of_participants_tsv_only_the_named_column_is_used(cli, study, tmp_path):
    people = pd.DataFrame({"participant_id": [f"sub-0{x}" for x in range(1, 6)]})
    people["age"] = [31, 45, 22, 60, 38]
    write(study / "participants.tsv", with_secrets(people, "participant_id"))
    options = "--atlas", atlas_of(study), *QUESTION, "--covariates", "age"
    outcome = cli(study, tmp_path / "out", "all", *options)
    assert (outcome.code, leaks(tmp_path / "out", outcome)) == (0, [])


def test_the_saved_betas_of_images_hold_no_unused_column_and_serve_further_questions(cli, tmp_path):
    rng = np.random.default_rng(0)
    table = simulate_trials(n_participants=4, n_runs=1, n_trials=20).drop(columns="mediator")
    table = with_secrets(table, "participant").assign(speed=rng.normal(size=80), image="betas.nii")
    write_image(tmp_path / "betas.nii", rng.normal(size=(3, 3, 3, 80)))
    path, output = write(tmp_path / "trials.tsv", table), tmp_path / "out"

    def ask(table, *options):
        quick = "--mediator", "m", "--methods", "kkb", "--nprocs", 1
        outcome = cli(table, output, *quick, *options, main=fit_command.main)
        assert (outcome.code, leaks(output, outcome)) == (0, []), outcome.err

    ask(path, "--image-column", "image", "--roi", "m=sphere:0,0,0,3")
    first, saved = contents(output), only(output, "cma_*_betas.tsv")
    ask(path, "--image-column", "image", "--roi", "m=sphere:6,6,6,3")
    ask(saved, "--outcome", "speed")
    assert first.items() < contents(output).items()
    whole = table.assign(m=read(saved)["m"])
    expected, from_file = (
        cma_neuro.fit(each, mediator="m", outcome="speed", methods="kkb") for each in (whole, saved)
    )
    for result in (from_file, cma_neuro.load_result(only(output, "desc-cma3_estimates.tsv"))):
        np.testing.assert_allclose(result.estimates["estimate"], expected.estimates["estimate"])
