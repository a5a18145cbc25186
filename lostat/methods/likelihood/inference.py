"""From a profile of a parametric likelihood to its test and its confidence set."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lostat.core.arguments import (
    ALTERNATIVES,
    FloatArray,
    check_choice,
    check_confidence_level,
    finite_array,
)
from lostat.core.notes import note
from lostat.methods.numerics.sets import describe
from lostat.methods.results import ConfidenceInterval, IntervalResult, Pieces


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodResult(IntervalResult):
    """An interval, and perhaps a test, from a parametric likelihood.

    Attributes
    ----------
    estimate : float
        The target at the maximum.
    confidence_interval : ConfidenceInterval
        The smallest interval that holds the accepted values.
    pieces : tuple of ConfidenceInterval
        The accepted values. A likelihood with several peaks can give several pieces.
    statistic, pvalue : float or None
        The likelihood-ratio statistic at `value`, or for Wald the squared z score, and its p-value.
        None without `value`.
    standard_error : float or None
        For Wald intervals.
    threshold : float
        The statistic at a limit.
    parameters : ndarray
        All the fitted parameters.
    log_likelihood : float
        The maximum.
    confidence_level : float
    notes : tuple of str
        Whatever is irregular about the answer.
    """

    estimate: float
    confidence_interval: ConfidenceInterval
    pieces: Pieces = field()
    statistic: float | None
    pvalue: float | None
    standard_error: float | None
    threshold: float
    parameters: FloatArray
    log_likelihood: float
    notes: tuple[str, ...]
    confidence_level: float
    _statistic: Callable[[float], float]

    _shown = ("estimate", "confidence_interval", "standard_error", "statistic", "pvalue")

    def profile(self, values: ArrayLike) -> FloatArray:
        """Return the statistic at each of several values of the target.

        Parameters
        ----------
        values : array_like
            Values of the target.
        """
        return np.array([self._statistic(v) for v in finite_array("values", values).tolist()])


class Question(NamedTuple):
    """The checked options: null value, alternative, normal quantile `z` and confidence level."""

    value: float | None
    alternative: str
    z: float
    level: float


def check_question(value: float | None, confidence_level: float, alternative: str) -> Question:
    """Check a null value, a confidence level and an alternative."""
    level = check_confidence_level(confidence_level)
    check_choice("alternative", alternative, ALTERNATIVES)
    z = -float(special.ndtri((1 - level) / (2 if alternative == "two-sided" else 1)))
    null = None if value is None else float(finite_array("value", value, ndim=0))
    return Question(null, alternative, z, level)


class Curve(NamedTuple):
    """A test statistic as a function of the target, and the `pieces` where it is at most z²."""

    statistic: Callable[[float], float]
    estimate: float
    pieces: Pieces
    limits: tuple[float, float] = (-math.inf, math.inf)


def answer(
    curve: Curve,
    question: Question,
    parameters: FloatArray,
    log_likelihood: float,
    notes: tuple[str, ...] = (),
    standard_error: float | None = None,
) -> LikelihoodResult:
    """Build the `LikelihoodResult`, referring the statistic's signed root to the normal law."""
    value, alternative, z, level = question
    pieces, (first, last) = curve.pieces, curve.limits
    statistic = pvalue = None
    if value is not None:
        statistic = curve.statistic(value)
        root = math.copysign(math.sqrt(statistic), curve.estimate - value)
        tails = {"less": special.ndtr(root), "greater": special.ndtr(-root)}
        pvalue = float(tails.get(alternative, 2 * min(tails.values())))
    low, high = (pieces[0].low, pieces[-1].high)[:: 1 if z >= 0 else -1]
    interval = ConfidenceInterval(
        first if alternative == "less" else low, last if alternative == "greater" else high
    )
    if alternative == "two-sided":
        notes += describe(pieces)
    else:
        pieces = (interval,)
    return LikelihoodResult(
        curve.estimate,
        interval,
        pieces,
        statistic,
        pvalue,
        standard_error,
        z * z,
        parameters.copy(),
        log_likelihood,
        tuple(map(note, notes)),
        level,
        curve.statistic,
    )
