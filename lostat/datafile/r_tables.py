"""A data frame that R has saved, as a table. Only the wanted columns are converted."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from lostat.core.errors import UsageError, unknown
from lostat.datafile import r_objects
from lostat.datafile.frames import typed_table
from lostat.datafile.r_objects import DOUBLE, INTEGER, LIST, LOGICAL, NA_INTEGER, STRING, Vector
from lostat.datafile.rows import Hints, Table

_VALUES = (LOGICAL, INTEGER, DOUBLE, STRING)


def read_r(file: IO[bytes], hints: Hints) -> Table:
    """Read an `.rds` file, or a workspace, in which --sheet chooses among the data frames."""
    content = file.read()
    is_workspace = content.startswith(b"RD")
    content = content[content.index(b"\n") + 1 :] if is_workspace else content
    found = r_objects.loads(content, hints.encoding, "surrogateescape")
    objects = found or {} if is_workspace else {"": found}
    tables = {name: x for name, x in objects.items() if "data.frame" in _attribute(x, "class")}
    is_vector = isinstance(found, Vector) and found.kind in _VALUES
    if is_vector and len(_attribute(found, "dim")) < 2:
        tables = {"": Vector(LIST, [found])}
    if hints.sheet is not None and hints.sheet not in tables:
        raise unknown("data frame", hints.sheet, filter(None, tables))
    if not tables:
        raise UsageError("it holds no data frame; in R, save as.data.frame(…) of it")
    if len(tables) > 1 and hints.sheet is None:
        raise UsageError(f"it holds the data frames {', '.join(tables)}; choose one with --sheet")
    columns = list(_columns(tables[hints.sheet or next(iter(tables))], ""))
    count = max((len(x.values) for _, x in columns if x.kind in _VALUES), default=0)

    def column(index: int, rows: slice) -> Any:
        name, vector = columns[index]
        try:
            return _as_arrow(vector._replace(values=vector.values[rows]), name)
        except UnicodeError:
            raise UsageError(f"the text in {name!r} is not UTF-8; give --encoding") from None

    return typed_table([name for name, _ in columns], column, count, hints)


def _attribute(vector: Any, name: str) -> Any:
    """Return the values of an R attribute, or () if it is absent."""
    found = vector.attributes.get(name) if isinstance(vector, Vector) else None
    return found.values if isinstance(found, Vector) else ()


def _columns(frame: Vector, prefix: str) -> Iterator[tuple[str, Vector]]:
    """Yield the name and the vector of each column.

    A matrix or a data frame in a column gives several, named as R's `write.csv` names them.
    """
    names = _attribute(frame, "names") or [""] * len(frame.values)
    for name, column in zip(names, frame.values, strict=True):
        name, shape = prefix + (name or ""), _attribute(column, "dim")
        if not isinstance(column, Vector):
            yield name, r_objects.OTHER
        elif "data.frame" in _attribute(column, "class"):
            yield from _columns(column, f"{name}.")
        elif len(shape) > 1 and (width := int(np.prod(shape[1:]))) > 1:
            labels = _attribute(column, "dimnames")[1:2]
            labels = labels[0].values if len(shape) == 2 and any(labels) else range(1, width + 1)
            for i, label in enumerate(labels):
                values = column.values[i * shape[0] : (i + 1) * shape[0]]
                yield f"{name}.{label}", column._replace(values=values)
        else:
            yield name, column


def _as_arrow(column: Vector, name: str) -> Any:
    """Return an R column as an Arrow array, with its missing codes as nulls."""
    import pyarrow as pa
    from pyarrow import compute

    kind, values, _ = column
    classes = _attribute(column, "class")
    if kind == LIST and "POSIXlt" not in classes and all(map(_is_single, values)):
        return pa.array([_as_arrow(x, name)[0].as_py() if x else None for x in values])
    if kind not in _VALUES:
        raise UsageError(f"the column {name!r} holds objects, and not one value in each row")
    if kind == STRING:
        array = pa.array(values, pa.string())
        codes = pa.array(_attribute(column, "na_values"), pa.string())
        return compute.if_else(compute.is_in(array, codes), None, array)
    if "integer64" in classes:
        values = r_objects.integers_of(values)
    missing = values != values if kind == DOUBLE else values == NA_INTEGER
    if "factor" in classes:
        levels = pa.array(_attribute(column, "levels"), pa.string())
        return levels.take(pa.array(values - 1, mask=missing))
    # SPSS's own codes for missing values, as haven keeps them.
    missing |= np.isin(values, _attribute(column, "na_values"))
    if len(ends := _attribute(column, "na_range")):
        missing |= (ends[0] <= values) & (values <= ends[1])
    if "Date" in classes or "POSIXct" in classes:
        unit = "datetime64[D]" if "Date" in classes else "datetime64[s]"
        values = np.where(missing, 0, values).astype(np.int64).astype(unit)
    return pa.array(values.astype(bool) if kind == LOGICAL else values, mask=missing)


def _is_single(item: Any) -> bool:
    """Tell whether an item of an R list is one value, or NULL."""
    return item is None or (isinstance(item, Vector) and len(item.values) == 1)
