"""The contract that the results of every family keep, and how they are shown."""

from collections.abc import Mapping
from html import escape
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lostat.core.display import TABLE_STYLE, facts_html


class ConfidenceInterval(NamedTuple):
    """A closed interval. A one-sided one is infinite, or at its target's bound, on the other."""

    low: float
    high: float

    def __repr__(self) -> str:
        return f"ConfidenceInterval(low={self.low:.6g}, high={self.high:.6g})"


class Result:
    """What every method returns. Each of its `notes` was also raised as a `LostatWarning`."""

    notes: tuple[str, ...]
    # The attributes to display, before the notes.
    _shown: ClassVar[tuple[str, ...]] = ()

    def __repr__(self) -> str:
        return short_repr(self, *self._shown, "notes")

    def _repr_html_(self) -> str:
        facts = _present(self, self._shown)
        notes = "".join(f"<li>{escape(text)}</li>" for text in self.notes)
        return (
            f"<style>{TABLE_STYLE}</style><strong>{type(self).__name__}</strong>"
            + facts_html({name.replace("_", " "): text for name, text in facts.items()})
            + (f"<ul>{notes}</ul>" if notes else "")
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


class IntervalResult(SetResult):
    """A result with a confidence set for one number. `confidence_interval` spans its pieces."""

    confidence_interval: ConfidenceInterval

    @property
    def pieces(self) -> tuple[ConfidenceInterval, ...]:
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


def short_repr(result: object, *names: str) -> str:
    """Show the named attributes of a result, leaving out those that are None or empty."""
    shown = (f"{name}={text}" for name, text in _present(result, names).items())
    return f"{type(result).__name__}({', '.join(shown)})"


def _present(result: object, names: tuple[str, ...]) -> Mapping[str, str]:
    values = ((name, getattr(result, name)) for name in names)
    return {
        name: _short(value)
        for name, value in values
        if value is not None and not (isinstance(value, tuple | str) and not value)
    }


def _short(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, threshold=8, separator=", ")
    return repr(value)
