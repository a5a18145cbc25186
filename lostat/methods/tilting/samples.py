"""A sample as an array of rows, which carries its tilts and resampling weights as attributes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lostat.core.arguments import FloatArray, finite_array

if TYPE_CHECKING:
    from lostat.methods.tilting.tilts import Tilts

_LEAST_ROWS = 3


class Rows(np.ndarray):
    """Observed rows with their `tilts`, or a stack of resamples that also has their `weights`.

    Whatever is computed from it is a plain array. Copies and pickles keep the rows alone.
    """

    tilts: "Tilts | None" = None
    weights: FloatArray | None = None
    estimates: FloatArray | None = None

    def __getitem__(self, key: Any) -> Any:
        return self.view(np.ndarray)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain


def read_rows(data: Any) -> Rows:
    """Check and copy a sample. A DataFrame with named columns becomes a structured array."""
    if isinstance(data, tuple) and any(np.ndim(item) for item in data):
        raise ValueError(
            "data must hold one observation in each row, and a tuple of samples does not. For "
            "paired samples pass np.column_stack(data), or a DataFrame"
        )
    columns = getattr(data, "columns", None)
    if columns is not None and all(isinstance(name, str) for name in columns):
        rows = _records({name: data[name] for name in columns})
    elif isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        rows = _records({name: data[name] for name in data.dtype.names})
    else:
        rows = finite_array("data", data, ndim=(1, 2)).copy()
    if len(rows) < _LEAST_ROWS:
        raise ValueError(
            f"data has {len(rows)} row(s); resampling needs at least {_LEAST_ROWS}, with one "
            "observation in each"
        )
    rows.flags.writeable = False
    return rows.view(Rows)


def _records(columns: dict[str, Any]) -> np.ndarray:
    """Return named columns as a structured array, and refuse missing values."""
    import pandas as pd

    arrays = {name: np.asarray(column) for name, column in columns.items()}
    for name, array in arrays.items():
        if array.ndim != 1:
            raise ValueError(f"data has more than one column named {name!r}")
        if array.dtype.kind == "f":
            finite_array(f"data[{name!r}]", array)
        elif pd.isna(array).any():
            raise ValueError(f"data[{name!r}] has missing values; drop those rows or that column")
    rows = np.empty(len(array), [(name, array.dtype) for name, array in arrays.items()])
    for name, array in arrays.items():
        rows[name] = array
    return rows


def as_given(rows: np.ndarray) -> Any:
    """Return rows as the user's statistic takes them: a DataFrame if their columns have names."""
    if rows.dtype.names is None:
        return np.asarray(rows)
    import pandas as pd

    return pd.DataFrame(np.asarray(rows))
