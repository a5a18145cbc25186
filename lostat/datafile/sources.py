"""A file or stdin as one sheet of rows. The content decides the format, and never the name."""

import gzip
import io
import sys
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

from lostat.core.errors import UsageError, unknown
from lostat.datafile import rows
from lostat.datafile.delimited import read_text
from lostat.datafile.rows import Hints, Row, Sheet
from lostat.datafile.spelling import fold, is_number
from lostat.datafile.workbooks import as_cell, read_xls, read_xlsx


def read_sheet(path: str, hints: Hints) -> Sheet:
    content = _content(path)
    kind = "gzip"
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _limited(gzip.GzipFile(fileobj=io.BytesIO(content)).read(rows.MOST_BYTES + 1))
        kind = "Excel"
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _choose((read_xlsx if content[:2] == b"PK" else read_xls)(content), hints)
        if hints.sheet is not None:
            raise UsageError("--sheet is for Excel workbooks, and this is none")
        kind = "Parquet"
        if content.startswith(b"PAR1") and b"\0" in content:
            return _read_parquet(content, hints)
    except UsageError:
        raise
    except Exception as error:  # each library has its own, for each way that a file can be damaged
        raise UsageError(f"it is a damaged or protected {kind} file ({error})") from None
    return read_text(content, hints)


def _content(path: str) -> bytes:
    try:
        if path == "-":
            return _limited(sys.stdin.buffer.read(rows.MOST_BYTES + 1))
        with Path(path).expanduser().open("rb") as file:
            return _limited(file.read(rows.MOST_BYTES + 1))
    except OSError as error:
        raise UsageError(f"cannot read it: {error.strerror}") from None


def _limited(content: bytes) -> bytes:
    if len(content) > rows.MOST_BYTES:
        raise UsageError(f"it is larger than the limit of {rows.MOST_BYTES / 1e6:g} MB")
    return content


def _choose(sheets: list[Sheet], hints: Hints) -> Sheet:
    if hints.sheet is not None:
        for sheet in sheets:
            if fold(sheet.name or "") == fold(hints.sheet):
                return sheet
        raise unknown("sheet", hints.sheet, [sheet.name or "" for sheet in sheets])
    found = [s for s in sheets if any(is_number(x) for row in s.rows for x in row.cells)]
    wanted = set(map(fold, hints.columns))
    named = [s for s in found if any(wanted <= set(map(fold, row.cells)) for row in s.rows[:100])]
    found = named or found or sheets[:1]
    if len(found) > 1:
        names = ", ".join(repr(sheet.name) for sheet in found)
        raise UsageError(f"several sheets hold numbers ({names}); choose one with --sheet")
    return found[0] if len(sheets) > 1 else replace(found[0], name=None)


def _read_parquet(content: bytes, hints: Hints) -> Sheet:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    count, names = file.metadata.num_rows, file.schema_arrow.names
    if count > rows.MOST_ROWS:
        raise UsageError(f"its {count:,} rows are past the limit of {rows.MOST_ROWS:,}")
    names = [name for name in names if not name.startswith("__index_level_")]
    wanted = set(map(fold, hints.columns))
    if wanted and wanted <= set(map(fold, names)):
        names = [name for name in names if fold(name) in wanted]
    if count * len(names) > rows.MOST_CELLS:
        raise UsageError(f"it is past the limit of {rows.MOST_CELLS:,} cells; name the column")
    columns = [
        [as_cell(float(x) if isinstance(x, Decimal) else x) for x in column.to_pylist()]
        for column in file.read(names, use_threads=False).columns
    ]
    body = [Row(number, list(cells)) for number, cells in enumerate(zip(*columns, strict=True), 1)]
    return Sheet([Row(0, names), *body], header=0)
