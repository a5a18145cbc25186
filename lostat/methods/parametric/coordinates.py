"""Coordinates in which a step of one standard error means much the same everywhere."""

from typing import Self

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.parametric.space import ParameterSpace


class Coordinates:
    """Each parameter as it is, or on a log or logit scale that puts its bounds at infinity."""

    def __init__(self, space: ParameterSpace, logged: NDArray[np.bool_]) -> None:
        self._space, self.logged, self.are_plain = space, logged, not logged.any()
        below, above = logged & np.isfinite(space.low), logged & np.isfinite(space.high)
        self._below, self._above = np.flatnonzero(below & ~above), np.flatnonzero(above & ~below)
        self._between = np.flatnonzero(below & above)
        self.low = np.where(logged, -np.inf, space.low)
        self.high = np.where(logged, np.inf, space.high)

    @classmethod
    def for_fits(cls, space: ParameterSpace, fits: FloatArray) -> Self:
        """Take logs of the bounded parameters whose fits all stay off their bounds."""
        touching = ((fits <= space.low) | (fits >= space.high)) & np.isfinite(fits)
        bounded = np.isfinite(space.low) | np.isfinite(space.high)
        return cls(space, bounded & ~touching.any(axis=0) & space.is_box)

    def of(self, thetas: FloatArray) -> FloatArray:
        """Return the coordinates of a theta, or of each row."""
        if self.are_plain:
            return thetas
        places, low, high = thetas.copy(), self._space.low, self._space.high
        with np.errstate(all="ignore"):
            for j in self._below:
                places[..., j] = np.log(thetas[..., j] - low[j])
            for j in self._above:
                places[..., j] = -np.log(high[j] - thetas[..., j])
            for j in self._between:
                places[..., j] = np.log((thetas[..., j] - low[j]) / (high[j] - thetas[..., j]))
        return places

    def thetas(self, places: FloatArray) -> FloatArray:
        """Return the parameters at a place, or at each row."""
        thetas, low, high = places.copy(), self._space.low, self._space.high
        for j in self._below:
            thetas[..., j] = low[j] + np.exp(np.minimum(places[..., j], 700))
        for j in self._above:
            thetas[..., j] = high[j] - np.exp(np.minimum(-places[..., j], 700))
        for j in self._between:
            odds_against = np.exp(np.minimum(-places[..., j], 700))
            thetas[..., j] = low[j] + (high[j] - low[j]) / (1 + odds_against)
        return thetas

    def inside(self, places: FloatArray) -> FloatArray:
        """Move places within the bounds."""
        if not self._space.is_box:
            return self._space.nearest(places)
        return np.minimum(np.maximum(places, self.low), self.high)
