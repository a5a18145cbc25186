"""The search along a profile for the values that the likelihood-ratio test accepts."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from lostat.methods.numerics.maximize import HigherPeak
from lostat.methods.numerics.sets import accepted, widen
from lostat.methods.results import Pieces


class Curve(NamedTuple):
    """A statistic that is zero at the estimate, and about one at a distance of `scale`.

    `guess` is the user's guess at the target. `reconsider(value)` looks harder for the statistic
    at a value, and tells whether it has fallen.
    """

    statistic: Callable[[float], float]
    estimate: float
    scale: float
    reach: float = math.inf
    bounds: tuple[float, float] = (-math.inf, math.inf)
    guess: float = math.nan
    reconsider: Callable[[float], bool] = lambda value: False


def search(curve: Curve, z: float, null: float | None) -> tuple[Pieces, tuple[str, ...]]:
    """Return the values whose statistic is at most z², and notes.

    A `null` value lies in the set exactly if its own statistic is that small.
    """
    curve.reconsider(curve.estimate)
    tested = [] if null is None else [null]
    for _ in range(5):
        pieces, notes = _scan(curve, z, [])
        if null is not None:
            inside = any(low <= null <= high for low, high in pieces)
            if inside != (curve.statistic(null) <= z * z):
                pieces, notes = _scan(curve, z, tested)
        if not any(curve.reconsider(value) for value in [*_doubtful(curve, z, pieces), *tested]):
            return pieces, notes
    unsettled = "the optimiser keeps finding better fits at the limits, so the set may be too small"
    pieces, notes = _scan(curve, z, tested)
    return pieces, (*notes, unsettled)


def _doubtful(curve: Curve, z: float, pieces: Pieces) -> Iterator[float]:
    """Each limit, or just beyond it if the statistic jumps there: a fit may have stalled."""
    for piece in pieces:
        width = piece.high - piece.low
        for limit, outwards in zip(piece, (-1, 1), strict=True):
            if limit in curve.bounds:
                continue
            if abs(curve.statistic(limit) - z * z) < 1e-3:
                yield limit
            else:
                yield limit + outwards * 0.01 * (width if width < math.inf else abs(limit))


def _scan(curve: Curve, z: float, more: list[float]) -> tuple[Pieces, tuple[str, ...]]:
    curve = curve._replace(statistic=cache(curve.statistic))

    def excess(value: float) -> float:
        return min(math.sqrt(curve.statistic(value)), 1e3) - z

    (below, first), (above, second) = _walk(curve, z, -1), _walk(curve, z, 1)
    grid = below + above + more
    if any(len(set(side)) > 1 and excess(side[-1]) <= 0 for side in (below, above)):
        grid += _small_values(curve, below[-1], above[-1])
    if more:  # it may lie in a piece of its own, beyond the walk
        sign = 1 if more[0] > curve.estimate else -1
        if not below[-1] <= more[0] <= above[-1] and excess(more[0]) <= 0:
            grid += _walk(curve._replace(estimate=more[0]), z, sign)[0]
    notes = tuple(dict.fromkeys(text for text in (first, second) if text))
    return widen(accepted(excess, grid), (min(grid), max(grid)), curve.bounds), notes


def _small_values(curve: Curve, low: float, high: float) -> list[float]:
    """Values of every size, from the estimate's down to below the user's guess.

    Far out on a ridge the scale is vast, and one step passes over all that the data reject.
    """
    guess = curve.guess if math.isfinite(curve.guess) else 0.0
    largest, least = max(abs(curve.estimate), curve.scale), (abs(guess) or 1.0) / 100
    sizes = largest / 4.0 ** np.arange(min(math.log(largest / least, 4), 60))
    values = []
    for value in sorted({guess, 0.0, *sizes, *-sizes}, key=lambda v: abs(v - curve.estimate)):
        if low < value < high:
            try:
                curve.statistic(float(value))
            except HigherPeak:
                raise
            except RuntimeError:
                continue
            values.append(float(value))
    return values


def _walk(curve: Curve, z: float, sign: int) -> tuple[list[float], str]:
    """Values from the estimate out to a limit, and some way beyond it in case of another peak."""
    bound, values = curve.bounds[sign > 0], [curve.estimate]
    distance, rejected, previous, rise = 0.7 * max(z, 1) * curve.scale, 0, 0.0, 0.0
    while rejected < 12:
        value = curve.estimate + sign * min(distance, curve.reach)
        value = bound if sign * value > sign * bound else value
        try:
            statistic = curve.statistic(value)
        except RuntimeError as error:
            if isinstance(error, HigherPeak) or not rejected:
                raise
            return values, f"the optimiser failed at {value:.6g}, well outside the interval"
        values.append(value)
        if value == bound or statistic > 60 + z * z:
            break
        # Following an asymptote further would only reach the rounding errors of the function.
        level = abs(statistic - previous) <= min(max(rise, 1e-10), 1e-4)
        if distance >= curve.reach or (level and distance > 1e3 * curve.scale):
            flat = "the likelihood does not fall on one side, so the estimate is arbitrary"
            return values, flat if statistic < 1e-5 else ""
        previous, rise = statistic, abs(statistic - previous)
        rejected += statistic > z * z
        distance *= 1.4 if rejected or distance < 10 * curve.scale else 4
    return values, ""
