"""Central differences, for coordinates that the caller has scaled to about one standard error."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray


def jacobian(function: Callable[[FloatArray], Any], at: FloatArray, step: float) -> FloatArray:
    """Differentiate an array-valued function. The first axis runs over the coordinates."""
    moves = step * np.eye(len(at))
    return np.array([function(at + move) - function(at - move) for move in moves]) / (2 * step)


def hessian(function: Callable[[FloatArray], float], at: FloatArray, step: float) -> FloatArray:
    """The second derivatives of a scalar function."""
    moves = step * np.eye(len(at))
    twice = 2 * function(at)

    def second_difference(move: FloatArray) -> float:
        return (function(at + move) + function(at - move) - twice) / step**2

    second = np.diag([second_difference(move) for move in moves])
    for j, k in combinations(range(len(at)), 2):
        second[j, k] = second[k, j] = (
            second_difference(moves[j] + moves[k]) - second[j, j] - second[k, k]
        ) / 2
    return second
