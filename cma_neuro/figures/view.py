"""What the figures of a fit need to know."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd


class Findings(Protocol):
    """The part of `group.findings.Findings` that is drawn; it says what each member means."""

    @property
    def given_delta(self) -> float | None: ...
    @property
    def run_method(self) -> str | None: ...
    @property
    def joint_method(self) -> str: ...
    def __iter__(self) -> Iterator[str]: ...
    def lead_method(self, *names: str) -> str | None: ...
    def caveat(self, method: str, *names: str) -> str: ...


class Finding(Protocol):
    """The part of `group.findings.Finding` that is drawn."""

    @property
    def verdict(self) -> Any: ...
    @property
    def tests(self) -> Sequence[Any]: ...
    @property
    def unconditional(self) -> dict[str, Any]: ...
    @property
    def at_zero(self) -> dict[str, Any]: ...
    @property
    def curve_method(self) -> str: ...
    @property
    def tipping_delta(self) -> float: ...
    @property
    def background(self) -> pd.DataFrame | None: ...
    def rows(self, table: str) -> pd.DataFrame: ...
    def effects(self, method: str) -> dict[str, Any]: ...
    def caveat(self, method: str) -> str: ...


@dataclass(frozen=True)
class FitView:
    mediator: str
    treatment: str
    outcome: str
    methods: list[str]
    effect_units: str
    finding: Finding
    findings: Findings
    all_estimates: pd.DataFrame
    all_verdicts: pd.DataFrame
    narrow: bool = False
    joint: pd.DataFrame | None = None  #: a joint model's table of sums and differences


def label_method(method: str, caveat: str) -> str:
    """Write a method's name, with any caveat, for a legend or an axis."""
    return f"{method} ({caveat})" if caveat else method
