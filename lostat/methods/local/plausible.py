"""The parameter values that the data cannot rule out, found by simulation.

A value is ruled out if some fitted parameter lies in the far tails of its law at that value. The
tails share 1% between them, so the values that remain are a confidence set of about 99%. Inverting
a test needs no symmetry, and works where a standard error is zero.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.local.designs import LatinHypercube
from lostat.methods.local.neighborhoods import StandardErrorBox
from lostat.methods.numerics.crossing import bisect
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.failures import OUTSIDE, successes
from lostat.methods.parametric.space import Box

_RULED_OUT = 0.01
_RESAMPLES = 500
# The search along a parameter starts at three standard errors, and ends at about twenty.
_FIRST_STEP = StandardErrorBox(3)
_GROWTH, _STEPS, _BISECTIONS = 1.6, 5, 3
_SHRINKS = 3

Fits = Callable[[FloatArray], FloatArray | None]


def plausible_points(
    engine: Engine,
    count: int,
    rng: np.random.Generator,
    fits_at: Fits | None = None,
) -> FloatArray:
    """Return the fit, then up to `count` values spread over the confidence set.

    `fits_at(point)` gives the fits of data simulated at a point, or None if the model fails there.
    """
    theta = engine.theta
    few = partial(_simulated_fits, engine, int(rng.integers(2**63)))
    box = _enclosing_box(engine, few, rng)
    candidates = _candidates(engine, box, count, rng)
    found = []
    for point in candidates:
        for _ in range(_SHRINKS + 1):
            fits = (fits_at or few)(point)
            excess = np.inf if fits is None else np.abs(_tail_distances(theta, fits)).max()
            if excess <= 1:
                found.append(point)
                break
            shrunk = theta + (point - theta) * np.clip(0.95 / excess, 0.5, 0.9)
            if (point := engine.admit(shrunk, box, rng)) is None:
                break
    if len(found) < len(candidates) / 4:
        # A strongly biased fit is untypical of every value near it, so the box must do.
        found = [point for point in candidates if (fits_at or few)(point) is not None]
    points = np.array([theta, *found])
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def _simulated_fits(engine: Engine, seed: int, point: FloatArray) -> FloatArray | None:
    """Return the fits of data simulated at a point, or None if the model fails there."""
    try:
        return successes(
            engine.resample(engine.fits, point, _RESAMPLES, np.random.default_rng(seed))
        )
    except OUTSIDE:
        return None


def _tail_distances(observed: FloatArray, fits: FloatArray) -> FloatArray:
    """Return how far each observed parameter lies from the median of the simulated fits.

    The unit is the distance to the far tail on that side, so a size above 1 rules the point out.
    """
    count, dimension = fits.shape
    rank = max(int(_RULED_OUT / (2 * dimension) * (count + 1)) - 1, 0)
    low, middle, high = np.sort(fits.T)[:, [rank, count // 2, count - 1 - rank]].T
    room = np.where(observed > middle, high - middle, middle - low)
    with np.errstate(all="ignore"):
        excess = (observed - middle) / (room + 1e-12 * (np.abs(observed) + room))
    return np.where(observed == middle, 0.0, excess)


def _enclosing_box(engine: Engine, fits_at: Fits, rng: np.random.Generator) -> Box:
    """Return a box around the confidence set, by moving one parameter at a time."""
    theta, space, start = engine.theta, engine.space, _FIRST_STEP.box(engine, rng)

    def allowed(j: int, value: float) -> bool:
        """Tell whether the fit is plausible at a point whose parameter j has this value."""
        low, high, moved = space.low.copy(), space.high.copy(), theta.copy()
        low[j] = high[j] = moved[j] = value
        point = engine.admit(moved, (low, high), rng)
        if point is None and space.constraint is not None:
            # It may be met if others move too, so keep the first step for the design to try.
            return bool(start[0][j] <= value <= start[1][j])
        fits = None if point is None else fits_at(point)
        return fits is not None and _tail_distances(theta, fits)[j] * np.sign(theta[j] - value) <= 1

    def edge(j: int, first: float) -> float:
        """Return the last plausible value of parameter j, searching out through `first`."""
        near = theta[j]
        for step in _GROWTH ** np.arange(_STEPS):
            far = np.clip(theta[j] + step * (first - theta[j]), space.low[j], space.high[j])
            if far == near:
                return float(far)
            if not allowed(j, far):
                break
            near = far
        else:
            return float(far)
        return float(bisect(partial(allowed, j), near, far, _BISECTIONS)[1])

    low, high = (np.array([edge(*each) for each in enumerate(corner)]) for corner in start)
    return low, high


def _candidates(engine: Engine, box: Box, count: int, rng: np.random.Generator) -> FloatArray:
    """Return points that fill the box. Up to half come from the model's own design."""
    own = np.empty((0, len(engine.theta)))
    if engine.model.default_design is not None:
        own = engine.trial_points(box, engine.model.default_design, rng)
        own = own[np.linspace(0, len(own) - 1, min(len(own), count // 2)).round().astype(int)]
    spread = engine.trial_points(box, LatinHypercube(count - len(own)), rng)
    return np.concatenate([own, spread])
