"""One look for all figures, and what the figures of a fit need to know."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cma_neuro.config.colours import GREY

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


class Findings(Protocol):
    """The part of `group.findings.Findings` that is drawn; it says what each member means."""

    @property
    def given_delta(self) -> float | None: ...
    @property
    def run_method(self) -> str | None: ...
    @property
    def joint_method(self) -> str: ...
    def __iter__(self) -> Iterator[str]: ...
    def lead_method(self, *names: str) -> str | None: ...
    def caveat(self, method: str, *names: str) -> str: ...


class Finding(Protocol):
    """The part of `group.findings.Finding` that is drawn."""

    @property
    def verdict(self) -> Any: ...
    @property
    def tests(self) -> Sequence[Any]: ...
    @property
    def unconditional(self) -> dict[str, Any]: ...
    @property
    def at_zero(self) -> dict[str, Any]: ...
    @property
    def curve_method(self) -> str: ...
    @property
    def tipping_delta(self) -> float: ...
    @property
    def background(self) -> pd.DataFrame | None: ...
    def rows(self, table: str) -> pd.DataFrame: ...
    def effects(self, method: str) -> dict[str, Any]: ...
    def caveat(self, method: str) -> str: ...


@dataclass(frozen=True)
class FitView:
    mediator: str
    treatment: str
    outcome: str
    methods: list[str]
    effect_units: str
    finding: Finding
    findings: Findings
    all_estimates: pd.DataFrame
    all_verdicts: pd.DataFrame
    narrow: bool = False
    joint: pd.DataFrame | None = None  #: a joint model's table of sums and differences


def label_method(method: str, caveat: str) -> str:
    """Write a method's name, with any caveat, for a legend or an axis."""
    return f"{method} ({caveat})" if caveat else method
