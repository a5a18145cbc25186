"""The compiled loops of `solver`, which defines the scores z, the multiplier λ and t.

The objective is self-concordant, so Newton's method itself decides whether zero is inside the
convex hull of the scores: a Newton decrement below one proves that the maximum exists, and a
direction that lowers no t_i proves that it does not. Only a point within rounding error of a
face gets neither proof, and it counts as lying on that face.

A single equation is the commonest case, and needs no linear algebra. It has a solver of its own,
which takes the same steps and compiles sooner.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.core.kernels import helper, kernel

_EPS = 2.0**-52
# Reordered sums let the loops vectorise. The other fast-math licences would lose inf and NaN.
_kernel, _helper = kernel("reassoc", "contract"), helper("reassoc", "contract")


def allocate(d: int, n: int, offsets: FloatArray | None = None) -> tuple[Any, ...]:
    """Return the working arrays of `solve_one`, or else those of `solve_several`.

    numba knows a tuple's length, so a kernel that branches on it compiles only one solver.
    """
    if d == 1:
        return (np.empty((2, n)),)
    sizes = np.zeros(d) if offsets is None else np.array(offsets, np.float64)
    long, square, short = np.empty((2 * d + 1, n)), np.empty((d, d)), np.empty((3, d))
    return long, square, short, np.empty(d, np.int64), sizes


@_helper
def _dot(a: FloatArray, b: FloatArray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@_helper
def _add(into: FloatArray, times: float, row: FloatArray) -> None:
    """Add ``times * row`` to `into`."""
    for i in range(len(into)):
        into[i] += times * row[i]


@_helper
def _assign(into: FloatArray, times: float, row: FloatArray) -> None:
    """Set `into` to ``times * row``."""
    for i in range(len(into)):
        into[i] = times * row[i]


@_kernel
def fill_weights(t: FloatArray, weights: FloatArray) -> None:
    """Fill the weights, which are proportional to 1/t."""
    total = 0.0
    for i in range(len(t)):
        weights[i] = 1 / t[i]
        total += weights[i]
    for i in range(len(t)):
        weights[i] /= total


@_helper
def _scale(row: FloatArray, scaled: FloatArray) -> float:
    """Fill `scaled` with the row times a power of two that brings it near 1. Return the factor."""
    size = 0.0
    for i in range(len(row)):
        size += abs(row[i])
    scale = math.ldexp(1.0, min(-math.frexp(size / len(row))[1], 1000))
    _assign(scaled, scale, row)
    return scale


@_helper
def _screen(row: FloatArray) -> float:
    """Return NaN if a row is unusable, ∞ if it lies on one side of zero, and otherwise 0."""
    above = below = usable = 0
    for i in range(len(row)):
        above += row[i] > 0
        below += row[i] < 0
        usable += abs(row[i]) < 1e295
    if usable < len(row):
        return math.nan
    return math.inf if (above == 0) != (below == 0) else 0.0


@_kernel
def normalize(row: FloatArray, unit: FloatArray) -> float:
    """Fill `unit` with the row scaled to length one, and return the row's length."""
    scale = _scale(row, unit)
    length = math.sqrt(_dot(unit, unit))
    _assign(unit, 1 / length, unit)
    return length / scale


@_kernel
def span(
    scores: FloatArray,
    offsets: FloatArray,
    basis: FloatArray,
    factor: FloatArray,
    kept: NDArray[np.int64],
    short: FloatArray,
) -> int:
    """Fill a `solver.Span` by Gram–Schmidt, and return its rank. `short[0]` gets the rows' scales.

    A row is dependent if no more is left of it than its rounding.
    """
    d, n = scores.shape
    scales, blur, rank = short[0], short[1], 0
    for j in range(d):
        row = basis[j]
        scales[j] = _scale(scores[j], row)
        for k in range(d):
            factor[j, k] = 0.0
        length = left = math.sqrt(_dot(row, row))
        for _ in range(2 if rank else 0):
            for k in range(rank):
                along = _dot(basis[k], row)
                factor[j, k] += along
                _add(row, -along, basis[k])
            left = math.sqrt(_dot(row, row))
            if left > 0.1 * length:
                break
        noise = (_EPS * (16 * length + 4 * math.sqrt(n) * abs(offsets[j]) * scales[j])) ** 2
        for k in range(rank):
            noise += (factor[j, k] * blur[k]) ** 2
        if left > min(math.sqrt(noise), 1e-3 * length):
            _assign(basis[rank], 1 / left, row)
            factor[j, rank], kept[rank], blur[rank] = left, j, math.sqrt(noise) / left
            rank += 1
        for k in range(rank):
            factor[j, k] /= scales[j]
    return rank


@_kernel
def solve_one(scores: FloatArray, multiplier: FloatArray, t: FloatArray, space: Any) -> float:
    """Do what `solve_several` does, for one row of scores."""
    screened = _screen(scores[0])
    if screened != 0:
        return screened
    row, change = space[0][0], space[0][1]
    scale = _scale(scores[0], row)
    lam, multiplier[0], done = multiplier[0] / scale, 0.0, False
    for iteration in range(300):
        lost, rounding = 0, 0.0
        for i in range(len(t)):
            t[i] = 1 + lam * row[i]
            lost += (t[i] <= 0) | (t[i] > 1e140)
        if abs(lam) > 1e3:
            for i in range(len(t)):
                error = 8 * _EPS * abs(lam * row[i]) / t[i]
                if error > 0.25:
                    lost += 1
                    break
                rounding += error * error
        if lost:
            if iteration > 0:
                return math.inf
            lam = 0.0  # the start was useless
            continue
        if done:
            multiplier[0] = lam * scale
            return _statistic(t)
        for i in range(len(t)):
            change[i] = row[i] / t[i]
        square = along = 0.0
        for i in range(len(t)):
            square += change[i] * change[i]
            along += change[i]
        if square == 0 and iteration == 0:  # every score is zero
            return 0.0
        step = along / square
        decrement, length = along * step, 1.0
        if not decrement < math.inf:
            return math.inf
        if decrement >= 0.1:
            _assign(change, step, change)
            length = _step_length(change)
            if length == math.inf:
                return math.inf
        lam += length * step
        done = decrement < min(1e-12 + rounding, 0.1)
    return math.nan


@_kernel
def solve_several(scores: FloatArray, multiplier: FloatArray, t: FloatArray, space: Any) -> float:
    """Fill t and return −2 log R, or NaN. `multiplier` holds a start, and then the answer."""
    d, screened = len(scores), 0.0
    for j in range(d):
        screened += _screen(scores[j])
    if screened != 0:
        return screened
    long, square, short, kept, offsets = space
    work, change, scales, step = long[d : 2 * d], long[2 * d], short[0], short[2]
    rank = span(scores, offsets, work, square, kept, short)
    # Iterate on the rows as given: rotating them would blur a face that they hold exactly.
    rows, lam = long[:rank], short[1, :rank]
    for k in range(rank):
        _assign(rows[k], scales[kept[k]], scores[kept[k]])
        lam[k] = multiplier[kept[k]] / scales[kept[k]]
    statistic = _newton(rows, lam, t, work, square, step, change)
    for j in range(d):
        multiplier[j] = 0.0
    if statistic < math.inf:
        for k in range(rank):
            multiplier[kept[k]] = lam[k] * scales[kept[k]]
    return statistic


@_kernel
def resample(
    scores: FloatArray,
    draws: NDArray[np.int64],
    level: float,
    signed: FloatArray,
    drawn: FloatArray,
    multiplier: FloatArray,
    t: FloatArray,
    space: Any,
) -> None:
    """Fill `signed` as `solver.resampled` says. The arguments after it are working space."""
    d, (count, n) = len(scores), draws.shape
    for m in range(count):
        total = 0.0
        for j in range(d - 1, -1, -1):  # ends on the first row, whose total gives the sign
            total = multiplier[j] = 0.0
            for i in range(n):
                drawn[j, i] = scores[j, draws[m, i]]
                total += drawn[j, i]
            if level:
                drawn[j, n] = -level * total / n
        if len(space) == 1:
            statistic = solve_one(drawn, multiplier, t, space)
        else:
            statistic = solve_several(drawn, multiplier, t, space)
        signed[m] = math.copysign(statistic, total)


@_helper
def _newton(
    rows: FloatArray,
    lam: FloatArray,
    t: FloatArray,
    work: FloatArray,
    triangle: FloatArray,
    step: FloatArray,
    change: FloatArray,
) -> float:
    """Maximize Σ log t_i over `lam` by Newton's method. Return −2 log R, or NaN on failure."""
    d = len(rows)
    done = False
    for iteration in range(300):
        rounding = _denominators(rows, lam, t)
        if rounding == math.inf:
            if iteration > 0:
                return math.inf
            for j in range(d):  # the start was useless
                lam[j] = 0.0
            continue
        if done:
            return _statistic(t)
        decrement = _direction(rows, t, work, triangle, step, change)
        if not decrement < math.inf:
            return math.inf
        length = 1.0 if decrement < 0.1 else _step_length(change)
        if length == math.inf:
            return math.inf
        _add(lam, length, step)
        done = decrement < min(1e-12 + rounding, 0.1)
    return math.nan


@_helper
def _denominators(rows: FloatArray, lam: FloatArray, t: FloatArray) -> float:
    """Fill t. Return its summed squared relative rounding error, or ∞ if a t_i is all error."""
    d, n = rows.shape
    size = 0.0
    for i in range(n):
        t[i] = 1.0
    for j in range(d):
        _add(t, lam[j], rows[j])
        size += abs(lam[j])
    lost = 0
    for i in range(n):
        lost += (t[i] <= 0) | (t[i] > 1e140)
    if lost:
        return math.inf
    total = 0.0
    if size > 1e3:
        for i in range(n):
            terms = 0.0
            for j in range(d):
                terms += abs(lam[j] * rows[j, i])
            error = 8 * _EPS * terms / t[i]
            if error > 0.25:
                return math.inf
            total += error * error
    return total


@_helper
def _direction(
    rows: FloatArray,
    t: FloatArray,
    work: FloatArray,
    triangle: FloatArray,
    step: FloatArray,
    change: FloatArray,
) -> float:
    """Fill the Newton step and the relative change of t. Return the squared decrement.

    The step regresses a vector of ones on z/t. Gram–Schmidt does that without forming the
    Hessian, whose condition number would halve the digits that are left near a face.
    """
    d, n = rows.shape
    decrement = 0.0
    for i in range(n):
        change[i] = 0.0
    for j in range(d):
        row = work[j]
        for i in range(n):
            row[i] = rows[j, i] / t[i]
        for k in range(j):
            triangle[k, j] = _dot(work[k], row) / triangle[k, k]
            _add(row, -triangle[k, j], work[k])
        square = along = 0.0
        for i in range(n):
            square += row[i] * row[i]
            along += row[i] * (1 - change[i])
        triangle[j, j], step[j] = square, along / square
        decrement += along * step[j]
        _add(change, step[j], row)
    for j in range(d - 1, -1, -1):
        for k in range(j + 1, d):
            step[j] -= triangle[j, k] * step[k]
    return decrement


@_helper
def _step_length(change: FloatArray) -> float:
    """Roughly maximise Σ log(1 + length·change), which is unbounded if nothing falls."""
    n = len(change)
    fall = 0.0
    for i in range(n):
        fall = max(fall, -change[i])
    if fall == 0:
        return math.inf
    low, high = 0.0, (1 - 1 / n) / fall
    length = min(1.0, 0.8 * high)
    for _ in range(8):
        slope = curvature = 0.0
        for i in range(n):
            ratio = change[i] / (1 + length * change[i])
            slope += ratio
            curvature += ratio * ratio
        if slope * slope < 0.02 * curvature:
            return length
        if slope > 0:
            low = length
        else:
            high = length
        length += slope / curvature
        if not low < length < high:
            length = (low + high) / 2
    return low if low > 0 else length


@_helper
def _statistic(t: FloatArray) -> float:
    """Return −2 log R = 2 Σ log t_i."""
    # A logarithm costs as much as a Newton step, so take one for each block's product.
    total = 0.0
    for start in range(0, len(t), 16):
        block = t[start : start + 16]
        product = 1.0
        for i in range(len(block)):
            product *= block[i]
        if product < 1e300:
            total += math.log(product)
        else:
            for i in range(len(block)):
                total += math.log(block[i])
    return max(2 * total, 0.0)


@_kernel
def radius(
    scores: FloatArray,
    slopes: FloatArray,
    threshold: float,
    moved: FloatArray,
    multiplier: FloatArray,
    t: FloatArray,
    space: Any,
) -> float:
    """Do what `solver.radius` says, by Newton's method on √(−2 log R), nearly linear in r."""
    d, n = scores.shape
    goal = math.sqrt(threshold)
    low, high, r = 0.0, math.inf, min(goal, 10.0)
    if goal < 1e-6:
        return goal
    for _ in range(300):
        for j in range(d):
            for i in range(n):
                moved[j, i] = scores[j, i] - r * slopes[j, i]
        if len(space) == 1:
            statistic = solve_one(moved, multiplier, t, space)
        else:
            statistic = solve_several(moved, multiplier, t, space)
        if math.isnan(statistic):
            return math.nan
        root = math.sqrt(statistic)
        if root < goal:
            low = r
        else:
            high = r
        proposal = math.inf
        if statistic < math.inf:
            half_slope = 0.0
            for j in range(d):
                along = 0.0
                for i in range(n):
                    along += slopes[j, i] / t[i]
                half_slope -= multiplier[j] * along
            proposal = r + (goal - root) * root / half_slope
            if abs(goal - root) < 1e-6 and abs(proposal - r) < 1e-5 * r:
                return proposal
        if low > 1e10:
            return math.inf
        if high - low <= 4 * _EPS * low:
            return low
        if high == math.inf:
            r = proposal if low < proposal < 3 * low else 3 * low
        else:
            r = proposal if low < proposal < high else (low + high) / 2
    return math.nan
