"""A command's options, from its arguments and its TOML file."""

import argparse
import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

from cma_neuro.config.declaration import REQUIRED, Option, declared
from cma_neuro.errors import UsageError, suggest
from cma_neuro.version import __version__

_NUMBERS_WITH_COMMA = re.compile(r"-[\d.]+,.*")


class Parser(argparse.ArgumentParser):
    """Raises usage errors. An option that is not given stays absent, so that its default holds.

    `sections` maps each heading of the help to the class that declares its options.
    """

    def __init__(self, prog: str, description: str, sections: dict[str, type]) -> None:
        super().__init__(
            prog, description=description, argument_default=argparse.SUPPRESS, allow_abbrev=False
        )
        self.add_argument("--version", action="version", version=f"{prog} {__version__}")
        self.sections = {
            title: [x for x in declared(group).values() if x.flags or x.default is REQUIRED]
            for title, group in sections.items()
        }
        self.declared = {each.name: each for group in self.sections.values() for each in group}
        for title, options in self.sections.items():
            section = self.add_argument_group(title)
            for each in options:
                section.add_argument(*each.flags, dest=each.name, **_argparse_keywords(each))

    def options(self, argv: list[str] | None) -> dict[str, Any]:
        """Return the checked values of the options that a command line or its config file gives."""
        flags = [flag for each in self.declared.values() for flag in each.flags]
        arguments = sys.argv[1:] if argv is None else argv
        word = next(filter(_NUMBERS_WITH_COMMA.fullmatch, arguments), None)
        if word:  # argparse would see a flag
            raise UsageError(f"{word} has a comma. Write decimals with a point, lists with spaces.")
        parsed, unknown = self.parse_known_args([_respell_flag(each, flags) for each in arguments])
        if unknown and not unknown[0].startswith("-"):
            raise UsageError(f"{unknown[0]} is one argument too many. See --help.")
        if unknown:
            raise UsageError(
                f"There is no option {unknown[0]}. "
                f"{suggest(unknown[0].partition('=')[0], flags).partition('Choose')[0]}See --help."
            )
        options = {}
        for name, given in vars(parsed).items():
            each = self.declared[name]
            try:
                options[name] = _parse_value(each, given, Path())
            except ValueError as error:
                text = " ".join(given) if isinstance(given, list) else given
                flag = each.long_flag or name
                raise UsageError(f"{flag} {text} is not valid: {error}.") from None
        config = options.pop("config", None)
        return self._read_config(config) | options if config else options

    def _read_config(self, path: Path) -> dict[str, Any]:
        from cma_neuro.io.files import read_text  # --help need not wait for its libraries

        try:
            content = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise UsageError(
                f"{path}: this is not valid TOML ({error}). Put text in straight quotes, and write "
                "paths with /."
            ) from None
        known = {
            _fold_key(flag): each
            for each in self.declared.values()
            for flag in each.flags
            if flag.startswith("--") and each.name != "config"
        }
        options = {}
        for key, value in _flatten(content, known):
            each = known.get(_fold_key(key))
            if each is None:
                hint = suggest(_fold_key(key), known)
                raise UsageError(f"{path}: there is no option {key!r}. {hint}")
            try:
                options[each.name] = _parse_value(each, value, path.parent)
            except ValueError as error:
                raise UsageError(f"{path}: {key} = {value!r} is not valid: {error}.") from None
        return options

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


def _respell_flag(argument: str, flags: list[str]) -> str:
    """Take --work_dir for --work-dir: BIDS Apps, and so their wrappers, spell flags both ways."""
    flag, equals, value = argument.partition("=")
    dashed = flag.replace("_", "-")
    return dashed + equals + value if dashed in flags else argument


def _argparse_keywords(option: Option) -> dict[str, Any]:
    keywords: dict[str, Any] = {"help": option.description.replace("%", "%%")}
    if option.kind is bool or option.counts:
        return keywords | {"action": "count" if option.counts else argparse.BooleanOptionalAction}
    if option.is_list:
        keywords |= {"action": "extend", "nargs": "+"}
    elif option.is_map:
        keywords |= {"action": "append", "help": f"{keywords['help']}; repeatable"}
    return keywords | {"metavar": option.metavar}


def _parse_value(option: Option, given: Any, folder: Path) -> Any:
    """Convert what a command line or a config file in `folder` gives, or raise ValueError."""

    def convert(item: Any) -> Any:
        if isinstance(item, list | dict):
            raise ValueError("give one value")
        if option.kind is bool and not isinstance(item, bool):
            raise ValueError("give true or false")
        try:
            return option.kind(item if option.kind is bool or option.counts else str(item))
        except (TypeError, ValueError):
            raise ValueError(f"give a {'whole ' if option.kind is int else ''}number") from None

    if (option.is_list or option.is_map) and not isinstance(given, list):
        given = [given]
    if option.is_map:
        given = _split_pairs(option, given)
    return option.located(option.each(lambda item: option.check(convert(item)), given), folder)


def _split_pairs(option: Option, entries: list[Any]) -> dict[str, str]:
    pairs = {}
    for entry in entries:
        name, _, value = (part.strip() for part in str(entry).partition("="))
        if not (name and value):
            raise ValueError(f"write {option.metavar}, that is, {option.help}")
        if name in pairs:
            raise ValueError(f"{name} is given twice, and each needs a name of its own")
        pairs[name] = value
    return pairs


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
