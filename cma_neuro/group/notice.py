"""A warning about an analysis."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from cma_neuro.config.stops import stop_unless_accepted

#: What a check yields: a code that programs can test for, and a message.
Warnings = Iterator[tuple[str, str]]


class Notice(NamedTuple):
    """A warning with its code. `mediator` is None where it holds for all."""

    mediator: str | None
    code: str
    message: str


def raise_for_stops(notices: Iterable[Notice], accept: Collection[str]) -> None:
    """Raise one error for all of the notices that are stops and were not accepted."""
    stop_unless_accepted(((notice.code, notice.message) for notice in notices), accept)
