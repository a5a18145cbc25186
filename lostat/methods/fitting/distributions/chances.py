"""A probability as the target, such as the chance of surviving to a given time.

The laws that give a time the same probability are those whose quantile at that probability is the
time. So the test of one is the test of the other.
"""

from dataclasses import dataclass
from numbers import Real
from operator import methodcaller
from types import SimpleNamespace
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.fitting.distributions.estimation import Estimator
from lostat.methods.fitting.distributions.ratios import SignedRoot
from lostat.methods.fitting.targets import Stacked


def tail_of(target: Any) -> str | None:
    """Return "sf" or "cdf" if the target is just that of the law at one time."""
    if not isinstance(target, Stacked):
        return None
    for tail in ("sf", "cdf"):
        # It must pass on every answer, or it would be capped or compared with another.
        if all(_passes_on(target, tail, chance) for chance in (1e-300, 0.123456789, 1 - 1e-15)):
            return tail
    return None


def _passes_on(target: Stacked, tail: str, chance: float) -> bool:
    """Tell whether the target asks a law for this tail, once, and returns the answer."""
    times = []

    def answer(time: Any) -> float:
        times.append(time)
        return chance

    try:
        found = target.function(SimpleNamespace(**{tail: answer}))
    except Exception:  # it asks for more than the stand-in has
        return False
    is_one_time = len(times) == 1 and isinstance(times[0], Real)
    return is_one_time and isinstance(found, float) and found == chance


@dataclass(frozen=True)
class ChanceRoot:
    estimator: Estimator
    target: Stacked
    tail: str

    def __call__(self, stack: np.ndarray, theta: FloatArray, fits: FloatArray) -> FloatArray:
        chance = float(self.target(theta))
        # A chance that has rounded to 0 or 1 has no quantile of its own.
        level = np.clip(chance, 1e-300, 1 - 1e-15)
        method = methodcaller("isf" if self.tail == "sf" else "ppf", level)
        quantile = Stacked(method, self.target.present).unchecked
        roots = SignedRoot(self.estimator, quantile, 1.0)(stack, theta, fits)
        return roots if self.tail == "sf" else -roots
