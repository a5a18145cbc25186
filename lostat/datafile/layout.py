"""Finding the header of a text or a sheet, and giving each column its name."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from lostat.core.errors import UsageError
from lostat.datafile.margins import Margins, is_comment, is_value, skipped
from lostat.datafile.rows import (
    SAMPLE_ROWS,
    SPACES,
    Batch,
    Cell,
    Hints,
    Row,
    Sheet,
    Table,
    cell_at,
    quoted,
)
from lostat.datafile.spelling import fold, is_number, spelt

_YEARS = range(1900, 2101)
_SHORT = "cells; in such rows the last columns were taken to be missing"


@dataclass(frozen=True)
class Layout:
    """Where a table's header and data lie, and the names of its columns."""

    names: list[str]  # one for each column, empty where the file gives none
    header: Row | None
    first: list[Row]  # the sheet's rows of data
    margins: Margins
    separator: str | None
    notes: list[str]

    def among_data(self, numbers: list[int]) -> list[int]:
        """Keep those of these rows that lie below the header and above any footer."""
        start = self.header.number if self.header else self.first[0].number if self.first else 0
        return [number for number in numbers if start < number < self.margins.end]

    def checked(self, rows: list[Row]) -> list[Row]:
        """Return the rows, but refuse a total, or a row whose cells do not match the columns.

        A short row gets a note: it may lack only empty cells, or have been cut off.
        """
        self.margins.refuse_totals(rows)
        width = len(self.names)
        named = max((i for i, name in enumerate(self.names, 1) if name), default=0)
        for row in rows if self.separator else ():
            extra = len(row.cells) > width and any(cell != "" for cell in row.cells[width:])
            if extra or (self.separator == SPACES and len(row.cells) < width):
                raise UsageError(
                    f"row {row.number:,} has {len(row.cells)} cells, and "
                    f"{'the header has' if self.header else 'most rows have'} {width}; look for a "
                    "stray separator or a column with no name, or give --separator or --header"
                )
            if len(row.cells) < named and not any(_SHORT in note for note in self.notes):
                self.notes.append(f"row {row.number:,} has {len(row.cells)} of {named} {_SHORT}")
        return rows


def whole_table(sheet: Sheet, hints: Hints) -> Table:
    """Lay out a sheet that holds all of its rows."""
    layout = find_layout(sheet, hints, whole=True)
    body = layout.checked(layout.first)
    notes = [f"read the sheet {sheet.name!r}"] * (sheet.name is not None)
    notes += layout.notes + layout.margins.notes()
    sample = body[:SAMPLE_ROWS]
    return Table(
        layout.names,
        sample,
        lambda wanted, _: iter([Batch.of(body, wanted)]),
        notes,
        sheet.separator,
        layout.among_data(sheet.empty),
        sheet.texts,
    )


def find_layout(sheet: Sheet, hints: Hints, *, whole: bool = False) -> Layout:
    """Find the header and the data in a sheet. With `whole`, it also finds any footer."""
    rows = sheet.rows
    if not rows:
        raise UsageError("it is empty")
    header, start = (
        _given_header(rows, hints.header)
        or _header_by_names(rows, hints)
        or _guessed_header(sheet, hints)
    )
    above = [row for row in rows[:start] if row is not header]
    notes = [skipped(above[0], len(above), "above the data")] if above else []
    margins = Margins(rows[start:], header, hints)
    body = margins.without_comments(rows[start:])
    body = margins.without_footer(body) if whole else body
    if header is None and hints.header is None and len(body) > 1:
        notes += _doubts_about(body[0], body[1:SAMPLE_ROWS])
    names = [] if header is None else _names(header, sheet.separator)
    widths = Counter(len(row.cells) for row in body)
    if sheet.separator is None:
        names += [""] * (max(widths, default=0) - len(names))
    elif names and _has_row_names(body, len(names) + 1, sheet):
        names = ["", *names]
        notes.append("took the first cell of each row for its name, since the header is one short")
    elif not names and body:
        names = [""] * widths.most_common(1)[0][0]
    return Layout(names, header, body, margins, sheet.separator, notes)


def _given_header(rows: list[Row], number: int | None) -> tuple[Row | None, int] | None:
    """Return (header row, index of the next row) from --header; None if it is not given.

    `--header 0` gives (None, 0).
    """
    if number is None:
        return None
    for index, row in enumerate(rows):
        if row.number == number:
            return row, index + 1
    if number:
        raise UsageError(f"row {number:,}, which --header names, is blank or past the end")
    return None, 0


def _header_by_names(rows: list[Row], hints: Hints) -> tuple[Row, int] | None:
    """Return the row that holds the user's column names and the next row's index, or None."""
    wanted = {fold(name) for name in hints.columns if not re.fullmatch(r"\d{1,3}", name)}
    found = None
    for index, row in enumerate(rows[:SAMPLE_ROWS] if wanted else ()):
        if found and any(map(is_number, row.cells)):
            break
        if wanted <= set(map(fold, row.cells)):
            # A title may be the same word, so the last before the numbers counts.
            found = row, index + 1
    return found


def _guessed_header(sheet: Sheet, hints: Hints) -> tuple[Row | None, int]:
    """Guess the header row, which may be None. Return it and the index where the data start."""
    rows = sheet.rows
    sample = rows[:SAMPLE_ROWS]
    counts = Counter(i for row in sample for i, x in enumerate(row.cells) if is_value(x, hints))
    if not counts:
        return rows[0], 1
    columns = [i for i, count in counts.items() if 2 * count > max(counts.values())]

    def is_data(row: Row) -> bool:
        cells = [cell_at(row, i) for i in columns]
        if is_comment(row) or not any(is_value(cell, hints) for cell in cells):
            return False
        return 2 * sum(cell == "" or is_value(cell, hints) for cell in cells) >= len(cells)

    def is_header(row: Row) -> bool:
        cells = [cell_at(row, i) for i in columns if i or cell_at(row, 0) != ""]
        return bool(cells) and not is_data(row) and sum(x != "" for x in cells) * 2 > len(cells)

    start = next((i for i, row in enumerate(sample) if is_data(row)), 0)
    # Lines such as `Sample size, 20` may come first. A header then follows a row that is no data.
    for index in range(start + 1, min(len(sample) - 1, start + 30)):
        row, above = sample[index], sample[index - 1]
        if is_value(above.cells[0], hints):
            break
        apart = row.number > above.number + 1 or len(above.cells) < len(row.cells) or 0 in columns
        if apart and is_header(row) and is_data(sample[index + 1]):
            if not any(map(is_header, sample[:start])) or 0 in columns:
                return row, index + 1
            break
    first = sample[start]
    if start == 1 and len(sample[0].cells) == 1 and _has_row_names(rows[1:], 2, sheet):
        return sample[0], 1
    if first.cells == ["", *map(str, range(len(first.cells) - 1))]:  # as pandas writes an array
        return first, start + 1
    found = [i for i in range(start) if is_header(sample[i])]
    if not found:
        return None, start
    index, width = found[-1], len(first.cells)
    # Of two full rows of text the first is the header, and the second then gets its error.
    while width > 1 and index and _is_full(sample[index - 1], width, sample[index].number - 1):
        index -= 1
    above = sample[index - 1]
    one_word = " " not in str(above.cells[0])
    if index and width == 1 and one_word and _is_full(above, 1, sample[index].number - 1):
        raise UsageError(
            f"row {above.number + 1:,} holds {quoted(sample[index].cells[0])}, which is not a "
            "number; if it is the header, give --column or --header"
        )
    return sample[index], index + 1


def _is_full(row: Row, width: int, number: int) -> bool:
    """Tell whether a row has this number and `width` filled cells, and is no comment."""
    cells = row.cells
    return row.number == number and len(cells) == width and "" not in cells and not is_comment(row)


def _names(header: Row, separator: str | None) -> list[str]:
    """Return the names in a header, without a leading comment sign."""
    names = [x if isinstance(x, str) else fold(x) for x in header.cells]
    if separator == SPACES and names[0] == "#":  # as NumPy writes a header
        return names[1:]
    return [re.sub(r"^# +", "", names[0]), *names[1:]]


def _has_row_names(body: list[Row], width: int, sheet: Sheet) -> bool:
    """Tell whether each row starts with a name that the header leaves out, as R writes."""
    if len(body) < 2 or any(len(row.cells) != width or row.cells[-1] == "" for row in body):
        return False
    names = [str(row.cells[0]) for row in body]
    if len(set(names)) < len(names):
        return False
    if sheet.opens_quoted:
        return True
    # Unquoted, the extra cell could be the decimals of `2,5`, or the second word of a label.
    if sheet.separator == "," and all(map(_may_hold_decimal_comma, body)):
        return False
    worded = sheet.separator == SPACES and not any(is_number(row.cells[1]) for row in body)
    return all(map(str.isdecimal, names)) or not (worded or any(map(is_number, names)))


def _may_hold_decimal_comma(row: Row) -> bool:
    """Tell whether two neighbouring cells could be one number, split at its comma."""
    return any(re.fullmatch(r"-?\d+,\d+", f"{a},{b}") for a, b in pairwise(row.cells[1:]))


def _doubts_about(first: Row, rest: list[Row]) -> list[str]:
    """Return a note if a first row of numbers may be a header. Raise if it looks like one."""
    numbers = {i: _number(cell) for i, cell in enumerate(first.cells) if is_number(cell)}
    words = [i for i, x in enumerate(first.cells) if x != "" and not is_value(x, Hints())]

    def below(column: int) -> list[float]:
        return [_number(cell) for row in rest if is_number(cell := cell_at(row, column))]

    def stands_out(column: int) -> bool:
        value, others = numbers[column], below(column)
        if value in _YEARS:
            years = all(x in _YEARS for x in others)
            return not years and (bool(words) or not any(1000 < x < 4000 for x in others))
        counts_columns = list(numbers.values()) == list(range(len(first.cells)))
        fractions = len(others) > 2 and all(x % 1 for x in others)
        return fractions and (counts_columns or bool(words)) and "." not in str(first.cells[column])

    over_numbers = any(2 * len(below(column)) > len(rest) for column in words)
    whole = not any(value % 1 for value in numbers.values())
    shown = quoted(" ".join(fold(x) if isinstance(x, float) else x for x in first.cells).strip())
    if over_numbers or (whole and numbers and all(map(stands_out, numbers))):
        raise UsageError(
            f"row {first.number:,} ({shown}) is ambiguous: a header or data? Give --header "
            f"{first.number} or --header 0"
        )
    if not whole and not words:
        return []
    return [f"took row {first.number:,} ({shown}) for data; if not, give --header {first.number}"]


def _number(cell: Cell) -> float:
    """Return a cell's number by either decimal mark, or 0 if it has none."""
    ways = spelt(cell)
    return (ways.dot or ways.comma or 0.0) if ways else 0.0
