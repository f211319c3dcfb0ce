"""How a mediator's effects change along a moderator, read from a result's tables."""

from typing import Any

import numpy as np
import pandas as pd

from cma_neuro.config.methods import BACKGROUND_METHODS
from cma_neuro.formatting import FDR_LEVEL, excludes_zero, with_interval
from cma_neuro.group.checks.doubts import DOUBTS, Doubt
from cma_neuro.group.findings import Effects, Finding, Findings
from cma_neuro.group.trials.moderator import DIFFERENCE, SLOPE
from cma_neuro.mediation.moments import delta_from_tau, tau_from_delta

_ROWS = {"B": "path b", "C": "direct", "AB_product": "indirect", "AB_difference": "ab + cov(a, b)"}
_METHODS = ("kkb", "quiet", "bg", "nc")


class Moderated:
    """One mediator's effects in each level of the moderator, and their differences or slope."""

    def __init__(self, found: Finding) -> None:
        self.found, self.levels = found, found.rows("moderator_levels")
        self.facts = self.levels.iloc[0]
        self.name, self.is_numeric = self.facts["moderator"], self.facts["term"] == SLOPE
        self.methods = [x for x in _METHODS if x in {*found.rows("moderation")["method"]}]
        self.trusted = [method for method in self.methods if not found.caveat(method)]

    @classmethod
    def list_shown(cls, findings: Findings) -> list["Moderated"]:
        """List those of the named mediators, or that of a search's most moderated candidate."""
        if "moderation" not in findings.result.table_names:
            return []
        if not findings.searched:
            return [cls(found) for found in findings.values()]
        changes = _rank_changes(findings).query("parameter == 'AB_product'")
        is_trusted = [not findings[x.mediator].caveat(x.method) for x in changes.itertuples()]
        trusted = changes[is_trusted] if any(is_trusted) else changes
        return [cls(findings[trusted["mediator"].iloc[0]])]

    @property
    def method(self) -> str | None:
        """The first trusted method that measures the confounding, or else kkb."""
        return min(self.trusted, key=lambda name: name == "kkb", default=None)

    @property
    def level_names(self) -> list[str]:
        return [str(term).removesuffix(".0") for term in self.levels["term"]]

    def changes(self, method: str, parameter: str) -> dict[str, Any]:
        """Select the row of the difference or the slope, or else that of each pair of levels."""
        terms = self._read_terms(method, _choose_table(self.found.findings))
        chosen = {term: terms[term] for term in (DIFFERENCE, SLOPE) if term in terms} or terms
        return {term: effects[parameter] for term, effects in chosen.items()}

    def differs(self, method: str, parameter: str) -> bool:
        return any(map(excludes_zero, self.changes(method, parameter).values()))

    def list_discoveries(self, method: str, parameter: str) -> list[str]:
        """List the candidates of a search in which a parameter changes with the moderator."""
        rows = _rank_changes(self.found.findings)
        chosen = (rows["method"] == method) & (rows["parameter"] == parameter)
        return list(rows.loc[chosen & (rows["p_fdr"] <= FDR_LEVEL), "mediator"].unique())

    @property
    def n_searched(self) -> int:
        return int(self.found.findings.result.table("moderation")["mediator"].nunique())

    def doubts(self, method: str) -> list[Doubt]:
        """List the doubts on a change. Those from the look-alikes concern only the mean effect."""
        of_all_trials = DOUBTS["lookalikes"], DOUBTS["direction"]
        return [x for x in self.found.doubts(method) if x.fakes and x not in of_all_trials]

    def rival_change_in_delta(self, method: str) -> float | None:
        """Find the change in δ that would pass for the change in B, which is k times that in τ."""
        changes = [abs(x.estimate) for x in self.changes(method, "B").values() if excludes_zero(x)]
        is_separate = method == "nc" and self.facts["nc_delta"] == "separate"
        if not changes or is_separate or method in BACKGROUND_METHODS:
            return None
        delta = next(iter(self._read_columns(method).values()))["delta"].estimate
        in_tau = min(changes) / self.levels["noise_ratio"].mean()
        if self.is_numeric:
            return float(in_tau * (1 - delta**2) ** 1.5)
        ends = tau_from_delta(delta) + np.array([-in_tau, in_tau]) / 2
        return float(np.ptp(delta_from_tau(ends)))

    def tabulate(self) -> list[list[str]]:
        """Tabulate the effects by each trusted method. Path a holds whatever δ is."""
        first = self._read_columns(self.methods[0])
        rows = [["", *first], ["path a", *(with_interval(x["A"]) for x in first.values())]]
        for method in self.trusted:
            columns = self._read_columns(method).values()
            for name, label in _ROWS.items():
                rows.append([f"{method}: {label}", *(with_interval(x[name]) for x in columns)])
        return rows

    def _read_terms(self, method: str, table: str = "moderation") -> dict[str, Effects]:
        rows = self.found.rows(table)
        return {
            str(term): {row.parameter: row for row in part.itertuples()}
            for term, part in rows[rows["method"] == method].groupby("term", sort=False)
        }

    def _read_columns(self, method: str) -> dict[str, Effects]:
        if not self.is_numeric:
            return self._read_terms(method)
        curve = self.found.rows("moderation_curve")
        curve = curve[curve["method"] == method]
        distance = (curve["value"] - self.facts["mean"]).abs()
        middle = {row.parameter: row for row in curve[distance == distance.min()].itertuples()}
        return {"at the mean": middle} | self._read_terms(method)


def _choose_table(findings: Findings) -> str:
    return "moderation_pairs" if "moderation_pairs" in findings.result.table_names else "moderation"


def _rank_changes(findings: Findings) -> pd.DataFrame:
    """Sort a search's differences or slopes, the clearest first."""
    table = _choose_table(findings)
    rows = findings.result.table(table)
    if table == "moderation":
        rows = rows[rows["term"].isin([DIFFERENCE, SLOPE])]
    return rows.sort_values("z", key=abs, ascending=False)
