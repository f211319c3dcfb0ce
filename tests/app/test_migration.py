"""No stored result gets a higher grade than release 0.3.0 gave it, whatever has been retired."""

import json
import re
import shutil

import pandas as pd
import pytest

import cma_neuro
from tests.app.stored_folders import reopened_report
from tests.helpers import REFERENCE, only, read, sidecar

GRADES = ["none", "unadjusted", "shared", "specific"]
#: The warnings that kept release 0.3.0 from giving the top grade to a pass by nc.
DOUBTS_OF_NC = """
    repeated_trials mixed_codes mixed_runs odd_values lost_level wrong_events timing rehearsal
    duration constant_level overlap touch mirror one_participant few_participants mediators_alike
    background_passes gain levels_disagree blocked
""".split()  # noqa: SIM905


def rewrite(path, table):
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")


def clear_result(tmp_path, version, method, warnings=(), **verdict):
    """Copy a stored result, and edit it so that it passes `method` with just these warnings."""
    folder = shutil.copytree(REFERENCE / f"format-{version}" / "group", tmp_path / "group")
    path = {x: only(folder, f"*desc-cma_{x}.tsv") for x in ("estimates", "verdicts", "notices")}
    estimates = read(path["estimates"])
    clear = (estimates["parameter"] == "A") | (estimates["method"] == method)
    estimates.loc[clear, ["estimate", "ci_lower", "ci_upper"]] = 0.3, 0.2, 0.4
    rewrite(path["estimates"], estimates)
    rewrite(path["verdicts"], read(path["verdicts"]).assign(verdict="strong", **verdict))
    notices = {"mediator": "preSMA", "code": list(warnings), "message": "A warning."}
    rewrite(path["notices"], pd.DataFrame(notices))
    return path["estimates"]


def grade(path):
    return GRADES.index(cma_neuro.load_result(path).evidence)


@pytest.mark.parametrize(
    "path", sorted(REFERENCE.glob("format-[123]/group/*_estimates.tsv")), ids=lambda x: x.parts[-3]
)
def test_the_stored_results_show_no_mediation(path):
    assert cma_neuro.load_result(path).evidence == "none"


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("code", DOUBTS_OF_NC)
def test_a_stored_doubt_keeps_the_top_grade_away(tmp_path, version, code):
    """If this fails for a doubt that you have deleted, name it in `migration.RETIRED_DOUBTS`."""
    result = cma_neuro.load_result(clear_result(tmp_path, version, "nc", [code]))
    assert result.evidence == "shared"
    assert "But " in result.claim


@pytest.mark.parametrize("stored", GRADES)
def test_the_grade_that_was_saved_is_the_highest_possible(tmp_path, stored):
    path = clear_result(tmp_path, 3, "bg", evidence=stored, stands_out=1)
    assert min(GRADES.index(stored), 2) <= grade(path) <= GRADES.index(stored)
    assert "preSMA" in str(cma_neuro.load_result(path))


def test_bg_without_look_alikes_keeps_its_retired_doubt_when_saved_again(tmp_path):
    path = clear_result(tmp_path, 3, "bg", stands_out=1)
    verdicts = only(path.parent, "*desc-cma_verdicts.tsv")
    rewrite(verdicts, read(verdicts).drop(columns=["evidence", "stands_out"]))
    stored = sidecar(path) | {"FormatVersion": 2}
    stored["NumericColumns"]["verdicts"].remove("stands_out")
    path.with_suffix(".json").write_text(json.dumps(stored))

    result = cma_neuro.load_result(path)
    for each in (result, cma_neuro.load_result(result.save(tmp_path / "again"))):
        assert each.evidence == "shared"
        assert "was not compared with the regions most like it" in each.claim


def test_a_result_of_a_retired_method_opens_prints_and_makes_its_report(tmp_path):
    folder = shutil.copytree(REFERENCE / "format-3", tmp_path / "old")
    for path in folder.glob("group/*desc-cma_*"):
        path.write_text(re.sub(r'(?<=[\t"])nc(?=[\t"])', "nc-plain", path.read_text()))
    assert "without its adjustments for real data" in reopened_report(folder, "cma", tmp_path)
    result = cma_neuro.load_result(only(folder, "*desc-cma_estimates.tsv"))
    assert "nc-plain" in result.settings.methods
    assert result.claim in " ".join(str(result).split())
    with pytest.raises(cma_neuro.UsageError, match="no method 'nc-plain'"):
        cma_neuro.fit(result.trials, methods="nc-plain")
