"""The tables of a joint model, for the summary and the report."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from cma_neuro.config.methods import JOINT_METHODS, METHODS
from cma_neuro.display.estimates_table import SUM, joint_effect
from cma_neuro.display.formatting import p_value
from cma_neuro.errors import counted, listing
from cma_neuro.group.description import Analysis
from cma_neuro.group.findings import Effects, Findings, covariance_matters
from cma_neuro.group.words.answer import Section
from cma_neuro.mediation.core.estimates import INDIRECT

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
