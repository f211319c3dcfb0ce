"""A command's options, from its arguments and its TOML file."""

import argparse
import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

from pydantic import ValidationError

from cma_neuro.config.declaration import Option, Options, as_list, declared, describe_problem
from cma_neuro.errors import UsageError, suggest
from cma_neuro.version import __version__

#: argparse would take such a word for a flag.
_NEGATIVE_WITH_COMMA = re.compile(r"-[\d.]+,.*")


class Parser(argparse.ArgumentParser):
    """Raises usage errors. An option that is not given stays absent, so that its default holds.

    `sections` maps each heading of the help to the class that declares its options. Those without
    a default are the positional arguments.
    """

    def __init__(self, prog: str, description: str, sections: dict[str, type[Options]]) -> None:
        super().__init__(
            prog, description=description, argument_default=argparse.SUPPRESS, allow_abbrev=False
        )
        self.add_argument("--version", action="version", version=f"{prog} {__version__}")
        self.sections = sections
        self.declared: dict[str, Option] = {}
        for title, group in sections.items():
            section = self.add_argument_group(title)
            for name, option in declared(group).items():
                if option.flags or option.field.is_required():
                    section.add_argument(*option.flags, dest=name, **_argparse_keywords(option))
                    self.declared[name] = option
        self.by_flag = {flag: each for each in self.declared.values() for flag in each.flags}

    def options(self, argv: list[str] | None) -> dict[str, Any]:
        """Return the checked values of the options that a command line or its config file gives."""
        words = sys.argv[1:] if argv is None else argv
        parsed, unknown = self.parse_known_args(list(map(self._respell, words)))
        if unknown and not unknown[0].startswith("-"):
            self.error(f"{unknown[0]} is one argument too many")
        if unknown:
            hint = suggest(unknown[0].partition("=")[0], self.by_flag).partition("Choose")[0]
            raise UsageError(f"There is no option {unknown[0]}. {hint}See --help.")
        options = {}
        for name, value in vars(parsed).items():
            option = self.declared[name]
            quoted = " ".join([option.long_flag or name, *map(str, as_list(value))])
            options[name] = _convert(option, value, Path(), quoted)
        config = options.pop("config", None)
        return self._read_config(config) | options if config else options

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")

    def _respell(self, word: str) -> str:
        """Take --work_dir for --work-dir: BIDS Apps, and so their wrappers, spell it both ways."""
        if _NEGATIVE_WITH_COMMA.fullmatch(word):
            raise UsageError(f"{word} has a comma. Write decimals with a point, lists with spaces.")
        flag, equals, value = word.partition("=")
        dashed = flag.replace("_", "-")
        return dashed + equals + value if dashed in self.by_flag else word

    def _read_config(self, path: Path) -> dict[str, Any]:
        from cma_neuro.io.files import read_text  # --help need not wait for its libraries

        try:
            content = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise UsageError(
                f"{path}: this is not valid TOML ({error}). Put text in straight quotes, and write "
                "paths with /."
            ) from None
        known = {flag[2:]: each for flag, each in self.by_flag.items() if flag.startswith("--")}
        del known["config"]
        options = {}
        for key, value in _list_keys(content, known):
            if key not in known:
                raise UsageError(f"{path}: there is no option {key!r}. {suggest(key, known)}")
            option, quoted = known[key], f"{path}: {key} = {value!r}"
            if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
                raise UsageError(f"{quoted} is not valid: give one list of plain values.")
            # As text, 2 can be a label, and true cannot pass for a number.
            if option.kind is not bool and not option.counts:
                value = list(map(str, value)) if isinstance(value, list) else str(value)
            options[option.name] = _convert(option, value, path.parent, quoted)
        return options


def _argparse_keywords(option: Option) -> dict[str, Any]:
    keywords: dict[str, Any] = {"help": option.help.replace("%", "%%")}
    if option.kind is bool or option.counts:
        return keywords | {"action": "count" if option.counts else argparse.BooleanOptionalAction}
    if option.is_list:
        keywords |= {"action": "extend", "nargs": "+"}
    elif option.is_map:
        keywords |= {"action": "append", "help": f"{keywords['help']}; repeatable"}
    return keywords | {"metavar": option.metavar}


def _convert(option: Option, value: Any, folder: Path, quoted: str) -> Any:
    """Check what a command line or a config file in `folder` gives. An error shows `quoted`."""
    try:
        return option.validate(_split_pairs(option, value) if option.is_map else value, folder)
    except ValidationError as error:
        raise UsageError(f"{quoted} is not valid: {describe_problem(error.errors()[0])}.") from None
    except ValueError as error:
        raise UsageError(f"{quoted} is not valid: {error}.") from None


def _split_pairs(option: Option, entries: Any) -> dict[str, str]:
    """Turn entries such as NAME=MASK into a dict."""
    pairs = {}
    for entry in as_list(entries):
        name, _, value = (part.strip() for part in str(entry).partition("="))
        if not (name and value):
            raise ValueError(f"write {option.metavar}, for {option.help}")
        if name in pairs:
            raise ValueError(f"{name} is given twice, and each needs a name of its own")
        pairs[name] = value
    return pairs


def _list_keys(content: dict[str, Any], known: dict[str, Option]) -> Iterator[tuple[str, Any]]:
    """Yield the keys of all sections, spelt as flags are. A section such as `roi` is one value."""
    for written, value in content.items():
        key = written.lstrip("-").replace("_", "-").casefold()
        if not isinstance(value, dict):
            yield key, value
        elif key in known and known[key].is_map:
            yield key, [f"{name}={item}" for name, item in value.items()]
        else:
            yield from _list_keys(value, known)
