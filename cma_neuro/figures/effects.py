"""Figures of the effects: paths, all methods, and a search's ranking."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from cma_neuro.config.methods import METHODS
from cma_neuro.display import colours
from cma_neuro.display.estimates_table import FDR_LEVEL, indirect_effects
from cma_neuro.display.formatting import number, together
from cma_neuro.errors import UsageError
from cma_neuro.figures import style
from cma_neuro.figures.view import FitView, label_method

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
