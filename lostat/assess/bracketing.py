"""Solving for one factor: close in on the crossing, and confirm a level on its safe side."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lostat.assess.axes import Axis
from lostat.assess.crossing import Crossing, find_crossing
from lostat.assess.gauge import BATCHES, CLEAR, LOOKS, Gauge, Verdict
from lostat.assess.rounds import Reading
from lostat.core.errors import UsageError

_PILOT_LEVELS, _FINAL_LEVELS = 5, 7
_MOST_WIDENINGS, _MOST_NARROWINGS, _MOST_CURVES, _MOST_CONFIRMED = 10, 8, 4, 16
_PROGRESS = 0.7  # a window that keeps more than this of its width is as narrow as noise allows
_RESOLUTION = 1 / 64  # of the last window, to which a step in a real factor is found

Window = tuple[float, float]


class NoCrossing(UsageError):
    """The measure lies on one side of the target wherever it was tried."""


class Root(NamedTuple):
    """The level of one factor that was confirmed to meet the target, and the curve behind it.

    `direction` is 1 if larger levels meet the target too, and −1 if smaller ones do.
    """

    level: float
    verdict: Verdict
    crossing: Crossing
    direction: int
    curve: dict[float, Reading]
    notes: list[str]


class Bracket:
    """The search along one factor."""

    def __init__(self, gauge: Gauge, axis: Axis) -> None:
        self._gauge, self._axis = gauge, axis
        self._seen: dict[float, Reading] = {}
        self._pilot = max(gauge.count // 10, 5 * BATCHES)
        self._slope = 1

    def solve(self, side: int | None, confidence_level: float) -> Root:
        """Find where the measure crosses the target, and confirm a level on the wanted `side`.

        `side` is 1 if the measure must be at least the target, −1 if at most, and None to infer it.
        """
        gauge, axis = self._gauge, self._widen()
        levels, sides = self._sides()
        if sides[0] == sides[-1] != 0:
            raise self._no_crossing()
        self._slope = 1 if self._seen[levels[-1]].value >= self._seen[levels[0]].value else -1
        side = side or gauge.side() or self._slope
        window = self._narrow((axis.low, axis.high))
        notes, sides = [], self._sides()[1]
        if (np.diff(self._slope * sides[sides != 0]) < 0).any():
            notes.append(
                f"{gauge.measure} crosses the target more than once; this is the first time"
            )
        for _ in range(_MOST_CURVES):
            levels = axis.spread(*window, _FINAL_LEVELS)
            self._run_levels(levels, gauge.count, "curve")
            crossing, before, window = self._fit(levels, confidence_level), window, self._window()
            is_point = window[1] - window[0] <= (axis.step or 1e-3 * (axis.high - axis.low))
            if (crossing and crossing.fits) or is_point or not _is_narrower(window, before):
                break
        if crossing and not crossing.fits:
            crossing = None
        level, verdict, short = self._confirm(crossing, window, side)
        low, high = sorted([short, level]) if verdict.is_clear else window
        if crossing is None or crossing.high < low or high < crossing.low:  # the measure jumps
            crossing = Crossing((low + high) / 2 if verdict.is_clear else level, low, high, False)
        if math.isinf(crossing.low) or math.isinf(crossing.high):
            notes.append(
                f"the interval is open: add replications, or widen the bracket of {axis.name}"
            )
        curve = {x: self._seen[x] for x in levels}
        if failed := sum(x.failed for x in curve.values()) + verdict.reading.failed:
            notes.append(f"{failed:,} replications of the last rounds failed, and are left out")
        return Root(level, verdict, crossing, side * self._slope, curve, notes)

    def _run_levels(self, levels: Sequence[float], count: int, title: str = "search") -> None:
        """Run each of these levels until it has `count` replications."""
        short = [x for x in levels if x not in self._seen or self._length(x) < count]
        runs: dict[tuple[float, ...], range] = {(x,): range(count) for x in short}
        for design, reading in zip(runs, self._gauge.run(runs, title) if runs else (), strict=True):
            self._seen[design[0]] = self._gauge.checked(design, reading)

    def _length(self, level: float) -> int:
        """Return the number of replications that a level has had."""
        return self._seen[level].n + self._seen[level].failed

    def _sides(self) -> tuple[list[float], np.ndarray]:
        """Return the levels so far, with 1 or −1 if clearly over or under the target, or 0."""
        levels = sorted(self._seen)
        distances = np.array([self._gauge.distance(self._seen[x]) for x in levels])
        return levels, np.sign(distances) * (np.abs(distances) > CLEAR)

    def _widen(self) -> Axis:
        """Widen the range at the end nearer the target, until the target is clearly inside."""
        gauge, axis = self._gauge, self._axis
        self._run_levels(axis.spread(axis.low, axis.high, _PILOT_LEVELS), self._pilot)
        for _ in range(_MOST_WIDENINGS):
            one, other = (self._seen[x].value - gauge.target for x in (axis.low, axis.high))
            if one * other < 0 and not {-1, 1} <= set(self._sides()[1]):
                self._run_levels([axis.low, axis.high], gauge.count)  # they may enclose it already
            if {-1, 1} <= set(self._sides()[1]):
                break
            first, last = self._seen[axis.low], self._seen[axis.high]
            gaps = [abs(x.value - gauge.target) for x in (first, last)]
            upwards = gaps[1] < gaps[0]
            if abs(gaps[0] - gaps[1]) <= CLEAR * math.hypot(first.error, last.error):
                upwards = (first.value + last.value) / 2 < gauge.target  # a rate should rise
            if (wider := axis.widened(upwards)) is None:
                break
            end, further = (axis.high, wider.high) if upwards else (axis.low, wider.low)
            (reading,) = gauge.run({(further,): range(self._pilot)}, "search")
            if math.isfinite(reading.value):
                axis, self._seen[further] = wider, reading
            else:  # the study has no meaning there, as with a chance above 1
                limit = axis.level((end + further) / 2, math.floor if upwards else math.ceil)
                axis = replace(axis, most=limit) if upwards else replace(axis, least=limit)
        self._axis = axis
        return axis

    def _window(self) -> Window:
        """Return the nearest levels that are clearly on either side of the first crossing.

        If no level is clear on a side, take the second nearest whose estimate lies on that side.
        """
        levels, sides = self._sides()
        sides, last = self._slope * sides, len(levels) - 1
        leans = self._slope * np.array([self._seen[x].value - self._gauge.target for x in levels])
        above = [*np.flatnonzero(sides > 0), *np.flatnonzero(leans > 0)[1:], last][0] or 1
        below = [0, *np.flatnonzero(leans[:above] < 0)[:-1], *np.flatnonzero(sides[:above] < 0)][-1]
        return levels[below], levels[above]

    def _narrow(self, window: Window) -> Window:
        """Try more levels inside the window around the crossing, until it stops shrinking."""
        for _ in range(_MOST_NARROWINGS):
            before, window = window, self._window()
            if not _is_narrower(window, before):
                break
            self._run_levels(self._axis.spread(*window, _PILOT_LEVELS), self._pilot)
        return window

    def _fit(self, levels: list[float], confidence_level: float) -> Crossing | None:
        """Fit a curve to full runs at these levels, and return where it crosses the target."""
        gauge, margin = self._gauge, (levels[-1] - levels[0]) / 2
        span = max(levels[0] - margin, self._axis.low), min(levels[-1] + margin, self._axis.high)
        excess = self._slope * np.array([self._seen[x].value - gauge.target for x in levels])
        batches = self._slope * np.column_stack([gauge.batches((x,)) for x in levels])
        return find_crossing(np.array(levels, float), excess, batches, span, confidence_level)

    def _confirm(
        self, crossing: Crossing | None, window: Window, side: int
    ) -> tuple[float, Verdict, float]:
        """Find, on fresh replications, the level nearest the crossing that meets the target.

        Return that level, its verdict, and the nearest level that falls short. The search stops
        early at a level that passes although the longest run cannot tell it from the target.
        """
        axis, direction = self._axis, side * self._slope
        short, end = window[::direction][0], (axis.low, axis.high)[::direction][1]
        resolution = axis.step or _RESOLUTION * (window[1] - window[0])
        value, stride = sum(window) / 2, (window[1] - window[0]) / 4
        if crossing and math.isfinite(crossing.high - crossing.low):
            stride = (crossing.high - crossing.low) / math.sqrt(LOOKS[-1])  # about two last errors
            value = crossing.estimate + (0 if axis.step else direction * 0.75 * stride)
            resolution = axis.step or min(resolution, 2 * stride)
            if direction * (value - short) <= 0 or not axis.step:
                short = (crossing.low, crossing.high)[::direction][0]
        towards_safety, away = (math.ceil, math.floor)[::direction]
        if axis.step and short not in self._seen:
            short = axis.level(short, away)
        elif axis.step and side * self._gauge.distance(self._seen[short]) > -CLEAR:
            short -= direction * axis.step  # it has yet to be shown short
        best: tuple[float, Verdict] | None = None
        for _ in range(_MOST_CONFIRMED):
            level = axis.level(min(max(value, axis.low), axis.high), towards_safety)
            # Only the first whole number may pass on a figure that barely meets the target.
            verdict = self._gauge.confirm((level,), side, margin=0 if axis.step and not best else 1)
            if verdict.is_enough:
                best = level, verdict
            else:
                short = level
            if best and (not best[1].is_clear or abs(best[0] - short) <= resolution * (1 + 1e-9)):
                break
            if best is None and level == end:
                break
            value = (
                (best[0] + short) / 2 if best else level + direction * max(stride, resolution / 2)
            )
            stride *= 2
        if best is None:
            raise self._no_crossing()
        return *best, short

    def _no_crossing(self) -> NoCrossing:
        """Return the error for a measure that never reaches the target."""
        gauge, low, high = self._gauge, min(self._seen), max(self._seen)
        return NoCrossing(
            f"{gauge.measure} does not cross {gauge.target:g}: it is "
            f"{self._seen[low].value:.4g} at {self._axis.name} = {low:g} and "
            f"{self._seen[high].value:.4g} at {high:g}. Give a bracket around one crossing"
        )


def _is_narrower(window: Window, before: Window) -> bool:
    """Tell whether a window has shrunk by enough to count as progress."""
    return window[1] - window[0] <= _PROGRESS * (before[1] - before[0])
