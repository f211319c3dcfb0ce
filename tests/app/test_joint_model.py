"""A joint model from the commands and Nipype, in words and in figures."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

import cma_neuro
from benchmarks import joint as studies
from cma_neuro.cli import fit as table_command
from cma_neuro.errors import UsageError
from cma_neuro.formatting import effects_of, in_words
from cma_neuro.interfaces import FitMediation
from tests.helpers import only, write

NAMES = ["m0", "m1", "m2", "m3"]


def study(**options):
    return studies.simulated(np.random.default_rng(0), **{"shape": (12, 2, 24)} | options)


def fit(table, **options):
    return cma_neuro.fit(table, mediator=NAMES, joint=True, **{"n_boot": 200} | options)


def words_in(figure):
    return [text.get_text() for text in figure.axes[0].texts]


def test_the_app_fits_it_and_reports_it(cli, simulated, analysed, tmp_path):
    output = shutil.copytree(analysed, tmp_path / "output")
    question = ["--treated", "stop", "--control", "go", "--mediator", "preSMA", "rating", "--joint"]
    command = [simulated, output, "group", *question, "--outcome", "M1", "--n-boot", 40]
    outcome = cli(*command, "--name", "cma")
    assert outcome.code == 0
    assert "All together" in outcome.out
    page = only(output, "*_report.html").read_text()
    assert "by preSMA and rating, in one model," in page and "one at a time" not in page
    result = cma_neuro.load_result(only(output, "*_estimates.tsv"))
    assert result.description.methods == ["nc", "kkb"]
    # The analysis that it replaced had one mediator, and leaves none of its tables behind.
    assert not list(output.rglob("*_profile.*"))

    refused = cli(*command, "--methods", "h")
    assert refused.code == 2 and "A joint model cannot be fitted by h" in refused.err


@pytest.mark.usefixtures("undrawn")
def test_the_table_command_and_nipype_give_what_python_does(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = write(tmp_path / "trials.tsv", study(a=studies.A[:2], b=studies.B[:2]))
    options = {"mediator": NAMES[:2], "joint": True, "n_boot": 40}
    expected = cma_neuro.fit(table, **options)
    arguments = ["--mediator", *NAMES[:2], "--joint", "--n-boot", 40]
    assert cli(table, tmp_path / "out", *arguments, main=table_command.main).code == 0
    files = [only(tmp_path / "out", "*_estimates.tsv")]
    files.append(FitMediation(trial_files=table, **options).run().outputs.estimates_file)
    for loaded in map(cma_neuro.load_result, files):
        assert str(loaded) == str(expected)
        pd.testing.assert_frame_equal(
            *(x.joint.select_dtypes("number") for x in (loaded, expected))
        )


def test_the_claim_and_the_diagram_name_the_true_mediators():
    result = fit(study(shape=(20, 2, 60), n_background=60), background="r?*", methods=["bg", "kkb"])
    second = effects_of(result.estimates, "m1", "bg")
    assert re.match(r"[^.]* through each of m0 and m1 survives adjustment [^,.]*\.", result.claim)
    (line,) = re.findall(r"^m1 .*", str(result), re.MULTILINE)
    assert line.endswith(in_words(second["AB_product"]))
    assert not {"specific", "shared"} & set(result.verdicts["evidence"][2:])
    drawn = words_in(result.plot("paths"))
    assert set(NAMES) < set(drawn) and f"b = {in_words(second['B']).split()[0]}" in drawn
    with pytest.raises(UsageError, match="A joint model has no figure 'profile'"):
        result.plot("profile")


def test_what_rests_on_an_unidentified_delta_is_withheld():
    result = fit(study(shape=(80, 3, 40), a_sd=np.array([0.6, 0.6, 0, 0])), methods="nc")
    rows = re.findall(r"^(m\d) +[a-z]+ (.*)", str(result), re.MULTILINE)
    assert {name: cells.count("(") for name, cells in rows} == {"m0": 1, "m1": 2, "m2": 1, "m3": 1}
    assert "through m1 survives" in result.claim and "Together" not in result.claim
    assert result.joint.query("parameter == 'AB_product'")["p_value"].min() > 0.05
    drawn = words_in(result.plot("paths"))
    assert "assuming no confounding (kkb)" in drawn and "?" not in "".join(drawn)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"delta": 0.1}, "Together, assuming δ = 0.1"),
        ({"methods": "kkb", "participant": None}, "Together, assuming no confounding"),
    ],
)
def test_the_summary_follows_the_settings(options, words):
    result = fit(study(shape=(4, 8, 24)), **options)
    assert words in result.claim and "All together" in str(result)


def test_an_outcome_with_two_values_is_worded_in_percentage_points():
    table = study()
    result = fit(table.assign(outcome=1 * (table["outcome"] > 0.5)), methods="kkb")
    total = 100 * result.joint.query("method == 'kkb'")["estimate"].iloc[0]
    shown = re.search(r"they carried (\S+) percentage points", result.claim)
    assert float(shown[1]) == pytest.approx(total, abs=0.5)


def test_it_is_refused_as_the_pilot_of_a_plan():
    with pytest.raises(UsageError, match="the pilot is a map of voxels or a joint model"):
        cma_neuro.plan(fit(study(), methods="kkb", n_boot=0))


def test_a_b_that_differs_by_condition_is_laid_at_its_own_mediator():
    table = study(shape=(30, 2, 60), shared=0)
    table["outcome"] += 0.4 * table["treatment"] * table["m1"]
    notices = fit(table, methods="kkb").notices
    assert list(notices.query("code == 'b_differs'")["mediator"]) == ["m1"]
