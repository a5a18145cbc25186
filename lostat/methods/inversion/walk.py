"""Following the points nearest an anchor, one for each value, until the test rejects."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.path import Path
from lostat.methods.inversion.trials import Test, Trial
from lostat.methods.numerics.crossing import bisect
from lostat.methods.parametric.terrain import Climb

# "crossing": the test rejects beyond it. "end": the target goes no further, or has no end.
# "pole": the target is infinite at a finite place. "wall": the model fails beyond it.
# "unknown": most fits fail there. "nothing": every value is rejected. "unsettled": out of steps.
Ending = Literal["crossing", "end", "pole", "wall", "unknown", "nothing", "unsettled"]

_MOST_STEPS, _MOST_NARROWINGS = 14, 9
# A walk that is still accepted this many standard errors away has no end.
_ENDLESS = 1e5
_PROBES = 20
# A step that lands this many times further out than the walk has come is taken back.
_OVERSHOOT = 12


@dataclass(frozen=True)
class Limit:
    """`trial` is at the limit, or is the last before it."""

    value: float
    ending: Ending
    trial: Trial
    error: float = 0.0


class Walk:
    """One search for a limit."""

    def __init__(self, test: Test, anchor: FloatArray) -> None:
        self.test, self._terrain, self._anchor = test, test.start.terrain, anchor
        self._unit = test.start.unit
        self._trials: list[Trial] = []

    def run(
        self, first: Trial, second: FloatArray | None = None, stop: float = math.nan
    ) -> tuple[Limit, Path]:
        """Search from a trial, by way of `second` if it is given, and no further than `stop`."""
        self._trials = [first]
        limit = self._search(first, second, stop)
        knots = sorted(((x.value, x.place) for x in self._trials), key=lambda knot: knot[0])
        return limit, Path(self.test, self._anchor, knots)

    def _search(self, last: Trial, place: FloatArray | None, stop: float) -> Limit:
        test, first = self.test, last
        accepted = self.test.accepts(last)
        sign = test.sign if accepted else -test.sign
        for _ in range(_MOST_STEPS):
            top = None
            if place is None or not accepted:
                place, top = self._advance(last.place, sign, self._step(last, first))
            trial = last if place is last.place else self._at(place)
            if trial is None:
                trial, blocked = self._short_of_wall(last, place)
                if blocked and self.test.accepts(trial) == accepted:
                    return self._at_wall(trial, place, accepted)
                top = None
            if self._is_limit(trial) and top is None:
                return self._crossing(trial.value, trial)
            if self.test.accepts(trial) != accepted:
                return self._narrow(*((last, trial) if accepted else (trial, last)))
            if top is None:
                top = self._vanishing_point(first, last, trial, sign)
            elif accepted and math.isinf(top):
                return Limit(top, "pole", trial)
            if top is not None:
                return Limit(self._tidy(top, trial), "end" if accepted else "nothing", trial)
            if accepted and sign * trial.value >= sign * stop:
                return Limit(trial.value, "end", trial)
            last, place = trial, None
        return Limit(test.sign * math.inf if accepted else last.value, "unsettled", last)

    def _advance(self, start: FloatArray, sign: float, step: float) -> Climb:
        """Return a place about `step` further on. Sliding can undo much of a climb along a kink."""
        terrain, place, left = self._terrain, start, step
        heading = start - self._trials[-2].place if len(self._trials) > 1 else None
        for _ in range(4):
            climb = terrain.climb(place, sign, left, heading)
            if climb.top is not None:
                return climb
            found = terrain.slide(climb.place, self._anchor)
            place, heading, left = found, found - place, step - terrain.length(found - start)
            if found is climb.place or left < 0.4 * step:
                break
        return Climb(place)

    def _at(self, place: FloatArray) -> Trial | None:
        (trial,) = self.test.at([place])
        if trial is not None:
            self._trials.append(trial)
        return trial

    def _is_limit(self, trial: Trial) -> bool:
        return abs(trial.score - self.test.critical) <= self.test.tolerance

    def _step(self, last: Trial, first: Trial) -> float:
        """Return the distance at which the score should be critical, by the secant so far."""
        gap = abs(self.test.critical - last.score)
        if last is first:
            return min(max(gap, 0.05), 3.0)
        distinct = [x for x in self._trials if abs(x.score - last.score) > 0.15] or [first]
        earlier = distinct[-1]
        gained = abs(self.test.critical - earlier.score) - gap
        travelled = self._terrain.length(last.place - first.place)
        longest = max(3 * travelled, 0.5)
        if gained <= 0:
            return longest
        step = gap * self._terrain.length(last.place - earlier.place) / gained
        # A score that creeps towards its own limit would otherwise take every step there is.
        least = 0.02 if len(self._trials) < 5 else travelled * 0.05 * 3 ** (len(self._trials) - 5)
        return min(max(step, least), longest)

    def _vanishing_point(
        self, first: Trial, last: Trial, trial: Trial, sign: float
    ) -> float | None:
        """Return where the values are heading, once a walk has gone far enough to tell."""
        rise, whole = sign * (trial.value - last.value), sign * (trial.value - first.value)
        step = self._terrain.length(trial.place - last.place)
        if whole > 100 * _ENDLESS * self._unit and step > 1:
            return sign * math.inf
        if step > 5 and rise < 1e-7 * whole:
            return trial.value
        if self._terrain.length(trial.place - first.place) < _ENDLESS:
            return None
        if rise > 0.01 * whole:
            return sign * math.inf
        return shortest_decimal(trial.value, sign * rise)

    def _tidy(self, top: float, trial: Trial) -> float:
        """Move an end of the target's range outwards to the round number that a search nears."""
        if math.isinf(top):
            return top
        outwards = self.test.sign if self.test.accepts(trial) else -self.test.sign
        tidy = shortest_decimal(top, outwards * 1e-6 * self._unit)
        space, thetas = self._terrain.engine.space, self._terrain.coordinates.thetas
        is_exact = space.on_bound(thetas(trial.place)[None])[0] and top == trial.value
        return top if is_exact and tidy else tidy

    def _short_of_wall(self, last: Trial, failed: FloatArray) -> tuple[Trial, bool]:
        """Return a trial before a place where the model fails, and whether it is the last one."""
        terrain, simulator = self._terrain, self.test.simulator

        def between(share: float) -> FloatArray:
            return last.place + share * (failed - last.place)

        def works(share: float) -> bool:
            if not math.isfinite(terrain.target(between(share))):
                return False
            theta = terrain.coordinates.thetas(between(share))
            return simulator.at([theta], _PROBES)[0] is not None

        wall = bisect(works, 0.0, 1.0, 26)[0]
        if not wall:
            return last, True
        # A law is often degenerate at its wall, so the test goes there by way of the middle.
        middle = self._at(between(wall / 2))
        if middle is None or self.test.accepts(middle) != self.test.accepts(last):
            return (last, True) if middle is None else (middle, False)
        return self._at(between(wall)) or middle, True

    def _at_wall(self, trial: Trial, failed: FloatArray, accepted: bool) -> Limit:
        terrain, sign = self._terrain, self.test.sign
        if not accepted:
            return Limit(trial.value, "nothing", trial)
        theta = terrain.coordinates.thetas(failed)
        if (
            terrain.engine.space.on_bound(theta[None])[0]
            and terrain.length(failed - trial.place) < 1e-3
        ):
            return Limit(terrain.target(failed), "end", trial)  # the bound is open
        is_far = terrain.length(trial.place - self._anchor) > _ENDLESS / 100
        if is_far and sign * (trial.value - self._trials[0].value) > self._unit * _ENDLESS / 100:
            return Limit(sign * math.inf, "end", trial)
        if trial.draws.failed_share > 0.5:
            return Limit(sign * math.inf, "unknown", trial)
        return Limit(shortest_decimal(trial.value, sign * 1e-5 * self._unit), "wall", trial)

    def _narrow(self, inner: Trial, outer: Trial) -> Limit:
        """Close in on the limit between an accepted and a rejected trial, by the Illinois rule."""
        test, terrain = self.test, self._terrain
        inner, outer = self._after_overshoot(inner, outer)
        below, above, kept = test.critical - inner.score, outer.score - test.critical, None
        for _ in range(_MOST_NARROWINGS):
            length = terrain.length(outer.place - inner.place)
            share = min(max(below / (below + above), 0.03), 0.97) if below + above > 0 else 0.5
            place = self._between(inner.place, outer.place, share, (inner.value, outer.value))
            if place is None:  # the target steps from one to the other
                return self._crossing(inner.value, inner)
            if length < test.tolerance and not self._are_far_apart(inner, outer, 0.1):
                return self._crossing(terrain.target(place), inner)
            trial = self._at(terrain.slide(place, self._anchor) if length > 1 else place)
            if trial is None:
                break
            if self._is_limit(trial):
                return self._crossing(trial.value, trial)
            if self.test.accepts(trial):
                inner, below = trial, test.critical - trial.score
                above, kept = (above / 2 if kept is outer else above), outer
            else:
                outer, above = trial, trial.score - test.critical
                below, kept = (below / 2 if kept is inner else below), inner
        # Where one seed does not give the same noise at every theta, scores agree only roughly.
        close = min(outer.score - inner.score, terrain.length(outer.place - inner.place))
        if close < 4 * test.score_error and not self._are_far_apart(inner, outer, 0.5):
            return self._crossing((inner.value + outer.value) / 2, inner)
        return Limit(outer.value, "unsettled", inner, abs(outer.value - inner.value))

    def _span(self, trial: Trial) -> float:
        """Return the scale of the interval, as far as the walk to this trial shows it."""
        return max(self._unit, abs(trial.value - self._terrain.target(self.test.start.place)))

    def _are_far_apart(self, inner: Trial, outer: Trial, spans: float) -> bool:
        return abs(outer.value - inner.value) > spans * self._span(inner)

    def _after_overshoot(self, inner: Trial, outer: Trial) -> tuple[Trial, Trial]:
        """Bisect the log of the values. Across a curved ridge a short step changes them hugely."""
        for _ in range(_MOST_NARROWINGS):
            if not self._are_far_apart(inner, outer, _OVERSHOOT):
                break
            wanted = math.sqrt(abs(outer.value - inner.value) * self._span(inner))
            trial = self._at(self._at_distance(inner, outer.place, wanted))
            if trial is None:
                break
            inner, outer = (trial, outer) if self.test.accepts(trial) else (inner, trial)
        return inner, outer

    def _at_distance(self, trial: Trial, toward: FloatArray, distance: float) -> FloatArray:
        """Return the place on the way whose value is this far from the trial's."""
        move, target = toward - trial.place, self._terrain.target
        near = bisect(
            lambda x: abs(target(trial.place + x * move) - trial.value) < distance, 0, 1, 30
        )
        return trial.place + near[1] * move

    def _between(
        self, inner: FloatArray, outer: FloatArray, share: float, values: tuple[float, float]
    ) -> FloatArray | None:
        """Return the place at a share of the way, or the nearest whose value is not an end's."""
        place = inner + share * (outer - inner)
        if self._terrain.target(place) not in values:
            return place
        shares = np.linspace(0, 1, 65)[1:-1]
        places = inner + shares[np.abs(shares - share).argsort(), None] * (outer - inner)
        new = ~np.isin(self._terrain.targets(places), values)
        return places[new.argmax()] if new.any() else None

    def _crossing(self, value: float, trial: Trial) -> Limit:
        """Return the limit, with the score's error turned into the target's units."""
        test, terrain = self.test, self._terrain
        gaps = [(abs(x.score - trial.score), x) for x in self._trials if x.value != trial.value]
        gap, other = min((x for x in gaps if x[0] > 0.1), key=lambda x: x[0], default=(0.0, trial))
        if 0 < gap <= 1:
            slope = abs(other.value - trial.value) / gap
        else:
            distance = terrain.length(other.place - trial.place) / gap if gap else 1.0
            slope = (
                distance * terrain.uphill(trial.place, test.sign * terrain.gradient(trial.place))[1]
            )
            slope = slope or (abs(other.value - trial.value) / gap if gap else self._unit)
        return Limit(value, "crossing", trial, slope * test.score_error)


def shortest_decimal(value: float, room: float) -> float:
    """Return the number with the fewest digits from `value` to ``value + room``."""
    low, high = sorted((value, value + room))
    if low <= 0 <= high:
        return 0.0
    for digits in range(16):
        if low <= (rounded := float(f"{(low + high) / 2:.{digits}e}")) <= high:
            return rounded
    return value
