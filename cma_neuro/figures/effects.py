"""Figures of the effects: the path diagram, and by participant, method, mediator or moderator."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from cma_neuro.config import colours
from cma_neuro.config.methods import METHODS
from cma_neuro.errors import UsageError
from cma_neuro.figures import style
from cma_neuro.figures.style import FitView, Intervals, escape_label, label_method
from cma_neuro.formatting import excludes_zero, in_words, number

_MOST_RANKED = 12
_BOX: dict[str, Any] = {
    "boxstyle": "round,pad=0.45",
    "facecolor": "#eef4fa",
    "edgecolor": colours.BLUE,
}
#: In inches: the width of a diagram of several mediators, and the height of each one's row.
_WIDTH, _ROW = 5.4, 0.5
#: Where the arrows leave the treatment's line, meet and leave a mediator, and join the outcome's.
_LEFT, _ENTER, _LEAVE, _RIGHT = 0.9, 3.3, 6.7, 9.1

Point = tuple[float, float]


def plot_paths(view: FitView) -> Figure:
    """Draw the path diagram, and say what its numbers assume."""
    if view.is_overview:
        return _plot_parallel_paths(view)
    found, about = view.finding, view.findings.about
    method = view.method or found.quoted.method
    effects = found.effects(method)
    figure, (axes,) = view.make_panels(style.HALF, 3.0)
    axes.set(xlim=(0, 10), ylim=(-0.9, 6.2))
    axes.axis("off")
    boxes = {(1.4, 1.7): about.treatment_label, (5, 5.3): found.mediator, (8.6, 1.7): about.outcome}
    for place, name in boxes.items():
        _draw_box(axes, place, style.wrap_label(name, 13))
    _draw_path(axes, (1.9, 2.45), (4.3, 4.6), (1.7, 3.9), "a", effects["A"])
    _draw_path(axes, (5.7, 4.6), (8.1, 2.45), (8.3, 3.9), "b", effects["B"])
    _draw_path(axes, (3.0, 1.7), (7.0, 1.7), (5, 2.35), "c′", effects["C"])
    _write_foot(axes, 0.25, f"indirect effect ab = {in_words(effects['AB_product'])}", bold=True)
    _write_foot(axes, -0.55, _describe_basis(view, method, found.caveat(method)))
    return figure


def _plot_parallel_paths(view: FitView) -> Figure:
    """Draw a row for each mediator, and below them the direct path or else the total effect."""
    findings, about = view.findings, view.findings.about
    method, foot = view.method or findings.quoted_method, len(findings) + 0.35
    figure, (axes,) = view.make_panels(_WIDTH, _ROW * (foot + 2))
    axes.set(xlim=(0, 10), ylim=(foot + 1.4, -0.55))
    axes.axis("off")

    def draw(left: float, right: float, height: float, symbol: str, row: Any) -> None:
        middle = ((left + right) / 2, height)
        _draw_path(axes, (left, height), (right, height), middle, symbol, row)

    for height, (name, found) in enumerate(findings.items()):
        effects = found.effects(method)
        draw(_LEFT, _ENTER, height, "a", effects["A"])
        draw(_LEAVE, _RIGHT, height, "b", effects["B"])
        look: dict[str, Any] = _BOX | {"boxstyle": "round,pad=0,rounding_size=0.1"}
        axes.add_patch(FancyBboxPatch((_ENTER, height - 0.35), _LEAVE - _ENTER, 0.7, **look))
        axes.text(5, height, style.wrap_label(name, 24), ha="center", va="center", fontsize=8.5)
    symbol, parameter = ("c′", "C") if findings.result.settings.joint else ("total", "C_total")
    draw(_LEFT + 1.4, _RIGHT - 1.4, foot, symbol, effects[parameter])
    axes.plot([_LEFT, _LEFT], [foot, 0], color=colours.GREY, linewidth=1)
    _draw_arrow(axes, (_RIGHT, 0), (_RIGHT, foot - 0.45), color=colours.GREY)
    for place, text in ((_LEFT, about.treatment_label), (_RIGHT, about.outcome)):
        _draw_box(axes, (place, foot), style.wrap_label(text, 12))
    _write_foot(axes, foot + 1.2, _describe_basis(view, method, findings.caveat(method)))
    return figure


def _describe_basis(view: FitView, method: str, caveat: str) -> str:
    delta = METHODS[method].assumed_delta(view.findings.given_delta)
    if delta is None:
        label = f"{method}: {caveat}" if caveat else method
        return f"adjusted for {view.findings.name_adjustment(method).lower()} ({label})"
    return f"assuming {f'δ = {number(delta)}' if delta else 'no confounding'} ({method})"


def _draw_box(axes: Axes, place: Point, text: str) -> None:
    axes.text(*place, text, ha="center", va="center", fontsize=10.5, bbox=_BOX, zorder=3)


def _draw_arrow(axes: Axes, start: Point, end: Point, **look: Any) -> None:
    look = {"arrowstyle": "-|>", "shrinkA": 0, "shrinkB": 0, "mutation_scale": 13, **look}
    axes.add_patch(FancyArrowPatch(start, end, **look))


def _draw_path(axes: Axes, start: Point, end: Point, label: Point, symbol: str, row: Any) -> None:
    """Draw an arrow, bold if it is significant, with its estimate above its interval."""
    colour, width = (colours.BLUE, 1.8) if excludes_zero(row) else (colours.GREY, 0.9)
    _draw_arrow(axes, start, end, color=colour, linewidth=width)
    estimate, _, interval = in_words(row).partition(" ")
    write = partial(axes.annotate, xy=label, textcoords="offset points", ha="center")
    write(f"{symbol} = {estimate}", xytext=(0, 1), va="bottom", weight="bold", color=colour)
    write(interval.strip("()"), xytext=(0, -3), va="top", fontsize=8.5, color=colours.GREY)


def _write_foot(axes: Axes, height: float, text: str, *, bold: bool = False) -> None:
    look: dict[str, Any] = (
        {"weight": "bold", "color": colours.INK} if bold else {"color": colours.GREY}
    )
    axes.text(5, height, text, ha="center", fontsize=9.5, **look)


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
    row_height = 0.2 + 0.07 * len(view.methods)
    figure, (axes,) = view.make_panels(style.HALF * 1.15, 1.3 + row_height * len(labels))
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
