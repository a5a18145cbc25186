"""Climbing an objective that gives values only: by differences, and past kinks by a simplex."""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.fitting.newton import (
    CLIMBING,
    CONVERGED,
    STALLED,
    Expansion,
    Objective,
    Rows,
    Summits,
    climb,
)

# Gives the value of each of the samples `rows` at its point, and -inf where that is impossible.
Values: TypeAlias = Callable[[FloatArray, Rows], FloatArray]

_WIDTH = 1e-4


def by_differences(function: Values) -> Objective:
    """Give a function central differences, with one call for all the points that they need."""

    def objective(points: FloatArray, rows: Rows, floor: FloatArray) -> Expansion:
        count, size = points.shape
        values = function(points, rows)
        gradients, hessians = np.full((count, size), np.nan), np.full((count, size, size), np.nan)
        wanted = np.flatnonzero(np.isfinite(values) & (values >= floor))
        for width in (_WIDTH, _WIDTH / 100):  # the second is for a point beside a wall
            if not len(wanted):
                break
            around = points[wanted] + width * _stencil(size)[:, None]
            found = function(around.reshape(-1, size), np.tile(rows[wanted], len(around)))
            changes = found.reshape(len(around), -1) - values[wanted]
            gradients[wanted], hessians[wanted] = _derivatives(changes, size, width)
            wanted = wanted[~np.isfinite(changes).all(axis=0)]
        return values, gradients, hessians

    return objective


def through(objective: Objective, embed: Callable[[FloatArray, Rows], FloatArray]) -> Objective:
    """Restrict an objective to the points that `embed` gives. Only that map is differenced."""

    def restricted(points: FloatArray, rows: Rows, floor: FloatArray) -> Expansion:
        count, size = points.shape
        around = points + _WIDTH * np.vstack([np.zeros(size), _stencil(size)])[:, None]
        images = embed(around.reshape(-1, size), np.tile(rows, len(around)))
        images = images.reshape(len(around), count, -1)
        values, gradients, hessians = objective(np.ascontiguousarray(images[0]), rows, floor)
        slopes, bends = _derivatives(images[1:] - images[0], size, _WIDTH)
        curvature = slopes.transpose(0, 2, 1) @ hessians @ slopes
        curvature += np.einsum("rk,rkij->rij", gradients, bends)
        return values, np.einsum("rk,rki->ri", gradients, slopes), curvature

    return restricted


@cache
def _stencil(size: int) -> FloatArray:
    """Return a step along each axis, one along each pair of them, and then their opposites."""
    axes, (first, second) = np.eye(size), np.triu_indices(size, 1)
    offsets = np.concatenate([axes, axes[first] + axes[second]])
    return np.concatenate([offsets, -offsets])


def _derivatives(changes: FloatArray, size: int, width: float) -> tuple[FloatArray, FloatArray]:
    """Turn the changes over a stencil, on the first axis, into derivatives on the last ones."""
    ahead, behind = (np.moveaxis(half, 0, -1) for half in np.split(changes, 2))
    bends = (ahead + behind) / width**2
    hessians = bends[..., :size, None] * np.eye(size)
    for place, (i, j) in enumerate(combinations(range(size), 2), start=size):
        mixed = (bends[..., place] - bends[..., i] - bends[..., j]) / 2
        hessians[..., i, j] = hessians[..., j, i] = mixed
    return (ahead - behind)[..., :size] / (2 * width), hessians


def maximize(
    objective: Objective,
    function: Values,
    starts: FloatArray,
    rows: Rows,
    box: FloatArray,
    tolerance: float,
) -> Summits:
    """Climb by Newton's method, and by a simplex from where that is stuck."""
    low, high = box
    found = climb(objective, starts, rows=rows, low=low, high=high, tolerance=tolerance)
    stuck = np.flatnonzero((found.status == STALLED) | (found.status == CLIMBING))
    if len(stuck):
        corners, found.values[stuck], settled = polish(
            lambda points, rows: function(np.clip(points, low, high), rows),
            found.points[stuck],
            rows[stuck],
            tolerance=1e-6,
        )
        found.points[stuck] = np.clip(corners, low, high)
        found.status[stuck[settled]] = CONVERGED
    return found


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
