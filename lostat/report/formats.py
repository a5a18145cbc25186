"""A table's text, laid out for a terminal, Markdown or HTML; and its numbers as files."""

import csv
import io
import itertools
import json
import math
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pandas as pd

from lostat.report.escaping import (
    for_html,
    for_markdown,
    for_spreadsheet,
    for_terminal,
    joined,
)
from lostat.report.nominal import CONSERVATIVE, LIBERAL

DERIVED_MARK = "‡"


class Entry(NamedTuple):
    """One number of a table, already rounded."""

    value: str = ""
    error: str = ""
    mark: str = ""
    behind: str = ""  # the number of replications, if some lack it
    derived: bool = False

    @property
    def brackets(self) -> str:
        """The error and the count, as they follow the value."""
        return f" ({self.error})" * bool(self.error) + f" [{self.behind}]" * bool(self.behind)

    @property
    def signs(self) -> str:
        """The marks that follow the value."""
        return self.mark + DERIVED_MARK * self.derived


@dataclass(frozen=True)
class Grid:
    """Rows named by labels on the left, and columns named by paths of equal length on top."""

    stub: list[str]
    headings: list[tuple[str, ...]]
    rows: Sequence[tuple[tuple[str, ...], list[Entry]]]
    title: str = ""
    notes: list[str] = field(default_factory=list)
    caption: str = ""
    label: str = ""
    ranked: bool = False  # whether the rows are in order of their values, and so in no groups

    def header(self) -> Iterator[tuple[list[str], list[tuple[str, int]]]]:
        """Yield each header line as (headings of the row labels, [(heading, columns spanned)])."""
        depth = max(map(len, self.headings))
        for line in range(1, depth + 1):
            groups = itertools.groupby(path[:line] for path in self.headings)
            stub = self.stub if line == depth else [""] * len(self.stub)
            yield stub, [(path[-1], len(list(same))) for path, same in groups]

    def starts_group(self, row: int) -> bool:
        """Tell whether the outermost label changes here, in a table that has inner ones."""
        nested = len(self.stub) > 1 and not self.ranked
        return nested and row > 0 and self.rows[row][0][0] != self.rows[row - 1][0][0]

    def fresh(self, row: int) -> list[str]:
        """Return a row's labels, with blanks for those that repeat the row above."""
        labels, above = self.rows[row][0], self.rows[row - 1][0] if row and not self.ranked else ()
        return ["" if labels[: i + 1] == above[: i + 1] else x for i, x in enumerate(labels)]

    def first(self, most: int) -> "Grid":
        """Return at most so many rows, with a note if some are left out."""
        if len(self.rows) <= most:
            return self
        note = f"These are the first {most:,} of {len(self.rows):,} rows."
        return replace(self, rows=self.rows[:most], notes=[note, *self.notes])


def as_text(grid: Grid) -> str:
    """Lay out a table for a terminal. Every row repeats its labels, so that `grep` works."""
    stubs = [[for_terminal(x) for x in labels] for labels, _ in grid.rows]
    columns = []
    for i in range(len(grid.headings)):
        entries = [row[i] for _, row in grid.rows]
        parts = [(x.value or "–", x.brackets + x.signs) for x in entries]
        left, right = (max((_width(part[j]) for part in parts), default=0) for j in (0, 1))
        columns.append([_pad(a, left, ">") + _pad(b, right) for a, b in parts])
    widths = [max(map(_width, column), default=0) for column in columns]
    header = [
        ([*map(for_terminal, stub)], [(for_terminal(text), span) for text, span in line])
        for stub, line in grid.header()
    ]
    for _, line in reversed(header):
        for (text, span), end in zip(line, itertools.accumulate(x[1] for x in line), strict=True):
            widths[end - 1] += max(_width(text) - sum(widths[end - span : end]) - 2 * span + 2, 0)
    stub_widths = [max(map(_width, column)) for column in zip(header[-1][0], *stubs, strict=True)]

    def whole(stub: list[str], cells: list[str]) -> str:
        return "  ".join([*map(_pad, stub, stub_widths), *cells]).rstrip()

    lines = [for_terminal(grid.title), ""] if grid.title else []
    for stub, line in header:
        ends = itertools.accumulate(span for _, span in line)
        spans = [
            _pad(text, sum(widths[end - span : end]) + 2 * span - 2)
            for (text, span), end in zip(line, ends, strict=True)
        ]
        lines.append(whole(stub, spans))
    lines.append("  ".join("-" * width for width in stub_widths + widths))
    for i, stub in enumerate(stubs):
        lines.append(whole(stub, [_pad(c[i], w) for c, w in zip(columns, widths, strict=True)]))
    notes = [textwrap.fill(for_terminal(note), 100) for note in grid.notes]
    return "\n".join([*lines, *([""] if notes else []), *notes]) + "\n"


def as_markdown(grid: Grid) -> str:
    def line(cells: list[str]) -> str:
        return f"| {' | '.join(map(for_markdown, cells))} |"

    lines = [line([*grid.stub, *(joined(", ", filter(None, path)) for path in grid.headings)])]
    lines.append("|" + " :-- |" * len(grid.stub) + " --: |" * len(grid.headings))
    for labels, entries in grid.rows:
        lines.append(line([*labels, *((x.value or "–") + x.brackets + x.signs for x in entries)]))
    lines += ["", f"Table: {for_markdown(grid.caption)}"] * bool(grid.caption)
    return "\n".join([*lines, *(["", for_markdown(" ".join(grid.notes))] * bool(grid.notes)), ""])


def as_html(grid: Grid) -> str:
    anchor = f' id="{for_html(grid.label)}"' * bool(grid.label)
    lines = [f'<table class="lostat"{anchor}>']
    if grid.caption:
        lines.append(f"<caption>{for_html(grid.caption)}</caption>")
    lines.append("<thead>")
    for stub, line in grid.header():
        cells = [f'<th class="label">{for_html(name)}</th>' for name in stub]
        for text, span in line:
            spanning = f' colspan="{span}" class="span"' if span > 1 else ""
            cells.append(f"<th{spanning}>{for_html(text)}</th>")
        lines.append(f"<tr>{''.join(cells)}</tr>")
    lines.append("</thead><tbody>")
    for i, (_, entries) in enumerate(grid.rows):
        cells = [
            f'<th class="label{" long" * (len(label) > 30)}">{label}</th>'
            for label in map(for_html, grid.fresh(i))
        ]
        for x in entries:
            error = f"<small>{for_html(x.brackets)}</small>" if x.brackets else ""
            kind = {LIBERAL: ' class="liberal"', CONSERVATIVE: ' class="conservative"'}
            mark = f"<sup>{for_html(x.signs)}</sup>" if x.error or x.signs else ""
            cells.append(f"<td{kind.get(x.mark, '')}>{for_html(x.value) or '–'}{error}{mark}</td>")
        group = ' class="group"' if grid.starts_group(i) else ""
        lines.append(f"<tr{group}>{''.join(cells)}</tr>")
    lines.append("</tbody></table>")
    if grid.notes:
        lines.append(f'<p class="notes">{for_html(" ".join(grid.notes))}</p>')
    return "\n".join(lines) + "\n"


def as_csv(frame: pd.DataFrame, *, header: bool = True) -> str:
    """Write a frame as CSV. Numbers keep every digit, and a missing one is an empty field."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return for_spreadsheet(value)
        return "" if pd.isna(value) else value

    text = io.StringIO()
    rows = frame.itertuples(index=False, name=None)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(map(cell, row) for row in itertools.chain([frame.columns] * header, rows))
    return text.getvalue()


def as_json(frame: pd.DataFrame) -> str:
    """Write a frame as a JSON list, with an object for each row."""
    rows = (json.dumps(json_ready(row), allow_nan=False) for row in frame.to_dict("records"))
    return "[\n" + ",\n".join(rows) + "\n]\n"


def json_ready(value: Any) -> Any:
    """Replace what JSON lacks: NaN by None, and infinity by the text "Infinity"."""
    if isinstance(value, dict):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def _width(text: str) -> int:
    """Return the number of a terminal's columns that a text takes."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def _pad(text: str, width: int, side: str = "<") -> str:
    spaces = " " * (width - _width(text))
    return text + spaces if side == "<" else spaces + text
