"""Empirical likelihood for smooth functions of means (Yao's notes §3.2 and Example 1)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray, Seed
from lostat.methods.empirical.inference import EmpiricalResult, Options, infer
from lostat.methods.empirical.means import MeanProfile, variables
from lostat.methods.empirical.nuisance import Problem
from lostat.methods.empirical.smooth import Composed, SmoothProfile, rounding


def function_of_means(
    x: ArrayLike,
    function: Callable[[Any], ArrayLike],
    value: ArrayLike | None = None,
    *,
    calibration: str = "chi2",
    adjusted: bool = False,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    n_resamples: int = 999,
    rng: Seed = None,
) -> EmpiricalResult:
    """Test a smooth function of the column means, or give an interval or a region for it.

    Parameters
    ----------
    x : array_like, shape (n,) or (n, d)
    function : callable
        Maps the vector of d means to a number, or to at most d numbers.
    value : float or array_like, optional
        The function's value under the null hypothesis.
    calibration, adjusted, confidence_level, alternative, n_resamples, rng
        As for `mean`.

    Returns
    -------
    EmpiricalResult

    Raises
    ------
    RuntimeError
        If the optimiser fails, here or when the interval is read.

    References
    ----------
    Lecture notes on empirical likelihood, attributed to Q. Yao, §3.2.

    Examples
    --------
    A standard deviation, from the means of x and x²:

    >>> import numpy as np
    >>> from lostat import empirical
    >>> x = np.array([6.1, -8.4, 1, 2, 0.7, 2.9, 3.5, 5.1, 1.8, 3.6, 7, 3, 9.3, 7.5, -6])
    >>> moments = np.column_stack([x, x**2])
    >>> result = empirical.function_of_means(moments, lambda m: np.sqrt(m[1] - m[0] ** 2))
    >>> result.confidence_interval
    ConfidenceInterval(low=2.88297, high=6.27355)
    """
    options = Options(calibration, adjusted, confidence_level, alternative, n_resamples, rng)
    if not callable(function):
        raise ValueError(f"function must be callable, as function(means); got {function!r}")
    profile = means_profile(MeanProfile(variables(x, (1, 2))), function, adjusted)
    return infer(profile, value, options)


def skew_kurtosis(
    x: ArrayLike,
    value: ArrayLike | None = None,
    *,
    calibration: str = "chi2",
    adjusted: bool = False,
    confidence_level: float = 0.95,
    n_resamples: int = 999,
    rng: Seed = None,
) -> EmpiricalResult:
    """Test skewness and excess kurtosis jointly, or give a region for them.

    Parameters
    ----------
    x : array_like, shape (n,)
    value : (float, float), optional
        The skewness and excess kurtosis under the null hypothesis: (0, 0) for a normal law.
    calibration, adjusted, confidence_level, n_resamples, rng
        As for `mean`.

    Returns
    -------
    EmpiricalResult
        The estimates use moments with the divisor n, as `scipy.stats.skew` and `kurtosis` do.

    References
    ----------
    Lecture notes on empirical likelihood, attributed to Q. Yao, Example 1 and §3.2.

    Examples
    --------
    >>> import numpy as np
    >>> from lostat import empirical
    >>> x = np.random.default_rng(1).exponential(size=200)
    >>> empirical.skew_kurtosis(x).region.contains([0, 0])
    False
    """
    options = Options(calibration, adjusted, confidence_level, "two-sided", n_resamples, rng)
    sample = MeanProfile(variables(x, 1))
    if (distinct := len(np.unique(sample.rows))) < 3:
        raise ValueError(f"skewness and kurtosis need 3 distinct values of x; got {distinct}")
    powers = MeanProfile(sample.white ** np.arange(1, 5)[:, None])
    return infer(means_profile(powers, _skew_and_kurtosis, adjusted), value, options)


def means_profile(means: MeanProfile, function: Callable, adjusted: bool) -> SmoothProfile:
    """Return the profile of a function of means, which move only in directions where data vary."""
    if means.df == 0:
        raise ValueError("x is constant, so a function of its means has no sampling error")
    problem = Problem(
        equations=partial(_shifted_scores, means.white),
        target=Composed(partial(as_vector, function), means.center, means.axes),
        noise=rounding(means.center, means.axes),
        adjusted=adjusted,
        linear=True,
    )
    return SmoothProfile(problem, means.df, means.df)


def as_vector(function: Callable, theta: Any) -> FloatArray:
    """Call a user's target, and return its number or numbers as a vector."""
    return np.asarray(function(theta), dtype=np.float64).reshape(-1)


def _shifted_scores(white: FloatArray, u: FloatArray) -> FloatArray:
    """Return the standardized scores of the means, when these move by u standard errors."""
    return white - u[:, None] / math.sqrt(white.shape[1])


def _skew_and_kurtosis(moments: FloatArray) -> list[float]:
    """Return the skewness and the excess kurtosis, from the first four raw moments."""
    m1, m2, m3, m4 = moments.tolist()
    second = m2 - m1 * m1
    if not 0 < second < 1e100:
        return [math.nan, math.nan]
    third = m3 - m1 * (3 * m2 - 2 * m1 * m1)
    fourth = m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1 * m1))
    return [third / second**1.5, fourth / second**2 - 3]
