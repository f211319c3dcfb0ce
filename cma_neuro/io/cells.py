"""How a table's cells spell numbers and missing values.

1,234 and 1.234 can each be read two ways. A column that reads as plain numbers is plain numbers.
Another is read as its own cells prove; only if they prove nothing do the columns beside it count.
"""

import re
from collections.abc import Iterable

from cma_neuro.errors import DataError

#: What BIDS, R, MATLAB, Python, SPSS and spreadsheets write where there is no value.
MISSING_WORDS = (
    *("", "n/a", "NA", "N.A.", "<NA>", "NaN", "-NaN", "NaT", "<missing>", "<undefined>"),
    *("#N/A", "#NULL!", "#DIV/0!", "#NUM!", "#VALUE!"),
)
#: These are missing among numbers. Among text they may be levels: a null event, or a minus cue.
DOUBTFUL_WORDS = ("NULL", "None", "undefined", "missing", "[]", ".", "-", "--", "–", "—", "?")

_MISSING = {word.casefold() for word in MISSING_WORDS}
_DOUBTFUL = {word.casefold() for word in DOUBTFUL_WORDS}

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
_HUNDREDS = re.compile(rf"{_SIGN}\d{{3}}")
#: A comma before three digits may group thousands, so 1,234 is not among these.
_FRACTION = re.compile(rf"(?!-?[1-9]\d{{0,2}},\d{{3}}$)-?\d*(?P<mark>[.,])\d+{_EXPONENT}")

Cells = list[str | None]


def find_fraction_mark(cells: Iterable[str]) -> str | None:
    """Find the decimal mark of the first cell that can only be a fraction, if there is one."""
    fractions = filter(None, map(_FRACTION.fullmatch, cells))
    return next((match["mark"] for match in fractions), None)


def rewrite_numbers(cells: Cells) -> Cells:
    """Write a column's numbers as Python does, if its own cells show how they are written."""
    marks = _find_possible_marks(cells)
    if "." in marks and not _find_marked(cells, ","):
        return _convert_to_points(cells, ".")
    return _convert_to_points(cells, marks.pop()) if len(marks) == 1 else cells


def settle_decimals(
    columns: dict[str, Cells], needed: list[str], source: object, *, suspect_commas: bool
) -> dict[str, Cells]:
    """Rewrite the numbers of a file that was saved with decimal commas or grouped digits.

    The `needed` columns tell whether it was, or all columns if none is needed. So a list such as
    ``1,2`` in a file with decimal points stays as it is, and changes nothing beside it. Where
    they prove nothing, `suspect_commas` decides.
    """
    with_commas = [name for name, cells in columns.items() if "," in "".join(filter(None, cells))]
    if not with_commas:
        return columns
    marks = {name: _find_possible_marks(cells) for name, cells in columns.items()}
    proven = {mark for name in needed or columns if len(marks[name]) == 1 for mark in marks[name]}
    if "." in proven:
        grouped = [name for name in with_commas if name in needed and "." in marks[name]]
        return columns | {name: _convert_to_points(columns[name], ".") for name in grouped}
    pointed = [name for name in columns if "." in marks[name] and _find_marked(columns[name], ".")]
    if not proven and (pointed or not suspect_commas):
        return columns
    settled = {
        name: _convert_to_points(cells, ",") if "," in marks[name] else cells
        for name, cells in columns.items()
    }
    for name in pointed:
        if suspect_commas and needed and "," in marks[name] and settled[name] == columns[name]:
            raise DataError(
                f"{source}: column {name!r} has {_find_marked(columns[name], '.')[0]!r} in a file "
                "with decimal commas, so its point could mark decimals or thousands. Save the "
                "file with one decimal mark and no grouping."
            )
    return settled


def _select_numeric(cells: Iterable[str | None]) -> set[str]:
    return {cell for cell in set(cells) if cell and any(map(str.isdigit, cell))}


def _find_marked(cells: Cells, mark: str) -> list[str]:
    """Select the numbers that hold `mark`. Text such as face.png says nothing of decimals."""
    return [cell for cell in cells if cell and mark in cell and any(map(str.isdigit, cell))]


def _find_possible_marks(cells: Cells) -> set[str]:
    """Find the decimal marks with which the whole column reads as numbers."""
    numeric = _select_numeric(cells)
    return {mark for mark, number in _WRITTEN_WITH.items() if all(map(number.fullmatch, numeric))}


def _convert_to_points(cells: Cells, mark: str) -> Cells:
    """Write numbers that have the decimal `mark` as Python does, unless that takes a guess.

    The other mark groups thousands only if a cell proves it, as 1.230,5 does, or if the column
    also holds hundreds. Beside 0,5 alone, 1.234 is more likely a slip.
    """
    numeric, other = _select_numeric(cells), _OTHER[mark]
    if _find_marked(cells, other) and not any(
        cell.count(mark) + cell.count(other) > 1 or _HUNDREDS.fullmatch(cell.partition(mark)[0])
        for cell in numeric
    ):
        return cells
    plain = str.maketrans(mark, ".", other + _SPACES)
    rewritten = {cell: cell.translate(plain) for cell in numeric}
    return [rewritten.get(cell or "", cell) for cell in cells]


def is_missing_word(cell: object) -> bool:
    """Tell whether a cell stands for no value in any column."""
    return str(cell).strip().casefold() in _MISSING


def is_doubtful_word(cell: object) -> bool:
    """Tell whether a cell stands for no value among numbers, and may be a level among text."""
    return str(cell).strip().casefold() in _DOUBTFUL
