"""Nelder and Mead's search, for many objectives at once. They may have kinks, or be −∞."""

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.numerics.differences import Rows, Values


def nelder_mead(
    function: Values, corners: FloatArray, rows: Rows, *, tolerance: float
) -> tuple[FloatArray, FloatArray, NDArray[np.bool_]]:
    """Maximize from each simplex. Return the best points, their values, and which converged.

    `corners` has the shape (row, corner, coordinate), and is overwritten. A row has converged when
    the values at its corners agree within `tolerance`.
    """
    count, _, size = corners.shape
    heights = _at_corners(function, corners, rows)
    active = np.arange(count)
    for _ in range(100 * size):
        order = np.argsort(-heights[active], axis=1, kind="stable")
        corners[active] = corners[active[:, None], order]
        heights[active] = heights[active[:, None], order]
        active = active[heights[active, -1] < heights[active, 0] - tolerance]
        if not len(active):
            break
        corners[active], heights[active] = _move(
            function, corners[active], heights[active], rows[active]
        )
    best = np.arange(count), heights.argmax(axis=1)
    settled = np.isfinite(heights[best])
    settled[active] = False
    return corners[best], heights[best], settled


def _move(
    function: Values, corners: FloatArray, heights: FloatArray, rows: Rows
) -> tuple[FloatArray, FloatArray]:
    """Replace each simplex's last (worst) corner, or shrink it. Return the corners and values."""
    centre = corners[:, :-1].mean(axis=1)
    away = centre - corners[:, -1]
    point = centre + away
    height = function(point, rows)
    expands, contracts = height > heights[:, 0], height <= heights[:, -2]
    again = np.flatnonzero(expands | contracts)
    reach = np.where(expands, 2.0, np.where(height > heights[:, -1], 0.5, -0.5))
    other = (centre + reach[:, None] * away)[again]
    other_height = function(other, rows[again])
    better = other_height > height[again]
    point[again[better]], height[again[better]] = other[better], other_height[better]
    shrinks = height <= heights[:, -1]
    corners[~shrinks, -1], heights[~shrinks, -1] = point[~shrinks], height[~shrinks]
    if shrinks.any():
        corners[shrinks] = (corners[shrinks] + corners[shrinks, :1]) / 2
        heights[shrinks] = _at_corners(function, corners[shrinks], rows[shrinks])
    return corners, heights


def _at_corners(function: Values, corners: FloatArray, rows: Rows) -> FloatArray:
    """Return the function's values, with the shape (row, corner)."""
    count, many, size = corners.shape
    return function(corners.reshape(-1, size), np.repeat(rows, many)).reshape(count, many)
