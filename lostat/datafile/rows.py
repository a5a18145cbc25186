"""What every kind of file is turned into, and the user's hints for doing so."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from lostat.core.errors import UsageError

SAMPLE_ROWS = 2000
_SPARE_ROWS = 100  # for titles and a header
ONE_COLUMN, SPACES = "\x1f", " "
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": SPACES, "none": ONE_COLUMN}

USUAL_GAPS = ["", "NA", "NaN", "nan", ".", "#N/A", "NULL", "None"]

Cell = str | float
# How each wanted column can take its next cells: as "text", "number", "whole" or "label".
Forms = Callable[[], list[str]]


class Formula(str):
    """A spreadsheet's formula that has no computed value."""

    place = ""


class Padded(str):
    """A stripped string, which keeps the original with its spaces in `whole`."""

    whole = ""


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]


class Limits(NamedTuple):
    """The largest table that is read. `bytes` is its size after decompression."""

    bytes: int = 100_000_000
    rows: int = 1_000_000
    cells: int = 20_000_000

    def check(self, rows: int, cells: int) -> None:
        if rows > self.rows + _SPARE_ROWS:
            raise UsageError(f"it is past the limit of {self.rows:,} rows")
        if cells > self.cells:
            raise UsageError(f"it is past the limit of {self.cells:,} cells")


@dataclass(frozen=True)
class Hints:
    """What the user has said about a file, and the limits on its size."""

    columns: tuple[str, ...] = ()
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    footer: int | None = None
    # Whether the rows are results under labels, among which `total` or `# 2` may be a level.
    labelled: bool = False
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        separator = _SEPARATORS.get(self.separator or "", self.separator)
        if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
            raise UsageError(
                f"--separator must be one character, tab, space or none; got {separator!r}"
            )
        object.__setattr__(self, "separator", separator)
        if self.decimal not in (None, ".", ","):
            raise UsageError(f"--decimal must be . or ,; got {self.decimal!r}")
        for name, count in {"header": self.header, "footer": self.footer}.items():
            if count is not None and count < 0:
                raise UsageError(f"--{name} must be 0 or more; got {count}")


@dataclass(frozen=True)
class Sheet:
    """The non-blank rows of a worksheet or a text file. For a long text, only the first rows."""

    rows: list[Row]
    empty: list[int]  # the rows that were written with cells, all of them empty
    name: str | None = None
    separator: str | None = None
    opens_quoted: bool = False  # whether each line starts with a quotation mark
    texts: set[int] = field(default_factory=set)  # the columns that are quoted in the second line


class Batch(NamedTuple):
    """Some rows of the wanted columns. Each column is a list of cells, or an Arrow array."""

    rows: np.ndarray
    columns: list[Any]

    @classmethod
    def of(cls, rows: Sequence[Row], wanted: Sequence[int]) -> "Batch":
        """Return the wanted columns of some rows."""
        numbers = np.array([row.number for row in rows], dtype=np.int64)
        return cls(numbers, [[cell_at(row, i) for row in rows] for i in wanted])


@dataclass(frozen=True)
class Table:
    """An open table. `batches` reads the columns at some positions, and may add to `notes`.

    It also completes `empty`, the rows among the data whose cells are all empty. They may be blank
    lines as a spreadsheet saves them, or rows in which every value is missing.
    """

    names: list[str]  # one for each column, empty where the file gives none
    sample: list[Row]
    batches: Callable[[Sequence[int], Forms], Iterator[Batch]]
    notes: list[str]
    separator: str | None = None
    empty: list[int] = field(default_factory=list)
    texts: set[int] = field(default_factory=set)  # the columns that the file marks as text


def gather(rows: Iterable[tuple[int, list[Cell]]], limits: Limits) -> tuple[list[Row], list[int]]:
    """Return the rows that hold something, and the numbers of those with only empty cells."""
    kept, empty, count = [], [], 0
    for number, cells in rows:
        count += len(cells)
        filled = any(cell != "" for cell in cells)
        limits.check(number * filled, count)
        if filled:
            kept.append(Row(number, cells))
        elif len(cells) > 1:
            empty.append(number)
    return kept, empty


def as_cell(value: Any) -> Cell:
    """Return a value as a cell: a float, or a trimmed text that is empty for None."""
    if isinstance(value, float | Decimal) or (type(value) is int and abs(value) < 2**53):
        return float(value)
    return "" if value is None else trimmed(str(value))


def trimmed(text: str) -> str:
    """Strip the spaces around a text, and remember them if there were any."""
    if (inner := text.strip()) == text:
        return text
    found = Padded(inner)
    found.whole = text
    return found


def cell_at(row: Row, column: int) -> Cell:
    return row.cells[column] if column < len(row.cells) else ""


def quoted(cell: Cell) -> str:
    """Show a cell in a message."""
    text = str(cell) if isinstance(cell, str) else f"{cell:.15g}"
    return repr(text if len(text) <= 40 else f"{text[:39]}…")
