"""An interval for the largest multinomial probability that holds its level at every vector.

It inverts two one-sided tests on the largest count. That count's distribution function is
Schur-concave in the probabilities (Rinott 1973). So among the vectors with a given largest
probability, the count is largest at the most uneven one and smallest at the most even one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import (
    ALTERNATIVES,
    FloatArray,
    check_choice,
    check_confidence_level,
)
from lostat.core.notes import note
from lostat.methods.results import ConfidenceInterval, IntervalResult
from lostat.models.multinomial.largest_count import _at_most

# Past this many observations times cells, a convolution takes seconds.
_LARGEST_CONVOLUTION = 2_000_000
# Each limit is moved outwards by more than the root finder's error.
_TOLERANCE = 1e-11


@dataclass(frozen=True, repr=False, eq=False)
class ExactInterval(IntervalResult):
    """The result of `MultinomialMax.exact_interval`. `estimate` is the largest proportion."""

    estimate: float
    confidence_interval: ConfidenceInterval
    confidence_level: float
    notes: tuple[str, ...]
    _shown = ("estimate", "confidence_interval")


def exact_interval(
    counts: NDArray[np.int64], confidence_level: float, alternative: str
) -> ExactInterval:
    """Return the interval for the largest probability, by inverting exact one-sided tests."""
    level = check_confidence_level(confidence_level)
    check_choice("alternative", alternative, ALTERNATIVES)
    tail = (1 - level) / (2 if alternative == "two-sided" else 1)
    n, k, largest = int(counts.sum()), len(counts), int(counts.max())
    law, notes = _LargestCount(n, exact=n * k <= _LARGEST_CONVOLUTION), []
    low, high = 1 / k, 1.0
    if alternative != "less":
        low = _crossing(lambda m: law.at_least(largest, _uneven(m, k)) - tail, k) - _TOLERANCE
    if alternative != "greater":
        high = _crossing(lambda m: tail - law.at_most(largest, _even(m, k)), k) + _TOLERANCE
        if law.at_most(largest, _even(1 / k, k)) <= tail:
            notes.append(
                "the counts are more even than any probabilities make likely, so every value is "
                "rejected; the interval is cut to the nearest, 1/k"
            )
    interval = ConfidenceInterval(max(low, 1 / k), min(high, 1.0))
    return ExactInterval(largest / n, interval, level, tuple(map(note, notes)))


def _even(largest: float, k: int) -> FloatArray:
    """Return the most even of the probability vectors with this largest value."""
    return np.append(largest, np.full(k - 1, (1 - largest) / (k - 1)))


def _uneven(largest: float, k: int) -> FloatArray:
    """Return the least even of the probability vectors with this largest value."""
    filled = np.clip(1 - largest * np.arange(min(k, math.ceil(1 / largest))), 0, largest)
    return filled[filled > 0]


def _crossing(rising: Callable[[float], float], k: int) -> float:
    """Return where a rising function passes zero, or the nearer end of [1/k, 1]."""
    from scipy.optimize import brentq

    if rising(1 / k) >= 0:
        return 1 / k
    if rising(1.0) <= 0:
        return 1.0
    return float(brentq(rising, 1 / k, 1.0, xtol=_TOLERANCE / 10, maxiter=500))


class _LargestCount:
    """Tail probabilities of the largest count, or upper bounds, which keep the guarantee."""

    def __init__(self, n: int, *, exact: bool) -> None:
        self._n, self._work = n, np.empty((3, n + 1)) if exact else None

    def at_most(self, count: int, p: FloatArray) -> float:
        """Return P(largest count <= count)."""
        from scipy.stats import binom

        if self._work is None:  # Mallows (1968)
            return float(binom.cdf(count, self._n, p).prod())
        return float(_at_most(p, self._n, count, self._work))

    def at_least(self, count: int, p: FloatArray) -> float:
        """Return P(largest count >= count)."""
        from scipy.stats import binom

        if self._work is None:  # Bonferroni
            return float(binom.sf(count - 1, self._n, p).sum())
        return 1 - self.at_most(count - 1, p)
