"""What was read, in a dry run and in the report."""

import re
import shutil

import nibabel as nib
import numpy as np
import pytest

from cma_neuro import fit, load_result
from cma_neuro.cli import app
from cma_neuro.cli import fit as fit_command
from tests.helpers import QUESTION, all_betas, atlas_of, contents, only, read, write
from tests.inputs.trial_table import QUICK, trial_table


def has_line(text, *cells):
    return re.search(r"^ *" + " +".join(re.escape(str(x)) for x in cells), text, re.MULTILINE)


def test_the_table_counts_what_pandas_counts():
    table = trial_table().drop(index=range(4))
    table["kind"] = np.resize(["go", "stop", "go", "rest"], len(table))
    table.loc[[8, 9], "outcome"] = -99
    question = {"treatment": "kind", "treated": "stop", "control": "go", "missing_values": -99}
    rows = fit(table, **question, **QUICK).inputs.set_index(["section", "name"])
    numbers = rows[["n", "minimum", "median", "maximum"]]
    assert numbers.loc["sample", "n"].to_dict() == {"participants": 8, "runs": 16, "trials": 380}
    assert numbers.loc[("sample", "trials")].tolist() == [380, 20, 24, 24]
    assert rows.loc["conditions", "n"].to_dict() == table["kind"].value_counts().to_dict()
    assert rows.loc["conditions", "note"].dropna().to_dict() == {"go": "control", "stop": "treated"}
    assert sorted(rows.loc["left out", "n"]) == [2, 95]
    assert rows.loc[("declared missing", "-99"), "n"] == 2
    known = table["outcome"].drop([8, 9]).agg(["count", "min", "median", "max"])
    assert numbers.loc[("columns", "outcome")].tolist() == known.tolist()


def test_a_column_of_lists_is_only_named():
    table = trial_table()
    table["keys"] = [["left"]] * len(table)
    rows = fit(table, missing_values=-99, **QUICK).inputs.set_index("name")
    assert rows.loc["not shown", "note"].endswith("keys")


def test_a_dry_run_of_a_table_shows_it_then_stops_and_writes_nothing(cli, tmp_path):
    table = trial_table()
    table.loc[::40, "outcome"] = -99
    arguments = [write(tmp_path / "trials.tsv", table), tmp_path / "out", "--dry-run"]
    code, out, err = cli(*arguments, main=fit_command.main)
    assert code == 65 and has_line(out, "participants", 8) and has_line(out, "outcome", 384, "−99")
    assert "--accept odd_values" in err and "Would fit" not in out
    code, out, _ = cli(*arguments, "--accept", "odd_values", main=fit_command.main)
    assert code == 0
    assert "Warning: The outcome 'outcome' is -99 in 10 trials" in out and "Would fit" in out
    assert cli(*arguments, "--mediator", "medator", main=fit_command.main).code == 2
    assert [path.name for path in tmp_path.iterdir()] == ["trials.tsv"]


@pytest.mark.parametrize("level", ["participant", "all"])
def test_a_dry_run_of_a_study_reads_no_series(cli, study, tmp_path, monkeypatch, level):
    monkeypatch.delattr("cma_neuro.first_level.region_series.extract_series")
    path = only(study / "sub-01", "*run-1_events.tsv")
    events = read(path)
    events.loc[events.index[-1], "onset"] = 9000
    write(path, events)
    before = contents(study)
    code, out, _ = cli(
        study, tmp_path / "out", level, "--atlas", atlas_of(study), *QUESTION, "--dry-run"
    )
    n_stops = sum(
        (read(x)["trial_type"] == "stop").sum() for x in study.glob("sub-*/*/*_events.tsv")
    )
    n_voxels = int(np.sum(nib.load(atlas_of(study)).get_fdata() == 1))
    assert code == 0 and has_line(out, "runs", 10, 2) and has_line(out, "stop", n_stops)
    assert has_line(out, "preSMA", 10, n_voxels) and not has_line(out, "preSMA", 299)
    assert re.search(r"Left out +rows\n  \D+ 1\n", out)
    assert ("299 trials" in out) == (level == "all")
    assert contents(study) == before and not (tmp_path / "out").exists()


def test_a_comparison_of_what_is_yet_to_be_estimated_waits_for_it(cli, study, tmp_path):
    arguments = [study, tmp_path / "out", "all", "--atlas", atlas_of(study), *QUESTION, "--dry-run"]
    code, out, _ = cli(*arguments, "--where", "trial_observed == 1", "M1 > 0", "trial <= 20")
    assert code == 0 and "in 200 trials" in out


def test_a_dry_run_refuses_or_skips_what_the_real_one_would(cli, study, tmp_path):
    only(study / "sub-02", "*run-1_events.tsv").write_text("onset\tduration\nsoon\t1\n")
    arguments = [study, tmp_path / "out", "participant", "--atlas", atlas_of(study), "--dry-run"]
    assert cli(*arguments).code == 65
    assert "Would skip sub-02_task-stop_run-1" in cli(*arguments, "--skip-bad-runs").out


def test_the_report_shows_what_the_dry_run_does(cli, simulated, analysed, tmp_path):
    output = shutil.copytree(analysed, tmp_path / "out")
    out = cli(simulated, output, "group", *QUESTION, "--dry-run").out
    assert contents(output) == contents(analysed)
    saved = load_result(only(output, "*_estimates.tsv")).inputs.set_index(["section", "name"])
    highest = all_betas(output)["M1"].max()
    assert saved.loc[("columns", "M1"), "maximum"] == pytest.approx(highest)
    page = only(output, "*_report.html").read_text().partition('id="inputs"')[2].partition("<h2")[0]
    words = " ".join(re.sub("<.*?>", " ", page).split())
    shown = out.partition("\n\nWarning")[0].partition("\n\nWould")[0].removeprefix("What was read")
    assert f"{highest:.3g}" in shown and " ".join(shown.split()) in words


@pytest.mark.parametrize(
    "flag", ["--skip_bids_validator", "--skip-bids-validator", "--skip_bids_validation"]
)
def test_the_flags_of_wrappers_are_accepted(flag):
    given = app.PARSER.options(
        ["bids", "out", "group", flag, "--work_dir=my_work", "--task", "a_b"]
    )
    assert given["work_dir"].name == "my_work" and given["task"] == "a_b"
