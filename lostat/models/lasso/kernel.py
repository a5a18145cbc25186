"""The lasso, with or without a sign constraint, by homotopy on the Gram matrix.

Between two changes of the active set A, the correlations with the residual at penalty t are
``offset + t * slope``, and the residual sum of squares is that of least squares on A plus
``t**2 * s' inv(G[A, A]) s``. So each change, and the end of the path, has a closed form. A penalty
here is on the scale of X'r: the loss is ``RSS / 2 + t * sum(abs(beta))``.

The path stops at ``t**2 = level**2 + ratio * RSS``. With a ratio of zero that is the lasso. With a
level of zero it is the scaled lasso, whose penalty follows its own estimate of the noise.

The kernels call each other, so they stay in one file: numba's cache does not see a change in
another.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.core.kernels import aligned, helper, kernel

# A column this close to the span of the active ones, in squared relative length, is in it.
_COLLINEAR = 1e-11
# A correlation this small, relative to the lengths of y and the column, is rounding.
_ROUNDING = 1e-13
# Sums of squares come from a subtraction, and below this share of y'y they have no digits left.
LEAST_RESIDUAL = 1e-14

_inline = njit(inline="always")


class Problem(NamedTuple):
    """A design and a rule for the penalty. `gram` is empty if its rows are computed on demand."""

    columns: FloatArray  # X transposed
    gram: FloatArray
    lengths: FloatArray  # of the columns
    level: float
    ratio: float


class _Work(NamedTuple):
    """The arrays in which a path is followed. The constants below name their rows."""

    rows: FloatArray  # inv(L) @ G[A, :], where L L' = G[A, A]; so L[i, m] is rows[m, active[i]]
    wide: FloatArray
    narrow: FloatArray
    active: np.ndarray
    codes: np.ndarray  # wide[_ENTRY] as integers


_OFFSET, _SLOPE, _ENTRY, _SIGNAL, _CORRELATION = range(5)
_SIGN, _PIVOT, _PROJECTION, _DIRECTION, _LEAST_SQUARES, _SHRINKAGE = range(6)


def _allocate(problem: Problem) -> _Work:
    """Return work arrays that are large enough for any path of this problem."""
    p, n = problem.columns.shape
    most = min(n, p) + 1
    long = aligned(most + 5, p)
    wide, narrow, active = long[most:], np.empty((6, most)), np.empty(most, np.uint32)
    return _Work(long[:most], wide, narrow, active, wide[_ENTRY].view(np.int64))


@helper("contract", "reassoc")
def _gram_row(columns: FloatArray, j: int, rows: FloatArray, k: int) -> None:
    """Put row j of X'X in ``rows[k]``."""
    for i in range(len(columns)):
        total = 0.0
        for m in range(columns.shape[1]):
            total += columns[i, m] * columns[j, m]
        rows[k, i] = total


@_inline
def _extend(problem: Any, rows: Any, wide: Any, narrow: Any, active: Any, k: int) -> bool:
    """Add ``active[k]`` to the Cholesky factor. Return False if it is collinear."""
    j, p = active[k], rows.shape[1]
    if len(problem.gram):
        for i in range(p):
            rows[k, i] = problem.gram[j, i]
    else:
        _gram_row(problem.columns, j, rows, k)
    for m in range(k):
        weight = rows[m, j]
        for i in range(p):
            rows[k, i] -= weight * rows[m, i]
    if rows[k, j] <= _COLLINEAR * problem.lengths[j] ** 2 or k == len(active) - 1:
        wide[_OFFSET, j] = 0.0
        return False
    inverse = 1 / math.sqrt(rows[k, j])
    projection = wide[_OFFSET, j] * inverse
    direction = (narrow[_SIGN, k] - wide[_SLOPE, j]) * inverse
    for i in range(p):
        value = rows[k, i] * inverse
        rows[k, i] = value
        wide[_OFFSET, i] -= projection * value
        wide[_SLOPE, i] += direction * value
    for m in range(k + 1):
        wide[_OFFSET, active[m]] = 0.0
    narrow[_PIVOT, k] = inverse
    narrow[_PROJECTION, k], narrow[_DIRECTION, k] = projection, direction
    return True


@_inline
def _next_entry(lengths: Any, wide: Any, codes: Any, rounding: float, signed: bool) -> Any:
    """Return the column that enters the active set next, as the penalty falls."""
    p = len(codes)
    flip = -1.0 if signed else 0.0
    for i in range(p):
        offset, slope = wide[_OFFSET, i], wide[_SLOPE, i]
        size = max(offset, flip * offset)
        room = max(1 - slope if offset > 0 else 1 + slope, 1e-300)
        wide[_ENTRY, i] = size / room if size > rounding * lengths[i] else 0.0
    # Positive floats sort as their bits do, and a maximum of integers vectorizes.
    mask, best = 1023, 0
    while mask < p:
        mask = 2 * mask + 1
    for i in range(p):
        best = max(best, (codes[i] | mask) - i)
    return np.uint32(mask - (best & mask))


@_inline
def _next_exit(rows: Any, narrow: Any, active: Any, k: int) -> tuple[int, float]:
    """Return which active coefficient next reaches zero, and at what penalty; (-1, 0) if none."""
    leaving, penalty = -1, 0.0
    for i in range(k - 1, -1, -1):
        fit, shrinkage = narrow[_PROJECTION, i], narrow[_DIRECTION, i]
        for m in range(i + 1, k):
            fit -= rows[i, active[m]] * narrow[_LEAST_SQUARES, m]
            shrinkage -= rows[i, active[m]] * narrow[_SHRINKAGE, m]
        fit *= narrow[_PIVOT, i]
        shrinkage *= narrow[_PIVOT, i]
        narrow[_LEAST_SQUARES, i], narrow[_SHRINKAGE, i] = fit, shrinkage
        sign = narrow[_SIGN, i]
        if sign * fit < 0 and sign * shrinkage < 0 and fit / shrinkage > penalty:
            leaving, penalty = i, fit / shrinkage
    return leaving, penalty


@helper("contract")
def _follow_path(
    problem: Problem, correlations: FloatArray, total: float, signed: bool, work: _Work
) -> tuple[int, float, float, float]:
    """Follow the lasso path. Return (active count, last penalty, RSS, least squares' RSS).

    Least squares is on the active columns, which are left in `work`. The three floats are NaN if
    the path does not end.
    """
    rows, wide, narrow, active, codes = work
    p, rounding = len(correlations), _ROUNDING * math.sqrt(total)
    k = wanted = 0
    for _ in range(100 * len(active) + 2 * p):
        if k == 0:
            for i in range(p):
                wide[_OFFSET, i], wide[_SLOPE, i] = correlations[i], 0.0
        while k < wanted:
            if _extend(problem, rows, wide, narrow, active, k):
                k += 1
            else:
                wanted -= 1
                active[k], narrow[_SIGN, k] = active[wanted], narrow[_SIGN, wanted]
        refitted, curvature = total, 0.0
        for i in range(k):
            refitted -= narrow[_PROJECTION, i] ** 2
            curvature += narrow[_DIRECTION, i] ** 2
        refitted = max(refitted, LEAST_RESIDUAL * total)
        slack = max(1 - problem.ratio * curvature, 1e-300)
        end = math.sqrt((problem.level**2 + problem.ratio * refitted) / slack)
        entering = _next_entry(problem.lengths, wide, codes, rounding, signed)
        leaving, exit_penalty = _next_exit(rows, narrow, active, k)
        if max(wide[_ENTRY, entering], exit_penalty) <= end:
            return k, end, refitted + end**2 * curvature, refitted
        if exit_penalty >= wide[_ENTRY, entering]:  # rare, so the factorization starts again
            wanted = k - 1
            active[leaving], narrow[_SIGN, leaving] = active[wanted], narrow[_SIGN, wanted]
            k = 0
        else:
            active[k], narrow[_SIGN, k] = entering, math.copysign(1.0, wide[_OFFSET, entering])
            wanted = k + 1
    return 0, np.nan, np.nan, np.nan


@_inline
def _statistic(problem: Any, correlations: Any, total: float, work: Any) -> float:
    """Return the nonnegative lasso's RSS over the lasso's, for one response."""
    k, _, free, _ = _follow_path(problem, correlations, total, True, work)
    agree = free == free
    for i in range(k):
        agree &= work.narrow[_SIGN, i] > 0
    if agree:
        return 1.0
    return _follow_path(problem, correlations, total, False, work)[2] / free


def statistics(problem: Problem, correlations: FloatArray, totals: FloatArray) -> FloatArray:
    """Return the nonnegative lasso's RSS over the lasso's, from rows of X'y and each y'y."""
    return shifted_statistics(problem, np.zeros(len(problem.columns)), 1.0, correlations, totals)


def shifted_statistics(
    problem: Problem, beta: FloatArray, sigma: float, noise: FloatArray, noise_totals: FloatArray
) -> FloatArray:
    """Return `statistics` for y = X beta + sigma z, from rows of X'z and each z'z."""
    values, support = np.empty(len(noise)), beta.nonzero()[0].astype(np.uint32)
    _fill_statistics(problem, beta, support, sigma, noise, noise_totals, _allocate(problem), values)
    return values


@kernel("contract")
def _fill_statistics(
    problem: Problem,
    beta: FloatArray,
    support: NDArray[np.uint32],
    sigma: float,
    noise: FloatArray,
    noise_totals: FloatArray,
    work: _Work,
    values: FloatArray,
) -> None:
    """Fill `values` as `shifted_statistics` says."""
    signal, correlations = work.wide[_SIGNAL], work.wide[_CORRELATION]
    for i in range(len(beta)):
        signal[i] = 0.0
    for j in support:
        if len(problem.gram):
            for i in range(len(beta)):
                work.rows[0, i] = problem.gram[j, i]
        else:
            _gram_row(problem.columns, j, work.rows, 0)
        for i in range(len(beta)):
            signal[i] += beta[j] * work.rows[0, i]
    for r in range(len(noise)):
        total = sigma**2 * noise_totals[r]
        for j in support:
            total += beta[j] * (signal[j] + 2 * sigma * noise[r, j])
        for i in range(len(beta)):
            correlations[i] = signal[i] + sigma * noise[r, i]
        values[r] = _statistic(problem, correlations, total, work)


def fits(
    problem: Problem, correlations: FloatArray, totals: FloatArray, signed: bool
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return, by response, the coefficients, the last penalty, and the RSS of an OLS refit."""
    betas = np.zeros(correlations.shape)
    penalties, refitted = np.empty(len(totals)), np.empty(len(totals))
    _fill_fits(
        problem, correlations, totals, signed, _allocate(problem), betas, penalties, refitted
    )
    return betas, penalties, refitted


@kernel("contract")
def _fill_fits(
    problem: Problem,
    correlations: FloatArray,
    totals: FloatArray,
    signed: bool,
    work: _Work,
    betas: FloatArray,
    penalties: FloatArray,
    refitted: FloatArray,
) -> None:
    """Fill the three arrays that `fits` returns."""
    for r in range(len(totals)):
        k, end, _, refitted[r] = _follow_path(problem, correlations[r], totals[r], signed, work)
        penalties[r] = end
        for i in range(k):
            sign = work.narrow[_SIGN, i]
            value = work.narrow[_LEAST_SQUARES, i] - end * work.narrow[_SHRINKAGE, i]
            betas[r, work.active[i]] = sign * max(sign * value, 0.0)
