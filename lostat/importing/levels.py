"""A column of labels as the levels of a factor, whatever the format made of them."""

import re
from collections.abc import Iterable
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from lostat.cube.format.names import label_of
from lostat.datafile.rows import Cell
from lostat.datafile.spelling import spelt

ABSENT = "NA"
_GAPS = ("", "NA", "NaN", "nan", "<NA>", "#N/A", ".")
# Zeros in front make a code, and so do more digits than a float holds.
_CODE = re.compile(r"-?0\d+|\d{16,}|\(.*\)|.*[-+ ]|\+.*")
_VERSION = re.compile(r"\d+\.\d*[1-9]\d*")
_INFINITE = {"inf": np.inf, "-inf": -np.inf}


class Levels(NamedTuple):
    """A categorical column: its distinct `labels`, and each row's index among them."""

    codes: np.ndarray
    labels: list[str]
    kind: str = "str"
    is_exact: bool = False  # strings from our own export, among which only "" is a gap

    def renamed(self, names: Iterable[str]) -> "Levels":
        """Give each level a new label. Those that get the same become one."""
        places: dict[str, int] = {}
        merged = [places.setdefault(name, len(places)) for name in names]
        return self._recoded(merged, list(places))

    def _recoded(self, places: list[int], labels: list[str]) -> "Levels":
        """Return the levels with each old code moved to its new place."""
        unmoved = places == list(range(len(places)))
        codes = self.codes if unmoved else np.array(places, self.codes.dtype)[self.codes]
        return self._replace(codes=codes, labels=labels)

    def sorted(self) -> "Levels":
        """Sort numeric levels. Texts keep the order in which they first came."""
        if self.kind == "str":
            return self
        order = np.argsort([x == "True" if self.kind == "bool" else float(x) for x in self.labels])
        return self._recoded(np.argsort(order).tolist(), [self.labels[i] for i in order])

    def rounded(self) -> "Levels":
        """Keep the 15 digits that R and Excel write, so that 0.1 + 0.2 is 0.3 in every format."""
        if self.kind != "float":
            return self
        return self.renamed(label_of(float(f"{float(label):.15g}")) for label in self.labels)

    def for_each(self, other: "Levels") -> np.ndarray | None:
        """Return our code for each level of `other`, or None if ours varies within one of them."""
        found = np.zeros(len(other.labels), dtype=self.codes.dtype)
        found[other.codes] = self.codes
        return found if np.array_equal(found[other.codes], self.codes) else None


def as_levels(codes: np.ndarray, cells: list[Cell], mark: str, *, as_text: bool) -> Levels:
    """Turn a column's cells into levels.

    A column is numeric if all its labels are, so that 10, 10.0 and 1e1 are one level.

    With `as_text`, as for methods, a text stays as it is.
    """
    cells = [normalize("NFC", unguarded(x)) if isinstance(x, str) else x for x in cells]
    absent = [cell in _GAPS or cell != cell for cell in cells]
    present = [cell for cell, gap in zip(cells, absent, strict=True) if not gap]
    numbers = [
        None if as_text and isinstance(cell, str) else _number(cell, mark) for cell in present
    ]
    texts, kind = [*map(label_of, present)], "str"
    if (
        present
        and not as_text
        and all(str(cell).casefold() in ("true", "false") for cell in present)
    ):
        texts, kind = [text.title() for text in texts], "bool"
    elif present and None not in numbers:
        decimals = [float(text) for text in set(texts) if _VERSION.fullmatch(text)]
        if len(set(decimals)) == len(decimals):  # else 1.1 and 1.10 are versions, or codes
            texts = [*map(label_of, numbers)]
            whole = all(x is not None and abs(x) < 2**53 and not x % 1 for x in numbers)
            kind = "int" if whole else "float"
    remaining = iter(texts)
    names = [ABSENT if gap else next(remaining) for gap in absent]
    return Levels(codes, names, "str" if any(absent) else kind).renamed(names)


def unguarded(text: str) -> str:
    """Take off the apostrophe that our CSV puts before what a spreadsheet would compute."""
    return text[1:] if re.match(r"'+(\s*[-=+@]|[\t\r])", text) else text


def _number(cell: Cell, mark: str) -> float | None:
    """Return the number that a label stands for, or None if it is a text or a code."""
    if not isinstance(cell, str):
        return cell
    ways = None if _CODE.fullmatch(cell) else spelt(cell)
    if ways is None or ways.unit:
        return _INFINITE.get(cell.casefold())
    return ways.comma if mark == "," else ways.dot
