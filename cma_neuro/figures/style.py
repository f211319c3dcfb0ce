"""One look for all figures, and what the figures of a fit need to know."""

import base64
import io
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cma_neuro.config.colours import GREY
from cma_neuro.errors import UsageError, counted

if TYPE_CHECKING:
    from cma_neuro.group.findings import Finding, Findings

HALF, FULL = 4.6, 9.4  #: widths in inches, of half the page and of all of it
DELTA_LIMITS = (-0.95, 0.95)
DELTA_TICKS = (-0.9, -0.6, -0.3, 0, 0.3, 0.6, 0.9)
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
    size, shape = (
        ((HALF, 0.8 * height * panels), (panels, 1)) if stacked else ((width, height), (1, panels))
    )
    figure = NotebookFigure(figsize=size, layout="constrained")
    axes = list(figure.subplots(*shape, squeeze=False, **options).flat)
    for each in axes:
        style_frame(each)
    return figure, axes


def style_frame(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelsize=9)
    axes.locator_params(axis="x", nbins=5)
    axes.locator_params(axis="y", nbins=6)


def set_title(axes: Axes, text: str) -> None:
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

    def make_panels(
        self, width: float, height: float, count: int = 1, **options: Any
    ) -> tuple[Figure, list[Axes]]:
        """Give the caller's panels, or else those of a new figure."""
        if not self.panels:
            stacked = self.narrow and count > 1
            return new_figure(width, height, count, **{"stacked": stacked} | options)
        if len(self.panels) != count:
            raise UsageError(f"That figure has {counted(count, 'panel')}: give as many in ax.")
        figure = self.panels[0].figure.figure
        return figure, self.panels


def label_method(method: str, caveat: str) -> str:
    """Write a method's name, with any caveat, for a legend or an axis."""
    return f"{method} ({caveat})" if caveat else method
