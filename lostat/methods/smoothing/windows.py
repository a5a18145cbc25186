"""Compiled sums over the observations near each point, in memory linear in the sample size.

The sample is sorted on its first predictor, so a window is a slice. Gaussian weights are taken
relative to the largest, so they never all underflow; those below e⁻⁴⁰ of it are left out.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.core.kernels import aligned, helper, kernel

_EPANECHNIKOV, _TRICUBE, _UNIFORM = range(3)
# A window is the tuple of its own arguments: none if it is Gaussian, the code of a compact kernel,
# or the radii and the number of nearest neighbours. numba knows a tuple's length, so it compiles
# only the kind that is used.
Window: TypeAlias = tuple[Any, ...]
OF_KERNEL: dict[str, Window] = {
    "gaussian": (),
    "epanechnikov": (_EPANECHNIKOV,),
    "tricube": (_TRICUBE,),
    "uniform": (_UNIFORM,),
}

# How far past the nearest observation a Gaussian window reaches, in squared bandwidths.
_REACH = 80.0
_FULL_REACH = 1400.0
_TIE = 1e-9
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))

# These flags let sums use vector instructions, and keep the meaning of NaN and infinity.
_kernel, _helper = kernel("reassoc", "contract"), helper("reassoc", "contract")


def neighbor_radii(ordered: FloatArray, points: FloatArray, count: int) -> FloatArray:
    """Return the distance from each point to its `count`-th nearest observation on a line."""
    radii = np.empty(len(points))
    _fill_radii(ordered, points, count, radii)
    return radii


def log_sums(x: FloatArray, points: FloatArray, widths: FloatArray, window: Window) -> FloatArray:
    """Return log Σᵢ K((xᵢ − point)/h)/K(0) at each point. `x` has one row for each predictor."""
    logs = np.empty(len(points))
    _fill_log_sums(x, points, widths, window, aligned(x.shape[1]), logs)
    return logs


def local_fits(
    rows: FloatArray,
    points: FloatArray,
    widths: FloatArray,
    window: Window,
    linear: bool,
    skips: NDArray[np.int64],
) -> FloatArray:
    """Return the fitted value and the slopes at each point, by weighted least squares.

    `rows` holds the predictors and then the response. Observation `skips[k]` is left out at point
    k. An empty window gives NaN throughout. A window that determines no line gives its weighted
    mean, with NaN slopes.
    """
    size, n = rows.shape
    fits = np.empty((len(points), size))
    space = aligned(n), np.empty((size + 1, size + 1)), np.empty((3, size))
    _fill_fits(rows, points, widths, window, linear, skips, space, fits)
    return fits


@_helper
def _rank(ordered: FloatArray, value: float) -> int:
    """Return how many sorted values are below `value`."""
    low, high = 0, ordered.size
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@_helper
def _slice(ordered: FloatArray, center: float, radius: float) -> tuple[int, int]:
    """Return the start and the stop of the sorted values within `radius` of `center`."""
    radius = radius * (1 + 2 * _TIE) + 4e-16 * abs(center) + 1e-300
    return _rank(ordered, center - radius), _rank(ordered, center + radius)


@_helper
def _squared_distances(
    x: FloatArray, point: FloatArray, widths: FloatArray, start: int, skip: int, out: FloatArray
) -> None:
    """Fill the squared scaled distances from row `start` on. That of row `skip` is ∞."""
    for i in range(out.size):
        out[i] = 0.0
    for j in range(len(x)):
        column, center, inverse = x[j, start:], point[j], 1 / widths[j]
        for i in range(out.size):
            out[i] += ((column[i] - center) * inverse) ** 2
    if 0 <= skip - start < out.size:
        out[skip - start] = np.inf


@_helper
def _gaussian_weights(
    x: FloatArray, point: FloatArray, widths: FloatArray, reach: float, skip: int, out: FloatArray
) -> tuple[int, int, float]:
    """Fill the Gaussian weights. Return the window's start, its stop and their log factor."""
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


@_helper
def _compact_weights(
    x: FloatArray, point: FloatArray, widths: FloatArray, code: int, skip: int, out: FloatArray
) -> tuple[int, int, float]:
    """Fill a compact kernel's weights. Return the window's start, its stop and 0."""
    start, stop = _slice(x[0], point[0], widths[0])
    weights = out[: stop - start]
    for i in range(weights.size):
        weights[i] = 1.0
    for j in range(len(x)):
        column, center, width = x[j, start:], point[j], widths[j]
        for i in range(weights.size):
            u = abs(column[i] - center) / width
            if code == _EPANECHNIKOV:
                weights[i] *= max(1 - u * u, 0.0)
            elif code == _TRICUBE:
                weights[i] *= max(1 - u * u * u, 0.0) ** 3
            else:
                weights[i] *= u <= 1
    if start <= skip < stop:
        weights[skip - start] = 0.0
    return start, stop, 0.0


@_kernel
def _fill_radii(ordered: FloatArray, points: FloatArray, count: int, out: FloatArray) -> None:
    """Fill what `neighbor_radii` returns."""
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


@_helper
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


@_helper
def _total(weights: FloatArray) -> float:
    total = 0.0
    for i in range(weights.size):
        total += weights[i]
    return total


@_kernel
def _fill_log_sums(
    x: FloatArray,
    points: FloatArray,
    widths: FloatArray,
    window: Window,
    weights: FloatArray,
    out: FloatArray,
) -> None:
    """Fill what `log_sums` returns."""
    for k in range(len(points)):
        if len(window) == 0:
            start, stop, shift = _gaussian_weights(x, points[k], widths, _REACH, -1, weights)
        else:
            start, stop, shift = _compact_weights(x, points[k], widths, window[0], -1, weights)
        total = _total(weights[: stop - start])
        out[k] = math.log(total) + shift if total > 0 else -np.inf


@_helper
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


@_helper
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


@_kernel
def _fill_fits(
    rows: FloatArray,
    points: FloatArray,
    widths: FloatArray,
    window: Window,
    linear: bool,
    skips: NDArray[np.int64],
    space: tuple[FloatArray, FloatArray, FloatArray],
    out: FloatArray,
) -> None:
    """Fill what `local_fits` returns."""
    d = len(rows) - 1
    x, (buffer, gram, short) = rows[:d], space
    origin, line, work = short[0], short[1], short[2]
    for k in range(len(points)):
        point, skip = points[k], skips[k]
        for reach in (_REACH, _FULL_REACH):
            for j in range(d + 1):
                out[k, j] = np.nan
            if len(window) == 0:
                start, stop, _ = _gaussian_weights(x, point, widths, reach, skip, buffer)
            elif len(window) == 1:
                start, stop, _ = _compact_weights(x, point, widths, window[0], skip, buffer)
            else:
                radii, count = window
                start, stop, _ = _neighbor_weights(x, point, widths, radii[k], count, skip, buffer)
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
            first = 0 if linear else d
            _cross_products(rows[first:], start, weights, origin[first:], gram)
            if not linear:
                out[k, 0] = origin[d] + gram[0, 1] / total
                break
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
            if settled or len(window) > 0:
                break
