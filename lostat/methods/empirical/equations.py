"""Empirical likelihood for estimating equations (Qin and Lawless 1994; Yao's notes §4)."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray, Seed, finite_array
from lostat.methods.empirical import solver
from lostat.methods.empirical.functions import as_vector
from lostat.methods.empirical.inference import EmpiricalResult, Options, Profile, infer
from lostat.methods.empirical.means import MeanProfile
from lostat.methods.empirical.nuisance import Problem
from lostat.methods.empirical.roots import solve_equations
from lostat.methods.empirical.smooth import (
    Composed,
    SmoothProfile,
    no_target,
    quietly,
    rounding,
    unconstrained,
)


def estimating_equations(
    data: Any,
    equations: Callable[[Any, Any], ArrayLike],
    value: ArrayLike | None = None,
    *,
    start: ArrayLike | None = None,
    target: int | Sequence[int] | Callable[[Any], ArrayLike] | None = None,
    calibration: str = "chi2",
    adjusted: bool = False,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    n_resamples: int = 999,
    rng: Seed = None,
) -> EmpiricalResult:
    """Infer the parameters θ that give a set of equations the expectation zero.

    Parameters
    ----------
    data : object
        Passed to `equations`: an array, a DataFrame, a tuple of arrays. A list becomes an array.
    equations : callable
        ``equations(theta, data)`` returns one row for each observation and one column for each
        equation. `theta` is a number if `start` (or else `value`) is, and otherwise a vector.
    value : float or array_like, optional
        The target under the null hypothesis.
    start : float or array_like, optional
        A guess at the whole of θ, from which it is estimated; the equations must then be smooth.
        Without it nothing is estimated: all the equations are tested at θ = `value`, with one
        degree of freedom each.
    target : int, sequence of int or callable, optional
        The positions in θ that are of interest, or a smooth function of θ. The rest is profiled
        out. By default, all of θ.
    calibration, adjusted, confidence_level, alternative, n_resamples, rng
        As for `mean`.

    Returns
    -------
    EmpiricalResult
        `parameters` is the fitted θ. With more equations than parameters, `statistic` is taken
        relative to its minimum, and `overidentification` tests that minimum.

    Raises
    ------
    RuntimeError
        If the optimiser fails, here or when the interval is read.

    References
    ----------
    Lecture notes on empirical likelihood, attributed to Q. Yao, §4.

    Examples
    --------
    The rate of Poisson counts, using the fact that their variance equals their mean:

    >>> import numpy as np
    >>> from lostat import empirical
    >>> counts = np.random.default_rng(1).poisson(3, 100)
    >>> def poisson(rate, x):
    ...     return np.column_stack([x - rate, (x - rate) ** 2 - rate])
    >>> result = empirical.estimating_equations(counts, poisson, start=1.0)
    >>> low, high = result.confidence_interval
    >>> low < 3 < high, result.overidentification.df
    (True, 1)
    """
    options = Options(calibration, adjusted, confidence_level, alternative, n_resamples, rng)
    if not callable(equations):
        raise ValueError(f"equations must be callable as equations(theta, data); got {equations!r}")
    if start is None and (value is None or target is not None):
        raise ValueError(
            "pass start, a guess at all the parameters; only a test of all of them at `value` "
            "can do without"
        )
    guess: Any = value if start is None else start
    given = finite_array("value" if start is None else "start", guess, ndim=(0, 1))
    own = np.array(data) if isinstance(data, list) else copy.deepcopy(data)
    scores = _Scores(equations, own, given.ndim == 0)
    theta = given.reshape(-1).copy()
    if start is None:
        return infer(_PointwiseProfile(scores, theta, adjusted), value, options)
    scores.checked(theta)
    return infer(_fit(scores, theta, _target(target, scores, len(theta)), adjusted), value, options)


@dataclass(frozen=True, eq=False)
class _Scores:
    """A user's equations as a function of the vector θ, giving shape (equations, observations)."""

    equations: Callable[[Any, Any], ArrayLike]
    data: Any
    scalar: bool

    def argument(self, theta: FloatArray) -> Any:
        """Return θ as the user's functions take it: a number if `scalar`, or else a copy."""
        return theta[0] if self.scalar else theta.copy()

    def __call__(self, theta: FloatArray) -> FloatArray:
        values = np.asarray(self.equations(self.argument(theta), self.data), dtype=np.float64)
        return np.array(values.reshape(len(values), -1).T, order="C")

    def checked(self, theta: FloatArray) -> FloatArray:
        """Return the equations' values at theta, and refuse a wrong shape or a NaN."""
        returned = self.equations(self.argument(theta), self.data)
        values = finite_array("equations(theta, data)", returned, ndim=(1, 2))
        scores = np.array(values.reshape(len(values), -1).T, order="C")
        if scores.shape[1] <= len(scores):
            raise ValueError(
                f"equations(theta, data) returned the shape {values.shape}; it needs a row for "
                "each observation (see numpy.column_stack), and more observations than equations"
            )
        return scores


def _target(target: Any, scores: _Scores, count: int) -> Callable[[FloatArray], FloatArray]:
    """Return the target as a function of theta. It is given as a function, or as positions."""
    if callable(target):
        return partial(_call_target, target, scores)
    positions = np.arange(count) if target is None else np.atleast_1d(target)
    valid = positions.ndim == 1 and positions.dtype.kind in "iu"
    if not (valid and np.all((-count <= positions) & (positions < count))):
        raise ValueError(
            f"target must be a function, or positions among the {count} parameters; got {target!r}"
        )
    return partial(np.take, indices=positions)


def _call_target(target: Callable, scores: _Scores, theta: FloatArray) -> FloatArray:
    """Evaluate the user's target at θ, as a vector."""
    return as_vector(target, scores.argument(theta))


@quietly
def _fit(
    scores: _Scores, start: FloatArray, target: Callable[[FloatArray], FloatArray], adjusted: bool
) -> SmoothProfile:
    """Find the maximum empirical likelihood estimate from `start`; return the target's profile."""
    theta, slopes = solve_equations(scores, start)
    axes, identified = _standard_axes(scores(theta), slopes)
    noise = rounding(theta, axes)
    problem = Problem(Composed(scores, theta, axes), no_target, noise, adjusted)
    best = unconstrained(problem, np.zeros(len(theta)))
    if best is None:
        raise RuntimeError(
            f"the optimiser found no weights that satisfy all the equations near {theta.tolist()}; "
            "they may contradict the data or each other"
        )
    theta = theta + axes @ best.point.u
    problem = Problem(Composed(scores, theta, axes), Composed(target, theta, axes), noise, adjusted)
    profile = SmoothProfile(problem, len(theta), identified)
    profile.parameters = theta.copy() if identified == len(theta) else None
    return profile


def _standard_axes(scores: FloatArray, slopes: FloatArray) -> tuple[FloatArray, int]:
    """Return a matrix of axes for θ, and the number of them that the equations identify.

    The identified axes are the first columns, each one standard error long. `slopes` is the
    Jacobian of the equations' means.
    """
    _, factor, kept = solver.span(scores)
    if len(kept) < len(scores):
        # An equation that repeats others is harmless. One that only happens to hold for every
        # observation pins the parameters, and there is no smooth profile.
        implied = factor @ np.linalg.solve(factor[kept], slopes[kept])
        if np.any(np.abs(implied - slopes) > 1e-4 * np.abs(slopes).max(axis=0)):
            raise ValueError(
                "a combination of the equations is zero for every observation at the estimate, "
                "so it has no sampling error; are the data constant, or fitted exactly?"
            )
    root = scores.shape[1] * np.linalg.solve(factor[kept], slopes[kept])
    units = np.linalg.norm(root, axis=0)
    units[units == 0] = 1.0
    _, strengths, directions = np.linalg.svd(root / units)
    identified = int(np.sum(strengths > 1e-8))
    axes = directions.T / units[:, None]
    axes[:, :identified] /= strengths[:identified]
    return axes, identified


class _PointwiseProfile(Profile):
    """Tests all the equations at a given θ, with nothing estimated (Yao's Theorem 5).

    Bartlett's factor and the bootstrap use the scores at `value`.
    """

    center = None

    def __init__(self, scores: _Scores, value: FloatArray, adjusted: bool) -> None:
        self.scores, self.adjusted, self.size = scores, adjusted, len(value)
        self.at_value = MeanProfile(scores.checked(value), adjusted)
        self.n, self.df = self.at_value.n, self.at_value.df
        self.axes = np.zeros((self.size, 0))
        if self.df == 0:  # an indicator that no observation meets says nothing of other values
            self.df, self.notes = self.at_value.size, ("the equations are constant at this value",)

    def test(self, value: FloatArray) -> tuple[float, FloatArray | None]:
        scores = self.scores.checked(value)
        solution = solver.solve(solver.adjust(scores) if self.adjusted else scores)
        return solution.statistic, solution.weights

    def radius(self, direction: FloatArray, threshold: float) -> float:
        """Always raise ValueError: with no estimate, the region has no centre to measure from."""
        raise ValueError("tracing the region needs an estimate: pass start")

    def cell_volume(self) -> float:
        """Return ∞ if there are fewer degrees of freedom than parameters, and otherwise raise."""
        if self.df < self.size:
            return math.inf
        raise ValueError("the volume of the region needs an estimate: pass start")

    def bartlett(self) -> float:
        return self.at_value.bartlett() if self.at_value.df else 0.0

    def resample(self, rng: np.random.Generator, count: int) -> FloatArray:
        return self.at_value.resample(rng, count) if self.at_value.df else np.zeros(count)
