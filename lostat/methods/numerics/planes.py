"""The point of least norm in an intersection of half-spaces."""

import math

import numpy as np

from lostat.core.arguments import FloatArray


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
