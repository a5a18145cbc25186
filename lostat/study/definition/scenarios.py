"""A table of scenarios: settings that go together, and are not crossed with each other."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from lostat.core.errors import UsageError, unknown
from lostat.cube.format.names import common_kind, find_label, label_of
from lostat.study.definition.factors import (
    Factor,
    as_list,
    check_count,
    check_name,
    kind_of_value,
    written,
)

SCENARIO = "scenario"


@dataclass(frozen=True)
class Scenarios:
    """A table of scenarios, by label. A row's label is made of its values, unless `named`."""

    rows: dict[str, dict[str, Any]]
    named: bool

    @property
    def columns(self) -> list[str]:
        return list(next(iter(self.rows.values())))

    def labels(self, scenario: str) -> dict[str, str]:
        """Return the label of each value in a row."""
        return _labels(self.rows[scenario], scenario)

    def factor(self) -> Factor:
        """Return the scenarios as a factor. Its levels hold numbers as labels, so 1 equals 1.0."""
        levels = {
            scenario: {
                name: label_of(value) if isinstance(value, Real) else value
                for name, value in sorted(row.items())
            }
            for scenario, row in self.rows.items()
        }
        return Factor(SCENARIO, levels, "str", labelled=True)

    def column(self, name: str) -> Factor:
        """Return the different values of one column."""
        levels = {self.labels(scenario)[name]: row[name] for scenario, row in self.rows.items()}
        is_plain = all(isinstance(value, str | Real) for value in levels.values())
        return Factor(name, levels, common_kind(map(kind_of_value, levels.values())), not is_plain)

    def chosen(self, wanted: Any) -> "Scenarios":
        """Return the rows with these labels."""
        rows = {}
        for level in as_list(wanted):
            if (label := find_label(level, self.rows)) is None:
                raise unknown("scenario", level, self.rows)
            rows[label] = self.rows[label]
        if not rows:
            raise UsageError("choose at least one scenario")
        return Scenarios(rows, self.named)

    def with_column(self, name: str, wanted: Any) -> "Scenarios":
        """Keep the rows with these values in a column.

        A new value makes a new row, if each other column has only one value.
        """
        rows: dict[str, dict[str, Any]] = {}
        labels = {x: self.labels(x)[name] for x in self.rows}
        for label, value in self.column(name).with_levels(wanted).levels.items():
            found = {x: row for x, row in self.rows.items() if labels[x] == label}
            rows |= found or self._new_row(name, label, value)
        return Scenarios(rows, self.named)

    def at(self, points: Iterable[Mapping[str, Any]]) -> "Scenarios":
        """Return a row for each point. What a point leaves out is as in the first row."""
        first, row = next(iter(self.rows.items()))
        rows = {
            f"{first} {_label(x)}" if self.named else _label(row | x): row | x
            for x in map(dict, points)
        }
        return Scenarios(rows, self.named)

    def _new_row(self, name: str, label: str, value: Any) -> dict[str, dict[str, Any]]:
        """Return a row with a new value in one column, or refuse if the others vary."""
        if varying := [x for x in self.columns if x != name and len(self.column(x).levels) > 1]:
            raise UsageError(
                f"no scenario has {name}={label}, and a new one would need a value for "
                f"{varying[0]}; add a row to the table"
            )
        return self.at([{name: value}]).rows


def read_scenarios(table: Any) -> Scenarios:
    """Check a DataFrame or a list of dicts. A column named `scenario` holds the rows' names."""
    given = _records(table)
    if not given:
        raise UsageError("scenarios has no rows")
    names = list(dict.fromkeys(name for row in given for name in row))
    columns = [name for name in names if name != SCENARIO]
    if not columns:
        raise UsageError("scenarios needs a column with a value for the study's functions")
    for name in columns:
        check_name(name, "column of scenarios")
    rows: dict[str, dict[str, Any]] = {}
    for number, record in enumerate(given, 1):
        if missing := [name for name in names if name not in record]:
            raise UsageError(f"row {number} of scenarios has no {missing[0]}; give it one, or None")
        row = {name: _plain(record[name]) for name in columns}
        label = label_of(record[SCENARIO]) if SCENARIO in names else _label(row)
        if label in rows:
            raise UsageError(f"scenarios has the row {label} twice")
        rows[label] = row
    return Scenarios(rows, SCENARIO in names)


def _records(table: Any) -> list[Mapping[Any, Any]]:
    """Return a DataFrame or a list of dicts as a list of rows."""
    import pandas as pd

    if isinstance(table, pd.DataFrame):
        check_count(len(table), "scenarios")
        if table.columns.has_duplicates:
            twice = table.columns[table.columns.duplicated()][0]
            raise UsageError(f"scenarios has the column {twice} twice")
        named_index = [name for name in table.index.names if name and name not in table.columns]
        return list((table.reset_index(named_index) if named_index else table).to_dict("records"))
    is_rows = isinstance(table, Iterable) and not isinstance(table, Mapping)
    rows = as_list(table, "scenarios") if is_rows else None
    if rows is None or not all(isinstance(row, Mapping) for row in rows):
        raise UsageError(
            "scenarios must be a DataFrame, or a list with a dict for each row; got a "
            + type(table).__name__
        )
    return rows


def _plain(value: Any) -> Any:
    """Return a NumPy scalar as a Python one."""
    return value.item() if isinstance(value, np.generic) else value


def _labels(row: Mapping[str, Any], scenario: str | None) -> dict[str, str]:
    """Return the label of each value in a row. An object with none takes the row's name."""
    labels = {}
    for name, value in row.items():
        if (label := written(value)) is None and (label := scenario) is None:
            raise UsageError(
                f"the column {name} of scenarios holds a {type(value).__name__}, which cannot "
                "label a row; add a column 'scenario' with a name for each row"
            )
        labels[name] = label
    return labels


def _label(row: Mapping[str, Any]) -> str:
    """Return a row's label, such as "n=10 sd=1"."""
    return " ".join(f"{name}={label}" for name, label in sorted(_labels(row, None).items()))
