"""An equality constraint on a maximization, and the projection of points onto it.

A frame is a matrix whose columns are steps of about one standard error. `which` indexes the
constraint's maximizations.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.numerics.differences import NO_HESSIANS, Rows, Values, differentiate
from lostat.methods.numerics.trust_region import EPS

# In standard errors: a point this near the constraint meets it.
_MET = 1e-9
_LENGTHS = np.concatenate([4.0 ** np.arange(-14, -1), [0.25, 0.5, 0.75, 1, 1.5, 2, 4, 16]])


@dataclass(frozen=True)
class Constraint:
    """``function(points, rows) = wanted``, with a wanted value for each maximization.

    A linear function is ``points @ normal``. Any other gives the `centre` and the `spread` of its
    plausible values. Its residuals are then measured as angles on a circle on which +∞ and −∞ meet,
    so that they stay smooth beside a pole.
    """

    function: Values
    rows: Rows
    wanted: FloatArray
    normal: FloatArray | None = None
    centre: float = 0.0
    spread: float = 1.0

    def at(self, rows: Rows, wanted: FloatArray | float) -> Self:
        """Return the same constraint for other rows and wanted values."""
        return replace(self, rows=rows, wanted=np.zeros(len(rows)) + wanted)

    def take(self, which: Rows) -> Self:
        """Return the constraint for some of its maximizations."""
        return replace(self, rows=self.rows[which], wanted=self.wanted[which])

    def misses(self, points: FloatArray, which: Rows) -> FloatArray:
        """Return the residuals, function minus wanted; if it is nonlinear, only to first order."""
        wanted = self.wanted[which]
        if self.normal is not None:
            return points @ self.normal - wanted
        misses = self.function(points, self.rows[which]) - wanted
        away = (wanted - self.centre) / self.spread
        return np.asarray(misses / (1 + misses / self.spread * (away / (1 + away * away))))

    def derivatives(
        self,
        points: FloatArray,
        which: Rows,
        frames: FloatArray,
        noise: FloatArray,
        box: FloatArray,
        *,
        second: bool,
    ) -> tuple[FloatArray, FloatArray]:
        """Return the gradients and Hessians of `misses`, along the frames' columns."""
        if self.normal is not None:
            return self.normal @ frames, NO_HESSIANS
        return differentiate(self.misses, points, which, frames, noise, box, second=second)[1:]

    def restore(
        self,
        points: FloatArray,
        which: Rows,
        moves: FloatArray,
        slopes: FloatArray,
        box: FloatArray,
    ) -> tuple[FloatArray, NDArray[np.bool_]]:
        """Move nearby points onto the constraint, in place. Return them, and which now meet it.

        This is the secant method along `moves`, which raise the function by about one. `slopes` are
        the function's change for each standard error.
        """
        if self.normal is not None and np.count_nonzero(self.normal) == 1:
            (axis,) = self.normal.nonzero()[0]
            points[:, axis] = self.wanted[which] / self.normal[axis]
            return points, np.ones(len(points), bool)
        away = (self.wanted[which] - self.centre) / self.spread
        slopes = np.minimum(slopes, 100 * self.spread * (1 + away * away))
        allowed = _MET * slopes + 8 * EPS * np.abs(self.wanted[which])
        if self.normal is not None:
            allowed += 8 * EPS * np.abs(points) @ np.abs(self.normal)
        origins, misses = points.copy(), self.misses(points, which)
        lengths, rates = np.zeros(len(points)), np.ones(len(points))
        left = np.flatnonzero(np.abs(misses) > allowed)
        for _ in range(8):
            if not len(left):
                break
            change = -misses[left] / rates[left]
            lengths[left] += change
            moved = origins.take(left, axis=0) + lengths[left, None] * moves.take(left, axis=0)
            points[left] = moved = np.minimum(np.maximum(moved, box[0]), box[1])
            found = self.misses(moved, which[left])
            rates[left], misses[left] = (found - misses[left]) / change, found
            left = left[(np.abs(found) > allowed[left]) & (rates[left] > 0)]
        return points, np.abs(misses) <= 100 * allowed

    def rising(
        self,
        points: FloatArray,
        which: Rows,
        frames: FloatArray,
        signs: FloatArray,
        box: FloatArray,
    ) -> tuple[FloatArray, FloatArray]:
        """Return the shortest moves that raise the function by one, and its gradient's norms.

        They are the `moves` and `slopes` of `restore`. `signs` say whether each move will be added
        or subtracted, which decides the bounds that block it.
        """
        noise = np.full(len(points), 1e-15)
        normals = self.derivatives(points, which, frames, noise, box, second=False)[0]
        slopes = np.nan_to_num(np.linalg.norm(normals, axis=1))
        return _rising_moves(points, frames, normals, signs, box), slopes

    def reach(
        self, points: FloatArray, frames: FloatArray, box: FloatArray
    ) -> tuple[FloatArray, NDArray[np.bool_]]:
        """Project any points onto the constraint. Return the new points, and which meet it."""
        points, (count, size) = points.copy(), points.shape
        arrived, left = np.zeros(count, bool), np.arange(count)
        for _ in range(40 * bool(count)):
            here = points[left]
            misses = self.misses(here, left)
            moves, slopes = self.rising(here, left, frames[left], -np.sign(misses), box)
            ends, met = self.restore(here.copy(), left, moves, slopes, box)
            if self.normal is not None:  # the other coordinates follow the one that is held
                ends = np.where(self.normal == 0, here - misses[:, None] * moves, ends)
                ends = np.clip(ends, *box[:2])
            met &= np.isfinite(ends).all(axis=1)
            points[left[met]], arrived[left[met]] = ends[met], True
            left, here, moves, misses = left[~met], here[~met], moves[~met], misses[~met]
            if not len(left):
                break
            tried = np.clip(here - _LENGTHS[:, None, None] * misses[:, None] * moves, *box[:2])
            found = self.misses(tried.reshape(-1, size), np.tile(left, len(_LENGTHS)))
            found = np.nan_to_num(np.abs(found), nan=np.inf).reshape(len(_LENGTHS), -1)
            best = found.argmin(axis=0), np.arange(len(left))
            nearer = found[best] < 0.999 * np.abs(misses)
            # A positive function, such as a scale, comes ever nearer to zero and never arrives.
            nearer &= (self.wanted[left] != 0) | (np.abs(misses) > 1e-30 * self.spread)
            points[left[nearer]], left = tried[best][nearer], left[nearer]
            if not len(left):
                break
        return points, arrived


def _rising_moves(
    points: FloatArray, frames: FloatArray, normals: FloatArray, signs: FloatArray, box: FloatArray
) -> FloatArray:
    """Return the shortest moves that raise the function by one, and keep to bounds in the way."""
    frames, normals = frames.copy(), normals.copy()
    blocked = np.zeros(points.shape, bool)
    for _ in range(points.shape[1] + 1):
        moves = np.where(blocked, 0.0, (frames @ normals[:, :, None])[:, :, 0])
        outwards = signs[:, None] * moves
        leaving = ((points <= box[0]) & (outwards < 0)) | ((points >= box[1]) & (outwards > 0))
        if not len(rows := np.flatnonzero(leaving.any(axis=1))):
            break
        columns = leaving[rows].argmax(axis=1)
        blocked[rows, columns], units = True, frames[rows, columns]
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        normals[rows] -= units * (units * normals[rows]).sum(axis=1, keepdims=True)
        frames[rows] -= (frames[rows] @ units[:, :, None]) * units[:, None]
    squares = (normals * normals).sum(axis=1, keepdims=True)
    return np.asarray(np.nan_to_num(moves / squares, posinf=0.0, neginf=0.0))
