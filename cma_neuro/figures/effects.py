"""Figures of the effects: by participant, by method, rankings, joint mediators and moderators."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgba
from matplotlib.figure import Figure

from cma_neuro.config import colours
from cma_neuro.config.methods import METHODS
from cma_neuro.errors import UsageError
from cma_neuro.figures import style
from cma_neuro.figures.style import FitView, label_method
from cma_neuro.formatting import (
    FDR_LEVEL,
    SUM,
    indirect_effects,
    joint_effect,
    number,
)

_RANKED = 12


def plot_participants(view: FitView) -> Figure:
    """Draw each participant's path b against their path a."""
    table, about = view.finding.rows("participants"), view.findings.about
    if len(table.dropna(subset=["A", "B"])) < 2:
        raise UsageError("That figure needs several participants, each with their own paths.")
    figure, (axes,) = view.make_panels(style.HALF, 3.6)
    axes.axhline(0, color=colours.GREY, linewidth=0.8)
    axes.axvline(0, color=colours.GREY, linewidth=0.8)
    axes.plot(table["A"], table["B"], "o", c=colours.BLUE, alpha=0.6, mew=0, label="participants")
    mean = table["A"].mean(), table["B"].mean()
    axes.plot(*mean, "D", c=colours.VERMILION, mec="white", ms=9, label="their mean")
    mediator, outcome = (style.escape_label(x, 20) for x in (view.finding.mediator, about.outcome))
    axes.set(xlabel=f"path a, to {mediator}", ylabel=f"path b, to {outcome}")
    style.add_legend(axes)
    return figure


def draw_interval(
    axes: Axes, height: float, row: Any, colour: str, *, hollow: bool = False
) -> None:
    ends, fill = [row.ci_lower, row.ci_upper], "white" if hollow else colour
    axes.plot(ends, [height, height], color=colour, linewidth=2, solid_capstyle="butt")
    axes.plot(row.estimate, height, "o", c=colour, markerfacecolor=fill, markersize=6.5, zorder=3)


def fade_colour(colour: str, doubted: bool) -> str:
    return to_hex(to_rgba(colour, 0.4 if doubted else 1), keep_alpha=True)


def plot_forest(view: FitView) -> Figure:
    titles = {
        "AB_product": "Indirect effect",
        "C": "Direct effect",
        "delta": "Confounding δ",
    }
    figure, panels = view.make_panels(style.FULL, 0.9 + 0.33 * len(view.methods), 3, sharey=True)
    labels = []
    for height, method in enumerate(view.methods):
        effects, caveat = view.finding.effects(method), view.finding.caveat(method)
        naive = METHODS[method].delta == "zero"
        labels.append(label_method(method, "ignores δ" if naive else caveat))
        colour = fade_colour(METHODS[method].colour, bool(caveat))
        for axes, parameter in zip(panels, titles, strict=True):
            draw_interval(axes, height, effects[parameter], colour, hollow=naive)
    for axes, title in zip(panels, titles.values(), strict=True):
        axes.axvline(0, color=colours.PALE, zorder=0)
        style.set_title(axes, title)
        axes.set_yticks(range(len(labels)), labels)
        axes.set_ylim(len(labels) - 0.5, -0.5)
    panels[2].set_xlim(-1, 1)
    return figure


def plot_ranking(view: FitView) -> Figure:
    estimates = view.findings.result.table("estimates")
    if "p_fdr" not in estimates:
        raise UsageError("Only a search has a ranking. Fit with mediator='all'.")
    names = list(estimates["mediator"].unique()[:_RANKED])
    figure, (axes,) = view.make_panels(style.HALF * 1.15, 1.3 + 0.3 * len(names))
    offsets = np.linspace(-0.22, 0.22, len(view.methods)) * (len(view.methods) > 1)
    for name, offset in zip(view.methods, offsets, strict=True):
        method, drawn = METHODS[name], False
        for row in indirect_effects(estimates, name).filter(names, axis="index").itertuples():
            passes = row.p_fdr <= FDR_LEVEL
            caveat = view.findings.caveat(name, row.Index)
            # An unidentified estimate's interval would dwarf all others.
            if passes or not caveat or len(view.methods) == 1:
                colour, drawn = fade_colour(method.colour, bool(caveat)), True
                draw_interval(axes, names.index(row.Index) + offset, row, colour, hollow=not passes)
        if drawn:
            axes.plot([], [], "o-", color=method.colour, label=name)
    axes.axvline(0, color=colours.PALE, zorder=0)
    axes.set_yticks(range(len(names)), map(style.escape_label, names))
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=view.effect_label)
    style.add_legend(axes, columns=len(view.methods))
    return figure


def plot_indirect_effects(view: FitView) -> Figure:
    """Draw each method in its own panel, as an unidentified one would dwarf the others."""
    if not view.findings.result.settings.joint:
        raise UsageError("Only a joint model has that figure. Fit several mediators with joint.")
    joint, names, count = view.findings, list(view.findings), len(view.methods)
    figure, panels = view.make_panels(
        min(style.HALF * count, style.FULL),
        1.2 + 0.3 * (len(names) + 1),
        count,
        sharey=True,
    )
    heights = np.append(np.arange(len(names)), len(names) + 0.3)
    for axes, method in zip(panels, view.methods, strict=True):
        naive = METHODS[method].delta == "zero"
        rows = [found.effects(method)["AB_product"] for found in joint.values()]
        rows.append(joint_effect(joint.result.table("joint"), method, SUM))
        caveats = [*(joint.caveat(method, name) for name in names), joint.caveat(method)]
        for height, row, caveat in zip(heights, rows, caveats, strict=True):
            colour = fade_colour(METHODS[method].colour, bool(caveat))
            draw_interval(axes, height, row, colour, hollow=naive)
        axes.axvline(0, color=colours.PALE, zorder=0)
        style.set_title(axes, label_method(method, "ignores δ" if naive else ""))
        axes.set_xlabel(view.effect_label, fontsize=9)
    labels = [style.wrap_label(name, 24) for name in names]
    panels[0].set_yticks(heights, [*labels, "all together"])
    panels[0].set_ylim(heights[-1] + 0.5, -0.5)
    return figure


_TITLES = {"A": "Path a, by any method", "B": "Path b", "AB_product": "Indirect effect"}


def plot_moderation(view: FitView) -> Figure:
    found = view.finding
    levels = found.rows("moderator_levels")
    if levels.empty:
        raise UsageError(f"That figure needs {found.mediator} to be fitted with a moderator.")
    numeric = levels["mean"].notna().any()
    rows = found.rows("moderation_curve" if numeric else "moderation")
    methods = [x for x in rows["method"].unique() if x in view.methods]
    if not methods:
        raise UsageError(f"The method {view.method} gives no effects along a moderator.")
    terms = [] if numeric else list(rows["term"].unique())
    height = 3.0 if numeric else 1.2 + len(terms) * (0.25 + 0.12 * len(methods))
    figure, panels = view.make_panels(style.FULL, height, 3, sharey=not numeric)
    offsets = (np.arange(len(methods)) - (len(methods) - 1) / 2) * 0.22
    for method, offset in zip(methods, offsets, strict=True):
        caveat, naive = found.caveat(method), METHODS[method].delta == "zero"
        for axes, parameter in zip(panels, _TITLES, strict=True):
            if parameter == "A" and method != methods[0]:
                continue
            own = rows[(rows["method"] == method) & (rows["parameter"] == parameter)]
            colour = fade_colour(METHODS[method].colour, bool(caveat))
            if parameter == "A":
                colour = colours.INK
            if numeric:
                _draw_curve(axes, own, colour)
                continue
            for row in own.itertuples():
                place = terms.index(row.term) + offset * (parameter != "A")
                draw_interval(axes, place, row, colour, hollow=naive and parameter != "A")
        label = label_method(method, "ignores δ" if naive else caveat)
        panels[-1].plot([], [], color=colour, linewidth=2, label=label)

    name = style.escape_label(levels["moderator"].iloc[0])
    for axes, title in zip(panels, _TITLES.values(), strict=True):
        axes.set_title(title, fontsize=10, loc="left")
        (axes.axhline if numeric else axes.axvline)(0, color=colours.PALE, zorder=0)
        if numeric:
            axes.set_xlabel(name)
        elif len(terms) > len(levels):
            axes.axhline(len(levels) - 0.5, color=colours.PALE, linestyle=":", zorder=0)
    if not numeric:
        panels[0].set_yticks(range(len(terms)), [style.escape_label(term, 18) for term in terms])
        panels[0].set(ylim=(len(terms) - 0.5, -0.5), ylabel=name)
    columns = 1 if view.narrow else len(methods)
    figure.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
    return figure


def _draw_curve(axes: Axes, rows: pd.DataFrame, colour: str) -> None:
    axes.plot(rows["value"], rows["estimate"], color=colour, linewidth=2)
    axes.fill_between(
        rows["value"], rows["ci_lower"], rows["ci_upper"], color=colour, alpha=0.12, linewidth=0
    )


def plot_conditions(view: FitView) -> Figure:
    if (table := view.finding.rows("b_by_condition")[:3]).empty:
        raise UsageError("This fit has no comparison of B between the conditions to draw.")
    figure, (axes,) = view.make_panels(style.HALF, 3.0)
    places = [2, 1, 0]
    axes.axvline(0, color=colours.GREY, linewidth=0.8)
    axes.hlines(places, table["ci_lower"], table["ci_upper"], color=colours.BLUE, linewidth=2)
    axes.plot(table["estimate"], places, "o", color=colours.BLUE)
    axes.set_yticks(places, table["label"])
    units = style.escape_label(view.findings.about.outcome_units, 24)
    mediator = style.escape_label(view.finding.mediator)
    delta = number(view.findings.given_delta or 0)
    axes.set(xlabel=f"b at δ = {delta}, in {units}\nper unit of {mediator}", ylim=(-0.6, 2.6))
    return figure
