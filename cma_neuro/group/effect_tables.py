"""The tables that the summary and the report show, as rows of text under a header."""

import math

import pandas as pd

from cma_neuro.formatting import Rows, has_interval, in_words, number, p_value
from cma_neuro.group.findings import Effect, Finding, Findings, Moderated, covariance_matters

_ESTIMATE = "Estimate (95% CI)"
_PATHS = {
    "A": "Path a",
    "B": "Path b",
    "C_total": "Total (c)",
    "C": "Direct (c′)",
    "AB_product": "Indirect (ab)",
    "AB_difference": "ab + cov(a, b)",
}
_MOST_PAIRS = 10


def list_paths(found: Finding) -> Rows:
    """Tabulate one mediator's paths, by the method that its claim quotes."""
    effects = found.effects(found.findings.quoted_method)
    rows = [["", _ESTIMATE, "p", "Standardised"]]
    for name, label in _PATHS.items():
        if name != "AB_difference" or covariance_matters(effects):
            row = effects[name]
            rows.append([label, in_words(row), _format_p(row), _format_standardised(row)])
    if "proportion" in effects:
        rows.append(["Proportion mediated", _format_proportion(effects["proportion"]), "", ""])
    return _drop_empty_columns(rows)


def list_adjustments(found: Finding) -> Rows:
    """Tabulate one mediator's indirect effect at each adjustment for confounding."""
    rows = [["Adjustment", "Indirect (95% CI)", "p"]]
    for test in found.adjustments:
        label = f"{found.findings.name_adjustment(test.method)} ({test.method})"
        rows.append([label, in_words(test.indirect), _format_p(test.indirect)])
    return _drop_empty_columns(rows)


def list_mediators(findings: Findings, most: int | None = None, *, brief: bool = False) -> Rows:
    """Tabulate the first mediators, with the indirect effect at each adjustment.

    A `brief` table, for a terminal, has no intervals of the paths and no p-values.
    """
    methods, quoted = findings.adjustment_methods, findings.quoted_method
    titles = [f"ab by {method}" for method in methods]
    p_title = "p, FDR" if findings.searched else "p"
    further = [p_title, "Std. ab", "Proportion", "δ for 0"]
    rows = [["Mediator", "Evidence", "Path a", "Path b", *titles, *further]]
    for found in list(findings.values())[:most]:
        effects = found.effects(quoted)
        paths = [number(effects[x].estimate) if brief else in_words(effects[x]) for x in "AB"]
        indirect = {test.method: in_words(test.indirect) for test in found.adjustments}
        row = effects["AB_product"]
        p = p_value(row.p_fdr) if findings.searched else _format_p(row)
        share = number(effects["proportion"].estimate, 2) if "proportion" in effects else ""
        more = [p, _format_standardised(row), share, _format_tipping(found)]
        rows.append(
            [
                found.mediator,
                found.evidence,
                *paths,
                *(indirect.get(method, "") for method in methods),
                *([""] * len(more) if brief else more),
            ]
        )
    if findings.result.settings.joint:
        sums = (findings.select_sum(method) for method in methods)
        cells = ["" if row is None else in_words(row) for row in sums]
        rows.append(["All together", "", "", "", *cells, *[""] * len(further)])
    return _drop_empty_columns(rows)


def count_discoveries(findings: Findings) -> Rows:
    """Tabulate how many of a search's candidates pass at each adjustment."""
    rows = [["Adjustment", "Pass"]]
    for method in findings.adjustment_methods:
        label = f"{findings.name_adjustment(method)} ({method})"
        rows.append([label, f"{findings.count_discoveries(method):,}"])
    return rows


def list_differences(findings: Findings) -> Rows:
    """Tabulate the clearest differences between the indirect effects of a joint model."""
    table = findings.result.table("joint")
    chosen = (table["method"] == findings.quoted_method) & (table["parameter"] == "AB_product")
    pairs = table[chosen & table["first"].notna()].sort_values("p_value", kind="stable")
    return [["Difference in ab", _ESTIMATE, "p", "p, FDR"]] + [
        [f"{row.first} − {row.second}", in_words(row), _format_p(row), p_value(row.p_fdr)]
        for row in pairs.head(_MOST_PAIRS).itertuples()
    ]


def list_moderated(shown: Moderated) -> Rows:
    """Tabulate the effects along a moderator by each trusted method. Path a holds at any δ."""
    first = shown.read_columns(shown.methods[0])
    rows = [["", *first], [_PATHS["A"], *(in_words(effects["A"]) for effects in first.values())]]
    for method in shown.trusted:
        columns = shown.read_columns(method).values()
        for name in ("B", "C", "AB_product", "AB_difference"):
            cells = [in_words(effects[name]) for effects in columns]
            rows.append([f"{method}: {_PATHS[name]}", *cells])
    return rows


def list_exclusions(exclusions: pd.DataFrame) -> Rows:
    """Tabulate the trials that were left out for each reason, and then each whole run."""
    rows = [["Mediator", "Reason", "Trials", "In runs"]]
    for (mediator, reason), counts in exclusions.groupby(["mediator", "reason"])["n_trials"]:
        rows.append([mediator, reason, f"{counts.sum():,.0f}", str(len(counts))])
    for row in exclusions[exclusions["reason"].str.startswith("run left out")].itertuples():
        labels = (getattr(row, name, None) for name in ("participant", "session", "run"))
        run = " ".join(str(label) for label in labels if pd.notna(label))
        rows.append([row.mediator, f"{run}: {row.reason}", f"{row.n_trials:,.0f}", "1"])
    return rows


def _format_proportion(row: Effect) -> str:
    """Write a proportion to two decimals: one end of its interval can be far from the estimate."""
    share, lower, upper = (number(value, 2) for value in (row.estimate, row.ci_lower, row.ci_upper))
    return f"{share} ({lower} to {upper})" if has_interval(row) else share


def _format_p(row: Effect) -> str:
    """Write a p-value, which the rows of a sensitivity curve lack."""
    return "" if math.isnan(row.p_value) else p_value(row.p_value)


def _format_standardised(row: Effect) -> str:
    value = row.standardised
    return "" if math.isnan(value) else number(value, 2 if abs(value) >= 0.1 else 3)


def _format_tipping(found: Finding) -> str:
    if found.findings.searched or not found.tipping_delta:
        return ""
    return "none" if math.isnan(found.tipping_delta) else number(found.tipping_delta, 2)


def _drop_empty_columns(rows: Rows) -> Rows:
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return list(map(list, zip(*columns, strict=True)))
