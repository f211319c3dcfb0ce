"""A folder of format 4 opens whole, and gives the numbers and the grades that it holds."""

import shutil

import pytest

import cma_neuro
from tests.app.stored_folders import assert_same_values, reopened_report
from tests.helpers import REFERENCE, only, read, sidecar

STORED = REFERENCE / "format-4"
ASKED = "--treated stop --control go --mediator preSMA --outcome M1 --name again"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "old")


@pytest.mark.parametrize("name", ["cma", "joint", "groups", "search", "map", "people"])
@pytest.mark.usefixtures("undrawn")
def test_every_table_opens_with_its_values_and_its_grade(folder, tmp_path, name):
    assert "What was read" in reopened_report(folder, name, tmp_path / "new")
    estimates = only(folder, f"*desc-{name}_estimates.tsv")
    assert cma_neuro.load_result(estimates).evidence == sidecar(estimates)["Evidence"]


@pytest.mark.usefixtures("undrawn")
def test_the_tables_give_the_stored_estimates_again(cli, folder):
    (raw := folder.with_name("raw")).mkdir()
    assert cli(raw, folder, "group", *ASKED.split()).code == 0
    again = cma_neuro.load_result(only(folder, "*desc-again_estimates.tsv"))
    stored = read(only(STORED, "*desc-cma_estimates.tsv"), dtype=object)
    columns = ["mediator", "method", "parameter", "estimate"]
    assert_same_values(again.estimates[columns], stored[columns], 1e-6)
