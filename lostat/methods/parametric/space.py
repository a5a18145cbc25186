"""The parameter space of a model: its bounds and its constraint."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray

Box: TypeAlias = tuple[FloatArray, FloatArray]


class Layout(Protocol):
    """What the parameter space asks of a design: its points in a box, or on the simplex."""

    def in_box(self, box: Box, space: "ParameterSpace", rng: np.random.Generator) -> FloatArray: ...

    def on_simplex(self, box: Box, rng: np.random.Generator) -> FloatArray: ...


@dataclass(frozen=True)
class ParameterSpace:
    """The closed box from `low` to `high`, less the points that fail the constraint."""

    low: FloatArray
    high: FloatArray
    constraint: Callable[[FloatArray], Any] | None
    is_box: ClassVar[bool] = True

    @classmethod
    def around(
        cls,
        theta: FloatArray,
        bounds: FloatArray | None,
        constraint: Any,
        names: Sequence[str] | None,
    ) -> Self:
        """Build the space, and check that the fitted theta lies within its bounds."""
        if bounds is None:
            return cls(np.full(len(theta), -np.inf), np.full(len(theta), np.inf), constraint)
        low, high = bounds
        if len(low) != len(theta):
            raise ValueError(f"the model has {len(low)} bounds, but fit gave {len(theta)} values")
        for j in ((theta < low) | (theta > high)).nonzero()[0].tolist():
            rounding = 1e-12 * abs(theta[j]) if np.isfinite(theta[j]) else 0.0
            if low[j] - rounding <= theta[j] <= high[j] + rounding:
                continue
            name = names[j] if names else j
            raise ValueError(
                f"fit gave {theta[j]:g} for parameter {name}, outside its bounds "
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

    def lay_out(self, design: Layout, box: Box, rng: np.random.Generator) -> FloatArray:
        """Return a design's points in the part of a box that is in the space."""
        return design.in_box(box, self, rng)

    def admit(self, point: FloatArray, box: Box) -> FloatArray | None:
        """Return the point, or None if it fails the constraint. The bounds are not checked."""
        return point if self.constraint is None or self.constraint(point) else None

    def nearest(self, points: FloatArray) -> FloatArray:
        """Move points within the bounds."""
        return np.minimum(np.maximum(points, self.low), self.high)


class Simplex(ParameterSpace):
    """Probabilities that sum to one. Almost no point of a box lies on it, so points are moved."""

    is_box = False

    def lay_out(self, design: Layout, box: Box, rng: np.random.Generator) -> FloatArray:
        points = design.on_simplex(box, rng)
        return points if self.constraint is None else points[self.contains(points)]

    def admit(self, point: FloatArray, box: Box) -> FloatArray | None:
        """Move a point of the box onto the simplex. Return None if it fails the constraint."""
        return super().admit(np.maximum(onto_simplex(point[None], *box)[0], 0.0), box)

    def nearest(self, points: FloatArray) -> FloatArray:
        """Clip points to the bounds, and rescale them to sum to one."""
        inside = super().nearest(points)
        return inside / np.maximum(inside.sum(axis=-1, keepdims=True), 1e-300)


def onto_simplex(points: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    """Move each point towards a corner of the box until it sums to one."""
    check_holds_probabilities(low, high)
    # Sorted sums round alike whatever the order of the cells, so the result is symmetric in them.
    excess = np.sort(points).sum(axis=1, keepdims=True) - 1
    room = np.where(excess > 0, points - low, high - points)
    total = np.sort(room).sum(axis=1, keepdims=True)
    return points - excess * np.divide(room, total, out=np.zeros_like(room), where=total > 0)


def check_holds_probabilities(low: FloatArray, high: FloatArray) -> None:
    """Refuse a box that misses the simplex."""
    if low.sum() > 1 + 1e-9 or high.sum() < 1 - 1e-9:
        raise ValueError("the neighborhood holds no probabilities that sum to one")
