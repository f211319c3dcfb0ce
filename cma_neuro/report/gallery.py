"""A page's figures. They are listed first and drawn together, since drawing is the slow part."""

import base64
import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import matplotlib.style
from joblib import wrap_non_picklable_objects
from matplotlib.figure import Figure

from cma_neuro.figures.style import svg_bytes
from cma_neuro.workers import map_in_workers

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
        # A share goes to its worker in one piece, so the result that it shows is pickled once.
        shares = [self.pictures[first::n_jobs] for first in range(min(n_jobs, len(self.pictures)))]
        jobs = [partial(_draw_all, [each.drawing for each in share]) for share in shares]
        drawn = map_in_workers(operator.call, list(map(wrap_non_picklable_objects, jobs)), n_jobs)
        for share, svgs in zip(shares, drawn, strict=True):
            for picture, svg in zip(share, svgs, strict=True):
                picture.svg = svg
        return {each.name: each.svg for each in self.pictures if each.name and each}


def _draw_all(drawings: list[Drawing]) -> list[bytes]:
    # The user's matplotlibrc must not change the report, nor a missing glyph interrupt it.
    with (
        matplotlib.style.context("default"),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        return list(map(_svg, drawings))


def _svg(drawing: Drawing) -> bytes:
    figure = drawing()
    return b"" if figure is None else svg_bytes(figure)
