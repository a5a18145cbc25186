"""Which labels and measures of a summary go on a table's rows, and which on its columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lostat.cube.measures.datasets import DERIVED, count_name, free_name
from lostat.report.digits import decimals, rounded
from lostat.report.formats import DERIVED_MARK, Entry, Grid
from lostat.report.names import Names
from lostat.report.nominal import CONSERVATIVE, LIBERAL, marks
from lostat.report.tidy import COUNTS, Tidy

MEASURE = "lostat_measure"  # the measures as one more dimension, under a name that no factor has
Key = tuple[Any, ...]


@dataclass(frozen=True)
class Arrangement:
    """The layout of a table.

    Every one of the summary's `dims`, and `MEASURE`, is in `rows` or in `columns`.
    """

    tidy: Tidy
    rows: list[str]
    columns: list[str]
    measures: list[str] | None = None
    digits: int | Mapping[str, int] | None = None
    names: Names = field(default_factory=Names)
    fixed: list[str] = field(default_factory=list)  # of one level, which a note gives
    # Others' figures to print beside ours: for each measure and source, a text for each row.
    beside: dict[str, dict[str, list[str]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Where a scenario's columns lie on both sides, its name belongs to neither.
        for name, other in (("rows", self.columns), ("columns", self.rows)):
            if set(other) & set(self.tidy.scenario_columns):
                object.__setattr__(self, name, [x for x in getattr(self, name) if x != "scenario"])

    def shown(self) -> list[str]:
        """Return the measures and counts to show: those asked for, or else the main ones."""
        rows, shown = self.tidy.frame, self.tidy.main_measures()
        if self.beside:
            shown = [*self.beside, *(x for x in shown if x in ("mean_length", "mean_volume"))]
        shown = self.measures or shown
        uneven = rows[COUNTS].sum(axis=1).nunique() > 1 or not shown
        counts = ["n_ok"] * uneven + [name for name in COUNTS[1:] if rows[name].any()]
        return list(dict.fromkeys(shown + counts))

    def frame(self) -> pd.DataFrame:
        """Return the table as a DataFrame, with every digit and the stored labels."""
        tidy, by_measure = self.tidy, MEASURE in self.rows
        sides = [[dim for dim in side if dim != MEASURE] for side in (self.rows, self.columns)]
        left, top = (self._keys(dims) for dims in sides)
        places = {key: i for i, key in enumerate(zip(left, top, strict=True))}
        first = {key: i for i, key in reversed(list(enumerate(left)))}
        firsts = [first[key] for key in sorted(first)]
        labels = {dim: tidy.frame[dim].to_numpy()[firsts] for dim in sides[0]}
        if "method" in labels and not set(tidy.settings) <= set(sides[0]):
            labels["method"] = np.array([tidy.families.get(x, x) for x in labels["method"]], object)

        def spread(columns: Mapping[str, str]) -> pd.DataFrame:
            found = {}
            for column in sorted(set(top)) or [()]:
                pairs = zip(sides[1], column, strict=False)
                suffix = ", ".join(f"{d}={x}" for d, code in pairs if (x := self._label(d, code)))
                picked = tidy.frame.reindex(
                    [places.get((key, column), -1) for key in sorted(first)]
                )
                for name, source in columns.items():
                    values = picked[source].to_numpy() if source in picked else np.nan
                    found[f"{name}[{suffix}]" if suffix else name] = values
            return pd.DataFrame(found, index=range(len(firsts)))

        if not by_measure:
            return pd.concat([pd.DataFrame(labels), spread({x: x for x in self._kept()})], axis=1)
        measure, *numbers = (free_name(x, labels) for x in ("measure", "value", "mcse", "count"))
        parts, shown = [], self.shown()
        for name in shown:
            sources = name, f"{name}_mcse", count_name(tidy.column(name).variable)
            stub = pd.DataFrame(labels | {measure: name}, index=range(len(firsts)))
            parts.append(
                pd.concat([stub, spread(dict(zip(numbers, sources, strict=True)))], axis=1)
            )
        at = self.rows.index(MEASURE)
        order = [(*key[:at], i, *key[at:]) for i in range(len(shown)) for key in sorted(first)]
        whole = pd.concat(parts, ignore_index=True).iloc[
            sorted(range(len(order)), key=order.__getitem__)
        ]
        stubs = [measure if dim == MEASURE else dim for dim in self.rows]
        return whole[[*stubs, *(x for x in whole if x not in stubs)]].reset_index(drop=True)

    def grid(self, *, plain_names: bool = False) -> Grid:
        """Return the table as rounded text.

        `plain_names` keeps the names of measures as a command takes them.
        """
        series: dict[tuple[str, ...], list[Entry]] = {}
        shown = self.shown()
        derived = {name: self.tidy.is_derived(name) for name in shown}
        all_derived = all(
            (found | np.isnan(self.tidy.values(name))).all()
            for name, found in derived.items()
            if found.any()
        )
        beside = {name: self.beside[name] for name in shown if self.beside.get(name)}
        titles: list[tuple[str, ...]] = []
        for measure in shown:
            name = self.names.measure(self.tidy.column(measure), spoken=not plain_names)
            others = beside.get(measure, {})
            series[measure, ""] = self._entries(measure, derived[measure] & (not all_derived))
            series |= {(measure, source): [*map(Entry, texts)] for source, texts in others.items()}
            titles += [(name, x) for x in ("ours" * bool(others), *others)]
        titles = titles if beside else [title[:1] for title in titles]
        rows, columns = (
            [x for x in side if x not in self.fixed] for side in (self.rows, self.columns)
        )
        if len(series) == 1 and MEASURE in columns:  # say the one measure once, on top
            columns = [MEASURE, *(dim for dim in columns if dim != MEASURE)]
        cells: dict[Key, dict[Key, Entry]] = {}
        for number, entries in enumerate(series.values()):
            sides = (self._keys(side, number) for side in (rows, columns))
            for left, top, entry in zip(*sides, entries, strict=True):
                cells.setdefault(left, {})[top] = entry
        tops = sorted({top for row in cells.values() for top in row})
        if not tops:
            tops = [(i,) for i in range(len(titles))] if MEASURE in columns else [()]
            columns = [MEASURE] * (MEASURE in columns)

        def words(dims: list[str], key: Key, name: Any) -> tuple[str, ...]:
            found: list[str] = []
            for dim, code in zip(dims, key, strict=True):
                found += titles[code] if dim == MEASURE else [name(dim, self._label(dim, code))]
            return tuple(found)

        stub: list[str] = []
        for dim in rows:
            stub += ["measure", "source"][: len(titles[0])] if dim == MEASURE else [dim]
        return Grid(
            [*map(self.names.factor, stub)],
            [words(columns, top, self.names.setting) or ("value",) for top in tops],
            [
                (words(rows, left, self.names.level), [row.get(top, Entry()) for top in tops])
                for left, row in sorted(cells.items())
            ],
            self.title(),
            self.notes([x for entries in series.values() for x in entries])
            + _derived_notes(self.tidy, derived, all_derived),
        )

    def title(self) -> str:
        title = str(self.tidy.attributes.get("study", ""))
        if self.tidy.compared:
            pairing = self.tidy.attributes.get("pairing", "paired by replication")
            title += ": {} less {}, {}".format(*self.tidy.compared, pairing)
        return title

    def notes(self, entries: list[Entry]) -> list[str]:
        """Return the sentences under the table, which explain what these entries show."""
        rows, attributes, notes = self.tidy.frame, self.tidy.attributes, []
        totals = rows[COUNTS].sum(axis=1).unique()
        if len(totals) == 1:
            notes.append(f"{totals[0]:,} replications in each cell.")
        if any(entry.error for entry in entries):
            notes.append("Monte Carlo standard errors are in brackets.")
        notes = [" ".join(notes)] if notes else []
        if self.fixed:
            levels = (self.names.level(dim, self.tidy.levels[dim][0]) for dim in self.fixed)
            pairs = (
                f"{self.names.factor(d)} = {x}" for d, x in zip(self.fixed, levels, strict=True)
            )
            notes.insert(0, f"For {', '.join(pairs)}.")
        if any(entry.behind for entry in entries):
            notes.append(
                "Square brackets count the replications behind a figure, where some lack it."
            )
        found = {entry.mark for entry in entries}
        if self.tidy.compared:
            notes.append("Each figure is {} less {}.".format(*self.tidy.compared))
            notes += filter(None, [attributes.get("remarks")])
            notes += ["* More than 1.96 standard errors from zero."] * (LIBERAL in found)
        elif found & {LIBERAL, CONSERVATIVE}:
            level = attributes.get("confidence_level")
            named = f" ({level:g})" if level and "coverage" in self.shown() else ""
            notes.append(
                f"* Liberal, † conservative: off the nominal level{named} by more than Monte "
                "Carlo error at that level."
            )
        if attributes.get("without_warnings"):
            notes.append("The replications that gave a warning are left out.")
        if rows["n_failed"].any():
            notes.append("The measures leave out the replications that failed.")
        if rows["n_pending"].any():
            notes.append("The study is not finished: n_pending replications have not run.")
        return notes

    def _kept(self) -> list[str]:
        """Return the columns of an export: the measures and errors, and any counts that differ."""
        tidy = self.tidy
        measures = self.measures or list(tidy.columns)
        names = [x for name in measures for x in (name, f"{name}_mcse")] + COUNTS
        names += ["is_null"] * (self.measures is None) + ["is_paired"]
        names += [count_name(tidy.column(x).variable) for x in measures if tidy.is_short(x).any()]
        if any(tidy.is_derived(name).any() for name in measures):
            names += DERIVED.values()
        return [name for name in dict.fromkeys(names) if name in tidy.frame]

    def _keys(self, dims: list[str], measure: int = 0) -> list[Key]:
        """Return each row's level codes along `dims`. A varied method has its family's code."""
        tidy, codes = self.tidy, []
        for dim in dims:
            found = np.full(len(tidy), measure) if dim == MEASURE else tidy.codes[dim]
            if dim == "method" and tidy.settings:
                families = [tidy.families.get(x, x) for x in tidy.levels[dim]]
                found = np.array([*map(families.index, families)])[found]
            codes.append(found.tolist())
        return list(zip(*codes, strict=True)) if dims else [()] * len(tidy)

    def _label(self, dim: str, code: int) -> str:
        """Return a level's label. A varied method goes by its family, beside its settings."""
        label = self.tidy.levels[dim][code]
        by_family = dim == "method" and self.tidy.settings
        return self.tidy.families.get(label, label) if by_family else label

    def _entries(self, measure: str, derived: np.ndarray) -> list[Entry]:
        """Return a measure's rounded entries, with their errors and marks."""
        tidy, column = self.tidy, self.tidy.column(measure)
        if measure not in tidy.columns:
            return [Entry(f"{count:.0f}") for count in tidy.values(measure)]
        values, errors = tidy.values(measure), tidy.values(f"{measure}_mcse")
        places = self.digits
        if isinstance(places, Mapping):
            places = places.get(measure, places.get(column.variable))
        if places is None:
            places = decimals(values, errors, rate=column.is_rate)
        counts = np.where(tidy.is_short(measure), tidy.counts(measure), 0).astype(int)
        return [
            Entry(
                rounded(value, places),
                rounded(error, places, significant=2) if np.isfinite(value) else "",
                str(mark),
                str(count or ""),
                bool(is_derived),
            )
            for value, error, mark, count, is_derived in zip(
                values, errors, marks(tidy, measure), counts, derived, strict=True
            )
        ]


def derived_words(tidy: Tidy, measures: list[str]) -> str:
    """Return a sentence on the Wald intervals or tests behind these measures, or ""."""
    declared = [tidy.column(name).declared for name in measures if tidy.is_derived(name).any()]
    kinds = {"interval": "intervals", "test": "tests of zero"}
    found = [
        words for kind, words in kinds.items() if any(x and x.derived == kind for x in declared)
    ]
    if not found:
        return ""
    return f"Wald {' and '.join(found)}, derived from the estimates and standard errors."


def _derived_notes(tidy: Tidy, derived: Mapping[str, np.ndarray], all_derived: bool) -> list[str]:
    """Return the note on figures that rest on Wald intervals or tests, if any do."""
    words = derived_words(tidy, list(derived))
    return [f"{'With' if all_derived else DERIVED_MARK} {words}"] if words else []
