"""Finite-difference derivatives at many points at once.

They are taken along the columns of each point's frame: steps of about one standard error.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.core.kernels import kernel

Rows: TypeAlias = NDArray[np.intp]
# Gives a number for each point, from that point's row: its data set, say.
Values: TypeAlias = Callable[[FloatArray, Rows], FloatArray]
# Values, gradients and Hessians.
Expansion: TypeAlias = tuple[FloatArray, FloatArray, FloatArray]

NO_HESSIANS = np.empty((0, 0, 0))
# A function may lose a few digits of its own, as 1 − ρ² does.
_LEAST_NOISE = 3e-12


def differentiate(
    function: Values,
    points: FloatArray,
    rows: Rows,
    frames: FloatArray,
    noise: FloatArray,
    box: FloatArray,
    *,
    second: bool,
) -> Expansion:
    """Return the values, gradients and Hessians (empty unless `second`), from one function call.

    `noise` is the rounding error of each value, which sets the width of its differences. They are
    central if `second` derivatives are wanted, and otherwise forward. Beside a bound they are taken
    a little inside it, and a value that is NaN on a bound, as 0 log 0 is, is extrapolated.
    """
    count, size = points.shape
    noise = np.maximum(noise, _LEAST_NOISE)
    widths = np.maximum(noise**0.25 / 2 if second else np.cbrt(noise), 10 * np.sqrt(noise))
    moves = frames * widths[:, None, None]
    centres = inset(points, moves, box)
    moved = np.flatnonzero((centres != points).any(axis=1)) if centres is not points else rows[:0]
    stencil = _stencil(size, second)
    around = (stencil @ moves.transpose(2, 0, 1).reshape(size, -1)).reshape(-1, count, size)
    around = (around + centres).reshape(-1, size)
    owners = np.tile(rows, len(stencil))
    if len(moved):
        around, owners = np.concatenate([around, points[moved]]), np.append(owners, rows[moved])
    found = function(around, owners)
    table = found[: count * len(stencil)].reshape(-1, count)
    values, changes = table[0].copy(), (table[1:] - table[0]) / widths
    if second:
        ahead, behind = changes[: len(changes) // 2], changes[len(changes) // 2 :]
        gradients = (ahead[:size] - behind[:size]).T / 2
        hessians = (((ahead + behind) / widths).T @ _unmixing(size)).reshape(count, size, size)
    else:
        gradients, hessians = changes.T, NO_HESSIANS
    gradients = np.ascontiguousarray(gradients)
    if len(moved):
        back = np.einsum("rij,rj->ri", inverses(frames[moved]), (points - centres)[moved])
        rises = np.einsum("ri,ri->r", gradients[moved], back)
        is_smooth = np.abs(rises) < 0.1  # as it is not beside log 0
        if second:
            changes = np.einsum("rij,rj->ri", hessians[moved], back)
            gradients[moved] += changes
            bends = np.einsum("ri,ri->r", changes, back)
            rises, is_smooth = rises + bends / 2, np.abs(bends) < 1e-3
        limits = np.where(is_smooth, values[moved] + rises, np.nan)
        own = found[count * len(stencil) :]
        values[moved] = np.where(np.isnan(own), limits, own)
    return values, gradients, hessians


def inset(points: FloatArray, moves: FloatArray, box: FloatArray) -> FloatArray:
    """Move points inwards until the sum of any two columns of `moves` stays inside the box."""
    if not np.isfinite(box[:2]).any():
        return points
    reach = np.minimum(2.5 * reduce(np.maximum, np.abs(moves).T).T, (box[1] - box[0]) / 2)
    return np.asarray(np.minimum(np.maximum(points, box[0] + reach), box[1] - reach))


def inverses(frames: FloatArray) -> FloatArray:
    """Invert frames, whose rows may differ in scale by any factor."""
    scales = np.abs(frames).max(axis=2, keepdims=True) + 1e-300
    scaled = np.nan_to_num(frames / scales)
    try:
        return np.linalg.inv(scaled) / scales.transpose(0, 2, 1)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(scaled) / scales.transpose(0, 2, 1)


def in_frames(expansion: Expansion, frames: FloatArray) -> Expansion:
    """Turn derivatives along the coordinates into derivatives along the frames' columns."""
    values, gradients, hessians = expansion
    slopes, bends = np.empty(gradients.shape), np.empty(hessians.shape)
    gradients, hessians, frames = map(np.ascontiguousarray, (gradients, hessians, frames))
    _turn(gradients, hessians, frames, slopes, bends, np.empty(gradients.shape[1]))
    return values, slopes, bends


@kernel()
def _turn(
    gradients: FloatArray,
    hessians: FloatArray,
    frames: FloatArray,
    slopes: FloatArray,
    bends: FloatArray,
    image: FloatArray,
) -> None:
    """Fill in F′g and F′HF for each row. NumPy calls BLAS for each of these tiny products."""
    count, size = gradients.shape
    for row in range(count):
        for a in range(size):
            slope = 0.0
            for i in range(size):
                slope += gradients[row, i] * frames[row, i, a]
                total = 0.0
                for j in range(size):
                    total += hessians[row, i, j] * frames[row, j, a]
                image[i] = total
            slopes[row, a] = slope
            for b in range(a + 1):
                total = 0.0
                for i in range(size):
                    total += frames[row, i, b] * image[i]
                bends[row, a, b] = bends[row, b, a] = total


@cache
def _stencil(size: int, second: bool) -> FloatArray:
    """Return no move, one along each axis and, for Hessians, each pair and all their opposites."""
    axes, (one, other) = np.eye(size), np.triu_indices(size, 1)
    offsets = np.concatenate([axes, axes[one] + axes[other]])
    return np.vstack([np.zeros(size), offsets, -offsets] if second else [np.zeros(size), axes])


@cache
def _unmixing(size: int) -> FloatArray:
    """Return the matrix that turns second differences along the stencil into a flat Hessian."""
    (one, other), axes = np.triu_indices(size, 1), np.arange(size)
    weights = np.zeros((size + len(one), size, size))
    weights[size + np.arange(len(one)), one, other] = 0.5
    weights[one, one, other] = weights[other, one, other] = -0.5
    weights += weights.mT
    weights[axes, axes, axes] = 1.0
    return weights.reshape(len(weights), -1)
