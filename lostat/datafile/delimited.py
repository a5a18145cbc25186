"""Text as rows of cells: its encoding, and its separator."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress

from lostat.core.errors import UsageError
from lostat.datafile.rows import Cell, Hints, Sheet, gather, quoted
from lostat.datafile.spelling import fold, is_missing, is_number

ONE_COLUMN, SPACES = "\x1f", " "
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LEGACY = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5", "macroman")
_SAMPLE_LINES = 2000


def read_text(content: bytes, hints: Hints) -> Sheet:
    text = re.sub(r"\r+\n|\r", "\n", _decode(content, hints))
    text = re.sub("[\ufeff\u200b\u200e\u200f]", "", text).rstrip("\x1a\0")
    if "\0" in text:
        raise UsageError("it is not text, Excel or Parquet")
    if re.match(r'\s*(<\?xml|<!doctype|<html|<table|\{\s*"|\[\s*[\[{\d"-])', text, re.I):
        raise UsageError("it looks like JSON, XML or HTML; save it as CSV, Excel or Parquet")
    separator = hints.separator
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*\n', text, re.I):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = separator or _find_separator(text, hints)
    return Sheet(gather(_split(text, separator)), separator=separator)


def _decode(content: bytes, hints: Hints) -> str:
    encoding = hints.encoding
    encoding = encoding or next((x for bom, x in _MARKED.items() if content.startswith(bom)), None)
    start = content[:2000]
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if encoding is None and start[offset::2].count(0) > max(1, len(start) / 4):
            encoding = name
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise UsageError(f"there is no text encoding named {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            row = content.count(b"\n", 0, error.start) + 1
            raise UsageError(f"row {row:,} is not {encoding} text; give --encoding") from None
    # These agree on digits and signs, so a wrong guess shows only in names.
    for name in _LEGACY:
        with suppress(UnicodeDecodeError):
            text = content.decode(name)
            if all(x.isascii() or fold(x) in fold(text[:100_000]) for x in hints.columns):
                return text
    return content.decode("latin-1")


def _split(text: str, separator: str) -> Iterator[tuple[int, list[Cell]]]:
    lines: Iterator[str] = io.StringIO(text)
    if separator == SPACES:
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    # Spaces after a closing quote are harmless, and would end a strict reading.
    lines = (re.sub(r'" +(?=[,;\t|]|$)', '"', line) if '" ' in line else line for line in lines)
    marks_gaps = '\n""\n' in text  # as pandas tells a missing value from a blank line
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True), 1
    try:
        for cells in reader:
            yield number, ["NA"] if marks_gaps and cells == [""] else [x.strip() for x in cells]
            number = reader.line_num + 1
    except csv.Error as error:
        raise UsageError(f"row {number:,} has a stray or unclosed quote ({error})") from None


def _sample(text: str, separator: str) -> list[list[Cell]]:
    rows = []
    with suppress(UsageError):  # reading the whole file reports it
        for _, cells in itertools.islice(_split(text, separator), _SAMPLE_LINES):
            rows.append(cells)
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
    split = [line for line in numbers if separator in line]
    names = {fold(name) for name in hints.columns}
    if len(names) > 1 and split:
        return separator
    if not split or (hints.decimal == "," and separator == ","):
        return ONE_COLUMN
    above = [row for row in _sample(text, separator) if row]
    above = list(itertools.takewhile(lambda row: not any(map(is_number, row)), above))
    if start and names == {fold(lines[start - 1])}:
        return ONE_COLUMN
    if above and len(above[-1]) == len(split[0].split(separator)):
        return separator
    # A whole number of a second column would not start with a zero.
    if re.search(rf"{separator}0\d", "\n".join(split)) or (above and len(above[-1]) == 1):
        return ONE_COLUMN
    raise UsageError(
        f"row {text.count(chr(10), 0, text.find(split[0])) + 1:,} holds {quoted(split[0])}, which "
        f"is ambiguous: one number or several? Give --separator none, or --separator {separator!r}"
    )
