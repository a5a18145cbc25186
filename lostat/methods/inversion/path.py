"""The trial points of a finished walk, through which the p-value of any value is found."""

from dataclasses import dataclass

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.trials import Test


@dataclass(frozen=True)
class Path:
    """`knots` are the values that were tested, in order, each with its place."""

    test: Test
    anchor: FloatArray
    knots: list[tuple[float, FloatArray]]

    def place_of(self, value: float) -> FloatArray | None:
        """Return the path's place for any value, or None if the target does not take it."""
        terrain, values = self.test.start.terrain, [knot[0] for knot in self.knots]
        index = int(np.searchsorted(values, value))
        if index < len(values) and values[index] == value:
            return self.knots[index][1]
        if not 0 < index < len(values):
            found = terrain.reach(self.knots[min(index, len(values) - 1)][1], value, 1e-7)
            return None if found is None else terrain.slide(found, self.anchor)
        (_, low), (_, high) = self.knots[index - 1 : index + 1]
        for _ in range(6):  # a grid at a time, as a vectorized target costs no more for it
            places = np.linspace(low, high, 17)
            index = max(int((terrain.targets(places) >= value).argmax()), 1)
            low, high = places[index - 1 : index + 1]
        # Between the steps of a target that has them, the outer one decides.
        place = high if self.test.sign > 0 or terrain.target(high) == value else low
        is_far = min(terrain.length(place - knot) for _, knot in self.knots) > 0.3
        return terrain.slide(place, self.anchor) if is_far else place
