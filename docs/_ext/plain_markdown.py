"""Build the manual from Markdown that also reads well on a git host.

The pages hold no toctree, and link to files by their paths in the repository. This extension
makes the navigation from the tables of index.md, and brings in the pages from outside docs/.
"""

import os
import re
from pathlib import Path

from sphinx.application import Sphinx

DOCS = Path(__file__).resolve().parent.parent
PROJECT = DOCS.parent
GENERATED = DOCS / "generated"
#: Markdown files outside docs/, and the pages that they become.
COPIES = {
    PROJECT / "CHANGELOG.md": GENERATED / "changelog.md",
    PROJECT / "CONTRIBUTING.md": GENERATED / "contributing.md",
    PROJECT / "bids_examples/README.md": GENERATED / "bids_examples.md",
}
#: Where a link to a file or folder leads in the manual. Any other file becomes a download.
PAGES = {
    **COPIES,
    PROJECT / "README.md": DOCS / "index.md",
    PROJECT / "bids_examples/configs": GENERATED / "bids_examples.md",
    PROJECT / "examples": GENERATED / "examples/index.rst",
    **{
        script: GENERATED / f"examples/{script.stem}.rst"
        for script in PROJECT.glob("examples/*.py")
    },
}
LINK_TARGET = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
PAGE_IN_TABLE = re.compile(r"^\| \[(.+?)\]\((.+?)\)", re.MULTILINE)


def relink(text: str, written_in: Path, shown_in: Path) -> str:
    """Turn links relative to the folder `written_in` into the manual's, relative to `shown_in`."""

    def in_manual(link: re.Match[str]) -> str:
        target = (written_in / link[0]).resolve()
        return Path(os.path.relpath(PAGES.get(target, target), shown_in)).as_posix()

    return LINK_TARGET.sub(in_manual, text)


def navigation(index: str) -> str:
    """Make a hidden toctree of each section of the first page that has a table of pages."""
    trees = []
    for section in re.split(r"^#+ ", index, flags=re.MULTILINE):
        if pages := PAGE_IN_TABLE.findall(section):
            options = [":hidden:", f":caption: {section.splitlines()[0]}"]
            entries = [f"{title} <{path}>" for title, path in pages]
            trees.append("\n".join(["", "```{toctree}", *options, "", *entries, "```", ""]))
    return "".join(trees)


def copy_outside_pages(app: Sphinx) -> None:
    GENERATED.mkdir(exist_ok=True)
    for original, copy in COPIES.items():
        text = relink(original.read_text(encoding="utf-8"), original.parent, GENERATED)
        copy.write_text(text, encoding="utf-8")


def adapt_page(app: Sphinx, name: str, source: list[str]) -> None:
    if not name.startswith(f"{GENERATED.name}/"):
        source[0] = relink(source[0], DOCS, DOCS)
    if name == app.config.root_doc:
        source[0] += navigation(source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", copy_outside_pages)
    app.connect("source-read", adapt_page)
    return {"parallel_read_safe": True}
