"""Figures of the confounding: sensitivity, adjustments, and what the data say about δ."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from cma_neuro.config import colours
from cma_neuro.config.methods import METHODS
from cma_neuro.errors import UsageError
from cma_neuro.figures import style
from cma_neuro.figures.effects import draw_interval
from cma_neuro.figures.style import FitView, label_method
from cma_neuro.formatting import number

_MIDDLE = [0.025, 0.975]
_SPREAD: dict[str, Any] = {"color": colours.GREEN, "alpha": 0.16, "linewidth": 0}
#: The curve steepens without end, so the frame is fitted to its part this near to the marks.
_MARGIN = 0.3


def plot_sensitivity(view: FitView) -> Figure:
    figure, (axes,) = view.make_panels(style.HALF, 4.0)
    found, curve = view.finding, view.finding.rows("sensitivity")
    curve = curve[curve["parameter"] == "AB_product"]
    band = curve["delta"], curve["ci_lower"], curve["ci_upper"]
    axes.fill_between(*band, color=colours.PALE, alpha=0.7, linewidth=0)
    axes.plot(curve["delta"], curve["estimate"], color=colours.INK, linewidth=1.2)
    axes.axhline(0, color=colours.GREY, linewidth=0.8)

    marks = []
    for test, shape in zip(found.adjustments, cycle("s^Do")):
        delta = test.effects["delta"].estimate if "delta" in test.effects else 0.0
        marks.append((test.method, _label_test(view, test.method), shape, delta, test.indirect))
    for method, label, shape, delta, row in marks:
        colour = METHODS[method].colour
        axes.plot([delta, delta], [row.ci_lower, row.ci_upper], color=colour, linewidth=2.2)
        axes.plot(delta, row.estimate, shape, c=colour, mec="white", ms=8, zorder=4, label=label)
    deltas, heights = [mark[3] for mark in marks], [0.0]
    heights += [bound for *_, row in marks for bound in (row.ci_lower, row.ci_upper)]

    _draw_delta_interval(axes, view)
    if abs(tipping := found.tipping_delta) > 0:
        label = f"reaches 0 at δ = {number(tipping, 2)}"
        axes.plot(tipping, 0, "x", color=colours.VERMILION, ms=8, mew=2, zorder=5, label=label)
        deltas.append(tipping)
    if (table := found.background) is not None and table["B"].count() > 1:
        spread = found.unconditional["A"].estimate * table["B"].iloc[1:].quantile(_MIDDLE)
        axes.axhspan(*spread, label="background regions", **_SPREAD)
        heights += list(spread)

    near = curve[curve["delta"].between(min(deltas) - _MARGIN, max(deltas) + _MARGIN)]
    heights += [*near["estimate"], *near["ci_lower"], *near["ci_upper"]]
    low, high = np.nanmin(heights), np.nanmax(heights)
    axes.set(
        xlabel="confounding δ",
        ylabel=view.effect_label,
        xlim=style.DELTA_LIMITS,
        ylim=(low - 0.14 * (high - low), high + 0.04 * (high - low)) if high > low else None,
    )
    axes.set_xticks(style.DELTA_TICKS)
    style.add_legend(axes, columns=2)
    return figure


def _label_test(view: FitView, method: str) -> str:
    return f"{view.findings.name_adjustment(method).lower()} ({method})"


def _draw_delta_interval(axes: Axes, view: FitView) -> None:
    """Draw nc's interval for δ along the foot. It shows no effect, so any verdict allows it."""
    verdict = view.finding.verdict
    if np.isnan(verdict.delta):
        return
    caveat = METHODS["nc"].caveat(verdict.verdict, None)
    look: dict[str, Any] = {"color": colours.BLUE, "transform": axes.get_xaxis_transform()}
    ends = [verdict.delta_lower, verdict.delta_upper]
    label = label_method("nc", caveat) if caveat else "nc's interval for δ"
    axes.plot(ends, [0.035] * 2, ":" if caveat else "-", linewidth=2, label=label, **look)
    axes.plot(ends, [0.035] * 2, "|", **look)
    axes.plot(verdict.delta, 0.035, "o", markerfacecolor="white", markersize=5, **look)


def plot_background(view: FitView) -> Figure:
    table = view.finding.background
    drawers = {"B": _draw_control_slopes, "z_AB": _draw_nc_tests}
    shown = [name for name in drawers if table is not None and table[name].count() > 1]
    if table is None or not shown:
        raise UsageError("There are no background regions to draw. Name them with background.")
    figure, panels = view.make_panels(style.HALF * len(shown), 3.2, len(shown))
    for axes, name in zip(panels, shown, strict=True):
        drawers[name](axes, table, style.escape_label(view.finding.mediator, 18))
        style.add_legend(axes, columns=2)
    return figure


def _draw_control_slopes(axes: Axes, table: pd.DataFrame, mediator: str) -> None:
    own, controls = table["B"].iloc[0], table["B"].iloc[1:].dropna()
    edges = np.histogram_bin_edges([own, *controls], 36)
    axes.axvspan(*controls.quantile(_MIDDLE), label="middle 95%", **_SPREAD)
    counts = np.histogram(controls, edges)[0]
    axes.stairs(counts, edges, fill=True, color=colours.GREY, alpha=0.7, label="background")
    axes.axvline(own, color=colours.VERMILION, linewidth=2.2, label=mediator)
    axes.set(xlabel="path b beyond the background (bg)", ylabel="regions")


def _draw_nc_tests(axes: Axes, table: pd.DataFrame, mediator: str) -> None:
    own, controls = table.iloc[0], table.iloc[1:]
    axes.axhspan(*ndtri(_MIDDLE), color=colours.PALE, alpha=0.5, linewidth=0, label="not passing")
    dots: dict[str, Any] = {"ms": 3.5, "alpha": 0.7, "mew": 0, "color": colours.GREY}
    axes.plot(controls["z_A"], controls["z_AB"], "o", label="background", **dots)
    axes.plot(own["z_A"], own["z_AB"], "o", c=colours.VERMILION, mec="white", ms=9, label=mediator)
    axes.set(xlabel="z of path a", ylabel="z of the indirect effect (nc)")


def plot_evidence(view: FitView) -> Figure:
    tests, lookalikes = view.finding.adjustments, view.finding.rows("lookalikes")
    heights = [0.3 + 0.38 * len(tests), 2.0][: 2 if len(lookalikes) else 1]
    layout = {"stacked": True, "height_ratios": heights}
    figure, panels = view.make_panels(style.HALF, 2.6, len(heights), **layout)
    for axes in panels:
        axes.axvline(0, color=colours.GREY, linewidth=0.8, zorder=0)
    for height, test in enumerate(tests):
        colour = METHODS[test.method].colour
        draw_interval(panels[0], height, test.indirect, colour, hollow=not test.sign)
    labels = [_label_test(view, test.method).replace(" (", "\n(") for test in tests]
    panels[0].set_yticks(range(len(tests)), labels)
    panels[0].set(ylim=(len(tests) - 0.5, -0.5), xlabel=view.effect_label)
    if len(lookalikes):
        _draw_lookalikes(panels[1], view.finding.mediator, lookalikes)
    return figure


def _draw_lookalikes(axes: Axes, mediator: str, table: pd.DataFrame) -> None:
    slopes = [table["mediator_slope"].iloc[0], *table["slope"]]
    bars = [colours.GREEN, *[colours.PALE] * len(table)]
    axes.barh(range(len(slopes)), slopes, 0.7, color=bars, edgecolor=colours.GREY, linewidth=0.4)
    axes.set_yticks(
        range(len(slopes)), [style.escape_label(x, 22) for x in (mediator, *table["region"])]
    )
    axes.get_yticklabels()[0].set_fontweight("bold")
    axes.set(ylim=(len(slopes) - 0.4, -0.6), xlabel="standardised slope on the outcome")


_DELTA_AXIS = {"xlim": style.DELTA_LIMITS, "xticks": style.DELTA_TICKS, "xlabel": "δ"}
_DIAGONAL: dict[str, Any] = {"slope": 1, "color": colours.GREY, "linewidth": 0.8, "linestyle": "--"}
#: Lower than this, a likelihood's shape is of no interest.
_DEPTH = 20
#: More points than this are drawn as pixels, to keep the file small.
_MOST_VECTOR_POINTS = 500


def plot_profile(view: FitView) -> Figure:
    figure, (axes,) = view.make_panels(style.HALF, 3.3)
    table, verdict = view.finding.rows("profile"), view.finding.verdict
    for name, rows in table.groupby("method", sort=False):
        method = METHODS[name]
        label = label_method(name, method.caveat(verdict.verdict, None))
        axes.plot(
            rows["delta"], rows["log_likelihood"], method.dashes, c=method.colour, label=label
        )
    if not np.isnan(verdict.delta):
        label = label_method("nc", METHODS["nc"].caveat(verdict.verdict, None))
        axes.axvline(verdict.delta, color=colours.BLUE, linewidth=1.2, label=label)
    depth = np.clip(-table["log_likelihood"].min(), 1, _DEPTH)
    axes.set(ylim=(-depth, depth / 15), ylabel="log-likelihood below its peak", **_DELTA_AXIS)
    style.add_legend(axes, columns=4 if verdict.verdict == "strong" else 2)
    return figure


def plot_bootstrap(view: FitView) -> Figure:
    table = view.finding.rows("bootstrap")
    deltas = {name: table.loc[table["method"] == name, "delta"].dropna() for name in view.methods}
    varying = [method for method in view.methods if deltas[method].nunique() > 1]
    if not varying:
        raise UsageError("There are no replicates of δ to draw. Set the option bootstrap.")
    figure, (axes,) = view.make_panels(style.HALF, 3.3)
    bins = np.linspace(-0.925, 0.925, 38).tolist()
    for method in varying:
        look: dict[str, Any] = (
            {"histtype": "stepfilled", "alpha": 0.5}
            if method == varying[0]
            else {"histtype": "step", "linestyle": METHODS[method].dashes}
        )
        label = label_method(method, view.finding.caveat(method))
        axes.hist(deltas[method], bins, color=METHODS[method].colour, label=label, **look)
    axes.set(ylabel="replicates", **_DELTA_AXIS)
    style.add_legend(axes, columns=5 if view.finding.verdict.verdict == "strong" else 2)
    return figure


def plot_levels(view: FitView) -> Figure:
    table, left_out = view.finding.rows("diagnostics"), view.finding.rows("leave_one_out")
    table = table[table["check"].str.startswith("delta") & (table["label"] != "difference")]
    if table.empty:
        raise UsageError(
            "δ can be split by level only with several runs for each of several participants."
        )
    figure, (axes,) = view.make_panels(style.HALF, max(3.3, 0.8 + 0.25 * len(table)))
    labels = []
    for height, row in enumerate(table.itertuples()):
        by_run = row.check == "delta_by_run"
        draw_interval(axes, height, row, colours.GREY if by_run else colours.BLUE)
        labels.append(
            f"run {style.escape_label(row.label, 14)} alone"
            if by_run
            else f"{row.label}\nparticipants"
        )
        if by_run:
            deltas = left_out.loc[left_out["runs"] == row.label, "delta"]
            axes.plot(
                deltas, np.full(len(deltas), height + 0.25), "|", color=colours.ORANGE, markersize=5
            )
    axes.axvline(view.finding.verdict.delta, color=colours.BLUE, linewidth=0.8, linestyle="--")
    axes.set_yticks(range(len(labels)), labels)
    axes.set(ylim=(len(labels) - 0.4, -0.5), **_DELTA_AXIS)
    return figure


def plot_runs(view: FitView) -> Figure:
    table = view.finding.rows("runs")
    figure, panels = view.make_panels(style.FULL, 3.0, 3)
    dots: dict[str, Any] = {
        "markersize": 3,
        "alpha": 0.55,
        "markeredgewidth": 0,
        "color": colours.BLUE,
        "rasterized": len(table) > _MOST_VECTOR_POINTS,
    }
    panels[0].plot(table["A"], table["C_kkb"], "o", **dots)
    panels[0].set(xlabel="A", ylabel="C, ignoring δ")
    if table["A"].nunique() > 2:
        ends = table["A"].agg(["min", "max"])
        line = np.polyfit(table["A"], table["C_kkb"], 1)
        panels[0].plot(ends, np.polyval(line, ends), color=colours.INK, linewidth=1)
    for axes, name in zip(panels[1:], "BC", strict=True):
        axes.plot(table[f"{name}_kkb"], table[name], "o", **dots)
        axes.axline((table[name].mean(),) * 2, **_DIAGONAL)
        axes.set(xlabel=f"{name}, ignoring δ", ylabel=f"{name} at the headline δ")
    return figure


def plot_qq(view: FitView) -> Figure:
    table = view.finding.rows("residuals")
    figure, panels = view.make_panels(style.HALF, 2.7, 2, sharey=True)
    names = {"mediator": view.finding.mediator, "outcome": view.findings.about.outcome}
    for axes, (variable, name) in zip(panels, names.items(), strict=True):
        rows = table[table["variable"] == variable]
        axes.axline((0, 0), **_DIAGONAL)
        axes.plot(rows["normal"], rows["observed"], color=colours.BLUE, linewidth=1.8)
        style.set_title(axes, style.escape_label(name, 20))
        axes.set_xlabel("normal quantile")
    panels[0].set_ylabel("standardised residual")
    return figure
