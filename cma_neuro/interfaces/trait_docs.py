"""An interface's inputs and outputs in plain words, for its docstring."""

from typing import Any

from nipype.interfaces.base import Directory, File, traits

from cma_neuro.config.docstrings import entries

_PLAIN_TYPES = {
    File: "path",
    Directory: "path",
    traits.Str: "str",
    traits.Int: "int",
    traits.Dict: "dict",
}


def document_traits(spec: type) -> str:
    """Write a numpydoc entry for each trait of a specification, the required ones first."""
    found = sorted(spec().traits(transient=None).items(), key=lambda item: not item[1].mandatory)
    return entries(
        (f"{name} : {_describe_trait(trait)}", trait.desc or "") for name, trait in found
    )


def _describe_trait(trait: Any) -> str:
    words = _name_type(trait.trait_type)
    if trait.usedefault:
        return f"{words}, default {trait.default!r}"
    return f"{words}, required" if trait.mandatory else words


def _name_type(kind: Any) -> str:
    """Name a trait's type as a Python programmer would, or failing that as Nipype does."""
    if isinstance(kind, traits.List):
        return f"list of {_name_type(kind.item_trait.trait_type)}"
    if isinstance(kind, traits.Tuple):
        return f"({', '.join(_name_type(part.trait_type) for part in kind.types)})"
    plain = (words for base, words in _PLAIN_TYPES.items() if isinstance(kind, base))
    return next(plain, None) or kind.info()
