"""The effects along a moderator, as a section of the summary and the report."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cma_neuro.config.methods import BACKGROUND_METHODS
from cma_neuro.errors import counted, listing
from cma_neuro.formatting import (
    FDR_LEVEL,
    excludes_zero,
    has_interval,
    in_words,
    number,
    p_value,
    with_interval,
)
from cma_neuro.group.checks.doubts import DOUBTS
from cma_neuro.group.description import Analysis
from cma_neuro.group.findings import Effects, Finding, Findings, covariance_matters
from cma_neuro.group.trials.moderator import DIFFERENCE, SLOPE
from cma_neuro.group.words.claim import describe_adjustment
from cma_neuro.group.words.steps import Section
from cma_neuro.mediation.moments import delta_from_tau, tau_from_delta

_ROWS = {"B": "B", "C": "direct C", "AB_product": "A × B", "AB_difference": "mean indirect"}
_NAMED = 6
#: In the order of an answer's steps.
_METHODS = ("kkb", "quiet", "bg", "nc")


def moderation_sections(result: Analysis) -> Iterator[Section]:
    if "moderation" not in result.table_names:
        return
    findings, shown = Findings(result), result.description.detailed
    if result.settings.searches_regions:
        search = _Search(findings)
        yield search.section()
        shown = [search.strongest]
    for mediator in shown:
        yield _Moderated(findings[mediator]).section()


def moderation_claim(findings: Findings, group: Sequence[Finding]) -> str:
    """Write the sentences that a moderator adds to a claim; none without a moderator."""
    if "moderation" not in findings.result.table_names:
        return ""
    name = findings.result.table("moderator_levels")["moderator"].iloc[0]
    opening = f"All this is averaged over {name}."
    return opening if findings.searched else f"{opening} {_Moderated(group[0]).claim()}"


def _changes_table(result: Analysis) -> str:
    return "moderation_pairs" if "moderation_pairs" in result.table_names else "moderation"


class _Moderated:
    def __init__(self, found: Finding) -> None:
        self.found, self.mediator = found, found.mediator
        self.result, self.about = found.findings.result, found.findings.about
        self.levels = self.found.rows("moderator_levels")
        self.facts = self.levels.iloc[0]
        self.name, self.numeric = self.facts["moderator"], self.facts["term"] == SLOPE
        self.methods = [x for x in _METHODS if x in {*self.found.rows("moderation")["method"]}]

    def terms(self, method: str, table: str = "moderation") -> dict[str, Effects]:
        rows = self.found.rows(table)
        return {
            str(term): {row.parameter: row for row in part.itertuples()}
            for term, part in rows[rows["method"] == method].groupby("term", sort=False)
        }

    def changes(self, method: str) -> dict[str, Effects]:
        terms = self.terms(method, _changes_table(self.result))
        return {term: terms[term] for term in (DIFFERENCE, SLOPE) if term in terms} or terms

    def section(self) -> Section:
        of_a = self.sentence(self.methods[0], "A", f"A, the effect on {self.mediator},")
        paragraphs = [self.design(), f"Whatever the confounding, {of_a}"]
        paragraphs += map(self.by_method, self.methods)
        return Section(
            f"Does the path through {self.mediator} differ with {self.name}?",
            paragraphs,
            self.table(),
            figure="moderation",
            mediator=self.mediator,
            caption=f"The effects by {self.name}, with 95% intervals. Overlapping intervals do not "
            "show that effects are alike: read the difference or slope in the table.",
        )

    def claim(self) -> str:
        """Say whether the effect differs, by the first usable method that measures confounding."""
        if not (usable := [x for x in self.methods if not self.found.caveat(x)]):
            return "δ is too poorly identified to say whether the effect differs with it."
        method = min(usable, key=lambda name: name == "kkb")
        change = self.sentence(method, "AB_product", "the indirect effect")
        sentences = [f"{describe_adjustment(self.found.findings, method)}, {change}"]
        if len(self.levels) == 2:
            sentences.append("That is {1} minus {0}.".format(*self.levels["term"]))
        if any(excludes_zero(x["AB_product"]) for x in self.changes(method).values()):
            sentences += self.doubts(method)
        return " ".join(sentences)

    def doubts(self, method: str) -> list[str]:
        """Name the doubts on a change. Those from the look-alikes concern only the mean effect."""
        of_all_trials = DOUBTS["lookalikes"], DOUBTS["direction"]
        doubts = (x for x in self.found.doubts(method) if x not in of_all_trials)
        return [f"But {doubt.clause}." for doubt in doubts if doubt.fakes]

    def design(self) -> str:
        levels = self.levels
        text = f"{self.name} varies between {self.facts['varies_between']}"
        if self.numeric:
            text += f". Slopes are per unit of it, at its mean of {number(self.facts['mean'])}."
        else:
            sizes = (counted(int(count), "participant") for count in levels["n_participants"])
            text += f": {', '.join(map('{} ({})'.format, levels['term'], sizes))}."
        if len(levels) == 2:
            text += " A difference is {1} minus {0}.".format(*levels["term"])
        elif len(levels) > 2:
            text += " The pairs' intervals are not corrected for their number."
        if self.result.settings.searches_regions:
            text += " This region was picked for the strongest evidence, so its estimates run high."
        return text

    def sentence(self, method: str, parameter: str, subject: str) -> str:
        def size(row: Any) -> str:
            return (self.about.effect_in_sentence if "AB" in parameter else in_words)(row)

        rows = {term: each[parameter] for term, each in self.changes(method).items()}
        if len(rows) > 1:
            if not any(map(has_interval, rows.values())):
                return f"{subject} cannot be compared without intervals."
            clear = [f"{term}, by {size(row)}" for term, row in rows.items() if excludes_zero(row)]
            if clear:
                return f"{subject} differs for {'; '.join(clear)}."
            return f"{subject} is not shown to differ in any pair of levels."
        (row,) = rows.values()
        verb, noun = ("change", "slope") if self.numeric else ("differ", "difference")
        if not has_interval(row):
            return f"{subject} has a {noun} of {size(row)}, with no interval."
        finding = f"{verb}s" if excludes_zero(row) else f"is not shown to {verb}"
        return f"{subject} {finding}: the {noun} is {size(row)}."

    def by_method(self, method: str) -> str:
        opening = f"{describe_adjustment(self.found.findings, method)} ({method})"
        if self.found.caveat(method):
            text = f"{opening}, the rows marked * are not to be relied on: δ is poorly identified."
            return f"{text} {self.delta_choice(method)}"
        changes = self.changes(method).values()
        sentences = [
            f"{opening}, {self.sentence(method, 'AB_product', 'the indirect effect A × B')}"
        ]
        if any(map(covariance_matters, changes)):
            subject = "With the covariance of A and B, the mean indirect effect"
            sentences.append(self.sentence(method, "AB_difference", subject))
        sentences += [self.sentence(method, "B", "B"), self.delta_choice(method)]
        if clear := [abs(x["B"].estimate) for x in changes if excludes_zero(x["B"])]:
            sentences.append(self.rival_change_in_delta(method, min(clear)))
        if clear or any(excludes_zero(x["AB_product"]) for x in changes):
            sentences += self.doubts(method)
        return " ".join(filter(None, sentences))

    def rival_change_in_delta(self, method: str, change_in_b: float) -> str:
        """Say what change in δ would pass for this change in B, which is k times that in τ."""
        if method in BACKGROUND_METHODS or (
            method == "nc" and self.facts["nc_delta"] == "separate"
        ):
            return ""
        delta = next(iter(self.columns(method).values()))["delta"].estimate
        in_tau = change_in_b / self.levels["noise_ratio"].mean()
        if self.numeric:
            noun, needed = "slope", in_tau * (1 - delta**2) ** 1.5
        else:
            ends = tau_from_delta(delta) + np.array([-in_tau, in_tau]) / 2
            noun, needed = "difference", np.ptp(delta_from_tau(ends))
        text = f"But a {noun} of about {needed:.2g} in δ would give the same {noun} in B"
        if method == "nc" and self.found.findings.given_delta is None:
            text += ", and that test has little power"
        return f"{text}."

    def delta_choice(self, method: str) -> str:
        where = f"all values of {self.name}" if self.numeric else "the levels"
        if method in BACKGROUND_METHODS:
            return f"{method} measures B directly, so δ is not shared between {where}."
        choice, p_same = self.facts["nc_delta"], self.facts["p_same_delta"]
        if method != "nc" or not isinstance(choice, str):
            return ""
        if choice == "separate":
            return f"δ is not shared between {where}: it differs (p = {p_value(p_same)})."
        test = f"the test of that gives p = {p_value(p_same)}" if p_same >= 0 else "it is untested"
        return f"δ is shared between {where}; {test}."

    def columns(self, method: str) -> dict[str, Effects]:
        if not self.numeric:
            return self.terms(method)
        curve = self.found.rows("moderation_curve")
        curve = curve[curve["method"] == method]
        distance = (curve["value"] - self.facts["mean"]).abs()
        middle = {row.parameter: row for row in curve[distance == distance.min()].itertuples()}
        return {"at the mean": middle} | self.terms(method)

    def table(self) -> list[list[str]]:
        def row(label: str, method: str, parameter: str) -> list[str]:
            return [label, *(with_interval(x[parameter]) for x in columns[method].values())]

        columns = {method: self.columns(method) for method in self.methods}
        rows = [["", *columns[self.methods[0]]], row("A", self.methods[0], "A")]
        for method in self.methods:
            mark = "*" if self.found.caveat(method) else ""
            rows += [row(f"{method}{mark}: {text}", method, name) for name, text in _ROWS.items()]
        return rows


class _Search:
    def __init__(self, findings: Findings) -> None:
        self.findings, self.result = findings, (result := findings.result)
        rows = result.table(_changes_table(result))
        if _changes_table(result) == "moderation":
            rows = rows[rows["term"].isin([DIFFERENCE, SLOPE])]
        self.rows = rows.assign(strength=rows["z"].abs()).sort_values("strength", ascending=False)
        self.methods = list(rows["method"].unique())

    def tests(self, method: str, parameter: str) -> Any:
        return self.rows[(self.rows["method"] == method) & (self.rows["parameter"] == parameter)]

    @cached_property
    def strongest(self) -> str:
        """The candidate whose indirect effect differs most clearly, by the first usable method."""
        verdicts, given = self.result.table("verdicts")["verdict"], self.result.settings.delta
        usable = [
            x for x in self.methods if x != "nc" or given is not None or "strong" in {*verdicts}
        ]
        return str(self.tests((usable or self.methods)[0], "AB_product")["mediator"].iloc[0])

    def finding(self, method: str, parameter: str) -> str:
        rows = self.tests(method, parameter)
        found = list(rows.loc[rows["p_fdr"] <= FDR_LEVEL, "mediator"].unique())
        return f"{len(found)} ({listing(found, most=_NAMED)})" if found else "none"

    def section(self) -> Section:
        name = self.result.table("moderator_levels")["moderator"].iloc[0]
        paragraphs = [
            f"Of {counted(self.rows['mediator'].nunique(), 'candidate')}, and at a false discovery "
            f"rate of {FDR_LEVEL:.0%}, A differs with {name} in "
            f"{self.finding(self.methods[0], 'A')}."
        ]
        paragraphs += (
            f"{describe_adjustment(self.findings, method)} ({method}), the indirect effect differs "
            f"in {self.finding(method, 'AB_product')}, and B in {self.finding(method, 'B')}."
            for method in self.methods
        )
        if "nc" in self.methods and self.result.settings.delta is None:
            paragraphs.append("nc's findings hold only for regions in which δ is identified well.")
        return Section(f"Where does the mediation differ with {name}?", paragraphs)
