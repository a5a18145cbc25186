"""Solve estimating equations from a rough start, whatever the units of their parameters."""

import math
from collections.abc import Callable

import numpy as np

from lostat.core.arguments import FloatArray

Equations = Callable[[FloatArray], FloatArray]


def solve_equations(equations: Equations, start: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Bring the means of the equations to zero, or as near as least squares can.

    Returns the parameters and the derivatives of the means, one parameter a column.
    """
    # Full steps solve triangular systems, such as moments, from any distance; there a step that
    # mends one equation spoils the next, and a line search crawls.
    for damped in (True, False):
        if found := _gauss_newton(equations, start, damped):
            return found
    raise RuntimeError(
        f"the optimiser could not solve the estimating equations from start={start.tolist()}; "
        "check that they have a solution, and try a start nearer to it"
    )


def _gauss_newton(
    equations: Equations, theta: FloatArray, damped: bool
) -> tuple[FloatArray, FloatArray] | None:
    """Return the solution and the derivatives there, or None if the iteration fails.

    With `damped`, each step is halved until it brings the means nearer to zero.
    """
    steps = np.where(theta == 0, 1e-5, 1e-5 * np.abs(theta))
    for _ in range(60):
        scores = equations(theta)
        if not np.isfinite(scores).all():
            return None
        sizes = np.abs(scores).mean(axis=1)
        sizes[sizes == 0] = 1.0
        slopes = np.column_stack(
            [_slope(equations, theta, j, steps, sizes) for j in range(len(theta))]
        )
        scaled, residual = slopes / sizes[:, None], scores.mean(axis=1) / sizes
        units = np.linalg.norm(scaled, axis=0)
        units[units == 0] = 1.0
        move, _, rank, _ = np.linalg.lstsq(scaled / units, -residual, rcond=1e-10)
        move /= units
        promised, left = np.linalg.norm(scaled @ move), np.linalg.norm(residual)
        grain = 4 * np.linalg.norm(np.abs(scaled) @ np.spacing(np.abs(theta)))
        if promised <= 1e-11 + 1e-5 * left + grain:
            # With as many parameters as equations, a stationary point that is no root is a trap.
            trapped = len(theta) >= len(scores) > rank and left > 1e-8 + grain
            return None if trapped else (theta + move, slopes)
        for length in 0.5 ** np.arange(30):
            size = np.linalg.norm(equations(theta + length * move).mean(axis=1) / sizes)
            if size < (left if damped else math.inf):
                break
        else:
            return (theta, slopes) if promised < 1e-7 else None
        theta = theta + length * move
    return None


def _slope(
    equations: Equations, theta: FloatArray, j: int, steps: FloatArray, sizes: FloatArray
) -> FloatArray:
    """Return the derivative of the equations' means in θ_j, and store its step in `steps`.

    The step is chosen to change the scores by about 1e-5 of their `sizes`.
    """
    least, moved = 2 * np.spacing(abs(theta[j])), False
    step = steps[j]
    for _ in range(40):
        up, down = theta.copy(), theta.copy()
        step = max(step, least)
        up[j] += step
        down[j] -= step
        difference = equations(up) - equations(down)
        change = float(np.max(np.abs(difference).mean(axis=1) / sizes))
        if 1e-6 < change < 1e-4 or (step == least and 0 < change < 0.1):
            steps[j] = step
            return difference.mean(axis=1) / (up[j] - down[j])
        moved |= change != 0
        if math.isfinite(change):
            step *= min(max(1e-5 / change, 1e-6), 1e3) if change else 1e3
        else:
            step *= 1e-2
    if moved:
        raise ValueError(
            f"the equations are flat or not smooth in parameter {j} near {theta[j]:.6g}; try a "
            "start nearer the solution, or, if they have jumps, pass `value` without `start`"
        )
    return np.zeros(len(sizes))
