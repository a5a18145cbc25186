"""Excel workbooks as rows of cells. A date, a truth value or an error becomes text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from typing import IO, Any

from lostat.core.errors import UsageError
from lostat.datafile.rows import Cell, Formula, Limits, Sheet, gather

_MOST_UNPACKED = 500_000_000
_STALE = re.compile(rb"""<(\w+:)?calcPr[^>]* fullCalcOnLoad=["'](1|true)""")


def read_xlsx(file: IO[bytes], limits: Limits) -> list[Sheet]:
    import openpyxl

    with zipfile.ZipFile(file) as archive:
        if sum(part.file_size for part in archive.infolist()) > _MOST_UNPACKED:
            raise UsageError(f"it unpacks past the limit of {_MOST_UNPACKED // 10**6} MB")
        # A program that computes no formula stores 0 for each, and asks Excel to do it on opening.
        small = (x for x in archive.infolist() if x.file_size < 2**20)
        stale = any(_STALE.search(archive.read(part)) for part in small)
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        values, formulas = (
            openpyxl.load_workbook(file, read_only=True, data_only=computed)
            for computed in (True, False)
        )
        return [
            Sheet(gather(_xlsx_rows(sheet, formulas[sheet.title], stale), limits), sheet.title)
            for sheet in values.worksheets
        ]


def _xlsx_rows(values: Any, formulas: Any, stale: bool) -> Iterator[tuple[int, list[Cell]]]:
    def read(cell: Any, written: Any) -> Cell:
        absent = cell.value is None and cell.data_type != "str"
        if written.data_type != "f" or not (absent or (stale and cell.value == 0)):
            return as_cell(cell.value)
        formula = Formula(getattr(written.value, "text", written.value))
        formula.place = written.coordinate
        return formula

    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state too few rows
    pairs = zip(values.iter_rows(), formulas.iter_rows(), strict=True)
    for number, (row, written) in enumerate(pairs, 1):
        yield number, list(map(read, row, written))


def read_xls(content: bytes, limits: Limits) -> list[Sheet]:
    import xlrd

    def value(cell: Any) -> Cell:
        named = {
            xlrd.XL_CELL_DATE: "a date",
            xlrd.XL_CELL_BOOLEAN: str(bool(cell.value)),
            xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get(cell.value, "an error"),
        }
        return as_cell(named.get(cell.ctype, cell.value))

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
    sheets = []
    for page in book.sheets():
        rows = ((i, [*map(value, row)]) for i, row in enumerate(page.get_rows(), 1))
        sheets.append(Sheet(gather(rows, limits), page.name))
    return sheets


def as_cell(value: Any) -> Cell:
    if isinstance(value, float | Decimal) or (type(value) is int and abs(value) < 2**53):
        return float(value)
    return "" if value is None else str(value).strip()
