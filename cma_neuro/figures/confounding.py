"""Figures of the confounding: sensitivity, the background, and what the data say about δ."""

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
from cma_neuro.figures.style import FitView, Intervals, label_method
from cma_neuro.formatting import number

_MIDDLE = [0.025, 0.975]
_SPREAD: dict[str, Any] = {"color": colours.GREEN, "alpha": 0.16, "linewidth": 0}
#: The curve steepens without end, so the frame is fitted to its part this near to the marks.
_MARGIN = 0.3
_DELTA_AXIS = {"xlim": (-0.95, 0.95), "xticks": np.arange(-3, 4) * 0.3, "xlabel": "confounding δ"}
_DIAGONAL: dict[str, Any] = {"slope": 1, "color": colours.GREY, "linewidth": 0.8, "linestyle": "--"}
#: Lower than this, a likelihood's shape is of no interest.
_DEPTH = 20
#: More points than this are drawn as pixels, to keep the file small.
_MOST_VECTOR_POINTS = 500


def plot_sensitivity(view: FitView) -> Figure:
    """Draw the indirect effect at each δ that one might assume, and mark each adjustment's."""
    figure, (axes,) = view.make_panels(style.HALF, 4.0)
    found, curve = view.finding, view.finding.rows("sensitivity")
    curve = curve[curve["parameter"] == "AB_product"]
    band = curve["delta"], curve["ci_lower"], curve["ci_upper"]
    axes.fill_between(*band, color=colours.PALE, alpha=0.7, linewidth=0)
    axes.plot(curve["delta"], curve["estimate"], color=colours.INK, linewidth=1.2)
    axes.axhline(0, **style.ZERO_LINE)

    deltas, heights = [], [0.0]  # what the frame must hold
    for test, shape in zip(found.adjustments, cycle("s^Do")):
        delta = test.effects["delta"].estimate if "delta" in test.effects else 0.0
        row, colour = test.indirect, METHODS[test.method].colour
        label = view.label_test(test.method)
        axes.plot([delta, delta], [row.ci_lower, row.ci_upper], color=colour, linewidth=2.2)
        axes.plot(delta, row.estimate, shape, c=colour, mec="white", ms=8, zorder=4, label=label)
        deltas.append(delta)
        heights += [row.ci_lower, row.ci_upper]
    _draw_delta_interval(axes, view)
    if abs(found.tipping_delta) > 0:
        label = f"reaches 0 at δ = {number(found.tipping_delta, 2)}"
        axes.plot(found.tipping_delta, 0, "x", c=colours.VERMILION, ms=8, mew=2, label=label)
        deltas.append(found.tipping_delta)
    slopes = found.rows("background").get("B", pd.Series())[1:].dropna()
    if len(slopes):
        spread = found.unconditional["A"].estimate * slopes.quantile(_MIDDLE)
        axes.axhspan(*spread, label="background regions", **_SPREAD)
        heights += list(spread)

    near = curve[curve["delta"].between(min(deltas) - _MARGIN, max(deltas) + _MARGIN)]
    heights += [*near["estimate"], *near["ci_lower"], *near["ci_upper"]]
    low, high = np.nanmin(heights), np.nanmax(heights)
    if high > low:
        axes.set_ylim(low - 0.14 * (high - low), high + 0.04 * (high - low))
    axes.set(ylabel=view.effect_label, **_DELTA_AXIS)
    style.add_legend(axes, columns=2)
    return figure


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
    """Draw the mediator among the background regions: by its path b, and by nc's test."""
    table = view.finding.rows("background")
    drawers = {"B": _draw_control_slopes, "z_AB": _draw_nc_tests}
    shown = [name for name in drawers if name in table and table[name].count() > 1]
    if not shown:
        raise UsageError("That figure needs background regions, and the method bg or quiet.")
    figure, panels = view.make_panels(style.HALF, 3.0, len(shown), stacked=len(shown) > 1)
    for axes, name in zip(panels, shown, strict=True):
        drawers[name](axes, table, style.escape_label(view.finding.mediator, 14))
        style.add_legend(axes)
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


def plot_profile(view: FitView) -> Figure:
    """Draw the log-likelihoods of ts, h and m over δ."""
    table, verdict = view.read_rows("profile"), view.finding.verdict
    figure, (axes,) = view.make_panels(style.HALF, 3.3)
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
    """Draw the bootstrap's replicates of δ, by each method that has some."""
    table = view.read_rows("bootstrap")
    deltas = {name: table.loc[table["method"] == name, "delta"].dropna() for name in view.methods}
    varying = [method for method in view.methods if deltas[method].nunique() > 1]
    if not varying:
        raise UsageError("There are no replicates of δ to draw. Set the option bootstrap.")
    figure, (axes,) = view.make_panels(style.HALF, 3.3)
    bins = np.linspace(-0.925, 0.925, 38).tolist()
    for method in varying:
        look: dict[str, Any] = {"histtype": "step", "linestyle": METHODS[method].dashes}
        if method == varying[0]:
            look = {"histtype": "stepfilled", "alpha": 0.5}
        label = label_method(method, view.finding.caveat(method))
        axes.hist(deltas[method], bins, color=METHODS[method].colour, label=label, **look)
    axes.set(ylabel="replicates", **_DELTA_AXIS)
    style.add_legend(axes, columns=5 if view.finding.verdict.verdict == "strong" else 2)
    return figure


def plot_levels(view: FitView) -> Figure:
    """Draw δ from within and between participants, and from each run alone."""
    left_out, table = view.read_rows("leave_one_out"), view.read_rows("diagnostics")
    table = table[table["check"].str.startswith("delta") & (table["label"] != "difference")]
    if table.empty:
        raise UsageError(
            "δ can be split by level only with several runs for each of several participants."
        )
    figure, (axes,) = view.make_panels(style.HALF, max(3.3, 0.8 + 0.25 * len(table)))
    marks, labels = Intervals(), []
    for place, row in enumerate(table.itertuples()):
        if row.check == "delta_by_level":
            marks.add(place, row, colours.BLUE)
            labels.append(f"{row.label}\nparticipants")
        else:
            marks.add(place, row, colours.GREY)
            labels.append(f"run {style.escape_label(row.label, 14)} alone")
            deltas = left_out.loc[left_out["runs"] == row.label, "delta"]
            axes.plot(deltas, np.full(len(deltas), place + 0.25), "|", c=colours.ORANGE, ms=5)
    marks.draw(axes)
    axes.axvline(view.finding.verdict.delta, color=colours.BLUE, linewidth=0.8, linestyle="--")
    style.label_rows(axes, labels)
    axes.set(**_DELTA_AXIS)
    return figure


def plot_runs(view: FitView) -> Figure:
    """Draw each run's C against its A, and what allowing for δ does to its B and C."""
    table = view.finding.rows("runs")
    figure, panels = view.make_panels(style.FULL, 3.0, 3)
    dots: dict[str, Any] = {"ms": 3, "alpha": 0.55, "mew": 0, "color": colours.BLUE}
    dots["rasterized"] = len(table) > _MOST_VECTOR_POINTS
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
    """Draw both regressions' residuals against the normal distribution."""
    table = view.read_rows("residuals")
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
