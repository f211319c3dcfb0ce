"""Sphinx's settings for the manual, which `make docs` builds without a network."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

from cma_neuro import __version__
from cma_neuro.interfaces.base import Interface

project = "cma-neuro"
copyright = author = "The cma-neuro developers"
release = __version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "myst_parser",
    "numpydoc",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
    "plain_markdown",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
default_role = "py:obj"  # A `name` in a docstring links to its page, if it has one.
# Curly quotes and dashes would change options such as --joint.
smartquotes = False
myst_heading_anchors = 4

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the types in words.
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "generated/examples",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": ("matplotlib", "figure_scraper.scrape"),
    "abort_on_example_error": True,
    "download_all_examples": False,
    "remove_config_comments": True,
    "write_computation_times": False,
    "min_reported_time": 60,
    "show_signature": False,
}

copybutton_exclude = ".linenos, .gp, .go"  # Copy a doctest without its prompts and output.

html_theme = "furo"
html_title = f"cma-neuro {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_sourcelink = html_copy_source = False


def is_undocumented_field(app, what, name, member, skip, options):
    """A named tuple's fields are described in its docstring, and need no entries of their own."""
    return skip or (member.__doc__ or "").startswith("Alias for field number")


def list_traits(app, what, name, member, options, lines):
    """Add an interface's inputs and outputs to its page, in the words of its `help`."""
    if what != "class" or not issubclass(member, Interface):
        return
    for title, spec in {"Inputs": member.input_spec(), "Outputs": member.output_spec()}.items():
        lines += ["", f".. rubric:: {title}", ""]
        for key, trait in sorted(spec.items(), key=lambda item: not item[1].mandatory):
            required = ", required" if trait.mandatory else ""
            lines += [f"{key} : {trait.full_info(spec, key, None)}{required}", f"    {trait.desc}"]
        lines.append("")


def setup(app):
    app.connect("autodoc-process-docstring", list_traits, priority=600)  # after numpydoc
    app.connect("autodoc-skip-member", is_undocumented_field)
