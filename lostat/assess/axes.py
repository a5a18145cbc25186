"""The range in which `solve` looks for one factor, and how far that may be widened."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from lostat.core.errors import UsageError
from lostat.cube.format.region import Range
from lostat.study.definition.definition import Definition


@dataclass(frozen=True)
class Axis:
    """The range in which one factor is searched.

    From `low` to `high`, and never past `least` or `most`. Whole numbers have a `step`.
    """

    name: str
    low: float
    high: float
    least: float
    most: float
    step: int | None

    @classmethod
    def of(cls, study: Definition, name: str, limits: Any, integer: bool | None) -> "Axis":
        """Start between the `limits`, or else between the factor's own levels."""
        factor = study.levels_of(name)
        if factor.labelled or factor.kind not in ("int", "float"):
            raise UsageError(f"the levels of {name} must be plain numbers to solve for it")
        least, most = _read_limits(name, limits)
        levels = sorted(factor.levels.values())
        low, high = (min(max(x, least), most) for x in (levels[0], levels[-1]))
        if math.isfinite(most - least):
            low, high = least, most
        elif low == high and low > 0:
            low, high = (low, min(2 * low, most)) if low < most else (type(low)(low / 2), high)
        if not (low < high and math.isfinite(high - low)):
            raise UsageError(
                f"give a finite bracket=(low, high), or bounds, for {name}, with low < high; it "
                f"has the levels {levels}"
            )
        if isinstance(limits, range):
            return cls(name, low, high, least, most, abs(limits.step))
        if integer is None:  # an effect of [0, 1] is not meant to be whole
            is_count = low >= 1 or (limits is not None and high - low > 1)
            integer = factor.kind == "int" and isinstance(low + high, Integral) and is_count
        if integer and (low % 1 or high % 1):
            raise UsageError(f"the bracket of a whole-number factor is whole; got {low}, {high}")
        number = int if integer else float
        return cls(name, number(low), number(high), least, most, 1 if integer else None)

    @property
    def range(self) -> Range:
        """The current range, on the log scale if it is wide."""
        return Range(
            self.name,
            self.low,
            self.high,
            "log" if _is_wide(self.low, self.high) else "linear",
            self.step,
        )

    def level(self, value: float, rounding: Any = round) -> float:
        """Clip a value to the limits and, if there is a `step`, round it to a whole level."""
        value = min(max(value, self.least), self.most)
        if self.step is None:
            return float(value)
        return int(self.low + self.step * rounding(round((value - self.low) / self.step, 9)))

    def spread(self, low: float, high: float, count: int) -> list[float]:
        """Return levels from `low` to `high`, in equal ratios if the range is wide."""
        inner = (np.geomspace if _is_wide(low, high) else np.linspace)(low, high, count)[
            1:-1
        ].tolist()
        if self.step is None:
            digits = 2 - math.floor(math.log10(np.diff([low, *inner, high]).min()))
            inner = [round(x, digits) for x in inner]
        return sorted({*map(self.level, (low, *inner, high))})

    def widened(self, upwards: bool) -> "Axis | None":
        """Return the range with one end moved out, never across zero; None if it cannot move."""
        end = self.high if upwards else self.low
        reach = min(abs(end) / (1 if (end > 0) == upwards else 2), 2 * (self.high - self.low))
        further = float(f"{end + (reach if upwards else -reach):.12g}")
        further = self.level(further, math.ceil if end > 0 else math.floor)
        if self.low <= further <= self.high:
            return None
        return replace(self, high=further) if upwards else replace(self, low=further)


def _is_wide(low: float, high: float) -> bool:
    """Tell whether a range is positive, and spans more than a factor of four."""
    return 0 < 4 * low < high


def _read_limits(name: str, limits: Any) -> tuple[float, float]:
    """Check a factor's bounds, and return them with infinity for None."""
    if limits is None:
        return -math.inf, math.inf
    if isinstance(limits, range) and limits:
        limits = sorted([limits[0], limits[-1]])
    if np.shape(limits) == (2,) and all(isinstance(x, Real | None) for x in limits):
        least, most = (x.item() if isinstance(x, np.generic) else x for x in limits)
        least, most = -math.inf if least is None else least, math.inf if most is None else most
        if least < most:
            return least, most
    raise UsageError(f"the limits of {name} must be (low, high), with low < high; got {limits!r}")
