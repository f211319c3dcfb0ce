"""One run's design matrix and fit."""

import numpy as np
from matplotlib.figure import Figure

from cma_neuro.arrays import Array
from cma_neuro.display import colours
from cma_neuro.figures import style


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
