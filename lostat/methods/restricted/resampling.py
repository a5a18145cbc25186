"""Case and residual bootstraps of the Wald statistic (Bai and Song §2.2 swap the two names).

With an orthonormal design, a resample's statistic is the sum of squares that its refit explains,
over the residual variance. A resample that cannot be fitted gives ∞.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.core.kernels import aligned, helper, kernel
from lostat.methods.empirical.calibration import draw_rows
from lostat.methods.restricted.fit import Fit

_kernel, _helper = kernel("reassoc", "contract"), helper("reassoc", "contract")


def resample(fit: Fit, *, cases: bool, count: int, rng: np.random.Generator) -> FloatArray:
    """Draw `count` statistics, resampling whole cases or else residuals."""
    if cases:
        statistics, errors = case_statistics, fit.residuals
    else:
        # Without an intercept the residuals need not average zero, as the errors do.
        statistics, errors = residual_statistics, fit.residuals - fit.residuals.mean()
    draws = draw_rows(rng, len(errors), count)
    return np.concatenate([statistics(fit.design, errors, rows) for rows in draws])


def residual_statistics(
    design: FloatArray, errors: FloatArray, rows: NDArray[np.int64]
) -> FloatArray:
    """Return the Wald statistic of each resample of residuals, whose indices are `rows`."""
    statistics = np.empty(len(rows))
    _refit_residuals(design, errors, rows, aligned(len(errors)), statistics)
    return statistics


def case_statistics(design: FloatArray, errors: FloatArray, rows: NDArray[np.int64]) -> FloatArray:
    """Return the Wald statistic of each resample of cases, whose indices are `rows`."""
    (d, n), statistics = design.shape, np.empty(len(rows))
    _refit_cases(design, errors, rows, aligned(2, n), np.empty((d + 1, d + 1)), statistics)
    return statistics


@_kernel
def _refit_residuals(
    design: FloatArray,
    errors: FloatArray,
    rows: NDArray[np.int64],
    drawn: FloatArray,
    statistics: FloatArray,
) -> None:
    """Fill what `residual_statistics` returns."""
    d, n = design.shape
    for m in range(len(rows)):
        for i in range(n):
            drawn[i] = errors[rows[m, i]]
        explained = 0.0
        for j in range(d):
            explained += _inner(design[j], drawn) ** 2
        statistics[m] = _studentized(explained, _inner(drawn, drawn), n - d)


@_kernel
def _refit_cases(
    design: FloatArray,
    errors: FloatArray,
    rows: NDArray[np.int64],
    work: FloatArray,
    lower: FloatArray,
    statistics: FloatArray,
) -> None:
    """Fill what `case_statistics` returns."""
    d, n = design.shape
    counts, weighted = work[0], work[1]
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


@_helper
def _studentized(explained: float, total: float, df: int) -> float:
    """Return the explained sum of squares over the residual variance; ∞ for an exact fit."""
    return explained * df / (total - explained) if explained < total * (1 - 1e-11) else math.inf


@_helper
def _inner(left: FloatArray, right: FloatArray) -> float:
    # A copy of the solver's: numba's cache would miss a change to a kernel in another file.
    product = 0.0
    for i in range(len(left)):
        product += left[i] * right[i]
    return product
