"""The sheets of an xlsx file, as lines of tab-separated text, so that one parser serves all."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path

from python_calamine import CalamineError, SheetVisibleEnum, load_workbook

from cma_neuro.errors import DataError
from cma_neuro.io.files import check_size

_HIDDEN_ROW = re.compile(rb"""row [^>]*hidden=["'](1|true)""")


def read_sheets(path: Path) -> dict[str, list[str]]:
    """Give the lines of each visible sheet, from its first row on."""
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as stream:  # by name, calamine would go by the file's ending
            book = load_workbook(stream)
        names = [x.name for x in book.sheets_metadata if x.visible == SheetVisibleEnum.Visible]
        names = names or book.sheet_names[:1]
        sheets = (book.get_sheet_by_name(name, load_merged_cells=False) for name in names)
        return {
            sheet.name: list(map(_join_cells, sheet.iter_rows(preserve_errors=True)))
            for sheet in sheets
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise DataError(
            f"{path}: not a readable .xlsx file ({error}). Save it again, or as CSV."
        ) from None


def find_hidden_rows(path: Path, sheet: str) -> set[int]:
    """Find the rows that a sheet hides, as a filter does. They are numbered from 1."""
    with zipfile.ZipFile(path) as archive:
        parts = [name for name in archive.namelist() if "worksheets/" in name]
        if not any(_HIDDEN_ROW.search(archive.read(name)) for name in parts):
            return set()

    import openpyxl  # it takes ten times as long as calamine, but that does not tell

    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        rows = openpyxl.load_workbook(stream)[sheet].row_dimensions
    return {number for number, row in rows.items() if row.hidden}


def _join_cells(row: Iterable[object]) -> str:
    """Write a row as a spreadsheet shows it, with 1 and not 1.0."""
    cells = [int(x) if isinstance(x, float) and x.is_integer() else x for x in row]
    line = io.StringIO()
    csv.writer(line, delimiter="\t").writerow(cells)
    return line.getvalue().removesuffix("\r\n")
