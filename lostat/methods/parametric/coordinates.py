"""Coordinates in which a step of one standard error means much the same everywhere."""

import math
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.parametric.space import ParameterSpace


class Change(Protocol):
    """An invertible transformation of some `columns`, made in place on a point or rows of them."""

    @property
    def columns(self) -> list[int]: ...

    def apply(self, points: FloatArray) -> None: ...

    def undo(self, points: FloatArray) -> None: ...


class Coordinates:
    """Each parameter as it is, or on a log or logit scale that puts its bounds at infinity.

    Any `changes` follow in order. `low` and `high` do not bound the columns that they alter.
    """

    def __init__(
        self, space: ParameterSpace, logged: NDArray[np.bool_], changes: tuple[Change, ...] = ()
    ) -> None:
        self.space, self.logged, self.changes = space, logged, changes
        self.are_plain = not (logged.any() or changes)
        self._limits = [
            (j, space.low.item(j), space.high.item(j)) for j in np.flatnonzero(logged).tolist()
        ]
        free = logged.copy()
        free[[j for change in changes for j in change.columns]] = True
        self.low = np.where(free, -np.inf, space.low)
        self.high = np.where(free, np.inf, space.high)
        self.are_bounded = bool(np.isfinite([self.low, self.high]).any())

    @classmethod
    def plain(cls, space: ParameterSpace) -> Self:
        """Return the coordinates that are the parameters themselves."""
        return cls(space, np.zeros(len(space.low), bool))

    @classmethod
    def for_fits(cls, space: ParameterSpace, fits: FloatArray) -> Self:
        """Take logs of the bounded parameters whose fits vary, and all stay off their bounds."""
        touching = ((fits <= space.low) | (fits >= space.high)) & np.isfinite(fits)
        bounded = np.isfinite(space.low) | np.isfinite(space.high)
        varies = (fits != fits[0]).any(axis=0)
        return cls(space, bounded & varies & ~touching.any(axis=0) & space.is_box)

    def of(self, thetas: FloatArray) -> FloatArray:
        """Return the coordinates of a theta, or of each row."""
        if self.are_plain:
            return thetas
        points = thetas.copy("K")
        with np.errstate(all="ignore"):
            for j, low, high in self._limits:
                theta = thetas.T[j]
                if high == math.inf:
                    points.T[j] = np.log(theta - low)
                elif low == -math.inf:
                    points.T[j] = -np.log(high - theta)
                else:
                    points.T[j] = np.log((theta - low) / (high - theta))
            for change in self.changes:
                change.apply(points)
        return points

    def thetas(self, points: FloatArray) -> FloatArray:
        """Return the parameters at a point, or at each row."""
        thetas = points.copy()
        for change in reversed(self.changes):
            change.undo(thetas)
        for j, low, high in self._limits:
            point = thetas.T[j]
            if high == math.inf:
                thetas.T[j] = low + np.exp(np.minimum(point, 700.0))
            elif low == -math.inf:
                thetas.T[j] = high - np.exp(np.minimum(-point, 700.0))
            else:
                thetas.T[j] = low + (high - low) / (1 + np.exp(np.minimum(-point, 700.0)))
        return thetas

    def inside(self, points: FloatArray) -> FloatArray:
        """Move points within the bounds."""
        if not self.space.is_box:
            return self.space.nearest(points)
        if not self.are_bounded:
            return points
        return np.minimum(np.maximum(points, self.low), self.high)
