"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from lostat.datafile.rows import Cell, Formula

_MISSING = {"", ".", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "none", "\\n"}
_SIGNS = str.maketrans(
    dict.fromkeys("−–‐‑﹣－", "-")
    | dict.fromkeys("\xa0\u202f\u2009", " ")
    | {"’": "'", "＋": "+", "．": ".", "，": ",", "٫": ".", "％": "%"}
)
_UNITS = "$€£¥₹%"
_PARTS = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<before>[{_UNITS}]?) ?(?P<late_sign>[+-]?)"
    # Fortran's exponent has a sign, as in 1.5D+02. Without one, 2D2 is a code.
    r"(?P<digits>[\d.,](?:[\d.,' ]*\d)?\.?)(?:(?:[eE]|[dD](?=[+-]\d\d))(?P<power>[+-]?\d+))?"
    rf" ?(?P<after>[{_UNITS}]?)(?P<last_sign>-?)"
)
_DIGITS = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{other}' ])(?:\d{{2,3}}(?P=group))*\d{{3}})"
        rf"(?:[{mark}](?P<fraction>\d*))?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = re.compile(r"-?\d+\.(?:\d{1,2}|\d{4,})")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}\b|\d{4}-\d\d$|\d{1,2}:\d\d")


class Spelt(NamedTuple):
    """A cell's value if a dot is the decimal mark, and if a comma is; None where it cannot be."""

    dot: float | None
    comma: float | None
    unit: str = ""


@lru_cache(maxsize=4096)
def spelt(cell: Cell) -> Spelt | None:
    """Return the ways to read a cell as a number, or None if there is none."""
    if not isinstance(cell, str):
        return Spelt(cell, cell)
    if _PLAIN.fullmatch(cell):
        return Spelt(float(cell), None)
    # Spreadsheets keep a number as text with an apostrophe, or as a formula.
    text = re.sub(r"""^'|^="(.*)"$""", r"\1", cell.translate(_SIGNS)).strip()
    text = re.sub(r"^\((.*)\)$", r"-\1", text)
    parts = _PARTS.fullmatch(text) if len(text) < 400 else None
    if parts is None or (parts["before"] and parts["after"]):
        return None
    sign, unit = (
        parts["sign"] + parts["late_sign"] + parts["last_sign"],
        parts["before"] + parts["after"],
    )
    power = int(parts["power"] or 0) - 2 * (unit == "%")
    values: list[float | None] = []
    for pattern in _DIGITS.values():
        found = pattern.fullmatch(parts["digits"])
        if found is None or len(sign) > 1 or not (found["whole"] or found["fraction"]):
            values.append(None)
        else:
            whole = re.sub(r"\D", "", found["whole"])
            values.append(float(f"{sign}{whole}.{found['fraction'] or ''}e{power}"))
    return None if values == [None, None] else Spelt(values[0], values[1], unit)


def is_number(cell: Cell) -> bool:
    return spelt(cell) is not None


def is_missing(cell: Cell, extra: Sequence[str] = ()) -> bool:
    if not isinstance(cell, str):
        return math.isnan(cell) or any(cell in (spelt(x) or ()) for x in extra)
    return cell.casefold() in _MISSING or cell in extra


def resembles_number(cell: Cell) -> bool:
    """Tell a number, or a spoilt one such as `1.5 cm` or `<3`, from a name or a date."""
    if not isinstance(cell, str) or isinstance(cell, Formula) or is_number(cell):
        return True
    start = r"[-+<>≤≥~≈(\s]*(?:[.,]?\d|inf(?:inity)?$|∞)|#[A-Z/0]+[!?]$"
    return bool(re.match(start, cell.translate(_SIGNS), re.I)) and not _DATE.match(cell)


def fold(name: Cell) -> str:
    """Normalize a name for comparison: its case, spaces, underscores and Unicode form."""
    if not isinstance(name, str):
        return f"{name:.15g}"
    words = re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name))
    return words.strip().casefold()


def marks_shown(cells: Iterable[Cell]) -> set[str]:
    """Return the decimal marks, "." or ",", that some cell needs in order to be a number."""
    found = filter(None, map(spelt, cells))
    return {"," if x.dot is None else "." for x in found if None in (x.dot, x.comma)}
