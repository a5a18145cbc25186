"""The data as an estimate and its ancillary configuration of residuals (Ho and Lee 2008, §2.1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray, finite_array
from lostat.core.pairing import warn_if_reordered
from lostat.methods.conditional.estimators import DesignMatrix, Fit, check_estimator


@dataclass(frozen=True)
class Configuration:
    """The data as y = X·estimate + unit·residuals.

    With `scale`, `unit` is the root mean square residual σ̂. Without, it is 1. Either way the
    pivot is (estimate − β)/unit.
    """

    design: DesignMatrix
    fit: Fit
    estimate: FloatArray
    residuals: FloatArray
    unit: float
    scale: bool
    location: bool  # no X was given

    def per_coefficient(self, values: FloatArray) -> Any:
        """Return values as users get them: with no axis of coefficients for a location."""
        if not self.location:
            return values
        return float(values[0]) if values.ndim == 1 else values[..., 0]

    def require_variation(self) -> None:
        """Raise an error if every residual is zero."""
        if not self.residuals.any():
            raise ValueError(
                "every residual is zero, so the data say nothing about the spread of the errors"
            )


def configure(y: ArrayLike, X: ArrayLike | None, estimator: Any, scale: Any) -> Configuration:
    """Check the data, fit the estimator, and return the estimate with its residuals."""
    response = finite_array("y", y)
    n = len(response)
    matrix = np.ones(n) if X is None else finite_array("X", X, ndim=(1, 2))
    if len(matrix) != n:
        raise ValueError(f"y has {n} observations but X has {len(matrix)} rows")
    warn_if_reordered("X", X, y)
    if not isinstance(scale, bool | np.bool_):
        raise ValueError(
            f"scale must be True (unknown) or False; got {scale!r}. A known scale belongs in the "
            "density, as in scipy.stats.norm(scale=2)"
        )
    design = DesignMatrix(matrix.reshape(n, -1))
    fit = check_estimator(estimator, response, design, X is None)
    estimate = fit(response[None])[0]
    residuals = response - design.X @ estimate
    if not callable(estimator):
        # A second pass removes the rounding that a large offset or an outlier leaves in the first.
        estimate = estimate + fit(residuals[None])[0]
        residuals = response - design.X @ estimate
    rounding = 2e-15 * (np.abs(design.X) @ np.abs(estimate)).max()
    residuals[np.abs(residuals) <= rounding] = 0.0
    unit = float(root_mean_square(residuals)) if scale and residuals.any() else 1.0
    found = Configuration(design, fit, estimate, residuals / unit, unit, bool(scale), X is None)
    if scale:
        found.require_variation()
    return found


def root_mean_square(values: FloatArray) -> FloatArray:
    """Return the root mean square along the last axis, with no overflow or underflow."""
    size = np.abs(values).max(axis=-1, keepdims=True)
    return size[..., 0] * np.sqrt(np.mean((values / np.where(size > 0, size, 1.0)) ** 2, axis=-1))
