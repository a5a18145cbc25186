"""Minimise −2 log R over parameters while a smooth function of them, the target, is held fixed.

The statistic is infinite wherever zero leaves the hull of the scores, so a general optimiser has
nowhere to start. Instead the target is moved from its estimate to the wanted value in steps, and
Newton's method on the surface of fixed target follows the minimum.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.empirical import solver
from lostat.methods.numerics.derivatives import hessian, jacobian


class Point(NamedTuple):
    """Parameters, with their scores and the solution of the dual."""

    u: FloatArray
    scores: FloatArray
    solution: solver.Solution


class Minimum(NamedTuple):
    """A minimum at the target `value`. `metric` is a positive inverse Hessian of the statistic."""

    point: Point
    value: FloatArray
    metric: FloatArray

    @property
    def statistic(self) -> float:
        return self.point.solution.statistic


def _around(size: int) -> FloatArray:
    """Return the unit vectors along each axis, in both directions."""
    return np.vstack([np.eye(size), -np.eye(size)])


@dataclass(frozen=True, eq=False)
class Problem:
    """Equations and a target, both in coordinates u whose unit is a standard error.

    `noise` is the rounding error of those coordinates. `rows` selects a resample, and `linear`
    says that the equations have no second derivative.
    """

    equations: Callable[[FloatArray], FloatArray]
    target: Callable[[FloatArray], FloatArray]
    noise: float
    adjusted: bool = False
    linear: bool = False
    rows: NDArray[np.int64] | None = None

    @property
    def step(self) -> float:
        """The step for finite differences."""
        return min(max(self.noise ** (1 / 3), 2e-4), 0.5)

    def tolerance(self, value: FloatArray) -> float:
        """How near to `value` the target must come."""
        return (1e-11 + 4 * self.noise) * (1 + math.sqrt(value @ value))

    def scores(self, u: FloatArray) -> FloatArray:
        """Return the equations' values at u, resampled and adjusted if the problem says so."""
        scores = self.equations(u)
        if self.rows is not None:
            scores = scores.take(self.rows, axis=1)
        return solver.adjust(scores) if self.adjusted else scores

    def point(self, u: FloatArray | None) -> Point | None:
        """Evaluate the statistic, or return None where it is not finite."""
        if u is None or not np.isfinite(scores := self.scores(u)).all():
            return None
        solution = solver.solve(scores)
        return Point(u, scores, solution) if solution.statistic < math.inf else None

    def project(self, u: FloatArray, value: FloatArray, metric: FloatArray) -> FloatArray | None:
        """Move u to where the target equals `value`, by the shortest way in `metric`, or None."""
        gap, previous = value - self.target(u), math.inf
        for _ in range(30):
            size = math.sqrt(gap @ gap)
            if size <= self.tolerance(value):
                return u
            if not size < 2 * previous:
                break
            slopes = jacobian(self.target, u, self.step)
            toward = metric @ slopes
            try:
                u = u + toward @ np.linalg.solve(slopes.T @ toward, gap)
            except np.linalg.LinAlgError:
                break
            gap, previous = value - self.target(u), size
        return None

    def minimize(self, point: Point | None, value: FloatArray) -> Minimum | None:
        """Descend from a point whose target is `value`. Return None if that fails."""
        for _ in range(60):
            if point is None:
                return None
            try:
                move, gain, metric = self._newton(point, len(value))
            except np.linalg.LinAlgError:
                return None
            current = point.solution.statistic
            precision = (1e-11 + 30 * self.noise) * (1 + current)
            if gain <= precision:
                return Minimum(point, value, metric)
            for length in 0.5 ** np.arange(14):
                trial = self.point(self.project(point.u + length * move, value, metric))
                if trial and trial.solution.statistic < current - 1e-4 * length * gain:
                    break
            else:
                return Minimum(point, value, metric) if gain < 1e4 * precision else None
            point = trial
        return None

    def _newton(self, point: Point, fixed: int) -> tuple[FloatArray, float, FloatArray]:
        """Return Newton's step with the target fixed, the predicted decrease, and the metric.

        `fixed` is the number of the target's components.
        """
        u, scores, (_, multiplier, t) = point
        slopes = jacobian(self.scores, u, self.step) / t
        pulls = multiplier @ slopes
        gradient = 2 * pulls.sum(axis=1)
        weighted = scores / t
        _, factor, kept = solver.span(weighted)
        mixed = slopes.sum(axis=2) - pulls @ weighted.T
        root = np.linalg.solve(factor[kept], mixed.T[kept])
        positive = 2 * root.T @ root
        if not np.isfinite(positive).all():
            raise np.linalg.LinAlgError
        metric = np.linalg.inv(positive + (1e-8 + 1e-14 * np.trace(positive)) * np.eye(len(u)))
        if fixed == len(u):
            return np.zeros(len(u)), 0.0, metric
        normals = jacobian(self.target, u, self.step)
        frame, triangle = np.linalg.qr(normals, mode="complete")
        lagrange = np.linalg.solve(triangle[:fixed], -gradient @ frame[:, :fixed])
        tangent = frame[:, fixed:]

        def lagrangian_part(v: FloatArray) -> float:
            """Return the terms of the Lagrangian whose Hessian is taken by differences."""
            moved = u + tangent @ v
            held = float(lagrange @ self.target(moved))
            return held if self.linear else held + 2 * np.sum(multiplier @ self.scores(moved) / t)

        second = tangent.T @ (positive - 2 * pulls @ pulls.T) @ tangent
        second += hessian(lagrangian_part, np.zeros(len(second)), self.step)
        if not np.isfinite(second).all():
            raise np.linalg.LinAlgError
        curvatures, directions = np.linalg.eigh(second)
        directions = tangent @ directions
        along = gradient @ directions
        lengths = -along / np.maximum(np.abs(curvatures), 1e-6)
        gain = float(-along @ lengths) / 2
        if gain < 1e-6 and curvatures[0] < -1e-2 and self.noise < 1e-8:
            # Symmetric data lead straight to a saddle, where only curvature shows the way down.
            return directions[:, 0], -curvatures[0] / 2, metric
        return directions @ lengths, gain, metric

    def follow(self, start: Minimum, value: FloatArray, cap: float = math.inf) -> Minimum | None:
        """Track the constrained minimum from `start` as the target moves to `value` in steps.

        Return None if `value` is out of reach, or the statistic passes `cap` on the way. Raise
        RuntimeError if the optimiser fails for another reason.
        """
        here, path = start, value - start.value
        distance = math.sqrt(path @ path)
        done, stride = 0.0, min(distance, 4.0)
        for _ in range(600):
            last = done + stride >= distance
            goal = value if last else start.value + path * ((done + stride) / distance)
            found = self.minimize(self.point(self.project(here.point.u, goal, here.metric)), goal)
            if found is None:
                stride = min(stride, distance - done) / 4
                if stride < 1e-7 * (1 + done):
                    break
            elif last:
                return found
            elif found.statistic > cap:
                return None
            else:
                here, done, stride = found, done + stride, 2 * stride
        # The path ends where weights vanish, or where the target stops changing.
        slopes = jacobian(self.target, here.point.u, self.step)
        flat = np.isfinite(slopes).all() and np.linalg.svd(slopes, compute_uv=False)[-1] < 1e-2
        if flat:  # at a saddle of the target, the path goes on to one side
            beside = (self.point(here.point.u + move) for move in _around(len(here.point.u)) / 2)
            onward = (self._descend(start, value) for start in beside if start)
            return next((found for found in onward if found), None)
        if here.point.solution.denominators.max() > 1e3:
            return None
        raise RuntimeError(
            "the optimiser could not profile the empirical likelihood beyond a statistic of "
            f"{here.statistic:.4g}; the equations and the target must be smooth and finite there"
        )

    def detour(self, origin: Minimum, value: FloatArray) -> Minimum | None:
        """Try `follow` along bent paths to a vector target. Return None if all of them fail."""
        path = value - origin.value
        sideways = np.linalg.svd(path[None])[2][1:] * math.sqrt(path @ path)
        for bend in (0.05, -0.05, 0.15, -0.15, 0.4, -0.4):
            for side in sideways:
                with suppress(RuntimeError):
                    corner = self.follow(origin, origin.value + path / 2 + bend * side)
                    if found := corner and self.follow(corner, value):
                        return found
        return None

    def improve(self, origin: Minimum, found: Minimum | None, value: FloatArray) -> Minimum | None:
        """Return `found`, or a lower minimum at `value` from starts around the estimate."""
        size = len(origin.point.u)
        if size == len(value):
            return found
        reach = 3.0 if found is None else math.sqrt(max(found.statistic - origin.statistic, 0.0))
        if reach < 0.5:
            return found
        for move in _around(size):
            for shrink in (0.7, 0.35):
                start = self.point(origin.point.u + shrink * min(reach, 6.0) * move)
                if start is not None:
                    break
            other = None if start is None else self._descend(start, value)
            if other and (found is None or other.statistic < found.statistic - 1e-7):
                found = other
        return found

    def _descend(self, point: Point, value: FloatArray) -> Minimum | None:
        """Project a point onto the target `value` in steps, then minimise. None if that fails."""
        for _ in range(12):
            try:
                metric = self._newton(point, len(point.u))[2]
            except np.linalg.LinAlgError:
                return None
            now = self.target(point.u)
            for fraction in (1.0, 0.5, 0.25, 0.1):
                moved = self.point(self.project(point.u, now + fraction * (value - now), metric))
                if moved is not None:
                    break
            if moved is None:
                return None
            if fraction == 1:
                return self.minimize(moved, value)
            point = moved
        return None
