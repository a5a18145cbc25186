"""The neighborhood of the local methods, when neither the caller nor the model gives one.

A box of standard errors at the fit shrinks just when it should grow: a small variance estimate has
a small error. So each side is extended to the last value at which the observed fit is still
plausible. The seed is fixed, so the box depends on the data alone and adds no Monte Carlo error.
"""

import math

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.numerics.crossing import bisect
from lostat.methods.parametric.coordinates import Coordinates
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.failures import OUTSIDE, finite_rows, successes
from lostat.methods.parametric.level_sets import LevelSets
from lostat.methods.parametric.space import Box
from lostat.methods.parametric.spread import degenerate_reach, robust_moments

_RESAMPLES = 400
# A fit is plausible unless it lies in a tail this small: that of two standard errors.
_ERRORS, _TAIL = 2.0, 0.0228
_GROWTH, _STEPS, _HALVINGS = 1.6, 9, 3


def fixed_stream() -> np.random.Generator:
    """Return a generator with the seed that the default neighborhood always uses."""
    return np.random.default_rng(0)


class DefaultSearch:
    """Finds the default neighborhood, `box`. `is_cut_short` if plausible values lie beyond it."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._theta, self.is_cut_short = engine, engine.theta, False
        self._fits = engine.resample(engine.fits, self._theta, _RESAMPLES, fixed_stream())
        self._covariance = robust_moments(self._fits)[1]
        low, high = (
            np.array([self._half_width(j, sign) for j in range(len(self._theta))])
            for sign in (-1, 1)
        )
        self.box: Box = self._theta - low, self._theta + high

    def _half_width(self, j: int, sign: int) -> float:
        """Return the distance from the fit to one side of the box, along parameter j."""
        space, theta = self._engine.space, self._theta
        room = float(space.high[j] - theta[j] if sign > 0 else theta[j] - space.low[j])
        variance = self._covariance[j, j]
        if not variance:
            return abs(
                degenerate_reach(self._engine, theta, j, sign * room, _ERRORS, fixed_stream())
            )
        alone = sign * (np.arange(len(theta)) == j)

        def plausible(step: float) -> bool:
            """Tell whether the observed fit is outside the far tail of the fits a `step` away."""
            # The other parameters follow as their fits do, unless the model then fails.
            for move in (sign * self._covariance[j] / variance, alone):
                fits = self._fits_at(space.nearest(theta + min(step, room) * move))
                if fits is not None:
                    return bool(np.mean(sign * fits[:, j] <= sign * theta[j]) > _TAIL)
            return False

        step = _ERRORS * math.sqrt(variance)
        if step >= room or not plausible(step):
            return step
        for _ in range(_STEPS):
            if not plausible(_GROWTH * step):
                return bisect(plausible, step, _GROWTH * step, _HALVINGS)[1]
            if (step := _GROWTH * step) >= room:
                return step
        self.is_cut_short = True
        return step

    def _fits_at(self, point: FloatArray) -> FloatArray | None:
        """Return the fits of data simulated at a point, or None if the model fails there."""
        engine = self._engine
        if not engine.space.contains(point[None])[0]:
            return None
        try:
            return successes(engine.resample(engine.fits, point, _RESAMPLES, fixed_stream()))
        except OUTSIDE:
            return None

    def likely_extremes(self, level: float) -> FloatArray:
        """Return the points of the box nearest the fit at which the target is low, and high.

        The law of ``target - estimate`` at those points decides coverage. With many parameters no
        design would find them: for the largest of many means, they are where the leaders tie.
        """
        engine, theta, fits = self._engine, self._theta, finite_rows(self._fits)
        targets = finite_rows(engine.targets_or_nan(fits))
        if len(theta) < 2 or not len(targets):
            return np.empty((0, len(theta)))
        sets = LevelSets(engine, Coordinates.plain(engine.space), self._covariance)
        values = 2 * engine.target(theta) - np.quantile(targets, [(1 + level) / 2, (1 - level) / 2])
        with np.errstate(all="ignore"):
            found = [sets.slide(sets.approach(theta, value)[0], theta) for value in values]
        admitted = [engine.admit(np.clip(x, *self.box), self.box, fixed_stream()) for x in found]
        return np.reshape([point for point in admitted if point is not None], (-1, len(theta)))
