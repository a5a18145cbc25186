"""A search for the largest value of a step function over a confidence set."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.local.designs import Design, LatinHypercube
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.space import Box

_DEFAULT_DESIGN = LatinHypercube(64)
_POINTS_PER_ROUND = 16
# The window around the best point narrows until it is this fraction of the set's box.
_RESOLUTION = 1e-3


class SetSearch:
    """A search over the part of a box that lies in the model's space and passes `contains`."""

    def __init__(
        self,
        engine: Engine,
        box: Box,
        contains: Callable[[FloatArray], Any] | None,
        rng: np.random.Generator,
    ) -> None:
        self._engine, space = engine, engine.space
        self._contains, self._rng = contains, rng
        self.box = np.maximum(box[0], space.low), np.minimum(box[1], space.high)
        self.is_empty = bool((self.box[0] > self.box[1]).any())
        if not self.is_empty and not np.isfinite(self.box).all():
            raise ValueError(
                "the confidence set must be finite within the model's bounds; got "
                f"{self.box[0]} to {self.box[1]}"
            )

    def first_points(self, design: Design | None) -> FloatArray:
        """Return the design's points, box centre and clipped fit that lie in the set, or raise."""
        engine, (low, high) = self._engine, self.box
        designs = [design] if design else [_DEFAULT_DESIGN, engine.model.default_design]
        points = [np.clip(engine.theta, low, high), (low + high) / 2]
        for each in filter(None, designs):
            points.extend(engine.trial_points(self.box, each, self._rng))
        found = self._points_in_set(np.array(points))
        if not len(found):
            raise ValueError(
                "no trial point lies in both the confidence set and the model's space. Give a "
                "tighter box around the set, or a larger design"
            )
        return found

    def maximize(
        self, score: Callable[[FloatArray, float], FloatArray], start: FloatArray, value: float
    ) -> tuple[FloatArray, float]:
        """Search at random in a shrinking window from `start`. Return the best point and score.

        `value` is the score at `start`. ``score(points, best)`` need only be right where it exceeds
        `best`. Points that fall outside the box move onto it, because a maximum most often lies on
        a face.
        """
        low, high = self.box
        half_width, design = 0.5, LatinHypercube(_POINTS_PER_ROUND)
        while half_width > _RESOLUTION:
            offsets = (2 * design.unit(len(start), self._rng) - 1) * half_width * (high - low)
            points = self._points_in_set(np.clip(start + offsets, low, high))
            scores = score(points, value) if len(points) else np.array([-np.inf])
            if scores.max() > value:
                start, value = points[scores.argmax()], float(scores.max())
                half_width *= 0.8
            else:
                half_width *= 0.6
        return start, value

    def _points_in_set(self, points: FloatArray) -> FloatArray:
        """Return the distinct points that lie in both the model's space and the set."""
        admitted = (self._engine.admit(x, self.box, self._rng) for x in points)
        kept = [
            point
            for point in admitted
            if point is not None and (self._contains is None or self._contains(point.copy()))
        ]
        return np.unique(np.reshape(kept, (-1, points.shape[1])), axis=0)
