"""Options from a TOML file."""

import argparse
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cma_neuro.cli.parser import Parser
from cma_neuro.errors import UsageError, suggest
from cma_neuro.files.inputs import read_text


def with_config(parser: Parser, options: dict[str, Any]) -> dict[str, Any]:
    """`options`, with what they leave open taken from their config file."""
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
    actions = {
        _key(flag): action
        for action in parser.actions
        for flag in action.option_strings
        if flag.startswith("--") and not flag.startswith("--no-") and action.dest != "config"
    }
    from_file = {}
    for key, value in _entries(content):
        if _key(key) not in actions:
            raise UsageError(f"{path}: there is no option {key!r}. {suggest(_key(key), actions)}")
        action = actions[_key(key)]
        try:
            from_file[action.dest] = _convert(action, value, path.parent)
        except (ValueError, argparse.ArgumentTypeError) as error:
            raise UsageError(f"{path}: {key} = {value!r} is not valid: {error}.") from None
    return from_file | options


def _key(name: str) -> str:
    return name.lstrip("-").replace("_", "-").casefold()


def _entries(content: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Sections only group the keys, but for `roi`, whose keys are the regions' names."""
    for key, value in content.items():
        if not isinstance(value, dict):
            yield key, value
        elif _key(key) == "roi":
            yield key, [f"{name}={source}" for name, source in value.items()]
        else:
            yield from _entries(value)


def _convert(action: argparse.Action, value: Any, folder: Path) -> Any:
    """As the command line would, but with paths relative to the file."""
    if isinstance(action, argparse.BooleanOptionalAction):
        if not isinstance(value, bool):
            raise ValueError("give true or false")
        return value
    if action.dest == "verbose":
        return int(value)

    def one(item: Any) -> Any:
        if isinstance(item, list | dict):
            raise ValueError("give one value")
        if action.choices and item not in action.choices:
            raise ValueError(f"choose from {', '.join(action.choices)}")
        if action.dest == "roi":
            name, equals, source = str(item).partition("=")
            return (
                name
                + equals
                + (
                    source
                    if source.startswith("sphere:") or not source
                    else str(folder / Path(source).expanduser())
                )
            )
        if action.type is Path:
            return folder / Path(str(item)).expanduser()
        return action.type(str(item)) if callable(action.type) else str(item)

    if action.nargs == "+" or action.dest == "roi":
        return [one(item) for item in (value if isinstance(value, list) else [value])]
    return one(value)
