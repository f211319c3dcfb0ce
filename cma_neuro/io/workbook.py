"""The sheets of an xlsx file, as lines of tab-separated text, so that one parser serves all."""

import contextlib
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from python_calamine import SheetVisibleEnum, load_workbook

from cma_neuro.errors import DataError
from cma_neuro.io.files import check_size

_HIDDEN_ROW = re.compile(rb"""row [^>]*hidden=["'](1|true)""")


def read_sheets(path: Path) -> dict[str, list[str]]:
    """Give the lines of each visible sheet, from its first row on."""
    with _reading_workbook(path):
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as stream:  # by name, calamine would go by the file's ending
            book = load_workbook(stream)
        if not book.sheet_names:
            raise ValueError("it has no sheet")
        names = [x.name for x in book.sheets_metadata if x.visible == SheetVisibleEnum.Visible]
        names = names or book.sheet_names[:1]
        sheets = (book.get_sheet_by_name(name, load_merged_cells=False) for name in names)
        return {
            sheet.name: list(map(_join_cells, sheet.iter_rows(preserve_errors=True)))
            for sheet in sheets
        }


def find_hidden_rows(path: Path, sheet: str) -> set[int]:
    """Find the rows that a sheet hides, as a filter does. They are numbered from 1."""
    with _reading_workbook(path):
        with zipfile.ZipFile(path) as archive:
            parts = [name for name in archive.namelist() if "worksheets/" in name]
            if not any(_HIDDEN_ROW.search(archive.read(name)) for name in parts):
                return set()

        import openpyxl  # it is slow, but calamine cannot tell which rows are hidden

        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            rows = openpyxl.load_workbook(stream)[sheet].row_dimensions
        return {number for number, row in rows.items() if row.hidden}


@contextlib.contextmanager
def _reading_workbook(path: Path) -> Iterator[None]:
    """Turn a library's failure on a damaged file into a message."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:  # zipfile and openpyxl have no base class for a damaged file
        raise DataError(
            f"{path}: not a readable .xlsx file ({error}). Save it again, or as CSV."
        ) from None


def _join_cells(row: Iterable[object]) -> str:
    """Write a row as a spreadsheet shows it, with 1 and not 1.0."""
    cells = [int(x) if isinstance(x, float) and x.is_integer() else x for x in row]
    line = io.StringIO()
    csv.writer(line, delimiter="\t").writerow(cells)
    return line.getvalue().removesuffix("\r\n")
