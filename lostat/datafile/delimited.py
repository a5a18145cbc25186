"""Text as rows of cells: its encoding, and its separator."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO

import numpy as np

from lostat.core.errors import UsageError
from lostat.datafile.rows import ONE_COLUMN, SPACES, Cell, Hints, Sheet, gather, quoted
from lostat.datafile.spelling import fold, is_missing, is_number

_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LEGACY = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5", "macroman")
_SAMPLE_LINES = 2000
_UNSEEN = re.compile("\ufeff|\u200b|\u200e|\u200f".encode())


def survey(file: IO[bytes], hints: Hints) -> tuple[str, int, list[str]]:
    """Return the encoding, the number of lines, and a note if labels rest on a guess."""
    start = file.read(100_000)
    encoding = hints.encoding
    encoding = encoding or next((x for bom, x in _MARKED.items() if start.startswith(bom)), None)
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if encoding is None and start[offset:2000:2].count(0) > max(1, len(start[:2000]) / 4):
            encoding = name
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise UsageError(f"there is no text encoding named {encoding!r}") from None
    lines, decodes = _count_lines(file, encoding or "utf-8", hints)
    if decodes:
        return encoding or "utf-8", lines, []
    if encoding is not None:
        raise UsageError(f"row {lines + 1:,} is not {encoding} text; give --encoding")
    # These agree on digits and signs, so a wrong guess shows only in names.
    for name in (*_LEGACY, "latin-1"):
        text = fold(start.decode(name, "replace"))
        if name == "latin-1" or all(x.isascii() or fold(x) in text for x in hints.columns):
            lines, decodes = _count_lines(file, name, hints)
            if decodes:
                break
    note = f"it is not UTF-8, and was read as {name}; if labels look wrong, give --encoding"
    return name, lines, [note] * hints.labelled


def _count_lines(file: IO[bytes], encoding: str, hints: Hints) -> tuple[int, bool]:
    """Count up to the first byte that is not in this encoding, and tell whether there is none."""
    file.seek(0)
    decoder, lines = codecs.getincrementaldecoder(encoding)(), 0
    while True:
        piece = file.read(2**20)
        try:
            if not (
                encoding == "utf-8" and piece and piece.isascii() and not decoder.getstate()[0]
            ):
                decoder.decode(piece, final=not piece)
        except UnicodeError as error:
            return lines + piece.count(b"\n", 0, getattr(error, "start", 0)), False
        if not piece:
            return lines, True
        lines += occurrences(piece, "\n") or piece.count(b"\r")
        hints.limits.check(lines, 0)


def occurrences(content: bytes, character: str) -> int:
    """Count an ASCII character, several times quicker than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord(character)))


def as_utf8(file: IO[bytes], encoding: str) -> Callable[[int], bytes]:
    """Return a function that reads so many characters or bytes, and on to the end of the line.

    A line ends at a line feed, unless the file holds none.
    """
    file.seek(0)
    has_feeds = b"\n" in file.read(2**20)
    file.seek(0)
    if has_feeds and encoding == "utf-8":
        return lambda size: file.read(size) + file.readline()
    text = _Text(file, encoding, newline="\n" if has_feeds else None)
    return lambda size: (text.read(size) + text.readline()).encode()


class _Text(io.TextIOWrapper):
    """The file is its opener's to close."""

    def __del__(self) -> None:
        pass


def cleaned(content: bytes) -> bytes:
    """Give lines of UTF-8 one ending, and take out the marks that no one can see."""
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n")
        content = re.sub(rb"\r+\n|\r", b"\n", content) if b"\r" in content else content
    if not content.isascii():
        content = _UNSEEN.sub(b"", content)
    content = content.rstrip(b"\x1a\0")
    if b"\0" in content:
        raise UsageError("it is not text, Excel, Parquet, Stata or R data")
    return content


def read_sheet(text: str, hints: Hints) -> Sheet:
    if re.match(r'\s*(<\?xml|<!doctype|<html|<table|\{\s*"|\[\s*[\[{\d"-])', text, re.I):
        raise UsageError("it looks like JSON, XML or HTML; save it as CSV, Excel or Parquet")
    separator = hints.separator
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*\n', text, re.I):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = separator or _find_separator(text, hints)
    rows = gather(split(text, separator, marks_gaps='\n""\n' in text), hints.limits)
    return Sheet(rows, separator=separator, opens_quoted=not re.search(r'(?m)^[^"\n]', text))


def split(
    text: str, separator: str, start: int = 1, *, marks_gaps: bool = False
) -> Iterator[tuple[int, list[Cell]]]:
    """With `marks_gaps`, a line of two quotes is a missing value, as pandas writes one."""
    lines: Iterator[str] = io.StringIO(text)
    if separator == SPACES:
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    # Spaces after a closing quote are harmless, and would end a strict reading.
    lines = (re.sub(r'" +(?=[,;\t|]|$)', '"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    number = start
    try:
        for cells in reader:
            yield number, ["NA"] if marks_gaps and cells == [""] else [x.strip() for x in cells]
            number = reader.line_num + start
    except csv.Error as error:
        raise UsageError(f"row {number:,} has a stray or unclosed quote ({error})") from None


def _sample(text: str, separator: str) -> list[list[Cell]]:
    """One stray quote is passed over here. Reading the whole file reports it."""
    rows: list[list[Cell]] = []
    for _ in range(2):
        with suppress(UsageError):
            for _, cells in itertools.islice(split(text, separator), _SAMPLE_LINES):
                rows.append(cells)
            break
        text = text.split("\n", len(rows) + 1)[-1]
    return rows


def _find_separator(text: str, hints: Hints) -> str:
    """Take the separator that sets a number apart in the most rows."""
    samples = {x: _sample(text, x) for x in ("\t", ";", "|", ",", SPACES, ONE_COLUMN)}
    scores = {
        separator: sum(len(row) > 1 and any(map(is_number, row)) for row in rows)
        for separator, rows in samples.items()
    }
    best = max(scores, key=scores.__getitem__)
    whole = [row[0] for row in samples[ONE_COLUMN] if row and not is_missing(row[0])]
    alone = sum(map(is_number, whole))
    if alone and 2 * alone > scores[best] and best in (",", SPACES) and scores[best]:
        return _one_column_or(best, text, whole, hints)
    if not alone and not scores[best]:  # with no number to go by, the names may tell
        wanted = set(map(fold, hints.columns))
        named = (x for x, rows in samples.items() if rows and wanted & set(map(fold, rows[0])))
        return ONE_COLUMN if whole and fold(whole[0]) in wanted else next(named, ONE_COLUMN)
    if alone > scores[best] or not scores[best]:
        return ONE_COLUMN
    if best == ",":  # as in `1,5 2,5`
        spaced = [row for row in samples[SPACES] if len(row) > 1 and all(map(is_number, row))]
        return SPACES if len(spaced) >= scores[","] else ","
    return best


def _one_column_or(separator: str, text: str, lines: list[Cell], hints: Hints) -> str:
    """Decide whether lines such as `1,5` or `1 500` hold one number or two."""
    start = next(i for i, line in enumerate(lines) if is_number(line))
    numbers = [str(line) for line in lines[start:] if is_number(line)]
    parted = [line for line in numbers if separator in line]
    names = {fold(name) for name in hints.columns}
    if len(names) > 1 and parted:
        return separator
    if not parted or (hints.decimal == "," and separator == ","):
        return ONE_COLUMN
    above = [row for row in _sample(text, separator) if row]
    above = list(itertools.takewhile(lambda row: not any(map(is_number, row)), above))
    if start and names == {fold(lines[start - 1])}:
        return ONE_COLUMN
    if above and len(above[-1]) == len(parted[0].split(separator)):
        return separator
    # A whole number of a second column would not start with a zero.
    if re.search(rf"{separator}0\d", "\n".join(parted)) or (above and len(above[-1]) == 1):
        return ONE_COLUMN
    row = text.count("\n", 0, text.find(parted[0])) + 1
    raise UsageError(
        f"row {row:,} holds {quoted(parted[0])}, which is ambiguous: one number or several? Give "
        f"--separator none, or --separator {separator!r}"
    )
