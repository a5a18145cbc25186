"""The tilt bound: how much the chance of any event can grow over a box of parameters.

For data with the density exp(θᵀT − A(θ)), Hölder's inequality gives, for every q > 1,

    f(θ + v) ≤ f(θ)^(1 − 1/q) exp D(q, v),
    D(q, v) = [A(θ + qv) − A(θ)]/q − [A(θ + v) − A(θ)].

This is the bound of Continuous Simulation Extension (arXiv 2212.10042).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lostat.core.arguments import FloatArray

# Any q gives a true bound, and the best of these is within a fraction of a percent of the least.
_Q = 1 + np.geomspace(1e-2, 1e5, 96)


class Family(NamedTuple):
    """An exponential family, for one unit of sample."""

    natural: Callable[[Any], Any]
    mean: Callable[[Any], Any]  # the inverse of `natural`
    cumulant: Callable[[Any], Any]  # A
    domain: tuple[float, float]  # of the mean, which is open
    size: str  # what a user gives with it
    units: Callable[[float], float] = float  # from that, the number of units


FAMILIES = {
    "binomial": Family(
        special.logit, special.expit, lambda x: np.logaddexp(0, x), (0, 1), "trials"
    ),
    "poisson": Family(np.log, np.exp, np.exp, (0, np.inf), "exposure"),
    "normal": Family(
        np.positive,
        np.positive,
        lambda x: x**2 / 2,
        (-np.inf, np.inf),
        "standard_error",
        lambda error: error**-2,
    ),
}


class Law(NamedTuple):
    """How the data depend on one variable: its family, and the units in its largest sample."""

    family: Family
    units: float

    def divergence(self, start: FloatArray, end: FloatArray) -> FloatArray:
        """Return D from one value of the variable to another, with a last axis for q."""
        cumulant, theta = self.family.cumulant, self.family.natural(start)[..., None]
        step = self.family.natural(end)[..., None] - theta
        if self.family is FAMILIES["normal"]:  # it is the same anywhere, and loses no digits at 0
            theta = 0 * theta
        with np.errstate(over="ignore"):
            far, near = (cumulant(theta + x * step) - cumulant(theta) for x in (_Q, 1))
            return np.maximum(self.units * (far / _Q - near), 0)

    def middle(self, low: float, high: float) -> float:
        """Return the value halfway between two, on the scale of the natural parameter."""
        return float(self.family.mean((self.family.natural(low) + self.family.natural(high)) / 2))

    def width(self, low: float, high: float) -> float:
        """Return the length of a range in standard errors."""
        cumulant, ends = self.family.cumulant, self.family.natural(np.array([low, high]))
        ends = ends - ends.mean() * (self.family is FAMILIES["normal"])
        bend = cumulant(ends).sum() - 2 * cumulant(ends.mean())
        return float(2 * np.sqrt(self.units * max(bend, 0)))


def divergence(
    laws: Sequence[Law], centre: FloatArray, low: FloatArray, high: FloatArray
) -> FloatArray:
    """Return the largest D over each box, with a last axis for q in place of the variables'.

    D is a sum over independent variables, and each term grows with the distance from the centre.
    """
    terms = (
        np.maximum(*(law.divergence(centre[..., j], end[..., j]) for end in (low, high)))
        for j, law in enumerate(laws)
    )
    return np.asarray(sum(terms))


def tilted(rate: FloatArray, divergences: FloatArray) -> FloatArray:
    """Return the most that a probability can be anywhere in a box, given it at the centre."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(rate)[..., None] * (1 - 1 / _Q) + divergences
    return np.asarray(np.exp(np.fmin(np.fmin.reduce(logs, axis=-1), 0)))


def allowed(level: FloatArray, divergences: FloatArray) -> FloatArray:
    """Return the largest chance at the centre that keeps the whole box at `level` or less."""
    with np.errstate(over="ignore"):  # a Poisson law's D is vast at a large q
        logs = (np.log(level)[..., None] - divergences) * _Q / (_Q - 1)
    return np.where(level >= 1, 1.0, np.exp(logs.max(axis=-1)))


def upper_limit(hits: Any, trials: Any, confidence: float) -> FloatArray:
    """Return Clopper and Pearson's one-sided limit for a chance."""
    misses = np.maximum(trials - hits, 1e-9)
    return np.where(hits < trials, special.betaincinv(hits + 1, misses, confidence), 1.0)


def safe_rank(level: float, trials: int, confidence: float) -> int:
    """Return the largest k with P(X < the k-th smallest of `trials` draws of X) ≤ `level`.

    That holds with the given confidence. It is 0 if even the smallest draw will not do.
    """
    from scipy.stats import binom

    rank = int(binom.ppf(1 - confidence, trials, level))
    return rank if binom.sf(rank - 1, trials, level) >= confidence else rank - 1
