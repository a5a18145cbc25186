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
from lostat.core.text import encoding_of
from lostat.datafile.rows import ONE_COLUMN, SPACES, Cell, Hints, Sheet, gather, quoted, trimmed
from lostat.datafile.spelling import fold, is_missing, is_number

_SAMPLE_LINES = 2000
_UNSEEN = re.compile("\ufeff|\u200b|\u200e|\u200f".encode())
_FIELD = re.compile(r'(?:^|,)("(?:[^"]|"")*"|[^,\n]*)')


def survey(file: IO[bytes], hints: Hints) -> tuple[str, int, list[str]]:
    """Return the encoding, the number of lines, and any note that the encoding is a guess."""
    encoding, decoder, lines = hints.encoding, None, 0
    names = [fold(name) for name in hints.columns if not name.isascii()]
    try:
        while piece := _whole_characters(file):
            # The first piece that is not plain ASCII tells the encoding.
            if decoder is None and (encoding or not piece.isascii() or b"\0" in piece):
                encoding = encoding or encoding_of(
                    piece, lambda text: all(name in fold(text[:100_000]) for name in names)
                )
                "".encode(encoding)
                decoder = codecs.getincrementaldecoder(encoding)()
            if decoder is not None:
                decoder.decode(piece)
            lines += occurrences(piece, "\n") or piece.count(b"\r")
            hints.limits.check(lines, 0)
        if decoder is not None:
            decoder.decode(b"", final=True)
    except LookupError:
        raise UsageError(f"there is no text encoding named {encoding!r}") from None
    except UnicodeError as error:
        row = lines + piece.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise UsageError(f"row {row:,} is not {encoding} text; give --encoding") from None
    encoding = encoding or "utf-8"
    note = f"it is not UTF-8, and was read as {encoding}; if labels look wrong, give --encoding"
    is_guess = hints.labelled and not hints.encoding and not encoding.startswith("utf")
    return encoding, lines, [note] * is_guess


def _whole_characters(file: IO[bytes]) -> bytes:
    """Read about a megabyte, ending where no multi-byte character is cut in two."""
    parts = [file.read(2**20)]
    while parts[-1][-1:] >= b"0" and len(parts) < 10_000:
        parts.append(file.read(4))
    return b"".join(parts)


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
    """A text wrapper that leaves the file open, for its opener to close."""

    def __del__(self) -> None:
        pass


def cleaned(content: bytes) -> bytes:
    """Normalize the line endings of UTF-8 and drop invisible characters. Refuse binary data."""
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
    """Split a text into rows of cells, by the separator that is given, declared or found."""
    if re.match(r'\s*(<\?xml|<!doctype|<html|<table|\{\s*"|\[\s*[\[{\d"-])', text, re.I):
        raise UsageError("it looks like JSON, XML or HTML; save it as CSV, Excel or Parquet")
    separator = hints.separator
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*\n', text, re.I):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = separator or _find_separator(text, hints)
    rows, empty = gather(split(text, separator, marks_gaps='\n""\n' in text), hints.limits)
    opens_quoted = not re.search(r'(?m)^[^"\n]', text)
    fields = _FIELD.finditer(text.partition("\n")[2]) if rows and separator == "," else ()
    first = itertools.islice(fields, len(rows[0].cells) if rows else 0)
    texts = {i for i, field in enumerate(first) if field[1].startswith('"')}
    return Sheet(rows, empty, None, separator, opens_quoted, texts)


def split(
    text: str, separator: str, start: int = 1, *, marks_gaps: bool = False
) -> Iterator[tuple[int, list[Cell]]]:
    """Yield each row's number and cells.

    With `marks_gaps`, a line of two quotes is a missing value, as pandas writes one.
    """
    lines: Iterator[str] = io.StringIO(text)
    if separator == SPACES:
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    # Spaces after a closing quote are harmless, and would end a strict reading.
    lines = (re.sub(r'" +(?=[,;\t|]|$)', '"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    number = start
    try:
        for cells in reader:
            yield number, ["NA"] if marks_gaps and cells == [""] else [*map(trimmed, cells)]
            number = reader.line_num + start
    except csv.Error as error:
        raise UsageError(f"row {number:,} has a stray or unclosed quote ({error})") from None


def _sample(text: str, separator: str) -> list[list[Cell]]:
    """Return the cells of the first rows.

    One stray quote is passed over here. Reading the whole file reports it.
    """
    rows: list[list[Cell]] = []
    for _ in range(2):
        with suppress(UsageError):
            for _, cells in itertools.islice(split(text, separator), _SAMPLE_LINES):
                rows.append(cells)
            break
        text = text.split("\n", len(rows) + 1)[-1]
    return rows


def _find_separator(text: str, hints: Hints) -> str:
    """Guess the separator: the one that splits off a number in the most rows, or none."""
    samples = {x: _sample(text, x) for x in ("\t", ";", "|", ",", SPACES, ONE_COLUMN)}
    scores = {
        separator: sum(len(row) > 1 and any(map(is_number, row)) for row in rows)
        for separator, rows in samples.items()
    }
    # A separator that the first line lacks may be part of a quoted text in every other.
    best = max(scores, key=lambda x: (scores[x], x != SPACES and x in text.partition("\n")[0]))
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
    """Return `ONE_COLUMN` if a line such as `1,5` or `1 500` is one number, else `separator`.

    It raises if that cannot be told.
    """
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
