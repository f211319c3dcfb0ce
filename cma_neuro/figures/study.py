"""Figures of a study's design: one run's trial model, and the power of a planned study."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from cma_neuro.arrays import Array
from cma_neuro.config import colours
from cma_neuro.config.colours import GREY, INK
from cma_neuro.config.methods import METHODS
from cma_neuro.errors import counted
from cma_neuro.figures import style
from cma_neuro.figures.style import FULL, NotebookFigure

_USUAL_POWER = 0.8


def plot_design(blocks: dict[str, Array]) -> Figure:
    """Draw a design matrix from its named `blocks`, each column scaled to its own range."""
    figure, (axes,) = style.new_figure(style.HALF, 3.3)
    matrix = np.hstack(list(blocks.values()))
    matrix = matrix / np.maximum(abs(matrix).max(axis=0), 1e-12)
    axes.imshow(matrix, aspect="auto", cmap="RdBu_r", vmin=-1, vmax=1, interpolation="none")
    edges = np.cumsum([0, *(block.shape[1] for block in blocks.values())]) - 0.5
    for edge in edges[1:-1]:
        axes.axvline(edge, color=colours.GREY, linewidth=0.6)
    axes.set_xticks(
        (edges[:-1] + edges[1:]) / 2,
        [f"{name}\n({block.shape[1]})" for name, block in blocks.items()],
    )
    axes.tick_params(axis="x", length=0)
    axes.set_ylabel("volume")
    return figure


def plot_fit(times: Array, cleaned: Array, responses: Array, region: str, units: str) -> Figure:
    figure, (axes,) = style.new_figure(style.HALF, 3.3)
    axes.plot(
        times,
        cleaned,
        ".-",
        color=colours.GREY,
        linewidth=0.6,
        markersize=3,
        label="series less nuisance",
    )
    axes.plot(times, responses, color=colours.BLUE, linewidth=1.4, label="trials' responses")
    axes.set(xlabel="time (s)", ylabel=f"{style.escape_label(region, 16)} ({units})")
    style.add_legend(axes)
    return figure


#: Each column's label, colour and line.
_CURVES = {
    "power_kkb": ("kkb", METHODS["kkb"].colour, "o-"),
    "false_positives_kkb": ("kkb if B = 0", METHODS["kkb"].colour, ":"),
    "power_bg": ("bg", METHODS["bg"].colour, "s-"),
    "power_quiet": ("quiet", METHODS["quiet"].colour, "D-"),
    "power_nc": ("nc", METHODS["nc"].colour, "^-"),
    "identified": ("δ identified", INK, "x--"),
    "specific": ("graded specific", GREY, "*--"),
}
_MOST_TICKS = 8


def plot_power_curves(table: pd.DataFrame) -> Figure:
    """Draw a row of panels for each number of trials, and a column for each number of runs."""
    rows, columns = table["trials"].nunique(), table["runs"].nunique()
    size = (max(FULL / 3 * columns, 0.7 * FULL), 2.5 * rows + 0.9)
    figure = NotebookFigure(figsize=size, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)
    designs = table.groupby(["trials", "runs"])
    for axes, ((trials, runs), design) in zip(panels.flat, designs, strict=True):
        for name, (label, colour, line) in _CURVES.items():
            if name in design:
                axes.plot(design["participants"], design[name], line, c=colour, ms=4, label=label)
        _frame(axes, design["participants"].tolist())
        axes.set_title(f"{counted(runs, 'run')} of {trials} trials", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_ylabel("Chance")
        axes.label_outer()
    handles = panels[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def _frame(axes: Axes, sizes: list[int]) -> None:
    axes.axhline(_USUAL_POWER, color=GREY, linewidth=0.5, zorder=1)
    axes.set(xscale="log", xlabel="Participants", ylim=(-0.03, 1.03))
    ticks = sizes[:: -(-len(sizes) // _MOST_TICKS)]
    axes.set_xticks(ticks, [f"{size:,}" for size in ticks], fontsize=9)
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
