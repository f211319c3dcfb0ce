"""How an option is declared, and what the commands, interfaces and docstrings read from that.

An option is a pydantic field of an `Options` class. Its ``description`` is a phrase without a
capital or a full stop, and its ``title``, if it has one, stands for the value in --help. Its type
is ``bool``, a number, ``str``, a path or a ``Literal``, or a tuple or dict of those.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, TypeAdapter
from pydantic.fields import FieldInfo
from pydantic_core import PydanticCustomError
from pydantic_core.core_schema import ValidationInfo

_LIMITS = {"ge": "at least", "gt": "over", "le": "at most", "lt": "under"}
_METAVARS = {int: "N", float: "X", str: "NAME", Path: "FILE"}
#: What to give instead of a value of the wrong type, by the first word of pydantic's error.
_EXPECTED = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "string": "one name, as text",
    "path": "one path",
    "dict": "a dict of names and values",
}


class Options(BaseModel):
    """A group of options. Groups are only read and inherited, so pydantic need not build them."""

    model_config = ConfigDict(defer_build=True)


class Flags:
    """An annotation with an option's flags, where these are not just its name with dashes.

    With no flags, the commands do not offer the option. With `counts`, its value is the number of
    times that it is given.
    """

    def __init__(self, *names: str, counts: bool = False) -> None:
        self.names, self.counts = names, counts


def as_list(value: Any) -> list[Any]:
    """Take a single value for a list of one."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def as_names(value: Any) -> tuple[str, ...]:
    """Turn one name or many into a tuple without repeats. Numbers name levels too."""
    return tuple(dict.fromkeys(str(item) for item in as_list(value) if item is not None))


def require_length(length: int) -> AfterValidator:
    """Make the annotation of a tuple that must hold so many numbers."""

    def check(numbers: tuple[float, ...]) -> tuple[float, ...]:
        if len(numbers) != length:
            raise PydanticCustomError("length", f"give {length} numbers")
        return numbers

    return AfterValidator(check)


def locate_path(path: str | Path, folder: Path) -> Path:
    """Expand ~ in `path`, and take it as relative to `folder` unless it is absolute."""
    return folder / os.path.expanduser(path)  # noqa: PTH111  (pathlib raises for an unknown ~name)


def _locate_in_context(path: Path, info: ValidationInfo) -> Path:
    return locate_path(path, info.context) if info.context else path


ONE_OR_MANY = BeforeValidator(as_list)
Names = Annotated[tuple[str, ...], BeforeValidator(as_names)]
FilePath = Annotated[Path, AfterValidator(_locate_in_context)]


class Option:
    """One field, with the parts of its type laid out."""

    def __init__(self, name: str, field: FieldInfo) -> None:
        self.name, self.field, self.default = name, field, field.default
        hint: Any = field.annotation
        self.takes_none = NoneType in get_args(hint)
        wrappers, notes = [], list(field.metadata)
        while get_origin(hint) in (Annotated, Union, UnionType, tuple, dict):
            wrappers.append(get_origin(hint))
            notes += getattr(hint, "__metadata__", ())
            hint = get_args(hint)[0]
        self.is_list, self.is_map = tuple in wrappers, dict in wrappers
        self.choices: tuple[str, ...] = get_args(hint) if get_origin(hint) is Literal else ()
        self.kind: type = str if self.choices else hint  #: the type of a single value

        #: The bounds of a number, by pydantic's names for them.
        self.limits: dict[str, float] = {}
        flags = Flags() if field.is_required() else Flags(f"--{name.replace('_', '-')}")
        for note in notes:
            if isinstance(note, Flags):
                flags = note
            for key in _LIMITS:
                if getattr(note, key, None) is not None:
                    self.limits[key] = getattr(note, key)
        self.flags, self.counts = flags.names, flags.counts

    @property
    def long_flag(self) -> str:
        return next((flag for flag in self.flags if flag.startswith("--")), "")

    @property
    def metavar(self) -> str:
        if self.choices:
            return f"{{{','.join(self.choices)}}}"
        return self.field.title or _METAVARS[self.kind]

    @property
    def help(self) -> str:
        """The description, with the limits and the default where those are not obvious."""
        notes = [
            f"{words} {self.limits[key]:,}"
            for key, words in _LIMITS.items()
            if key in self.limits and (key, self.limits[key]) != ("ge", 0)
        ]
        if self.default and not self.field.is_required():
            values = (f"{x:g}" if isinstance(x, float) else str(x) for x in as_list(self.default))
            notes.append(f"default: {'on' if self.default is True else ' '.join(values)}")
        return f"{self.field.description} ({'; '.join(notes)})".removesuffix(" ()")

    @property
    def sentence(self) -> str:
        """The help, with a capital and a full stop."""
        return f"{self.help[0].upper()}{self.help[1:]}."

    @property
    def type_in_words(self) -> str:
        """The type as docstrings give it, such as "str or list of str"."""
        words = " or ".join(map(repr, self.choices)) or self.kind.__name__.lower()
        if self.is_list:
            return f"{words} or list of {words}" if self.kind is str else f"list of {words}"
        if self.is_map:
            return f"dict of str to {words}"
        return f"{words} or None" if self.takes_none and self.default is not None else words

    def validate(self, value: Any, folder: Path) -> Any:
        """Convert and check a value, and take the files that it names as relative to `folder`."""
        adapter = TypeAdapter(self.field.rebuild_annotation())
        return adapter.validate_python(value, context=folder, strict=self.kind is bool)


def declared(group: type[BaseModel]) -> dict[str, Option]:
    """Give the options of a class by name, with those that it inherits first."""
    return {name: Option(name, field) for name, field in group.model_fields.items()}


def describe_problem(problem: Any) -> str:
    """Word one of the problems that pydantic found as the end of a sentence."""
    kind = problem["type"].partition("_")[0]
    if kind in _EXPECTED:
        return f"give {_EXPECTED[kind]}"
    return problem["msg"].replace("Input should be", "it must be")
