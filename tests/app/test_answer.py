"""The steps, the claim and the methods text say what the tables hold."""

import html
import re
from functools import cache

import pandas as pd
import pytest
from matplotlib.text import Text

import cma_neuro
from cma_neuro.bids.derivatives import GroupOutputs
from cma_neuro.formatting import to_precision
from cma_neuro.group.findings import Findings
from cma_neuro.group.words import summary
from cma_neuro.group.words.steps import STEP_TITLES, Section
from cma_neuro.reporting import pages
from cma_neuro.reporting.methods_text import methods_text
from cma_neuro.reporting.study_figures import StudyFiles
from cma_neuro.simulate import FMRI_LIKE, PAPER, Population, simulate_trials
from tests.helpers import PROJECT, blank_figures, only

HOSTILE = "<img src=x onerror=alert(1)><b>stop</b> $\\x{$"
RESPONSIVE = Population(A=3.0, B=0.8, psi2=(0.08, 0.02, 0.02))


@cache
def trials():
    return simulate_trials(FMRI_LIKE, 12, 2, 40, n_background=40)


@cache
def fitted():
    methods = ["nc", "quiet", "bg", "ts", "kkb"]
    return cma_neuro.fit(trials(), background="all", methods=methods, n_boot=100)


def edited(verdict="none", codes=(), stands_out=1, **bounds):
    """`fitted`, with this verdict, these warnings, and these intervals of A or of a method's AB."""
    base = fitted()
    estimates, curve = base.estimates.copy(), base.sensitivity.copy()
    usual = {"A": (0.2, 0.6), "kkb": (4, 6), "quiet": (-1, 2), "bg": (-2, 1), "nc": (-5, 5)}
    for key, (lower, upper) in (usual | bounds).items():
        values, indirect = [(lower + upper) / 2, lower, upper], "parameter.str.startswith('AB')"
        chosen = "parameter == 'A'" if key == "A" else f"method == '{key}' and {indirect}"
        estimates.loc[estimates.query(chosen).index, ["estimate", "ci_lower", "ci_upper"]] = values
        if key == "kkb":
            at_zero = curve.query(f"delta == 0 and {indirect}").index
            curve.loc[at_zero, ["estimate", "ci_lower", "ci_upper"]] = values
    tables = {name: base.table(name) for name in base.table_names} | {
        "estimates": estimates,
        "sensitivity": curve,
        "verdicts": base.verdicts.drop(columns="evidence").assign(
            verdict=verdict, stands_out=stands_out
        ),
        "notices": pd.DataFrame({"mediator": "mediator", "code": list(codes), "message": ""}),
    }
    makers = {name: table.copy for name, table in tables.items()}
    return cma_neuro.MediationResult(base.settings, base.description, makers)


def steps_of(result):
    return summary.build_answers(result)[0].steps


def words_in(figure):
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.fixture
def page_of(monkeypatch, tmp_path):
    """The report's HTML, without the time that drawing takes."""

    def page(result):
        with monkeypatch.context() as patch:
            blank_figures(patch)
            study = StudyFiles(GroupOutputs(tmp_path, "cma"), [])
            return pages.render_group(result, study, "")[0]

    return page


CONCLUSIONS = {
    "specific": r"survives adjustment for [^,]*",
    "shared": r"survives adjustment for .*, but was not shown to be specific to the mediator",
    "unadjusted": r"is clear of 0 if there is no confounding, but not after adjustment for it",
    "none": r"was not established, .*",
}
OPENING = "The indirect effect of treatment 1 against 0 on outcome through mediator "
QUIET = "Beyond the noise in the regions that the treatment moved least, it was"
BG = "Beyond the activity shared with all background regions, it was"
RUNS = "With the confounding estimated from differences between runs, it was"
STRONG = {"verdict": "strong"}


@pytest.mark.parametrize(
    ("edits", "grade", "expected"),
    [
        ({"bg": (1, 3)}, "specific", f"{BG} 2.0 (1.0 to 3.0). Brain-wide activity does not"),
        ({"bg": (-3, -1)}, "specific", f"{QUIET} 0.5 (−1.0 to 2.0), which is not clear of 0."),
        ({"bg": (1, 3), "stands_out": 0}, "shared", "But the mediator did not stand out from"),
        ({"bg": (1, 3), "codes": ["touch"]}, "shared", "But the two regions touch."),
        ({"bg": (1, 3), "codes": ["gain", "brain_wide"]}, "specific", "share is not ruled out."),
        ({"quiet": (1, 5)}, "shared", f"{QUIET} 3.0 (1.0 to 5.0). {BG} −0.5 (−2.0 to 1.0), which"),
        ({"quiet": (1, 5)}, "shared", "the whole effect. Not ruled out are a path"),
        (STRONG | {"nc": (1, 5)}, "specific", f"{RUNS} 3.0 (1.0 to 5.0). Confounding from trial"),
        (STRONG | {"nc": (1, 5), "codes": ["gain"]}, "shared", "But ordinary differences in"),
        ({"verdict": "weak", "nc": (1, 5)}, "unadjusted", "Confounding could account for the"),
        ({}, "unadjusted", "If there is no confounding, the indirect effect was 5.0 (4.0 to 6.0)."),
        ({"codes": ["brain_wide"]}, "unadjusted", "But the mediator is itself mostly brain-wide"),
        ({"kkb": (-4, 6)}, "none", "This does not rule out mediation, since noise"),
        ({"bg": (1, 3), "A": (-0.1, 0.6)}, "none", "did not clearly change mediator, at 0.25 ("),
    ],
)
def test_the_grade_and_the_claim_go_no_further_than_the_steps(edits, grade, expected):
    result = edited(**edits)
    assert result.evidence == grade
    assert re.fullmatch(OPENING + CONCLUSIONS[grade], result.claim.partition(". ")[0])
    assert expected in result.claim
    assert f"What can be claimed (evidence: {grade})" in str(result)
    limits = (
        "That mediator acts on outcome, and not the reverse, is assumed. Noise in measuring "
        "mediator makes an effect beyond the background too small."
    )
    assert result.claim.endswith(limits) == (grade in ("specific", "shared"))


def test_a_mediator_is_said_to_stand_out_only_where_bg_finds_it():
    found, missed = (str(edited(quiet=(1, 5), bg=bg)) for bg in ((1, 3), (-1, 3)))
    assert "mediator stands out from its look-alikes" in found
    assert "stands out" not in missed and "nothing tells mediator from its look-alikes" in missed
    by_runs = edited("strong", nc=(1, 5))
    assert by_runs.evidence == "specific" and "nothing tells" not in str(by_runs)


def test_steps_that_disagree_in_sign_are_mixed():
    result = edited("strong", bg=(-3, -1), nc=(1, 5))
    assert result.evidence == "shared"
    assert result.claim.startswith(f"{OPENING}differs in sign")
    assert "does not account" not in result.claim


def test_each_step_quotes_its_own_method():
    steps = steps_of(edited("strong", quiet=(1, 5), nc=(2, 6)))
    assert steps[0].finding.endswith("It changes mediator by A = 0.40 (0.20 to 0.60).")
    assert steps[1].finding == "The indirect effect A × B is 5.0 (4.0 to 6.0), clear of 0."
    assert "(quiet): A × B is 3.0 (1.0 to 5.0), clear of 0." in steps[2].finding
    assert "(bg): A × B is −0.5 (−2.0 to 1.0), not clear of 0." in steps[2].finding
    assert steps[3].finding == "The indirect effect A × B is 4.0 (2.0 to 6.0), clear of 0."


@pytest.mark.parametrize(("stands_out", "words"), [(1, "stands out"), (0, "does not stand out")])
def test_the_look_alikes_are_named_in_the_step_the_claim_and_the_figure(stands_out, words):
    result = edited(bg=(1, 3), stands_out=stands_out)
    names = list(result.lookalikes["region"])
    step = f"mediator {words} from its look-alikes: {', '.join(names[:3])} and 7 more."
    assert step in steps_of(result)[2].notes
    assert "most like mediator, such as {}, {} and {}".format(*names) in result.claim
    assert set(names) < set(words_in(result.plot("evidence")))


def test_a_given_delta_is_no_test_but_is_in_the_claim():
    result = edited("strong", nc=(1, 3))
    result.settings = result.settings.replace(delta=0.99)
    assert result.evidence == "unadjusted"
    assert "If δ is 0.99, as was assumed, it was 2.0 (1.0 to 3.0)." in result.claim
    assert "runs speak against the δ that was assumed" in result.claim


def test_a_search_claims_only_what_survives_the_background():
    table = simulate_trials(RESPONSIVE, 15, 2, 40, n_bystanders=2, n_background=40)
    result = cma_neuro.fit(table, mediator="all", background="region*", n_boot=0)
    rows = result.estimates.query("parameter == 'AB_product' and p_fdr <= 0.05")
    found = rows["method"].value_counts()
    assert re.fullmatch(OPENING + CONCLUSIONS["specific"], result.claim.partition(". ")[0])
    assert f"If there is no confounding, {found['kkb']} passed." in result.claim
    assert f"all background regions, {found['bg']} passed." in result.claim
    grades = list(result.verdicts["evidence"])
    assert grades == sorted(grades, key=list(CONCLUSIONS).index)
    naive = rows.query("method == 'kkb'").sort_values("z", key=abs, ascending=False)["mediator"]
    assert f"({', '.join(naive[:6])} and" in steps_of(result)[1].finding


def test_many_passing_regions_qualify_a_strong_verdict():
    plain, doubted = (
        steps_of(edited("strong", codes, nc=(1, 3)))[3] for codes in ([], ["background_passes"])
    )
    assert (plain.qualified, doubted.qualified) == (False, True)
    row = fitted().verdicts.iloc[0]
    assert f"passes {row.background_passing}; mediator ranks {row.background_rank} " in " ".join(
        doubted.notes
    )


@pytest.mark.parametrize("verdict", ["strong", "weak"])
def test_an_unidentified_estimate_is_no_headline_and_is_marked_everywhere(page_of, verdict):
    result, doubted = edited(verdict, nc=(41, 43)), verdict != "strong"
    first_screen, table = str(result).split("Every method")
    assert f"identification: {verdict}" in first_screen
    assert ("42.0" not in first_screen) == doubted
    assert bool(re.search(r"\n +ts .*not to be trusted", table)) == doubted
    assert bool(re.search(">ts <span[^>]*>not to be trusted", page_of(result))) == doubted
    for figure in ("forest", "profile", "bootstrap"):
        assert ("ts (not to be trusted)" in words_in(result.plot(figure))) == doubted
    assert f"δ as estimated by {'quiet' if doubted else 'nc'}" in words_in(result.plot("paths"))
    assert ("nc: from runs" not in words_in(result.plot("sensitivity"))) == doubted


def test_the_page_and_the_summary_show_the_same_words_in_order(page_of, monkeypatch):
    extra = Section("More", ["A further paragraph."], [["left", "right"], ["<one>", "two"]])
    monkeypatch.setattr(summary, "_FURTHER", (*summary._FURTHER, lambda result: [extra]))
    steps = steps_of(fitted())
    assert tuple(step.title for step in steps) == STEP_TITLES
    parts = [text for step in steps for text in (step.title, step.finding, *step.notes)]
    parts += ["have not been peer reviewed", "<one>"]
    for text in (str(fitted()), html.unescape(page_of(fitted()))):
        text = " ".join(text.split())
        assert re.search(".*".join(map(re.escape, parts)), text) and fitted().claim in text


def test_the_interval_reaches_zero_at_the_tipping_delta():
    table = simulate_trials(FMRI_LIKE, 30, 3, 60)
    result = cma_neuro.fit(table, methods="nc", n_boot=200)
    tipping = Findings(result)["mediator"].tipping_delta
    assert f"δ = {tipping:.2f} would bring the interval to 0" in steps_of(result)[1].notes[0]
    for delta, is_clear in ((tipping - 0.01, True), (tipping + 0.01, False)):
        refit = cma_neuro.fit(table, methods="ts", delta=delta, n_boot=200).estimates
        assert (refit.set_index("parameter").loc["AB_product", "ci_lower"] > 0) == is_clear


def test_the_summary_shows_bauers_published_indirect_effect(public_data):
    columns = {"participant": "id", "treatment": "x", "mediator": "m", "outcome": "y"}
    result = cma_neuro.fit(public_data / "bauer2006/example.tsv", methods="nc", **columns)
    text = " ".join(str(result).split())
    assert "A × B is 0.35 (" in text
    mean, direct = re.search(r"mean indirect effect, (\S+) .*?total, (\S+) ", text).groups()
    assert mean == "0.45"
    assert f"y by {float(mean) + float(direct):.2f} (" in text
    assert {"B = ?", "C = ?", "δ = ?"} < set(words_in(result.plot("paths")))


@pytest.mark.parametrize(
    ("size", "options", "supported", "claimed"),
    [
        ((1, 1), {}, [True, True, False, False], "confounding, which was not measured"),
        ((8, 2), {"delta": 0.3}, [True, True, False, True], "If δ is 0.3, as was assumed"),
        (
            (8, 2),
            {"methods": "kkb"},
            [True, True, False, False],
            "confounding, which was not measured",
        ),
        (
            (8, 2),
            {"methods": "kkb", "mediator": "all"},
            [True, True, False, False],
            "but none passed a test",
        ),
    ],
)
def test_a_step_without_support_says_so_and_gives_no_effect(size, options, supported, claimed):
    options = {"n_boot": 50} | options
    result = cma_neuro.fit(simulate_trials(RESPONSIVE, *size, 60, n_bystanders=2), **options)
    steps = steps_of(result)
    assert [step.supported for step in steps] == supported
    assert all(x.notes and not re.search(r"\d", x.finding) for x in steps if not x.supported)
    assert claimed in result.claim
    assert "nan" not in str(result)


def test_names_stay_text_in_the_page(page_of):
    names = {role: HOSTILE + role[0] for role in ("treatment", "mediator", "outcome")}
    table = trials().rename(columns=names)
    for mediator in (names["mediator"], "all"):
        options = names | {"mediator": mediator}
        page = page_of(cma_neuro.fit(table, **options, background="all", methods="bg", n_boot=20))
        assert "<img src=x" not in page
        assert "<b>stop" not in page
        assert all(name in html.unescape(page) for name in names.values())


def methods_of(result):
    return methods_text(result.description, result.settings, [])[0][0]


def test_the_methods_text_says_what_each_covariate_adjusted():
    table = trials().assign(
        age=lambda x: pd.factorize(x["participant"])[0], order=lambda x: x.index
    )
    by_nc, by_kkb = (
        methods_of(cma_neuro.fit(table, covariates=["age", "order"], methods=name, n_boot=0))
        for name in ("nc", "kkb")
    )
    assert "adjusted for order within runs" in by_nc
    assert "age adjusted only the noise-corrected estimator's comparison between runs" in by_nc
    assert "age adjusted none of the estimates" in by_kkb


def test_the_methods_text_names_only_what_was_done():
    assert "fixed at" not in methods_of(cma_neuro.fit(trials(), methods="kkb", delta=0.3, n_boot=0))
    assert "components of 40 background regions" in methods_of(fitted())
    assert "shared response of 40 background regions" in methods_of(fitted())
    old = only(PROJECT / "tests/reference/format-1", "*desc-cma_estimates.tsv")
    assert "precision" not in methods_of(cma_neuro.load_result(old))


def test_a_bound_near_zero_is_not_rounded_to_it():
    assert to_precision(0.449, 0.341, 0.572) == ["0.45", "0.34", "0.57"]
    assert to_precision(0.3, 0.002, 0.6) == ["0.300", "0.002", "0.600"]


@pytest.mark.parametrize(("given", "contradicted"), [(-0.5, True), (0.3, False), (0.7, True)])
def test_runs_speak_against_a_given_delta_outside_their_interval(given, contradicted):
    base = edited("strong")
    tables = {name: base.table(name) for name in base.table_names}
    tables["verdicts"] = base.verdicts.assign(delta_lower=0.1, delta_upper=0.5)
    makers = {name: table.copy for name, table in tables.items()}
    result = cma_neuro.MediationResult(base.settings.replace(delta=given), base.description, makers)
    assert ("speak against the δ that was assumed" in result.claim) == contradicted


def test_a_search_ranks_negative_effects_with_positive_ones():
    table = trials().assign(outcome=-trials()["outcome"])
    rows = cma_neuro.fit(table, mediator="all", methods="kkb", n_boot=0).estimates
    z = rows.query("parameter == 'AB_product'")["z"]
    assert z.iloc[0] < 0 and z.abs().is_monotonic_decreasing


def test_a_joint_claim_sums_only_by_a_method_that_the_data_support():
    options = {"mediator": ["mediator", "region1"], "joint": True, "n_boot": 50}
    result = cma_neuro.fit(trials(), methods=["nc", "kkb"], **options)
    assert result.identification.verdict != "strong"
    assert result.claim.count("all together carried") == 1
    assert "If there is no confounding, all together carried" in result.claim


def test_a_joint_claim_sums_by_the_runs_beside_the_background_only_at_a_given_delta():
    table = simulate_trials(PAPER, 30, 4, 60, n_background=42)
    options = {"mediator": ["mediator", "region1"], "joint": True, "background": "all"}
    estimated, given = (
        cma_neuro.fit(table, methods=["bg", "nc"], n_boot=50, delta=delta, **options)
        for delta in (None, 0.2)
    )
    assert set(estimated.verdicts["verdict"]) == {"strong"}
    assert [x.claim.count("all together carried") for x in (estimated, given)] == [1, 2]


@pytest.mark.parametrize(("mean", "both"), [(2.9, False), (3.5, True)])
def test_the_claim_gives_the_mean_indirect_effect_only_if_it_lies_outside_the_interval(mean, both):
    base = edited(bg=(1, 3))
    tables = {name: base.table(name) for name in base.table_names}
    estimates = tables["estimates"]
    row = (estimates["method"] == "bg") & (estimates["parameter"] == "AB_difference")
    estimates.loc[row, "estimate"] = mean
    makers = {name: table.copy for name, table in tables.items()}
    claim = cma_neuro.MediationResult(base.settings, base.description, makers).claim
    assert ("with the covariance of A and B" in claim) == both


def test_a_mediator_that_passes_no_adjusted_test_is_shown_by_the_first_method():
    assert Findings(edited())["mediator"].headline.method == "nc"
    assert Findings(edited(bg=(1, 3)))["mediator"].headline.method == "bg"


@pytest.mark.parametrize("options", [{}, {"diagnostics": True}, {"methods": ["ts", "kkb"]}])
def test_further_diagnostics_are_saved_and_reported_only_when_asked_for(options, tmp_path, page_of):
    result = cma_neuro.fit(simulate_trials(RESPONSIVE, 6, 2, 20), n_boot=0, **options)
    saved = cma_neuro.load_result(result.save(tmp_path))
    assert ("profile" in saved.table_names) == bool(options)
    assert ("Residuals against the normal" in page_of(saved)) == bool(options)
    assert len(result.profile) and saved.claim == result.claim
    if not options:
        with pytest.raises(cma_neuro.UsageError, match="only with the option diagnostics"):
            saved.plot("qq")
