"""Excel workbooks as rows of cells. A date, a truth value or an error becomes text."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import IO, Any, NamedTuple

from lostat.core.errors import UsageError
from lostat.datafile.rows import Cell, Formula, Limits, Row, Sheet, cell_at, gather

_MOST_UNPACKED = 500_000_000
_STALE = re.compile(rb"""<(\w+:)?calcPr[^>]* fullCalcOnLoad=["'](1|true)""")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell [^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


class Merged(NamedTuple):
    """Cells of one column that are shown as one. Rows count from 1, and include both ends."""

    column: int
    top: int
    bottom: int


def read_xlsx(file: IO[bytes], limits: Limits, *, spread_merged: bool = False) -> list[Sheet]:
    """With `spread_merged`, a cell that is merged down a column has its value in every row."""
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
        sheets = []
        for sheet in values.worksheets:
            rows = _xlsx_rows(sheet, formulas[sheet.title], stale)
            rows = _spread(rows, _merged_ranges(sheet) if spread_merged else ())
            sheets.append(Sheet(gather(rows, limits), sheet.title))
        return sheets


def _merged_ranges(sheet: Any) -> Iterator[Merged]:
    """openpyxl gives these only for a workbook that it has loaded whole."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:  # noqa: SLF001
        references = _MERGED.findall(source.read())
    for left, top, right, bottom in (range_boundaries(x.decode()) for x in references):
        if left == right:
            yield Merged(left - 1, top, bottom)


def _spread(rows: Iterable[Row], ranges: Iterable[Merged]) -> Iterator[Row]:
    """Copy a merged cell's value into the rows below it, unless they are otherwise blank."""
    starting: dict[int, list[Merged]] = defaultdict(list)
    for merged in ranges:
        starting[merged.top].append(merged)
    held: dict[int, tuple[int, Cell]] = {}
    for row in rows:
        number, cells = row
        if held and any(cell != "" for cell in cells):
            for column, (bottom, value) in held.items():
                if number <= bottom:
                    cells += [""] * (column + 1 - len(cells))
                    cells[column] = value
        for column, _, bottom in starting.get(number, ()):
            held[column] = bottom, cell_at(row, column)
        yield row


def _xlsx_rows(values: Any, formulas: Any, stale: bool) -> Iterator[Row]:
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
        yield Row(number, list(map(read, row, written)))


def read_xls(content: bytes, limits: Limits, *, spread_merged: bool = False) -> list[Sheet]:
    import xlrd

    def value(cell: Any) -> Cell:
        named = {
            xlrd.XL_CELL_DATE: "a date",
            xlrd.XL_CELL_BOOLEAN: str(bool(cell.value)),
            xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get(cell.value, "an error"),
        }
        return as_cell(named.get(cell.ctype, cell.value))

    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), formatting_info=spread_merged
    )
    sheets = []
    for page in book.sheets():
        rows = (Row(i, [*map(value, row)]) for i, row in enumerate(page.get_rows(), 1))
        ranges = [Merged(c, top + 1, end) for top, end, c, d in page.merged_cells if d == c + 1]
        sheets.append(Sheet(gather(_spread(rows, ranges), limits), page.name))
    return sheets


def as_cell(value: Any) -> Cell:
    if isinstance(value, float | Decimal) or (type(value) is int and abs(value) < 2**53):
        return float(value)
    return "" if value is None else str(value).strip()
