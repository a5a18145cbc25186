"""Whether the worst trial point lies at a side of the neighborhood."""

from dataclasses import dataclass

import numpy as np

from lostat.core.arguments import FloatArray


@dataclass(frozen=True)
class Edges:
    """What is needed to tell whether a trial point lies at a side of its box."""

    points: FloatArray
    box: tuple[FloatArray, FloatArray]
    bounds: FloatArray | None
    refined: bool

    def holds(self, index: int) -> bool:
        """Tell whether a point lies at a side of the box that is not a bound of the model.

        It must be in the box's outer tenth, and outermost in the design unless the search was
        refined.
        """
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
