"""The solver of the empirical likelihood dual (Owen 2001, §3.14).

Given scores z_i, it maximises Σ log t_i with t_i = 1 + λ'z_i. The weights are 1/(n t_i), and
−2 log R is twice the maximum. Scores are stored one equation a row, shape (d, n).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.empirical import solver_kernel


class Solution(NamedTuple):
    """−2 log R, the multiplier λ and the denominators t. λ and t mean nothing if −2 log R is ∞."""

    statistic: float
    multiplier: FloatArray
    denominators: FloatArray

    @property
    def weights(self) -> FloatArray | None:
        """The probabilities of the observations, or None if zero is outside the convex hull."""
        if self.statistic == math.inf:
            return None
        weights = np.empty(len(self.denominators))
        solver_kernel.fill_weights(self.denominators, weights)
        return weights


class Span(NamedTuple):
    """The scores as `factor @ basis`, with orthonormal rows built from the rows `kept`."""

    basis: FloatArray
    factor: FloatArray
    kept: NDArray[np.int64]


def solve(scores: FloatArray, offsets: FloatArray | None = None) -> Solution:
    """Solve the dual. `offsets` are the sizes of what was subtracted to get each row."""
    scores = _contiguous(scores)
    d, n = scores.shape
    multiplier, denominators = np.zeros(d), np.empty(n)
    compiled = solver_kernel.solve_one if d == 1 else solver_kernel.solve_several
    statistic = compiled(scores, multiplier, denominators, solver_kernel.allocate(d, n, offsets))
    _check_converged(statistic)
    return Solution(statistic, multiplier, denominators)


def span(scores: FloatArray, offsets: FloatArray | None = None) -> Span:
    """Orthonormalise the rows in order, leaving out those that depend on earlier ones."""
    scores = _contiguous(scores)
    d = len(scores)
    basis, factor, kept = np.empty(scores.shape), np.empty((d, d)), np.zeros(d, np.int64)
    if d == 1:
        factor[0, 0] = length = solver_kernel.normalize(scores[0], basis[0])
        rank = int(length > 0)
    else:
        sizes = np.zeros(d) if offsets is None else np.array(offsets, np.float64)
        rank = solver_kernel.span(scores, sizes, basis, factor, kept, np.empty((2, d)))
    return Span(basis[:rank], np.ascontiguousarray(factor[:, :rank]), kept[:rank])


def radius(scores: FloatArray, slopes: FloatArray, threshold: float) -> float:
    """Find the r > 0 at which −2 log R of `scores − r·slopes` reaches the threshold.

    The slopes must be scaled so that the statistic starts as r². It is ∞ if no r does.
    """
    d, n = scores.shape
    work = np.empty((d, n)), np.zeros(d), np.empty(n), solver_kernel.allocate(d, n)
    found = solver_kernel.radius(_contiguous(scores), _contiguous(slopes), float(threshold), *work)
    _check_converged(found)
    return found


def resampled(scores: FloatArray, draws: NDArray[np.int64], adjusted: bool) -> FloatArray:
    """−2 log R for each row of drawn observations, with the sign of its first mean score.

    It is NaN where the solver failed.
    """
    level = _adjustment(draws.shape[1]) if adjusted else 0.0
    d, n, signed = len(scores), draws.shape[1] + bool(adjusted), np.empty(len(draws))
    work = np.empty((d, n)), np.empty(d), np.empty(n), solver_kernel.allocate(d, n)
    solver_kernel.resample(_contiguous(scores), draws, level, signed, *work)
    return signed


def adjust(scores: FloatArray) -> FloatArray:
    """Add the observation of Chen, Variyath and Abraham (2008), which puts zero in the hull."""
    level = _adjustment(scores.shape[-1])
    return np.concatenate([scores, -level * scores.mean(axis=-1, keepdims=True)], axis=-1)


def adjusted_ceiling(n: int) -> float:
    """Return the adjusted statistic's upper bound, which it nears far from the data."""
    level = _adjustment(n)
    last = (n + 1) / (1 + level)
    return -2 * (n * math.log(last * level / n) + math.log(last))


def _adjustment(n: int) -> float:
    """Return a, where the pseudo-observation is −a times the mean score."""
    return max(1.0, math.log(n) / 2)


def _contiguous(scores: FloatArray) -> FloatArray:
    """Return the scores as a writable float array in C order."""
    # One array type for each argument, or numba compiles everything again for the next.
    if scores.flags.carray and scores.dtype == np.float64:
        return scores
    return np.array(scores, dtype=np.float64, order="C")


def _check_converged(number: float) -> None:
    """Raise an error if a kernel has returned NaN."""
    if math.isnan(number):
        raise RuntimeError(
            "the empirical likelihood solver did not converge; the data must be finite and "
            "below 1e290 in size"
        )
