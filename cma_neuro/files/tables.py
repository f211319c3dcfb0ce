"""The one reader of tables that people type or save: events, trials, labels.

Every cell is read as text, so `NULL`, `None` and `01` survive. Only `n/a` and an empty cell are
missing. A column becomes numbers when it is needed as numbers; see `columns.py`.
"""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

import pandas as pd

from cma_neuro.errors import DataError
from cma_neuro.files.decimals import may_need_rewriting, proven_marks, with_decimal_points
from cma_neuro.files.inputs import read_text, reading
from cma_neuro.limits import MAX_TABLE_BYTES, MAX_TABLE_COLUMNS, check_limit

MISSING = "n/a"
#: Text that a spreadsheet would run, and text that looks like our guard against that.
FORMULA = re.compile(r"'*[=+\-@]")

_DELIMITERS = "\t;,|"
_SAMPLE_ROWS = 60
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_UNIT = re.compile(r"\(\D*\)|\[\D*\]|m?s|sec|seconds|mm|%|-")

Rows = list[list[str]]


def read_table(path: Path, expected: Collection[str] = ()) -> pd.DataFrame:
    """Read TSV, CSV or xlsx into text columns, with NaN where a cell is missing.

    `expected` names columns that help to find the header below a title, and the right sheet.
    The index is each row's line in the file.
    """
    with reading(path), path.open("rb") as stream:
        signature = stream.read(4)
    _check_size(path, path.stat().st_size)
    wanted = {plain_name(name) for name in expected}
    if signature == b"\xd0\xcf\x11\xe0":
        raise DataError(f"{path}: this is an old or a locked Excel file. Save it as .xlsx or CSV.")
    if signature == b"PK\x03\x04":
        return _frame(path, _sheet_rows(path, wanted), wanted, delimiter=None)
    rows, delimiter = _text_rows(path)
    return _frame(path, rows, wanted, delimiter)


def plain_name(name: str) -> str:
    """A column name without what people vary: letter case, and spaces for underscores."""
    return re.sub(r"[\s_\-]+", "_", unicodedata.normalize("NFC", name).strip()).casefold()


def natural_order(label: object) -> str:
    """A sort key that puts run-2 before run-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(label))


def _check_size(path: Path, size: int) -> None:
    check_limit(path, "bytes", size, MAX_TABLE_BYTES, "Keep only the columns that you need.")


def _split(text: str, delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.split("\n"))
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _text_rows(path: Path) -> tuple[Rows, str]:
    text = unicodedata.normalize("NFC", read_text(path))
    if not text.isascii():
        text = text.translate(_INVISIBLE)
    declared = re.match(r'"?sep=(.)"?\s*\n', text)
    if declared:
        text = "\n" + text[declared.end() :]
    try:
        delimiter = declared[1] if declared else _guess_delimiter(text)
        rows = list(_split(text, delimiter))
    except csv.Error as error:
        raise DataError(
            f"{path}: cannot be split into cells ({error}). Check its quotes."
        ) from None
    for number, row in enumerate(rows if '"' in text else [], start=1):
        if any(cell.count(delimiter) >= max(len(rows[0]) - 1, 2) and "\n" in cell for cell in row):
            raise DataError(
                f"{path}: a quote opens in line {number} and swallows later rows. Close it."
            )
    return rows, delimiter


def _guess_delimiter(text: str) -> str:
    """The one that splits the most lines, the header among them, into equally many cells."""
    lines = [line for line in text.split("\n", 5 * _SAMPLE_ROWS)[:-1] or [text] if line.strip()]
    sample = "\n".join(lines[:_SAMPLE_ROWS])

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in _split(sample, delimiter) if len(row) > 1)
        # Rows may drop their last empty cells, so any split row counts for a tab.
        return widths.total() if delimiter == "\t" else max(widths.values(), default=0)

    best = max(_DELIMITERS, key=agreement)
    return best if 2 * agreement(best) >= agreement(" ") else " "


def _sheet_rows(path: Path, wanted: set[str]) -> Rows:
    import openpyxl

    def text(value: object) -> str:
        if isinstance(value, float) and value.is_integer():
            return str(int(value))
        return (
            "" if value is None else unicodedata.normalize("NFC", str(value)).translate(_INVISIBLE)
        )

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        _check_size(path, unpacked)
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            sheets = {}
            for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True):
                sheet.reset_dimensions()  # some programs declare too few
                if sheet.sheet_state == "visible":
                    sheets[sheet.title] = [list(map(text, row)) for row in sheet.values]
    except DataError:
        raise
    except Exception as error:  # openpyxl has no base class for a damaged file
        raise DataError(
            f"{path}: not a readable .xlsx file ({error}). Save it again, or as CSV."
        ) from None

    def matches(rows: Rows) -> int:
        found = (_known_names(row, wanted) for row in rows[:_SAMPLE_ROWS])
        return max(found, default=-1)

    best = max(map(matches, sheets.values()), default=-1)
    names = [name for name, rows in sheets.items() if matches(rows) == best]
    if len(names) > 1 and best > 0:
        raise DataError(
            f"{path}: the sheets {' and '.join(map(repr, names))} could each be the table. "
            "Put all rows on one sheet, or save the one that you mean as CSV."
        )
    return sheets[names[0]] if names else []


def _known_names(row: list[str], wanted: set[str]) -> int:
    return len(wanted.intersection(plain_name(cell) for cell in row if cell.strip("0123456789.-")))


def _header_row(rows: Rows, wanted: set[str]) -> int:
    """The row with the most expected names, else the first that is as full as the table."""
    sample = rows[:_SAMPLE_ROWS]
    found = [_known_names(row, wanted) for row in sample]
    if max(found) > 1:
        return found.index(max(found))
    filled = [sum(map(bool, row)) for row in sample]
    return next(index for index, count in enumerate(filled) if 3 * count >= 2 * max(filled))


def _frame(path: Path, rows: Rows, wanted: set[str], delimiter: str | None) -> pd.DataFrame:
    stripped = ((line, [cell.strip() for cell in row]) for line, row in enumerate(rows, start=1))
    numbered = [(line, row) for line, row in stripped if any(row)]
    if not numbered:
        raise DataError(f"{path}: the table is empty. It needs a header and at least one row.")
    start = _header_row([row for _, row in numbered[:_SAMPLE_ROWS]], wanted)
    header = numbered[start][1]
    check_limit(path, "columns", len(header), MAX_TABLE_COLUMNS, "Is the table transposed?")
    body = [(line, row) for line, row in numbered[start + 1 :] if not _is_remark(row, header)]
    if body and _is_units_row(body[0][1]):
        del body[0]
    if body and header[-1] and all(len(row) == len(header) + 1 and row[-1] for _, row in body):
        header = _header_with_row_names(header, body, delimiter)
    for line, row in body:
        if any(row[len(header) :]):
            raise DataError(
                f"{path}: line {line} has {len(row)} cells, but the header has {len(header)}. "
                "Quote text that holds the separator, or save the table as tab-separated."
            )

    padded = [row[: len(header)] + [""] * (len(header) - len(row)) for _, row in body]
    cells = list(zip(*padded, strict=True)) or [()] * len(header)
    columns: dict[str, list[str | None]] = {}
    for position, (name, column) in enumerate(zip(header, cells, strict=True), start=1):
        name = unguard(name) or (f"column{position}" if any(column) else "")
        if name in columns:
            raise DataError(f"{path}: two columns are named {name!r}. Rename one.")
        if name:
            columns[name] = [None if cell in ("", MISSING) else unguard(cell) for cell in column]
    _settle_decimals(columns, delimiter)
    table = pd.DataFrame(columns, index=[line for line, _ in body], dtype=object)
    table.index.name = "line"
    return table


def _is_remark(row: list[str], header: list[str]) -> bool:
    """A comment, or the header again where files were joined."""
    return row == header or (row[0].startswith("#") and not any(row[1:]) and len(header) > 1)


def _is_units_row(row: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row if cell)


def _header_with_row_names(
    header: list[str], body: list[tuple[int, list[str]]], delimiter: str | None
) -> list[str]:
    """R's write.table puts row numbers first and gives them no name."""
    first = [row[0] for _, row in body]
    numbered = first == [str(number) for number in range(1, len(first) + 1)]
    return (
        ["row", *header] if numbered and delimiter is not None and "row" not in header else header
    )


def unguard(cell: str) -> str:
    """Take off the apostrophe that keeps text from being a formula."""
    return cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell


def _settle_decimals(columns: dict[str, list[str | None]], delimiter: str | None) -> None:
    """Rewrite numbers with decimal points, where the whole file shows which mark it uses."""
    if not any(may_need_rewriting("\t".join(filter(None, cells))) for cells in columns.values()):
        return
    marks = proven_marks({cell for cells in columns.values() for cell in cells if cell})
    if not marks and delimiter == ";":
        marks = {","}
    if len(marks) == 1:
        mark = marks.pop()
        columns |= {name: with_decimal_points(cells, mark) for name, cells in columns.items()}
