"""Options from a TOML file."""

import tomllib
from collections.abc import Iterator
from typing import Any

from cma_neuro.cli.parser import Parser, parse_value
from cma_neuro.config.declaration import Option
from cma_neuro.errors import UsageError, suggest
from cma_neuro.files.inputs import read_text


def with_config(parser: Parser, options: dict[str, Any]) -> dict[str, Any]:
    """Fill in what `options` leave open from the config file that they name."""
    path = options.pop("config", None)
    if path is None:
        return options
    try:
        content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(
            f"{path}: this is not valid TOML ({error}). Put text in straight quotes, and write "
            "paths with /."
        ) from None
    known = {
        _fold_key(flag): each
        for each in parser.declared.values()
        for flag in each.flags
        if flag.startswith("--") and each.name != "config"
    }
    from_file = {}
    for key, value in _flatten(content, known):
        if (each := known.get(_fold_key(key))) is None:
            raise UsageError(
                f"{path}: there is no option {key!r}. {suggest(_fold_key(key), known)}"
            )
        try:
            from_file[each.name] = parse_value(each, value, path.parent)
        except ValueError as error:
            raise UsageError(f"{path}: {key} = {value!r} is not valid: {error}.") from None
    return from_file | options


def _fold_key(name: str) -> str:
    return name.lstrip("-").replace("_", "-").casefold()


def _flatten(content: dict[str, Any], known: dict[str, Option]) -> Iterator[tuple[str, Any]]:
    """Yield the keys of all sections, but keep whole one such as `roi`, which maps names."""
    for key, value in content.items():
        if not isinstance(value, dict):
            yield key, value
        elif _fold_key(key) in known and known[_fold_key(key)].is_map:
            yield key, [f"{name}={item}" for name, item in value.items()]
        else:
            yield from _flatten(value, known)
