"""A moderator reaches the saved tables, the summary and the report, from every way in."""

import html
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cma_neuro import CmaError, DataError, UsageError, fit, load_result
from cma_neuro.cli import fit as fit_command
from cma_neuro.group.findings import Findings
from cma_neuro.interfaces import FitMediation, WriteReport
from cma_neuro.reporting.job import ReportJob
from cma_neuro.reporting.methods import describe_mediation
from cma_neuro.simulate import PAPER, simulate_trials
from tests.helpers import QUESTION, only, read, write


@pytest.fixture(scope="module")
def table():
    trials = simulate_trials(PAPER, 12, 2, 24, n_bystanders=2)
    trials["mediator"] += 4 * trials["treatment"] * (trials["participant"] % 2)
    return trials.assign(
        site=np.where(trials["participant"] % 2, "02", "01"),
        kind=np.resize(["<b>", "$a$", "c"], len(trials)),
        age=20.0 + trials["participant"],
    )


@pytest.mark.parametrize(
    ("moderator", "words", "further"),
    [
        ("site", "(02 minus 01: ", "moderator_levels"),
        ("kind", "any pair of levels", "moderation_pairs"),
        ("age", "(slope: ", "moderation_curve"),
    ],
)
def test_it_is_saved_loaded_told_and_drawn(table, tmp_path, moderator, words, further):
    result = fit(table, moderator=moderator, methods=["nc", "kkb"], n_boot=40)
    loaded = load_result(result.save(tmp_path))
    for name in ("moderation", further):
        pd.testing.assert_frame_equal(loaded.table(name), result.table(name), check_dtype=False)
    text = " ".join(str(loaded).split())
    assert words in text
    assert ("path a differs (" in text) == (moderator == "site")
    assert len(loaded.plot("moderation").axes) == 3


@pytest.mark.parametrize(
    ("moderator", "how", "adjusted"),
    [
        ("site", "for each of its levels (01, 02)", False),
        ("age", "The runs' coefficients were regressed on it", False),
        ("speed", "It entered each run's regressions with its products", True),
    ],
)
def test_the_methods_text_says_how_it_was_fitted(table, moderator, how, adjusted):
    table = table.assign(speed=np.random.default_rng(7).normal(size=len(table)))
    text = describe_mediation(Findings(fit(table, moderator=moderator, methods="kkb")))
    assert how in text and ("adjusted for it within runs" in text) == adjusted
    assert ("at the moderator's mean" in text) == (moderator != "site")


def test_three_levels_are_said_to_differ_only_in_the_pairs_that_do():
    trials = simulate_trials(replace(PAPER, psi2=(0.01,) * 3, lambda2=(0.01,) * 3), 30, 2, 40)
    third = trials["participant"] % 3
    trials["site"] = np.array(["a", "b", "c"])[third]
    trials["mediator"] += 4 * trials["treatment"] * (third == 2)
    text = " ".join(str(fit(trials, moderator="site", methods="kkb")).split())
    said = text.partition("path a differs for ")[2].partition(". ")[0]
    assert [pair in said for pair in ("c - a", "c - b", "b - a")] == [True, True, False]


@pytest.mark.parametrize(
    ("levels", "problem"),
    [(["slope", "other"], "'other', 'slope'"), (list("abcdefghijklmnop"), "has 16 levels")],
)
def test_levels_that_could_not_be_reported_are_refused(table, levels, problem):
    with pytest.raises(CmaError, match=problem):
        fit(table.assign(kind=np.resize(levels, len(table))), moderator="kind")


@pytest.mark.parametrize("is_top", [False, True])
def test_a_search_says_which_candidate_lacks_a_level(table, tmp_path, is_top):
    noise = pd.Series(np.random.default_rng(7).normal(size=len(table)))
    patchy, whole = (table["mediator"], noise) if is_top else (noise, table["mediator"])
    table = table.drop(columns=["age", "bystander1", "bystander2"]).assign(
        mediator=whole, patchy=patchy.mask(table["site"] == "01")
    )
    result = fit(table, mediator="all", moderator="site", methods="kkb", n_boot=0)
    assert (result.description.mediators[0] == "patchy") == is_top
    assert any("patchy was not searched for a moderated" in x for x in result.warnings)
    assert any("Some levels of site have few participants" in x for x in result.warnings)
    assert "patchy" in set(result.estimates["mediator"]) - set(result.moderation["mediator"])
    with pytest.raises(UsageError, match="needs patchy to be fitted with a moderator"):
        result.plot("moderation", "patchy")
    page = ReportJob(result.save(tmp_path), tmp_path).run().read_text(encoding="utf-8")
    assert "Of 1 candidate, and at a false discovery rate" in page


def test_a_search_goes_on_if_the_top_candidate_has_too_few_trials_for_parts(table):
    noise = np.random.default_rng(7).normal(size=len(table))
    table = table.drop(columns=["age", "site", "bystander1", "bystander2"]).assign(
        mediator=noise,
        sparse=table["mediator"].where(np.arange(len(table)) % 24 < 12),
        outcome=table["outcome"] + 5 * table["mediator"],
    )
    result = fit(table, mediator="all", moderator="kind", methods="kkb", n_boot=0)
    assert result.description.mediators[0] == "sparse"
    assert set(result.moderation["mediator"]) == {"mediator"}


@pytest.mark.parametrize(
    ("levels", "words"),
    [
        (["a"] * 48 + ["b"] * 528, "the level 'a' of the moderator 'kind' has usable trials"),
        (list("abcdef"), "the moderator 'kind' leaves no part of a run"),
    ],
)
def test_a_search_is_refused_if_no_candidate_can_be_moderated(table, levels, words):
    table = table.drop(columns="age").assign(kind=np.resize(levels, len(table)))
    with pytest.raises(DataError, match=words):
        fit(table, mediator="all", moderator="kind", methods="kkb", n_boot=0)


def test_without_a_moderator_nothing_of_one_remains(table, tmp_path):
    fit(table, moderator="site", methods="kkb", n_boot=0).save(tmp_path)
    result = load_result(fit(table, methods="kkb", n_boot=0).save(tmp_path, "cma"))
    assert not list(tmp_path.rglob("*moderat*"))
    with pytest.raises(UsageError, match="moderator"):
        result.plot("moderation")


def test_a_search_names_where_it_differs(table):
    result = fit(table.drop(columns="age"), mediator="all", moderator="site", n_boot=0)
    text = " ".join(str(result).split())
    assert "Of 3 candidates" in text
    assert "path a differs with site in 1 (mediator)" in text


def test_the_table_command_and_nipype_agree(table, tmp_path, cli, monkeypatch):
    path = write(tmp_path / "trials.tsv", table)
    options = ["--moderator", "kind", "--methods", "kkb", "--n-boot", "40"]
    assert cli(path, tmp_path / "out", *options, main=fit_command.main).code == 0
    page = only(tmp_path / "out", "*report.html").read_text(encoding="utf-8")
    assert "kind, which varied between trials, was examined as a moderator" in page
    assert html.escape("<b> (12") in page
    assert "<b> (12" not in page
    assert only(tmp_path / "out", "*moderation*.svg").stat().st_size

    monkeypatch.chdir(tmp_path)
    node = FitMediation(trial_files=[path], moderator="kind", methods=["kkb"], n_boot=40)
    found = load_result(node.run().outputs.estimates_file).moderation
    pd.testing.assert_frame_equal(
        found, read(only(tmp_path / "out", "*_moderation.tsv")), check_dtype=False
    )


def test_the_app_takes_it_from_participants_tsv(study, analysed, tmp_path, cli, monkeypatch):
    monkeypatch.setattr(WriteReport, "compute", lambda self: {})  # figures are slow
    labels = [f"sub-0{number}" for number in range(1, 6)]
    ages = pd.DataFrame({"participant_id": labels, "age": [20, 31, 45, 52, 67]})
    write(study / "participants.tsv", ages)
    options = [*QUESTION, "--methods", "kkb", "--moderator", "age"]
    assert cli(study, shutil.copytree(analysed, tmp_path / "out"), "group", *options).code == 0
    result = load_result(only(tmp_path / "out", "*cma2_estimates.tsv"))
    runs = result.runs.assign(age=np.repeat(ages["age"].to_numpy(), 2))
    slope = result.moderation.query("parameter == 'A'")["estimate"].item()
    assert slope == pytest.approx(np.polyfit(runs["age"], runs["A"], 1)[0], rel=1e-4)
