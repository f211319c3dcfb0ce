"""What the declaration of an option holds. Nothing heavy is imported, so that --help is quick."""

import operator
import os
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from cma_neuro.errors import UsageError

#: The default of a positional argument.
REQUIRED = object()
_LIMITS = {
    "at_least": ("at least", operator.ge),
    "above": ("more than", operator.gt),
    "at_most": ("at most", operator.le),
    "below": ("less than", operator.lt),
}
_METAVARS = {int: "N", float: "X", str: "NAME", Path: "FILE"}


def locate_path(path: str | Path, folder: Path) -> Path:
    """Expand ~ in `path`, and take it as relative to `folder` unless it is absolute."""
    return folder / os.path.expanduser(path)  # noqa: PTH111  (pathlib raises for an unknown ~name)


class Option:
    """One option, as an annotated class attribute. Reading the attribute gives the default.

    The annotation is ``bool``, ``int``, ``float``, ``str``, ``Path`` or a ``Literal`` of choices;
    a ``tuple[X, ...]``, ``tuple[X, X]`` or ``dict[str, X]`` of those; or any of these ``| None``.

    Parameters
    ----------
    default : object
        The value when the option is not given, or `REQUIRED` for a positional argument.
    help : str
        What it does, without a capital or a full stop. The limits and the default are added.
    metavar : str, optional
        Stands for the value in --help.
    usual : str, optional
        The default in words, where its value does not say what happens.
    accepts : str, optional
        The type in words, where Python and Nipype take more than the annotation says.
    flags : sequence of str, optional
        By default, the name with dashes. With none, the commands do not offer the option.
    locate : callable, optional
        For text that may name a file: takes it and a folder, and returns it as seen from there.
    counts : bool
        The value is the number of times that the flag is given.
    **limits : float
        Any of `at_least`, `above`, `at_most` and `below`.
    """

    def __init__(
        self,
        default: Any,
        help: str,
        metavar: str = "",
        *,
        usual: str = "",
        accepts: str = "",
        flags: Sequence[str] | None = None,
        locate: Callable[[Any, Path], Any] | None = None,
        counts: bool = False,
        **limits: float,
    ) -> None:
        if unknown := limits.keys() - _LIMITS.keys():
            raise TypeError(f"An option has no {unknown.pop()!r}.")
        self.default, self.help, self.metavar, self.usual = default, help, metavar, usual
        self._flags, self.locate, self.counts, self.limits = flags, locate, counts, limits
        self.accepts = accepts

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        hint = owner.__annotations__[name]
        self.takes_none = get_origin(hint) in (Union, UnionType)
        if self.takes_none:
            (hint,) = set(get_args(hint)) - {NoneType}
        self.is_pair = get_origin(hint) is tuple and ... not in get_args(hint)
        self.is_list, self.is_map = get_origin(hint) is tuple, get_origin(hint) is dict
        if self.is_list or self.is_map:
            hint = get_args(hint)[1 if self.is_map else 0]
        self.choices: tuple[str, ...] = get_args(hint) if get_origin(hint) is Literal else ()
        self.kind: type = str if self.choices else hint  #: the type of a single value
        if self.kind is Path:
            self.locate = locate_path
        choices = self.choices and f"{{{','.join(self.choices)}}}"
        self.metavar = self.metavar or choices or _METAVARS.get(self.kind, "")

    def __get__(self, instance: object, owner: type) -> Any:
        return self.default

    @property
    def flags(self) -> Sequence[str]:
        if self._flags is not None:
            return self._flags
        return () if self.default is REQUIRED else (f"--{self.name.replace('_', '-')}",)

    @property
    def long_flag(self) -> str:
        return next((flag for flag in self.flags if flag.startswith("--")), "")

    @property
    def range(self) -> str:
        """The limits in words."""
        return " and ".join(f"{_LIMITS[key][0]} {limit:,}" for key, limit in self.limits.items())

    @property
    def description(self) -> str:
        """The help, with the limits and the default."""
        usual = self.usual or _describe_default(self.default)
        notes = "; ".join(filter(None, (self.range, usual and f"default: {usual}")))
        return f"{self.help} ({notes})" if notes else self.help

    @property
    def sentence(self) -> str:
        """The description, with a capital and a full stop."""
        return f"{self.description[0].upper()}{self.description[1:]}."

    @property
    def type_in_words(self) -> str:
        """The type as docstrings give it, such as "str or list of str"."""
        one = self.accepts or " or ".join(map(repr, self.choices)) or self.kind.__name__.lower()
        if self.is_pair:
            return f"({one}, {one})"
        if self.is_list or self.is_map:
            one = f"{one} or list of {one}" if self.is_list else f"dict of str to {one}"
        return f"{one} or None" if self.takes_none and self.default is not None else one

    def each(self, function: Callable[[Any], Any], value: Any) -> Any:
        """Apply `function` to `value`, or to each item of a list or map."""
        if value is None:
            return None
        if self.is_map:
            return {name: function(item) for name, item in value.items()}
        return list(map(function, value)) if self.is_list else function(value)

    def check(self, item: Any) -> Any:
        """Return one value if it is within the limits and choices; else raise ValueError."""
        if not all(_LIMITS[key][1](item, limit) for key, limit in self.limits.items()):
            raise ValueError(f"it must be {self.range}")
        if self.choices and item not in self.choices:
            raise ValueError(f"choose from {', '.join(self.choices)}")
        return item

    def check_named(self, value: Any) -> None:
        """Raise, naming the option, unless `value` or each of its items passes `check`."""
        try:
            self.each(self.check, value)
        except ValueError as error:
            raise UsageError(f"{self.name} = {value!r} is not valid: {error}.") from None

    def located(self, value: Any, folder: Path) -> Any:
        """Take the files that `value` names as relative to `folder`."""
        locate = self.locate
        return self.each(lambda item: locate(item, folder), value) if locate else value


#: `Option`, typed so that a declaration may be annotated with the type of its value.
option: Callable[..., Any] = Option


@cache
def declared(group: type) -> dict[str, Option]:
    """Give the options of a class by name, with those that it inherits first."""
    return {
        name: value
        for base in reversed(group.__mro__)
        for name, value in vars(base).items()
        if isinstance(value, Option)
    }


def _describe_default(default: Any) -> str:
    if isinstance(default, bool):
        return "on" if default else ""
    if isinstance(default, tuple):
        return " ".join(map(_describe_default, default))
    if isinstance(default, float):
        return f"{default:g}"
    return str(default) if isinstance(default, str | int) else ""
