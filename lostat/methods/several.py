"""The result for several targets: a dict of results that is also a table."""

import math
from collections.abc import Hashable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

from lostat.core.display import TABLE_STYLE
from lostat.methods.results import ConfidenceInterval

if TYPE_CHECKING:
    import pandas as pd


class IntervalTable(dict[Any, Any]):
    """A dict from each target's label to its result. It prints as a table; `lostat.plot` draws it.

    Attributes
    ----------
    simultaneous : bool
        Whether the confidence level holds for all the targets together.
    wald : dict
        Wald's interval for each target, in the result of `confint`. It is NaN where there is none.
    """

    simultaneous = False
    wald: Mapping[Hashable, ConfidenceInterval] = {}

    def to_pandas(self) -> "pd.DataFrame":
        """Return a row for each target, indexed by its label.

        The columns are ``estimate``, ``low`` and ``high``. Then come ``wald_low`` and ``wald_high``
        for `confint`, ``pvalue`` if a value was tested, and ``pieces`` if any set has several.
        """
        import pandas as pd

        return pd.DataFrame(self._columns(), pd.Index(list(self), tupleize_cols=False))

    @property
    def title(self) -> str:
        """What the intervals are, such as "95% simultaneous confidence intervals"."""
        levels = {f"{100 * result.confidence_level:g}% " for result in self.values()}
        together = "simultaneous " * self.simultaneous
        return f"{levels.pop() if len(levels) == 1 else ''}{together}confidence intervals"

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for label, *cells in rows
        ]
        notes = [f"Note: {text}" for text in self._notes()]
        return "\n".join([self.title, *lines, *self._precision(), *notes])

    def _repr_html_(self) -> str:
        head, *rows = ([escape(cell) for cell in row] for row in self._cells())
        body = "".join(
            f'<tr><th class="label">{label}</th><td>{"</td><td>".join(cells)}</td></tr>'
            for label, *cells in rows
        )
        notes = "".join(f"<li>{escape(text)}</li>" for text in [*self._precision(), *self._notes()])
        return (
            f'<style>{TABLE_STYLE}</style><table class="lostat"><caption>{self.title}</caption>'
            f"<thead><tr><th>{'</th><th>'.join(head)}</th></tr></thead><tbody>{body}</tbody>"
            "</table>" + (f"<ul>{notes}</ul>" if notes else "")
        )

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(repr(self))  # or IPython would show it as a plain dict

    def _columns(self) -> dict[str, list[Any]]:
        """Return the table's columns, leaving out those that no result has."""
        results = list(self.values())
        columns = {
            "estimate": [result.estimate for result in results],
            "low": [result.confidence_interval.low for result in results],
            "high": [result.confidence_interval.high for result in results],
        }
        if self.wald:
            limits = [self.wald.get(label, (math.nan, math.nan)) for label in self]
            columns |= {"wald_low": [x[0] for x in limits], "wald_high": [x[1] for x in limits]}
        pvalues = [getattr(result, "pvalue", None) for result in results]
        if any(pvalue is not None for pvalue in pvalues):
            columns["pvalue"] = [math.nan if pvalue is None else pvalue for pvalue in pvalues]
        if any(len(result.pieces) > 1 for result in results):
            columns["pieces"] = [tuple(map(tuple, result.pieces)) for result in results]
        return columns

    def _cells(self) -> list[list[str]]:
        """Return the header, then a row of text for each target."""
        columns = self._columns()
        rows = zip(self, *columns.values(), strict=True)
        return [["", *columns], *([_label(row[0]), *map(_cell, row[1:])] for row in rows)]

    def _precision(self) -> list[str]:
        """Return a line on the greatest Monte Carlo error of a limit, if any was simulated."""
        shares = {}
        for label, result in self.items():
            errors = getattr(result, "monte_carlo_error", None)
            length = result.confidence_interval.high - result.confidence_interval.low
            if isinstance(errors, tuple) and 0 < length < math.inf and max(errors) > 0:
                shares[_label(label)] = max(errors) / length
        if not shares:
            return []
        worst = max(shares, key=shares.__getitem__)
        share = f"at most {shares[worst]:.1%} of" if shares[worst] < 1 else "more than"
        return [f"Monte Carlo error of a limit: {share} the length ({worst})"]

    def _notes(self) -> list[str]:
        """Return each note once, after the targets that have it, unless they all do."""
        owners: dict[str, list[str]] = {}
        for label, result in self.items():
            for text in dict.fromkeys(result.notes):
                owners.setdefault(text, []).append(_label(label))
        return [
            text if len(labels) == len(self) else f"({', '.join(labels)}) {text}"
            for text, labels in owners.items()
        ]


def _label(label: Hashable) -> str:
    return f"{label:.6g}" if isinstance(label, float) else str(label)


def _cell(value: Any) -> str:
    """Write a number, or a set if it has several pieces."""
    if isinstance(value, tuple):
        return " ∪ ".join(f"[{low:.5g}, {high:.5g}]" for low, high in value) * (len(value) > 1)
    return f"{value:.5g}"
