"""boutiques.json has what the BIDS execution specification requires, and its values work."""

import json

import pytest

from cma_neuro.cli import app
from tests.helpers import PROJECT, SPHERE, add_run, write

DESCRIPTOR = json.loads((PROJECT / "boutiques.json").read_text())
INPUTS = {entry["id"]: entry for entry in DESCRIPTOR["inputs"]}


def test_the_required_fields_and_arguments_are_there():
    assert DESCRIPTOR["custom"]["BIDSAppSpecVersion"]
    for name in ("AnalysisLevel", "Help", "InputDataset", "OutputLocation", "ToolVersion"):
        assert INPUTS[name]["value-key"] in DESCRIPTOR["command-line"].split()
    assert INPUTS["InputDataset"]["list"]


def test_the_command_takes_the_specified_levels(cli, tmp_path):
    assert INPUTS["AnalysisLevel"]["value-choices"] == ["subject", "dataset"]
    add_run(tmp_path / "bids")
    folders = tmp_path / "bids", tmp_path / "out"
    assert "Trial tables of 1 run" in cli(*folders, "subject", *SPHERE).out
    assert "needs --mediator" in cli(*folders, "dataset", *SPHERE).err


@pytest.mark.parametrize(("name", "expected"), [("center", True), ("no_center", False)])
def test_a_flag_does_what_its_name_says(name, expected):
    given = app.PARSER.options(["bids", "out", "dataset", INPUTS[name]["command-line-flag"]])
    assert given["center"] is expected


def test_labels_may_come_from_files(cli, tmp_path):
    for subject in ("01", "02", "03"):
        for session in ("a", "b"):
            add_run(tmp_path / "bids", f"sub-{subject}_ses-{session}_task-x")
    command = tmp_path / "bids", tmp_path / "out", "subject", *SPHERE
    people = tmp_path / "people.txt"
    people.write_bytes(b"\xef\xbb\xbf01\r\nsub-03\r\n\r\n")
    write(tmp_path / "code/sessions", "b\n")
    config = write(tmp_path / "code/config.toml", 'session-label = "sessions"')
    assert cli(*command, "--participant-label", people, "--config", config).code == 0
    done = sorted(path.name.partition("_task")[0] for path in tmp_path.rglob("*_betas.tsv"))
    assert done == ["sub-01_ses-b", "sub-03_ses-b"]
    assert cli(*command, "--session-label", write(people, "\n")).code == 2
    assert cli(*command, "--subject-label", tmp_path / "absent.txt").code == 66
