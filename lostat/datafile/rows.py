"""What every kind of file is turned into, and the user's hints for doing so."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from lostat.core.errors import UsageError

MOST_BYTES = 100_000_000
MOST_ROWS = 1_000_000
MOST_CELLS = 20_000_000
_SPARE_ROWS = 100  # for titles and a header

Cell = str | float


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank."""

    rows: list[Row]
    name: str | None = None
    separator: str | None = None
    header: int | None = None  # the header's row number, where the format tells it


@dataclass(frozen=True)
class Hints:
    columns: tuple[str, ...] = ()
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()


def gather(rows: Iterable[tuple[int, list[Cell]]]) -> list[Row]:
    """Keep the rows that hold something, up to the limits."""
    kept, count = [], 0
    for number, cells in rows:
        count += len(cells)
        if number > MOST_ROWS + _SPARE_ROWS and any(cell != "" for cell in cells):
            raise UsageError(f"row {number:,} is past the limit of {MOST_ROWS:,} rows")
        if count > MOST_CELLS:
            raise UsageError(f"row {number:,} is past the limit of {MOST_CELLS:,} cells")
        if any(cell != "" for cell in cells):
            kept.append(Row(number, cells))
    return kept


def cell_at(row: Row, column: int) -> Cell:
    return row.cells[column] if column < len(row.cells) else ""


def quoted(cell: Cell) -> str:
    """Show a cell in a message."""
    text = str(cell)
    return repr(text if len(text) <= 40 else f"{text[:39]}…")
