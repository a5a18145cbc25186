"""A table of results read by column, with each value checked against what its role allows."""

from dataclasses import dataclass, replace

import numpy as np

from lostat.core.errors import UsageError
from lostat.datafile.columns import fill, suspicions
from lostat.datafile.rows import Hints, Table, quoted
from lostat.datafile.spelling import fold, is_missing, is_number, marks_shown, spelt
from lostat.datafile.values import Labels, Numbers
from lostat.importing.levels import ABSENT, Levels, as_levels, unguarded
from lostat.importing.roles import RESULTS, Roles, sample_of


@dataclass(frozen=True)
class Read:
    """The columns that were read, as labels or values, under their names in the cube."""

    rows: np.ndarray  # as an editor or a spreadsheet numbers them
    labels: dict[str, Levels]
    values: dict[str, np.ndarray]  # numbers, or else strings
    notes: list[str]


def read(table: Table, roles: Roles, hints: Hints) -> Read:
    """Read and check each column that has a role."""
    positions = roles.fixed | roles.factors | roles.settings | roles.keys
    labelled = {*roles.factors, *roles.settings, "method", "estimand", "status"}
    columns: dict[str, Numbers | Labels] = {}
    if roles.exact and table.separator == ",":
        hints = replace(hints, decimal=hints.decimal or ".")  # whatever its strings look like
    for name, position in positions.items():
        sample, shown = (
            sample_of(table, position),
            table.names[position] or f"column {position + 1}",
        )
        numeric = bool(sample) and all(is_number(x) or _is_word(x) for x in sample)
        fixed = name in (*RESULTS, "truth", "warned", "is_null")
        is_exact = position in roles.exact
        is_numbers = name not in labelled and (fixed or (numeric and not is_exact))
        columns[name] = Numbers(shown, hints) if is_numbers else Labels(shown, exact=is_exact)
    rows = fill(table, [(positions[name], column) for name, column in columns.items()])
    if not len(rows):
        raise UsageError("it holds no results")
    found = Read(rows, {}, {}, [*table.notes, *roles.notes])
    marks = marks_shown(cell for row in table.sample[:200] for cell in row.cells)
    mark = hints.decimal or ("," if marks == {","} else ".")
    for name, column in columns.items():
        shown = table.names[positions[name]]
        if isinstance(column, Numbers):
            found.values[name] = column.finish(table)
            if column.unit == "%":
                found.notes.append(f"read the percentages in {quoted(shown)} as fractions")
        elif positions[name] in roles.exact:
            codes, cells = column.finish()
            texts = [unguarded(str(x)) if table.separator else str(x) for x in cells]
            if name in roles.keys:
                found.values[name] = np.array(texts, dtype=object)[codes]
            else:
                found.labels[name] = Levels(codes, texts, is_exact=True).renamed(texts)
                if name == "method" and "" in texts:
                    raise UsageError(
                        f"row {rows[np.argmax(codes == texts.index(''))]:,} has no method"
                    )
        elif name in roles.keys:
            found.values[name] = _extra_result_column(column, shown, table, hints, rows)
        else:
            as_text = name in ("method", "status", "replication")
            found.labels[name] = levels = as_levels(*column.finish(), mark, as_text=as_text)
            if ABSENT in levels.labels and name not in roles.settings:
                lacking = levels.codes == levels.labels.index(ABSENT)
                row = rows[np.argmax(lacking)]
                if name not in roles.factors:
                    raise UsageError(f"row {row:,} has no {name} in {quoted(shown)}")
                found.notes.append(
                    f"row {row:,} has no {name}; such rows have the level {ABSENT} "
                    f"({lacking.sum():,} of {len(rows):,})"
                )
    for name, levels in found.labels.items():
        if name != "replication" and not levels.is_exact:
            found.notes.extend(_doubtful_labels(name, levels, rows))
    _check(found, {name: table.names[position] for name, position in positions.items()})
    return _with_empty_rows(found, table.empty)


def _with_empty_rows(found: Read, empty: list[int]) -> Read:
    """Insert the table's empty rows as NaN results, which count as failures.

    If the table has a column of labels, such as a factor, method or replication, an empty row
    belongs nowhere, and is skipped with a note.
    """
    if found.labels or "replication" in found.values:
        if empty:
            more = f" and {len(empty) - 1:,} more" * (len(empty) > 1)
            found.notes.append(f"skipped row {empty[0]:,}{more}, with neither labels nor results")
        return found
    rows = np.insert(found.rows, places := np.searchsorted(found.rows, empty), empty)
    if blank := int(rows[-1] - rows[0]) + 1 - len(rows):
        found.notes.append(f"passed over {blank:,} blank or other lines, which are not failures")
    values = {key: np.insert(x, places, np.nan) for key, x in found.values.items()}
    return replace(found, rows=rows, values=values)


def _doubtful_labels(name: str, levels: Levels, rows: np.ndarray) -> list[str]:
    """Return a note on a likely typo: two spellings of one level, or a word among numbers."""

    def place(label: str) -> str:
        row = rows[np.argmax(levels.codes == levels.labels.index(label))]
        return f"row {row:,} has the {name} {quoted(label)}"

    if levels.kind != "str":
        return []
    first: dict[str | float, str] = {}
    for label in levels.labels:
        if (other := first.setdefault(_likeness(label), label)) != label:
            return [f"{place(label)}, which was kept apart from {quoted(other)}"]
    texts = [label for label in levels.labels if label != ABSENT and not is_number(label)]
    if texts and 2 * len(texts) < len(levels.labels):
        return [f"{place(texts[0])}, among numbers; all its levels were taken for text"]
    return []


def _likeness(label: str) -> str | float:
    """Reduce a label to what it shares with its other spellings."""
    ways = spelt(label)
    return ways.dot if ways and ways.dot is not None else fold(label).rstrip(".")


def _is_word(cell: str | float) -> bool:
    """Tell whether a cell is a word that stands for a number: inf, true or false."""
    return fold(cell).lstrip("+-") in ("inf", "true", "false")


def _extra_result_column(
    column: Labels, name: str, table: Table, hints: Hints, rows: np.ndarray
) -> np.ndarray:
    """Return an extra result column: as floats if all are numbers or missing, else as strings."""
    codes, cells = column.finish()
    if all(is_number(cell) or is_missing(cell) for cell in cells):
        numbers = Numbers(name, hints)
        numbers.add(rows[np.unique(codes, return_index=True)[1]], cells)
        return numbers.finish(table)[codes]
    return np.array([unguarded(str(cell)) for cell in cells], dtype=object)[codes]


def _check(found: Read, names: dict[str, str]) -> None:
    """Refuse impossible values, and add a note for doubtful ones."""
    values = found.values

    def first(name: str, wrong: np.ndarray) -> str:
        """Say which row is the first that is `wrong`, and what it holds."""
        at = wrong.argmax()
        return f"row {found.rows[at]:,} of {quoted(names[name])} holds {values[name][at]:.6g}"

    if "replication" in values and (wrong := ~np.isfinite(values["replication"])).any():
        row = found.rows[wrong.argmax()]
        raise UsageError(f"row {row:,} has no replication in {quoted(names['replication'])}")
    if len(levels := np.unique(values.get("confidence_level", ()))) > 1:
        raise UsageError(
            f"its rows have the confidence levels {levels[0]:g} and {levels[1]:g}; "
            "give that column to --factors, with the others"
        )
    for name in ("standard_error", "pvalue"):
        if name in values and (wrong := values[name] < 0).any():
            raise UsageError(
                f"{first(name, wrong)}, but a {name} cannot be negative; "
                "if it marks a missing value, give it to --missing"
            )
    if "pvalue" in values and (wrong := values["pvalue"] > 1).any():
        found.notes.append(f"{first('pvalue', wrong)}, a p-value over 1")
    if {"low", "high"} <= set(values) and (wrong := values["low"] > values["high"]).any():
        if wrong.sum() > (values["low"] <= values["high"]).sum():
            raise UsageError("most low limits lie above the high ones; are the columns swapped?")
        row = found.rows[wrong.argmax()]
        found.notes.append(
            f"in {wrong.sum():,} rows, first row {row:,}, the low limit lies above the high one; "
            "such a set is empty, and so a miss"
        )
    for name in ("estimate", "low", "high"):
        found.notes.extend(suspicions(values[name], names[name]) if name in values else ())
