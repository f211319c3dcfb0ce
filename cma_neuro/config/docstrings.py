"""Fills docstrings from the declarations of options and methods, so that each is described once.

Docstrings are dedented first, since Python does that itself from 3.13 on. Under ``python -OO``
there are none, and nothing here relies on them.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from cma_neuro.config.declaration import declared
from cma_neuro.config.methods import METHODS

Function = TypeVar("Function", bound=Callable[..., object])
_PLACEHOLDER = re.compile(r"^( *)\{(\w+)\}$", re.MULTILINE)


def entries(items: Iterable[tuple[str, str]]) -> str:
    """Lay out pairs of a term and its meaning as numpydoc lays out parameters."""
    wrapper = textwrap.TextWrapper(
        88, initial_indent=" " * 4, subsequent_indent=" " * 4, break_on_hyphens=False
    )
    return "\n".join(f"{term}\n{wrapper.fill(meaning)}" for term, meaning in items)


def option_entries(group: type, names: Sequence[str] = ()) -> str:
    """Write an entry for each option of `group`, or only for `names`, in their order."""
    options = declared(group)
    chosen = [options[name] for name in names or options]
    return entries((f"{each.name} : {each.type_in_words}", each.sentence) for each in chosen)


def method_entries() -> str:
    """Write an entry for each estimator."""
    return entries((f"``{name}``", method.description) for name, method in METHODS.items())


def fill_doc(options: type, **parts: str) -> Callable[[Function], Function]:
    """Make a decorator that fills in a function's docstring.

    A line ``{options}`` becomes the entries of `options`, in the order of the signature if that
    names them. A line ``{name}`` becomes the part of that name.
    """

    def fill(function: Function) -> Function:
        if function.__doc__:
            named = [x for x in inspect.signature(function).parameters if x in declared(options)]
            texts = parts | {"options": option_entries(options, named)}
            function.__doc__ = _PLACEHOLDER.sub(
                lambda line: textwrap.indent(texts[line[2]], line[1]),
                inspect.cleandoc(function.__doc__),
            )
        return function

    return fill


def add_sections(docstring: str | None, **sections: str) -> str:
    """Add numpydoc sections to `docstring`, by their titles, ahead of its examples."""
    text, heading, examples = inspect.cleandoc(docstring or "").partition("Examples\n--------\n")
    added = (f"{title}\n{'-' * len(title)}\n{body}" for title, body in sections.items())
    return "\n\n".join([text.rstrip(), *added, heading + examples]).strip()
