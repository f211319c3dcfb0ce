"""The proportion mediated, the standardised effects and each participant's paths."""

import numpy as np
import pandas as pd
import pytest

import cma_neuro


def make_trials(n_people=24, n_trials=40, direct=0.4, seed=0):
    rng = np.random.default_rng(seed)
    n = n_people * n_trials
    z, other = rng.integers(0, 2, n), rng.normal(size=n)
    m = 0.8 * z + 0.5 * other + rng.normal(size=n)
    y = 0.5 * m + direct * z + rng.normal(size=n)
    people = np.repeat(np.arange(n_people), n_trials)
    return pd.DataFrame({"participant": people, "z": z, "m": 3 * m, "other": other, "y": 7 * y})


def fit(table, **options):
    question = {"treatment": "z", "mediator": "m", "outcome": "y", "methods": "kkb"}
    return cma_neuro.fit(table, **question | options)


def rows_of(result):
    return result.estimates.query("mediator == 'm'").set_index("parameter")


@pytest.mark.parametrize("sign", [1, -1])
def test_the_proportion_has_fiellers_interval(sign):
    table = make_trials().eval(f"y = y * {sign}")
    result = fit(table)
    people, share = result.participants, rows_of(result).loc["proportion"]
    draws = np.random.default_rng(0).integers(24, size=(20_000, 24))
    a, b, total = (people[name].to_numpy()[draws].mean(axis=1) for name in ("A", "B", "C_total"))
    assert share["estimate"] == pytest.approx(
        people.A.mean() * people.B.mean() / people.C_total.mean()
    )
    assert share["se"] == pytest.approx(np.std(a * b / total), rel=0.1)
    limits = np.quantile(a * b / total, [0.025, 0.975])
    assert list(share[["ci_lower", "ci_upper"]]) == pytest.approx(limits, abs=0.025)


def test_one_run_has_the_error_of_the_proportion_that_repeated_studies_show():
    share = rows_of(fit(make_trials(1, 4000), methods="bk")).loc["proportion"]
    repeated = []
    for seed in range(300):
        table = make_trials(1, 4000, seed=seed)
        total, direct = (
            np.linalg.lstsq(table[names].assign(one=1), table["y"])[0][0]
            for names in (["z"], ["z", "m"])
        )
        repeated.append(1 - direct / total)
    assert share["se"] == pytest.approx(np.std(repeated), rel=0.2)


def test_there_is_no_proportion_of_a_total_that_may_be_zero():
    assert "proportion" not in rows_of(fit(make_trials(direct=-0.4))).index


@pytest.mark.parametrize(
    "options", [{}, {"mediator": "all"}, {"mediator": ["other", "m"], "joint": True}]
)
@pytest.mark.parametrize("is_dose", [False, True])
def test_standardised_effects_are_those_of_scaled_columns(options, is_dose):
    table = make_trials()
    table["z"] += is_dose * table["other"].round()
    names = ["m", "y", "z"] if is_dose else ["m", "y"]
    design = {"macc_compatible": True}  # so that nothing but the mean is taken out
    scaled = table.copy()
    scaled[names] /= table.groupby("participant")[names].var().mean() ** 0.5
    paths = ["A", "B", "C", "C_total", "AB_product"]
    found, expected = (rows_of(fit(x, **options, **design)).loc[paths] for x in (table, scaled))
    np.testing.assert_allclose(found["standardised"], expected["estimate"])


def test_each_participant_has_their_own_least_squares_paths():
    table = make_trials()
    row, own = fit(table).participants.iloc[5], table.query("participant == 5")
    direct, b, _ = np.linalg.lstsq(own[["z", "m"]].assign(one=1), own["y"])[0]
    a = np.polyfit(own["z"], own["m"], 1)[0]
    assert list(row[["n_trials", "A", "B", "C", "AB_product"]]) == pytest.approx(
        [40, a, b, direct, a * b]
    )


def test_the_pain_data_give_the_numbers_of_one_line_for_each_person(public_data):
    table = pd.read_table(public_data / "botvinik2024" / "trials.tsv")
    slopes = [
        np.linalg.lstsq(own[["nps", "hot"]].assign(one=1), own["rating"])[0][0]
        for _, own in table.groupby("participant")
    ]
    question = {"treatment": "hot", "mediator": "nps", "outcome": "rating"}
    theirs = fit(table, run=None, macc_compatible=True, **question).estimates
    assert theirs.query("parameter == 'B'")["estimate"].item() == pytest.approx(np.mean(slopes))
