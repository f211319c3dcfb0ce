"""The indirect effect at each step, from no adjustment to the strictest, and the look-alikes."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cma_neuro.config.methods import METHODS
from cma_neuro.display import colours
from cma_neuro.display.estimates_table import excludes_zero
from cma_neuro.figures import style
from cma_neuro.figures.effects import draw_interval
from cma_neuro.figures.view import FitView

_STEPS = {"quiet": "beyond quiet regions", "bg": "beyond all regions"}


def plot_evidence(view: FitView) -> Figure:
    found, lookalikes = view.finding, view.finding.rows("lookalikes")
    steps = [(found.curve_method, "no adjustment", found.at_zero["AB_product"])]
    steps += [(x.method, _STEPS.get(x.method, "δ from runs"), x.indirect) for x in found.tests]
    if view.findings.given_delta and (method := view.findings.run_method):
        steps.append((method, "δ as given", found.effects(method)["AB_product"]))
    heights = [0.3 + 0.38 * len(steps), 2.0] if len(lookalikes) else [0.3 + 0.38 * len(steps)]
    figure = style.NotebookFigure(
        figsize=(style.HALF, sum(heights) + 0.6 * len(heights)), layout="constrained"
    )
    panels = figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    for axes in panels:
        style.style_frame(axes)
        axes.axvline(0, color=colours.GREY, linewidth=0.8, zorder=0)

    for height, (name, _, row) in enumerate(steps):
        draw_interval(panels[0], height, row, METHODS[name].colour, hollow=not excludes_zero(row))
    panels[0].set_yticks(range(len(steps)), [f"{words}\n({name})" for name, words, _ in steps])
    label = f"A × B ({style.escape_label(view.effect_units)})"
    panels[0].set(ylim=(len(steps) - 0.5, -0.5), xlabel=label)
    if len(lookalikes):
        _draw_lookalikes(panels[1], view.mediator, lookalikes)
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
