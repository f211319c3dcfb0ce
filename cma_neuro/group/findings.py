"""Each mediator's indirect effect at each adjustment, its doubts, and the grade that follows.

All is read from a result's tables, so a saved result of any release has its findings too.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.errors import UsageError
from cma_neuro.formatting import FDR_LEVEL, SUM, excludes_zero, has_interval, number
from cma_neuro.group.checks.doubts import DOUBTS, Doubt
from cma_neuro.group.trials.moderator import DIFFERENCE, SLOPE
from cma_neuro.mediation.moments import delta_from_tau, tau_from_delta
from cma_neuro.mediation.noise_corrected import VERDICTS
from cma_neuro.migration import find_retired_doubts

if TYPE_CHECKING:
    from cma_neuro.group.result import MediationResult

Evidence = Literal["specific", "shared", "unadjusted", "none"]
GRADES: tuple[Evidence, ...] = get_args(Evidence)
_ADJUSTMENTS = {"quiet": "Brain-wide noise", "bg": "Background activity"}
_MODERATING_METHODS = ("kkb", "quiet", "bg", "nc")


class Effect(NamedTuple):
    """A row of estimates. What its table has no column for is NaN."""

    estimate: float
    ci_lower: float
    ci_upper: float
    p_value: float
    standardised: float
    z: float
    p_fdr: float
    in_cluster: float


#: The effects of one fit, by parameter.
Effects = dict[str, Effect]


def group_effects(table: pd.DataFrame, key: str) -> dict[Any, Effects]:
    """Gather the effects of the rows that have the same value in the column `key`."""
    numbers = table.reindex(columns=Effect._fields).to_numpy(float).tolist()
    labels = table[key].tolist(), table["parameter"].tolist()
    groups: dict[Any, Effects] = defaultdict(dict)
    for label, parameter, row in zip(*labels, numbers, strict=True):
        groups[label][parameter] = Effect(*row)
    return dict(groups)


def grade(responds: bool, sound: bool, passes: bool, unadjusted: bool) -> Evidence:
    """Grade the evidence for a mediator.

    `responds` says that A is significant. `passes` says that A × B is, by a method that measures
    the confounding. `sound` says that such a test also tells the mediator from the regions like it,
    and has no doubt on it. `unadjusted` says that A × B is significant at δ = 0.
    """
    if not responds:
        return "none"
    if passes:
        return "specific" if sound else "shared"
    return "unadjusted" if unadjusted else "none"


class Test(NamedTuple):
    """One method's estimate of a mediator's indirect effect."""

    method: str
    effects: Effects
    sign: int  #: of the effect, or 0 if it is not significant (in a search, after the correction)
    doubts: list[Doubt]  #: those that could have faked the effect or, if `sign` is 0, hidden it

    @property
    def indirect(self) -> Effect:
        """The row of A × B."""
        return self.effects["AB_product"]

    @property
    def is_sound(self) -> bool:
        """Whether it passes without a doubt. quiet cannot tell a mediator from its system."""
        return bool(self.sign) and self.method != "quiet" and not self.doubts


class Findings(dict[str, "Finding"]):
    """The finding of each of a result's mediators, in the result's order."""

    def __init__(self, result: "MediationResult") -> None:
        self.result, self.about = result, result.description
        self.given_delta = result.settings.delta
        self.searched = result.settings.searches_regions or result.settings.searches_voxels
        estimates = result.estimates
        estimates = estimates[~estimates["parameter"].str.startswith(("psi2", "lambda2"))]
        #: The effects by method, and then by mediator.
        self.effects = {
            method: group_effects(rows, "mediator")
            for method, rows in estimates.groupby("method", sort=False)
        }
        verdicts = {row.mediator: row for row in result.verdicts.itertuples()}
        super().__init__({x: Finding(self, x, verdicts[x]) for x in self.about.mediators})

    @property
    def first(self) -> "Finding":
        """The first mediator's finding, which has what all share, such as the total effect."""
        return self[self.about.mediators[0]]

    @cached_property
    def codes(self) -> dict[str | None, set[str]]:
        """The codes of the warnings about each mediator. Under None are those that hold for all."""
        codes = defaultdict(set)
        for mediator, code, _ in self.result.table("notices").itertuples(index=False):
            codes[mediator if pd.notna(mediator) else None].add(code)
        return codes

    @property
    def ranking(self) -> list[str]:
        """A search's candidates by their grade, and within it by the z of the test quoted.

        Regions that pass no adjustment go by the first method, if it can be trusted, so that
        those that come close lead.
        """
        first = self.about.methods[0]
        by_first = not self.about.voxels and not self.caveat(first)

        def rank(found: Finding) -> tuple[int, float]:
            test = found.test(first) if by_first and not found.passes else found.quoted
            return GRADES.index(found.evidence), -np.nan_to_num(abs(test.indirect.z))

        return [found.mediator for found in sorted(self.values(), key=rank)]

    @cached_property
    def run_method(self) -> str | None:
        """The first method that takes δ from runs or from the user; nc before those that err."""
        methods = [x for x in self.about.methods if METHODS[x].delta in ("estimated", "given")]
        if self.given_delta is None:
            methods.sort(key=lambda method: METHODS[method].overconfident)
        return next(iter(methods), None)

    @property
    def naive_method(self) -> str | None:
        """The first method that takes δ to be 0."""
        return next((x for x in self.about.methods if METHODS[x].delta == "zero"), None)

    def caveat(self, method: str) -> str:
        """Return the warning that a method's numbers need, given the weakest verdict on δ."""
        verdicts = (found.verdict.verdict for found in self.values())
        return METHODS[method].caveat(min(verdicts, key=VERDICTS.index), self.given_delta)

    def name_adjustment(self, method: str) -> str:
        """Say in a few words what a method adjusts for."""
        delta = METHODS[method].assumed_delta(self.given_delta)
        if delta is None:
            return _ADJUSTMENTS.get(method, "δ from runs")
        return f"δ = {number(delta)}" if delta else "No adjustment"

    @cached_property
    def by_grade(self) -> list["Finding"]:
        """The findings, from the best grade to the worst."""
        return sorted(self.values(), key=lambda found: GRADES.index(found.evidence))

    @cached_property
    def quoted_method(self) -> str:
        """The method of the path diagram and its table: that of the best mediator's claim.

        Several mediators share it, unless it rests on a δ that some of them do not identify.
        """
        best = self.by_grade[0]
        method = best.quoted.method
        caveat = best.caveat(method) if self.searched else self.caveat(method)
        return best.adjustments[0].method if caveat else method

    @cached_property
    def adjustment_methods(self) -> list[str]:
        """The methods of all mediators' `adjustments`, from the one that adjusts least."""
        used = (test.method for found in self.values() for test in found.adjustments)
        return list(dict.fromkeys(used))

    @property
    def accepted_stops(self) -> list[str]:
        """The codes of the stops that were raised, and that the user accepted."""
        raised = set().union(*self.codes.values())
        return [code for code in self.result.settings.accept if code in raised]

    @property
    def claimed(self) -> list["Finding"]:
        """Those that the claim is about: all that were named, or the best of a search."""
        if not self.searched:
            return self.by_grade
        best = self.by_grade[0]
        if not best.passes:
            return [best]
        standing = attrgetter("evidence", "quoted.method", "is_mixed")
        return [found for found in self.values() if standing(found) == standing(best)]

    def group_doubts(self) -> dict[Doubt, list[str]]:
        """Give each doubt on the claim, from the gravest, with the mediators that it concerns."""
        concerned = defaultdict(list)
        for found in self.claimed:
            tests = [found.quoted] if found.evidence == "specific" else found.adjustments
            for doubt in dict.fromkeys(doubt for test in tests for doubt in test.doubts):
                concerned[doubt].append(found.mediator)
        return concerned

    def count_discoveries(self, method: str) -> int:
        """Count the candidates or voxels that pass by a method, where it can be trusted."""
        if self.about.voxels:
            return self.about.voxels.get(method, 0)
        return sum(bool(x.test(method).sign) and not x.caveat(method) for x in self.values())

    def select_sum(self, method: str) -> Effect | None:
        """Select the sum of a joint model's indirect effects; None if it cannot be trusted."""
        if method not in self.about.methods or self.caveat(method):
            return None
        rows = self.result.joint
        return group_effects(rows[rows["term"] == SUM], "method")[method]["AB_product"]

    @cached_property
    def moderated(self) -> list["Moderated"]:
        """The named mediators along any moderator, or a search's most moderated candidate."""
        if "moderation" not in self.result.table_names:
            return []
        if not self.searched:
            return [Moderated(found) for found in self.values()]
        changes = self.ranked_changes.query("parameter == 'AB_product'")
        names = [x.mediator for x in changes.itertuples() if not self[x.mediator].caveat(x.method)]
        return [Moderated(self[names[0] if names else changes["mediator"].iloc[0]])]

    @property
    def table_of_changes(self) -> str:
        """The name of the table that has the differences or slopes along the moderator."""
        return "moderation_pairs" if "moderation_pairs" in self.result.table_names else "moderation"

    @cached_property
    def ranked_changes(self) -> pd.DataFrame:
        """A search's differences or slopes, the clearest first."""
        rows = self.result.table(self.table_of_changes)
        if self.table_of_changes == "moderation":
            rows = rows[rows["term"].isin([DIFFERENCE, SLOPE])]
        return rows.sort_values("z", key=abs, ascending=False)


@dataclass(frozen=True, eq=False)
class Finding:
    """All that is said and drawn of one mediator."""

    findings: Findings
    mediator: str
    verdict: Any  #: its row of the verdicts

    @cached_property
    def _effects(self) -> dict[str, Effects]:
        by_method = self.findings.effects.items()
        return {method: each[self.mediator] for method, each in by_method if self.mediator in each}

    @cached_property
    def evidence(self) -> Evidence:
        """The mediator's grade."""
        found = grade(
            self.responds,
            sound=any(test.is_sound for test in self.tests) and not self.is_mixed,
            passes=any(test.sign for test in self.tests),
            unadjusted=bool(self.unadjusted and self.unadjusted.sign),
        )
        # Whatever the rules are now, a stored result gets no higher grade than it was saved with.
        stored = getattr(self.verdict, "evidence", found)
        return max(found, stored, key=GRADES.index)

    @property
    def responds(self) -> bool:
        """Whether A is clear of 0. A search's test of A × B includes that."""
        return self.findings.searched or excludes_zero(self.unconditional["A"])

    @cached_property
    def tests(self) -> list[Test]:
        """The tests by the methods that measure the confounding here, the strictest last."""
        methods = [x for x in BACKGROUND_METHODS if x in self._effects]
        by_runs = self.findings.run_method
        if by_runs and self.findings.given_delta is None and not self.caveat(by_runs):
            methods.append(by_runs)
        return [self.test(method) for method in methods]

    @property
    def is_mixed(self) -> bool:
        """Whether two tests are significant on opposite sides of 0."""
        return {-1, 1} <= {test.sign for test in self.tests}

    @cached_property
    def unadjusted(self) -> Test | None:
        """The test at δ = 0. A named mediator's sensitivity curve has it whatever the methods."""
        if not self.findings.searched:
            return self.test(self.curve_method)
        method = self.findings.naive_method
        return self.test(method) if method else None

    @cached_property
    def assumed(self) -> Test | None:
        """The test at a δ that the user gave, which is no evidence against confounding."""
        method = self.findings.run_method
        return self.test(method) if method and self.findings.given_delta is not None else None

    @cached_property
    def adjustments(self) -> list[Test]:
        """The tests that can be trusted, from the one that adjusts least; else the first one."""
        tests = [test for test in (self.unadjusted, self.assumed, *self.tests) if test]
        return tests or [self.test(self.findings.about.methods[0])]

    @property
    def quoted(self) -> Test:
        """The test that it passed, or else that at the δ which is assumed."""
        if self.evidence == "specific":
            return next(test for test in self.tests if test.is_sound)
        if self.evidence == "shared":
            return next(test for test in self.tests if test.sign)
        return self.assumed or self.adjustments[0]

    @property
    def passes(self) -> bool:
        """Whether it passes a test that measures the confounding."""
        return self.evidence in ("specific", "shared")

    @property
    def opposes_total(self) -> bool:
        """Whether it passes with an indirect effect that works against a significant total."""
        total = self.unconditional["C_total"]
        is_clear = self.passes and not self.is_mixed and excludes_zero(total)
        return is_clear and bool(self.quoted.sign * total.estimate < 0)

    def test(self, method: str) -> Test:
        """Judge a method's indirect effect."""
        effects = self.effects(method)
        row = effects["AB_product"]
        if self.findings.searched:
            passes = row.p_fdr <= FDR_LEVEL and row.in_cluster != 0
            sign = int(np.sign(row.z)) if passes else 0
        else:
            sign = int(row.ci_lower > 0) - int(row.ci_upper < 0)
        doubts = [x for x in self.doubts(method) if (x.fakes if sign else x.hides)]
        return Test(method, effects, sign, doubts)

    def doubts(self, method: str) -> list[Doubt]:
        """List the doubts about this mediator or the whole study that bear on a method."""
        return [doubt for doubt in self._doubts if doubt.bears_on(method)]

    @cached_property
    def _doubts(self) -> list[Doubt]:
        about, found = self.findings.about, []
        for code, doubt in DOUBTS.items():
            if doubt.implied(about, self.verdict) if doubt.implied else code in self.codes:
                found.append(doubt)
        for retired in find_retired_doubts(about.format_version, self.codes).values():
            found.append(Doubt("mediator", retired.clause, manual="", methods=retired.methods))
        return found

    @cached_property
    def codes(self) -> set[str]:
        """The codes of the warnings about this mediator or about all."""
        return self.findings.codes[self.mediator] | self.findings.codes[None]

    def effects(self, method: str) -> Effects:
        """Select a method's effects. Those of `curve_method` are there even if it was not run."""
        if method in self._effects:
            return self._effects[method]
        return {name: self.unconditional[name] for name in ("A", "C_total")} | self.at_zero

    def caveat(self, method: str) -> str:
        """Return the warning that a method's numbers need for this mediator, if any."""
        return METHODS[method].caveat(self.verdict.verdict, self.findings.given_delta)

    def rows(self, table: str) -> pd.DataFrame:
        """Select this mediator's rows of a table; none if the result lacks that table."""
        try:
            rows = self.findings.result.table(table)
        except UsageError:
            return pd.DataFrame()
        return rows[rows["mediator"] == self.mediator]

    @property
    def unconditional(self) -> Effects:
        """The fit that A and the total effect, which hold at any δ, are quoted from."""
        soundest = min(self._effects, key=lambda x: (METHODS[x].pooled, METHODS[x].overconfident))
        return self._effects[soundest]

    @cached_property
    def at_zero(self) -> Effects:
        """The effects at δ = 0 on the sensitivity curve, which are those of `curve_method`."""
        curve = self.rows("sensitivity")
        return group_effects(curve[curve["delta"].abs() < 1e-9], "mediator")[self.mediator]

    @property
    def curve_method(self) -> str:
        """The method that the sensitivity curve matches at δ = 0."""
        return "bk" if self.findings.about.n_runs == 1 else "kkb"

    @cached_property
    def tipping_delta(self) -> float:
        """The δ nearest 0 at which the interval of A × B reaches 0; NaN if none does."""
        at_zero, curve = self.at_zero["AB_product"], self.rows("sensitivity")
        if not excludes_zero(at_zero):
            return 0.0
        curve = curve[curve["parameter"] == "AB_product"].sort_values("delta")
        delta = curve["delta"].to_numpy()
        margin = (curve["ci_lower"] if at_zero.ci_lower > 0 else -curve["ci_upper"]).to_numpy()
        before = np.flatnonzero((margin[:-1] > 0) != (margin[1:] > 0))
        share = margin[before] / (margin[before] - margin[before + 1])
        crossings = delta[before] + share * np.diff(delta)[before]
        return float(min(crossings, key=abs, default=np.nan))

    @property
    def has_uneven_b(self) -> bool:
        """Whether B differs between the conditions, so that each has its own indirect effect."""
        return "b_differs" in self.codes

    @property
    def contradicts_given_delta(self) -> bool:
        """Whether the runs identify δ, and the value that the user gave is outside its interval."""
        given, verdict = self.findings.given_delta, self.verdict
        if given is None or verdict.verdict != "strong":
            return False
        return not verdict.delta_lower <= given <= verdict.delta_upper

    @property
    def lookalikes(self) -> list[str]:
        """The regions most like it, from the most alike."""
        return list(self.rows("lookalikes").get("region", []))


class Moderated:
    """One mediator's effects in each level of the moderator, and their differences or slope."""

    def __init__(self, found: Finding) -> None:
        self.found, self.levels = found, found.rows("moderator_levels")
        self.facts = self.levels.iloc[0]
        self.name, self.is_numeric = self.facts["moderator"], self.facts["term"] == SLOPE
        fitted = set(found.rows("moderation")["method"])
        self.methods = [x for x in _MODERATING_METHODS if x in fitted]
        self.trusted = [method for method in self.methods if not found.caveat(method)]

    @property
    def method(self) -> str | None:
        """The method that the mediator passed, else one that measures the confounding, else kkb."""
        if self.found.passes and self.found.quoted.method in self.trusted:
            return self.found.quoted.method
        return min(self.trusted, key=lambda name: name == "kkb", default=None)

    @property
    def level_names(self) -> list[str]:
        """The moderator's levels as text."""
        return [str(term).removesuffix(".0") for term in self.levels["term"]]

    def changes(self, method: str, parameter: str) -> dict[str, Effect]:
        """Select the row of the difference or the slope, or else that of each pair of levels."""
        terms = self._read_terms(method, self.found.findings.table_of_changes)
        chosen = {term: terms[term] for term in (DIFFERENCE, SLOPE) if term in terms} or terms
        return {term: effects[parameter] for term, effects in chosen.items()}

    def differs(self, method: str, parameter: str) -> bool:
        """Say whether a parameter changes significantly with the moderator."""
        return any(map(excludes_zero, self.changes(method, parameter).values()))

    def list_discoveries(self, method: str, parameter: str) -> list[str]:
        """List the candidates of a search in which a parameter changes with the moderator."""
        rows = self.found.findings.ranked_changes
        chosen = (rows["method"] == method) & (rows["parameter"] == parameter)
        return list(rows.loc[chosen & (rows["p_fdr"] <= FDR_LEVEL), "mediator"].unique())

    @property
    def n_searched(self) -> int:
        """The number of a search's candidates that were fitted with the moderator."""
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
        delta = next(iter(self.read_columns(method).values()))["delta"].estimate
        in_tau = min(changes) / self.levels["noise_ratio"].mean()
        if self.is_numeric:
            return float(in_tau * (1 - delta**2) ** 1.5)
        ends = tau_from_delta(delta) + np.array([-in_tau, in_tau]) / 2
        return float(np.ptp(delta_from_tau(ends)))

    def _read_terms(self, method: str, table: str = "moderation") -> dict[str, Effects]:
        rows = self.found.rows(table)
        return group_effects(rows[rows["method"] == method].astype({"term": str}), "term")

    def read_columns(self, method: str) -> dict[str, Effects]:
        """Select the effects in each level, or at the mean, and then their change."""
        if not self.is_numeric:
            return self._read_terms(method)
        curve = self.found.rows("moderation_curve")
        by_value = group_effects(curve[curve["method"] == method], "value")
        middle = by_value[min(by_value, key=lambda value: abs(value - self.facts["mean"]))]
        return {"at the mean": middle} | self._read_terms(method)


def covariance_matters(effects: Effects) -> bool:
    """Say whether the mean indirect effect is so far from A × B that the parts do not add up."""
    product, mean = effects["AB_product"], effects["AB_difference"]
    if has_interval(product) and not (excludes_zero(product) or excludes_zero(mean)):
        return False
    larger = max(abs(product.estimate), abs(mean.estimate))
    total = mean.estimate + effects["C"].estimate
    return bool(abs(mean.estimate - product.estimate) > max(0.1 * larger, 0.01 * abs(total)))
