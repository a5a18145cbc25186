"""Robust means, covariances and standard errors of simulated fits."""

import copy
import math
from collections.abc import Callable

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.numerics.crossing import bisect
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.failures import OUTSIDE, finite_rows

ERROR_RESAMPLES = 200
# An outlier is over this many interquartile ranges from the median: 4.7 SD of a normal law.
_WILD = 3.5
# Quartiles this many times wider apart than the densest third are in two clusters. A chi-squared
# variable on one degree of freedom has 7.
_RUNAWAY = 20.0


def tame_rows(values: FloatArray) -> FloatArray:
    """Return the finite rows without outliers, or all finite rows if too few would remain."""
    values = finite_rows(values)
    if len(values) < 8:
        return values
    kept = None
    for column in values.T:
        ordered = np.sort(column)
        middle, reach = _tame_range(ordered)
        if ordered.item(0) < middle - reach or ordered.item(-1) > middle + reach:
            tame = np.abs(column - middle) <= reach
            kept = tame if kept is None else kept & tame
    if kept is None or 4 * np.count_nonzero(kept) < len(values):
        return values
    return values.T.compress(kept, axis=1).T


def _tame_range(ordered: FloatArray) -> tuple[float, float]:
    """Return the centre of some sorted values, and the distance beyond which they are outliers."""
    count = len(ordered)
    middle = ordered.item(count // 2)
    # Quartiles say little of a law with atoms, such as a count's or a floored estimate's.
    if np.count_nonzero(ordered[1:] == ordered[:-1]) > count // 10:
        distinct = np.unique(ordered)
        outer = (len(distinct) - 1) // 4
        return middle, _WILD * (distinct.item(-1 - outer) - distinct.item(outer))
    between_quartiles = ordered.item(-1 - count // 4) - ordered.item(count // 4)
    # Fits that run away without converging can be a quarter of all, and more.
    widths = ordered[count // 3 :] - ordered[: count - count // 3]
    densest = int(widths.argmin())
    if between_quartiles > (reach := _RUNAWAY * widths.item(densest)):
        return ordered.item(densest + count // 6), reach
    return middle, _WILD * between_quartiles


def robust_moments(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the mean and the covariance without outliers. With no rows, NaN and zero."""
    tame = tame_rows(values)
    if not len(tame):
        return np.full(values.shape[1], np.nan), np.zeros((values.shape[1],) * 2)
    first = tame[0]
    offsets = np.subtract(tame, first, order="F")  # so that a constant's spread is exactly zero
    shift = np.add.reduce(offsets) / len(tame)
    offsets -= shift
    return first + shift, offsets.T.dot(offsets) / max(len(tame) - 1, 1)


def robust_spread(values: FloatArray) -> float:
    """Return the standard deviation without outliers."""
    return math.sqrt(robust_moments(values[:, None])[1].item())


def standard_errors(
    engine: Engine, theta: FloatArray, count: int, rng: np.random.Generator
) -> FloatArray:
    """Return the plain standard deviations of the finite fits of data simulated at theta."""
    fits = finite_rows(engine.resample(engine.fits, theta, count, rng))
    if 2 * len(fits) < count:
        raise ValueError(
            f"fit is infinite on most data sets simulated at theta = {theta}, so there is no "
            "standard error. Bound the fit, or use lostat.interval"
        )
    # Centring on one of the fits makes the error of a constant exactly zero.
    return (fits - fits[0]).std(axis=0, ddof=1)


def degenerate_reach(
    engine: Engine,
    theta: FloatArray,
    j: int,
    room: float,
    k: float,
    rng: np.random.Generator,
    admit: Callable[[FloatArray], FloatArray] = np.asarray,
) -> float:
    """For a parameter with no spread at theta, solve |step| = k se(theta + step) within `room`.

    That is how Wilson's interval leaves a proportion of zero. It returns 0 if no step does.
    `admit` takes a moved theta back to the parameter space.
    """

    def within(step: float, count: int = ERROR_RESAMPLES) -> bool:
        """Tell whether a step is within k of the standard errors at the point that it reaches."""
        moved = theta.copy()
        moved[j] += step
        try:
            error = standard_errors(engine, admit(moved), count, copy.deepcopy(rng))[j]
        except OUTSIDE:
            return False
        return bool(abs(step) <= k * error < np.inf)

    if room == 0:
        return 0.0
    far = room if np.isfinite(room) else math.copysign(2.0**20 * max(abs(theta[j]), 1), room)
    for _ in range(30):
        if within(far / 4, 20):
            return bisect(within, far / 4, far, 8)[1]
        far /= 4
    return 0.0
