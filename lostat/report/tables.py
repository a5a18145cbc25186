"""A summary as a table for a paper: factors on rows or columns, with errors and marks."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import xarray as xr

from lostat.core.display import TABLE_STYLE
from lostat.core.errors import UsageError, unknown
from lostat.core.files import replacing
from lostat.cube.reader import Cube
from lostat.report import formats
from lostat.report.arrangement import MEASURE, Arrangement
from lostat.report.formats import Grid
from lostat.report.latex import as_latex
from lostat.report.names import Names
from lostat.report.tidy import Tidy, as_summary
from lostat.report.workbook import write_workbook

Several = str | Iterable[str] | None
_MOST_NOTEBOOK_ROWS = 200


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """The result of `table`. ``print`` shows it as text, and a notebook as HTML.

    The formats for reading round the numbers. `to_pandas`, `to_csv`, `to_json` and `to_excel`
    keep the digits and the stored labels, and hold every measure unless some were asked for.
    """

    arrangement: Arrangement  # internal
    _caption: str = ""
    _label: str = ""

    def __repr__(self) -> str:
        grid = self._grid(plain_names=True)
        return formats.as_text(replace(grid, title=grid.caption or grid.title)).rstrip("\n")

    def _repr_html_(self) -> str:
        grid = self._grid().first(_MOST_NOTEBOOK_ROWS)
        grid = replace(grid, caption=grid.caption or grid.title)
        return f"<style>{TABLE_STYLE}</style>{formats.as_html(grid)}"

    def to_markdown(self) -> str:
        """Return a pipe table, followed by its notes."""
        return formats.as_markdown(self._grid())

    def to_latex(self) -> str:
        """Return a ``tabular`` with its notes, which needs the booktabs package.

        It is shrunk, or cut in parts, to fit the width of a page. With a caption or a label it is
        a whole ``table``, which also runs on over pages.
        """
        return as_latex(self._grid())

    def to_html(self) -> str:
        """Return a ``<table>``, followed by its notes."""
        return formats.as_html(self._grid())

    def to_csv(self) -> str:
        """Return `to_pandas` as CSV. Text that looks like a formula gets a leading apostrophe."""
        return formats.as_csv(self.to_pandas())

    def to_json(self) -> str:
        """Return `to_pandas` as a list of objects, with null for a missing number."""
        return formats.as_json(self.to_pandas())

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write `to_pandas` as a workbook, with the table's notes on a second sheet.

        Numbers are numbers, and a label never becomes a formula.

        Parameters
        ----------
        path : str or path
            The ``.xlsx`` file, or an fsspec URL.
        """
        notes = [self._caption or self.arrangement.title(), *self.arrangement.notes([])]
        if level := self.arrangement.tidy.attributes.get("confidence_level"):
            notes.append(f"The study's confidence level is {level:g}.")
        notes.append("A column that ends in _mcse holds Monte Carlo standard errors.")
        with replacing(path) as file:
            write_workbook(self.to_pandas(), notes, file)

    def to_pandas(self) -> pd.DataFrame:
        """Return a tidy frame. With `columns` it is wide, with names like ``bias[method=t]``.

        With the measures on the rows, it has `measure`, `value`, `mcse` and `count`.
        """
        return self.arrangement.frame()

    def _grid(self, *, plain_names: bool = False) -> Grid:
        grid = self.arrangement.grid(plain_names=plain_names)
        return replace(grid, caption=self._caption, label=self._label)


def table(
    source: Cube | xr.Dataset | str | os.PathLike[str],
    measures: Several = None,
    *,
    rows: Several = None,
    columns: Several = None,
    digits: int | Mapping[str, int] | None = None,
    names: Mapping[Any, str] | None = None,
    math: bool = False,
    caption: str | None = None,
    label: str | None = None,
) -> Table:
    """Lay out a study's measures, with their standard errors in brackets.

    A mark shows where a coverage or a size misses its nominal level by more than Monte Carlo
    error. The number of failures is shown whenever there are any, and so is the number of
    replications behind a figure if some lack it.

    Parameters
    ----------
    source : Cube, path or Dataset
        A cube, or what its `summary`, `compare` or `measure` returned.
    measures : str or list of str, optional
        Such as ``"coverage"`` or ``"rejection_rate_0.05"``, or ``"all"``. By default the main
        ones that have values.
    rows, columns : str or list of str, optional
        The factors, ``"method"``, ``"estimand"`` and ``"measure"`` to put on each side, outermost
        first. What is not named goes on the rows, or on the columns if only `rows` is given. The
        measures go on the columns, and a method's settings go with it.
    digits : int or mapping, optional
        Decimals for every measure, or by measure. By default those that its errors support.
    names : mapping, optional
        What to show for a factor, a measure, a label or one level, as in
        ``{"n": "Sample size", "ols": "OLS", "effect=0": "No effect"}``.
    math : bool, optional
        Whether ``$…$`` in `names` and `caption` is LaTeX mathematics. Stored labels stay text.
    caption, label : str, optional
        The label is LaTeX's, and the `id` in HTML.

    Returns
    -------
    Table
        With `to_latex`, `to_markdown`, `to_html`, `to_csv`, `to_json`, `to_excel` and `to_pandas`.
    """
    tidy, shown_as = Tidy(as_summary(source)), Names(names, math)
    rows, columns = several(rows), several(columns)
    left, top = _sides(tidy, rows, columns)
    for places in digits.values() if isinstance(digits, Mapping) else [digits]:
        if places is not None and (not isinstance(places, int) or not 0 <= places <= 15):
            raise UsageError(f"digits must be a whole number from 0 to 15; got {places!r}")
    tidy.find_measures(digits if isinstance(digits, Mapping) else ())
    if label is not None and not re.fullmatch(r"[\w:./-]+", label, re.ASCII):
        raise UsageError(f"a label holds only letters, digits and _:./-; got {label!r}")
    chosen = tidy.find_measures(several(measures)) or None
    if chosen is None and len(tidy.columns) == 1:
        chosen = list(tidy.columns)
    # With the measures on the rows, a table is for print, where a column of one label is a waste.
    named = [*rows, *columns, "method", *tidy.settings]
    fixed = [dim for dim in tidy.dims if dim not in named and len(tidy.levels[dim]) == 1]
    fixed = [
        dim for dim in fixed if MEASURE in left and not shown_as.has_maths(dim, tidy.levels[dim][0])
    ]
    arrangement = Arrangement(tidy, left, top, chosen, digits, shown_as, fixed)
    return Table(arrangement, shown_as.own(caption or ""), label or "")


def several(names: Several) -> list[str]:
    """Return a name, or several or none, as a list."""
    return [names] if isinstance(names, str) else list(names or ())


def expanded(tidy: Tidy, names: list[str], others: list[str]) -> list[str]:
    """Check the names for the rows or columns, adding scenario columns and method settings."""
    found: list[str] = []
    for name in names:
        if (names + others).count(name) > 1:
            raise UsageError(f"{name} is named twice among the rows and columns")
        if name not in tidy.levels and name != "measure":
            raise unknown("factor", name, [*tidy.levels, "measure"])
        attached = {"scenario": tidy.scenario_columns, "method": tidy.settings}.get(name, [])
        found += [name] if name in tidy.dims else [MEASURE] * (name == "measure")
        found += [x for x in attached if x not in names + others]
    return found


def _sides(tidy: Tidy, rows: list[str], columns: list[str]) -> tuple[list[str], list[str]]:
    """Return the labels of the rows and of the columns, with those not placed filled in."""
    left, top = expanded(tidy, rows, columns), expanded(tidy, columns, rows)
    rest = [dim for dim in tidy.dims if dim not in left + top]
    left, top = (left, rest) if left and not top else (left + rest, top)
    return left, top + [MEASURE] * (MEASURE not in left + top)
