"""The claim, the summary, the figures and the methods text say what the tables hold."""

import html
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import cma_neuro
from cma_neuro.config.stops import STOPS
from cma_neuro.formatting import to_precision
from cma_neuro.group.checks.doubts import DOUBTS
from cma_neuro.group.findings import Findings
from cma_neuro.reporting import pages
from cma_neuro.reporting.methods import describe_mediation
from cma_neuro.simulate import FMRI_LIKE, Population, simulate_trials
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


def with_tables(base, settings=None, **changed):
    tables = {name: base.table(name) for name in base.table_names} | changed
    makers = {name: table.copy for name, table in tables.items()}
    return cma_neuro.MediationResult(settings or base.settings, base.description, makers)


def numbers_in(result, label):
    """The numbers in the summary's line that starts with `label`."""
    (line,) = (x for x in str(result).splitlines() if x.startswith(label + "  "))
    return [float(x) for x in re.findall(r"-?\d[\d.e-]*", line.replace("−", "-"))]


def words_in(figure):
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.fixture
def page_of(monkeypatch):
    """The report's HTML, without the time that drawing takes."""

    def page(result):
        with monkeypatch.context() as patch:
            blank_figures(patch)
            return pages.render_group(result, None, "")[0]

    return page


CONCLUSIONS = {
    "specific": r"survives adjustment for [^,]* \(.*\)",
    "shared": r"survives adjustment for .*, but was not shown to be specific to the mediator",
    "unadjusted": r"is significant assuming no confounding .*, but not after adjustment for it",
    "none": r"was not (established|significant), .*",
}
OPENING = "The indirect effect of treatment on outcome through mediator "
STRONG = {"verdict": "strong"}


@pytest.mark.parametrize(
    ("edits", "grade", "expected"),
    [
        ({"bg": (1, 3)}, "specific", "background activity (ab = 2.0, 95% CI 1.0 to 3.0)"),
        ({"bg": (-3, -1)}, "specific", "(ab = −2.0, 95% CI −3.0 to −1.0)"),
        ({"bg": (1, 3), "stands_out": 0}, "shared", DOUBTS["lookalikes"].clause),
        ({"bg": (1, 3), "codes": ["touch"]}, "shared", DOUBTS["touch"].clause),
        ({"bg": (1, 3), "codes": ["gain", "brain_wide"]}, "specific", "is assumed."),
        ({"quiet": (1, 5)}, "shared", "brain-wide noise (ab = 3.0, 95% CI 1.0 to 5.0)"),
        (STRONG | {"nc": (1, 5)}, "specific", "between runs (ab = 3.0, 95% CI 1.0 to 5.0)"),
        (STRONG | {"nc": (1, 5), "codes": ["gain"]}, "shared", DOUBTS["gain"].clause),
        ({"verdict": "weak", "nc": (1, 5)}, "unadjusted", "(ab = 5.0, 95% CI 4.0 to 6.0)"),
        ({"codes": ["brain_wide"]}, "unadjusted", DOUBTS["brain_wide"].clause),
        ({"kkb": (-4, 6)}, "none", "This does not rule out mediation"),
        ({"bg": (1, 3), "A": (-0.1, 0.6)}, "none", "path a was not significant"),
    ],
)
def test_the_first_sentence_says_what_was_tested_and_passed(edits, grade, expected):
    result = edited(**edits)
    assert result.evidence == grade
    assert re.fullmatch(OPENING + CONCLUSIONS[grade], result.claim.partition(". ")[0])
    assert expected in result.claim
    assert f"(evidence: {grade})" in str(result)


def test_adjustments_that_disagree_in_sign_are_mixed():
    result = edited("strong", bg=(-3, -1), nc=(1, 5))
    assert result.evidence == "shared"
    assert result.claim.startswith(f"{OPENING}differs in sign")


MANY = ["mediator", *(f"region{number}" for number in range(1, 10))]
KINDS = {
    "default": {},
    "given δ": {"delta": -0.4},
    "paper": {"methods": "paper", "n_boot": 20},
    "background": {"background": "region*", "delta": 0.2},
    "several": {"mediator": MANY},
    "joint": {"mediator": MANY[:3], "joint": True, "background": "region*"},
    "search": {"mediator": "all", "background": "region*"},
    "moderated": {"moderator": "site", "background": "region*"},
    "moderated search": {"moderator": "site", "mediator": "all"},
    "binary": {"outcome": "is_high"},
    "runs": {"treatment": "drug"},
    "people": {"treatment": "patient"},
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_claim_and_the_summary_are_short_however_much_is_wrong(kind):
    table = simulate_trials(RESPONSIVE, 12, 2, 30, n_background=44).assign(
        site=lambda x: np.array(["north", "south", "west"])[x["participant"] % 3],
        is_high=lambda x: x["outcome"] > x["outcome"].median(),
        drug=lambda x: (x["run"] + x["participant"]) % 2,
        patient=lambda x: x["participant"] % 2,
    )
    if "search" in kind:
        table = table.drop(columns=["is_high", "drug", "patient"])
    plain = cma_neuro.fit(table, **KINDS[kind])
    accepted = list(STOPS)[:3]
    codes = [*accepted, "touch", "few_participants", "b_differs", *["excluded"] * 20]
    notices = pd.DataFrame({"mediator": None, "code": codes, "message": "Long words. " * 30})
    doubted = with_tables(plain, plain.settings.replace(accept=accepted), notices=notices)
    for result in (plain, doubted):
        summary = str(result)
        assert len(result.claim.split()) <= 70 and len(summary.splitlines()) <= 30
        assert result.claim in " ".join(summary.split())
        assert not re.search(r"clear of 0|against 0|Whatever|\?|\bnan\b|None", summary)
    assert all(f"'{code}'" in doubted.claim for code in accepted)


def test_one_row_a_person_has_a_p_value_for_every_path():
    table = simulate_trials(RESPONSIVE, 1, 1, 60).drop(columns="run").assign(participant=range(60))
    result = cma_neuro.fit(table)
    assert "between 60 participants" in str(result)
    assert "random between people" in methods_of(result)
    assert all(len(numbers_in(result, label)) == 5 for label in ("Path b", "Indirect (ab)"))


def test_the_table_has_the_estimates_of_the_method_that_the_claim_quotes():
    result = cma_neuro.fit(
        simulate_trials(RESPONSIVE, 14, 2, 40, n_background=42), background="all"
    )
    assert result.evidence == "specific"
    rows = result.estimates.query("method == 'bg'").set_index("parameter")
    labels = {"A": "Path a", "B": "Path b", "C_total": "Total (c)", "C": "Direct (c′)"}
    for name, label in (labels | {"AB_product": "Indirect (ab)"}).items():
        expected = rows.loc[name, ["estimate", "ci_lower", "ci_upper", "p_value", "standardised"]]
        assert numbers_in(result, label) == pytest.approx(list(expected), abs=0.051)
    share = rows.loc["proportion", "estimate"]
    assert numbers_in(result, "Proportion mediated")[0] == pytest.approx(share, abs=0.01)


def test_a_proportion_keeps_its_digits_however_wide_its_interval():
    result = cma_neuro.fit(simulate_trials(RESPONSIVE, 14, 2, 40), methods="kkb")
    is_share = result.estimates["parameter"] == "proportion"
    result.estimates.loc[is_share, ["estimate", "ci_lower", "ci_upper"]] = 1.25, 0.6, 55
    assert numbers_in(result, "Proportion mediated") == [1.25, 0.6, 55]


def test_each_adjustment_quotes_its_own_method():
    result = edited("strong", quiet=(1, 5), nc=(2, 6))
    assert numbers_in(result, "No adjustment (kkb)")[:3] == [5, 4, 6]
    assert numbers_in(result, "Brain-wide noise (quiet)")[:3] == [3, 1, 5]
    assert numbers_in(result, "Background activity (bg)")[:3] == [-0.5, -2, 1]
    assert numbers_in(result, "δ from runs (nc)")[:3] == [4, 2, 6]
    assert "Not tested" not in str(result)


def test_the_look_alikes_are_named_in_the_figure():
    assert set(fitted().lookalikes["region"]) < set(words_in(fitted().plot("evidence")))


def test_a_given_delta_is_no_test_but_is_in_the_claim():
    result = edited("strong", nc=(1, 3))
    result.settings = result.settings.replace(delta=0.99)
    assert result.evidence == "unadjusted"
    assert "Assuming δ = 0.99, it was 2.0 (1.0 to 3.0)" in result.claim


def test_a_search_claims_only_what_survives_the_background():
    table = simulate_trials(RESPONSIVE, 15, 2, 40, n_bystanders=2, n_background=40)
    result = cma_neuro.fit(table, mediator="all", background="region*", n_boot=0)
    rows = result.estimates.query("parameter == 'AB_product' and p_fdr <= 0.05")
    assert result.claim.startswith(f"{OPENING}survives adjustment for background activity.")
    for method, count in rows["method"].value_counts().drop("nc", errors="ignore").items():
        assert f" {count} by {method}" in str(result)
    grades = list(result.verdicts["evidence"])
    assert grades == sorted(grades, key=list(CONCLUSIONS).index)


@pytest.mark.parametrize("verdict", ["strong", "weak"])
def test_an_unidentified_estimate_is_not_on_the_first_screen_and_is_marked_below(page_of, verdict):
    result, doubted = edited(verdict, nc=(41, 43)), verdict != "strong"
    first_screen, rest = page_of(result).split("</section>")
    assert ("42.0" not in first_screen) == ("42.0" not in str(result)) == doubted
    assert ("Not tested: δ from runs (identification: weak)" in str(result)) == doubted
    assert bool(re.search(">ts <br><span[^>]*>not to be trusted", rest)) == doubted
    for figure in ("forest", "profile", "bootstrap"):
        assert ("ts (not to be trusted)" in words_in(result.plot(figure))) == doubted
    basis = "assuming no confounding (kkb)" if doubted else "adjusted for δ from runs (nc)"
    assert basis in words_in(result.plot("paths"))
    assert ("δ from runs (nc)" not in words_in(result.plot("sensitivity"))) == doubted
    assert ("noise-corrected" not in methods_of(result)) == doubted


def test_the_page_and_a_notebook_show_the_claim_and_the_table(page_of):
    for page in (page_of(fitted()), fitted()._repr_html_()):
        assert fitted().claim in html.unescape(page)
        assert "<td>Indirect (ab)</td>" in page and "data:image/svg+xml" in page


def test_a_figure_goes_in_the_given_axes_with_the_given_method():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert fitted().plot("paths", method="bg", ax=left) is figure
    b = fitted().estimates.query("method == 'bg' and parameter == 'B'")["estimate"].item()
    (drawn,) = (x.get_text() for x in left.texts if x.get_text().startswith("b = "))
    assert float(drawn[4:].replace("−", "-")) == pytest.approx(b, abs=0.051)
    fitted().plot("participants", ax=right)
    points = next(line for line in right.lines if line.get_label() == "participants").get_xydata()
    assert points == pytest.approx(fitted().participants[["A", "B"]].to_numpy())


@pytest.mark.parametrize(
    ("figure", "options", "problem"),
    [
        ("paths", {"method": "h"}, "'h' was not fitted"),
        ("qq", {"method": "bg"}, "take a method"),
        ("forest", {"ax": Figure().subplots()}, "has 3 panels"),
    ],
)
def test_a_method_or_axes_that_a_figure_cannot_use_are_refused(figure, options, problem):
    with pytest.raises(cma_neuro.UsageError, match=problem):
        fitted().plot(figure, **options)


def test_the_interval_reaches_zero_at_the_tipping_delta():
    table = simulate_trials(FMRI_LIKE, 30, 3, 60)
    summary = str(cma_neuro.fit(table, methods="nc")).replace("−", "-")
    tipping = float(re.search(r"δ = (\S+) would explain", summary)[1])
    for delta, is_significant in ((tipping - 0.015, True), (tipping + 0.015, False)):
        refit = cma_neuro.fit(table, methods="nc", delta=delta).estimates
        assert (refit.set_index("parameter").loc["AB_product", "ci_lower"] > 0) == is_significant


def test_the_summary_shows_bauers_published_indirect_effect(public_data):
    columns = {"participant": "id", "treatment": "x", "mediator": "m", "outcome": "y"}
    result = cma_neuro.fit(public_data / "bauer2006/example.tsv", methods="nc", **columns)
    labels = ("Indirect (ab)", "ab + cov(a, b)", "Direct (c′)", "Total (c)")
    product, mean, direct, total = (numbers_in(result, label)[0] for label in labels)
    assert (product, mean) == (0.35, 0.45) and mean + direct == pytest.approx(total)
    assert "assuming no confounding (kkb)" in words_in(result.plot("paths"))


@pytest.mark.parametrize("size", [(1, 1), (8, 2)])
def test_what_was_not_tested_takes_one_line(size):
    result = cma_neuro.fit(simulate_trials(RESPONSIVE, *size, 60))
    (line,) = (x for x in str(result).splitlines() if "Not tested" in x)
    assert "background activity" in line and "δ from runs" in line
    assert "confounding was not measured" in result.claim


def test_names_stay_text_in_the_page(page_of):
    names = {role: HOSTILE + role[0] for role in ("treatment", "mediator", "outcome")}
    table = trials().rename(columns=names)
    for mediator in (names["mediator"], "all"):
        options = names | {"mediator": mediator}
        result = cma_neuro.fit(table, **options, background="all", methods="bg", n_boot=20)
        for page in (page_of(result), result._repr_html_()):
            assert "<img src=x" not in page and "<b>stop" not in page
            assert names["outcome"] in html.unescape(page)


def methods_of(result):
    return describe_mediation(Findings(result))


def test_the_methods_text_says_what_each_covariate_adjusted():
    table = trials().assign(
        age=lambda x: pd.factorize(x["participant"])[0], order=lambda x: x.index
    )
    result = cma_neuro.fit(table, covariates=["age", "order"])
    by_nc, by_kkb = (
        methods_of(with_tables(result, verdicts=result.verdicts.assign(verdict=verdict)))
        for verdict in ("strong", "none")
    )
    assert "adjusted for order within runs" in by_nc
    assert "age adjusted only the noise-corrected estimator's comparison between runs" in by_nc
    assert "age adjusted none of these estimates" in by_kkb


def test_the_methods_text_names_only_what_was_done():
    assert "fixed at" not in methods_of(cma_neuro.fit(trials(), methods="kkb", delta=0.3, n_boot=0))
    assert "components of 40 background regions" in methods_of(fitted())
    assert "shared response of 40 background regions" in methods_of(edited("strong"))
    old = only(PROJECT / "tests/reference/format-1", "*desc-cma_estimates.tsv")
    assert "precision" not in methods_of(cma_neuro.load_result(old))


def test_a_bound_near_zero_is_not_rounded_to_it():
    assert to_precision(0.449, 0.341, 0.572) == ["0.45", "0.34", "0.57"]
    assert to_precision(0.3, 0.002, 0.6) == ["0.300", "0.002", "0.600"]


@pytest.mark.parametrize(("given", "contradicted"), [(-0.5, True), (0.3, False), (0.7, True)])
def test_runs_speak_against_a_given_delta_outside_their_interval(given, contradicted):
    base = edited("strong")
    verdicts = base.verdicts.assign(delta_lower=0.1, delta_upper=0.5)
    result = with_tables(base, base.settings.replace(delta=given), verdicts=verdicts)
    assert ("speak against the δ that was assumed" in result.claim) == contradicted


def test_a_search_ranks_negative_effects_with_positive_ones():
    table = trials().assign(outcome=-trials()["outcome"])
    rows = cma_neuro.fit(table, mediator="all", methods="kkb", n_boot=0).estimates
    z = rows.query("parameter == 'AB_product'")["z"]
    assert z.iloc[0] < 0 and z.abs().is_monotonic_decreasing


def test_a_search_does_not_rank_by_a_delta_that_is_not_identified():
    result = cma_neuro.fit(simulate_trials(FMRI_LIKE, 30, 2, 40, n_bystanders=5), mediator="all")
    assert set(result.verdicts["verdict"]) <= {"none", "weak"}
    z = result.estimates.query("parameter == 'AB_product' and method == 'kkb'")
    assert z["z"].abs().is_monotonic_decreasing
    assert f"The strongest is {z['mediator'].iloc[0]}." in result.claim


def test_a_search_ranks_the_regions_that_do_not_pass_by_its_first_adjustment():
    result = cma_neuro.fit(trials(), mediator="all", background="all", methods=["bg", "kkb"])
    rows = result.estimates.query("parameter == 'AB_product' and method == 'bg'")
    ungraded = rows.merge(result.verdicts.query("evidence == 'none'"), on="mediator")
    assert len(ungraded) > 10 and ungraded["z"].abs().is_monotonic_decreasing


def test_a_moderated_claim_compares_the_levels_by_the_adjustment_that_was_passed():
    table = simulate_trials(RESPONSIVE, 20, 2, 40, n_background=40)
    table["group"] = np.where(table["participant"] % 2, "patient", "control")
    result = cma_neuro.fit(table, background="region*", moderator="group")
    assert "survives adjustment for background activity" in result.claim
    assert "averaged over group; adjusted for background activity" in result.claim


def test_a_joint_claim_sums_only_by_a_method_that_the_data_support():
    options = {"mediator": ["mediator", "region1"], "joint": True, "n_boot": 50}
    result = cma_neuro.fit(trials(), methods=["nc", "kkb"], **options)
    assert result.identification.verdict != "strong"
    assert "Together, assuming no confounding, they carried" in result.claim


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
