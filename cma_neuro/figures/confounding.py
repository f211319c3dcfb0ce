"""The indirect effect at each δ, and the mediator among the background regions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from cma_neuro.config.methods import METHODS
from cma_neuro.display import colours
from cma_neuro.display.formatting import number
from cma_neuro.errors import UsageError
from cma_neuro.figures import style
from cma_neuro.figures.view import FitView, label_method

_MIDDLE = [0.025, 0.975]
_SPREAD: dict[str, Any] = {"color": colours.GREEN, "alpha": 0.16, "linewidth": 0}
#: The curve steepens without end, so the frame is fitted to its part this near to the marks.
_MARGIN = 0.3


def plot_sensitivity(view: FitView) -> Figure:
    figure, (axes,) = style.new_figure(style.HALF, 4.0)
    found, curve = view.finding, view.finding.rows("sensitivity")
    curve = curve[curve["parameter"] == "AB_product"]
    band = curve["delta"], curve["ci_lower"], curve["ci_upper"]
    axes.fill_between(*band, color=colours.PALE, alpha=0.7, linewidth=0)
    axes.plot(curve["delta"], curve["estimate"], color=colours.INK, linewidth=1.2)
    axes.axhline(0, color=colours.GREY, linewidth=0.8)

    naive = found.curve_method
    marks = [(naive, f"{naive}: no confounding", "s", 0.0, found.at_zero["AB_product"])]
    last = "from runs" if view.findings.given_delta is None else "δ as given"
    steps = [("quiet", "beyond quiet regions", "^"), ("bg", "beyond all regions", "D")]
    for method, words, shape in (*steps, (view.findings.run_method, last, "o")):
        if method in view.methods and not found.caveat(method):
            effects = found.effects(method)
            place = effects["delta"].estimate, effects["AB_product"]
            marks.append((method, f"{method}: {words}", shape, *place))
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
        ylabel=f"indirect effect A × B\n({style.escape_label(view.effect_units)})",
        xlim=style.DELTA_LIMITS,
        ylim=(low - 0.14 * (high - low), high + 0.04 * (high - low)) if high > low else None,
    )
    axes.set_xticks(style.DELTA_TICKS)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9, columnspacing=1)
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
    table = view.finding.background
    drawers = {"B": _draw_control_slopes, "z_AB": _draw_nc_tests}
    shown = [name for name in drawers if table is not None and table[name].count() > 1]
    if table is None or not shown:
        raise UsageError("There are no background regions to draw. Name them with background.")
    figure, panels = style.new_figure(style.HALF * len(shown), 3.2, len(shown), stacked=view.narrow)
    for axes, name in zip(panels, shown, strict=True):
        drawers[name](axes, table, style.escape_label(view.mediator, 18))
        style.add_legend(axes, columns=2)
    return figure


def _draw_control_slopes(axes: Axes, table: pd.DataFrame, mediator: str) -> None:
    own, controls = table["B"].iloc[0], table["B"].iloc[1:].dropna()
    edges = np.histogram_bin_edges([own, *controls], 36)
    axes.axvspan(*controls.quantile(_MIDDLE), label="middle 95%", **_SPREAD)
    counts = np.histogram(controls, edges)[0]
    axes.stairs(counts, edges, fill=True, color=colours.GREY, alpha=0.7, label="background")
    axes.axvline(own, color=colours.VERMILION, linewidth=2.2, label=mediator)
    axes.set(xlabel="B beyond the background (bg)", ylabel="regions")


def _draw_nc_tests(axes: Axes, table: pd.DataFrame, mediator: str) -> None:
    own, controls = table.iloc[0], table.iloc[1:]
    axes.axhspan(*ndtri(_MIDDLE), color=colours.PALE, alpha=0.5, linewidth=0, label="not passing")
    dots: dict[str, Any] = {"ms": 3.5, "alpha": 0.7, "mew": 0, "color": colours.GREY}
    axes.plot(controls["z_A"], controls["z_AB"], "o", label="background", **dots)
    axes.plot(own["z_A"], own["z_AB"], "o", c=colours.VERMILION, mec="white", ms=9, label=mediator)
    axes.set(xlabel="z of the response A", ylabel="z of the indirect effect (nc)")
