"""The normal approximation to the conditional law (Ho and Lee 2008, Theorems 1 and 2)."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from lostat.core.arguments import FloatArray
from lostat.methods.conditional.configuration import root_mean_square
from lostat.methods.conditional.densities import ErrorDensity
from lostat.methods.conditional.estimators import DesignMatrix

_BATCH = 2**16


class NormalLaw(NamedTuple):
    """The mean and the standard deviation of each coefficient's pivot."""

    mean: FloatArray
    deviations: FloatArray

    def quantiles(self, probabilities: FloatArray) -> FloatArray:
        return self.mean + special.ndtri(probabilities)[:, None] * self.deviations


def approximate(design: DesignMatrix, scores: FloatArray) -> NormalLaw:
    """Return the pivot's law, given the derivative of the log density at each residual."""
    size = root_mean_square(scores)
    if size == 0:
        raise ValueError("the score is zero at every residual, so there is no normal approximation")
    return NormalLaw(design.least_squares(scores[None] / size)[0] / size, design.unit_errors / size)


def fit_scale(residuals: FloatArray, density: ErrorDensity) -> ErrorDensity:
    """Stretch a density to the scale at which the residuals are likeliest.

    Theorem 1 needs a consistent σ̂. The root mean square is one only if the density's variance is 1.
    """

    def loss(log_factor: float) -> float:
        """Return minus the log likelihood of the residuals, scaled by this factor."""
        total = density.log_likelihood(residuals * np.exp(log_factor))
        return min(-float(total) - len(residuals) * log_factor, 1e100)

    sizes = np.abs(residuals[residuals != 0])
    lowest, highest = np.log(density.width / np.array([sizes.max(), np.median(sizes)]))
    grid = np.arange(lowest - 5, highest + 5, 0.5)
    best = int(np.argmin([loss(value) for value in grid]))
    if best in (0, len(grid) - 1):
        raise ValueError(
            "no scale of this density suits the residuals, so there is no normal approximation; "
            "use method='exact'"
        )
    found = optimize.minimize_scalar(
        lambda step: loss(grid[best] + step), bounds=(-0.5, 0.5), options={"xatol": 1e-9}
    )
    log_factor = float(grid[best] + found.x)
    factor = np.exp(log_factor)
    return ErrorDensity(
        lambda z: density.log(z * factor) + log_factor,
        density.center / factor,
        density.width / factor,
        (density.support[0] / factor, density.support[1] / factor),
    )


def known_scores(residuals: FloatArray, density: ErrorDensity) -> FloatArray:
    """Differentiate the log density, by central differences."""
    step = 1e-5 * (density.width + np.abs(residuals))
    with np.errstate(all="ignore"):
        scores = (density.log(residuals + step) - density.log(residuals - step)) / (2 * step)
    if not np.isfinite(scores).all():
        raise ValueError(
            "a residual lies outside the density's support or on its edge, so it has no score; "
            "use method='exact'"
        )
    return scores


def estimated_scores(residuals: FloatArray, for_density: float, for_slope: float) -> FloatArray:
    """Return the anti-symmetrised leave-one-out estimates of §3, with bandwidths h₀ and h₁."""
    n = len(residuals)
    scores = np.zeros(n)
    for own in np.array_split(np.arange(n), min(n, 1 + n * n // _BATCH)):
        for sign in (1, -1):
            gaps = (sign * residuals[own, None] - residuals) / for_slope
            with np.errstate(all="ignore"):
                squares = gaps**2 / 2
                squares[np.arange(len(own)), own] = np.inf
                # Each sum is taken relative to its largest term, so it cannot underflow.
                nearest = squares.min(axis=1)
                squares -= nearest[:, None]
                ratio = for_slope / for_density
                weights = np.exp(-squares)
                level = (weights if ratio == 1 else np.exp(-squares * ratio**2)).sum(axis=1)
                slope = -(gaps * weights).sum(axis=1) * np.exp(nearest * (ratio**2 - 1))
                scores[own] += sign * slope / level / ratio / for_slope / 2
    if not np.isfinite(scores).all():
        raise ValueError(
            "the estimated score overflows at an isolated residual; widen the first bandwidth"
        )
    return scores
