"""The names under which a table or a plot shows factors, levels and measures."""

import re
from collections.abc import Mapping
from typing import Any

from lostat.core.errors import UsageError
from lostat.cube.format.names import label_of
from lostat.report.escaping import Mixed, joined, with_maths
from lostat.report.tidy import Column

_SELF_EVIDENT = ("method", "estimand", "scenario")
_COMPUTED_DIGITS = 13  # a computed float nearly always has 15 to 17


class Names:
    """The names under which factors, levels and measures are shown: the user's, or defaults.

    With `math`, the user's own words may hold $…$. A stored label is always plain text.
    """

    def __init__(self, names: Mapping[Any, str] | None = None, math: bool = False) -> None:
        if not isinstance(names, Mapping | None) or not all(
            isinstance(text, str) for text in (names or {}).values()
        ):
            raise UsageError(f'names must map labels to text, as {{"ols": "OLS"}}; got {names!r}')
        self._math = math
        self._names = {label_of(key): self.own(text) for key, text in (names or {}).items()}

    def own(self, text: str) -> str:
        """Return a text of the user's, with $…$ marked as mathematics if `math` is set."""
        return with_maths(text) if self._math else text

    def factor(self, dim: str) -> str:
        return self._names.get(dim, dim)

    def level(self, dim: str, label: str) -> str:
        return self._names.get(f"{dim}={label}", self._names.get(label, _plain(label)))

    def setting(self, dim: str, label: str) -> str:
        """Name a level with its factor, as in "n = 10", unless the level alone is clear."""
        plain = dim in _SELF_EVIDENT and (dim != "estimand" or not label[-1:].isdigit())
        if plain or not label or f"{dim}={label}" in self._names:
            return self.level(dim, label)
        return joined(" = ", [self.factor(dim), self.level(dim, label)])

    def has_maths(self, dim: str, label: str) -> bool:
        return any(isinstance(x, Mixed) for x in (self.factor(dim), self.level(dim, label)))

    def measure(self, column: Column, *, spoken: bool = True) -> str:
        """Return a measure's name: the user's, or else in words if `spoken`."""
        default = column.spoken if spoken else column.name
        return self._names.get(column.name, self._names.get(column.variable, default))


def _plain(label: str) -> str:
    """Round a number with more digits than anyone writes: 0.1 + 0.2 is 0.3, and 1/3 is 0.333333."""
    found = re.fullmatch(r"-?(\d+)\.(\d+)(e-?\d+)?", label)
    if not found or len((found[1] + found[2]).lstrip("0")) < _COMPUTED_DIGITS:
        return label
    is_near_round = re.search(r"(0{9}|9{9})\d{1,2}$", found[2])
    return f"{float(label):.{15 if is_near_round else max(6, len(found[1]) + 2)}g}"
