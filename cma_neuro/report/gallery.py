"""A page's figures. They are listed first and drawn together, since drawing is the slow part."""

import base64
import gc
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import matplotlib.style
from matplotlib.figure import Figure

from cma_neuro.figures.margins import fit_margins
from cma_neuro.figures.style import PanelFigure, svg_bytes
from cma_neuro.runtime.workers import forked_map

#: Gives None where there is nothing to show.
Drawing = Callable[[], Figure | None]


@dataclass
class Picture:
    """In a template it is the address that embeds the figure, and false if there is no figure."""

    name: str | None
    drawing: Drawing
    svg: bytes = b""

    def __bool__(self) -> bool:
        return bool(self.svg)

    def __str__(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


class Gallery:
    def __init__(self) -> None:
        self.pictures: list[Picture] = []

    def add(self, name: str | None, drawing: Drawing) -> Picture:
        """A picture with a `name` is saved as a file too."""
        self.pictures.append(Picture(name, drawing))
        return self.pictures[-1]

    def draw(self, n_jobs: int) -> dict[str, bytes]:
        """Fill in every picture, and return the SVGs of those that have names."""
        gc.freeze()  # so that clearing a figure away need not search all older objects
        try:
            # The user's matplotlibrc must not change the report, nor a missing glyph interrupt it.
            with (
                matplotlib.style.context("default"),
                warnings.catch_warnings(action="ignore", category=UserWarning),
            ):
                svgs = forked_map(_svg, [each.drawing for each in self.pictures], n_jobs)
        finally:
            gc.unfreeze()
        for picture, svg in zip(self.pictures, svgs, strict=True):
            picture.svg = svg
        return {each.name: each.svg for each in self.pictures if each.name and each}


def _svg(drawing: Drawing) -> bytes:
    gc.collect()  # the last figure's parts refer to each other, and would pile up
    figure = drawing()
    if isinstance(figure, PanelFigure):
        fit_margins(figure)
    return b"" if figure is None else svg_bytes(figure)
