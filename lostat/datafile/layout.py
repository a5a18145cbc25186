"""Telling the data from what lies around them: titles, a header, comments, totals and notes."""

import re
from collections import Counter
from dataclasses import dataclass

from lostat.core.errors import UsageError
from lostat.datafile.delimited import SPACES
from lostat.datafile.rows import Cell, Hints, Row, Sheet, cell_at, quoted
from lostat.datafile.spelling import fold, is_missing, is_number, resembles_number

_SAMPLE_ROWS = 2000
_TOTAL = re.compile(
    r"((grand|sub) ?-?)?(totals?|totale|totaal|sum|summe|summa|suma|somme|gesamt|mean|average|avg"
    r"|mittelwert|moyenne|median|sd|st(d|d?\.? ?dev)\.?|итого|合計|合计|总计):?"
)


@dataclass(frozen=True)
class Layout:
    names: list[str]  # one for each column, empty where the file gives none
    body: list[Row]
    notes: list[str]


def find_layout(sheet: Sheet, hints: Hints) -> Layout:
    rows = sheet.rows
    if not rows:
        raise UsageError("it is empty")
    if sheet.header is not None:
        return Layout([str(name) for name in rows[0].cells], rows[1:], [])
    header, start = _given(rows, hints.header) or _named(rows, hints) or _guessed(rows, hints)
    notes = _skipped([row for row in rows[:start] if row is not header], "above the data")
    comments = [row for row in rows[start:] if _is_comment(row)]
    body = [row for row in rows[start:] if not _is_comment(row)] if comments else rows[start:]
    notes += _skipped(comments, "as a comment")
    end = _end_of_data(body, hints)
    notes += _skipped(body[end:], "below the data")
    names = [] if header is None else _names(header, sheet.separator)
    return Layout(_fitted(names, body[:end], sheet.separator), body[:end], notes)


def _given(rows: list[Row], number: int | None) -> tuple[Row | None, int] | None:
    if number is None:
        return None
    for index, row in enumerate(rows):
        if row.number == number:
            return row, index + 1
    if number:
        raise UsageError(f"row {number:,}, which --header names, is blank or past the end")
    return None, 0


def _named(rows: list[Row], hints: Hints) -> tuple[Row, int] | None:
    """Find the row that holds the names which the user gave."""
    wanted = {fold(name) for name in hints.columns if not re.fullmatch(r"\d{1,3}", name)}
    found = None
    for index, row in enumerate(rows[:_SAMPLE_ROWS] if wanted else ()):
        if found and any(map(is_number, row.cells)):
            break
        if wanted <= set(map(fold, row.cells)):
            # A title may be the same word, so the last before the numbers counts.
            found = row, index + 1
    return found


def _guessed(rows: list[Row], hints: Hints) -> tuple[Row | None, int]:
    """The header is the row of names over the columns of numbers."""
    sample = rows[:_SAMPLE_ROWS]
    counts = Counter(i for row in sample for i, x in enumerate(row.cells) if _is_value(x, hints))
    if not counts:
        return rows[0], 1
    columns = [i for i, count in counts.items() if 2 * count > max(counts.values())]

    def is_data(row: Row) -> bool:
        cells = [cell_at(row, i) for i in columns]
        if _is_comment(row) or not any(_is_value(cell, hints) for cell in cells):
            return False
        return 2 * sum(cell == "" or _is_value(cell, hints) for cell in cells) >= len(cells)

    def is_header(row: Row) -> bool:
        cells = [cell_at(row, i) for i in columns if i or cell_at(row, 0) != ""]
        return bool(cells) and not is_data(row) and sum(x != "" for x in cells) * 2 > len(cells)

    start = next((i for i, row in enumerate(sample) if is_data(row)), 0)
    # Lines such as `Sample size, 20` may come first. A header then follows a row that is no data.
    for index in range(start + 1, min(len(sample) - 1, start + 30)):
        row, above = sample[index], sample[index - 1]
        if _is_value(above.cells[0], hints):
            break
        apart = row.number > above.number + 1 or len(above.cells) < len(row.cells) or 0 in columns
        if apart and is_header(row) and is_data(sample[index + 1]):
            if not any(map(is_header, sample[:start])) or 0 in columns:
                return row, index + 1
            break
    first = sample[start]
    if start == 1 and len(sample[0].cells) == 1 and _has_row_names(rows[1:], 2):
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
    cells = row.cells
    return row.number == number and len(cells) == width and "" not in cells and not _is_comment(row)


def _is_value(cell: Cell, hints: Hints) -> bool:
    """Tell what belongs in a column of numbers. A name such as `2nd dose` does not."""
    if cell == "":
        return False
    if is_number(cell) or is_missing(cell, hints.missing) or cell in ("-", "–", "—", "?"):
        return True
    return resembles_number(cell) and not re.search(r"[^\W\d]{4}", str(cell))


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    if not isinstance(first, str) or not first.startswith("#"):
        return False
    return first.startswith(("# ", "##")) or (first == "#" and not is_number(cell_at(row, 1)))


def _is_total(row: Row) -> bool:
    label = next(cell for cell in row.cells if cell != "")
    return isinstance(label, str) and bool(_TOTAL.fullmatch(label.casefold()))


def _end_of_data(body: list[Row], hints: Hints) -> int:
    """Leave out totals at the end, and notes: text after a blank row, or alone in a wide row."""
    end = len(body)
    widest = max((sum(x != "" for x in row.cells) for row in body[:_SAMPLE_ROWS]), default=0)
    for index in range(len(body) - 1, 0, -1):
        row = body[index]
        filled = [cell for cell in row.cells if cell != ""]
        if any(_is_value(cell, hints) for cell in filled) and not _is_total(row):
            break
        apart = row.number > body[index - 1].number + 1
        alone = widest > 1 and len(filled) == 1 and " " in str(filled[0])
        if apart or ((alone or (_is_total(row) and len(filled) > 1)) and end == index + 1):
            end = index
    for row in body[:end]:
        if _is_total(row) and "total" in str(row.cells).lower():
            raise UsageError(f"row {row.number:,} holds a total among the data; remove it")
    return end


def _names(header: Row, separator: str | None) -> list[str]:
    names = [x if isinstance(x, str) else fold(x) for x in header.cells]
    if separator == SPACES and names[0] == "#":  # as NumPy writes a header
        return names[1:]
    return [re.sub(r"^# +", "", names[0]), *names[1:]]


def _fitted(names: list[str], body: list[Row], separator: str | None) -> list[str]:
    """Give each column a name, and refuse a row whose cells may have slipped."""
    widths = Counter(len(row.cells) for row in body)
    width = len(names) or (widths.most_common(1)[0][0] if body else 0)
    if separator is None:  # a spreadsheet's cells cannot slip
        return names + [""] * (max(widths, default=0) - len(names))
    if names and _has_row_names(body, width + 1):
        return ["", *names]
    for row in body if set(widths) != {width} else ():
        extra = any(cell != "" for cell in row.cells[width:])
        if extra or (separator == SPACES and len(row.cells) < width):
            raise UsageError(
                f"row {row.number:,} has {len(row.cells)} cells, and "
                f"{'the header has' if names else 'most rows have'} {width}; look for a stray "
                "separator, or give --separator or --header"
            )
    return names or [""] * width


def _has_row_names(body: list[Row], width: int) -> bool:
    """R numbers the rows, and gives that column no place in the header."""
    return len(body) > 2 and all(
        len(row.cells) == width and row.cells[0] == str(i) for i, row in enumerate(body, 1)
    )


def _skipped(rows: list[Row], where: str) -> list[str]:
    if not rows:
        return []
    text = quoted(" ".join(str(cell) for cell in rows[0].cells if cell != ""))
    more = f" and {len(rows) - 1:,} more" * (len(rows) > 1)
    return [f"skipped row {rows[0].number:,} ({text}){more} {where}"]
