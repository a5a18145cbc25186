"""The bootstrap laws of the Wald statistic (Bai and Song §2.2, whose two names are swapped).

With an orthonormal design, a resample's statistic is the sum of squares that its refit explains,
over the residual variance. A resample that cannot be fitted gives ∞.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.empirical.calibration import draw_rows
from lostat.methods.restricted.fit import Fit

_kernel = njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract"})


def resample(fit: Fit, *, cases: bool, count: int, rng: np.random.Generator) -> FloatArray:
    """Draw `count` statistics, resampling whole cases or else residuals."""
    if cases:
        kernel, errors = case_statistics, fit.residuals
    else:
        # Without an intercept the residuals need not average zero, as the errors do.
        kernel, errors = residual_statistics, fit.residuals - fit.residuals.mean()
    draws = draw_rows(rng, len(errors), count)
    return np.concatenate([kernel(fit.design, errors, rows) for rows in draws])


@_kernel
def residual_statistics(
    design: FloatArray, errors: FloatArray, rows: NDArray[np.int64]
) -> FloatArray:
    d, n = design.shape
    statistics, drawn = np.empty(len(rows)), np.empty(n)
    for m in range(len(rows)):
        for i in range(n):
            drawn[i] = errors[rows[m, i]]
        explained = 0.0
        for j in range(d):
            explained += _inner(design[j], drawn) ** 2
        statistics[m] = _studentized(explained, _inner(drawn, drawn), n - d)
    return statistics


@_kernel
def case_statistics(design: FloatArray, errors: FloatArray, rows: NDArray[np.int64]) -> FloatArray:
    d, n = design.shape
    statistics, counts, weighted = np.empty(len(rows)), np.empty(n), np.empty(n)
    lower = np.empty((d + 1, d + 1))
    for m in range(len(rows)):
        for i in range(n):
            counts[i] = 0.0
        for i in range(n):
            counts[rows[m, i]] += 1.0
        # Cholesky's factor of the resample's own X'X, with the errors as a last column.
        statistics[m] = math.inf
        for j in range(d + 1):
            column = design[j] if j < d else errors
            for i in range(n):
                weighted[i] = counts[i] * column[i]
            total, explained = _inner(weighted, column), 0.0
            for k in range(j):
                entry = _inner(weighted, design[k])
                for h in range(k):
                    entry -= lower[j, h] * lower[k, h]
                lower[j, k] = entry / lower[k, k]
                explained += lower[j, k] ** 2
            if j == d:
                statistics[m] = _studentized(explained, total, n - d)
            elif total - explained < 1e-11:
                break
            else:
                lower[j, j] = math.sqrt(total - explained)
    return statistics


@_kernel
def _studentized(explained: float, total: float, df: int) -> float:
    return explained * df / (total - explained) if explained < total * (1 - 1e-11) else math.inf


@_kernel
def _inner(left: FloatArray, right: FloatArray) -> float:
    # A copy of the solver's: numba's cache would miss a change to a kernel in another file.
    product = 0.0
    for i in range(len(left)):
        product += left[i] * right[i]
    return product
