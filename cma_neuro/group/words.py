"""A result in words. The sentences are macros in the folder `templates`, rendered here."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jinja2
import pandas as pd

from cma_neuro import formatting
from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.errors import counted, in_prose, listing
from cma_neuro.group import effect_tables
from cma_neuro.group.checks.doubts import describe_conditions
from cma_neuro.group.findings import Findings
from cma_neuro.mediation.background import MIN_CONTROLS
from cma_neuro.mediation.moments import DELTA_EDGE
from cma_neuro.version import __version__

MAX_CLAIM_WORDS, MAX_SUMMARY_LINES = 70, 30
_WIDTH = 100
#: The claim's template leaves out more at each of these levels of detail.
_DETAILS = (5, 4, 3, 2, 1, 0)
#: A warning about more mediators than this is given in full for the first alone.
_MOST_ALIKE_WARNINGS = 3
_SPACE_AT_PUNCTUATION = re.compile(r"(?<=\() | (?=[,.;:)]+(?: |$))")


def write_claim(findings: Findings) -> str:
    """Write the fullest claim that keeps to `MAX_CLAIM_WORDS`."""
    for detail in _DETAILS:
        claim = Prose("claim.txt").claim(findings, detail)
        if len(claim.split()) <= MAX_CLAIM_WORDS:
            break
    return claim


def write_summary(findings: Findings, warnings: Sequence[str]) -> str:
    """Write the printed summary. The warnings share what is left of `MAX_SUMMARY_LINES`."""
    lines = render("summary.txt", findings=findings, warnings=warnings).strip().splitlines()
    if len(lines) > MAX_SUMMARY_LINES:
        lines = list(filter(None, lines))
    room, listed = max(MAX_SUMMARY_LINES - len(lines), 0), []
    for most in range(room, 0, -1):
        layout: dict[str, Any] = {"initial_indent": "- ", "subsequent_indent": "  "}
        listed = [x for text in warnings for x in _wrap(text, max_lines=most, **layout).split("\n")]
        if len(listed) <= room:
            break
    return "\n".join(lines + listed[:room])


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


class Prose:
    """The macros of a text template, each as a function that gives one paragraph.

    A page must call them through this class. Jinja would take the text of a macro that the page
    imported for safe HTML, and users' names are in it.
    """

    def __init__(self, template: str) -> None:
        self._template = template

    def __getattr__(self, name: str) -> Callable[..., str]:
        module = environment().get_template(self._template).module
        macro = getattr(module, name)

        def write(*arguments: Any, **options: Any) -> str:
            return _SPACE_AT_PUNCTUATION.sub("", " ".join(macro(*arguments, **options).split()))

        return write


def render(template: str, **context: Any) -> str:
    """Fill in a template."""
    return environment().get_template(template).render(**context)


@cache
def environment() -> jinja2.Environment:
    """Build the environment of all templates. Whatever goes into an .html template is escaped."""
    built = jinja2.Environment(
        loader=jinja2.PackageLoader("cma_neuro"),
        autoescape=jinja2.select_autoescape(),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # each template runs once, so folding its constants only takes time
    )
    built.filters.update(
        number=formatting.number,
        p=formatting.p_value,
        percent=formatting.percent,
        with_ci=formatting.in_words,
        counted=counted,
        in_prose=in_prose,
        listing=listing,
        align=formatting.align_columns,
        wrap=_wrap,
    )
    built.tests.update(
        missing=pd.isna, significant=formatting.excludes_zero, bounded=formatting.has_interval
    )
    built.globals.update(
        say=Prose("phrases.txt"),
        moderation=Prose("moderation.txt"),
        write_claim=write_claim,
        tables=effect_tables,
        describe_conditions=describe_conditions,
        to_precision=formatting.to_precision,
        version=__version__,
        METHODS=METHODS,
        BACKGROUND_METHODS=BACKGROUND_METHODS,
        DELTA_EDGE=DELTA_EDGE,
        FDR_LEVEL=formatting.FDR_LEVEL,
        MIN_CONTROLS=MIN_CONTROLS,
    )
    return built


def _wrap(text: str, **layout: Any) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False, **layout)
