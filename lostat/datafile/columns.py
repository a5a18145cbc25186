"""The columns that the user wants, as numbers, with an account of what was left out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.errors import UsageError, unknown
from lostat.datafile.rows import Batch, Hints, Row, Table, cell_at, quoted
from lostat.datafile.sources import open_table
from lostat.datafile.spelling import fold, is_missing, is_number, resembles_number
from lostat.datafile.values import Labels, Numbers


@dataclass(frozen=True)
class Columns:
    """The numbers that were read, with the rows that they came from and those left out."""

    values: FloatArray  # a row for each row used
    names: list[str]
    rows: list[int]
    missing: list[int]  # the rows that were skipped for a missing value
    notes: list[str]


def read_columns(path: str, hints: Hints) -> Columns:
    """Read the columns in `hints`, or the only column of numbers. `-` is stdin."""
    with open_table(path, hints) as table:
        return _read(table, hints)


def fill(table: Table, columns: Sequence[tuple[int, Numbers | Labels]]) -> np.ndarray:
    """Read the table once into the columns at these positions, and return the rows' numbers."""
    rows = [np.empty(0, dtype=np.int64)]
    positions = [position for position, _ in columns]
    for batch in table.batches(positions, lambda: [column.form for _, column in columns]):
        rows.append(batch.rows)
        for (_, column), cells in zip(columns, batch.columns, strict=True):
            column.add(batch.rows, cells)
    return np.concatenate(rows)


def _read(table: Table, hints: Hints) -> Columns:
    """Read the wanted columns of an open table, and leave out incomplete rows."""
    if not table.sample:
        raise UsageError("it holds no numbers")
    if not hints.columns and len(table.sample) == 1 and len(_numeric(table)) > 1:
        table = _along_row(table)
    chosen = [find_column(name, table.names) for name in hints.columns] or [_only(table)]
    if len(set(chosen)) < len(chosen):
        raise UsageError("one column is named twice in the command")
    names = [table.names[i] or f"column {i + 1}" for i in chosen]
    columns = [Numbers(name, hints) for name in names]
    rows = fill(table, list(zip(chosen, columns, strict=True)))
    values = np.column_stack([column.finish(table) for column in columns])
    notes = list(table.notes)
    for found, column, name in zip(values.T, columns, names, strict=True):
        notes += [f"read the percentages in {quoted(name)} as fractions"] * (column.unit == "%")
        notes += suspicions(found[~np.isnan(found)], name)
    complete = ~np.isnan(values).any(axis=1)
    if not complete.any():
        raise UsageError(f"no row has a number in {' and '.join(map(quoted, names))}")
    if blank := int(np.maximum(np.diff(rows) - 1, 0).sum()):
        notes.append(f"passed over {blank:,} blank or other line{'s' * (blank > 1)} among the data")
    return Columns(
        values[complete], names, rows[complete].tolist(), rows[~complete].tolist(), notes
    )


def _along_row(table: Table) -> Table:
    """Turn a sample that is written along one row into a column."""
    row = table.sample[0]
    body = [Row(row.number, [cell_at(row, i)]) for i in _numeric(table)]
    return replace(
        table,
        names=[""],
        sample=body,
        batches=lambda wanted, _: iter([Batch.of(body, wanted)]),
        notes=[*table.notes, f"read along row {row.number:,}"],
    )


def find_column(wanted: str, names: list[str]) -> int:
    """Return a column's index from its name, exact or else by `fold`, or its number from 1."""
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


def _numeric(table: Table) -> list[int]:
    """Return the columns that look like numbers, even if some of their cells are spoilt."""
    sample, found = table.sample, []
    for index, name in enumerate(table.names):
        cells = [x for row in sample if not is_missing(x := cell_at(row, index))]
        if any(map(is_number, cells)) or 2 * sum(map(resembles_number, cells)) > len(cells):
            labels = [*map(fold, cells)]
            numbered = all(map(str.isdecimal, labels)) and len(set(labels)) == len(sample)
            if index or name or not numbered or not any(table.names):  # else they are row labels
                found.append(index)
    return found


def _only(table: Table) -> int:
    """Return the one column of numbers, or refuse if there are several."""
    found = _numeric(table)
    if len(found) > 1:
        choices = ", ".join(_listed(table.names, found[:20]))
        raise UsageError(f"several columns hold numbers ({choices}); choose one with --column")
    if not found and len(table.names) > 1:
        first = table.sample[0]
        raise UsageError(
            f"no column holds numbers; row {first.number:,} is {quoted(first.cells[0])}…"
        )
    return found[0] if found else 0


def _listed(names: list[str], columns: Sequence[int]) -> list[str]:
    """Name columns for a message, by their number if they have no name."""
    return [quoted(names[i]) if names[i] else str(i + 1) for i in columns]


def suspicions(values: FloatArray, name: str) -> list[str]:
    """Return notes on values that look like a total, or like a missing-value code such as -99."""
    notes = []
    if (
        len(values) > 5
        and np.isfinite(values).all()
        and values[-1]
        and math.isclose(values[-1], values[:-1].sum(), rel_tol=1e-6)
    ):
        notes.append(f"the last value of {quoted(name)} is the sum of the others: is it a total?")
    for code in (-99, -999, -9999):
        if code in values and np.nanmin(values[values != code], initial=0) > code / 10:
            notes.append(
                f"{quoted(name)} holds {code}; if that means missing, add --missing={code}"
            )
    return notes
