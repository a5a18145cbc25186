"""A user's log-likelihood and target, checked and made safe to call anywhere in their box."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray, finite_array
from lostat.methods.numerics.bounds import check_bounds
from lostat.methods.numerics.maximize import NO_MAXIMUM

# Trial parameters may leave the domain of a user's function; the optimiser then steps back.
quietly = np.errstate(all="ignore")


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The user's functions, taking θ as a vector. `target` is a position in θ or a function."""

    log_likelihood: Callable[[Any, Any], ArrayLike]
    data: Any
    scalar: bool
    target: int | Callable[[Any], float]
    low: FloatArray
    high: FloatArray

    def argument(self, theta: FloatArray) -> Any:
        return theta[0] if self.scalar else theta.copy()

    def total(self, theta: FloatArray) -> float:
        terms = self.log_likelihood(self.argument(theta), self.data)
        return float(np.asarray(terms, dtype=np.float64).sum())

    def __call__(self, theta: FloatArray) -> float:
        value = self._defined(self.total, theta)
        if math.isnan(value):
            # On a bound, 0·log 0 stands for its limit.
            inside = np.where(theta == self.low, np.nextafter(theta, math.inf), theta)
            inside = np.where(theta == self.high, np.nextafter(theta, -math.inf), inside)
            value = self._defined(self.total, inside) if np.any(inside != theta) else value
        if value == math.inf:
            raise RuntimeError(NO_MAXIMUM.format(theta.tolist()))
        return -math.inf if math.isnan(value) else value

    def aim(self, theta: FloatArray) -> float:
        """The target at θ, or NaN."""
        return self._defined(self.checked_aim, theta)

    def checked_aim(self, theta: FloatArray) -> float:
        if isinstance(self.target, int):
            return float(theta[self.target])
        value = np.asarray(self.target(self.argument(theta)), dtype=np.float64)
        if value.size != 1:
            raise ValueError(f"target must return one number; got the shape {value.shape}")
        return value.item()

    @staticmethod
    def _defined(function: Callable[[FloatArray], float], theta: FloatArray) -> float:
        try:
            return function(theta)
        except (ArithmeticError, ValueError):  # how `math` and `linalg` say NaN
            return math.nan


@quietly
def prepare(
    data: Any, log_likelihood: Any, start: ArrayLike, target: Any, bounds: Any
) -> tuple[Likelihood, FloatArray]:
    """Check the arguments, and call the user's functions once with nothing caught."""
    if not callable(log_likelihood):
        raise ValueError(
            f"log_likelihood must be callable, taking (theta, data); got {log_likelihood!r}"
        )
    given = finite_array("start", start, ndim=(0, 1))
    theta, d = given.reshape(-1).copy(), given.size
    low, high = check_bounds(bounds, d)
    if np.any((theta < low) | (theta > high)):
        raise ValueError(f"start={given.tolist()} lies outside bounds={bounds!r}")
    if not callable(target):
        position = 0 if target is None and d == 1 else target
        if not (isinstance(position, Integral) and -d <= int(position) < d):
            raise ValueError(
                f"target must be a position among the {d} parameter(s), or a function of them; "
                f"got {target!r}"
            )
        target = int(position) % d
    own = np.array(data) if isinstance(data, list) else copy.deepcopy(data)
    if getattr(own, "size", 1) == 0:
        raise ValueError("data is empty")
    likelihood = Likelihood(log_likelihood, own, given.ndim == 0, target, low, high)
    if not math.isfinite(first := likelihood.total(theta)):
        raise ValueError(
            f"the log-likelihood is {first} at start={given.tolist()}; check the data for NaN, "
            "and start where they are possible"
        )
    likelihood.checked_aim(theta)
    return likelihood, theta
