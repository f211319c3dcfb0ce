"""Figures of what the data say about δ, and of the model's assumptions."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cma_neuro.config.methods import METHODS
from cma_neuro.display import colours
from cma_neuro.errors import UsageError
from cma_neuro.figures import style
from cma_neuro.figures.effects import draw_interval
from cma_neuro.figures.view import FitView, label_method

_DELTA_AXIS = {"xlim": style.DELTA_LIMITS, "xticks": style.DELTA_TICKS, "xlabel": "δ"}
_DIAGONAL: dict[str, Any] = {"slope": 1, "color": colours.GREY, "linewidth": 0.8, "linestyle": "--"}
#: Lower than this, a likelihood's shape is of no interest.
_DEPTH = 20
#: More points than this are drawn as pixels, to keep the file small.
_MOST_VECTOR_POINTS = 500


def plot_profile(view: FitView) -> Figure:
    figure, (axes,) = style.new_figure(style.HALF, 3.3)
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
    figure, (axes,) = style.new_figure(style.HALF, 3.3)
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
    figure, (axes,) = style.new_figure(style.HALF, max(3.3, 0.8 + 0.25 * len(table)))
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
    figure, panels = style.new_figure(style.FULL, 3.0, 3, stacked=view.narrow)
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
    figure, panels = style.new_figure(style.HALF, 2.7, 2, sharey=True)
    for axes, variable in zip(panels, ("mediator", "outcome"), strict=True):
        rows = table[table["variable"] == variable]
        axes.axline((0, 0), **_DIAGONAL)
        axes.plot(rows["normal"], rows["observed"], color=colours.BLUE, linewidth=1.8)
        style.set_title(axes, style.escape_label(getattr(view, variable), 20))
        axes.set_xlabel("normal quantile")
    panels[0].set_ylabel("standardised residual")
    return figure
