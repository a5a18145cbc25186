"""Gaussian kernel sums in one dimension, at a cost for each point that does not grow with n.

In units of the bandwidth, a point at δ from the center of its cell has the sum
exp(−δ²/2) Σⱼ exp(−dⱼ²/2) exp(dⱼδ), where dⱼ is observation j's offset from that center. The
second factor is a power series in δ, whose coefficients are computed when a cell is first used.
Its derivatives are the moments that a local line needs. The series is exact to rounding.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray

_CELL = 0.25
_TERMS = 16
_NEAR = 5.0  # a cell with no observation this near is left to the direct sum
_REACH = 10.5
_MAX_CELLS = 8192
_UNSEEN, _READY, _FAR = 0, 1, 2

_compiled = njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract"})


class Expansion:
    """The cells around a sorted sample. Its methods give NaN at points that no cell serves."""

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

    def _arguments(
        self, points: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, float, NDArray[np.int8], FloatArray]:
        scaled = (points - self._middle) / self._bandwidth
        return scaled, self._x, self._y, float(self._first), self._states, self._series

    def log_sums(self, points: FloatArray) -> FloatArray:
        """Return log Σⱼ exp(−(xⱼ − point)²/2h²)."""
        return _log_sums(*self._arguments(points))

    def table_from(self, point: float) -> tuple[float, float, float, NDArray[np.bool_], FloatArray]:
        """Compute every cell from a point upwards, for compiled code that reads them itself.

        In bandwidths, it returns where the cells start, their width, and the least distance from an
        observation of any point that no cell serves. Then which cells are ready, and their series.
        """
        skipped = int(((point - self._middle) / self._bandwidth - self._first) / _CELL)
        start = self._first + skipped * _CELL
        centers = start + _CELL * np.arange(0.5, len(self._states) - skipped)
        _log_sums(centers, self._x, self._y, float(self._first), self._states, self._series)
        ready, series = self._states[skipped:] == _READY, self._series[skipped:, 0]
        start += self._middle / self._bandwidth
        return start, _CELL, _NEAR - _CELL / 2, ready, np.ascontiguousarray(series)

    def local_fits(self, points: FloatArray, linear: bool, own: FloatArray | None) -> FloatArray:
        """Return the level and the slope. `own` is a response at each point to leave out."""
        fits = _local_fits(*self._arguments(points), linear, np.empty(0) if own is None else own)
        fits[:, 1] /= self._bandwidth
        return fits


@njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract", "reassoc"})
def _fill(x: FloatArray, y: FloatArray, center: float, series: FloatArray) -> int:
    low, high = np.searchsorted(x, center - _REACH), np.searchsorted(x, center + _REACH, "right")
    offsets = x[low:high] - center
    if not len(offsets) or np.abs(offsets).min() > _NEAR:
        return _FAR
    weights = np.exp(-0.5 * offsets * offsets)
    for row in range(len(series) - 1, -1, -1):
        terms, factorial = weights * y[low:high] if row else weights, 1.0
        for k in range(_TERMS):
            total = 0.0
            for j in range(len(terms)):
                total += terms[j]
                terms[j] *= offsets[j]
            series[row, k] = total / factorial
            factorial *= k + 1
    return _READY


@_compiled
def _log_sums(
    points: FloatArray,
    x: FloatArray,
    y: FloatArray,
    first: float,
    states: NDArray[np.int8],
    series: FloatArray,
) -> FloatArray:
    out = np.empty(len(points))
    for i in range(len(points)):
        out[i] = np.nan
        place = (points[i] - first) / _CELL
        if 0 <= place < len(states):
            cell = int(place)
            center = first + (cell + 0.5) * _CELL
            if states[cell] == _UNSEEN:
                states[cell] = _fill(x, y, center, series[cell])
            if states[cell] == _READY:
                delta, total = points[i] - center, 0.0
                for k in range(_TERMS - 1, -1, -1):
                    total = total * delta + series[cell, 0, k]
                out[i] = math.log(total) - 0.5 * delta * delta
    return out


@_compiled
def _local_fits(
    points: FloatArray,
    x: FloatArray,
    y: FloatArray,
    first: float,
    states: NDArray[np.int8],
    series: FloatArray,
    linear: bool,
    own: FloatArray,
) -> FloatArray:
    served = _log_sums(points, x, y, first, states, series)
    out = np.empty((len(points), 2))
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
    return out
