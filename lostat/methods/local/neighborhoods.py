"""Neighborhoods: the box around the estimate that the search covers (Xiong 2017, §5.1)."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray, finite_array
from lostat.methods.parametric.model import Model

Box: TypeAlias = tuple[FloatArray, FloatArray]

_STANDARD_ERROR_RESAMPLES = 200


class Neighborhood(ABC):
    """A neighborhood that needs the model, as a plain ``(theta, data)`` function cannot."""

    @abstractmethod
    def _box(self, theta: FloatArray, data: Any, model: Model, rng: np.random.Generator) -> Box:
        """Return the low and high corners."""


NeighborhoodLike: TypeAlias = Neighborhood | Callable[[FloatArray, Any], Any]


def box_around(
    theta: FloatArray,
    neighborhood: NeighborhoodLike,
    data: Any,
    model: Model,
    rng: np.random.Generator,
) -> Box:
    """Return the corners of any neighborhood, checking those of a user's function."""
    if isinstance(neighborhood, Neighborhood):
        return neighborhood._box(theta, data, model, rng)
    given = neighborhood(theta.copy(), data)
    try:
        low, high = (np.broadcast_to(np.asarray(side, float), theta.shape) for side in given)
    except (TypeError, ValueError):
        raise ValueError(
            f"the neighborhood must return (low, high), each with {len(theta)} values; "
            f"got {given!r}"
        ) from None
    if not (np.isfinite(low) & np.isfinite(high) & (low <= high)).all():
        raise ValueError(f"the neighborhood must be finite, with low <= high; got {low}, {high}")
    return low, high


@dataclass(frozen=True)
class _GivenWidth(Neighborhood):
    delta: ArrayLike

    def __post_init__(self) -> None:
        delta = finite_array("delta", self.delta, ndim=(0, 1))
        if (delta < 0).any():
            raise ValueError(f"delta must not be negative; got {self.delta!r}")
        object.__setattr__(self, "delta", tuple(delta.tolist()) if delta.ndim else float(delta))

    def _scaled_box(self, theta: FloatArray, scale: float) -> Box:
        if isinstance(self.delta, tuple) and len(self.delta) != len(theta):
            raise ValueError(f"delta has {len(self.delta)} values for {len(theta)} parameters")
        half = np.asarray(self.delta) * scale
        return theta - half, theta + half


@dataclass(frozen=True)
class FixedBox(_GivenWidth):
    """The estimate ± `delta`, in the parameters' own units (Xiong 2017, eq. 5.1).

    `delta` is one number, or one for each parameter.

    Examples
    --------
    >>> import lostat
    >>> lostat.FixedBox([0.5, 0.1])
    FixedBox(delta=(0.5, 0.1))
    """

    def _box(self, theta: FloatArray, data: Any, model: Model, rng: np.random.Generator) -> Box:
        return self._scaled_box(theta, 1.0)


@dataclass(frozen=True)
class ShrinkingBox(_GivenWidth):
    """The estimate ± ``delta * log(n) / sqrt(n)`` (Xiong 2017, eq. 5.2).

    `delta` is one number, or one for each parameter.

    Examples
    --------
    >>> import lostat
    >>> lostat.ShrinkingBox(0.5)
    ShrinkingBox(delta=0.5)
    """

    def _box(self, theta: FloatArray, data: Any, model: Model, rng: np.random.Generator) -> Box:
        n = model._size(data)
        return self._scaled_box(theta, math.log(n) / math.sqrt(n))


@dataclass(frozen=True)
class StandardErrorBox(Neighborhood):
    """The estimate ± `k` bootstrap standard errors. It has no units, and is the default.

    Where a standard error is zero, as for a proportion with no successes, the box instead reaches
    to the value that lies `k` of its own standard errors away, as Wilson's interval does.

    Examples
    --------
    >>> import lostat
    >>> lostat.StandardErrorBox()
    StandardErrorBox(k=2.0)
    """

    k: float = 2.0

    def __post_init__(self) -> None:
        k = float(finite_array("k", self.k, ndim=0))
        if k < 0:
            raise ValueError(f"k must not be negative; got {self.k!r}")
        object.__setattr__(self, "k", k)

    def _box(self, theta: FloatArray, data: Any, model: Model, rng: np.random.Generator) -> Box:
        if self.k == 0:
            return theta, theta
        half = self.k * _standard_errors(theta, data, model, _STANDARD_ERROR_RESAMPLES, rng)
        if not np.isfinite(half).all():
            raise ValueError(
                f"fit is infinite on some data sets simulated at theta = {theta}, so there is no "
                "standard error. Bound the fit, or use another neighborhood"
            )
        low, high = theta - half, theta + half
        if not half.all():
            space = model._space(theta, data)
            for j in np.flatnonzero(half == 0).tolist():
                low[j] += self._reach(theta, j, space.low[j] - theta[j], data, model, rng)
                high[j] += self._reach(theta, j, space.high[j] - theta[j], data, model, rng)
        return low, high

    def _reach(
        self,
        theta: FloatArray,
        j: int,
        room: float,
        data: Any,
        model: Model,
        rng: np.random.Generator,
    ) -> float:
        """Solve |step| = k se(theta + step) along parameter j, within `room`; else return 0."""

        def within(step: float, count: int) -> bool:
            moved = theta.copy()
            moved[j] += step
            try:
                with np.errstate(all="ignore"):
                    error = _standard_errors(moved, data, model, count, copy.deepcopy(rng))[j]
            except (ArithmeticError, ValueError):  # outside the model's real parameter space
                return False
            return bool(abs(step) <= self.k * error < np.inf)

        if room == 0:
            return 0.0
        far = room if np.isfinite(room) else math.copysign(2.0**20 * max(abs(theta[j]), 1), room)
        for _ in range(30):
            near = far / 4
            if within(near, 20):
                break
            far = near
        else:
            return 0.0
        for _ in range(8):
            middle = (near + far) / 2
            near, far = (
                (middle, far) if within(middle, _STANDARD_ERROR_RESAMPLES) else (near, middle)
            )
        return far


def _standard_errors(
    theta: FloatArray, data: Any, model: Model, count: int, rng: np.random.Generator
) -> FloatArray:
    fits = model._resample(model._fits, theta, data, count, rng)
    with np.errstate(invalid="ignore"):
        # Centring on one of the fits makes the error of a constant exactly zero.
        return (fits - fits[0]).std(axis=0, ddof=1)
