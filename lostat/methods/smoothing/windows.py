"""Compiled sums over the observations near each point, in memory linear in the sample size.

The sample is sorted on its first predictor, so a window is a slice. Gaussian weights are taken
relative to the largest, so they never all underflow; those below e⁻⁴⁰ of it are left out.
"""

import math
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray

GAUSSIAN, EPANECHNIKOV, TRICUBE, UNIFORM, NEIGHBORS = range(5)
CODES = {"gaussian": GAUSSIAN, "epanechnikov": EPANECHNIKOV, "tricube": TRICUBE, "uniform": UNIFORM}

# How far past the nearest observation a Gaussian window reaches, in squared bandwidths.
_REACH = 80.0
_FULL_REACH = 1400.0
_TIE = 1e-9
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))

# These flags let sums use vector instructions, and keep the meaning of NaN and infinity.
_compiled = njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract"})


@_compiled
def _rank(ordered: FloatArray, value: float) -> int:
    low, high = 0, ordered.size
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@_compiled
def _slice(ordered: FloatArray, center: float, radius: float) -> tuple[int, int]:
    radius = radius * (1 + 2 * _TIE) + 4e-16 * abs(center) + 1e-300
    return _rank(ordered, center - radius), _rank(ordered, center + radius)


@_compiled
def _squared_distances(
    x: FloatArray, point: FloatArray, widths: FloatArray, start: int, skip: int, out: FloatArray
) -> None:
    for i in range(out.size):
        out[i] = 0.0
    for j in range(len(x)):
        column, center, inverse = x[j, start:], point[j], 1 / widths[j]
        for i in range(out.size):
            out[i] += ((column[i] - center) * inverse) ** 2
    if 0 <= skip - start < out.size:
        out[skip - start] = np.inf


@_compiled
def _gaussian_weights(
    x: FloatArray, point: FloatArray, widths: FloatArray, reach: float, skip: int, out: FloatArray
) -> tuple[int, int, float]:
    # The neighbours in the sorted order bound the distance to the nearest observation.
    middle = _rank(x[0], point[0])
    nearest = np.inf
    around = 2 if len(x) == 1 else 32
    for i in range(max(middle - around, 0), min(middle + around, x.shape[1])):
        if i != skip:
            square = 0.0
            for j in range(len(x)):
                square += ((x[j, i] - point[j]) * (1 / widths[j])) ** 2
            nearest = min(nearest, square)
    if nearest == np.inf:
        return 0, 0, 0.0
    start, stop = _slice(x[0], point[0], widths[0] * math.sqrt(nearest + reach))
    weights = out[: stop - start]
    _squared_distances(x, point, widths, start, skip, weights)
    if len(x) > 1 and nearest > 4:
        for i in range(weights.size):
            nearest = min(nearest, weights[i])
    if reach > _REACH or nearest > 1e4:
        nearest = np.inf  # again, since far out the last bit of a square matters
        for i in range(weights.size):
            nearest = min(nearest, weights[i])
        for i in range(weights.size):
            weights[i] = math.exp(0.5 * (nearest - weights[i]))
    else:
        # exp(t) as the 64th power of a short series: unlike a call to exp, this vectorises.
        for i in range(weights.size):
            excess = weights[i] - nearest
            t = -min(excess, _REACH) / 128
            value = 0.0
            for coefficient in _EXP_SERIES:
                value = value * t + coefficient
            for _ in range(6):
                value *= value
            weights[i] = value if excess < _REACH else 0.0
    return start, stop, -0.5 * nearest


@_compiled
def _compact_weights(
    x: FloatArray, point: FloatArray, widths: FloatArray, code: int, skip: int, out: FloatArray
) -> tuple[int, int, float]:
    start, stop = _slice(x[0], point[0], widths[0])
    weights = out[: stop - start]
    for i in range(weights.size):
        weights[i] = 1.0
    for j in range(len(x)):
        column, center, width = x[j, start:], point[j], widths[j]
        for i in range(weights.size):
            u = abs(column[i] - center) / width
            if code == EPANECHNIKOV:
                weights[i] *= max(1 - u * u, 0.0)
            elif code == TRICUBE:
                weights[i] *= max(1 - u * u * u, 0.0) ** 3
            else:
                weights[i] *= u <= 1
    if start <= skip < stop:
        weights[skip - start] = 0.0
    return start, stop, 0.0


@_compiled
def neighbor_radii(ordered: FloatArray, points: FloatArray, count: int) -> FloatArray:
    """Return the distance from each point to its `count`-th nearest observation on a line."""
    out = np.empty(len(points))
    for k in range(len(points)):
        # The nearest are consecutive, so bisect for the first of them.
        point, low, high = points[k], 0, ordered.size - count
        while low < high:
            middle = (low + high) // 2
            if point - ordered[middle] > ordered[middle + count] - point:
                low = middle + 1
            else:
                high = middle
        out[k] = max(point - ordered[low], ordered[low + count - 1] - point)
    return out


@_compiled
def _neighbor_weights(
    x: FloatArray,
    point: FloatArray,
    widths: FloatArray,
    radius: float,
    count: int,
    skip: int,
    out: FloatArray,
) -> tuple[int, int, float]:
    """Give 1 to each observation inside the radius. Those on it share what is left of `count`."""
    start, stop = _slice(x[0], point[0], radius)
    weights = out[: stop - start]
    _squared_distances(x, point, widths, start, skip, weights)
    inner, outer = radius**2 * (1 - _TIE), radius**2 * (1 + _TIE)
    inside = within = 0
    for i in range(weights.size):
        inside += weights[i] < inner
        within += weights[i] <= outer
    share = (count - inside) / (within - inside)
    for i in range(weights.size):
        weights[i] = 1.0 if weights[i] < inner else share if weights[i] <= outer else 0.0
    return start, stop, 0.0


@_compiled
def _total(weights: FloatArray) -> float:
    total = 0.0
    for i in range(weights.size):
        total += weights[i]
    return total


@_compiled
def log_sums(x: FloatArray, points: FloatArray, widths: FloatArray, code: int) -> FloatArray:
    """Return log Σᵢ K((xᵢ − point)/h)/K(0) at each point. `x` has one row for each predictor."""
    out = np.empty(len(points))
    weights = np.empty(x.shape[1])
    nobody: Any = np.int64(-1)  # a literal −1 would compile every callee a second time
    for k in range(len(points)):
        if code == GAUSSIAN:
            start, stop, shift = _gaussian_weights(x, points[k], widths, _REACH, nobody, weights)
        else:
            start, stop, shift = _compact_weights(x, points[k], widths, code, nobody, weights)
        total = _total(weights[: stop - start])
        out[k] = math.log(total) + shift if total > 0 else -np.inf
    return out


@_compiled
def _cross_products(
    rows: FloatArray, start: int, weights: FloatArray, origin: FloatArray, gram: FloatArray
) -> None:
    """Fill the weighted cross products of (1, predictors, response), measured from `origin`."""
    for j in range(len(rows)):
        first, first_origin = rows[j, start:], origin[j]
        for k in range(j, len(rows)):
            second, second_origin = rows[k, start:], origin[k]
            linear = product = 0.0
            for i in range(weights.size):
                term = weights[i] * (first[i] - first_origin)
                linear += term
                product += term * (second[i] - second_origin)
            gram[0, j + 1] = linear
            gram[j + 1, k + 1] = product


@_compiled
def _solve_line(gram: FloatArray, line: FloatArray, work: FloatArray) -> bool:
    """Solve the normal equations by elimination. Return False if they are singular."""
    size = len(line)
    for j in range(size):
        work[j] = gram[j, j]
    for j in range(size):
        if not gram[j, j] > 1e-11 * work[j]:
            return False
        for k in range(j + 1, size):
            factor = gram[j, k] / gram[j, j]
            for column in range(k, size + 1):
                gram[k, column] -= factor * gram[j, column]
    for j in range(size - 1, -1, -1):
        value = gram[j, size]
        for k in range(j + 1, size):
            value -= gram[j, k] * line[k]
        line[j] = value / gram[j, j]
    return True


@_compiled
def local_fits(
    rows: FloatArray,
    points: FloatArray,
    widths: FloatArray,
    code: int,
    linear: bool,
    skips: NDArray[np.int64],
    radii: FloatArray,
    count: int,
) -> FloatArray:
    """Return the level and the slopes at each point, by weighted least squares.

    `rows` holds the predictors and then the response. Observation `skips[k]` is left out at point
    k. An empty window gives NaN throughout. A window that determines no line gives its weighted
    mean, with NaN slopes.
    """
    d = len(rows) - 1
    x = rows[:d]
    out = np.empty((len(points), d + 1))
    buffer = np.empty(rows.shape[1])
    gram = np.empty((d + 2, d + 2))
    origin, line, work = np.empty(d + 1), np.empty(d + 1), np.empty(d + 1)
    for k in range(len(points)):
        point, skip = points[k], skips[k]
        for reach in (_REACH, _FULL_REACH):
            for j in range(d + 1):
                out[k, j] = np.nan
            if code == GAUSSIAN:
                start, stop, _ = _gaussian_weights(x, point, widths, reach, skip, buffer)
            elif code == NEIGHBORS:
                start, stop, _ = _neighbor_weights(x, point, widths, radii[k], count, skip, buffer)
            else:
                start, stop, _ = _compact_weights(x, point, widths, code, skip, buffer)
            weights = buffer[: stop - start]
            total = _total(weights)
            if not total > 0:
                break
            # Sums are measured from an observation with real weight. Then a predictor that is
            # constant in the window gives exactly zero, and a large offset costs no digits.
            heavy, enough = 0, 0.5 * total / weights.size
            while weights[heavy] < enough:
                heavy += 1
            for j in range(d + 1):
                origin[j] = rows[j, start + heavy]
            if not linear:
                _cross_products(rows[d:], start, weights, origin[d:], gram)
                out[k, 0] = origin[d] + gram[0, 1] / total
                break
            _cross_products(rows, start, weights, origin, gram)
            gram[0, 0] = total
            out[k, 0] = origin[d] + gram[0, d + 1] / total
            settled = _solve_line(gram, line, work)
            if settled:
                out[k, 0] = origin[d] + line[0]
                for j in range(d):
                    out[k, 0] += line[j + 1] * (point[j] - origin[j])
                    out[k, j + 1] = line[j + 1]
                    settled &= gram[j + 1, j + 1] > 1e-6 * total * widths[j] ** 2
            # Where the near observations barely fix the line, the faintest weights matter too.
            if settled or code != GAUSSIAN:
                break
    return out
