"""Several mediators in one model: the numbers, the verdicts and the refusals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import cma_neuro
from benchmarks import joint as studies
from cma_neuro.errors import DataError, UsageError
from tests.mediation.slow_design import design_columns

#: m2 follows m0, and neither it nor m3 affects the outcome.
NAMES = ["m0", "m1", "m2", "m3"]
INDIRECT = studies.A * studies.B


def study(seed=0, **options):
    return studies.simulated(np.random.default_rng(seed), **{"shape": (12, 2, 24)} | options)


def fit(table, mediator=NAMES, **options):
    return cma_neuro.fit(table, mediator=mediator, joint=True, **{"n_boot": 200} | options)


def values(result, method, parameter, column="estimate"):
    rows = result.estimates.query("method == @method and parameter == @parameter")
    return rows.set_index("mediator")[column]


def codes(result):
    return set(result.notices["code"])


def test_kkb_is_the_mean_of_each_runs_multiple_regressions():
    table = study(shape=(6, 2, 24)).assign(motion=lambda x: np.sin(x.index) + 0.3 * x["m1"])
    table.loc[[3, 50], "m2"] = np.nan  # costs those trials for every mediator
    result = fit(table, methods="kkb", covariates="motion")
    runs = []
    for _, run in table.groupby(["participant", "run"]):
        design = design_columns(run, run["m2"].notna().to_numpy(), ["motion"])
        runs.append(dict(run.dropna(), design=design))

    def slopes(formula):
        return pd.DataFrame(
            [smf.ols(f"{formula} + motion + design", run).fit().params for run in runs]
        )

    full = slopes("outcome ~ treatment + m0 + m1 + m2 + m3")
    a = pd.DataFrame({name: slopes(f"{name} ~ treatment")["treatment"] for name in NAMES})
    expected = {
        "A": a.mean(),
        "B": full[NAMES].mean(),
        "C": full["treatment"].mean(),
        "C_total": slopes("outcome ~ treatment")["treatment"].mean(),
        "AB_product": a.mean() * full[NAMES].mean(),
        "AB_difference": (a * full[NAMES]).mean(),
    }
    for parameter, value in expected.items():
        np.testing.assert_allclose(values(result, "kkb", parameter), value, atol=1e-10)
    terms = result.joint.query("parameter == 'AB_product'").set_index("term")["estimate"]
    assert len(terms) == 7
    assert terms["sum"] == pytest.approx(expected["AB_product"].sum())
    assert terms["m1 - m3"] == pytest.approx(
        expected["AB_product"]["m1"] - expected["AB_product"]["m3"]
    )

    # The other tables hold the same model's numbers.
    own = result.runs.query("mediator == 'm2'")
    np.testing.assert_allclose(own[["B", "C_kkb"]], full[["m2", "treatment"]], atol=1e-10)
    curve = result.sensitivity.query("abs(delta) < 1e-9").set_index(["mediator", "parameter"])
    estimates = result.estimates.set_index(["mediator", "parameter"]).loc[curve.index]
    bounds = ["estimate", "ci_lower", "ci_upper"]
    np.testing.assert_allclose(curve[bounds], estimates[bounds], atol=1e-10)
    assert not {"profile", "diagnostics", "leave_one_out"} & set(result.table_names)


def test_a_sums_interval_comes_from_the_same_replicates():
    result = fit(study(), methods="kkb", bootstrap="participant")
    n = result.description.n_participants
    each = (n / (n - 1)) ** 0.5 * result.bootstrap.pivot(
        index="replicate", columns="mediator", values="AB_product"
    )
    errors = result.joint.query("parameter == 'AB_product'").set_index("term")["se"]
    assert errors["sum"] == pytest.approx(each.sum(axis=1).std())
    assert errors["m0 - m2"] == pytest.approx((each["m0"] - each["m2"]).std())


@pytest.mark.parametrize(
    "nuisance", [{}, {"fading": 0.3}, {"block_length": 10, "autocorrelation": 0.4}]
)
def test_nc_finds_the_paths_under_confounding(nuisance):
    result = fit(study(shape=(500, 3, 60), **nuisance), n_boot=100)
    error, se = values(result, "nc", "B") - studies.B, values(result, "nc", "B", "se")
    assert (abs(error) < 3 * se).all() and (se < 0.07).all()
    assert abs(error.sum()) < 0.15
    assert values(result, "kkb", "B").sum() - studies.B.sum() > 0.4


def test_nc_takes_out_a_gain_that_the_background_shows():
    table = study(shape=(150, 2, 30), gain=0.45, n_background=25, a_sd=0.4)
    table["outcome"] += table.filter(regex=r"^r\d").mean(axis=1) * 2  # a C that the gain scales
    plain, adjusted = (
        values(fit(table, methods="nc", n_boot=0, background=x), "nc", "B").sum() - studies.B.sum()
        for x in ("none", "r?*")
    )
    assert abs(adjusted) < 0.2 < 0.4 < plain


def test_bg_gives_a_follower_nothing_though_alone_it_seems_to_mediate():
    table = study(shape=(20, 2, 60), n_background=60)
    joint = fit(table, background="r?*")
    alone = cma_neuro.fit(table, mediator="m2", methods="bg", background="r?*", n_boot=200)
    assert joint.description.methods == ["nc", "kkb", "quiet", "bg"]
    np.testing.assert_allclose(values(joint, "bg", "B"), studies.B, atol=0.06)
    assert (
        values(joint, "bg", "B", "ci_lower")["m2"] < 0 < values(alone, "bg", "B", "ci_lower")["m2"]
    )
    # What is given to the follower in error is taken from its leader, and from no other.
    errors = joint.joint.query("method == 'bg' and parameter == 'AB_product'").set_index("term")
    apart = values(joint, "bg", "AB_product", "se")
    assert errors.loc["m0 - m2", "se"] > 1.1 * np.hypot(apart["m0"], apart["m2"])
    assert errors.loc["m1 - m3", "se"] == pytest.approx(np.hypot(apart["m1"], apart["m3"]), rel=0.1)
    assert joint.background["z_AB"].isna().all()


def test_paths_planted_in_real_betas_come_back(public_data):
    results = [
        fit(studies.planted(np.random.default_rng(seed), 100), methods="bg", background="r[LR]H*")
        for seed in range(5)
    ]
    found = np.array([values(result, "bg", "AB_product") for result in results])
    np.testing.assert_allclose(np.median(found, axis=0), INDIRECT, atol=0.07)


def test_the_order_and_units_of_the_mediators_change_nothing():
    table = study(shape=(16, 2, 40), n_background=45)
    first = fit(table, background="r?*")
    second = fit(table.assign(m1=table["m1"] * 1e4), NAMES[::-1], background="r?*")
    for method in ("nc", "bg", "kkb"):
        for column in ("estimate", "ci_lower"):
            one, other = (values(x, method, "AB_product", column) for x in (first, second))
            np.testing.assert_allclose(one, other[NAMES], atol=1e-6)
    assert list(first.verdicts["verdict"]) == list(second.verdicts["verdict"])[::-1]


def test_a_verdict_needs_a_response_that_varies_by_itself():
    """m2's A varies only as m0's does, and m3's not at all. Alone, m0 and m2 are identified."""
    table = study(shape=(80, 3, 40), a_sd=np.array([0.6, 0.6, 0, 0]))
    result = fit(table)
    assert list(result.verdicts["verdict"]) == ["none", "strong", "none", "none"]
    assert cma_neuro.fit(table, mediator="m2", methods="nc").identification.verdict == "strong"
    (message,) = result.notices.query("code == 'responses_alike'")["message"]
    assert "m0, m2," in message and "m3" not in message


def test_mediators_too_alike_are_named():
    table = study()
    assert "mediators_alike" not in codes(fit(table, ["m0", "m1", "m3"]))
    table["m3"] = table["m1"] + 0.1 * np.sin(table.index)
    alike = fit(table).notices.query("code == 'mediators_alike'").set_index("mediator")["message"]
    assert list(alike.index) == ["m1", "m3"] and alike["m1"].startswith("m1 is too like m3 to")
    with pytest.raises(DataError, match="mediators m0, m1, m3 cannot be told apart"):
        fit(table.assign(m3=table["m0"] - 2 * table["m1"] + table["treatment"]))


def test_a_run_that_one_mediator_cannot_use_is_left_out_for_all():
    table = study()
    lost = (table["participant"] == 3) & (table["run"] == 1)
    result = fit(table.assign(m2=table["m2"].mask(lost, 1.0)), n_boot=0)
    expected = fit(table[~lost], n_boot=0)
    np.testing.assert_allclose(
        result.estimates["estimate"], expected.estimates["estimate"], atol=1e-6
    )
    assert sum("Left out 1 run of 24: a mediator is constant" in x for x in result.warnings) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["nc", "h", "ts"]}, "cannot be fitted by h, ts: only nc, quiet, bg, kkb"),
        ({"mediator": "m0"}, "2 to 12 mediators by name, not 1"),
        ({"mediator": "all"}, "not a search"),
        ({"moderator": "run"}, "A joint model takes no moderator"),
        ({"bootstrap": "wild"}, "Leave out the wild bootstrap"),
    ],
)
def test_what_a_joint_model_cannot_do_is_refused(options, message):
    with pytest.raises(UsageError, match=message):
        fit(study(), **options)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (study(shape=(12, 2, 8)), "needs runs of at least 9 usable trials, and the longest has 8"),
        (study(shape=(1, 1, 40)), "there is one usable run"),
        (study().assign(m1=np.nan), "'m1' has a value on 0 trials"),
        (study().assign(m2=1.0), "the mediator 'm2' does not vary"),
        (study(shape=(2, 2, 24)), "use the methods kkb"),
    ],
)
def test_data_that_cannot_hold_the_model_are_refused(table, message):
    with pytest.raises(DataError, match=message):
        fit(table, methods=["nc", "kkb"])
