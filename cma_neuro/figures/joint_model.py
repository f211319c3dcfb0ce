"""Figures of several mediators in one model: their paths, and their indirect effects."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from cma_neuro.config.methods import METHODS
from cma_neuro.display import colours
from cma_neuro.display.estimates_table import SUM, effects_of, excludes_zero, in_words, joint_effect
from cma_neuro.errors import UsageError
from cma_neuro.figures import effects, style
from cma_neuro.figures.view import FitView, label_method

#: In inches: the diagram's width, and the height of each mediator's row.
_WIDTH, _ROW = 5.4, 0.5
#: Where the arrows leave the treatment's line, meet and leave a mediator, and join the outcome's.
_LEFT, _ENTER, _LEAVE, _RIGHT = 0.9, 3.3, 6.7, 9.1
_LINE = 24  #: characters that fit across a mediator's box
_BOX = {"boxstyle": "round,pad=0.35", "facecolor": "#eef4fa", "edgecolor": colours.BLUE}


def plot_paths(view: FitView) -> Figure:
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
            colour = effects.fade_colour(METHODS[method].colour, bool(caveat))
            effects.draw_interval(axes, height, row, colour, hollow=naive)
        axes.axvline(0, color=colours.PALE, zorder=0)
        style.set_title(axes, label_method(method, "ignores δ" if naive else ""))
        axes.set_xlabel(f"A × B ({style.escape_label(view.effect_units)})", fontsize=9)
    labels = [style.wrap_label(name, _LINE) for name in names]
    panels[0].set_yticks(heights, [*labels, "all together"])
    panels[0].set_ylim(heights[-1] + 0.5, -0.5)
    return figure
