"""What a plot of a study draws from: its summary as rows, their labels, and its replications."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lostat.core.errors import UsageError, unknown
from lostat.cube.measures.sample import Sample, Source
from lostat.cube.reader import Cube, as_cube
from lostat.cube.selection import Selection
from lostat.cube.surface import Surface
from lostat.report.arrangement import derived_words
from lostat.report.escaping import joined
from lostat.report.names import Names
from lostat.report.nominal import limits, marks, nominal
from lostat.report.plots.canvas import style
from lostat.report.plots.kinds import KINDS, Request
from lostat.report.tables import several
from lostat.report.tidy import Tidy, as_summary, split_level

MOST_READ = 100_000
_MOST_LEVELS = 24  # of a column of the scenarios that is still drawn level by level
_MOST_ALONG_A_CURVE = 200


class Axis(NamedTuple):
    """The levels of one label, in the order drawn, and each row's place among them."""

    name: str
    places: np.ndarray  # −1 where a method lacks this setting
    texts: list[str]
    titles: list[str]  # with the factor's name
    numbers: np.ndarray | None = None


class Line(NamedTuple):
    """One method's rows."""

    name: str
    look: dict[str, Any]
    rows: np.ndarray


class Points:
    """One measure, with a value for each row of the summary."""

    def __init__(self, subject: "Subject", measure: str) -> None:
        tidy = subject.tidy
        self.column = tidy.column(measure)
        self.name = subject.names.measure(self.column)
        values = tidy.values(measure)
        self.known = np.isfinite(values)
        if not self.known.any():
            declared, why = self.column.declared, "it has no values"
            if not tidy.values("n_ok").any():
                why = "no replication has succeeded"
            elif declared and not np.isinf(values).any():
                why += f", and needs {declared.needs.words}"
            raise UsageError(f"{self.column.spoken} cannot be plotted for this study: {why}")
        self.value = np.where(self.known, values, np.nan)
        # An infinite estimate makes a mean infinite, and two of opposite signs make it NaN.
        self.not_finite = ~self.known & (tidy.counts(self.column.name) > 1) | np.isinf(values)
        self.error = tidy.values(f"{measure}_mcse")
        self.low, self.high = limits(tidy, measure)
        self.nominal, self.marks = nominal(tidy, measure), marks(tidy, measure)
        self.is_rate = self.column.is_rate and not tidy.compared
        # What the measure is held against, and that line's name.
        self.reference, self.reference_name = self.nominal, "nominal level"
        if tidy.compared or self.column.target == "zero":
            self.reference, self.reference_name = np.zeros(len(tidy)), ""
        elif self.column.level is not None:
            self.reference = np.full(len(tidy), self.column.level)
            self.reference_name = f"nominal size {self.column.level:g}"
        elif offset := {"mean_estimate": "bias", "median_estimate": "median_bias"}.get(measure):
            self.reference, self.reference_name = tidy.truths(measure, offset), "truth"


class Subject:
    """What a plot of a study is drawn from.

    `source` is a cube, or its summary or surface. `summary` saves computing that again.
    """

    def __init__(
        self, source: Any, kind: str, request: Request, summary: xr.Dataset | None = None
    ) -> None:
        self.kind, self.request, self.names = (
            kind,
            request,
            Names(request.names, bool(request.math)),
        )
        self._surface = source if isinstance(source, Surface) else None
        source = source.summary if isinstance(source, Surface) else source
        self._source = source if isinstance(source, xr.Dataset) else as_cube(source)
        self._summary = source if isinstance(source, xr.Dataset) else summary
        self.measures = several(request.measure) or several(KINDS[kind].measure)
        if (surface := self._surface) is not None:
            if request.measure or request.alpha or self.measures not in ([], [surface.measure]):
                raise UsageError(f"this surface is of {surface.measure}; plot the cube for another")
            level = "" if surface.level is None else f"_{surface.level:.12g}"
            self.measures = [surface.measure + level]

    @property
    def is_scattered(self) -> bool:
        """Tell whether the scenarios are points in a region, with no rows and columns to draw."""
        tidy = self.tidy
        sizes = [
            len(tidy.levels[x]) for x in tidy.scenario_columns if tidy.frame[x].dtype.kind in "iuf"
        ]
        rows = len(tidy.levels.get("scenario", ()))
        if "region" in tidy.attributes:
            return rows > _MOST_LEVELS / 2
        is_sparse = math.prod(sizes) > 4 * rows
        return max(sizes, default=0) > (_MOST_LEVELS if is_sparse else _MOST_ALONG_A_CURVE)

    def smooth_if_scattered(self) -> None:
        """Turn curves into main effects, and a heat map into a slice, where cells are scattered."""
        request = self.request
        if KINDS[self.kind].draw not in ("curves.curves", "surfaces.surface"):
            return
        if self._surface is None:
            if (request.rows or request.columns) and not request.y:  # the cells, as laid out
                return
            along = {request.x, request.y} - {None}
            if not (self.is_scattered and along <= {*self.tidy.scenario_columns}):
                return
        is_slice = request.x or request.y or request.at or request.contour is not None
        self.kind = "slice" if is_slice or self.kind == "heatmap" else "effects"

    @property
    def surface(self) -> Surface:
        """The smooth fit of the measure that is drawn."""
        if self._surface is None:
            column, summary = self.points().column, self.tidy.summary
            if column.level is not None:
                summary = summary.sel(significance_level=[column.level])
            self._surface = Surface(summary, column.variable)
        return self._surface

    @property
    def cube(self) -> Cube:
        """The cube, for plots of single replications. A summary is refused."""
        if isinstance(self._source, xr.Dataset):
            raise UsageError(
                f"the {self.kind} plot shows single replications: give the cube itself"
            )
        return self._source

    @cached_property
    def tidy(self) -> Tidy:
        """The summary's rows, at the significance levels that the plot needs."""
        if self._summary is not None:
            return Tidy(as_summary(self._summary))
        named = [split_level(name)[1] for name in self.measures]
        levels = [*filter(None, [*named, self.request.alpha])]
        if levels and self.request.alpha is None and None in named:
            levels.append(self.cube.view.arrays().manifest.alpha or 0.05)
        return Tidy(self.cube.summary(levels or None if self.request.alpha != 0 else 0))

    def points(self, measure: str | None = None) -> Points:
        """Return the values of `measure`: by default the one requested, or else the main one."""
        if measure is None and len(self.measures) > 1:
            raise UsageError(f"the {self.kind} plot takes one measure; a lollipop takes several")
        own = measure is None
        measure = measure or next(iter(self.measures), None) or self._first_measure()
        found, alpha = self.tidy.find_measures([measure]), self.request.alpha
        column = self.tidy.column(found[0])
        if column.level is None and alpha and own:
            raise UsageError(f"alpha applies to a rejection rate, and not to {measure}")
        if column.level is not None and split_level(measure)[1] is None:
            wanted = f"{measure}_{alpha or self.tidy.alpha:.12g}"
            found = self.tidy.find_measures([wanted]) if alpha or wanted in found else found
        return Points(self, found[0])

    @property
    def factors(self) -> list[str]:
        """The labels that tell cells apart, estimands among them.

        Named scenarios go by their names, unless the request is about one of their columns.
        """
        tidy, request = self.tidy, self.request
        asked = {request.x, request.y, *several(request.rows), *several(request.columns)}
        by_name = tidy.has_names and asked.isdisjoint(tidy.scenario_columns)
        hidden = tidy.scenario_columns if by_name else ["scenario"] * tidy.has_names
        return [dim for dim in tidy.dims if dim not in ("method", *tidy.settings, *hidden)]

    def covered_by(self, dims: Iterable[str]) -> list[str]:
        """Return these labels, with a scenario's columns if `scenario` is among them."""
        found = list(dims)
        return found + self.tidy.scenario_columns * ("scenario" in found)

    def axis(self, dim: str, apart: Sequence[str] = ()) -> Axis:
        """Return the levels of one label, in the order drawn.

        `apart` are settings that are shown elsewhere, and so left out of methods' names.
        """
        tidy, names = self.tidy, self.names
        if dim == "method":
            return self._methods(apart)
        if dim not in tidy.levels:
            raise unknown("factor", dim, tidy.levels)
        used, firsts = np.unique(tidy.codes[dim], return_index=True)
        there = np.array([tidy.levels[dim][code] != "" for code in used], dtype=bool)
        used, values = used[there], tidy.frame[dim].to_numpy()[firsts[there]]
        numeric = values.dtype.kind in "iuf"
        if numeric:  # levels that were added later are stored last
            used, values = used[np.argsort(values)], np.sort(values).astype(float)
        ranks = np.full(len(tidy.levels[dim]), -1)
        ranks[used] = np.arange(len(used))
        labels = [tidy.levels[dim][code] for code in used]
        if dim == "scenario" and tidy.scenario_columns and not tidy.has_names:
            columns = [self.axis(x) for x in tidy.scenario_columns]
            texts = [joined(", ", [x.titles[x.places[row]] for x in columns]) for row in firsts]
            return Axis(names.factor(dim), ranks[tidy.codes[dim]], texts, texts)
        return Axis(
            names.factor(dim),
            ranks[tidy.codes[dim]],
            [names.level(dim, label) for label in labels],
            [names.setting(dim, label) for label in labels],
            values if numeric and np.isfinite(values).all() else None,
        )

    def lines(self, known: np.ndarray, apart: Sequence[str] = ()) -> list[Line]:
        """Return a name, a style and a mask of rows for each method that has a `known` row."""
        methods = self._methods(apart)
        found = (
            Line(name, style(i), known & (methods.places == i))
            for i, name in enumerate(methods.texts)
        )
        return [line for line in found if line.rows.any()]

    def title(self, *shown: str) -> str:
        """Return the title: the study, and each factor with one level that is not among `shown`."""
        axes = [self.axis(dim) for dim in self.factors if dim not in self.covered_by(shown)]
        fixed = joined(", ", [axis.titles[0] for axis in axes if len(axis.titles) == 1])
        study = str(self.tidy.attributes.get("study", ""))
        compared = "{} less {}".format(*self.tidy.compared) if self.tidy.compared else ""
        return joined(": ", filter(None, [study, compared, fixed]))

    def caveat(self, *drawn: Points) -> str:
        """Return the figure's note on results that are left out, and on derived Wald results."""
        tidy = self.tidy
        once = (tidy.codes.get("estimand", 0) == 0) & self._of_drawn_methods(drawn)
        lacking = [
            (tidy.values("n_ok") - tidy.counts(x.column.name))[x.known].clip(0).sum() for x in drawn
        ]
        left_out = {
            "results failed": tidy.values("n_failed")[once].sum(),
            "results not yet run": tidy.values("n_pending")[once].sum(),
            "values missing": max(lacking, default=0),
            "cells without a finite value": sum(points.not_finite.sum() for points in drawn),
        }
        parts = [
            f"{n:,.0f} {why.replace('s ', ' ', int(n == 1))}" for why, n in left_out.items() if n
        ]
        parts += ["results that warned"] * bool(tidy.attributes.get("without_warnings"))
        derived = derived_words(tidy, [points.column.name for points in drawn])
        if derived and "method" in tidy.codes:
            flags = [tidy.is_derived(points.column.name) for points in drawn]
            own = [x.known & ~flag for x, flag in zip(drawn, flags, strict=True) if flag.any()]
            if np.any(own):  # it holds for only some of the methods
                methods = self.axis("method")
                some = (methods.texts[i] for i in np.unique(methods.places[np.any(flags, axis=0)]))
                derived = f"{derived.removesuffix('.')}, for {', '.join(some)}."
        notes = [f"Left out: {', '.join(parts)}."] * bool(parts)
        return " ".join(notes + [f"With {derived}"] * bool(derived))

    def _of_drawn_methods(self, drawn: Sequence[Points]) -> np.ndarray:
        """Mark the rows of the methods that have these measures, or that have no results at all."""
        has_results = self.tidy.values("n_ok") > 0
        methods = self.tidy.codes.get("method", np.zeros(len(has_results), dtype=int))
        shown = np.any([x.known | x.not_finite for x in drawn], axis=0)
        return np.isin(methods, methods[shown]) | ~np.isin(methods, methods[has_results])

    def replications(self, row: int, keys: Sequence[str]) -> dict[str, np.ndarray]:
        """Return stored keys, or `truth`, for the first replications behind one row."""
        source, everything = self._opened
        at = {
            dim: everything.labels(dim).index(self.tidy.levels[dim][self.tidy.codes[dim][row]])
            for dim in everything.positions
        }
        manifest = source.arrays.manifest
        box = tuple(slice(at[dim], at[dim] + 1) for dim in (*manifest.labels, "method"))
        sample = Sample(source, box, range(min(manifest.replications, MOST_READ)))

        def read(key: str) -> np.ndarray:
            whole = sample.whole(lambda window: window.truth if key == "truth" else window[key])
            return whole[..., at.get("estimand", 0), :].ravel()

        with np.errstate(all="ignore"):
            return {key: read(key) for key in keys if key in source.arrays.specs}

    @property
    def stored_keys(self) -> list[str]:
        return self._opened[0].arrays.manifest.variables

    @property
    def reading_note(self) -> str:
        """The note that only the first replications were read, if so."""
        more = self._opened[0].arrays.manifest.replications > MOST_READ
        return f"The first {MOST_READ:,} replications." * more

    @cached_property
    def _opened(self) -> tuple[Source, Selection]:
        source = self.cube.view.source()[0]
        return source, Selection(source.arrays.manifest, {})

    def _first_measure(self) -> str:
        """Return the measure to draw when none is asked for."""
        if self.request.alpha:
            return "rejection_rate"
        found = [self.tidy.column(name) for name in self.tidy.main_measures()]
        if not found:
            raise UsageError("there is nothing to plot: no replication has succeeded")
        return min(found, key=lambda x: (x.name != "coverage", x.level is None)).name

    def _methods(self, apart: Sequence[str]) -> Axis:
        """Return the methods as an axis, named without the settings that are `apart`."""
        tidy, names = self.tidy, self.names
        if "method" not in tidy.codes:
            name = [" less ".join(tidy.compared or ["all"])]
            return Axis("method", np.zeros(len(tidy), dtype=int), name, name)
        keys: dict[tuple[str, ...], int] = {}
        ranks, texts = np.full(len(tidy.levels["method"]), -1), []
        for code, row in zip(*np.unique(tidy.codes["method"], return_index=True), strict=True):
            label = tidy.levels["method"][code]
            family = tidy.families.get(label, label)
            settings = {x: tidy.levels[x][tidy.codes[x][row]] for x in tidy.settings}
            kept = [names.setting(x, at) for x, at in settings.items() if at and x not in apart]
            if (family, *kept) not in keys:
                whole, short = (names.level("method", x) for x in (label, family))
                renamed = short != family or any(names.factor(x) != x for x in settings)
                in_parts = set(apart) & set(settings) or (renamed and whole == label)
                texts.append(joined(", ", [short, *kept]) if in_parts else whole)
            ranks[code] = keys.setdefault((family, *kept), len(keys))
        return Axis(names.factor("method"), ranks[tidy.codes["method"]], texts, texts)
