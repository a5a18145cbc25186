"""A text file as a table, a block of lines at a time.

The first lines give the layout, and the last may hold totals, so both are read cell by cell. Arrow
parses the blocks between them by column. A block with anything irregular is read cell by cell too.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import IO

import numpy as np

from lostat.datafile import delimited
from lostat.datafile.layout import Layout, find_layout, whole_table
from lostat.datafile.rows import SPACES, USUAL_GAPS, Batch, Forms, Hints, Row, Table, gather

HEAD_SIZE, BLOCK_SIZE = 2**14, 2**22
_HEAD_LINES, _TAIL_LINES, _LONGEST_CELL_LINES = 100, 50, 1000


def read_text(file: IO[bytes], hints: Hints) -> Table:
    """Open a text file as a table: whole if it is short, and else a block at a time."""
    encoding, lines, notes = delimited.survey(file, hints)
    hints.limits.check(lines, 0)
    blocks = _blocks(delimited.as_utf8(file, encoding), hints)
    head, following = next(blocks, b"").decode(), next(blocks, b"")
    if len(following) < HEAD_SIZE:
        text = head + b"".join([following, *blocks]).decode()
        table = whole_table(delimited.read_sheet(text, hints), hints)
        table.notes.extend(notes)
        return table
    sheet = delimited.read_sheet(head, hints)
    layout, empty = find_layout(sheet, hints), sheet.empty
    hints.limits.check(lines, lines * len(layout.names))
    layout.notes.extend(notes)

    def batches(wanted: Sequence[int], forms: Forms) -> Iterator[Batch]:
        rest = itertools.chain([following], blocks)
        yield from _batches(head, rest, layout, wanted, forms, hints, empty)
        empty[:] = layout.among_data(empty)

    return Table(
        layout.names, layout.first, batches, layout.notes, layout.separator, empty, sheet.texts
    )


def _blocks(read: Callable[[int], bytes], hints: Hints) -> Iterator[bytes]:
    """Yield whole lines, and never cut a quoted cell."""
    lines = iter(lambda: read(0), b"")
    block = b"".join(itertools.islice(lines, _HEAD_LINES + (hints.header or 0)))
    block += read(max(HEAD_SIZE - len(block), 0))
    while block:
        parts, quotes = [block], delimited.occurrences(block, '"') if b'"' in block else 0
        while quotes % 2 and len(parts) < _LONGEST_CELL_LINES:
            parts.append(read(0))
            quotes += parts[-1].count(b'"')
        yield delimited.cleaned(b"".join(parts))
        block = read(BLOCK_SIZE)


def _batches(
    head: str,
    blocks: Iterator[bytes],
    layout: Layout,
    wanted: Sequence[int],
    forms: Forms,
    hints: Hints,
    empty: list[int],
) -> Iterator[Batch]:
    """Yield the wanted columns of each block, parsed by Arrow where the block is regular."""
    separator = layout.separator or ""
    widths = Counter(len(row.cells) for row in layout.first)
    width = max(widths, key=widths.__getitem__, default=0)
    header = head.split("\n")[layout.header.number - 1] if layout.header else ""

    def by_cell(text: str, start: int) -> list[Row]:
        """Parse a block in Python, without its comments, and add its empty rows to `empty`."""
        rows = delimited.split(text, separator, start, marks_gaps='\n""\n' in text)
        filled, numbers = gather(rows, hints.limits)
        empty.extend(numbers)
        return layout.margins.without_comments(filled)

    yield Batch.of(layout.checked(layout.first), wanted)
    start = head.count("\n") + 1
    for block, last in _with_tail(blocks, _TAIL_LINES + (hints.footer or 0)):
        batch, count = None, delimited.occurrences(block, "\n")
        if not last and _is_regular(block, separator, header, hints):
            rows = np.arange(start, start + count)
            batch = _by_column(block, rows, width, layout, wanted, forms())
            if batch is None and {"number", "whole"} & set(forms()):
                batch = _by_column(block, rows, width, layout, wanted, ["text"] * len(wanted))
        if batch is None:
            found = by_cell(block.decode(), start)
            found = layout.margins.without_footer(found) if last else found
            batch = Batch.of(layout.checked(found), wanted)
        yield batch
        start += count
    layout.notes.extend(layout.margins.notes())


def _with_tail(blocks: Iterator[bytes], lines: int) -> Iterator[tuple[bytes, bool]]:
    """Yield (block, is last). About the last `lines` lines are split off as the last block."""
    held = next(blocks)
    for block in blocks:
        if len(block) < BLOCK_SIZE // 2:
            held += block
        else:
            yield held, False
            held = block
    cut = len(held.rstrip(b"\n,;\t "))
    for _ in range(lines):
        cut = max(held.rfind(b"\n", 0, cut), 0)
    if cut and held.count(b'"', cut) % 2 == 0:
        yield held[: cut + 1], False
        held = held[cut + 1 :]
    yield held, True


def _is_regular(block: bytes, separator: str, header: str, hints: Hints) -> bool:
    """Tell whether a block is free of what Arrow would read in another way than we do."""
    if b"#" in block or (header and _holds(block, header.encode())) or not separator.isascii():
        return False
    if not hints.labelled and b"total" in block.lower():
        return False
    if separator == SPACES:
        return not any(odd in block for odd in (b"  ", b"\t", b"\n ", b" \n"))
    return b" " not in block or not (f'{separator} "'.encode() in block or b'" ' in block)


def _holds(block: bytes, line: bytes) -> bool:
    """Tell whether a block contains a line.

    It first looks for each byte alone, which is many times quicker and mostly settles it.
    """
    return all(byte in block for byte in set(line)) and line in block


def _by_column(
    content: bytes,
    rows: np.ndarray,
    width: int,
    layout: Layout,
    wanted: Sequence[int],
    forms: Sequence[str],
) -> Batch | None:
    """Parse a block's wanted columns with Arrow; None if it must be read cell by cell."""
    import pyarrow as pa
    from pyarrow import compute, csv

    if width < len(layout.names):
        return None
    types = {"text": pa.string(), "number": pa.float64(), "whole": pa.int64()}
    types["label"] = pa.dictionary(pa.int32(), pa.string())
    names = [str(i) for i in range(width)]
    spare = names[len(layout.names) :]
    kept = {names[i]: types[form] for i, form in zip(wanted, forms, strict=True)}
    twice = [names[i] for i in wanted if wanted.count(i) > 1]  # as labels, and as numbers
    kept |= dict.fromkeys([*twice, *spare], pa.string())
    converting = {"column_types": kept, "null_values": USUAL_GAPS, "check_utf8": False}
    try:
        table = csv.read_csv(
            pa.py_buffer(content),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
            csv.ParseOptions(delimiter=layout.separator),
            csv.ConvertOptions(include_columns=list(kept), **converting),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != len(rows):  # Arrow has passed over the empty lines
        ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))
        rows = rows[np.diff(ends, prepend=-1) > 1]
    if len(table) != len(rows) or not len(rows) or table.column(0).num_chunks > 1:
        return None
    if any(compute.max(compute.binary_length(table[name])).as_py() for name in spare):
        return None
    columns = [table[names[i]].chunk(0) for i in wanted]
    numbers = [column for column in columns if column.type == types["number"]]
    if any(compute.is_finite(x).false_count for x in numbers):
        return None  # whether an infinity may stand is for its text to decide
    if not any(column.null_count == 0 for column in numbers):
        blank = f"\n{(layout.separator or '') * (width - 1)}\n".encode()
        if blank in content or content.startswith(blank[1:]):
            return None  # a row of separators alone goes in `empty`
    return Batch(rows, columns)
