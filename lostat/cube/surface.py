"""A measure as a smooth function of a study's variables."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from lostat.core.errors import UsageError, unknown
from lostat.core.notes import note
from lostat.cube.format.names import label_of
from lostat.cube.format.region import Range, to_unit
from lostat.cube.measures.catalog import declaration
from lostat.cube.measures.datasets import count_name
from lostat.cube.selection import find_positions

if TYPE_CHECKING:
    from lostat.cube.smoother import Smoother

_FEWEST_LEVELS, _FEWEST_CELLS = 3, 5


class Surface:
    """A smooth fit of one measure, from `Cube.surface`.

    There is one fit for each method, estimand and setting of the factors that are no variables.

    Attributes
    ----------
    measure : str
    variables : tuple of str
        Those of the region. Without one, the numeric factors and columns with three levels or more.
    importance : DataArray
        Each variable's share of the variation, with its interactions. All are 0 for a flat surface.
    validation : Dataset
        `held_out_error` is the root mean square error with which each cell is predicted from the
        others, and `cell_error` that of the cells themselves. `fits` is false where the first is
        much the larger.
    notes : tuple of str
        Anything that weakens the result. Each is also raised as a RuntimeWarning.

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. Electronic Journal of
    Statistics 11, §5.4.
    """

    def __init__(self, summary: xr.Dataset, measure: str | None = None) -> None:
        self.summary = summary  # internal, as are `region`, `level`, `groups`, `fit` and `misfit`
        self.measure, self.level = _choose(summary, measure)
        if self.level is not None:
            summary = summary.sel(significance_level=self.level, drop=True)
        self._rows = rows = _rows(summary, self.measure)
        self.region = _region(summary, rows)
        self.variables = tuple(x.name for x in self.region)
        # What tells one fit from another, with its levels.
        labels = (x for x in _labels(summary, self.measure) if x not in self.variables)
        self.groups = {name: pd.unique(rows[name]) for name in labels}
        for name in [x for x in self.groups if x not in summary.dims]:
            if len(self.groups[name]) * _FEWEST_CELLS > summary.sizes["scenario"]:
                del self.groups[name]  # a column of words that only names the rows
        self._fits: dict[tuple[int, ...], Smoother | None] = {}
        self._noted: set[tuple[int, ...]] = set()
        if rows.groupby([*self.groups] or np.zeros(len(rows))).size().max() < _FEWEST_CELLS:
            raise UsageError(f"a surface needs {self.measure} in at least {_FEWEST_CELLS} cells")

    def __repr__(self) -> str:
        shares = self.importance.round(3).to_dataset("variable")
        table = self.validation.merge(shares, compat="override")
        shown = table.to_dataframe().dropna() if self.groups else table.to_pandas()
        return (
            f"Surface of {self.measure}, with the importance of {', '.join(self.variables)}\n"
            + shown.to_string(float_format="{:.3g}".format)
        )

    def predict(self, /, **values: Any) -> xr.Dataset:
        """Return the measure and its standard error, which ends in `_mcse`.

        Parameters
        ----------
        **values
            A number or a list for each variable; lists cross. DataArrays broadcast by their
            dimensions, so those that share one are a list of points. A level of another factor, or
            a `method`, picks that fit.
        """
        for name in values:
            if name not in (*self.variables, *self.groups):
                raise unknown("variable", name, [*self.variables, *self.groups])
        arrays = xr.broadcast(*(_values_of(x, values) for x in self.region))
        unit = to_unit(self.region, np.column_stack([x.values.ravel() for x in arrays]))
        chosen = {
            name: find_positions(name, values.get(name, levels), [*map(label_of, levels)])
            for name, levels in self.groups.items()
        }
        found = np.full((2, *map(len, chosen.values()), len(unit)), np.nan)
        for place in np.ndindex(found.shape[1:-1]):
            group = tuple(x[i] for x, i in zip(chosen.values(), place, strict=True))
            if (fit := self._checked(group)) is not None:
                found[:, *place] = fit.predict(unit)
        dims, shaped = (*chosen, *arrays[0].dims), found.reshape(found.shape[:-1] + arrays[0].shape)
        coords = {name: self.groups[name][places] for name, places in chosen.items()}
        result = xr.Dataset(
            {self.measure: (dims, shaped[0]), f"{self.measure}_mcse": (dims, shaped[1])},
            coords | {name: x for array in arrays for name, x in array.coords.items()},
        )
        single = [x for x in chosen if x in values and np.ndim(values[x]) == 0]
        return result.squeeze(single)

    @cached_property
    def importance(self) -> xr.DataArray:
        found = np.full((*self._shape, len(self.region)), np.nan)
        for group in np.ndindex(self._shape):
            if (fit := self._checked(group)) is not None:
                found[group] = fit.importance()
        coords = self.groups | {"variable": list(self.variables)}
        return xr.DataArray(found, coords, list(coords), "importance")

    @cached_property
    def validation(self) -> xr.Dataset:
        errors, fits = np.full((2, *self._shape), np.nan), np.zeros(self._shape, dtype=bool)
        for group in np.ndindex(self._shape):
            if (fit := self.fit(group)) is not None:
                errors[:, *group], fits[group] = fit.errors, fit.fits
        found = {"held_out_error": errors[0], "cell_error": errors[1], "fits": fits}
        return xr.Dataset({name: (list(self.groups), x) for name, x in found.items()}, self.groups)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(filter(None, map(self.misfit, np.ndindex(self._shape))))

    def fit(self, group: tuple[int, ...]) -> "Smoother | None":
        """Return the fit at these positions among the `groups`, unless it has too few cells.

        Parameters
        ----------
        group : tuple of int
            A position along each of `groups`.
        """
        from lostat.cube.smoother import Cells, smooth  # scikit-learn takes a second to load

        if group not in self._fits:
            rows, declared = self._rows, declaration(self.measure)
            for (name, levels), position in zip(self.groups.items(), group, strict=True):
                rows = rows[rows[name] == levels[position]]
            numbers = rows[["lostat_value", "lostat_error", "lostat_count"]].to_numpy(float).T
            cells = Cells(to_unit(self.region, rows[list(self.variables)].to_numpy()), *numbers)
            is_rate = bool(declared and declared.is_rate) and "compared" not in self.summary.attrs
            self._fits[group] = smooth(cells, is_rate) if len(rows) >= _FEWEST_CELLS else None
        return self._fits[group]

    def misfit(self, group: tuple[int, ...]) -> str:
        """Return a message if one fit predicts its held-out cells badly, and else "".

        Parameters
        ----------
        group : tuple of int
            A position along each of `groups`.
        """
        if (fit := self.fit(group)) is None or fit.fits:
            return ""
        held_out, own = fit.errors
        labels = zip(self.groups.items(), group, strict=True)
        place = ", ".join(f"{name}={label_of(levels[i])}" for (name, levels), i in labels)
        return (
            f"the surface of {self.measure} does not fit{f' at {place}' * bool(place)}: held-out "
            f"cells are predicted with an error of {held_out:.2g}, and their own is {own:.2g}. The "
            "measure may jump, as for discrete data, or need more points"
        )

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.groups.values()))

    def _checked(self, group: tuple[int, ...]) -> "Smoother | None":
        """Return one fit, with a warning the first time if it is poor."""
        if group not in self._noted and (text := self.misfit(group)):
            note(text)
        self._noted.add(group)
        return self.fit(group)


def _choose(summary: xr.Dataset, measure: str | None) -> tuple[str, float | None]:
    """Return the measure, and its significance level if it has one."""
    known = [str(x) for x in summary if count_name(str(x)) in summary]
    if measure is None:
        usual = (x for x in ("coverage", "rejection_rate", *known) if x in known)
        measure = next((x for x in usual if summary[x].notnull().any()), "coverage")
    if measure not in known:
        raise unknown("measure", measure, known)
    if "significance_level" not in summary[measure].dims:
        return measure, None
    levels = summary["significance_level"].values.tolist()
    usual_level = summary.attrs.get("alpha", 0.05)
    if len(levels) > 1 and usual_level not in levels:
        raise UsageError(f"a surface is for one significance level; got {levels}")
    return measure, levels[0] if len(levels) == 1 else usual_level


def _labels(summary: xr.Dataset, measure: str) -> list[str]:
    """Return the names of a measure's dimensions, with `scenario` replaced by its columns."""
    columns = [str(x) for x, c in summary.coords.items() if c.dims == ("scenario",) != (x,)]
    dims = map(str, summary[measure].dims)
    return [x for dim in dims for x in (columns if dim == "scenario" and columns else [dim])]


def _rows(summary: xr.Dataset, measure: str) -> pd.DataFrame:
    """Return the cells that have a measure, as a DataFrame with its value, error and count."""
    value = summary[measure]
    found = xr.Dataset(
        {
            "lostat_value": value,
            "lostat_error": summary.get(f"{measure}_mcse", 0 * value),
            "lostat_count": summary[count_name(measure)],
        }
    )
    if not value.dims:
        raise UsageError("a surface needs a study with a region, or with numeric factors")
    rows = found.to_dataframe().reset_index()
    rows = rows[np.isfinite(rows["lostat_value"])]
    if rows.empty:
        declared = declaration(measure)
        needs = f": it needs {declared.needs.words}" if declared else ""
        raise UsageError(f"{measure} has no values in this cube{needs}")
    return rows


def _region(summary: xr.Dataset, rows: pd.DataFrame) -> list[Range]:
    """Return the study's region, widened to hold every cell, or else the numeric labels' ranges."""
    stored = [Range(**x) for x in json.loads(summary.attrs.get("region", "[]"))]
    found = [
        replace(x, low=min(x.low, rows[x.name].min()), high=max(x.high, rows[x.name].max()))
        for x in stored
        if x.name in rows
    ]
    for name in () if found else _labels(summary, "n_ok"):
        levels = np.sort(rows[name].unique()) if rows[name].dtype.kind in "iuf" else np.array([])
        if name != "estimand" and len(levels) >= _FEWEST_LEVELS and np.isfinite(levels).all():
            is_log = levels[0] > 0 and _unevenness(np.log(levels)) < _unevenness(levels) / 2
            found.append(Range(name, levels[0], levels[-1], "log" if is_log else "linear"))
    if not found:
        raise UsageError(
            "a surface needs a study with a region, or with a numeric factor of at least "
            f"{_FEWEST_LEVELS} levels"
        )
    return found


def _unevenness(levels: np.ndarray) -> float:
    """Return how far sorted levels lie from even steps, as a share of their range."""
    even = np.linspace(levels[0], levels[-1], len(levels))
    return float(np.abs(levels - even).max() / np.ptp(levels)) + 0.01


def _values_of(variable: Range, values: Mapping[str, Any]) -> xr.DataArray:
    """Check what a user gives for one variable."""
    name = variable.name
    if name not in values:
        raise UsageError(f"give a value for {name}, from {variable.low:g} to {variable.high:g}")
    given, numbers = values[name], np.asarray(values[name])
    if numbers.dtype.kind not in "iuf" or (
        numbers.ndim > 1 and not isinstance(given, xr.DataArray)
    ):
        raise UsageError(
            f"{name} must be a number, a list of numbers or a DataArray; got {given!r}"
        )
    slack = 1e-9 * (variable.high - variable.low)
    if not (inside := (numbers >= variable.low - slack) & (numbers <= variable.high + slack)).all():
        raise UsageError(
            f"the surface knows {name} from {variable.low:g} to {variable.high:g}, and "
            f"{numbers[~inside].ravel()[0]:g} lies outside"
        )
    if isinstance(given, xr.DataArray):
        return given
    return xr.DataArray(numbers, {name: numbers}, [name] * numbers.ndim)
