"""Finding one limit: the value at which a one-sided test starts to reject.

The search starts with few resamples, and takes four times as many whenever it is as near to the
limit as they can tell. A score is the normal quantile of one minus a p-value, and a gap is the
critical score minus the score, so that a positive gap accepts.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.inversion import path
from lostat.methods.inversion.nuisance import Side
from lostat.methods.numerics.sets import shortest_decimal

# "crossing": the test rejects beyond it. "end": the target goes no further, or has no end.
# "wall": the model fails beyond it. "unknown": most fits fail there. "nothing": every value is
# rejected. "unsettled": out of steps.
Ending = Literal["crossing", "end", "wall", "unknown", "nothing", "unsettled"]

_MOST_STEPS = 40
# A score within so many of its Monte Carlo errors of the critical one may be on either side.
_CLOSE = 3.0
# How far inside a limit the score's slope is taken, and the longest step that needs no test, as
# shares of the distance from the fit.
_INSIDE, _UNTESTED = 0.3, 0.15


class Limit(NamedTuple):
    """One confidence limit, how its search ended, and its Monte Carlo `error`.

    `point` is at the limit, or is the last before it. `failed_share` is the share of resamples
    there whose fit failed.
    """

    value: float
    ending: Ending
    point: FloatArray
    error: float = 0.0
    failed_share: float = 0.0


class _Step(NamedTuple):
    """The test of a point's value. `gap` is positive if it is accepted, and NaN if it fails."""

    point: FloatArray
    value: float
    gap: float
    failed_share: float


class LimitSearch:
    """The search for one confidence limit. It goes no further out than the value `stop`."""

    def __init__(self, side: Side, stop: float) -> None:
        self._side, self._stop, self._start = side, stop, side.test.start
        self._steps: list[_Step] = []  # with the present number of resamples
        # The change in asinh(distance / 2) for each unit of the score. That scale is log far out,
        # as a score is where the spread grows with the target. It starts as a normal mean's.
        self._rate = 0.45

    def run(self, point: FloatArray) -> Limit:
        """Find the limit from the fit, or from a point that is already near one."""
        side, counts = self._side, self._side.counts
        for count in counts if point is self._start.point else counts[counts.index(side.probes) :]:
            self._steps.clear()
            found = self._search(self._step(point, count), count)
            point, last = found.point, self._steps[-1]
            if found.ending in ("end", "nothing"):  # unless more resamples change a close verdict
                closest = min(self._steps, key=lambda step: abs(step.gap))
                if abs(closest.gap) > _CLOSE * side.score_error(count):
                    break
                point = closest.point
            elif found.ending == "crossing" and count == counts[-2:][0]:
                self._measure_rate(last, count)
        if found.ending != "crossing":
            return found
        distance = side.limit_error() * self._rate * math.hypot(2, self._start.distance(point))
        error = distance * path.slope(self._start, point, -side.sign)
        return found._replace(error=error, failed_share=last.failed_share)

    def _step(self, point: FloatArray, count: int, *, anew: bool = True) -> _Step:
        """Test the value at a point with `count` resamples, and record the step."""
        side = self._side
        is_first = point is self._start.point and count == side.counts[0]
        if is_first and not self._start.has_diverged:
            gap, failed = side.gap(side.test.at_start), self._start.draws.failed_share
        elif trial := side.trial(point, count, anew=anew):
            gap, failed = side.gap(trial), trial.draws.failed_share
        else:
            gap, failed = math.nan, 1.0
        self._steps.append(_Step(point, self._start.sets.target(point), gap, failed))
        return self._steps[-1]

    def _search(self, last: _Step, count: int) -> Limit:
        """Step along the target until the decision changes, then close in by the Illinois rule."""
        start, sets, sign = self._start, self._start.sets, self._side.sign
        error = self._side.score_error(count)
        near = error * (_CLOSE if count == self._side.counts[-1] else _CLOSE / 2)
        other, stride, stays = None, 1.0, 0  # `other` is the nearest step with the other verdict
        for _ in range(_MOST_STEPS):
            accepted, span = last.gap > 0, max(start.distance(last.point), 1)
            if other is not None:
                share = last.gap / (last.gap - other.gap / 2**stays)
                share = 0.5 if math.isnan(share) else min(max(share, 0.02), 0.8)
                least = span * (0.003 if start.has_steps else 0.3 * error)
                has_room = sets.length(other.point - last.point) > least
                point = path.between(start, last.point, other.point, share) if has_room else None
                if point is None:
                    return self._at_jump(*((last, other) if accepted else (other, last)))
            elif accepted and sign * last.value >= sign * self._stop:
                return Limit(self._stop, "end", last.point)
            else:
                size = self._size(
                    last.point, stride * (last.gap if last.gap == last.gap else -error)
                )
                found = path.step_on(start, last.point, sign if accepted else -sign, size)
                if not isinstance(found, np.ndarray):
                    return Limit(found, "end" if accepted else "nothing", last.point)
                point = found
            is_short = sets.length(point - last.point) < _UNTESTED * span
            if abs(last.gap) < near and is_short and not start.has_steps:
                return Limit(sets.target(point), "crossing", point)
            step = self._step(point, count)
            if (step.gap > 0) != accepted:
                other, stays = last, 0
            elif other is not None:
                stays += 1
            else:  # the more of the gap is left, the longer the next step
                stride *= 1 + 2 * float(np.fmin(abs(step.gap / last.gap), 1))
            last = step
        outer = other if last.gap > 0 else last
        return Limit(outer.value if outer else sign * math.inf, "unsettled", last.point)

    def _size(self, point: FloatArray, gap: float) -> float:
        """Return the step that should close a gap. It changes the distance at most fourfold."""
        distance, change = self._start.distance(point), self._rate * gap
        change = math.copysign(min(abs(change), math.log(4)), change)
        return abs(2 * math.sinh(math.asinh(distance / 2) + change) - distance)

    def _at_jump(self, inner: _Step, outer: _Step) -> Limit:
        """Return the limit between an accepted step and an adjacent rejected or failed one."""
        start = self._start
        if not math.isnan(outer.gap):
            value = inner.value if start.has_steps else (inner.value + outer.value) / 2
            return Limit(value, "crossing", inner.point)
        if start.is_on_bound(outer.point):  # the bound is open
            return Limit(outer.value, "end", inner.point)
        if inner.failed_share > 0.5 or start.distance(inner.point) > path.ENDLESS / 100:
            return Limit(self._side.sign * math.inf, "unknown", inner.point)
        return Limit(shortest_decimal(inner.value, outer.value - inner.value), "wall", inner.point)

    def _measure_rate(self, step: _Step, count: int) -> None:
        """Update `_rate`, the distance for each unit of score, from a trial just inside a limit."""
        start, distance = self._start, self._start.distance(step.point)
        inside = path.step_on(start, step.point, -self._side.sign, _INSIDE * max(distance, 1))
        if not isinstance(inside, np.ndarray):
            return
        change = self._step(inside, count, anew=False).gap - step.gap
        if not math.isnan(change):
            scale = math.hypot(2, (distance + start.distance(inside)) / 2)
            moved = start.sets.length(inside - step.point)
            self._rate = moved / scale / max(change, self._side.score_error(count))
