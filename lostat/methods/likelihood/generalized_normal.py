"""The location of a density proportional to exp(−|(x − μ)/σ|^k / 2) (Yao's notes, Example 3)."""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from lostat.core.arguments import FloatArray, check_positive, finite_array
from lostat.methods.likelihood.inference import Curve, LikelihoodResult, answer, check_question
from lostat.methods.numerics.crossing import crossing
from lostat.methods.results import ConfidenceInterval


def generalized_normal_location(
    x: ArrayLike,
    shape: float,
    value: float | None = None,
    *,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
) -> LikelihoodResult:
    """Infer the location of a generalised normal law of known shape, profiling out its scale.

    Parameters
    ----------
    x : array_like, shape (n,)
    shape : float
        The exponent k, at least 1. The law is Laplace's at 1, normal at 2, and nears the
        uniform as k grows.
    value : float, optional
        The location under the null hypothesis.
    confidence_level, alternative
        As for `ratio_interval`.

    Returns
    -------
    LikelihoodResult
        `parameters` holds μ and σ of the density proportional to exp(−|(x − μ)/σ|^k / 2).

    References
    ----------
    Lecture notes on empirical likelihood, attributed to Q. Yao, Example 3.

    Examples
    --------
    >>> from lostat import likelihood
    >>> x = [6.1, -8.4, 1.0, 2.0, 0.7, 2.9, 3.5, 5.1, 1.8, 3.6, 7.0, 3.0, 9.3, 7.5, -6.0]
    >>> result = likelihood.generalized_normal_location(x, 1, 0)
    >>> result.estimate, round(result.pvalue, 4)
    (3.0, 0.0013)
    """
    question = check_question(value, confidence_level, alternative)
    sample, k = finite_array("x", x).copy(), check_positive("shape", shape)
    if k < 1:
        raise ValueError(
            f"shape must be at least 1; got {shape!r}, whose likelihood peaks at every observation"
        )
    n, low, high = len(sample), float(sample.min()), float(sample.max())
    if low == high:
        raise ValueError("x is constant, so its likelihood has no maximum")
    location = float(np.median(sample))
    if k > 1:
        unit = (sample - location) / (high - low)
        location += (high - low) * optimize.brentq(
            _location_score, -1, 1, args=(unit, k), xtol=1e-16
        )
    least = _log_spread(sample, k, location)
    log_scale = least + math.log(k / 2) / k
    top = -n * (math.lgamma(1 + 1 / k) + (1 + 1 / k) * math.log(2) + log_scale + 1 / k)
    statistic, scale = partial(_statistic, sample, k, least), math.exp(least) / math.sqrt(n)

    def limit(step: float) -> float:
        return location + step * crossing(lambda r: statistic(location + r * step), question.z**2)

    curve = Curve(statistic, location, (ConfidenceInterval(limit(-scale), limit(scale)),))
    return answer(curve, question, np.array([location, math.exp(log_scale)]), top)


def _location_score(location: float, x: FloatArray, k: float) -> float:
    """Return the score for the location, up to a positive factor."""
    distances = np.abs(x - location)
    return float(np.sign(x - location) @ (distances / distances.max()) ** (k - 1))


def _log_spread(x: FloatArray, k: float, location: float) -> float:
    """The log of (mean |x − μ|^k)^(1/k), with no overflow at any k."""
    distances = np.abs(x - location)
    largest = distances.max()
    return math.log(largest) + math.log(np.mean((distances / largest) ** k)) / k


def _statistic(x: FloatArray, k: float, least: float, location: float) -> float:
    """Return the likelihood-ratio statistic at a location, given the least log spread."""
    return max(2 * len(x) * (_log_spread(x, k, location) - least), 0.0)
