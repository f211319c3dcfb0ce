"""Figures of the effects: by participant, adjustment, method, mediator, moderator and condition."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from cma_neuro.config import colours
from cma_neuro.config.methods import METHODS
from cma_neuro.errors import UsageError
from cma_neuro.figures import style
from cma_neuro.figures.style import FitView, Intervals, escape_label, label_method
from cma_neuro.formatting import excludes_zero, number

_MOST_RANKED = 12


def plot_participants(view: FitView) -> Figure:
    """Draw each participant's path b against their path a."""
    table, about = view.read_rows("participants"), view.findings.about
    if len(table.dropna(subset=["A", "B"])) < 2:
        raise UsageError("That figure needs several participants, each with their own paths.")
    figure, (axes,) = view.make_panels(style.HALF, 4.0)
    axes.axhline(0, **style.ZERO_LINE)
    axes.axvline(0, **style.ZERO_LINE)
    axes.plot(table["A"], table["B"], "o", c=colours.BLUE, alpha=0.6, mew=0, label="participants")
    mean = table["A"].mean(), table["B"].mean()
    axes.plot(*mean, "D", c=colours.VERMILION, mec="white", ms=9, label="their mean")
    mediator, outcome = (escape_label(x, 20) for x in (view.finding.mediator, about.outcome))
    axes.set(xlabel=f"path a, to {mediator}", ylabel=f"path b, to {outcome}")
    style.add_legend(axes)
    return figure


def plot_evidence(view: FitView) -> Figure:
    """Draw the indirect effect at each adjustment, and below it any look-alikes' slopes."""
    tests, lookalikes = view.finding.adjustments, view.finding.rows("lookalikes")
    heights = [0.3 + 0.38 * len(tests), *([2.0] if len(lookalikes) else [])]
    figure, panels = view.make_panels(
        style.HALF, 2.6, len(heights), stacked=True, height_ratios=heights
    )
    marks = Intervals()
    for place, test in enumerate(tests):
        marks.add(place, test.indirect, METHODS[test.method].colour, hollow=not test.sign)
    marks.draw(panels[0])
    style.label_rows(panels[0], [view.label_test(x.method).replace(" (", "\n(") for x in tests])
    panels[0].set_xlabel(view.effect_label)
    if len(lookalikes):
        _draw_lookalikes(panels[1], view.finding.mediator, lookalikes)
    return figure


def _draw_lookalikes(axes: Axes, mediator: str, table: pd.DataFrame) -> None:
    slopes = [table["mediator_slope"].iloc[0], *table["slope"]]
    bars = [colours.GREEN, *[colours.GREY] * len(table)]
    axes.hlines(range(len(slopes)), 0, slopes, colors=bars, linewidth=7)
    axes.axvline(0, **style.ZERO_LINE)
    style.label_rows(axes, [escape_label(name, 22) for name in (mediator, *table["region"])])
    axes.get_yticklabels()[0].set_fontweight("bold")
    axes.set_xlabel("standardised slope on the outcome")


def _choose_colour(method: str, caveat: str) -> tuple[float, float, float, float]:
    return to_rgba(METHODS[method].colour, 0.4 if caveat else 1)


def _ignores_delta(method: str) -> bool:
    return METHODS[method].delta == "zero"


def _label_assumption(view: FitView, method: str) -> str:
    caveat = "ignores δ" if _ignores_delta(method) else view.finding.caveat(method)
    return label_method(method, caveat)


def _spread_rows(methods: Sequence[str]) -> dict[str, float]:
    """Give each method its own offset within a row."""
    offsets = (np.arange(len(methods)) - (len(methods) - 1) / 2) * 0.7 / len(methods)
    return dict(zip(methods, offsets, strict=True))


def plot_forest(view: FitView) -> Figure:
    """Draw the indirect effect, the direct effect and δ by each method."""
    titles = {"AB_product": "Indirect effect", "C": "Direct effect", "delta": "Confounding δ"}
    figure, panels = view.make_panels(style.FULL, 0.9 + 0.33 * len(view.methods), 3, sharey=True)
    for axes, (parameter, title) in zip(panels, titles.items(), strict=True):
        marks = Intervals()
        for place, method in enumerate(view.methods):
            colour = _choose_colour(method, view.finding.caveat(method))
            row = view.finding.effects(method)[parameter]
            marks.add(place, row, colour, hollow=_ignores_delta(method))
        marks.draw(axes)
        style.set_title(axes, title)
        style.label_rows(axes, [_label_assumption(view, method) for method in view.methods])
    panels[2].set_xlim(-1, 1)
    return figure


def plot_mediators(view: FitView) -> Figure:
    """Draw the indirect effects of several mediators, the best first, and of a joint model all."""
    findings = view.findings
    shown = findings.by_grade[: _MOST_RANKED if findings.searched else None]
    is_joint = findings.result.settings.joint
    labels = [escape_label(found.mediator) for found in shown] + ["all together"] * is_joint
    figure, (axes,) = view.make_panels(style.HALF * 1.15, 1.3 + 0.32 * len(labels))
    marks = Intervals()
    for method, offset in _spread_rows(view.methods).items():
        before = len(marks)
        for place, found in enumerate(shown):
            test, caveat = found.test(method), found.caveat(method)
            # An unidentified estimate's interval would dwarf all others.
            if test.sign or not caveat or len(view.methods) == 1:
                colour = _choose_colour(method, caveat)
                marks.add(place + offset, test.indirect, colour, hollow=not test.sign)
        if is_joint and (total := findings.select_sum(method)):
            colour = _choose_colour(method, "")
            marks.add(len(shown) + offset, total, colour, hollow=not excludes_zero(total))
        if len(marks) > before:
            axes.plot([], [], "o-", color=METHODS[method].colour, label=method)
    marks.draw(axes)
    style.label_rows(axes, labels)
    axes.set_xlabel(view.effect_label)
    style.add_legend(axes, columns=4)
    return figure


def plot_moderation(view: FitView) -> Figure:
    """Draw path a, path b and the indirect effect in each level of a moderator, or along it."""
    levels = view.finding.rows("moderator_levels")
    if levels.empty:
        raise UsageError(
            f"That figure needs {view.finding.mediator} to be fitted with a moderator."
        )
    is_numeric = levels["mean"].notna().any()
    rows = view.finding.rows("moderation_curve" if is_numeric else "moderation")
    methods = [x for x in rows["method"].unique() if x in view.methods]
    if not methods:
        raise UsageError(f"The method {view.method} gives no effects along a moderator.")
    terms = [] if is_numeric else list(rows["term"].unique())
    height = 3.0 if is_numeric else 1.2 + len(terms) * (0.25 + 0.12 * len(methods))
    figure, panels = view.make_panels(style.FULL, height, 3, sharey=not is_numeric)

    palette = {method: _choose_colour(method, view.finding.caveat(method)) for method in methods}
    titles = {"A": "Path a, by any method", "B": "Path b", "AB_product": "Indirect effect"}
    name = escape_label(levels["moderator"].iloc[0])
    for axes, (parameter, title) in zip(panels, titles.items(), strict=True):
        shown = {methods[0]: colours.INK} if parameter == "A" else palette
        own = rows[(rows["parameter"] == parameter) & rows["method"].isin(list(shown))]
        style.set_title(axes, title)
        if is_numeric:
            _draw_curves(axes, own, shown)
            axes.set_xlabel(name)
        else:
            _draw_levels(axes, own, shown, terms)
            axes.axhline(len(levels) - 0.5, color=colours.PALE, linestyle=":", zorder=0)
    if not is_numeric:
        style.label_rows(panels[0], [escape_label(term, 18) for term in terms])
        panels[0].set_ylabel(name)
    for method, colour in palette.items():
        panels[-1].plot([], [], color=colour, linewidth=2, label=_label_assumption(view, method))
    if not view.panels:
        figure.set_layout_engine("constrained")  # which alone makes room for a figure's legend
    columns = 1 if view.narrow else len(methods)
    figure.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
    return figure


def _draw_curves(axes: Axes, rows: pd.DataFrame, palette: dict[str, Any]) -> None:
    axes.axhline(0, **style.ZERO_LINE)
    for method, colour in palette.items():
        own = rows[rows["method"] == method]
        axes.plot(own["value"], own["estimate"], color=colour, linewidth=2)
        band = own["value"], own["ci_lower"], own["ci_upper"]
        axes.fill_between(*band, color=colour, alpha=0.12, linewidth=0)


def _draw_levels(axes: Axes, rows: pd.DataFrame, palette: dict[str, Any], terms: list[str]) -> None:
    marks, offsets = Intervals(), _spread_rows(list(palette))
    for row in rows.itertuples():
        hollow = _ignores_delta(row.method) and row.parameter != "A"
        marks.add(terms.index(row.term) + offsets[row.method], row, palette[row.method], hollow)
    marks.draw(axes)


def plot_conditions(view: FitView) -> Figure:
    """Draw path b in each condition, and the difference."""
    table = view.finding.rows("b_by_condition")[:3]
    if table.empty:
        raise UsageError("This fit has no comparison of B between the conditions to draw.")
    figure, (axes,) = view.make_panels(style.HALF, 3.0)
    marks = Intervals()
    for place, row in enumerate(table.itertuples()):
        marks.add(place, row, colours.BLUE)
    marks.draw(axes)
    style.label_rows(axes, list(table["label"]))
    units = escape_label(view.findings.about.outcome_units, 24)
    mediator, delta = escape_label(view.finding.mediator), number(view.findings.given_delta or 0)
    axes.set_xlabel(f"b at δ = {delta}, in {units}\nper unit of {mediator}")
    return figure
