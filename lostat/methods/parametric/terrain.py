"""The target as a landscape over the parameters, with distances in standard errors.

Nothing here simulates. The target may have kinks, steps and poles, and the space has bounds and a
constraint, so every move is tried at several lengths and kept only if the target agrees.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.numerics.planes import shortest_within
from lostat.methods.parametric.coordinates import Coordinates
from lostat.methods.parametric.engine import Engine

# The step of a derivative. A difference over a whole step is the one that sees past a kink.
_NARROW = 1e-5
_CLIMBED = np.array([1e-5, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0])
_REACHED = np.concatenate([[1e-4, 1e-3, 0.01, 0.04, 0.12], 1.3 ** np.arange(-5.0, 9.0)])
# A climb that rises this many times more than its first slope promised has found a pole.
_POLE = 1e5
# Nearer a pole than this, derivatives are not to be trusted.
_CLEAR_OF_POLE = 2e-3


class Climb(NamedTuple):
    """Where a climb stopped. `top` is the target's extreme if it can rise no further."""

    place: FloatArray
    top: float | None = None


class Terrain:
    """A place is a point in `coordinates`, and `covariance` is that of the fits there."""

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
        # A search asks about the same place again and again.
        self._known_targets: dict[bytes, float] = {}
        self._known_gradients: dict[tuple[bytes, float], FloatArray] = {}
        self._bounded = coordinates.are_bounded

    def length(self, move: FloatArray) -> float:
        return math.hypot(*self.whitener.dot(move).tolist())

    def target(self, place: FloatArray) -> float:
        if (key := place.tobytes()) not in self._known_targets:
            self._known_targets[key] = float(self.targets(place[None])[0])
        return self._known_targets[key]

    def targets(self, places: FloatArray) -> FloatArray:
        """Return the target at each place; NaN where it fails or the constraint does."""
        thetas = self.coordinates.thetas(places)
        if self.engine.space.constraint is None:
            return self.engine.targets_or_nan(thetas)
        values, allowed = np.full(len(thetas), np.nan), self.engine.space.contains(thetas)
        if allowed.any():
            values[allowed] = self.engine.targets_or_nan(thetas[allowed])
        return values

    def gradient(self, place: FloatArray, width: float = _NARROW) -> FloatArray:
        """Return central differences over `width` standard errors; one-sided where they must be."""
        if (key := (place.tobytes(), width)) not in self._known_gradients:
            self._known_gradients[key] = self._differences(place, width)
        return self._known_gradients[key]

    def _differences(self, place: FloatArray, width: float) -> FloatArray:
        """Return the slope along each axis, which is taken from the place itself if a side fails.

        For so few numbers Python's own arithmetic is several times quicker than NumPy's.
        """
        coordinates, count = self.coordinates, len(place)
        points = place[None].repeat(2 * count + 1, axis=0)
        for j, (at, scale) in enumerate(zip(place.tolist(), self.scales.tolist(), strict=True)):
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

    def uphill(self, place: FloatArray, gradient: FloatArray) -> tuple[FloatArray, float]:
        """Return the steepest move of length one that the bounds allow, and its slope."""
        covariance, move = self.covariance, self.covariance.dot(gradient)
        low, high, unblocked = self.coordinates.low, self.coordinates.high, gradient.dot(move)
        for _ in range(len(place) * self._bounded):
            blocked = ((place <= low) & (move < 0)) | ((place >= high) & (move > 0))
            blocked &= np.diag(covariance) > 1e-9 * self.scales**2
            if not blocked.any():
                break
            j = int(blocked.argmax())
            covariance = covariance - np.outer(covariance[j], covariance[j] / covariance[j, j])
            move = covariance @ gradient
            move[j] = 0.0
        square = float(gradient.dot(move))
        if not 1e-12 * unblocked < square < math.inf:
            return np.zeros(len(place)), 0.0
        return move / math.sqrt(square), math.sqrt(square)

    def normal(self, place: FloatArray, sign: float) -> FloatArray:
        """Return the move of length one across the level sets, seen from a distance."""
        move, slope = self.uphill(place, sign * self.gradient(place))
        return move if slope else self.uphill(place, sign * self.gradient(place, 1.0))[0]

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

    def compass(self) -> FloatArray:
        """Return moves of length one in many directions, among them each parameter's own."""
        movable = self.scales > 0
        own = self.covariance[movable] / self.scales[movable, None]
        moves = np.concatenate([own, _scattered(len(self.scales)) @ self.root.T])
        return np.concatenate([moves, -moves])

    def _tried(
        self, place: FloatArray, moves: FloatArray, lengths: FloatArray, sign: float, height: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return the places of each move at each length, shortest first, and their targets.

        A move gives NaN from where its signed target first falls below `height`, so none can
        cross a pole and come out on the far side.
        """
        places = (place + lengths[:, None, None] * moves).reshape(-1, len(place))
        places = self.coordinates.inside(places)
        values = self.targets(places).reshape(len(lengths), -1)
        fallen = np.logical_or.accumulate(sign * values < height - 1e-12 * abs(height))
        return places, np.where(fallen, np.nan, values).ravel()

    def _both_uphill(self, place: FloatArray, sign: float, width: float) -> FloatArray:
        gradients = (self.gradient(place), self.gradient(place, width))
        return np.array([self.uphill(place, sign * gradient)[0] for gradient in gradients])

    def climb(
        self, start: FloatArray, sign: float, step: float, heading: FloatArray | None = None
    ) -> Climb:
        """Go about `step` in the direction in which the signed target rises fastest.

        `heading` is the way that the last climb went, which is the way on along a kink.
        """
        place, height, size = start, sign * self.target(start), step
        move, slope = self.uphill(start, sign * self.gradient(start))
        if slope:  # most targets are nearly straight over one step
            places, values = self._tried(start, move[None], step * _CLIMBED, sign, height)
            if 0.8 < (sign * values[-1] - height) / (slope * step) < 1.25:
                self._known_targets[places[-1].tobytes()] = float(values[-1])
                return Climb(places[-1])
        length = 0.0 if heading is None else self.length(heading)
        clear, first, first_rise, unbounded = start, height, 0.0, False
        # A target that takes whole numbers is flat nearby, so longer steps are the last resort.
        longer = [4 * step, 32 * step, 1024 * step]
        has_walls = self.engine.space.constraint is not None
        for _ in range(200):
            moves = self._both_uphill(place, sign, size)
            if heading is not None and length:
                moves = np.vstack([moves, heading / length])
            places, values = self._tried(place, moves, size * _CLIMBED, sign, height)
            values = _ranked(sign * values)
            at_wall = has_walls and values[-len(moves) :].min() == -np.inf
            if values.max() <= height or at_wall:  # no slope shows the way from a saddle, either
                more, others = self._tried(place, self.compass(), size * _CLIMBED, sign, height)
                places = np.vstack([places, more])
                values = np.append(values, _ranked(sign * others))
            unbounded |= values.max() == np.inf
            best = int(np.where(values < np.inf, values, -np.inf).argmax())
            if not height < values[best] < np.inf:
                if 1e-9 * step < size <= step:
                    size /= 256
                elif longer and place is start:
                    size = longer.pop(0)
                else:
                    break
                continue
            moved = self.length(places[best] - place)
            place, height = places[best], float(values[best])
            if self.length(place - start) >= 0.45 * step:
                return Climb(place)
            if moved > _CLEAR_OF_POLE:
                clear = place
            size = min(step, 2 * moved)
            first_rise = first_rise or height - first
        if unbounded or height - first > _POLE * first_rise > 0:
            return Climb(clear, sign * math.inf)
        return Climb(place, sign * height)

    def reach(self, place: FloatArray, value: float, precision: float = 1e-4) -> FloatArray | None:
        """Return a nearby place where the target has this value, or None if none is found."""
        found, reached = self.approach(place, value, precision)
        return found if reached else None

    def approach(
        self, place: FloatArray, value: float, precision: float = 1e-4
    ) -> tuple[FloatArray, bool]:
        """Go as near to a value as the target comes, and tell whether that is near enough."""
        gap = value - self.target(place)
        if not math.isfinite(gap):
            return place, False
        rounding, cap, kinked = 1e-13 * abs(value), 4.0, False
        for _ in range(60):
            if abs(gap) <= rounding:
                return place, True
            sign = math.copysign(1, gap)
            move, slope = self.uphill(place, sign * self.gradient(place))
            if abs(gap) <= precision * slope:
                return place, True
            length = abs(gap) / slope if slope else 1.0
            if slope:  # Newton's step
                trial = self.coordinates.inside(place + length * move)
                left = value - self.target(trial)
                if abs(left) <= 0.3 * abs(gap):
                    place, gap = trial, left
                    if abs(gap) <= precision * slope and length < 10:
                        return place, True
                    continue
                if not kinked and 0 < left / gap <= 1 + 1e-6:  # it fell short, as past a kink
                    kinked = True
                    if (found := self._within_tangents(place, value, precision)) is not None:
                        return found, True
            length, cap = min(length, cap), 2 * cap
            height = sign * (value - gap)
            wide = self.uphill(place, sign * self.gradient(place, length))[0]
            places, values = self._tried(
                place, np.array([move, wide]), length * _REACHED, sign, height
            )
            nearness = _ranked(-np.abs(value - values))
            if -nearness.max() > 0.9 * abs(gap):
                more, others = self._tried(
                    place, self.compass(), length * _REACHED[::3], sign, height
                )
                places, values = np.vstack([places, more]), np.append(values, others)
                nearness = _ranked(-np.abs(value - values))
            best = int(nearness.argmax())
            if -nearness[best] >= (1 - 1e-4) * abs(gap):
                break
            place, gap = places[best], value - float(values[best])
        return place, False

    def _within_tangents(
        self, origin: FloatArray, value: float, precision: float
    ) -> FloatArray | None:
        """Return the nearest place with this value, by Kelley's cutting planes, if they find it.

        They do for a convex target on the way down, such as the greatest of several parameters.
        """
        first = gap = value - self.target(origin)
        sign, place, low, high = math.copysign(1, gap), origin, *self._limits
        normals: list[FloatArray] = []
        offsets: list[float] = []
        for _ in range(2 * len(origin) + 8):
            normal = sign * self.gradient(place) @ self.root
            if not 0 < (slope := math.sqrt(normal @ normal)) < math.inf:
                return None
            normals.append(normal / slope)
            offsets.append((sign * gap + normal @ self.whitener @ (place - origin)) / slope)
            if (move := shortest_within(np.array(normals), np.array(offsets))) is None:
                return None
            wanted = origin + self.root @ move
            for j in np.flatnonzero((wanted < low) | (wanted > high)) if self._bounded else ():
                side, bound = (1, low[j]) if wanted[j] < low[j] else (-1, high[j])
                normals.append(side * self.root[j] / self.scales[j])
                offsets.append(side * (bound - origin[j]) / self.scales[j])
            place = self.coordinates.inside(wanted)
            gap = value - self.target(place)
            if abs(gap) <= precision * slope:
                return place
            if not 0 < gap / first < 2:
                return None
        return None

    def slide(self, place: FloatArray, anchor: FloatArray) -> FloatArray:
        """Move along the target's level set, towards its point that is nearest the anchor."""
        if self.rank < 2:
            return place
        value, distance = self.target(place), self.length(anchor - place)
        for _ in range(4):
            gradient = self.gradient(place)
            normal = self.covariance.dot(gradient)
            square = float(gradient.dot(normal))
            move = anchor - place
            if 0 < square < math.inf:
                move = move - normal * (gradient @ move) / square
            if self.length(move) < 0.03 + 0.05 * distance:
                break
            for share in (1.0, 0.4):
                found = self.reach(self.coordinates.inside(place + share * move), value)
                if found is not None and self.length(anchor - found) < 0.997 * distance:
                    place, distance = found, self.length(anchor - found)
                    break
                if found is not None and self.length(found - place) < 0.05:  # it came back
                    return place
            else:
                break
        return place


def _ranked(values: FloatArray) -> FloatArray:
    return np.where(np.isnan(values), -np.inf, values)


@lru_cache(maxsize=32)
def _scattered(dimension: int) -> FloatArray:
    """Return fixed directions of length one, spread over the sphere."""
    moves = np.random.default_rng(0).standard_normal((min(16 * (dimension - 1), 48), dimension))
    return moves / np.linalg.norm(moves, axis=1, keepdims=True)
