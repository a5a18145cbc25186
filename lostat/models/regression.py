"""What the two regression models share: paired data, and normal errors."""

from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray, finite_array
from lostat.core.kernels import kernel
from lostat.core.pairing import warn_if_reordered


def read_pair(data: Any, name: str, ndim: int) -> tuple[FloatArray, FloatArray]:
    """Read the predictor, called `name`, and the response."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(f"the data must be a pair ({name}, y); got {type(data).__name__}")
    x, y = finite_array(name, data[0], ndim=ndim), finite_array("y", data[1])
    if len(x) != len(y):
        raise ValueError(f"{name} has {len(x)} observations, but y has {len(y)}")
    warn_if_reordered(name, *data)
    for label, values in ((name, x), ("y", y)):
        size = np.abs(values).max()
        if size and not 1e-100 < size < 1e100:
            raise ValueError(f"{label} is of size {size:g}, too extreme to square; rescale it")
    return np.ascontiguousarray(x), np.ascontiguousarray(y)


def normal_log_density(y: Any, mean: FloatArray, variance: float) -> FloatArray:
    """Return the log density of each sample, along the last axis, under independent errors."""
    y = np.ascontiguousarray(y, np.float64)
    if y.shape[-1:] != mean.shape:
        raise ValueError(f"theta is for {len(mean)} observations; y has shape {y.shape}")
    squares = np.empty(y.shape[:-1])
    _fill_squares(y.reshape(-1, len(mean)), mean, squares.reshape(-1))
    return -0.5 * (squares / variance + len(mean) * np.log(2 * np.pi * variance))


@kernel("reassoc", "contract")
def _fill_squares(rows: FloatArray, centre: FloatArray, squares: FloatArray) -> None:
    """Fill each row's sum of squared differences from `centre`."""
    for row in range(len(rows)):
        total = 0.0
        for i in range(len(centre)):
            total += (rows[row, i] - centre[i]) ** 2
        squares[row] = total
