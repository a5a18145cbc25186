"""Maximise a log-likelihood in a box, whatever the units and correlations of its parameters.

SciPy's multivariate optimisers need scaled parameters and finite values. This one measures its
own scales, searches along the principal axes of the curvature, and steps back from −∞.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lostat.core.arguments import FloatArray
from lostat.methods.numerics.derivatives import hessian, jacobian

# A direction counts as flat once it is this many times longer than the coordinates' own scales.
FLAT = 1e9
NO_MAXIMUM = (
    "the optimiser found no maximum: the log-likelihood grows without bound near {}; "
    "check for constant data, and set bounds"
)


class HigherPeak(RuntimeError):
    """A profile rose above the maximum, which was therefore a local one."""

    def __init__(self, point: FloatArray) -> None:
        super().__init__(point)
        self.point = point

    def __str__(self) -> str:
        return f"the estimate is only a local maximum; try start={self.point.tolist()}"


class Peak(NamedTuple):
    """A maximum. A move along a column of `axes`, or by one of `units`, costs about a half.

    `axes` spans the coordinates that are on no bound.
    """

    point: FloatArray
    value: float
    axes: FloatArray
    units: FloatArray


@dataclass(frozen=True, eq=False)
class Surface:
    """A function that is finite or −∞, on a box. Equal bounds hold a coordinate fixed."""

    function: Callable[[FloatArray], float]
    low: FloatArray
    high: FloatArray

    def clip(self, point: FloatArray) -> FloatArray:
        return np.minimum(np.maximum(point, self.low), self.high)

    def __call__(self, point: FloatArray) -> float:
        return self.function(self.clip(point))

    def room(self, point: FloatArray, axis: FloatArray) -> float:
        """How many times `axis` can be added before a bound is reached."""
        gaps = np.where(axis > 0, self.high, self.low) - point
        return float(np.min(gaps[axis != 0] / axis[axis != 0], initial=math.inf))

    def step(self, point: FloatArray, axes: FloatArray, wanted: float) -> float:
        """A step for differences along `axes` that stays well inside the box."""
        return min([wanted, *(self.room(point, axis) / 5 for axis in [*axes.T, *-axes.T])])

    def scales(self, point: FloatArray, guess: FloatArray) -> FloatArray:
        """How far each coordinate moves to change the function by about a half."""
        value = self(point)
        return guess * [self._scale(point, value, move, 1e30) or 1.0 for move in np.diag(guess)]

    def maximize(self, point: FloatArray, units: FloatArray) -> Peak:
        """Climb from a point where the function is finite. `units` are a guess at the scales."""
        value, units, movable = self(point), units.copy(), self.low < self.high
        identity, inner = np.eye(len(point)), np.zeros(len(point), bool)
        axes, quiet = identity[:, inner], 0
        for rounds in range(300):
            before = value
            for j in np.flatnonzero(movable):
                units[j] *= self._scale(point, value, units[j] * identity[j], 1e30) or 1.0
                if not inner[j] or axes.shape[1] < 2:
                    point, value = self._climb(point, value, units[j] * identity[j])
            was, inner = inner, (self.low < point) & (point < self.high)
            if inner.sum() < 2 or np.any(was != inner) or not axes.size:
                axes = (identity * units)[:, inner]
            weakest: float | None = 1.0
            if axes.shape[1] > 1:
                point, value, turned, weakest = self._turn(point, value, axes, units)
                axes = (identity * units)[:, inner] if turned is None else turned
            tolerance = 1e-10 + 1e-14 * abs(value)
            if weakest is None and (value - before < 1e-3 or rounds % 10 == 9):
                point, value = self._simplex(point, value, axes)
            # Once a coordinate has met or left a bound, the others need a round of their own.
            settled = np.array_equal(was, inner) or not rounds
            quiet = quiet + 1 if value - before <= tolerance and settled else 0
            # A narrow valley shows no gain until the axes have turned into it.
            if quiet >= (1 if weakest is None or weakest > 0.01 else 4):
                better = self._look_around(point, value, units, tolerance)
                if better is None:
                    return Peak(point, value, axes, units)
                point, value, quiet = better, self(better), 0
        raise RuntimeError(
            f"the optimiser did not converge, and stopped at {point.tolist()}; try another start, "
            "or bounds if the log-likelihood has no maximum"
        )

    def _look_around(
        self, point: FloatArray, value: float, units: FloatArray, tolerance: float
    ) -> FloatArray | None:
        """Find a better point where the slope says nothing, as at zero for a standard deviation.

        A bound that is very near, and as good, counts as better.
        """
        for j in np.flatnonzero(self.low < self.high):
            moved = point.copy()
            for bound in (self.low[j], self.high[j]):
                moved[j] = bound
                if 0 < abs(bound - point[j]) < 0.01 * units[j] and self(moved) >= value - tolerance:
                    return moved
            for share in (0.2, -0.2, 0.03, -0.03):
                moved[j] = point[j] + share * units[j]
                if self.low[j] < moved[j] < self.high[j] and self(moved) > value + 10 * tolerance:
                    return moved
        return None

    def _turn(
        self, point: FloatArray, value: float, axes: FloatArray, units: FloatArray
    ) -> tuple[FloatArray, float, FloatArray | None, float | None]:
        """Search along the axes, take a Newton step, and turn them to the principal ones.

        The last value returned is the least curvature, or None at a kink or a cliff.
        """
        axes = axes.copy()
        for axis in axes.T:
            longest = FLAT / np.max(np.abs(axis) / units)
            axis *= self._scale(point, value, axis, longest) or longest
            point, value = self._climb(point, value, axis)
        step, zero = self.step(point, axes, 0.02), np.zeros(axes.shape[1])
        if step < 1e-6:
            return point, value, None, None

        def fall(u: FloatArray, origin: FloatArray = point) -> float:
            return -self(origin + axes @ u)

        curvature = hessian(fall, zero, step)
        if not np.isfinite(curvature).all():  # the edge of the support may be near
            step /= 100
            curvature = hessian(fall, zero, step)
        if not np.isfinite(curvature).all():
            return point, value, None, None
        wider = [fall(move) + fall(-move) + 2 * value for move in 4 * step * np.eye(len(zero))]
        bends = np.diag(curvature)
        smooth = np.all(np.abs(np.divide(wider, 16 * step**2) - bends) < 0.02 + 0.2 * np.abs(bends))
        strengths, directions = np.linalg.eigh(curvature)
        turn = (directions / np.sqrt(np.maximum(np.abs(strengths), 1e-6)))[:, ::-1]
        newton = turn.T @ jacobian(fall, zero, step / 10)
        turned = axes @ turn
        if 0 < (length := math.hypot(*newton)) < math.inf:
            point, value = self._climb(point, value, turned @ (-newton / length))
        return point, value, turned, float(strengths[0]) if smooth else None

    def _simplex(
        self, point: FloatArray, value: float, axes: FloatArray
    ) -> tuple[FloatArray, float]:
        """Nelder and Mead's search follows the ridges on which line searches stall."""
        d = axes.shape[1]
        for size in (0.5, -0.05):
            found = optimize.minimize(
                lambda u, origin: -self(origin + axes @ u),
                np.zeros(d),
                args=(point,),
                method="Nelder-Mead",
                options={"initial_simplex": size * np.eye(d + 1, d), "xatol": 1e-7, "fatol": 1e-8},
            )
            if -found.fun > value + 1e-8:
                point, value = self.clip(point + axes @ found.x), float(-found.fun)
        return point, value

    def _scale(self, point: FloatArray, value: float, axis: FloatArray, most: float) -> float:
        """The multiple of `axis` that changes the function by about a half; 0 if none does."""
        wanted = 0.5 + 1e-8 * abs(value)
        rooms = self.room(point, axis), self.room(point, -axis)
        short, long, size, walled = 0.0, math.inf, min(1.0, most), False
        for _ in range(120):
            moves = [sign * min(size, room) for sign, room in zip((1, -1), rooms, strict=True)]
            changes = [abs(self(point + move * axis) - value) for move in moves if move]
            change = max((c for c in changes if c < math.inf), default=math.inf) / wanted
            if 0.25 < change < 4 or not changes:
                break
            if change > 1:
                long, walled = size, change == math.inf
            elif size >= max(rooms):
                return max(rooms)
            elif size >= most:
                return 0.0
            else:
                short = size
            if long < 2 * short:
                # Between two cliffs, as in a corner of the support, there is no scale to measure.
                return 1.0 if walled else long
            size = min(size * min(max((change + 1e-300) ** -0.5, 1e-3), 1e3), most)
            if not short < size < long:
                size = math.sqrt(short) * math.sqrt(long)
        return size

    def _climb(self, point: FloatArray, value: float, axis: FloatArray) -> tuple[FloatArray, float]:
        """Maximise along a line."""
        seen = {0.0: value}

        def height(t: float) -> float:
            if t not in seen:
                seen[t] = self(point + t * axis)
            return seen[t]

        # Slightly too far, so that clipping lands exactly on a bound.
        first, last = (sign * self.room(point, sign * axis) * (1 + 1e-15) for sign in (-1, 1))
        left, best, right = max(first, -1.0), 0.0, min(last, 1.0)
        while height(right) > height(best) + 1e-13:
            left, best, right = best, right, min(3 * right, last)
        while height(left) > height(best) + 1e-13:
            left, best, right = max(3 * left, first), left, best
        if not np.all(np.abs(point + best * axis) < 1e280):
            raise RuntimeError(NO_MAXIMUM.format((point + best * axis).tolist()))
        width = right - left
        if best in (left, right):  # on a bound: is the maximum just inside it?
            best += 1e-7 * width * (1 if best == left else -1)
        if max(height(left), height(right)) < height(best):
            # On [1, 2], Brent's relative tolerance is an absolute one.
            exact = {1.0: left, 1 + (best - left) / width: best, 2.0: right}
            if len(exact) == 3:
                optimize.minimize_scalar(
                    lambda s: -height(exact.get(s, left + (s - 1) * width)),
                    bracket=tuple(exact),
                    options={"xtol": 2e-8},
                )
        best = max(seen, key=seen.__getitem__)
        return self.clip(point + best * axis), seen[best]
