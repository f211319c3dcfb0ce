"""What the printed summary and the report's first screen both show."""

from collections.abc import Sequence
from typing import NamedTuple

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
