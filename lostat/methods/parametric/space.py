"""The parameter space of a model: its bounds and its constraint."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray


def read_limits(name: str, pair: Any) -> tuple[float, float]:
    """Read a (low, high) pair in which None means no limit."""
    try:
        low, high = pair
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (low, high); got {pair!r}") from None
    if not low <= high:
        raise ValueError(f"{name} must have low <= high; got {pair!r}")
    return low, high


def read_bounds(bounds: Any) -> FloatArray:
    """Read a pair for each parameter into a row of lows and a row of highs."""
    return np.array([read_limits("each of bounds", pair) for pair in bounds]).reshape(-1, 2).T


@dataclass(frozen=True)
class ParameterSpace:
    """The closed box from `low` to `high`, less the points that fail the constraint."""

    low: FloatArray
    high: FloatArray
    constraint: Callable[[FloatArray], Any] | None

    @classmethod
    def around(cls, theta: FloatArray, bounds: FloatArray | None, constraint: Any) -> Self:
        """Build the space, and check that the fitted theta lies within its bounds."""
        if bounds is None:
            return cls(np.full(len(theta), -np.inf), np.full(len(theta), np.inf), constraint)
        low, high = bounds
        if len(low) != len(theta):
            raise ValueError(f"the model has {len(low)} bounds, but fit gave {len(theta)} values")
        rounding = 1e-12 * np.abs(theta)
        outside = np.flatnonzero((theta < low - rounding) | (theta > high + rounding))
        if len(outside):
            j = outside[0]
            raise ValueError(
                f"fit gave {theta[j]:g} for parameter {j}, outside its bounds "
                f"({low[j]:g}, {high[j]:g}). Make fit respect the bounds"
            )
        return cls(low, high, constraint)

    def contains(self, points: FloatArray) -> NDArray[np.bool_]:
        """Tell which rows lie in the space."""
        inside = np.asarray(((points >= self.low) & (points <= self.high)).all(axis=1))
        if self.constraint is not None:
            inside[inside] = [bool(self.constraint(point)) for point in points[inside]]
        return inside

    def on_bound(self, points: FloatArray) -> NDArray[np.bool_]:
        """Tell which rows have a free parameter on one of its bounds."""
        touching = (points == self.low) | (points == self.high)
        return (touching & (self.low < self.high)).any(axis=1)


@dataclass(frozen=True)
class Edges:
    """The sides of a box that cut the search short, as a bound of the model does not."""

    points: FloatArray
    box: tuple[FloatArray, FloatArray]
    bounds: FloatArray | None
    refined: bool

    def holds(self, index: int) -> bool:
        """Tell whether a point is outermost in a design, or in the outer tenth, on such a side."""
        low, high = self.box
        point, centre, layer = self.points[index], self.points[0], (high - low) / 10
        first, last = low + layer, high - layer
        if not self.refined:  # an optimiser that stops short of a side has seen past its point
            first = np.maximum(first, self.points.min(axis=0))
            last = np.minimum(last, self.points.max(axis=0))
        below, above = (point < centre) & (point <= first), (point > centre) & (point >= last)
        if self.bounds is not None:
            below &= low > self.bounds[0]
            above &= high < self.bounds[1]
        return bool((below | above).any())
