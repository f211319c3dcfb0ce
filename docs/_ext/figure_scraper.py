"""Put the figures of `result.plot` in the gallery, whose own scraper sees only pyplot's."""

from typing import Any

from matplotlib.figure import Figure
from sphinx_gallery.scrapers import figure_rst

#: sphinx-gallery keeps the value of a block's last expression under this name.
LAST_VALUE = "___"


def scrape(block: Any, block_vars: dict[str, Any], gallery_conf: dict[str, Any]) -> str:
    """Save the figure that ends a block of an example, as a notebook would show it."""
    variables = block_vars["example_globals"]
    figure = variables.get(LAST_VALUE)
    if not isinstance(figure, Figure):
        return ""
    variables[LAST_VALUE] = None  # Or its repr would be printed, and the next block would show it.
    path = next(block_vars["image_path_iterator"])
    figure.savefig(path, dpi=110)
    return figure_rst([path], gallery_conf["src_dir"])
