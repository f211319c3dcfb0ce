"""Fills docstrings from the declarations of options and methods, so that each is described once."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from pydantic import BaseModel

from cma_neuro.config.declaration import declared
from cma_neuro.config.methods import METHODS

Documented = TypeVar("Documented", bound=Callable[..., object])
_PLACEHOLDER = re.compile(r"^( *)\{(\w+)\}$", re.MULTILINE)


def entries(items: Iterable[tuple[str, str]]) -> str:
    """Lay out pairs of a term and its meaning as numpydoc lays out parameters."""
    wrapper = textwrap.TextWrapper(
        88, initial_indent=" " * 4, subsequent_indent=" " * 4, break_on_hyphens=False
    )
    return "\n".join(f"{term}\n{wrapper.fill(meaning)}" for term, meaning in items)


def option_entries(group: type[BaseModel], names: Sequence[str] = ()) -> str:
    """Write an entry for each option of `group`, or only for `names`, in their order."""
    options = declared(group)
    chosen = [options[name] for name in names or options]
    return entries((f"{each.name} : {each.type_in_words}", each.sentence) for each in chosen)


def method_entries() -> str:
    """Write an entry for each estimator."""
    return entries((f"``{name}``", method.description) for name, method in METHODS.items())


def fill_doc(options: type[BaseModel], **parts: str) -> Callable[[Documented], Documented]:
    """Make a decorator that fills in the docstring of a function or class.

    A line ``{options}`` becomes the entries of `options`, in the order of the signature if that
    names them. A line ``{name}`` becomes the part of that name.
    """

    def fill(documented: Documented) -> Documented:
        if documented.__doc__:  # python -OO has none
            parameters = inspect.signature(documented).parameters
            named = [name for name in parameters if name in options.model_fields]
            texts = parts | {"options": option_entries(options, named)}
            documented.__doc__ = _PLACEHOLDER.sub(
                lambda line: textwrap.indent(texts[line[2]], line[1]),
                inspect.cleandoc(documented.__doc__),
            )
        return documented

    return fill
