"""Python's values as R's, and back. docs/r.md has the table."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lostat.datafile.r_objects import (
    COMPLEX,
    DOUBLE,
    INTEGER,
    LIST,
    LOGICAL,
    NA_INTEGER,
    STRING,
    Vector,
    integers_of,
)
from lostat.study.definition.labels import NOT_FOUND
from lostat.study.r.wire import NA_DOUBLE


def to_r(value: Any) -> Vector | None:
    """Return what R gets for a value."""
    if value is None or isinstance(value, Vector):
        return value
    if isinstance(value, str):
        return _strings([value])
    if isinstance(value, bool | np.bool_):
        return Vector(LOGICAL, [value])
    if isinstance(value, int | float | np.integer):  # as `n <- 10` is, so that n * n can be large
        return Vector(DOUBLE, [value])
    if isinstance(value, pd.DataFrame):
        return _frame(value)
    if isinstance(value, pd.Series):
        return _with(_column(value), names=_labels(value.index))
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return _column(pd.Series(value))
    if isinstance(value, np.ndarray | np.generic | complex):
        flat = np.ravel(value, order="F")
        shape = Vector(INTEGER, np.shape(value)) if np.ndim(value) > 1 else None
        return _with(_numbers(np.asarray(flat), np.ma.getmask(flat)), dim=shape)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, tuple) and hasattr(value, "_fields"):
        value = dict(zip(value._fields, value, strict=True))
    if isinstance(value, Mapping):
        return Vector(LIST, [to_r(item) for item in value.values()], {"names": _strings(value)})
    if isinstance(value, list | tuple | range):
        items = [to_r(item) for item in value]
        kinds = {
            x.kind if np.isscalar(y) and x else LIST for x, y in zip(items, value, strict=True)
        }
        if len(kinds) == 1 and LIST not in kinds:
            return Vector(kinds.pop(), list(value))
        return Vector(LIST, items)
    raise TypeError(
        f"a {type(value).__name__} cannot be passed to R; use numbers, strings, arrays, "
        "DataFrames, or lists and dicts of them"
    )


def _with(vector: Vector, **attributes: Vector | None) -> Vector:
    """Return a vector with more attributes. Those that are None are left out."""
    given = {name: value for name, value in attributes.items() if value is not None}
    return Vector(vector.kind, vector.values, {**vector.attributes, **given})


def _strings(texts: Iterable[Any]) -> Vector:
    return Vector(STRING, [str(text) for text in texts])


def _labels(index: pd.Index) -> Vector | None:
    """Return an index as R's names, or None if it holds integers."""
    return None if index.dtype.kind in "iu" else _strings(index)


def _frame(frame: pd.DataFrame) -> Vector:
    """Return a DataFrame as an R data frame."""
    rows = _labels(frame.index) if frame.index.is_unique else None
    attributes = {
        "names": _strings(frame.columns),
        "class": _strings(["data.frame"]),
        "row.names": rows or Vector(INTEGER, [NA_INTEGER, -len(frame)]),  # R's form of 1 to n
    }
    return Vector(LIST, [_column(column) for _, column in frame.items()], attributes)


def _column(column: pd.Series) -> Vector:
    """Return a Series as an R vector, or as a factor if it is categorical."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.array.codes.astype(np.int32)
        classes = ["ordered", "factor"] if column.dtype.ordered else ["factor"]
        attributes = {"levels": _strings(column.dtype.categories), "class": _strings(classes)}
        return Vector(INTEGER, np.where(codes < 0, NA_INTEGER, codes + 1), attributes)
    if column.dtype.kind == "M" and column.dt.tz is not None:
        column = column.dt.tz_convert(None)
    missing = np.asarray(column.array.isna())
    if hasattr(column.dtype, "numpy_dtype") and column.dtype.kind in "biuf":  # it may hold pd.NA
        return _numbers(column.to_numpy(column.dtype.numpy_dtype, na_value=0), missing)
    return _numbers(column.to_numpy(), missing)


def _numbers(values: np.ndarray, missing: Any) -> Vector:
    """Return a flat array of any type as an R vector, with NA where `missing`."""
    kind = values.dtype.kind
    if kind == "b":
        return Vector(LOGICAL, np.where(missing, NA_INTEGER, values.astype(np.int32)))
    if kind in "iu" and np.abs(values.astype(float)).max(initial=0) < -NA_INTEGER:
        return Vector(INTEGER, np.where(missing, NA_INTEGER, values.astype(np.int32)))
    if kind in "iuf":
        return Vector(DOUBLE, np.where(missing, NA_DOUBLE, values.astype(float)))
    if kind == "c":
        return Vector(COMPLEX, np.where(missing, NA_DOUBLE, values))
    if kind == "M":
        seconds = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        attributes = {"class": _strings(["POSIXct", "POSIXt"]), "tzone": _strings(["UTC"])}
        return Vector(DOUBLE, seconds, attributes)
    missing = missing | pd.isna(values)
    present = values[~missing].tolist()
    if all(isinstance(item, str) for item in present):
        return Vector(STRING, [None if gap else x for gap, x in zip(missing, values, strict=True)])
    if kind == "O" and (known := np.array(present)).dtype.kind in "biuf" and known.ndim == 1:
        filled = np.zeros(len(values), known.dtype)
        filled[~missing] = known
        return _numbers(filled, missing)
    raise TypeError(f"an array of {values.dtype} with {present[0]!r} cannot be passed to R")


def from_r(vector: Vector | None, *, is_whole: bool = True) -> Any:
    """Convert an R value to Python. `is_whole` is false for an item of a list."""
    if vector is None:
        return None
    attributes = vector.attributes
    names = attributes["names"].values if "names" in attributes else None
    if "rows" in attributes:
        return _frame_from(vector)
    if vector.kind == LIST:
        items = [from_r(item, is_whole=False) for item in vector.values]
        if names is None:
            return items
        if "" in names or len(set(names)) < len(names):
            raise ValueError(f"the items of R's list need different names; they have {names}")
        return dict(zip(names, items, strict=True))
    values = _array_from(vector)
    if "dim" in attributes:
        labels = [x and x.values for x in attributes.get("dimnames", Vector(LIST, [])).values]
        shape = attributes["dim"].values
        if len(shape) > 1:
            array = np.asarray(values).reshape(shape, order="F")
            return pd.DataFrame(array, *labels) if len(shape) == 2 and any(labels) else array
        names = labels[0] if labels else None
    # R leaves a name on `coef(fit)["x"]`, and as a part of a list that is just a number.
    if len(values) == 1 and (names is None or not is_whole):
        return values[0].item() if isinstance(values[0], np.generic) else values[0]
    if names is None:
        return values
    pairs = zip(names, pd.isna(values), strict=True)
    return pd.Series(values, [NOT_FOUND if name is None and gap else name for name, gap in pairs])


def _frame_from(vector: Vector) -> pd.DataFrame:
    """Return an R data frame as a DataFrame."""
    names, rows = vector.attributes["names"].values, vector.attributes["rows"]
    if any(
        column.kind == LIST or len(column.values) != len(rows.values) for column in vector.values
    ):
        raise ValueError("a column of R's data frame is a list or a matrix; use plain columns")
    columns = dict(enumerate(map(_array_from, vector.values)))
    frame = pd.DataFrame(columns, index=rows.values if rows.kind == STRING else None)
    frame.columns = names
    return frame


def _array_from(vector: Vector) -> Any:
    """Return an R vector as an array, a Categorical or dates."""
    kind, values, attributes = vector
    classes = attributes["kind"].values if "kind" in attributes else ()
    if kind == STRING:
        return np.array(values, dtype=object)
    if kind in (LOGICAL, INTEGER):
        missing = values == NA_INTEGER
        if "levels" in attributes:
            codes, levels = np.where(missing, 0, values) - 1, attributes["levels"].values
            return pd.Categorical.from_codes(codes, levels, ordered="ordered" in classes)
        values = values.astype(bool if kind == LOGICAL else np.int64)
        values = np.where(missing, np.nan, values) if missing.any() else values
    elif "integer64" in classes:
        values = integers_of(values)
    else:
        values[np.isnan(values)] = np.nan  # R's NA is a NaN that makes NumPy warn
    if "Date" in classes or "POSIXct" in classes:
        return pd.to_datetime(values, unit="D" if "Date" in classes else "s").array
    return values
