"""Climbing an objective that gives values only: by differences, and past kinks by a simplex."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.fitting.newton import Expansion, Objective, Rows

# Gives the value of each of the samples `rows` at its point, and -inf where that is impossible.
Values: TypeAlias = Callable[[FloatArray, Rows], FloatArray]

_WIDTH = 1e-4


def by_differences(function: Values) -> Objective:
    """Give a function central differences, with one call for all the points that they need."""

    def objective(points: FloatArray, rows: Rows, floor: FloatArray) -> Expansion:
        count, size = points.shape
        values = function(points, rows)
        gradients, hessians = np.full((count, size), np.nan), np.full((count, size, size), np.nan)
        axes = np.eye(size)
        first, second = np.triu_indices(size, 1)
        offsets = np.concatenate([axes, axes[first] + axes[second]])
        wanted = np.flatnonzero(np.isfinite(values) & (values >= floor))
        for width in (_WIDTH, _WIDTH / 100):  # the second is for a point beside a wall
            if not len(wanted):
                break
            around = points[wanted] + width * np.stack([offsets, -offsets])[:, :, None]
            found = function(around.reshape(-1, size), np.tile(rows[wanted], 2 * len(offsets)))
            ahead, behind = found.reshape(2, len(offsets), -1) - values[wanted]
            bends = (ahead + behind).T / width**2
            mixed = (bends[:, size:] - bends[:, first] - bends[:, second]) / 2
            hessian = bends[:, :size, None] * axes
            hessian[:, first, second] = hessian[:, second, first] = mixed
            gradients[wanted] = (ahead - behind)[:size].T / (2 * width)
            hessians[wanted] = hessian
            wanted = wanted[~np.isfinite(bends).all(axis=1)]
        return values, gradients, hessians

    return objective


def polish(
    function: Values, starts: FloatArray, rows: Rows, *, tolerance: float
) -> tuple[FloatArray, FloatArray, NDArray[np.bool_]]:
    """Maximize by Nelder and Mead's simplex. Return the points, the values and which settled.

    A row has settled when the values at the corners of its simplex agree within `tolerance`.
    """
    count, size = starts.shape
    corners = starts[:, None] + 0.02 * np.vstack([np.zeros(size), np.eye(size)])
    heights = _at_corners(function, corners, rows)
    active = np.arange(count)
    for _ in range(60 * size):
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
    """Replace the last corner, which is the worst, or else shrink towards the first."""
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
    count, many, size = corners.shape
    return function(corners.reshape(-1, size), np.repeat(rows, many)).reshape(count, many)
