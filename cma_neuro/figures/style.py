"""One look for all figures, and what the figures of a fit need to know."""

import base64
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

from cma_neuro.config.colours import GREY
from cma_neuro.errors import UsageError, counted

if TYPE_CHECKING:
    from cma_neuro.group.findings import Finding, Findings

HALF, FULL = 4.6, 9.4  #: widths in inches, of half the page and of all of it
ZERO_LINE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 0}
_NO_METADATA = dict.fromkeys(["Date", "Creator", "Type", "Format"])
#: A name may hold such control characters or noncharacters, and no viewer opens an SVG that does.
_NOT_XML = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]|\xef\xbf[\xbe\xbf]")


class NotebookFigure(Figure):
    """Shows itself in a notebook whether or not pyplot has been set up."""

    def _repr_svg_(self) -> str:
        return svg_bytes(self).decode()


def new_figure(
    width: float, height: float, panels: int = 1, *, stacked: bool = False, **options: Any
) -> tuple[Figure, list[Axes]]:
    """Make a figure with panels side by side, or if `stacked` one above the other."""
    size, shape = (width, height), (1, panels)
    if stacked:
        size, shape = (HALF, 0.8 * height * panels), (panels, 1)
    # The tight layout measures all text once, and the constrained one twice.
    figure = NotebookFigure(figsize=size, layout=TightLayoutEngine(pad=0.4, h_pad=1, w_pad=1))
    every = list(figure.subplots(*shape, squeeze=False, **options).flat)
    for axes in every:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(color=GREY, labelsize=9)
        axes.locator_params(axis="x", nbins=5)
        axes.locator_params(axis="y", nbins=6)
    return figure, every


class Intervals(list[tuple[Any, ...]]):
    """Estimates with their 95% intervals, gathered so that a panel draws them all at once."""

    def add(self, place: float, row: Any, colour: Any, hollow: bool = False) -> None:
        """Add an estimate at the height `place`."""
        fill = "white" if hollow else colour
        self.append((place, row.estimate, row.ci_lower, row.ci_upper, colour, fill))

    def draw(self, axes: Axes) -> None:
        """Draw a dot and a level line for each, over a line at 0."""
        axes.axvline(0, **ZERO_LINE)
        if self:
            places, estimates, lower, upper, edges, fills = zip(*self, strict=True)
            axes.hlines(places, lower, upper, colors=edges, linewidth=2)
            axes.scatter(estimates, places, s=34, facecolors=fills, edgecolors=edges, zorder=3)


def label_rows(axes: Axes, labels: Sequence[str]) -> None:
    """Name the heights 0, 1, 2 and so on, from the top down."""
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)


def set_title(axes: Axes, text: str) -> None:
    """Put a title over a panel's left edge."""
    axes.set_title(text, fontsize=10, loc="left", y=1)  # without y, it is slow to place


def escape_label(text: object, most: int = 28) -> str:
    """Shorten a user's text, and keep matplotlib from reading it as mathematics.

    Its middle goes, since an atlas's names share their start and differ at the end.
    """
    text, start = str(text), most // 3
    if len(text) > most:
        text = f"{text[:start]}…{text[start + 1 - most :]}"
    return text.replace("$", r"\$")


def wrap_label(text: str, width: int) -> str:
    """Wrap a name for a box or an axis on at most two lines of `width` characters."""
    lines = text.splitlines()[:2]
    if len(lines) == 1 and len(text) > width:
        words = [match.end() for match in re.finditer(r"[ _-]", text[:width])]
        cut = max(words, default=width)
        lines = [text[:cut].rstrip(), text[cut:]]
    return "\n".join(escape_label(line, width) for line in lines)


def add_legend(axes: Axes, columns: int = 3) -> None:
    """Put the legend above the plot, where it hides nothing."""
    axes.legend(
        frameon=False,
        fontsize=9,
        ncols=columns,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0.1,
        columnspacing=1.2,
        handlelength=1.6,
    )


def svg_bytes(figure: Figure) -> bytes:
    """Render a figure as SVG. The same figure always gives the same bytes."""
    stream, engine = io.BytesIO(), figure.get_layout_engine()
    try:
        if engine is not None:  # left to savefig, the layout would cost a whole further drawing
            engine.execute(figure)
            figure.set_layout_engine(None)
        # Text stays text. Outlines are slower to draw, cannot be edited, and lack many scripts.
        with matplotlib.rc_context({"svg.hashsalt": "cma-neuro", "svg.fonttype": "none"}):
            figure.savefig(stream, format="svg", dpi=150, metadata=_NO_METADATA)
    finally:
        figure.set_layout_engine(engine)
    return _NOT_XML.sub(b" ", stream.getvalue())


def svg_address(svg: bytes) -> str:
    """Make the address that embeds a picture in a page."""
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()


@dataclass(frozen=True)
class FitView:
    """What a figure of a fit is to show, and where."""

    finding: "Finding"
    method: str | None  #: the only one to show
    panels: list[Axes]  #: the caller's, if any
    narrow: bool
    is_overview: bool  #: the path diagram has all mediators

    @property
    def findings(self) -> "Findings":
        return self.finding.findings

    @property
    def methods(self) -> list[str]:
        return [self.method] if self.method else self.findings.about.methods

    @property
    def effect_label(self) -> str:
        return f"indirect effect ({escape_label(self.findings.about.outcome_units)})"

    def label_test(self, method: str) -> str:
        """Name a method by what it adjusts for."""
        return f"{self.findings.name_adjustment(method).lower()} ({method})"

    def read_rows(self, table: str) -> pd.DataFrame:
        """Select the mediator's rows of a table. If there is no such table, the error says why."""
        rows = self.findings.result.table(table)
        return rows[rows["mediator"] == self.finding.mediator]

    def make_panels(
        self, width: float, height: float, count: int = 1, stacked: bool = False, **options: Any
    ) -> tuple[Figure, list[Axes]]:
        """Give the caller's panels, or else those of a new figure."""
        if not self.panels:
            stacked = stacked or (self.narrow and count > 1)
            return new_figure(width, height, count, stacked=stacked, **options)
        if len(self.panels) != count:
            raise UsageError(f"That figure has {counted(count, 'panel')}: give as many in ax.")
        return self.panels[0].figure.figure, self.panels


def label_method(method: str, caveat: str) -> str:
    """Write a method's name, with any caveat, for a legend or an axis."""
    return f"{method} ({caveat})" if caveat else method
