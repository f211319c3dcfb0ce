"""A folder of format 3 opens whole, and gives the numbers and the grades that it holds."""

import shutil

import pytest

import cma_neuro
from tests.app.stored_folders import (
    WITHOUT_ADJUSTMENTS,
    assert_same_estimates,
    keep_stored_betas,
    reopened_report,
)
from tests.helpers import REFERENCE, only, read, sidecar

STORED = REFERENCE / "format-3"
ASKED = "--treated stop --control go --mediator preSMA --outcome M1 --methods quiet bg nc kkb"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "old")


@pytest.mark.parametrize("name", ["cma", "joint", "groups"])
@pytest.mark.usefixtures("undrawn")
def test_every_table_opens_with_its_values_and_its_grade(folder, tmp_path, name):
    assert "preSMA" in reopened_report(folder, name, tmp_path / "new")
    estimates = only(folder, f"*desc-{name}_estimates.tsv")
    assert cma_neuro.load_result(estimates).evidence == sidecar(estimates)["Evidence"]


@pytest.mark.usefixtures("undrawn")
def test_the_tables_give_the_stored_estimates_again(cli, folder):
    (raw := folder.with_name("raw")).mkdir()
    keep_stored_betas(folder)
    options = [*ASKED.split(), "--n-boot", 20, "--name", "again", WITHOUT_ADJUSTMENTS]
    assert cli(raw, folder, "group", *options).code == 0
    again = cma_neuro.load_result(only(folder, "*desc-again_estimates.tsv"))
    stored = read(only(STORED, "*desc-cma_estimates.tsv"), dtype=object)
    assert_same_estimates(again.estimates, stored)
