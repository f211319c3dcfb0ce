"""The figure of the effects in each level of a moderator, or along a numeric one."""

from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgba
from matplotlib.figure import Figure

from cma_neuro.config.methods import METHODS
from cma_neuro.display import colours
from cma_neuro.errors import UsageError
from cma_neuro.figures import style
from cma_neuro.figures.effects import draw_interval
from cma_neuro.figures.view import FitView, label_method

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
