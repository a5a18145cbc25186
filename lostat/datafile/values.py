"""A column as numbers or as labels, gathered a batch at a time."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from lostat.core.errors import UsageError
from lostat.datafile.rows import USUAL_GAPS, Cell, Formula, Hints, Padded, Table, as_cell, quoted
from lostat.datafile.spelling import Spelt, is_missing, marks_shown, spelt

_WORDS = {
    **dict.fromkeys(("inf", "+inf", "infinity", "+infinity", "∞"), math.inf),
    **dict.fromkeys(("-inf", "-infinity", "−inf", "-∞", "−∞"), -math.inf),
    "true": 1.0,
    "false": 0.0,
}


class _Seen(NamedTuple):
    """A cell and its row, for a message."""

    row: int
    cell: Cell


class Numbers:
    """Gathers a column of numbers.

    One column uses one decimal mark and one unit throughout. A missing value is NaN.

    Results under labels may also be infinite, or true or false.
    """

    def __init__(self, name: str, hints: Hints) -> None:
        self._name, self._hints = quoted(name), hints
        self._parts: list[tuple[np.ndarray, np.ndarray]] = []  # with a dot, and with a comma
        self._first: _Seen | None = None
        self._rules_out: dict[str, _Seen] = {}  # for a mark, the first cell that it cannot read
        self._two_ways: _Seen | None = None
        self._three_decimals, self._is_single = True, False
        self.unit = ""

    @property
    def form(self) -> str:
        """The type that a parser may convert the next cells to: "number", "whole" or "text"."""
        mark = self._hints.decimal or self._settled()
        if self.unit or self._hints.missing:
            return "text"
        if mark is None and self._hints.labelled and not self._two_ways:
            return "whole"  # so far, as the numbers of replications are
        return "number" if mark == "." else "text"

    def add(self, rows: np.ndarray, cells: Any) -> None:
        """Read one batch of cells, under both decimal marks while that is still open."""
        plain = None if isinstance(cells, list) else self._plain(cells)
        if plain is not None:
            self._parts.append((plain, plain))
            return
        codes, distinct = distinct_cells(cells)
        firsts = rows[np.unique(codes, return_index=True)[1]].tolist()
        ways = [self._read(_Seen(*seen)) for seen in zip(firsts, distinct, strict=True)]
        both = np.array(ways, dtype=float).reshape(-1, 2)
        self._parts.append((both[codes, 0], both[codes, 1]))

    def finish(self, table: Table) -> np.ndarray:
        """Settle the decimal mark, and return the column with its missing codes as NaN."""
        mark = self._hints.decimal
        if mark in self._rules_out:
            place = self._place(self._rules_out[mark])
            raise UsageError(f"{place}, which does not fit --decimal {mark}")
        if len(self._rules_out) == 2:
            first, second = map(self._place, sorted(self._rules_out.values()))
            raise UsageError(f"{first}, but {second}: their decimal marks differ")
        mark = mark or self._settled()
        if not mark and self._two_ways and not (mark := self._usual(table)):
            ways = spelt(self._two_ways.cell) or Spelt(0, 0)
            low, high = sorted([ways.dot or 0, ways.comma or 0], key=abs)
            raise UsageError(
                f"{self._place(self._two_ways)}, which is ambiguous: {low:.15g} or {high:.15g}? "
                "Give --decimal . or --decimal ,"
            )
        parts, self._parts = self._parts, []
        values = np.concatenate([np.empty(0), *(part[mark == ","] for part in parts)])
        for ways in filter(None, map(spelt, self._hints.missing)):
            code = (ways.comma or ways.dot if mark == "," else ways.dot or ways.comma) or 0.0
            values[values == code] = np.nan
            # In single precision, Stata's default, 999.9 is 999.90002, also once it is widened.
            if (self._is_single or code % 1) and abs(code) < 1e38:
                values[values == float(np.float32(code))] = np.nan
        return values

    def _settled(self) -> str | None:
        """Return the decimal mark, if some cell has ruled out the other."""
        return "," if "." in self._rules_out else "." if "," in self._rules_out else None

    def _usual(self, table: Table) -> str | None:
        """Guess the decimal mark if every cell reads both ways, as 1.234 does; None if unsure."""
        shown = marks_shown(cell for row in table.sample for cell in row.cells)
        if len(shown) == 1:
            return shown.pop()
        # Three decimals are common, but not where other numbers have none, or semicolons separate.
        return "." if self._three_decimals and table.separator != ";" and not shown else None

    def _plain(self, cells: Any) -> np.ndarray | None:
        """Convert an Arrow array to floats at once; None if it must be read cell by cell."""
        import pyarrow as pa
        from pyarrow import compute

        missing, mark = self._hints.missing, self._hints.decimal or self._settled()
        if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
            if self.unit or (
                mark != "." and compute.any(compute.match_substring(cells, ".")).as_py()
            ):
                return None
            gaps = compute.is_in(cells, pa.array([*USUAL_GAPS, *missing], cells.type))
            if gaps.true_count:
                cells = compute.if_else(gaps, pa.scalar(None, cells.type), cells)
            if mark == ",":
                cells = compute.replace_substring(cells, ",", ".")
        elif not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
            return None
        try:
            values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None
        if not self._hints.labelled and np.isinf(values).any():
            return None
        self._three_decimals = False
        self._is_single = pa.types.is_float32(cells.type)
        return np.asarray(values)

    def _read(self, seen: _Seen) -> tuple[float | None, float | None]:
        """Return a cell's value with a decimal dot, and with a comma. Refuse what is no number."""
        cell, hints = seen.cell, self._hints
        if is_missing(cell, hints.missing):
            return None, None
        ways = spelt(cell)
        if ways is None:
            word = _WORDS.get(str(cell).lstrip("'").casefold()) if hints.labelled else None
            if word is not None:
                return word, word
            refuse_formula(cell, self._place(seen))
            if re.match(r"[<>≤≥]", str(cell)):
                raise UsageError(
                    f"{self._place(seen)}, which is not a number but a bound; put a number in its "
                    "place, since leaving out such values would bias the rest"
                )
            raise UsageError(
                f"{self._place(seen)}, which is not a number; if it marks a missing value, add "
                f"--missing={quoted(cell)}"
            )
        if not hints.labelled and not all(math.isfinite(x or 0) for x in (ways.dot, ways.comma)):
            raise UsageError(f"{self._place(seen)}, which is not a finite number")
        if self._first is None:
            self._first, self.unit = seen, ways.unit
        elif ways.unit != self.unit:
            first, other = self._place(self._first), self._place(seen)
            raise UsageError(f"{first}, but {other}: their units differ")
        if ways.dot is None or ways.comma is None:
            self._rules_out.setdefault("." if ways.dot is None else ",", seen)
        elif ways.dot != ways.comma:
            self._two_ways = self._two_ways or seen
        if self._three_decimals:
            self._three_decimals = bool(re.fullmatch(r"[^,]*\.\d{3}\D*", str(cell)))
        return ways.dot, ways.comma

    def _place(self, seen: _Seen) -> str:
        """Say where a cell is, and what it holds."""
        return f"row {seen.row:,} of {self._name} holds {quoted(seen.cell)}"


class Labels:
    """A column's distinct cells, in the order in which they first come, and each row's code.

    Texts lose the spaces around them, unless they are `exact`.
    """

    form = "label"

    def __init__(self, name: str, *, exact: bool = False) -> None:
        self._name, self._exact = quoted(name), exact
        self._codes: dict[Cell, int] = {}
        self._parts: list[np.ndarray] = []

    def add(self, rows: np.ndarray, cells: Any) -> None:
        if self._exact and isinstance(cells, list):
            cells = list(map(_whole, cells))
        codes, distinct = distinct_cells(cells)
        distinct = list(map(_whole, distinct)) if self._exact else distinct
        for code, cell in enumerate(distinct if isinstance(cells, list) else ()):
            if isinstance(cell, Formula):
                row = rows[np.argmax(codes == code)]
                refuse_formula(cell, f"row {row:,} of {self._name} holds {quoted(cell)}")
        known = [self._codes.setdefault(cell, len(self._codes)) for cell in distinct]
        self._parts.append(np.array(known, np.min_scalar_type(-len(self._codes) - 1)).take(codes))

    def finish(self) -> tuple[np.ndarray, list[Cell]]:
        """Return each row's code, and the distinct cells."""
        parts, self._parts = self._parts, []
        return np.concatenate([np.empty(0, np.int8), *parts]), list(self._codes)


def _whole(cell: Cell) -> Cell:
    """Return a cell with the spaces that were around it."""
    return cell.whole if isinstance(cell, Padded) else cell


def distinct_cells(cells: Any) -> tuple[np.ndarray, list[Cell]]:
    """Return (codes, distinct cells), as `pandas.factorize` does."""
    if isinstance(cells, list):
        places: dict[Cell, int] = {}
        codes = [places.setdefault(cell, len(places)) for cell in cells]
        return np.array(codes, dtype=np.intp), list(places)
    import pyarrow as pa

    if pa.types.is_dictionary(cells.type):  # as the parser of text makes them
        return cells.indices.to_numpy(), [as_cell(cell) for cell in cells.dictionary.to_pylist()]
    if pa.types.is_nested(cells.type) or pa.types.is_null(cells.type):
        return distinct_cells([as_cell(cell) for cell in cells.to_pylist()])
    encoded = cells.dictionary_encode(null_encoding="encode")
    distinct = encoded.dictionary.to_pylist()
    if pa.types.is_float32(cells.type):  # Stata's default, in which 0.1 is 0.10000000149
        distinct = [x and float(str(np.float32(x))) for x in distinct]
    return encoded.indices.to_numpy(), [as_cell(cell) for cell in distinct]


def refuse_formula(cell: Cell, place: str) -> None:
    """Raise if a cell is a formula that was never computed."""
    if isinstance(cell, Formula):
        raise UsageError(
            f"{place}, in cell {cell.place}: a formula that was never computed. Open the workbook "
            "in a spreadsheet program, recalculate it and save it"
        )
