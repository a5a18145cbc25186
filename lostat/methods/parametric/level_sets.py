"""Moving among the parameters that share a value of the target, with distances in standard errors.

Nothing here simulates. The target may have kinks, steps and poles, and the space has bounds and a
constraint, so every move is tried at several lengths and kept only if the target agrees.
"""

import math
from functools import lru_cache

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.numerics.planes import shortest_within
from lostat.methods.parametric.coordinates import Coordinates
from lostat.methods.parametric.engine import Engine

# The step of a derivative. A difference over a whole step is the one that sees past a kink.
_NARROW = 1e-5
_REACHED = np.concatenate([[1e-4, 1e-3, 0.01, 0.04, 0.12], 1.3 ** np.arange(-5.0, 9.0)])


class LevelSets:
    """The level sets of a model's target.

    Points are in `coordinates`. Lengths are Mahalanobis distances for the fits' `covariance`.
    """

    def __init__(self, engine: Engine, coordinates: Coordinates, covariance: FloatArray) -> None:
        self.engine, self.coordinates, self.covariance = engine, coordinates, covariance
        self.scales = np.sqrt(covariance.diagonal())
        units = np.where(self.scales > 0, self.scales, 1.0)
        sizes, axes = np.linalg.eigh(covariance / (units[:, None] * units))
        self.rank = int(np.count_nonzero(sizes > 1e-10))
        kept = slice(len(sizes) - self.rank, None)
        roots, axes = np.sqrt(sizes[kept]), axes[:, kept]
        # The symmetric root keeps each axis close to one parameter.
        self.root = (units[:, None] * (axes * roots)).dot(axes.T)
        self.whitener = (axes / roots).dot(axes.T) / units
        self._limits = coordinates.low, coordinates.high
        # A search asks about the same point again and again.
        self._known_targets: dict[bytes, float] = {}
        self._known_gradients: dict[tuple[bytes, float], FloatArray] = {}
        self._bounded = coordinates.are_bounded

    def length(self, move: FloatArray) -> float:
        """Return a move's length in standard errors."""
        return math.hypot(*self.whitener.dot(move).tolist())

    def target(self, point: FloatArray) -> float:
        if (key := point.tobytes()) not in self._known_targets:
            self._known_targets[key] = float(self.targets(point[None])[0])
        return self._known_targets[key]

    def targets(self, points: FloatArray) -> FloatArray:
        """Return the target at each point; NaN where it fails or the constraint does."""
        thetas = self.coordinates.thetas(points)
        if self.engine.space.constraint is None and not self.coordinates.changes:
            return self.engine.targets_or_nan(thetas)
        values, allowed = np.full(len(thetas), np.nan), self.engine.space.contains(thetas)
        if allowed.any():
            values[allowed] = self.engine.targets_or_nan(thetas[allowed])
        return values

    def gradient(self, point: FloatArray, width: float = _NARROW) -> FloatArray:
        """Return central differences over `width` standard errors; one-sided where they must be."""
        if (key := (point.tobytes(), width)) not in self._known_gradients:
            self._known_gradients[key] = self._differences(point, width)
        return self._known_gradients[key]

    def _differences(self, point: FloatArray, width: float) -> FloatArray:
        """Return the slope along each axis, which is taken from the point itself if a side fails.

        For so few numbers Python's own arithmetic is several times quicker than NumPy's.
        """
        coordinates, count = self.coordinates, len(point)
        points = point[None].repeat(2 * count + 1, axis=0)
        for j, (at, scale) in enumerate(zip(point.tolist(), self.scales.tolist(), strict=True)):
            step = max(width * scale, min(1e-10 * abs(at), scale))
            points[j, j] = max(at - step, coordinates.low.item(j))
            points[count + j, j] = min(at + step, coordinates.high.item(j))
        values = self.engine.targets_or_nan(coordinates.thetas(points)).tolist()
        slopes = np.zeros(count)
        if not math.isfinite(values[-1]):
            return slopes
        for j in range(count):
            below = j if math.isfinite(values[j]) else -1
            above = count + j if math.isfinite(values[count + j]) else -1
            if (run := points.item(above, j) - points.item(below, j)) > 0:
                slopes[j] = (values[above] - values[below]) / run
        return slopes

    def uphill(self, point: FloatArray, gradient: FloatArray) -> tuple[FloatArray, float]:
        """Return the steepest move of length one that the bounds allow, and its slope."""
        covariance, move = self.covariance, self.covariance.dot(gradient)
        low, high, unblocked = self.coordinates.low, self.coordinates.high, gradient.dot(move)
        for _ in range(len(point) * self._bounded):
            blocked = ((point <= low) & (move < 0)) | ((point >= high) & (move > 0))
            blocked &= np.diag(covariance) > 1e-9 * self.scales**2
            if not blocked.any():
                break
            j = int(blocked.argmax())
            covariance = covariance - np.outer(covariance[j], covariance[j] / covariance[j, j])
            move = covariance @ gradient
            move[j] = 0.0
        square = float(gradient.dot(move))
        if not 1e-12 * unblocked < square < math.inf:
            return np.zeros(len(point)), 0.0
        return move / math.sqrt(square), math.sqrt(square)

    def normal(self, point: FloatArray, sign: float) -> FloatArray:
        """Return the unit move that most raises ``sign * target``, by wide differences if flat."""
        move, slope = self.uphill(point, sign * self.gradient(point))
        return move if slope else self.uphill(point, sign * self.gradient(point, 1.0))[0]

    def across(self, normal: FloatArray) -> FloatArray:
        """Return moves of length one, at right angles to each other and to `normal`."""
        ahead = self.whitener @ normal
        if self.rank < len(normal) or not ahead.any():
            span = self.whitener @ self.root - np.outer(ahead, ahead)
            return (self.root @ np.linalg.eigh(span)[1][:, ::-1][:, : self.rank - 1]).T
        # Reflecting the nearest axis onto the normal moves the other axes least.
        nearest = int(np.abs(ahead).argmax())
        mirror = ahead / math.sqrt(ahead.dot(ahead))
        mirror[nearest] += math.copysign(1, ahead[nearest])
        reflection = np.eye(len(normal)) - 2 * mirror[:, None] * mirror / mirror.dot(mirror)
        return self.root.dot(reflection).T[np.arange(len(normal)) != nearest]

    def own_directions(self) -> FloatArray:
        """Return a unit move for each parameter, in which the others follow by regression on it."""
        movable = self.scales > 0
        return np.asarray(self.covariance[movable] / self.scales[movable, None])

    def directions(self) -> FloatArray:
        """Return moves of length one in many directions."""
        moves = np.concatenate([self.own_directions(), _scattered(len(self.scales)) @ self.root.T])
        return np.concatenate([moves, -moves])

    def _tried(
        self, point: FloatArray, moves: FloatArray, lengths: FloatArray, sign: float, height: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return ``point + length * move`` for all pairs, shortest first, and their targets.

        A move gives NaN from where its signed target first falls below `height`, so none can
        cross a pole and come out on the far side.
        """
        points = (point + lengths[:, None, None] * moves).reshape(-1, len(point))
        points = self.coordinates.inside(points)
        values = self.targets(points).reshape(len(lengths), -1)
        fallen = np.logical_or.accumulate(sign * values < height - 1e-12 * abs(height))
        return points, np.where(fallen, np.nan, values).ravel()

    def rise(self, point: FloatArray, sign: float, length: float) -> float:
        """Return the most that ``sign * target`` rises within `length` along its gradient."""
        height, lengths = sign * self.target(point), length * np.geomspace(1 / 32, 1, 6)
        values = sign * self._tried(point, self.normal(point, sign)[None], lengths, sign, height)[1]
        return float(values[np.isfinite(values)].max(initial=height) - height)

    def shifted(self, point: FloatArray, move: FloatArray) -> FloatArray | None:
        """Return the point of this level set nearest ``point + move``; None if not new or found."""
        move = self._along(point, move)  # or it could cross a pole that is near
        uphill = self.covariance @ self.gradient(point)
        found = self.reach(self.coordinates.inside(point + move), self.target(point))
        # Through a pole the level set comes out with its two sides swapped.
        if found is None or self.gradient(found) @ uphill < 0:
            return None
        is_new = (np.abs(found - point) > 0.01 * self.scales).any()
        return found if is_new and self.length(found - point) <= 2 * self.length(move) else None

    def _along(self, point: FloatArray, move: FloatArray) -> FloatArray:
        """Return the part of a move that lies in the level set's tangent plane."""
        gradient = self.gradient(point)
        normal = self.covariance.dot(gradient)
        square = float(gradient.dot(normal))
        return move - normal * (gradient @ move) / square if 0 < square < math.inf else move

    def reach(self, point: FloatArray, value: float, precision: float = 1e-4) -> FloatArray | None:
        """Return a nearby point where the target has this value, or None if none is found."""
        found, reached = self.approach(point, value, precision)
        return found if reached else None

    def approach(
        self, point: FloatArray, value: float, precision: float = 1e-4
    ) -> tuple[FloatArray, bool]:
        """Move until the target is `value`, or nearest it. Return the point, and whether it is."""
        gap = value - self.target(point)
        if not math.isfinite(gap):
            return point, False
        rounding, cap, kinked = 1e-13 * abs(value), 4.0, False
        for _ in range(60):
            if abs(gap) <= rounding:
                return point, True
            sign = math.copysign(1, gap)
            move, slope = self.uphill(point, sign * self.gradient(point))
            if abs(gap) <= precision * slope:
                return point, True
            length = abs(gap) / slope if slope else 1.0
            if slope:  # Newton's step
                trial = self.coordinates.inside(point + length * move)
                left = value - self.target(trial)
                if abs(left) <= 0.3 * abs(gap):
                    point, gap = trial, left
                    if abs(gap) <= precision * slope and length < 10:
                        return point, True
                    continue
                if not kinked and 0 < left / gap <= 1 + 1e-6:  # it fell short, as past a kink
                    kinked = True
                    if (found := self._within_tangents(point, value, precision)) is not None:
                        return found, True
            length, cap = min(length, cap), 2 * cap
            height = sign * (value - gap)
            wide = self.uphill(point, sign * self.gradient(point, length))[0]
            points, values = self._tried(
                point, np.array([move, wide]), length * _REACHED, sign, height
            )
            nearness = _ranked(-np.abs(value - values))
            # Towards a pole the way is right, however little of the gap a step closes.
            ahead = self.length(points[nearness.argmax()] - point) * slope
            if abs(gap) + nearness.max() < min(0.1 * abs(gap), 1.1 * ahead or math.inf):
                more, others = self._tried(
                    point, self.directions(), length * _REACHED[::3], sign, height
                )
                points, values = np.vstack([points, more]), np.append(values, others)
                nearness = _ranked(-np.abs(value - values))
            best = int(nearness.argmax())
            if abs(gap) + nearness[best] <= min(1e-4 * abs(gap), 1.1 * ahead or math.inf):
                break
            point, gap = points[best], value - float(values[best])
        return point, False

    def _within_tangents(
        self, origin: FloatArray, value: float, precision: float
    ) -> FloatArray | None:
        """Return the nearest point with this value, by Kelley's cutting planes, if they find it.

        They do for a convex target on the way down, such as the greatest of several parameters.
        """
        first = gap = value - self.target(origin)
        sign, point, low, high = math.copysign(1, gap), origin, *self._limits
        normals: list[FloatArray] = []
        offsets: list[float] = []
        for _ in range(2 * len(origin) + 8):
            normal = sign * self.gradient(point) @ self.root
            if not 0 < (slope := math.sqrt(normal @ normal)) < math.inf:
                return None
            normals.append(normal / slope)
            offsets.append((sign * gap + normal @ self.whitener @ (point - origin)) / slope)
            if (move := shortest_within(np.array(normals), np.array(offsets))) is None:
                return None
            wanted = origin + self.root @ move
            for j in np.flatnonzero((wanted < low) | (wanted > high)) if self._bounded else ():
                side, bound = (1, low[j]) if wanted[j] < low[j] else (-1, high[j])
                normals.append(side * self.root[j] / self.scales[j])
                offsets.append(side * (bound - origin[j]) / self.scales[j])
            point = self.coordinates.inside(wanted)
            gap = value - self.target(point)
            if abs(gap) <= precision * slope:
                return point
            if not 0 < gap / first < 2:
                return None
        return None

    def slide(self, point: FloatArray, anchor: FloatArray) -> FloatArray:
        """Move along the target's level set, towards its point that is nearest the anchor."""
        if self.rank < 2:
            return point
        value, distance = self.target(point), self.length(anchor - point)
        for _ in range(4):
            move = self._along(point, anchor - point)
            if self.length(move) < 0.03 + 0.05 * distance:
                break
            found = self.reach(self.coordinates.inside(point + move), value)
            if found is None or self.length(anchor - found) >= 0.997 * distance:
                break
            point, distance = found, self.length(anchor - found)
        return point


def _ranked(values: FloatArray) -> FloatArray:
    """Replace NaN by −∞, so that it is never the greatest."""
    return np.where(np.isnan(values), -np.inf, values)


@lru_cache(maxsize=32)
def _scattered(dimension: int) -> FloatArray:
    """Return fixed directions of length one, spread over the sphere."""
    moves = np.random.default_rng(0).standard_normal((min(16 * (dimension - 1), 48), dimension))
    return moves / np.linalg.norm(moves, axis=1, keepdims=True)
