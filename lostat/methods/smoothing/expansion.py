"""Gaussian kernel sums in one dimension, at a cost for each point that does not grow with n.

In units of the bandwidth, a point at δ from the center of its cell has the sum
exp(−δ²/2) Σⱼ exp(−dⱼ²/2) exp(dⱼδ), where dⱼ is observation j's offset from that center. The
second factor is a power series in δ, whose coefficients are computed when a cell is first used.
Its derivatives are the moments that a local line needs. The series is exact to rounding.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.core.kernels import aligned, helper, kernel

_CELL = 0.25
_TERMS = 16
_NEAR = 5.0  # a cell with no observation this near is left to the direct sum
_REACH = 10.5
_MAX_CELLS = 8192
_UNSEEN, _READY, _FAR = 0, 1, 2


class Expansion:
    """Power series for a sorted sample's Gaussian kernel sums. Far from the data they give NaN."""

    def __init__(self, x: FloatArray, bandwidth: float, y: FloatArray | None = None) -> None:
        middle = float(x[len(x) // 2])
        # Measured from the middle, so that the cells' centers are exact whatever the offset.
        self._middle, self._bandwidth = middle, bandwidth
        self._x = (x - middle) / bandwidth
        self._y = np.empty(0) if y is None else y
        span = _MAX_CELLS * _CELL / 2
        self._first = math.floor(max(self._x[0] - _NEAR, -span))
        cells = int((min(self._x[-1] + _NEAR, span) - self._first) / _CELL) + 1
        self._states = np.zeros(cells, dtype=np.int8)
        self._series = np.empty((cells, 1 if y is None else 2, _TERMS))

    def _log_sums(self, scaled: FloatArray) -> FloatArray:
        """Compute the cells that these points need, and return the log sums there."""
        logs, work = np.empty(len(scaled)), aligned(3, len(self._x))
        cells = float(self._first), self._states, self._series
        _fill_log_sums(scaled, self._x, self._y, *cells, work, logs)
        return logs

    def log_sums(self, points: FloatArray) -> FloatArray:
        """Return log Σⱼ exp(−(xⱼ − point)²/2h²)."""
        return self._log_sums((points - self._middle) / self._bandwidth)

    def table_from(self, point: float) -> tuple[float, float, float, NDArray[np.bool_], FloatArray]:
        """Compute every cell from a point upwards, for compiled code that reads them itself.

        In bandwidths, it returns where the cells start, their width, and the least distance from an
        observation of any point that no cell serves. Then which cells are ready, and their series.
        """
        skipped = int(((point - self._middle) / self._bandwidth - self._first) / _CELL)
        start = self._first + skipped * _CELL
        centers = start + _CELL * np.arange(0.5, len(self._states) - skipped)
        self._log_sums(centers)
        ready, series = self._states[skipped:] == _READY, self._series[skipped:, 0]
        start += self._middle / self._bandwidth
        return start, _CELL, _NEAR - _CELL / 2, ready, np.ascontiguousarray(series)

    def local_fits(self, points: FloatArray, linear: bool, own: FloatArray | None) -> FloatArray:
        """Return rows of (fitted value, slope). `own` is a response at each point to leave out."""
        scaled, fits = (points - self._middle) / self._bandwidth, np.empty((len(points), 2))
        served, own = self._log_sums(scaled), np.empty(0) if own is None else own
        _fill_fits(scaled, served, float(self._first), self._series, linear, own, fits)
        fits[:, 1] /= self._bandwidth
        return fits


@helper()
def _count_below(ordered: FloatArray, value: float, or_equal: bool) -> int:
    """Return how many sorted values are below `value`, or at most it."""
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < value or (or_equal and ordered[middle] == value):
            low = middle + 1
        else:
            high = middle
    return low


@helper("contract", "reassoc")
def _fill_cell(
    x: FloatArray, y: FloatArray, center: float, series: FloatArray, work: FloatArray
) -> int:
    """Compute the series of the cell at `center`, and return the cell's state."""
    low = _count_below(x, center - _REACH, False)
    count = _count_below(x, center + _REACH, True) - low
    offsets, near = work[2], False
    for j in range(count):
        offsets[j] = x[low + j] - center
        near |= abs(offsets[j]) <= _NEAR
    if not near:
        return _FAR
    for j in range(count):
        work[0, j] = math.exp(-0.5 * offsets[j] * offsets[j])
        if len(series) > 1:
            work[1, j] = work[0, j] * y[low + j]
    for row in range(len(series)):
        terms, factorial = work[row], 1.0
        for k in range(_TERMS):
            total = 0.0
            for j in range(count):
                total += terms[j]
                terms[j] *= offsets[j]
            series[row, k] = total / factorial
            factorial *= k + 1
    return _READY


@kernel("contract")
def _fill_log_sums(
    points: FloatArray,
    x: FloatArray,
    y: FloatArray,
    first: float,
    states: NDArray[np.int8],
    series: FloatArray,
    work: FloatArray,
    out: FloatArray,
) -> None:
    """Fill the log kernel sum at each point, computing its cell if that is new."""
    for i in range(len(points)):
        out[i] = np.nan
        place = (points[i] - first) / _CELL
        if 0 <= place < len(states):
            cell = int(place)
            center = first + (cell + 0.5) * _CELL
            if states[cell] == _UNSEEN:
                states[cell] = _fill_cell(x, y, center, series[cell], work)
            if states[cell] == _READY:
                delta, total = points[i] - center, 0.0
                for k in range(_TERMS - 1, -1, -1):
                    total = total * delta + series[cell, 0, k]
                out[i] = math.log(total) - 0.5 * delta * delta


@kernel("contract")
def _fill_fits(
    points: FloatArray,
    served: FloatArray,
    first: float,
    series: FloatArray,
    linear: bool,
    own: FloatArray,
    out: FloatArray,
) -> None:
    """Fill the level and the slope at each point, or NaN where the series loses its digits."""
    for i in range(len(points)):
        out[i, 0] = out[i, 1] = np.nan
        if math.isnan(served[i]):
            continue
        cell = int((points[i] - first) / _CELL)
        delta = points[i] - (first + (cell + 0.5) * _CELL)
        # Horner's rule with derivatives: s_k = Σ w dᵏ and t_k = Σ w dᵏ y.
        s0 = s1 = s2 = t0 = t1 = 0.0
        for k in range(_TERMS - 1, -1, -1):
            s2 = s2 * delta + 2 * s1
            s1 = s1 * delta + s0
            s0 = s0 * delta + series[cell, 0, k]
            t1 = t1 * delta + t0
            t0 = t0 * delta + series[cell, 1, k]
        if own.size:
            weight = math.exp(0.5 * delta * delta)
            s0, s1, s2 = s0 - weight, s1 - weight * delta, s2 - weight * delta * delta
            t0, t1 = t0 - weight * own[i], t1 - weight * delta * own[i]
        mean = s1 / s0
        variance = s2 / s0 - mean * mean
        # Where these differences cancel, the direct sum takes over.
        if s0 < 1e-2 or (linear and not variance > 1e-4 * (1 + mean * mean)):
            continue
        out[i, 0] = t0 / s0
        if linear:
            out[i, 1] = (t1 - mean * t0) / (s0 * variance)
            out[i, 0] += out[i, 1] * (delta - mean)
