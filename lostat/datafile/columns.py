"""The columns that the user wants, as numbers, with an account of what was left out."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.errors import UsageError, unknown
from lostat.datafile.layout import Layout, find_layout
from lostat.datafile.rows import Cell, Hints, Row, cell_at, quoted
from lostat.datafile.sources import read_sheet
from lostat.datafile.spelling import (
    fold,
    is_missing,
    is_number,
    marks_shown,
    resembles_number,
    to_numbers,
)

_SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Columns:
    values: FloatArray  # a row for each row used
    names: list[str]
    rows: list[int]
    missing: list[int]  # the rows that were skipped for a missing value
    notes: list[str]


def read_columns(path: str, hints: Hints) -> Columns:
    """Read the columns in `hints`, or the only column of numbers. `-` is stdin."""
    try:
        return _read(path, hints)
    except UsageError as error:
        raise UsageError(f"{'stdin' if path == '-' else path}: {error}") from None


def _read(path: str, hints: Hints) -> Columns:
    sheet = read_sheet(path, hints)
    layout = find_layout(sheet, hints)
    if not layout.body:
        raise UsageError("it holds no numbers")
    if not hints.columns and len(layout.body) == 1 and len(_numeric(layout)) > 1:
        row = layout.body[0]  # a sample written along one row
        body = [Row(row.number, [cell_at(row, i)]) for i in _numeric(layout)]
        layout = Layout([""], body, [*layout.notes, f"read along row {row.number:,}"])
    chosen = [_find(name, layout.names) for name in hints.columns] or [_only(layout)]
    if len(set(chosen)) < len(chosen):
        raise UsageError("one column is named twice in the command")
    names = [layout.names[i] or f"column {i + 1}" for i in chosen]
    notes = [f"read the sheet {sheet.name!r}"] * (sheet.name is not None) + layout.notes
    values = np.full((len(layout.body), len(chosen)), np.nan)
    for column, index, name in zip(values.T, chosen, names, strict=True):
        cells = [(row.number, cell_at(row, index)) for row in layout.body]
        present = [not is_missing(cell, hints.missing) for _, cell in cells]
        cells = [pair for pair, kept in zip(cells, present, strict=True) if kept]
        usual = _usual_mark([cell for _, cell in cells], layout, sheet.separator)
        column[present], unit = to_numbers(cells, quoted(name), hints.decimal, usual)
        notes += [f"read the percentages in {quoted(name)} as fractions"] * (unit == "%")
        notes += _suspicions(column[present], name)
    complete = ~np.isnan(values).any(axis=1)
    if not complete.any():
        raise UsageError(f"no row has a number in {' and '.join(map(quoted, names))}")
    numbers = np.array([row.number for row in layout.body])
    used, skipped = numbers[complete].tolist(), numbers[~complete].tolist()
    if blank := int(np.ptp(numbers)) + 1 - len(set(numbers)):
        notes.append(f"passed over {blank:,} blank or other line{'s' * (blank > 1)} among the data")
    return Columns(values[complete], names, used, skipped, notes)


def _find(wanted: str, names: list[str]) -> int:
    """Find a column by its name, by much the same name, or by its position from 1."""
    found = [i for i, name in enumerate(names) if name == wanted]
    found = found or [i for i, name in enumerate(names) if fold(name) == fold(wanted)]
    if len(found) > 1:
        places = " and ".join(str(i + 1) for i in found)
        raise UsageError(f"columns {places} are both named {wanted!r}; give a column's number")
    if found:
        return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    if not any(names):
        raise UsageError(f"there is no header, so no column {wanted!r}: give 1 to {len(names)}")
    raise unknown("column", wanted, _listed(names, range(len(names))))


def _numeric(layout: Layout) -> list[int]:
    """Return the columns that might be meant, spoilt numbers and all."""
    sample, found = layout.body[:_SAMPLE_ROWS], []
    for index, name in enumerate(layout.names):
        cells = [x for row in sample if not is_missing(x := cell_at(row, index))]
        if any(map(is_number, cells)) or 2 * sum(map(resembles_number, cells)) > len(cells):
            counts = [*map(fold, cells)] in ([*map(str, range(i, len(sample) + i))] for i in (0, 1))
            if index or name or not counts or not any(layout.names):  # else they are row labels
                found.append(index)
    return found


def _only(layout: Layout) -> int:
    found = _numeric(layout)
    if len(found) > 1:
        choices = ", ".join(_listed(layout.names, found[:20]))
        raise UsageError(f"several columns hold numbers ({choices}); choose one with --column")
    if not found and len(layout.names) > 1:
        first = layout.body[0]
        raise UsageError(
            f"no column holds numbers; row {first.number:,} is {quoted(first.cells[0])}…"
        )
    return found[0] if found else 0


def _listed(names: list[str], columns: Sequence[int]) -> list[str]:
    return [quoted(names[i]) if names[i] else str(i + 1) for i in columns]


def _usual_mark(cells: list[Cell], layout: Layout, separator: str | None) -> str | None:
    """Choose the decimal mark for a column of numbers that all read both ways, as 1.234 does."""
    shown = marks_shown(cell for row in layout.body[:_SAMPLE_ROWS] for cell in row.cells)
    if len(shown) == 1:
        return shown.pop()
    # Three decimals are common, but not where other numbers have none, or semicolons separate.
    decimals = all(re.fullmatch(r"[^,]*\.\d{3}\D*", str(cell)) for cell in cells)
    return "." if decimals and separator != ";" and not shown else None


def _suspicions(values: FloatArray, name: str) -> list[str]:
    notes = []
    if len(values) > 5 and values[-1] and math.isclose(values[-1], values[:-1].sum(), rel_tol=1e-6):
        notes.append(f"the last value of {quoted(name)} is the sum of the others: is it a total?")
    for code in (-99, -999, -9999):
        if code in values and values[values != code].min(initial=0) > code / 10:
            notes.append(
                f"{quoted(name)} holds {code}; if that means missing, add --missing={code}"
            )
    return notes
