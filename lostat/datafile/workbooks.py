"""Excel workbooks as rows of cells. A date, a truth value or an error becomes text."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from lostat.core.errors import UsageError
from lostat.datafile.rows import MOST_BYTES, Cell, Sheet, gather

_MOST_UNPACKED = 5 * MOST_BYTES


def read_xlsx(content: bytes) -> list[Sheet]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise UsageError("it is an archive, and no Excel workbook; save it as .xlsx or CSV")
        if sum(part.file_size for part in archive.infolist()) > _MOST_UNPACKED:
            raise UsageError(f"it unpacks past the limit of {_MOST_UNPACKED // 10**6} MB")
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
            for computed in (True, False)
        )
        return [
            Sheet(gather(_xlsx_rows(sheet, formulas[sheet.title])), sheet.title)
            for sheet in values.worksheets
        ]


def _xlsx_rows(values: Any, formulas: Any) -> Iterator[tuple[int, list[Cell]]]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state too few rows
    pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (row, written) in enumerate(pairs, 1):
        # A formula that was never computed must not pass for an empty cell.
        cells = [
            formula if cell.value is None and cell.data_type != "str" else cell.value
            for cell, formula in zip(row, written, strict=True)
        ]
        yield number, [as_cell(cell) for cell in cells]


def read_xls(content: bytes) -> list[Sheet]:
    import xlrd

    def value(cell: Any) -> Cell:
        named = {
            xlrd.XL_CELL_DATE: "a date",
            xlrd.XL_CELL_BOOLEAN: str(bool(cell.value)),
            xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get(cell.value, "an error"),
        }
        return as_cell(named.get(cell.ctype, cell.value))

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
    return [
        Sheet(
            gather((i, [*map(value, row)]) for i, row in enumerate(page.get_rows(), 1)), page.name
        )
        for page in book.sheets()
    ]


def as_cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()
