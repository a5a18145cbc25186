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
    answers = {"sf": 0.123456789, "cdf": 0.234567891}
    stand_in = SimpleNamespace(
        sf=lambda time: answers["sf"] if isinstance(time, Real) else None,
        cdf=lambda time: answers["cdf"] if isinstance(time, Real) else None,
    )
    try:
        found = target.function(stand_in)
    except Exception:  # it asks for more than the stand-in has
        return None
    tails = {value: name for name, value in answers.items()}
    return tails.get(found) if isinstance(found, float) else None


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
