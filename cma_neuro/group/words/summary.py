"""A result in words: its answers and further sections, and how they are printed."""

import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import pandas as pd

from cma_neuro.config.methods import BACKGROUND_METHODS, JOINT_METHODS, METHODS
from cma_neuro.errors import counted, in_prose, listing
from cma_neuro.formatting import SUM, joint_effect, number, p_value
from cma_neuro.group.description import Analysis, Description
from cma_neuro.group.findings import GRADES, Effects, Finding, Findings, covariance_matters
from cma_neuro.group.words.claim import write_claim
from cma_neuro.group.words.moderation import moderation_claim, moderation_sections
from cma_neuro.group.words.steps import (
    Answer,
    JointSteps,
    MediatorSteps,
    SearchSteps,
    Section,
    Step,
    Steps,
)
from cma_neuro.mediation.mixed_model import INDIRECT

_PAIRS_SHOWN = 10


def joint_sections(result: Analysis) -> Iterator[Section]:
    if result.settings.joint:
        joint = Findings(result)
        yield from (_tabulate_mediators(joint), _tabulate_differences(joint))


def _heading(method: str) -> str:
    return f"{method} (ignores δ)" if METHODS[method].delta == "zero" else method


def _format_effect(joint: Findings, row: Any, method: str, *names: str) -> str:
    effect = joint.about.effect(row)
    return f"{effect} ?" if joint.caveat(method, *names) else effect


def _sum(joint: Findings, method: str, parameter: str = "AB_product") -> Any:
    return joint_effect(joint.result.table("joint"), method, SUM, parameter)


def _tabulate_mediators(joint: Findings) -> Section:
    methods, first = joint.about.methods, joint.first
    rows = [["A × B through", *map(_heading, methods), "identification", "evidence"]]
    for name, found in joint.items():
        cells = (_format_effect(joint, found.effects(x)["AB_product"], x, name) for x in methods)
        rows.append([name, *cells, found.verdict.verdict, found.evidence])
    totals: dict[str, Callable[[str], Any]] = {"all together": partial(_sum, joint)}
    if any(covariance_matters(x) for x in _summed_effects(joint)):
        totals["with cov(A, B)"] = partial(_sum, joint, parameter="AB_difference")
    totals["direct effect C"] = lambda method: first.effects(method)["C"]
    for label, row_of in totals.items():
        rows.append(
            [label, *(_format_effect(joint, row_of(x), x) for x in methods), joint.verdict(), ""]
        )
    notes = [
        "Each effect is with the other mediators held fixed, so what one mediator passes on "
        "through another counts for the latter. No interval is corrected for their number."
    ]
    if any(map(joint.caveat, methods)):
        notes.append("? marks an estimate that rests on a δ which these data do not identify.")
    if not joint.result.settings.methods:
        notes.append(
            f"Only {listing(JOINT_METHODS)} fit a joint model, so the likelihood methods were "
            "left out."
        )
    return Section("Each mediator, in one model", notes, rows)


def _summed_effects(joint: Findings) -> Iterator[Effects]:
    """Yield each method's effects with all mediators' indirect effects summed."""
    for method in joint.about.methods:
        sums = {name: _sum(joint, method, name) for name in INDIRECT}
        yield joint.first.effects(method) | sums


def _tabulate_differences(joint: Findings) -> Section:
    method, table = joint.joint_method, joint.result.table("joint")
    chosen = (table["method"] == method) & (table["parameter"] == "AB_product")
    pairs = table[chosen & table["first"].notna()]
    shown = pairs.sort_values("p_value", kind="stable").head(_PAIRS_SHOWN)
    rows = [["difference in A × B", _heading(method), "p", "corrected p"]]
    for row in shown.itertuples():
        cell = _format_effect(joint, row, method, row.first, row.second)
        rows.append([f"{row.first} − {row.second}", cell, p_value(row.p_value), p_value(row.p_fdr)])
    note = f"The corrected p controls the false discovery rate over {counted(len(pairs), 'pair')}."
    if len(shown) < len(pairs):
        note += f" These are the {len(shown)} clearest."
    return Section(
        "Which carries more",
        [f"{note} The table joint has every pair, by every method."],
        rows,
    )


SELECTED = (
    "It was picked as the best, so these estimates run high and their intervals are uncorrected."
)
#: A warning about more mediators than this is given in full for the first alone.
_MOST_ALIKE_WARNINGS = 3


def build_answers(result: Analysis) -> list[Answer]:
    """Build an answer for each mediator, for a joint model, or for a search and its top region."""
    findings = Findings(result)

    def answer(steps: type[Steps], group: list[Finding], mediator: str | None = None) -> Answer:
        words = ""
        if not (findings.searched and mediator):
            words = f"{write_claim(findings, group)} {moderation_claim(findings, group)}".rstrip()
        best = min((found.evidence for found in group), key=GRADES.index)
        return Answer(mediator, steps(findings, group).build(), words, best)

    if result.settings.joint:
        return [answer(JointSteps, list(findings.values()))]
    each = [answer(MediatorSteps, [findings[name]], name) for name in findings.about.detailed]
    return [answer(SearchSteps, list(findings.values())), *each] if findings.searched else each


def format_warnings(notices: pd.DataFrame, *, several: bool) -> list[str]:
    """Give each cause's message once, led by its mediator's name if there are `several`."""
    concerned: dict[str, dict[str, None]] = defaultdict(dict)
    for mediator, code, _ in notices.dropna(subset="mediator").itertuples(index=False):
        concerned[code][mediator] = None
    lines = []
    for mediator, code, message in notices.itertuples(index=False):
        if several and pd.notna(mediator) and code != "not_searched":
            first, *others = concerned[code]
            if len(others) >= _MOST_ALIKE_WARNINGS and code != "excluded":
                if mediator != first:
                    continue
                message += f" Much the same holds for {in_prose(others)}."
            message = f"{mediator}: {message}"
        lines.append(message)
    return lines


def write_primer(about: Description) -> str:
    """Explain the terms that a reader needs before the steps."""
    return (
        "Confounding is anything else, such as arousal, that moves both the mediator and "
        f"{about.outcome} from trial to trial; δ is the correlation that it causes, and 0 is none. "
        f"Effects on {about.outcome} are in {about.outcome_units}; brackets hold 95% intervals."
    )


def _binary_sections(result: Analysis) -> Iterator[Section]:
    about = result.description
    if not about.outcome_step:
        return
    paragraphs = [
        f"Effects are changes in the chance that {about.outcome} is {about.outcome_event}, in "
        "percentage points, from a linear model. The saved tables are in the outcome's own units. "
        "Runs in which the outcome never changes are kept, and count as runs with no effect."
    ]
    if "nc" in about.methods and result.settings.delta is None:
        paragraphs.append(
            "nc finds the B of the condition whose response varies between runs. That is not the "
            "B of all trials if the conditions' rates are far apart, since a chance near 50% is "
            "the easiest to move."
        )
    if result.settings.moderator:
        paragraphs.append(
            "Where the rate itself differs with the moderator, effects in percentage points differ "
            "even if those on the odds do not."
        )
    yield Section("An outcome with two values", paragraphs)


def _limit_sections(result: Analysis) -> Iterator[Section]:
    if set(BACKGROUND_METHODS) & set(result.description.methods):
        limits = [
            "quiet takes out the noise that shows where the treatment has little effect, so a "
            "cause that one system's regions share passes it. bg takes out all that the background "
            "shares, so it misses a mediator that drives many regions, or that is brain-wide.",
            "Neither can tell the direction of an effect. Neighbours, mirror images and regions "
            "of one network pass more often than others with no path between them. Both methods "
            "and the grades are cma-neuro's own, and have not been peer reviewed.",
        ]
        yield Section("The limits of quiet, bg and the grades", limits)


#: Each gives the sections that it has for a result. The summary and the report both show them.
_FURTHER: tuple[Callable[[Analysis], Iterator[Section]], ...] = (
    joint_sections,
    moderation_sections,
    _binary_sections,
    _limit_sections,
)


def build_sections(result: Analysis) -> list[Section]:
    return [section for sections_of in _FURTHER for section in sections_of(result)]


def format_summary(result: Analysis, warnings: list[str]) -> str:
    about = result.description
    blocks = [f"{about.levels}-level mediation of {about.sample}", _wrap(write_primer(about))]
    for answer in build_answers(result):
        blocks.append(_wrap(_write_question(about, answer)))
        blocks += (_format_step(place, step) for place, step in enumerate(answer.steps, 1))
        if answer.claim:
            heading = f"What can be claimed (evidence: {answer.evidence})"
            blocks.append(f"{heading}\n{_wrap(answer.claim, '   ')}")
    shown = [] if result.settings.joint else about.detailed or about.mediators[:1]
    findings = Findings(result)
    sections = [_tabulate_methods(findings[name]) for name in shown] + build_sections(result)
    blocks += map(_format_section, sections)
    if warnings:
        blocks.append("\n".join(["Warnings", *(_wrap(text, "  - ") for text in warnings)]))
    return "\n\n".join(blocks)


def _write_question(about: Description, answer: Answer) -> str:
    effect = f"the effect of {about.contrast} on {about.outcome}"
    if answer.mediator is None:
        return f"What carries {effect}?"
    if not answer.claim:
        return f"The top candidate is {answer.mediator}. {SELECTED}"
    return f"Does {answer.mediator} carry {effect}?"


def _format_step(place: int, step: Step) -> str:
    title = f"{place}. {step.title}" + (f" (by {step.method})" if step.method else "")
    body = [_wrap(text, "   ") for text in (step.finding, " ".join(step.notes)) if text]
    return "\n".join([title, *body])


def _tabulate_methods(found: Finding) -> Section:
    about = found.findings.about
    rows = [["method", "δ", "B", "A × B", "mean indirect", "direct C", ""]]
    for method in about.methods:
        effects = found.effects(method)
        product = about.effect(effects["AB_product"])
        b, mean, direct = (number(effects[x].estimate) for x in ("B", "AB_difference", "C"))
        delta = number(effects["delta"].estimate, 2)
        rows.append([method, delta, b, product, mean, direct, found.caveat(method)])
    note = (
        "The mean indirect effect is A × B plus their covariance; with C it adds up to the total."
    )
    notes = [SELECTED, note] if about.voxels else [note]  # a region's own answer has said that
    return Section(f"Every method, for {found.mediator}", notes, rows)


def _format_section(section: Section) -> str:
    paragraphs = (_wrap(text, "   ") for text in section.paragraphs)
    return "\n".join([section.title, *_align_columns(section.table), *paragraphs])


def _align_columns(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _wrap(text: str, bullet: str = "") -> str:
    indent = " " * len(bullet)
    return textwrap.fill(
        text, 100, initial_indent=bullet, subsequent_indent=indent, break_on_hyphens=False
    )
