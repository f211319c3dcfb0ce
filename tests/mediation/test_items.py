"""Stimuli as a sample from their population."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.items import trials
from cma_neuro import DataError, fit, load_result
from cma_neuro.interfaces import FitMediation
from tests.helpers import write
from tests.mediation.voxel_maps import map_columns


def rows_of(table, **options):
    estimates = fit(table, **{"methods": "kkb"} | options).estimates
    return estimates.query("mediator == 'mediator' and method == 'kkb'").set_index("parameter")


def test_the_error_of_a_is_that_of_the_analysis_of_variance_with_two_random_factors():
    table = trials(0).drop(columns="run")
    cells = table.pivot(index="participant", columns="stim_file", values="mediator").to_numpy()
    cells = cells.reshape(24, 16, 2)  # participant, stimulus, condition
    of_people, of_stimuli = cells.mean(axis=1, keepdims=True), cells.mean(axis=0)
    rest = cells - of_people - of_stimuli + cells.mean(axis=(0, 1))
    variance = (
        np.diff(of_people).var(ddof=1) / 24
        + of_stimuli.var(axis=0, ddof=1).sum() / 16
        - 2 * np.square(rest).sum() / (23 * 30) / (24 * 16)
    )
    found, fixed = rows_of(table).loc["A"], rows_of(table, items="none").loc["A"]
    assert found["estimate"] == pytest.approx(fixed["estimate"])
    assert found["se"] == pytest.approx(np.sqrt(variance), rel=0.01)
    assert found["se"] > 1.5 * fixed["se"]


@pytest.mark.parametrize("name", ["stim_file", "Stimulus"])
@pytest.mark.parametrize("design", [{}, {"n_stimuli": 100, "n_seen": 32}, {"crossed": True}])
def test_what_a_stimulus_does_to_both_is_no_b(name, design):
    table = trials(1, b=0, spread=1, on_outcome=1, **design).rename(columns={"stim_file": name})
    assert rows_of(table, items="none").loc["B", "estimate"] > 0.3
    assert rows_of(table).loc["B", "estimate"] == pytest.approx(0, abs=0.1)
    assert fit(table, methods="kkb").description.items == name


@pytest.fixture
def with_regions():
    table = trials(2, on_outcome=1)
    rng = np.random.default_rng(0)
    regions = rng.normal(size=(len(table), 42)) + rng.normal(0, 0.5, (32, 42))[table["stim_file"]]
    return table.join(pd.DataFrame(regions).add_prefix("region"))


@pytest.mark.parametrize("gaps", [False, True])
def test_a_search_agrees_with_the_named_mediator(with_regions, gaps):
    table = with_regions.iloc[:, :9].copy()
    table.loc[table.index % 50 < gaps, "mediator"] = np.nan
    named, searched = rows_of(table), rows_of(table, mediator="all")
    columns = ["estimate", "se", "ci_lower", "ci_upper", "p_value"]
    pd.testing.assert_frame_equal(searched[columns], named[columns], rtol=1e-6)


def test_every_method_and_the_sensitivity_curve_have_the_wider_error(with_regions):
    result = fit(with_regions, background="region*")
    errors = result.estimates.query("parameter == 'A'").set_index("method")["se"]
    assert set(errors.index) == {"nc", "kkb", "quiet", "bg"}
    assert errors.min() > 1.5 * rows_of(with_regions, items="none").loc["A", "se"]
    curve = result.sensitivity.query("abs(delta) < 1e-9").set_index("parameter")
    kkb = result.estimates.query("method == 'kkb'").set_index("parameter")
    assert curve.loc["AB_product", "ci_lower"] == pytest.approx(kkb.loc["AB_product", "ci_lower"])


def test_a_joint_model_has_the_stimuli_in_its_sum(with_regions):
    table = with_regions.eval("outcome = outcome + 0.5 * region0")
    question = {"mediator": ["mediator", "region0"], "joint": True, "methods": "kkb"}
    results = [fit(table, items=items, **question) for items in (None, "none")]
    found, fixed = (x.joint.query("term == 'sum'")["se"].iloc[0] for x in results)
    assert found > 1.5 * fixed
    alone = rows_of(table).loc["A", ["estimate", "se"]]
    assert list(rows_of(table, **question).loc["A", alone.index]) == pytest.approx(alone, rel=0.02)


@pytest.mark.parametrize("stimuli", ["treatment", "100 * participant + stim_file"])
def test_stimuli_that_are_the_conditions_or_nobody_else_s_change_nothing(stimuli):
    table = trials(3).eval(f"stim_file = {stimuli}")
    pd.testing.assert_frame_equal(rows_of(table), rows_of(table, items="none"))
    with pytest.raises(DataError, match="several stimuli that participants share"):
        fit(table, items="stim_file")


@pytest.mark.parametrize(
    ("change", "options", "reason"),
    [
        ("group = participant % 2", {"moderator": "group"}, "moderator"),
        ("mediator = sin(stim_file)", {}, "one value for each stimulus"),
    ],
)
def test_an_analysis_that_cannot_sample_them_says_so(change, options, reason):
    table = trials(4).eval(change)
    with pytest.raises(DataError, match=reason):
        fit(table, items="stim_file", **options)
    notices = fit(table, methods="kkb", **options).notices.set_index("code")
    assert reason in notices.loc["fixed_items", "message"]


@pytest.mark.parametrize("apart", [0, 1])
def test_groups_of_people_are_warned_only_of_stimuli_that_one_group_saw(apart):
    table = trials(4).eval("treatment = participant % 2")
    table["stim_file"] += 100 * apart * table["treatment"]
    assert ("fixed_items" in set(fit(table).notices["code"])) == apart


def test_a_voxel_map_agrees_with_the_named_mediator(with_regions):
    columns = ["mediator", "region0", "region1"]
    table = with_regions.iloc[:, :8]
    mapped = map_columns(table, columns, columns[1:], mediator="voxels", methods=["kkb"]).estimates
    found = mapped.query("mediator == 'mediator'").set_index("parameter")
    numbers = ["estimate", "se", "ci_lower", "ci_upper"]
    np.testing.assert_allclose(found[numbers], rows_of(table)[numbers], rtol=1e-3, atol=1e-4)


def test_an_interface_takes_the_column_and_the_comparisons(tmp_path):
    table = trials(5).rename(columns={"stim_file": "picture"})
    question = {"items": "picture", "where": ["picture < 30"], "methods": "kkb"}
    step = FitMediation(trial_files=write(tmp_path / "trials.tsv", table), **question)
    result = load_result(step.run(cwd=tmp_path).outputs.estimates_file)
    assert (result.description.items, result.description.n_trials) == ("picture", 24 * 30)
