"""Newton's method in a trust region, for one objective on each of many samples.

The objective is evaluated for all unfinished rows at once. Its coordinates should be scaled so
that a step of 1 is a large one.
"""

from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from numba import njit
from numpy.typing import ArrayLike, NDArray

from lostat.core.arguments import FloatArray

Rows: TypeAlias = NDArray[np.intp]
Expansion: TypeAlias = tuple[FloatArray, FloatArray, FloatArray]

# How a row's climb ended.
CLIMBING = 0  # it ran out of iterations
CONVERGED = 1  # at a maximum, which may be on a bound
FLAT = 2  # long steps gain nothing: a ridge, or a supremum at infinity
STALLED = 3  # no step helps, although the slope is not zero: a kink or a wall
INFEASIBLE = 4  # the objective is not finite at the start

_SHORT_STEP = 1e-3
_FLAT_STEPS = 3
_PATIENCE = 10
_FIRST_RADIUS = 2.0

_kernel = njit(nogil=True, cache=True, error_model="numpy")


class Objective(Protocol):
    def __call__(self, points: FloatArray, rows: Rows, floor: FloatArray, /) -> Expansion:
        """Return the values, gradients and Hessians of the samples `rows`, each at its point.

        A value is NaN or -inf where the point is impossible. Derivatives are not read where the
        value is under `floor`.
        """


@dataclass(frozen=True)
class Summits:
    """Where each row's climb ended."""

    points: FloatArray
    values: FloatArray
    gradients: FloatArray
    status: NDArray[np.int8]

    @property
    def settled(self) -> NDArray[np.bool_]:
        """Tell which rows have nothing left to gain."""
        return np.asarray((self.status == CONVERGED) | (self.status == FLAT))


def climb(
    objective: Objective,
    starts: FloatArray,
    *,
    rows: Rows | None = None,
    low: ArrayLike = -np.inf,
    high: ArrayLike = np.inf,
    tolerance: float = 1e-9,
    iterations: int = 100,
) -> Summits:
    """Maximize from each row of `starts`, within the box from `low` to `high`.

    `rows` names each start's sample; by default they are in order. A row's result does not depend
    on the other rows. `tolerance` is the gain that is not worth another step.
    """
    count, size = starts.shape
    rows = np.arange(count) if rows is None else rows
    box = np.array([np.broadcast_to(side, size) for side in (low, high)], dtype=float)
    trials = np.ascontiguousarray(np.clip(starts, *box), dtype=float)
    points, values = trials.copy(), np.full(count, -np.inf)
    gradients, steps = np.zeros((2, count, size))
    hessians = np.zeros((count, size, size))
    radii, gains = np.full(count, _FIRST_RADIUS), np.zeros(count)
    flat_steps, status = np.zeros((2, count), np.int8)
    active = np.arange(count)
    earlier = values.copy()
    for iteration in range(iterations):
        if iteration % _PATIENCE == 1:
            # A curved ridge can yield crumbs for ever, with no one step under the tolerance.
            creeping = (values < earlier + 2000 * tolerance) & (radii >= _SHORT_STEP)
            status[active[creeping[active]]] = FLAT
            active, earlier = active[~creeping[active]], values.copy()
        if not len(active):
            break
        with np.errstate(all="ignore"):
            found = objective(trials[active], rows[active], values[active] - tolerance)
        value, gradient, hessian = (np.ascontiguousarray(part) for part in found)
        active = _advance(
            active,
            (value, gradient, hessian),
            (points, values, gradients, hessians),
            (trials, steps, radii, gains, flat_steps, status),
            box,
            tolerance,
        )
    return Summits(points, values, gradients, status)


@_kernel
def _advance(
    active: Rows, found: Expansion, best: tuple, search: tuple, box: FloatArray, tolerance: float
) -> Rows:
    """Judge each active row's trial point and choose its next. Return the rows that go on."""
    points, values, gradients, hessians = best
    trials, steps, radii, gains, flat_steps, status = search
    size = points.shape[1]
    factor, free = np.empty((size, size)), np.empty(size, np.bool_)
    for k, row in enumerate(active):
        value, point, step = found[0][k], points[row], steps[row]
        first, length = values[row] == -np.inf, _length(step)
        # Rounding hides a gain that is under the tolerance, so such a step is taken on trust.
        slack = tolerance if gains[row] < tolerance else 0.0
        smooth = np.isfinite(found[1][k].sum() + found[2][k].sum())
        if np.isfinite(value) and smooth and value >= values[row] - slack:
            if not first and value - values[row] > 0.6 * gains[row]:
                radii[row] = max(radii[row], 2 * length)
            elif not first and value - values[row] < 0.2 * gains[row] - slack:
                radii[row] = length / 2
            values[row] = value
            for i in range(size):
                point[i], gradients[row, i] = trials[row, i], found[1][k, i]
                for j in range(size):
                    hessians[row, i, j] = found[2][k, i, j]
        elif first:
            status[row] = STALLED if np.isfinite(value) else INFEASIBLE
            values[row] = value if np.isfinite(value) else -np.inf
            continue
        else:
            radii[row] = length / 4
        gradient, hessian = gradients[row], hessians[row]
        damped = _step_in_box(point, gradient, hessian, radii[row], box, free, factor, step)
        gain = 0.0
        for i in range(size):
            trials[row, i] = min(max(point[i] + step[i], box[0, i]), box[1, i])
            gain += gradient[i] * step[i]
            for j in range(size):
                gain += 0.5 * step[i] * hessian[i, j] * step[j]
        gains[row] = gain
        if gain >= tolerance or _meets_bound(point, trials[row], box):
            flat_steps[row] = 0
        elif _length(step) >= _SHORT_STEP:
            flat_steps[row] += 1
            if flat_steps[row] > _FLAT_STEPS:
                status[row] = FLAT
        elif damped:
            status[row] = FLAT if radii[row] >= _SHORT_STEP else STALLED
        else:
            status[row] = CONVERGED
            for i in range(size):
                point[i] = trials[row, i]
    return active[status[active] == CLIMBING]


@_kernel
def _step_in_box(
    point: FloatArray,
    gradient: FloatArray,
    hessian: FloatArray,
    radius: float,
    box: FloatArray,
    free: NDArray[np.bool_],
    factor: FloatArray,
    step: FloatArray,
) -> bool:
    """Fill in a step that holds coordinates on the bounds they press, and ends at any it meets."""
    size = len(point)
    for i in range(size):
        free[i] = point[i] != box[int(gradient[i] > 0), i]
    for _ in range(size + 1):
        damped = _trusted_step(gradient, hessian, radius, free, factor, step)
        share = 1.0
        for i in range(size):
            if step[i] != 0:
                room = (box[int(step[i] > 0), i] - point[i]) / step[i]
                free[i] = room > 0
                share = min(share, room)
        if share > 0:
            break
    if share < 1:
        for i in range(size):
            step[i] *= share * (1 + 1e-9)  # a little over, so that clipping lands on the bound
    return damped


@_kernel
def _trusted_step(
    gradient: FloatArray,
    hessian: FloatArray,
    radius: float,
    free: NDArray[np.bool_],
    factor: FloatArray,
    step: FloatArray,
) -> bool:
    """Fill in Newton's step, damped if it would not climb or is too long. Tell if it is damped."""
    if _solve(gradient, hessian, 0.0, free, factor, step) and _length(step) <= radius:
        return False
    enough = 2 * (_length(gradient) / radius + _length(hessian.ravel())) + 1e-300
    too_little = enough * 1e-16
    for _ in range(9):
        damping = np.sqrt(enough) * np.sqrt(too_little)
        if _solve(gradient, hessian, damping, free, factor, step) and _length(step) <= radius:
            enough = damping
        else:
            too_little = damping
    _solve(gradient, hessian, enough, free, factor, step)
    return True


@_kernel
def _solve(
    gradient: FloatArray,
    hessian: FloatArray,
    damping: float,
    free: NDArray[np.bool_],
    factor: FloatArray,
    step: FloatArray,
) -> bool:
    """Solve (damping − H) step = gradient in the free coordinates, if Cholesky's method can."""
    size = len(step)
    for i in range(size):
        for j in range(i + 1):
            total = -hessian[i, j] if free[i] and free[j] else 1.0 * (i == j)
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = total / factor[j, j]
            elif total + damping > 0:
                factor[i, i] = np.sqrt(total + damping)
            else:
                return False
        total = gradient[i] if free[i] else 0.0
        for k in range(i):
            total -= factor[i, k] * step[k]
        step[i] = total / factor[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            step[i] -= factor[k, i] * step[k]
        step[i] /= factor[i, i]
    return True


@_kernel
def _meets_bound(point: FloatArray, trial: FloatArray, box: FloatArray) -> bool:
    for i in range(len(point)):
        if trial[i] != point[i] and (trial[i] == box[0, i] or trial[i] == box[1, i]):
            return True
    return False


@_kernel
def _length(vector: FloatArray) -> float:
    total = 0.0
    for value in vector:
        total += value * value
    return np.sqrt(total)
