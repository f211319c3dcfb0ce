"""The comparisons of the option `where`, which are parsed and never run as code."""

import operator
import re
from typing import NamedTuple

COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
_FORM = re.compile(
    r"""\s*(?P<column>[^=!<>]*[^=!<>\s])\s*(?P<sign>[=!<>]=|[<>])\s*"""
    r"""(?:(?P<quote>['"])(?P<quoted>[^'"]*)(?P=quote)|(?P<bare>[^=<>&|'"]*[^=<>&|'"\s]))\s*"""
)


class Comparison(NamedTuple):
    column: str
    sign: str
    value: str

    @classmethod
    def from_text(cls, text: str) -> "Comparison":
        """Parse a comparison such as ``accuracy == 1``, or raise ValueError."""
        parts = _FORM.fullmatch(text)
        if parts is None:
            raise ValueError(
                f"where (--where) has {text!r}. Give a column, one of {' '.join(COMPARISONS)}, and "
                "a value, such as 'accuracy == 1'. Give several comparisons one by one."
            )
        return cls(parts["column"], parts["sign"], parts["bare"] or parts["quoted"])
