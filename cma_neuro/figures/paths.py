"""The path diagram, of one mediator or of several. It says what its numbers assume."""

from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from cma_neuro.config.colours import BLUE, GREY, INK
from cma_neuro.config.methods import METHODS
from cma_neuro.figures import style
from cma_neuro.figures.style import FitView
from cma_neuro.formatting import excludes_zero, in_words, number

_BOX: dict[str, Any] = {"boxstyle": "round,pad=0.45", "facecolor": "#eef4fa", "edgecolor": BLUE}
#: In inches: the width of a diagram of several mediators, and the height of each one's row.
_WIDTH, _ROW = 5.4, 0.5
#: Where the arrows leave the treatment's line, meet and leave a mediator, and join the outcome's.
_LEFT, _ENTER, _LEAVE, _RIGHT = 0.9, 3.3, 6.7, 9.1

Point = tuple[float, float]


def plot_paths(view: FitView) -> Figure:
    if view.is_overview:
        return _plot_several(view)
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


def _plot_several(view: FitView) -> Figure:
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
    axes.plot([_LEFT, _LEFT], [foot, 0], color=GREY, linewidth=1)
    _draw_arrow(axes, (_RIGHT, 0), (_RIGHT, foot - 0.45), color=GREY)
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
    colour, width = (BLUE, 1.8) if excludes_zero(row) else (GREY, 0.9)
    _draw_arrow(axes, start, end, color=colour, linewidth=width)
    estimate, _, interval = in_words(row).partition(" ")
    write = partial(axes.annotate, xy=label, textcoords="offset points", ha="center")
    write(f"{symbol} = {estimate}", xytext=(0, 1), va="bottom", weight="bold", color=colour)
    write(interval.strip("()"), xytext=(0, -3), va="top", fontsize=8.5, color=GREY)


def _write_foot(axes: Axes, height: float, text: str, *, bold: bool = False) -> None:
    look: dict[str, Any] = {"weight": "bold", "color": INK} if bold else {"color": GREY}
    axes.text(5, height, text, ha="center", fontsize=9.5, **look)
