"""What every analysis and method must satisfy. A new analysis needs only its line in `ANALYSES`."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest

import cma_neuro
from cma_neuro.config.methods import METHODS
from cma_neuro.group.checks.doubts import DOUBTS
from cma_neuro.simulate import Population, simulate_trials
from tests.mediation.voxel_maps import map_columns

PAIR = ["mediator", "second"]
CLOSED_FORM = ["quiet", "bg", "nc", "kkb"]
ANALYSES = {
    "named": {"mediator": PAIR, "methods": [x for x in METHODS if x != "delta"]},
    "given δ": {"methods": ["delta", "nc", "h", "quiet", "bg"], "delta": 0.2},
    "not centred": {"center": False},
    "search": {"mediator": "all"},
    "search by bootstrap": {"mediator": "all", "bootstrap": "participant"},
    "joint": {"mediator": PAIR, "joint": True},
    "moderated by group": {"moderator": "site"},
    "moderated by trial": {"moderator": "speed"},
    "moderated search": {"mediator": "all", "moderator": "site", "methods": ["bg", "kkb"]},
    "map": {"mediator": "voxels", "methods": ["kkb", "quiet", "nc"]},
}
#: Labels that make another design of the same trials. A "person" then has up to four of them.
DESIGNS = {
    "runs": {"run": "2 * run + treatment"},
    "conditions": {"participant": "100 * participant + place // 4"},
    "people": {"participant": "100 * participant + 2 * (place // 4) + treatment"},
}
WITHOUT_NC = {"methods": ["quiet", "bg", "kkb"]}
ANALYSES |= {
    "runs": {"mediator": PAIR} | WITHOUT_NC,
    "conditions, joint": ANALYSES["joint"] | WITHOUT_NC,
    "people, search": {"mediator": "all"} | WITHOUT_NC,
    "people, map": {"mediator": "voxels", "methods": ["kkb", "quiet"]},
}
LABELS = ["mediator", "method", "term", "parameter"]
REGIONS = [f"region{number}" for number in range(1, 42)]
every_analysis = pytest.mark.parametrize("analysis", ANALYSES)
#: No single voxel is checked for faults, or compared with its look-alikes.
every_analysis_of_columns = pytest.mark.parametrize(
    "analysis", [x for x in ANALYSES if "map" not in x]
)


@cache
def study():
    """Two true mediators, which both pass, with covariates of trials and of people."""
    population = Population(1, 0.8, 0.2, 0.3, (0.2, 0.01, 0.02), (0.2, 0.01, 0.02), (1, 1), 0.5)
    trials = simulate_trials(population, 12, 2, 44, n_background=len(REGIONS), seed=4)
    rng, person = np.random.default_rng(0), trials["participant"]
    second = trials["treatment"] * (1 + 0.1 * np.sin(person)) + rng.normal(size=len(trials))
    return trials.assign(
        second=second,
        outcome=trials["outcome"] + 0.8 * second,
        speed=rng.normal(size=len(trials)),
        hand=rng.choice(["left", "right"], len(trials)),
        sex=np.where(person % 2, "f", "m"),
        site=np.where(person > 6, "north", "south"),
    )


def fit(analysis, trials, **more):
    usual = {"methods": CLOSED_FORM, "background": REGIONS, "n_boot": 60}
    options = usual | {"covariates": ["speed", "hand", "sex"]} | ANALYSES[analysis]
    places = study().assign(place=study().groupby("participant").cumcount()).loc[trials.index]
    labels = DESIGNS.get(analysis.partition(",")[0], {})
    trials = trials.assign(**{name: places.eval(x).astype(int) for name, x in labels.items()})
    if (options | more).get("mediator") == "voxels":
        return map_columns(trials, [*PAIR, *REGIONS], **options | more)
    return cma_neuro.fit(trials, **options | more)


@cache
def fitted(analysis):
    return fit(analysis, study())


def effects(result):
    """The rows of all its tables of effects, by their labels."""
    names = [name for name in ("estimates", "joint", "moderation") if name in result.table_names]
    rows = pd.concat(map(result.table, names))
    labels = rows.reindex(columns=LABELS).astype(object).fillna("")
    return rows.select_dtypes("number").set_index(pd.MultiIndex.from_frame(labels)).sort_index()


def assert_same(first, second, columns=None, tolerance=1e-6):
    first, second = (x[columns or x.columns] for x in (first, second))
    # h and m stop once they are close enough.
    iterative = first.index.isin(["h", "m", "h-ts"], "method")
    for rows, margin in ((~iterative, tolerance), (iterative, 0.02)):
        pd.testing.assert_frame_equal(first[rows], second[rows], rtol=margin, atol=margin)


@pytest.mark.parametrize(
    ("analysis", "columns"),
    [
        (analysis, columns)
        for analysis in ANALYSES
        for columns in ("treatment outcome speed hand", "mediator second", "regions")
        if "map" not in analysis or "outcome" in columns  # a voxel with a gap loses its whole run
    ],
)
def test_a_row_with_a_missing_value_equals_that_row_left_out(analysis, columns):
    holed, rng = study().copy(), np.random.default_rng(1)
    groups = [REGIONS] if columns == "regions" else columns.split()
    for group in [groups] if columns == "mediator second" else groups:
        holed.loc[rng.random(len(holed)) < 0.12 / len(groups), group] = np.nan
    found, expected = (effects(fit(analysis, x)) for x in (holed, holed.dropna()))
    if columns == "mediator second" and "search" in analysis:
        # The other candidates keep those rows, and with them make the background that all share.
        found, expected = (x.loc[PAIR].query("method == 'kkb'") for x in (found, expected))
    assert_same(found, expected, ["estimate"])


@every_analysis
def test_the_order_of_the_rows_and_the_columns_changes_nothing(analysis):
    shuffled = study().sample(frac=1, random_state=0).iloc[:, ::-1]
    result = fit(analysis, shuffled)
    assert_same(effects(result), effects(fitted(analysis)))
    assert result.claim == fitted(analysis).claim


@pytest.mark.parametrize("analysis", [name for name in ANALYSES if "bootstrap" not in name])
def test_neither_the_seed_nor_n_boot_reaches_the_default_methods(analysis):
    result = fit(analysis, study(), seed=1, n_boot=0)
    found, expected = (
        effects(x).query("method in @CLOSED_FORM") for x in (result, fitted(analysis))
    )
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    pd.testing.assert_frame_equal(result.verdicts, fitted(analysis).verdicts)


@every_analysis
def test_the_coding_of_a_covariate_changes_nothing(analysis):
    trials = study()
    coded = trials.assign(hand=(trials["hand"] == "left") * 5 + 1, sex=(trials["sex"] == "m") + 1)
    assert_same(effects(fit(analysis, coded)), effects(fitted(analysis)), tolerance=1e-5)


@every_analysis
def test_units_scale_the_effects_and_change_no_test_or_grade(analysis):
    trials = study()
    scaled = trials.assign(outcome=100 * trials["outcome"], mediator=trials["mediator"] / 50)
    result = fit(analysis, scaled.assign(region3=1e3 * trials["region3"]))
    found, expected = (
        effects(x).query("parameter in ['AB_product', 'C', 'C_total']")
        for x in (result, fitted(analysis))
    )
    found[["estimate", "se", "ci_lower", "ci_upper"]] /= 100
    assert_same(found, expected, tolerance=1e-5)
    assert list(result.verdicts["evidence"]) == list(fitted(analysis).verdicts["evidence"])


@every_analysis
@pytest.mark.parametrize("n_people", [12, 8])
def test_an_interval_and_its_p_value_agree(analysis, n_people):
    few = study().query("participant > 2 and participant < 11")
    rows = effects(fitted(analysis) if n_people == 12 else fit(analysis, few))
    rows = rows.dropna(subset="p_value")
    is_clear = (rows["ci_lower"] > 0) | (rows["ci_upper"] < 0)
    assert is_clear.any()
    assert list(rows.index[is_clear != (rows["p_value"] < 0.05)]) == []


@every_analysis
def test_an_estimate_lies_in_its_interval_though_the_background_leaves_a_bias(analysis):
    trials = study()
    noise = np.random.default_rng(0).normal(0, 8, (len(trials), len(REGIONS)))
    biased = noise + trials[["outcome"]].to_numpy()
    biased = dict(zip(REGIONS, biased.T, strict=True))
    rows = effects(fit(analysis, trials.assign(**biased))).dropna(subset="ci_lower")
    rows = rows.query("method in ['quiet', 'bg'] and parameter in ['B', 'AB_product']")
    assert rows["estimate"].between(rows["ci_lower"], rows["ci_upper"]).all()


@pytest.mark.parametrize(
    "analysis", [name for name in ANALYSES if "search" in name or "map" in name]
)
def test_a_mediator_gets_the_same_estimate_named_or_searched(analysis):
    named = effects(fit(analysis, study(), mediator=PAIR))
    assert_same(effects(fitted(analysis)).loc[PAIR], named.loc[PAIR], ["estimate"])


def with_notice(result, mediator, code):
    makers = {name: result.table(name).copy for name in ("estimates", "verdicts")}
    makers |= {x: result.table(x).copy for x in ("sensitivity", "joint") if x in result.table_names}
    makers["verdicts"] = result.verdicts.assign(verdict="none").copy  # so that bg decides
    makers["notices"] = pd.DataFrame([[mediator, code, ""]], columns=result.notices.columns).copy
    return cma_neuro.MediationResult(result.settings, result.description, makers)


@every_analysis_of_columns
def test_each_doubt_reaches_the_claim_of_its_own_mediator(analysis):
    result = fitted(analysis)
    plain = with_notice(result, None, "")
    assert "survives adjustment" in plain.claim and "not shown to be specific" not in plain.claim
    for code, doubt in DOUBTS.items():
        if doubt.implied or not (doubt.fakes and doubt.bears_on("bg")):
            continue
        assert doubt.clause not in plain.claim
        assert doubt.clause not in with_notice(result, "region1", code).claim
        own, of_all = (with_notice(result, name, code) for name in ("mediator", None))
        assert doubt.clause in of_all.claim and "not shown to be specific" in of_all.claim
        if "second" in plain.claim:  # which keeps the top grade, and so leads the claim
            assert "through second survives" in own.claim.partition(". ")[0]
        assert doubt.clause in own.claim or result.settings.searches_regions


@pytest.mark.parametrize("name", PAIR)
def test_a_doubt_is_given_under_its_mediator_s_own_name(name):
    claim = with_notice(fitted("joint"), name, "touch").claim
    assert f"But, for {name}, the two regions touch." in claim


def test_each_mediator_of_a_joint_model_is_given_its_own_effect():
    result = fitted("joint")
    for row in result.estimates.query("method == 'bg' and parameter == 'AB_product'").itertuples():
        assert re.search(rf"(?m)^{row.mediator} .* {row.estimate:.2f} \(", str(result))


@every_analysis_of_columns
def test_a_mediator_s_fault_stops_the_analysis_and_once_accepted_reaches_the_claim(analysis):
    trials = study().assign(mediator=lambda x: x["mediator"].mask(x.index % 40 == 0, 0))
    with pytest.raises(cma_neuro.DataError, match="--accept odd_values"):
        fit(analysis, trials)
    result = fit(analysis, trials, accept="odd_values")
    grades = result.verdicts.set_index("mediator")["evidence"]
    assert "'odd_values' stopped this analysis" in result.claim
    assert grades["mediator"] == "shared" and grades.get("second", "specific") == "specific"


@pytest.mark.parametrize("analysis", [x for x in ANALYSES if "," not in x])  # those with trials
def test_what_may_hide_an_effect_is_named_where_none_is_found(analysis):
    trials = study().assign(trial=lambda x: x.groupby(["participant", "run"]).cumcount() // 2)
    noise = np.random.default_rng(2).normal(size=len(trials))
    claim = fit(analysis, trials.assign(outcome=noise), accept="repeated_trials").claim
    assert "in the table more than once" in claim and not re.search(r"survives[^.,]*\.", claim)


@every_analysis
def test_a_doubt_about_the_study_reaches_every_mediator(analysis):
    few = study().query("participant > 2 and participant < 11")
    if analysis.startswith(("conditions", "people")):  # these make many people of each
        few = study()[: 36 if "conditions" in analysis else 16]
    notices = fit(analysis, few, **{"methods": "kkb"} if len(few) < 50 else {}).notices
    concerned = notices.loc[notices["code"] == "few_participants", "mediator"]
    assert concerned.isna().all() or ANALYSES[analysis].get("mediator") is None
    assert len(concerned) == 1


@every_analysis
def test_a_saved_result_says_the_same(analysis, tmp_path):
    result = fitted(analysis)
    loaded = cma_neuro.load_result(result.save(tmp_path))
    assert (str(loaded), loaded.evidence) == (str(result), result.verdicts["evidence"][0])
    assert loaded.table_names == result.table_names
    for name in result.table_names:
        before, after = result.table(name).reset_index(drop=True), loaded.table(name)
        numbers = (table.select_dtypes("number") for table in (before, after))
        pd.testing.assert_frame_equal(*numbers, rtol=1e-9, atol=0)
        texts = (x.select_dtypes(exclude="number").astype(object) for x in (before, after))
        pd.testing.assert_frame_equal(*(table.fillna("n/a") for table in texts))


def test_booleans_and_long_labels_are_saved_exactly(tmp_path):
    trials = study().eval("participant = participant + 10**17").eval("outcome = outcome > 0")
    loaded = cma_neuro.load_result(cma_neuro.fit(trials, methods="kkb").save(tmp_path))
    assert loaded.trials["outcome"].equals(trials["outcome"])
    assert len(loaded.runs.merge(loaded.participants, on="participant")) == 24
