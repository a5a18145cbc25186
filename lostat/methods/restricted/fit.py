"""Restricted least squares, as ordinary least squares in free coefficients (Bai and Song, 2.2)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray, finite_array
from lostat.core.pairing import warn_if_reordered
from lostat.methods.restricted.restrictions import Subspace, solve_restrictions


@dataclass(frozen=True, eq=False)
class Fit:
    """A restricted least squares fit, in coordinates u that have no units.

    The coefficients at u are ``estimate + axes @ u``, and their fitted values differ from the
    estimate's by σ̂ times ``u @ design``. `design` has orthonormal rows, shape (d, n), and
    `residuals` are divided by σ̂.
    """

    subspace: Subspace
    estimate: FloatArray
    axes: FloatArray
    whitening: FloatArray
    design: FloatArray
    residuals: FloatArray

    @property
    def standard_error(self) -> FloatArray:
        return np.hypot.reduce(self.axes, axis=1, initial=0.0)

    def to_coordinates(self, beta: FloatArray) -> FloatArray | None:
        """Return the u of a coefficient vector, or None if it breaks the restrictions."""
        offset, basis, coordinates, _ = self.subspace
        gap = beta - offset - basis @ beta[coordinates]
        rounding = 1e-13 * (np.abs(offset) + np.abs(basis) @ np.abs(beta[coordinates]))
        if np.any(np.abs(gap) > rounding + 1e-6 * self.standard_error):
            return None
        return self.whitening @ (beta - self.estimate)[coordinates]


def least_squares(X: ArrayLike, y: ArrayLike, R: ArrayLike | None, b: ArrayLike | None) -> Fit:
    """Check the data and the restrictions, and fit."""
    predictors = finite_array("X", X, ndim=(1, 2))
    predictors = predictors.reshape(len(predictors), -1)
    response = finite_array("y", y, ndim=(1, 2))
    n = len(predictors)
    if response.shape not in ((n,), (n, 1)):
        raise ValueError(f"y needs one value for each of X's {n} rows; got shape {response.shape}")
    warn_if_reordered("X", X, y)
    response, magnitudes = response.reshape(n), np.abs(predictors)
    subspace = solve_restrictions(R, b, 1 / _largest(magnitudes))
    offset, basis, _, _ = subspace
    d = basis.shape[1]
    if n <= d:
        raise ValueError(f"{n} observation(s) are too few for {d} free coefficient(s)")

    # Measured by the terms that were summed, a column that cancels to rounding has length zero.
    terms = magnitudes @ np.abs(basis)
    scales = _largest(terms)
    scales *= np.maximum(np.linalg.norm(terms / scales, axis=0), 1.0)
    left, strengths, right = np.linalg.svd(predictors @ basis / scales, full_matrices=False)
    if strengths[-1] < 1e-13:
        involved = np.flatnonzero(np.abs(basis) @ (np.abs(right[-1]) > 1e-6)).tolist()
        raise ValueError(
            f"the columns {involved} of X are collinear or zero, and no restriction tells their "
            "coefficients apart; drop a column or add a restriction"
        )
    inverse = basis @ (right.T / strengths / scales[:, None])
    estimate = offset
    for _ in range(2):  # the second pass recovers the digits that a large offset costs
        estimate = estimate + inverse @ ((response - predictors @ estimate) @ left)
    residuals = response - predictors @ estimate
    residuals -= left @ (residuals @ left)
    largest = float(np.abs(residuals).max())
    if largest <= 2e-15 * np.max(np.abs(response) + magnitudes @ np.abs(estimate)):
        raise ValueError("X fits y exactly, so there is no error from which to build a region")
    sigma = largest * float(np.linalg.norm(residuals / largest)) / math.sqrt(n - d)
    whitening = strengths[:, None] * right * (scales / sigma)
    return Fit(subspace, estimate, sigma * inverse, whitening, left.T.copy(), residuals / sigma)


def _largest(magnitudes: FloatArray) -> FloatArray:
    """Return the largest value in each column, or 1 where that is zero."""
    largest = magnitudes.max(axis=0)
    return np.where(largest > 0, largest, 1.0)
