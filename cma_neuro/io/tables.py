"""The one reader of tables that people type or save: events, trials, series, labels.

Cells are read as text, so `NULL`, `None`, `01` and `1,2` survive; `cells.py` says which are
missing. A column becomes numbers when it is needed as numbers; see `columns.py`.
"""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable
from functools import lru_cache
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.limits import MAX_TABLE_COLUMNS, check_limit
from cma_neuro.errors import DataError, counted
from cma_neuro.io.cells import (
    DOUBTFUL_WORDS,
    MISSING_WORDS,
    Cells,
    find_fraction_mark,
    is_missing_word,
    settle_decimals,
)
from cma_neuro.io.files import read_text, reading

_DELIMITERS = "\t;,| "
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
#: The first line by which a file tells Excel its separator.
_DECLARED_DELIMITER = re.compile(r'"?sep=([\t -~])"?\s*')
#: The separator is told from about this many characters, but from at least `_FEWEST_LINES`.
_SAMPLE_CHARACTERS, _FEWEST_LINES = 5000, 4
MISSING = "n/a"
#: Text that a spreadsheet would run, and text that looks like our guard against that.
FORMULA = re.compile(r"'*[=+\-@]")
#: The separator, the header and the kind of each column are told from this many rows.
_SAMPLE_ROWS = 60
_UNIT = re.compile(r"\(\D*\)|\[\D*\]|m?s|sec|seconds|mm|%|-")
_WHOLE_NUMBER = re.compile(r"\d+")
_NUMBER = re.compile(r"[+\-−]?((\d[\d.,．\s'’]*|\.\d+)(e[+-]?\d+)?|inf)|nan|n/?a", re.IGNORECASE)
#: For pandas, which matches letter case. A column with another spelling is read as text.
_MISSING_AMONG_FLOATS = {
    spelling
    for word in (*MISSING_WORDS, *DOUBTFUL_WORDS)
    for spelling in (word, word.lower(), word.upper())
}

_Sample = list[list[str]]


class _Rows(NamedTuple):
    """The rows of a file that hold anything. They stay unsplit, since there may be very many."""

    texts: dict[int, str]  #: by the line on which each starts
    delimiter: str

    def split(self, line: int) -> list[str]:
        """Give the cells of the row that starts on `line`."""
        return [cell.strip() for cell in _split(self.texts[line], self.delimiter)]


class _Layout(NamedTuple):
    """Where the table lies among a file's rows."""

    header: list[str]
    lines: list[int]  #: those on which the rows of data start


def read_table(
    path: Path,
    expected: Collection[str] = (),
    *,
    floats: bool = False,
    verbatim: Collection[str] = ("trial_type",),
) -> pd.DataFrame:
    """Read TSV, CSV (either may be gzipped) or xlsx into text columns, with None where missing.

    The index is each row's line in the file, and a column with no name is ``column<position>``.
    The `expected` columns show which sheet is the table, which row its header, and whether it has
    decimal commas. With `floats`, other columns that hold fractions come as floats, which is much
    faster. In `verbatim` columns only ``n/a`` and an empty cell are missing, so NA can be a level.
    """
    wanted = set(map(plain_name, expected))
    try:
        rows = _read_rows(path, wanted)
        layout = _find_layout(path, rows, wanted)
        fractions, decimal = _find_fractions(rows, layout, wanted) if floats else ([], ".")
        table = _parse_cells(rows, layout, fractions, decimal)
    except (csv.Error, pd.errors.ParserError) as error:
        raise DataError(
            f"{path}: cannot be split into cells ({error}). Check its quotes."
        ) from None

    columns = _name_columns(path, layout.header, table, set(map(plain_name, verbatim)))
    texts = {name: cells for name, cells in columns.items() if isinstance(cells, list)}
    needed = [name for name in texts if plain_name(name) in wanted]
    suspect_commas = rows.delimiter == ";" or decimal == ","
    texts = settle_decimals(texts, needed, path, suspect_commas=suspect_commas)
    index = pd.Index(layout.lines, name="line", dtype=int)
    as_text = {name: pd.Series(cells, index, dtype=object) for name, cells in texts.items()}
    return pd.DataFrame(columns | as_text, index)


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """Strip a column's name of what people vary: letter case, and spaces for underscores."""
    return re.sub(r"[\s_\-]+", "_", unicodedata.normalize("NFC", name).strip()).casefold()


def natural_order(label: object) -> str:
    """Give a sort key that puts run-2 before run-10."""
    return _WHOLE_NUMBER.sub(lambda digits: digits[0].zfill(20), str(label))


def unguard(cell: str) -> str:
    """Take off the apostrophe that keeps text from being a formula."""
    return cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell


def _read_rows(path: Path, wanted: set[str]) -> _Rows:
    with reading(path), path.open("rb") as stream:
        signature = stream.read(4)
    if signature == b"\xd0\xcf\x11\xe0":
        raise DataError(f"{path}: this is an old or a locked Excel file. Save it as .xlsx or CSV.")
    if signature == b"PK\x03\x04":
        return _read_workbook(path, wanted)
    return _cut_rows(read_text(path), path)


def _cut_rows(text: str, path: Path) -> _Rows:
    """Cut delimited text into rows. A quoted cell may span several lines."""
    lines = _normalise(text).split("\n")
    if declared := _DECLARED_DELIMITER.fullmatch(lines[0]):
        delimiter, lines[0] = declared[1], ""
    else:
        delimiter = _detect_delimiter(lines, path)
    if delimiter == " ":
        lines = [line.strip() for line in lines]

    # What follows a line's last quote has no bearing on where its row ends.
    starts = (line[: line.rfind('"') + 1] for line in lines)
    reader = csv.reader(starts, delimiter=delimiter, skipinitialspace=True)
    texts, first = {}, 0
    for _ in reader:
        row = "\n".join(lines[first : reader.line_num])
        if "\n" in row and _swallows_rows(row, delimiter):
            raise DataError(
                f"{path}: a quote opens in line {first + 1} and swallows later rows. Close it."
            )
        texts[first + 1] = row
        first = reader.line_num
    return _drop_empty_rows(texts.items(), delimiter)


def _drop_empty_rows(rows: Iterable[tuple[int, str]], delimiter: str) -> _Rows:
    """Keep those of the numbered rows that hold anything."""
    blank = delimiter + '\t \u00a0"'
    return _Rows({line: row for line, row in rows if row.strip(blank)}, delimiter)


def _read_workbook(path: Path, wanted: set[str]) -> _Rows:
    """Give the rows of an xlsx file's visible sheet that has the most expected columns."""
    from cma_neuro.io.workbook import find_hidden_rows, read_sheets

    sheets = {
        name: _drop_empty_rows(enumerate(map(_normalise, lines), start=1), "\t")
        for name, lines in read_sheets(path).items()
    }
    matches = {
        sheet: max((_count_known(row, wanted) for row in _sample(rows, rows.texts)), default=-1)
        for sheet, rows in sheets.items()
    }
    sheet, *rivals = (x for x, count in matches.items() if count == max(matches.values()))
    if rivals and matches[sheet] > 0:
        raise DataError(
            f"{path}: the sheets {sheet!r} and {rivals[0]!r} could each be the table. "
            "Put all rows on one sheet, or save the one that you mean as CSV."
        )
    if hidden := sorted(find_hidden_rows(path, sheet) & sheets[sheet].texts.keys()):
        raise DataError(
            f"{path}: the sheet hides {counted(len(hidden), 'row')}, from line {hidden[0]} on, as "
            "a filter does. Show all rows, or copy the visible ones to a new file."
        )
    return sheets[sheet]


def _normalise(text: str) -> str:
    """Make strings that look alike compare equal."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_INVISIBLE)


def _split(row: str, delimiter: str) -> list[str]:
    return next(csv.reader([row], delimiter=delimiter, skipinitialspace=True))


def _detect_delimiter(lines: list[str], path: Path) -> str:
    """Choose the separator that gives the most regular rows and cells; of equals, the first.

    A .tsv file with equally many tabs in each line is what its name says, as BIDS demands.
    """
    sample = list(islice(filter(str.strip, lines), _SAMPLE_ROWS))
    tab_counts = {line.count("\t") for line in sample}
    if ".tsv" in path.suffixes and len(tab_counts) == 1 and "\t" in sample[0].strip():
        return "\t"

    from clevercsv.consistency import ConsistencyDetector  # it is slow to import
    from clevercsv.dialect import SimpleDialect

    n_lines = max(_SAMPLE_CHARACTERS // max(map(len, sample), default=1), _FEWEST_LINES)
    dialects = [SimpleDialect(delimiter, '"', "") for delimiter in _DELIMITERS]
    scores = ConsistencyDetector().compute_consistency_scores("\n".join(sample[:n_lines]), dialects)
    return str(max(dialects, key=lambda dialect: scores[dialect].Q or 0).delimiter)


def _swallows_rows(row: str, delimiter: str) -> bool:
    """Tell whether a cell with line breaks holds as many separators as a whole row."""
    cells = _split(row, delimiter)
    return any("\n" in cell and cell.count(delimiter) >= max(len(cells) - 1, 2) for cell in cells)


def _sample(rows: _Rows, lines: Iterable[int]) -> _Sample:
    return [rows.split(line) for line in islice(lines, _SAMPLE_ROWS)]


def _find_layout(path: Path, rows: _Rows, wanted: set[str]) -> _Layout:
    """Find the header and the rows of data among titles, comments and units."""
    if not rows.texts:
        raise DataError(f"{path}: the table is empty. It needs a header and at least one row.")
    lines, sample = list(rows.texts), _sample(rows, rows.texts)
    start = _find_header(sample, wanted)
    header, header_text = sample[start], rows.texts[lines[start]].strip()
    check_limit(path, "columns", len(header), MAX_TABLE_COLUMNS, "Is the table transposed?")

    if not _count_known(header, wanted) and _is_data(path, header, sample[start + 1 :]):
        header, lines = [""] * len(header), lines[start:]
    else:  # the header comes again where files were joined
        lines = [line for line in lines[start:] if rows.texts[line].strip() != header_text]
    if len(header) > 1:
        lines = [line for line in lines if not _is_comment(rows, line)]
    if lines and _is_units_row(rows.split(lines[0])):
        del lines[0]

    header = _align_header(header, _sample(rows, lines))
    for line in lines:
        may_be_wider = rows.texts[line].rstrip(rows.delimiter).count(rows.delimiter) >= len(header)
        if may_be_wider and any(rows.split(line)[len(header) :]):
            raise DataError(
                f"{path}: line {line} has {len(rows.split(line))} cells, but the header has "
                f"{len(header)}. Quote text that holds the separator, or save the table as "
                "tab-separated."
            )
    return _Layout(header, lines)


def _count_known(row: list[str], wanted: set[str]) -> int:
    return len(wanted.intersection(plain_name(cell) for cell in row if cell.strip("0123456789.,-")))


def _find_header(sample: _Sample, wanted: set[str]) -> int:
    """Find the row with the most expected names, else the first that is as full as the table."""
    known = [_count_known(row, wanted) for row in sample] if wanted else [0]
    if max(known) > 1:
        return known.index(max(known))
    filled = [sum(map(bool, row)) for row in sample]
    first = next(index for index, count in enumerate(filled) if 3 * count >= 2 * max(filled))
    # A title can be as full as a narrow table. Numbers start right below the true header.
    numeric = next((index for index, row in enumerate(sample) if _is_all_numbers(row)), 0)
    if not wanted and numeric > first + 1 and all(map(_is_all_numbers, sample[numeric:])):
        for index in range(numeric - 1, first, -1):
            if filled[index] >= filled[first] and _is_all_names(sample[index]):
                return index
    return first


def _is_all_names(row: list[str]) -> bool:
    return not (_is_units_row(row) or row[0].startswith("#") or any(map(_NUMBER.match, row)))


def _is_all_numbers(row: list[str]) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in row if cell)


def _is_units_row(row: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row if cell)


def _is_comment(rows: _Rows, line: int) -> bool:
    """Tell whether a row is a comment, or the fence of a pasted block."""
    return rows.texts[line].lstrip(' "').startswith(("#", "```")) and not any(rows.split(line)[1:])


def _is_data(path: Path, first: list[str], below: _Sample) -> bool:
    """Tell whether the first row is data. Distinct whole numbers can be an atlas's labels."""
    cells = list(filter(_NUMBER.fullmatch, first))
    if 2 * len(cells) <= sum(map(bool, first)):
        return False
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


def _align_header(header: list[str], sample: _Sample) -> list[str]:
    """Drop the # with which NumPy starts a header, and name the row numbers that R writes."""
    if sample and header[0] == "#" and all(len(row) == len(header) - 1 for row in sample):
        return header[1:]
    has_row_numbers = all(
        len(row) == len(header) + 1 and row[-1] and row[0] == str(number)
        for number, row in enumerate(sample, start=1)
    )
    if sample and has_row_numbers and header[-1] and "row" not in header:
        return ["row", *header]
    return header


def _find_fractions(rows: _Rows, layout: _Layout, wanted: set[str]) -> tuple[list[int], str]:
    """Find the unwanted columns that hold fractions, and the decimal mark that most of them use."""
    columns = zip_longest(*_sample(rows, layout.lines), fillvalue="")
    by_mark: dict[str, list[int]] = {".": [], ",": []}
    for position, (name, cells) in enumerate(zip(layout.header, columns, strict=False)):
        if plain_name(name) not in wanted and (mark := find_fraction_mark(cells)):
            by_mark[mark].append(position)
    decimal = max(by_mark, key=lambda mark: len(by_mark[mark]))
    return by_mark[decimal], decimal


def _parse_cells(rows: _Rows, layout: _Layout, fractions: list[int], decimal: str) -> pd.DataFrame:
    """Parse the rows into numbered columns: floats at `fractions` if they can be, else text."""
    positions = range(len(layout.header))
    content = io.BytesIO()
    content.write(rows.delimiter.join(map(str, positions)).encode())
    content.writelines(f"\n{rows.texts[line]}".encode() for line in layout.lines)
    content.seek(0)
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        table = pd.read_csv(
            content,
            sep=rows.delimiter,
            decimal=decimal,
            header=0,
            names=positions,
            usecols=positions,
            index_col=False,
            dtype=dict.fromkeys(set(positions) - set(fractions), object),
            keep_default_na=False,
            na_values=dict.fromkeys(fractions, _MISSING_AMONG_FLOATS),
            skipinitialspace=b" " in content.getvalue(),  # it slows pandas by a quarter
        )
    floats = [position for position in fractions if table[position].dtype == float]
    if floats != fractions:  # there is text further down some columns
        return _parse_cells(rows, layout, floats, decimal)
    return table


def _clean_cells(column: pd.Series, *, verbatim: bool) -> Cells | Array:
    if column.dtype == float:
        return column.to_numpy()
    cells = list(map(str.strip, column.tolist()))
    if "'" in "".join(cells):
        cells = list(map(unguard, cells))
    missing = {"", MISSING} if verbatim else set(filter(is_missing_word, set(cells)))
    return [None if cell in missing else cell for cell in cells]


def _name_columns(
    path: Path, header: list[str], table: pd.DataFrame, verbatim: set[str]
) -> dict[str, Cells | Array]:
    """Give the cleaned columns by name. Two of one name are one, if equal or if one is empty."""
    named: dict[str, Cells | Array] = {}
    for position, heading in enumerate(header):
        cells = _clean_cells(table[position], verbatim=plain_name(heading) in verbatim)
        name = unguard(heading) or f"column{position + 1}"
        if _is_empty(cells) and (not heading or name in named):
            continue
        if name in named and not _is_empty(named[name]) and list(named[name]) != list(cells):
            raise DataError(f"{path}: two columns are named {name!r}, and they differ. Rename one.")
        named[name] = cells
    return named


def _is_empty(cells: Cells | Array) -> bool:
    return isinstance(cells, list) and not any(cells)
