"""A measure as a function of one factor, and the short runs that close in on its target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from lostat.assess.rounds import Rounds
from lostat.core.arguments import FloatArray
from lostat.core.errors import UsageError, unknown
from lostat.cube.format.names import find_label, label_of
from lostat.study.definition.definition import Definition

BATCHES = 40
RATES = ("coverage", "miss_below", "miss_above", "rejection_rate")
_PILOT_LEVELS = 5
_MOST_WIDENINGS = _MOST_NARROWINGS = 8
# A pilot value this many standard errors from the target is taken to lie on that side of it.
_CLEAR = 3.0


@dataclass(frozen=True)
class Axis:
    """The range of the factor. Unless it is `fixed`, it may be widened."""

    low: float
    high: float
    integer: bool
    fixed: bool

    @classmethod
    def of(cls, study: Definition, name: str, bracket: Any, integer: bool | None) -> "Axis":
        factor = study.levels_of(name)
        if factor.labelled or factor.kind not in ("int", "float"):
            raise UsageError(f"the levels of {name} must be plain numbers to solve for it")
        levels = list(factor.levels.values())
        try:
            low, high = (min(levels), max(levels)) if bracket is None else bracket
            usable = math.isfinite(low) and math.isfinite(high) and low <= high
        except (TypeError, ValueError):
            usable = False
        if not usable or (low == high and (bracket is not None or low <= 0)):
            raise UsageError(
                f"give a finite bracket=(low, high) for {name}, with low < high; got "
                f"{levels if bracket is None else bracket!r}"
            )
        if integer is None:
            integer = factor.kind == "int" and isinstance(low + high, Integral) and low >= 1
        if integer and (low % 1 or high % 1):
            raise UsageError(f"the bracket of a whole-number factor is whole; got {low}, {high}")
        return cls(low, high if low < high else 2 * low, integer, bracket is not None)

    def spread(self, low: float, high: float, count: int) -> list[float]:
        """Return levels from `low` to `high`, in equal ratios if the range is wide."""
        inner = (np.geomspace if 0 < 4 * low < high else np.linspace)(low, high, count)[1:-1]
        if self.integer:
            return sorted({round(x) for x in (low, *inner.tolist(), high)})
        digits = 2 - math.floor(math.log10(np.diff([low, *inner, high]).min()))
        return sorted({float(low), *(round(x, digits) for x in inner.tolist()), float(high)})

    def beyond(self, low: float, high: float, upwards: bool) -> float | None:
        """Return a level further out, keeping its sign, or None if there is no room."""
        end = high if upwards else low
        if self.fixed or end == 0:
            return None
        further = end * 2 if (end > 0) == upwards else end / 2
        if self.integer:
            further = int(math.copysign(math.ceil(abs(further)), end))
        return None if low <= further <= high else further


class Curve:
    """The measure as a function of the factor."""

    def __init__(
        self,
        rounds: Rounds,
        study: Definition,
        factor: str,
        measure: str,
        target: float,
        estimand: str | float | None,
        alpha: float | None,
    ) -> None:
        self._rounds, self._study, self._alpha = rounds, study, alpha
        self.factor, self.measure, self.target = factor, measure, target
        if alpha is not None and not (isinstance(alpha, Real) and 0 < alpha < 1):
            raise UsageError(f"alpha (significance_level) must lie between 0 and 1; got {alpha!r}")
        names = study.estimands or []
        if estimand is None and len(names) > 1:
            raise UsageError(f"choose an estimand with estimand=: one of {', '.join(names)}")
        label = None if estimand is None else find_label(estimand, names)
        if estimand is not None and label is None:
            raise unknown("estimand", estimand, names)
        self._estimand = 0 if label is None else names.index(label)

    def run(self, levels: Sequence[float], count: int, title: str) -> tuple[Any, Any, int]:
        """Return the values, their errors and the number of failures."""
        self._rounds.run(self._study.changed(count, None, {self.factor: levels}), title)
        values, errors, failed = zip(*(self._read(x, count, 1) for x in levels), strict=True)
        return np.concatenate(values), np.concatenate(errors), sum(failed)

    def batches(self, levels: Sequence[float], count: int) -> FloatArray:
        return np.column_stack([self._read(level, count, BATCHES)[0] for level in levels])

    def not_reached(self, levels: Sequence[float], values: Any) -> UsageError:
        return UsageError(
            f"{self.measure} does not cross {self.target:g}: it is {values[0]:.4g} at "
            f"{self.factor} = {levels[0]:g} and {values[-1]:.4g} at {levels[-1]:g}. "
            "Give a bracket around one crossing"
        )

    def _read(self, level: float, count: int, batches: int) -> tuple[Any, Any, int]:
        study = self._study.changed(None, None, {self.factor: level})
        labels = next(study.cells())
        alpha = self._alpha or 1 - study.settings(labels)["confidence_level"]
        reading = self._rounds.read(labels, count, alpha, batches)
        if self.measure not in reading.measures:
            raise unknown("measure", self.measure, reading.measures)
        row = reading.methods.index(next(iter(study.methods)))
        value, error = (x[row, self._estimand] for x in reading.measures[self.measure])
        failed = int(reading.failed[row])
        if not np.isfinite(value).all():
            why = f"{failed} of {count} replications fail" if failed else "does the method give it?"
            raise UsageError(
                f"{self.measure} has no finite value at {self.factor} = {label_of(level)}: {why}"
            )
        if batches == 1 and self.measure in RATES:  # a rate of 0 or 1 still has an error
            error = np.maximum(error, 1 / (count - failed))
        return value, error, failed


def narrow(
    curve: Curve, axis: Axis, count: int
) -> tuple[tuple[float, float], tuple[float, float], float, list[str]]:
    """Return the range searched, the part that holds the crossing, the slope's sign, and notes."""
    seen: dict[float, tuple[float, float]] = {}

    def look(wanted: Sequence[float]) -> tuple[list[float], FloatArray, FloatArray]:
        """Return every level so far, its value, and the side of the target that it is clear on."""
        if new := [level for level in wanted if level not in seen]:
            values, errors, _ = curve.run(new, count, "search")
            seen.update(zip(new, zip(values, errors, strict=True), strict=True))
        levels = sorted(seen)
        values, errors = np.array([seen[level] for level in levels]).T
        excess = values - curve.target
        return levels, values, np.sign(excess) * (np.abs(excess) > _CLEAR * errors)

    levels, values, sides = look(axis.spread(axis.low, axis.high, _PILOT_LEVELS))
    for _ in range(_MOST_WIDENINGS):
        if {-1, 1} <= set(sides):
            break
        # Go on past the end that is nearer the target. Where noise hides which, a rate should rise.
        first, last = np.abs(values[[0, -1]] - curve.target)
        hidden = abs(first - last) <= _CLEAR * math.hypot(seen[levels[0]][1], seen[levels[-1]][1])
        upwards = values.mean() < curve.target if hidden else last < first
        if (further := axis.beyond(levels[0], levels[-1], upwards)) is None:
            break
        levels, values, sides = look([further])
    if sides[0] == sides[-1] != 0:
        raise curve.not_reached(levels, values)
    sign = 1.0 if values[-1] >= values[0] else -1.0
    window = levels[0], levels[-1]
    for _ in range(_MOST_NARROWINGS):
        last_place = len(levels) - 1
        above = max(min(np.flatnonzero(sign * sides > 0), default=last_place), 1)
        below = max(np.flatnonzero(sign * sides[:above] < 0), default=0)
        before, window = window, (levels[below], levels[above])
        if window[1] - window[0] > 0.7 * (before[1] - before[0]):
            break
        levels, values, sides = look(axis.spread(*window, _PILOT_LEVELS))
    notes = []
    if (np.diff(sign * sides[sides != 0]) < 0).any():
        notes.append(f"{curve.measure} crosses the target more than once; this is the first time")
    return (levels[0], levels[-1]), window, sign, notes
