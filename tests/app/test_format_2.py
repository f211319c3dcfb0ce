"""A folder of format 2 opens whole, and gives the numbers that it holds."""

import shutil

import pytest

import cma_neuro
from tests.app.stored_folders import (
    WITHOUT_ADJUSTMENTS,
    assert_same_estimates,
    keep_stored_betas,
    reopened_report,
)
from tests.helpers import REFERENCE, only, read

STORED = REFERENCE / "format-2"
SHARED = "--treated stop --control go --outcome M1 --methods nc kkb --n-boot 20 --name again"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "old")


@pytest.mark.parametrize("name", ["cma", "joint", "groups"])
def test_every_table_opens_with_its_values(folder, tmp_path, name):
    assert "preSMA" in reopened_report(folder, name, tmp_path / "new")


@pytest.mark.parametrize(
    ("name", "question"),
    [("cma", "--mediator preSMA"), ("joint", "--mediator preSMA bystander1 --joint")],
)
@pytest.mark.usefixtures("undrawn")
def test_the_tables_give_the_stored_estimates_again(cli, folder, name, question):
    (raw := folder.with_name("raw")).mkdir()
    keep_stored_betas(folder)
    options = [*SHARED.split(), *question.split(), WITHOUT_ADJUSTMENTS]
    assert cli(raw, folder, "group", *options).code == 0
    again = cma_neuro.load_result(only(folder, "*desc-again_estimates.tsv"))
    stored = read(only(STORED, f"*desc-{name}_estimates.tsv"), dtype=object)
    assert_same_estimates(again.estimates, stored)
