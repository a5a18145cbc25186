"""The compiled solver of the empirical likelihood dual (Owen 2001, §3.14).

Given scores z_i, it maximises Σ log t_i with t_i = 1 + λ'z_i. The weights are 1/(n t_i), and
−2 log R is twice the maximum. Scores are stored one equation a row, shape (d, n).

The objective is self-concordant, so Newton's method itself decides whether zero is inside the
convex hull of the scores: a Newton decrement below one proves that the maximum exists, and a
direction that lowers no t_i proves that it does not. Only a point within rounding error of a
face gets neither proof, and it counts as lying on that face.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray

_EPS = 2.0**-52
# Reordered sums let the loops vectorise. The other fast-math licences would lose inf and NaN.
_kernel = njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract"})


class Solution(NamedTuple):
    """−2 log R, the multiplier λ and the denominators t. Outside the hull only ∞ has meaning."""

    statistic: float
    multiplier: FloatArray
    denominators: FloatArray

    @property
    def weights(self) -> FloatArray | None:
        return None if self.statistic == math.inf else _weights(self.denominators)


class Span(NamedTuple):
    """The scores as `factor @ basis`, with orthonormal rows built from the rows `kept`."""

    basis: FloatArray
    factor: FloatArray
    kept: NDArray[np.int64]


def solve(scores: FloatArray, offsets: FloatArray | None = None) -> Solution:
    """Solve the dual. `offsets` are the sizes of what was subtracted to get each row."""
    scores, offsets = _prepared(scores, offsets)
    multiplier = np.zeros(len(scores))
    statistic, denominators = _solve(scores, offsets, multiplier)
    _check(statistic)
    return Solution(statistic, multiplier, denominators)


def span(scores: FloatArray, offsets: FloatArray | None = None) -> Span:
    """Orthonormalise the rows in order, leaving out those that depend on earlier ones."""
    return Span(*_span(*_prepared(scores, offsets)))


def radius(scores: FloatArray, slopes: FloatArray, threshold: float) -> float:
    """Find the r > 0 at which −2 log R of `scores − r·slopes` reaches the threshold.

    The slopes must be scaled so that the statistic starts as r². It is ∞ if no r does.
    """
    found = _radius(np.ascontiguousarray(scores), np.ascontiguousarray(slopes), float(threshold))
    _check(found)
    return found


def resampled(scores: FloatArray, draws: NDArray[np.int64], adjusted: bool) -> FloatArray:
    """−2 log R for each row of drawn observations, with the sign of its first mean score.

    It is NaN where the solver failed.
    """
    level = _adjustment(draws.shape[1]) if adjusted else 0.0
    return _resampled(*_prepared(scores, None), draws, level)


def adjust(scores: FloatArray) -> FloatArray:
    """Add the observation of Chen, Variyath and Abraham (2008), which puts zero in the hull."""
    level = _adjustment(scores.shape[-1])
    return np.concatenate([scores, -level * scores.mean(axis=-1, keepdims=True)], axis=-1)


def adjusted_ceiling(n: int) -> float:
    """The value that the adjusted statistic nears, far from the data, and never passes."""
    level = _adjustment(n)
    last = (n + 1) / (1 + level)
    return -2 * (n * math.log(last * level / n) + math.log(last))


def _adjustment(n: int) -> float:
    return max(1.0, math.log(n) / 2)


def _prepared(scores: FloatArray, offsets: FloatArray | None) -> tuple[FloatArray, FloatArray]:
    # One array type for each argument, or numba compiles everything again for the next.
    if not (scores.flags.c_contiguous and scores.flags.writeable and scores.dtype == np.float64):
        scores = np.array(scores, dtype=np.float64, order="C")
    return scores, np.zeros(len(scores)) if offsets is None else np.array(offsets, np.float64)


def _check(number: float) -> None:
    if math.isnan(number):
        raise RuntimeError(
            "the empirical likelihood solver did not converge; the data must be finite and "
            "below 1e290 in size"
        )


@_kernel
def _dot(a: FloatArray, b: FloatArray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@_kernel
def _add(into: FloatArray, times: float, row: FloatArray) -> None:
    for i in range(len(into)):
        into[i] += times * row[i]


@_kernel
def _assign(into: FloatArray, times: float, row: FloatArray) -> None:
    for i in range(len(into)):
        into[i] = times * row[i]


@_kernel
def _weights(t: FloatArray) -> FloatArray:
    weights, total = np.empty(len(t)), 0.0
    for i in range(len(t)):
        weights[i] = 1 / t[i]
        total += weights[i]
    for i in range(len(t)):
        weights[i] /= total
    return weights


@_kernel
def _scaled(scores: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Bring each row near one by a power of two, which changes no digit."""
    d, n = scores.shape
    rows, scales = np.empty((d, n)), np.empty(d)
    for j in range(d):
        size = 0.0
        for i in range(n):
            size += abs(scores[j, i])
        scales[j] = math.ldexp(1.0, min(-math.frexp(size / n)[1], 1000))
        _assign(rows[j], scales[j], scores[j])
    return rows, scales


@_kernel
def _orthonormalize(
    rows: FloatArray, offsets: FloatArray, scales: FloatArray
) -> tuple[FloatArray, NDArray[np.int64]]:
    """Gram–Schmidt in place. A row is dependent if no more is left of it than its rounding."""
    d, n = rows.shape
    factor, kept, blur = np.zeros((d, d)), np.empty(d, np.int64), np.empty(d)
    rank = 0
    for j in range(d):
        row = rows[j]
        length = left = math.sqrt(_dot(row, row))
        for _ in range(2 if rank else 0):
            for k in range(rank):
                along = _dot(rows[k], row)
                factor[j, k] += along
                _add(row, -along, rows[k])
            left = math.sqrt(_dot(row, row))
            if left > 0.1 * length:
                break
        noise = (_EPS * (16 * length + 4 * math.sqrt(n) * abs(offsets[j]) * scales[j])) ** 2
        for k in range(rank):
            noise += (factor[j, k] * blur[k]) ** 2
        if left > min(math.sqrt(noise), 1e-3 * length):
            _assign(rows[rank], 1 / left, row)
            factor[j, rank], kept[rank], blur[rank] = left, j, math.sqrt(noise) / left
            rank += 1
    return factor, kept[:rank]


@_kernel
def _span(
    scores: FloatArray, offsets: FloatArray
) -> tuple[FloatArray, FloatArray, NDArray[np.int64]]:
    rows, scales = _scaled(scores)
    square, kept = _orthonormalize(rows, offsets, scales)
    factor = np.empty((len(scores), len(kept)))
    for j in range(len(scores)):
        _assign(factor[j], 1 / scales[j], square[j])
    return rows[: len(kept)], factor, kept


@_kernel
def _solve(
    scores: FloatArray, offsets: FloatArray, multiplier: FloatArray
) -> tuple[float, FloatArray]:
    """Return −2 log R (NaN on failure) and t. `multiplier` holds a start, and then the answer."""
    d, n = scores.shape
    t = np.empty(n)
    one_sided = False
    for j in range(d):
        above = below = usable = 0
        for i in range(n):
            above += scores[j, i] > 0
            below += scores[j, i] < 0
            usable += abs(scores[j, i]) < 1e295
        if usable < n:
            return math.nan, t
        one_sided |= (above == 0) != (below == 0)
    if one_sided:
        return math.inf, t
    work, scales = _scaled(scores)
    kept = _orthonormalize(work, offsets, scales)[1]
    rank = len(kept)
    # Iterate on the rows as given: rotating them would blur a face that they hold exactly.
    rows, lam = np.empty((rank, n)), np.empty(rank)
    for k in range(rank):
        _assign(rows[k], scales[kept[k]], scores[kept[k]])
        lam[k] = multiplier[kept[k]] / scales[kept[k]]
    statistic = _newton(rows, lam, t, work)
    for j in range(d):
        multiplier[j] = 0.0
    if statistic < math.inf:
        for k in range(rank):
            multiplier[kept[k]] = lam[k] * scales[kept[k]]
    return statistic, t


@_kernel
def _resampled(
    scores: FloatArray, offsets: FloatArray, draws: NDArray[np.int64], level: float
) -> FloatArray:
    d, (count, n) = len(scores), draws.shape
    drawn, signed = np.empty((d, n + 1 if level else n)), np.empty(count)
    for m in range(count):
        total = 0.0
        for j in range(d - 1, -1, -1):  # ends on the first row, whose total gives the sign
            total = 0.0
            for i in range(n):
                drawn[j, i] = scores[j, draws[m, i]]
                total += drawn[j, i]
            if level:
                drawn[j, n] = -level * total / n
        signed[m] = math.copysign(_solve(drawn, offsets, np.zeros(d))[0], total)
    return signed


@_kernel
def _newton(rows: FloatArray, lam: FloatArray, t: FloatArray, work: FloatArray) -> float:
    d, n = rows.shape
    change, step, triangle = np.empty(n), np.empty(d), np.empty((d, d))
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
            return max(2 * _sum_of_logs(t), 0.0)
        decrement = _direction(rows, t, work, triangle, step, change)
        if not decrement < math.inf:
            return math.inf
        length = 1.0 if decrement < 0.1 else _step_length(change)
        if length == math.inf:
            return math.inf
        _add(lam, length, step)
        done = decrement < min(1e-12 + rounding, 0.1)
    return math.nan


@_kernel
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


@_kernel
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


@_kernel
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


@_kernel
def _sum_of_logs(t: FloatArray) -> float:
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
    return total


@_kernel
def _radius(scores: FloatArray, slopes: FloatArray, threshold: float) -> float:
    """Newton's method on the root of the statistic, which is nearly linear in r."""
    d, n = scores.shape
    moved, offsets, multiplier = np.empty((d, n)), np.zeros(d), np.zeros(d)
    goal = math.sqrt(threshold)
    low, high, r = 0.0, math.inf, min(goal, 10.0)
    if goal < 1e-6:
        return goal
    for _ in range(300):
        for j in range(d):
            for i in range(n):
                moved[j, i] = scores[j, i] - r * slopes[j, i]
        statistic, t = _solve(moved, offsets, multiplier)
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
