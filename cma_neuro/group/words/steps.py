"""The four steps of an answer, from the one that assumes least.

`Steps` holds what all analyses share. Its subclasses word one mediator, a joint model and a search.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.errors import counted, in_prose
from cma_neuro.formatting import (
    FDR_LEVEL,
    SUM,
    excludes_zero,
    has_interval,
    in_words,
    joint_effect,
    number,
    to_precision,
)
from cma_neuro.group.checks.diagnostics import VERDICT_TITLES
from cma_neuro.group.checks.pilot import describe_study_size
from cma_neuro.group.findings import Effects, Finding, Findings, covariance_matters
from cma_neuro.group.words import claim
from cma_neuro.mediation.background import MIN_CONTROLS

#: From the step that assumes least. Every answer has all four, in this order.
STEP_TITLES = (
    "Whatever the confounding",
    "If there is no confounding",
    "Beyond brain-wide background activity",
    "With δ estimated from differences between runs",
)


class Step(NamedTuple):
    title: str
    finding: str  #: the result; or, with no estimate in it, why the data cannot support the step
    notes: Sequence[str] = ()
    method: str = ""
    supported: bool = True
    qualified: bool = False  #: a note casts doubt on the finding


class Answer(NamedTuple):
    mediator: str | None  #: None for a search as a whole
    steps: Sequence[Step]
    claim: str  #: empty for a search's top candidate, since the search's own claim covers it
    evidence: str  #: the grade; of several mediators, the best


class Section(NamedTuple):
    """A titled passage that follows the answers in the summary and in the report."""

    title: str
    paragraphs: Sequence[str] = ()
    table: Sequence[Sequence[str]] = ()  #: the first row is the header
    figure: str = ""  #: the name of one that the report shows with it, as in `MediationResult.plot`
    mediator: str | None = None  #: whose figure that is
    caption: str = ""


_MORE_DATA = "More participants, runs and trials would help."


class Steps(ABC):
    def __init__(self, findings: Findings, group: Sequence[Finding]) -> None:
        self.findings, self.group, self.about = findings, group, findings.about

    @abstractmethod
    def describe_response(self) -> str:
        """Say what the treatment does to the mediators."""

    @abstractmethod
    def describe_indirect(self, method: str) -> str:
        """Say what indirect effect a method finds."""

    @abstractmethod
    def describe_identification(self) -> list[str]:
        """Say how well the runs identify δ: the verdict first, and then its grounds."""

    def notes(self, method: str) -> Iterator[str]:
        yield from ()

    def naive_method(self) -> str | None:
        return self.group[0].curve_method

    def effects(self, found: Finding, method: str) -> Effects:
        return found.at_zero if method == found.curve_method else found.effects(method)

    def build(self) -> list[Step]:
        return [
            self._build_total_step(),
            self._build_unadjusted_step(),
            self._build_background_step(),
            self._build_runs_step(),
        ]

    def _build_step(self, title: str, methods: Sequence[str], more: Sequence[str] = ()) -> Step:
        sentences = [self.describe_indirect(method) for method in methods]
        if methods[0] in BACKGROUND_METHODS:
            pairs = zip(methods, sentences, strict=True)
            sentences = [
                f"{claim.describe_adjustment(self.findings, x)} ({x}): {text}" for x, text in pairs
            ]
        tests = [
            (found.mediator, found.test(method, self.effects(found, method)))
            for method in methods
            for found in self.group
            if not found.caveat(method)
        ]
        if self.findings.searched:
            tests = [(name, test) for name, test in tests if test.sign]
        doubts = claim.doubt_sentences(tests, named=len(self.group) > 1)
        notes = [*doubts, *more, *self.notes(methods[-1])]
        return Step(title, " ".join(sentences), notes, ", ".join(methods), qualified=bool(doubts))

    def _build_total_step(self) -> Step:
        about, total = self.about, self.group[0].unconditional["C_total"]
        finding = (
            f"The treatment changes {about.outcome} by {about.effect_in_sentence(total)} in total."
        )
        if not has_interval(total):
            return Step(
                STEP_TITLES[0], finding, ["Intervals need replicates: set n_boot (--n-boot)."]
            )
        notes = [] if excludes_zero(total) else ["The total effect is not clear of 0."]
        silent = not any(found.responds for found in self.group)
        return Step(
            STEP_TITLES[0], f"{finding} {self.describe_response()}", notes, qualified=silent
        )

    def _build_unadjusted_step(self) -> Step:
        if method := self.naive_method():
            return self._build_step(STEP_TITLES[1], [method])
        return _untested_step(STEP_TITLES[1], "kkb")

    def _build_background_step(self) -> Step:
        about, title, count = self.about, STEP_TITLES[2], self.about.background_regions
        if methods := [method for method in BACKGROUND_METHODS if method in about.methods]:
            return self._build_step(title, methods)
        if about.levels == 1:
            why, remedy = "there is a single run", "This step needs several runs or participants."
        elif count >= MIN_CONTROLS:
            return _untested_step(title, "quiet")
        else:
            why = "there are too few background regions" if count else "there is no background"
            remedy = (
                f"With {MIN_CONTROLS} or more other regions, from any atlas (--atlas) or among a "
                "table's columns (--background), this step would measure the confounding."
            )
        return Step(title, f"Not tested: {why}.", [remedy], supported=False)

    def _build_runs_step(self) -> Step:
        given, method = self.findings.given_delta, self.findings.run_method
        verdict, *grounds = self.describe_identification()
        title = STEP_TITLES[3]
        if given is not None:
            title = f"With δ fixed at {number(given)}, and not estimated"
        elif not self.identifies_delta():
            return Step(title, verdict, grounds, supported=False)
        if method is None:
            return _untested_step(title, "nc", verdict)
        step = self._build_step(title, [method], [verdict, *grounds])
        if against := [found.mediator for found in self.group if found.contradicts_given_delta]:
            names = in_prose(against, claim.MOST_NAMED)
            note = f"Differences between runs speak against that δ for {names}."
            return step._replace(notes=[note, *step.notes], qualified=True)
        return step

    def identifies_delta(self) -> bool:
        return any(found.verdict.verdict == "strong" for found in self.group)


def _untested_step(title: str, method: str, *notes: str) -> Step:
    why = f"Not tested: {method} is not among the methods."
    return Step(title, why, [*notes, "Add it to methods (--methods)."], supported=False)


class MediatorSteps(Steps):
    @property
    def found(self) -> Finding:
        return self.group[0]

    def describe_response(self) -> str:
        name, row = self.found.mediator, self.found.unconditional["A"]
        standing = "" if excludes_zero(row) else ", which is not clear of 0"
        return (
            f"It changes {name} by A = {in_words(row, self.about.units.get(name, ''))}{standing}."
        )

    def describe_indirect(self, method: str) -> str:
        row = self.effects(self.found, method)["AB_product"]
        finding = f"A × B is {self.about.effect_in_sentence(row)}"
        if has_interval(row):
            finding += ", clear of 0" if excludes_zero(row) else ", not clear of 0"
        return f"{finding}." if method in BACKGROUND_METHODS else f"The indirect effect {finding}."

    def notes(self, method: str) -> Iterator[str]:
        found, effects = self.found, self.effects(self.found, method)
        if method == found.curve_method and excludes_zero(effects["AB_product"]):
            yield claim.tipping_sentence(found)
        elif method == "bg" and found.lookalikes and found.passes:
            stands = "stands" if getattr(found.verdict, "stands_out", 0) == 1 else "does not stand"
            alike = in_prose(found.lookalikes, 3)
            if found.test(method).sign:
                yield f"{found.mediator} {stands} out from its look-alikes: {alike}."
            elif found.evidence != "specific":  # which the runs alone can show
                yield (
                    f"Since bg does not show the effect, nothing tells {found.mediator} from its "
                    f"look-alikes: {alike}."
                )
        if covariance_matters(effects):
            yield (
                "Adding the covariance of A and B gives the mean indirect effect, "
                f"{self.about.effect(effects['AB_difference'])}; the rest of the total, "
                f"{self.about.effect(effects['C'])}, is direct."
            )

    def describe_identification(self) -> list[str]:
        found, verdict = self.found, self.found.verdict
        lines = [f"{VERDICT_TITLES[verdict.verdict]} (identification: {verdict.verdict})."]
        if verdict.verdict == "strong":
            delta = to_precision(verdict.delta, verdict.delta_lower, verdict.delta_upper)
            lines.append("It is {} ({} to {}).".format(*delta))
        elif len(sizes := found.rows("study_size")):
            lines += [verdict.reason, describe_study_size(sizes, self.about.n_participants)]
        else:
            lines += [verdict.reason, _MORE_DATA]
        return [*lines, *describe_rival_explanations(found)]


def describe_rival_explanations(found: Finding) -> Iterator[str]:
    """Say what besides mediation could make the two responses vary together between runs."""
    verdict, method = found.verdict._asdict(), found.findings.run_method
    if verdict["verdict"] == "none" or found.findings.given_delta is not None:
        return
    if (regions := verdict.get("background_regions", math.nan)) > 0:
        yield (
            f"Of {counted(int(regions), 'background region')}, the treatment moves "
            f"{verdict['background_responding']:.0f} and nc's test passes "
            f"{verdict['background_passing']:.0f}; {found.mediator} ranks "
            f"{verdict['background_rank']:.0f} among them."
        )
    elif method and verdict["verdict"] == "strong" and found.test(method).sign:
        causes = []
        if math.isfinite(gain := verdict.get("tipping_gain", math.nan)):
            causes.append(f"a vascular gain that varies by {gain:.0%} between people and runs")
        if math.isfinite(link := verdict.get("tipping_correlation", math.nan)):
            causes.append(f"a correlation of {number(link, 2)} between A and the direct effect")
        if causes:
            yield f"{method}'s effect could be explained away by {', or by '.join(causes)}."


class JointSteps(Steps):
    def describe_response(self) -> str:
        silent = [found.mediator for found in self.group if not found.responds]
        return (
            f"A is not clear of 0 for {in_prose(silent)}." if silent else "Every mediator responds."
        )

    def describe_indirect(self, method: str) -> str:
        about, judged = self.about, [found for found in self.group if not found.caveat(method)]
        rows = {x.mediator: self.effects(x, method)["AB_product"] for x in judged}
        sentences = []
        if clear := [name for name, row in rows.items() if excludes_zero(row)]:
            sentences.append(f"A × B is clear of 0 for {in_prose(clear)}.")
        elif all(map(has_interval, rows.values())):
            sentences.append(f"A × B is not clear of 0 for {in_prose(rows)}.")
        if method in about.methods and not self.findings.caveat(method):
            total = joint_effect(self.findings.result.table("joint"), method, SUM)
            sentences.append(f"All together carry {about.effect_in_sentence(total)}.")
        return " ".join(sentences)

    def describe_identification(self) -> list[str]:
        names = defaultdict(list)
        for found in self.group:
            names[found.verdict.verdict].append(found.mediator)
        each = "; ".join(f"{verdict} for {in_prose(x)}" for verdict, x in names.items())
        grounds = f"Each has its own δ, and its own identification: {each}."
        if "strong" not in names:
            return ["These data do not identify the confounding δ of any mediator.", grounds]
        return [f"These data identify the confounding δ of {in_prose(names['strong'])}.", grounds]


class SearchSteps(Steps):
    def naive_method(self) -> str | None:
        return self.findings.naive_method

    def effects(self, found: Finding, method: str) -> Effects:
        return found.effects(method)

    def describe_response(self) -> str:
        rate = f"All counts are at a false discovery rate of {FDR_LEVEL:.0%}."
        if self.about.voxels:
            return rate
        count = sum(found.unconditional["A"].p_fdr <= FDR_LEVEL for found in self.group)
        return f"It is shown to change {count} of {claim.describe_tested(self.findings)}. {rate}"

    def describe_indirect(self, method: str) -> str:
        names = claim.list_discoveries(self.findings, method)
        count, tested = (
            claim.count_discoveries(self.findings, method),
            claim.describe_tested(self.findings),
        )
        finding = (
            f"{f'{count:,}' if count else 'None'} of {tested} {'show' if count > 1 else 'shows'}"
        )
        if names and self.about.voxels:
            return f"{finding} an indirect effect, with a peak at {names[0]}."
        listed = f" ({in_prose(names, claim.MOST_NAMED)})" if names else ""
        return f"{finding} an indirect effect{listed}."

    def notes(self, method: str) -> Iterator[str]:
        if METHODS[method].delta == "zero":
            yield f"Any region that responds and shares noise with {self.about.outcome} passes."
        elif METHODS[method].compares_runs(self.findings.given_delta):
            yield "Where δ is not identified well, neither a finding nor its absence says much."

    def identifies_delta(self) -> bool:
        return bool(self.about.voxels.get("strong")) or super().identifies_delta()

    def describe_identification(self) -> list[str]:
        counts = Counter(self.about.voxels or [found.verdict.verdict for found in self.group])
        top = self.group[0]
        return [
            "These data identify the confounding δ well for "
            f"{'some' if counts['strong'] else 'none'} of the candidates.",
            f"δ is identified well for {counts['strong']:,}, weakly for {counts['weak']:,}, and "
            f"not for {counts['none']:,}. The ranking is led by {top.mediator} "
            f"(identification: {top.verdict.verdict}).",
        ]
