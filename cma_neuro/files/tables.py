"""The one reader of tables that people type or save: events, trials, series, labels.

Every cell is read as text, so `NULL`, `None`, `01` and `1,2` survive; `missing.py` says which are
missing. A column becomes numbers when it is needed as numbers; see `columns.py`.
A file that is a plain grid is read strictly; only another one is searched for its table.
"""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cma_neuro.config.limits import MAX_TABLE_COLUMNS, check_limit
from cma_neuro.errors import DataError, counted
from cma_neuro.files.decimals import Cells, settle_decimals
from cma_neuro.files.inputs import decode, read_bytes
from cma_neuro.files.missing import DOUBTFUL_WORDS, MISSING_WORDS, is_missing_word
from cma_neuro.files.table_rows import (
    SAMPLE_ROWS,
    Rows,
    find_delimiter,
    split,
    text_rows,
    visible_sheets,
    visible_text,
)

MISSING = "n/a"
#: Text that a spreadsheet would run, and text that looks like our guard against that.
FORMULA = re.compile(r"'*[=+\-@]")

_UNIT = re.compile(r"\(\D*\)|\[\D*\]|m?s|sec|seconds|mm|%|-")
_WHOLE_NUMBER = re.compile(r"\d+")
_NUMBER = re.compile(r"[+\-−]?((\d[\d.,．\s'’]*|\.\d+)(e[+-]?\d+)?|inf)|nan|n/?a", re.IGNORECASE)
_FRACTION = re.compile(r"-?\d*\.\d+([eE][+-]?\d+)?")
#: For pandas, which matches letter case. Another spelling only makes the reading slower.
_NO_FLOAT = {
    spelling
    for word in (*MISSING_WORDS, *DOUBTFUL_WORDS)
    for spelling in (word, word.lower(), word.upper())
}
#: A large table is parsed this many cells at a time. More take memory, and fewer take time, since
#: pandas makes a Series of each column of each chunk.
_CHUNK_CELLS = 2_000_000

#: A header, the cells of each column, and each row's line in the file.
_Grid = tuple[list[str], list[Any], Sequence[int]]


def read_table(
    path: Path,
    expected: Collection[str] = (),
    *,
    floats: bool = False,
    verbatim: Collection[str] = ("trial_type",),
    n_jobs: int = 1,
) -> pd.DataFrame:
    """Read TSV, CSV (either may be gzipped) or xlsx into text columns, with NaN where missing.

    Parameters
    ----------
    path : Path
    expected : collection of str
        Columns that the caller needs. They show which row is the header, which sheet is the
        table, and whether the file has decimal commas.
    floats : bool
        Let the other columns come as floats where they plainly are, which is much faster.
    verbatim : collection of str
        Columns of names that an option may ask for, such as NA for negative affect. In these only
        ``n/a`` and an empty cell are missing, and the caller decides on the other words.
    n_jobs : int
        Processors for a large table. The result does not depend on it.

    Returns
    -------
    DataFrame
        Indexed by each row's line in the file. A column with no name is ``column<position>``.
    """
    wanted = {plain_name(name) for name in expected}
    grid, delimiter = _read_grid(path, wanted, n_jobs, floats=floats)
    return _frame(path, grid, wanted, delimiter, {plain_name(name) for name in verbatim})


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """A column name without what people vary: letter case, and spaces for underscores."""
    return re.sub(r"[\s_\-]+", "_", unicodedata.normalize("NFC", name).strip()).casefold()


def natural_order(label: object) -> str:
    """A sort key that puts run-2 before run-10."""
    return _WHOLE_NUMBER.sub(lambda digits: digits[0].zfill(20), str(label))


def unguard(cell: str) -> str:
    """Take off the apostrophe that keeps text from being a formula."""
    return cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell


def _read_grid(
    path: Path, wanted: set[str], n_jobs: int, *, floats: bool
) -> tuple[_Grid, str | None]:
    """The file's table, and the separator of its cells if it is text."""
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path}: this is an old or a locked Excel file. Save it as .xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _searched_grid(path, _sheet(path, wanted), wanted), None
    content = _plain_utf8(content, path)
    try:
        content, delimiter = find_delimiter(content)
        grid = _strict_grid(content, delimiter, wanted, n_jobs, floats=floats)
        grid = grid or _searched_grid(path, text_rows(path, content.decode(), delimiter), wanted)
    except csv.Error as error:
        raise DataError(
            f"{path}: cannot be split into cells ({error}). Check its quotes."
        ) from None
    return grid, delimiter


def _plain_utf8(raw: bytes, path: Path) -> bytes:
    """The visible text as UTF-8 with Unix line ends. ASCII, which may be large, is not decoded."""
    unmarked = raw.removeprefix(codecs.BOM_UTF8)
    if not unmarked.isascii() or b"\0" in unmarked:
        return visible_text(decode(raw, path)).encode()
    if b"\r" in unmarked:
        unmarked = unmarked.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return unmarked.rstrip(b"\x1a")


def _whole_rows(content: bytes, delimiter: str) -> list[int]:
    """Where each line below the first starts; nothing unless each is a row as wide as that one."""
    lines, separator = io.BytesIO(content), delimiter.encode()
    header = lines.readline()
    separators, names, starts = header.count(separator), header.rstrip(), list[int]()
    for line in lines:
        if line == b"\n":
            return [] if lines.read().strip(b"\n") else starts
        first = line.lstrip(separator + ' \u00a0"'.encode())[:1]
        is_remark = first in (b"", b"\n", b"#") or line.rstrip() == names
        has_open_quote = b'"' in line and line.count(b'"') % 2
        if is_remark or line.count(separator) != separators or has_open_quote:
            return []
        starts.append(lines.tell() - len(line))
    return starts


def _strict_grid(
    content: bytes, delimiter: str, wanted: set[str], n_jobs: int, *, floats: bool
) -> _Grid | None:
    """The table, if the first line names the columns and every other line is a whole row."""
    if delimiter not in "\t," or not (starts := _whole_rows(content, delimiter)):
        return None
    start = b"".join(islice(io.BytesIO(content), min(len(starts) + 1, SAMPLE_ROWS))).decode()
    width = start.partition("\n")[0].count(delimiter) + 1
    if not 1 < width <= MAX_TABLE_COLUMNS:
        return None
    sample = _stripped(split(start, delimiter))
    header = sample[0]
    if (
        any(len(row) != width for row in sample)
        or _header_row(sample, wanted) > 0
        or (_mostly_numbers(header) and not _known_names(header, wanted))
        or _is_units_row(sample[1])
    ):
        return None
    kinds = [
        float
        if floats and plain_name(name) not in wanted and any(map(_FRACTION.fullmatch, cells))
        else object
        for name, *cells in zip(*sample, strict=True)
    ]
    try:
        columns = _parse_columns(content, delimiter, kinds, starts, n_jobs)
    except ValueError:  # there is text further down a column of floats, or a stray quote
        return _strict_grid(content, delimiter, wanted, n_jobs, floats=False) if floats else None
    return header, columns, range(2, len(starts) + 2)


def _parse_columns(
    content: bytes, delimiter: str, kinds: list[Any], starts: list[int], n_jobs: int
) -> list[Any]:
    """The rows at `starts`, as an array of each kind. Raises ValueError if they do not fit."""
    n_rows, chunk_rows = len(starts), _CHUNK_CELLS // len(kinds)
    floats = iter(np.empty((kinds.count(float), n_rows)))  # one array, which `_stacked` finds again
    columns = [next(floats) if kind is float else np.empty(n_rows, kind) for kind in kinds]

    def parse(filled: int, end: int) -> None:
        stream = io.BytesIO(content)
        stream.seek(starts[filled])
        with pd.read_csv(
            stream,
            sep=delimiter,
            header=None,
            dtype=dict(enumerate(kinds)),
            keep_default_na=False,
            na_values={position: _NO_FLOAT for position, x in enumerate(kinds) if x is float},
            skipinitialspace=True,
            nrows=end - filled,
            chunksize=chunk_rows,
        ) as chunks:
            for chunk in chunks:
                for column, (_, cells) in zip(columns, chunk.items(), strict=True):
                    column[filled : filled + len(chunk)] = cells.to_numpy()
                filled += len(chunk)
        if filled != end:
            raise ValueError("a quote joins lines")

    # A quote could join two lines, which shows only to a reader that goes on to the end.
    if n_jobs == 1 or n_rows <= chunk_rows or b'"' in content:
        parse(0, n_rows)
        return columns
    # More threads would gain little, since a part of pandas' work holds Python's lock.
    # pandas changes the filters of warnings and puts them back, which two threads could mix up.
    with warnings.catch_warnings(), ThreadPoolExecutor(1) as pool:
        second_half = pool.submit(parse, n_rows // 2, n_rows)
        parse(0, n_rows // 2)
        second_half.result()
    return columns


def _stripped(rows: Iterable[list[str]]) -> Rows:
    return [[cell.strip() for cell in row] for row in rows]


def _sheet(path: Path, wanted: set[str]) -> Rows:
    sheets = visible_sheets(path)
    matches = {
        name: max((_known_names(row, wanted) for row in rows[:SAMPLE_ROWS]), default=-1)
        for name, (rows, _) in sheets.items()
    }
    best = max(matches.values(), default=-1)
    names = [name for name, count in matches.items() if count == best]
    if len(names) > 1 and best > 0:
        raise DataError(
            f"{path}: the sheets {' and '.join(map(repr, names))} could each be the table. "
            "Put all rows on one sheet, or save the one that you mean as CSV."
        )
    rows, hidden = sheets[names[0]] if names else ([], [])
    if hidden:
        raise DataError(
            f"{path}: the sheet hides {counted(len(hidden), 'row')}, from line {hidden[0]} on, as "
            "a filter does, so the table could be all rows or the visible ones. Show all rows, or "
            "copy the visible ones to a new file."
        )
    return rows


def _known_names(row: list[str], wanted: set[str]) -> int:
    return len(wanted.intersection(plain_name(cell) for cell in row if cell.strip("0123456789.-")))


def _header_row(rows: Rows, wanted: set[str]) -> int:
    """The row with the most expected names, else the first that is as full as the table."""
    found = [_known_names(row, wanted) for row in rows] if wanted else [0]
    if max(found) > 1:
        return found.index(max(found))
    filled = [sum(map(bool, row)) for row in rows]
    first = next(index for index, count in enumerate(filled) if 3 * count >= 2 * max(filled))
    # A title can be as full as a narrow table. Numbers start right below the true header.
    numeric = next((index for index, row in enumerate(rows) if _all_numbers(row)), 0)
    if not wanted and numeric > first + 1 and all(map(_all_numbers, rows[numeric:])):
        above = range(numeric - 1, first, -1)
        return next(
            (at for at in above if filled[at] >= filled[first] and _names_only(rows[at])), first
        )
    return first


def _names_only(row: list[str]) -> bool:
    return not (_is_units_row(row) or row[0].startswith("#") or any(map(_NUMBER.match, row)))


def _searched_grid(path: Path, rows: Rows, wanted: set[str]) -> _Grid:
    """The table among titles, comments, units and empty rows."""
    numbered = [(line, row) for line, row in enumerate(_stripped(rows), start=1) if any(row)]
    if not numbered:
        raise DataError(f"{path}: the table is empty. It needs a header and at least one row.")
    start = _header_row([row for _, row in numbered[:SAMPLE_ROWS]], wanted)
    header, body = numbered[start][1], numbered[start + 1 :]
    check_limit(path, "columns", len(header), MAX_TABLE_COLUMNS, "Is the table transposed?")
    below = [row for _, row in body[:SAMPLE_ROWS]]
    if not _known_names(header, wanted) and _is_first_row_of_data(path, header, below):
        header, body = [""] * len(header), numbered[start:]
    body = [(line, row) for line, row in body if not _is_remark(row, header)]
    if body and _is_units_row(body[0][1]):
        del body[0]
    header = _aligned_header(header, [row for _, row in body])
    for line, row in body:
        if any(row[len(header) :]):
            raise DataError(
                f"{path}: line {line} has {len(row)} cells, but the header has {len(header)}. "
                "Quote text that holds the separator, or save the table as tab-separated."
            )
    padded = [row[: len(header)] + [""] * (len(header) - len(row)) for _, row in body]
    columns = list(zip(*padded, strict=True)) or [()] * len(header)
    return header, columns, [line for line, _ in body]


def _all_numbers(row: list[str]) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in row if cell)


def _mostly_numbers(row: list[str]) -> bool:
    return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in row) > sum(map(bool, row))


def _is_first_row_of_data(path: Path, first: list[str], below: Rows) -> bool:
    """Whether there is no header. Distinct whole numbers can be names: an atlas's labels."""
    if not _mostly_numbers(first):
        return False
    cells = list(filter(_NUMBER.fullmatch, first))
    if not all(map(_WHOLE_NUMBER.fullmatch, cells)) or len(set(cells)) < len(cells):
        return True
    counts_columns = int(cells[0]) < 2 and set(np.diff(list(map(int, cells)))) <= {1}
    only_whole = all(cell.isdecimal() for row in (first, *below) for cell in row if cell)
    if counts_columns or not only_whole:
        return False
    raise DataError(
        f"{path}: its first row holds whole numbers like the other rows, so it could be the "
        "columns' names or their first values. Start the table with a row of names."
    )


def _is_remark(row: list[str], header: list[str]) -> bool:
    """A comment, the fence of a pasted block, or the header again where files were joined."""
    return row == header or (
        row[0].startswith(("#", "```")) and not any(row[1:]) and len(header) > 1
    )


def _is_units_row(row: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row if cell)


def _aligned_header(header: list[str], rows: Rows) -> list[str]:
    """NumPy's savetxt starts the header with a #. R's write.table leaves row numbers unnamed."""
    if rows and header[0] == "#" and all(len(row) == len(header) - 1 for row in rows):
        return header[1:]
    has_row_names = all(
        len(row) == len(header) + 1 and row[-1] and row[0] == str(number)
        for number, row in enumerate(rows, start=1)
    )
    if rows and has_row_names and header[-1] and "row" not in header:
        return ["row", *header]
    return header


def _frame(
    path: Path, grid: _Grid, wanted: set[str], delimiter: str | None, verbatim: set[str]
) -> pd.DataFrame:
    header, columns, lines = grid
    named: dict[str, Any] = {}
    for position, (name, column) in enumerate(zip(header, columns, strict=True), start=1):
        cells: Any = column
        if not _holds_floats(column):
            cells = _text_cells(column, verbatim=plain_name(name) in verbatim)
        if name or _has_values(cells):
            name = unguard(name) or f"column{position}"
            named[name] = _one_of_twins(path, name, named[name], cells) if name in named else cells
    texts = {name: cells for name, cells in named.items() if not _holds_floats(cells)}
    needed = [name for name in texts if plain_name(name) in wanted]
    texts = settle_decimals(texts, needed, path, semicolons=delimiter == ";")
    index = pd.Index(list(lines), name="line", dtype=int)
    table = pd.DataFrame(texts, index, dtype=object)
    if floats := {name: cells for name, cells in named.items() if name not in texts}:
        numbers = pd.DataFrame(_stacked(list(floats.values())).T, index, list(floats), copy=False)
        return pd.concat([table, numbers], axis=1)[list(named)]
    return table


def _stacked(floats: list[Any]) -> Any:
    """An atlas's columns are not copied, unless a twin among them was dropped or moved."""
    parsed = floats[0].base
    as_parsed = len(parsed) == len(floats) and all(map(np.may_share_memory, parsed, floats))
    return parsed if as_parsed else np.stack(floats)


def _holds_floats(cells: Any) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind == "f"


def _has_values(cells: Any) -> bool:
    return _holds_floats(cells) or any(cells)


def _text_cells(column: Iterable[str], *, verbatim: bool) -> Cells:
    cells = list(map(str.strip, column))
    if "'" in "".join(cells):
        cells = list(map(unguard, cells))
    missing = {"", MISSING} if verbatim else set(filter(is_missing_word, set(cells)))
    return [None if cell in missing else cell for cell in cells]


def _one_of_twins(path: Path, name: str, first: Any, second: Any) -> Any:
    """Two columns of one name are one, if they are equal or one is empty."""
    if not _has_values(first):
        return second
    if not _has_values(second) or list(first) == list(second):
        return first
    raise DataError(f"{path}: two columns are named {name!r}, and they differ. Rename one.")
