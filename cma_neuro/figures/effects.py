"""Figures of the effects: paths, methods, rankings, joint mediators and moderators."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from cma_neuro.config import colours
from cma_neuro.config.methods import METHODS
from cma_neuro.errors import UsageError
from cma_neuro.figures import style
from cma_neuro.figures.style import FitView, label_method
from cma_neuro.formatting import (
    FDR_LEVEL,
    SUM,
    effects_of,
    excludes_zero,
    in_words,
    indirect_effects,
    joint_effect,
    number,
    together,
)

_RANKED = 12


def plot_paths(view: FitView) -> Figure:
    figure, (axes,) = style.new_figure(style.HALF, 3.0)
    axes.set(xlim=(0, 10), ylim=(-0.4, 6.4))
    axes.axis("off")
    found, method = view.finding, view.findings.lead_method(view.mediator)
    effects = found.effects(method) if method else {"A": found.unconditional["A"]}
    write = partial(axes.text, ha="center", fontsize=10.5)
    box = {"boxstyle": "round,pad=0.5", "facecolor": "#eef4fa", "edgecolor": colours.BLUE}
    places = {"treatment": (1.3, 1.6), "mediator": (4.3, 5.3), "outcome": (7.6, 1.6)}
    for role, place in places.items():
        name = style.wrap_label(getattr(view, role), 13)
        write(*place, name, va="center", bbox=box, color=colours.INK, zorder=3)

    def arrow(start: tuple[float, float], end: tuple[float, float], **look: Any) -> None:
        look = {"arrowstyle": "-|>", "color": colours.INK, **look}
        axes.add_patch(FancyArrowPatch(start, end, mutation_scale=14, **look))

    def label(x: float, y: float, symbol: str, name: str, colour: str = colours.INK) -> None:
        if (row := effects.get(name)) is None:
            write(x, y, f"{symbol} = ?", va="bottom", weight="bold", color=colours.GREY)
            return
        values = (row.estimate, row.ci_lower, row.ci_upper)
        estimate, lower, upper = (
            [number(x, 2) for x in values] if symbol == "δ" else together(*values)
        )
        write(x, y, f"{symbol} = {estimate}", va="bottom", weight="bold", color=colour)
        if row.ci_lower < row.ci_upper:
            write(x, y - 0.06, f"{lower} to {upper}", va="top", fontsize=8.5, color=colours.GREY)

    arrow((1.8, 2.35), (3.8, 4.75), color=colours.BLUE, linewidth=1.8)
    arrow((5.0, 4.75), (7.2, 2.15), color=colours.BLUE, linewidth=1.8)
    arrow((2.8, 1.6), (6.1, 1.6), linewidth=1.2)
    arrow(
        (5.85, 5.4),
        (8.2, 2.2),
        arrowstyle="<|-|>",
        color=colours.VERMILION,
        linestyle="--",
        connectionstyle="arc3,rad=-0.35",
    )
    label(1.35, 3.75, "A", "A", colours.BLUE)
    label(4.6, 2.9, "B", "B", colours.BLUE)
    label(4.45, 0.85, "C", "C")
    label(8.6, 5.35, "δ", "delta", colours.VERMILION)
    if method is None:
        basis = "B and C depend on δ, which these data do not identify"
    elif METHODS[method].assumed_delta(view.findings.given_delta) is None:
        basis = f"δ as estimated by {method}"
    else:
        basis = f"δ is assumed, and B and C hold only if it is right ({method})"
    write(5, -0.25, basis, fontsize=9, color=colours.GREY)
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
        "AB_product": "Indirect effect A × B",
        "C": "Direct effect C",
        "delta": "Confounding δ",
    }
    figure, panels = style.new_figure(
        style.FULL, 0.9 + 0.33 * len(view.methods), 3, stacked=view.narrow, sharey=True
    )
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
    panels[0].set_yticks(range(len(labels)), labels)
    panels[0].set_ylim(len(labels) - 0.5, -0.5)
    panels[2].set_xlim(-1, 1)
    return figure


def plot_ranking(view: FitView) -> Figure:
    estimates = view.all_estimates
    if "p_fdr" not in estimates:
        raise UsageError("Only a search has a ranking. Fit with mediator='all'.")
    names = list(estimates["mediator"].unique()[:_RANKED])
    verdicts = view.all_verdicts.set_index("mediator")["verdict"]
    figure, (axes,) = style.new_figure(style.HALF * 1.15, 1.3 + 0.3 * len(names))
    offsets = np.linspace(-0.22, 0.22, len(view.methods)) * (len(view.methods) > 1)
    for name, offset in zip(view.methods, offsets, strict=True):
        method, drawn = METHODS[name], False
        for row in indirect_effects(estimates, name).filter(names, axis="index").itertuples():
            passes = row.p_fdr <= FDR_LEVEL
            caveat = method.caveat(verdicts[row.Index], view.findings.given_delta)
            # An unidentified estimate's interval would dwarf all others.
            if passes or not caveat or name == view.methods[0]:
                colour, drawn = fade_colour(method.colour, bool(caveat)), True
                draw_interval(axes, names.index(row.Index) + offset, row, colour, hollow=not passes)
        if drawn:
            axes.plot([], [], "o-", color=method.colour, label=name)
    axes.axvline(0, color=colours.PALE, zorder=0)
    axes.set_yticks(range(len(names)), map(style.escape_label, names))
    axes.set(
        ylim=(len(names) - 0.5, -0.5), xlabel=f"A × B ({style.escape_label(view.effect_units)})"
    )
    style.add_legend(axes, columns=len(view.methods))
    return figure


#: In inches: the diagram's width, and the height of each mediator's row.
_WIDTH, _ROW = 5.4, 0.5
#: Where the arrows leave the treatment's line, meet and leave a mediator, and join the outcome's.
_LEFT, _ENTER, _LEAVE, _RIGHT = 0.9, 3.3, 6.7, 9.1
_LINE = 24  #: characters that fit across a mediator's box
_BOX = {"boxstyle": "round,pad=0.35", "facecolor": "#eef4fa", "edgecolor": colours.BLUE}


def plot_joint_paths(view: FitView) -> Figure:
    """Draw a row for each mediator, and below them the direct path."""
    joint = view.findings
    names, method = list(joint), joint.joint_method
    foot = len(names) + 0.35
    figure, (axes,) = style.new_figure(_WIDTH, _ROW * (foot + 2.3))
    axes.set(xlim=(0, 10), ylim=(foot + 1.75, -0.55))
    axes.axis("off")
    write = partial(axes.text, ha="center", fontsize=9.5, color=colours.INK)

    def arrow(start: tuple[float, float], end: tuple[float, float], **look: Any) -> None:
        look = {"arrowstyle": "-|>", "color": colours.GREY, "shrinkA": 0, "shrinkB": 0, **look}
        axes.add_patch(FancyArrowPatch(start, end, mutation_scale=12, **look))

    def path(left: float, right: float, height: float, symbol: str, row: Any) -> None:
        clear = row is not None and excludes_zero(row)
        colour = colours.BLUE if clear else colours.GREY
        arrow((left, height), (right, height), color=colour, linewidth=1.8 if clear else 0.8)
        estimate, _, interval = ("?" if row is None else in_words(row)).partition(" ")
        middle = (left + right) / 2
        write(middle, height - 0.05, f"{symbol} = {estimate}", va="bottom", color=colour)
        write(middle, height + 0.1, interval.strip("()"), va="top", fontsize=8, color=colours.GREY)

    for height, name in enumerate(names):
        found = effects_of(view.all_estimates, name, method)
        known = not joint.caveat(method, name)
        path(_LEFT, _ENTER, height, "A", found["A"])
        path(_LEAVE, _RIGHT, height, "B", found["B"] if known else None)
        axes.add_patch(_mediator_box(height))
        write(5, height, style.wrap_label(name, _LINE), va="center", fontsize=8.5)
    known = not joint.caveat(method)
    path(_LEFT + 1.4, _RIGHT - 1.4, foot, "C", found["C"] if known else None)
    arrow((_LEFT, foot), (_LEFT, 0), arrowstyle="-")
    arrow((_RIGHT, 0), (_RIGHT, foot - 0.3))
    for place, text in ((_LEFT, view.treatment), (_RIGHT, view.outcome)):
        name = style.wrap_label(text, 12)
        write(place, foot - 0.18, name, va="top", bbox=_BOX, zorder=3)

    total = in_words(joint_effect(view.joint, method, SUM)) if known else "?"
    write(5, foot + 1.1, f"Through all mediators: Σ A × B = {total}", weight="bold")
    if METHODS[method].assumed_delta(view.findings.given_delta) is not None:
        basis = f"δ is assumed, and B and C hold only if it is right ({method})"
    elif known:
        basis = f"each δ as estimated by {method}"
    else:
        basis = f"each δ as estimated by {method}; ? where it is not identified"
    write(5, foot + 1.55, basis, fontsize=9, color=colours.GREY)
    return figure


def _mediator_box(height: float) -> FancyBboxPatch:
    look: dict[str, Any] = _BOX | {"boxstyle": "round,pad=0,rounding_size=0.1"}
    return FancyBboxPatch((_ENTER, height - 0.35), _LEAVE - _ENTER, 0.7, **look)


def plot_indirect_effects(view: FitView) -> Figure:
    """Draw each method in its own panel, as an unidentified one would dwarf the others."""
    if view.joint is None:
        raise UsageError("Only a joint model has that figure. Fit several mediators with joint.")
    joint, names, count = view.findings, list(view.findings), len(view.methods)
    figure, panels = style.new_figure(
        min(style.HALF * count, style.FULL),
        1.2 + 0.3 * (len(names) + 1),
        count,
        stacked=view.narrow,
        sharey=True,
    )
    heights = np.append(np.arange(len(names)), len(names) + 0.3)
    for axes, method in zip(panels, view.methods, strict=True):
        naive = METHODS[method].delta == "zero"
        rows = [effects_of(view.all_estimates, name, method)["AB_product"] for name in names]
        rows.append(joint_effect(view.joint, method, SUM))
        caveats = [*(joint.caveat(method, name) for name in names), joint.caveat(method)]
        for height, row, caveat in zip(heights, rows, caveats, strict=True):
            colour = fade_colour(METHODS[method].colour, bool(caveat))
            draw_interval(axes, height, row, colour, hollow=naive)
        axes.axvline(0, color=colours.PALE, zorder=0)
        style.set_title(axes, label_method(method, "ignores δ" if naive else ""))
        axes.set_xlabel(f"A × B ({style.escape_label(view.effect_units)})", fontsize=9)
    labels = [style.wrap_label(name, _LINE) for name in names]
    panels[0].set_yticks(heights, [*labels, "all together"])
    panels[0].set_ylim(heights[-1] + 0.5, -0.5)
    return figure


_TITLES = {"A": "A, by any method", "B": "B", "AB_product": "Indirect effect A × B"}


def plot_moderation(view: FitView) -> Figure:
    found = view.finding
    levels = pd.DataFrame()
    with suppress(UsageError):
        levels = found.rows("moderator_levels")
    if levels.empty:
        raise UsageError(f"That figure needs {view.mediator} to be fitted with a moderator.")
    numeric = levels["mean"].notna().any()
    rows = found.rows("moderation_curve" if numeric else "moderation")
    methods = list(rows["method"].unique())
    terms = [] if numeric else list(rows["term"].unique())
    height = 3.0 if numeric else 1.2 + len(terms) * (0.25 + 0.12 * len(methods))
    figure, panels = style.new_figure(
        style.FULL, height, 3, stacked=view.narrow, sharey=not numeric
    )
    offsets = (np.arange(len(methods)) - (len(methods) - 1) / 2) * 0.22
    for method, offset in zip(methods, offsets, strict=True):
        caveat, naive = found.caveat(method), METHODS[method].delta == "zero"
        for axes, parameter in zip(panels, _TITLES, strict=True):
            if parameter == "A" and method != methods[0]:
                continue
            own = rows[(rows["method"] == method) & (rows["parameter"] == parameter)]
            colour = to_hex(to_rgba(METHODS[method].colour, 0.4 if caveat else 1), keep_alpha=True)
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
    figure, (axes,) = style.new_figure(style.HALF, 3.0)
    places = [2, 1, 0]
    axes.axvline(0, color=colours.GREY, linewidth=0.8)
    axes.hlines(places, table["ci_lower"], table["ci_upper"], color=colours.BLUE, linewidth=2)
    axes.plot(table["estimate"], places, "o", color=colours.BLUE)
    axes.set_yticks(places, table["label"])
    units, mediator = style.escape_label(view.effect_units, 24), style.escape_label(view.mediator)
    delta = number(view.findings.given_delta or 0)
    axes.set(xlabel=f"B at δ = {delta}, in {units}\nper unit of {mediator}", ylim=(-0.6, 2.6))
    return figure
