"""A fitted analysis of regions or columns, from which its tables are made."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from operator import attrgetter

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.formatting import SUM
from cma_neuro.group.checks import diagnostics
from cma_neuro.group.checks.diagnostics import CheckedFit
from cma_neuro.group.checks.doubts import DOUBTS, check_doubts, check_fit
from cma_neuro.group.fit.rows import effect_rows, measure_spreads, standardise
from cma_neuro.group.fit.search import Search
from cma_neuro.group.notice import Notice
from cma_neuro.group.tables import TABLES
from cma_neuro.group.trials.trials import Trials
from cma_neuro.group.what_was_read import describe_trials
from cma_neuro.io.tables import natural_order
from cma_neuro.mediation.inference import false_discovery_p
from cma_neuro.mediation.mixed_model import INDIRECT

#: The tables that a joint model lacks, and a design whose runs cannot show δ.
_OF_ONE_DELTA = {"profile", "diagnostics", "leave_one_out"}
#: Those that one fit of all rows lacks as well.
_OF_RUN_FITS = {"runs", "participants", "residuals", "b_by_condition"}
#: What makes a mediator's part of each table that needs nothing from the other mediators.
_BY_MEDIATOR: dict[str, Callable[[CheckedFit], pd.DataFrame]] = {
    "sensitivity": diagnostics.tabulate_sensitivity,
    "b_by_condition": attrgetter("conditions"),
    "background": diagnostics.tabulate_background,
    "profile": attrgetter("profile"),
    "diagnostics": diagnostics.tabulate_delta_checks,
    "leave_one_out": diagnostics.tabulate_leave_one_out,
    "residuals": diagnostics.tabulate_residuals,
    "bootstrap": diagnostics.tabulate_bootstrap,
}


@dataclass
class FittedAnalysis:
    """The fits of one question, which make its tables when they are first asked for."""

    trials: Trials
    #: The mediators that get every table: those that were named, or a search's top candidate.
    fits: list[CheckedFit]
    other_notices: list[Notice]
    search: Search | None = None
    #: A search's other discoveries, which get only their doubts and look-alikes.
    discoveries: list[CheckedFit] = field(default_factory=list)

    @property
    def all_fits(self) -> list[CheckedFit]:
        """The fits of the detailed mediators, and of a search's other discoveries."""
        return self.fits + self.discoveries

    def list_makers(self) -> dict[str, Callable[[], pd.DataFrame]]:
        """Return what makes each table that this analysis has, in a form that can be pickled."""
        makers: dict[str, Callable[[], pd.DataFrame]] = {
            "estimates": self.tabulate_estimates,
            "verdicts": self.tabulate_verdicts,
            "notices": self.tabulate_notices,
            "inputs": self.tabulate_inputs,
            "exclusions": partial(_stack, _list_exclusions, self.fits),
            "trials": self.tabulate_trials,
            "participants": self.tabulate_participants,
            "runs": self.tabulate_runs,
            "lookalikes": partial(_stack, diagnostics.tabulate_lookalikes, self.all_fits),
            "joint": self.tabulate_joint,
        }
        makers |= {name: partial(_stack, make, self.fits) for name, make in _BY_MEDIATOR.items()}
        first, is_joint = self.fits[0], self.fits[0].settings.joint
        lacking = set() if is_joint else {"joint"}
        if is_joint or first.moments.design != "trials":
            lacking |= _OF_ONE_DELTA
        if first.moments.is_pooled:
            lacking |= _OF_RUN_FITS
        if not (first.comparisons if is_joint else first.controls.background.names):
            lacking.add("background")
        return {name: makers[name] for name in TABLES if name in makers.keys() - lacking}

    def tabulate_estimates(self) -> pd.DataFrame:
        """Tabulate every mediator's effects by every method."""
        layout, outcome = self.trials.layout, self.fits[0].outcome
        if self.search:
            table = self.search.estimates.copy()
            table.insert(1, "outcome", outcome)
        else:
            rows = []
            for fit in self.fits:
                for method in fit.methods:
                    labels = {"mediator": fit.name, "outcome": outcome, "method": method}
                    rows.append(effect_rows(labels, fit.draws(method), with_proportion=True))
            table = pd.concat(rows, ignore_index=True)
        doses = np.unique(layout.treatment[layout.asked])
        table["standardised"] = standardise(table, self._measure_spreads(), doses)
        return table

    def _measure_spreads(self) -> dict[str, Array]:
        joint = self.fits[0].model.joint
        if self.search:
            return self.search.spreads
        if joint:  # each one's own moments lack what it shares with the other mediators
            pairs = zip(joint.names, joint.columns, strict=True)
            return {name: measure_spreads(joint.together.moments, x) for name, x in pairs}
        return {fit.name: measure_spreads(fit.moments) for fit in self.fits}

    def tabulate_verdicts(self) -> pd.DataFrame:
        """Tabulate what the runs and the other regions say of each mediator."""
        brief = [{"mediator": x.name} | x.standing_out for x in self.discoveries]
        rows = pd.DataFrame([fit.verdict for fit in self.fits] + brief)
        if self.search is None:
            return rows
        every = self.search.verdicts
        return every.merge(rows.drop(columns=every.columns[1:]), how="left", on="mediator")

    def tabulate_notices(self) -> pd.DataFrame:
        """List the warnings. One that holds for a whole search or all mediators is given once."""
        concerned: dict[tuple[str, str], list[str]] = defaultdict(list)
        for fit in self.all_fits:
            for warning in check_doubts(fit):
                concerned[warning].append(fit.name)
        for fit in self.fits:
            for warning in check_fit(fit):
                concerned[warning].append(fit.name)
        found, everyone = [], len(self.all_fits)
        for (code, message), names in concerned.items():
            of_study = self.search and code in DOUBTS and DOUBTS[code].scope == "study"
            for_all = of_study or len(names) == everyone > 1
            found += [Notice(name, code, message) for name in ([None] if for_all else names)]
        of_trials = self.trials.notices([x.name for x in self.all_fits])
        return notices_table([*found, *self.other_notices, *of_trials])

    def tabulate_inputs(self) -> pd.DataFrame:
        """Tabulate what was read."""
        first, names = self.fits[0], [fit.name for fit in self.fits]
        background = first.controls.background.names
        return describe_trials(self.trials, first.data.exclusions(), names, background)

    def tabulate_trials(self) -> pd.DataFrame:
        """Copy the columns that the question used."""
        layout = self.trials.layout
        names = {*layout.columns.values(), *(fit.name for fit in self.fits), "trial", "onset"}
        return pd.DataFrame({x: layout.table[x].array for x in layout.table.columns if x in names})

    def tabulate_runs(self) -> pd.DataFrame:
        """Tabulate each run's coefficients. In a joint model, C is what bypasses all mediators."""
        table = _stack(diagnostics.tabulate_runs, self.fits)
        if not self.fits[0].settings.joint:
            return table
        run = table.groupby("mediator").cumcount()  # all mediators have the same runs
        for direct in ("C", "C_kkb"):
            indirect = table["C_total"] - table[direct]
            table[direct] = table["C_total"] - indirect.groupby(run).transform("sum")
        # Those scales are of what the other mediators leave, which no reader would expect.
        return table.drop(columns=["sigma1", "sigma2", "se_A"])

    def tabulate_participants(self) -> pd.DataFrame:
        """Average each participant's runs, with their paths at δ = 0."""
        runs = self.tabulate_runs()
        runs = runs.assign(B=runs["B_kkb"], C=runs["C_kkb"], n_runs=1)
        if self.trials.layout.scan is not None:  # a participant's runs were joined for one fit
            joined = _stack(_count_joined_runs, self.fits)
            runs = runs.drop(columns="n_runs").merge(joined, on=["mediator", "participant"])
        people = runs.groupby(["mediator", "participant"], sort=False, dropna=False)
        counts, paths = people[["n_runs", "n_trials"]], people[["A", "B", "C", "C_total"]]
        table = counts.sum().join(paths.mean()).reset_index()
        return table.assign(AB_product=table["A"] * table["B"])

    def tabulate_joint(self) -> pd.DataFrame:
        """Estimate the sum of the indirect effects, and the difference of each pair."""
        fits, names = self.fits, [fit.name for fit in self.fits]
        pairs, unit = list(combinations(range(len(names)), 2)), np.eye(len(names))
        weights = np.array([unit.sum(axis=0), *(unit[a] - unit[b] for a, b in pairs)])
        labels = {
            "term": [SUM, *(f"{names[a]} - {names[b]}" for a, b in pairs)],
            "first": [None, *(names[a] for a, _ in pairs)],
            "second": [None, *(names[b] for _, b in pairs)],
        }
        tables = []
        for method in fits[0].methods:
            contrasts = fits[0].model.draws(method).contrast(weights, fits[0].n_units)
            for parameter in INDIRECT:
                rows = effect_rows({"method": method} | labels, contrasts.only((parameter,)))
                rows["p_fdr"] = [np.nan, *false_discovery_p(rows["p_value"].to_numpy()[1:])]
                tables.append(rows)
        return pd.concat(tables, ignore_index=True)


def notices_table(notices: Iterable[Notice]) -> pd.DataFrame:
    """List the doubts first, from the gravest, and then the other warnings as they came."""
    rank = {code: place for place, code in enumerate(DOUBTS)}
    ordered = sorted(dict.fromkeys(notices), key=lambda notice: rank.get(notice.code, len(rank)))
    return pd.DataFrame(ordered, columns=list(Notice._fields))


def _count_joined_runs(fit: CheckedFit) -> pd.DataFrame:
    layout, used = fit.data.layout, fit.data.used
    counts = pd.Series(layout.scan)[used].groupby(layout.cell[used]).nunique()
    return layout.run_table(counts.index.to_numpy()).assign(n_runs=counts)


def _list_exclusions(fit: CheckedFit) -> pd.DataFrame:
    return fit.data.exclusions()


@np.errstate(all="ignore")
def _stack(make: Callable[[CheckedFit], pd.DataFrame], fits: Sequence[CheckedFit]) -> pd.DataFrame:
    """Put each mediator's table under the last, with a first column that names the mediator."""
    parts = []
    for fit in fits:
        table = make(fit)
        if keys := [key for key in ("runs", "participant", "session", "run") if key in table]:
            table = table.sort_values(keys, key=lambda labels: labels.map(natural_order))
            table = table.infer_objects()  # labels that are numbers are saved as such
        parts.append(table.assign(mediator=fit.name)[["mediator", *table.columns]])
    return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
