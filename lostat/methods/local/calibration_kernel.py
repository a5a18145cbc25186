"""The size of neighborhood at which each simulated data set's interval first covers."""

import math

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.kernels import kernel


def needed_sizes(
    samples: FloatArray,
    pivots: FloatArray,
    weights: FloatArray,
    table: FloatArray,
    errors: FloatArray,
    quantiles: FloatArray,
    fitted: int,
) -> FloatArray:
    """Return the least k for which each sample's box holds a point whose quantiles reach its pivot.

    Parameters
    ----------
    samples : ndarray, shape (samples, parameters + 1)
        Each fitted theta, then its estimate of the target.
    pivots : ndarray, shape (samples,)
    weights : ndarray, shape (parameters + 1,)
        They scale the distance by which a sample finds the table point that stands for its fit.
    table : ndarray, shape (parameters + 1, points)
        Each theta, then its target.
    errors : ndarray, shape (parameters, points)
    quantiles : ndarray, shape (2, points)
    fitted : int
        Only this many first points may stand for a fit.
    """
    sizes = np.zeros(len(pivots))
    safe = quantiles[0, :fitted].max(), quantiles[1, :fitted].min()
    _fill_sizes(samples, pivots, weights, table, errors, quantiles, safe, np.empty(fitted), sizes)
    return sizes


@kernel()
def _fill_sizes(
    samples: FloatArray,
    pivots: FloatArray,
    weights: FloatArray,
    table: FloatArray,
    errors: FloatArray,
    quantiles: FloatArray,
    safe: tuple[float, float],
    distances: FloatArray,
    sizes: FloatArray,
) -> None:
    """Fill the sizes that are not zero. Every fit covers a pivot between the `safe` limits."""
    (dimension, points), fitted = errors.shape, len(distances)
    lows, highs = quantiles[0], quantiles[1]
    for i in range(len(pivots)):
        pivot = pivots[i]
        if safe[0] <= pivot <= safe[1]:
            continue
        for t in range(fitted):
            distances[t] = 0.0
        for j in range(dimension + 1):
            row, value, weight = table[j], samples[i, j], weights[j]
            for t in range(fitted):
                distances[t] += ((row[t] - value) * weight) ** 2
        own, least = 0, np.inf
        for t in range(fitted):
            if distances[t] < least:
                own, least = t, distances[t]
        if lows[own] <= pivot <= highs[own]:
            continue
        side, sign = (highs, 1.0) if pivot > highs[own] else (lows, -1.0)
        best, least = -1, np.inf
        for t in range(points):
            if sign * side[t] < sign * pivot:
                continue
            size = 0.0
            for j in range(dimension):
                step = abs(table[j, t] - samples[i, j])
                if step > 0:
                    # StandardErrorBox's rule: with no error of its own, a fit uses the far point's.
                    error = errors[j, own] if errors[j, own] > 0 else errors[j, t]
                    size = max(size, step / error if error > 0 else np.inf)
            if size < least:
                best, least = t, size
        # The quantile reaches the pivot on the way to that point, which the table is too coarse to
        # show. Where an error grows from zero, the way is far from straight.
        if best >= 0 and math.isfinite(side[best]):
            straight = True
            for j in range(dimension):
                straight &= errors[j, own] > 0 or table[j, best] == samples[i, j]
            if straight:
                least *= (pivot - side[own]) / (side[best] - side[own])
        sizes[i] = least
