"""The mistakes that a user can make, each with the exit code of the command line."""

import difflib
from collections.abc import Iterable, Sequence


class CmaError(Exception):
    """A problem with the input. The message gives the file, the cause and the remedy."""

    exit_code = 1


class UsageError(CmaError, ValueError):
    """An option or argument is wrong."""

    exit_code = 2


class NoMatchError(CmaError, ValueError):
    """The filters select no run."""

    exit_code = 18


class DataError(CmaError, ValueError):
    """An input is damaged, inconsistent, or cannot answer the question."""

    exit_code = 65


class MissingInputError(CmaError, FileNotFoundError):
    """An input does not exist or cannot be read."""

    exit_code = 66


class OutputError(CmaError, OSError):
    """An output cannot be written."""

    exit_code = 73


def error_for_code(exit_code: int, message: str) -> CmaError:
    """Rebuild an error that crossed a process boundary as a code and a message."""
    kinds = {kind.exit_code: kind for kind in CmaError.__subclasses__()}
    return kinds.get(exit_code, CmaError)(message)


def combine(errors: Sequence[CmaError], heading: str, remedy: str = "") -> CmaError:
    """One error that lists them all. Mixed kinds count as bad data."""
    codes = {error.exit_code for error in errors}
    lines = [heading, *(f"  - {text}" for text in dict.fromkeys(map(str, errors))), remedy]
    code = codes.pop() if len(codes) == 1 else DataError.exit_code
    return error_for_code(code, "\n".join(lines).rstrip())


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names joined by commas, cut short when there are many."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return (", ".join(texts[:most]) or "none") + rest


def suggest(name: str, valid: Iterable[object]) -> str:
    """The nearest valid names, followed by all of them."""
    choices = {str(choice).casefold(): str(choice) for choice in valid}
    near = difflib.get_close_matches(name.casefold(), choices, n=3)
    hint = f"Did you mean {' or '.join(repr(choices[key]) for key in near)}? " if near else ""
    return f"{hint}Choose from: {listing(choices.values(), most=20)}."


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
