"""Decimal commas and grouped digits.

1,234 and 1.234 can each be read two ways, so they are read as the numbers around them are written.
"""

import re
from collections.abc import Iterable

_SIGN, _EXPONENT = r"[+\-−]?", r"(?:[eE][+-]?\d+)?"
_SPACES = " \u00a0\u202f'’"
_OTHER = {".": ",", ",": "."}
#: By decimal mark: a number written with that mark, grouped or not.
_WRITTEN_WITH = {
    mark: re.compile(
        rf"{_SIGN}(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+|(?=[{mark}]))(?:[{mark}]\d+)?{_EXPONENT}"
    )
    for mark, other in _OTHER.items()
}
_NEEDS_WORK = re.compile(rf"\d[,{_SPACES}]\d")


def may_need_rewriting(text: str) -> bool:
    return _NEEDS_WORK.search(text) is not None


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that can be read in only one way."""
    proven = set()
    for cell in cells:
        readings = [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(cell)]
        if len(readings) == 1:
            proven.add(readings[0])
    return proven


def with_decimal_points(cells: list[str | None], mark: str) -> list[str | None]:
    """A column of numbers written with `mark`, as Python writes them. A column of text is kept."""
    numeric = [cell for cell in cells if cell and any(map(str.isdigit, cell))]
    if not all(map(_WRITTEN_WITH[mark].fullmatch, numeric)):
        return cells
    plain = str.maketrans(mark, ".", _OTHER[mark] + _SPACES)
    rewritten = {cell: cell.translate(plain) for cell in numeric}
    return [rewritten.get(cell or "", cell) for cell in cells]
