"""One iteration of Newton's method in a trust region, compiled, for each of many maximizations.

Each maximization has a *frame*: a matrix whose columns are moves of about one standard error, and
nearly uncorrelated. Derivatives, steps and the trust radius are all taken in the frame, which is
updated from the curvature at every point. So neither the units nor the correlations of the
parameters matter. A step stays within a box, and within the tangent plane of any constraint.

With a constraint this is sequential quadratic programming, which returns to it after each step.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.core.kernels import helper, kernel

# How a maximization ended.
UNFINISHED = 0  # it ran out of iterations
CONVERGED = 1  # at a maximum, which may be on a bound
FLAT = 2  # long steps gain nothing: a ridge, or a supremum at infinity
STALLED = 3  # no step helps, although the slope is not zero: a kink or a wall
INFEASIBLE = 4  # the objective is not finite at the start

EPS = 2.0**-52
# A frame moves no coordinate by more than this many times its size, so that differences stay local
# on a plateau, where the standard error is vast.
LONGEST = 4.0
# A column that changes by more than this factor had its derivatives taken at the wrong scale.
_RESCALED = 30.0
_MOST_REPEATS = 12
_NO_CURVATURE, _ROUNDING = 1e-3, 1e-6


class State(NamedTuple):
    """A row for each maximization. Vectors and matrices are in its frame, but for the points."""

    points: FloatArray
    values: FloatArray
    frames: FloatArray
    gradients: FloatArray
    curvatures: FloatArray  # minus the Hessian of the Lagrangian
    normals: FloatArray  # the constraint's gradient
    multipliers: FloatArray
    trials: FloatArray  # the points to evaluate next
    steps: FloatArray
    restoring: FloatArray  # the move of a trial point that raises the constraint by one
    radii: FloatArray
    gains: FloatArray  # what each step should gain; NaN where the trial is the point itself
    noise: FloatArray  # the rounding error of the value
    repeats: NDArray[np.int64]
    status: NDArray[np.int64]


@kernel()
def advance(
    active: NDArray[np.intp],
    found: tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray],
    state: State,
    box: FloatArray,
    tolerance: float,
    by_differences: bool,
    work: FloatArray,
) -> None:
    """Judge each active row's trial point, and choose its next or set its status.

    `found` has the values, gradients and Hessians at the trial points, and the constraint's
    gradients and Hessians. What is not known is empty. With no Hessians the curvature is updated by
    BFGS. `box` has the lows, the highs and the typical sizes of the coordinates.
    """
    values, gradients, hessians, normals, bends = found
    size = state.points.shape[1]
    for k in range(len(active)):
        row = active[k]
        point, frame, step = state.points[row], state.frames[row], state.steps[row]
        gradient, curvature, normal = (
            state.gradients[row],
            state.curvatures[row],
            state.normals[row],
        )
        expected, gained = state.gains[row], values[k] - state.values[row]
        is_repeat, length = math.isnan(expected), math.sqrt(_dot(step, step))
        if is_repeat and not math.isfinite(values[k]):
            state.values[row], state.status[row] = values[k], INFEASIBLE
            continue
        if not is_repeat and not (math.isfinite(values[k]) and gained >= 0):
            if expected < _ROUNDING and -gained < _ROUNDING and 2 * length < state.radii[row]:
                # A whole step that gains so little is lost in the function's own rounding.
                state.status[row] = CONVERGED
                continue
            state.radii[row] = length / 4
        else:
            if gained > 0.6 * expected:
                state.radii[row] = max(state.radii[row], 2.5 * length)
            elif gained < 0.2 * expected and expected > state.noise[row]:
                state.radii[row] = length / 2
            state.values[row] = values[k]
            total = 0.0
            for i in range(size):
                point[i] = state.trials[row, i]
                total += gradients[k, i] + (normals[k, i] if len(normals) else 0.0)
                for j in range(size if len(hessians) else 0):
                    total += hessians[k, i, j] + (bends[k, i, j] if len(bends) else 0.0)
            if math.isfinite(total):
                change = work[0, 0]
                for i in range(size):
                    change[i], work[0, 1, i] = gradient[i], normal[i]
                    gradient[i] = gradients[k, i]
                    normal[i] = normals[k, i] if len(normals) else 0.0
                across, multiplier = work[0, 2], 0.0
                if len(normals):
                    _across(point, frame, normal, box, across, work[1])
                    square = _dot(across, normal)
                    multiplier = _dot(across, gradient) / square if square > 0 else 0.0
                state.multipliers[row] = multiplier
                for i in range(size):
                    change[i] -= gradient[i] + multiplier * (work[0, 1, i] - normal[i])
                    for j in range(size if len(hessians) else 0):
                        bend = multiplier * bends[k, i, j] if len(bends) else 0.0
                        curvature[i, j] = bend - hessians[k, i, j]
                if not (len(hessians) or is_repeat):
                    _update_bfgs(curvature, step, change, work[0, 1])
                factor = _reframe(point, frame, gradient, curvature, normal, box[2])
                again = factor > _RESCALED and len(hessians) > 0
            else:  # the differences have met a wall
                for i in range(size):
                    for j in range(size):
                        frame[i, j] /= _RESCALED
                state.repeats[row] += 2
                again = True
            state.noise[row] = _noise(point, frame, values[k])
            if again:
                state.gains[row] = math.nan
                state.repeats[row] += 1
                if state.repeats[row] > _MOST_REPEATS:
                    state.status[row] = STALLED
                continue
            state.repeats[row] = max(state.repeats[row] - 1, 0)

        trial, radius = state.trials[row], state.radii[row]
        # Less curvature than this is rounding, which must not send a step along a level ridge.
        floor = min(100 * math.sqrt(state.noise[row]), 5e-4) if by_differences else 1e-11
        damped, least, share = _step_in_box(
            point, frame, gradient, curvature, normal, radius, floor, box, step, trial, work
        )
        gain = _dot(gradient, step)
        for i in range(size):
            gain -= step[i] * _dot(curvature[i], step) / 2
        state.gains[row] = gain
        if len(normals):
            across = work[0, 2]
            _across(trial, frame, normal, box, across, work[1])
            square = _dot(across, normal)
            for i in range(size):
                is_free = box[0, i] < trial[i] < box[1, i] or point[i] == trial[i]
                move = _dot(frame[i], across) / square if square > 0 and is_free else 0.0
                state.restoring[row, i] = move
        if share < 1 and radius > 1e-6 and tolerance < math.inf:
            continue  # however little it gains, it ends on a bound
        if not gain >= max(tolerance, state.noise[row]):
            if damped and radius < 0.05:
                state.status[row] = STALLED
            else:
                state.status[row] = FLAT if damped or least < _NO_CURVATURE else CONVERGED


@helper()
def _dot(first: FloatArray, second: FloatArray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@helper()
def _are_parallel(first: FloatArray, second: FloatArray) -> bool:
    """Tell whether two gradients agree in direction, as far as differences beside a bound can."""
    return _dot(first, second) ** 2 > (1 - 1e-4) * _dot(first, first) * _dot(second, second)


@helper()
def _noise(point: FloatArray, frame: FloatArray, value: float) -> float:
    """Return the rounding error of the objective, including that from rounding the point."""
    worst = 0.0
    for k in range(len(point)):
        relative = 0.0
        for i in range(len(point)):
            relative = max(relative, abs(frame[i, k]) / (abs(point[i]) + 1e-300))
        worst = max(worst, 1 / relative)
    return EPS * (10 + abs(value) + worst)


@helper()
def _orthonormalize(vector: FloatArray, basis: FloatArray, count: int) -> bool:
    """Gram–Schmidt: orthonormalize `vector` into ``basis[count]``. False if it is dependent."""
    new, before = basis[count], _dot(vector, vector)
    for i in range(len(vector)):
        new[i] = vector[i]
    for k in range(count):
        along = _dot(new, basis[k])
        for i in range(len(vector)):
            new[i] -= along * basis[k, i]
    left = _dot(new, new)
    if not left > 1e-20 * before:
        return False
    for i in range(len(vector)):
        new[i] /= math.sqrt(left)
    return True


@helper()
def _across(
    point: FloatArray,
    frame: FloatArray,
    normal: FloatArray,
    box: FloatArray,
    across: FloatArray,
    basis: FloatArray,
) -> None:
    """Set `across` to the normal, projected so as not to move coordinates that are on bounds."""
    count = 0
    for i in range(len(point)):
        across[i] = normal[i]
    for j in range(len(point)):
        if box[0, j] < point[j] < box[1, j] or not _orthonormalize(frame[j], basis, count):
            continue
        along = _dot(across, basis[count])
        if not _are_parallel(across, basis[count]):
            for i in range(len(point)):
                across[i] -= along * basis[count, i]
            count += 1


@helper()
def _update_bfgs(
    curvature: FloatArray, step: FloatArray, change: FloatArray, image: FloatArray
) -> None:
    """Update `curvature` by BFGS with Powell's damping. `change` is the gradient's decrease."""
    for i in range(len(step)):
        image[i] = _dot(curvature[i], step)
    assumed, seen = _dot(step, image), _dot(step, change)
    if not assumed > 1e-14:
        return
    if seen < 0.2 * assumed:
        weight = 0.8 * assumed / (assumed - seen)
        for i in range(len(step)):
            change[i] = weight * change[i] + (1 - weight) * image[i]
        seen = 0.2 * assumed
    for i in range(len(step)):
        for j in range(len(step)):
            curvature[i, j] += change[i] * change[j] / seen - image[i] * image[j] / assumed


@helper()
def _reframe(
    point: FloatArray,
    frame: FloatArray,
    gradient: FloatArray,
    curvature: FloatArray,
    normal: FloatArray,
    sizes: FloatArray,
) -> float:
    """Rotate and rescale the frame in place, to a curvature near ±1. Return the largest factor."""
    size = len(point)
    for _ in range(3):  # Jacobi's rotations, but only of the pairs that are much correlated
        turned = False
        for a in range(size):
            for b in range(a):
                mixed, first, second = curvature[a, b], curvature[a, a], curvature[b, b]
                if mixed * mixed <= 0.16 * abs(first * second) + 1e-12:
                    continue
                half = (second - first) / (2 * mixed)
                tan = math.copysign(1, half) / (abs(half) + math.sqrt(half * half + 1))
                cos = 1 / math.sqrt(tan * tan + 1)
                _rotate(gradient, a, b, cos, tan * cos)
                _rotate(normal, a, b, cos, tan * cos)
                for i in range(size):
                    _rotate(frame[i], a, b, cos, tan * cos)
                    _rotate(curvature[i], a, b, cos, tan * cos)
                for i in range(size):
                    one, other = curvature[a, i], curvature[b, i]
                    curvature[a, i] = cos * (one - tan * other)
                    curvature[b, i] = cos * (tan * one + other)
                turned = True
        if not turned:
            break
    largest = 1.0
    for k in range(size):
        shrink = max(math.sqrt(abs(curvature[k, k])), 0.5 / _RESCALED)
        for i in range(size):
            shrink = max(shrink, abs(frame[i, k]) / (LONGEST * max(abs(point[i]), sizes[i])))
        stretch = 1 / shrink
        largest = max(largest, shrink, stretch)
        gradient[k] *= stretch
        normal[k] *= stretch
        for i in range(size):
            frame[i, k] *= stretch
            curvature[i, k] *= stretch
            curvature[k, i] *= stretch
    return largest


@helper()
def _rotate(vector: FloatArray, a: int, b: int, cos: float, sin: float) -> None:
    vector[a], vector[b] = cos * vector[a] - sin * vector[b], sin * vector[a] + cos * vector[b]


@helper()
def _step_in_box(
    point: FloatArray,
    frame: FloatArray,
    gradient: FloatArray,
    curvature: FloatArray,
    normal: FloatArray,
    radius: float,
    floor: float,
    box: FloatArray,
    step: FloatArray,
    trial: FloatArray,
    work: FloatArray,
) -> tuple[bool, float, float]:
    """Fill in `step` and its end, `trial`, by an active set method. It stops at any bound it meets.

    Return whether the step is damped, the least Cholesky pivot of the curvature, and the share of
    the step that the box allows.
    """
    size = len(point)
    basis, matrix, factor = work[1], work[2], work[3]
    vector, image, held, tested = work[0, 0], work[0, 1], work[0, 2], work[0, 3]
    for i in range(size):
        held[i] = tested[i] = 0.0
    damped, least = False, 1.0
    for _ in range(3 * size + 1):
        for i in range(size):
            vector[i] = gradient[i]
            for j in range(size):
                matrix[i, j] = curvature[i, j] + floor * (i == j)
        # Each direction that is held gets no slope, and a curvature of one.
        count = 0
        for j in range(-1, size):
            if j >= 0 and not held[j]:
                continue
            if j >= 0 and _are_parallel(frame[j], normal):  # the constraint is this very bound
                continue
            if not _orthonormalize(frame[j] if j >= 0 else normal, basis, count):
                continue
            unit, count = basis[count], count + 1
            for i in range(size):
                image[i] = _dot(matrix[i], unit)
            along, bend = _dot(vector, unit), _dot(image, unit)
            for i in range(size):
                vector[i] -= along * unit[i]
                for m in range(size):
                    matrix[i, m] += ((bend + 1) * unit[i] - image[i]) * unit[m] - unit[i] * image[m]
        for k in range(size):
            # At a saddle the slope shows no way on, so one is lent that leads into the box.
            if matrix[k, k] < -0.05 and abs(vector[k]) < 0.01:
                vector[k] = math.copysign(0.01, vector[k])
                for j in range(size):
                    if not (held[j] or box[0, j] < point[j] < box[1, j]):
                        vector[k] = math.copysign(
                            0.01, frame[j, k] * (1 - 2 * (point[j] > box[0, j]))
                        )
                for m in range(count):
                    along = _dot(vector, basis[m])
                    for i in range(size):
                        vector[i] -= along * basis[m, i]
        damped, least = _trusted_step(vector, matrix, radius, factor, step)
        leaving, worst, length, holding = -1, 1e-9, math.sqrt(_dot(step, step)), 0.0
        for j in range(size):
            holding += held[j]
            if held[j] or box[0, j] < point[j] < box[1, j]:
                continue
            move = _dot(frame[j], step)
            if point[j] == box[int(move > 0), j]:
                cosine = abs(move) / (math.sqrt(_dot(frame[j], frame[j])) * length)
                if cosine > worst:
                    leaving, worst = j, cosine
        if leaving >= 0:
            held[leaving] = 1.0
            continue
        # A bound may have been held only because of another, so each is released once.
        for j in range(size if holding > 1 else 0):
            if held[j] and not tested[j]:
                held[j], tested[j], leaving = 0.0, 1.0, j
                break
        if leaving < 0:
            break
    share, met = 1.0, -1
    for j in range(size):
        move = 0.0 if held[j] else _dot(frame[j], step)
        room = box[int(move > 0), j] - point[j]
        image[j] = move if room else 0.0
        if image[j] and room / move < share:
            share, met = room / move, j
    for j in range(size):
        step[j] *= share
        trial[j] = min(max(point[j] + share * image[j], box[0, j]), box[1, j])
    if met >= 0:
        trial[met] = box[int(image[met] > 0), met]
    return damped, least, share


@helper()
def _trusted_step(
    gradient: FloatArray, curvature: FloatArray, radius: float, factor: FloatArray, step: FloatArray
) -> tuple[bool, float]:
    """Fill in Newton's step, damped if it would not rise or is longer than `radius`.

    Return whether it is damped, and the least Cholesky pivot, which is 0 if it is.
    """
    least = _solve(gradient, curvature, 0.0, factor, step)
    if least > 0 and _dot(step, step) <= radius * radius:
        return False, least
    enough = 1e-300 + math.sqrt(_dot(gradient, gradient)) / radius
    for i in range(len(step)):
        enough += math.sqrt(_dot(curvature[i], curvature[i]))
    too_little, enough = 1e-16 * enough, 2 * enough
    for attempt in range(10):
        damping = math.sqrt(enough) * math.sqrt(too_little) if attempt < 9 else enough
        least = _solve(gradient, curvature, damping, factor, step)
        if least > 0 and _dot(step, step) <= radius * radius:
            enough = damping
        else:
            too_little = damping
    return True, 0.0


@helper()
def _solve(
    gradient: FloatArray,
    curvature: FloatArray,
    damping: float,
    factor: FloatArray,
    step: FloatArray,
) -> float:
    """Solve (curvature + damping) step = gradient by Cholesky's method. Return the least pivot.

    The factor's diagonal holds reciprocals, since divisions would take most of the time.
    """
    size, least = len(step), math.inf
    for i in range(size):
        for j in range(i + 1):
            total = curvature[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = total * factor[j, j]
            elif total + damping > 0:
                factor[i, i], least = 1 / math.sqrt(total + damping), min(least, total + damping)
            else:
                return 0.0
        total = gradient[i]
        for k in range(i):
            total -= factor[i, k] * step[k]
        step[i] = total * factor[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            step[i] -= factor[k, i] * step[k]
        step[i] *= factor[i, i]
    return least
