"""A summary as one row for each cell, method and estimand, and what each of its columns is."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from lostat.core.errors import UsageError, unknown
from lostat.cube.format.names import SIGNIFICANCE_LEVELS, complement, label_of
from lostat.cube.measures import catalog, datasets
from lostat.cube.measures.catalog import Measure, declaration
from lostat.cube.measures.datasets import DERIVED, count_name
from lostat.cube.reader import Cube, as_cube

COUNTS = list(datasets.COUNTS)


class Column(NamedTuple):
    """A measure's column. `level` is a significance level, and `text` the string of a share."""

    name: str
    variable: str
    level: float | None = None
    text: str | None = None
    is_own_rate: bool = False

    @property
    def declared(self) -> Measure | None:
        """The built-in measure of this column, if it is one."""
        return declaration(self.variable)

    @property
    def is_rate(self) -> bool:
        is_declared = bool(self.declared and self.declared.is_rate)
        return is_declared or self.is_own_rate or self.text is not None

    @property
    def target(self) -> str | None:
        """What the measure should be, such as zero or the confidence level, if anything."""
        return self.declared.target if self.declared else None

    @property
    def spoken(self) -> str:
        """Its name for a reader."""
        if self.text is not None:
            return f"share of {self.variable.removeprefix('share_')} = {self.text}"
        words = (
            self.variable if self.variable in COUNTS else self.variable.replace("_", " ").strip()
        )
        words = (self.declared.label if self.declared else "") or words
        return words if self.level is None else f"{words} at {self.level:g}"


class Tidy:
    """The rows of a summary. What `where` left out has none.

    `dims` are the labels that readers see: `scenario` if its rows have names, its columns, the
    other factors, `method` and its settings, and `estimand`. `alpha` is the significance level
    that is shown unasked, and `judged_levels` are those at which a report judges tests.
    """

    def __init__(self, summary: xr.Dataset) -> None:
        self.summary, self.attributes = summary, dict(summary.attrs)
        self.compared: list[str] | None = self.attributes.get("compared")
        self.alpha: float = self.attributes.get("alpha", 0.05)
        self.judged_levels: list[float] = self.attributes.get("judged_levels", [self.alpha])
        axes = [str(dim) for dim in summary["n_ok"].dims if dim != "estimand"]
        axes += ["estimand"] * ("estimand" in summary.dims)
        along = {
            dim: [
                str(x) for x, coord in summary.coords.items() if coord.dims == (dim,) and x != dim
            ]
            for dim in axes
        }
        self.settings = [x for x in along.get("method", ()) if any(map(_label, summary[x].values))]
        self.scenario_columns = along.get("scenario", [])
        along = {"method": self.settings, "scenario": self.scenario_columns}
        keys = [name for dim in axes for name in (dim, *along.get(dim, ()))]
        self.has_names = bool(self.scenario_columns) and _has_names(summary, self.scenario_columns)
        is_hidden = self.scenario_columns and not self.has_names
        self.dims = [name for name in keys if name != "scenario" or not is_hidden]
        pairs = (self.attributes.get(name, ()) for name in ("varied_methods", "families"))
        self.families: dict[str, str] = dict(zip(*pairs, strict=True))

        counts = sum(summary[name] for name in COUNTS[1:]) + summary["n_ok"]
        shape = [summary.sizes[dim] for dim in axes]
        places = dict(zip(axes, map(np.ravel, np.indices(shape)), strict=True))
        wanted = np.ravel(_at(counts.variable, places) > 0)
        places = {dim: index[wanted] for dim, index in places.items()}
        data = {name: _at(summary[name].variable, places) for name in keys}
        # For each label: its levels in order, and each row's place among them.
        self.levels: dict[str, list[str]] = {}
        self.codes: dict[str, np.ndarray] = {}
        for name in keys:
            codes, levels = pd.factorize(np.array([*map(_label, summary[name].values)], object))
            self.levels[name] = levels.tolist()
            self.codes[name] = codes[places[str(summary[name].dims[0])]]
        self.columns: dict[str, Column] = {}
        others = {*COUNTS, "is_null", "is_paired", *DERIVED.values()}
        others |= {x for name in summary for x in (f"{name}_mcse", count_name(str(name)))}
        for variable, array in summary.data_vars.items():
            stem = str(variable).removesuffix("_mcse")
            stem = stem if stem in summary else str(variable)
            for column, part in _split(stem, array, axes):
                name = column.name + str(variable).removeprefix(stem)
                data[name] = np.resize(_at(part, places), wanted.sum())
                if variable not in others:
                    self.columns[name] = column._replace(is_own_rate="is_rate" in array.attrs)
        self.frame = pd.DataFrame(data)

    def __len__(self) -> int:
        return len(self.frame)

    def labels(self, dim: str) -> list[str]:
        """Return each row's label; an empty one where a method lacks a setting."""
        return [self.levels[dim][i] for i in self.codes[dim]]

    def values(self, name: str) -> np.ndarray:
        """Return a column as numbers, which are NaN if there is no such column."""
        if name not in self.frame:
            return np.full(len(self), np.nan)
        return self.frame[name].to_numpy(dtype=float)

    def has_values(self, name: str) -> bool:
        return not np.isnan(self.values(name)).all()

    def column(self, name: str) -> Column:
        return self.columns.get(name) or Column(name, name)

    def counts(self, name: str) -> np.ndarray:
        """Return the number of replications behind a measure."""
        own = count_name(self.column(name).variable)
        return self.values(own if own in self.frame and own not in self.levels else "n_ok")

    def is_short(self, name: str) -> np.ndarray:
        """Tell where a measure rests on fewer replications than succeeded."""
        counts = self.counts(name)
        return (counts < self.values("n_ok")) & ~np.isnan(self.values(name))

    def truths(self, center: str = "mean_estimate", bias: str = "bias") -> np.ndarray:
        """Return the mean truth, as `center` less `bias`; NaN where their counts differ."""
        same = self.counts(center) == self.counts(bias)
        return np.where(same, self.values(center) - self.values(bias), np.nan)

    def is_derived(self, name: str) -> np.ndarray:
        """Tell where a measure comes from a Wald interval or test that the method did not give."""
        declared = self.column(name).declared
        flag = DERIVED.get(declared.derived or "", "") if declared else ""
        return (self.values(flag) == 1) & ~np.isnan(self.values(name))

    def rejection_rate(self, level: float | None = None) -> str:
        """Name the column of the rejection rate, by default at the study's level."""
        return f"rejection_rate_{level or self.alpha:.12g}"

    def confidence_levels(self) -> np.ndarray:
        """Return each row's nominal confidence level; NaN where there is none."""
        if "confidence_level" not in self.frame:
            return np.full(len(self), self.attributes.get("confidence_level", np.nan))
        levels = pd.to_numeric(self.frame["confidence_level"], errors="coerce").to_numpy(float)
        return np.where((levels > 0) & (levels < 1), levels, np.nan)

    def is_decision(self) -> np.ndarray:
        """Tell where a rejection rate is the share of `reject`, and so the same at every level."""
        rates = [name for name, x in self.columns.items() if x.variable == "rejection_rate"]
        same = [self.values(name) == self.values("mean_reject") for name in rates]
        return np.all(same, axis=0) if len(same) > 1 else np.zeros(len(self), dtype=bool)

    def main_measures(self) -> list[str]:
        """Return the few measures that a reader looks for first, of those that have values."""
        found = [column for name, column in self.columns.items() if self.has_values(name)]
        usual = {*SIGNIFICANCE_LEVELS, *self.judged_levels}
        is_usual = {x.level for x in found} - {None} == usual
        hidden, extra = {"mean_statistic"}, {"mse"} if self.compared else set()
        if (self.is_decision() == ~np.isnan(self.values("mean_reject"))).all():
            hidden |= {"mean_reject"}  # the rejection rate says the same
        if self.has_values("coverage"):
            derived = self.is_derived("coverage")[~np.isnan(self.values("coverage"))].all()
            hidden |= {"mean_length"} if derived else {"empirical_se", "model_se"}
            extra |= {"coverage_with_failures"} if self.is_short("coverage").any() else set()
        extra |= {"warning_rate"} if (self.values("warning_rate") > 0).any() else set()
        main = [
            x.name
            for x in found
            if (x.declared is None or x.declared.main or x.name in extra)
            and x.name not in hidden
            and not (is_usual and x.level not in (None, *self.judged_levels))
        ]
        return main or [x.name for x in found if x.name != "warning_rate"]

    def find_measures(self, wanted: Iterable[str]) -> list[str]:
        """Find measures by name. `rejection_rate` stands for each level, `all` for everything."""
        found = []
        for name in wanted:
            stem, level = split_level(name)
            declared, known = declaration(stem), [*self.columns.values(), *map(self.column, COUNTS)]
            matches = [x.name for x in known if name == x.variable or name == x.name]
            matches = matches or [x.name for x in known if (x.variable, x.level) == (stem, level)]
            if name == "all":
                matches = [x for x in self.columns if self.has_values(x)] or ["n_ok"]
            if matches or (name in self.frame and name.startswith("n_")):
                found += matches or [name]
            elif level is not None and any(x.variable == stem for x in known):
                raise UsageError(f"{name} needs a summary at that level: give alpha {level:g}")
            elif declared and declared.compared == "only":
                raise UsageError(f"{stem} compares two methods: use --compare A,B or cube.compare")
            elif declared and self.compared:
                raise UsageError(f"a comparison has no {stem}; it has {', '.join(self.columns)}")
            elif declared and "coverage" in self.columns:
                raise UsageError(f"the measure {stem} needs {declared.needs.words}")
            else:
                raise unknown("measure", name, self.columns)
        return list(dict.fromkeys(found))


def tidy(summary: xr.Dataset) -> pd.DataFrame:
    """Return the labels and then the measures. Rates become `rejection_rate_0.05` and so on."""
    return Tidy(summary).frame


def as_summary(source: Any) -> xr.Dataset:
    """Take a summary, or a cube or its path. A level picked with `sel` is a dimension again."""
    if not isinstance(source, xr.Dataset):
        return as_cube(source).summary()
    if not all(name in source for name in COUNTS):
        raise UsageError("give a cube, or all that its summary, compare or measure returned")
    for name, coordinate in source.coords.items():
        if coordinate.ndim == 0:
            names = [x for x in source if name != "significance_level" or _is_by_level(str(x))]
            grown = source[names].expand_dims(str(name))
            source = source.drop_vars([name, *names]).assign(grown.data_vars)[list(source)]
    return source


def judged_summary(cube: Cube) -> xr.Dataset:
    """Return the summary of a report. With no `alpha`, tests are also judged at 1 − confidence."""
    summary = cube.summary()
    if "alpha" in summary.attrs or not summary["n_rejection_rate"].any():
        return summary
    own = summary.coords.get("confidence_level", summary.attrs.get("confidence_level", 0.95))
    numbers = pd.to_numeric(np.ravel(own), errors="coerce").tolist()
    levels = sorted({0.05, *(complement(x) for x in numbers if 0 < x < 1)})
    if not set(levels) <= set(SIGNIFICANCE_LEVELS):
        summary = cube.summary(sorted({*SIGNIFICANCE_LEVELS, *levels}))
    return summary.assign_attrs(judged_levels=levels)


def split_level(measure: str) -> tuple[str, float | None]:
    """Split `rejection_rate_0.05` into its name and its level."""
    found = re.fullmatch(r"(\w+)_(\d*\.\d+(?:e-\d+)?|\d+e-\d+)", measure)
    return (found[1], float(found[2])) if found and _is_by_level(found[1]) else (measure, None)


def _has_names(summary: xr.Dataset, columns: list[str]) -> bool:
    """Tell whether the scenarios have names, and not labels such as `n=10 sd=1`."""
    starts = tuple(f"{name}=" for name in columns)
    return not all(str(label).startswith(starts) for label in summary["scenario"].values)


def _is_by_level(variable: str) -> bool:
    """Tell whether a variable has a value for each significance level."""
    declared = catalog.declaration(variable.removesuffix("_mcse"))
    return bool(declared and declared.by_level)


def _split(name: str, array: xr.DataArray, axes: list[str]) -> list[tuple[Column, xr.Variable]]:
    """Give a variable a column for each significance level, or for each text."""
    last = next((str(dim) for dim in array.dims if dim not in axes), None)
    if last is None:
        return [(Column(name, name), array.variable)]
    columns = [
        Column(f"{name}_{x:.12g}", name, level=float(x))
        if last == "significance_level"
        else Column(f"{name}={x}", name, text=str(x))
        for x in array[last].values
    ]
    return [(column, array.variable[{last: i}]) for i, column in enumerate(columns)]


def _at(variable: xr.Variable, places: dict[str, np.ndarray]) -> np.ndarray:
    """Return a variable's value for each row, whose positions by dimension are `places`."""
    # With NumPy, because xarray's own reshaping loads Dask, which doubles a command's start.
    if not places:
        return np.ravel(variable.values)
    found = variable.values[tuple(places[str(dim)] for dim in variable.dims)]
    return np.broadcast_to(found, next(iter(places.values())).shape)


def _label(level: Any) -> str:
    return "" if level != level else label_of(level)
