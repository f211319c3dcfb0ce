"""B in treated and in control trials."""

from matplotlib.figure import Figure

from cma_neuro.display import colours
from cma_neuro.display.formatting import number
from cma_neuro.errors import UsageError
from cma_neuro.figures import style
from cma_neuro.figures.view import FitView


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
