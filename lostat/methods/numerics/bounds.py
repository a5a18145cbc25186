"""Reading a user's bounds, in which None means no limit."""

import math
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray


def read_limits(name: str, pair: Any) -> tuple[float, float]:
    """Read one (low, high) pair."""
    try:
        low, high = pair
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (low, high); got {pair!r}") from None
    if not low <= high:
        raise ValueError(f"{name} must have low <= high; got {pair!r}")
    return low, high


def read_bounds(bounds: Any) -> FloatArray:
    """Read a pair for each parameter into a row of lows and a row of highs.

    A bare pair stands for one parameter's.
    """
    is_table = isinstance(bounds, np.ndarray) and bounds.shape[1:] == (2,)
    if is_table and bounds.dtype == np.float64 and (bounds[:, 0] <= bounds[:, 1]).all():
        return bounds.T
    try:
        pairs = list(bounds)
    except TypeError:
        raise ValueError(
            f"bounds must hold a (low, high) for each parameter; got {bounds!r}"
        ) from None
    if len(pairs) == 2 and all(side is None or np.isscalar(side) for side in pairs):
        pairs = [bounds]
    return np.array([read_limits("each of bounds", pair) for pair in pairs]).reshape(-1, 2).T


def check_bounds(bounds: Any, count: int) -> tuple[FloatArray, FloatArray]:
    """Return the lower and the upper bounds of `count` parameters, requiring low < high."""
    low, high = read_bounds([(None, None)] * count if bounds is None else bounds).copy()
    if len(low) != count:
        raise ValueError(
            f"bounds must hold a (low, high) for each of the {count} parameter(s); got {bounds!r}"
        )
    if not np.all(low < high):
        raise ValueError(f"each lower bound must be below its upper bound; got {bounds!r}")
    return low, high
