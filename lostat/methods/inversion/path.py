"""The path of points nearest the fit, one for each value of the target. Nothing is simulated.

Distances are in standard errors.
"""

import math

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.start import Start
from lostat.methods.numerics.sets import shortest_decimal

# A target that still rises so far from the fit, or from so great a value, has no end.
ENDLESS = 1e5
# The points of ever greater values that come this close together are at a pole.
_POLE = 0.02
# A target that is so many of its standard errors out, and can go no further, is at a pole.
AT_POLE = 1e3
_TRIES = 8


def step_on(start: Start, point: FloatArray, sign: int, size: float) -> FloatArray | float:
    """Return the path's point about `size` further on, or else a float: the target range's end."""
    sets, value = start.sets, start.sets.target(point)
    # Values are tried on a scale that is log far out, so that few tries reach or leave a pole.
    here = sign * start.scaled(value)
    rise = sign * start.scaled(value + sign * sets.rise(point, sign, size)) - here
    rise, errors = rise or min(size, 1), math.sinh(here)
    if errors > 0 and rise > 1e-3 and max(start.distance(point), errors / 100) > ENDLESS:
        return sign * math.inf
    last, moves = point, [0.0]
    for tries_left in reversed(range(_TRIES)):
        found, is_reached = start.nearest(start.value + sign * start.unit * math.sinh(here + rise))
        moved = sets.length(found - last)
        if last is point and errors > AT_POLE and moved < min(_POLE, size / 10):
            return sign * math.inf  # so near a pole that no move can be found
        if not sign * (sets.target(found) - sets.target(last)) > 1e-9 * start.unit:
            if (rise := 4 * rise) > math.log(100 * ENDLESS):
                break
        elif last is point and moved > 1.5 * size + _POLE and tries_left and not start.has_steps:
            # A long step could pass over a short stretch of rejected values.
            rise = (sign * start.scaled(sets.target(found)) - here) * max(size / moved, 0.1)
        elif is_reached and moved < min(_POLE, moves[-1] / 2) and math.sinh(here + rise) > 10:
            return sign * math.inf if sum(moves) < 5 * _POLE else last
        else:
            last, moves, rise = found, [*moves, moved], rise + min(3 * rise, math.log(4))
            if sum(moves) > size / 3 or not is_reached:
                break
    if last is not point:
        return last
    # A search only nears an end such as the 0 of a square, so it is rounded outwards.
    is_exact = start.has_steps or start.is_on_bound(point)
    rounded = shortest_decimal(value, sign * start.resolution)
    return value if is_exact and rounded else rounded


def range_end(start: Start, point: FloatArray, sign: int) -> float:
    """Return the end of the target's range that is reached by going on from a point."""
    for _ in range(5 * _TRIES):
        found = step_on(start, point, sign, max(start.distance(point), 1))
        if not isinstance(found, np.ndarray):
            return found
        point = found
    return sign * math.inf


def between(start: Start, first: FloatArray, second: FloatArray, share: float) -> FloatArray | None:
    """Return the path's point about `share` of the way between two, or None if there is none."""
    sets, shares = start.sets, [share]
    if start.has_steps:  # it may have a new value only elsewhere on the way
        shares += sorted((np.arange(1, 32) / 32).tolist(), key=lambda x: abs(x - share))
    low, high = sorted([sets.target(first), sets.target(second)])
    values = sets.targets(first + np.outer(shares, second - first))
    for value in [*values[(low < values) & (values < high)][:1], (low + high) / 2]:
        if low < sets.target(point := start.nearest(float(value))[0]) < high:
            return point
    return None


def slope(start: Start, point: FloatArray, sign: int) -> float:
    """Return how much the target changes for each unit of distance, going one way from a point."""
    sets, found = start.sets, step_on(start, point, sign, _POLE)
    if not isinstance(found, np.ndarray) or not (moved := sets.length(found - point)):
        return start.unit
    return abs(sets.target(found) - sets.target(point)) / moved
