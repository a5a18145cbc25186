"""Error densities, known or estimated from the residuals, in the form that the integrals need."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray, check_choice
from lostat.methods.smoothing.kernels import gaussian
from lostat.methods.smoothing.sums import log_density_function

_LOG_PEAK = -0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class ErrorDensity:
    """A log density on arrays of any shape, with its median and interquartile range."""

    log: Callable[[FloatArray], FloatArray]
    center: float
    width: float
    support: tuple[float, float] = (-math.inf, math.inf)
    draw: Callable[[np.random.Generator, tuple[int, int]], FloatArray] | None = None
    # Set only for a Gaussian kernel estimate, whose log is never more concave than one kernel's.
    bandwidth: float | None = None
    centers: FloatArray | None = None  # of its kernels: sorted, and symmetric about zero

    def log_likelihood(self, errors: FloatArray) -> FloatArray:
        """Return the log density summed over the last axis. At a pole it is −∞."""
        with np.errstate(all="ignore"):
            logs = self.log(errors)
            if np.isnan(logs).any():
                raise ValueError(
                    f"the density is negative or NaN at {errors[np.isnan(logs)][0]:.6g}"
                )
            total = logs.sum(axis=-1)
        return np.where(total < np.inf, total, -np.inf)


def normal(deviation: float = 1.0) -> ErrorDensity:
    """Return the normal density with mean zero and this standard deviation."""
    return ErrorDensity(
        lambda z: _LOG_PEAK - math.log(deviation) - 0.5 * (z / deviation) ** 2,
        center=0.0,
        width=1.349 * deviation,
        draw=lambda rng, size: rng.normal(0, deviation, size),
    )


def _log_slash(z: FloatArray) -> FloatArray:
    """Return the log density of a standard normal variable over a uniform one."""
    size = np.maximum(np.abs(z), 1e-9)
    return _LOG_PEAK + np.log(-np.expm1(-0.5 * np.minimum(size, 40.0) ** 2)) - 2 * np.log(size)


NAMED = {
    "normal": normal(),
    "slash": ErrorDensity(
        _log_slash, 0.0, 2.941, draw=lambda rng, size: rng.normal(size=size) / rng.random(size)
    ),
}


def known_density(density: Any) -> ErrorDensity:
    """Read a name, a SciPy distribution of either generation, or a function that gives the pdf."""
    if isinstance(density, str):
        return NAMED[check_choice("density", density, NAMED)]
    if hasattr(density, "logpmf") and not hasattr(density, "logpdf"):
        raise ValueError("density must be a continuous distribution; got a discrete one")
    if hasattr(density, "logpdf"):
        return _from_distribution(density)
    if callable(density):
        return _from_log_density(lambda z: np.log(_evaluate(density, z)))
    raise ValueError(
        "density must be 'normal', 'slash', a distribution such as scipy.stats.t(5), or a function "
        f"that gives the density on an array; got {density!r}"
    )


def _evaluate(function: Callable[[FloatArray], Any], z: FloatArray) -> FloatArray:
    """Call a user's density on a flat copy of z, and check the shape of its answer."""
    values = np.asarray(function(z.ravel()), dtype=np.float64)
    if values.shape != (z.size,):
        raise ValueError("the density must return one value for each element of an array")
    return values.reshape(z.shape)


def _from_distribution(law: Any) -> ErrorDensity:
    """Return the error density of a SciPy distribution."""
    quantile = getattr(law, "ppf", None) or getattr(law, "icdf", None)
    if quantile is None:
        return _from_log_density(lambda z: _evaluate(law.logpdf, z))
    try:
        quartiles = np.asarray(quantile(np.array([0.25, 0.5, 0.75])), dtype=np.float64)
    except TypeError:
        raise ValueError("density needs its parameters, as in scipy.stats.t(5)") from None
    if quartiles.shape != (3,) or not quartiles[0] < quartiles[2]:
        raise ValueError(f"density must be one valid distribution; its quartiles are {quartiles}")
    low, high = law.support() if hasattr(law, "support") else (-math.inf, math.inf)

    def draw(rng: np.random.Generator, size: tuple[int, int]) -> FloatArray:
        if hasattr(law, "rvs"):
            return law.rvs(size=size, random_state=rng)
        return quantile(rng.random(size))

    center, width = float(quartiles[1]), float(quartiles[2] - quartiles[0])
    return ErrorDensity(law.logpdf, center, width, (float(low), float(high)), draw)


def _from_log_density(log: Callable[[FloatArray], FloatArray]) -> ErrorDensity:
    """Return the error density of a function, whose quartiles and support are searched for.

    The grid spans all usual units.
    """
    half = np.geomspace(1e-30, 1e30, 14_000)
    grid = np.concatenate([-half[::-1], half])
    with np.errstate(all="ignore"):
        masses = np.nan_to_num(np.exp(log(grid)) * np.abs(grid), nan=0.0, posinf=0.0)
    total = masses.sum()
    if not total > 0 or masses[0] + masses[-1] > 1e-6 * total:
        raise ValueError(
            "density must be a pdf with a finite, positive integral (not its logarithm)"
        )
    low, center, high = np.interp([0.25, 0.5, 0.75], np.cumsum(masses) / total, grid)
    first, last = np.flatnonzero(masses)[[0, -1]]
    support = (
        _support_end(log, grid[first], grid[first - 1]) if first > 0 else -math.inf,
        _support_end(log, grid[last], grid[last + 1]) if last < len(grid) - 1 else math.inf,
    )
    return ErrorDensity(log, float(center), float(high - low), support)


def _support_end(log: Callable[[FloatArray], FloatArray], inside: float, outside: float) -> float:
    """Return the point at which the density becomes zero, by bisection."""
    for _ in range(60):
        middle = (inside + outside) / 2
        with np.errstate(all="ignore"):
            positive = log(np.array([middle]))[0] > -np.inf
        inside, outside = (middle, outside) if positive else (inside, middle)
    return float(inside)


def kernel_density(residuals: FloatArray, bandwidth: float) -> ErrorDensity:
    """Return the Gaussian kernel estimate from the residuals and their negatives (§2.3)."""
    if bandwidth < 1e-11 * np.abs(residuals).max():
        raise ValueError(
            "the bandwidth is below 1e-11 of the largest residual, so rounding would decide the "
            "answer; widen it, or remove the outlier"
        )
    sizes, n = np.sort(np.abs(residuals)), len(residuals)
    centers = np.concatenate([-sizes[::-1], sizes])
    log = cache(lambda: log_density_function(centers[:, None], np.array([bandwidth]), gaussian))
    return ErrorDensity(
        lambda z: log()(z.reshape(-1, 1)).reshape(z.shape),
        center=0.0,
        width=math.hypot(sizes[(n - 1) // 2] + sizes[n // 2], 1.349 * bandwidth),
        bandwidth=bandwidth,
        centers=centers,
    )
