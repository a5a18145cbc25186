"""Likelihood-ratio and Wald intervals from a user's log-likelihood."""

import copy
import math
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray, finite_array
from lostat.methods.likelihood import sets
from lostat.methods.likelihood.base import Coordinate, Target, box_around
from lostat.methods.likelihood.broadcasting import Layout, presented
from lostat.methods.likelihood.inference import Curve, LikelihoodResult, answer, check_question
from lostat.methods.likelihood.maxima import find_maxima, first_row
from lostat.methods.likelihood.profile import Profile
from lostat.methods.likelihood.wald import standard_error
from lostat.methods.likelihood.written import WrittenLikelihood, WrittenTarget
from lostat.methods.numerics.bounds import check_bounds
from lostat.methods.results import ConfidenceInterval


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

    References
    ----------
    Lecture notes on confidence sets by test inversion, which name no author.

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
    profile, z = _profile(data, log_likelihood, start, target, bounds), abs(question.z)
    profile.scan(z + 1)
    if question.value is not None:  # it may lie in a piece of its own
        profile.statistic(question.value)
    pieces = sets.within(profile, z, 1e-9)
    curve = Curve(profile.statistic, profile.estimate, pieces, profile.limits)
    return answer(curve, question, profile.maxima.theta, profile.maxima.height, _notes(profile))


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

    References
    ----------
    Lecture notes on confidence sets by test inversion, which name no author.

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
    profile = _profile(data, log_likelihood, start, target, bounds)
    error, estimate = standard_error(profile), profile.estimate
    ends = np.clip(estimate + abs(question.z) * error * np.array([-1, 1]), *profile.limits)
    pieces = (ConfidenceInterval(*ends.tolist()),)
    curve = Curve(partial(_squared_score, estimate, error), estimate, pieces, profile.limits)
    maxima = profile.maxima
    return answer(curve, question, maxima.theta, maxima.height, _notes(profile), error)


def _profile(data: Any, log_likelihood: Any, start: ArrayLike, target: Any, bounds: Any) -> Profile:
    """Check the arguments, maximize the likelihood, and return the target's profile."""
    if not callable(log_likelihood):
        raise ValueError(
            f"log_likelihood must be callable, taking (theta, data); got {log_likelihood!r}"
        )
    given = finite_array("start", start, ndim=(0, 1))
    theta, size = given.reshape(-1).copy(), given.size
    low, high = check_bounds(bounds, size)
    if np.any((theta < low) | (theta > high)):
        raise ValueError(f"start={given.tolist()} lies outside bounds={bounds!r}")
    position = 0 if target is None and size == 1 else target
    if not (callable(target) or (isinstance(position, Integral) and -size <= int(position) < size)):
        raise ValueError(
            f"target must be a position among the {size} parameter(s), or a function of them; "
            f"got {target!r}"
        )
    own = np.array(data) if isinstance(data, list) else copy.deepcopy(data)
    if getattr(own, "size", 1) == 0:
        raise ValueError("data is empty")
    present, box = partial(_argument, given.ndim == 0), box_around(theta, low, high)
    likelihood = WrittenLikelihood(log_likelihood, [own], present, theta, box)
    with np.errstate(all="ignore"):
        first = likelihood.values(theta[None], first_row(1))[0]
    if not math.isfinite(first):
        raise ValueError(
            f"the log-likelihood is {first} at start={given.tolist()}; check the data for NaN, "
            "and start where they are possible"
        )
    aim: Target
    if callable(target):
        aim, limits = WrittenTarget(target, present, theta, box), (-math.inf, math.inf)
    else:
        aim, limits = Coordinate(int(position)), (low[position].item(), high[position].item())
    return Profile(find_maxima(likelihood, theta, aim), aim, limits)


def _argument(is_scalar: bool, thetas: FloatArray, layout: Layout) -> Any:
    """Present θ to the user's function, as a bare number if `start` was one."""
    theta = presented(thetas, layout, ())
    return theta[0] if is_scalar else theta


def _squared_score(estimate: float, error: float, value: float) -> float:
    """Return Wald's statistic, the squared z score of `value`."""
    score = (value - estimate) / error
    return score * score


def _notes(profile: Profile) -> tuple[str, ...]:
    """Return notes on a fit that lies on a bound, on a plateau, or is lost in rounding."""
    maxima = profile.maxima
    notes = [
        f"the estimate of parameter {j} is on its bound, where the χ² law may not apply"
        for j in np.flatnonzero((maxima.best.points == maxima.likelihood.box[:2]).any(axis=0))
    ]
    if len(flat := maxima.unidentified()):
        notes.append(
            f"the likelihood does not fall along parameter(s) {flat.tolist()}, so their estimate "
            "is arbitrary. If the data should identify them, try another start"
        )
    return (*notes, *maxima.rounding_notes)
