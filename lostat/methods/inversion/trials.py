"""The one-sided Monte Carlo test of the target's value at a trial point (Xiong 2017, §5.3)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.route import TrialPoint
from lostat.methods.inversion.simulation import Draws, Simulator
from lostat.methods.inversion.start import Start
from lostat.methods.inversion.statistics import Statistic
from lostat.methods.parametric.pvalues import data_rounding, monte_carlo_pvalue, reaches

NORMAL = NormalDist()


class Trial(NamedTuple):
    """The statistic of the data, and of the draws at a point. `pvalues` are by side.

    The test of side 1 rejects values that are too high, which gives the upper limit.
    """

    point: FloatArray
    value: float
    observed: float
    statistics: FloatArray
    draws: Draws
    pvalues: dict[int, float]

    def score(self, side: int) -> float:
        """Return Φ⁻¹(1 − p) for this side's p-value. It is nearly linear in the tested value."""
        return -NORMAL.inv_cdf(min(self.pvalues[side], 1 - 0.5 / (len(self.statistics) + 1)))


@dataclass(frozen=True)
class Test:
    """Compares the data with simulations, and lists the trial points in `tried`."""

    start: Start
    simulator: Simulator
    statistic: Statistic
    sides: tuple[int, ...]
    tried: list[TrialPoint] = field(default_factory=list)
    __test__ = False

    @property
    def tails(self) -> int:
        """How many tests share the level. A user's statistic is one test for both sides."""
        return len(self.sides) if self.statistic.has_sides else 1

    @cached_property
    def _rounding(self) -> float:
        return data_rounding(self.start.sets.engine.data)

    def at(self, points: Sequence[FloatArray], count: int) -> list[Trial | None]:
        """Return the trial at each point, or None where the model fails."""
        found = self.simulator.at([self.start.sets.coordinates.thetas(x) for x in points], count)
        return [
            None if draws is None else self._judged(point, draws, count)
            for point, draws in zip(points, found, strict=True)
        ]

    @cached_property
    def at_start(self) -> Trial:
        return self._judged(self.start.point, self.start.draws, self.simulator.count)

    def _judged(self, point: FloatArray, draws: Draws, count: int) -> Trial:
        """Compute the statistics and both sides' p-values at a point, and record it in `tried`."""
        start, statistic = self.start, self.statistic
        theta, value = start.sets.coordinates.thetas(point), start.sets.target(point)
        found = statistic.with_data(theta, value, start.observed, draws)
        laws = [found[1:]]
        if start.sets.engine.model.fit_is_trial_point and not statistic.is_given:
            laws.append(statistic(start.theta, start.value, start.draws))
        pvalues = {}
        for side in (-1, 1):
            sign = -side if statistic.has_sides else 1
            pvalues[side] = max(self._pvalue(sign * law, sign * found[0]) for law in laws)
        pvalue = min(1.0, self.tails * min(pvalues[side] for side in self.sides))
        self.tried.append(TrialPoint(value, pvalue, count, theta))
        return Trial(point, value, found[0], found[1:], draws, pvalues)

    def _pvalue(self, values: FloatArray, observed: float) -> float:
        if math.isnan(observed):  # it rules out nothing
            return 1.0
        reached = np.count_nonzero(reaches(values, observed, self._rounding))
        return float(monte_carlo_pvalue(int(reached), len(values))[0])
