"""Searches in one dimension, for where a statistic reaches a threshold or a condition fails."""

import math
from collections.abc import Callable
from functools import cache

from scipy.optimize import brentq


def crossing(
    statistic: Callable[[float], float], threshold: float, room: float = math.inf
) -> float:
    """Return the r in [0, room] at which `statistic` reaches `threshold`, or `room` if none does.

    The statistic should start as about r², and may jump to ∞.
    """
    if threshold <= 0 or room <= 0:
        return 0.0
    goal = math.sqrt(min(threshold, 1e300))

    @cache
    def excess(r: float) -> float:
        """Return how far the statistic's square root at distance r is above the goal."""
        # The root is nearly linear in r, which makes interpolation converge in a few steps.
        return (math.sqrt(max(statistic(r), 0.0)) if r else 0.0) - goal

    low, high = 0.0, min(goal, 10.0, room)
    while excess(high) <= 0:
        if high == room or high > 1e12:
            return room
        aim = 1.05 * goal / max(excess(high) + goal, 1e-300)
        low, high = high, min(high * min(max(aim, 1.1 if low == 0 else 2), 8), room)
    while excess(high) == math.inf:
        middle = (low + high) / 2
        if high - low <= 1e-14 * max(low, 1e-3):
            return low
        low, high = (middle, high) if excess(middle) <= 0 else (low, middle)
    # Capped, because an infinite value between two finite ones would stall the interpolation.
    return float(brentq(lambda r: min(excess(r), 1e6), low, high, xtol=1e-13, rtol=1e-11))


def bisect(
    holds: Callable[[float], bool], near: float, far: float, halvings: int
) -> tuple[float, float]:
    """Bisect between `near`, where a condition holds, and `far`, where it fails. Return the two.

    This is for a condition that is simulated, or that has no value to interpolate.
    """
    for _ in range(halvings):
        middle = (near + far) / 2
        near, far = (middle, far) if holds(middle) else (near, middle)
    return near, far
