"""A summary as a table for a paper: factors on rows or columns, with errors and marks."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lostat.core.display import TABLE_STYLE
from lostat.core.errors import UsageError, unknown
from lostat.cube.format.names import label_of
from lostat.cube.reader import Cube, as_cube
from lostat.report import formats
from lostat.report.digits import decimals, rounded
from lostat.report.formats import Entry, Grid
from lostat.report.measures import all_measures, find_measures, main_measures
from lostat.report.nominal import CONSERVATIVE, LIBERAL, is_rate, marks, split_level
from lostat.report.tidy import COUNTS, row_dims, tidy

Names = str | Iterable[str] | None
_MOST_NOTEBOOK_ROWS = 200


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """The result of `table`. ``print`` shows it as text, and a notebook as HTML.

    The formats for reading round the numbers. `to_pandas`, `to_csv` and `to_json` keep every
    digit, and hold every measure unless some were asked for.
    """

    _tidy: pd.DataFrame
    _attributes: dict[str, Any]
    _levels: dict[str, list[str]]  # each dimension's labels, in order
    _rows: list[str]
    _columns: list[str]
    _measures: list[str] | None
    _digits: int | None
    # Others' figures to print beside ours: for each measure and source, a text for each row.
    _beside: dict[str, dict[str, list[str]]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return formats.as_text(self._grid(plain_names=True)).rstrip("\n")

    def _repr_html_(self) -> str:
        return f"<style>{TABLE_STYLE}</style>{self._html(_MOST_NOTEBOOK_ROWS, titled=True)}"

    def to_markdown(self) -> str:
        """Return a pipe table, followed by its notes."""
        return formats.as_markdown(self._grid())

    def to_latex(self) -> str:
        """Return a ``tabular`` that needs the booktabs package."""
        return formats.as_latex(self._grid())

    def to_html(self) -> str:
        """Return a ``<table>``, followed by its notes."""
        return self._html(len(self._tidy))

    def to_csv(self) -> str:
        """Return `to_pandas` as CSV. Text that looks like a formula gets a leading apostrophe."""
        return formats.as_csv(self.to_pandas())

    def to_json(self) -> str:
        """Return `to_pandas` as a list of objects, with null for a missing number."""
        return formats.as_json(self.to_pandas())

    def to_pandas(self) -> pd.DataFrame:
        """Return a tidy frame. With `columns` it is wide, with names like ``bias[method=t]``."""
        rows, dims = self._tidy, self._rows + self._columns
        names = [name for name in rows.columns if name not in dims]
        if self._measures is not None:
            wanted = [x for name in self._measures for x in (name, f"{name}_mcse")] + COUNTS
            names = [name for name in dict.fromkeys(wanted) if name in rows]
        left, top, places = self._layout()
        first = {key: i for (key, _), i in reversed(places.items())}
        frame = {dim: rows[dim].to_numpy()[[first[key] for key in left]] for dim in self._rows}
        for column in top or [()]:
            suffix = ", ".join(map("=".join, zip(self._columns, column, strict=False)))
            picked = rows.reindex([places.get((key, column), -1) for key in left])
            frame |= {f"{x}[{suffix}]" if suffix else x: picked[x].to_numpy() for x in names}
        return pd.DataFrame(frame)

    def _html(self, most: int, *, titled: bool = False) -> str:
        grid = self._grid()
        if len(grid.rows) > most:
            note = f"These are the first {most:,} of {len(grid.rows):,} rows."
            grid = replace(grid, rows=grid.rows[:most], notes=[note, *grid.notes])
        return formats.as_html(grid if titled else replace(grid, title=""))

    def _layout(self) -> tuple[list[Any], list[Any], dict[Any, int]]:
        """Return the labels of the rows and of the columns, and the tidy row at each crossing."""
        sides = []
        for dims in (self._rows, self._columns):
            labels = [[label_of(level) for level in self._tidy[dim]] for dim in dims]
            keys = list(zip(*labels, strict=True)) if dims else [()] * len(self._tidy)
            ranks = [{x: i for i, x in enumerate(self._levels[dim])} for dim in dims]
            places = {key: [r[x] for r, x in zip(ranks, key, strict=True)] for key in keys}
            sides.append((keys, sorted(places, key=places.__getitem__)))
        (by_row, left), (by_column, top) = sides
        return left, top, {key: i for i, key in enumerate(zip(by_row, by_column, strict=True))}

    def _shown(self) -> list[str]:
        rows, compared = self._tidy, "compared" in self._attributes
        shown = main_measures(rows, self._levels, compared=compared)
        if self._beside:
            shown = [*self._beside, *(x for x in shown if x in ("mean_length", "mean_volume"))]
        shown = self._measures or shown
        uneven = rows[COUNTS].sum(axis=1).nunique() > 1 or not shown
        counts = ["n_ok"] * uneven + [name for name in COUNTS[1:] if rows[name].any()]
        return list(dict.fromkeys(shown + counts))

    def _entries(self, measure: str) -> list[Entry]:
        rows = self._tidy
        if measure in COUNTS:
            return [Entry(str(count)) for count in rows[measure]]
        values = rows[measure].to_numpy(dtype=float)
        errors = np.asarray(rows.get(f"{measure}_mcse", np.full(len(rows), np.nan)), dtype=float)
        places = self._digits
        if places is None:
            places = decimals(values, errors, rate=is_rate(measure))
        return [
            Entry(
                rounded(value, places),
                rounded(error, places, significant=2) if np.isfinite(value) else "",
                str(mark),
            )
            for value, error, mark in zip(
                values, errors, marks(rows, measure, self._attributes), strict=True
            )
        ]

    def _grid(self, *, plain_names: bool = False) -> Grid:
        """`plain_names` keeps the names of measures as a command takes them."""
        series: dict[tuple[str, ...], list[Entry]] = {}
        shown = self._shown()
        beside = {name: self._beside[name] for name in shown if self._beside.get(name)}
        for measure in shown:
            name = measure if plain_names else spoken(measure)
            others = beside.get(measure, {})
            series[(name, "ours" * bool(others)) if beside else (name,)] = self._entries(measure)
            series |= {(name, source): [*map(Entry, texts)] for source, texts in others.items()}
        left, top, places = self._layout()
        columns = [(column, name) for column in top or [()] for name in series]
        headings = [
            (
                *(
                    label if dim in ("method", "estimand") else f"{dim} = {label}"
                    for dim, label in zip(self._columns, column, strict=False)
                ),
                *name,
            )
            for column, name in columns
        ]
        if len(series) == 1 and self._columns and top:  # say the one measure once, on top
            headings = [(path[-1], *path[:-1]) for path in headings]
        rows = [
            (
                key,
                [series[n][places[key, c]] if (key, c) in places else Entry() for c, n in columns],
            )
            for key in left
        ]
        entries = [entry for column in series.values() for entry in column]
        return Grid(self._rows, headings, rows, self._title(), self._notes(entries))

    def _title(self) -> str:
        title = str(self._attributes.get("study", ""))
        if "compared" in self._attributes:
            title += ": {} less {}, paired by replication".format(*self._attributes["compared"])
        return title

    def _notes(self, entries: list[Entry]) -> list[str]:
        rows, attributes, notes = self._tidy, self._attributes, []
        totals = rows[COUNTS].sum(axis=1).unique()
        if len(totals) == 1:
            notes.append(f"{totals[0]:,} replications in each cell.")
        if any(entry.error for entry in entries):
            notes.append("Monte Carlo standard errors are in brackets.")
        notes = [" ".join(notes)] if notes else []
        found = {entry.mark for entry in entries}
        if "compared" in attributes:
            notes.append("Each figure is {} less {}.".format(*attributes["compared"]))
            notes += ["* More than 1.96 standard errors from zero."] * (LIBERAL in found)
        elif found & {LIBERAL, CONSERVATIVE}:
            level = attributes.get("confidence_level")
            named = f" ({level:g})" if level and "coverage" in self._shown() else ""
            notes.append(
                f"* Liberal, † conservative: off the nominal level{named} by more than Monte "
                "Carlo error."
            )
        if rows["n_failed"].any():
            notes.append("The measures leave out the replications that failed.")
        if rows["n_pending"].any():
            notes.append("The study is not finished: n_pending replications have not run.")
        return notes


def table(
    source: Cube | xr.Dataset | str | os.PathLike[str],
    measures: Names = None,
    *,
    rows: Names = None,
    columns: Names = None,
    digits: int | None = None,
) -> Table:
    """Lay out a study's measures, with their standard errors in brackets.

    A mark shows where a coverage or a size misses its nominal level by more than Monte Carlo
    error. The number of failures is shown whenever there are any.

    Parameters
    ----------
    source : Cube, path or Dataset
        A cube, or what its `summary`, `compare` or `measure` returned.
    measures : str or list of str, optional
        Such as ``"coverage"`` or ``"rejection_rate_0.05"``, or ``"all"``. By default the main
        ones that have values.
    rows, columns : str or list of str, optional
        The factors, ``"method"`` and ``"estimand"`` to put on each side, outermost first. What is
        not named goes on the rows, or on the columns if only `rows` is given.
    digits : int, optional
        Decimals for every measure. By default each gets those that its errors support.

    Returns
    -------
    Table
        With `to_latex`, `to_markdown`, `to_html`, `to_csv`, `to_json` and `to_pandas`.
    """
    summary = as_summary(source)
    frame, dims = tidy(summary), row_dims(summary)
    left, top = _names(rows), _names(columns)
    for name in left + top:
        if name not in dims:
            raise unknown("factor", name, dims)
        if (left + top).count(name) > 1:
            raise UsageError(f"{name} is named twice among the rows and columns")
    if digits is not None and (not isinstance(digits, int) or not 0 <= digits <= 15):
        raise UsageError(f"digits must be a whole number from 0 to 15; got {digits!r}")
    rest = [dim for dim in dims if dim not in left + top]
    left, top = (left, rest) if left and not top else (left + rest, top)
    chosen = find_measures(frame, dims, _names(measures)) or None
    if chosen is None and len(own := all_measures(frame, dims)) == 1:
        chosen = own
    levels = {dim: [label_of(level) for level in summary[dim].values] for dim in dims}
    return Table(frame, dict(summary.attrs), levels, left, top, chosen, digits)


def as_summary(source: Any) -> xr.Dataset:
    """Take a summary, or a cube or its path. A level picked with `sel` is a dimension again."""
    if not isinstance(source, xr.Dataset):
        return as_cube(source).summary()
    if not all(name in source for name in COUNTS):
        raise UsageError("give a cube, or all that its summary, compare or measure returned")
    for name, coordinate in source.coords.items():
        if coordinate.ndim == 0:
            by_level = [x for x in source if str(x).startswith(("rejection_rate", "adjusted_p"))]
            level = name == "significance_level"
            names = by_level if level else [x for x in source if name != "estimand" or x != "n_ok"]
            grown = source[names].expand_dims(str(name))
            source = source.drop_vars([name, *names]).assign(grown.data_vars)[list(source)]
    return source


def spoken(measure: str) -> str:
    """Name a measure for a reader."""
    name, level = split_level(measure)
    words = {"se": "SE", "sd": "SD", "mse": "MSE", "rmse": "RMSE"}
    text = name if name in COUNTS else " ".join(words.get(x, x) for x in name.split("_")).strip()
    text += " (%)" * (name in ("relative_precision", "model_se_relative_error"))
    return text if level is None else f"{text} at {level:g}"


def _names(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())
