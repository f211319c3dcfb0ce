"""An argument parser that raises usage errors and leaves defaults to the settings."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from cma_neuro.errors import UsageError, suggest
from cma_neuro.version import __version__


class Parser(argparse.ArgumentParser):
    """An option that is not given stays absent, so that the settings' defaults hold."""

    def __init__(self, prog: str, description: str) -> None:
        super().__init__(
            prog=prog,
            description=description,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        self.add_argument("--version", action="version", version=f"{prog} {__version__}")

    @property
    def actions(self) -> list[argparse.Action]:
        return [action for action in self._actions if action.dest not in ("help", "version")]

    def options(self, argv: list[str] | None) -> dict[str, Any]:
        parsed, unknown = self.parse_known_args(argv)
        if unknown:
            flags = [flag for action in self.actions for flag in action.option_strings]
            raise UsageError(
                f"There is no option {unknown[0]}. "
                f"{suggest(unknown[0].partition('=')[0], flags).partition('Choose')[0]}See --help."
            )
        return vars(parsed)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


def at_least(lowest: float, kind: type = int) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not (value := kind(text)) >= lowest:
            raise argparse.ArgumentTypeError(f"must be at least {lowest}")
        return value

    number.__name__ = kind.__name__
    return number
