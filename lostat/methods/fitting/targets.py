"""Turning a user's target, written for one θ, into a function of a stack of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.errors import unknown


@dataclass(frozen=True)
class Coordinate:
    """One parameter as a target."""

    index: int

    def __call__(self, thetas: FloatArray) -> FloatArray:
        return np.asarray(thetas)[..., self.index]


@dataclass(frozen=True)
class Stacked:
    """A user's function of `present(θ)`.

    It is tried on all rows at once, which is far quicker. That answer is kept only if it agrees
    with single calls, since a function such as ``np.max`` accepts arrays and means something else.
    """

    function: Callable[[Any], Any]
    present: Callable[[FloatArray], Any]

    def __call__(self, thetas: FloatArray) -> FloatArray:
        thetas = np.asarray(thetas, dtype=float)
        rows = thetas.reshape(-1, thetas.shape[-1])
        values = np.full(len(rows), np.nan)
        fitted = ~np.isnan(rows).any(axis=1)
        with np.errstate(all="ignore"):
            together = self._together(rows[fitted]) if fitted.sum() > 3 else None
            values[fitted] = [*map(self._single, rows[fitted])] if together is None else together
        return values.reshape(thetas.shape[:-1])

    def takes_stacks(self, thetas: FloatArray) -> bool:
        return self._together(thetas) is not None

    def unchecked(self, thetas: FloatArray) -> FloatArray:
        """Call the function once, for a caller that has seen it take stacks."""
        return np.asarray(self.function(self.present(thetas)), dtype=float)

    def _single(self, theta: FloatArray) -> float:
        value = np.asarray(self.function(self.present(theta)))
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise ValueError(f"target must return one number; got {value.tolist()!r}")
        return float(value.item())

    def _together(self, thetas: FloatArray) -> FloatArray | None:
        try:
            values = self.unchecked(thetas)
        except Exception:  # a real mistake is raised again by the single calls
            return None
        if values.shape != (len(thetas),):
            return None
        # A reduction over the rows shows at the smallest value or at the largest.
        checked = [int(pick(np.nan_to_num(values))) for pick in (np.argmin, np.argmax)]
        if checked[0] == checked[1]:
            checked = [0, len(values) // 2, -1]
        singles = [self._single(thetas[row]) for row in checked]
        agree = np.allclose(values[checked], singles, rtol=1e-9, atol=0, equal_nan=True)
        return values if agree else None


def rising_direction(
    target: Callable[[FloatArray], FloatArray], axes: FloatArray
) -> FloatArray | None:
    """Return the combination of `axes` that a target rises with, if it depends on nothing else."""
    if isinstance(target, Coordinate):
        return axes[:, target.index]
    points = np.random.default_rng(0).normal(size=(24, len(axes)))
    points *= np.geomspace(0.1, 10, len(points))[:, None]
    steps = 1e-5 * np.eye(len(axes))
    try:
        slopes = target((points[0] + steps) @ axes) - target((points[0] - steps) @ axes)
        if not 0 < np.linalg.norm(slopes) < np.inf:
            return None
        normal = slopes / np.linalg.norm(slopes)
        points = points[np.argsort(points @ normal)]
        values = target(points @ axes)
        on_line = target(np.outer(points @ normal, normal) @ axes)
    except (ArithmeticError, ValueError):
        return None
    parallel = np.allclose(values, on_line, rtol=1e-5, atol=0)
    return normal if parallel and (np.diff(values) >= 0).all() else None


def ratio_direction(
    target: Callable[[FloatArray], FloatArray], axes: FloatArray, point: FloatArray
) -> FloatArray:
    """Return the combination of `axes` that a ratio rises with at a point."""
    steps = 1e-7 * np.linalg.norm(point) * np.eye(len(axes))
    slopes = target((point + steps) @ axes) - target((point - steps) @ axes)
    slopes /= np.abs(slopes).max()
    return np.asarray(slopes / np.linalg.norm(slopes))


def is_ratio(target: Callable[[FloatArray], FloatArray], axes: FloatArray) -> bool:
    """Tell whether a target's level sets are planes through the origin, as an LD50's are."""
    points, moves = np.random.default_rng(0).normal(size=(2, 8, len(axes)))
    try:
        with np.errstate(all="ignore"):
            normals = np.array([ratio_direction(target, axes, point) for point in points])
            moves -= normals * (normals * moves).sum(axis=1, keepdims=True)
            here, there = target(points @ axes), target((2 * points + 0.3 * moves) @ axes)
    except (ArithmeticError, ValueError):
        return False
    usable = np.isfinite(normals).all(axis=1) & np.isfinite(here)
    return bool(usable.sum() >= 3 and np.allclose(here[usable], there[usable], rtol=1e-3, atol=0))


def signed_root(signs: FloatArray, gains: FloatArray) -> FloatArray:
    """Return the signed root of twice a gain in log-likelihood. One that is rounding is zero."""
    # Counts give equal roots, which must stay tied although their climbs stop at different points.
    return np.round(np.sign(signs) * np.sqrt(2 * np.where(gains < 1e-8, 0.0, gains)), 4)


def read_target(
    target: Any, named: Mapping[str, Callable[..., Any]], present: Callable[[FloatArray], Any]
) -> Any:
    """Return a function of stacked θ, or a mapping of them if `target` gives several."""
    if isinstance(target, str):
        if target not in named:
            raise unknown("parameter", target, named)
        return named[target]
    if callable(target):
        return Stacked(target, present)
    if isinstance(target, Sequence) and all(isinstance(name, str) for name in target):
        target = {name: name for name in target}
    parts = target.values() if isinstance(target, Mapping) else ()
    if parts and all(isinstance(one, str) or callable(one) for one in parts):
        return {name: read_target(one, named, present) for name, one in target.items()}
    raise TypeError(
        f"target must be one of {', '.join(map(repr, named))}, a function, or a mapping from "
        f"names to those; got {target!r}"
    )
