"""Rows among and below the data that are not data: comments, repeated headers, totals, notes."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from lostat.core.errors import UsageError
from lostat.datafile.rows import SAMPLE_ROWS, Cell, Formula, Hints, Row, cell_at, quoted
from lostat.datafile.spelling import is_missing, is_number, resembles_number

_TOTAL = re.compile(
    r"((grand|sub) ?-?)?(totals?|totale|totaal|sum|summe|summa|suma|somme|gesamt|mean|average|avg"
    r"|mittelwert|moyenne|median|sd|st(d|d?\.? ?dev)\.?|итого|合計|合计|总计):?"
)
_STATISTIC = re.compile(r"(n|count|min(imum)?|max(imum)?|se|sem|variance|range) ?[:=]?")
_LONGEST_FOOTER = 20


class Margins:
    """Takes such rows out, and keeps account of them. `sample` shows what the data look like."""

    def __init__(self, sample: Sequence[Row], header: Row | None, hints: Hints) -> None:
        self._hints, self._header = hints, header
        self._sample = [row for row in sample[:SAMPLE_ROWS] if not is_comment(row)]
        self._skipped: dict[str, tuple[Row, int]] = {}
        self._doubtful: Row | None = None
        self.end = math.inf  # the number of the row after the data, if a footer follows
        firsts = [row.cells[0] for row in self._sample]
        self._numbered = 2 * sum(map(is_number, firsts)) >= len(firsts)
        self._hashed = 2 * sum(str(cell).startswith("#") for cell in firsts) > len(firsts)

    def without_comments(self, rows: Sequence[Row]) -> list[Row]:
        """Return the rows without comments and repeated headers."""
        kept = []
        header = self._header.cells if self._header else None
        for row in rows:
            if row.cells == header and not any(map(is_number, row.cells)):
                self._skip([row], "as a repeated header")
            elif str(row.cells[0]).startswith("#") and self._is_commented_out(row):
                self._skip([row], "as a comment")
            else:
                kept.append(row)
        return kept

    def without_footer(self, rows: list[Row]) -> list[Row]:
        """Return the rows without the totals and notes at their end."""
        given = self._hints.footer
        end = self._end_of_data(rows) if given is None else max(len(rows) - given, 0)
        self._skip(rows[end:], "below the data" + "; --footer 0 keeps every row" * (given is None))
        if end < len(rows):
            self.end = rows[end].number if given or not end else rows[end - 1].number + 1
        return rows[:end]

    def refuse_totals(self, rows: Sequence[Row]) -> None:
        """Raise if a row among the data is labelled as a total."""
        if self._hints.footer is not None or self._hints.labelled:
            return
        for row in rows:
            if "total" in _label(row) and _TOTAL.fullmatch(_label(row)):
                raise UsageError(
                    f"row {row.number:,} holds a total among the data; remove it, or keep every "
                    "row with --footer 0"
                )

    def notes(self) -> list[str]:
        notes = [skipped(row, count, why) for why, (row, count) in self._skipped.items()]
        if row := self._doubtful:
            notes.append(f"row {row.number:,} starts with {quoted(row.cells[0])}, and was used")
        return notes

    def _skip(self, rows: Sequence[Row], why: str) -> None:
        """Record that these rows were skipped, and why."""
        if rows:
            first, count = self._skipped.get(why, (rows[0], 0))
            self._skipped[why] = first, count + len(rows)

    def _is_commented_out(self, row: Row) -> bool:
        """Tell whether a row that starts with # is a comment, and not data."""
        if is_value(row.cells[0], self._hints):  # such as #N/A
            return False
        like_data = bool(self._sample) and len(row.cells) == len(self._sample[0].cells)
        if self._hints.labelled and not self._numbered and like_data:
            return not any(map(is_number, row.cells))
        if is_comment(row) or (self._numbered and not self._hashed):
            return True
        if not self._hashed:
            self._doubtful = self._doubtful or row
        return False

    def _end_of_data(self, rows: list[Row]) -> int:
        """Return the index at which a footer of totals or notes starts, or else `len(rows)`."""
        hints, end = self._hints, len(rows)
        nearby = {row.number: row for row in (*self._sample, *rows[-SAMPLE_ROWS:])}.values()
        labels = Counter(map(_label, nearby))
        shapes = Counter(map(_filled, self._sample))
        usual = max(shapes, key=shapes.__getitem__, default=())
        values = Counter(i for row in self._sample for i in _filled(row) if is_number(row.cells[i]))
        numeric = [i for i, count in values.items() if 2 * count > max(values.values())]
        gaps = [i for i in range(1, len(rows)) if rows[i].number > rows[i - 1].number + 1]
        below_gap = gaps[-1] if len(gaps) == 1 and len(rows) - gaps[0] <= _LONGEST_FOOTER else end
        for index in range(len(rows) - 1, 0, -1):
            row, label = rows[index], _label(rows[index])
            filled = _filled(row)
            # A label that recurs is a level, as `mean` is among methods.
            total = labels[label] == 1 and bool(
                _TOTAL.fullmatch(label) or (index >= below_gap and _STATISTIC.fullmatch(label))
            )
            if not total and any(is_value(cell_at(row, i), hints) for i in numeric):
                break
            if hints.labelled and labels[label] > 1 and set(filled) <= set(usual):
                break  # a replication that has labels and no result
            apart = row.number > rows[index - 1].number + 1
            prose = len(usual) > 1 and re.search(r" |:$", str(row.cells[filled[0]]))
            ragged = not set(filled) <= set(usual) or bool(prose and filled != usual)
            signed = len(filled) > 1 and label.endswith(":") and labels[label] == 1
            if apart or ((ragged or signed or (total and len(filled) > 1)) and end == index + 1):
                end = index
        return end


def is_value(cell: Cell, hints: Hints) -> bool:
    """Tell whether a cell fits a numeric column: a number, even as `<3`, or a missing code.

    An empty cell does not, nor does a name such as `2nd dose`.
    """
    if cell == "":
        return False
    if is_number(cell) or is_missing(cell, hints.missing) or cell in ("-", "–", "—", "?"):
        return True
    if isinstance(cell, Formula):
        return True
    return resembles_number(cell) and not re.search(r"[^\W\d]{4}", str(cell))


def is_comment(row: Row) -> bool:
    """Tell whether a row is plainly a comment, as one that starts with "# " is."""
    first = row.cells[0]
    if not isinstance(first, str) or not first.startswith("#"):
        return False
    return first.startswith(("# ", "##")) or (first == "#" and not is_number(cell_at(row, 1)))


def skipped(first: Row, count: int, why: str) -> str:
    """Write the note on `count` skipped rows, of which this is the first."""
    text = quoted(" ".join(str(cell) for cell in first.cells if cell != ""))
    more = f" and {count - 1:,} more" * (count > 1)
    return f"skipped row {first.number:,} ({text}){more} {why}"


def _label(row: Row) -> str:
    """Return a row's first filled cell, in lower case."""
    return str(next(cell for cell in row.cells if cell != "")).casefold()


def _filled(row: Row) -> tuple[int, ...]:
    """Return the positions of a row's filled cells."""
    return tuple(i for i, cell in enumerate(row.cells) if cell != "")
