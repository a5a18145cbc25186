"""The contract that the results of every family keep, and how they are shown."""

from collections.abc import Iterable
from functools import cached_property
from html import escape
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from lostat.core.display import TABLE_STYLE, facts_html


class ConfidenceInterval(NamedTuple):
    """A closed interval. A one-sided one is infinite, or at its target's bound, on the other."""

    low: float
    high: float

    def __repr__(self) -> str:
        return f"ConfidenceInterval(low={self.low:.6g}, high={self.high:.6g})"


Pieces: TypeAlias = tuple[ConfidenceInterval, ...]


class Result:
    """What every method returns. Each of its `notes` was also raised as a `LostatWarning`."""

    notes: tuple[str, ...]
    # The attributes to display, before the notes.
    _shown: ClassVar[tuple[str, ...]] = ()
    # The name to display, for a subclass that users know by its parent's.
    _title: ClassVar[str] = ""

    def _facts(self) -> dict[str, Any]:
        """The values to display, by name."""
        return _present(self, self._shown)

    def _table(self) -> dict[str, Any]:
        """The rows of the table that a notebook shows."""
        return self._facts()

    def __repr__(self) -> str:
        return _call(self._title or type(self).__name__, self._facts() | _present(self, ["notes"]))

    def _repr_html_(self) -> str:
        rows = {name.replace("_", " "): _plain(value) for name, value in self._table().items()}
        notes = "".join(f"<li>{escape(text)}</li>" for text in self.notes)
        title = escape(self._title or type(self).__name__)
        return f"<style>{TABLE_STYLE}</style><strong>{title}</strong>{facts_html(rows)}" + (
            f"<ul>{notes}</ul>" if notes else ""
        )


class SetResult(Result):
    """A result with a confidence set, of any dimension."""

    confidence_level: float

    @property
    def is_empty(self) -> bool:
        """Whether the set holds no value."""
        raise NotImplementedError

    def contains(self, value: Any) -> bool:
        """Tell whether a value lies in the set."""
        raise NotImplementedError

    def _table(self) -> dict[str, Any]:
        return super()._table() | {"confidence_level": self.confidence_level}


class IntervalResult(SetResult):
    """A result with a confidence set for one number. `confidence_interval` spans its pieces.

    A dataclass that stores its pieces declares ``pieces: Pieces = field()``.
    """

    confidence_interval: ConfidenceInterval

    @cached_property
    def pieces(self) -> Pieces:
        """The set as disjoint intervals, in order. An empty set has none."""
        low, high = self.confidence_interval
        return (self.confidence_interval,) if low <= high else ()

    @property
    def is_empty(self) -> bool:
        """Whether the set holds no value."""
        return not self.pieces

    def contains(self, value: Any) -> bool:
        """Tell whether a value lies in one of the pieces."""
        return any(low <= value <= high for low, high in self.pieces)

    def _table(self) -> dict[str, Any]:
        rows = super()._table()
        if "confidence_interval" in rows or "pieces" in self._shown:
            if self.is_empty:
                rows["confidence_interval"] = "empty"
            elif len(self.pieces) > 1:
                rows["pieces"] = self.pieces
        return rows


def short_repr(result: object, *names: str) -> str:
    """Show the named attributes of a result, leaving out those that are None or empty."""
    return _call(type(result).__name__, _present(result, names))


def _present(result: object, names: Iterable[str]) -> dict[str, Any]:
    """Return those of a result's attributes that are neither None nor empty."""
    values = ((name, getattr(result, name)) for name in names)
    return {
        name: value
        for name, value in values
        if value is not None and not (isinstance(value, tuple | str) and not value)
    }


def _call(title: str, facts: dict[str, Any]) -> str:
    """Write facts as the arguments of a call, for a repr."""
    return f"{title}({', '.join(f'{name}={_short(value)}' for name, value in facts.items())})"


def _plain(value: Any) -> str:
    """Format a value for a notebook's table; `_short` formats it for a repr."""
    if getattr(value, "_fields", None) == ("low", "high"):
        return f"{_short(value.low)} to {_short(value.high)}"
    if type(value) is tuple:
        return ", ".join(map(_plain, value))
    return value if isinstance(value, str) else _short(value)


def _short(value: Any) -> str:
    """Write a value to six digits."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, threshold=8, separator=", ")
    return repr(value)
