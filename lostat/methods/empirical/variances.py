"""Empirical likelihood for a variance, with the mean profiled out.

A weighted variance is the least of E_w(x − μ)² over μ. So the profile needs only the scalar
problem for the mean of (x − μ)², at a μ that equals its own weighted mean. Above the sample
variance the problem is convex and has one such μ. Below it there can be one for each cluster
of the data, and a search finds the best.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from lostat.core.arguments import FloatArray, Seed
from lostat.methods.empirical import solver
from lostat.methods.empirical.calibration import bartlett_factor, curvature_term
from lostat.methods.empirical.functions import means_profile
from lostat.methods.empirical.inference import EmpiricalResult, Options, Profile, infer
from lostat.methods.empirical.means import MeanProfile, variables
from lostat.methods.numerics.crossing import crossing


def variance(
    x: ArrayLike,
    value: float | None = None,
    *,
    calibration: str = "chi2",
    adjusted: bool = False,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    n_resamples: int = 999,
    rng: Seed = None,
) -> EmpiricalResult:
    """Test a variance, or give an interval for it, by empirical likelihood.

    Parameters
    ----------
    x : array_like, shape (n,)
    value : float, optional
        The variance under the null hypothesis.
    calibration, adjusted, confidence_level, alternative, n_resamples, rng
        As for `mean`.

    Returns
    -------
    EmpiricalResult
        The estimate has the divisor n.

    References
    ----------
    Lecture notes on empirical likelihood, attributed to Q. Yao, §3.2.

    Examples
    --------
    >>> from lostat import empirical
    >>> x = [6.1, -8.4, 1.0, 2.0, 0.7, 2.9, 3.5, 5.1, 1.8, 3.6, 7.0, 3.0, 9.3, 7.5, -6.0]
    >>> empirical.variance(x).confidence_interval
    ConfidenceInterval(low=8.31153, high=39.3574)
    """
    options = Options(calibration, adjusted, confidence_level, alternative, n_resamples, rng)
    sample = MeanProfile(variables(x, 1))
    profile: Profile
    if sample.df == 0:
        profile = MeanProfile(np.zeros((1, sample.n)))
    else:
        y, unit = sample.white[0], float(sample.axes[0, 0]) * float(sample.axes[0, 0]) * sample.n
        if not 1e-300 < unit < 1e300:
            raise ValueError("the variance of x is beyond the range of floats; rescale x")
        if adjusted:
            moments = MeanProfile(np.array([y, y**2]))
            profile = means_profile(moments, _Variance(unit), adjusted)
        else:
            profile = _VarianceProfile(y, unit)
    profile.bounds = (0.0, math.inf)
    return infer(profile, value, options)


class _Variance:
    """The variance as a function of the first two moments, times `unit`."""

    def __init__(self, unit: float) -> None:
        self.unit = unit

    def __call__(self, moments: FloatArray) -> float:
        return self.unit * (moments[1] - moments[0] ** 2)


class _VarianceProfile(Profile):
    """The profile of a variance, from the standardized sample y and the variance `unit`."""

    df = size = 1

    def __init__(self, y: FloatArray, unit: float) -> None:
        self.y, self.unit, self.n = y, unit, len(y)
        self.center = np.array([unit])
        self.spread = float(np.std(y * y))
        # Two values in equal numbers have no first-order spread: any small step will do.
        self.step = max(self.spread / math.sqrt(self.n), 1 / self.n)
        self.axes = np.array([[unit * self.step]])
        if self.spread < 1e-9:
            self.notes = ("x takes two values equally often, so the χ² law does not apply",)

    def test(self, value: FloatArray) -> tuple[float, FloatArray | None]:
        return _profile(self.y, float(value[0]) / self.unit)

    def radius(self, direction: FloatArray, threshold: float) -> float:
        step = float(direction[0]) * self.step
        room = (np.ptp(self.y) ** 2 / 4 - 1) / step if step > 0 else -1 / step
        return crossing(lambda r: _profile(self.y, 1 + r * step)[0], threshold, max(room, 0.0))

    def bartlett(self) -> float:
        if self.notes:
            raise ValueError(f"there is no Bartlett correction: {self.notes[0]}")
        y = self.y[None]
        white = (y * y - 1) / self.spread
        return bartlett_factor(white) + curvature_term(white, -y[None] / self.spread, y)

    def resample(self, rng: np.random.Generator, count: int) -> FloatArray:
        samples = (self.y[rng.integers(self.n, size=self.n)] for _ in range(count))
        return np.array([math.copysign(_profile(y, 1.0)[0], y.var() - 1) for y in samples])


def _profile(y: FloatArray, value: float) -> tuple[float, FloatArray | None]:
    """Return −2 log R and the weights for a variance of `value`, maximizing over the mean."""
    n, low, high = len(y), float(y.min()), float(y.max())
    center, observed = float(y.mean()), float(y.var())
    uniform = 0.0, np.full(n, 1 / n)
    if abs(value - observed) <= 1e-14 * observed:
        return uniform
    if not 0 < value < (high - low) ** 2 / 4:
        return math.inf, None
    latest: dict[float, tuple[float, FloatArray | None]] = {}

    def at(mu: float) -> tuple[float, FloatArray | None]:
        """Return −2 log R and the weights for E(y − μ)² = `value`, caching the last solution."""
        if observed < value <= observed + (mu - center) ** 2:
            return uniform
        if mu not in latest:
            solution = solver.solve(((y - mu) ** 2 - value)[None])
            latest.clear()
            latest[mu] = solution.statistic, solution.weights
        return latest[mu]

    drifts: dict[float, float] = {}

    def drift(mu: float) -> float:
        """Return the weighted mean minus μ; with no weights, the nearest observation minus μ."""
        if mu not in drifts:
            weights = at(mu)[1]
            reached = y[np.argmin(np.abs(y - mu))] if weights is None else weights @ y
            drifts[mu] = float(reached) - mu
        return drifts[mu]

    if value > observed:
        reach = 1.001 * math.sqrt(value - observed)
        grid = [center - reach, center, center + reach]
    else:
        grid = _trial_means(y, value, at(center)[0])
    tolerance = 1e-11 * math.sqrt(value)
    found = (
        at(brentq(drift, left, right, xtol=tolerance, maxiter=500))
        for left, right in pairwise(grid)
        if drift(left) >= 0 >= drift(right)
    )
    best = min(found, key=lambda solution: solution[0], default=None)
    if best is None:
        raise RuntimeError("the search for the mean under this variance did not converge")
    return best


def _trial_means(y: FloatArray, value: float, ceiling: float) -> list[float]:
    """Return a grid of means that separates the optima whose statistic can be below `ceiling`."""
    center, sd = float(y.mean()), math.sqrt(value)
    # Such weights have a Hellinger affinity of at least exp(−ceiling/4n) with the uniform ones,
    # which limits how far the two means can be apart.
    reach = (sd + y.std()) * math.sqrt(math.expm1(min(ceiling / (2 * len(y)), 500.0))) + 1e-6
    low, high = max(center - reach, y.min()), min(center + reach, y.max())
    needed = (high - low) / (sd / 4)
    grid = [np.linspace(low, high, int(np.clip(needed, 6, 100))), np.array([center])]
    if needed > 100:  # so small a variance is best met where the data are most crowded
        ordered = np.sort(y)
        distinct = np.unique(ordered)
        crowd = np.searchsorted(ordered, distinct + sd) - np.searchsorted(ordered, distinct - sd)
        crowded = distinct[np.lexsort((np.abs(distinct - center), -crowd))[:40]]
        grid += [crowded + shift * sd for shift in (-1, -0.5, 0, 0.5, 1)]
    return np.unique(np.concatenate(grid)).tolist()
