"""Where a function is at most zero: a set that may be empty, unbounded or in pieces."""

import math
from collections.abc import Callable, Iterable
from functools import cache
from itertools import pairwise

from scipy import optimize

from lostat.methods.results import ConfidenceInterval, Pieces


def accepted(excess: Callable[[float], float], grid: Iterable[float]) -> Pieces:
    """Return the intervals on which a finite function is at most zero, within a grid's range."""
    excess = cache(excess)
    values = sorted(set(grid))
    # A turning point that stays on one side of zero may cross it between the grid's points.
    turns = [
        (left, middle, right)
        for left, middle, right in zip(values, values[1:], values[2:], strict=False)
        if _turns(excess(left), excess(middle), excess(right))
    ]
    for left, middle, right in sorted(turns, key=lambda turn: abs(excess(turn[1])))[:10]:
        values.append(_extreme(excess, left, right, math.copysign(1, excess(middle))))
    values.sort()
    edges = [values[0]] if excess(values[0]) <= 0 else []
    for left, right in pairwise(values):
        if (excess(left) <= 0) != (excess(right) <= 0):
            edges.append(_edge(excess, left, right))
    if excess(values[-1]) <= 0:
        edges.append(values[-1])
    return tuple(map(ConfidenceInterval, edges[::2], edges[1::2]))


def _edge(excess: Callable[[float], float], left: float, right: float) -> float:
    """Find a change of sign, which may lie at a far smaller scale than its bracket's width."""
    for _ in range(5):
        precision = max(1e-12 * (right - left), 1e-300)
        edge = float(optimize.brentq(excess, left, right, xtol=precision, maxiter=1000))
        if abs(excess(edge)) < 1e-8 or precision < 1e-10 * abs(edge):
            break
        left, right = max(left, edge - 2 * precision), min(right, edge + 2 * precision)
        if (excess(left) <= 0) == (excess(right) <= 0):
            break
    return edge


def _turns(left: float, middle: float, right: float) -> bool:
    """Tell whether the middle of three values is a turn towards zero, which may hide a crossing."""
    sign = 1 if middle > 0 else -1
    near, far = sorted([sign * (left - middle), sign * (right - middle)])
    return near >= 0 and far > 1e-6


def _extreme(excess: Callable[[float], float], left: float, right: float, sign: float) -> float:
    """Return where ``sign * excess`` is least between two values."""
    found = optimize.minimize_scalar(
        lambda share: sign * excess(float(left + share * (right - left))),
        bounds=(0, 1),
        method="bounded",
        options={"xatol": 1e-9},
    )
    return float(left + found.x * (right - left))


def widen(pieces: Pieces, searched: tuple[float, float], bounds: tuple[float, float]) -> Pieces:
    """Extend any piece that reaches an end of the `searched` range to the bound on that side."""
    ends = dict(zip(searched, bounds, strict=True))
    return tuple(
        ConfidenceInterval(ends.get(low, low), ends.get(high, high)) for low, high in pieces
    )


def hull(pieces: Pieces) -> ConfidenceInterval | None:
    """Return the interval that spans all the pieces, or None if there are none."""
    return ConfidenceInterval(pieces[0].low, pieces[-1].high) if pieces else None


def describe(pieces: Pieces) -> tuple[str, ...]:
    """Return notes on a set that is empty, in pieces or unbounded."""
    if not pieces:
        return ("the set is empty: every value tested was rejected",)
    notes: tuple[str, ...] = ()
    if len(pieces) > 1:
        notes += (f"the set is in {len(pieces)} pieces, and confidence_interval spans the gaps",)
    if math.isinf(pieces[-1].high - pieces[0].low):
        notes += ("the set is unbounded: the farthest value tested was accepted",)
    return notes


def shortest_decimal(value: float, room: float) -> float:
    """Return the number with the fewest digits from `value` to ``value + room``."""
    low, high = sorted((value, value + room))
    if low <= 0 <= high:
        return 0.0
    for digits in range(16):
        if low <= (rounded := float(f"{(low + high) / 2:.{digits}e}")) <= high:
            return rounded
    return value
