"""Cutting a text file or a workbook into rows, before any row is given a meaning."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from cma_neuro.errors import DataError
from cma_neuro.files.inputs import check_size

_DELIMITERS = "\t;,| "
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_HIDDEN_ROW = re.compile(rb"""<(\w+:)?row [^>]*hidden=["'](1|true)""")
#: The first line by which a file tells Excel its separator.
_DECLARED_DELIMITER = re.compile(r'"?sep=([\t -~])"?\s*')
#: The separator is told from about this many characters, but from at least `_FEWEST_LINES`.
_SAMPLE_CHARACTERS, _FEWEST_LINES, _MOST_LINES = 5000, 4, 60


class Rows(NamedTuple):
    """The rows of a file that hold anything. They stay unsplit, since there may be very many."""

    texts: dict[int, str]  #: by the line on which each starts
    delimiter: str

    def split(self, line: int) -> list[str]:
        """Give the cells of the row that starts on `line`."""
        return [cell.strip() for cell in _split(self.texts[line], self.delimiter)]


class Sheet(NamedTuple):
    rows: Rows
    hidden: list[int]  #: the lines that hold values, and that a filter or the user has hidden


def read_text_rows(text: str, path: Path) -> Rows:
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
        if row.strip(delimiter + '\t \u00a0"'):
            texts[first + 1] = row
        first = reader.line_num
    return Rows(texts, delimiter)


def read_sheets(path: Path) -> dict[str, Sheet]:
    """Read the visible sheets of an xlsx file, by their titles."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(member.file_size for member in archive.infolist()))
            # openpyxl's fast mode does not tell which rows are hidden.
            fast = not any(_HIDDEN_ROW.search(archive.read(name)) for name in archive.namelist())
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            sheets = {}
            for sheet in openpyxl.load_workbook(stream, read_only=fast, data_only=True):
                if fast:
                    sheet.reset_dimensions()  # some programs declare too few
                if sheet.sheet_state == "visible":
                    rows = _join_cells(sheet.values)
                    hidden = [x for x in rows.texts if not fast and sheet.row_dimensions[x].hidden]
                    sheets[sheet.title] = Sheet(rows, hidden)
    except DataError:
        raise
    except Exception as error:  # openpyxl has no base class for a damaged file
        raise DataError(
            f"{path}: not a readable .xlsx file ({error}). Save it again, or as CSV."
        ) from None
    return sheets


def _normalise(text: str) -> str:
    """Make strings that look alike compare equal."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_INVISIBLE)


def _split(row: str, delimiter: str) -> list[str]:
    return next(csv.reader([row], delimiter=delimiter, skipinitialspace=True))


def _detect_delimiter(lines: list[str], path: Path) -> str:
    """Choose the separator that gives the most regular rows and cells; of equals, the first.

    A .tsv file with equally many tabs in each line is what its name says, as BIDS demands.
    """
    sample = list(islice(filter(str.strip, lines), _MOST_LINES))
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


def _join_cells(values: Iterable[Sequence[object]]) -> Rows:
    """Write a sheet's rows as tab-separated text, so that one parser serves all files."""
    texts = {}
    for line, row in enumerate(values, start=1):
        cells = [int(x) if isinstance(x, float) and x.is_integer() else x for x in row]
        text = io.StringIO()
        csv.writer(text, delimiter="\t").writerow(cells)
        if text.getvalue().strip('\t\r\n \u00a0"'):
            texts[line] = _normalise(text.getvalue().removesuffix("\r\n"))
    return Rows(texts, "\t")
