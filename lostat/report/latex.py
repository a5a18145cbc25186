"""A table as LaTeX that needs only booktabs, and that fits the page of a plain article."""

import itertools
import re
import textwrap
from collections.abc import Iterator
from dataclasses import replace

from lostat.report.escaping import for_latex, for_terminal, seen_length
from lostat.report.formats import DERIVED_MARK, Entry, Grid
from lostat.report.nominal import CONSERVATIVE, LIBERAL

_MARKS = {LIBERAL: "*", CONSERVATIVE: r"\dagger", DERIVED_MARK: r"\ddagger"}
# In points, for the article class at 10 pt.
_PAGE_WIDTH, _PAGE_HEIGHT, _LETTER, _DIGIT, _GAP = 345, 530, 4.9, 4.4, 10
_CLOSER = r"\setlength{\tabcolsep}{5pt}"  # half of _GAP, and 1 pt less than is usual
_SIZES = {"": 1.0, r"\small": 0.93, r"\footnotesize": 0.86}


def as_latex(grid: Grid) -> str:
    """Write a table as LaTeX: a tabular, or floats if it has a caption or a label."""
    size = next((x for x in _SIZES if _width(grid, _SIZES[x]) <= _PAGE_WIDTH), r"\footnotesize")
    if not grid.caption and not grid.label:
        return _bare(grid, size)
    caption, floats = for_latex(grid.caption or grid.title), []
    for number, parts in enumerate(_pages(grid, _SIZES[size])):
        lines = [r"\begin{table}[htbp]", rf"\centering{size}{_CLOSER}"]
        if number:
            lines.append(rf"\addtocounter{{table}}{{-1}}\caption[]{{{caption} (continued)}}")
        else:
            lines.append(rf"\caption{{{caption}}}" + rf"\label{{{grid.label}}}" * bool(grid.label))
        lines.append(
            "\\smallskip\n" + "\\par\\medskip\n".join(map(_tabular, parts)) + r"\end{table}"
        )
        floats.append("\n".join(lines) + "\n")
    return "".join(floats)


def _bare(grid: Grid, size: str) -> str:
    """Return one tabular with no float. A table that is too wide is stacked in parts inside it."""
    if _width(grid, 1) + 2 * (len(grid.stub) + len(grid.headings)) <= _PAGE_WIDTH:
        return _tabular(grid)
    parts = _with_notes(list(_across(grid, _SIZES[size])), grid)
    stacked = "\\tabularnewline\\addlinespace[8pt]\n".join(
        f"{size}{_CLOSER}%\n{_tabular(part)}" for part in parts
    )
    return f"\\begin{{tabular}}{{@{{}}l@{{}}}}\n{stacked}\\end{{tabular}}\n"


def _tabular(grid: Grid) -> str:
    """Write one tabular, with its notes."""
    count = len(grid.stub) + len(grid.headings)
    lines = [rf"\begin{{tabular}}{{{'l' * len(grid.stub)}{'r' * len(grid.headings)}}}", r"\toprule"]
    header = list(grid.header())
    for stub, line in header:
        last = line is header[-1][1]
        cells, rules, start = [for_latex(name) for name in stub], [], len(stub) + 1
        for text, span in line:
            cells.append(rf"\multicolumn{{{span}}}{{c}}{{{for_latex(text)}}}")
            if text and not last:
                rules.append(rf"\cmidrule(lr){{{start}-{start + span - 1}}}")
            start += span
        lines += [" & ".join(cells) + r" \\", *([" ".join(rules)] if rules else [])]
    lines.append(r"\midrule")
    for i, (_, entries) in enumerate(grid.rows):
        lines += [r"\addlinespace"] * grid.starts_group(i)
        lines.append(" & ".join([*map(for_latex, grid.fresh(i)), *map(_entry, entries)]) + r" \\")
    lines.append(r"\bottomrule" + r"\addlinespace[2pt]" * bool(grid.notes))
    # As rows, so that the notes go wherever the tabular is put.
    for text in _note_lines(grid):
        note = rf"\footnotesize {for_latex(text)}"
        lines.append(rf"\multicolumn{{{count}}}{{l}}{{{note}}}\tabularnewline")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _entry(entry: Entry) -> str:
    """Write one number, with its error and marks."""
    text = _number(entry.value) + (f" ({_number(entry.error)})" if entry.error else "")
    text += f" {{[}}{entry.behind}{{]}}" * bool(entry.behind)
    signs = "".join(_MARKS[sign] for sign in entry.signs)
    return text + rf"\rlap{{$^{{{signs}}}$}}" * bool(signs)


def _number(text: str) -> str:
    """Write a rounded number, with a proper minus sign, exponent or infinity."""
    mantissa, _, exponent = text.partition("e")
    if exponent and mantissa[-1:].isdigit():
        return rf"${mantissa}\times10^{{{int(exponent)}}}$"
    return {"": "--", "inf": r"$\infty$"}.get(text) or for_latex(text)


def _note_lines(grid: Grid) -> list[str]:
    """Wrap the notes to the table's width."""
    letters = min(_width(grid, 0.86), _PAGE_WIDTH) / (0.86 * _LETTER)
    text = re.sub(r"(?<!\S)([*†‡]) ", "\\1\0", for_terminal(" ".join(grid.notes)))
    lines = textwrap.wrap(text, max(int(letters) - 2, 40))  # a sign stays with its meaning
    return [line.replace("\0", " ") for line in lines]


def _width(grid: Grid, scale: float) -> float:
    """Estimate the width of a tabular."""
    stubs = zip(grid.stub, *(labels for labels, _ in grid.rows), strict=True)
    widths = [_LETTER * max(map(seen_length, column)) for column in stubs]
    for i in range(len(grid.headings)):
        texts = (row[i].value + row[i].brackets for _, row in grid.rows)
        widths.append(_DIGIT * max((len(x) + 2 * ("e" in x) for x in texts), default=0))
    widths = [scale * width + _GAP for width in widths]
    for _, line in reversed(list(grid.header())):
        ends = itertools.accumulate((span for _, span in line), initial=len(grid.stub))
        for (text, _), (start, end) in zip(line, itertools.pairwise(ends), strict=True):
            needed = scale * _LETTER * seen_length(text) + _GAP
            widths[end - 1] += max(needed - sum(widths[start:end]), 0)
    return sum(widths)


def _pages(grid: Grid, scale: float) -> Iterator[list[Grid]]:
    """Cut the columns into tabulars that fit across, and fill pages with them."""
    leading = 12 * scale
    room = _PAGE_HEIGHT - leading * (len(_note_lines(grid)) + 3 + len(grid.caption) // 60)
    page: list[Grid] = []
    left = room
    for part in _across(grid, scale):
        heading = (leading + 5) * max(map(len, part.headings)) + 20
        heights = [leading + 5 * part.starts_group(i) for i in range(len(part.rows))]
        start = 0
        while start < len(heights) or not heights:
            if page and heading + sum(heights[start:]) > left:
                yield _with_notes(page, grid)
                page, left = [], room
            fitting = sum(x <= left - heading for x in itertools.accumulate(heights[start:]))
            stop = start + max(fitting, 1)
            page.append(replace(part, rows=part.rows[start:stop]))
            left, start, heights = left - heading - sum(heights[start:stop]), stop, heights or [0]
    yield _with_notes(page, grid)


def in_parts(grid: Grid, width: float) -> list[Grid]:
    """Cut a table's columns into tables of at most about this width, in points at 10 pt."""
    return _with_notes(list(_across(grid, 1, width)), grid)


def _across(grid: Grid, scale: float, width: float = _PAGE_WIDTH) -> Iterator[Grid]:
    """Yield runs of columns that fit a width, cut between groups of headings if possible."""

    def part(start: int, stop: int) -> Grid:
        rows = [(labels, entries[start:stop]) for labels, entries in grid.rows]
        return replace(grid, headings=grid.headings[start:stop], rows=rows, notes=[])

    start, count = 0, len(grid.headings)
    while start < count:
        stop = start + 1
        while stop < count and _width(part(start, stop + 1), scale) <= width:
            stop += 1
        # Where there is a choice, cut between groups of columns.
        tops = [path[0] for path in grid.headings] + [None]
        stop = max((i for i in range(start + 1, stop + 1) if tops[i] != tops[i - 1]), default=stop)
        yield part(start, stop)
        start = stop


def _with_notes(page: list[Grid], grid: Grid) -> list[Grid]:
    """Put the table's notes under the last of its parts."""
    return [*page[:-1], replace(page[-1], notes=grid.notes)]
