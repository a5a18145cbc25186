"""The parameter values that the data cannot rule out, found by simulation.

A value is ruled out if some fitted parameter lies in the far tails of its law at that value. The
tails share 1% between them, so the values that remain are a confidence set of about 99%. Inverting
a test needs no symmetry, and works where a standard error is zero.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.local.designs import LatinHypercube
from lostat.methods.local.neighborhoods import Box, StandardErrorBox
from lostat.methods.parametric.model import Model

_RULED_OUT = 0.01
_RESAMPLES = 500
# The search along a parameter starts at three standard errors, and ends at about twenty.
_FIRST_STEP = StandardErrorBox(3)
_GROWTH, _STEPS, _BISECTIONS = 1.6, 5, 3
_PULLS = 3

Fits = Callable[[FloatArray], FloatArray | None]


def plausible_points(
    model: Model,
    data: Any,
    theta: FloatArray,
    count: int,
    rng: np.random.Generator,
    fits_at: Fits | None = None,
) -> FloatArray:
    """Return the fitted `theta`, then up to `count` values spread over the confidence set.

    `fits_at(point)` gives the fits of data simulated at a point, or None if the model fails there.
    """
    few = partial(_simulated_fits, model, data, int(rng.integers(2**63)))
    box = _enclosing_box(model, data, theta, few, rng)
    candidates = _candidates(model, data, theta, box, count, rng)
    found = []
    for point in candidates:
        for _ in range(_PULLS + 1):
            fits = (fits_at or few)(point)
            excess = np.inf if fits is None else np.abs(_excess(theta, fits)).max()
            if excess <= 1:
                found.append(point)
                break
            pulled = theta + (point - theta) * np.clip(0.95 / excess, 0.5, 0.9)
            if (point := model._admit(pulled, box, data, rng)) is None:
                break
    if len(found) < len(candidates) / 4:
        # A strongly biased fit is untypical of every value near it, so the box must do.
        found = [point for point in candidates if (fits_at or few)(point) is not None]
    points = np.array([theta, *found])
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def _simulated_fits(model: Model, data: Any, seed: int, point: FloatArray) -> FloatArray | None:
    try:
        with np.errstate(all="ignore"):
            return model._resample(
                model._fits, point, data, _RESAMPLES, np.random.default_rng(seed)
            )
    except (ArithmeticError, ValueError):  # outside the model's real parameter space
        return None


def _excess(observed: FloatArray, fits: FloatArray) -> FloatArray:
    """Return each parameter's distance from its median, where ±1 is the start of a far tail."""
    count, dimension = fits.shape
    rank = max(int(_RULED_OUT / (2 * dimension) * (count + 1)) - 1, 0)
    low, middle, high = np.sort(fits.T)[:, [rank, count // 2, count - 1 - rank]].T
    room = np.where(observed > middle, high - middle, middle - low)
    with np.errstate(all="ignore"):
        excess = (observed - middle) / (room + 1e-12 * (np.abs(observed) + room))
    return np.where(observed == middle, 0.0, excess)


def _enclosing_box(
    model: Model, data: Any, theta: FloatArray, fits_at: Fits, rng: np.random.Generator
) -> Box:
    """Move each parameter in turn, both ways, until its own fit rules the move out."""
    space, start = model._space(theta, data), _FIRST_STEP._box(theta, data, model, rng)

    def allowed(j: int, value: float) -> bool:
        low, high, moved = space.low.copy(), space.high.copy(), theta.copy()
        low[j] = high[j] = moved[j] = value
        point = model._admit(moved, (low, high), data, rng)
        if point is None and model.constraint is not None:
            # It may be met if others move too, so keep the first step for the design to try.
            return bool(start[0][j] <= value <= start[1][j])
        fits = None if point is None else fits_at(point)
        return fits is not None and _excess(theta, fits)[j] * np.sign(theta[j] - value) <= 1

    def edge(j: int, first: float) -> float:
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
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            near, far = (middle, far) if allowed(j, middle) else (near, middle)
        return float(far)

    low, high = (np.array([edge(*each) for each in enumerate(corner)]) for corner in start)
    return low, high


def _candidates(
    model: Model, data: Any, theta: FloatArray, box: Box, count: int, rng: np.random.Generator
) -> FloatArray:
    """Fill the box. A ready model's design knows where its trouble lies, so it gets half."""
    own = np.empty((0, len(theta)))
    if model._design is not None:
        own = model._trial_points(theta, box, model._design, data, rng)
        own = own[np.linspace(0, len(own) - 1, min(len(own), count // 2)).round().astype(int)]
    spread = model._trial_points(theta, box, LatinHypercube(count - len(own)), data, rng)
    return np.concatenate([own, spread])
