"""Tangent planes of a function that may fail or have kinks, and the nearest point beyond them."""

import math
from collections.abc import Callable

import numpy as np

from lostat.core.arguments import FloatArray


def differences(
    targets: Callable[[FloatArray], FloatArray], at: FloatArray, low: FloatArray, high: FloatArray
) -> FloatArray:
    """Return the slopes between `low` and `high` along each axis, or from `at` if a side fails."""
    count = len(at)
    points = np.empty((2 * count + 1, count))
    points[:] = at
    points[:count].flat[:: count + 1], points[count:-1].flat[:: count + 1] = low, high
    values = targets(points)
    below, above = values[:count], values[count:-1]
    if not math.isfinite(values.sum()):
        low, below = np.where(np.isfinite(below), [low, below], [at, np.full(count, values[-1])])
        high, above = np.where(np.isfinite(above), [high, above], [at, np.full(count, values[-1])])
        if not math.isfinite(values[-1]):
            return np.zeros(count)
    return np.divide(above - below, high - low, out=np.zeros(count), where=high > low)


def shortest_within(normals: FloatArray, offsets: FloatArray) -> FloatArray | None:
    """Return the shortest x with ``normals @ x >= offsets``, or None if there is none.

    It is the residual of a nonnegative least squares problem, scaled.
    """
    from scipy.optimize import nnls

    size = np.abs(offsets).max()
    if not 0 < size < math.inf:
        return None
    system, goal = np.vstack([normals.T, offsets / size]), np.zeros(normals.shape[1] + 1)
    goal[-1] = 1.0
    try:
        residual = system @ nnls(system, goal)[0] - goal
    except RuntimeError:  # it ran out of steps
        return None
    return -size * residual[:-1] / residual[-1] if residual[-1] < -1e-10 else None
