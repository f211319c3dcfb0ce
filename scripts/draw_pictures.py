"""Draw the README's picture and the figure of the manual's first example.

Usage: python -m scripts.draw_pictures

Both show the simulated study of docs/index.md, whose code is run as it stands there.
"""

import re
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from nilearn.plotting import plot_glass_brain

from cma_neuro.config.colours import BLUE, ORANGE

DOCS = Path(__file__).resolve().parent.parent / "docs"
#: Each region's place in MNI space, its colour, and the offset of its name in points.
REGIONS = {
    "preSMA": ((0, 14, 52), BLUE, (-42, 34)),
    "M1": ((-38, -22, 56), ORANGE, (34, 34)),
}


def run_first_example() -> dict[str, Any]:
    """Run the first page's Python code, and return its variables."""
    page = (DOCS / "index.md").read_text(encoding="utf-8")
    variables: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        exec("".join(re.findall("```python\n(.*?)```", page, re.DOTALL)), variables)
    return variables


def draw_brain(frame: Axes) -> None:
    """Mark the two regions on a glass brain that is seen from the left."""
    view = plot_glass_brain(None, display_mode="l", axes=frame, annotate=False, colorbar=False)
    side = view.axes["l"].ax
    for name, ((_, y, z), colour, offset) in REGIONS.items():
        side.plot(y, z, "o", color=colour, markersize=20, markeredgecolor="white", zorder=9)
        side.annotate(
            name,
            (y, z),
            offset,
            textcoords="offset points",
            ha="center",
            color=colour,
            weight="bold",
            arrowprops={"arrowstyle": "-", "color": colour, "shrinkB": 10},
        )
    start, end = (place[1:] for place, *_ in REGIONS.values())
    arrow = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.9", "shrinkA": 11, "shrinkB": 11}
    side.annotate("", end, start, arrowprops=arrow | {"color": BLUE, "linewidth": 2}, zorder=10)


def draw_overview(result: Any, true_effect: float) -> Figure:
    """Put the regions, the path diagram and the effect at each adjustment side by side."""
    figure = Figure(figsize=(11.5, 3.3))
    draw_brain(figure.add_axes((0.01, 0.06, 0.25, 0.72)))
    result.plot("paths", ax=figure.add_axes((0.265, 0.0, 0.37, 0.88)))

    effects = figure.add_axes((0.765, 0.17, 0.22, 0.64))
    result.plot("evidence", ax=[effects, Figure().subplots()])  # without the look-alikes' panel
    effects.spines[["top", "right"]].set_visible(False)
    effects.axvline(true_effect, color="grey", linestyle=":", zorder=0)
    effects.text(true_effect, -0.55, "truth", color="grey", ha="center", fontsize=9)

    titles = {
        0.135: "Does preSMA suppress M1?",
        0.45: "It does, in this simulated study",
        0.82: "Ordinary mediation misses it",
    }
    for middle, title in titles.items():
        figure.text(middle, 0.92, title, ha="center", fontsize=12, weight="bold")
    return figure


if __name__ == "__main__":
    example = run_first_example()
    result, truth = example["result"], example["truth"]
    result.plot("paths").savefig(DOCS / "first-example.png", dpi=130)
    draw_overview(result, truth.A * truth.B).savefig(DOCS / "overview.png", dpi=140)
