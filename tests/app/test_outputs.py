"""The derivatives folder: valid, traceable, and readable by later releases."""

import json
import os
import sys
from pathlib import Path

from tests.helpers import run_process


def assert_valid_bids(folder, cache):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(cache)}
    outcome = run_process(validator, folder, "--json", env=environment)
    assert [
        issue
        for issue in json.loads(outcome.out)["issues"]["issues"]
        if issue["severity"] == "error"
    ] == []
    assert outcome.code == 0


def assert_sources_resolve(folder):
    description = json.loads((folder / "dataset_description.json").read_text())
    assert (description["DatasetType"], description["GeneratedBy"][0]["Name"]) == (
        "derivative",
        "cma-neuro",
    )
    roots = description["DatasetLinks"] | {"": folder}
    for path in folder.glob("*/**/*.json"):
        about = json.loads(path.read_text())
        assert about["FormatVersion"] == 4
        assert about["Sources"], path
        for source in about["Sources"]:
            scheme, dataset, relative = source.split(":")
            assert scheme == "bids"
            assert Path(roots[dataset], relative).is_file(), source


def test_the_validator_passes_the_folder(analysed, tmp_path):
    assert_valid_bids(analysed, tmp_path)


def test_every_table_has_a_sidecar_and_every_source_resolves(analysed):
    assert_sources_resolve(analysed)
    for path in analysed.rglob("*.tsv"):
        assert path.with_suffix(".json").is_file() or path.name.endswith("_design.tsv")
    assert len(list(analysed.glob("sub-*/*_quality.html"))) == 5
