"""The standard error of a target, from the observed information and the delta method."""

import math
from collections.abc import Callable

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.likelihood.maxima import first_row
from lostat.methods.likelihood.profile import Profile
from lostat.methods.numerics.derivatives import hessian, jacobian


@np.errstate(all="ignore")
def standard_error(profile: Profile) -> float:
    """Return a target's standard error, or raise an error that says why there is none.

    A parameter that is on its bound is held there.
    """
    likelihood, best = profile.likelihood, profile.maxima.best
    (point,), (frame,), (low, high, sizes) = best.points, best.frames, likelihood.box

    def target(at: FloatArray) -> float:
        return float(profile.constraint.function(at[None], first_row(1))[0])

    def height(at: FloatArray) -> float:
        """Return the log likelihood at a point."""
        return float(likelihood.values(at[None], first_row(1))[0])

    is_held = (point == low) | (point == high)
    for j in np.flatnonzero(is_held):
        moved = np.clip(point + np.outer([1, -1], np.eye(len(point))[j] * sizes), low, high)
        if any(target(each) != profile.estimate for each in moved):
            raise ValueError(
                f"the estimate of parameter {j} is on its bound, {point[j]:g}, where there is no "
                "Wald interval; use ratio_interval"
            )
    free = np.linalg.svd(frame[is_held])[2][is_held.sum() :].T if is_held.any() else None
    axes = frame if free is None else np.where(is_held[:, None], 0.0, frame @ free)
    step = max(0.02, math.sqrt(2e-9 * abs(best.values[0])))
    room = np.minimum(point - low, high - point)[:, None] / np.abs(axes)
    step = min(step, np.nanmin(room, initial=np.inf) / 5)
    # Moves that floats hold exactly, however far the estimate is from zero.
    moves = (point[:, None] + step * axes) - point[:, None]

    def extrapolated(derivative: Callable, function: Callable) -> tuple[FloatArray, FloatArray]:
        """Return a derivative by Richardson extrapolation, and an estimate of its error."""
        zero = np.zeros(moves.shape[1])
        fine, coarse = (derivative(lambda u: function(point + moves @ u), zero, h) for h in (1, 2))
        return (4 * fine - coarse) / 3, coarse - fine

    curvature, error = extrapolated(hessian, height)
    least = np.linalg.eigvalsh(-curvature)[0] if np.isfinite(curvature).all() else 0.0
    if len(profile.maxima.unidentified()) or not least > max(1e-13, 20 * np.abs(error).max()):
        raise ValueError(
            "the log-likelihood is flat or not smooth at its maximum, so there is no standard "
            "error; use ratio_interval"
        )
    slopes = extrapolated(jacobian, target)[0] / profile.scale
    variance = float(slopes @ np.linalg.solve(-curvature, slopes))
    if not 1e-10 < variance < math.inf:
        raise ValueError("the target has no slope at the estimate; use ratio_interval")
    return profile.scale * math.sqrt(variance)
