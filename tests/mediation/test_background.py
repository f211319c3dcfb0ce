"""The method bg, against a regression for each participant and against planted truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import cma_neuro
from cma_neuro import DataError, UsageError
from cma_neuro.group.analysis import analyse
from cma_neuro.regions.geometry import Geometry
from cma_neuro.regions.images import Grid
from cma_neuro.settings import MediationSettings
from cma_neuro.simulate import Population, simulate_trials
from tests.helpers import read, values

#: A is the same in every run, so nothing but the background can tell B from confounding.
STEADY = Population(0.5, 0.3, 0.3, 0.45, (0, 0.01, 0.02), (0, 0.01, 0.02), (1, 1), 0.5)
REGIONS = [f"region{number}" for number in range(1, 46)]


@pytest.fixture(scope="module")
def trials():
    return simulate_trials(STEADY, 16, 3, 40, n_background=45, seed=1)


def fit(trials, **options):
    return cma_neuro.fit(trials, **{"background": "region*", "methods": ["bg", "kkb"]} | options)


def rows(result, method="bg"):
    return result.estimates.query("method == @method").set_index("parameter")


def slow_slopes(trials, region):
    """Of the outcome on `region`, with the mediator and the scores of the other regions."""
    columns = [*REGIONS, "mediator", "outcome"]
    residuals = trials.groupby(["participant", "run"], group_keys=False).apply(
        lambda run: sm.OLS(run[columns], sm.add_constant(run["treatment"])).fit().resid,
        include_groups=False,
    )
    people = [table for _, table in residuals.groupby(trials["participant"])]
    weights = np.linalg.eigh(sum(table[REGIONS].corr() for table in people))[1][:, -13:]
    weights[np.array(REGIONS) == region] = 0
    for table in people:
        scores = (table[REGIONS] / table[REGIONS].std()).to_numpy() @ weights
        model = np.column_stack([table[list(dict.fromkeys([region, "mediator"]))], scores])
        slope = sm.OLS(table["outcome"].to_numpy(), model).fit().params[0]
        yield slope, slope * table[region].std() / table["outcome"].std()


def test_b_and_the_controls_are_regressions_on_the_background_s_scores(trials):
    result = fit(trials, n_boot=0)
    raw, _ = np.mean(list(slow_slopes(trials, "mediator")), axis=0)
    assert values(result, "bg")["B"] == pytest.approx(raw)
    _, standardised = np.mean(list(slow_slopes(trials, "region7")), axis=0)
    assert result.background.set_index("region").loc["region7", "slope"] == pytest.approx(
        standardised
    )


def test_bg_finds_the_planted_b_where_kkb_does_not_and_lies_on_the_sensitivity_curve(trials):
    result = fit(trials)
    bg, kkb = rows(result), rows(result, "kkb")
    assert bg.loc["B", "ci_lower"] < STEADY.B < bg.loc["B", "ci_upper"] < kkb.loc["B", "ci_lower"]
    assert bg.loc["B", "ci_upper"] - bg.loc["B", "ci_lower"] < 0.3
    pd.testing.assert_frame_equal(
        *(x.loc[["A", "C_total"]].drop(columns="method") for x in (bg, kkb))
    )
    assumed = cma_neuro.fit(trials, methods="ts", delta=bg.loc["delta", "estimate"], n_boot=0)
    assert list(values(assumed, "ts")) == pytest.approx(list(bg["estimate"]))
    assert bg.loc["B", "p_value"] < 1e-3  # far below one in the number of controls


def test_the_interval_is_the_estimate_less_the_controls_errors():
    # With B the same for everyone, the controls show all of the error.
    fixed = replace(STEADY, psi2=(0, 0, 0), lambda2=(0, 0, 0))
    result = fit(simulate_trials(fixed, 30, 2, 60, n_background=120, seed=3))
    b, controls = rows(result).loc["B"], result.background["B"][1:]
    expected = stats.t.interval(
        0.95, 6, b["estimate"] - controls.median(), stats.iqr(controls, scale="normal")
    )
    assert [b["ci_lower"], b["ci_upper"]] == pytest.approx(expected, abs=0.1 * np.ptp(expected))


def test_units_row_order_and_gaps_in_the_background_hardly_matter(trials):
    expected = rows(fit(trials, n_boot=200))
    rescaled = trials.sample(frac=1, random_state=0).assign(
        region3=lambda x: 1e4 * x["region3"] + 7
    )
    pd.testing.assert_frame_equal(rows(fit(rescaled, n_boot=200)), expected, atol=1e-6)

    holed = trials.assign(region1=np.nan, region2=1.0, region3=2 * trials["outcome"])
    holed.loc[holed["participant"] == 2, "region4"] = np.nan
    holed.loc[::9, "region5"] = np.nan
    result = fit(holed, n_boot=200)
    assert values(result, "bg")["B"] == pytest.approx(expected.loc["B", "estimate"], abs=0.02)
    assert "missing or constant in many trials: region1, region2" in " ".join(result.warnings)
    assert "the outcome or a covariate: region3" in " ".join(result.warnings)


def test_which_columns_are_background(trials):
    def chosen(background, **options):
        table = trials.assign(rating=trials.index % 5, onset=trials.index)
        result = fit(table, background=background, methods="nc", n_boot=0, **options)
        return list(result.background.query("mediator == 'mediator'")["region"][1:])

    assert chosen("all") == chosen("*e*", covariates="onset") == REGIONS
    assert chosen(["region2", "Region1", "outcome"]) == REGIONS[:2]
    assert chosen("region*", mediator=["mediator", "region1"]) == REGIONS[1:]
    assert cma_neuro.fit(trials, background="all", n_boot=0).description.methods[-1] == "bg"
    assert "bg" not in cma_neuro.fit(trials, n_boot=0).description.methods
    with pytest.raises(UsageError, match="no numeric column matches the background 'roi"):
        chosen("roi*")


def test_too_few_regions_are_counted_and_an_atlas_is_suggested(trials):
    with pytest.raises(DataError, match=r"at least 40 background regions.*there are 9. Any atlas"):
        fit(trials, background="region?")
    result = cma_neuro.fit(trials, background="region?", n_boot=0)
    assert "few_background" in set(result.notices["code"])


@pytest.mark.parametrize("n_boot", [200, 0])
def test_a_search_finds_the_mediator_beyond_the_background(trials, n_boot):
    result = cma_neuro.fit(trials, mediator="all", background="all", n_boot=n_boot)
    found = result.estimates.query("parameter == 'AB_product' and p_fdr <= 0.05")
    assert list(found.query("method == 'bg'")["mediator"]) == ["mediator"]
    assert len(found.query("method == 'kkb'")) > 20
    top = found.iloc[0]
    assert top["ci_lower"] < STEADY.A * STEADY.B < top["ci_upper"] < top["ci_lower"] + 0.2


def test_geometry_knows_which_regions_overlap_touch_or_mirror():
    volumes = np.zeros((2, 21, 3, 3), int)
    volumes[0, 0:2], volumes[0, 2:4], volumes[0, 19:21], volumes[1, 3:6] = 1, 2, 3, 4
    grid = Grid((21, 3, 3), tuple(np.diag([8.0, 8, 8, 1]).ravel()))
    layers = np.array([volume.ravel(order="F") for volume in volumes])
    geometry = Geometry.from_layers(layers, dict(enumerate("abcd", 1)), grid, np.ones(grid.size))
    pairs = ["ab", "ac", "ad", "bd", "bc", "ax"]
    assert [geometry.relation(*x) for x in pairs] == ["touch", "mirror", "", "overlap", "", ""]
    assert list(geometry.distances("bc", "a")) == [16, 0]


def test_positions_leave_out_overlaps_widen_a_near_pair_s_interval_and_warn(trials):
    near = REGIONS[:8]  # they and the outcome share activity that no component holds
    local = np.random.default_rng(0).standard_normal((len(trials), 8))
    table = trials.assign(outcome=trials["outcome"] + 0.3 * local.sum(axis=1))
    table[near] += local

    def analysed(distance):
        centres = {name: np.array([0, 10 if name in near else 90, 0]) for name in REGIONS}
        centres |= {"outcome": np.zeros(3), "mediator": np.array([0, distance, 0])}
        pairs = [[{"region45", "mediator"}], [{"mediator", "outcome"}] * (distance < 20)]
        geometry = Geometry(centres, *(frozenset(map(frozenset, each)) for each in pairs))
        return analyse(
            table, MediationSettings(methods="bg"), candidates=REGIONS, geometry=geometry
        )

    touching, far = analysed(10), analysed(90)
    assert rows(touching).loc["B", "se"] > 1.5 * rows(far).loc["B", "se"]
    assert "region45" not in set(far.background["region"])
    assert set(touching.notices["code"]) - set(far.notices["code"]) >= {"touch"}


def test_bg_covers_a_path_planted_between_real_regions(public_data):
    table = read(public_data / "cooper2020/trials.tsv")
    rng, covered = np.random.default_rng(0), []
    for _ in range(12):
        mediator, outcome, *others = rng.permutation(table.filter(regex="^[LR]H_").columns)
        planted = table[["participant", "run", *others[:80]]].assign(
            treatment=rng.integers(2, size=len(table)),
            mediator=lambda x, name=mediator: table[name] + 0.5 * x["treatment"],
            outcome=lambda x, name=outcome: table[name] + 0.3 * x["mediator"],
        )
        b = fit(planted, background="all", n_boot=200).estimates.query("parameter == 'B'")
        covered.append(((b["ci_lower"] < 0.3) & (b["ci_upper"] > 0.3)).to_numpy())
    bg, kkb = np.sum(covered, axis=0)
    assert bg >= 11
    assert kkb <= 3


@pytest.mark.parametrize("sides", [("Lt_{}", "Rt_{}"), ("{}_Lt", "{}_Rt"), ("Rt_{}", "Rt_{}b")])
def test_rt_means_right_in_an_atlas_and_a_response_time_beside_it(sides):
    table = simulate_trials(STEADY, 6, 1, 30, n_background=24)
    names = [side.format(f"area{number}") for number in range(12) for side in sides]
    table = table.rename(columns=dict(zip(REGIONS, names, strict=False)))
    table["RT"] = np.random.default_rng(0).lognormal(size=len(table))
    result = cma_neuro.fit(table, background="all", methods="kkb", n_boot=0)
    assert result.description.background_regions == 24
