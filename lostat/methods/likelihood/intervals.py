"""Likelihood-ratio and Wald intervals from a user's log-likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from lostat.methods.likelihood.arguments import prepare
from lostat.methods.likelihood.inference import LikelihoodResult, answer, check_question
from lostat.methods.likelihood.profiles import Profile
from lostat.methods.likelihood.search import Curve
from lostat.methods.numerics.maximize import HigherPeak


def ratio_interval(
    data: Any,
    log_likelihood: Callable[[Any, Any], ArrayLike],
    value: float | None = None,
    *,
    start: ArrayLike,
    target: int | Callable[[Any], float] | None = None,
    bounds: Any = None,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
) -> LikelihoodResult:
    """Give the values of a target that the likelihood-ratio test accepts.

    Parameters
    ----------
    data : object
        Passed to `log_likelihood`. A list becomes an array.
    log_likelihood : callable
        ``log_likelihood(theta, data)`` returns a number, or terms to be summed. `theta` is a
        number if `start` is, and otherwise a vector. NaN marks θ as impossible.
    value : float, optional
        The target under the null hypothesis.
    start : float or array_like
        A guess at θ, at which the log-likelihood is finite.
    target : int or callable, optional
        The position in θ that is of interest, or a smooth function of θ. The rest is profiled
        out. It is needed if there are several parameters.
    bounds : sequence of (low, high), optional
        One pair for each parameter. None leaves a side open.
    confidence_level : float
    alternative : {"two-sided", "less", "greater"}
        It makes the interval one-sided too.

    Returns
    -------
    LikelihoodResult

    Raises
    ------
    RuntimeError
        If there is no maximum, or the optimiser fails.

    Examples
    --------
    >>> import numpy as np
    >>> from lostat import likelihood
    >>> def bernoulli(p, x):
    ...     return x * np.log(p) + (1 - x) * np.log(1 - p)
    >>> result = likelihood.ratio_interval([1] * 7 + [0] * 3, bernoulli, start=0.5, bounds=(0, 1))
    >>> result.confidence_interval
    ConfidenceInterval(low=0.393461, high=0.915441)
    """
    question = check_question(value, confidence_level, alternative)
    likelihood, guess = prepare(data, log_likelihood, start, target, bounds)
    theta = guess
    for _ in range(20):
        profile = Profile(likelihood, theta, guess)
        curve = Curve(
            profile.statistic,
            profile.estimate,
            profile.scale,
            profile.reach,
            profile.bounds,
            likelihood.aim(guess),
            profile.reconsider,
        )
        try:
            return answer(curve, question, *profile.peak[:2], _notes(profile))
        except HigherPeak as higher:
            theta = higher.point
    raise RuntimeError(
        f"the optimiser keeps finding higher peaks, the last at {theta.tolist()}; the "
        "log-likelihood may have no maximum"
    )


def wald_interval(
    data: Any,
    log_likelihood: Callable[[Any, Any], ArrayLike],
    value: float | None = None,
    *,
    start: ArrayLike,
    target: int | Callable[[Any], float] | None = None,
    bounds: Any = None,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
) -> LikelihoodResult:
    """Give the estimate plus or minus a multiple of its standard error.

    The standard error comes from the observed information. Limits are clipped to the bounds.

    Parameters
    ----------
    data, log_likelihood, value, start, target, bounds, confidence_level, alternative
        As for `ratio_interval`.

    Returns
    -------
    LikelihoodResult

    Raises
    ------
    ValueError
        If there is no standard error: the target's estimate is on a bound, or the
        log-likelihood is flat or has a kink at its maximum.

    Examples
    --------
    >>> from scipy import stats
    >>> from lostat import likelihood
    >>> def binomial(p, successes):
    ...     return stats.binom.logpmf(successes, 10, p)
    >>> likelihood.wald_interval(7, binomial, start=0.5, bounds=(0, 1)).confidence_interval
    ConfidenceInterval(low=0.415974, high=0.984026)
    """
    question = check_question(value, confidence_level, alternative)
    profile = Profile(*prepare(data, log_likelihood, start, target, bounds))
    error = profile.standard_error()
    statistic = partial(_squared_score, profile.estimate, error)
    curve = Curve(statistic, profile.estimate, error, bounds=profile.bounds)
    return answer(curve, question, *profile.peak[:2], _notes(profile), error)


def _squared_score(estimate: float, error: float, value: float) -> float:
    score = (value - estimate) / error
    return score * score


def _notes(profile: Profile) -> tuple[str, ...]:
    return tuple(
        f"the estimate of parameter {j} is on its bound, where the χ² law may not apply"
        for j in profile.on_bounds
    )
