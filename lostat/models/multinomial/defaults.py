"""The default neighborhood and design of `MultinomialMax`. Neither draws a random number."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.local.designs import Design
from lostat.methods.local.neighborhoods import Neighborhood
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.space import Box, check_holds_probabilities


@dataclass(frozen=True)
class WilsonBox(Neighborhood):
    """The probabilities that lie within `k` of their own standard errors of the proportions.

    A box around the estimate would share its pull towards 1/k, which is strong with many cells.
    """

    k: float = 2.0

    def box(self, engine: Engine, rng: np.random.Generator) -> Box:
        theta, data = engine.theta, engine.data
        n, square = data.sum(), self.k**2
        centre = (data + square / 2) / (n + square)
        half = self.k * np.sqrt(data * (1 - data / n) + square / 4) / (n + square)
        return np.minimum(centre - half, theta), np.maximum(centre + half, theta)


@dataclass(frozen=True)
class Extremes(Design):
    """Trial points at `levels` values of the largest probability, two points at each.

    At one the other probabilities are as even as can be, and at the other as uneven. Those make the
    largest count smallest and largest, so they are where its quantiles are extreme. A space-filling
    design misses them when there are many cells.
    """

    levels: int = 8
    refill: bool = True

    def unit(self, dimension: int, rng: np.random.Generator) -> FloatArray:
        return np.linspace(0, 1, self.levels)[:, None]

    def on_simplex(self, box: Box, rng: np.random.Generator) -> FloatArray:
        """Return the trial points in a box."""
        low, high = box
        order = np.lexsort((-low, -high))
        points = np.empty((2 * self.levels, len(order)))
        points[:, order] = _extremes(low[order], high[order], self.levels)
        return points


def _extremes(low: FloatArray, high: FloatArray, levels: int) -> FloatArray:
    """Return the points of `Extremes` in a box whose cells are sorted, largest first."""
    low, high = np.maximum(low, 0), np.minimum(high, 1)
    check_holds_probabilities(low, high)
    least = max(low.max(), float(_even_level(low, high, 1.0)))
    most = max(least, min(high[0], 1 - low[1:].sum()))
    largest = least + np.linspace(0, 1, levels)[:, None] * (most - least)
    low, high = low[1:], high[1:]
    even = np.clip(_even_level(low, high, 1 - largest), low, high)
    room = np.minimum(high, largest) - low
    left = 1 - largest - low.sum() - (room.cumsum(axis=1) - room)
    uneven = low + np.clip(left, 0, room)
    return np.hstack([np.vstack([largest, largest]), np.vstack([even, uneven])])


def _even_level(low: FloatArray, high: FloatArray, total: FloatArray | float) -> Any:
    """Return the c at which ``clip(c, low, high)`` sums to `total`."""
    knots = np.concatenate([low, high])
    order = knots.argsort(kind="stable")
    knots, rising = knots[order], np.where(order < len(low), 1, -1).cumsum()
    sums = np.concatenate([[low.sum()], rising[:-1] * (knots[1:] - knots[:-1])]).cumsum()
    return np.interp(total, sums, knots)
